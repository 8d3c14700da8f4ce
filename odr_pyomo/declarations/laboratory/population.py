"""Parameters and coefficients that vary between runs about a typical value. See `Effect` for how."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.dynamics.maps import with_rates
from odr_pyomo.declarations.keywords import flag, listed, positive, resolve, table
from odr_pyomo.declarations.library import equation_of
from odr_pyomo.declarations.reformulation import Reformulation
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.experiment import Effect
from odr_pyomo.problem.formulas.expressions import parse, to_text
from odr_pyomo.problem.names import identifier, unused
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import Coefficient, System

#: With fewer runs, the spread of their population must be declared.
FEWEST_RUNS = 3
#: With fewer values than this in a column of a run, process noise cannot be told from the differences between runs.
FEWEST_FOR_PROCESS_NOISE = 30


class Population(Reformulation):
    def apply(self, declared: Mapping[str, Any]) -> Mapping[str, Any]:
        """The declarations with a constant hidden state for all that varies: the parameters first, then the terms."""
        data, parameters = self.data, table(declared.get("parameters"), None, "parameters")
        self.effects = effects = list[Effect]()
        taken = {*map(identifier, (*parameters, *listed(declared.get("hidden"), "hidden"), *data[0].names))}

        def add(stem: str, of: str, log: bool, spread: float | None) -> None:
            if spread is None and len(data) < FEWEST_RUNS:
                raise InputError(
                    f"{of} varies between runs, and the spread cannot be estimated from {len(data)}. Give "
                    f"{FEWEST_RUNS} runs or more (name their column with `run`), or declare the `spread`, or use "
                    "`per_run`."
                )
            taken.add(state := unused(identifier(f"{stem}_deviation"), taken))
            effects.append(Effect(state, of, log, spread))

        for label, entry in list(parameters.items()):
            if isinstance(entry, Mapping) and entry.keys() & {"varies", "spread"}:
                with blame(*(key := ("parameters", label))):
                    parameters[label] = {
                        name: value for name, value in entry.items() if name not in ("varies", "spread")
                    }
                    if not flag(entry.get("varies", True), *key, "varies"):
                        continue
                    for clash in (name for name in ("per_run", "value") if entry.get(name, False) is not False):
                        raise InputError(f"{label} has both `varies` and `{clash}`. Keep one.")
                    spread = positive(entry["spread"], *key, "spread") if "spread" in entry else None
                    add(label, identifier(label), entry.get("scale") == "log", spread)
        for label, term in _varying_terms(declared):
            with blame("varies", label):
                add(f"{label} {term}", f"{term} in {label}", True, None)
        self.states = [effect.state for effect in effects]
        if not effects:
            return {**declared, **({"parameters": parameters} if parameters else {})}
        return with_rates({**declared, "parameters": parameters}, dict.fromkeys(self.states, "0"))

    def rename(self, words: Vocabulary) -> None:
        """Make each varying parameter stand for a run's own value."""
        if own := {sp.Symbol(e.of): own_value(sp.Symbol(e.of), e) for e in self.effects if e.of in words.parameters}:
            words.names.update({name: expression.xreplace(own) for name, expression in words.names.items()})

    def amend_candidates(self, candidates: list[Coefficient], roles: Roles, words: Vocabulary) -> None:
        """Multiply each term under `varies` by its run's factor, and name its effect after the coefficient."""
        effects, wanted = self.effects, _varying_terms(self.given)
        for e, (label, formula) in enumerate(wanted, len(effects) - len(wanted)):
            with blame("varies", label):
                state, term = equation_of(label, roles), parse(formula, words.scope)
                offered = {
                    c.term: k for k, c in enumerate(candidates) if roles.states[c.state] == state and not c.reaction
                }
                if term not in offered:
                    raise unknown(f"candidate of {label}", to_text(term), map(to_text, offered))
            k = offered[term]
            candidates[k] = replace(candidates[k], term=own_value(term, effects[e]), plain=term)
            effects[e] = replace(effects[e], of=f"coefficient[{state}, {candidates[k].name}]")

    def invert(self, system: System) -> System:
        """With the effects, each in its group under `correlated`."""
        effects, runs = self.effects, len(self.data)
        groups, names = listed(self.given.get("correlated"), "correlated"), {effect.of: effect.of for effect in effects}
        numbers: dict[str, int] = {}
        with blame("correlated"):
            for number, group in enumerate([groups] if groups and all(isinstance(g, str) for g in groups) else groups):
                if len(labels := listed(group, "correlated")) < 2:
                    raise InputError('Each group under `correlated` needs two parameters or more, as in [["CL", "V"]].')
                for label in labels:
                    name = resolve(label, names, "varying parameter", advice="Only what `varies` can be correlated.")
                    if name in numbers:
                        raise InputError(f"{label} is under `correlated` twice. Join its groups into one.")
                    numbers[name] = number
                if runs < len(labels) + 2:
                    raise InputError(
                        f"The correlations of {len(labels)} parameters take {len(labels) + 2} runs or more, and "
                        f"there are {runs}. Give more runs, or make the group smaller."
                    )
        return replace(system, effects=tuple(replace(effect, group=numbers.get(effect.of)) for effect in effects))

    def process_noise(self, process: Floats, system: System, record: Record) -> Floats:
        """Complete equations are exact where a run has few samples, and the user has said nothing of them."""
        noise = self.given.get("noise")
        said = self.given.get("dynamics_std") is not None or (isinstance(noise, Mapping) and "dynamics" in noise)
        few = len(record.value) < FEWEST_FOR_PROCESS_NOISE * len(record.runs) * len(system.columns)
        exact = self.effects and self.complete and few and not said and record.rule.name in ("integral", "radau")
        return np.nan_to_num(process) if exact else process


def _varying_terms(declared: Mapping[str, Any]) -> list[tuple[str, Any]]:
    entries = table(declared.get("varies"), None, "varies")
    return [(label, term) for label, terms in entries.items() for term in listed(terms, "varies", label)]


def own_value(typical: sp.Expr, effect: Effect) -> sp.Expr:
    deviation = sp.Symbol(effect.state)
    return typical * sp.exp(deviation) if effect.log else typical + deviation
