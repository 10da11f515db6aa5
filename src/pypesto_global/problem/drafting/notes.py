"""What `new` has assumed, for the user to read."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable

_LISTED = 12


def listing(names: Iterable[str], most: int = _LISTED) -> str:
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


class Notes:
    def __init__(self) -> None:
        self._roles: dict[tuple[str, ...], list[str]] = defaultdict(list)  # with their sheets
        self._course: list[str] = []
        self._listed: dict[str, dict[str, None]] = defaultdict(dict)
        self._warnings: dict[str, None] = {}

    def add_roles(self, title: str, roles: Iterable[str]) -> None:
        self._roles[tuple(roles)].append(title)

    def add_course(self, name: str, periods: Iterable[str]) -> None:
        self._course = [f"The course of one experiment ({name}):"]
        self._course += [f"  {period}" for period in itertools.islice(periods, _LISTED)]

    def add(self, what: str, names: Iterable[str]) -> None:
        for name in names:
            self._listed[what][name] = None

    def warn(self, text: str) -> None:
        self._warnings[text] = None

    def text(self) -> str:
        lines = []
        for roles, titles in self._roles.items():
            lines += [f"The columns of {listing(titles)}:", *(f"  {role}" for role in roles)]
        lines += self._course
        lines += [f"{what}: {listing(names)}." for what, names in self._listed.items()]
        lines.append("All else is as in the model, and the data are taken to be in its units.")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self._warnings), ""])
