"""Takes each feature of a model, and each fallback, through `fit`, `profile` and `predict`.

In all of them the data lie close around a closed form whose rate k is 0.3.
"""

import copy
import functools
import math

import numpy as np
import pandas as pd
import pytest
import small
from helpers import plain_problem
from pypesto.objective import AggregatedObjective
from scipy.optimize import LinearConstraint

from pypesto_global import InputError, fit, load_petab, new_problem, predict, profile
from pypesto_global.objective.likelihood import routes
from pypesto_global.simulation.building import libraries
from pypesto_global.simulation.generated import simulator as generated_simulator

TIMES, LATER = (0.5, 1, 2, 3, 4, 6), 7.0
ROW = pd.DataFrame({"observableId": ["y"], "simulationConditionId": "main", "time": LATER})


def decay(t):
    return 8 * math.exp(-0.3 * t)


def halved(t):
    return decay(t) / (1 + (t > 2.5))


def data_of(truth):
    return {t: truth(t) * (1 + 0.002 * (-1) ** n) for n, t in enumerate(TIMES)}


def table(rates=None, values=None, rows=(), **keywords):
    def write(folder, truth):
        data = [{"time": t, "measurement": m} for t, m in data_of(truth).items()] + list(rows)
        keywords.setdefault("noise", 0.02)
        own = {"A": 8, "k": 1} | (values or {})
        return small.write(folder, rates or {"A": "-k * A"}, own, data, **keywords)

    return write


def antimony(text):
    def write(folder, truth):
        folder.mkdir()
        (folder / "model.txt").write_text(text)
        rows = "".join(f"{t},{m},0.02\n" for t, m in data_of(truth).items())
        (folder / "data.csv").write_text(f"time,A,A_sd\n{rows}")
        return new_problem(
            folder / "model.txt", folder / "data.csv", out=folder / "p", estimate=["k"]
        )

    return write


CENSORED = {"time": 20, "measurement": 1, "measurementType": "left-censored", "censoringBounds": 1}
PRIOR = {"objectivePriorType": "parameterScaleNormal", "objectivePriorParameters": "0;1"}
FEATURES = {
    "algebraic rule": (antimony("A' = -k*u/2\n0 = u - 2*A\nvar u\nA = 8; u = 16; k = 1"), decay),
    "algebraic rule and event": (
        antimony("A' = -k*u/2\n0 = u - 2*A\nvar u\nA = 8; u = 16; k = 1\nat time > 2.5: A = A/2"),
        halved,
    ),
    "function and rate rule": (
        antimony("function loss(r, x)\nr*x\nend\nA' = -loss(k, A)\nA = 8; k = 1"),
        decay,
    ),
    "submodel": (
        antimony(
            "model part()\nX -> ; r*X\nend\n"
            "model *whole()\nown: part()\nspecies A = 8\nk = 1\nown.X is A\nown.r is k\nend"
        ),
        decay,
    ),
    "growing compartment": (
        antimony("compartment V = 1\nspecies A in V = 8\nV' = k*V\nk = 1"),
        decay,
    ),
    "assignment rule": (table({"A": "-loss"}, rules={"loss": "k * A"}), decay),
    "event": (table(events=[("time > 2.5", "A", "A / 2")]), halved),
    "switch": (
        table({"A": "-piecewise(k * A, time > 1, 0)"}),
        lambda t: decay(max(t - 1, 0)),
    ),
    "narrow pulse": (
        table({"A": "-A * (k + ln(2) * exp(-((time - 2.5) / 0.01)^2) / (0.01 * sqrt(pi)))"}),
        halved,
    ),
    "periods": (table(periods={0: {}, 2.5: {"A": "A / 2"}}), halved),
    "pre-equilibration": (
        table(
            {"A": "k * (u - A)"}, {"A": 1, "u": 0}, before={"u": 8}, conditions={"main": {"u": 0}}
        ),
        decay,
    ),
    "steady state": (
        table({"A": "k * (1 - A)"}, rows=[{"time": "inf", "measurement": 1}]),
        lambda t: 1 + 7 / 8 * decay(t),
    ),
    "censored row": (table(rows=[CENSORED]), decay),
    "Laplace noise": (table(observable={"noiseDistribution": "laplace"}), decay),
    "log noise": (table(observable={"observableTransformation": "log"}), decay),
    "noise of a state": (table(noise="0.01 * A"), decay),
    "prior": (table(parameter=PRIOR), decay),
}


