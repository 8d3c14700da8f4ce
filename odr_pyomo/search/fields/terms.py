"""The search among a field's terms: the usual move, and three that start afresh from the smoothed field."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from odr_pyomo.declarations.fields.library import GROWN
from odr_pyomo.estimate.budget import RANKING
from odr_pyomo.estimate.fields.fitting import FieldSolution
from odr_pyomo.estimate.fields.priors import Beliefs
from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.problem.arrays import Indices, Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.terms.landscape import Landscape
from odr_pyomo.search.terms.moves import by_way_of, neighbours
from odr_pyomo.search.terms.state import Selection

#: `by_size` lets the whole motion be worth so many nats in turn, and gives up after so many larger models have lost.
WORTH, PATIENCE = (30.0, 100.0, 300.0, 1000.0, 5000.0), 4


def plainest(state: FieldSearch) -> bool:
    """Begin with linear terms, monomials and their first derivatives. At high noise other terms can fit anything."""
    if state.growing or not state.needs(plainest):
        return False
    specification, system, index = state.hyper.specification, state.best.problem.system, state.candidates
    orders = np.array(
        [specification.space.order_of(c.term) for c in system.coefficients] + [0] * len(system.parameters)
    )
    plain = (state.best.prior.degree <= 1) | ((orders <= 1) & (specification.extra == 0)) | state.best.active
    return _smallest_first(state, index[plain[index]])


def by_size(state: FieldSearch) -> bool:
    return state.needs(by_size) and _smallest_first(state, state.candidates)


def _smallest_first(state: FieldSearch, index: Indices) -> bool:
    """Refit the best models of a regression on the smoothed field, until one fits."""
    before, found = state.best, dict[bytes, tuple[Mask, Point]]()
    every, last = np.isin(np.arange(len(before.active)), index), before.problem.system.required
    for landscape in state.regressions(index, WORTH):
        ends = [end for own in (last, every) if (end := landscape.descend(own)) is not None]
        ends += landscape.explore(min(ends, key=lambda p: p.score).active)[:2] if ends else []
        for end in sorted(ends, key=lambda p: p.score, reverse=True):
            found.setdefault(end.active.tobytes(), (end.active, landscape.start(end, before.point)))
            last = end.active
    failures = 0
    for active, start in sorted(found.values(), key=lambda own: own[0].sum()):
        larger = active.sum() > state.best.active.sum()
        if larger and (failures == PATIENCE or not state.best.misses):
            break
        failures = 0 if state.attempt(active, replace(start, states=state.best.point.states)) else failures + larger
    return state.best is not before


def from_above(state: FieldSearch) -> bool:
    """Fit all reactions, each field's own diffusion and drift, and look on.

    Near a steady state the terms all but cancel, and the errors of a smoothed field outweigh what they leave.
    """
    if state.growing or not state.needs(from_above):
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


@dataclass(eq=False)
class FieldSearch(Selection[Beliefs, FieldSolution]):
    #: Whether terms beyond the usual library may enter.
    growing: bool = False
    _made: set[object] = field(default_factory=set, init=False)
    moves = (plainest, by_size, neighbours, from_above)

    @property
    def candidates(self) -> Indices:
        return np.flatnonzero((self.hyper.specification.extra < GROWN) | self.best.active | self.growing)

    def needs(self, move: object) -> bool:
        """A move that starts afresh is made once, and only while the best model leaves more than noise would.

        With the budget spent, only the first of them is made.
        """
        if needed := self.best.misses and move not in self._made and not (self._made and self.fitter.budget.spent):
            self._made.add(move)
        return needed

    def about(self, base: FieldSolution) -> Quadratic:
        assert base.laplace is not None
        self.fitter.budget.count(RANKING, self.best.problem)
        return base.laplace.wider(self.candidates)

    def regressions(self, index: Indices, worths: tuple[float, ...]) -> Iterator[Landscape]:
        """On the smoothed field, where each field's whole motion is worth so many nats."""
        self.fitter.budget.count(RANKING, self.best.problem)
        best, problem, count = self.best, self.best.problem, len(self.hyper.specification.space.fields)
        theta = np.where(problem.system.selectable, 0.0, best.point.theta if best.converged else self.hyper.start)
        normal = problem.record.regression(theta, problem.system.required, index)
        for nats in worths:
            yield self.landscape(
                problem.quadratic(normal, theta, index, max(normal.value, 1e-300) / nats / count), best
            )

    def note(self, solution: FieldSolution) -> None:
        self.fitter.supervision.offer(solution, solution.score)
