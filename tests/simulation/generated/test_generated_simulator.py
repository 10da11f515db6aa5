import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import small
from helpers import CASES, assert_generated_agrees, copy_of, edit, nominal, plain_problem, shared

from pypesto_global import ESSOptimizer, InputError, fit, load_petab
from pypesto_global.objective.host.objective import description_of
from pypesto_global.objective.likelihood.evaluation import Quantity
from pypesto_global.objective.likelihood.routes import Route, model_for
from pypesto_global.simulation.building import libraries
from pypesto_global.simulation.generated import library, linear_algebra, printer, statements
from pypesto_global.simulation.generated import simulator as generated_simulator
from pypesto_global.simulation.interface import Accuracy

SMALL = (
    "Bachmann Beer Bertozzi Blasi Boehm Borghans Brannmark Crauste Elowitz Fiedler Fujita Isensee "
    "Liu Lucarelli Okuonghae SalazarCavazos Sneyd Weber Zhao Zheng"
)


def published(name):
    return next(shared("petab-collection").glob(f"{name}*"))


@pytest.mark.parametrize("case", CASES)
def test_the_conformance_cases_agree_with_amici(case):
    assert_generated_agrees(load_petab(shared(f"petab-test-suite/{case}/_{case[-4:]}.yaml")))


@pytest.mark.parametrize("name", SMALL.split())
def test_published_problems_agree_with_amici(name):
    # At its usual tolerance, AMICI's own Jacobian of Crauste is 10 % off.
    tight = {"rtol": 1e-12} if name == "Crauste" else {}
    assert_generated_agrees(load_petab(published(name), **tight))


@pytest.mark.parametrize("name", ["Boehm", "Brannmark"])
def test_problems_from_pypestos_importer_run_on_it(name):
    """They have conservation laws, and Brannmark switches whose times AMICI solves for."""
    assert_generated_agrees(plain_problem(published(name)))


def test_the_orders_of_convergence_are_four_and_at_least_three(tmp_path):
    """A' = -k t A^2 has the solution 1 / (1 + k t^2 / 2)."""
    problem = small.load(tmp_path, {"A": "-k * time * A^2"}, {"A": 1, "k": 2}, {3: 0})
    model, found = model_for(problem, Route()), []
    for tolerance in 10.0 ** -np.arange(6, 11):
        level = model.simulator.tolerances[Accuracy.ROUGH]
        level.relative, level.absolute, level.max_steps = tolerance, 0.0, 10**6
        model.evaluate(nominal(problem), Quantity.GRADIENT, Accuracy.ROUGH)
        seen = model.workspace.pointer.observations
        found.append([seen.n_steps, seen.h[0] - 0.1, seen.dh[0] + 4.5 / 100])
    steps, *errors = np.log(np.abs(found)).T
    of_states, of_sensitivities = (-np.polyfit(steps, error, 1)[0] for error in errors)
    assert of_states == pytest.approx(4, abs=0.45) and of_sensitivities > 2.8


HARD = {
    "a power at zero": {"rates": {"A": "k - A^n"}, "values": {"A": 0, "k": 1, "n": 1.5}},
    "an event on a state": {
        "rates": {"A": "k - 0.1 * A"},
        "values": {"A": 0, "k": 1, "n": 1.3},
        "events": [("A > n", "A", "A / (2 + k)")],
    },
    "a steady state that depends on the way there": {
        "rates": {"A": "k * B", "B": "-(k + n) * B"},
        "values": {"A": 0, "B": 1, "k": 1, "n": 2},
        "before": {},
    },
    "a steady state under a conservation law": {
        "rates": {"A": "k * B - A^2", "B": "A^2 - k * B"},
        "values": {"A": 0, "B": 1, "k": 1, "n": 2},
        "initial": {"B": "n"},
        "before": {},
    },
    "states at rest whose sensitivities are not": {
        "rates": {"A": "k - n * A"},
        "values": {"A": 1, "k": 3, "n": 3},
    },
    "a fast state that follows its input": {
        "rates": {"A": "1e7 * (n * sin(k * time) - A)"},
        "values": {"A": 0, "k": 3, "n": 1},
    },
    "short periodic pulses": {
        "rates": {"A": "piecewise(k, time - floor(time) < n, 0) - 0.3 * A"},
        "values": {"A": 0, "k": 50, "n": 0.01},
    },
}


@pytest.mark.parametrize("name", HARD)
def test_known_traps(name, tmp_path):
    data = {0.3: 1, 1.1: 2, 2.5: 0, 7.7: 1}
    assert_generated_agrees(small.load(tmp_path, data=data, estimate=["k", "n"], **HARD[name]))


