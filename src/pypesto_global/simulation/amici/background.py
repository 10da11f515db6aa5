"""Builds AMICI's model into the cache on another process, since deriving it holds Python's lock.

multiprocessing is not used: where it cannot fork, it would run the user's script a second time.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
import warnings
from multiprocessing.connection import Connection, Pipe

from ...errors import InputError, RunError
from ...problem.lowering.lowered_model import LoweredModel
from .module import load_module

MAY_FORK = sys.platform == "linux"  # It saves the second that importing AMICI takes.


class BackgroundBuild:
    def __init__(self, lowered: LoweredModel) -> None:
        self._pipe, theirs = Pipe()
        self._spawned: subprocess.Popen[bytes] | None = None
        if MAY_FORK:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside threads
                self._pid = os.fork()
            if not self._pid:
                self._pipe.close()
                _build_and_exit(theirs, lowered)
        else:
            line = [sys.executable, "-m", __name__, str(theirs.fileno())]
            self._spawned = subprocess.Popen(line, pass_fds=[theirs.fileno()])
        theirs.close()
        if self._spawned:
            self._pipe.send(lowered)

    def ends_within(self, seconds: float) -> bool:
        """Raises what the build has raised."""
        if not self._pipe.poll(seconds):
            return False
        try:
            error = self._pipe.recv()
        except (EOFError, OSError):
            error = RunError("The build of the model has died, perhaps for lack of memory.")
        if error:
            raise error
        return True

    def end(self) -> None:
        self._pipe.close()
        if self._spawned:
            self._spawned.wait()
        else:
            with contextlib.suppress(ChildProcessError):  # The program may reap its children.
                os.waitpid(self._pid, 0)


def _build_and_exit(pipe: Connection, lowered: LoweredModel) -> None:
    """It ends early when the pipe closes, as with its parent, and takes its compilers along."""

    def watch() -> None:
        pipe.poll(None)
        os.kill(os.getpid(), signal.SIGUSR1)

    try:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # The parent decides.
            signal.signal(number, signal.SIG_IGN)
        signal.signal(signal.SIGUSR1, signal.default_int_handler)
        threading.Thread(target=watch, daemon=True).start()
        try:
            load_module(lowered)
        except (InputError, RunError, OSError, MemoryError) as error:
            pipe.send(error)
        except Exception as error:
            pipe.send(RunError(f"The model could not be built: {error!r}"))
        else:
            pipe.send(None)
    finally:
        os._exit(0)


if __name__ == "__main__":
    _own = Connection(int(sys.argv[1]))
    _build_and_exit(_own, _own.recv())
