"""What a paper needs of a report: each figure as SVG and PDF with its data, and the methods."""

from __future__ import annotations

import io
import itertools
from pathlib import Path
from typing import Any

from ...files import write_bytes, write_whole
from ..page.canvas import Drawing, style, svg_of
from ..page.methods import methods_paragraph
from .keeper import Keeper, Product

METHODS = "methods.md"


def write_figures(
    folder: Path, drawings: list[Drawing], summary: dict[str, Any], intervals: str | None
) -> None:
    files: dict[str, bytes] = {}
    taken = {"methods"}
    for drawing in drawings:
        stem = drawing.stem.strip("_-") or "figure"
        numbered = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        # Some file systems do not tell upper from lower case.
        taken.add((name := next(n for n in numbered if n.lower() not in taken)).lower())
        with style():
            drawing.figure.savefig(
                pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None}
            )
            files[f"{name}.svg"] = svg_of(drawing.figure).encode(errors="backslashreplace")
        files[f"{name}.pdf"] = pdf.getvalue()
        files[f"{name}.tsv"] = drawing.table.encode(errors="backslashreplace")
    product = Product("figures", (*files, METHODS))
    with Keeper(folder, product, is_shared=False) as keeper, keeper.change(product) as stage:
        for name, content in files.items():
            write_bytes(stage / name, content)
        write_whole(stage / METHODS, methods_paragraph(summary, intervals))
