import json
import os
import platform
import shutil
import signal
import subprocess
import sys

import h5py
import pytest
from helpers import BIN, PINENE_FVAL, cli, copy_of, run, start_cli, wait_until

from pypesto_global.commands.main import main

SCRIPT = """
import json, os, sys, time
import numpy as np, pypesto, pypesto.optimize
from pathlib import Path
from mpi4py import MPI
from pypesto_global.optimization.driver.checkpoint import read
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


def test_fit_on_four_ranks_prints_and_writes_once(pinene, tmp_path):
    done = cli("fit", "alpha_pinene", "--max-evals", 2000, ranks=4, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("The best value") == 1
    (path,) = tmp_path.glob("*/summary.json")
    summary = json.loads(path.read_text())
    assert summary["fval"] == pytest.approx(PINENE_FVAL, abs=1e-3)
    assert (summary["method"], len(summary["islands"])) == ("sacess", 4) and summary[
        "n_evals"
    ] <= 2000
    assert cli("profile", path.parent, ranks=2).stdout.count("determined") == 5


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


OPEN_MPI = [
    "mpiexec.openmpi",
    "--allow-run-as-root",
    "--oversubscribe",
    "--mca",
    "btl",
    "self,vader",
]
LAUNCHERS = {
    "MPICH": ([BIN / "mpiexec"], {}),
    "Open MPI": (OPEN_MPI, {"MPI4PY_LIBMPI": "libmpi.so.40"}),
}


@pytest.fixture(params=LAUNCHERS)
def launch(request, tmp_path):
    launcher, variables = LAUNCHERS[request.param]
    if not shutil.which(launcher[0]):
        pytest.skip(f"{request.param} is not installed")

    def start(*words):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        line = list(map(str, (*launcher, *words)))
        return subprocess.Popen(line, cwd=tmp_path, env=os.environ | variables, text=True, **pipes)

    return start


def test_the_folder_is_usable_after_the_launcher_is_told_to_stop(pinene, launch, tmp_path):
    process = launch(
        "-n", 2, BIN / "pypesto-global", "fit", "alpha_pinene", "--max-time", 600, "--out", "run"
    )
    wait_until((tmp_path / "run/summary.json").exists)
    process.send_signal(signal.SIGTERM)
    process.communicate(timeout=120)
    assert main(["predict", str(tmp_path / "run")]) == 0
    assert (
        main(
            [
                "fit",
                "alpha_pinene",
                "--out",
                str(tmp_path / "run"),
                "--resume",
                "--workers",
                "1",
                "--max-time",
                "1",
            ]
        )
        == 0
    )


STOPPING = """
import json, os, signal, time, pypesto
from mpi4py import MPI
from pypesto_global import fit
calls = []
def value(x):
    calls.append(time.sleep(1e-3))
    if MPI.COMM_WORLD.rank == 1 and len(calls) == 100:
        os.kill(os.getpid(), signal.SIGSTOP)
    return float(x @ x)
fit(pypesto.Problem(pypesto.Objective(value), [-4] * 2, [4] * 2), max_time=2, out="run")
"""


def test_a_stopped_rank_does_not_hold_up_the_end(launch, tmp_path):
    launch("-n", 2, sys.executable, "-c", STOPPING).communicate(timeout=120)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["stop_reason"] == "max_time" and "rank 1 stopped answering" in summary["message"]


ALONE = """
import sys, pypesto, pypesto.optimize
from mpi4py import MPI
from pypesto_global import ESSOptimizer, MPIIslandEngine, fit, profile
problem = pypesto.Problem(pypesto.Objective(lambda x: float(x @ x) / 2), [-4] * 2, [4] * 2)
if sys.argv[1] == "never":
    if MPI.COMM_WORLD.rank == 0:
        fit(problem, max_evals=100)
    sys.exit()
engine, history = MPIIslandEngine(), pypesto.HistoryOptions(trace_record=True, storage_file="h.h5")
options = {"engine": engine, "filename": "out.h5", "history_options": history}
result = pypesto.optimize.minimize(problem, ESSOptimizer(max_evals=200), 3, **options)
if engine.is_root:
    sys.stdout.write(f"{profile(problem, result, noise='known')['upper'].iloc[0]:.1f} ")
sys.stdout.write(f"{fit(problem, max_evals=100, seed=0).optimize_result[0].n_fval <= 100} ")
"""


def test_one_rank_writes_pypestos_files_and_may_work_alone(tmp_path):
    done = run(sys.executable, "-c", ALONE, "later", ranks=2, cwd=tmp_path, timeout=120)
    assert done.returncode == 0 and sorted(done.stdout.split()) == ["2.0", "True", "True"], (
        done.stderr
    )
    with h5py.File(tmp_path / "out.h5") as results, h5py.File(tmp_path / "h.h5") as histories:
        assert len(results["optimization/results"]) == len(histories["history"]) == 3


def test_ranks_that_never_come_are_not_waited_for():
    environment = os.environ | {"PYPESTO_GLOBAL_RANK_WAIT": "2"}
    done = run(sys.executable, "-c", ALONE, "never", ranks=2, env=environment, timeout=120)
    assert done.returncode != 0 and "Not all MPI ranks" in done.stderr


def on_two_hosts(tmp_path, **second):
    """Each has two ranks, and its own cache, temporary folder and working directory."""
    line = []
    for name, variables in (("first", {}), ("second", second)):
        (host := tmp_path / name).mkdir(exist_ok=True)
        own = {
            "PYPESTO_GLOBAL_CACHE": host / "cache",
            "TMPDIR": host,
            "AMICI_CXXFLAGS": "-O0",
        } | variables
        line += [
            ":",
            "-n",
            2,
            "-wdir",
            host,
            "env",
            *(f"{key}={value}" for key, value in own.items()),
        ]
        line += [BIN / "pypesto-global", "fit", "mine", "--max-evals", 800, "--out", "run"]
    copy_of("alpha_pinene", tmp_path / "first/mine")
    return run(BIN / "mpiexec", *line[1:], timeout=300)


def test_ranks_that_share_nothing_compile_once_per_host(tmp_path):
    done = on_two_hosts(tmp_path)
    assert done.returncode == 0 and done.stderr.count("Compiling") == 2, done.stderr
    assert (tmp_path / "first/run/report.html").exists() and not (tmp_path / "second/run").exists()


def test_a_host_without_a_compiler_is_named(tmp_path):
    done = on_two_hosts(tmp_path, CXX="none++")
    assert done.returncode != 0 and f"was not found on {platform.node()}" in done.stderr


def test_a_host_with_other_versions_is_named(tmp_path):
    (other := tmp_path / "other/petab-0.0.1.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Name: petab\nVersion: 0.0.1\n")
    path = os.pathsep.join(filter(None, [str(other.parent), os.environ.get("PYTHONPATH")]))
    done = on_two_hosts(tmp_path, PYTHONPATH=path)
    assert done.returncode != 0 and "has other versions than rank 0: petab 0.0.1" in done.stderr


def test_an_interactive_allocation_is_one_process(tmp_path):
    slurm = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}
    assert (
        cli(
            "fit", "alpha_pinene", "--max-evals", 20, cwd=tmp_path, env=os.environ | slurm
        ).returncode
        == 0
    )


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
