"""From what the user asked for to a solver."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from odr_pyomo.algebraic.importing import import_pyomo
from odr_pyomo.declarations.keywords import positive, table, whole
from odr_pyomo.errors import InputError, unknown
from odr_pyomo.solvers.contract import Solver
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.external import PyomoSolver
from odr_pyomo.solvers.installed import KNOWN, executable, missing
from odr_pyomo.solvers.options import mention_stray_files, plain_options
from odr_pyomo.solvers.signals import callers_signals

#: Pyomo's other plugins for a known executable. It is run in one way under all its names.
SAME_PROGRAM = {"ipopt_v2": "ipopt", "appsi_ipopt": "ipopt"}


class _Console(logging.Handler):
    """Shows a solver's log, once it is asked for, in a program that has not set up logging."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger("odr_pyomo").hasHandlers():
            print(record.getMessage(), file=sys.stderr)


# Solvers write to this logger only on request, so it lets everything through.
logging.getLogger("odr_pyomo.solver").setLevel(logging.INFO)
logging.getLogger("odr_pyomo.solver").addHandler(_Console())


def default_name() -> str:
    """The first known solver that is installed."""
    return next(known.name for known in KNOWN if missing(known.name) is None)


def choose(solver: str | Solver, options: Mapping[str, Any] | None = None, verbose: bool = False) -> Solver:
    """The solver that `solver` names, checked with its `options`. An object is taken as it is."""
    options = table(options, None, "solver_options")
    if not isinstance(solver, str):
        if isinstance(solver, type) or not isinstance(solver, Solver):
            raise InputError(
                "`solver` must be a name such as 'ipopt', or an object with `name`, `sees_edits` and "
                f"`solve(job)`, not {solver!r}."
            )
        if options:
            raise InputError("`solver_options` are for a solver given by name. Set them on your own object.")
        return solver
    if solver == "embedded":
        options = plain_options(table(options, ("max_iter", "tol"), "solver_options"))
        limit = whole(options["max_iter"], "max_iter") if "max_iter" in options else None
        return Embedded(limit, positive(options["tol"], "tol") if "tol" in options else None, verbose)
    kind = SAME_PROGRAM.get(solver, solver)
    known = next((known for known in KNOWN if known.name == kind), None)
    if known is None:
        found = PyomoSolver(solver, plain_options(options), program=_program(solver))
    elif (reason := missing(kind)) is not None:
        raise InputError(f"The solver {solver!r} cannot run: {reason}. To get it: {known.install}.")
    else:
        found = PyomoSolver(solver, plain_options(options), program=kind * (kind != "cyipopt"), kind=kind)
    mention_stray_files(solver, found.kind, bool(known or found.program), options)
    if known is None or options:
        with callers_signals():
            found = found.checked()
    return replace(found, verbose=verbose)


def _program(name: str) -> str:
    """The executable that `name` stands for. Empty where Pyomo has a plugin for it, which knows its ways."""
    import_pyomo()
    import pyomo.environ as pyo
    from pyomo.common import Executable
    from pyomo.common.log import LoggingIntercept

    if name not in pyo.SolverFactory:
        if path := executable(name):
            return os.path.abspath(path)
        advice = "Any other Pyomo NLP solver works too, once its executable is on PATH."
        raise unknown("solver", name, (known.name for known in KNOWN), advice)
    if (path := executable(name)) and not Executable(name).available():
        Executable(name).set_path(path)
    with LoggingIntercept(module="pyomo"):
        if not pyo.SolverFactory(name).available(exception_flag=False):
            raise InputError(
                f"Pyomo knows the solver {name!r}, but its executable or package is missing. Install it, or "
                "choose one from `odr-pyomo solvers`."
            )
    return ""
