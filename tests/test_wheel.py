import os
import shutil
import sys

from helpers import ROOT, run


def test_the_wheel_fits_and_samples_a_bundled_problem_outside_the_checkout(pinene, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "*-fit*")
    )
    built = run(sys.executable, "-m", "build", "--outdir", tmp_path, source)
    assert built.returncode == 0, built.stderr
    (wheel,) = tmp_path.glob("*.whl")
    assert (
        run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, wheel).returncode
        == 0
    )
    sources = [path for path in (ROOT / "src/pypesto_global").rglob("*.*") if path.suffix != ".pyc"]
    assert not [path for path in sources if not (site / path.relative_to(ROOT / "src")).exists()]
    environment = os.environ | {"PYTHONPATH": str(site)}
    line = ("-m", "pypesto_global", "fit", "alpha_pinene", "--max-evals", 400, "--seed", 0)
    assert "chi2 = 19.872" in run(sys.executable, *line, cwd=tmp_path, env=environment).stdout
    assert str(site) in (tmp_path / "alpha_pinene-fit/summary.json").read_text()
    assert (tmp_path / "alpha_pinene-fit/report.html").exists()
    line = ("-m", "pypesto_global", "sample", "alpha_pinene-fit", "--seed", 0)
    assert "Converged" in run(sys.executable, *line, cwd=tmp_path, env=environment).stdout
