"""What a table adds to the declarations: the covariates that formulas name, and the infusions among its doses."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import listed, table
from odr_pyomo.errors import InputError, blame
from odr_pyomo.io.tables.nonmem import DosingLayout
from odr_pyomo.problem.names import identifier
from odr_pyomo.problem.trajectory import Trajectory

_FORMULAS = ("equations", "observations", "initial", "definitions", "events", "derived", "history", "reactions")
_CANDIDATES = ("terms", "libraries", "require", "families", "denominator")


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, str | sp.Basic):
        yield from re.findall(r"[^\W\d]\w*", str(value))
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _words(item)


def mentioned(declared: Mapping[str, Any]) -> frozenset[str]:
    """The names in the formulas that nothing declares, and so may be columns."""
    found = {word for key in (*_FORMULAS, *_CANDIDATES) for word in _words(declared.get(key))}
    found.update(_words([list(table(declared.get(key), None, key)) for key in ("equations", "doses")]))
    own = [name for key in ("parameters", "definitions", "derived") for name in table(declared.get(key), None, key)]
    return frozenset(found - {identifier(str(name)) for name in (*own, *listed(declared.get("hidden"), "hidden"))})


def with_covariates(runs: Sequence[Trajectory], declared: Mapping[str, Any], labels: Collection[str]) -> dict[str, Any]:
    """With each of these columns that a formula names as a constant of each run or, if it changes, as a held input."""
    words, inputs, declared = mentioned(declared), declared.get("inputs"), dict(declared)
    sampled = dict(inputs) if isinstance(inputs, Mapping) else {name: name for name in listed(inputs, "inputs")}
    claimed = {*sampled, *listed(declared.get("states"), "states"), *table(declared.get("equations"))}
    for label in (label for label in labels if identifier(label) in words and label not in claimed):
        columns = (run.x[:, run.names.index(label)] for run in runs if label in run.names)
        if all(len(np.unique(values[~np.isnan(values)])) <= 1 for values in columns):
            declared["parameters"] = table(declared.get("parameters"), None, "parameters") | {label: {"column": label}}
            continue
        declared["inputs"] = sampled = sampled | {label: label}
        if not isinstance(styles := declared.get("interpolation"), str):
            declared["interpolation"] = {label: "hold"} | table(styles, None, "interpolation")
    return declared


def with_doses(declared: Mapping[str, Any], layouts: Sequence[DosingLayout], later: bool) -> dict[str, Any]:
    """With an event for each column of infusions, like that of its amounts. `later` data can add none."""
    boluses = {label for layout in layouts for label in layout.boluses}
    infusions = {amount: rate for layout in layouts for amount, rate in layout.infusions.items()}
    given, doses = declared.get("events"), table(declared.get("doses"), None, "doses")
    events = [table(e, None, "events") for e in ([given] if isinstance(given, Mapping) else listed(given, "events"))]
    events += [{"column": column, "add": {state: column}} for state, column in doses.items()]
    if later:
        for label in sorted({*boluses, *infusions.values()} - {*declared["states"]}):
            kind = "infusions" if label in infusions.values() else "doses"
            raise InputError(f"These data list {kind} ({label}) of a kind that the fitted data had not. Remove them.")
        return dict(declared)
    for label in sorted({*boluses, *infusions} - {event.get("column") for event in events}):
        with blame("doses"):
            raise InputError(
                f'The column {label} lists doses. Say which state they enter, as in doses = {{ gut = "{label}" }} '
                f"(--dose STATE={label})."
            )
    found = []
    for event in events:
        label = str(event.get("column"))
        found += [event] * (label in boluses or label not in infusions)
        if label in infusions:
            if event.keys() & {"set", "duration"}:
                with blame("events"):
                    raise InputError(f"Some doses in {label} have a rate, so their event can only `add`, at that rate.")
            word, rate = re.compile(rf"\b{re.escape(identifier(label))}\b"), infusions[label]
            flows = {state: word.sub(identifier(rate), str(f)) for state, f in table(event.get("add")).items()}
            found.append({key: event[key] for key in event.keys() - {"add"}} | {"column": rate, "infuse": flows})
    # The order of the rows says on which side of a dose a sample is.
    found = [{"measured": "after"} | event if event.get("column") in boluses else event for event in found]
    return {key: value for key, value in declared.items() if key != "doses"} | ({"events": found} if found else {})
