"""How a command ends: its last words and its status. Nothing heavy is imported."""

from __future__ import annotations

import errno
import io
import signal
import sys
from typing import Any, NamedTuple, NoReturn

from ..errors import InputError, RunError, lacks_memory

NOT_FINISHED = 75  # EX_TEMPFAIL, which schedulers know as "run it again"
_READER_IS_GONE = (errno.EPIPE, errno.EIO, errno.EBADF, errno.ECONNRESET)


class Answer(NamedTuple):
    text: str
    status: int = 0


class _Terminated(KeyboardInterrupt):
    """A scheduler's SIGTERM, which ends a command as Ctrl-C does."""


def end_on_sigterm() -> None:
    def terminate(*_: object) -> NoReturn:
        raise _Terminated

    signal.signal(signal.SIGTERM, terminate)


def ending_of(error: BaseException, is_run_again: bool) -> Answer | None:
    """None for an error that is a fault of the program."""
    if isinstance(error, KeyboardInterrupt):
        number = signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT
        return Answer("Interrupted.", NOT_FINISHED if is_run_again else 128 + number)
    if isinstance(error, InputError | RunError):
        return Answer(f"error: {error}", 2 if isinstance(error, InputError) else 1)
    if cause := lacks_memory(error):
        advice = "Give the job more, or fewer cores and workers."
        return Answer(f"error: There is too little memory ({cause}). {advice}", 1)
    return Answer(f"error: {error}", 1) if isinstance(error, OSError) else None


class _Outlasting(io.FileIO):
    is_log = False  # which may be lost for any reason, unlike results

    def write(self, data: Any) -> int:
        try:
            return super().write(data) or 0
        except OSError as error:
            if self.is_log or error.errno in _READER_IS_GONE:
                return len(data)
            raise


def outlast_the_terminal() -> None:
    """A run goes on when its terminal closes, or the reader of its log."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for name in ("stdout", "stderr"):
        old = getattr(sys, name) or open("/dev/null", "w")  # noqa: SIM115
        raw = _Outlasting(old.fileno(), "w", closefd=False)
        raw.is_log, raw.kept = name == "stderr", old  # type: ignore[attr-defined]
        text = io.TextIOWrapper(io.BufferedWriter(raw), old.encoding, "backslashreplace")
        text.reconfigure(line_buffering=True)
        setattr(sys, name, text)
