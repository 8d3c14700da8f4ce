"""A fit that its starting values do not decide.

A poor start ends on a plateau, where a parameter has no effect, or in a valley far from the data. Neither may be
reported as what the data say. So such a fit is made again: with the idle parameters at the size that the data
suggest, from random starts, and from the other of the two kinds of first trajectory. The likeliest end is kept.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.entries import carried
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.noise.smoothing import first_noise
from odr_pyomo.estimate.scales import has_default_prior, scales
from odr_pyomo.estimate.starts import options
from odr_pyomo.estimate.starts.initial import for_shooting, shoots, smoothed
from odr_pyomo.estimate.starts.plain_shooting import shoot_plainly
from odr_pyomo.estimate.starts.shooting import Shot
from odr_pyomo.estimate.starts.values import drawn, first_theta, from_scales, started_at
from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import LOCAL_OPTIMUM, ResultWarning, StartEnd
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.proposers.competition import explain, leaves_a_pattern
from odr_pyomo.search.proposers.reading import Reading
from odr_pyomo.search.terms.first.multistart import Beginning, multistart
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")

#: A fit is poor whose errors are this many times the noise, as declared or as the roughness of the data shows it,
#: and this share of the columns' variance. Real data are rarely fitted to their noise.
POOR, UNEXPLAINED = 2.0, 0.1
#: The starts for another try. A record of more sample times than `SMALL` gets the fewer, and only for a clear sign.
MORE_STARTS, FEWER_STARTS, SMALL = 8, 3, 300
#: Plain shooting integrates each run once for each unknown, at every step. It is tried up to this many
#: integrations, and this many sample times.
MOST_INTEGRATIONS, MOST_TIMES = 40, 1000
#: Another end must be likelier by this many nats.
WORTH_A_CHANGE = 0.1
#: A fit that shooting beats by this many nats has failed.
CLEARLY_BETTER = 10.0


def from_good_starts(
    specification: Specification, fitter: Fitter, workers: Workers
) -> tuple[Reading, tuple[StartEnd, ...]]:
    """The search's outcome, and where each start ended if several were asked for."""
    system, ends = specification.system, tuple[StartEnd, ...]()
    if not options.complete(specification) or not (system.required & ~system.selectable).any():
        return explain(specification, fitter, workers), ends
    chosen = specification
    if (specification.starts or 0) > 1:
        beginning = Beginning.of(*smoothed(specification), fitter)
        best, ends = multistart(beginning, drawn(specification, specification.starts or 1), fitter, workers)
        chosen = _from(specification, best, beginning.shooting) if best else specification

    found, error, shots = None, None, list[Shot]()
    try:
        found = explain(chosen, fitter, workers)
    except ConvergenceError as raised:
        error = raised
    if specification.search.uses("restarts") and specification.starts != 1:
        for other in _other_ways(specification, found.stage if found else None, fitter, shots):
            try:
                rival = explain(other, fitter, workers)
            except (ConvergenceError, InputError):  # a start of our own choosing may be one where a term is undefined
                continue
            if found is None or _cost(rival.stage) < _cost(found.stage) - WORTH_A_CHANGE:
                found = rival
            if not _poor(found.stage):
                break
    if found is None:
        raise error or AssertionError
    if any(_far_better(shot, found.stage) for shot in shots):
        names = ", ".join(f"{system.names[k]} = {shots[0].point.theta[k]:.4g}" for k in np.flatnonzero(system.required))
        message = (
            f"Integrating the equations with {names} follows the data far more closely than this fit does. The "
            "optimiser could not settle there, which is no fault of the model or the data. Start from those values, "
            "or try another solver."
        )
        found = replace(found, doubts=(ResultWarning(LOCAL_OPTIMUM, message), *found.doubts))
    return found, ends


def _from(specification: Specification, shot: Shot, shooting: bool = True) -> Specification:
    started = replace(started_at(specification, shot.point, shot.hyper.record), starts=None)
    return options.with_first_trajectory(started, integrated=shooting)


def _other_ways(
    specification: Specification, stage: Stage | None, fitter: Fitter, shots: list[Shot]
) -> Iterator[Specification]:
    """The same problem from other starts, as far as the fit at `stage` gives reason to try them.

    The best fit by shooting is added to `shots`.
    """
    samples, failed = len(specification.record.times), stage is None or not np.isfinite(_cost(stage))
    system = specification.system
    idle, end, std = np.zeros(system.size, dtype=bool), first_theta(specification), np.zeros(system.size)
    if stage is not None and not failed:  # its reading of the data may have further parameters
        own = stage.solution.problem.system
        idle, end, std = (
            carried(v, own, system, 0) for v in (_idle(stage), stage.solution.point.theta, stage.solution.std)
        )
    poor = stage is None or failed or _poor(stage)
    doubtful = poor or (stage is not None and leaves_a_pattern(stage))
    poor = poor and (failed or bool(idle.any()) or samples <= SMALL)
    if not (doubtful or idle.any()):
        return
    hyper, point, unseen = smoothed(specification)
    thetas = [from_scales(specification, end, idle)] if idle.any() else []
    if doubtful and not specification.starts:  # the first is the user's own: no fit may do worse than shooting does
        thetas += drawn(
            specification, 1 if system.delays() or not poor else MORE_STARTS if samples <= SMALL else FEWER_STARTS
        )
    if options.may_integrate(specification) and samples <= options.LONG:
        log.info("trying other starts")
        best, beginning = None, Beginning(*for_shooting(hyper, point, unseen, fitter), shooting=True)
        for theta in thetas:
            shot = beginning.fit(theta, fitter)
            if shot and shot.cost < (best.cost if best else np.inf):
                best = shot
                if not _misses(shot.hyper, shot.point):
                    break
        if _worth_plain_shooting(specification):
            shot = shoot_plainly(beginning.hyper, Point(beginning.states, point.theta), fitter.supervision.check)
            best = shot if shot and shot.cost < (best.cost if best else np.inf) - WORTH_A_CHANGE else best
        shots.extend([best] if best else [])
        # Exact equations that do far worse than the present fit are not worth a second fit of a long record.
        behind = (
            stage and best and not (poor or idle.any()) and best.cost > _cost(stage) + specification.search.decisive
        )
        if best and not behind and (failed or _moved(end, std, best.point.theta, idle)[system.required].any()):
            yield _from(specification, best)
    if not poor:
        return
    if shoots(hyper, unseen):
        yield options.with_first_trajectory(specification, integrated=False)
    first = first_theta(specification)
    if not np.allclose(
        sized := from_scales(specification, first, ~specification.system.selectable), first, rtol=0.9, atol=0
    ):
        yield options.with_first_trajectory(
            started_at(specification, Point(point.states, sized), hyper.record), integrated=False
        )


