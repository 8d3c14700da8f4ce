"""Where inference begins: a first mesh, noise levels, a trajectory and some values of θ."""

from __future__ import annotations

import logging
from dataclasses import replace
from enum import IntEnum

import numpy as np
from scipy.linalg import null_space

from odr_pyomo.declarations.courses import courses_of
from odr_pyomo.declarations.search import is_wide_and_short
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import elements
from odr_pyomo.discretisation.clock import LogClock, density, log_spaced, mean_weights
from odr_pyomo.discretisation.mesh import first_mesh
from odr_pyomo.discretisation.rules import operators, scheme_of
from odr_pyomo.estimate.domain import refuse_undefined
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, declared_floor, mesh_is_fixed
from odr_pyomo.estimate.noise.measurement import MeasurementNoise, first_errors, first_measurement_noise
from odr_pyomo.estimate.noise.smoothing import Series, Spline
from odr_pyomo.estimate.scales import hidden_sizes
from odr_pyomo.estimate.starts import options
from odr_pyomo.estimate.starts.gaps import broken, loosened_in_gaps
from odr_pyomo.estimate.starts.log_spline import LogSpline
from odr_pyomo.estimate.starts.maps import unsmoothed
from odr_pyomo.estimate.starts.plain_shooting import shoot_plainly
from odr_pyomo.estimate.starts.regression import Regression, nonlinear_symbols
from odr_pyomo.estimate.starts.shooting import Shot, shoot
from odr_pyomo.estimate.starts.values import drawn, first_theta
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.stiffness import fastest_decay
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Point, Problem, Record
from odr_pyomo.solvers.embedded import admissible

log = logging.getLogger("odr_pyomo")

#: The first slack lets a state drift by this share of its spread within its own time scale.
SOFTEST = 0.1
#: A fit from above begins with noise levels of this share of each column's spread.
WIDE = 0.2
#: A signal of this size, in units of the noise, may be lost in smoothing.
UNRESOLVED = 0.5
#: Further starts multiply the parameters by this, or divide them.
START_FACTOR = 3.0
#: A library with more candidates than this is not fitted whole. The search grows a model from nothing.
LARGEST_FITTED_WHOLE = 200
#: After shooting, a slack that is estimated begins at this multiple of the tightest, so that it can still be weighed.
AFTER_SHOOTING = 25.0

Curve = Spline | LogSpline


class StartKind(IntEnum):
    """Where a first trajectory is from: the data, guesses for some states, or a fit by shooting."""

    SMOOTHED, GUESSED, INTEGRATED = range(3)


def begin(specification: Specification, fitter: Fitter) -> tuple[Hyperparameters, Mask, list[Point]]:
    """Soft dynamics, the first model, and its starts, best first."""
    return first_model(*first_hyperparameters(specification, fitter))


def first_hyperparameters(specification: Specification, fitter: Fitter) -> tuple[Hyperparameters, Point, StartKind]:
    """Soft dynamics, a trajectory with θ at its start, and where that trajectory is from."""
    hyper, point, unseen = smoothed(specification)
    if shoots(hyper, unseen):
        log.info("integrating from the starts")
        sized, states = for_shooting(hyper, point, unseen, fitter)
        if (shot := shot_from(sized, Point(states, point.theta), fitter)) is not None:
            slack = np.where(hyper.estimated, AFTER_SHOOTING, 1.0) * shot.hyper.target
            return replace(shot.hyper, slack=slack), shot.point, StartKind.INTEGRATED
    if not unseen.any():
        return hyper, point, StartKind.SMOOTHED
    hyper, states = _first_hidden(hyper, fitter, point, unseen)
    return hyper, Point(states, point.theta), StartKind.GUESSED


def shot_from(hyper: Hyperparameters, guess: Point, fitter: Fitter) -> Shot | None:
    """A fit by shooting, or None where the equations cannot be integrated."""
    return (shoot if options.shoots_quickly(hyper.specification) else shoot_plainly)(
        hyper, guess, fitter.supervision.check
    )


def _unguessed(specification: Specification, unseen: Mask) -> Mask:
    """The unseen states whose first value nothing gives: no number, guess, condition or population."""
    system = specification.system
    open_ = np.any([np.isnan(run.initial) & np.isnan(run.guess) for run in specification.record.runs], axis=0)
    return (
        unseen & open_ & system.dynamic & ~np.isin(system.states, [condition.state for condition in system.conditions])
    )


def shoots(hyper: Hyperparameters, unseen: Mask) -> bool:
    """Whether the fit begins by shooting."""
    specification = hyper.specification
    pinned = bool((unseen | ~specification.system.dynamic).any() and not _unguessed(specification, unseen).any())
    return options.integrates(specification, scheme_of(hyper.record).stiff, pinned)


