import json

from helpers import cli


def test_a_damaged_library_is_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("PYPESTO_GLOBAL_CACHE", str(cache := tmp_path / "cache"))
    line = "fit", "alpha_pinene", "--max-evals", 400, "--seed", 0, "--out", "out", "--overwrite"
    assert cli(*line, cwd=tmp_path).returncode == 0
    libraries = list(cache.rglob("*.so"))
    for library in libraries:
        library.write_bytes(library.read_bytes()[:5000])
    assert len(libraries) == 2 and cli(*line, cwd=tmp_path).returncode == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["simulator"] == "generated"
