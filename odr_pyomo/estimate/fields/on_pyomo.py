"""A field's fits by a solver of its Pyomo model, with the evidence from that model's own Jacobians."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from odr_pyomo.algebraic import fields
from odr_pyomo.algebraic.builder import read_point
from odr_pyomo.algebraic.changes import refuse_changed
from odr_pyomo.algebraic.workspace import Edit, Workspace, apply
from odr_pyomo.declarations.fields.specification import FieldSpecification
from odr_pyomo.discretisation.fields.mesh import Mesh
from odr_pyomo.estimate.fields.fitting import TOLERANCE, FieldFitter, FieldSolution
from odr_pyomo.estimate.fields.priors import Beliefs, beliefs
from odr_pyomo.estimate.fields.scattered import Scattered
from odr_pyomo.estimate.fitter import Fitter, Laplace, verified
from odr_pyomo.objective.fields.problem import Expansion, FieldProblem
from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.problem.fields.findings import LINES, FieldFindings
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers.fields import FieldJob
from odr_pyomo.solvers.preparation import without_idle_terms
from odr_pyomo.solvers.runtime.workers import Workers

#: The parts of the model that state its equations.
EQUATIONS = ("derivative", "rhs", "dynamics")


class FieldWorkspace(Workspace):
    def load(self, problem: Any, point: Point) -> Any:
        if self.model is None or self.model.odr_origin.problem.record is not problem.record:
            self.model, model = None, fields.build(problem)
            if self.edit is not None:
                fields.load(model, problem, point)
                apply(self.edit, model)
                refuse_changed(model, *EQUATIONS)
            self.model = model
        fields.load(self.model, problem, point)
        return self.model


class PyomoFieldFitter(FieldFitter):
    def __init__(self, like: Fitter, prior: Beliefs) -> None:
        super().__init__(like, prior)
        self.solver, self.workspace = like.solver, FieldWorkspace(like.workspace.edit)

    def fit(  # type: ignore[override]
        self, problem: FieldProblem, start: Point, tolerance: float = TOLERANCE, limit: int = 40
    ) -> FieldSolution:
        """A solver holds the temperature fixed. Where the new one moves the optimum, the model is solved again."""
        for _ in range(3):
            fit = super().fit(problem, start, tolerance, max(limit, 100))
            if fit.converged or fit.problem.heat == problem.heat:
                break
            problem, start = fit.problem, fit.point
        return fit

    def _scored(self, job: FieldJob, outcome: Outcome) -> FieldSolution:
        return from_model(job.model, outcome, self.solver.name, self.beliefs, self.workspace.load)


@np.errstate(all="ignore")
def holding(specification: FieldSpecification, findings: FieldFindings, edit: Edit | None) -> tuple[Any, Beliefs]:
    """A model that holds `findings`. Those of the weak form have their states brought onto the equations first."""
    scheme, lines = Scattered(specification, Workers()), findings.rule == LINES
    loss = scheme.loss([Mesh(grid.axes) for grid in findings.states if lines])
    prior = replace(beliefs(specification, scheme), loss=loss)
    here = Expansion(prior.problem(findings.active), loss.start(findings.theta, findings.states))
    here = here if lines else here.settled()
    return FieldWorkspace(edit).load(replace(here.problem, heat=here.heat), here.point), prior


def from_model(
    model: Any, outcome: Outcome, solver: str, prior: Beliefs, load: Callable[[Any, Point], Any] | None = None
) -> FieldSolution:
    """The solution that a model holds. `load` puts it back there, if the model is to hold others meanwhile."""
    point = read_point(model)
    with without_idle_terms(model):
        reduction = fields.FieldReduction(model)
    problem, quadratic = reduction.problem, reduction.quadratic
    if (minimum := quadratic.minimise(problem.active)) is None:
        raise np.linalg.LinAlgError("the loss has no minimum here")

    @cache
    def every_term() -> Quadratic:
        return fields.FieldReduction(load(problem, point) if load else model).quadratic

    def full() -> Quadratic:
        with without_idle_terms(again := load(problem, point) if load else model):
            return fields.FieldReduction(again).with_full_hessian()

    laplace = Laplace(quadratic, minimum, lambda _: every_term(), full)
    here = Expansion(problem, point)
    return FieldSolution(problem, point, verified(outcome, reduction), solver, laplace, prior, here)
