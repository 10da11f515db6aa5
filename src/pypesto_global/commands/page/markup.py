"""The parts of a page: one file, without scripts or links to anything outside it."""

from __future__ import annotations

import functools
import logging
import re
from collections.abc import Callable
from html import escape
from importlib import resources

import pandas as pd

from .canvas import drawn, style

logger = logging.getLogger(__name__)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def paragraphs(*sentences: str) -> str:
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)


def answered(question: str, answer: str, grounds: list[str]) -> str:
    return f"<h3>{question} <em>{escape(answer)}</em></h3>{paragraphs(' '.join(grounds))}"


def table_of(table: pd.DataFrame, index: bool = True) -> str:
    html = table.to_html(
        index=index, index_names=False, border=0, na_rep="", float_format="{:.5g}".format
    )
    return f'<div class="table">{html}</div>'


class Figures:
    """Stands in for each group of figures, until all are drawn together."""

    def __init__(self) -> None:
        self._tasks: list[Callable[[], str]] = []

    def __call__(self, draw: Callable[[], list[str]]) -> str:
        self._tasks.append(functools.partial(figures, draw))
        return f"<!--{len(self._tasks) - 1}-->"

    def put_into(self, html: str) -> str:
        groups = drawn(self._tasks)
        return re.sub(r"<!--(\d+)-->", lambda mark: groups[int(mark[1])], html)


def figures(draw: Callable[[], list[str]]) -> str:
    try:
        with style():
            return f'<div class="figures">{"".join(draw())}</div>'
    except Exception as error:  # The rest of the page is still worth having.
        logger.warning("A figure of the report could not be drawn: %s", error)
        return f'<p class="gap">This figure could not be drawn: {escape(str(error))}</p>'


def document(title: str, sections: dict[str, str]) -> str:
    css = resources.files(__package__).joinpath("report.css").read_text()
    links = " ".join(f'<a href="#s{n}">{name}</a>' for n, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{n}"><h2>{name}</h2>{html}</section>'
        for n, (name, html) in enumerate(sections.items())
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{css}</style></head>\n"
        f"<body><h1>{escape(title)}</h1><nav>{links}</nav>\n{body}\n</body></html>\n"
    )
