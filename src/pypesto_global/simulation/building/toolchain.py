"""Runs the C++ compiler that AMICI needs."""

from __future__ import annotations

import contextlib
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from typing import IO

from ...cores import available_cores
from ...errors import RunError
from ...interruptions import Interruptions

_POLL_SECONDS = 0.005


class BuildFailed(RunError):
    def __init__(self, output: str) -> None:
        cause = re.search(r"^.*(error:|CMake Error|No space left).*(\n .*)?", output, re.M)
        super().__init__(" ".join(cause[0].split())[:300] if cause else "the build failed")
        self.output = output


def compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for command in [chosen] if chosen else [["c++"], ["g++"], ["clang++"], ["icpx"], ["cl"]]:
        if shutil.which(command[0]):
            return command
    missing = f"the C++ compiler '{chosen[0]}' (from CXX)" if chosen else "a C++ compiler"
    raise RunError(
        f"The model must be compiled, but {missing} was not found on {platform.node()}. "
        "Install one "
        "(Debian, Ubuntu: apt install g++; macOS: xcode-select --install), or set CXX."
    )


def compile_jobs() -> int:
    return min(available_cores(), 8)


def run_tools(commands: list[list[str]], folder: Path) -> None:
    """Side by side. If one fails, or the user interrupts, none goes on."""
    waiting, running = list(commands), dict[subprocess.Popen[bytes], IO[bytes]]()
    interruptions = Interruptions()
    with contextlib.ExitStack() as logs:
        try:
            while waiting or running:
                while waiting and len(running) < compile_jobs():
                    log = logs.enter_context(tempfile.TemporaryFile())
                    running[_start(waiting.pop(0), folder, log)] = log
                time.sleep(_POLL_SECONDS)
                interruptions.check()
                for process in [process for process in running if process.poll() is not None]:
                    _check_end(process, running.pop(process))
        finally:
            for process in running:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # with the stages that it started
                process.wait()


def _start(command: list[str], folder: Path, log: IO[bytes]) -> subprocess.Popen[bytes]:
    environment = os.environ | {"TMPDIR": str(folder)}  # A killed compiler leaves its files there.
    # pip puts swig, cmake and ninja beside Python, which is on the PATH only when activated.
    tools = [sysconfig.get_path("scripts"), str(Path(sys.executable).parent)]
    environment["PATH"] = os.pathsep.join([*tools, environment.get("PATH", os.defpath)])
    environment.setdefault("AMICI_PARALLEL_COMPILE", str(compile_jobs()))
    try:
        return subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            process_group=0,
        )
    except FileNotFoundError as error:
        raise BuildFailed(f"error: {error}") from error


def _check_end(process: subprocess.Popen[bytes], log: IO[bytes]) -> None:
    if not process.returncode:
        return
    log.seek(0)
    output = log.read().decode(errors="replace")
    if re.search("Killed signal|out of memory|memory exhausted", output):
        output = (
            f"error: the compiler ran out of memory. Give the job more, or fewer cores.\n{output}"
        )
    raise BuildFailed(output)
