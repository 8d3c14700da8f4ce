"""Running a solver through its plugin in Pyomo's `SolverFactory`, as for cyipopt."""

from __future__ import annotations

import importlib
import threading
from collections.abc import Mapping
from contextlib import nullcontext
from io import StringIO
from typing import Any

from odr_pyomo.solvers.ampl import Reply
from odr_pyomo.solvers.threads import one_thread

#: Pyomo's termination conditions, under their old and new names. Any other is "failed".
STATUSES = {
    "optimal": "optimal",
    "locallyOptimal": "optimal",
    "globallyOptimal": "optimal",
    "feasible": "optimal",  # IPOPT's "solved to acceptable level"
    "convergenceCriteriaSatisfied": "optimal",
    "maxIterations": "limit",
    "maxEvaluations": "limit",
    "iterationLimit": "limit",
    "maxTimeLimit": "time_limit",
    "infeasible": "infeasible",
    "locallyInfeasible": "infeasible",
    "provenInfeasible": "infeasible",
    "unbounded": "diverged",
}
#: Captured output belongs to the whole process, and so does the state of a solver that is a library.
_TURN = threading.RLock()


def solve(name: str, model: Any, options: Mapping[str, Any]) -> Reply:
    """Solve `model`, and leave the values that the solver ends with in the variables."""
    import pyomo.environ as pyo
    from pyomo.common.log import LoggingIntercept
    from pyomo.common.tee import capture_output
    from pyomo.common.tempfiles import TempfileManager

    if library := name == "cyipopt":
        importlib.import_module(name)  # only libraries that are loaded can be limited to one thread
        options = {**options, "option_file_name": ""}
    # Pyomo reports trouble by logging to the console, and solvers by printing. Both become the log.
    said, status = StringIO(), "failed"
    with _TURN, capture_output(said, capture_fd=library), LoggingIntercept(said, "pyomo"):
        try:
            # A plugin leaves its files behind when the solver exits with an error.
            with TempfileManager, one_thread() if library else nullcontext():
                results = pyo.SolverFactory(name).solve(model, options=dict(options), tee=True, load_solutions=False)
            status = STATUSES.get(results.solver.termination_condition.name, "failed")
            if len(results.solution) and status not in ("failed", "diverged"):
                results.solver.status = "ok"
                model.solutions.load_from(results)
                model.solutions.clear()
            message = _words(results.solver.message)
        except Exception as error:  # each plugin raises its own kinds; a crash must cost one fit, not the search
            status, message = "failed", str(error).strip().partition("\n")[0]
    return Reply(status, message, said.getvalue())


def _words(message: Any) -> str:
    text = message.decode(errors="replace") if isinstance(message, bytes) else message
    return text.replace("\\x3a", ":") if isinstance(text, str) else ""
