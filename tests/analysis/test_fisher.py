import numpy as np
import pandas as pd
import pypesto
import pytest
from helpers import copy_of, edit, linear_model, nominal, problem_of, result_at, shared
from scipy import stats

from pypesto_global import InputError, fit, identifiability, load_petab


def test_alpha_pinene_has_the_textbook_intervals(pinene, pinene_fit):
    found = identifiability(pinene, pinene_fit)
    expected = [1.0295e-06, 9.9701e-07, 6.28327e-06, 4.71118e-05, 1.70203e-05]
    np.testing.assert_allclose(found.to_dataframe()["half_width"], expected, rtol=1e-3)
    assert found.correlation.loc["p4", "p5"] == pytest.approx(0.798, abs=1e-3)
    assert (found.noise, found.dof, found.warnings) == ("residuals", 35, [])
    assert "variance taken from the residuals" in " ".join(str(found).split())


def test_one_sigma_per_observable_gives_the_papers_table(pinene, pinene_fit, tmp_path):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(folder / "observables.tsv", lambda t: t.assign(noiseFormula=[f"sd{n}" for n in range(5)]))
    with (folder / "parameters.tsv").open("a") as file:
        file.writelines(f"sd{n}\tlog10\t1e-3\t100\t1\t1\n" for n in range(5))
    x = pinene_fit.optimize_result[0].x
    residuals = pinene.objective(x, mode="mode_res").reshape(8, 5)
    problem = load_petab(folder)
    found = identifiability(
        problem, result_at(problem, np.r_[x, np.log10((residuals**2).mean(0)) / 2], 0.0)
    )
    paper = [1.4391e-6, 1.3039e-6, 6.6657e-6, 5.5314e-5, 1.9514e-5]
    np.testing.assert_allclose(
        1.96 * 2**0.5 * found.to_dataframe()["std_error"][:5], paper, rtol=2e-3
    )
    assert found.noise == "estimated" and found.correlation.loc["p4", "p5"] == pytest.approx(
        0.82, abs=0.01
    )


def test_hiv_proteinase_flags_k42_and_k22():
    problem = load_petab(shared("case-studies/hiv_proteinase"))
    x = nominal(problem)  # the paper's fit
    found = identifiability(problem, result_at(problem, x, problem.objective(x)))
    assert {frozenset(pair[:2]): pair[2] for pair in found.correlated_pairs}[
        frozenset(("k42", "k22"))
    ] > 0.999


def test_wrong_sigmas_are_noticed(tmp_path):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(folder / "observables.tsv", lambda t: t.assign(noiseFormula=0.1))
    problem = load_petab(folder)
    found = identifiability(problem, fit(problem, max_evals=400, seed=0))
    assert found.noise == "known" and "sigmas are too small" in found.warnings[0]
    assert found.to_dataframe()["std_error"]["p1"] == pytest.approx(
        5.07117e-07 * 0.1 / (19.872 / 35) ** 0.5, rel=1e-3
    )


TIMES = np.linspace(0.1, 2, 20)
DATA = 3 * np.exp(-1.5 * TIMES) + 0.01 * np.random.default_rng(0).standard_normal(20)


def product_residuals(x):
    return (x[2] * np.exp(-x[0] * x[1] * TIMES) - DATA) / 0.01


@pytest.mark.parametrize(
    "parts", [{"res": product_residuals}, {"fun": lambda x: np.sum(product_residuals(x) ** 2) / 2}]
)
def test_a_product_and_an_idle_parameter_get_no_interval(parts):
    problem = pypesto.Problem(
        pypesto.Objective(**parts), [0.1] * 4, [9] * 4, x_names=["a", "b", "size", "idle"]
    )
    found = identifiability(problem, fit(problem, max_evals=6000, seed=0))
    assert (found.trade_offs, found.no_effect) == ([["a", "b"]], ["idle"])
    assert np.isfinite(found.to_dataframe()["upper"]).tolist() == [False, False, True, False]


def test_a_product_in_an_ode_model(tmp_path):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(
        folder / "observables.tsv",
        lambda t: t.assign(observableFormula="a * b * " + t.observableFormula),
    )
    with (folder / "parameters.tsv").open("a") as file:
        file.writelines(f"{name}\tlog10\t0.1\t10\t1\t1\n" for name in "ab")
    problem = load_petab(folder)
    found = identifiability(problem, fit(problem, max_evals=600, seed=0))
    assert found.trade_offs == [["a", "b"]]
    assert np.isfinite(found.to_dataframe()["half_width"]).tolist() == [True] * 5 + [False] * 2


@pytest.mark.parametrize("kind", ["res", "fun", "grad"])
def test_a_linear_model_has_the_closed_form(kind):
    _, design, data = linear_model()
    parts = {
        "fun": lambda x: np.sum((design @ x - data) ** 2) / 0.18,
        "grad": lambda x: (design @ x - data) @ design / 0.09,
    }
    parts = {
        "res": {"res": lambda x: (design @ x - data) / 0.3},
        "fun": {"fun": parts["fun"]},
        "grad": parts,
    }[kind]
    problem = problem_of(dim=2, objective=pypesto.Objective(**parts))
    found = identifiability(
        problem, result_at(problem, np.linalg.lstsq(design, data)[0], 0.0), noise="known"
    )
    expected = 0.09 * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(found.covariance, expected, rtol=1e-4)
    np.testing.assert_allclose(
        found.to_dataframe()["half_width"],
        stats.norm.ppf(0.975) * np.diag(expected) ** 0.5,
        rtol=1e-4,
    )


def test_intervals_cover_the_truth_95_times_in_100():
    tables = []
    for seed in range(1000):
        problem, design, data = linear_model(seed, n=8)
        tables.append(
            identifiability(
                problem, result_at(problem, np.linalg.lstsq(design, data)[0], 0.0)
            ).to_dataframe()
        )
    table = pd.concat(tables).assign(truth=[1.0, 2.0] * 1000)
    coverage = table["truth"].between(table["lower"], table["upper"]).groupby(level=0).mean()
    assert coverage.between(0.93, 0.97).all()


def test_a_parameter_at_its_bound_is_marked():
    problem, _, _ = linear_model()
    problem.ub_full[1] = 1.5
    table = identifiability(problem, fit(problem, max_evals=300, seed=0)).to_dataframe()
    assert table["verdict"].tolist() == ["determined", "at upper bound"]


def test_bad_input_is_named(pinene, pinene_fit):
    with pytest.raises(InputError, match="Fit first"):
        identifiability(pinene, pypesto.Result(pinene))
    with pytest.raises(InputError, match="5 parameters"):
        identifiability(linear_model()[0], pinene_fit)
    with pytest.raises(InputError, match="between 0 and 1"):
        identifiability(pinene, pinene_fit, confidence=95)
