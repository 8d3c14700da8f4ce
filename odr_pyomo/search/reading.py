"""A reading: the record under one set of declarations, with the one score by which all are ranked."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self, cast

import numpy as np

from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.priors import initial_cost
from odr_pyomo.estimate.starts.scaling import with_scales_held
from odr_pyomo.problem.findings import Considered
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.proposers.followers import has_an_idle_state
from odr_pyomo.search.proposers.hidden import conventions
from odr_pyomo.search.proposers.order import repeats_a_lower_order
from odr_pyomo.search.queue import AS_GIVEN, Hypothesis, Look
from odr_pyomo.search.schedule import Schedule
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.solvers.runtime.workers import Workers

#: A drift or a jump is there once it is this many standard errors from zero.
CLEAR = 3.0
#: A reading that fits exactly with so few terms to an equation is not imitating another.
FEW_TERMS = 4


@dataclass(frozen=True, eq=False)
class Bench:
    """What the readings of one race are searched with."""

    fitter: Fitter
    workers: Workers
    #: What each specification goes through before it is searched. None rules it out.
    prepared: Callable[[Specification], Specification | None] = lambda specification: specification

    def changed(self, specification: Specification, alternative: Alternative = AS_GIVEN) -> Specification:
        """The whole record under the declarations of `alternative`."""
        if alternative.start:
            return alternative.start(specification)
        settings = specification.search
        declared = cast(Declarations, {**settings.declared, **alternative.changes})
        changed, own = specify(settings.data, declared), settings.declared.get("parameters", {})
        search = replace(
            changed.search,
            grow=settings.grow,
            choose_order=settings.choose_order,
            # A proposal brings the start of its parameter, so further starts are only for the user's own.
            off=settings.off if own else settings.off | {"every_start"},
            adjustments=(*(a for a in settings.adjustments if a != alternative.withdraws), *alternative.adopts),
            proposed=settings.proposed | ({*declared.get("parameters", ())} - {*own}),
            kept=settings.kept | alternative.keeps,
            warnings=(*settings.warnings, *filter(None, [alternative.warning])),
        )
        changed = replace(changed, search=search)
        return changed if self.fitter.workspace.edit else with_scales_held(changed)


@dataclass(eq=False)
class Reading(Hypothesis):
    """It has no `stage` once a look has failed. It is `settled` if short, and exact dynamics leave white noise."""

    specification: Specification
    bench: Bench
    stage: Stage | None = None
    _occam_relief: float = 0.0

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.specification, self.bench.fitter, self.bench.workers)

    @property
    def values(self) -> int:
        return len(self.specification.record.value)

    @property
    def earliest(self) -> Self:
        """The first of its lineage that has a fit."""
        return [reading for reading in self.lineage if reading.stage][-1]

    def altered(self, alternative: Alternative) -> Iterator[Self]:
        try:
            specification = self.bench.prepared(self.bench.changed(self.specification, alternative))
        except (InputError, ConvergenceError):  # the other declarations, or the data, do not allow it
            return
        if specification is not None:
            yield from type(self)(specification, self.bench, alternative=alternative, parent=self).pinned()

    def pinned(self) -> Iterator[Self]:
        """Itself. A hidden state is no hypothesis until something pins it, so then its child for each convention."""
        if not self.specification.search.unpinned:
            yield self
            return
        for convention in conventions(self.specification):
            yield from self.altered(convention)

    def listed(self) -> list[Considered]:
        noise_models = (
            replace(each, description=f"{self.description}, with {each.description}")
            for each in self.schedule.outscored
        )
        return [*super().listed(), *noise_models]

    def look(self) -> None:
        self.stage = None
        if len(self.scores) == Look.LIBRARY:
            stage = self.schedule.begin(
                dispensable=self.parent is not None and not self.alternative.start
            ).best_so_far()
        elif len(self.scores) == Look.GROWN:
            self.schedule.grow_ladder(1)
            stage = self.schedule.best_so_far()
        else:
            stage = self.schedule.finish()
        self.stage = stage
        self.scores.append(self._scored(stage))
        short = stage.size <= FEW_TERMS * len(self.specification.search.open_states)
        short = short and not (len(self.specification.moving) == 1 and stage.composed_in_time)
        noisy = compress(self.specification.system.states, self.specification.noise.process > 0)
        exact = self.schedule.exact and {*noisy} <= {*self.specification.idle}
        self.settled = short and exact and self.score < np.inf and not stage.leaves_a_pattern

    def _scored(self, stage: Stage) -> float:
        """The marginal, and the priors on the terms, the first states and the reading."""
        solution = stage.solution
        if solution.laplace is None or self._proposal_failed(stage):
            return np.inf
        # Another start of the same model competes by its likelihood. The Occam factor would favour an end at which
        # parameters have no effect.
        first = self.parent.stage.solution.laplace if self.parent and self.parent.stage else None
        if self.alternative.start and first:
            self._occam_relief = solution.laplace.minimum.occam - first.minimum.occam
        owed = sum(each.alternative.cost - each._occam_relief for each in self.lineage)  # noqa: SLF001
        score = stage.final_score if len(self.scores) == Look.FINISHED else stage.score
        return score + initial_cost(solution.problem, solution.point) + owed

    def _proposal_failed(self, stage: Stage) -> bool:
        """Whether a parameter that it has brought is set by its range, or what it has brought has no effect.

        Such a reading can lead only because its search was luckier than the others'.
        """
        solution, system = stage.solution, stage.solution.problem.system
        brought = [k for name in self.specification.search.proposed for k in system.by_symbol.get(name, ())]
        theta, brought = solution.point.theta, [k for k in brought if solution.active[k]]
        effects = [k for k in brought if system.parameter(k).prior_mean == 0]
        idle = bool(effects) and bool(np.all(np.abs(theta[effects]) < CLEAR * solution.std[effects]))
        if len(self.scores) == Look.FINISHED and self.specification.search.grow:
            idle = idle or repeats_a_lower_order(stage, self.lineage[-1].specification.system)
        return idle or has_an_idle_state(stage) or any(system.parameter(k).on_bound(theta[k]) for k in brought)
