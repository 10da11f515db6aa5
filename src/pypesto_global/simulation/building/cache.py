"""The cache of compiled models. A model appears in it whole, by a rename, or not at all."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import platformdirs

from ...errors import RunError, lacks_memory
from .locking import locked
from .toolchain import BuildFailed, compiler

CACHE_VARIABLE = "PYPESTO_GLOBAL_CACHE"
# absent, damaged, or linked to an environment that is gone
_UNLOADABLE = (ImportError, OSError, ValueError, SyntaxError, AttributeError)
_MANIFEST = "checksums.json"
Entry = TypeVar("Entry")


def cache_folder() -> Path:
    chosen = os.environ.get(CACHE_VARIABLE)
    folder = Path(chosen) if chosen else platformdirs.user_cache_path("pypesto-global")
    return folder.expanduser().absolute()


def has_entry(name: str) -> bool:
    return (cache_folder() / name).exists()


def cached(name: str, load: Callable[[Path], Entry], fill: Callable[[Path, Path], None]) -> Entry:
    """The entry, loaded. `fill` gets a scratch folder, and the folder that becomes the entry."""
    root = cache_folder()
    _check_execution(root)
    with _unless_unloadable():
        return load(_intact(root / name))
    compiler()
    try:
        root.mkdir(parents=True, exist_ok=True)
        with locked(root / f"{name}.lock"):
            with _unless_unloadable():
                return load(_intact(root / name))
            _fill(root, name, fill)
    except BuildFailed as error:
        (log := root / f"{name}.log").write_text(error.output)
        raise RunError(
            f"The C++ compiler could not build the model: {error}\nThe full output is in {log}."
        ) from None
    except OSError as error:
        if lacks_memory(error):
            raise
        raise RunError(
            f"The model cache {root} cannot be written: {error}. Set {CACHE_VARIABLE} to a "
            "writable folder."
        ) from error
    return load(_intact(root / name))


def _check_execution(root: Path) -> None:
    with contextlib.suppress(OSError):
        mounted = next(folder for folder in (root, *root.parents) if folder.exists())
        if os.statvfs(mounted).f_flag & getattr(os, "ST_NOEXEC", 0):
            raise RunError(
                f"The model cache {root} is on a disk mounted noexec, so no model can be loaded "
                f"from it. Set {CACHE_VARIABLE} to a folder elsewhere."
            )


@contextlib.contextmanager
def _unless_unloadable() -> Iterator[None]:
    """A valid entry must not be built again because the memory is short."""
    try:
        yield
    except _UNLOADABLE as error:
        if cause := lacks_memory(error):
            raise MemoryError(cause) from error


@contextlib.contextmanager
def _scratch_folder(root: Path) -> Iterator[Path]:
    """CMake and SWIG fail on some paths, so the build does not run in the user's folder."""
    try:
        with tempfile.TemporaryDirectory(prefix="pypesto-global-") as scratch:
            yield Path(scratch)
    except (OSError, BuildFailed) as error:
        temporary = Path(tempfile.gettempdir())
        is_full = re.search(
            "No space left|quota exceeded", f"{error} {getattr(error, 'output', '')}"
        )
        if is_full and shutil.disk_usage(temporary).free < shutil.disk_usage(root).free:
            raise RunError(
                f"The temporary folder {temporary} is full, so the model cannot be built. Make "
                "room there, or set TMPDIR to another folder."
            ) from error
        raise


def _checksums(entry: Path) -> dict[str, int]:
    files = (file for file in sorted(entry.rglob("*")) if file.is_file())
    return {
        str(file.relative_to(entry)): zlib.crc32(file.read_bytes())
        for file in files
        if file.name != _MANIFEST and file.suffix != ".pyc"
    }


def _intact(entry: Path) -> Path:
    """Loading a damaged library would kill the process, so that must be known before."""
    expected, found = json.loads((entry / _MANIFEST).read_bytes()), _checksums(entry)
    if not expected.items() <= found.items():
        raise ValueError(f"{entry} is damaged")
    return entry


def _fill(root: Path, name: str, fill: Callable[[Path, Path], None]) -> None:
    for leftover in (root / name, *root.glob(f"{name}.partial-*")):
        shutil.rmtree(leftover, ignore_errors=True)
    staged = Path(tempfile.mkdtemp(prefix=f"{name}.partial-", dir=root))
    try:
        with _scratch_folder(root) as scratch:
            fill(scratch, staged)
        (staged / _MANIFEST).write_text(json.dumps(_checksums(staged)))
        staged.chmod(0o755)
        staged.rename(root / name)
    except OSError:
        if not (root / name).exists():  # Else a builder that passed us by was first.
            raise
    finally:
        shutil.rmtree(staged, ignore_errors=True)
