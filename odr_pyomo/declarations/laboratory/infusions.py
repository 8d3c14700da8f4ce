"""Infusions: an event with a `duration` adds its amount at an even rate, and one with `infuse` changes such a rate.

The rate of inflow is a hidden state that only events change, so an infusion is two plain events.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from odr_pyomo.declarations.dynamics.maps import with_rates
from odr_pyomo.declarations.keywords import listed, positive, resolve, table
from odr_pyomo.declarations.reformulation import Reformulation
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.names import identifier


def inflow_name(state: str) -> str:
    return identifier(f"{state}_infusion")


def as_jumps(events: Sequence[Mapping[str, Any]], inflow: Callable[[str], str]) -> Iterator[Mapping[str, Any]]:
    """The `events`, with each infusion as changes of the state that `inflow` names for its target."""
    for event in events:
        if not (isinstance(event, Mapping) and event.keys() & {"duration", "infuse"}):
            yield event
            continue
        rest = {key: value for key, value in event.items() if key not in ("duration", "infuse", "add")}
        if "set" in event or ("infuse" in event) == ("add" in event) or {"duration", "infuse"} <= event.keys():
            raise InputError("An infusion has either `add` and a `duration`, or `infuse` alone. Write it so.")
        if "infuse" in event:
            yield rest | {"add": {inflow(s): f for s, f in table(event["infuse"], None, "events", "infuse").items()}}
            continue
        if not isinstance(lasts := event["duration"], str):
            lasts = str(lasts) if hasattr(lasts, "free_symbols") else repr(positive(lasts, "events", "duration"))
        rates = {inflow(s): f"({f})/({lasts})" for s, f in table(event["add"], None, "events", "add").items()}
        yield rest | {"add": rates}
        yield rest | {"add": {s: f"-{f}" for s, f in rates.items()}, "lag": f"({event.get('lag', 0)}) + ({lasts})"}


class Infusions(Reformulation):
    def apply(self, declared: Mapping[str, Any]) -> Mapping[str, Any]:
        """The declarations with a state for each rate of inflow."""
        given, inflows = declared.get("events"), dict[str, str]()
        #: Those states, by the label of what each fills.
        self._inflows = inflows
        with blame("events"):
            events = [given] if isinstance(given, Mapping) else listed(given, "events")
            events = list(as_jumps(events, lambda state: inflows.setdefault(state, inflow_name(state))))
            if not inflows:
                return declared
            if declared.get("discrete"):
                raise InputError("A map has no infusions. Add the amount of each step with an event, or as an input.")
        self.states = list(inflows.values())
        initial, hidden = table(declared.get("initial"), None, "initial"), listed(declared.get("hidden"), "hidden")
        empty = [*self.states, *(state for state in inflows if state in hidden and not initial.get("steady"))]
        plain = with_rates(declared, dict.fromkeys(self.states, "0"))
        return plain | {"events": events, "initial": dict.fromkeys(empty, 0.0) | initial}

    def amend_known(self, known: list[sp.Expr], roles: Roles) -> None:
        for label, inflow in self._inflows.items():
            known[roles.states.index(resolve(label, roles.among(roles.states), "state", "events"))] += sp.Symbol(inflow)
