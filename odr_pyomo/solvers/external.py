"""Any Pyomo NLP solver, on the Pyomo model."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.solvers.contract import Job, Outcome
from odr_pyomo.solvers.installed import executable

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


@dataclass(frozen=True)
class PyomoSolver:
    """A solver from Pyomo's `SolverFactory`."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False
    sees_edits = True

    def solve(self, job: Job) -> Outcome:
        model, options = job.model, dict(self.options)
        if self.name in INTERIOR_POINT:
            tolerance = 1e-5 if job.tolerance else 1e-8
            options = {**INTERIOR_POINT_OPTIONS, "max_iter": job.max_iterations, "tol": tolerance, **options}
        elif self.name == "bonmin":  # it hands a model without integers to IPOPT, but knows no scaling suffix
            options = {"max_iter": job.max_iterations, "nlp_log_level": 2, **options}
        with _without_redundancy(model) as broken, _scaled(job, self.name in INTERIOR_POINT):
            if broken:
                return Outcome("infeasible", 0, f"{broken} cannot hold with the terms of this model")
            return self._run(model, options)[0]

    def check(self) -> None:
        """Solve a tiny nonlinear problem, so that a wrong kind of solver or a wrong option shows at once."""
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

        # Pyomo reports trouble by logging to the console, and solvers by printing. Both become the message.
        said, status, message = StringIO(), "failed", ""
        with capture_output(said, capture_fd=self.name == "cyipopt"), LoggingIntercept(said, "pyomo"):
            try:
                results = self._factory().solve(model, options=dict(options), tee=True, load_solutions=False)
                status = STATUSES.get(results.solver.termination_condition.name, "failed")
                if len(results.solution) and status in ("optimal", "iteration_limit"):
                    results.solver.status = "ok"
                    model.solutions.load_from(results)
                    model.solutions.clear()
                message = _words(results.solver.message)
            except Exception as error:  # each plugin raises its own kinds; a crash must cost one fit, not the search
                message = str(error).strip().partition("\n")[0]
        text = said.getvalue()
        if self.verbose:
            log.info("%s", text.rstrip())
        counts = re.findall(r"Number of Iterations\.*:\s*(\d+)", text)
        if status == "failed":
            message = f"{message}; {_last_words(text)}".strip("; ")
        return Outcome(status, int(counts[-1]) if counts else None, "" if status == "optimal" else message), text

    def _factory(self) -> Any:
        import pyomo.environ as pyo

        path = executable(self.name)
        if self.name == "pounce":  # it speaks AMPL's protocol like IPOPT, and its plugin is slow to import
            return pyo.SolverFactory("asl", solver=self.name, executable=path)
        if path is None or self.name == "cyipopt":
            return pyo.SolverFactory(self.name)
        return pyo.SolverFactory(self.name, executable=path)


def _words(message: Any) -> str:
    text = message.decode(errors="replace") if isinstance(message, bytes) else message
    return text.replace("\\x3a", ":") if isinstance(text, str) else ""


def _last_words(text: str) -> str:
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    telling = [line for line in lines if re.search(r"(?i)unknown|not a valid|invalid|error|exit:", line)]
    return (telling[0] if telling else lines[-1] if lines else "")[:300]


@contextmanager
def _without_redundancy(model: Any) -> Iterator[str]:
    """Switch off linear equalities on θ that the others imply once terms are out, since solvers need full rank.

    Yields the name of a constraint or bound that the fixed entries break, if there is one.
    """
    import pyomo.environ as pyo
    from pyomo.repn import generate_standard_repn

    from odr_pyomo.objective.pyomo_model import origin, theta_variables

    theta, scale = theta_variables(model), origin(model).problem.prior_std
    column = {id(variable): k for k, variable in enumerate(theta)}
    broken = [f"the bound on {v.name}" for v in theta if v.fixed and _outside(v.value, v.lb, v.ub)]
    basis, idle = np.zeros((0, len(theta) + 1)), []
    for family in model.component_objects(pyo.Constraint, active=True):
        for constraint in () if family is model.dynamics or family is model.observation else family.values():
            if not constraint.active:
                continue
            linear = generate_standard_repn(constraint.body, quadratic=False)
            if linear.is_constant():
                idle.append(constraint)
                broken += [constraint.name] * _outside(linear.constant, constraint.lb, constraint.ub)
            elif constraint.equality and linear.is_linear() and all(id(v) in column for v in linear.linear_vars):
                row = np.append(np.zeros(len(theta)), linear.constant - constraint.lb)
                for variable, weight in zip(linear.linear_vars, linear.linear_coefs, strict=True):
                    row[column[id(variable)]] = weight * scale[column[id(variable)]]
                row /= np.linalg.norm(row[:-1])
                row -= basis.T @ (basis[:, :-1] @ row[:-1])
                if np.linalg.norm(row[:-1]) > 1e-10:
                    basis = np.vstack([basis, row / np.linalg.norm(row[:-1])])
                else:
                    idle.append(constraint)
                    broken += [constraint.name] * bool(abs(row[-1]) > 1e-10)
    for constraint in idle:
        constraint.deactivate()
    try:
        yield broken[0] if broken else ""
    finally:
        for constraint in idle:
            constraint.activate()


def _outside(value: float, low: float | None, high: float | None) -> bool:
    room = 1e-12 * abs(value)
    return (low is not None and value < low - room) or (high is not None and value > high + room)


@contextmanager
def _scaled(job: Job, wanted: bool) -> Iterator[None]:
    """Give the solver each unknown in units of its uncertainty, so that the data's units do not matter."""
    import pyomo.environ as pyo

    from odr_pyomo.objective.pyomo_model import theta_variables
    from odr_pyomo.objective.rules import operators

    model, problem = job.model, job.problem
    if not wanted or model.component("scaling_factor") is not None:
        yield
        return
    factors = model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    rule, noise = operators(problem.record), problem.state_std
    relative = float(np.min(noise / np.maximum(job.point.states.std(axis=0), noise)))
    rows = np.hypot(noise * rule.derivative.max(axis=1).toarray().reshape(-1, 1), problem.dynamics_std)[rule.live]
    sizes = [
        (model.state.values(), np.repeat(noise, len(model.time))),
        (theta_variables(model), problem.prior_std * relative / 30),
        (model.dynamics.values(), rows.T.ravel()),
        (model.observation.values(), [model.measurement_std[sample].value for sample in model.observed]),
    ]
    for components, values in sizes:
        factors.update((component, 1 / float(size)) for component, size in zip(components, values, strict=True))
    try:
        yield
    finally:
        model.del_component(factors)
