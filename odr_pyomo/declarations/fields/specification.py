"""A field's declarations, checked and assembled.

To `specify`, a derivative in space is one more input. So parameters, definitions, partly known equations, libraries and
relations mean for a field just what they mean for any state.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import sympy as sp

from odr_pyomo.declarations.fields import edges, library
from odr_pyomo.declarations.keywords import (
    READING_KEYS,
    Declarations,
    axis_names,
    choice,
    flag,
    listed,
    positive,
    resolve,
    table,
    whole,
)
from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.declarations.specification import specify
from odr_pyomo.discretisation.fields.mesh import Mesh
from odr_pyomo.discretisation.fields.stencils import period
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.findings import LINES, WEAK
from odr_pyomo.problem.fields.grid import Samples
from odr_pyomo.problem.fields.space import HIGHEST_DERIVATIVE, Boundary, Space
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.names import identifiers, rate_name
from odr_pyomo.problem.system import System
from odr_pyomo.problem.trajectory import Trajectory

#: The declarations that `specify` reads as they stand, and those that are read here.
PASSED = ("equations", "parameters", "definitions", "families", "require", "exclude", "alternatives", "relations")
OWN = ("states", "order", "degree", "derivatives", "terms", "grow", "effort", "noise", "boundary", "initial", "rule")
MOST_FIELDS, MOST_DEGREE, MOST_VALUES = 4, 6, 8_000_000
#: The most values, and the most states on all meshes, that get a Pyomo model.
PYOMO_VALUES, PYOMO_STATES = 30_000, 15_000
#: The steps of a trial fit, which are dearer than on trajectories.
TRIAL_STEPS = 12
#: The fewest distinct times, places along an axis, and values of a field.
FEWEST_TIMES, FEWEST_PLACES, FEWEST_VALUES = 2, 4, 30
#: A grid takes the weak form if it has this many points along each axis and in all, and this share of them is measured.
WEAK_POINTS, WEAK_CELLS, WEAK_FILLED = 16, 1500, 0.3


@dataclass(frozen=True, eq=False)
class FieldSpecification:
    """A problem in time and space, as declared."""

    system: System
    space: Space
    runs: tuple[Samples, ...]
    boundaries: tuple[Boundary, ...]
    #: See `edges.first_profiles`.
    first: dict[str, sp.Expr | None]
    #: The standard deviation of each field's errors, or NaN where it is to be estimated.
    noise: Floats
    rule: str
    #: The nats that a candidate costs beyond the usual, by its text.
    costs: dict[str, float]
    search: SearchSettings

    @cached_property
    def extra(self) -> Floats:
        """`costs` for each entry of θ."""
        own = [self.costs.get(c.name, 0.0) for c in self.system.coefficients]
        return np.array(own + [0.0] * len(self.system.parameters))


def specify_field(data: Sequence[Trajectory], declared: Declarations, complete: bool = False) -> FieldSpecification:
    """Check and assemble everything. The columns named by `space` give each sample's place."""
    for key in (key for key in declared if key not in (*PASSED, *OWN, *READING_KEYS)):
        with blame(key):
            raise InputError(f"`{key}` does not work with `space`. Leave it out.")
    space, labels = _names(data[0], declared)
    if (count := sum(len(run.t) for run in data) * len(space.fields)) > MOST_VALUES:
        raise InputError(
            f"{count:,} values are over the limit of {MOST_VALUES:,} for fields. Bin them, or keep a part."
        )
    runs = tuple(samples_of(run, space, labels) for run in data)
    check_samples(runs, data, space, labels)
    orders = _orders(declared.get("order"), space, labels)
    rates = [rate_name(name, 1) for name, order in orders.items() if order == 2]
    costs = {} if complete else _library(declared, space, rates, runs[0])

    plain: dict[str, Any] = {key: value for key, value in declared.items() if key in PASSED}
    inputs = [*space.axes, *(name for name, (_, own) in space.derivatives.items() if any(own[1:]))]
    plain |= {"states": [labels[name] for name in space.fields], "inputs": inputs, "order": orders, "angles": []}
    # A shape with a number inside it comes from its family, which also makes that parameter.
    shapes = {term: f"monod({name})" for name, term in _saturating(space, runs).items() if costs and _grows(declared)}
    plain |= {
        "terms": [*costs, *shapes.values(), *listed(declared.get("terms"), "terms")] or None,
        "effort": declared.get("effort"),
    }
    plain = {key: value for key, value in plain.items() if value is not None}
    stand_ins = [_stand_in(run, own.name, space, labels, inputs) for run, own in zip(runs, data, strict=True)]
    ordinary = specify(stand_ins, cast(Declarations, plain | {"interpolation": "linear"}), complete=complete)
    system = replace(ordinary.system, labels=ordinary.system.labels | labels)
    if system.constants or system.delays() or system.bounded:
        what = "A `value` for each run" if system.constants else "A bound on a field" if system.bounded else "A delay"
        raise InputError(f"{what} does not work with `space`. Leave it out.")

    first = edges.first_profiles(declared.get("initial"), space, labels)
    noise = np.full(len(space.fields), np.nan)
    given = declared.get("noise")
    levels = given if isinstance(given, Mapping | None) else dict.fromkeys(space.fields, given)
    for name, level in edges.by_field(levels, space, labels, "noise").items():
        noise[space.fields.index(name)] = positive(level, "noise", labels[name])
    auto, grows = declared.get("order") == "auto", bool(system.coefficients) and _grows(declared)
    for key in (
        key for key in ("degree", "derivatives", "terms", "grow") if declared.get(key) and not system.coefficients
    ):
        with blame(key):
            raise InputError(f"`{key}` asks for a search, and every equation is complete. End one in '+ ...'.")
    if auto and declared.get("equations"):
        raise InputError('With `space`, `equations` fix the order in time. Give `order` as 1 or 2, and not "auto".')
    free = auto or (grows and declared.get("order") is None and not declared.get("equations"))
    search = replace(ordinary.search, data=tuple(data), declared=declared, choose_order=free, grow=grows)
    return FieldSpecification(
        system,
        space,
        runs,
        edges.boundaries(declared.get("boundary"), space, labels),
        first,
        noise,
        choose_rule(declared.get("rule"), runs, bool(first)),
        {to_text(term): cost for term, cost in (costs | dict.fromkeys(shapes, library.GROWN)).items()},
        replace(search, trial_iterations=TRIAL_STEPS),
    )


