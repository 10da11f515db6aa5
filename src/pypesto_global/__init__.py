"""Fast global parameter estimation for PEtab problems, as pyPESTO optimizers."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .analysis.acceleration import accelerate
    from .analysis.bootstrap import bootstrap
    from .analysis.comparison import compare
    from .analysis.design.design import design_experiment
    from .analysis.ensemble import prediction_bands, search_ensemble
    from .analysis.fisher import identifiability
    from .analysis.prediction import predict
    from .analysis.profiles import profile
    from .analysis.sampling.posterior import sample
    from .commands.fit import fit
    from .commands.new import new_problem
    from .commands.reduce import reduce_problem
    from .commands.select import select
    from .errors import InputError, RunError
    from .objective.host.load import load_petab
    from .optimization.optimizers.engine import MPIIslandEngine
    from .optimization.optimizers.methods import (
        OPTIMIZERS,
        DOPSOptimizer,
        ESSOptimizer,
        IEACOPOptimizer,
        SaCeSSOptimizer,
        SSmOptimizer,
    )

__all__ = [
    "OPTIMIZERS",
    "DOPSOptimizer",
    "ESSOptimizer",
    "IEACOPOptimizer",
    "InputError",
    "MPIIslandEngine",
    "RunError",
    "SSmOptimizer",
    "SaCeSSOptimizer",
    "accelerate",
    "bootstrap",
    "compare",
    "design_experiment",
    "fit",
    "identifiability",
    "load_petab",
    "new_problem",
    "predict",
    "prediction_bands",
    "profile",
    "reduce_problem",
    "sample",
    "search_ensemble",
    "select",
]

# Importing pyPESTO takes seconds, which `--help` must not pay: names load on first use.
_HOMES = {
    "bootstrap": "analysis.bootstrap",
    "compare": "analysis.comparison",
    "predict": "analysis.prediction",
    "prediction_bands": "analysis.ensemble",
    "search_ensemble": "analysis.ensemble",
    "identifiability": "analysis.fisher",
    "profile": "analysis.profiles",
    "InputError": "errors",
    "RunError": "errors",
    "MPIIslandEngine": "optimization.optimizers.engine",
    "load_petab": "objective.host.load",
    "new_problem": "commands.new",
    "accelerate": "analysis.acceleration",
    "sample": "analysis.sampling.posterior",
    "select": "commands.select",
    "design_experiment": "analysis.design.design",
    "reduce_problem": "commands.reduce",
    "fit": "commands.fit",
}


def _complete_pypestos_reader() -> None:
    if "pypesto" in sys.modules:
        importlib.import_module(f"{__name__}.stored_results")


_complete_pypestos_reader()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, "optimization.optimizers.methods")
    module = importlib.import_module(f"{__name__}.{home}")
    _complete_pypestos_reader()
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
