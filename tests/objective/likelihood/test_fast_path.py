"""No shortcut may change a value: each is held against the plain objective."""

import numpy as np
import pytest
import scipy.optimize
import small
from helpers import CASES, PINENE_FVAL, copy_of, edit, nominal, shared

from pypesto_global import fit, load_petab
from pypesto_global.objective.host.objective import amici_part
from pypesto_global.objective.likelihood import routes
from pypesto_global.objective.likelihood.adjoint_model import AdjointModel
from pypesto_global.objective.likelihood.evaluation import Quantity
from pypesto_global.objective.likelihood.fast_path import FastModel
from pypesto_global.objective.likelihood.prepared import take_apart
from pypesto_global.objective.likelihood.routes import Route, model_for
from pypesto_global.simulation.interface import Accuracy

COLLECTION = (
    "Bachmann Beer Blasi Boehm Brannmark Crauste Elowitz Fiedler Fujita Isensee Liu "
    "Lucarelli Sneyd Weber Zheng"
)


def tightened(problem):
    solver = amici_part(problem.objective).amici_solver
    solver.set_relative_tolerance(1e-10)
    solver.set_absolute_tolerance(1e-14)
    solver.set_max_steps(10**5)
    return problem


def assert_agrees(problem, x, tolerance):
    for closed_forms in (False, True):
        model = FastModel(take_apart(problem), take_apart(problem).parts, True, closed_forms)
        evaluation = model.evaluate(x[model.searched], Quantity.JACOBIAN, Accuracy.FULL)
        assert evaluation.value == pytest.approx(
            problem.objective(evaluation.point), rel=1e-6, abs=tolerance
        )
        assert evaluation.value <= problem.objective(x) + tolerance
        if not len(model.searched):
            continue
        direction = np.random.default_rng(0).normal(size=len(model.searched))
        direction *= np.where(
            np.array(problem.x_scales)[problem.x_free_indices] == "lin", np.abs(x), 1
        )[model.searched]
        errors = []
        for step in (1e-4, 1e-5, 1e-6):  # Long steps meet curvature, short ones noise.
            ahead, behind = (
                model.evaluate(x[model.searched] + move, Quantity.VALUE, Accuracy.FULL).value
                for move in (step * direction, -step * direction)
            )
            errors.append(abs(evaluation.gradient @ direction - (ahead - behind) / (2 * step)))
        assert min(errors) < 5e-3 * np.abs(evaluation.gradient) @ np.abs(direction) + 5 * tolerance


@pytest.mark.parametrize("case", CASES)
def test_the_conformance_cases(case):
    problem = tightened(load_petab(shared(f"petab-test-suite/{case}/_{case[-4:]}.yaml")))
    assert_agrees(problem, nominal(problem) * 0.997, 1e-5)


@pytest.mark.parametrize("name", COLLECTION.split())
def test_published_problems(name):
    problem = tightened(load_petab(next(shared("petab-collection").glob(f"{name}*"))))
    x = nominal(problem)
    assert_agrees(problem, x + 1e-3 * ((problem.lb + problem.ub) / 2 - x), 2e-3)


@pytest.mark.parametrize("name", ["Boehm", "Brannmark", "Fiedler", "Weber"])
def test_the_gradient_is_the_plain_objectives(name):
    problem = load_petab(next(shared("petab-collection").glob(f"{name}*")))
    x = nominal(problem) + 0.02
    gradient = (
        FastModel(take_apart(problem), take_apart(problem).parts, True, False)
        .evaluate(x, Quantity.JACOBIAN, Accuracy.FULL)
        .gradient
    )
    expected = problem.objective(x, (1,))
    np.testing.assert_allclose(gradient, expected, atol=1e-4 * np.abs(expected).max())


# formula, noise, transformation, distribution, and how many of a, b and s have a closed form
NOISE_MODELS = [
    ("a * {y} + b", "s", "lin", "normal", 3),
    ("a * {y}", "a * s", "lin", "normal", 2),
    ("a * {y}", "s", "log10", "normal", 2),
    ("a * {y} + b", "s", "log", "laplace", 1),
    ("{y} + b", "s + a * {y}", "lin", "normal", 1),
]


