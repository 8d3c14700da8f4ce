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

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import BUDGET_SPENT, ResultWarning
from odr_pyomo.problem.problem import Problem
from odr_pyomo.problem.system import System

#: The budget grows in proportion to a record beyond this many values.
USUAL_VALUES = 8000
#: Work is counted in these parts of the unit, so that its sum does not depend on the order.
PARTS = 10**6


class Price(NamedTuple):
    fixed: int
    #: For each entry of X, and for each of those times each state and each active entry of θ.
    per_entry: float
    per_product: float = 0.0


#: A step of the solver, and a linearisation under other noise levels.
STEP, REWEIGHING = Price(2600, 1.7, 0.13), Price(1500, 1.2, 0.09)
#: The quadratic that ranks the moves, and one model scored on it, which counts as one entry.
RANKING, PREDICTION = Price(3000, 1.5), Price(450, 0.0, 9.0)
#: The grammar in the metric of one equation.
SCREEN = Price(60_000, 40.0, 1.5)
#: Within that: a step in fitting a set of terms, and a ranking of edits, each by its multiplications.
REGRESSION, EDITING = Price(1200, 0.0075), Price(0, 5.5e-5)
#: A step of a random law's filter, by its copies of θ, its stretches and the entries of its covariance.
FILTERING = Price(1500, 0.25)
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

    @property
    def spent(self) -> bool:
        return self.used >= self.limit

    def grant(self, specification: Specification) -> None:
        """Allow what the effort gives to a search of this record. A further search gets what is left, or a third."""
        self.allow(specification.search.budget, len(specification.record.value))

    def allow(self, units: float, values: int) -> None:
        whole = PARTS * units * max(values / USUAL_VALUES, 1.0)
        self.limit = max(whole, self.used + whole / 3)

    @contextmanager
    def at_most(self, share: float) -> Iterator[None]:
        """Within this, the budget is spent once that share of it has gone."""
        limit, self.limit = self.limit, min(self.limit, self.used + share * self.limit)
        try:
            yield
        finally:
            self.limit = limit

    def count(self, price: Price, problem: Problem, times: int = 1) -> None:
        entries = len(problem.system.states) * len(problem.record.times)
        self.charge(price, entries, problem.system, problem.active, times)

    def charge(self, price: Price, entries: float, system: System, active: Mask, times: int = 1) -> None:
        entry = price.per_entry + price.per_product * (len(system.states) + int(active.sum()))
        self.pay(Price(price.fixed, entry), entries, times)

    def pay(self, price: Price, entries: float, times: int = 1) -> None:
        self.used += times * round(price.fixed + price.per_entry * entries)
