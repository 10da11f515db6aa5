import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import CASES, nominal, plain_problem, shared

from pypesto_global import InputError, fit, load_petab
from pypesto_global.commands.check import check

# The objective at the nominal values, from plain pyPESTO 0.7.0.
PLAIN = {
    "Bachmann": -419.129,
    "Beer": -58622.914,
    "Blasi": -642.827,
    "Boehm": 138.222,
    "Brannmark": 141.889,
    "Chen": 130591.753,
    "Crauste": 190.965,
    "Elowitz": -63.203,
    "Fiedler": -58.584,
    "Fujita": -53.084,
    "Isensee": 3953.821,
    "Lucarelli": 1681.606,
    "Sneyd": -319.792,
    "Weber": 296.202,
    "Zheng": -278.334,
}


@pytest.mark.parametrize("case", CASES)
def test_the_petab_test_suite(case):
    stem = shared(f"petab-test-suite/{case}/_{case[-4:]}")
    expected = yaml.safe_load(stem.with_name(f"{stem.name}_solution.yaml").read_text())
    found = check(load_petab(stem.with_suffix(".yaml")), with_gradient=True)
    assert found["llh"] == pytest.approx(expected["llh"], abs=expected["tol_llh"])
    assert found["chi2"] == pytest.approx(expected["chi2"], abs=expected["tol_chi2"])
    if "unnorm_log_posterior" in expected:
        assert -found["fval"] == pytest.approx(expected["unnorm_log_posterior"], abs=1e-3)
    assert found["gradient"]["disagree"] == []


@pytest.mark.parametrize("name", PLAIN)
def test_published_problems_load_right_and_improve(name):
    problem = load_petab(next(shared("petab-collection").glob(f"{name}*")))
    assert problem.objective(nominal(problem)) == pytest.approx(PLAIN[name], abs=0.02)
    budget = {"Chen": 10, "Crauste": 150}.get(name, 25)  # Crauste's start must be lifted first.
    result = fit(problem, max_evals=budget, seed=0).optimize_result[0]
    assert result.fval < result.fval0 or name == "Chen"  # Ten evaluations may not suffice.
    assert result.fval == problem.objective(result.x[problem.x_free_indices])


def test_liu_matches_its_published_simulation_where_plain_pypesto_does_not():
    """A condition sets a parameter that has an initial assignment, which pyPESTO lets win."""
    folder = shared("petab-collection/Liu_IFACPapersOnLine2025")
    published = pd.read_csv(next(folder.glob("simulatedData*")), sep="\t")
    problem = load_petab(folder)
    for rdata in problem.objective(nominal(problem), return_dict=True)["rdatas"]:
        rows = published[published["simulationConditionId"] == rdata.id].sort_values("time")
        np.testing.assert_allclose(rdata.y.ravel(), rows["simulation"], rtol=1e-3)
    result = fit(problem, max_evals=25, seed=0).optimize_result[0]
    assert result.fval < result.fval0


@pytest.mark.parametrize("name", ["decimal_power", "short_names"])
def test_problems_that_the_host_gets_wrong(name):
    problem = load_petab(shared(f"case-studies/host_traps/{name}"))
    found = check(problem, with_gradient=True)
    assert found["chi2"] == pytest.approx(0, abs=1e-6) and found["gradient"]["disagree"] == []
    assert fit(problem, max_evals=500, seed=0).optimize_result[0].fval == pytest.approx(
        found["fval"], abs=1e-5
    )


def test_the_bundled_problem_is_plain_petab(pinene):
    x = np.full(5, -4.0)
    assert pinene.objective(x) == pytest.approx(
        plain_problem("alpha_pinene").objective(x), rel=1e-7
    )


def test_the_bundled_pathway_matches_the_published_check_value():
    problem = load_petab("three_step_pathway")
    rdatas = problem.objective(nominal(problem) + np.log10(1.1), return_dict=True)["rdatas"]
    assert sum(rdata.chi2 for rdata in rdatas) == pytest.approx(7.29958, rel=1e-5)


def test_infinite_bounds_load_but_are_not_searched():
    problem = load_petab(shared("petab-test-suite/v2.0.0/0025/_0025.yaml"))
    with pytest.raises(InputError, match="p_laplace"):
        fit(problem)
