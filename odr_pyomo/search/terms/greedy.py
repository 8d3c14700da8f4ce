"""Greedy search under fixed noise levels: make the first move that helps, until none does."""

from __future__ import annotations

from collections.abc import Callable

from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.search.terms import moves
from odr_pyomo.search.terms.growing import grow
from odr_pyomo.search.terms.state import State

#: The cheapest first. Each can be switched off by its name.
MOVES: tuple[Callable[[State], bool], ...] = (
    moves.neighbours,
    moves.range_ends,
    moves.idle_parameters,
    moves.denominator,
    moves.afresh,
    grow,
)


class Search(State):
    def run(self) -> Solution:
        """Improve on `best` until no move does."""
        self.accept(self.best)
        system = self.best.problem.system
        if (system.selectable & ~system.required).any():
            self.improve()
        return self.best

    def improve(self) -> None:
        while any(move(self) for move in MOVES if self.settings.uses(move.__name__)):
            pass
