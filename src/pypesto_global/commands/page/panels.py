"""Decides which data share a panel, and what they are drawn against."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...objective.likelihood.fast_path import FastModel
from ...problem.reading.read_measurements import TIME_UNIT
from ...problem.reading.reader import PLOT_COLUMNS
from ...problem.reading.study import Study
from .canvas import COLOURS

_LEAST_DOSES = 3
_MOST_CATEGORIES = 20
_MOST_SERIES = 600  # of one kind, over all observables; a page has no space for more
_SYMBOLS = {"mu": "μ", "alpha": "α", "beta": "β", "gamma": "γ", "cdot": "·", "times": "×"}  # noqa: RUF001


@dataclass
class Panel:
    title: str
    kind: str  # "time", "dose", "category" or "scatter"
    series: list[tuple[str, pd.DataFrame]]  # by legend entry; the rows have the column x
    x_label: str = ""
    y_label: str = ""
    log_x: bool = False
    log_y: bool = False
    offsets: list[tuple[float, float]] = field(default_factory=list)  # per series
    colours: list[int] = field(default_factory=list)  # per series; by default in turn
    is_among_worst: bool = False  # whether some data have no panel

    @property
    def rows(self) -> pd.DataFrame:
        labels, parts = zip(*self.series, strict=True)
        return pd.concat(parts).assign(series=np.repeat(labels, list(map(len, parts))))

    def values_of(self, column: str) -> set[Any]:
        return {value for _, rows in self.series for value in rows[column].to_numpy()}

    @property
    def misfit(self) -> float:
        """The mean squared residual."""
        residuals = np.concatenate([rows["residual"].to_numpy() for _, rows in self.series])
        return float(np.nansum(residuals**2) / max(np.isfinite(residuals).sum(), 1))


def inputs_of(model: FastModel, study: Study | None, values: dict[str, float]) -> pd.DataFrame:
    """What each condition sets, as numbers. `values` are the fitted parameters."""
    if study is None:
        names = model.design.model.fixed
        settings = {c.id: dict(zip(names, c.fixed, strict=False)) for c in model.design.conditions}
        return pd.DataFrame(list(settings.values()), index=list(settings))
    settings = {}
    for name, experiment in study.experiments.items():
        settings[name] = {}
        for period in experiment.periods:
            # A name that only a pre-equilibration sets is no dose.
            prefix = "before: " * (period.time == -math.inf and study.version == 1)
            for target, value in period.changes.items():
                number = value if value.is_number else values.get(str(value), math.nan)
                settings[name][prefix + target] = float(number)
    return pd.DataFrame(list(settings.values()), index=list(settings))


def panels_for(rows: pd.DataFrame, inputs: pd.DataFrame, study: Study | None) -> list[Panel]:
    rows = rows.assign(dataset="", own_scale="", below=math.nan, above=math.nan)
    if study:
        ranges = [study.measurements[n].censoring or (math.nan, math.nan) for n in rows["number"]]
        rows[["above", "below"]] = np.where(np.isinf(ranges), math.nan, ranges)
        table = study.tables["measurement"].iloc[rows["number"]]
        for ours, theirs in (("dataset", "datasetId"), ("own_scale", "observableParameters")):
            if theirs in table:
                rows[ours] = table[theirs].to_numpy()
        if "visualization" in study.tables and (given := list(_specified(rows, inputs, study))):
            return _coloured(given)
    panels = list(_automatic(rows, inputs))
    names = display_names(study) if study else {}
    n_drawn = sum(len(own) for panel in panels for _, own in panel.series)
    for panel in panels:
        panel.is_among_worst = n_drawn < len(rows)
        panel.title = names.get(panel.title, panel.title)
        if len(drawn := panel.values_of("observable")) == 1:
            panel.y_label = names.get(name := drawn.pop(), name)
        panel.series = [(names.get(label, label), own) for label, own in panel.series]
        if panel.kind == "time" and study:
            panel.x_label = time_label(study)
    return _coloured(panels)


def _coloured(panels: list[Panel]) -> list[Panel]:
    """A series keeps its colour in all panels, and differs from those that it shares one with."""
    beside: dict[str, set[str]] = defaultdict(set)
    for panel in (panel for panel in panels if panel.kind != "category"):
        for label, _ in panel.series:
            beside[label] |= {other for other, _ in panel.series}
    colours: dict[str, int] = {}
    for label, others in beside.items():
        taken, turn = [colours.get(other) for other in others], len(colours)
        colours[label] = min(
            ((n + turn) % len(COLOURS) for n in range(len(COLOURS))), key=taken.count
        )
    for panel in panels:
        panel.colours = [
            colours.get(label, 0) * (panel.kind != "category") for label, _ in panel.series
        ]
    return panels


def time_label(study: Study) -> str:
    units = set(study.tables["measurement"].get(TIME_UNIT, ()))
    return f"time [{min(units)}]" if len(units) == 1 and min(units) else "time"


def display_names(study: Study) -> dict[str, str]:
    """Of the observables and the experiments."""
    names = _names_in(study, "condition" if study.version == 1 else "experiment")
    mains = Counter(name.partition(" after ")[0] for name in study.experiments)
    for name in study.experiments:
        if (main := name.partition(" after ")[0]) in names and mains[main] == 1:
            names[name] = names[main]
    return names | _names_in(study, "observable")


def _names_in(study: Study, kind: str) -> dict[str, str]:
    """Those that tell their rows apart."""
    if f"{kind}Name" not in study.tables.get(kind, ()):
        return {}
    table = study.tables[kind][[f"{kind}Id", f"{kind}Name"]].drop_duplicates()
    table = table.drop_duplicates(f"{kind}Name", keep=False)
    return {key: _plain(name) for key, name in table.to_numpy() if name}


def _plain(label: str) -> str:
    """Such tables are written for matplotlib's formulas, which the page does not run."""

    def without_markup(formula: re.Match[str]) -> str:
        text = re.sub(r"\\(\w+) ?", lambda word: _SYMBOLS.get(word[1], ""), formula[1])
        return re.sub(r"[{}_^]", "", text)

    return re.sub(r"\$([^$]*)\$", without_markup, label)


