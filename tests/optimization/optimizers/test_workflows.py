"""What pyPESTO's manual shows, with each of our optimizers and with scipy's."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pypesto
import pypesto.petab
import pytest
import small
from helpers import bowl, host_build, problem_of
from petab import v1 as petab
from pypesto import engine, optimize, store, visualize
from pypesto.ensemble import Ensemble
from pypesto.visualize import model_fit
from threadpoolctl import threadpool_info, threadpool_limits

from pypesto_global import (
    OPTIMIZERS,
    ESSOptimizer,
    InputError,
    compare,
    fit,
    identifiability,
    load_petab,
    predict,
    prediction_bands,
    profile,
    search_ensemble,
)
from pypesto_global.objective.likelihood.prepared import take_apart
from pypesto_global.problem.reading.index import find_yaml

TIMES = np.arange(1.0, 9.0)
BLOT = 30 * np.exp(-0.4 * TIMES) + 2 + 0.3 * np.cos(5 * TIMES)
NAMES = [*OPTIMIZERS, "scipy"]


def optimizer(name, **options):
    if name == "scipy":
        return optimize.ScipyOptimizer()
    return OPTIMIZERS[name](
        max_evals=400, seed=1, **options, **{"workers": 2} if name == "sacess" else {}
    )


def minimize(problem, name, n_starts=2, **options):
    np.random.seed(1)
    return optimize.minimize(problem, optimizer(name), n_starts, progress_bar=False, **options)


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    values, data = {"A": 8, "k": 0.3, "n": 1}, {1: 5.9, 2: 4.4, 4: 2.4, 6: 1.3}
    keywords = {"formula": "n * A", "noise": 0.2, "estimate": ["k", "n"]}
    problem = small.load(
        tmp_path_factory.mktemp("decay"), {"A": "-k * A"}, values, data, **keywords
    )
    problem.lb_full, problem.ub_full = np.array([-1.0, -0.5]), np.array([0.0, 0.5])
    problem.lb_init_full, problem.ub_init_full = problem.lb_full, problem.ub_full
    problem.startpoint_method = pypesto.startpoint.UniformStartpoints()
    return problem


@pytest.fixture(scope="module")
def best(decay):
    return minimize(decay, "scipy", 5).optimize_result[0]


@pytest.mark.parametrize("storage", [None, "h_{id}.csv", "h.hdf5"])
@pytest.mark.parametrize("name", NAMES)
def test_a_history_has_values_and_ends_at_the_result(name, storage, decay, best, tmp_path):
    file = storage and str(tmp_path / storage)
    result = minimize(decay, name, history_options={"trace_record": True, "storage_file": file})
    assert result.optimize_result[0].fval == pytest.approx(best.fval, abs=1e-3)
    for start in result.optimize_result.list:
        values = np.array(start.history.get_fval_trace(), dtype=float)
        assert np.isfinite(values).all() and 2 <= len(values) < 150
        assert values.min() == pytest.approx(start.fval, abs=1e-6)
        for x, value in list(zip(start.history.get_x_trace(), values, strict=True))[::5]:
            assert decay.objective(x) == pytest.approx(value, rel=0.02, abs=0.05)
        np.testing.assert_allclose(start.grad, decay.objective(start.x, (1,)), atol=0.02)
    if storage == "h.hdf5":
        again = optimize.optimization_result_from_history(file, decay).optimize_result[0]
        assert again.fval == pytest.approx(best.fval, abs=1e-3)
    if storage and "csv" in storage:
        options = pypesto.HistoryOptions(trace_record=True, storage_file=file)
        again = optimize.read_results_from_file(decay, options, 2).optimize_result[0]
        assert again.fval == pytest.approx(best.fval, abs=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_a_result_is_stored_plotted_and_made_an_ensemble(name, decay, best, tmp_path):
    path = str(tmp_path / "result.hdf5")
    result = minimize(decay, name, 3, history_options={"trace_record": True}, filename=path)
    stored = store.read_result(path, optimize=True)
    for start in result.optimize_result.list:
        again = next(own for own in stored.optimize_result.list if own.id == start.id)
        for key in start.keys() - {"history"}:
            np.testing.assert_array_equal(again[key], start[key], key)
    assert "final gradient" in result.summary()
    for plot in (
        visualize.waterfall,
        visualize.parameters,
        visualize.optimizer_history,
        visualize.optimizer_convergence,
        visualize.optimization_scatter,
        visualize.parameters_correlation_matrix,
        lambda own: visualize.parameter_hist(own, "k"),
        lambda own: visualize.optimizer_history(own, trace_x="time"),
        lambda own: visualize.optimizer_history(own, trace_y="gradnorm"),
        lambda own: visualize.optimization_run_property_per_multistart(own, "n_fval"),
        visualize.optimization_run_properties_one_plot,
        lambda own: model_fit.visualize_optimized_model_fit(
            decay.objective.amici_object_builder.petab_problem, own, decay
        ),
    ):
        assert plot(result) is not None
        plt.close("all")
    ends = Ensemble.from_optimization_endpoints(result, rel_cutoff=0.1)
    np.testing.assert_allclose(ends.x_vectors.mean(1), best.x, atol=0.01)
    assert Ensemble.from_optimization_history(result, rel_cutoff=2).n_vectors >= ends.n_vectors


@pytest.mark.parametrize("kind", [engine.MultiThreadEngine, engine.MultiProcessEngine])
@pytest.mark.parametrize("name", NAMES)
def test_pypestos_engines(name, kind, decay, best):
    own = OPTIMIZERS[name](max_evals=400, workers=1) if name == "sacess" else optimizer(name)
    result = optimize.minimize(decay, own, 3, engine=kind(2), progress_bar=False)
    assert result.optimize_result[0].fval == pytest.approx(best.fval, abs=1e-3)


def test_a_stored_fit_keeps_its_bands(pinene, tmp_path):
    live = fit(pinene, seed=1, out=tmp_path)
    stored = store.read_result(tmp_path / "result.hdf5", optimize=True)
    one, other = (prediction_bands(pinene, search_ensemble(pinene, r)) for r in (live, stored))
    assert one.equals(other) and (one.upper - one.lower).max() > 0.1
    assert (stored.optimize_result[0].seed, stored.optimize_result[0].n_searches) == (1, 10)


def test_each_search_can_have_its_entry(pinene):
    result = fit(pinene, seed=1, entries="searches")
    starts = result.optimize_result.list
    assert len(starts) == len({start.id for start in starts}) == starts[0].n_searches == 10
    values = [pinene.objective(start.x) for start in starts]
    assert [start.fval for start in starts] == values and values[1:] == sorted(values[1:])
    assert values[0] < values[1] + 1e-5  # Below that, the integrator's error decides.
    assert f"(approximately) {starts[0].n_agreeing_searches} time(s)" in result.summary()
    with pytest.raises(InputError, match="default search"):
        fit(pinene, "dops", entries="searches")


def test_our_algebra_has_one_thread_and_the_objective_keeps_its_own(monkeypatch):
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    theirs, ours = set(), set()
    options = {"max_evals": 30, "seed": 0}
    with threadpool_limits(2, "blas"):
        problem = problem_of(lambda x: theirs.add(threads()) or bowl(x))
        meter = "pypesto_global.objective.accounting.meter"
        monkeypatch.setattr(f"{meter}.check_for_halt", lambda: ours.add(threads()))
        ESSOptimizer(**options).minimize(problem)
        assert (theirs, ours, threads()) == ({2}, {1}, 2)


@pytest.fixture(scope="module")
def blot(tmp_path_factory):
    """As tables with infinite bounds, and as pyPESTO's hierarchical problem."""
    root = tmp_path_factory.mktemp("blot")
    data = dict(zip(TIMES, BLOT, strict=True))
    folder = small.write(root / "p", {"A": "-k * A"}, {"A": 1, "k": 0.3}, data)
    tables = petab.Problem.from_yaml(find_yaml(folder))
    tables.observable_df["observableFormula"] = (
        "observableParameter1_y * A + observableParameter2_y"
    )
    tables.observable_df["noiseFormula"] = "noiseParameter1_y"
    tables.measurement_df[["observableParameters", "noiseParameters"]] = "gain;level", "sd"
    tables.parameter_df["parameterType"] = None
    for name, kind, lower in (
        ("gain", "scaling", -np.inf),
        ("level", "offset", -np.inf),
        ("sd", "sigma", 0),
    ):
        row = {"parameterScale": "lin", "lowerBound": lower, "upperBound": np.inf}
        tables.parameter_df.loc[name] = row | {
            "nominalValue": 1,
            "estimate": 1,
            "parameterType": kind,
        }
    (root / "tables").mkdir()
    path = tables.to_files_generic(root / "tables")
    with host_build("blot") as built:
        importer = pypesto.petab.PetabImporter(tables, built, "blot", hierarchical=True)
        return path, importer.create_problem(verbose=False)


