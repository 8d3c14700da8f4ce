"""The `stored` part of a result file: findings and data as plain values, and back.

Every key here is part of the file format. A later version may add keys, and must go on reading these.
NaN is written as null, and the infinities as "inf" and "-inf". Sets of entries are lists of positions.
The fields of version 1 are written out here. Any field that a dataclass has gained since is found by `fields`.
Reading raises `ValueError`, `KeyError` or the like on anything malformed.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import choice
from odr_pyomo.discretisation.rules import SCHEMES
from odr_pyomo.errors import InputError
from odr_pyomo.output.storage import fields
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.findings import Findings, ResultWarning, Rival, Visit
from odr_pyomo.problem.formulas.expressions import Scope, single, to_text
from odr_pyomo.problem.formulas.functions import delay, function_of
from odr_pyomo.problem.interpolation import INTERPOLATIONS
from odr_pyomo.problem.names import FUNCTION_NAMES, identifier
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem, Record, Rule, Run, Signal
from odr_pyomo.problem.system import Coefficient, Column, Parameter, Relations, System
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results.plain import numbers

Plain = Mapping[str, Any]

#: The newest version of the file. A result is written as the oldest version that holds it.
NEWEST_VERSION = 3
_VERSION_1: dict[type, str] = {
    System: "states inputs time labels known coefficients parameters columns relations state_lower state_upper "
    "rates alternatives constants widths_declared",
    Coefficient: "state term required numerator",
    Parameter: "name symbol start lower upper prior_mean prior_std run divides",
    Column: "name expression",
    Signal: "times values interpolation",
    Run: "name mesh time column value initial guess signals breaks",
    Rule: "name order window p q",
    Record: "runs rule",
    Point: "states theta added",
    Problem: "system record active measurement_std correlation dynamics_std process_noise state_std prior_mean "
    "prior_std marginal",
    Visit: "active evidence dynamics_std",
    Rival: "active weight",
    ResultWarning: "code message",
    Findings: "problem point covariance evidence solver outcome inclusion unidentifiable noise proportional "
    "outliers rivals weight path warnings full_hessian solver_note",
}


def _more(value: Any, scope: Scope) -> dict[str, Any]:
    """The fields of `value` that version 1 lacks."""
    return fields.write(value, lambda expression: _text(expression, scope), _VERSION_1[type(value)].split())


def _read_more(kind: type, entry: Plain, scope: Scope) -> dict[str, Any]:
    return fields.read(kind, entry, lambda text: _formula(text, scope), _VERSION_1[kind].split())


def version(findings: Findings) -> int:
    """The oldest version whose reader gets this model right."""
    problem = findings.problem
    system, record, scope = problem.system, problem.record, _scope_of(problem.system)
    signals = [signal for run in record.runs for signal in run.signals]
    parts = [problem, findings.point, system, *system.coefficients, *system.parameters, *system.columns]
    parts += [record, record.rule, *record.runs, *signals]
    formulas = (*system.known, *(c.term for c in system.coefficients), *(c.expression for c in system.columns))
    old = (
        all(fields.advisory(type(part), name) for part in parts for name in _more(part, scope))
        and {type(call).__name__ for formula in formulas for call in formula.atoms(sp.Function)} <= FUNCTION_NAMES
        and {signal.interpolation for signal in signals} <= {"hold", "linear", "smooth"}
        and record.rule.name in ("integral", "central", "weak")
    )
    return NEWEST_VERSION if findings.adjustments or system.drifting.any() else 1 if old else 2


def _floats(entry: Plain, key: str, *shape: int, finite: bool = True) -> Floats:
    """The array under `key`. A length of -1 in `shape` allows any."""
    array = np.array(entry[key], dtype=float)
    array = array.reshape(shape) if not array.size and 0 in shape else array
    if array.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, array.shape, strict=True)):
        raise ValueError(f"`{key}` has the wrong length")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"`{key}` is not finite")
    return array


def _positions(values: Any, count: int) -> Indices:
    array = np.array(values, dtype=np.intp).reshape(len(values))
    if ((array < 0) | (array >= count)).any():
        raise ValueError("a position is out of range")
    return array


def _mask(values: Any, count: int) -> Mask:
    return np.isin(np.arange(count), _positions(values, count))


def _set(mask: Mask) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _maybe(convert: Any, value: Any) -> Any:
    return None if value is None else convert(value)


def _formula(text: str, scope: Scope) -> sp.Expr:
    # With its definitions written out, a stored formula may be longer than a user's may be.
    return single(ast.parse(text, mode="eval").body, scope)


def _text(expression: sp.Expr, scope: Scope) -> str:
    """Text that reads back as the same tree, so that terms keep their names."""
    try:
        if _formula(to_text(expression), scope) == expression:
            return to_text(expression)
    except (InputError, RecursionError):
        pass
    _formula(text := _bracketed(expression), scope)  # a file that cannot be read must not be written
    return text


def _bracketed(expression: sp.Expr) -> str:
    """A long sum is halved to stay shallow. A product has its number last, or SymPy would multiply it in."""

    def halved(parts: list[str]) -> str:
        half = len(parts) // 2
        return f"({halved(parts[:half])} + {halved(parts[half:])})" if half else parts[0]

    parts = [_bracketed(argument) for argument in expression.args]
    if not parts:
        return f"({to_text(expression)})"
    if expression.is_Add:
        return halved(parts)
    if expression.is_Mul or expression.is_Pow:
        return f"({'*'.join(reversed(parts)) if expression.is_Mul else '**'.join(parts)})"
    if (function := function_of(expression)) and function.infix:
        return f"({f' {function.infix[0]} '.join(parts)})"
    return f"{type(expression).__name__}({', '.join(parts)})"


def _scope(names: list[str]) -> Scope:
    if any(identifier(name) != name for name in names):
        raise ValueError("a name is not an identifier")
    return Scope({name: sp.Symbol(name) for name in names}, {"delay": lambda u, lag: [delay(u, lag)]}, advice="")


def _scope_of(system: System) -> Scope:
    listings = (event.column for event in system.events if event.column)
    return _scope([*system.states, *system.inputs, system.time, *system.by_symbol, *listings])


def _write_system(system: System) -> dict[str, Any]:
    scope = _scope_of(system)
    return {
        "states": list(system.states),
        "inputs": list(system.inputs),
        "constants": list(system.constants),
        "time": system.time,
        "labels": [list(pair) for pair in system.labels.items()],
        "rates": [list(pair) for pair in system.rates.items()],
        "known": [_text(known, scope) for known in system.known],
        "coefficients": [
            {
                "state": int(c.state),
                "term": _text(c.term, scope),
                "required": bool(c.required),
                "numerator": None if c.numerator is None else _text(c.numerator, scope),
                **_more(c, scope),
            }
            for c in system.coefficients
        ],
        "parameters": [
            {
                "name": p.name,
                "symbol": p.symbol,
                "start": p.start,
                "bounds": numbers([p.lower, p.upper]),
                "prior_mean": p.prior_mean,
                "prior_std": p.prior_std,
                "run": p.run,
                "divides": p.divides and {"state": p.divides[0], "term": _text(p.divides[1], scope)},
                **_more(p, scope),
            }
            for p in system.parameters
        ],
        "columns": [
            {"name": c.name, "expression": _text(c.expression, scope), **_more(c, scope)} for c in system.columns
        ],
        "relations": {
            "matrix": numbers(system.relations.matrix),
            "offset": numbers(system.relations.offset),
            "equal": _set(system.relations.equal),
            "texts": list(system.relations.texts),
        },
        "state_bounds": numbers([system.state_lower, system.state_upper]),
        "alternatives": [[option.tolist() for option in group] for group in system.alternatives],
        **_more(system, scope),
    }


def _read_system(entry: Plain) -> System:
    states, inputs, relations = tuple(entry["states"]), tuple(entry["inputs"]), entry["relations"]
    listings = (event["column"] for event in entry.get("events", ()) if "column" in event)
    scope = _scope([*states, *inputs, entry["time"], *(p["symbol"] for p in entry["parameters"]), *listings])
    _scope([each["name"] for each in (*entry["parameters"], *entry["columns"])])
    size, count = len(entry["coefficients"]) + len(entry["parameters"]), len(relations["offset"])
    labels = {str(name): str(label) for name, label in entry["labels"]}
    if len(entry["known"]) != len(states) or {*states, *inputs, *(c["name"] for c in entry["columns"])} - {*labels}:
        raise ValueError("the states, their equations and their labels do not match")
    lower, upper = _floats(entry, "state_bounds", 2, len(states), finite=False)

    def formula(text: str) -> sp.Expr:
        return _formula(text, scope)

    def state(of: Plain) -> int:
        return int(_positions([of["state"]], len(states))[0])

    return System(
        states=states,
        inputs=inputs,
        constants=tuple(entry["constants"]),
        time=entry["time"],
        labels=labels,
        rates=dict(entry["rates"]),
        known=tuple(map(formula, entry["known"])),
        coefficients=tuple(
            Coefficient(
                state(c),
                formula(c["term"]),
                bool(c["required"]),
                _maybe(formula, c["numerator"]),
                **_read_more(Coefficient, c, scope),
            )
            for c in entry["coefficients"]
        ),
        parameters=tuple(
            Parameter(
                name=p["name"],
                symbol=p["symbol"],
                start=float(p["start"]),
                lower=float(p["bounds"][0]),
                upper=float(p["bounds"][1]),
                prior_mean=_maybe(float, p["prior_mean"]),
                prior_std=_maybe(float, p["prior_std"]),
                run=_maybe(int, p["run"]),
                divides=_maybe(lambda of: (state(of), formula(of["term"])), p["divides"]),
                **_read_more(Parameter, p, scope),
            )
            for p in entry["parameters"]
        ),
        columns=tuple(
            Column(c["name"], formula(c["expression"]), **_read_more(Column, c, scope)) for c in entry["columns"]
        ),
        relations=Relations(
            matrix=_floats(relations, "matrix", count, size),
            offset=_floats(relations, "offset", count),
            equal=_mask(relations["equal"], count),
            texts=tuple(map(str, relations["texts"])),
        ),
        state_lower=lower,
        state_upper=upper,
        alternatives=tuple(tuple(_positions(option, size) for option in group) for group in entry["alternatives"]),
        **_read_more(System, entry, scope),
    )


def _write_run(run: Run, scope: Scope) -> dict[str, Any]:
    return {
        "name": run.name,
        "mesh": numbers(run.mesh),
        "time": numbers(run.time),
        "column": run.column.tolist(),
        "value": numbers(run.value),
        "initial": numbers(run.initial),
        "guess": numbers(run.guess),
        "signals": [
            {
                "times": numbers(s.times),
                "values": numbers(s.values),
                "interpolation": s.interpolation,
                **_more(s, scope),
            }
            for s in run.signals
        ],
        **({"breaks": list(run.breaks)} if run.breaks else {}),
        **_more(run, scope),
    }


def _read_run(entry: Plain, system: System, scope: Scope) -> Run:
    column, mesh = _positions(entry["column"], len(system.columns)), _floats(entry, "mesh", -1)
    time, breaks = _floats(entry, "time", len(column)), _floats({"breaks": [], **entry}, "breaks", -1)
    placed = np.isin(time, mesh).all() and np.isin(breaks, mesh).all()
    if (np.diff(mesh) <= 0).any() or not placed or len(entry["signals"]) != len(system.inputs):
        raise ValueError("a run does not fit its mesh")
    return Run(
        name=str(entry["name"]),
        mesh=mesh,
        time=time,
        column=column,
        value=_floats(entry, "value", len(column)),
        initial=_floats(entry, "initial", len(system.states), finite=False),
        guess=_floats(entry, "guess", len(system.states), finite=False),
        signals=tuple(
            Signal(
                times=_floats(s, "times", -1),
                values=_floats(s, "values", len(s["times"])),
                interpolation=choice(s["interpolation"], INTERPOLATIONS, "interpolation"),
                **_read_more(Signal, s, scope),
            )
            for s in entry["signals"]
        ),
        breaks=tuple(breaks.tolist()),
        **_read_more(Run, entry, scope),
    )


def write_findings(findings: Findings) -> dict[str, Any]:
    problem, point, outcome, rule = findings.problem, findings.point, findings.outcome, findings.problem.record.rule
    scope = _scope_of(problem.system)
    nested = {"problem": problem, "record": problem.record, "point": point, "findings": findings}
    return {
        **{key: more for key, part in nested.items() if (more := _more(part, scope))},
        "system": _write_system(problem.system),
        "runs": [_write_run(run, scope) for run in problem.record.runs],
        "rule": {
            "name": rule.name,
            "order": rule.order,
            "window": rule.window,
            "p": rule.p,
            "q": rule.q,
            **_more(rule, scope),
        },
        "active": _set(problem.active),
        "measurement_std": numbers(problem.measurement_std),
        "correlation": numbers(problem.correlation),
        "dynamics_std": numbers(problem.dynamics_std),
        "process_noise": numbers(problem.process_noise),
        "state_std": numbers(problem.state_std),
        "prior_mean": numbers(problem.prior_mean),
        "prior_std": numbers(problem.prior_std),
        "marginal": bool(problem.marginal),
        "states": numbers(point.states),
        "theta": numbers(point.theta),
        "added": {name: numbers(value) for name, value in point.added.items()},
        "covariance": numbers(findings.covariance),
        "evidence": numbers(findings.evidence),
        "solver": findings.solver,
        "solver_note": findings.solver_note,
        "outcome": {
            "status": outcome.status,
            "iterations": _maybe(int, outcome.iterations),
            "message": str(outcome.message),
        },
        "inclusion": numbers(findings.inclusion),
        "unidentifiable": _set(findings.unidentifiable),
        "noise": numbers(findings.noise),
        "proportional": numbers(findings.proportional),
        "outliers": findings.outliers.tolist(),
        "rivals": [
            {"active": _set(rival.active), "weight": rival.weight, **_more(rival, scope)} for rival in findings.rivals
        ],
        "weight": findings.weight,
        "path": [
            {
                "active": _set(v.active),
                "evidence": numbers(v.evidence),
                "dynamics_std": numbers(v.dynamics_std),
                **_more(v, scope),
            }
            for v in findings.path
        ],
        "cautions": [{"code": w.code, "message": w.message, **_more(w, scope)} for w in findings.warnings],
        "full_hessian": bool(findings.full_hessian),
    }


def read_findings(entry: Plain) -> Findings:
    system, rule, outcome = _read_system(entry["system"]), entry["rule"], entry["outcome"]
    scope = _scope_of(system)
    record = Record(
        tuple(_read_run(run, system, scope) for run in entry["runs"]),
        Rule(
            choice(rule["name"], tuple(SCHEMES), "rule"),
            *(int(_positions([rule[key]], 1000)[0]) for key in ("order", "window", "p", "q")),
            **_read_more(Rule, rule, scope),
        ),
        **_read_more(Record, entry.get("record", {}), scope),
    )
    size, states, columns, points = system.size, len(system.states), len(system.columns), len(record.times)
    active = _mask(entry["active"], size)
    problem = Problem(
        system=system,
        record=record,
        active=active,
        measurement_std=_floats(entry, "measurement_std", len(record.value), finite=False),
        correlation=_floats(entry, "correlation", columns),
        dynamics_std=_floats(entry, "dynamics_std", points, states),
        process_noise=_floats(entry, "process_noise", states),
        state_std=_floats(entry, "state_std", states),
        prior_mean=_floats(entry, "prior_mean", size, finite=False),
        prior_std=_floats(entry, "prior_std", size, finite=False),
        marginal=bool(entry["marginal"]),
        **_read_more(Problem, entry.get("problem", {}), scope),
    )
    added = {name: float(_floats(entry["added"], name, finite=False)) for name in entry["added"]}
    return Findings(
        problem=problem,
        point=Point(
            _floats(entry, "states", points, states),
            _floats(entry, "theta", size),
            added,
            **_read_more(Point, entry.get("point", {}), scope),
        ),
        covariance=_floats(entry, "covariance", int(active.sum()), int(active.sum())),
        evidence=float(_floats(entry, "evidence", finite=False)),
        solver=str(entry["solver"]),
        solver_note=str(entry["solver_note"]),
        outcome=Outcome(outcome["status"], _maybe(int, outcome["iterations"]), str(outcome["message"])),
        inclusion=_floats(entry, "inclusion", size, finite=False),
        unidentifiable=_mask(entry["unidentifiable"], size),
        noise=_floats(entry, "noise", columns),
        proportional=_floats(entry, "proportional", columns),
        outliers=_positions(entry["outliers"], len(record.value)),
        rivals=tuple(
            Rival(_mask(rival["active"], size), float(rival["weight"]), **_read_more(Rival, rival, scope))
            for rival in entry["rivals"]
        ),
        weight=_maybe(float, entry["weight"]),
        path=tuple(
            Visit(
                _mask(visit["active"], size),
                float(_floats(visit, "evidence", finite=False)),
                _floats(visit, "dynamics_std", states),
                **_read_more(Visit, visit, scope),
            )
            for visit in entry["path"]
        ),
        warnings=tuple(
            ResultWarning(str(w["code"]), str(w["message"]), **_read_more(ResultWarning, w, scope))
            for w in entry["cautions"]
        ),
        full_hessian=bool(entry["full_hessian"]),
        **_read_more(Findings, entry.get("findings", {}), scope),
    )


def write_data(data: Trajectory) -> dict[str, Any]:
    return {
        "name": data.name,
        "names": list(data.names),
        "time_name": data.time_name,
        "time_unit": data.time_unit,
        "time_origin": data.time_origin,
        "t": numbers(data.t),
        "x": numbers(data.x),
        **data.extras(),
    }


def read_data(entry: Plain) -> Trajectory:
    return Trajectory(
        _floats(entry, "t", -1),
        _floats(entry, "x", -1, -1, finite=False),
        entry["names"],
        name=_maybe(str, entry["name"]),
        time_name=str(entry["time_name"]),
        time_unit=_maybe(str, entry["time_unit"]),
        time_origin=_maybe(str, entry["time_origin"]),
        **Trajectory.read_extras(entry),
    )