def _names(run: Trajectory, declared: Declarations) -> tuple[Space, dict[str, str]]:
    columns = {name: label for label, name in identifiers(run.names).items()}
    axes = tuple(resolve(label, columns, "column", "space") for label in axis_names(declared.get("space")))
    others = {name: label for name, label in columns.items() if name not in axes}
    named = declared.get("states")
    if named is None:  # a column that never changes, such as a run's setting, is no field
        fields = [name for name, label in others.items() if len(_finite(run, label)) and np.ptp(_finite(run, label))]
    else:
        fields = [resolve(label, others, "column", "states") for label in listed(named, "states")]
    if not 1 <= len(set(fields)) == len(fields) <= MOST_FIELDS:
        raise InputError(
            f"The data hold {len(fields)} fields that vary, and 1 to {MOST_FIELDS} can be modelled. "
            "Name them with `states`, and any column that labels the runs with `run`."
        )
    space = Space(tuple(fields), axes)
    for name in (name for name in (*fields, *axes) if name == space.time):
        raise InputError(f"With `space`, the name {name!r} is the time's. Rename the column.")
    for name in (name for j, name in enumerate(fields) if _is_derivative(name, j, space)):
        raise InputError(f"The column {columns[name]!r} has the name of a derivative. Rename it, or set `states`.")
    return space, {name: columns[name] for name in (*fields, *axes)}


def _is_derivative(name: str, field: int, space: Space) -> bool:
    return name in Space(space.fields[:field] + space.fields[field + 1 :], space.axes).derivatives


def _finite(run: Trajectory, label: str) -> Floats:
    values = run.x[:, run.names.index(label)]
    return values[np.isfinite(values)]


def samples_of(run: Trajectory, space: Space, labels: Mapping[str, str]) -> Samples:
    """The rows of `run` that hold a measurement."""
    for name in (name for name in (*space.axes, *space.fields) if labels[name] not in run.names):
        raise InputError(f"{run.name or 'A run'} has no column {labels[name]!r}. Add it.")
    if run.below is not None or run.above is not None:
        raise InputError("Values beyond a limit, such as '<0.1', do not work with `space`. Leave those cells empty.")
    places, values = (run.x[:, [run.names.index(labels[n]) for n in names]] for names in (space.axes, space.fields))
    kept = ~np.isnan(values).all(axis=1)
    if np.isnan(places[kept]).any():
        raise InputError(f"A row has a measurement but no {' or '.join(space.axes)}. Fill it in, or remove the row.")
    return Samples(np.column_stack([run.t, places])[kept], values[kept])


