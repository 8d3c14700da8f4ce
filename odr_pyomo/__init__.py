"""Differential equations, with error bars, from noisy time series.

The names in `__all__` are the public interface. The modules below are not. Each name is imported when it is
first used, so that the command line starts at once.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from odr_pyomo.errors import ConvergenceError, InputError, OdrError
from odr_pyomo.version import __version__ as __version__

if TYPE_CHECKING:
    from odr_pyomo.api.calls import discover, evidence, fit, from_model, load
    from odr_pyomo.api.comparison import Comparison, compare
    from odr_pyomo.api.discovery import Discovery
    from odr_pyomo.api.estimator import Estimator
    from odr_pyomo.api.study import Study, study
    from odr_pyomo.problem.outcome import Outcome
    from odr_pyomo.problem.trajectory import Trajectory
    from odr_pyomo.results.predict.forecast import Forecast
    from odr_pyomo.solvers.contract import Solver

__all__ = [
    "Comparison",
    "ConvergenceError",
    "Discovery",
    "Estimator",
    "Forecast",
    "InputError",
    "OdrError",
    "Outcome",
    "Solver",
    "Study",
    "Trajectory",
    "compare",
    "discover",
    "evidence",
    "fit",
    "from_model",
    "load",
    "study",
]

_HOMES = {
    "api.calls": ("discover", "evidence", "fit", "from_model", "load"),
    "api.comparison": ("Comparison", "compare"),
    "api.estimator": ("Estimator",),
    "results.predict.forecast": ("Forecast",),
    "api.discovery": ("Discovery",),
    "api.study": ("Study", "study"),
    "problem.trajectory": ("Trajectory",),
    "problem.outcome": ("Outcome",),
    "solvers.contract": ("Solver",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
