"""From a specification to its best reading: the queue, on a part of the record first where that is long."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from odr_pyomo.declarations.noise import is_classical
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.starts.excerpt import excerpt, is_long
from odr_pyomo.problem.findings import Considered, ResultWarning
from odr_pyomo.search import nearly_exact
from odr_pyomo.search.approximation import approximations
from odr_pyomo.search.hypotheses import PROPOSERS
from odr_pyomo.search.proposers.alternative import Alternative, noise_by_column
from odr_pyomo.search.queue import Queue
from odr_pyomo.search.reading import Reading
from odr_pyomo.search.terms.schedule import Schedule
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")


@dataclass(frozen=True, eq=False)
class Answer:
    """The leader of a race, with its last stage on the whole record."""

    reading: Reading
    schedule: Schedule
    stage: Stage
    warnings: tuple[ResultWarning, ...]
    considered: tuple[Considered, ...]


def explain(specification: Specification, fitter: Fitter, workers: Workers) -> Answer:
    whole, size = Schedule(specification, fitter, workers), len(specification.record.value)
    look = whole.first_look[0] if is_long(specification) else None
    part = (excerpt(look) if look else None) or specification

    def cut(other: Specification) -> Specification | None:
        as_long = part is not specification and len(other.record.value) >= size
        return excerpt(replace(look, specification=other)) if look and as_long else other

    if part is not specification:
        log.info("searching on %d of the %d times first", len(part.record.times), len(specification.record.times))
    fitter.budget.grant(part)
    queue = Queue(fitter, workers, PROPOSERS, cut)
    queue.begin(part, whole if part is specification else None)
    with suppress(ConvergenceError):
        if answer := _despite_smooth_errors(queue, part):
            return answer
    fitter.budget.grant(part)
    best = queue.run()
    schedule, stage = _under_declared_dynamics(queue, best)
    if part is not specification:
        if schedule.settings.declared is not specification.search.declared:
            whole = Schedule(queue.changed(schedule.specification, Alternative("", {})), fitter, workers)
        schedule, stage = whole, whole.confirm(schedule, stage)
    return _answer(queue, schedule, stage)


def _answer(queue: Queue, schedule: Schedule, stage: Stage) -> Answer:
    warnings = (*schedule.settings.warnings, *queue.warnings(stage), *approximations(stage.solution))
    return Answer(queue.leader, schedule, stage, warnings, tuple(queue.considered()))


def _despite_smooth_errors(queue: Queue, part: Specification) -> Answer | None:
    """The race on a computed record, blurred, unless its first look fits it exactly. None if no law comes close."""
    stage = queue.leader.stage if queue.readings else None
    if stage is None or (errors := nearly_exact.tolerated(stage)) is None:
        return None
    if queue.leader.settled and not nearly_exact.is_inexact(stage):
        return None
    log.info("allowing for small, smooth errors")
    time_scale = stage.hyper.time_scale if len(errors) > 1 else np.inf  # a lone state has no cycle to stray along
    blurred = partial(nearly_exact.blurred, errors=errors, time_scale=time_scale)
    rough = Queue(queue.fitter, queue.workers, PROPOSERS, lambda other: (cut := queue.prepared(other)) and blurred(cut))
    rough.begin(blurred(part))
    best = rough.run()
    if best.stage is None or not np.all(nearly_exact.errors_of(best.stage) < errors):
        return None
    native = queue.changed(best.specification, Alternative("", {}))
    schedule, stage = nearly_exact.sharpened(queue.prepared(native) or native, best.schedule, best.stage)
    if stage.beyond_library and not native.search.grow:  # a term is missing, which the advice will name
        return None
    if nearly_exact.is_inexact(stage):
        return (reported := nearly_exact.as_reported(native, schedule, stage)) and _answer(rough, *reported)
    last = Schedule(native, queue.fitter, queue.workers)
    return _answer(rough, last, last.confirm(schedule, stage, grow=not is_long(native)))


def _under_declared_dynamics(queue: Queue, best: Reading) -> tuple[Schedule, Stage]:
    """The leader's last stage. Where no noise model may take up a misfit, the terms that only follow it must go.

    Those also hide how slow it is, so the errors of their own fit may not convict them. If process noise explains all
    that fewer terms leave, these are the answer, and are fitted without it.
    """
    assert best.stage is not None
    schedule, stage, first = best.schedule, best.stage, [r for r in best.lineage if r.stage][-1]
    if not schedule.settings.grow or stage.hyper.estimated.any():
        return schedule, stage
    stage, specification = schedule.under_wider_noise(stage), first.specification
    exact = is_classical(specification.search.declared) and specification.noise.dynamics_std is None
    if exact and schedule.settings.uses("undisturbed") and stage.leaves_a_pattern:
        noise = {key: entry for key, entry in noise_by_column(specification).items() if key != "dynamics"}
        side = replace(queue, readings=[])
        for rival in side.add(first, Alternative("process noise", {"noise": noise})):
            end = side.finished(rival)
            fewer = end is not None and end.size < stage.size and not end.leaves_a_pattern
            if end and fewer and (own := first.schedule.with_terms_of(end)):
                return first.schedule, own
    return schedule, stage
