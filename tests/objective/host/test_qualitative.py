"""The reference is pyPESTO's own importer, on its own examples."""

import numpy as np
import pandas as pd
import petab.v1 as petab
import pypesto.optimize
import pypesto.petab
import pytest
from helpers import copy_of, edit, host_build, shared

from pypesto_global import InputError, bootstrap, compare, fit, load_petab, profile, sample
from pypesto_global.commands.main import main


@pytest.mark.parametrize("kind", ["ordinal", "semiquantitative"])
def test_the_fit_is_as_good_as_the_hosts_multistart(kind):
    path = shared(f"case-studies/qualitative/example_{kind}/example_{kind}.yaml")
    tables, ours = petab.Problem.from_yaml(path), load_petab(path)
    with host_build(f"plain_{kind}") as built:
        importer = pypesto.petab.PetabImporter(tables, built, f"plain_{kind}", hierarchical=True)
        theirs = importer.create_problem(verbose=False)
    for x in ([3.0, -1.0], [1.0, 0.5]):
        for found, expected in zip(
            *(p.objective(np.array(x), (0, 1)) for p in (ours, theirs)), strict=True
        ):
            assert found == pytest.approx(expected, rel=1e-3, abs=1e-6)
    np.random.seed(0)
    multistart = pypesto.optimize.minimize(theirs, n_starts=3, progress_bar=False).optimize_result
    result = fit(ours, seed=0, max_evals=400, target=multistart[0].fval + 1e-4)
    assert result.optimize_result[0].fval <= multistart[0].fval + 1e-4
    for analysis in (profile, sample, bootstrap, lambda *pair: compare({"a": pair, "b": pair})):
        with pytest.raises(InputError, match="needs a true likelihood"):
            analysis(ours, result)


def test_the_commands_with_an_inner_sigma(tmp_path, capsys):
    folder = copy_of(
        shared("case-studies/qualitative/example_semiquantitative"),
        tmp_path / "example_semiquantitative",
    )
    row = {"parameterId": "sd", "parameterScale": "lin", "lowerBound": "0", "upperBound": "inf"}
    row |= {"nominalValue": "1", "estimate": "1", "parameterType": "sigma"}
    edit(next(folder.glob("parameters*ive.tsv")), lambda t: pd.concat([t, pd.DataFrame([row])]))
    edit(next(folder.glob("measurement*ive.tsv")), lambda t: t.assign(noiseParameters="sd"))
    out = str(tmp_path / "fit")
    assert main(["check", str(folder), "--no-gradient"]) == 0
    assert main(["fit", str(folder), "--max-evals", "40", "--seed", "0", "--out", out]) == 0
    assert main(["report", out]) == main(["predict", out]) == 0
    page = (tmp_path / "fit/report.html").read_text()
    assert "no true likelihood" in page and "<figcaption>Activity" in page
    capsys.readouterr()
    for line in (["profile", out], ["sample", out], ["predict", out, "--intervals"]):
        assert main(line) == 2 and "needs a true likelihood" in capsys.readouterr().err