@pytest.mark.parametrize("formula, noise, transformation, distribution, n_closed", NOISE_MODELS)
@pytest.mark.parametrize("upper", [100, 0.5])
def test_closed_forms_are_the_minimum_within_the_bounds(
    formula, noise, transformation, distribution, n_closed, upper, tmp_path
):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(
        folder / "observables.tsv",
        lambda t: t.assign(
            observableFormula=[formula.format(y=y) for y in t.observableFormula],
            noiseFormula=[noise.format(y=y) for y in t.observableFormula],
            observableTransformation=transformation,
            noiseDistribution=distribution,
        ),
    )
    with (folder / "parameters.tsv").open("a") as file:
        file.writelines(
            f"{p}\tlog10\t1e-3\t{upper}\t0.4\t1\n" for p in "abs" if p in formula + noise
        )
    problem = tightened(load_petab(folder))
    x, model = nominal(problem) + 0.05, model_for(problem, Route())
    closed = np.setdiff1d(np.arange(problem.dim), model.searched)
    assert len(closed) == n_closed
    assert_agrees(problem, x, 1e-5)
    evaluation = model.evaluate(x[model.searched], Quantity.VALUE, Accuracy.FULL)

    def with_closed(values):
        point = x.copy()
        point[closed] = values
        return problem.objective(point)

    bounds = list(zip(problem.lb[closed], problem.ub[closed], strict=True))
    for start in (x[closed], evaluation.point[closed]) if n_closed else ():
        assert (
            evaluation.value
            <= scipy.optimize.minimize(with_closed, start, bounds=bounds).fun
            + 1e-5
            + 1e-8 * evaluation.value
        )


def test_an_objective_with_its_own_code_takes_the_general_route(pinene, pinene_fit):
    problem = load_petab("alpha_pinene")

    class Shifted(type(problem.objective)):
        def call_unprocessed(self, x, sensi_orders, mode, return_dict=False):
            output = super().call_unprocessed(x, sensi_orders, mode, return_dict)
            return output | {"fval": output["fval"] + 5}

    problem.objective.__class__ = Shifted
    found = fit(problem, seed=0, max_evals=1000).optimize_result[0].fval
    assert found == pytest.approx(pinene_fit.optimize_result[0].fval + 5, abs=1e-3)


def test_a_model_too_large_for_forward_sensitivities_is_fitted_by_adjoints(pinene, monkeypatch):
    monkeypatch.setattr(routes, "ADJOINT_SIZE", 0)
    model, x = model_for(pinene, Route(simulator="amici")), nominal(pinene) + 0.3
    assert isinstance(model, AdjointModel)
    value, gradient = pinene.objective(x, (0, 1))
    assert model.evaluate(x, Quantity.VALUE, Accuracy.ROUGH).value == pytest.approx(value, rel=1e-6)
    found = model.evaluate(x, Quantity.GRADIENT, Accuracy.FINE).gradient
    np.testing.assert_allclose(found, gradient, atol=1e-2 * np.abs(gradient).max())
    opening = fit(pinene, seed=0, max_evals=100, simulator="amici").optimize_result[0]
    assert opening.n_grad <= 3 and opening.fval < opening.fval0 / 2
    whole = fit(pinene, seed=0, max_evals=1000, simulator="amici").optimize_result[0]
    assert whole.fval == pytest.approx(PINENE_FVAL, abs=1e-2)


def test_adjoints_get_past_a_late_and_sudden_switch(tmp_path, monkeypatch):
    monkeypatch.setattr(routes, "ADJOINT_SIZE", 0)
    rates = {"A": "piecewise(10, time > 1800, 0) - k * A"}
    problem = small.load(tmp_path, rates, {"A": 0, "k": 0.5}, {1802: 0}, noise=10)
    model, x = model_for(problem, Route(simulator="amici")), nominal(problem)
    assert isinstance(model, AdjointModel)

    def squares(k):
        return (1 - np.exp(-2 * k)) ** 2 / k**2 / 2

    slope = (squares(0.5 * 10**1e-6) - squares(0.5)) / 1e-6
    found = model.evaluate(x, Quantity.GRADIENT, Accuracy.FINE)
    assert found.value == pytest.approx(problem.objective(x), rel=1e-7)
    assert found.gradient == pytest.approx([slope], rel=2e-2)
