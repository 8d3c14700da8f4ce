"""What one fit teaches the next: the form of the noise, the size of the terms, and how fine the mesh must be."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation import mesh
from odr_pyomo.fitting.fitter import Solution
from odr_pyomo.noise.correlation import with_correlation_of
from odr_pyomo.noise.hyperparameters import Hyperparameters, declared_floor, mesh_is_fixed
from odr_pyomo.noise.tuning import Tuned
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.problem import Point

log = logging.getLogger("odr_pyomo")


def learned(tuned: Tuned, solution: Solution, point: Point) -> Hyperparameters:
    """The tuned hyperparameters, with all else that `solution` shows. `point` has a value for every parameter."""
    with np.errstate(all="ignore"):
        errors = loss_of(solution.problem).errors(solution.point)
    measurement = tuned.hyper.measurement.after_fit(errors, tuned.residual_share, solution)
    hyper = replace(tuned.hyper, measurement=with_correlation_of(measurement, errors, tuned.residual_share))
    if solution.problem.system.uses.any():
        hyper = hyper.with_prior_at(point).with_room_for(point.theta, solution.active)
    return hyper if mesh_is_fixed(hyper.specification) else _refined(hyper, solution)


def _refined(hyper: Hyperparameters, solution: Solution) -> Hyperparameters:
    specification, record = hyper.specification, hyper.record
    hard = not hyper.target.any() and not np.any(hyper.floor)
    try:
        error, size = linearise(solution.problem, solution.point).truncation()
    except np.linalg.LinAlgError:
        return hyper
    excess = size / (mesh.DETECTABLE_WHEN_HARD if hard else mesh.DETECTABLE)
    if not excess > 1:
        return hyper
    room = mesh.most_points(specification.record) - len(record.times)
    if room > 0:
        record = mesh.refined(record, error, hyper.precision, excess, room)
        log.info("refining the mesh to %d points", len(record.times))
        return replace(hyper, record=record, floor=declared_floor(specification, record))
    if hard or specification.noise.dynamics_std is not None:
        return hyper
    return replace(hyper, floor=np.hypot(hyper.floor, 3 * mesh.envelope(error)))


def alike(new: Hyperparameters, old: Hyperparameters) -> bool:
    """Whether a search under `new` would only repeat the one under `old`, but for the noise levels."""
    return (
        new.record is old.record
        and new.floor is old.floor
        and np.array_equal(new.noisy, old.noisy)
        and np.allclose(new.prior_std, old.prior_std, rtol=0.3, atol=0)
        and np.allclose(new.measurement.std, old.measurement.std, rtol=0.1, atol=0)
        and np.allclose(new.measurement.correlation, old.measurement.correlation, atol=0.01)
    )