@pytest.fixture(scope="module")
def regression():
    """k, gain, level and sd."""
    from scipy.optimize import curve_fit

    def curve(t, k, gain, level):
        return gain * np.exp(-k * t) + level

    found, covariance = curve_fit(curve, TIMES, BLOT, (0.4, 30, 2))
    sd = np.sqrt(np.mean((curve(TIMES, *found) - BLOT) ** 2))
    return np.r_[found, sd], np.sqrt(np.diag(covariance) * 5 / 8)


@pytest.mark.parametrize("name", NAMES)
def test_a_hierarchical_objective(name, blot, regression):
    problem = blot[1]
    result = minimize(
        problem, name, 6 if name == "scipy" else 1, history_options={"trace_record": True}
    )
    start = result.optimize_result[0]
    solved = dict(zip(problem.inner_x_names, start.inner_parameters, strict=True))
    found = [10 ** start.x[0], solved["gain"], solved["level"], solved["sd"]]
    assert found == pytest.approx(regression[0], rel=2e-3)
    assert start.fval == pytest.approx(problem.objective(start.x), abs=1e-4)
    assert start.grad == pytest.approx(problem.objective(start.x, (1,)), abs=0.05)
    assert {len(x) for x in start.history.get_x_trace()} == {1}
    assert start.get("simulator", "generated") == "generated"
    errors = identifiability(problem, result).to_dataframe()["std_error"]
    assert errors[["k", "gain", "level"]].to_numpy() == pytest.approx(regression[1], rel=0.02)
    visualize.parameters(result)


