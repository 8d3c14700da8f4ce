"""The search among the terms of ordinary equations, and its moves."""

from __future__ import annotations

from odr_pyomo.search.terms.growing import grow
from odr_pyomo.search.terms.moves import afresh, denominator, idle_parameters, neighbours, range_ends
from odr_pyomo.search.terms.state import State

MOVES = (neighbours, range_ends, idle_parameters, denominator, afresh, grow)


class Search(State):
    moves = MOVES
