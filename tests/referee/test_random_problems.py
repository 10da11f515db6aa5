"""PYPESTO_GLOBAL_REFEREE=100:600 runs those seeds in place of the quick sample."""

import copy
import os

import numpy as np
import pandas as pd
import pytest
from helpers import nominal, result_at
from petab.v1 import scale as on_scale
from referee.generator import write_problem
from referee.reference import Reference, advance, runner_of

from pypesto_global import compare, fit, load_petab, predict, profile
from pypesto_global.analysis.scales import free_names, to_linear
from pypesto_global.analysis.simulated_fit import SimulatedFit
from pypesto_global.commands.results.export import export
from pypesto_global.kernel.binding import lib
from pypesto_global.objective.host.load import study_of
from pypesto_global.objective.likelihood.evaluation import Quantity
from pypesto_global.objective.likelihood.matrix_free import MatrixFreeModel
from pypesto_global.objective.likelihood.prepared import take_apart
from pypesto_global.objective.likelihood.routes import Route, model_for, transparent_models
from pypesto_global.simulation.generated import library
from pypesto_global.simulation.generated import simulator as generated_simulator
from pypesto_global.simulation.interface import Accuracy

STEP = 1e-4
SEEDS = range(*map(int, os.environ.get("PYPESTO_GLOBAL_REFEREE", "8").split(":")))
if "PYPESTO_GLOBAL_REFEREE" not in os.environ:
    SEEDS = [*SEEDS, 419]  # An initial value rests on a parameter that an event sets.


def shaken(problem, rng):
    """Some 10 % off the nominal values."""
    values = to_linear(problem, nominal(problem)) * np.exp(0.1 * rng.standard_normal(problem.dim))
    scales = np.array(problem.x_scales)[problem.x_free_indices]
    return np.array(list(map(on_scale, values, scales)))


