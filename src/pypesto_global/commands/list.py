"""`list`: names the methods and the bundled problems."""

from __future__ import annotations

from argparse import Namespace

from ..optimization.optimizers.methods import purposes
from ..problem.reading.index import bundled_problems


def run(arguments: Namespace) -> str:
    methods = [f"  {name:8}{purpose}" for name, purpose in purposes().items()]
    return "\n".join(
        [
            "Methods:",
            *methods,
            "",
            "Bundled problems:",
            *(f"  {name}" for name in bundled_problems()),
        ]
    )
