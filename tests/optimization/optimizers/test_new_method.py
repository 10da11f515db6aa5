"""Adds a method as docs/architecture.md says, and takes it through the commands."""

import re

import pytest
from helpers import PINENE_FVAL, ROOT

from pypesto_global import OPTIMIZERS, InputError, fit
from pypesto_global.commands.main import main


@pytest.fixture
def toy():
    guide = (ROOT / "docs/architecture.md").read_text().partition("## Adding a method")[2]
    exec(re.search(r"```py\n(.*?)```", guide, re.S)[1], {"__name__": __name__})
    yield "restarts"
    del OPTIMIZERS["restarts"]


def test_the_guides_method_is_whole(toy, pinene, tmp_path, capsys):
    assert main(["list"]) == 0 and "descents from random points" in capsys.readouterr().out
    words = ["fit", "alpha_pinene", "--out", str(tmp_path), "--seed", "1"]
    assert main([*words, "--method", toy, "--max-evals", "900"]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "cite Boender and Rinnooy Kan (1987)" in page and "could not" not in page
    resumed = fit(pinene, out=tmp_path, resume=True, max_evals=3000).optimize_result[0]
    assert resumed.method == toy and resumed.fval == pytest.approx(PINENE_FVAL, abs=1e-3)
    with pytest.raises(InputError, match="n_samples must be a whole number"):
        fit(pinene, toy, n_samples=0)
