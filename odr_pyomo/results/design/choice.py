"""The best experiment within the ranges: first its start and inputs, under even sampling, and then its times."""

from __future__ import annotations

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results.design.criteria import cost
from odr_pyomo.results.design.information import Information
from odr_pyomo.results.design.ranges import Ranges
from odr_pyomo.results.design.rivals import Rivals

#: Information is taken along the paths of this many models at most, which together have that much plausibility.
MOST_PATHS, ENOUGH_WEIGHT = 6, 0.9
#: Experiments in each round of the search, and the share of a range by which those of the second round move.
BATCH, FIRST_RADIUS = 40, 0.3
#: With more samples than this, their times are even. So many stand for all in the search.
MOST_PLACED = 120
#: With more estimates than this, every time tells of some of them, and placing the samples is slow.
MOST_ESTIMATES = 25
#: Uneven times must lower the cost by this much. They are placed in that many lots.
WORTH_UNEVEN, LOTS = 0.1, 6
#: The search takes about this much `Information.work` at most, which is some seconds.
MOST_WORK = 100_000_000


class Choice:
    def __init__(self, rivals: Rivals, ranges: Ranges) -> None:
        self.rivals, self.ranges = rivals, ranges
        count = min(
            int(np.searchsorted(np.cumsum(rivals.plausibility), ENOUGH_WEIGHT)) + 1,
            MOST_PATHS,
            len(rivals.plausibility),
        )
        #: Of the first few models, whose paths count.
        self.weights = rivals.plausibility[:count] / rivals.plausibility[:count].sum()
        #: Whether the search had fewer rounds than it would like.
        self.hurried = False

    def information(self, points: Floats, times: Floats) -> list[Information]:
        return [Information(self.rivals, k, self.ranges, points, times) for k in range(len(self.weights))]

    def _cost(self, paths: list[Information], totals: list[Floats]) -> Floats:
        costs = np.array([cost(self.rivals, path.of_theta(total)) for path, total in zip(paths, totals, strict=True)])
        return np.asarray(np.logaddexp.reduce(costs + np.log(self.weights)[:, None], axis=0))

    def even_times(self) -> tuple[Floats, Floats]:
        """Even times, and how many samples each stands for."""
        times = self.ranges.even(min(self.ranges.samples, MOST_PLACED))
        return times, np.full(len(times), self.ranges.samples / len(times))

    def costs(self, points: Floats, *known: Information) -> Floats:
        """Infinite where the chosen model blows up. The information along the first paths may be `known`."""
        times, counts = self.even_times()
        others = range(len(known), len(self.weights))
        paths = [*known, *(Information(self.rivals, k, self.ranges, points, times) for k in others)]
        return np.where(paths[0].finite, self._cost(paths, [path.total(counts) for path in paths]), np.inf)

    def point(self, rng: np.random.Generator) -> Floats:
        """By rounds of random steps from the best so far. Steps past an end stop there, where optima often are."""
        size = self.ranges.size
        strata = rng.permuted(np.tile(np.linspace(-0.25, 1.25, BATCH), (size, 1)), axis=1).T
        points = np.unique(np.clip(strata, 0, 1), axis=0) if size else np.zeros((1, 0))
        rounds = min(1 + size // 2, 7) if size else 0
        chosen = Information(self.rivals, 0, self.ranges, points, self.even_times()[0])
        # The rivals' paths are much alike, so where the work would be too much, they go before the rounds do.
        passes = max(MOST_WORK // max(chosen.work, 1), 1)
        kept = self.weights[: max(passes // (1 + rounds), 1)]
        self.weights, self.hurried = kept / kept.sum(), passes <= rounds
        costs = self.costs(points, chosen)
        for radius in FIRST_RADIUS * np.geomspace(1, 0.2, min(rounds, passes - 1)):
            parents = points[np.argsort(costs, kind="stable")[np.arange(BATCH) % min(4, len(points))]]
            moved = parents + radius * rng.standard_normal(parents.shape)
            moved = np.clip(
                np.where(rng.random(parents.shape) < 0.5 / size, rng.integers(2, size=moved.shape), moved), 0, 1
            )
            points, costs = np.vstack([points, moved]), np.append(costs, self.costs(moved))
        if not np.isfinite(costs).any():
            raise InputError(
                f"The model blows up, or leaves the region where its terms are defined, before time "
                f"{self.ranges.last:g} in every experiment that was tried. Shorten `until`, or change the ranges."
            )
        return points[np.argmin(costs)]

    def times(self, point: Floats) -> Floats:
        """Half of the samples stay even, to show the noise and any surprise. The rest go where they tell most."""
        ranges = self.ranges
        even = ranges.even(ranges.samples)
        if ranges.samples > MOST_PLACED or len(self.rivals.index) > MOST_ESTIMATES:
            return even
        base = ranges.even(max(ranges.samples // 2 + 1, 3))
        parts = 2 * -(-ranges.samples // len(base)) + 2
        fine = np.interp(np.arange((len(base) - 1) * parts + 1) / parts, np.arange(len(base)), base)
        times = np.union1d(fine, even)
        paths, taken = self.information(point[None], times), np.isin(times, base)
        singles = [np.einsum("tca,tcb->tab", path.slopes[0], path.slopes[0]) for path in paths]
        for lot in np.array_split(np.arange(ranges.samples - len(base)), LOTS):
            if len(lot):
                totals = [single[taken].sum(axis=0) + len(lot) * single for single in singles]
                costs = np.where(taken | ~np.isin(times, fine), np.inf, self._cost(paths, totals))
                taken[np.argsort(costs, kind="stable")[: len(lot)]] = True
        both = [
            np.array([single[chosen].sum(axis=0) for chosen in (taken, np.isin(times, even))]) for single in singles
        ]
        uneven, plain = self._cost(paths, both)
        return times[taken] if uneven < plain - WORTH_UNEVEN else even
