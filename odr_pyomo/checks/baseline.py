"""The best linear model of each column, scored on the rows that the answer was scored on.

Autoregressions and sums of modes are fitted to the early rows. Of their orders, the lowest that forecasts about as
well as any is taken. So the baseline has had a look at the held-out rows, as the answer's terms have.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odr_pyomo.checks.held_out import HeldOut, held_out
from odr_pyomo.estimate.linear.autoregression import Autoregression
from odr_pyomo.estimate.linear.grid import EvenSamples, on_grid
from odr_pyomo.estimate.linear.modes import Modes, by_order
from odr_pyomo.objective.innovations import WEAKEST
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings, kept_on_fit
from odr_pyomo.simulation.free_run import regular

#: A higher order is better if it leaves this share of the error. The search ends once so many in turn are not,
#: or half as many where no input excites further modes.
BETTER, PATIENCE = 0.97, 4
#: Every mode has a start of its own in each run, so more runs and columns than this get autoregressions only.
MOST_SERIES = 12
#: The columns of a wider record are regressed each on its own past.
MOST_TOGETHER = 30


@dataclass(frozen=True, eq=False)
class LinearForecast:
    """A linear model of one column, and its rms error on the held-out rows."""

    order: int
    rmse: float
    #: None for an autoregression.
    modes: Modes | None = None


def baseline(findings: Findings) -> list[LinearForecast | None]:
    """For each column, unless none of its rows could be held out."""
    return [simplest(own) if own else None for own in linear_models(findings)]


def simplest(models: list[LinearForecast], better: float = BETTER) -> LinearForecast:
    """The lowest order that no other is `better` than."""
    least = min(model.rmse for model in models)
    return min((model for model in models if better * model.rmse <= least), key=lambda model: model.order)


@kept_on_fit
@np.errstate(all="ignore")
def linear_models(findings: Findings) -> list[list[LinearForecast]]:
    """For each column, every model that was tried."""
    held, record = held_out(findings), findings.problem.record
    found: list[list[LinearForecast]] = [[] for _ in held.counts]
    if not len(held.rows):
        return found
    grid = on_grid(record, regular(findings), held.spans)
    scorer, columns = _Scorer(held, grid), np.flatnonzero(held.counts).tolist()
    for group in [columns] if len(columns) <= MOST_TOGETHER else [[c] for c in columns]:
        forecasts = Autoregression(grid, group).forecasts(scorer.stretches)
        for k, c in enumerate(group):
            errors = scorer.rmse(c, [own[..., k] for own in forecasts])
            found[c] += [LinearForecast(order, rmse) for order, rmse in enumerate(errors.tolist(), 1)]
    # Modes are simulated from the start of a run, and so cannot begin a stretch afresh.
    if held.stretches == held.spans and len(grid.parts) * len(columns) <= MOST_SERIES:
        for c in columns:
            found[c] += _sums_of_modes(scorer, c)
    return found


def _sums_of_modes(scorer: _Scorer, c: int) -> list[LinearForecast]:
    found, grid = [], scorer.grid
    for modes in by_order(grid, c):
        forecasts = [modes.values[number][first : last + 1, None] for number, first, last in scorer.stretches]
        found.append(LinearForecast(modes.order, float(scorer.rmse(c, forecasts)[0]), modes))
        white = modes.errors[1:] @ modes.errors[:-1] < WEAKEST * (modes.errors @ modes.errors)
        if white or modes.order >= simplest(found).order + (PATIENCE if grid.inputs else PATIENCE // 2):
            break
    return found


class _Scorer:
    def __init__(self, held: HeldOut, grid: EvenSamples) -> None:
        self.held, self.grid, self.record = held, grid, held.findings.problem.record
        #: Each forecast, as a part of the grid with its first and last row.
        self.stretches = []
        for first, last in held.stretches:
            number = int(np.searchsorted([cut for cut, _ in held.spans], first, "right")) - 1
            t, ends = grid.parts[number].t, self.record.times[[first, last]] + 0.01 * grid.step * np.array([1, -1])
            start, end = np.searchsorted(t, ends).tolist()
            self.stretches.append((number, start - 1, min(max(end, start), len(t) - 1)))

    def rmse(self, c: int, forecasts: list[Floats]) -> Floats:
        """Of several models of column `c`, from each stretch's rows × models."""
        record, grid, rows, squares = self.record, self.grid, self.held.rows[self.held.columns == c], np.zeros(1)
        for (first, last), (number, start, end), own in zip(
            self.held.stretches, self.stretches, forecasts, strict=True
        ):
            within = rows[(record.point[rows] > first) & (record.point[rows] <= last)]
            times, t = record.times[record.point[within]], grid.parts[number].t[start : end + 1]
            values = np.array([np.interp(times, t, model) for model in own.T]) * grid.spread[c] + grid.mean[c]
            squares = squares + np.sum((values - record.value[within]) ** 2, axis=1)
        return np.where(np.isnan(squares), np.inf, np.sqrt(squares / len(rows)))
