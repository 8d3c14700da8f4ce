"""The choice of a field's terms. The `Landscape` of the ordinary search proposes models, and refits decide."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from odr_pyomo.declarations.fields.library import GROWN
from odr_pyomo.declarations.fields.specification import FieldSpecification
from odr_pyomo.estimate.fields.fitting import Fit, Fitter, temperature
from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.search.terms.landscape import Landscape, Prediction
from odr_pyomo.search.terms.moves import NEGLIGIBLE
from odr_pyomo.search.terms.state import TIE

log = logging.getLogger("odr_pyomo")

#: The steps of a trial fit, and the nats by which it may fall short of its minimum.
STEPS, TOLERANCE = 12, 0.2
MOST_MOVES = 25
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
        usual = np.flatnonzero((self.specification.extra < GROWN) | self.best.active)
        for index in (usual, np.arange(system.size))[: 1 + (grow and len(usual) < system.size)]:
            if index is usual or self.misses:
                self.by_size(index)
            for _ in range(MOST_MOVES):
                moves = (self.neighbours, self.afresh)[: 1 + (self.misses or index is usual)]
                if self.stopped or not any(move(index) for move in moves):
                    break

    @property
    def misses(self) -> bool:
        """Whether the best model leaves more than noise would."""
        return temperature(self.best.local.value, self.fitter.loss) > 1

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
