"""The names that formulas may use: columns, time, parameters, constants, definitions and families."""

from __future__ import annotations

import ast
import graphlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.delays import delay_family
from odr_pyomo.declarations.families import READY
from odr_pyomo.declarations.friction import friction_family
from odr_pyomo.declarations.keywords import Declarations, choice, flag, listed, number, per_run, positive, table
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.formulas.expressions import (
    Family,
    Scope,
    parse,
    parse_terms,
    single,
    syntax_tree,
    to_text,
)
from odr_pyomo.problem.names import FUNCTION_NAMES, identifier, unused
from odr_pyomo.problem.system import Parameter
from odr_pyomo.problem.trajectory import Trajectory

PARAMETER_KEYS = ("start", "min", "max", "prior_mean", "prior_std", "per_run", "scale", "value")
#: Positive bounds this many times apart put a parameter on a log scale.
WIDE_BOUNDS = 1e3
#: The most symbols that a definition may hold once written out. Definitions that double can hold billions.
MAX_WRITTEN_OUT = 20_000


class Vocabulary:
    """The scope of one problem. Families add their parameters to it as formulas are read."""

    def __init__(self, data: Sequence[Trajectory], roles: Roles, declared: Declarations, runs: Sequence[str]):
        self.runs = runs
        self.labels = dict(roles.labels)
        self.names: dict[str, sp.Expr] = {n: sp.Symbol(n) for n in (*roles.states, *roles.inputs)}
        self.parameters: dict[str, list[Parameter]] = {}
        #: The constants that differ by run.
        self.constants: dict[str, list[float]] = {}
        self._families: dict[str, Family] = {}
        self.scope = Scope(self.names, self._families)
        self._typical = {sp.Symbol(n): _typical(data, roles, n) for n in (*roles.states, *roles.inputs)}
        self._declared = {}
        #: The rates whose equations are complete, by their names. An observation may hold them.
        self.rates: dict[str, sp.Expr] = {}
        #: For each state whose terms are forces under a mass matrix, their factor in each rate that they enter.
        self.gains: dict[str, dict[str, sp.Expr]] = {}
        #: The balances that are to be printed as written: see `System.balances`.
        self.balances: tuple[tuple[str, sp.Expr, sp.Expr], ...] = ()
        #: The definitions and the formula inputs, written out.
        self.definitions: dict[str, sp.Expr] = {}

        for label, entry in table(declared.get("parameters"), None, "parameters").items():
            with blame("parameters", label):
                name = self._new(label)
                self._declared[name] = table(entry, PARAMETER_KEYS, "parameters", label)
                self._declare(name, self._declared[name])
        # A constant named `t` would hide the time, so the time gives way.
        self.time = unused(roles.time, self.names)
        self._typical[sp.Symbol(self.time)] = max(float(np.ptp(run.t)) for run in data) / 2
        for name in (self.time, identifier(data[0].time_name)):
            self.names.setdefault(name, sp.Symbol(self.time))
        self._families.update({name: self._bind(name, family) for name, family in READY.items()})
        self._families["delay"] = delay_family((*roles.states, *roles.inputs), self.time)
        self._families["friction"] = friction_family([run.t for run in data])
        for head, family in table(declared.get("families"), None, "families").items():
            with blame("families", head):
                self._add_family(head, family)
        self._define(roles, table(declared.get("definitions"), None, "definitions"))

    def _new(self, label: str) -> str:
        name = identifier(label)
        if name in self.names or name in self.labels:
            raise InputError(f"The name {label!r} is already a column, a state or a parameter. Rename it.")
        self.labels[name] = label
        return name

    def _declare(self, name: str, entry: Mapping[str, Any]) -> None:
        key = ("parameters", self.labels.setdefault(name, name))
        self.names[name] = sp.Symbol(name)
        if "value" in entry:
            if len(entry) > 1:
                raise InputError(f"{name} has a `value`, so it is a constant and takes no other key.")
            values = [number(v, *key, "value") for v in per_run(entry["value"], len(self.runs), *key)]
            if len(set(values)) > 1:
                self.constants[name], self._typical[sp.Symbol(name)] = values, float(np.median(values))
            else:
                self.names[name] = sp.Integer(int(values[0])) if values[0].is_integer() else sp.Float(values[0])
            return
        lower = number(entry.get("min", -math.inf), *key, "min", infinite=True)
        upper = number(entry.get("max", math.inf), *key, "max", infinite=True)
        log = lower > 0 and WIDE_BOUNDS * lower <= upper < math.inf
        if "scale" in entry:
            log = choice(entry["scale"], ("linear", "log"), *key, "scale") == "log"
        if log and (-math.inf < lower < 0 or upper <= 0):
            raise InputError(f"{name} is on a log scale, so its bounds cannot be below zero. Change them.")
        lower = max(lower, 0.0) if log else lower
        if lower >= upper:
            raise InputError(f"{name} has min = {lower:g} and max = {upper:g}. To fix it, give `value` alone.")
        mean = number(entry["prior_mean"], *key, "prior_mean") if "prior_mean" in entry else None
        std = positive(entry["prior_std"], *key, "prior_std") if "prior_std" in entry else None
        default = mean if mean is not None and lower <= mean <= upper else _inside(lower, upper)
        separate = flag(entry.get("per_run", False), *key, "per_run") and len(self.runs) > 1
        starts = per_run(entry.get("start", default), len(self.runs) if separate else 1, *key, "start")
        self.parameters[name] = []
        for run, start in enumerate(number(value, *key, "start") for value in starts):
            if not lower <= start <= upper:
                raise InputError(f"{name} starts at {start:g}, outside its bounds {lower:g} to {upper:g}.")
            if log and start <= 0:
                raise InputError(f"{name} is on a log scale, so it must start above zero, not at {start:g}.")
            guessed = "start" not in entry and default != mean
            parameter = Parameter(name, name, start, lower, upper, mean, std, log=log, guessed=guessed)
            if separate:
                own = unused(identifier(f"{name}_{self.runs[run]}"), self.labels)
                self.labels[own] = f"{key[1]} ({self.runs[run]})"
                parameter = replace(parameter, name=own, run=run)
            self.parameters[name].append(parameter)
        self._typical[sp.Symbol(name)] = starts[0]

    def _bind(self, name: str, family: Callable[..., Any]) -> Family:
        """`family` as formulas call it, with a maker of parameters as its first argument."""

        def call(*arguments: sp.Expr) -> list[sp.Expr]:
            suffix = "_".join(identifier(to_text(a)) for a in arguments if not a.is_number)

            def parameter(stem: str, start: Any = 1.0, **entry: Any) -> sp.Expr:
                own = identifier(f"{stem}_{suffix}" if suffix else stem)
                given = self._declared.get(own)
                if given is None and own in self.names and own not in self.parameters:
                    raise InputError(f"{name}() needs the name {own!r} for a parameter. Rename the other.")
                if "value" not in (given or ()):
                    entry = {**table(entry, PARAMETER_KEYS, name), **(given or {})}
                    value = float(start.xreplace(self._typical) if isinstance(start, sp.Basic) else start)
                    lower, upper = entry.get("min", -math.inf), entry.get("max", math.inf)
                    entry.setdefault("start", value if lower < value < upper else _inside(lower, upper))
                    self._declare(own, entry)
                return self.names[own]

            try:
                inspect.signature(family).bind(parameter, *arguments)
            except TypeError as error:
                raise InputError(f"{name}() cannot take these arguments: {error}.") from None
            terms = listed(family(parameter, *arguments), name)
            return [term for formula in terms for term in parse_terms(formula, self.scope)]

        return call

    def _add_family(self, head: str, family: Any) -> None:
        """Add a Python function under its name, or a list of formulas under a head such as ``bump(v)``."""
        match syntax_tree(head):
            case ast.Name(id=name) if callable(family):
                call = self._bind(name, family)
            case ast.Call(func=ast.Name(id=name), args=args) if all(isinstance(a, ast.Name) for a in args):
                formal = [identifier(ast.unparse(a)) for a in args]
                formulas, earlier = listed(family, "families", head), dict(self._families)

                def call(*arguments: sp.Expr) -> list[sp.Expr]:
                    if len(arguments) != len(formal):
                        raise InputError(f"{head} takes {len(formal)} arguments, not {len(arguments)}.")
                    scope = Scope({**self.names, **dict(zip(formal, arguments, strict=True))}, earlier)
                    with blame("families", head):
                        return [term for formula in formulas for term in parse_terms(formula, scope)]
            case _:
                raise InputError(f'Write the family {head!r} as "name(v)" = [terms], or give a function.')
        if name in (*FUNCTION_NAMES, "abs", "ln"):
            raise InputError(f"{name!r} is a built-in function. Give the family another name.")
        self._families[name] = call

    def _define(self, roles: Roles, definitions: Mapping[str, Any]) -> None:
        """Read the definitions and the formula inputs, each after those that it uses."""
        pending = {name: (("inputs", roles.labels[name]), f) for name, f in roles.formula_inputs.items()}
        trees = {}
        for label, formula in definitions.items():
            with blame("definitions", label):
                pending[self._new(label)] = (("definitions", label), formula)
        for name, (key, formula) in pending.items():
            with blame(*key):
                trees[name] = syntax_tree(formula)
        used = {n: [identifier(v.id) for v in ast.walk(t) if isinstance(v, ast.Name)] for n, t in trees.items()}
        try:
            order = list(graphlib.TopologicalSorter(used).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            with blame(*pending[cycle[0]][0]):
                raise InputError(f"Definitions go in a circle: {' -> '.join(cycle)}. Break it.") from None
        sizes: dict[str, int] = {}
        for name in (name for name in order if name in pending):
            with blame(*pending[name][0]):
                sizes[name] = sum(sizes.get(other, 1) for other in used[name])
                if sizes[name] > MAX_WRITTEN_OUT:
                    raise InputError(f"{name} holds over {MAX_WRITTEN_OUT:,} symbols written out. Simplify it.")
                self.names[name] = self.definitions[name] = single(trees[name], self.scope)

    def keep_positive(self, lag: sp.Expr) -> None:
        """A parameter that is a lag cannot be below zero."""
        for k, parameter in enumerate(self.parameters.get(str(lag), ())):
            if parameter.start < 0:
                with blame("parameters", self.labels[parameter.symbol]):
                    raise InputError(f"{lag} is a lag, so it cannot start below zero.")
            self.parameters[str(lag)][k] = replace(parameter, lower=max(parameter.lower, 0.0))

    def constant(self, formula: Any, run: int) -> float:
        """The value in one run of a formula of constants."""
        values = {sp.Symbol(name): sp.Float(each[run]) for name, each in self.constants.items()}
        value = parse(formula, self.scope).xreplace(values)
        if not (value.is_number and value.is_real and math.isfinite(value)):
            raise InputError(
                f"{formula!r} must be a number, or a formula of named constants. "
                "An initial value that is left out, or given as { guess = ... }, is estimated."
            )
        return float(value)


def _inside(lower: float, upper: float) -> float:
    """A start for a parameter that has none."""
    if lower < 1 < upper:
        return 1.0
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    return 2 * lower if math.isfinite(lower) else upper - max(abs(upper), 1.0)


def _typical(data: Sequence[Trajectory], roles: Roles, name: str) -> float:
    """The mean size. A median would be the noise's own where a state has decayed for most of the record."""
    values = np.abs(np.concatenate([roles.values(run, name) for run in data]))
    values = values[values > 0]
    return float(values.mean()) if len(values) else 1.0
