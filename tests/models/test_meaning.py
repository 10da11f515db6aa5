"""Problems whose data lie on the closed form of what PEtab and SBML say, so that chi2 is 0."""

import json
import math
from math import exp, inf

import numpy as np
import pytest
import small
from helpers import assert_generated_agrees, nominal
from scipy import stats

from pypesto_global import InputError, RunError, fit, load_petab
from pypesto_global.runs.check import check

TURNOVER = {"A": "supply - k * A"}
VALUES = {"A": 0, "k": 0.5, "supply": 2}


def pulses(t):
    """Of the rate 4 during the first tenth of every 10, with k = 0.5."""
    return sum(8 * (exp(-0.5 * (t - at - 0.1)) - exp(-0.5 * (t - at))) for at in range(0, t, 10))


ON_THE_CURVE = {
    "a pre-equilibration that changes nothing": {
        "rates": TURNOVER,
        "values": VALUES,
        "data": {0: 4, 1: 4},
        "before": {},
        "estimate": ["k", "supply"],
    },
    "an empty cell after a pre-equilibration": {
        "rates": TURNOVER,
        "values": VALUES,
        "data": {0: 1, 2: 4 - 3 * exp(-1)},
        "before": {"supply": 0.5},
    },
    "an estimated parameter that an event sets": {
        "rates": TURNOVER,
        "values": VALUES,
        "estimate": ["supply"],
        "events": [("time > 2", "supply", "0")],
        "data": {2: 4 - 4 * exp(-1), 4: (4 - 4 * exp(-1)) * exp(-1)},
    },
    "a period before the model's event": {
        "rates": {"A": "-k * A"},
        "values": {"A": 1, "k": 0.5},
        "events": [("time >= 1", "A", "A + 1")],
        "periods": {0: {}, 1: {"A": "3 * k"}},
        "data": {1: 2.5, 3: 2.5 * exp(-1)},
    },
    "a switch at time zero": {
        "rates": {"A": "piecewise(supply, time > 0, 0) - k * A"},
        "values": VALUES,
        "data": {0: 0, 2: 4 - 4 * exp(-1)},
    },
    "short periodic pulses": {
        "rates": {"A": "piecewise(4, time - 10 * floor(time / 10) < 0.1, 0) - k * A"},
        "values": {"A": 0, "k": 0.5},
        "data": {t: pulses(t) for t in (1, 71, 203)},
        "noise": 0.01,
    },
    "a steady state after a late switch": {
        "rates": {"A": "piecewise(supply, time > 500, 0) - k * A"},
        "values": VALUES,
        "data": {1: 0, inf: 4},
    },
    "a slow steady state": {
        "rates": {"A": "1e-7 * (supply - k * A)"},
        "values": VALUES | {"A": 3},
        "data": {0: 4},
        "before": {},
        "noise": 0.1,
    },
    "values far below the usual absolute tolerance": {
        "rates": {"A": "-k * A"},
        "values": {"A": 1e-12, "k": 0.5},
        "noise": 0.01,
        "data": {t: 1e-12 * exp(-t / 2) for t in (1, 20, 50)},
        "observable": {"observableTransformation": "log"},
    },
    "more time points than the usual step limit": {
        "rates": {"A": "-k * A"},
        "values": {"A": 8, "k": 0.3},
        "data": {t: 8 * exp(-0.3 * t) for t in np.linspace(0, 5, 11_000)},
    },
    "noise that follows another state": {
        "rates": {"A": "-k * A", "B": "k"},
        "values": {"A": 1, "B": 1, "k": 0.5},
        "noise": "B",
        "data": {2: exp(-1)},
    },
}


@pytest.mark.parametrize("name", ON_THE_CURVE)
def test_the_simulation_is_the_closed_form(name, tmp_path):
    problem = small.load(tmp_path, **ON_THE_CURVE[name])
    assert_generated_agrees(problem)
    found = check(problem, with_gradient=True)
    assert found["chi2"] < 1e-4 and found["gradient"]["disagree"] == []


def test_a_missing_steady_state_is_named(tmp_path):
    problem = small.load(tmp_path, {"A": "k"}, {"A": 0, "k": 1}, {1: 1}, before={})
    with pytest.raises(RunError, match=r"pre-equilibration .* no steady state: 'A'"):
        check(problem, with_gradient=False)


def test_the_log_of_zero_is_named(tmp_path):
    logged = {"observableTransformation": "log"}
    problem = small.load(tmp_path, TURNOVER, VALUES, {0: 1, 1: 1}, observable=logged)
    with pytest.raises(RunError, match="at time 0, the observable 'y' is 0"):
        fit(problem, max_evals=30)


def test_censored_measurements_have_their_exact_likelihood(tmp_path):
    kinds = {1: ("right-censored", "5"), 4: ("interval-censored", "1;3"), 9: ("left-censored", "1")}
    rows = [
        {"time": time, "measurement": 1, "measurementType": kind, "censoringBounds": bounds}
        for time, (kind, bounds) in kinds.items()
    ]
    problem = load_petab(small.decay(tmp_path, rows))

    def expected(k):
        at = {time: stats.norm(8 * exp(-k * time)) for time in kinds}
        return -math.log(at[1].sf(5) * (at[4].cdf(3) - at[4].cdf(1)) * at[9].cdf(1))

    assert problem.objective(nominal(problem)) == pytest.approx(expected(0.3), abs=1e-6)
    best = fit(problem, max_evals=300, seed=0).optimize_result[0]
    assert best.fval == pytest.approx(min(map(expected, np.linspace(0.1, 1, 300))), abs=1e-3)


def test_other_measurement_types_are_refused(tmp_path):
    rows = [{"time": 1, "measurement": 1, "measurementType": "ordinal"}]
    with pytest.raises(InputError, match="ordinal"):
        load_petab(small.decay(tmp_path, rows))


def test_the_integrators_settings_are_used_and_stored(tmp_path):
    folder = small.decay(tmp_path / "problem", {1: 6, 2: 4})
    solver = load_petab(folder, rtol=1e-5, atol=1e-7, max_steps=77).objective.amici_solver
    assert (solver.get_relative_tolerance(), solver.get_absolute_tolerance()) == (1e-5, 1e-7)
    assert solver.get_max_steps() == 77
    fit(folder, rtol=1e-3, max_evals=50, out=tmp_path / "out")
    fit(folder, max_evals=90, out=tmp_path / "out", resume=True)
    assert json.loads((tmp_path / "out/summary.json").read_text())["integrator"] == {"rtol": 1e-3}
    with pytest.raises(InputError, match="rtol"):
        load_petab(folder, rtol=-1)
