"""Reads the files of a PEtab Select problem as tolerantly as those of a PEtab problem."""

from __future__ import annotations

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import petab.v1 as petab
import yaml

from ...errors import InputError, did_you_mean
from ...problem.reading.findings import Findings
from ...problem.reading.index import MAX_MEGABYTES
from ...problem.reading.tables import Row, read_table, squash
from ...problem.reading.text import read_text

ESTIMATE = "estimate"
_ID, _SOURCE, _OLD_SOURCE = "model_subspace_id", "model_subspace_petab_yaml", "petab_yaml"
_PREDECESSOR = "predecessor_model"
_NEEDED = ("criterion", "method", "model_space_files")


class SelectionFiles:
    def __init__(self, path: Path, names_of: Callable[[Path], list[str]]) -> None:
        """`names_of` gives the parameters of a PEtab problem."""
        if not path.is_file():
            raise InputError(
                f"There is no file {path}. Name the YAML file of a PEtab Select problem."
            )
        self.path, self.findings = path, Findings()
        self._entries = _mapping_in(path, self.findings)
        files = self._entries.get("model_space_files")
        files = [files] if isinstance(files, str) else files
        if not (self._entries.keys() >= {*_NEEDED} and files and isinstance(files, list)):
            raise InputError(
                f"{path} is not a valid PEtab Select problem. It needs format_version, "
                f"{', '.join(_NEEDED)}."
            )
        self._groups = self._entries.get("metaparameters") or {}
        self._subspaces: dict[str, dict[str, Any]] = {}
        for name in files:
            self._read_space(path.parent / str(name).replace("\\", "/"), names_of)
        self.findings.raise_errors(str(path), "is not a valid PEtab Select problem")

    def _read_space(self, path: Path, names_of: Callable[[Path], list[str]]) -> None:
        table = read_table(path, [_ID], [_SOURCE, _OLD_SOURCE], self.findings)
        if table is None:
            return
        source = _OLD_SOURCE if _OLD_SOURCE in table.columns else _SOURCE
        columns = [column for column in table.columns if column not in (_ID, source)]
        if not table.rows:
            table.fail(None, "the table has no models. Add a row.")
        for column in {column for column in columns if columns.count(column) > 1}:
            table.fail(column, "the column is a duplicate. Keep one of them.")
        for row in table.rows:
            name = row.new_id(_ID, self._subspaces)
            if not row.text(source):
                row.fail(source, "the cell is empty. Name the YAML file of a PEtab problem.")
            elif name is not None:
                problem = (path.parent / row.text(source).replace("\\", "/")).resolve()
                known = [*names_of(problem), *self._groups]
                cells = {_known(row, column, known): _values(row, column) for column in columns}
                self._subspaces[name] = {_ID: name, _SOURCE: problem} | cells

    def problem(self) -> Any:
        """A new one of petab-select's, which keeps the state of a selection in it."""
        import petab_select as ps  # slow to import

        entries: dict[str, Any] = self._entries | {"model_space_files": []}
        entries["candidate_space_arguments"] = dict(entries.get("candidate_space_arguments") or {})
        # A likelihood ranks as its negative logarithm does, and may be too small for a number.
        if entries["criterion"] in ("LH", "LLH"):
            entries["criterion"] = "NLLH"
        entries["candidate_space_arguments"].pop(_PREDECESSOR, None)
        with self.refusing_faults():
            found = ps.Problem.model_validate(entries)
            for name, cells in self._subspaces.items():
                found.model_space.model_subspaces[name] = ps.ModelSubspace.from_definition(
                    pd.Series(cells), metaparameters=found.metaparameters
                )
        return found

    @property
    def criterion(self) -> str:
        return str(self._entries["criterion"])

    def predecessor(self) -> Any:
        """The model that the selection sets out from, or None."""
        import petab_select as ps

        name = (self._entries.get("candidate_space_arguments") or {}).get(_PREDECESSOR)
        if name is None:
            return None
        path = self.path.parent / str(name).replace("\\", "/")
        entries = _mapping_in(path, Findings())
        with self.refusing_faults():
            return ps.Model.model_validate(entries | {"root_path": path.parent})

    def candidate_space(self, problem: Any, predecessor: Any) -> Any:
        import petab_select as ps

        kind = ps.candidate_space.method_to_candidate_space_class(problem.method)
        known = {n for base in kind.__mro__ for n in inspect.signature(base.__init__).parameters}
        for name in sorted(problem.candidate_space_arguments.keys() - known):
            raise InputError(
                f"{self.path}: the method {problem.method.value} has no argument '{name}'."
                f"{did_you_mean(name, known) or ' Remove it from candidate_space_arguments.'}"
            )
        if predecessor is None and problem.method == ps.Method.LATERAL:
            raise InputError(
                f"{self.path}: the method lateral swaps the parameters of a given model. Name "
                f"that model's file as {_PREDECESSOR} under candidate_space_arguments."
            )
        with self.refusing_faults():
            return problem.new_candidate_space(predecessor_model=predecessor, summary_tsv=None)

    @contextlib.contextmanager
    def refusing_faults(self) -> Iterator[None]:
        """petab-select and pydantic refuse a problem with errors of many types."""
        try:
            yield
        except (ValueError, TypeError, KeyError, AttributeError, NotImplementedError) as error:
            if isinstance(error, InputError):
                raise
            reason = " ".join(str(error).split())[:600]
            raise InputError(
                f"{self.path} is not a valid PEtab Select problem: {reason} "
                f"({type(error).__name__})."
            ) from error


@contextlib.contextmanager
def tables_from(read: Callable[[Path], Any]) -> Iterator[None]:
    """petab-select reads the PEtab problem anew for each model, and with petab's strict reader."""
    original = vars(petab.Problem)["from_yaml"]
    petab.Problem.from_yaml = staticmethod(lambda path: read(Path(path).resolve()))
    try:
        yield
    finally:
        petab.Problem.from_yaml = original


def _mapping_in(path: Path, findings: Findings) -> dict[str, Any]:
    text = read_text(path, MAX_MEGABYTES, findings)
    findings.raise_errors(str(path), "cannot be read")
    try:
        content = yaml.safe_load(text or "")
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a file of PEtab Select, which has 'key: value' entries.")
    return content


def _known(row: Row, column: str, known: list[str]) -> str:
    """The parameter of a column, whose header may be in another letter case."""
    alike = [name for name in known if name.lower() == column.lower()]
    if column in known and (len(alike) == 1 or not row.table.header_recased):
        return column
    if len(alike) == 1 and alike[0] not in row.table.columns:
        row.table.findings.tidied(row.table.name, "the spelling of headers")
        return alike[0]
    fault = f"may be {' or '.join(alike)}" if alike[1:] else "is not in the parameter table"
    row.table.fail(
        column,
        f"'{column}' {fault}.{did_you_mean(column, known)} Correct the column's header, or add "
        "the parameter to that table.",
    )
    return column


def _values(row: Row, column: str) -> str:
    if not row.text(column):
        row.fail(column, f"the cell is empty. Enter a value, or {ESTIMATE}.")
        return ESTIMATE
    parts = [part.strip() for part in row.text(column).split(";")]
    values = [ESTIMATE if squash(p) == ESTIMATE else row.parse_number(column, p) for p in parts]
    if math.inf in values or -math.inf in values:
        row.fail(column, "a value is infinite. Enter a finite one.")
    return ";".join(map(str, values))
