"""Work is counted, never timed, so that the answer does not depend on the machine.

The unit is about one reference fit of the benchmarks. The prices are a regression of the times of two dozen
searches, of 20 to 2,000 rows, on their counts. It is right to within a factor of two in nine of ten.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.problem.findings import BUDGET_SPENT, ResultWarning
from odr_pyomo.problem.problem import Posed

#: The budget grows in proportion to a record beyond this many values.
USUAL_VALUES = 8000
#: Work is counted in these parts of the unit, so that its sum does not depend on the order.
PARTS = 10**6
#: As shares of the budget: the least that a further search gets, and the reserve.
FURTHER, RESERVE = 1 / 3, 1 / 6


class Price(NamedTuple):
    fixed: int
    #: For each entry of X, and for each of those times each state and each active entry of θ.
    per_entry: float
    per_product: float = 0.0


#: A step of the solver, and a linearisation under other noise levels.
STEP, REWEIGHING = Price(2600, 1.7, 0.13), Price(1500, 1.2, 0.09)
#: The quadratic that ranks the moves, and one model scored on it, by its states and its terms.
RANKING, PREDICTION = Price(3000, 1.5), Price(450, 9.0)
#: The grammar in the metric of one equation.
SCREEN = Price(60_000, 40.0, 1.5)
#: Within that: a step in fitting a set of terms, and a ranking of edits, each by its multiplications.
REGRESSION, EDITING = Price(1200, 0.0075), Price(0, 5.5e-5)
#: A step of a random law's filter, by its copies of θ, its stretches and the entries of its covariance. So many
#: formulas that are no polynomials cost as much again.
FILTERING, FORMULAS = Price(1500, 0.25), 10
#: One course of a hidden state in a scan, and the plants of every order behind one shape of a sensor.
COURSE, SENSOR = Price(600, 0.5), Price(100_000, 0.0)


def spent_warning(left: Sequence[str] = ()) -> ResultWarning:
    """For a search that the budget has cut short, with the hypotheses `left` in the race."""
    named = f" Still in the race: {'; '.join(left[:3])}." * bool(left)
    message = f"The search used up its budget of work with hypotheses untried, so a better model may exist.{named}"
    return ResultWarning(BUDGET_SPENT, f'{message} `effort="exhaustive"` allows ten times as much.')


@dataclass(eq=False)
class Budget:
    used: int = 0
    limit: float = math.inf
    #: What a look may take beyond the limit in order to end, and where that brings the present one.
    reserve: float = math.inf
    _ceiling: float = math.inf

    @property
    def spent(self) -> bool:
        """Nothing more is proposed or grown."""
        return self.used >= self.limit

    @property
    def overdrawn(self) -> bool:
        """No further set of terms is fitted either, and noise levels are updated only once."""
        return self.used >= self._ceiling

    def grant(self, settings: SearchSettings, values: int) -> None:
        """Allow what the effort gives to so many values. A further search gets what is left, or a third."""
        whole = PARTS * settings.budget * max(values / USUAL_VALUES, 1.0)
        self.limit = max(whole, self.used + FURTHER * whole)
        self.reserve = RESERVE * whole if settings.uses("reserve") else math.inf

    @contextmanager
    def look(self, share: float) -> Iterator[None]:
        """Within this, the budget is spent once that share of it has gone, and overdrawn after the reserve."""
        outer = self.limit, self._ceiling
        self.limit = min(self.limit, self.used + share * self.limit)
        self._ceiling = min(self._ceiling, max(self.limit, self.used) + self.reserve)
        try:
            yield
        finally:
            self.limit, self._ceiling = outer

    def count(self, price: Price, problem: Posed, times: int = 1) -> None:
        unknowns = len(problem.system.states) + int(problem.active.sum())
        self.pay(Price(price.fixed, price.per_entry + price.per_product * unknowns), problem.entries, times)

    def pay(self, price: Price, entries: float, times: int = 1) -> None:
        self.used += times * round(price.fixed + price.per_entry * entries)
