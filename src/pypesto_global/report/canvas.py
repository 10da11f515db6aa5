"""Figures as images inside the page."""

from __future__ import annotations

import base64
import contextlib
import html
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_STYLE: Any = {
    "text.parse_math": False,  # A name with dollar signs stays a name.
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "legend.frameon": False,
    "legend.fontsize": 7,
}
_DPI = 130


@contextlib.contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def new_axes(width: float = 3.5, height: float = 2.7) -> Any:
    return Figure(figsize=(width, height), layout="constrained").subplots()


def plain_log_labels(axis: Any) -> None:
    """matplotlib writes them as formulas, which this style does not render."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(lambda *_: "")


def short(name: str, length: int = 34) -> str:
    return name if len(name) <= length else f"{name[: length // 2]}…{name[1 - length // 2 :]}"


def image(axes: Any, caption: str) -> str:
    buffer, text = io.BytesIO(), html.escape(caption)
    axes.figure.savefig(buffer, format="png", dpi=_DPI)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    width = round(96 * axes.figure.get_figwidth())
    return (
        f'<figure style="width:{width}px"><figcaption>{text}</figcaption><img alt="{text}" '
        f'src="{source}"></figure>'
    )
