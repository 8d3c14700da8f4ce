"""From a field's findings to its Pyomo model, and from that model, once solved, back to findings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odr_pyomo.algebraic import fields as algebra
from odr_pyomo.checks.fields import Subject, warnings
from odr_pyomo.declarations.fields.specification import FieldSpecification
from odr_pyomo.discretisation.fields.mesh import Mesh
from odr_pyomo.errors import InputError
from odr_pyomo.estimate.fields.fitting import Fitter, allowed
from odr_pyomo.estimate.fields.priors import beliefs
from odr_pyomo.estimate.fields.scattered import DRIFTS, Scattered
from odr_pyomo.objective.fields.lines import LinesLocal, LinesLoss
from odr_pyomo.problem.fields.findings import LINES, FieldFindings
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.search.fields.procedure import unexplained

#: The most values, and the most states on all meshes, that get a Pyomo model.
MOST_VALUES, MOST_STATES = 30_000, 20_000
#: The warnings on the choice of terms, which an edit leaves as they are.
KEPT = ("ambiguous_model", "stopped_early")
#: The nats by which a solved model may fall short of its minimum.
SOLVED = 0.5


@dataclass(frozen=True, eq=False)
class Origin:
    """What a model was built from."""

    findings: FieldFindings
    fitter: Fitter
    #: The components that it was built with.
    components: frozenset[str]


@np.errstate(all="ignore")
def model_of(specification: FieldSpecification, findings: FieldFindings) -> Any:
    """By the method of lines, whichever rule found the terms."""
    if (count := sum(run.values.size for run in specification.runs)) > MOST_VALUES:
        raise InputError(
            f"A field of {count:,} values is too large for a Pyomo model, which takes {MOST_VALUES:,}. Fit a part of "
            "it, or take the equations alone with `to_pyomo`."
        )
    scheme = Scattered(specification)
    meshes = [Mesh(grid.axes) for grid in findings.states] if findings.rule == LINES else scheme.meshes
    if sum(len(mesh.nodes) for mesh in meshes) * len(findings.system.states) > MOST_STATES:
        raise InputError(f"The meshes hold over {MOST_STATES:,} states, too many for a Pyomo model. Fit fewer runs.")
    runs = [scheme.lines(number, mesh, DRIFTS[-1]) for number, mesh in enumerate(meshes)]
    fitter = Fitter(findings.system, LinesLoss(scheme.law, runs), beliefs(specification, scheme))
    states = [grid.at(mesh.nodes) for grid, mesh in zip(findings.states, meshes, strict=True)]
    if findings.rule != LINES:
        states = [
            p.states
            for p in LinesLocal(LinesLoss(scheme.law, runs), findings.theta, findings.active, states).settled().parts
        ]
    prior = fitter.beliefs.mean, fitter.beliefs.std
    model = algebra.build(findings.system, runs, states, findings.theta, findings.active, prior)
    model.odr_field = Origin(findings, fitter, frozenset(model.component_map()))
    return model


@np.errstate(all="ignore")
def assess(model: Any, solver: str) -> FieldFindings:
    """The errors allow for the entries of θ that are fixed, and a warning says if anything else was added."""
    origin: Origin = model.odr_field
    old, fitter, loss = origin.findings, origin.fitter, origin.fitter.loss
    assert isinstance(loss, LinesLoss)
    theta, mean, std = old.theta.copy(), fitter.beliefs.mean.copy(), fitter.beliefs.std.copy()
    fixed = np.zeros(len(theta), dtype=bool)
    for k, variable in algebra.entries(model, old.system, old.active).items():
        theta[k], fixed[k] = variable.value, variable.fixed
    mean[fixed], std[fixed] = theta[fixed], 1e-12 * std[fixed]
    fitter = replace(fitter, beliefs=replace(fitter.beliefs, mean=mean, std=std))
    states = [algebra.states_of(model, number, run) for number, run in enumerate(loss.runs)]
    try:
        fit = fitter.fit(old.active, theta, LinesLocal(loss, theta, old.active, states), 0, SOLVED)
    except np.linalg.LinAlgError:
        fit = None
    added = sorted(set(model.component_map()) - origin.components)
    if fit is None or not (fit.converged or added):
        raise InputError("The model is not solved. Solve it after its last change, and check that it is at an optimum.")
    free = ~fixed[old.active]
    findings = replace(
        old,
        rule=LINES,
        theta=theta,
        covariance=fitter.covariance(fit) * free * free[:, None],
        evidence=fit.evidence,
        outcome=Outcome("optimal"),
        states=tuple(run.grid(own) for run, own in zip(loss.runs, states, strict=True)),
        misfit=2 * fit.local.value,
        expected=float(loss.expected),
        unexplained=unexplained(fitter, fit),
        solver=solver,
    )
    found = list(warnings(Subject(replace(findings, weight=None), allowed(loss.expected), std, None, (), False)))
    found += [warning for warning in old.warnings if warning.code in KEPT]
    if added:
        message = f"The errors and the evidence do not allow for what was added to the model: {', '.join(added)}."
        found.append(ResultWarning("edited_loss", message))
    return replace(findings, warnings=tuple(found))
