"""Which column of the data is what: a state, an input, an observation or a column of error bars."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import Declarations, Formula, listed, resolve, table, whole
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.limits import MAX_STATES
from odr_pyomo.problem.names import identifier, identifiers, rate_name, unused
from odr_pyomo.problem.trajectory import Trajectory


@dataclass(frozen=True)
class Roles:
    """Every name here is an identifier. `labels` gives each as the user wrote it."""

    labels: dict[str, str]
    time: str
    states: tuple[str, ...]
    #: The states that are columns of the data.
    measured: tuple[str, ...]
    #: For each state that is the derivative of another, that other.
    rates: dict[str, str]
    inputs: tuple[str, ...]
    formula_inputs: dict[str, Formula]
    observations: dict[str, Formula]
    #: For a measured column, the column of its error bars.
    errors: dict[str, str]
    #: The columns that only list events, such as doses.
    listings: tuple[str, ...] = ()
    #: For each column that is measured modulo a turn, that turn.
    angles: Mapping[str, float] = field(default_factory=dict)
    #: The states that no candidate holds: white noise, and random curves.
    idle: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The measured quantities."""
        return (*self.measured, *self.observations)

    def among(self, names: Sequence[str]) -> dict[str, str]:
        """The labels of `names`."""
        return {name: self.labels[name] for name in names}

    def values(self, data: Trajectory, name: str) -> np.ndarray:
        """A column of one run. A run that lacks the column did not measure it."""
        label = self.labels[name]
        return data.x[:, data.names.index(label)] if label in data.names else np.full(len(data.t), np.nan)


def wanted_columns(declared: Declarations) -> list[str] | None:
    """The columns that the declarations need, or None where every column counts."""
    if declared.get("states") is None:
        return None
    sampled = [*_inputs(declared)[0], *_constant_columns(declared)]
    observed = table(declared.get("observations"), None, "observations")
    errors = table(declared.get("errors"), None, "errors")
    named = (*listed(declared["states"], "states"), *sampled, *observed, *errors.values(), *_listings(declared))
    return list(dict.fromkeys(map(str, named)))


def assign_roles(data: Sequence[Trajectory], declared: Declarations) -> Roles:
    """Give each column its role, and add the states that are not columns."""
    labels = {name: label for label, name in identifiers(n for run in data for n in run.names).items()}
    columns = dict(labels)
    claimed: dict[str, str] = {}

    def claim(label: str, role: str, *key: str) -> str:
        name = resolve(label, columns, "column", role, *key)
        if name in claimed and not claimed[name] == role == "errors":
            with blame(role, *key):
                raise InputError(f"Column {label!r} is under both `{claimed[name]}` and `{role}`. Keep one.")
        claimed[name] = role
        return name

    def invent(label: str, *key: str) -> str:
        name = identifier(str(label))
        if name in claimed:
            with blame(*key):
                raise InputError(f"The name {label!r} is taken under `{claimed[name]}`. Choose another.")
        labels[name], claimed[name] = str(label), key[0]
        return name

    sampled, formulas = _inputs(declared)
    inputs = tuple(claim(label, "inputs") for label in sampled)
    observed = table(declared.get("observations"), None, "observations")
    observations = {claim(label, "observations", label): formula for label, formula in observed.items()}
    error_bars = table(declared.get("errors"), None, "errors")
    bars = {label: claim(column, "errors", label) for label, column in error_bars.items()}
    listings = [resolve(label, columns, "column", role) for label, role in _listings(declared).items()]
    # A measured column may list events too, as when each count empties a counter.
    listings = [name for name in listings if name not in claimed]
    claimed.update(dict.fromkeys(listings, "events"))
    formula_inputs = {invent(label, "inputs", label): formula for label, formula in formulas.items()}
    hidden = [invent(label, "hidden") for label in listed(declared.get("hidden"), "hidden")]
    named = declared.get("states")
    wanted = [name for name in columns if name not in claimed] if named is None else listed(named, "states")
    measured = tuple(claim(label, "states") for label in wanted)
    if not measured and not observations:
        raise InputError("No column is left to model. Name the measured columns with `states`.")

    states, rates = [*measured, *hidden], {}
    for label, order in _orders(declared, measured).items():
        root = lower = resolve(label, {name: labels[name] for name in states}, "state", "order", label)
        for level in range(1, whole(order, "order", label, least=1, most=4)):
            rate = rate_name(root, level)
            if rate in states:  # measured as well, or listed as hidden
                states.remove(rate)
            else:
                invent(rate, "order", label)
            states.insert(states.index(lower) + 1, rate)
            rates[rate], lower = lower, rate
    if not states:
        raise InputError("The observations need states to observe. Name them with `hidden`.")
    if len(states) > MAX_STATES:
        raise InputError(
            f"{len(states)} states exceed the limit of {MAX_STATES}. Name those to model with `states`; "
            "if the file has one row for each quantity, transpose it."
        )
    time = "t" if "t" not in claimed else unused(identifier(data[0].time_name), claimed)
    labels = {name: labels[name] for name in claimed}
    quantities = {name: labels[name] for name in (*measured, *observations)}
    errors = {resolve(label, quantities, "measured column", "errors", label): bars[label] for label in bars}
    return Roles(
        labels, time, tuple(states), measured, rates, inputs, formula_inputs, observations, errors, tuple(listings)
    )


def _orders(declared: Declarations, measured: Sequence[str]) -> Mapping[str, Any]:
    """One number serves each measured state that is no derivative of another. "auto" leaves them to the search."""
    orders = declared.get("order")
    if isinstance(orders, numbers.Number):
        order = whole(orders, "order", least=1, most=4)
        rates = {rate_name(name, level) for name in measured for level in range(1, order)}
        return {name: order for name in measured if name not in rates}
    return table(None if isinstance(orders, str) else orders, None, "order")


def _constant_columns(declared: Declarations) -> list[str]:
    """The columns that give an initial value or a constant, once for each run."""
    entries = (entry for key in ("initial", "parameters") for entry in table(declared.get(key), None, key).values())
    return [str(entry["column"]) for entry in entries if isinstance(entry, Mapping) and "column" in entry]


def _listings(declared: Declarations) -> dict[str, str]:
    """The labels of the columns that list events, each with the key that names it."""
    events = declared.get("events")
    tables = [events] if isinstance(events, Mapping) else listed(events, "events")
    found = {str(label): "doses" for label in table(declared.get("doses"), None, "doses").values()}
    return found | {str(e["column"]): "events" for e in tables if isinstance(e, Mapping) and "column" in e}


def _inputs(declared: Declarations) -> tuple[list[str], dict[str, Formula]]:
    """The sampled inputs, and those given as a formula. In a table, an input equal to its name is sampled."""
    inputs = declared.get("inputs")
    if not isinstance(inputs, Mapping):
        return listed(inputs, "inputs"), {}
    return [k for k, v in inputs.items() if k == v], {k: v for k, v in inputs.items() if k != v}
