"""Keeps the libraries quiet and on one thread while many simulations run."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator

from amici.sim import sundials

from ...blas import one_blas_thread

# AMICI fixes this logger at the level DEBUG, so that its integrator's harmless remarks are printed.
# It now follows AMICI's other loggers, and the variable AMICI_LOG.
if (_logger := logging.getLogger(sundials.__name__)).level == logging.DEBUG:
    _logger.setLevel(logging.NOTSET)


@contextlib.contextmanager
def lean_host(*also_quiet: str, uses_blas: bool = True) -> Iterator[None]:
    """Failed simulations are routine in a search, and its matrices are too small for threads."""
    prefixes = ("amici", "pypesto.objective.amici", *also_quiet)
    names = list(logging.root.manager.loggerDict)  # Another thread's import may add to it.
    loggers = [logging.getLogger(name) for name in names if name.startswith(prefixes)]
    were_disabled = [logger.disabled for logger in loggers]
    try:
        for logger in loggers:
            logger.disabled = True
        with one_blas_thread() if uses_blas else contextlib.nullcontext():
            yield
    finally:
        for logger, disabled in zip(loggers, were_disabled, strict=True):
            logger.disabled = disabled
