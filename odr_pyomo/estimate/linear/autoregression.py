"""Each row as a linear function of those before it, and of the inputs: an ARX model, by least squares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from odr_pyomo.estimate.linear.grid import EvenSamples, Part, earlier
from odr_pyomo.problem.arrays import Floats, Indices

Complex = NDArray[np.complex128]

HIGHEST_ORDER = 12
#: The longest dead time in steps, and as a share of the rows.
LONGEST_DELAY, DELAY_SHARE = 40, 0.1
#: An order needs this many rows for each of its coefficients.
ROWS_EACH = 3


class Autoregression:
    """The normal equations of every order and dead time at once, for some `columns` together."""

    def __init__(self, grid: EvenSamples, columns: Sequence[int]) -> None:
        self.grid, self.columns, self._inputs = grid, list(columns), len(grid.inputs)
        each, runs = len(columns) + self._inputs, len(grid.parts)
        self.highest = int(np.clip((grid.rows - ROWS_EACH) // (ROWS_EACH * each + runs), 1, HIGHEST_ORDER))
        self.longest = min(LONGEST_DELAY, int(DELAY_SHARE * grid.rows / runs)) * bool(self._inputs)
        self._tables = [self._table(part) for part in grid.parts]
        pairs = zip(self._tables, grid.parts, strict=True)
        known = np.vstack([own[min(self.highest, part.fitted - 1) : part.fitted] for own, part in pairs])
        self._gram = known.T @ known

    def _table(self, part: Part) -> Floats:
        """For each row: the columns now and at each lag, the inputs now and at each lag, and a one."""
        lagged = [earlier(part.y[:, self.columns], lag) for lag in range(self.highest + 1)]
        lagged += [earlier(part.u, lag) for lag in range(self.highest + self.longest + 1) if self._inputs]
        return np.hstack([*lagged, np.ones((len(part.t), 1))])

    def _entries(self, order: int, delay: int) -> Indices:
        count = len(self.columns)
        first = count * (self.highest + 1) + delay * self._inputs
        return np.r_[count : count * (order + 1), first : first + (order + 1) * self._inputs, len(self._gram) - 1]

    def _solved(self, order: int, delay: int) -> tuple[Floats, float]:
        own, count = self._entries(order, delay), len(self.columns)
        gram, pull = self._gram[np.ix_(own, own)], self._gram[own, :count]
        weights = np.linalg.solve(gram + 1e-14 * (gram.trace() + 1) * np.eye(len(own)), pull)
        return weights, float(self._gram[:count, :count].trace() - np.sum(weights * pull))

    def delay(self, order: int) -> int:
        """The dead time, in steps, under which this order predicts best."""
        return min(range(self.longest + 1), key=lambda delay: self._solved(order, delay)[1]) if self.longest else 0

    def poles(self, order: int, delay: int) -> Complex:
        """Of a single column, as the factors by which each mode changes in a step."""
        return np.roots(np.append(1.0, -self._solved(order, delay)[0][:order, 0])).astype(complex)

    @np.errstate(all="ignore")
    def forecasts(self, stretches: Sequence[tuple[int, int, int]]) -> list[Floats]:
        """For each stretch, as a part with its first and last row: those rows × orders × columns, from the first on."""
        count, back = len(self.columns), len(self.columns) * self.highest
        weights = np.zeros((self.highest, len(self._gram), count))
        for order in range(1, self.highest + 1):
            delay = self.delay(order)
            weights[order - 1, self._entries(order, delay)] = self._solved(order, delay)[0]
        found, memory = [], weights[:, count : count + back]
        for number, first, last in stretches:
            table = self._tables[number]
            values = np.einsum("nk,okc->noc", table[first : last + 1, count + back :], weights[:, count + back :])
            past = np.tile(table[first, :back], (self.highest, 1, 1))
            values[0] = past[:, 0, :count]
            for now in values[1:, :, None]:
                now += past @ memory
                past = np.concatenate([now, past[..., : back - count]], axis=2)
            found.append(values)
        return found
