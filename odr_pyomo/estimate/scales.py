"""How large each parameter is likely to be, from the data's scales alone.

This is dimensional analysis with numbers. Each summand of an equation is about as large as its state's rate, the
parts of any other sum are as large as each other, an observation is as large as its column, and the argument of a
function is about one. In logarithms these are linear in the sizes of the parameters and of the hidden states, and
least squares settles them. No starting value enters, so none can decide a comparison.
"""

from __future__ import annotations

import math

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import Parameter, System

#: A default prior's σ is this many times the parameter's scale. At 3 it moves α-pinene's rates by 2.5%.
WIDTH = 100.0
#: It is also at least this many times the estimate, so that a rate far beyond the sampling is not pulled on.
ROOM = 30.0
#: The weights of two faint guesses: that a hidden state is as large as the columns, and a parameter about one.
LIKE_THE_COLUMNS, ABOUT_ONE = 0.03, 1e-3


def has_default_prior(system: System) -> Mask:
    """The entries of θ whose prior comes from here: the parameters of every model, unless one is declared."""
    declared = [True] * len(system.coefficients) + [p.prior_mean is not None for p in system.parameters]
    return system.required & ~system.selectable & ~system.informed & ~np.array(declared, dtype=bool)


def with_default_priors(
    system: System, record: Record, theta: Floats, mean: Floats, std: Floats
) -> tuple[Floats, Floats]:
    """The prior's `mean` and `std`, with those entries made from the data's scales and the estimates `theta`."""
    mean, std = mean.copy(), std.copy()
    for k in np.flatnonzero(has_default_prior(system)).tolist():
        parameter, scale = system.parameter(k), scales(system, record)[k]
        mean[k] = typical(parameter, scale)
        std[k] = min(
            max(WIDTH * max(scale, abs(mean[k])), ROOM * abs(theta[k])), 10 * (parameter.upper - parameter.lower)
        )
    return mean, std


def typical(parameter: Parameter, scale: float) -> float:
    """A value of about that size, well inside the parameter's bounds."""
    lower, upper = parameter.lower, parameter.upper
    for value in (scale, -scale):
        if lower < value < upper:
            return value
    if lower > 0 and upper > 4 * lower:
        return 2 * lower if scale <= lower else upper / 2
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    return 2 * upper


def scales(system: System, record: Record) -> Floats:
    """The scale of each entry of θ. That of a coefficient is one."""
    return system.cache.recent(scales, (system, len(record.value)), lambda: _Sizes(system, record).solve(), 2)


def hidden_sizes(system: System, record: Record) -> Floats:
    """For each state, how many times as large as the columns the known terms make it. That of a measured one is 1."""
    sizes = _Sizes(system, record)
    logs = dict(zip(sizes.unknown, sizes.logs(), strict=True))
    return np.exp([logs.get(name, sizes.columns) - sizes.columns for name in system.states])


def pace(run: Indices, time: Floats, value: Floats) -> float:
    """The inverse of the time in which a column changes by about its spread."""
    lag, elapsed = 1, float(np.ptp(time))
    while (same := run[lag:] == run[:-lag]).any():
        elapsed = float(np.median((time[lag:] - time[:-lag])[same])) or elapsed
        if np.mean((value[lag:] - value[:-lag])[same] ** 2) >= value.var():
            break
        lag *= 2
    return 1 / (elapsed or 1.0)


def _log_size(values: Floats) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return math.log(np.quantile(sizes, 0.75)) if len(sizes) else 0.0


