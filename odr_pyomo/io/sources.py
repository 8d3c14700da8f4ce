"""From whatever the user passed as data to trajectories and declarations."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from odr_pyomo.declarations.keywords import READING_KEYS, Declarations, axis_names, flag, listed, per_run, table, whole
from odr_pyomo.declarations.roles import wanted_columns
from odr_pyomo.errors import InputError, blame
from odr_pyomo.io import covariates, tables
from odr_pyomo.io.event_dates import dated_events
from odr_pyomo.io.files import as_path
from odr_pyomo.io.generate import generate
from odr_pyomo.io.model_file import located, read_model_file
from odr_pyomo.io.moments import moment
from odr_pyomo.io.tables.formats.grids import from_xarray
from odr_pyomo.io.tables.regimens import Steady
from odr_pyomo.problem.names import identifier, with_lists
from odr_pyomo.problem.trajectory import Trajectory

if TYPE_CHECKING:
    from odr_pyomo.io.petab.translation import Translation


@dataclass(frozen=True)
class Source:
    runs: tuple[Trajectory, ...]
    declared: Declarations
    #: One line for each file, on how it was understood.
    summary: tuple[str, ...]
    #: Inside it, an `InputError` gets its place in the model file.
    located: Callable[[], AbstractContextManager[None]] = nullcontext
    #: The PEtab problem that the runs and the declarations were translated from.
    petab: Translation | None = None
    #: The doses at steady state, and what reads the data again with so many doses before each.
    steady: tuple[Steady, ...] = ()
    again: Callable[[int], Source] | None = None


def gather(data: Any, keywords: Mapping[str, Any], paper: bool = False, seed: int | None = None) -> Source:
    """Read `data`. Keywords that are not None take the place of a model file's own entries."""
    source = _gathered(data, keywords, paper, seed)
    if not source.steady or source.declared.get("steady_doses") is not None:
        return source
    return replace(source, again=lambda count: _gathered(data, {**keywords, "steady_doses": count}, paper, seed))


def _gathered(data: Any, keywords: Mapping[str, Any], paper: bool, seed: int | None) -> Source:
    given = {key: value for key, value in table(keywords, Declarations.__annotations__).items() if value is not None}
    given, data = with_lists(given), data if hasattr(data, "coords") else with_lists(data)
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("There are no data. Pass a file, a DataFrame or a Trajectory, or a list of them.")
    defaults = {"rule": "central"} if paper else {}
    suffixes = {as_path(item).suffix.lower() for item in items if isinstance(item, str | os.PathLike)}
    if suffixes & {".yaml", ".yml"}:
        if len(items) > 1 or seed is not None or paper:
            raise InputError("A PEtab problem comes alone: with no other data, no `seed` and the default `method`.")
        return _from_petab(as_path(items[0]), given)
    if ".toml" not in suffixes:
        if seed is not None:
            raise InputError("`seed` is for a model file that generates its data. The search itself is not random.")
        return read_runs(items, cast(Declarations, {**defaults, **given}))
    if len(items) > 1:
        raise InputError("A model file comes alone: it lists its own data under [data] `files`.")

    file = read_model_file(as_path(items[0]))
    place = partial(located, file.path, file.text)
    with place():
        settings = dict(file.paper) if paper else {}
        measurement_std = settings.pop("measurement_std", None)
        declared = cast(Declarations, {**defaults, **file.declared, **settings, **given})
        if file.generate is None:
            with blame("data", "files"):
                source, noise = read_runs(file.files, declared), None
                if seed is not None:
                    raise InputError("`seed` is for generated data, and this file reads measurements.")
        else:
            made = generate(file.generate, seed)
            source, noise = Source(made.runs, declared, (f"{file.path.name}: {made.summary}",)), made.noise
        if measurement_std == "generated" and noise is None:
            with blame("paper", "measurement_std"):
                raise InputError("`measurement_std` is 'generated', but the data are not. Give a number.")
        if measurement_std is not None and "noise" not in given:
            declared["noise"] = noise if noise and measurement_std == "generated" else measurement_std
    return replace(source, located=place)


def _from_petab(path: Path, given: Mapping[str, Any]) -> Source:
    from odr_pyomo.io.petab.translation import Translation

    place = partial(located, path, "")
    with place():
        problem = Translation(path, given)
        declared = problem.declared(problem.runs, problem.nominal)
    return Source(problem.runs, cast(Declarations, declared), (problem.summary,), place, problem)


