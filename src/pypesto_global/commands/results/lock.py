"""Lets one command at a time write to a folder. The system frees the lock of a killed one."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import logging
import os
import threading
import time
from pathlib import Path

from ...waiting import waiting

logger = logging.getLogger(__name__)
_NAME, _POLL_SECONDS = ".lock", 0.05
# A POSIX lock does not pass to forked workers, which may outlive a kill. It is the whole process's,
# so its threads need one of their own.
_of_threads: dict[str, threading.Lock] = {}


class FolderLock:
    def __init__(self, folder: Path) -> None:
        self._path, self._file = Path(os.path.realpath(folder), _NAME), -1
        self._here = _of_threads.setdefault(f"{os.getpid()} {self._path}", threading.Lock())

    def acquire(self) -> None:
        if not self.try_to_acquire():
            with waiting(f"waiting for another command that writes to {self._path.parent}"):
                while not self.try_to_acquire():
                    time.sleep(_POLL_SECONDS)

    def try_to_acquire(self) -> bool:
        if not self._here.acquire(blocking=False):
            return False
        with contextlib.ExitStack() as undo:
            undo.callback(self._here.release)
            self._path.parent.mkdir(parents=True, exist_ok=True)
            file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            undo.callback(os.close, file)
            if self._takes(file):
                self._file = file
                undo.pop_all()
        return self._file >= 0

    def _takes(self, file: int) -> bool:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file that we opened.
            return os.path.samestat(os.fstat(file), self._path.stat())
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN, errno.ENOENT):
                return False
            logger.warning(
                "%s cannot be locked (%s). Run only one command on it at a time.",
                self._path.parent,
                error.strerror,
            )
            return True

    def release(self) -> None:
        if self._file >= 0:
            with contextlib.suppress(OSError):
                self._path.unlink()
            os.close(self._file)
            self._file = -1
            self._here.release()