def _worth_plain_shooting(specification: Specification) -> bool:
    """Whether it is quick, and can hold all that is declared. With a delay, every shot is a plain one."""
    system, record = specification.system, specification.record
    unknowns = system.required.sum() + np.isnan(record.known[record.edges[:-1]]).sum()
    small = len(record.times) <= MOST_TIMES and unknowns * len(record.runs) <= MOST_INTEGRATIONS
    tied = system.effects or system.relations.equal.any()
    return bool(small and not (tied or system.delays()) and specification.search.uses("plain_shooting"))


@np.errstate(all="ignore")
def _far_better(shot: Shot, stage: Stage) -> bool:
    """Whether `shot` meets the constraints, and clearly beats the fit by that fit's own loss."""
    problem, point, system = stage.solution.problem, stage.solution.point, shot.hyper.specification.system
    relations, states = system.relations, shot.point.states
    slack = relations.matrix @ shot.point.theta + relations.offset
    feasible = np.all(np.where(relations.equal, np.abs(slack), -slack) <= 1e-9) and np.all(
        (states >= system.state_lower) & (states <= system.state_upper)
    )
    if not feasible or problem.correlation.any() or problem.working is not None or system.effects:
        return False
    loss, theta = Loss(problem), carried(shot.point.theta, system, problem.system, point.theta)
    errors, column = (
        (loss.errors(point), Loss(shot.hyper.problem(system.required)).errors(shot.point)),
        problem.record.column,
    )
    own, other = (np.bincount(column, (each / problem.measurement_std) ** 2) for each in errors)
    # A level that is estimated would follow the errors down.
    gains = np.where(stage.hyper.measurement.unknown, np.bincount(column) * np.log(own / other), own - other) / 2
    return bool(gains.sum() + loss.prior(point.theta) - loss.prior(theta) > CLEARLY_BETTER)


def _cost(stage: Stage) -> float:
    """The score without the Occam factor, which would favour an end where parameters have no effect."""
    if not stage.solution.converged or stage.solution.laplace is None:
        return np.inf
    settings, hyper = stage.hyper.specification.search, stage.hyper
    # Equations that could only be held loosely are no model of the data, whatever they score.
    owed = settings.worth_a_noise_model * hyper.found_noisy.any() + settings.decisive * hyper.softened(10)
    return stage.score - stage.solution.laplace.minimum.occam + owed


def _idle(stage: Stage) -> Mask:
    """The parameters whose size the fit leaves open."""
    system, theta = stage.solution.problem.system, stage.solution.point.theta
    size = np.maximum(np.abs(theta), scales(system, stage.hyper.record))
    return has_default_prior(system) & (stage.solution.std > np.minimum(size, stage.solution.problem.prior_std / 2))


def _moved(own: Floats, std: Floats, theta: Floats, idle: Mask) -> Mask:
    """The entries in which `theta` is another optimum than `own`."""
    apart = np.where(idle, np.abs(theta) < np.abs(own) / 10, np.abs(theta - own) > std + 1e-6 * np.abs(own))
    return apart | (idle & (np.abs(own) < np.abs(theta) / 10))


def _poor(stage: Stage) -> bool:
    hyper = stage.hyper
    return (
        not stage.solution.converged
        or bool(hyper.found_noisy.any())
        or hyper.softened(10)
        or _misses(hyper, stage.solution.point)
    )


@np.errstate(all="ignore")
def _misses(hyper: Hyperparameters, point: Point) -> bool:
    """Whether the fit leaves far more of some column than its noise."""
    measurement = hyper.measurement
    errors = Loss(hyper.problem(hyper.specification.system.required)).errors(point)
    missed, shares = False, []
    for c, own in enumerate(measurement.members):
        series, regular = measurement.series(c), own[measurement.regular(c)]
        noise = min(first_noise(series), series.value.std() / 4) if measurement.unknown[c] else measurement.std[regular]
        if len(regular):
            missed |= not np.mean((errors[regular] / noise) ** 2) < POOR**2
            shares.append(np.mean(errors[regular] ** 2) / series.value.var())
    return missed and not np.mean(shares) < UNEXPLAINED
