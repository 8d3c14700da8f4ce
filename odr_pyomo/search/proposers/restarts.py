"""A fit that its starting values do not decide.

A poor start ends on a plateau, where a parameter has no effect, or in a valley far from the data. Neither may be
reported as what the data say. So such a fit is made again: with the idle parameters at the size that the data
suggest, from random starts, and from the other of the two kinds of first trajectory. The likeliest end is kept.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from odr_pyomo.declarations.specification import Specification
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
from odr_pyomo.problem.problem import Point, Record
from odr_pyomo.search.proposers.alternative import Alternative, Doubt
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


def best_of_starts(
    specification: Specification, fitter: Fitter, workers: Workers
) -> tuple[Specification, tuple[StartEnd, ...]]:
    """Where several starts of a complete model were asked for: starting at the best end, and where each ended."""
    if (specification.starts or 0) < 2 or not _has_starts(specification):
        return specification, ()
    beginning = Beginning.of(*smoothed(specification), fitter)
    best, ends = multistart(beginning, drawn(specification, specification.starts or 1), fitter, workers)
    if best is None:
        return specification, ends
    started = started_at(specification, best.point, best.hyper.record)
    return options.with_first_trajectory(started, integrated=beginning.shooting), ends


def _has_starts(specification: Specification) -> bool:
    system = specification.system
    return options.complete(specification) and bool((system.required & ~system.selectable).any())


def restarts(specification: Specification, stage: Stage | None, fitter: Fitter) -> Iterator[Alternative | Doubt]:
    """The same problem from other starts, as far as the fit at `stage` gives reason to try them."""
    stage = stage if stage and stage.solution.converged else None
    poor = stage is None or _poor(stage)
    if _has_starts(specification) and specification.starts != 1:
        yield from _other_starts(specification, stage, fitter, poor)
    noise = specification.noise
    open_ = any(not column.known for column in noise.columns) and not any(c.likelihood for c in noise.columns)
    plain = noise.may_be_exact and not specification.system.effects
    if open_ and plain and (stage is None or (poor and _has_starts(specification) and not stage.hyper.noisy.any())):
        yield _restart("a start from a wide noise level", _from_above)


def _restart(description: str, start: Callable[[Specification], Specification]) -> Alternative:
    return Alternative(description, {}, WORTH_A_CHANGE, start=start, margin=np.inf)


def _from_above(specification: Specification) -> Specification:
    """A fit by simulation error: exact dynamics, with all that they miss counted as white noise.

    The first noise level is usually the roughness of the data. On a precise record of a rig that the model only
    approximates, that is hundreds of times below the misfit, and the equations cannot be tightened.
    """
    noise = specification.noise
    columns = tuple(replace(own, correlation=own.correlation or 0.0) for own in noise.columns)
    noise = replace(noise, columns=columns, process=np.zeros_like(noise.process))
    return replace(specification, noise=noise, search=replace(specification.search, from_above=True))


def _other_starts(
    specification: Specification, stage: Stage | None, fitter: Fitter, poor: bool
) -> Iterator[Alternative | Doubt]:
    system, samples, first = specification.system, len(specification.record.times), first_theta(specification)
    idle, end, std = np.zeros(system.size, dtype=bool), first, np.zeros(system.size)
    if stage is not None:  # its reading of the data may have further parameters
        solution = stage.solution
        idle, end, std = (
            carried(v, solution.problem.system, system, 0) for v in (_idle(stage), solution.point.theta, solution.std)
        )
    doubtful = poor or (stage is not None and stage.leaves_a_pattern)
    poor = poor and (stage is None or bool(idle.any()) or samples <= SMALL)
    if not (doubtful or idle.any()):
        return
    hyper, point, unseen = smoothed(specification)
    thetas = [from_scales(specification, end, idle)] if idle.any() else []
    if doubtful and not specification.starts:  # the first is the user's own: no fit may do worse than shooting does
        more = MORE_STARTS if samples <= SMALL else FEWER_STARTS
        thetas += drawn(specification, more if poor and options.shoots_quickly(specification) else 1)
    if options.may_integrate(specification) and samples <= options.LONG:
        beginning = Beginning(*for_shooting(hyper, point, unseen, fitter), shooting=True)
        if shot := _best_shot(beginning, thetas, first, fitter):
            yield partial(_beaten_by, shot)
            # Exact equations that do far worse than the present fit are not worth a second fit of a long record.
            behind = stage and not (poor or idle.any()) and shot.cost > stage.score + specification.search.decisive
            if not behind and (stage is None or _moved(end, std, shot.point.theta, idle)[system.required].any()):
                yield _restart("a start by shooting", partial(_started, shot.point, shot.hyper.record, True))
    if poor and shoots(hyper, unseen):
        yield _restart("a start from the smoothed data", partial(options.with_first_trajectory, integrated=False))
    if poor and not np.allclose(
        sized := from_scales(specification, first, ~system.selectable), first, rtol=0.9, atol=0
    ):
        start = partial(_started, Point(point.states, sized), hyper.record, False)
        yield _restart("a start at the sizes that the data suggest", start)


def _started(point: Point, record: Record, shooting: bool, specification: Specification) -> Specification:
    return options.with_first_trajectory(replace(started_at(specification, point, record), starts=None), shooting)


def _best_shot(beginning: Beginning, thetas: list[Floats], first: Floats, fitter: Fitter) -> Shot | None:
    log.info("trying other starts")
    best = None
    for theta in thetas:
        if (shot := beginning.fit(theta, fitter)) and shot.cost < (best.cost if best else np.inf):
            best = shot
            if not _misses(shot.hyper, shot.point):
                break
    if _worth_plain_shooting(beginning.hyper.specification):
        shot = shoot_plainly(beginning.hyper, Point(beginning.states, first), fitter.supervision.check)
        best = shot if shot and shot.cost < (best.cost if best else np.inf) - WORTH_A_CHANGE else best
    return best


def _beaten_by(shot: Shot, stage: Stage) -> ResultWarning | None:
    system = shot.hyper.specification.system
    if not _far_better(shot, stage):
        return None
    names = ", ".join(f"{system.names[k]} = {shot.point.theta[k]:.4g}" for k in np.flatnonzero(system.required))
    return ResultWarning(
        LOCAL_OPTIMUM,
        f"Integrating the equations with {names} follows the data far more closely than this fit does. The optimiser "
        "could not settle there, which is no fault of the model or the data. Start from those values, or try another "
        "solver.",
    )


def _worth_plain_shooting(specification: Specification) -> bool:
    """Whether it is quick, and can hold all that is declared. Where shots are not quick, each is a plain one."""
    system, record = specification.system, specification.record
    unknowns = system.required.sum() + np.isnan(record.known[record.edges[:-1]]).sum()
    small = len(record.times) <= MOST_TIMES and unknowns * len(record.runs) <= MOST_INTEGRATIONS
    tied = system.effects or system.relations.equal.any()
    return bool(
        small and not tied and options.shoots_quickly(specification) and specification.search.uses("plain_shooting")
    )


@np.errstate(all="ignore")
def _far_better(shot: Shot, stage: Stage) -> bool:
    """Whether `shot` meets the constraints, and clearly beats the fit by that fit's own loss."""
    problem, point, system = stage.solution.problem, stage.solution.point, shot.hyper.specification.system
    relations, states = system.relations, shot.point.states
    slack = relations.matrix @ shot.point.theta + relations.offset
    feasible = np.all(np.where(relations.equal, np.abs(slack), -slack) <= 1e-9) and np.all(
        (states >= system.state_lower) & (states <= system.state_upper)
    )
    if (
        not feasible
        or len(problem.record.value) != len(shot.hyper.record.value)
        or problem.correlation.any()
        or problem.working is not None
        or system.effects
    ):
        return False
    loss, theta = Loss(problem), carried(shot.point.theta, system, problem.system, point.theta)
    errors, column = (
        (loss.errors(point), Loss(shot.hyper.problem(system.required)).errors(shot.point)),
        problem.record.column,
    )
    own, other = (np.bincount(column, (each / problem.measurement_std) ** 2) for each in errors)
    # A level that is estimated would follow the errors down.
    gains = np.where(stage.hyper.measurement.unknown, np.bincount(column) * np.log(own / other), own - other) / 2
    theta = np.where(has_default_prior(problem.system), point.theta, theta)  # such a prior would follow the estimate
    return bool(gains.sum() + loss.prior(point.theta) - loss.prior(theta) > CLEARLY_BETTER)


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