def assert_whole(problem, truth, folder, **options):
    result = fit(problem, seed=1, searches=2, **options)
    assert problem.objective(result.optimize_result[0].x[problem.x_free_indices]) == pytest.approx(
        result.optimize_result[0].fval
    )
    interval = profile(problem, result).loc["k"]
    assert 0.27 < interval["lower"] < 0.3 < interval["upper"] < 0.33
    rows = pd.read_csv(next(folder.rglob("measurement*.tsv")), sep="\t")[:1]
    rows = rows.drop(columns="measurement").assign(time=LATER)
    if "constraints" in options:
        with pytest.raises(InputError, match="would ignore the fit's constraints"):
            predict(problem, result, rows, intervals=True)
        (found,) = predict(problem, result, rows).to_dict("records")
    else:
        (found,) = predict(problem, result, rows, intervals=True).to_dict("records")
        assert found["lower"] < truth(LATER) < found["upper"] and not found["note"]
    assert found["simulation"] == pytest.approx(truth(LATER), rel=0.01)
    return result.optimize_result[0]


@pytest.mark.parametrize("simulator", ["auto", "amici"])
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_of_a_model(feature, simulator, tmp_path):
    write, truth = FEATURES[feature]
    problem = load_petab(write(tmp_path / "problem", truth))
    best = assert_whole(problem, truth, tmp_path, simulator=simulator)
    assert (best.simulator == "amici") == (simulator == "amici" or "algebraic" in feature)
    assert not best.self_check


@pytest.fixture
def folder(tmp_path):
    return table()(tmp_path / "problem", decay)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "paper", "max_evals": 400},
        {"constraints": LinearConstraint([[1]], -1, 0)},
        {"limits": ROW.assign(upper=7)},
        {"workers": 2},
        {"local_solver": "l-bfgs-b"},
    ],
    ids=lambda options: min(options),
)
def test_each_way_to_search(options, folder):
    assert_whole(load_petab(folder), decay, folder, **options)


def test_a_problem_from_pypestos_importer(pinene, pinene_fit):
    problem = plain_problem("alpha_pinene")
    result = fit(problem, seed=1, searches=2)
    rows = pd.DataFrame(
        {"observableId": ["dimer_percent"], "simulationConditionId": "heated", "time": 5e4}
    )
    for analyse in (profile, functools.partial(predict, table=rows, intervals=True)):
        theirs, ours = analyse(problem, result), analyse(pinene, copy.deepcopy(pinene_fit))
        np.testing.assert_allclose(theirs[["lower", "upper"]], ours[["lower", "upper"]], rtol=0.01)


def test_a_generated_simulator_that_fails_its_check(folder, monkeypatch):
    loose = dict.fromkeys(generated_simulator.LEVELS, (0.3, 0.0, 1000))
    monkeypatch.setattr(generated_simulator, "LEVELS", loose)
    best = assert_whole(load_petab(folder), decay, folder)
    assert best.simulator == "amici" and "The fast path gives" in best.self_check


def test_a_generated_simulator_that_cannot_be_built(folder, monkeypatch):
    problem = load_petab(folder)
    monkeypatch.setenv(libraries.FLAGS_VARIABLE, "--no-such-flag")
    assert "could not be built" in assert_whole(problem, decay, folder).simulator_reason


def test_an_objective_with_code_of_its_own(folder):
    problem = load_petab(folder)

    class Own(type(problem.objective)):
        def call_unprocessed(self, *arguments, **keywords):
            return super().call_unprocessed(*arguments, **keywords)

    problem.objective.__class__ = Own
    result = fit(problem, seed=1, searches=2)
    assert result.optimize_result[0].route == "loose"
    assert 0.29 < profile(problem, result)["lower"]["k"] < 0.3
    assert predict(problem, result, ROW)["simulation"][0] == pytest.approx(decay(LATER), rel=0.01)
    with pytest.raises(InputError, match="predict without them"):
        predict(problem, result, ROW, intervals=True)


def test_adjoints_on_amici(folder, monkeypatch):
    monkeypatch.setattr(routes, "ADJOINT_SIZE", 0)
    options = {"simulator": "amici", "max_evals": 200}
    assert assert_whole(load_petab(folder), decay, folder, **options).route == "adjoint"


def test_descents_that_form_no_matrix(folder, monkeypatch):
    monkeypatch.setattr(routes, "MEMORY_SHARE", 0)
    assert assert_whole(load_petab(folder), decay, folder).route == "adjoint"


def test_a_sum_of_objectives(folder):
    problem = load_petab(folder)
    once = profile(problem, fit(problem, seed=1, searches=2)).loc["k"]
    problem.objective = AggregatedObjective([problem.objective, load_petab(folder).objective])
    twice = profile(problem, fit(problem, seed=1, searches=2)).loc["k"]
    widths = [np.log(row["upper"] / row["lower"]) for row in (once, twice)]
    assert widths[0] / widths[1] == pytest.approx(2**0.5, rel=0.02)
