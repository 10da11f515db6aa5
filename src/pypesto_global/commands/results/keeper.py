"""Changes a folder as a database would: one command at a time, and all of its files or none.

A command writes into a hidden folder. A plan of the moves then appears there by one rename, and
from that moment the change counts: if the command is killed, the next one finishes the moves. A
manifest lists the files that are ours, and no other is ever replaced or deleted.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import itertools
import json
import logging
import operator
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from ...errors import InputError, RunError
from ...files import write_whole
from ...optimization.islands.world import from_root
from .lock import FolderLock

logger = logging.getLogger(__name__)
MANIFEST, MANIFEST_VERSION, _STAGE, _PLAN = ".manifest.json", 1, ".staged", ".plan.json"
_FULL = (errno.ENOSPC, errno.EDQUOT)


class Product(NamedTuple):
    """Files that a command owns. They are dropped when a product that they need is outdated."""

    name: str  # as the user is told
    files: tuple[str, ...]
    needs: tuple[str, ...] = ()
    checkpoints: tuple[str, ...] = ()  # further files, which are written during the work


class Entry(NamedTuple):
    product: str
    needs: tuple[str, ...]
    sha256: str | None  # None where it is not known


class Keeper:
    """Under MPI all ranks enter it, and rank 0 alone has the folder."""

    last: tuple[str, ...] = ()  # files that vouch for the others, so they go first and come last

    def __init__(self, folder: Path, *products: Product, is_shared: bool = True) -> None:
        """`products` are all that it may write. Unless `is_shared`, no other rank takes part."""
        self.folder, self._products, self._is_shared = folder, products, is_shared
        self._lock: FolderLock | None = None
        self.n_commits, self._is_new = 0, False

    def __enter__(self) -> Self:
        (from_root if self._is_shared else operator.call)(self._open)
        return self

    def __exit__(self, *error: object) -> None:
        if self._lock:
            with contextlib.suppress(OSError):  # The next command tries again.
                self.recover()
            self._lock.release()
            self._lock = None
            with contextlib.suppress(OSError):
                if self._is_new:  # Bad input leaves no empty folder behind.
                    self.folder.rmdir()

    def _open(self) -> None:
        try:
            self._is_new = not self.folder.exists()
            (lock := FolderLock(self.folder)).acquire()
        except OSError as error:
            kind = RunError if error.errno in _FULL else InputError
            raise kind(f"The folder {self.folder} cannot be written: {error.strerror}.") from None
        try:
            self.recover()
            self._refuse_other_files()
        except BaseException:
            lock.release()
            raise
        self._lock = lock

    def _refuse_other_files(self) -> None:
        ours = self.entries()
        for name in (n for p in self._products for n in (*p.files, *p.checkpoints)):
            path = self.folder / name
            is_blocked = os.path.lexists(path.parent) and not path.parent.is_dir()
            if is_blocked or (os.path.lexists(path) and name not in ours):
                raise InputError(
                    f"{path.parent if is_blocked else path} was not written by pypesto-global, and "
                    "would be replaced. Move it, or choose another folder."
                )

    def entries(self) -> dict[str, Entry]:
        """Our files, by their names within the folder."""
        path = self.folder / MANIFEST
        try:
            stored = json.loads(path.read_bytes())
            if (version := stored["format_version"]) == MANIFEST_VERSION:
                files = stored["files"].items()
                return {n: Entry(*own) for n, own in files if self._is_inside(n)}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return self.entries_without_manifest()
        raise InputError(f"{path} has format version {version!r:.20}. Upgrade pypesto-global.")

    def entries_without_manifest(self) -> dict[str, Entry]:
        return {}

    def _is_inside(self, name: str) -> bool:
        path = self.folder / name
        return path.name != ".." and path.parent.resolve().is_relative_to(self.folder.resolve())

    def dependents(self, product: Product) -> list[str]:
        entries = self.entries().values()
        return sorted({entry.product for entry in entries if product.name in entry.needs})

    @contextlib.contextmanager
    def change(self, *renewed: Product, outdated: Product | None = None) -> Iterator[Path]:
        """Gives a folder to write into. Files of `renewed` that do not appear there are removed."""
        stage = self.folder / _STAGE
        try:
            self._finish_the_moves()
            stage.mkdir()
            yield stage
            plan = self._plan(stage, renewed, outdated)
            write_whole(stage / _PLAN, json.dumps(plan))
        except BaseException as error:
            if not (stage / _PLAN).exists():
                shutil.rmtree(stage, ignore_errors=True)
            if isinstance(error, OSError):
                raise RunError(
                    f"{self.folder} cannot be written: {error.strerror or error}. What it held "
                    "is unchanged."
                ) from error
            raise
        self.n_commits += 1
        try:
            self._finish_the_moves()
        except OSError as error:
            raise RunError(
                f"The new files could not be moved into {self.folder}: {error.strerror}. The next "
                "command on it will finish that."
            ) from error
        for name, kept in plan["kept"].items():
            logger.warning("%s had been edited, and is now %s.", self.folder / name, kept)
        if plan["dropped"]:
            logger.warning(
                "These results in %s belonged to the earlier %s, and are dropped: %s.",
                self.folder,
                outdated and outdated.name,
                ", ".join(plan["dropped"]),
            )

    def _plan(
        self, stage: Path, renewed: tuple[Product, ...], outdated: Product | None
    ) -> dict[str, Any]:
        before, names = self.entries(), {product.name for product in renewed}
        dropped = set(self.dependents(outdated)) - names if outdated else set()
        staged = [str(path.relative_to(stage)) for path in stage.rglob("*") if path.is_file()]
        after = {n: entry for n, entry in before.items() if entry.product not in names | dropped}
        for product in (*renewed, *self._products):
            for name in set(staged).intersection(product.files):
                after[name] = Entry(product.name, product.needs, _digest(stage / name))
            if product.name in names:
                after |= dict.fromkeys(
                    product.checkpoints, Entry(product.name, product.needs, None)
                )
        assert after.keys() >= set(staged), "A command must declare its files."
        removed = sorted(before.keys() - after.keys())
        content = {"format_version": MANIFEST_VERSION, "files": dict(sorted(after.items()))}
        write_whole(stage / MANIFEST, json.dumps(content) + "\n")
        edited = [name for name in (*staged, *removed) if self._is_edited(name, before, after)]
        return {
            "format_version": MANIFEST_VERSION,
            "kept": {name: self._free_name(name) for name in edited},
            "removed": [*removed, *self.superseded()],
            "moved": sorted([*staged, MANIFEST], key=lambda name: (name in self.last, name)),
            "dropped": sorted(dropped & {e.product for n, e in before.items() if self.has(n)}),
        }

    def has(self, name: str) -> bool:
        return os.path.lexists(self.folder / name)

    def superseded(self) -> list[str]:
        """Hidden files that the next commit makes needless."""
        return []

    def _is_edited(self, name: str, before: dict[str, Entry], after: dict[str, Entry]) -> bool:
        if not self.has(name) or (name in before and before[name].sha256 is None):
            return False
        known = [entries[name].sha256 for entries in (before, after) if name in entries]
        return not (self.folder / name).is_file() or _digest(self.folder / name) not in known

    def _free_name(self, name: str) -> str:
        path = Path(name)
        numbered = (str(path.with_stem(f"{path.stem}-edited-{n}")) for n in itertools.count(1))
        return next(itertools.filterfalse(self.has, numbered))

    def recover(self) -> None:
        """From a command that ended at any point."""
        self._finish_the_moves()

    def _finish_the_moves(self) -> None:
        """Each step may have been done already."""
        folder, stage = self.folder, self.folder / _STAGE
        if (stage / _PLAN).exists():
            plan = json.loads((stage / _PLAN).read_bytes())
            names = [*plan["kept"], *plan["kept"].values(), *plan["removed"], *plan["moved"]]
            if plan["format_version"] != MANIFEST_VERSION or not all(map(self._is_inside, names)):
                raise InputError(f"{stage} is damaged, or from a later version of pypesto-global.")
            _sync(stage)
            waiting = [name for name in plan["moved"] if (stage / name).exists()]
            for name, kept in plan["kept"].items():
                if self.has(name) and not self.has(kept):
                    (folder / name).rename(folder / kept)
            removed = [*plan["removed"], *set(waiting).intersection(self.last)]
            for name in sorted(removed, key=lambda name: name not in self.last):
                (folder / name).unlink(missing_ok=True)
            for name in waiting:
                (folder / name).parent.mkdir(exist_ok=True)
                if name in self.last:  # Make goes by the times of files.
                    os.utime(stage / name)
                (stage / name).replace(folder / name)
            _sync(folder)
            (stage / _PLAN).unlink()
        if stage.exists():
            shutil.rmtree(stage)

    def settle(self) -> None:
        """For a command that only reads: it must not see a change that is half made."""
        lock = FolderLock(self.folder)
        while (self.folder / _STAGE / _PLAN).exists():
            if lock.try_to_acquire():
                try:
                    self.recover()
                finally:
                    lock.release()
            time.sleep(0.01)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _sync(folder: Path) -> None:
    """Puts its renames on the disk, where the file system can."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
