"""A PEtab problem as runs and declarations.

Each experiment is a run, and each observable with one set of overrides is a column. What the conditions set becomes
a constant, a constant for each run, or a held input if it changes within a run. Where a condition names a parameter,
an indicator of that kind switches it on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import READING_KEYS, number, table
from odr_pyomo.errors import InputError, blame
from odr_pyomo.io.petab.experiments import state_rates, unfold
from odr_pyomo.io.petab.formulas import TIME, unsupported
from odr_pyomo.io.petab.noise import FIRST_LINE, NoiseTable, filled, rows_of
from odr_pyomo.io.petab.sbml import Flux, Values
from odr_pyomo.io.petab.steady import steady_start
from odr_pyomo.io.petab.tables import ParameterRow, Tables, read_tables
from odr_pyomo.io.tables.shapes import merged
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.trajectory import Trajectory

#: The problem's own files say these.
_SETTLED = (*READING_KEYS, "states", "inputs", "hidden", "errors", "observations", "initial", "interpolation")
_NEGLIGIBLE = 1e-100
#: For each experiment, a value while it settles (or None) and one for each period.
Course = tuple[tuple[Any, tuple[Any, ...]], ...]


class Translation:
    """`given` are the user's keywords. A table among them is added to the problem's own, entry by entry."""

    def __init__(self, path: Path, given: Mapping[str, Any]) -> None:
        for key in (key for key in _SETTLED if key in given):
            raise InputError(f"`{key}` does not go with a PEtab problem, whose own files settle it. Remove it.")
        if table(given.get("noise"), None, "noise").keys() - {"dynamics"}:
            raise InputError(
                "A PEtab problem gives the noise of its measurements. Under `noise`, keep only `dynamics`."
            )
        tables = _with_parameters(read_tables(path), given)
        self.given, self._rates = dict(given), state_rates(tables)
        self.tables = tables = _with_known_times(tables, self._rates) if given.get("evaluate") else tables
        self._experiments = [unfold(tables, name, self._rates) for name in tables.experiments]
        self._taken = {str(name) for name in (*tables.parameters, *tables.model.initial, *self._rates, TIME)}
        self._columns = self._name_columns()
        self._observations = {
            column: sp.S(m.formula.xreplace(tables.model.assigned))
            for column, m in dict(zip(self._columns, tables.measurements, strict=True)).items()
        }
        jumps = (e for run in self._experiments for jump in run.jumps for e in (jump.time, *jump.changes.values()))
        used = _symbols(*self._rates.values(), *self._observations.values(), *jumps)
        self._definitions: dict[str, sp.Expr] = {}
        self._carriers: dict[str, Course] = {}
        for name in sorted(used - {*self._rates, TIME}, key=str):
            self._define(name)
        used |= _symbols(*self._definitions.values(), *(e for run in self._experiments for e in run.initial.values()))
        #: The estimated parameters that the equations, the observables or the first states hold.
        self.modelled = [name for name, p in tables.parameters.items() if p.estimated and name in used]
        self.noise = NoiseTable(tables, self._columns, {run.name: run for run in self._experiments}, self.modelled)
        self.nominal = {str(name): p.nominal for name, p in tables.parameters.items() if p.estimated}
        self.priors = {str(name): p for name, p in tables.parameters.items() if p.estimated and p.prior == "normal"}
        self.runs = tuple(self._run(k) for k in range(len(self._experiments)))
        idle = [name for name in self.nominal if name not in (*map(str, self.modelled), *self.noise.parameters)]
        self.summary = (
            f"{path.name}: PEtab version {tables.version}; {len(self._rates)} states; {len(self.runs)} experiment(s); "
            f"{len(tables.measurements):,} measurements; {len(self.nominal) - len(idle)} estimated parameters"
            + f"; ignored {', '.join(idle)} (no effect on any measurement)"
            * bool(idle)
        )

    def _new_name(self, name: str) -> str:
        self._taken.add(name := unused(name, self._taken))
        return name

    def _name_columns(self) -> list[str]:
        """The column of each measurement."""
        names: dict[Any, str] = {}
        keys = [(m.observable, m.formula, None if m.noise.is_number else m.noise) for m in self.tables.measurements]
        for key in keys:
            names[key] = names.get(key) or self._new_name(str(key[0]))
        return [names[key] for key in keys]

    def _define(self, name: sp.Symbol) -> None:
        if name in self.tables.parameters and self.tables.parameters[name].estimated:
            return
        if any(name not in run.periods[0][1] for run in self._experiments):
            raise InputError(f"{name} has no value. Give it one in the model, a condition or the parameter table.")

        def course(of: Callable[[sp.Expr], Any]) -> Course:
            return tuple(
                (None if run.settling is None else of(run.settling[name]), tuple(of(v[name]) for _, v in run.periods))
                for run in self._experiments
            )

        found = dict.fromkeys(_entries(course(lambda value: value)))
        formulas = [value for value in found if not value.is_number]
        if not formulas:
            self._carriers[name.name] = course(float)
        elif len(found) == 1:
            self._definitions[name.name] = formulas[0]
        else:
            parts = [f * self._carrier(f"{name}_switch", course(lambda v, f=f: float(v == f))) for f in formulas]  # type: ignore[misc]
            plain = course(lambda value: float(value) if value.is_number else 0.0)
            parts += [self._carrier(f"{name}_value", plain)] if any(_entries(plain)) else []
            self._definitions[name.name] = sp.Add(*parts)

    def _carrier(self, name: str, course: Course) -> sp.Symbol:
        name = self._new_name(name)
        self._carriers[name] = course
        return sp.Symbol(name)

    @property
    def _inputs(self) -> list[str]:
        """The carriers that change within a run. One that is the same in all runs would be no name to `before`."""

        def is_input(course: Course) -> bool:
            firsts = {periods[0] for _, periods in course}
            return any(len(set(p)) > 1 for _, p in course) or (len(firsts) == 1 and len(set(_entries(course))) > 1)

        return [name for name, course in self._carriers.items() if is_input(course)]

    def _run(self, number: int) -> Trajectory:
        run, inputs = self._experiments[number], self._inputs
        own = [(k, m) for k, m in enumerate(self.tables.measurements) if m.experiment == run.name]
        names = [*dict.fromkeys(self._columns), *inputs]
        times = np.array([m.time for _, m in own] + [time for time, _ in run.periods if inputs])
        if times.min() < run.start:
            raise InputError(f"{run.name} has a measurement at {times.min():g}, before it starts. Remove that one.")
        x, series = np.full((len(times), len(names)), np.nan), np.full(len(times), -1)
        for row, (k, measurement) in enumerate(own):
            series[row] = names.index(self._columns[k])
            x[row, series[row]] = measurement.value
        for name in inputs:
            x[len(own) :, names.index(name)] = self._carriers[name][number][1]
        lines = np.array([k + FIRST_LINE for k, _ in own] + [0] * (len(times) - len(own)))
        order, file = np.argsort(times, kind="stable"), self.tables.measurement_file
        data = Trajectory(
            times[order], x[order], names, name=run.name, time_name=TIME.name, file=file, lines=lines[order]
        )
        return merged(data, series[order])

    def declared(
        self,
        runs: Sequence[Trajectory],
        values: Mapping[str, float],
        std: Floats | None = None,
        search: bool = False,
        as_it_stands: bool = False,
        starts: int | None = None,
    ) -> dict[str, Any]:
        """The declarations with these `values` as starts, and this σ for each measurement.

        With `search`, the equations are left open for terms or reactions that they lack. `as_it_stands` evaluates the
        problem without the user's additions. `starts` takes the place of the user's own.
        """
        given: dict[str, Any] = {"evaluate": True} if as_it_stands else self.given
        inputs, given = self._inputs, {**given, "starts": starts} if starts else given
        constants = {name: [p[0] for _, p in course] for name, course in self._carriers.items() if name not in inputs}
        parameters = {name: {"value": own if len(set(own)) > 1 else own[0]} for name, own in constants.items()}
        parameters |= {str(name): self._entry(name, values[str(name)]) for name in self.modelled}
        own: dict[str, Any] = {
            "states": [],
            "hidden": [state.name for state in self._rates],
            "parameters": parameters,
            "definitions": _texts(self._definitions),
            "observations": _texts(self._observations),
            "initial": self._initial(values),
            "noise": self.noise.entries(runs, std) | ({} if "dynamics_std" in given else {"dynamics": 0}),
            **self._dynamics(search),
        }
        own |= {"inputs": inputs, "interpolation": "hold"} if inputs else {}
        events: list[Any] = [
            {"time": to_text(jump.time), "set": _texts(jump.changes), "runs": [run.name]}
            | {"measured": "before" if jump.just_after else "after"}
            for run in self._experiments
            for jump in run.jumps
        ]
        tables = {key: own[key] | table(given[key], None, key) for key in own.keys() & given.keys() - {"parameters"}}
        for name, entry in table(given.get("parameters"), None, "parameters").items():
            if name not in map(str, self.tables.parameters):
                parameters[name] = entry
            elif name in map(str, self.modelled):
                parameters[name] = {**entry, **parameters[name]} if "start" in entry else parameters[name] | entry
        events += [given["events"]] if isinstance(given.get("events"), Mapping) else given.get("events", [])
        return {**given, **own, **tables, **({"events": events} if events else {})}

    def with_variances(
        self, runs: Sequence[Trajectory], values: Mapping[str, float], fitted: Floats
    ) -> tuple[tuple[Trajectory, ...], dict[str, Any]]:
        """Runs and declarations in which each squared error is a measurement of its σ², in columns at the end."""
        std, squares = self.noise.std(values, fitted), self.noise.errors(fitted) ** 2
        declared, longer = self.declared(runs, values, std, starts=1), list(runs)
        declared["parameters"] |= {name: self._entry(sp.Symbol(name), values[name]) for name in self.noise.parameters}
        for column, rows, variance in self.noise.variances(self._observations):
            name, bars = unused(f"{column}_variance", {*self._taken, *declared["observations"]}), []
            for k, run in enumerate(longer):
                own = rows_of(run, column)
                mask = np.where(np.isin(own, rows) & ~np.isnan(run.x[:, run.names.index(column)]), 1.0, np.nan)
                lines = np.broadcast_to(np.reshape(np.asarray(run.lines), (len(own), -1)), run.x.shape)
                more = {"x": np.c_[run.x, mask * squares[own]], "lines": np.c_[lines, own + FIRST_LINE]}
                longer[k] = Trajectory(**{**vars(run), **more, "names": (*run.names, name)})
                bars.append(mask * math.sqrt(2) * std[own] ** 2)
            if not np.isnan(np.concatenate(bars)).all():
                trace = _NEGLIGIBLE * self._observations[column]  # an observation must hold a state, and σ may not
                declared["observations"][name], declared["noise"][name] = to_text(variance + trace), {"std": bars}
            else:  # all its rows are held out
                longer = [run.select(run.names[:-1]) for run in longer]
        return tuple(longer), declared

    def _entry(self, name: sp.Symbol, start: float) -> dict[str, Any]:
        parameter = self.tables.parameters[name]
        if self.given.get("evaluate"):  # neither bounds nor priors touch the likelihood
            return {"start": start} if math.isfinite(start) else {}
        entry: dict[str, Any] = {"min": parameter.lower, "max": parameter.upper}
        if math.isfinite(start):
            entry["start"] = min(max(start, parameter.lower), parameter.upper)
        if parameter.log is not None:
            entry["scale"] = "log" if parameter.log and entry.get("start", 1) > 0 else "linear"
        if parameter.prior == "normal":
            entry["prior_mean"], entry["prior_std"] = parameter.prior_parameters
        elif "start" in entry:  # the default prior is about the data's scales, and would pull along a flat ridge
            entry["prior_mean"] = entry["start"]
        return {key: value for key, value in entry.items() if value not in (math.inf, -math.inf)}

    def _initial(self, values: Mapping[str, float]) -> dict[str, Any]:
        found: dict[Any, Mapping[sp.Symbol, Any]] = {}
        starts = []
        for run in self._experiments:
            key = (tuple(run.initial.items()), run.settling and tuple(run.settling.items()))
            if key not in found:
                found[key] = run.initial if run.settling is None else steady_start(run, self._rates, filled(values))
            starts.append(found[key])
        initial: dict[str, Any] = {"time": [run.start for run in self._experiments]}
        for state in self._rates:
            entries = (start[state] for start in starts)
            initial[state.name] = [
                e if isinstance(e, dict) else float(e) if e.is_number else to_text(e) for e in entries
            ]
        before = {
            name: [periods[0] if settling is None else settling for settling, periods in course]
            for name, course in self._carriers.items()
            if any(settling not in (None, periods[0]) for settling, periods in course)
        }
        steady = any(isinstance(entry, dict) for start in starts for entry in start.values())
        return initial | ({"before": before} if before and steady else {})

    def _dynamics(self, search: bool) -> dict[str, Any]:
        """The reactions that follow mass action, and all else as equations."""
        model, given = self.tables.model, self.given
        sides = dict.fromkeys(self._rates, sp.S.Zero) | model.rate_rules
        reactions: dict[str, Any] = {}
        for flux in model.fluxes:
            if (found := _mass_action(flux, self._rates)) is not None:
                reactions[found[0]] = reactions.get(found[0], 0) + found[1]
            for state, change in flux.changes.items() if found is None else ():
                sides[state] += change * flux.rate
        equations, reactions = _texts(sides), _texts(reactions)
        by_terms = any(key in given for key in ("degree", "terms", "libraries")) or not model.fluxes
        for state in (*model.species, *model.rate_rules) if search else ():
            equations[state.name] = "..." if sides[state] == 0 else f"{to_text(sides[state])} + ..."
        return {"equations": equations, "reactions": reactions | ({"order": 2} if search and not by_terms else {})}


def _symbols(*formulas: sp.Expr) -> set[sp.Symbol]:
    return set().union(*(formula.free_symbols for formula in formulas))


def _texts(formulas: Mapping[Any, sp.Expr]) -> dict[str, str]:
    return {str(name): to_text(formula) for name, formula in formulas.items()}


def _entries(course: Course) -> list[Any]:
    return [value for settling, periods in course for value in (settling, *periods) if value is not None]


def _mass_action(flux: Flux, states: Values) -> tuple[str, sp.Expr] | None:
    """The reaction as it is written here and its rate constant, if its rate is a constant times its reactants."""
    constant, term = flux.rate.as_independent(*states, TIME, as_Add=False)
    powers = {} if term == 1 else dict(term.as_powers_dict())
    scale = next(iter(flux.changes.values())).as_coeff_Mul()[1]
    after = {
        state: powers.get(state, sp.S.Zero) + flux.changes.get(state, 0) / scale for state in (*powers, *flux.changes)
    }
    counts = (*powers.values(), *after.values())
    if powers.keys() - states.keys() or not all(sp.S(count).is_Integer and 0 <= count <= 4 for count in counts):
        return None
    if constant.could_extract_minus_sign() or constant.is_Add:
        return None
    sides = (
        " + ".join(f"{n} {s}" if n > 1 else s.name for s, n in side.items() if n) or "0" for side in (powers, after)
    )
    return " -> ".join(sides), constant * scale


def _with_parameters(tables: Tables, given: Mapping[str, Any]) -> Tables:
    """With each uniform prior as bounds, and with the starts and values that the user gave."""
    parameters: dict[sp.Symbol, ParameterRow] = {}
    for name, own in tables.parameters.items():
        entry = table(table(given.get("parameters"), None, "parameters").get(name.name), None, "parameters", name.name)
        for key in entry.keys() & {"start", "value"}:
            own = replace(own, nominal=number(entry[key], "parameters", name.name, key), estimated=key == "start")
        if own.prior == "uniform" and own.prior_parameters:
            low, high = own.prior_parameters
            own = replace(own, lower=max(own.lower, low), upper=min(own.upper, high))
        if own.estimated and own.prior not in (None, "uniform", "normal") and not given.get("evaluate"):
            with blame("parameters", name.name):
                raise unsupported(f"The {own.prior} prior of {name}", "Use a normal or a uniform one.")
        parameters[name] = own
    return replace(tables, parameters=parameters)


def _with_known_times(tables: Tables, states: Values) -> Tables:
    """With the parameters that time an event at their values, which say what it coincides with."""
    timing = _symbols(*(jump.time for name in tables.experiments for jump in unfold(tables, name, states).jumps))
    known = {n: p for n, p in tables.parameters.items() if n in timing and math.isfinite(p.nominal)}
    return replace(tables, parameters=tables.parameters | {n: replace(p, estimated=False) for n, p in known.items()})
