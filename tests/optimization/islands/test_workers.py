import json
import multiprocessing
import os
import sys
import time

import numpy as np
import pypesto.optimize
import pytest
from helpers import PINENE_FVAL, SERIAL, bowl, problem_of, rugged, run

from pypesto_global import OPTIMIZERS, MPIIslandEngine, RunError, SaCeSSOptimizer, fit, load_petab


def paced(x):
    time.sleep(2e-4)  # so that the islands overlap, however busy the machine is
    return rugged(x)


@pytest.mark.parametrize("cooperation", ["async", "sync", "none"])
def test_islands_share_the_budget_and_exchange_as_told(cooperation, tmp_path):
    def logged(x):
        with open(tmp_path / f"{os.getpid()}", "a") as file:
            file.write(".")
        return paced(x)

    optimizer = SaCeSSOptimizer(workers=3, max_evals=12_000, seed=0, cooperation=cooperation)
    result = optimizer.minimize(problem_of(logged, dim=8))
    islands = json.loads(result.islands)
    assert result.n_fval == sum(file.stat().st_size for file in tmp_path.iterdir()) <= 12_000
    assert result.fval == min(island["fval"] for island in islands)
    assert (sum(island["received"] for island in islands) > 0) == (cooperation != "none")
    assert not multiprocessing.active_children()


def test_a_lagging_island_takes_a_successful_ones_settings():
    optimizer = SaCeSSOptimizer(
        workers=3, max_evals=12_000, seed=0, preset="paper", reconfigure_evals=20
    )
    islands = json.loads(optimizer.minimize(problem_of(paced, dim=6)).islands)
    changed = [island for island in islands if island["reconfigurations"]]
    assert changed
    for island in changed:
        last = island["reconfigurations"][-1]
        assert last["old"] != last["new"] == island["settings"]
        assert islands[last["from_island"]]["sent"] > 0


@pytest.mark.parametrize("name", SERIAL)
def test_the_engine_makes_islands_of_more_starts_than_workers(name):
    optimizer = OPTIMIZERS[name](max_evals=1500, seed=0)
    result = pypesto.optimize.minimize(
        problem_of(paced, dim=6), optimizer, 5, engine=MPIIslandEngine(2)
    )
    assert sorted(result.optimize_result.id) == list("01234")
    assert max(result.optimize_result.n_fval) <= 1500
    assert (
        sum(json.loads(start.islands)[0]["received"] for start in result.optimize_result.list) > 0
    )


def test_the_engine_runs_other_optimizers_and_profiles():
    import pypesto.profile

    problem, scipy, engine = problem_of(bowl), pypesto.optimize.ScipyOptimizer(), MPIIslandEngine(2)
    result = pypesto.optimize.minimize(problem, scipy, 3, engine=engine)
    assert max(result.optimize_result.fval) < 1e-8
    pypesto.profile.parameter_profile(problem, result, scipy, engine, profile_index=[0])
    path = result.profile_result.list[0][0]
    np.testing.assert_allclose(path.fval_path, (path.x_path[0] - 1.3) ** 2, atol=1e-6)


@pytest.mark.parametrize(
    "fate, words", [(lambda: os._exit(9), "died"), (lambda: time.sleep(999), "stopped answering")]
)
def test_the_others_finish_when_a_worker_is_lost(fate, words, tmp_path):
    def doomed(x):
        if bowl(x) < 1:
            try:
                (tmp_path / "first").mkdir()
                fate()
            except FileExistsError:
                pass
        return bowl(x)

    result = SaCeSSOptimizer(workers=3, max_evals=3000, seed=0).minimize(problem_of(doomed))
    assert result.fval < 1e-6 and words in result.message
    assert [island["lost"] for island in json.loads(result.islands)].count(words) == 1
    assert not multiprocessing.active_children()


def test_losing_every_worker_is_an_error():
    with pytest.raises(RunError, match="died"):
        SaCeSSOptimizer(workers=2, max_evals=100).minimize(problem_of(lambda x: os._exit(1)))


def test_workers_use_one_blas_thread():
    from threadpoolctl import threadpool_info, threadpool_limits

    def threads(x):
        return -float(
            max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        )

    with threadpool_limits(2, "blas"):
        assert SaCeSSOptimizer(workers=2, max_evals=4).minimize(problem_of(threads)).fval == -1


SPAWNED = """
import multiprocessing
from pypesto_global import RunError, fit, load_petab
if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    problem = load_petab("alpha_pinene")
    print(fit(problem, workers=2, max_evals=800, seed=0).optimize_result[0].fval)
    problem.objective.amici_solver.set_max_steps(2)
    try:
        fit(problem, workers=2, max_evals=40)
    except RunError as error:
        print(error)
"""


def test_spawned_workers_get_the_users_solver_settings(tmp_path):
    load_petab("alpha_pinene")
    (tmp_path / "script.py").write_text(SPAWNED)
    value, error = run(sys.executable, tmp_path / "script.py").stdout.splitlines()
    assert float(value) == pytest.approx(PINENE_FVAL, abs=1e-3)
    assert "TOO_MUCH_WORK" in error


def test_workers_with_threads_after_the_parent_has_used_threads():
    problem = load_petab("hiv_proteinase")
    fit(problem, max_evals=12, threads=2)
    assert (
        "Not all" not in fit(problem, workers=2, threads=2, max_evals=40).optimize_result[0].message
    )


def test_workers_in_a_notebook(tmp_path):
    import nbclient
    import nbformat

    code = """
import multiprocessing, pypesto, pypesto_global
problem = pypesto.Problem(pypesto.Objective(lambda x: (x[0] - 1) ** 2), [-3], [3])
for method in ("fork", "spawn"):
    multiprocessing.set_start_method(method, force=True)
    print(round(pypesto_global.fit(problem, workers=2, max_evals=400).optimize_result[0].x[0], 3))
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.NotebookClient(notebook, timeout=300).execute()
    printed = "".join(
        output.text for output in notebook.cells[0].outputs if output.get("name") == "stdout"
    )
    assert printed.split() == ["1.0", "1.0"]
