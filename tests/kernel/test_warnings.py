import shutil

import pytest
import small
from helpers import ROOT, run

from pypesto_global.kernel.binding import INTEGRATOR
from pypesto_global.objective.host.objective import description_of
from pypesto_global.simulation.generated import statements
from pypesto_global.simulation.generated.printer import model_source

KERNEL = ROOT / "src/pypesto_global/kernel"


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_c_compiles_without_a_warning(compiler, boehm, tmp_path, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    sources = [file for file in KERNEL.rglob("*.c") if file.parent.name != "integrator"]
    switching = small.load(
        tmp_path / "problem",
        {"A": "k - A"},
        {"A": 0, "k": 1},
        {1: 1},
        events=[("A > 0.5", "A", "0")],
    )
    for name, problem in (("smooth", boehm), ("switching", switching)):
        (folder := tmp_path / name).mkdir()
        model = description_of(problem.objective).model
        (folder / "model.h").write_text(model_source(model.equations(), True))
        sources += [
            copy for file in INTEGRATOR if (copy := shutil.copy(file, folder)).endswith(".c")
        ]
        monkeypatch.setattr(statements, "_WHOLE", 3)
        monkeypatch.setattr(statements, "_VAST", 0)
    done = run(
        compiler, "-std=gnu11", "-O1", "-Wall", "-Wextra", "-Werror", "-c", *sources, cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (0, "")
