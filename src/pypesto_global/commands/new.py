"""`new`: makes a PEtab problem from a model and spreadsheets."""

from __future__ import annotations

import shlex
from argparse import Namespace
from pathlib import Path

from ..errors import InputError
from ..optimization.islands.world import from_root
from ..problem.drafting.new import ASSUMPTIONS, new_problem


def run(arguments: Namespace) -> str:
    observe: dict[str, str] = {}
    for text in arguments.observe:
        name, _, formula = (part.strip() for part in text.partition("="))
        if not (name and formula) or name in observe:
            raise InputError(f"--observe takes COLUMN=FORMULA, once per column, not {text!r}.")
        observe[name] = formula
    names = arguments.estimate and [
        n.strip() for text in arguments.estimate for n in text.split(",") if n.strip()
    ]
    out = arguments.out or Path(f"{arguments.model.stem}-problem")
    from_root(
        lambda: new_problem(
            arguments.model, arguments.data, out=out, observe=observe, estimate=names
        )
    )
    assumed = from_root(lambda: (out.expanduser() / ASSUMPTIONS).read_text(encoding="utf-8"))
    return f"{assumed}\nThe problem is in {out}. Next: pypesto-global fit {shlex.quote(str(out))}"
