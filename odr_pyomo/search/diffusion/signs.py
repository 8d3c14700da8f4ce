"""Cheap signs that a record follows a random law. They decide only whether the filter gets its look."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.starts.initial import StartKind, first_model, smoothed
from odr_pyomo.objective.linearisation import Linearisation, Step, linearise
from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.diffusion.leftover import explained, powers
from odr_pyomo.search.growth.library import with_cubic_terms

#: Roughness is judged on this many sample times.
HEAD = 1000
#: To fit a larger library whole would cost more than the search, and a filter over it far more.
MOST_CANDIDATES = 1000
#: The softest dynamics must beat ones that are this much tighter, by so many nats, at each of so many steps of a fit.
TIGHTER, CLEARLY, STEPS = 5.0, 3.0, 3


def head(specification: Specification) -> Specification | None:
    """The first sample times of the record. None if they lack a column."""
    runs, kept, left = [], [], HEAD
    for run in specification.record.runs:
        mesh = run.mesh[: max(left, 0)]
        kept.append(keep := run.time <= mesh[-1] if len(mesh) > 10 else np.zeros(len(run.time), dtype=bool))
        if keep.any():
            own = {name: getattr(run, name)[keep] for name in ("time", "column", "value")}
            runs.append(replace(run, mesh=mesh, censoring=None, **own))
        left -= len(mesh)
    if not runs:
        return None
    record, noise = replace(specification.record, runs=tuple(runs)), specification.noise
    columns = (record.value[record.column == c] for c in range(len(noise.columns)))
    if any(len(values) < 10 or not np.ptp(values) for values in columns):
        return None
    if len(record.value) == len(specification.record.value):
        return specification
    return replace(
        specification, record=record, noise=replace(noise, error_bars=noise.error_bars[np.concatenate(kept)])
    )


@np.errstate(all="ignore")
def is_rough(specification: Specification) -> bool:
    """Whether even the whole library, about the smoothed data, needs dynamics as soft as a search ever begins with."""
    if len(specification.system.coefficients) > MOST_CANDIDATES or (part := head(specification)) is None:
        return False
    hyper, point, unseen = smoothed(part)
    if unseen.any():
        return False
    hyper, active, starts = with_cubic_terms(*first_model(hyper, point, StartKind.SMOOTHED))
    active = hyper.specification.system.complete(np.ones_like(active))
    tight = replace(hyper, slack=np.where(hyper.estimated, hyper.slack / TIGHTER, hyper.slack))
    point = starts[0]
    try:
        for _ in range(STEPS):  # the smoother's own errors look rough, and each step of the fit takes some away
            soft = _step(hyper, active, point)
            if not _evidence(soft) < _evidence(_step(tight, active, point)) - CLEARLY:
                return False
            point = soft.point
    except np.linalg.LinAlgError:
        return point is not starts[0]
    return True


def _step(hyper: Hyperparameters, active: Mask, point: Point) -> Step:
    return Linearisation(Loss(hyper.problem(active)), point).step


def _evidence(step: Step) -> float:
    return step.quadratic.evidence(step.minimum)


@np.errstate(all="ignore")
def is_uneven(solution: Solution) -> bool:
    """Whether the size of the process noise that a fit has needed goes with the states, or two such noises together."""
    problem, states = solution.problem, solution.point.states
    try:
        multipliers = linearise(problem, solution.point).step.multipliers
    except np.linalg.LinAlgError:
        return False
    rows = np.intersect1d(np.flatnonzero(problem.record.steps > 0), problem.record.point)
    kicks = (multipliers[:, : states.shape[1]] * problem.dynamics_std)[np.ix_(rows, problem.process_noise > 0)].T
    shapes = powers(states[rows], 2)
    if any(explained(size - size.mean(), shapes) for size in np.abs(kicks)):
        return True
    return any(explained(one, other[:, None]) for i, one in enumerate(kicks) for other in kicks[:i])
