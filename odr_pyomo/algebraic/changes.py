"""Which of the builder's own formulas a user has replaced.

Pyomo's expressions are immutable, and a clone keeps their sharing. So a formula is the builder's exactly as long
as it is the same object.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from odr_pyomo.errors import InputError

PARTS = ("measurement_loss", "dynamics_loss", "prior_loss", "divergence")


def note_as_built(model: Any) -> None:
    families = model.component_objects((pyo.Constraint, pyo.Expression))
    model.odr_built = {family.name: [member.expr for member in family.values()] for family in families}


def built(model: Any) -> dict[str, list[Any]]:
    """The formulas of each family of constraints or expressions, as the builder left them."""
    return getattr(model, "odr_built", {})


def changed(model: Any, name: str) -> list[Any]:
    """The members of one of the builder's families that have another formula now."""
    family = model.component(name)
    pairs = zip(() if family is None else family.values(), built(model).get(name, ()), strict=False)
    return [member for member, formula in pairs if member.expr is not formula]


def objective_terms(model: Any, objective: Any) -> tuple[list[str], list[Any]]:
    """The parts of the loss that the objective no longer holds as built, and the terms that it holds beside them."""
    if not built(model):
        return [], []
    formulas = {name: built(model)[name][0] for name in PARTS}
    missing = {id(formula): name for name, formula in formulas.items() if is_potentially_variable(formula)}
    waiting, others = [objective.expr], []
    while waiting:
        term = waiting.pop()
        if not is_potentially_variable(term):
            others += [term] * bool(pyo.value(term))
        elif id(term) in missing:
            del missing[id(term)]
        elif term.is_named_expression_type():
            waiting.append(term.expr)
        elif not isinstance(term, SumExpression):
            others.append(term)
        else:
            rest = list(term.args)
            # Adding to a sum makes a new one that begins with the same terms.
            for formula in (f for f in formulas.values() if id(f) in missing and isinstance(f, SumExpression)):
                if len(rest) >= formula.nargs() and all(a is b for a, b in zip(formula.args, rest, strict=False)):
                    del missing[id(formula)], rest[: formula.nargs()]
            waiting += rest[::-1]
    return list(missing.values()), others


def refuse_changed(model: Any, *names: str) -> None:
    for member in (member for name in names for member in changed(model, name)):
        raise InputError(
            f"{member.name} has been changed, so the result would state other equations than those solved. "
            "Declare the new part under `equations`, `observations` or `parameters` instead."
        )


def replaced_losses(model: Any, objective: Any) -> list[str]:
    """Those of the measurements' and the dynamics' losses that are the user's own. Other replacements are refused."""
    refuse_changed(model, "dynamics", "observation")
    replaced = objective_terms(model, objective)[0]
    if "prior_loss" in replaced:
        raise InputError(
            "The objective no longer holds `prior_loss` as it was built, and there is no evidence without a "
            "normalised prior. Change `coefficient_std`, `parameter_mean` or `parameter_std` instead, or add your "
            "penalty with `model.objective.expr += term`."
        )
    if "divergence" in replaced:
        raise InputError(
            "The objective no longer holds `divergence`, without which estimates under process noise are biased "
            "and the evidence is wrong. Add `model.divergence` to it."
        )
    return replaced
