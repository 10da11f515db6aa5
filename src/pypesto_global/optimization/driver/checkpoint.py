"""The checkpoint file: JSON with a format version and a checksum. Loading it runs no code.

Each island's state has a portable part, which is the same for every method and release, and an
exact part, which only the revision that wrote it can continue.
"""

from __future__ import annotations

import base64
import functools
import hashlib
import json
import logging
import math
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pypesto

from ...errors import InputError, RunError
from ...files import write_whole
from ...objective.accounting.record import Point, RunRecord, total
from ...objective.host.experiments import data_of
from ...objective.likelihood.objective_model import ObjectiveModel
from ...objective.likelihood.prepared import PreparedProblem, take_apart
from .migration import from_format_1, revalue

FORMAT = "pypesto-global checkpoint"
FORMAT_VERSION = 2
_REVISED = ("optimization", "objective", "simulation", "kernel", "problem")
# Raise it with any correction that changes a likelihood. The first two releases stored none.
REVISION = 3
CORRECTED = (
    "The best value in %s was %.8g, and is now %.8g. Unless the model has changed, an earlier "
    "release got this problem wrong: fit it again."
)
PACKAGE, _CODE = Path(__file__).parents[2], (".py", ".c", ".h", ".inc")
_DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}

logger = logging.getLogger(__name__)


@functools.cache
def code_revision() -> str:
    """Changes with any code that decides the course of a run, so that nobody can forget it."""
    digest = hashlib.sha256(metadata.version("amici").encode())
    for name in _REVISED:
        files = [file for file in sorted((PACKAGE / name).rglob("*")) if file.suffix in _CODE]
        if not files:
            raise RunError(f"The installation is incomplete: {PACKAGE / name} has no code.")
        for file in files:
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def encode(content: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        data = base64.b64encode(value.astype(_DTYPES[value.dtype.kind]).tobytes()).decode()
        return {"array": data, "kind": value.dtype.kind, "shape": value.shape}

    return json.dumps(content, default=plain)


def decode(text: str) -> Any:
    def array(entry: dict[str, Any]) -> Any:
        if "array" not in entry:
            return entry
        values = np.frombuffer(base64.b64decode(entry["array"]), _DTYPES[entry["kind"]])
        return values.reshape(entry["shape"]).copy()

    return json.loads(text, object_hook=array)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def write(path: Path, content: dict[str, Any]) -> None:
    """Two lines: a header, and the content that its checksum covers."""
    text = encode(content)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _digest(text)}
    write_whole(path, f"{json.dumps(header)}\n{text}\n")


def settings_only(path: Path) -> Path:
    """In a result folder, a checkpoint promises a fit. Before the first one, it has this name."""
    return path.with_name(f".begun-{path.name}")


def is_checkpoint(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return json.dumps(FORMAT).encode() in file.readline(200)
    except OSError:
        return False


def read(path: Path) -> dict[str, Any]:
    def refuse(reason: str) -> InputError:
        return InputError(f"Cannot resume from {path}: {reason}.")

    try:
        stored = path if path.exists() else settings_only(path)
        first, _, text = stored.read_text(encoding="utf-8-sig").strip().partition("\n")
        header = json.loads(first)
    except FileNotFoundError:
        raise refuse("there is no such checkpoint") from None
    except OSError as error:
        raise refuse(str(error.strerror)) from None
    except (ValueError, RecursionError):
        raise refuse("it is damaged, or no checkpoint") from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise refuse("it is damaged, or no checkpoint")
    if (version := header.get("format_version")) not in (1, FORMAT_VERSION):
        raise refuse(f"it has format version {version!r:.20}. Upgrade pypesto-global")
    if header.get("sha256") != _digest(text.strip()):
        raise refuse("it is damaged (its checksum does not match)")
    return decode(text) if version == FORMAT_VERSION else from_format_1(decode(text))


def fingerprint(problem: pypesto.Problem) -> dict[str, str]:
    """Digests of the parts of a problem that can be compared without evaluating it."""
    parts: dict[str, Any] = {
        "parameters": [list(problem.x_names), list(problem.x_scales), problem.x_free_indices],
        "bounds": [np.array(problem.lb, dtype=float), np.array(problem.ub, dtype=float)],
        "fixed values": np.array(problem.x_fixed_vals, dtype=float),
    }
    if (prepared := take_apart(problem)).amici or prepared.studies:
        parts["data"] = [row for objective in prepared.amici_parts for row in data_of(objective)]
    return {name: _digest(encode(part)) for name, part in parts.items()}


def predates_a_correction(saved: dict[str, Any]) -> bool:
    return bool(saved.get("revision", 0) < REVISION)


def check_match(
    path: Path, saved: dict[str, Any], method: dict[str, Any], problem: PreparedProblem
) -> None:
    now = fingerprint(problem)
    for name in sorted(saved["problem"].keys() | now.keys()):
        if saved["problem"].get(name) != now.get(name):
            raise InputError(f"{path} is a checkpoint of another problem: the {name} differ.")
    for name, value in method.items():
        if (old := saved["method"].get(name)) != value and name == "limits":
            raise InputError(f"{path} was written with other limits.")
        # An option that a later version added is no conflict: the search restarts anyway.
        if old != value and name in saved["method"]:
            raise InputError(f"{path} was written with {name}={old!r}, not {value!r}.")
    records = [island["portable"]["record"] for island in saved["islands"].values()]
    points = [Point(*record["verified"]) for record in records]
    best = min(points, key=lambda point: point.merit, default=None)
    if best and best.value < math.inf:
        model = ObjectiveModel(problem)
        value = model.verify(best.x).value
        differs = not math.isclose(value, best.value, rel_tol=1e-5, abs_tol=1e-3 * best.unit)
        if differs and predates_a_correction(saved) and "data" in saved["problem"]:
            logger.warning(CORRECTED, path, best.value, value)
            for island in saved["islands"].values():
                revalue(island, lambda x: model.verify(x).value)
        elif differs and value == model.verify(best.x).value:  # A noisy objective cannot be told.
            raise InputError(
                f"{path} is a checkpoint of another problem: the objective at its best point "
                f"was {best.value:.8g}, and is now {value:.8g}."
            )


class Checkpoint:
    """Collects the islands' states into one file."""

    def __init__(
        self, path: Path, run: dict[str, Any], islands: dict[str, Any], shows_a_fit: bool = False
    ) -> None:
        """With `shows_a_fit`, the run's settings are kept aside until there is a state to save."""
        self.path, self.content = path, run | {"islands": islands}
        self.is_stale = False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write(settings_only(path) if shows_a_fit and not islands else path, self.content)
        except OSError as error:
            raise RunError(f"The checkpoint {path} cannot be written: {error}") from error

    @property
    def saved_run(self) -> tuple[RunRecord, float]:
        """The record of all islands, and the seconds that they have run."""
        saved = [island["portable"] for island in self.content["islands"].values()]
        records = [RunRecord.from_state(island["record"]) for island in saved]
        return total(records), max(island["seconds"] for island in saved)

    def update(self, island: int, state: dict[str, Any]) -> None:
        self.content["islands"][str(island)] = state
        self.is_stale = True

    def flush(self) -> None:
        if self.is_stale:
            self.is_stale = False
            try:
                write(self.path, self.content)
                settings_only(self.path).unlink(missing_ok=True)
            except OSError as error:
                logger.warning("The checkpoint was not written, and the last one stands: %s", error)
