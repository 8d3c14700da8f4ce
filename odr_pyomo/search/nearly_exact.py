"""Records that were computed, not measured. Their errors are those of an integrator: small and smooth.

Against a noise level near zero such errors are worth thousands of nats, and buy any number of terms. So the law is
sought with the record blurred: its σ is set so that errors of a given size count as only so many values.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from odr_pyomo.declarations.laboratory.resolution import equal_steps, last_digit
from odr_pyomo.declarations.noise import ColumnNoise
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.noise.smoothing import Series, roughness
from odr_pyomo.estimate.starts.excerpt import is_long
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import SMOOTH_ERRORS, ResultWarning
from odr_pyomo.problem.limits import FINEST_NOISE
from odr_pyomo.search.queue import Queue
from odr_pyomo.search.race import Challenger, Race, searched
from odr_pyomo.search.reading import Reading
from odr_pyomo.search.schedule import Schedule
from odr_pyomo.search.terms.stage import Stage

log = logging.getLogger("odr_pyomo")

#: As shares of a column's spread: the most roughness of a computed record, and the errors first allowed for.
PRECISE, TOLERATED = 2e-3, 0.03
#: A quarter of the differences of white noise are below 0.32 of their rms. An integrator's are between its steps,
#: and then show only the last digit, whose rms is 0.29 of its unit.
QUIET = 1 / 8
#: The errors, in units of the last digit, of a sensor that is just quiet enough to pass for that.
ROUNDING = 0.65
#: The lag-1 correlation from which a series is smooth.
SMOOTH = 0.5
#: An integrator's errors are at most this many times the kinks that it leaves between its steps.
MOST_PER_KINK = 1e5
#: A column's errors count as this many values while terms are sought, and as that many in the answer.
TO_CHOOSE, TO_REPORT = 150, 4
#: A term that only follows an integrator's errors does not cut them by this factor.
SHARPER = 5.0
#: An integrator gains or loses a little at every step, as a term of up to this share of the rate would.
FAINT = 0.01
#: It strays by chance, too: by this share of the errors allowed for, while a state crosses its spread.
STRAY = 0.1


def computed_record(race: Race) -> Iterator[Challenger]:
    """The race on such a record, blurred, unless its first look fits it exactly. It stands if a law comes close."""
    first = race.queue.leader if race.queue.hypotheses else None
    if not (first and first.stage) or (errors := _tolerated(first.stage)) is None:
        return
    if first.settled and not _is_inexact(first.stage):
        return
    log.info("allowing for small, smooth errors")
    time_scale = first.stage.hyper.time_scale if len(errors) > 1 else np.inf  # a lone state has no cycle to stray along
    blurred, bench = partial(_blurred, errors=errors, time_scale=time_scale), race.first.bench
    # The blur is set for each column that takes part, and a computed column is no random curve.
    rough = Queue(race.queue.budget, race.specification.without("lawless").search, race.queue.proposers)
    rough_bench = replace(bench, prepared=lambda other: (cut := bench.prepared(other)) and blurred(cut))
    with suppress(ConvergenceError):
        best = rough.run(Reading(blurred(race.first.specification), rough_bench).pinned())
        if np.all(_errors_of(best.stage) < errors) and (last := _unblurred(best, race)):
            yield Challenger(-np.inf, searched(rough, *last))
    rough.budget.grant(rough.settings, race.first.values)


def _unblurred(best: Reading, race: Race) -> tuple[Schedule, Stage] | None:
    assert best.stage is not None
    bench = race.first.bench
    native = bench.changed(best.specification)
    schedule, stage = _sharpened(bench.prepared(native) or native, best.schedule, best.stage)
    if stage.beyond_library and not native.search.grow:  # a term is missing, which the advice will name
        return None
    if _is_inexact(stage):
        return _as_reported(native, schedule, stage)
    last = Schedule(native, bench.fitter, bench.workers)
    return last, last.confirm(schedule, stage, grow=not is_long(native))


def _columns(stage: Stage) -> list[Series]:
    return [stage.hyper.measurement.series(c) for c in stage.hyper.specification.moving]


def _spreads(stage: Stage) -> Floats:
    return np.array([series.value.std() for series in _columns(stage)])


def _kinks(series: Series) -> float:
    """How rough a column is, as a share of its spread. Infinite where that is an instrument's noise."""
    if equal_steps(np.diff(series.time)[np.diff(series.run) == 0]):  # the clock's own rounding is no roughness
        series = replace(series, time=np.arange(float(len(series.time))))
    samples = roughness(series)[1]
    squares = float(samples @ samples)
    if samples[1:] @ samples[:-1] >= SMOOTH * squares:  # they show only the motion
        return 0.0 if squares < len(samples) * PRECISE**2 * series.value.var() else np.inf
    rms, digit = np.sqrt(squares / len(samples)), np.median(last_digit(series.value))
    quiet = np.quantile(np.abs(samples), 0.25) < QUIET * (rms + digit)
    return float(rms / series.value.std()) if quiet else np.inf


def _tolerated(stage: Stage) -> Floats | None:
    """The errors to allow for in each column, if the record is a computed one and nothing is declared of its noise."""
    specification = stage.hyper.specification
    settings, noise = specification.search, specification.noise
    declared = any(noise.columns[c] != ColumnNoise() for c in specification.moving) or noise.dynamics_std is not None
    if declared or np.nan_to_num(noise.process).any() or specification.system.discrete or not settings.open_states:
        return None
    computed = settings.uses("nearly_exact") and max(map(_kinks, _columns(stage))) < PRECISE
    return TOLERATED * _spreads(stage) if computed else None


