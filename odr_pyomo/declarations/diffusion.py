"""`diffusion`: g² for some states, where dx = f dt + g dW in Itô's sense, and what it cannot be fitted with."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.dynamics.equations import REST, equation_scope
from odr_pyomo.declarations.keywords import resolved, table
from odr_pyomo.declarations.library import equation_of
from odr_pyomo.declarations.noise import Noise
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.formulas.expressions import parse, to_text
from odr_pyomo.problem.formulas.functions import delay
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import System


def declared_diffusion(roles: Roles, words: Vocabulary, entries: Any) -> tuple[tuple[str, sp.Expr, bool], ...]:
    """See `System.diffusion`. As under `equations`, a state of higher order stands for its highest derivative."""
    found = []
    named = resolved(table(entries, None, "diffusion"), lambda label: equation_of(label, roles), "diffusion")
    for state, (key, formula) in named.items():
        with blame(*key):
            whole = parse(formula, equation_scope(words.scope, {}))
            if whole.diff(REST) not in (0, 1):
                raise InputError(f"In {formula!r}, `...` must be added to the rest, as in 's**2*x + ...'.")
            known = whole.xreplace({REST: sp.S.Zero})
            if known.has(delay):
                raise InputError("A `diffusion` cannot hold a delayed value. Write it in the present states.")
            if known.is_number and known < 0:
                raise InputError(
                    f"A `diffusion` is g², a variance for each unit of time, so it cannot be {to_text(known)}."
                )
            found.append((state, known, whole.has(REST)))
    return tuple(found)


def obstacle(system: System, record: Record, noise: Noise) -> str | None:
    """What, if anything, the filter of a random law has no place for."""
    places = record.point * len(system.columns) + record.column
    obstacles = {
        "a map (`discrete`)": system.discrete,
        "`events` or doses": bool(system.events),
        "a delay": bool(system.delays()),
        "a population (`varies`)": bool(system.effects),
        "an initial value that is a formula or a steady state": bool(system.conditions),
        "errors that are not Gaussian (`noise.kind`)": any(c.likelihood for c in noise.columns),
        "correlated errors": any(c.correlation for c in noise.columns),
        "values beyond a limit": bool(record.censoring.any()),
        "several values of one column at one time": len(np.unique(places)) < len(places),
        "`shared_noise`": noise.shared,
        "`dynamics_std`": noise.dynamics_std is not None,
        f"the {record.rule.name} rule": not scheme_of(record).marginal,
    }
    return next((name for name, present in obstacles.items() if present), None)


def check_diffusion(system: System, record: Record, noise: Noise, declared: Mapping[str, Any]) -> None:
    """Refuse a declared diffusion beside anything that would make it meaningless."""
    if not system.diffusion:
        return
    with blame("diffusion"):
        asked = "`evaluate`" if declared.get("evaluate") else "the full `hessian`" * (declared.get("hessian") == "full")
        if found := obstacle(system, record, noise) or asked:
            raise InputError(
                f"A `diffusion` cannot be fitted together with {found}. Remove one of them: without a `diffusion`, "
                "process noise of a constant size is still estimated."
            )
        for state, _, _ in system.diffusion:
            if not np.isnan(noise.process[system.states.index(state)]):
                raise InputError(f"The noise of {state} is set both by `diffusion` and by `noise.dynamics`. Keep one.")
