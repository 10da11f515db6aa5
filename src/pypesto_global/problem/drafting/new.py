"""From a model and a lab's files to the files of a PEtab problem."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...errors import InputError, did_you_mean
from ..reading.findings import Findings, quoted
from ..reading.read_measurements import TIME_UNIT
from . import doubts, experiments, options
from .columns import ColumnReader
from .data import DataReader
from .matching import Matcher, Meaning, Role
from .model import Model
from .nonmem import DOSE
from .notes import Notes
from .observables import Observables
from .pages import Page, read_pages
from .parameters import Parameters
from .protocol import PROTOCOL, Protocol
from .sheets import SheetFinder
from .study import Point
from .tables import tables_of

_UNREADABLE = "The data", "cannot be read, so nothing was written"


class Draft(NamedTuple):
    sbml: str
    tables: dict[str, pd.DataFrame]  # with an experiment table, those of PEtab 2
    notes: Notes


def draft_problem(
    model_file: Path,
    data: list[Path],
    protocol_file: Path | None = None,
    observe: Mapping[str, str] | None = None,
    estimate: options.Names | None = None,
    by: Any = None,
    noise: str | Mapping[str, str] | None = None,
    loq: Mapping[str, float] | None = None,
) -> Draft:
    if len({path.resolve() for path in data}) < len(data):
        raise InputError("A data file is named twice, so its values would count twice.")
    model, findings, notes, groups = Model(model_file), Findings(), Notes(), options.groups_from(by)
    formulas = {" ".join(name.split()): text for name, text in (observe or {}).items()}
    matcher = Matcher(model, formulas, groups)
    roles, finder = ColumnReader(model, matcher), SheetFinder(matcher, findings)
    protocol = Protocol(model, roles, notes)
    pages = _after_the_protocol(
        data, protocol_file, protocol, SheetFinder(matcher, findings, True), findings
    )
    matcher.add_inputs(protocol.inputs)
    reader = DataReader(model, roles, options.limits_from(loq, matcher), formulas, notes)
    points = _points(pages, finder, reader, findings, notes)
    protocol.check_against(points)
    _check_labels(points, groups)
    findings.raise_errors(*_UNREADABLE)

    quantities = dict.fromkeys(point.quantity for point in points)
    for name in formulas:
        is_dose = re.fullmatch(rf"{DOSE}\d*", name) and any(point.doses for point in points)
        if Meaning(Role.OBSERVED, name) not in quantities and not is_dose:
            raise InputError(f"--observe names {quoted(name)}, but no such column has data.")
    parameters = Parameters(model, matcher, notes)
    observables = Observables(model, matcher, parameters, notes)
    kinds = options.kinds_from(noise, matcher, quantities)
    points = observables.add(points, formulas, kinds, roles.units)
    steps = list(map(protocol.steps_for, points))
    every = {step for own in set(steps) for step in own}
    given = {name for p in points for name, _ in p.settings} | {step.target for step in every}
    parameters.split(groups)
    named = None if estimate is None else options.names_in_list(estimate)
    parameters.choose(named, observables.needed, given, max(abs(p.value) for p in points) or 1.0)
    trials = experiments.trials_of(points, steps, model, parameters, observables)
    experiments.describe(trials, notes)
    doubts.check_the_settings(trials, every, model, observables.needed, parameters, notes)
    tables = tables_of(trials, model, observables, parameters)
    findings.raise_errors(*_UNREADABLE)
    if tables["parameter"].empty:
        raise InputError(
            "The measured quantities depend on no kinetic constant. Name what to fit "
            "with --estimate."
        )
    observables.describe(points)
    doubts.check_the_times(trials, notes)
    doubts.check_the_noise(trials, observables, notes)
    if unit := roles.units.get("time"):
        notes.add("The unit of time", [unit])
        tables["measurement"][TIME_UNIT] = unit
    return Draft(model.text(), tables, notes)


def _after_the_protocol(
    data: list[Path], file: Path | None, protocol: Protocol, finder: SheetFinder, findings: Findings
) -> list[Page]:
    """Reads it, and returns the other pages."""

    def is_named(page: Page) -> bool:
        return page.title.strip().lower() == PROTOCOL

    pages = list(read_pages(data, findings))
    inside = [p for p in pages if is_named(p) and any(sheet.time for sheet in finder.sheets(p))]
    own = list(read_pages([file], findings)) if file else []
    own = list(filter(is_named, own)) or own
    if file and any(page.path.resolve() != file.resolve() for page in inside):
        raise InputError(f"{inside[0].place} is a protocol, and so is {file.name}. Keep one.")
    sheets = [sheet for page in own or inside for sheet in finder.sheets(page)]
    for sheet in sheets:
        protocol.read(sheet, is_local=not (file or sheet.page.is_file))
    findings.raise_errors(*_UNREADABLE)
    if file and not sheets:
        raise InputError(f"{file.name} is no protocol: no column is headed 'time' and has times.")
    return [page for page in pages if page not in inside]


def _points(
    pages: list[Page], finder: SheetFinder, reader: DataReader, findings: Findings, notes: Notes
) -> list[Point]:
    points = []
    for page in pages:
        if not isinstance(page.content, str) and page.content.is_hidden:
            notes.add("Left out, as hidden sheets", [quoted(page.title)])
            continue
        sheets = finder.sheets(page)
        points += (found := [point for sheet in sheets for point in reader.points(sheet)])
        if page.is_file and not found and not any(sheet.time for sheet in sheets):
            findings.error(
                page.place,
                "no column is headed 'time' and has numbers. Add one, with inf for a steady state.",
            )
        elif not found:
            notes.add("Skipped, with no time course", [quoted(page.title)])
    findings.raise_errors(*_UNREADABLE)
    if not points:
        raise InputError("No sheet has a column headed 'time' and, beside it, measured values.")
    return points


def _check_labels(points: list[Point], groups: Mapping[str, object]) -> None:
    for label in groups:
        spellings: dict[str, dict[str, Point]] = defaultdict(dict)
        for point in (point for point in points if label in point.labels):
            spellings[point.labels[label].lower().rstrip(".")].setdefault(
                point.labels[label], point
            )
        if not spellings:
            headers = {text for point in points for text in point.sheet.headers.values()}
            raise InputError(
                f"--by: no column is headed {quoted(label)}.{did_you_mean(label, headers)}"
            )
        for own in (own for own in spellings.values() if len(own) > 1):
            list(own.values())[-1].row.fail(
                None,
                f"{' and '.join(map(quoted, own))} may be one {label} or two. "
                "Spell them alike, or apart.",
            )
