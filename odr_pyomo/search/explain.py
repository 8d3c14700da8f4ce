"""From a specification to its best reading: the queue, on a part of the record first where that is long."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

from odr_pyomo.declarations.noise import is_classical
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.starts.excerpt import excerpt, is_long
from odr_pyomo.problem.findings import Considered, ResultWarning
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
    whole = Schedule(specification, fitter, workers)
    queue, first = Queue(fitter, workers, PROPOSERS), whole.first_look[0] if is_long(specification) else None
    if first is None or (part := excerpt(first)) is None:
        fitter.budget.grant(specification)
        best = queue.run(specification, None if specification.search.unpinned else whole)
        schedule, stage = _under_declared_dynamics(queue, best)
    else:
        log.info("searching on %d of the %d times first", len(part.record.times), len(specification.record.times))
        size, look = len(specification.record.value), first
        queue.prepared = lambda s: s if len(s.record.value) < size else excerpt(replace(look, specification=s))
        fitter.budget.grant(part)
        best = queue.run(part)
        found, last = _under_declared_dynamics(queue, best)
        if found.specification.search.declared is not specification.search.declared:
            whole = Schedule(queue.changed(found.specification, Alternative("", {})), fitter, workers)
        schedule, stage = whole, whole.confirm(found, last)
    warnings = (*schedule.settings.warnings, *queue.warnings(stage))
    return Answer(best, schedule, stage, warnings, tuple(queue.considered()))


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