def test_inner_parameters_are_in_every_count_and_table(blot, regression, tmp_path):
    path, problem = blot
    tables = load_petab(path)
    assert np.isinf(tables.ub[1:]).all() and take_apart(tables).parts
    fits = {
        "inner": (problem, fit(problem, seed=1, out=tmp_path)),
        "paper": (problem, fit(problem, seed=1, preset="paper", max_evals=150)),
        "tables": (tables, fit(tables, seed=1)),
    }
    ranking = compare(fits)
    assert set(ranking["n_parameters"]) == {4} and np.ptp(ranking["aic"]) < 0.01
    report = (tmp_path / "report.html").read_text()
    assert "determine 4 of 4" in report and "could not" not in report and "chi2 = 8)" in report
    ends = [profile(*fits[name]) for name in ("inner", "tables")]
    for own, (name, value) in itertools.product(
        ends, zip(ends[0].index, regression[0], strict=True)
    ):
        assert own["lower"][name] < value < own["upper"][name] < 3 * value
    assert ends[0]["upper"].to_numpy() == pytest.approx(ends[1]["upper"].to_numpy(), rel=0.01)
    visualize.profiles(fits["inner"][1])
    assert predict(*fits["inner"])["simulation"][0] == pytest.approx(regression[0][1:3].sum(), 1e-3)
    assert len(prediction_bands(problem, search_ensemble(*fits["inner"])))
    with pytest.raises(InputError, match="finite bounds"):
        fit(tables, preset="paper")
