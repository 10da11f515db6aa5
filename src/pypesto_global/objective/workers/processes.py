"""Worker processes that start from any context, and never outlive their parent."""

from __future__ import annotations

import contextlib
import contextvars
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from ...blas import before_a_fork, one_blas_thread_for_good
from ...errors import InputError, RunError
from ..host.objective import dumps


class Worker:
    """Runs `serve(pipe, *arguments)`. An exception that ends it is sent down the pipe."""

    def __init__(self, serve: Callable[..., None], *arguments: Any) -> None:
        chosen = multiprocessing.get_start_method(allow_none=True)
        # Forking saves each worker the seconds that importing pyPESTO takes.
        method = chosen or ("fork" if sys.platform == "linux" else "spawn")
        context: Any = multiprocessing.get_context(method)
        job: Any = (serve, arguments)
        if method == "fork":
            before_a_fork()
        else:
            try:
                job = dumps(job)
            except (TypeError, pickle.PicklingError) as error:
                raise InputError(f"The problem cannot be sent to a worker: {error}") from error
        if multiprocessing.current_process().daemon:
            raise InputError("Workers cannot start inside MultiProcessEngine. Use MPIIslandEngine.")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_main, args=(theirs, job))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside threads
            self.process.start()
        theirs.close()

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _main(pipe: Connection, job: Any) -> None:
    # A terminal or scheduler signals the whole group; the parent decides how the run ends.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # A fork server outlives the program that it forks for, so the system's parent is not enough.
    parent, program = os.getppid(), multiprocessing.parent_process()
    one_blas_thread_for_good()
    # OpenMP hangs in the thread that was forked, if the parent has used it.
    in_context = contextvars.copy_context().run
    threading.Thread(target=in_context, args=(_work, pipe, job), daemon=True).start()
    while os.getppid() == parent and program and program.is_alive():
        time.sleep(0.2)
    os._exit(1)


def _work(pipe: Connection, job: Any) -> None:
    try:
        serve, arguments = pickle.loads(job) if isinstance(job, bytes) else job
        serve(pipe, *arguments)
    except BaseException as error:
        with contextlib.suppress(OSError):
            pipe.send_bytes(dumps(portable(error)))


def portable(error: BaseException) -> BaseException:
    """The error with its traceback as a note, in a form that survives pickling."""
    text = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(dumps(error))
    except Exception:
        error = RunError(f"{type(error).__name__}: {error}")
    if not isinstance(error, InputError | RunError):
        error.add_note(f"In a worker:\n{text}")
    return error
