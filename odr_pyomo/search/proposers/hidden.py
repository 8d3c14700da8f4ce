"""Hidden states of which nothing is known: those that the user names, and those that the search adds.

Any invertible function of one and the measured states would serve as well. So it is fixed as the rate of one measured
state, x' = y, or of its logarithm, x' = x·y. The evidence chooses among these, which favours the sparsest form.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import listed
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.names import unused
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.proposers.order import FEW, ORDER_COST, chains_of, has_inputs, wanting
from odr_pyomo.search.terms.stage import Stage

#: Where a positive state varies by a smaller factor than this, the rate of its logarithm is much like its own.
WIDE_RANGE = 3.0
#: Noise may take a positive state below zero, by this share of its peak.
BELOW_ZERO = 0.05
#: Nats for an input that acts on two levels of one state.
DIRECT_COST = 3.0


def conventions(specification: Specification) -> Iterator[Alternative]:
    """Each way to pin the first hidden state that nothing pins."""
    system, settings = specification.system, specification.search
    hidden = settings.unpinned[0]
    for c, d in enumerate(system.direct.tolist()):
        if d in settings.open_states and system.known[d] == 0:
            name, values = system.states[d], specification.record.value[specification.record.column == c]
            for formula in [hidden, *[f"{name}*{hidden}"] * bool(np.all(values > 0))]:
                yield _pinned(specification, name, 1, hidden, formula)


def hidden_state(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """A hidden state in place of a derivative, where the equation of higher order would be awkward.

    For a population or an intensity, x' = x·y avoids the term x'²/x. On a rig, x' = y + k·u avoids the term k·u',
    which does not even exist where the input jumps. For an oscillator whose spring has dynamics of its own,
    x'' = x·y + c·x' avoids the term x'·x''/x.
    """
    system, record, declared = stage.solution.problem.system, specification.record, specification.search.declared
    chains, names = chains_of(system), wanting(specification, stage, also=_differencing(stage))
    taken = [*system.labels, *system.states, *system.by_symbol, *declared.get("definitions", ())]
    for name in names if len(names) <= FEW else ():
        hidden, order = unused(f"{name}_rate", taken), len(chains[name])
        changes: dict[str, Any] = {"hidden": [*listed(declared.get("hidden")), hidden]}
        if order == 1:
            values = record.value[np.isin(record.column, specification.moving)]
            low, high = values.min(), values.max()
            if len(specification.moving) == 1 and -BELOW_ZERO * high < low < high / WIDE_RANGE:
                yield _pinned(specification, name, 1, hidden, f"{name}*{hidden}", ORDER_COST, changes)
            continue
        if order == 2 and len(specification.moving) == 1 and not has_inputs(system):
            spring, damping = unused(f"{name}_spring", taken), unused("c", taken)
            more: dict[str, Any] = {"hidden": [*listed(declared.get("hidden")), spring]}
            more["parameters"] = {**declared.get("parameters", {}), damping: {}}
            formula = f"{name}*{spring} + {damping}*{system.states[chains[name][1]]}"
            yield _pinned(specification, name, order, spring, formula, ORDER_COST, more)
        changes["order"] = {other: len(chain) - (other == name) for other, chain in chains.items()}
        for source in (u for u in system.inputs if u not in system.constants):
            gain = unused(f"k_{source}", taken)
            more = {**changes, "parameters": {**declared.get("parameters", {}), gain: {}}}
            yield _pinned(specification, name, order - 1, hidden, f"{hidden} + {gain}*{source}", DIRECT_COST, more)


def _differencing(stage: Stage) -> set[str]:
    """The measured states whose equations hold an input both now and delayed, which imitates its derivative."""
    system, active = stage.solution.problem.system, stage.solution.active
    terms = {(c.state, c.term) for c, kept in zip(system.coefficients, active, strict=False) if kept}
    both = {d for call in system.delays() for d, term in terms if term == call and (d, call.args[0]) in terms}
    return {name for name, chain in chains_of(system).items() if len(chain) > 1 and chain[-1] in both}


def _pinned(
    specification: Specification,
    name: str,
    order: int,
    hidden: str,
    formula: str,
    cost: float = 0.0,
    changes: Mapping[str, Any] | None = None,
) -> Alternative:
    """With `formula` as the derivative of `name` of that `order`."""
    equation = name + "'" * order + f" = {formula}"
    message = (
        f"Nothing measures or pins {hidden}, so the data fix it only up to its scale, its shift and its mixing with "
        f"the other states. It is defined here by {equation}. The equations are one of many equivalent forms, and what "
        "they predict of the measured states is the same in all."
    )
    equations, own = specification.search.declared.get("equations", {}), (name, specification.system.labels[name])
    others = {label: text for label, text in equations.items() if label not in own}
    changes = {**(changes or {}), "equations": {**others, name: formula}}
    return Alternative(equation, changes, cost, warning=ResultWarning("hidden_convention", message))