def _blurred(
    specification: Specification, errors: Floats, worth: int = TO_CHOOSE, time_scale: float = np.inf
) -> Specification:
    """With σ's under which `errors` count as `worth` values in each column. A `time_scale` lets the states stray."""
    noise, moving = specification.noise, specification.moving
    counts, direct = np.bincount(specification.record.column)[moving], specification.system.direct[moving]
    stds = dict(zip(moving, (errors * np.sqrt(np.maximum(counts / worth, 1.0))).tolist(), strict=True))
    columns = tuple(ColumnNoise(std=stds[c]) if c in stds else own for c, own in enumerate(noise.columns))
    process = np.zeros_like(noise.process)
    process[direct[direct >= 0]] = STRAY * errors[direct >= 0] / np.sqrt(time_scale)
    return replace(specification, noise=replace(noise, columns=columns, process=process * np.isnan(noise.process)))


def _errors_of(stage: Stage) -> Floats:
    """The rms error of each column that moves."""
    column, errors = stage.solution.problem.record.column, loss_of(stage.solution.problem).errors(stage.solution.point)
    variances = (np.bincount(column, errors**2) / np.bincount(column))[stage.hyper.specification.moving]
    return np.maximum(np.sqrt(variances), FINEST_NOISE / 10 * _spreads(stage))


def _share(stage: Stage) -> float:
    return float(np.max(_errors_of(stage) / _spreads(stage)))


def _rounding(series: Series) -> float:
    """The errors that the last digits of the values and of the times can account for, or that no fit could see."""
    within = np.diff(series.run) == 0
    steps, moves = np.diff(series.time)[within], np.diff(series.value)[within]
    clock = steps.std() / steps.mean() * np.sqrt(np.mean(moves**2)) if equal_steps(steps) else 0.0
    digits = np.sqrt(np.mean(last_digit(series.value) ** 2))
    return float(max(ROUNDING * digits + 2 * clock, FINEST_NOISE / 3 * series.value.std()))


def _is_inexact(stage: Stage) -> bool:
    return bool(np.any(_errors_of(stage) > [_rounding(series) for series in _columns(stage)]))


def _polished(stage: Stage) -> Stage:
    """Under exact dynamics, and to the last digit: a search stops within a share of σ that may be all its errors."""
    hyper = replace(stage.hyper, slack=0 * stage.hyper.slack, noisy=stage.hyper.noisy & False)
    refit = stage.search.fitter.fit(hyper.problem(stage.solution.active), stage.solution.point, 0.0)
    return Stage(replace(stage.search, hyper=hyper), stage.tuned, refit) if refit.converged else stage


def _sharpened(native: Specification, schedule: Schedule, stage: Stage) -> tuple[Schedule, Stage]:
    """The search carried on under ever less blur, while that finds terms which take away most of the errors."""
    wider = replace(native, search=replace(native.search, grow=True))
    stage = _polished(stage)
    while _is_inexact(stage):
        finer = Schedule(_blurred(wider, _errors_of(stage)), schedule.fitter, schedule.workers)
        closer = _polished(finer.confirm(schedule, stage, grow=True))
        if _is_inexact(closer):
            needed = max(SHARPER ** (closer.size - stage.size), 2)
        else:  # the last digit may be so near that any few terms reach it
            needed = 2.0 ** (int(closer.solution.active.sum()) - int(stage.solution.active.sum()))
        if not (closer.solution.converged and _share(closer) * needed < _share(stage)):
            break
        schedule, stage = finer, closer
    return schedule, stage


def _without_faint_terms(stage: Stage) -> Stage:
    """Over a long run such a bias adds up, so that a term for it cuts the errors as much as a true one."""
    solution, system = stage.solution, stage.solution.problem.system
    values, active = loss_of(solution.problem).evaluate(solution.point), solution.active.copy()
    for k, c in ((k, c) for k, c in enumerate(system.coefficients) if active[k] and not system.required[k]):
        size = abs(solution.point.theta[k]) * np.sqrt(np.mean(np.square(values(c.term))))
        active[k] = size > min(FAINT, SHARPER * _share(stage)) * stage.hyper.rate[c.state]
    if np.array_equal(active, solution.active) or not stage.search.settings.uses("faint_terms"):
        return stage
    refit = stage.search.fitter.fit(stage.hyper.problem(system.complete(active)), solution.point, 0.0)
    fewer = replace(stage, refit=refit)
    return fewer if refit.converged and _share(fewer) < 2 * TOLERATED else stage


def _as_reported(native: Specification, schedule: Schedule, stage: Stage) -> tuple[Schedule, Stage] | None:
    """The last choice of terms, under the σ's that their errors justify. None if no integrator can have left those."""
    if _share(stage) > min(2 * TOLERATED, MOST_PER_KINK * max(map(_kinks, _columns(stage)))):
        return None
    stage = _without_faint_terms(stage)
    message = (
        f"The data have no noise but rounding, and these equations miss them by {100 * _share(stage):.1g}% of their "
        "spread. An integrator leaves such errors at a loose tolerance, such as the default of `solve_ivp`. They were "
        "counted as noise, and as a larger one, since they follow one another. A small effect that no term describes "
        "would look the same. If the data are simulated, tighten `rtol` and `atol`. Declare `noise` to have every "
        "digit fitted."
    )
    settings = replace(native.search, warnings=(*native.search.warnings, ResultWarning(SMOOTH_ERRORS, message)))
    specification = _blurred(replace(native, search=settings), _errors_of(stage), TO_REPORT)
    last = Schedule(specification, schedule.fitter, schedule.workers)
    return last, last.confirm(schedule, stage)
