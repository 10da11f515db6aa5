"""Puts off the import of libraries that our dependencies load at once, and a fit seldom uses.

They would take a third of a small fit's whole time. Only the command line does this, since the
process is its own. Any use of a stand-in imports the real library, so none is missing.
"""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

_SELDOM_USED = (
    "scipy.stats",
    "scipy.optimize",
    "scipy.integrate",
    "scipy.cluster",
    "jsonschema",
    "matplotlib.pyplot",
    "petab.v1.visualize",
    "pypesto.visualize",
    "xarray",
    "roadrunner",
)
_lock = threading.RLock()


class _Name:
    """Stands for what `from library import name` asked for."""

    def __init__(self, find: Callable[[], Any]) -> None:
        self._find = find

    def __getattr__(self, name: str) -> Any:
        return getattr(self._find(), name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._find()(*arguments, **keywords)

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value, self._find())

    def __mro_entries__(self, _: object) -> tuple[Any]:
        return (self._find(),)

    def __or__(self, _: object) -> Any:
        return object  # in an annotation

    __ror__ = __or__


class _Library(ModuleType):
    gives_stand_ins = True

    def _real(self) -> ModuleType:
        with _lock:
            if sys.modules.get(self.__name__) is self:
                del sys.modules[self.__name__]
            return importlib.import_module(self.__name__)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name not in ("__version__", "__all__"):
            raise AttributeError(name)
        if self.gives_stand_ins and not name.startswith("__"):
            return _Name(lambda: getattr(self._real(), name))
        return getattr(self._real(), name)


@contextlib.contextmanager
def deferred_imports() -> Iterator[None]:
    libraries = [
        _Library(name)
        for name in _SELDOM_USED
        if name not in sys.modules and ("." in name or importlib.util.find_spec(name))
    ]
    sys.modules.update({library.__name__: library for library in libraries})
    try:
        yield
    finally:
        for library in libraries:
            library.gives_stand_ins = False
            if sys.modules.get(library.__name__) is library:
                del sys.modules[library.__name__]
                parent, _, own = library.__name__.rpartition(".")
                if parent in sys.modules:
                    setattr(sys.modules[parent], own, library)