def _offset(text: str) -> float:
    return float(np.nan_to_num(pd.to_numeric(text.replace(",", "."), errors="coerce")))


def _specified(rows: pd.DataFrame, inputs: pd.DataFrame, study: Study) -> Iterator[Panel]:
    table = study.tables["visualization"].reindex(
        columns=[*PLOT_COLUMNS[0], *PLOT_COLUMNS[1]], fill_value=""
    )
    for name, lines in table.groupby("plotId", sort=False):
        first = lines.iloc[0]
        against = first["xValues"] or "time"
        kind = {"barplot": "category", "scatterplot": "scatter"}.get(
            first["plotTypeSimulation"].lower()
        )
        kind = kind or (
            "time" if against == "time" else "dose" if against in inputs else "category"
        )
        panel = Panel(
            _plain(first["plotName"]) or str(name),
            kind,
            [],
            _plain(first["xLabel"]),
            _plain(first["yLabel"]),
        )
        panel.x_label = panel.x_label or against * (kind in ("time", "dose"))
        for line in lines.itertuples():
            own = rows[(rows["dataset"] == line.datasetId) | (not line.datasetId)]
            own = own[(own["observable"] == line.yValues) | (not line.yValues)]
            by = (
                ["observable", "condition"]
                if kind == "time" or against == "condition"
                else ["observable"]
            )
            for keys, part in (groups := own.groupby(by, sort=False)):
                label = _plain(line.legendEntry) or line.datasetId or line.yValues
                label = label if len(groups) == 1 else f"{label} {keys[-1]}".strip()
                dose = inputs.get(line.xValues or against)
                x = (
                    part["time"]
                    if kind == "time"
                    else label
                    if kind != "dose" or dose is None
                    else part["condition"].map(dose)
                )
                panel.series.append((label, part.assign(x=x)))
                panel.offsets.append((_offset(line.xOffset), _offset(line.yOffset)))
        if panel.series:
            if not first["plotName"] and panel.rows["observable"].nunique() == 1:
                panel.title = f"{panel.rows['observable'].iloc[0]} ({name})"
            is_logged = bool((panel.rows["per_log"] > 0).all())
            if kind == "time" and not np.isfinite(panel.rows["time"]).any():
                panel.kind, panel.series = (
                    "category",
                    [(n, own.assign(x=n)) for n, own in panel.series],
                )
            panel.log_x = first["xScale"].lower().startswith(("log", "order"))
            panel.log_y = (
                first["yScale"].lower().startswith("log") if first["yScale"] else is_logged
            )
            yield panel