def read_runs(
    items: Sequence[Any], declared: Declarations, like: Trajectory | None = None, later: bool = False
) -> Source:
    """Each item as one run or several. Their clocks take the unit of `like`, or else of the first item.

    `later` data are for a model that has been fitted, whose columns `declared` lists as its states.
    """
    runs: list[Trajectory] = []
    summary = []
    bars: dict[str, str] = {}
    readings = []
    options: dict[str, Any] = {key: value for key, value in declared.items() if key in READING_KEYS}
    if options.get("day_first") is not None:
        flag(options["day_first"], "day_first")
    if options.pop("steady_doses", None) is not None:
        options["steady_doses"] = whole(declared["steady_doses"], "steady_doses", least=3, most=10_000)
    for key in ("time_unit", "sheet"):
        if not isinstance(options.get(key), str | None):
            with blame(key):
                raise InputError(f"`{key}` must be a name in quotes, not {options[key]!r}.")
    if options.get("space") is not None:
        options["space"] = axis_names(options["space"])
        items = [from_xarray(item) if hasattr(item, "coords") else item for item in items]
    for key in (key for key in ("boundary", "derivatives") if key in declared and "space" not in options):
        with blame(key):
            raise InputError(f"`{key}` is for a field. Name the columns that give each row's place with `space`.")
    for item in items:
        if isinstance(item, Trajectory):
            runs.append(item)
            continue
        if not (isinstance(item, str | os.PathLike) or hasattr(item, "columns")):
            raise InputError(
                f"Cannot use a {type(item).__name__} as data. Pass a file's path, a DataFrame, or arrays as "
                "`Trajectory(t, x, names=[...])`. An xarray Dataset needs `space`."
            )
        first = like or (runs[0] if runs else None)
        clock = {"time_unit": first.time_unit} if first and first.time_unit and first.time_origin else {}
        reading = tables.read(item, **{**_columns(declared), **clock, **options}, later=later)
        readings.append(reading)
        runs += reading.runs
        summary.append(reading.summary)
        bars.update(reading.errors)
    if bars:
        runs, declared = _with_error_bars(runs, declared, bars)
    for run in runs[1:] if declared.get("states") is None else ():
        if set(run.names) != set(runs[0].names):
            odd = ", ".join(sorted(set(run.names) ^ set(runs[0].names)))
            raise InputError(
                f"{run.name or 'A later run'} and {runs[0].name or 'the first'} differ in their columns: {odd}. "
                "Rename them to match, or list the columns to model with `states`."
            )
    plain = covariates.with_covariates(runs, declared, dict.fromkeys(c for own in readings for c in own.covariates))
    if layouts := [own.layout for own in readings if own.layout]:
        plain = covariates.with_doses(plain, layouts, later)
        idle = {a for own in layouts for a in own.infusions if not later} - {a for own in layouts for a in own.boluses}
        runs = [run.select([name for name in run.names if name not in idle]) for run in runs]
    steady = tuple(
        dose._replace(run=dose.run or own.runs[0].name) for own in readings if own.layout for dose in own.layout.steady
    )
    return Source(tuple(runs), _on_the_clock(cast(Declarations, plain), runs), tuple(summary), steady=steady)


def _columns(declared: Declarations) -> dict[str, Any]:
    """What the declarations say about the columns to read."""
    named = wanted_columns({**declared, "states": declared.get("states") or []}) or []
    errors = [str(name) for name in table(declared.get("errors"), None, "errors").values()]
    measured = [*listed(declared.get("states"), "states"), *table(declared.get("observations"), None, "observations")]
    words = {"mentioned": covariates.mentioned(declared), "measured": list(map(str, measured))}
    return {"columns": wanted_columns(declared), "named": named, "errors": errors, **words}


def _with_error_bars(
    runs: Sequence[Trajectory], declared: Declarations, bars: Mapping[str, str]
) -> tuple[list[Trajectory], Declarations]:
    """Declare the error bars that a long table gave its quantities. Those that the user overrules are dropped."""

    def among(label: str, names: Iterable[Any]) -> bool:
        return bool({label, identifier(label)}.intersection(map(str, names)))

    noise, given = declared.get("noise"), table(declared.get("errors"), None, "errors")
    names = {name for run in runs for name in run.names}
    # An entry for a column that is gone, such as value = "sd", is about the long table as it was.
    errors = {key: column for key, column in given.items() if any(among(name, [column]) for name in names)}
    inputs = declared.get("inputs")
    overruled = [*errors, *(inputs if isinstance(inputs, Mapping) else listed(inputs, "inputs"))]
    for label, entry in noise.items() if isinstance(noise, Mapping) else ():
        if not isinstance(entry, Mapping) or entry.keys() & {"std", "relative", "kind"}:
            overruled.append(label)
    if noise is None or isinstance(noise, Mapping):
        errors |= {label: column for label, column in bars.items() if not among(label, overruled)}
    unused = {column for column in bars.values() if not among(column, errors.values())}
    kept = [run.select([name for name in run.names if name not in unused]) for run in runs]
    return kept, {**declared, "errors": errors}


def _on_the_clock(declared: Declarations, runs: Sequence[Trajectory]) -> Declarations:
    """`declared`, with an initial time or an event's that is a date turned into a number for each run."""
    if declared.get("events") is not None:
        declared = {**declared, "events": dated_events(declared["events"], runs)}
    initial = table(declared.get("initial"), None, "initial")
    times = per_run(initial.get("time"), len(runs), "initial", "time")
    if not any(isinstance(time, str | datetime.date | np.datetime64) for time in times):
        return declared
    with blame("initial", "time"):
        initial["time"] = [moment(time, run, "initial.time") for time, run in zip(times, runs, strict=True)]
    return {**declared, "initial": initial}