def check_samples(runs: Sequence[Samples], data: Sequence[Trajectory], space: Space, labels: dict[str, str]) -> None:
    for run, source in zip(runs, data, strict=True):
        where = f" in {source.name}" if source.name and len(runs) > 1 else ""
        for name, column in zip(space.fields, run.values.T, strict=True):
            values = column[~np.isnan(column)]
            if len(values) < FEWEST_VALUES or not np.ptp(values):
                raise InputError(
                    f"The field {labels[name]!r} has {len(values)} values{where}, and needs {FEWEST_VALUES} that are "
                    "not all the same. Measure more, or leave it out by naming the others with `states`."
                )
        if len(run.points) >= 2 * run.cells:
            for name, means in zip(space.fields, run.gridded()[0].values, strict=True):
                if np.ptp(means) <= 1e-9 * np.abs(means).max():
                    raise InputError(
                        f"The column {labels[name]!r} is the same at each time and place, so it is no field. Add it to "
                        "the columns under `run`, or name the fields with `states`."
                    )
        for a, (name, axis) in enumerate(zip(space.coordinates, run.axes, strict=True)):
            if len(axis) < (fewest := FEWEST_PLACES if a else FEWEST_TIMES):
                advice = "Model each place as a state of its own, without `space`." if a else "Measure at more times."
                raise InputError(f"{name} takes {len(axis)} values{where}, and a field needs {fewest}. {advice}")


def _orders(value: Any, space: Space, labels: Mapping[str, str]) -> dict[str, int]:
    if isinstance(value, str):
        choice(value, ("auto",), "order")
        return {}
    entries = table(value, None, "order") if isinstance(value, Mapping | None) else dict.fromkeys(space.fields, value)
    return {
        n: whole(o, "order", n, least=1, most=2) for n, o in edges.by_field(entries, space, labels, "order").items()
    }


def _grows(declared: Declarations) -> bool:
    own = any(declared.get(key) is not None for key in ("degree", "terms", "derivatives"))
    return flag(declared.get("grow", not own), "grow")


def _library(declared: Declarations, space: Space, rates: Sequence[str], run: Samples) -> dict[sp.Expr, float]:
    degree, highest = declared.get("degree"), declared.get("derivatives")
    if declared.get("terms") is not None and degree is None and highest is None and not _grows(declared):
        return {}
    degree = whole(library.DEFAULT_DEGREE if degree is None else degree, "degree", most=MOST_DEGREE)
    highest = whole(library.DEFAULT_DERIVATIVES if highest is None else highest, "derivatives", most=HIGHEST_DERIVATIVE)
    costs = library.usual(space, rates, degree, highest)
    wider = library.grown(space, degree, highest, [period(axis) for axis in run.axes[1:]]) if _grows(declared) else {}
    return costs | {term: cost for term, cost in wider.items() if term not in costs}


def _saturating(space: Space, runs: Sequence[Samples]) -> dict[str, sp.Expr]:
    """u/(K + u), for each field that is positive but for its noise."""
    low, middle = np.nanquantile(np.vstack([run.values for run in runs]), [0.02, 0.9], axis=0)
    positive_fields = (name for name, a, b in zip(space.fields, low, middle, strict=True) if a > -b / 4)
    return {name: sp.Symbol(name) / (sp.Symbol(f"K_{name}") + sp.Symbol(name)) for name in positive_fields}


def _stand_in(run: Samples, name: str | None, space: Space, labels: dict[str, str], inputs: list[str]) -> Trajectory:
    """A short smooth record with each column's size, from which parameters take their starts."""
    ramp = np.linspace(0.5, 1.5, 12)
    sizes = [*np.nanmean(np.abs(run.values), axis=0), *np.abs(run.points[:, 1:]).mean(axis=0)]
    sizes += [1.0] * (len(inputs) - len(space.axes))
    times = np.linspace(run.axes[0][0], run.axes[0][-1], len(ramp))
    return Trajectory(times, np.outer(ramp, sizes), [*(labels[n] for n in space.fields), *inputs], name=name)


def check_size_for_pyomo(specification: FieldSpecification) -> None:
    count, runs = sum(run.values.size for run in specification.runs), specification.runs
    states = sum(math.prod(Mesh.for_samples(run).shape) for run in runs) * len(specification.system.states)
    if count > PYOMO_VALUES or states > PYOMO_STATES:
        raise InputError(
            f"{count:,} values, with {states:,} states on their mesh, are too many for a Pyomo model, which takes "
            f"{PYOMO_VALUES:,} and {PYOMO_STATES:,}. Fit a part or fewer runs, or take the equations with `to_pyomo`."
        )


def choose_rule(value: Any, runs: Sequence[Samples], held: bool) -> str:
    def is_dense(run: Samples) -> bool:
        filled = int(np.count_nonzero(~np.isnan(run.values), axis=0).min()) / run.cells
        return min(map(len, run.axes)) >= WEAK_POINTS and run.cells >= WEAK_CELLS and filled >= WEAK_FILLED

    possible = not held and all(map(is_dense, runs))
    if value is None:
        return WEAK if possible else LINES
    if choice(value, (WEAK, LINES), "rule") == WEAK and not possible:
        with blame("rule"):
            raise InputError(
                f"The weak form needs a grid of {WEAK_POINTS} points along each axis and {WEAK_CELLS:,} in all, "
                f'with {WEAK_FILLED:.0%} of them measured, and takes no `initial`. Use the rule "{LINES}".'
            )
    return str(value)
