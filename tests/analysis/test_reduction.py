import numpy as np
import pandas as pd
import pytest
from helpers import edit, shared
from scipy import stats
from studies import BLOT, TIMES, noisy, written

from pypesto_global import InputError, compare, fit, load_petab, new_problem, reduce_problem
from pypesto_global.analysis.reduction.trials import p_value
from pypesto_global.commands.main import main

LEAKY = BLOT + "; leak: A -> ; q * A^2; q = 0.01"


def two_lines(folder, **by):
    """They differ in d alone, and have no leak."""
    values = np.concatenate([4.2 / d * (1 - np.exp(-d * TIMES)) for d in (0.4, 0.8)])
    table = {"line": np.repeat(["WT", "KO"], len(TIMES)), "time": np.tile(TIMES, 2)}
    return written(folder, LEAKY, table | noisy(values, 0.1), observe={"y": "scale * A"}, by=by)


def test_the_mixture_has_its_closed_forms():
    assert p_value(2.706, 0, 1) == pytest.approx(0.05, abs=1e-4)
    assert p_value(5.138, 1, 1) == pytest.approx(0.05, abs=1e-4)  # Kodde and Palm (1986), table 1
    assert p_value(4.231, 0, 2) == pytest.approx(0.05, abs=1e-4)
    assert p_value(6.0, 2, 0, 10) == pytest.approx(stats.f.sf(3.0, 2, 10))


def test_each_kind_of_step_from_the_command_line(tmp_path):
    path, out = two_lines(tmp_path / "p", line=["k", "d"]), tmp_path / "fit"
    assert main(["fit", str(path), "--seed", "0", "--out", str(out)]) == 0
    assert main(["reduce", str(out), "--seed", "0"]) == 0
    steps = pd.read_csv(tmp_path / "fit-reduced/reduction.tsv", sep="\t", index_col=0)
    assert steps["action"].to_dict() == {"scale": "fixed", "k_KO": "tied", "q": "removed"}
    assert "leak" in steps.loc["q", "note"] and (steps["p_value"] >= 0.05).all()
    smaller = load_petab(tmp_path / "fit-reduced/fitted")
    assert {smaller.x_names[n] for n in smaller.x_free_indices} == {"k_WT", "d_WT", "d_KO"}
    assert fit(smaller, seed=0).optimize_result[0].fval == pytest.approx(
        steps["fval"].iloc[-1], abs=1e-2
    )
    assert main(["profile", f"{out}-reduced", "--parameters", "d_WT"]) == 0
    page = (tmp_path / "fit-reduced/report.html").read_text()
    assert all(
        words in page for words in ("too narrow", "full model, from", "The data do not need")
    )
    assert main(["reduce", str(out)]) == 2  # Its folder is taken.


def test_a_prior_and_keep_protect_a_parameter(tmp_path):
    path = two_lines(tmp_path, line=["k", "d"])
    prior = {"objectivePriorType": "parameterScaleNormal", "objectivePriorParameters": "-3;1"}
    edit(
        path.with_name("parameters.tsv"),
        lambda t: t.assign(
            **{c: np.where(t["parameterId"] == "q", v, "") for c, v in prior.items()}
        ),
    )
    problem = load_petab(path)
    result = fit(problem, seed=0)
    smaller, its_fit = reduce_problem(problem, result, keep=["k_KO"], seed=0)
    assert list(its_fit.reduction["parameterId"]) == ["scale"] and smaller.dim == problem.dim - 1
    with pytest.raises(InputError, match="no estimated parameter"):
        reduce_problem(problem, result, keep="kk")


def test_compare_tests_a_tie(tmp_path):
    pairs = {}
    for name, split in (("shared", ["d"]), ("apart", ["k", "d"])):
        problem = load_petab(two_lines(tmp_path / name, line=split))
        result = fit(problem, fix={"scale": 1, "q": 0}, seed=0)
        pairs[name] = result.problem, result
    table = compare(pairs)
    statistic = 2 * (table.loc["shared", "fval"] - table.loc["apart", "fval"])
    assert table.loc["shared", "p_value"] == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-3)
    assert "priors" not in table.loc["apart", "note"]


def test_of_the_blots_rates_only_kd_stays_split(tmp_path):
    study = shared("case-studies/lab/blots")
    path = new_problem(
        study / "model.txt", study / "data.csv", out=tmp_path / "p",
        protocol=study / "protocol.csv",
        observe={"receptor_blot": "sR*pR", "erk_blot": "sE*pERK"}, noise="proportional",
        by={"gel": ["sR", "sE"], "line": ["kbas", "kon", "koff", "kp", "kd"]},
    )  # fmt: skip
    smaller, result = reduce_problem(problem := load_petab(path), fit(problem, seed=0), seed=0)
    assert [name for name in smaller.x_names if name.endswith("mutant")] == ["kd_mutant"]
    assert result.optimize_result[0].fval == pytest.approx(721.8062, abs=1e-2)