def for_shooting(hyper: Hyperparameters, point: Point, unseen: Mask, fitter: Fitter) -> tuple[Hyperparameters, Floats]:
    """With states whose first values an integrator can start from."""
    if not _unguessed(hyper.specification, unseen).any():
        return hyper, point.states
    return _first_hidden(hyper, fitter, point, unseen)


def smoothed(specification: Specification) -> tuple[Hyperparameters, Point, Mask]:
    """Soft dynamics, the smoothed data with θ at its start, and the states that are only constant guesses there."""
    cache = specification.system.cache
    hyper, point, unseen = cache.recent(smoothed, (specification,), lambda: _smoothed(specification), 1)
    return hyper, Point(point.states.copy(), point.theta.copy()), unseen


def _smoothed(specification: Specification) -> tuple[Hyperparameters, Point, Mask]:
    system, record, theta = specification.system, specification.record, first_theta(specification)
    measurement, splines = (unsmoothed if system.discrete else _smooth)(first_measurement_noise(specification))
    if specification.search.from_above:
        spreads = np.array([measurement.series(c).value.std() for c in range(len(splines))])
        wide = WIDE * (
            np.full(len(spreads), spreads[measurement.unknown].mean()) if specification.noise.shared else spreads
        )
        measurement = replace(measurement, level=np.where(measurement.unknown, wide, measurement.level))
    states, slopes, unseen = _trajectory(specification, record, splines)
    if not mesh_is_fixed(specification):
        record = _first_record(specification, splines, theta)
        states, slopes, unseen = _trajectory(specification, record, splines)

    spread, rate = _sizes(record, states, slopes)
    if unseen.any():
        columns = [measurement.series(c).value.std() for c in range(len(splines))]
        spread[unseen] = np.abs(states).max(axis=0)[unseen]
        # How a state with an open equation is pinned sets its units, which must not decide the answer.
        open_ = np.isin(np.arange(len(unseen)), specification.search.open_states)
        usual = np.median(columns) * np.where(open_, hidden_sizes(system, specification.record), 1.0)
        spread[unseen] = np.where(spread > 0, spread, usual)[unseen]
        rate[unseen] = spread[unseen] / _time_scale(record, splines)
    nothing = np.zeros(len(system.states))
    hyper = Hyperparameters(specification, record, measurement, spread, rate, nothing, nothing > 0, theta, theta)
    hyper = _softened(replace(hyper, floor=declared_floor(specification, record)), Point(states, theta))
    refuse_undefined(system, record, Point(states, theta), set(np.array(system.states)[unseen]))
    return hyper, Point(states, theta), unseen


def _time_scale(record: Record, splines: list[Curve]) -> float:
    """The shortest time in which a column crosses its spread."""
    curves = ([spline(record.run_of, record.times, n)[:, None] for n in (0, 1)] for spline in splines)
    return min(float(np.divide(*_sizes(record, *curve))[0]) for curve in curves)


def _first_record(specification: Specification, splines: list[Curve], theta: Floats) -> Record:
    """The first mesh. It is under the stiff rule where the samples are log-spaced, or the known terms are stiff."""
    system, samples, free = specification.system, specification.record, options.may_change_rule(specification)
    if log_spaced(samples) and (free or scheme_of(samples).stiff):
        return elements.collocated(samples)
    scale = _time_scale(samples, splines)
    record = first_mesh(samples := broken(specification, scale), scale)
    if free and any(known != 0 for known in system.known):
        at = Point(_trajectory(specification, record, splines)[0], theta)
        if fastest_decay(Evaluation(system, record, at, system.required), record.steps) > options.VERY_STIFF:
            return elements.collocated(elements.knots(record, samples))
    return record