def gradients(problem, x, monkeypatch):
    """The value and the gradient by each route."""
    yield "the objective", *problem.objective(x, (0, 1))
    found = transparent_models(problem)[0].evaluate(x, Quantity.GRADIENT, Accuracy.FULL)
    yield "the fast path on AMICI", found.value, found.gradient
    monkeypatch.setattr(library, "MANY_CONDITIONS", 2)
    monkeypatch.setattr(library, "MANY_STATES", 0)
    for name, wanted, is_backward in (
        ("forward", lib.WITH_HESSIAN, False),
        ("backward", lib.WITH_HESSIAN, True),
        ("adjoint", lib.BY_ADJOINTS, False),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(
                generated_simulator,
                "goes_backward",
                lambda layout, _, b=is_backward: [b] * len(layout.runs),
            )
            patch.setattr(generated_simulator, "TAPE_SIZE", 2**23 if is_backward else 2000)
            model = model_for(problem, Route(simulator="generated", closed_forms=False))
        found = model.evaluate_as(x, wanted, Accuracy.FULL)
        yield name, found.value, found.gradient
    prepared = take_apart(problem)
    model = MatrixFreeModel(prepared, prepared.parts, False)
    found = model.evaluate(x, Quantity.GRADIENT, Accuracy.FULL)
    yield "matrix-free", found.value, found.gradient


def check_likelihood(problem, reference, x, rng, monkeypatch):
    def expected(x):
        values = dict(zip(free_names(problem), to_linear(problem, x), strict=True))
        return reference.negative_log_likelihood(values)

    direction, value = rng.standard_normal(len(x)), expected(x)
    ahead, behind = ((expected(x + h * direction) - value) / h for h in (STEP, -STEP))
    for route, found, gradient in gradients(problem, x, monkeypatch):
        assert found == pytest.approx(value, rel=1e-5, abs=1e-4), route
        # At a kink, any slope between the two sides is right.
        allowed = 1e-3 * (1 + np.abs(gradient * direction).sum()) + abs(ahead - behind) / 2
        assert gradient @ direction == pytest.approx((ahead + behind) / 2, abs=allowed), route


def check_export(problem, rng, out):
    """With a parameter freed, one fixed, and one given other bounds."""
    values = problem.get_full_vector(shaken(problem, rng))
    if problem.x_fixed_indices:
        freed = problem.x_fixed_indices[0]
        problem.unfix_parameters(freed)
        values[freed] += 0.03
    if problem.dim > 1:
        problem.fix_parameters(fixed := problem.x_free_indices[0], values[fixed] + 0.02)
    problem.lb_full[problem.x_free_indices[-1]] = values[problem.x_free_indices[-1]] - 0.01
    x = problem.get_reduced_vector(values)
    out.mkdir()
    export(out, SimulatedFit(problem, result := result_at(problem, x, problem.objective(x))))
    exported = Reference(out / "fitted").negative_log_likelihood({})
    assert exported == pytest.approx(result.optimize_result[0].fval, rel=1e-5, abs=1e-4)

    study, table = study_of(problem), pd.read_csv(out / "simulations.tsv", sep="\t")
    first = next(iter(study.experiments.values()))
    rows = table[[m.experiment == first.id and m.time < np.inf for m in study.measurements]]
    runner, now = runner_of((out / "fitted.xml").read_text()), max(first.start, 0)
    for time, own in rows[rows["time"] >= 0].groupby("time"):
        own, found = own[own["observableId"].isin(runner.model.getGlobalParameterIds())], []
        # libroadrunner makes the changes of a time just past it, where `time <= 1` no longer holds.
        for end in (time, time + 1e-10):
            advance(runner, now, now := max(now, end))
            found.append([runner[name] for name in own["observableId"]])
        assert np.isclose(found, own["simulation"], rtol=1e-4, atol=1e-7).any(0).all()
    return result, table.drop(columns="simulation"), table["simulation"]


def check_inference(problem, x, rows, load):
    """With one free parameter: that which the data determine best, within a narrow box."""
    model = model_for(problem, Route(closed_forms=False))
    hessian = model.evaluate(x, Quantity.GRADIENT, Accuracy.FINE).hessian
    full, kept = problem.get_full_vector(x), problem.x_free_indices[np.diag(hessian).argmax()]
    others = [index for index in range(problem.dim_full) if index != kept]
    problem.fix_parameters(others, full[others])
    scale, value = problem.x_scales[kept], to_linear(problem, full[[kept]])[0]
    problem.lb_full[kept], problem.ub_full[kept] = (on_scale(value * f, scale) for f in (0.3, 3))
    result = fit(problem, max_evals=100, seed=0)
    ends = profile(problem, result).iloc[0]
    if not value * 0.3 < ends["lower"] < ends["upper"] < value * 3:
        return
    grid = [on_scale(v, scale) for v in np.linspace(ends["lower"], ends["upper"], 7)]
    fits = {"free": (problem, result)}
    for name, place in (
        ("inside", grid[-1] - 0.02 * (grid[-1] - grid[0])),
        ("outside", grid[-1] + 0.02 * (grid[-1] - grid[0])),
    ):
        nested = load()
        nested.fix_parameters([*others, kept], [*full[others], place])
        fits[name] = nested, result_at(nested, [], nested.objective(np.empty(0)))
    p_value = compare(fits)["p_value"]
    assert p_value["outside"] < 0.05 < p_value["inside"]

    along = np.array(
        [predict(problem, result_at(problem, [v], 0.0), rows)["simulation"] for v in grid]
    )
    is_monotone = (np.diff(along, axis=0) > 0).all(0) | (np.diff(along, axis=0) < 0).all(0)
    beyond = [on_scale(v, scale) for v in value * np.geomspace(0.3, 3, 25)]
    limit, *_, last = path = [problem.objective(v) for v in np.linspace(grid[:1], grid[-1:], 30)]
    if abs(last - limit) > 0.1 or max(path) > limit + 0.1:
        return  # A likelihood that jumps may dip below the threshold again between any two points.
    if all(problem.objective(np.array([v])) > limit for v in beyond if not grid[0] < v < grid[-1]):
        found = predict(problem, result, rows, intervals=True)
        expected = np.sort(along[[0, -1]], axis=0).T
        allowed = 0.03 * np.ptp(expected, axis=1, keepdims=True) + 1e-5 * np.abs(expected)
        assert (np.abs(found[["lower", "upper"]].to_numpy() - expected) <= allowed)[
            is_monotone
        ].all()


def check_ends(problem, x):
    """An end without a note stays where it is when all bounds are a hundredfold wider."""
    hessian = (
        model_for(problem, Route(closed_forms=False))
        .evaluate(x, Quantity.GRADIENT, Accuracy.FINE)
        .hessian
    )
    full, kept = (
        problem.get_full_vector(x),
        np.array(problem.x_free_indices)[np.diag(hessian).argsort()[-2:]],
    )
    others = [index for index in range(problem.dim_full) if index not in kept]
    problem.fix_parameters(others, full[others])
    values = to_linear(problem, full)

    def within(factor):
        for n in kept:
            ends = (on_scale(values[n] * f, problem.x_scales[n]) for f in (1 / factor, factor))
            problem.lb_full[n], problem.ub_full[n] = ends

    within(3)
    result = fit(problem, max_evals=150, seed=0)
    best, narrow = result.optimize_result[0], profile(problem, result)
    within(300)
    wide = profile(problem, result_at(problem, best.x[problem.x_free_indices], best.fval))
    for name, row in narrow.iterrows():
        for end in (
            end
            for end in ("lower", "upper")
            if end not in row["note"] and "fail" not in row["note"]
        ):
            assert wide.loc[name, end] == pytest.approx(
                row[end], abs=0.1 * abs(row[end] - row["value"])
            )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_problem_from_its_likelihood_to_its_predictions(seed, tmp_path, monkeypatch):
    folder, rng = write_problem(seed, tmp_path / "problem"), np.random.default_rng(seed)
    problem, reference = load_petab(folder), Reference(folder)
    for x in (nominal(problem), shaken(problem, rng)):
        check_likelihood(problem, reference, x, rng, monkeypatch)
    result, rows, simulated = check_export(problem, rng, tmp_path / "out")
    some = rows.sample(2, random_state=seed)
    alone = predict(problem, result, some)["simulation"]
    np.testing.assert_allclose(alone, simulated[some.index], rtol=1e-5, atol=1e-7)
    x = problem.get_reduced_vector(result.optimize_result[0].x)
    check_ends(copy.deepcopy(problem), x)
    check_inference(problem, x, some, lambda: load_petab(folder))
