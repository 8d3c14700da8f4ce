"""Any Pyomo NLP solver, on the Pyomo model."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from odr_pyomo.algebraic.importing import import_pyomo
from odr_pyomo.errors import InputError
from odr_pyomo.objective.sizes import stiff_and_solved
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Problem
from odr_pyomo.solvers import ampl, plugins
from odr_pyomo.solvers.contract import Job
from odr_pyomo.solvers.installed import bundled, executable
from odr_pyomo.solvers.options import AT_OPTIMUM_OPTIONS, DEFAULTS, INTERIOR_POINT

log = logging.getLogger("odr_pyomo.solver")

#: How each program names itself, whatever its file is called. The first match holds: Bonmin prints IPOPT's banner.
SIGNATURES = {"bonmin": r"(?i)\bbonmin\b", "pounce": r"(?i)\bpounce\b", "ipopt": r"(?i)^\s*ipopt\b"}
#: The words, in a solver's message or in the name of an option, that tell one limit from another.
LIMITS = {"time_limit": r"(?i)time", "node_limit": r"(?i)node|solution_limit", "iteration_limit": r"(?i)iter"}


@dataclass(frozen=True)
class PyomoSolver:
    """An executable that reads .nl files, or a plugin of Pyomo's `SolverFactory`."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False
    #: The executable, by name or path. Without one, `name` is a plugin.
    program: str = field(default="", repr=False)
    #: Which of the known solvers it is, if any. That decides its default options.
    kind: str = field(default="", repr=False)
    sees_edits = True

    def solve(self, job: Job) -> Outcome:
        model, options = job.model, dict(self.options)
        from odr_pyomo.algebraic.feasibility import unmet_constraints
        from odr_pyomo.algebraic.integers import refuse_discrete
        from odr_pyomo.solvers.preparation import scaled, without_idle_terms, without_redundancy

        if self.kind in INTERIOR_POINT:
            refuse_discrete(model, self.name)
        if self.kind:
            limits: dict[str, Any] = {"max_iter": job.max_iterations, "tol": 1e-5 if job.tolerance else 1e-8}
            of_trajectories = isinstance(job.problem, Problem)
            if self.kind in INTERIOR_POINT and of_trajectories and stiff_and_solved(job.problem, job.point):
                limits |= AT_OPTIMUM_OPTIONS
            options = {**DEFAULTS[self.kind], **limits, **options}
        with without_redundancy(model) as broken:
            if broken:
                return Outcome("infeasible", 0, f"{broken} cannot hold with the terms of this model")
            with without_idle_terms(model), scaled(model, job.point) if self.kind in INTERIOR_POINT else nullcontext():
                outcome = _outcome(self.run(model, options, job.deadline), options, self.options)
            if outcome.converged:
                return outcome
            causes = (unmet_constraints(model, outcome.status == "infeasible"), outcome.message)
            return replace(outcome, message="; ".join(filter(None, causes)))

    def checked(self) -> PyomoSolver:
        """After solving a tiny nonlinear problem, so that a wrong kind of solver or a wrong option shows at once."""
        model = _tiny_problem()
        reply = self.run(model, {})
        if reply.status != "optimal" or abs(model.x.value) > 1e-3:
            raise InputError(
                f"The solver {self.name!r} cannot solve a small nonlinear problem, and this model is nonlinear. "
                f"Choose an NLP solver from `odr-pyomo solvers`. It said: {_complaint(reply) or 'nothing'}"
            )
        signed = (kind for kind, words in SIGNATURES.items() if self.program and re.search(words, reply.message))
        known = replace(self, kind=self.kind or next(signed, ""))
        return replace(known, options={key: _accepted(known, key, value) for key, value in self.options.items()})

    def run(self, model: Any, options: Mapping[str, Any], deadline: float = math.inf) -> ampl.Reply:
        if self.program:
            # Pounce's launcher on PATH starts a Python for every solve.
            path = (self.program == "pounce" and bundled("pounce")) or executable(self.program) or self.program
            reply = ampl.solve(path, model, options, deadline)
        else:
            reply = plugins.solve(self.name, model, options)
        if self.verbose:
            log.info("%s", reply.log.rstrip())
        return reply


def _tiny_problem() -> Any:
    import_pyomo()
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.5), pyo.Var(initialize=1.5)
    model.link = pyo.Constraint(expr=model.y == pyo.exp(model.x))
    model.objective = pyo.Objective(expr=model.x**2 + (model.y - 1) ** 2)
    return model


def _accepted(solver: PyomoSolver, key: str, value: Any) -> Any:
    """`value` in the type that the solver takes: cyipopt refuses 60 where it expects 60.0."""
    spellings = [value, float(value)] if type(value) is int else [value]
    if isinstance(value, bool):
        spellings = [("no", "yes")[value], value, int(value)]
    replies = []
    for spelling in spellings:
        replies.append(reply := solver.run(_tiny_problem(), {**DEFAULTS.get(solver.kind, {}), key: spelling}))
        if not _rejects(reply):
            return spelling
    raise InputError(
        f"The solver {solver.name!r} rejects the option {key}={value}. Check its name and value in the "
        f"solver's manual. It said: {_complaint(replies[0])}"
    )


def _rejects(reply: ampl.Reply) -> bool:
    """A limit that ends even the tiny problem is still a valid option."""
    ran = re.search(r"(?i)number of iterations\.\.|iter count|(time|iterations) exceeded", reply.log + reply.message)
    refusal = re.search(r"(?i)unknown (keyword|option)|not a valid", reply.log)
    return bool(refusal or (reply.status == "failed" and not ran))


def _outcome(reply: ampl.Reply, options: Mapping[str, Any], own: Mapping[str, Any]) -> Outcome:
    """`own` are those of the `options` that the user gave."""
    counts = re.findall(r"(?:Number of Iterations\.*:|iter count)\s*(\d+)", reply.log)
    status, iterations = reply.status, int(counts[-1]) if counts else None
    message = _complaint(reply) if status == "failed" else "" if status == "optimal" else reply.message
    if status in ("failed", "limit") and iterations is not None and iterations == options.get("max_iter"):
        status, message = "iteration_limit", message * (status == "limit")  # Bonmin calls it an error
    elif status == "failed" and re.search(r"(?i:time ?exceeded)|\d +TIME ", reply.log + reply.message):
        status = "time_limit"
    elif status == "limit":
        clues = (reply.message, " ".join(key for key in own if re.search("(?i)max|lim", key)))
        named = (limit for clue in clues for limit, words in LIMITS.items() if re.search(words, clue))
        status = next(named, "iteration_limit")
    return Outcome(status, iterations, message)


def _complaint(reply: ampl.Reply) -> str:
    """The solver's message, and the line of its log that says most."""
    lines = [line.strip() for line in reply.log.splitlines() if line.strip()]
    telling = [line for line in lines if re.search(r"(?i)unknown|valid|error(?!\.\.)|exit:", line)]
    last = (telling[0] if telling else lines[-1] if lines else "")[:300]
    return "; ".join(dict.fromkeys(filter(None, (reply.message, last))))
