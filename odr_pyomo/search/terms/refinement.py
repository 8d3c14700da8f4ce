"""What one fit teaches the next: the form of the noise, the size of the terms, and how fine the mesh must be."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation import elements, mesh
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.correlation import with_correlation_of
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, declared_floor, mesh_is_fixed
from odr_pyomo.estimate.noise.tuning import Tuned
from odr_pyomo.estimate.scales import has_default_prior, with_default_priors
from odr_pyomo.estimate.starts import options
from odr_pyomo.objective.linearisation import Linearisation, linearise
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.objective.stiffness import fastest_decay
from odr_pyomo.problem.problem import Point, Record
from odr_pyomo.search.terms.breaks import following_breaks

log = logging.getLogger("odr_pyomo")


def learned(tuned: Tuned, solution: Solution, point: Point) -> Hyperparameters:
    """The tuned hyperparameters, with all else that `solution` shows. `point` has a value for every parameter."""
    with np.errstate(all="ignore"):
        errors = loss_of(solution.problem).errors(solution.point)
    measurement = tuned.hyper.measurement.after_fit(errors, tuned.residual_share, solution)
    hyper = replace(tuned.hyper, measurement=with_correlation_of(measurement, errors, tuned.residual_share))
    system = solution.problem.system
    if system.uses.any():
        hyper = hyper.with_prior_at(point).with_room_for(point.theta, solution.active)
    elif has_default_prior(system).any():
        mean, std = with_default_priors(system, hyper.record, point.theta, hyper.prior_mean, hyper.prior_std)
        hyper = replace(hyper, prior_mean=mean, prior_std=std)
    return hyper if mesh_is_fixed(hyper.specification) else following_breaks(_refined(hyper, solution), solution)


def _refined(hyper: Hyperparameters, solution: Solution) -> Hyperparameters:
    specification, record = hyper.specification, hyper.record
    hard, stiff = not hyper.target.any() and not np.any(hyper.floor), scheme_of(record).stiff
    try:
        here = linearise(solution.problem, solution.point)
    except np.linalg.LinAlgError:
        return hyper
    if not stiff and _needs_stiff_rule(hyper, here):
        log.info("changing to the stiff rule")
        return _on(hyper, elements.collocated(elements.knots(record, specification.record)))
    error, size = here.truncation()
    excess = size / mesh.detectable(record, hard)
    if not excess > 1:
        return hyper
    room = mesh.most_points(specification.record, stiff) - len(record.times)
    if room > 0:
        if stiff:
            record = elements.refined(record, here.truncation_shares(error), excess, room)
        else:
            record = mesh.refined(record, error, hyper.precision, excess, room)
        log.info("refining the mesh to %d points", len(record.times))
        return _on(hyper, record)
    if hard or specification.noise.dynamics_std is not None:
        return hyper
    return replace(hyper, floor=np.hypot(hyper.floor, 3 * mesh.envelope(error)))


def _needs_stiff_rule(hyper: Hyperparameters, here: Linearisation) -> bool:
    """Under soft dynamics a fast decay may be no more than a way to follow the noise, so only tight ones count."""
    specification = hyper.specification
    if not options.may_change_rule(specification) or hyper.softened(by=30):
        return False
    return fastest_decay(here.evaluation, hyper.record.steps) > options.stiffness_borne(specification)


def _on(hyper: Hyperparameters, record: Record) -> Hyperparameters:
    return replace(hyper, record=record, floor=declared_floor(hyper.specification, record))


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
