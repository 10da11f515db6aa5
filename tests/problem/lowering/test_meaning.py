"""Problems whose data lie on the closed form of what PEtab and SBML say, so that chi2 is 0."""

import json
import math
from math import exp, inf
from types import SimpleNamespace

import numpy as np
import pytest
import small
from amici.sim.sundials import run_simulations
from helpers import assert_generated_agrees, nominal
from scipy import stats

from pypesto_global import InputError, RunError, fit, load_petab
from pypesto_global.commands.check import check
from pypesto_global.simulation.amici.steady_state import NoSteadyState, settled

TURNOVER = {"A": "supply - k * A"}
VALUES = {"A": 0, "k": 0.5, "supply": 2}


def pulses(t):
    """Of the rate 4 during the first tenth of every 10, with k = 0.5."""
    return sum(8 * (exp(-0.5 * (t - at - 0.1)) - exp(-0.5 * (t - at))) for at in range(0, t, 10))


def after_gaussian(t, centre, width):
    """Of a dose of 2, with k = 0.5."""
    return 2 * exp(-0.5 * (t - centre) + (0.5 * width) ** 2 / 2)


def supplied(law, level, values=None, **more):
    """A supply that has the value `level` throughout."""
    data = {t: 2 * level * (1 - exp(-t / 2)) for t in (1, 3)}
    values = {"A": 0, "k": 0.5} | (values or {})
    return {"rates": {"A": f"{law} - k * A"}, "values": values, "data": data, **more}


def pulse(law, data):
    return {"rates": {"A": f"{law} - k * A"}, "values": {"A": 0, "k": 0.5}, "data": data}


