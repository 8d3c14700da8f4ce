"""What one fit teaches the next: the form of the noise, the size of the terms, and how fine the mesh must be."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from odr_pyomo.inference import mesh
from odr_pyomo.inference.conditions import Conditions, declared_floor, mesh_is_fixed
from odr_pyomo.inference.correlation import with_correlation_of
from odr_pyomo.inference.route import Solution
from odr_pyomo.inference.tuning import Tuned
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.problem import Point

log = logging.getLogger("odr_pyomo")


def learned(tuned: Tuned, solution: Solution, point: Point) -> Conditions:
    """The tuned conditions, with all else that `solution` shows. `point` has a value for every parameter."""
    with np.errstate(all="ignore"):
        errors = loss_of(solution.problem).errors(solution.point)
    instrument = tuned.conditions.instrument.after_fit(errors, tuned.stiffness)
    conditions = replace(tuned.conditions, instrument=with_correlation_of(instrument, errors, tuned.stiffness))
    if solution.problem.system.uses.any():
        conditions = conditions.with_prior_at(point).with_room_for(point.theta, solution.active)
    return conditions if mesh_is_fixed(conditions.specification) else _refined(conditions, solution)


def _refined(conditions: Conditions, solution: Solution) -> Conditions:
    specification, record = conditions.specification, conditions.record
    hard = not conditions.target.any() and not np.any(conditions.floor)
    try:
        error, size = mesh.truncation(linearise(solution.problem, solution.point))
    except np.linalg.LinAlgError:
        return conditions
    excess = size / (mesh.DETECTABLE_WHEN_HARD if hard else mesh.DETECTABLE)
    if not excess > 1:
        return conditions
    room = mesh.most_points(specification.record) - len(record.times)
    if room > 0:
        record = mesh.refined(record, error, conditions.precision, excess, room)
        log.info("refining the mesh to %d points", len(record.times))
        return replace(conditions, record=record, floor=declared_floor(specification, record))
    if hard or specification.noise.dynamics_std is not None:
        return conditions
    return replace(conditions, floor=np.hypot(conditions.floor, 3 * mesh.envelope(error)))


def alike(new: Conditions, old: Conditions) -> bool:
    """Whether a search under `new` would only repeat the one under `old`, but for the noise levels."""
    return (
        new.record is old.record
        and new.floor is old.floor
        and np.array_equal(new.noisy, old.noisy)
        and np.allclose(new.prior_std, old.prior_std, rtol=0.3, atol=0)
        and np.allclose(new.instrument.std, old.instrument.std, rtol=0.1, atol=0)
        and np.allclose(new.instrument.correlation, old.instrument.correlation, atol=0.01)
    )