def _automatic(rows: pd.DataFrame, inputs: pd.DataFrame) -> Iterator[Panel]:
    """A series of doses or of times, whichever is longer; what is left stands side by side."""
    left, most = [], max(_MOST_SERIES // rows["observable"].nunique(), _MOST_CATEGORIES)
    for name, own in rows.groupby("observable", sort=False):
        n_times = own.groupby(["condition", "own_scale"])["time"].transform("nunique")
        n_conditions = own.groupby(["time", "own_scale"])["condition"].transform("nunique")
        is_single = own.groupby("condition")["time"].transform("nunique") == 1
        is_dosed = (
            is_single
            | ((n_times < _LEAST_DOSES) & (n_conditions >= _LEAST_DOSES))
            | np.isinf(own["time"])
        )
        series = [
            (str(c), part.assign(x=part["time"]))
            for c, part in _groups(own[~is_dosed], own["condition"], most)
        ]
        found = [Panel(str(name), "time", some, "time") for some in _in_parts(series, 6)]
        for _, part in own[is_dosed].groupby("own_scale", sort=False):
            if dosed := _dose_response(str(name), part, inputs, most):
                found += dosed
            else:
                left.append(part)
        for panel in found:
            panel.log_y = bool(own["per_log"].iloc[0])
        yield from found
    rest = pd.concat([rows[:0], *left])
    is_alone = rest.groupby("observable")["condition"].transform("nunique") == 1
    groups = [
        (str(name), own, "condition")
        for name, own in rest[~is_alone].groupby("observable", sort=False)
    ]
    groups += [
        (str(keys[0]), own, "observable")
        for keys, own in rest[is_alone].groupby(["condition", "per_log"], sort=False)
    ]
    for title, own, by in groups:
        labels = own[by] + (own["time"].map(" at {:g}".format) if own["time"].nunique() > 1 else "")
        series = [(str(label), part.assign(x=label)) for label, part in _groups(own, labels, most)]
        for some in _in_parts(series, _MOST_CATEGORIES):
            yield Panel(title, "category", some, log_y=bool(own["per_log"].iloc[0]))


def _groups(rows: pd.DataFrame, labels: pd.Series, most: int) -> list[tuple[Any, pd.DataFrame]]:
    """In the order of the data. Of too many, the worst in the order of their misfit."""
    groups = rows.groupby(labels, sort=False)
    if groups.ngroups <= most:
        return list(groups)
    misfits = (rows["residual"] ** 2).groupby(labels, sort=False).mean().fillna(0.0)
    return [(label, groups.get_group(label)) for label in misfits.nlargest(most).index]


def _in_parts(series: list[Any], most: int) -> list[list[Any]]:
    size = math.ceil(len(series) / math.ceil(len(series) / most)) if series else 1
    return [series[first : first + size] for first in range(0, len(series), size)]


def _dose_response(name: str, rows: pd.DataFrame, inputs: pd.DataFrame, most: int) -> list[Panel]:
    own = inputs.loc[rows["condition"].unique()]
    counts = own.dropna(axis=1).nunique()
    if not len(counts) or counts.max() < _LEAST_DOSES:
        return []
    dose = counts.idxmax()
    others = [c for c in own if c != dose and 1 < own[c].nunique(dropna=False) < counts.max()]
    settings = own[others].to_dict("index")
    labels = rows["condition"].map(
        {c: "".join(f", {o} = {v:g}" for o, v in settings[c].items()) for c in own.index}
    )
    labels = rows["time"].map(lambda t: "steady state" if t == math.inf else f"time {t:g}") + labels
    series = [
        (str(label), part.assign(x=part["condition"].map(own[dose])))
        for label, part in _groups(rows, labels, most)
    ]
    if max(part["x"].nunique() for _, part in series) < _LEAST_DOSES:
        return []
    positive = own[dose][own[dose] > 0]
    is_wide = bool(own[dose].min() >= 0 and positive.max() >= 30 * positive.min())
    return [
        Panel(name, "dose", some, str(dose), log_x=is_wide)
        for some in _in_parts(series, len(COLOURS))
    ]
