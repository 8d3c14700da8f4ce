"""The search among a field's terms: the usual moves, and three that only a field needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from odr_pyomo.declarations.fields.library import GROWN
from odr_pyomo.estimate.budget import RANKING
from odr_pyomo.estimate.fields.fitting import FieldSolution
from odr_pyomo.estimate.fields.priors import Beliefs
from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.problem.arrays import Indices, Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.terms.landscape import Landscape
from odr_pyomo.search.terms.moves import afresh, by_way_of, neighbours
from odr_pyomo.search.terms.state import Selection

#: The terms of one equation beyond which other starts are tried.
USUAL_TERMS = 3
#: `by_size` lets the whole motion be worth so many nats in turn, and gives up after so many larger models have lost.
WORTH, PATIENCE = (30.0, 100.0, 300.0, 1000.0, 5000.0), 4
#: One that lowers the least misfit to this share has not lost.
PROGRESS = 0.8


def by_size(state: FieldSearch) -> bool:
    """Refit the best models of a regression on the smoothed field, the smallest first, until one fits."""
    if not (state.doubtful and state.once(by_size)):
        return False
    before, found = state.best, dict[bytes, tuple[Mask, Point]]()
    every, last = np.isin(np.arange(len(before.active)), state.candidates), before.problem.system.required
    for landscape in state.regressions(state.candidates, WORTH):
        ends = [end for own in (last, every) if (end := landscape.descend(own)) is not None]
        ends += landscape.explore(min(ends, key=lambda p: p.score).active)[:2] if ends else []
        for end in sorted(ends, key=lambda p: p.score, reverse=True):
            found.setdefault(end.active.tobytes(), (end.active, landscape.start(end, before.point)))
            last = end.active
    failures, least = 0, before.misfit
    for active, start in sorted(found.values(), key=lambda own: own[0].sum()):
        larger = active.sum() > state.best.active.sum()
        if larger and (failures == PATIENCE or not state.best.misses):
            break
        fit = state.fit(active, replace(start, states=state.best.point.states))
        misfit = fit.misfit if fit else np.inf
        progress = misfit < PROGRESS * least and state.settings.uses("progress")
        failures, least = 0 if state.take(fit) or progress else failures + larger, min(least, misfit)
    return state.best is not before


def from_above(state: FieldSearch) -> bool:
    """Fit all reactions, each field's own diffusion and drift, and look on.

    Near a steady state the terms all but cancel, and the errors of a smoothed field outweigh what they leave.
    """
    if state.widened or not (state.doubtful and state.once(from_above)):
        return False
    specification, system = state.hyper.specification, state.best.problem.system
    space, core = specification.space, system.required.copy()
    for k in state.candidates[state.candidates < len(system.coefficients)]:
        name, term = system.states[system.coefficients[k].state], system.coefficients[k].term
        fields = {space.fields[space.derivatives[own][0]] for own in space.held_by(term)}
        linear = state.best.prior.degree[k] == 1 and not specification.extra[k]
        order = space.order_of(term)
        core[k] |= not order or (order <= 2 and linear and fields == {system.rates.get(name, name)})
    (landscape,) = state.regressions(np.flatnonzero(core := system.complete(core)), WORTH[-1:])
    first = landscape.predict(core)
    return first is not None and by_way_of(state, iter([(core, landscape.start(first, state.best.point))]))


def grow(state: FieldSearch) -> bool:
    """Go on among more candidates. As on trajectories, that needs some budget."""
    if state.widened + 1 == len(state.libraries) or state.fitter.budget.spent:
        return False
    state.widened += 1
    return True


@dataclass(eq=False)
class FieldSearch(Selection[Beliefs, FieldSolution]):
    #: Whether terms beyond the usual library may enter.
    growing: bool = False
    #: The place of the present library among `libraries`.
    widened: int = 0
    _made: set[tuple[object, int]] = field(default_factory=set)
    moves = (by_size, neighbours, afresh, from_above, grow)

    @cached_property
    def libraries(self) -> list[Indices]:
        """The plainest terms come first, since intricate ones can imitate a plain one and then hold the search."""
        specification, system, degrees = self.hyper.specification, self.best.problem.system, self.best.prior.degree
        orders = [specification.space.order_of(c.term) for c in system.coefficients] + [0] * len(system.parameters)
        usual = specification.extra < GROWN
        plain = usual & ((degrees <= 1) | ((np.array(orders) <= 1) & (specification.extra == 0)))
        nested = (plain, usual, usual | self.growing)[not self.settings.uses("plain_first") :]
        found = (np.flatnonzero(own | system.required | ~system.selectable) for own in nested)
        return list({len(own): own for own in found}.values())

    @property
    def candidates(self) -> Indices:
        return np.union1d(self.libraries[self.widened], np.flatnonzero(self.best.active))

    @property
    def doubtful(self) -> bool:
        """Whether the best model misses, or has so many terms that they may only imitate others."""
        count = np.count_nonzero(self.best.active & self.best.prior.optional)
        return self.best.misses or count > USUAL_TERMS * len(self.hyper.specification.space.fields)

    def once(self, move: object) -> bool:
        """Whether this is the first time that `move` asks in the present library."""
        first = (move, self.widened) not in self._made
        self._made.add((move, self.widened))
        return first

    def _charge(self) -> None:
        problem = self.best.problem
        self.fitter.budget.charge(RANKING, problem.record.entries, problem.system, problem.active)

    def about(self, base: FieldSolution) -> Quadratic:
        assert base.laplace is not None
        self._charge()
        return base.laplace.wider(self.candidates)

    def regression(self) -> Quadratic | None:
        """The field that a model has corrected flatters it."""
        if self.best.here is None or not self.doubtful:
            return None
        self._charge()
        return self.best.here.wider(self.candidates, corrected=False)

    def regressions(self, index: Indices, worths: tuple[float, ...]) -> Iterator[Landscape]:
        """On the smoothed field, where each field's whole motion is worth so many nats."""
        self._charge()
        best, problem, count = self.best, self.best.problem, len(self.hyper.specification.space.fields)
        theta = np.where(problem.system.selectable, 0.0, best.point.theta if best.converged else self.hyper.start)
        normal = problem.record.regression(theta, problem.system.required, index)
        for nats in worths:
            yield self.landscape(
                problem.quadratic(normal, theta, index, max(normal.value, 1e-300) / nats / count), best
            )

    def note(self, solution: FieldSolution) -> None:
        """Scores compare only between last stages, so a rival reading must wait for its own."""
        kept = self.fitter.supervision.best
        own = kept is None or kept.hyper.specification is self.hyper.specification
        if own or self.final:
            self.fitter.supervision.offer(self, solution.score, anew=own)
