"""The cache of compiled models. A model appears in it whole, by a rename, or not at all."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import platformdirs

from ...errors import RunError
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
    with contextlib.suppress(*_UNLOADABLE):
        return load(_intact(root / name))
    compiler()
    try:
        root.mkdir(parents=True, exist_ok=True)
        with locked(root / f"{name}.lock"):
            with contextlib.suppress(*_UNLOADABLE):
                return load(_intact(root / name))
            _fill(root, name, fill)
    except BuildFailed as error:
        (log := root / f"{name}.log").write_text(error.output)
        raise RunError(
            f"The C++ compiler could not build the model: {error}\nThe full output is in {log}."
        ) from None
    except OSError as error:
        raise RunError(
            f"The model cache {root} cannot be written: {error}. Set {CACHE_VARIABLE} to a "
            "writable folder."
        ) from error
    return load(_intact(root / name))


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
        # CMake and SWIG fail on some paths, so the build does not run in the user's folder.
        with tempfile.TemporaryDirectory(prefix="pypesto-global-") as scratch:
            fill(Path(scratch), staged)
        (staged / _MANIFEST).write_text(json.dumps(_checksums(staged)))
        staged.chmod(0o755)
        staged.rename(root / name)
    except OSError:
        if not (root / name).exists():  # Else a builder that passed us by was first.
            raise
    finally:
        shutil.rmtree(staged, ignore_errors=True)