def first_model(hyper: Hyperparameters, point: Point, source: StartKind) -> tuple[Hyperparameters, Mask, list[Point]]:
    """The hyperparameters with priors sized at the best start, the first model, and its starts, best first."""
    specification, states, theta = hyper.specification, point.states, point.theta
    system, guessed = specification.system, source == StartKind.GUESSED
    if source == StartKind.INTEGRATED:
        return hyper, system.required, [point]
    whole = np.count_nonzero(system.selectable) <= LARGEST_FITTED_WHOLE
    whole = whole and not is_wide_and_short(specification.record, len(specification.moving))
    active = system.complete(np.full(system.size, whole))
    # A proposal brings the starts of its own parameters.
    thetas, curved = [theta], [s for s in nonlinear_symbols(system) if s not in specification.search.proposed]
    if curved:
        regression = Regression(hyper.problem(system.complete(np.ones(system.size, dtype=bool))), states)
        thetas.insert(0, regression.scan(theta, curved))
    if specification.starts and not options.complete(specification):
        thetas = [*thetas[:-1], *drawn(specification, specification.starts)][: specification.starts]
    elif curved or guessed:
        thetas += _varied(specification, thetas[0])
    hyper = hyper.with_prior_at(Point(states, thetas[0]))
    problem = loosened_in_gaps(hyper).problem(active)
    regression = Regression(problem, states)
    distinct = {theta.tobytes(): theta for theta in thetas}.values()
    starts = [Point(states, regression.coefficients(theta)) for theta in distinct]
    if guessed and (balanced := _balanced(problem, starts[0])) is not None:
        starts.insert(1, Point(balanced, Regression(problem, balanced).coefficients(thetas[0])))
    return hyper, active, [admissible(problem, start) for start in starts]


def _smooth(measurement: MeasurementNoise) -> tuple[MeasurementNoise, list[Curve]]:
    """A spline through each column, and the noise's growth with the signal as those splines show it."""
    record, direct = measurement.specification.record, measurement.specification.system.direct
    spans = np.array([[run.mesh[0], run.mesh[-1]] for run in record.runs])
    initial = np.array([run.initial for run in record.runs])

    def spline(c: int) -> Curve:
        series, std = measurement.series(c), measurement.std[measurement.members[c]]
        runs = np.flatnonzero(~np.isnan(initial[:, direct[c]]) & (direct[c] >= 0))
        run, time = np.append(series.run, runs), np.append(series.time, spans[runs, 0])
        order = np.lexsort((time, run))
        value, std = np.append(series.value, initial[runs, direct[c]]), np.append(std, [std.min() / 10] * len(runs))
        given = Series(run[order], time[order], value[order]), std[order], spans
        return LogSpline(*given, LogClock(record)) if log_spaced(record) else Spline(*given)

    splines, signal = [spline(c) for c in range(len(direct))], np.empty(len(record.value))
    for c, own in enumerate(measurement.members):
        signal[own] = splines[c](record.run_of[record.point[own]], record.times[record.point[own]])
    # A signal too fast for its sampling also leaves large differences, so only a clear proportion counts yet.
    return measurement.seeing(signal, first_errors(measurement), least_share=0.99), splines


def _rates(specification: Specification) -> dict[str, str]:
    """Each state that is the rate of another, by its `order` or because a search for a hidden state defines it so."""
    system, open_ = specification.system, specification.search.open_states
    hidden = {system.states[d] for d in open_ if d not in system.direct}
    closed = ((str(system.known[d]), state) for d, state in enumerate(system.states) if d not in open_)
    return {side: state for side, state in closed if side in hidden} | dict(system.rates)


def _trajectory(specification: Specification, record: Record, splines: list[Curve]) -> tuple[Floats, Floats, Mask]:
    """The states and their slopes from the splines. Those that no spline gives are `unseen`, and constant."""
    system = specification.system
    given = np.array([np.where(np.isnan(run.initial), run.guess, run.initial) for run in record.runs])
    states, unseen = np.nan_to_num(given)[record.run_of], np.ones(len(system.states), dtype=bool)
    slopes = np.zeros_like(states)
    sources = {system.states[d]: (spline, 0) for d, spline in zip(system.direct, splines, strict=True) if d >= 0}
    rates = _rates(specification)
    for d, name in enumerate(system.states):
        if rates.get(name) in sources:
            spline, order = sources[rates[name]]
            sources[name] = spline, order + 1
        if name in sources:
            spline, order = sources[name]
            states[:, d], slopes[:, d] = (spline(record.run_of, record.times, n) for n in (order, order + 1))
            unseen[d] = False
    for name, course in courses_of(specification.search.declared).items():
        seen = dict(zip((*system.states, *system.inputs), (*states.T, *record.inputs), strict=True))
        values = course.follow(record, seen)
        for d in _with_rates(system.states, rates, name):
            slope = np.concatenate([np.gradient(values[span], record.times[span]) for span in record.spans])
            states[:, d], slopes[:, d], unseen[d], values = values, slope, False, slope
    # Just inside any bound, since a term such as log x is undefined on it.
    margin = 1e-6 * np.abs(states).max(axis=0)
    states = np.clip(states, system.state_lower + margin, system.state_upper - margin)
    return np.where(np.isnan(record.known), states, record.known), slopes, unseen


