"""Runs the C++ compiler that AMICI needs."""

from __future__ import annotations

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from ..cores import available_cores
from ..errors import RunError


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


def run_tool(command: list[str], folder: Path) -> None:
    environment = dict(os.environ)
    # pip puts swig, cmake and ninja beside Python, which is on the PATH only when activated.
    tools = [sysconfig.get_path("scripts"), str(Path(sys.executable).parent)]
    environment["PATH"] = os.pathsep.join([*tools, environment.get("PATH", os.defpath)])
    environment.setdefault("AMICI_PARALLEL_COMPILE", str(compile_jobs()))
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            check=False,
        )
    except FileNotFoundError as error:
        raise BuildFailed(f"error: {error}") from error
    if done.returncode:
        raise BuildFailed(done.stdout)
