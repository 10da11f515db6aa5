"""The fits of a selection so far, a line each, so that a killed run loses only those under way."""

from __future__ import annotations

import contextlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import write_whole
from .space import Space

FORMAT_VERSION = 2


@dataclass
class Fitted:
    hash: str
    value: float
    x: list[float]  # all parameters
    is_sure: bool  # whether its searches agreed
    rival: float | None = None  # the value of a nested model, for which it was searched again
    is_trusted: bool = True  # Else it is only a start: format 1 did not say which model it was of.


class Journal:
    def __init__(self, path: Path | None, space: Space, seed: int | None, resume: bool) -> None:
        self._path, self.fits = path, dict[str, Fitted]()
        if path and resume and path.exists():  # A kill may have come before the first line.
            seed = self._read(path, space, seed)
        self.seed = int(np.random.randint(2**31) if seed is None else seed)
        if path:
            lines = [
                {"format_version": FORMAT_VERSION, "digest": space.digest, "seed": self.seed},
                *map(asdict, self.fits.values()),
            ]
            write_whole(path, "".join(json.dumps(line) + "\n" for line in lines))

    def _read(self, path: Path, space: Space, seed: int | None) -> int:
        try:
            first, *lines = path.read_bytes().splitlines()
            head = json.loads(first)
            version, stored, stored_seed = head["format_version"], head["digest"], head["seed"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Delete it, or use a new folder.") from None
        if version not in (1, FORMAT_VERSION):
            raise InputError(f"{path} has format version {version}. Upgrade pypesto-global.")
        if stored != (space.first_format_digest() if version == 1 else space.digest):
            raise InputError(f"The problem has changed since {path} was written. Use a new folder.")
        for line in lines:
            with contextlib.suppress(ValueError, TypeError):  # cut off, so it is fitted again
                fitted = Fitted(**{"is_trusted": version > 1} | json.loads(line))
                self.fits[fitted.hash] = fitted
        return int(stored_seed if seed is None else seed)

    def add(self, fitted: Fitted) -> None:
        self.fits[fitted.hash] = fitted
        if self._path:
            with self._path.open("a") as file:
                file.write(json.dumps(asdict(fitted)) + "\n")
