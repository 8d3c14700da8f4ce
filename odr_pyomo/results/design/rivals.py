"""The models that the data leave open, each with its Gaussian posterior, in the entries of θ that any of them has."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.problem import Point
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.search.plan import plan_for
from odr_pyomo.solvers.embedded import Embedded

#: The terms are in doubt while the chosen model has less weight than this.
SURE = 0.99


@dataclass(frozen=True, eq=False)
class Rivals:
    """The chosen model comes first. Each array has a row for each model."""

    findings: Findings
    active: Mask
    weights: Floats
    #: All of θ. A parameter that a model does not use has the value that the best model with it gives it.
    theta: Floats
    #: The entries of θ that some model has, and each model's covariance of those.
    index: Indices
    covariance: Floats
    #: The covariance of the model that has all their terms.
    joint: Floats

    @property
    def in_doubt(self) -> bool:
        return bool(self.weights[0] < SURE)

    @property
    def plausibility(self) -> Floats:
        """How much to plan for each being true. It is flatter than the weights, which after a poor first run show
        mostly the prior's taste for few and simple terms.
        """
        return np.sqrt(self.weights) / np.sqrt(self.weights).sum()

    def as_findings(self, active: Mask) -> Findings:
        return replace(self.findings, problem=replace(self.findings.problem, active=active))


def rivals_of(result: Analysis) -> Rivals:
    findings, problem = result.findings, result.findings.problem
    covariance = np.zeros((problem.system.size,) * 2)
    covariance[np.ix_(problem.active, problem.active)] = findings.covariance
    models = [(problem.active, findings.weight or 1.0, findings.point.theta, covariance)]
    if findings.rivals and (findings.weight or 1.0) < SURE:
        others, joint = _refitted(result)
        models, covariance = models + others, covariance if joint is None else joint
    active, weights, theta, covariances = map(np.array, zip(*models, strict=True))
    index = np.flatnonzero(active.any(axis=0))
    best_user = active.argmax(axis=0), np.arange(problem.system.size)
    theta = np.where(active | problem.system.selectable, theta, theta[best_user])
    own = np.ix_(index, index)
    return Rivals(findings, active, weights / weights.sum(), theta, index, covariances[:, *own], covariance[own])


def _refitted(result: Analysis) -> tuple[list[tuple[Mask, float, Floats, Floats]], Floats | None]:
    """Each rival under the chosen model's noise levels, by its fit or else its closed form; and `Rivals.joint`."""
    if result.edited and result.edit is None:
        raise InputError(
            "The rivals of this result obey an edit, which is code and is not stored. Pass it again: "
            "`odr.load(path, edit=your_function)`."
        )
    findings, size = result.findings, result.findings.problem.system.size
    fitter = plan_for(None, None, False, result.edit).searching if result.edit else Fitter(Embedded())
    base, models = fitter.fit(findings.problem, findings.point), []
    if base.laplace is None:
        return [], None
    union = np.any([base.active, *(rival.active for rival in findings.rivals)], axis=0)
    wide = base.laplace.wider(np.flatnonzero(union))
    for rival in findings.rivals:
        if (minimum := wide.minimise(rival.active)) is None:
            continue
        quadratic, start = wide, Point(base.point.states, wide.scatter(minimum.theta, base.point.theta))
        fit = fitter.fit(replace(findings.problem, active=rival.active), start)
        if fit.converged and fit.laplace is not None:
            quadratic, minimum = fit.laplace.quadratic, fit.laplace.minimum
        theta = quadratic.scatter(minimum.theta, start.theta)
        models.append((rival.active, rival.weight, theta, _covariance(quadratic, minimum, size)))
    whole = wide.minimise(union)
    return models, None if whole is None else _covariance(wide, whole, size)


def _covariance(quadratic: Quadratic, minimum: Minimum, size: int) -> Floats:
    root = np.zeros((size, minimum.root.shape[1]))
    root[quadratic.index] = minimum.root[: len(quadratic.index)]
    return root @ root.T