def _with_rates(states: tuple[str, ...], rates: dict[str, str], name: str) -> list[int]:
    """The places of a state and of its derivatives."""
    above = (d for rate, lower in rates.items() if lower == name for d in _with_rates(states, rates, rate))
    return [states.index(name), *above]


def _sizes(record: Record, states: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Each state's standard deviation and rms rate. It is taken to cross its spread at least once a run."""
    weights = mean_weights(record)
    spread = np.sqrt(weights @ (states - weights @ states) ** 2)
    spread = np.maximum(spread, 1e-9 * np.abs(states).max(axis=0) + 1e-150)
    return spread, np.maximum(
        np.sqrt(weights @ (slopes / density(record)[:, None]) ** 2), spread * len(record.runs) / record.steps.sum()
    )


def _softened(hyper: Hyperparameters, point: Point, softness: float = SOFTEST) -> Hyperparameters:
    system = hyper.specification.system
    # The smoother erases what is small beside the noise, and that may be as fast as anything else.
    hidden = UNRESOLVED * hyper.precision
    pace = np.max(hyper.rate / np.maximum(hyper.spread, hidden))
    spread, rate = np.maximum(hyper.spread, hidden), np.maximum(hyper.rate, hidden * pace)
    defined = np.isin(system.states, list(_rates(hyper.specification).values()))
    # A state that only follows others would, if let loose, take up all that its parameters should explain.
    defined |= np.isin(system.states, list(courses_of(hyper.specification.search.declared))) & ~_open(hyper)
    slack = np.maximum(softness * np.sqrt(spread * rate) * ~defined, hyper.target)
    return replace(hyper, spread=spread, rate=rate, slack=slack).with_prior_at(point)


def _open(hyper: Hyperparameters) -> Mask:
    return np.isin(np.arange(len(hyper.spread)), hyper.specification.search.open_states)


def _first_hidden(hyper: Hyperparameters, fitter: Fitter, point: Point, unseen: Mask) -> tuple[Hyperparameters, Floats]:
    """A trajectory for the unseen states: the best one under the known terms, with θ held near its start.

    Their sizes are guesses at first, so the fit is repeated with the sizes that it shows.
    """
    system, record = hyper.specification.system, hyper.record
    scale = np.where(point.theta != 0, np.abs(point.theta), 1.0)
    for _ in range(3):
        problem = _softened(hyper, point, 3 * SOFTEST).problem(system.required)
        held = np.where(system.selectable, problem.prior_std, 1e-3 * scale)
        solution = fitter.fit(replace(problem, prior_mean=point.theta, prior_std=held), point, tolerance=1.0, limit=30)
        if solution.laplace is None:
            break
        point = Point(solution.point.states, point.theta)
        spread, rate = _sizes(record, point.states, operators(record).derivative @ point.states)
        before = hyper.spread
        # A state that has not moved yet keeps a share of its size.
        spread = np.where(unseen, np.maximum(spread, before / 5), before)
        rate = np.where(unseen, np.maximum(rate, hyper.rate / 5), hyper.rate)
        hyper = replace(hyper, spread=spread, rate=rate)
        if (np.abs(np.log(spread / before)) < 0.7).all():
            break
    return _softened(hyper, point), point.states


@np.errstate(all="ignore")
def _balanced(problem: Problem, point: Point) -> Floats | None:
    """A second trajectory, where the observations leave a mixture of states open: the one of constant total.

    The first is the one that moves least, and no small step leads from there to a chain of reactions.
    """
    system, record = problem.system, problem.record
    outputs = Evaluation(system, record, point, problem.active, [column.expression for column in system.columns])
    slopes = np.median(outputs.by_state[len(system.states) :], axis=2)
    mixed = np.flatnonzero(slopes[system.direct < 0].any(axis=0))
    if not (len(mixed) and np.isfinite(slopes).all()):
        return None
    unseen = null_space(slopes[:, mixed])
    direction = unseen @ unseen.sum(axis=0)
    if direction.sum() < 1e-6:
        return None
    states, total = point.states.copy(), point.states[:, mixed].sum(axis=1)
    states[:, mixed] += np.outer(total[record.edges[record.run_of]] - total, direction / direction.sum())
    return states


def _varied(specification: Specification, theta: Floats) -> list[Floats]:
    """Further starts: every parameter scaled up, scaled down, and alternately each way."""
    count = len(specification.system.coefficients)
    alternate = (-1.0) ** np.arange(len(theta) - count)
    patterns = [np.abs(alternate), -np.abs(alternate), alternate, -alternate]
    return [np.concatenate([theta[:count], theta[count:] * START_FACTOR**pattern]) for pattern in patterns]
