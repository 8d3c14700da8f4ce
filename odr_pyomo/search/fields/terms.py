"""The choice of a field's terms. The `Landscape` of the ordinary search proposes models, and refits decide."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from odr_pyomo.declarations.fields.library import GROWN
from odr_pyomo.declarations.fields.specification import FieldSpecification
from odr_pyomo.estimate.fields.fitting import Fit, Fitter, allowed, temperature
from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.search.terms.landscape import Landscape, Prediction
from odr_pyomo.search.terms.moves import NEGLIGIBLE
from odr_pyomo.search.terms.state import TIE

log = logging.getLogger("odr_pyomo")

#: The steps of a trial fit, and the nats by which it may fall short of its minimum.
STEPS, TOLERANCE = 12, 0.2
MOST_MOVES = 25
#: The terms of one equation beyond which other starts are tried.
USUAL_TERMS = 3
#: `by_size` lets the whole motion be worth so many nats in turn, and gives up after so many larger models have lost.
WORTH, PATIENCE = (30.0, 100.0, 300.0, 1000.0, 5000.0), 4
#: One that lowers the least loss to this share has not lost.
PROGRESS = 0.8


@dataclass(eq=False)
class Search:
    """Make the first move that helps, until none does."""

    specification: FieldSpecification
    fitter: Fitter
    best: Fit
    #: Whether the time is up.
    overdue: Callable[[], bool]
    scores: dict[bytes, float] = field(default_factory=dict)
    #: How far behind `best` the last look put other models.
    predicted: dict[bytes, float] = field(default_factory=dict)

    #: The least loss of any model so far.
    least: float = math.inf
    #: Whether it was cut short, by the time limit or by the user.
    stopped: bool = False

    def run(self, grow: bool) -> None:
        try:
            self._run(grow)
        except KeyboardInterrupt:
            self.stopped = True

    def _run(self, grow: bool) -> None:
        system = self.specification.system
        self.scores[self.best.active.tobytes()] = self.best.score
        if not (system.selectable & ~system.required).any():
            return
        # The plainest terms come first, since several intricate ones can imitate a plain one and then hold the search.
        extra, degrees = self.specification.extra, self.fitter.beliefs.structure.degree
        orders = [self.specification.space.order_of(c.term) for c in system.coefficients] + [0] * len(system.parameters)
        usual = extra < GROWN
        plain = usual & ((degrees <= 1) | (np.array(orders) <= 1)) & ((extra == 0) | (degrees <= 1))
        size = 0
        for library in (plain, usual, np.ones(system.size, dtype=bool))[: 2 + grow]:
            index = np.flatnonzero(library | self.best.active | ~system.selectable)
            if len(index) > size and not self.stopped:
                if not size or self.doubtful:
                    self.by_size(index)
                self._improve(index, (self.neighbours, self.afresh)[: 1 + (self.misses or library is not plain)])
                if not size and self.doubtful and self.from_above(index):
                    self._improve(index, (self.neighbours, self.afresh))
            size = len(index)

    def _improve(self, index: Indices, moves: Sequence[Callable[[Indices], bool]]) -> None:
        for _ in range(MOST_MOVES):
            if self.stopped or not any(move(index) for move in moves):
                return

    @property
    def misses(self) -> bool:
        """Whether the best model leaves more than noise would."""
        return temperature(self.best.local.value, self.fitter.loss) > 1

    @property
    def doubtful(self) -> bool:
        """Whether it misses, or has so many terms that they may only imitate others."""
        chosen = self.best.active & self.fitter.beliefs.structure.optional
        return self.misses or bool(chosen.sum() > USUAL_TERMS * len(self.specification.space.fields))

    def _landscape(self, quadratic: Quadratic) -> Landscape:
        landscape = Landscape(self.specification.system, quadratic, self.specification.search)
        landscape.prior = self.fitter.beliefs.structure
        return landscape

    def neighbours(self, index: Indices) -> bool:
        """Refit the models that the closed forms about the best one rank highest."""
        best, settings = self.best, self.specification.search
        heat = temperature(best.local.value, self.fitter.loss)
        landscape = self._landscape(self.fitter.quadratic(best.local.normal(index), best.theta, index, heat))
        ranking, here = landscape.explore(best.active), landscape.predict(best.active)
        if here is None:
            return False
        self.predicted = {
            p.active.tobytes(): p.score - here.score for p in ranking if p.score < here.score + NEGLIGIBLE
        }
        fresh = [p for p in ranking if p.score < here.score + settings.doubt and p.active.tobytes() not in self.scores]
        return any(self.attempt(p.active, self._start(landscape, p)) for p in fresh[: settings.refits])

    def by_size(self, index: Indices) -> None:
        """Refit the best models of a regression on the smoothed field, the smallest first, until one fits."""
        system, start = self.specification.system, self.fitter.beliefs.start
        theta = np.where(system.selectable, 0.0, self.best.theta if self.best.converged else start)
        normal = self.fitter.loss.regression(theta, system.required, index)
        every, last = np.isin(np.arange(system.size), index), system.required
        found: dict[bytes, tuple[Mask, Floats]] = {}
        for nats in WORTH:
            quadratic = self.fitter.quadratic(
                normal, theta, index, max(normal.value, 1e-300) / nats / len(self.specification.space.fields)
            )
            landscape = self._landscape(quadratic)
            ends = [end for own in (last, every) if (end := landscape.descend(own)) is not None]
            ends += landscape.explore(min(ends, key=lambda p: p.score).active)[:2] if ends else []
            for end in sorted(ends, key=lambda p: p.score, reverse=True):
                found.setdefault(end.active.tobytes(), (end.active, self._start(landscape, end)))
                last = end.active
        failures, self.least = 0, min(self.least, self.best.local.value)
        for active, start in sorted(found.values(), key=lambda own: own[0].sum()):
            larger = active.sum() > self.best.active.sum()
            if larger and (failures == PATIENCE or not self.misses):
                break
            least = self.least
            failures = 0 if self.attempt(active, start) or self.least < PROGRESS * least else failures + larger

    def from_above(self, index: Indices) -> bool:
        """Fit all reactions, each field's own diffusion and drift, and descend from there.

        Near a steady state the terms all but cancel, and the errors of a smoothed field outweigh what they leave.
        """
        specification, system = self.specification, self.specification.system
        space, core = specification.space, system.required.copy()
        for k in index[index < len(system.coefficients)]:
            state, term = system.states[system.coefficients[k].state], system.coefficients[k].term
            field = system.rates.get(state, state)
            names = space.held_by(term)
            linear = self.fitter.beliefs.structure.degree[k] == 1 and not specification.extra[k]
            its_own = all(space.fields[space.derivatives[name][0]] == field for name in names)
            core[k] |= not (order := space.order_of(term)) or (order <= 2 and linear and its_own)
        core = system.complete(core)
        theta, own = np.where(system.selectable, 0.0, self.best.theta), np.flatnonzero(core)
        normal = self.fitter.loss.regression(theta, system.required, own)
        quadratic = self.fitter.quadratic(normal, theta, own, max(normal.value, 1e-300) / WORTH[-1])
        if self.stopped or (first := quadratic.minimise(core)) is None:
            return False
        start = np.where(system.selectable, quadratic.scatter(first.theta, theta), theta)
        base = self.fitter.fit(core, start, self.best.local, 2 * STEPS, TOLERANCE)
        if base is None or base.local.value > max(self.best.local.value, allowed(self.fitter.loss.expected) / 2):
            return False
        heat = temperature(base.local.value, self.fitter.loss)
        landscape = self._landscape(self.fitter.quadratic(base.local.normal(index), base.theta, index, heat))
        return any(self.attempt(p.active, self._start(landscape, p)) for p in landscape.explore(core)[:2])

    def afresh(self, index: Indices) -> bool:
        """The field that a model has corrected flatters it. Look with columns that it has not."""
        best = self.best
        heat = temperature(best.local.value, self.fitter.loss)
        landscape = self._landscape(self.fitter.quadratic(best.local.regression(index), best.theta, index, heat))
        ranking, here = landscape.explore(best.active)[:2], landscape.predict(best.active)
        better = (p for p in ranking if here is None or p.score < here.score)
        return any(self.attempt(p.active, self._start(landscape, p)) for p in better)

    def _start(self, landscape: Landscape, prediction: Prediction) -> Floats:
        """A parameter's linear prediction is unsafe, so it stays where it is."""
        theta = landscape.quadratic.scatter(prediction.minimum.theta, self.best.theta)
        return np.where(self.specification.system.selectable, theta, self.best.theta)

    def attempt(self, active: Mask, start: Floats) -> bool:
        """Refit a model, unless that has been done, and say whether it became the best."""
        self.stopped = self.stopped or self.overdue()
        if active.tobytes() in self.scores or self.stopped:
            return False
        fit = self.fitter.fit(active, start, self.best.local, STEPS, TOLERANCE, self.best.score - self.best.states)
        self.scores[active.tobytes()] = math.inf if fit is None else fit.score
        self.least = min(self.least, math.inf if fit is None else fit.local.value)
        if fit is None or not fit.score < self.best.score - TIE:
            return False
        self.best, self.predicted = fit, {}
        log.info("%d terms, -log evidence %.1f", np.count_nonzero(active), fit.evidence)
        return True

    def models(self) -> list[tuple[Mask, float]]:
        """The other models, best first, and the nats that each is behind: by its refit where it had one."""
        gaps = self.predicted | {key: score - self.best.score for key, score in self.scores.items()}
        gaps.pop(self.best.active.tobytes(), None)
        ranked = sorted(gaps.items(), key=lambda item: item[1])
        return [(np.frombuffer(key, dtype=bool), max(gap, 0.0)) for key, gap in ranked if gap < NEGLIGIBLE]
