"""Fits of a complete model from many starts. Each depends on its start alone, so workers change no result."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.estimate.fitter import Fitter, from_point
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.starts import options
from odr_pyomo.estimate.starts.initial import for_shooting, shot_from
from odr_pyomo.estimate.starts.shooting import Shot
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import StartEnd
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.terms.best_so_far import offer
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")

#: From this many starts on, they are worth starting a process on each core for.
WORTH_WORKERS = 12


@dataclass(frozen=True, eq=False)
class Beginning:
    """What all starts share: the first hyperparameters and trajectory, and whether each is fitted by shooting."""

    hyper: Hyperparameters
    states: Floats
    shooting: bool

    @staticmethod
    def of(hyper: Hyperparameters, point: Point, unseen: Mask, fitter: Fitter) -> Beginning:
        """Well-sampled states give a better trajectory than an integrator can, above all under chaos."""
        specification = hyper.specification
        helps = unseen.any() or options.sparse(specification) or scheme_of(hyper.record).stiff
        if helps and options.may_integrate(specification) and options.shoots_quickly(specification):
            return Beginning(*for_shooting(hyper, point, unseen, fitter), shooting=True)
        return Beginning(hyper, point.states, shooting=False)

    def fit(self, theta: Floats, fitter: Fitter) -> Shot | None:
        start = Point(self.states, theta)
        if self.shooting:
            return shot_from(self.hyper, start, fitter)
        hyper = self.hyper.with_prior_at(start)
        solution = fitter.fit(hyper.problem(hyper.specification.system.required), start)
        if solution.laplace is None:
            return None
        return Shot(hyper, solution.point, solution.score - solution.laplace.minimum.occam, solution.converged)


def multistart(
    beginning: Beginning, thetas: Sequence[Floats], fitter: Fitter, workers: Workers
) -> tuple[Shot | None, tuple[StartEnd, ...]]:
    """The best fit, and where each start ended."""
    log.info("fitting from %d starts", len(thetas))
    if workers.requested or (workers.count is None and beginning.shooting and len(thetas) >= WORTH_WORKERS):
        shots = workers.map(_fits, thetas, beginning, fitter.for_worker())
    else:
        shots = _fits(thetas, beginning, fitter)
    shots = [shot if shot and np.isfinite(shot.cost) else None for shot in shots]
    best = min(filter(None, shots), key=lambda shot: shot.cost, default=None)
    system = beginning.hyper.specification.system
    own = np.flatnonzero(system.required & ~system.selectable)
    ends = []
    for theta, shot in zip(thetas, shots, strict=True):
        end = StartEnd(tuple(system.names[k] for k in own), theta[own], np.nan * theta[own], np.nan, "failed")
        if shot and best:
            status = "converged" if shot.converged else "stopped"
            end = replace(end, end=shot.point.theta[own], behind=shot.cost - best.cost, status=status)
        ends.append(end)
    return best, tuple(ends)


def _fits(thetas: Sequence[Floats], beginning: Beginning, fitter: Fitter) -> list[Shot | None]:
    shots, least = [], np.inf
    for theta in thetas:
        shots.append(shot := beginning.fit(theta, fitter))
        if shot and shot.converged and shot.cost < least:
            least, problem = shot.cost, shot.hyper.problem(shot.hyper.specification.system.required)
            if (solution := from_point(problem, shot.point, Outcome("optimal"), "embedded")).converged:
                offer(fitter, shot.hyper, solution, solution.score)
    return shots
