"""The steps by which `specify` takes in this folder's declarations, in the order in which it calls them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.declarations.laboratory import reactions
from odr_pyomo.declarations.laboratory.accumulation import Accumulation
from odr_pyomo.declarations.laboratory.cells import read_cells
from odr_pyomo.declarations.laboratory.columns import with_column_values
from odr_pyomo.declarations.laboratory.derived import derived_quantities
from odr_pyomo.declarations.laboratory.infusions import Infusions
from odr_pyomo.declarations.laboratory.initial import initial_conditions
from odr_pyomo.declarations.laboratory.population import Population
from odr_pyomo.declarations.laboratory.wandering import Wandering
from odr_pyomo.declarations.library import build_coefficients
from odr_pyomo.declarations.noise import Noise
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.problem import Record, Run
from odr_pyomo.problem.system import Coefficient, System
from odr_pyomo.problem.trajectory import Trajectory

#: They are applied in this order. A population's states must be the last.
REFORMULATIONS = (Accumulation, Infusions, Wandering, Population)


class Experiment:
    """`data` and `declared` are what the user gave, rewritten in the terms that the rest of `specify` knows."""

    def __init__(self, data: Sequence[Trajectory], declared: Declarations, complete: bool) -> None:
        self._given = declared
        self.data, plain = with_column_values(data, declared)
        plain = reactions.with_species(self.data, plain, complete)
        self._steps = [kind(self.data, declared, complete) for kind in REFORMULATIONS]
        self.declared = cast(Declarations, reduce(lambda now, step: dict(step.apply(now)), self._steps, plain))
        self._added = [state for step in self._steps for state in step.states]

    def measured(self, roles: Roles) -> Sequence[Trajectory]:
        """The data as they are fitted."""
        self._roles, self._cells = roles, read_cells(self.data, roles, self.declared)
        self._own_roles = replace(roles, states=tuple(s for s in roles.states if s not in self._added))
        self.adjustments = self._cells.adjustments
        return self._cells.data

    def vary(self, words: Vocabulary) -> Vocabulary:
        """Let the reformulations change `words`, and return the words for the user's names as they were."""
        self._words, typical = words, copy.copy(words)
        typical.names = dict(words.names)
        typical.scope = replace(words.scope, names=typical.names)
        for step in self._steps:
            step.rename(words)
        self._derived = derived_quantities(typical, self.declared)
        return typical

    def equations(self, known: Sequence[sp.Expr], open_: Sequence[bool]) -> tuple[list[sp.Expr], list[bool]]:
        """Each state's known part with its reactions, and whether terms or reactions remain to be discovered."""
        roles, declared, parts = self._roles, self.declared, list(known)
        self._reactions = reactions.declared_reactions(roles, self._words, declared)
        for reaction in self._reactions:
            for d, change in reaction.shares(roles.states):
                parts[d] += sp.Mul(int(change), reaction.rate, reaction.term)
        for step in self._steps:
            step.amend_known(parts, roles)
        self._species = reactions.candidate_species(self._own_roles, self._given, declared)
        by_terms = not self._species or any(declared.get(key) is not None for key in ("degree", "terms", "libraries"))
        self._open = [o and (by_terms or s not in self._species) for s, o in zip(roles.states, open_, strict=True)]
        searched = [is_open or state in self._species for state, is_open in zip(roles.states, open_, strict=True)]
        sides = {s: None if searched[d] else parts[d] for d, s in enumerate(self._own_roles.states)}
        initial, self.conditions = initial_conditions(self.data, roles, self._words, declared, sides)
        self.declared = cast(Declarations, {**declared, "initial": initial})
        return parts, searched

    def coefficients(self, known: Sequence[sp.Expr]) -> list[Coefficient]:
        """The candidate terms, and the candidate reactions."""
        roles, words, declared = self._own_roles, self._words, self.declared
        found = build_coefficients(roles, words, declared, known, self._open)
        for step in self._steps:
            step.amend_candidates(found, roles, words)
        return found + reactions.candidate_reactions(roles, self._species, self._reactions, declared)

    def system(self, system: System) -> System:
        system = replace(system, reactions=self._reactions, conditions=self.conditions, derived=self._derived)
        return reduce(lambda now, step: step.invert(now), self._steps, system)

    def finished(self, system: System, record: Record, noise: Noise) -> tuple[System, Record, Noise]:
        """With each column's likelihood, and each measurement's censoring."""
        names = (column.likelihood.name if column.likelihood else None for column in noise.columns)
        columns = tuple(replace(c, distribution=name) for c, name in zip(system.columns, names, strict=True))
        if self._cells.sides:
            record = replace(record, runs=tuple(self._censored(r, run) for r, run in enumerate(record.runs)))
        process = noise.process.copy()
        process[[system.states.index(state) for state in self._added]] = 0.0
        for step in self._steps:
            process = step.process_noise(process, system, record)
        system = replace(system, columns=columns)
        _refuse_impossible(system, record)
        return system, record, replace(noise, process=process, doubts=(*noise.doubts, *self._cells.doubts))

    def _censored(self, r: int, run: Run) -> Run:
        data, sides = self._cells.data[r], np.zeros(len(run.value), dtype=np.intp)
        order = np.argsort(data.t, kind="stable")
        for c, name in enumerate(self._roles.columns):
            if name in self._cells.sides:
                measured = ~np.isnan(self._roles.values(data, name)[order])
                sides[run.column == c] = self._cells.sides[name][r][order][measured]
        return replace(run, censoring=sides)


def _refuse_impossible(system: System, record: Record) -> None:
    for c, column in enumerate(system.columns):
        own, label = record.column == c, system.labels[column.name]
        with blame("noise", label):
            if record.censoring[own].any() and np.count_nonzero(record.censoring[own] == 0) < 2:
                raise InputError(f"All but one value of {label} at most lie beyond a limit. Leave the column out.")
            if column.likelihood is None or (d := system.direct[c]) < 0:
                continue
            start, values = record.known[record.point[own], d], record.value[own]
            positive = column.likelihood.least_mean(values) > 0
            if (positive & (start <= 0) & (values > 0) & (record.censoring[own] >= 0)).any():
                raise InputError(
                    f"{label} is declared to start at zero, and is measured above zero at that time, which the "
                    f"{column.likelihood.name} likelihood rules out. Empty that cell, or estimate the start."
                )
