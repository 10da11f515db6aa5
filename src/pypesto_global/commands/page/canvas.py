"""Figures as SVG inside the page, each with links to save it and its data."""

from __future__ import annotations

import contextlib
import html
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple
from urllib.parse import quote

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, NullLocator

from ...files import spreadsheet_safe
from .second_core import drawn_in_turn

COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#333333",
    "#8c6d31",
    "#7b3294",
    "#999933",
)
_STYLE: Any = {
    "text.parse_math": False,  # A name with dollar signs stays a name.
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-3, 5),
    "font.size": 9,
    "axes.titley": 1.0,  # Else matplotlib lays out all ticks once more, to place a title.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "legend.frameon": False,
    "legend.fontsize": 7,
    "svg.fonttype": "none",
    "svg.hashsalt": "",
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
}
_SAFE = ' /:=;,.()!"'  # in an address between single quotes
_FONTS = "font-family:'DejaVu Sans',Verdana,sans-serif"


SVG_START = f'<svg style="{_FONTS}" '


class Drawing(NamedTuple):
    stem: str
    figure: Figure
    table: str  # its data


_drawings = ContextVar[list[Drawing] | None]("drawings", default=None)


@contextlib.contextmanager
def kept_drawings() -> Iterator[list[Drawing]]:
    """Collects the figures that are drawn meanwhile."""
    token = _drawings.set(kept := list[Drawing]())
    try:
        yield kept
    finally:
        _drawings.reset(token)


def drawn(tasks: Sequence[Callable[[], str]]) -> list[str]:
    """On two cores, unless the figures are being collected."""
    return drawn_in_turn(tasks, _drawings.get() is None)


@contextlib.contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def new_axes(width: float = 3.5, height: float = 2.7) -> Any:
    return Figure(figsize=(width, height), layout="constrained").subplots()


def panel_axes(below: float) -> Any:
    """With fixed margins, which take a third of the time. `below` is in inches."""
    height = 2.1 + below
    axes = Figure(figsize=(3.5, height)).add_axes((0.19, below / height, 0.77, 1.9 / height))
    axes.xaxis.set_label_coords(0.5, -0.15)
    axes.yaxis.set_label_coords(-0.19, 0.5)
    axes.locator_params(nbins=5)
    return axes


def plain_log_labels(axis: Any) -> None:
    """matplotlib writes them as formulas, which this style does not render."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    low, high = sorted(axis.get_view_interval())
    if low > 0 and high < 30 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else "all"))
    axis.set_minor_locator(NullLocator())


def short(name: str, length: int = 34) -> str:
    return name if len(name) <= length else f"{name[: length // 2]}…{name[1 - length // 2 :]}"


def svg_of(figure: Figure) -> str:
    buffer = io.StringIO()
    figure.savefig(
        buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    text = buffer.getvalue()
    text = text[text.index("<svg") :].replace("<svg ", SVG_START, 1)

    def lean(tag: re.Match[str]) -> str:
        plain = re.sub(r"; font-family: [^;\"]*", "", " ".join(tag[0].split()))
        return plain if "transform" in plain else re.sub(r"(\.\d\d)\d+", r"\1", plain)

    text = re.sub(r'<g id="[^"]*"', "<g", re.sub(r">\s+<", "><", text))
    return re.sub(r"<[^>]*>", lean, text)


def _address(kind: str, text: str) -> str:
    return f"data:{kind};charset=utf-8,{quote(text, safe=_SAFE)}"


def image(axes: Any, caption: str, data: pd.DataFrame, is_linked: bool = True) -> str:
    """Unless `is_linked`, its data are too many for the page."""
    text, stem = html.escape(caption), re.sub(r"[^\w-]+", "_", caption)[:60]
    source = _address("image/svg+xml", svg_of(axes.figure))
    links = f"<a download='{stem}.svg' href='{source}'>SVG</a>"
    if (kept := _drawings.get()) is not None:
        kept.append(
            Drawing(stem, axes.figure, spreadsheet_safe(data).to_csv(sep="\t", index=False))
        )
    if is_linked:
        table = spreadsheet_safe(data).to_csv(sep="\t", index=False, float_format="%.6g")
        target = _address("text/tab-separated-values", table)
        links += f" <a download='{stem}.tsv' href='{target}'>data</a>"
    width = round(96 * axes.figure.get_figwidth())
    return (
        f'<figure style="width:{width}px"><figcaption>{text} <span>{links}</span></figcaption>'
        f"<img alt=\"{text}\" src='{source}'></figure>"
    )
