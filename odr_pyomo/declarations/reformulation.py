"""A reformulation rewrites a declaration as plain hidden states, equations and events, which all else knows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import Coefficient, System
from odr_pyomo.problem.trajectory import Trajectory


class Reformulation:
    """One is made for each call of `specify`, which calls the methods in this order. Only `apply` must be written."""

    #: The hidden states that `apply` has added. They come last, no candidate holds them, and they have no noise.
    states: Sequence[str] = ()

    def __init__(self, data: Sequence[Trajectory], given: Mapping[str, Any], complete: bool) -> None:
        self.data, self.given, self.complete = data, given, complete

    def apply(self, declared: Mapping[str, Any]) -> Mapping[str, Any]:
        """The declarations in plainer terms."""
        raise NotImplementedError

    def rename(self, words: Vocabulary) -> None:
        """Change what the user's names stand for."""

    def amend_known(self, known: list[sp.Expr], roles: Roles) -> None:
        """Change the known part of each equation."""

    def amend_candidates(self, candidates: list[Coefficient], roles: Roles, words: Vocabulary) -> None:
        """Change the terms to choose from."""

    def invert(self, system: System) -> System:
        """`system` with what a result needs to give the added states in the user's terms again."""
        return system

    def process_noise(self, process: Floats, system: System, record: Record) -> Floats:
        """q for each state, or NaN where it is to be estimated."""
        return process