class _Sizes:
    """A size is a vector: its weights on the unknown logarithms, and last a constant."""

    def __init__(self, system: System, record: Record) -> None:
        self.system, self.rules = system, list[Floats]()
        hidden = [name for d, name in enumerate(system.states) if d not in system.direct]
        self.unknown = [*system.by_symbol, *hidden]
        self.one = np.eye(len(self.unknown) + 1)[-1]
        self.names = dict(zip(self.unknown, np.eye(len(self.one)), strict=False))
        times, runs = record.times[record.point], record.run_of[record.point]
        self.names[system.time] = _log_size(times) * self.one
        for name, values in zip(system.inputs, record.inputs[:, record.point], strict=True):
            self.names[name] = _log_size(values) * self.one
        columns = [np.flatnonzero(record.column == c) for c in range(len(system.columns))]
        sizes = [_log_size(record.value[own]) for own in columns]
        paces = [math.log(pace(runs[own], times[own], record.value[own])) for own in columns]
        self.columns = float(np.median(sizes))
        self.pace, rates = float(np.median(paces)) * self.one, {}
        for c in np.flatnonzero(system.direct >= 0):
            name, spread = system.states[system.direct[c]], record.value[columns[c]].std()
            self.names[name], rates[name] = sizes[c] * self.one, (math.log(spread or 1.0) + paces[c]) * self.one
        for column, size in zip(system.columns, sizes, strict=True):
            self.rules += [self.of(part) - size * self.one for part in sp.Add.make_args(column.expression)]
        for name, known in zip(system.states, system.known, strict=True):
            rate = rates.get(name, self.names[name] + self.pace)
            self.rules += [self.of(part) - rate for part in sp.Add.make_args(known) if part != 0]
        for expression in (*(c.term for c in system.coefficients), *(c.expression for c in system.conditions)):
            self.of(expression)

        for name, value in system.assignments:
            self.rules += [self.of(value) - self.names[name]] * (value != 0)
        for shift in system.time_shifts:
            self.rules.append(self.of(shift) + self.pace)

        known = np.array([run.initial for run in record.runs])
        for name in hidden:
            first = known[:, system.states.index(name)]
            if np.nan_to_num(first).any():
                self.rules.append(3 * (self.names[name] - _log_size(first) * self.one))
            self.rules.append(LIKE_THE_COLUMNS * (self.names[name] - self.columns * self.one))
        for symbol, entries in system.by_symbol.items():
            self.rules.append(ABOUT_ONE * self.names[symbol])
            if (parameter := system.parameter(entries[0])).lower > 0 and math.isfinite(parameter.upper):
                middle = math.log(parameter.lower * parameter.upper) / 2
                self.rules.append(
                    (self.names[symbol] - middle * self.one) / (1 + math.log(parameter.upper / parameter.lower)) ** 2
                )

    def of(self, expression: sp.Expr, time: Floats | None = None) -> Floats:
        """The size of `expression`, noting the rules that it implies. `time` stands for the size of the time."""
        if expression.is_Symbol:
            own = self.names.get(expression.name, 0 * self.one)
            return time if time is not None and expression.name == self.system.time else own
        if expression.is_number:
            return math.log(abs(float(expression)) or 1.0) * self.one
        if isinstance(expression, (sp.sin, sp.cos, sp.exp)):
            time = -self.pace
        arguments = expression.args[1:] if isinstance(expression, functions.where) else expression.args
        if expression.is_Add or type(expression) in _LIKE_SUMS:
            parts = [self.of(argument, time) for argument in arguments if argument != 0]
            given = [part for part in parts if not part[:-1].any()]
            size = max(given, key=lambda part: part[-1]) if given else np.mean(parts, axis=0)
            self.rules += [part - size for part in parts]
            return size
        parts = [self.of(argument, time) for argument in arguments]
        if expression.is_Mul or isinstance(expression, sp.Abs):
            return np.sum(parts, axis=0)
        if expression.is_Pow:
            self.rules.append(10 * parts[1])
            return parts[0] * (
                float(expression.exp)
                if expression.exp.is_number
                else -1
                if expression.exp.could_extract_minus_sign()
                else 1
            )
        if isinstance(expression, functions.delay):
            self.rules.append(parts[1] + self.pace)
            return parts[0]
        if not ((function := functions.function_of(expression)) and function.jumps):
            self.rules += parts
        return 0 * self.one

    def logs(self) -> Floats:
        rules = np.reshape(self.rules, (-1, len(self.one)))
        return np.clip(np.linalg.lstsq(rules[:, :-1], -rules[:, -1])[0], -200, 200)

    def solve(self) -> Floats:
        found = np.ones(self.system.size)
        for log, entries in zip(self.logs(), self.system.by_symbol.values(), strict=False):
            found[entries] = math.exp(log)
        return found


_LIKE_SUMS = (functions.maximum, functions.minimum, functions.clip, functions.where)
