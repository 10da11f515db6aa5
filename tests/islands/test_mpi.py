import json
import os
import shutil
import signal
import sys

import pytest
from helpers import BIN, PINENE_FVAL, cli, run, start_cli, wait_until

SCRIPT = """
import json, os, sys, time
import numpy as np, pypesto, pypesto.optimize
from pathlib import Path
from mpi4py import MPI
from pypesto_global.driver.checkpoint import read
from pypesto_global import ESSOptimizer, MPIIslandEngine, SaCeSSOptimizer, profile

fate, folder = sys.argv[1:]
rank, calls = MPI.COMM_WORLD.rank, []

def saved_evals():
    islands = read(Path(folder, 'c'))['islands'].values()
    return sum(island['portable']['record']['n_evals'] for island in islands)

def value(x):
    calls.append(time.sleep(2e-4))
    if rank == 1 and fate in ('raise', 'die') and len(calls) % 100 == 0 and saved_evals() > 900:
        assert fate != "raise", "a bug on one rank"
        if fate == "die":
            os.kill(os.getpid(), 9)
    return float(np.sum((x - 1) ** 2 + 3 * (1 - np.cos(5 * (x - 1)))))

problem, engine = pypesto.Problem(pypesto.Objective(value), [-4] * 4, [4] * 4), MPIIslandEngine()
if fate == "engine":
    own = pypesto.optimize.minimize(problem, ESSOptimizer(max_evals=1000), 5, engine=engine)
    other = pypesto.optimize.minimize(problem, pypesto.optimize.ScipyOptimizer(), 4, engine=engine)
    found = own.optimize_result.fval + other.optimize_result.fval
    found += profile(problem, own)["upper"].tolist()
else:
    options = {"checkpoint": f"{folder}/c", "checkpoint_every": 0.05, "resume": fate == "resume"}
    budget = saved_evals() + 600 if fate == "resume" else 10**9
    result = SaCeSSOptimizer(max_evals=budget, **options).minimize(problem)
    found = [result.n_fval, len(json.loads(result.islands))]
with open(f"{folder}/rank{rank}", "w") as file:
    json.dump([found, len(calls)], file)
"""


def script(folder, fate, ranks):
    (folder / "script.py").write_text(SCRIPT)
    return run(sys.executable, folder / "script.py", fate, folder, ranks=ranks, timeout=300)


def test_fit_on_four_ranks_compiles_prints_and_writes_once(tmp_path):
    environment = os.environ | {"PYPESTO_GLOBAL_CACHE": str(tmp_path / "cache")}
    done = cli("fit", "alpha_pinene", "--max-evals", 2000, ranks=4, cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Compiling") == done.stdout.count("The best value") == 1
    (path,) = tmp_path.glob("*/summary.json")
    summary = json.loads(path.read_text())
    assert summary["fval"] == pytest.approx(PINENE_FVAL, abs=1e-3)
    assert (summary["method"], len(summary["islands"])) == ("sacess", 4) and summary[
        "n_evals"
    ] <= 2000
    assert cli("profile", path.parent, ranks=2, env=environment).stdout.count("identifiable") == 5


def test_every_rank_works_and_gets_the_same_results(tmp_path):
    done = script(tmp_path, "engine", 3)
    assert done.returncode == 0, done.stderr
    ranks = [json.loads((tmp_path / f"rank{rank}").read_text()) for rank in range(3)]
    assert ranks[0][0] == ranks[1][0] == ranks[2][0] and len(ranks[0][0]) == 13
    assert all(calls > 900 for _, calls in ranks)


@pytest.mark.parametrize("fate", ["raise", "die"])
def test_a_failing_rank_ends_the_job_which_can_be_resumed(fate, tmp_path):
    failed = script(tmp_path, fate, 3)
    assert failed.returncode != 0 and ("a bug on one rank" in failed.stderr) == (fate == "raise")
    done = script(tmp_path, "resume", 2)
    assert done.returncode == 0, done.stderr
    (n_evals, n_islands), calls = json.loads((tmp_path / "rank1").read_text())
    assert n_islands == 2 and calls <= 300 and n_evals > 1400


def test_sigterm_to_the_launcher_keeps_the_fit(pinene, tmp_path):
    process = start_cli("fit", "alpha_pinene", "--max-time", 600, "--out", tmp_path, ranks=2)
    wait_until(lambda: "best" in process.stderr.readline())
    process.send_signal(signal.SIGTERM)
    process.communicate(timeout=120)
    assert json.loads((tmp_path / "summary.json").read_text())["stop_reason"] == "interrupted"


def test_a_launcher_of_another_library_is_reported(tmp_path):
    done = cli("fit", "alpha_pinene", cwd=tmp_path, env=os.environ | {"OMPI_COMM_WORLD_SIZE": "4"})
    assert done.returncode == 1 and "sees each one alone" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not shutil.which("mpiexec.openmpi"), reason="Open MPI is not installed")
def test_open_mpi_is_refused_with_mpichs_library_and_works_with_its_own(pinene, tmp_path):
    launcher = ["mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "-n", 2]
    line = [*launcher, "--mca", "btl", "self,vader", BIN / "pypesto-global", "fit", "alpha_pinene"]
    refused = run(*line, "--max-evals", 500, "--out", tmp_path)
    assert refused.returncode == 1 and "does not speak its protocol" in refused.stderr
    own = os.environ | {"MPI4PY_LIBMPI": "libmpi.so.40"}
    assert run(*line, "--max-evals", 500, "--out", tmp_path, env=own).returncode == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert len(summary["islands"]) == 2 and summary["chi2"] == pytest.approx(19.872, abs=1e-2)


def test_without_a_launcher_no_mpi_library_is_loaded(pinene):
    code = (
        "import sys, pypesto_global as g; g.fit('alpha_pinene', workers=2, max_evals=50); "
        "print('mpi4py.MPI' in sys.modules)"
    )
    assert run(sys.executable, "-c", code).stdout.strip() == "False"