ON_THE_CURVE = {
    "a switch that reads a switch that reads a switch": {
        "rates": {"A": "piecewise(3, gate >= 1, 0) - k * A"},
        "values": {"A": 0, "k": 0.5},
        "rules": {"light": "piecewise(2, time < 2, 0)", "gate": "piecewise(1, 3 * light > 1, 0)"},
        "data": {2: 6 - 6 * exp(-1), 4: (6 - 6 * exp(-1)) * exp(-1)},
    },
    "an event that a switch triggers": {
        "rates": {"A": "-k * A"},
        "values": {"A": 0, "k": 0.5},
        "rules": {"light": "piecewise(2, time > 2, 0)"},
        "events": [("light > 1", "A", "A + 1")],
        "data": {1: 0, 4: exp(-1)},
    },
    "sign in a condition": {
        "rates": TURNOVER,
        "values": VALUES | {"A": 4},
        "periods": {0: {}, 1: {"supply": "2 + sign(1 - A)"}},
        "data": {3: 2 + 2 * exp(-1)},
    },
    "a product that equals its threshold": supplied(
        "piecewise(5, dose * share > 1, 1)", 1, {"dose": 10, "share": 0.1}
    ),
    "a quotient that equals its threshold": supplied("piecewise(1, u / 49 == 1, 5)", 1, {"u": 49}),
    "the cube root of a negative number": supplied("-root(3, u * k)", 2, {"u": -16}),
    "a branch that is undefined where it is not taken": supplied(
        "piecewise(ln(time - 50), time > 51, 1)", 1
    ),
    "a steep repression without a dose": supplied(
        "1 / (1 + (u / k)^n) + 1 / (1 + (k / u)^n)", 1, {"u": 0, "n": 0.7}, estimate=["k", "n"]
    ),
    "a narrow pulse": pulse(
        "2 * exp(-((time - 40) / 0.05)^2 / 2) / (0.05 * sqrt(2 * pi))",
        {42: after_gaussian(42, 40, 0.05)},
    ),
    "a pulse that is multiplied out": pulse(
        "2 * exp(-2 * time * time + 120 * time - 1800) / (0.5 * sqrt(2 * pi))",
        {35: after_gaussian(35, 30, 0.5)},
    ),
    "a pulse between two smooth steps": pulse(
        "(tanh(500 * (time - 30)) - tanh(500 * (time - 30.5))) / 2",
        {32: 2 * (1 - exp(-0.25)) * exp(-0.75)},
    ),
    "steps so steep that they overflow": supplied(
        "1 / (1 + exp(900 * (time - 50) * k)) + 1 / (1 + exp(900 * (50 - time) * k)) + 1 / "
        "(1 + k / u)",
        1,
        {"u": 0},
    ),
    "a pulse with a peak whose time is estimated": {
        "rates": {"A": "10 * exp(-abs(time - when) / 0.05) - k * A"},
        "values": {"A": 0, "k": 0.5, "when": 20},
        "estimate": ["k", "when"],
        "data": {22: 10 * (1 / 20.5 + 1 / 19.5) * exp(-1)},
    },
    "a tank that runs dry": {
        "rates": {"A": "-k * sqrt(A)"},
        "values": {"A": 4, "k": 1},
        "data": {2: 1, 3: 0.25, 6: 0},
    },
    "a sum of a reaction's rate": {
        "rates": {"A": "-k * A", "B": "-r1"},
        "values": {"A": 4, "B": 0, "k": 0.5},
        "formula": "B",
        "data": {2: 4 - 4 * exp(-1)},
    },
    "two events at once that read each other": {
        "rates": {"A": "-k * A", "B": "-B"},
        "values": {"A": 4, "B": 1, "k": 0.5, "when": 2},
        "estimate": ["k", "when"],
        "events": [("time >= when", "A", "A + 3 * B"), ("time >= when", "B", "2 * A")],
        "formula": "A + B",
        "data": {4: (4 * exp(-1) + 3 * exp(-2)) * exp(-1) + 8 * exp(-3)},
    },
    "two events that coincide and read each other": {
        "rates": {"A": "-k * A", "B": "-B"},
        "values": {"A": 4, "B": 1, "k": 0.5},
        "events": [("time >= 2", "A", "A + 3 * B"), ("2 * time >= 4", "B", "2 * A")],
        "formula": "A + B",
        "data": {4: (4 * exp(-1) + 3 * exp(-2)) * exp(-1) + 8 * exp(-3)},
    },
    "an event that resets itself after a pre-equilibration": {
        "rates": TURNOVER,
        "values": VALUES,
        "events": [("A > 2", "A", "0")],
        "before": {"supply": 0},
        "data": {t: 4 - 4 * exp(-(t % (2 * math.log(2))) / 2) for t in (1, 2, 3, 5)},
    },
    "an event that has reset itself in a pre-equilibration": {
        "rates": {"A": "supply + 4 * B - k * A", "B": "-B"},
        "values": VALUES | {"B": 1},
        "events": [("A > 2", "A", "0")],
        "periods": {-inf: {"supply": 0}, 0: {"supply": 2, "A": 3}},
        "data": {t: 4 - 4 * exp(-(t % (2 * math.log(2))) / 2) for t in (1, 2, 3, 5)},
    },
    "a switch on a state that is set after a pre-equilibration": {
        "rates": {"A": "piecewise(supply, B > 2, 0) - k * A", "B": "0"},
        "values": VALUES | {"B": 1},
        "conditions": {"main": {"B": 3}},
        "before": {},
        "data": {2: 4 - 4 * exp(-1)},
    },
    "an event that resets itself as the experiment starts": {
        "rates": TURNOVER,
        "values": VALUES,
        "events": [("A > 2", "A", "0")],
        "periods": {-inf: {"supply": 0}, 0: {"supply": 2, "A": 3}},
        "data": {t: 4 - 4 * exp(-(t % (2 * math.log(2))) / 2) for t in (1, 2, 3, 5)},
    },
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


@pytest.mark.parametrize(
    ("rate", "k", "noise"), [("k * (1 - A)", 1e-5, 0), ("k * (1 - A)", 1, 1e9), ("k", 1, 0)]
)
def test_a_steady_state_is_judged_where_rounding_forbids_the_tightest_tolerance(
    rate, k, noise, tmp_path
):
    """A large network's fast reactions fail that tolerance, and leave noise in the last rate."""
    objective = small.load(tmp_path, {"A": rate}, {"A": 0, "k": k}, {inf: 1}).objective
    usual = objective.amici_solver.get_relative_tolerance_steady_state()

    def simulate(solver):
        share = solver.get_relative_tolerance_steady_state() / usual
        if share < 1e-3:
            solver.set_max_steps(1)
        (found,) = run_simulations(objective.amici_model, solver, objective.edatas)
        if noise and found.status == 0:  # The tighter run waits longer for a small rate.
            fields = {n: found[n] for n in ("id", "status", "y", "nx_solver", "preeq_t")}
            found = SimpleNamespace(**fields, preeq_wrms=0, posteq_wrms=1, posteq_t=noise / share)
        return found.y[0, 0], [found]

    if rate == "k":
        with pytest.raises(NoSteadyState):
            settled(simulate, objective.amici_solver)
    else:
        assert settled(simulate, objective.amici_solver) == pytest.approx(1, abs=2e-3)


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
    rows = [{"time": 1, "measurement": 1, "measurementType": "ranked"}]
    with pytest.raises(InputError, match="'ranked' is no known type"):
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
