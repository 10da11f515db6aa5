"""Which objectives run on the equations of their PEtab files, and what follows a user's change."""

import copy
import inspect

import numpy as np
import pypesto
import pytest
import small
from helpers import PINENE_FVAL, assert_generated_agrees, plain_problem
from pypesto.objective import AggregatedObjective, AmiciObjective

from pypesto_global import RunError, fit, load_petab, new_problem
from pypesto_global.objective.likelihood.prepared import take_apart
from pypesto_global.simulation.amici.version import VERSION

HAS_KNOWN_SOURCES = VERSION < (1, 2)


def best(problem, **options):
    found = fit(problem, seed=0, searches=2, **options).optimize_result[0]
    assert found.fval == pytest.approx(problem.objective(found.x[problem.x_free_indices]))
    return found


def test_pypestos_importer_gives_a_description(pinene):
    problem = plain_problem("alpha_pinene")
    assert take_apart(problem).parts.design.needs_own_build
    found = best(problem)
    assert found.simulator == "generated" and found.fval == pytest.approx(PINENE_FVAL, abs=1e-3)


@pytest.mark.parametrize("is_ours", [True, False])
def test_changed_measurements_are_followed(is_ours, pinene):
    """Twice as long for the same conversion means half the rates."""
    problem = copy.deepcopy(pinene if is_ours else plain_problem("alpha_pinene"))
    before = best(problem)
    for edata in problem.objective.edatas:
        edata.set_timepoints(2 * np.array(edata.get_timepoints()))
    after = best(problem)
    np.testing.assert_allclose(after.x, before.x - np.log10(2), atol=2e-3)
    assert (after.simulator == "generated") == HAS_KNOWN_SOURCES and not after.self_check
    assert HAS_KNOWN_SOURCES or "no PEtab files" in after.simulator_reason


def test_changed_sigmas_are_caught_by_the_self_check():
    problem = copy.deepcopy(plain_problem("alpha_pinene"))
    for edata in problem.objective.edatas:
        edata.set_noise_scales(2.0)
    found = best(problem)
    assert (found.route, found.simulator) == ("fast", "amici") and found.self_check


def test_an_objective_with_no_petab_files(pinene):
    own = pinene.objective
    objective = AmiciObjective(
        own.amici_model,
        own.amici_solver,
        own.edatas,
        x_ids=own.x_ids,
        parameter_mapping=own.parameter_mapping,
    )
    problem = pypesto.Problem(objective, pinene.lb, pinene.ub, x_scales=pinene.x_scales)
    found = best(problem)
    assert found.fval == pytest.approx(PINENE_FVAL, abs=1e-3)
    assert (found.simulator == "generated") == HAS_KNOWN_SOURCES


@pytest.mark.skipif(not HAS_KNOWN_SOURCES, reason="the sources of AMICI 1.2 are not read")
def test_amicis_sources_give_switches_events_and_restarts(tmp_path):
    rates, values = {"A": "u - piecewise(k, time > 1, 2 * k) * A"}, {"A": 1, "k": 0.3, "u": 1}
    keywords = {
        "before": {"u": 2},
        "conditions": {"main": {"A": 3}},
        "events": [("time > 3", "A", "A / 2")],
    }
    problem = load_petab(small.write(tmp_path, rates, values, {2: 3, 4: 2}, **keywords))
    problem.objective.edatas[0].set_measurements([2.5, 2.5])
    assert (
        take_apart(problem).parts.design.model.key
        != problem.objective.amici_object_builder.description.model.key
    )
    assert_generated_agrees(problem)


@pytest.mark.skipif(
    "x_indices" not in inspect.signature(AggregatedObjective).parameters, reason="pyPESTO 0.7"
)
def test_a_summand_may_take_its_parameters_in_another_order(pinene):
    names, order = list(pinene.x_names)[::-1], [4, 3, 2, 1, 0]
    objective = AggregatedObjective([copy.deepcopy(pinene.objective)], names, x_indices=[order])
    problem = pypesto.Problem(objective, [-5] * 5, [-3] * 5, x_names=names, x_guesses=[[-4] * 5])
    assert best(problem, max_evals=300).fval == pytest.approx(PINENE_FVAL, abs=0.01)


@pytest.mark.parametrize(
    "model",
    [
        "A' = -k*A\nE1: at time >= tau, priority = 2, fromTrigger = false: A = A + d\n"
        "E2: at 2*time >= 2*tau, priority = 1, fromTrigger = false: A = A*A/10",
        "A' = -k*u\n0 = u - 2*A\nvar u = 20\nE1: at time >= tau: A = A + d",
    ],
    ids=["simultaneous events", "an event and an algebraic rule"],
)
def test_a_gradient_through_events_is_right_or_refused(model, tmp_path):
    (tmp_path / "m.txt").write_text(f"{model}\nA = 10; k = 0.3; tau = 1.5; d = 5\n")
    (tmp_path / "d.csv").write_text("time,A,A_sd\n1,7.4,0.2\n2,10,0.2\n3,7,0.2\n4,5.5,0.2\n")
    made = new_problem(
        tmp_path / "m.txt", tmp_path / "d.csv", out=tmp_path / "p", estimate=["k", "tau", "d"]
    )
    problem, x = load_petab(made), np.log10([0.3, 1.5, 5])
    x = x[[["k", "tau", "d"].index(name) for name in problem.x_names]]
    objective = problem.objective
    right = [(objective(x + h) - objective(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    try:
        np.testing.assert_allclose(objective.get_grad(x), right, rtol=1e-2)
    except RunError as refusal:
        assert VERSION < (1, 2) and "AMICI 1.2 mends" in str(refusal)
    found = best(problem, max_evals=3000)
    assert found.fval < 5 and not found.self_check