@pytest.mark.parametrize("affinity", [1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize("accuracy", Accuracy)
def test_a_substrate_runs_out_and_stays_at_zero(affinity, accuracy, tmp_path):
    """All of A has become B long before the measurement, however sharp the corner."""
    rates = {"A": "-k * A / (n + A)", "B": "k * A / (n + A)"}
    values = {"A": 10, "B": 0, "k": 1, "n": 1e-3}
    problem = small.load(tmp_path, rates, values, {100: 10}, formula="B", estimate=["k", "n"])
    model = model_for(problem, Route(simulator="generated"))
    found = model.evaluate(np.log10([1, affinity]), Quantity.JACOBIAN, accuracy)
    assert np.abs(np.r_[found.deviations, found.jacobian[:, 0]]).max() < 1e-2


def test_censored_data_and_priors_are_compiled_too(tmp_path):
    rows = [
        {
            "time": 1,
            "measurement": 1,
            "measurementType": "interval-censored",
            "censoringBounds": "1;3",
        },
        {"time": 2, "measurement": 1, "measurementType": "left-censored", "censoringBounds": "1"},
    ]
    for kind in ("parameterScaleNormal", "laplace"):
        prior = {"objectivePriorType": kind, "objectivePriorParameters": "1;0.5"}
        assert_generated_agrees(load_petab(small.decay(tmp_path / kind, rows, parameter=prior)))


@pytest.mark.parametrize("flags", ["-DLANES=2", "-DLANES=8"])
def test_any_vector_width_and_the_forms_for_large_models_give_the_same(boehm, flags, monkeypatch):
    x = nominal(boehm)[:6] + 0.1
    usual = model_for(boehm, Route())
    monkeypatch.setenv(libraries.FLAGS_VARIABLE, flags)
    monkeypatch.setattr(linear_algebra, "_UNROLLED", 0)
    monkeypatch.setattr(statements, "_WHOLE", 30)
    monkeypatch.setattr(statements, "_PIECE", 10)
    monkeypatch.setattr(statements, "_VAST", 0 if flags.endswith("8") else 10**9)
    other = model_for(boehm, Route())
    assert other.simulator.library.n_lanes == int(flags[-1])
    one, two = (model.evaluate(x, Quantity.GRADIENT, Accuracy.FINE) for model in (usual, other))
    np.testing.assert_allclose(two.gradient, one.gradient, rtol=1e-6, atol=1e-6)


def test_another_cpu_has_another_entry_in_the_cache(monkeypatch):
    before = libraries.library_name("core", "", [])
    monkeypatch.setattr(libraries, "_cpu", lambda: "flags : sse2")
    assert libraries.library_name("core", "", []) != before


def test_threads_can_call_it_at_once(boehm):
    shared_model = model_for(boehm, Route())
    points = nominal(boehm)[:6] + np.random.default_rng(0).normal(0, 0.3, (200, 6))

    def slopes(x):
        return shared_model.for_thread().evaluate(x, Quantity.GRADIENT, Accuracy.FINE).gradient

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(slopes, points)), list(map(slopes, points)))


def test_the_result_says_which_simulator_ran_and_why(pinene, monkeypatch, tmp_path):
    def ran(**options):
        fit(pinene, max_evals=40, seed=0, out=tmp_path, overwrite=True, **options)
        summary = json.loads((tmp_path / "summary.json").read_text())
        return summary["simulator"], summary["simulator_reason"]

    assert ran() == ran(simulator="generated") == ("generated", None)
    assert ran(simulator="amici") == ("amici", "it was asked for")
    assert ran(preset="paper") == ("amici", "preset='paper' uses AMICI")
    monkeypatch.setenv(libraries.FLAGS_VARIABLE, "-fno-such-flag")
    assert ran()[0] == "amici" and "could not be built" in ran()[1]
    with pytest.raises(InputError, match="could not be built"):
        ran(simulator="generated")
    with pytest.raises(InputError, match="simulator must be"):
        ESSOptimizer(simulator="fast")


def test_points_that_it_fails_at_go_to_amici(pinene, pinene_fit, monkeypatch):
    monkeypatch.setattr(generated_simulator, "LEVELS", dict.fromkeys(Accuracy, (1e-5, 0.0, 2)))
    best = fit(pinene, max_evals=600, seed=0).optimize_result[0]
    assert best.fval == pytest.approx(pinene_fit.optimize_result[0].fval, abs=1e-3)


def test_the_self_check_catches_wrong_code(tmp_path, monkeypatch, caplog):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(folder / "measurements.tsv", lambda table: table[1:])
    problem = load_petab(folder)
    right = fit(problem, max_evals=800, seed=0).optimize_result[0]
    monkeypatch.setenv(libraries.FLAGS_VARIABLE, "-DSPOILT")
    source = library.model_source
    monkeypatch.setattr(
        library, "model_source", lambda *given: source(*given).replace("f[0] = ", "f[0] = 1.2 * ")
    )
    best = fit(problem, max_evals=800, seed=0).optimize_result[0]
    assert (best.simulator, best.route) == (
        "amici",
        "fast",
    ) and "self-check" in best.simulator_reason
    assert (
        best.fval == pytest.approx(right.fval, abs=1e-3)
        and caplog.text.count("fast path gives") == 1
    )


def test_no_name_of_the_users_reaches_the_source(boehm):
    model = boehm.objective.amici_model
    text = printer.model_source(description_of(boehm.objective).model.equations(), False)
    assert not set(re.findall(r"\w+", text)) & {
        *model.get_state_ids(),
        *model.get_free_parameter_ids(),
    }
