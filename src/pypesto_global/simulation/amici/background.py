"""Builds AMICI's model into the cache on another process, since deriving it holds Python's lock."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import Connection

from ...errors import InputError, RunError
from ...forking import process_context, start_quietly
from ...problem.lowering.lowered_model import LoweredModel
from .module import load_module


class BackgroundBuild:
    def __init__(self, lowered: LoweredModel) -> None:
        context = process_context()
        self._pipe, theirs = context.Pipe(duplex=False)
        self._process = context.Process(target=_build, args=(theirs, lowered))
        start_quietly(self._process)
        theirs.close()

    def ends_within(self, seconds: float) -> bool:
        """Raises what the build has raised."""
        if not self._pipe.poll(seconds):
            return False
        try:
            error = self._pipe.recv()
        except EOFError:
            error = RunError(
                "The process that builds the model has died, perhaps for lack of memory."
            )
        if error:
            raise error
        return True

    def end(self) -> None:
        self._process.terminate()
        self._process.join()
        self._pipe.close()


def _build(pipe: Connection, lowered: LoweredModel) -> None:
    """It ends when it is told to, or with its parent, and then takes its compilers along."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    outcome: BaseException | None = None
    try:
        try:
            load_module(lowered)
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
    except (InputError, RunError, OSError, MemoryError, KeyboardInterrupt) as error:
        outcome = error
    with contextlib.suppress(OSError):  # Nobody listens any more.
        pipe.send(outcome)


def _end_with_the_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
