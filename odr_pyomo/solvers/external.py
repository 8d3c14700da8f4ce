"""Any Pyomo NLP solver, on the Pyomo model."""

from __future__ import annotations

import importlib
import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from io import StringIO
from typing import Any

from threadpoolctl import threadpool_limits

from odr_pyomo.algebraic.importing import import_pyomo
from odr_pyomo.errors import InputError
from odr_pyomo.solvers.contract import Job, Outcome
from odr_pyomo.solvers.installed import bundled, executable

log = logging.getLogger("odr_pyomo.solver")

#: Pyomo's termination conditions, under their old and new names. Any other is "failed".
STATUSES = {
    "optimal": "optimal",
    "locallyOptimal": "optimal",
    "globallyOptimal": "optimal",
    "feasible": "optimal",  # IPOPT's "solved to acceptable level"
    "convergenceCriteriaSatisfied": "optimal",
    "maxIterations": "iteration_limit",
    "maxEvaluations": "iteration_limit",
    "maxTimeLimit": "iteration_limit",
    "iterationLimit": "iteration_limit",
    "infeasible": "infeasible",
    "locallyInfeasible": "infeasible",
    "provenInfeasible": "infeasible",
    "unbounded": "diverged",
}
#: The solvers that take IPOPT's options.
INTERIOR_POINT = ("ipopt", "cyipopt", "pounce")
#: The model is scaled by its σ's, so the tolerances on unscaled values are switched off. Bounds are not
#: relaxed or pushed far from, since a start is usually near the optimum and a term may be undefined beyond.
INTERIOR_POINT_OPTIONS = {
    "nlp_scaling_method": "user-scaling",
    "dual_inf_tol": 1e20,
    "constr_viol_tol": 1e20,
    "acceptable_dual_inf_tol": 1e20,
    "acceptable_constr_viol_tol": 1e20,
    "acceptable_tol": 1e-5,
    "acceptable_iter": 5,
    "constr_mult_init_max": 1e12,
    "bound_relax_factor": 0.0,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "mu_init": 1e-3,
}
#: Under tight dynamics MUMPS's usual threshold delays so many pivots that a step takes ten times as long.
#: IPOPT raises it again by itself where a solve is inaccurate.
MUMPS_OPTIONS = {"mumps_pivtol": 1e-10}
DEFAULTS: dict[str, dict[str, Any]] = {
    "ipopt": INTERIOR_POINT_OPTIONS | MUMPS_OPTIONS,
    "cyipopt": INTERIOR_POINT_OPTIONS | MUMPS_OPTIONS,
    "pounce": INTERIOR_POINT_OPTIONS,
    "bonmin": {"bonmin.nlp_log_level": 2, "bound_relax_factor": 0.0},
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")


@dataclass(frozen=True)
class PyomoSolver:
    """A solver from Pyomo's `SolverFactory`."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False
    sees_edits = True

    def solve(self, job: Job) -> Outcome:
        model, options = job.model, dict(self.options)
        import pyomo.environ as pyo

        from odr_pyomo.algebraic.feasibility import blame
        from odr_pyomo.solvers.preparation import scaled, without_redundancy

        if self.name in INTERIOR_POINT:
            for variable in model.component_data_objects(pyo.Var):
                if not (variable.fixed or variable.is_continuous()):
                    raise InputError(
                        f"The solver {self.name!r} would ignore that {variable.name} takes whole values only. "
                        "Choose one that knows integer variables, such as 'bonmin'."
                    )
        if self.name in DEFAULTS:
            limits = {"max_iter": job.max_iterations, "tol": 1e-5 if job.tolerance else 1e-8}
            options = {**DEFAULTS[self.name], **limits, **options}
        with without_redundancy(model) as broken:
            if broken:
                return Outcome("infeasible", 0, f"{broken} cannot hold with the terms of this model")
            with scaled(model, job.point) if self.name in INTERIOR_POINT else nullcontext():
                outcome = self._run(model, options)[0]
            if outcome.converged:
                return outcome
            causes = (blame(model, outcome.status == "infeasible"), outcome.message)
            return replace(outcome, message="; ".join(filter(None, causes)))

    def check(self) -> None:
        """Solve a tiny nonlinear problem, so that a wrong kind of solver or a wrong option shows at once."""
        import_pyomo()
        import pyomo.environ as pyo

        model = pyo.ConcreteModel()
        model.x, model.y = pyo.Var(initialize=0.5), pyo.Var(initialize=1.5)
        model.link = pyo.Constraint(expr=model.y == pyo.exp(model.x))
        model.objective = pyo.Objective(expr=model.x**2 + (model.y - 1) ** 2)
        outcome, _ = self._run(model, {})
        if not outcome.converged or abs(model.x.value) > 1e-3:
            raise InputError(
                f"The solver {self.name!r} cannot solve a small nonlinear problem, and this model is nonlinear. "
                f"Choose an NLP solver from `odr-pyomo solvers`. It said: {outcome.message or 'nothing'}"
            )
        for key, value in self.options.items():
            outcome, text = self._run(model, {key: value})
            if outcome.status == "failed" or re.search(r"(?i)unknown (keyword|option)|not a valid", text):
                raise InputError(
                    f"The solver {self.name!r} rejects the option {key}={value}. Check its name and value in the "
                    f"solver's manual. It said: {outcome.message or _last_words(text)}"
                )

    def _run(self, model: Any, options: Mapping[str, Any]) -> tuple[Outcome, str]:
        from pyomo.common.log import LoggingIntercept
        from pyomo.common.tee import capture_output
        from pyomo.common.tempfiles import TempfileManager

        # Pyomo reports trouble by logging to the console, and solvers by printing. Both become the message.
        said, status, message = StringIO(), "failed", ""
        with capture_output(said, capture_fd=self.name == "cyipopt"), LoggingIntercept(said, "pyomo"):
            try:
                # A plugin leaves its files behind when the solver exits with an error.
                with TempfileManager, _one_thread(self.name):
                    results = self._factory().solve(model, options=dict(options), tee=True, load_solutions=False)
                status = STATUSES.get(results.solver.termination_condition.name, "failed")
                if len(results.solution) and status in ("optimal", "iteration_limit", "infeasible"):
                    results.solver.status = "ok"
                    model.solutions.load_from(results)
                    model.solutions.clear()
                message = _words(results.solver.message)
            except Exception as error:  # each plugin raises its own kinds; a crash must cost one fit, not the search
                message = str(error).strip().partition("\n")[0]
        text = said.getvalue()
        if self.verbose:
            log.info("%s", text.rstrip())
        counts = re.findall(r"(?:Number of Iterations\.*:|iter count)\s*(\d+)", text)
        if status == "failed" and counts and counts[-1] == str(options.get("max_iter")):  # Bonmin calls it an error
            status, message = "iteration_limit", ""
        if status == "failed":
            message = f"{message}; {_last_words(text)}".strip("; ")
        return Outcome(status, int(counts[-1]) if counts else None, "" if status == "optimal" else message), text

    def _factory(self) -> Any:
        import pyomo.environ as pyo

        path = executable(self.name)
        if self.name == "pounce":  # it speaks AMPL's protocol like IPOPT, and its plugin is slow to import
            return pyo.SolverFactory("asl", solver=self.name, executable=bundled(self.name) or path)
        if path is None or self.name == "cyipopt":
            return pyo.SolverFactory(self.name)
        return pyo.SolverFactory(self.name, executable=path)


@contextmanager
def _one_thread(name: str) -> Iterator[None]:
    """On a busy machine a solver's threads wait for each other, and a small solve takes a hundred times as long."""
    if name == "cyipopt":
        importlib.import_module(name)  # only libraries that are loaded can be limited
        with threadpool_limits(1):
            yield
        return
    unset = [variable for variable in THREAD_VARIABLES if variable not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for variable in unset:
            os.environ.pop(variable, None)


def _words(message: Any) -> str:
    text = message.decode(errors="replace") if isinstance(message, bytes) else message
    return text.replace("\\x3a", ":") if isinstance(text, str) else ""


def _last_words(text: str) -> str:
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    telling = [line for line in lines if re.search(r"(?i)unknown|not a valid|invalid|error|exit:", line)]
    return (telling[0] if telling else lines[-1] if lines else "")[:300]
