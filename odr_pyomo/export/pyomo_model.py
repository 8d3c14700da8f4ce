"""A result as a Pyomo.DAE model, for control and design: inputs are variables, and estimates mutable parameters.

    dynamics[s, t]:  derivative[s, t] = rhs[s, t]

Every component over time has a rule, which Pyomo's discretisers call again for each point that they add.
"""

from __future__ import annotations

import bisect
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
import sympy as sp
from pyomo.core.kernel.expression import expression as named
from pyomo.dae import ContinuousSet, DerivativeVar

from odr_pyomo.declarations.keywords import number, resolve, table, whole
from odr_pyomo.errors import InputError
from odr_pyomo.export.smoothing import Smoothing
from odr_pyomo.objective.evaluation import Evaluation, translate
from odr_pyomo.predict.draws import theta_draws
from odr_pyomo.predict.forecast import generator
from odr_pyomo.predict.inputs import check_span, inputs_for
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.problem.formulas.functions import FUNCTIONS, delay, kinks, pyomo_forms
from odr_pyomo.problem.limits import MAX_ROWS
from odr_pyomo.problem.problem import Signal
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.simulation.signals import Formula

MOST_SCENARIOS, MOST_LAGS = 10_000, 1000
#: The components that a user's own block must not have already.
NAMES = (
    *("states", "inputs", "outputs", "terms", "parameters", "kinks", "kink_width", "history", "input"),
    *("given_input", "coefficient", "parameter", "state", "derivative", "rhs", "dynamics", "output"),
    *("scenarios", "scenario"),
)


def to_pyomo(
    result: Analysis, time: Any, block: Any, inputs: Any, run: Any, smoothing: Any, scenarios: Any, seed: Any
) -> Any:
    """See `Discovery.to_pyomo`."""
    count = 0 if scenarios is None else whole(scenarios, "scenarios", most=MOST_SCENARIOS)
    rng, export = generator(seed), _Export(result, run, number(smoothing, "smoothing", least=0))
    m = pyo.ConcreteModel(name="discovered") if block is None else _checked(block)
    own = m.component("time")
    if own is not None and (not isinstance(own, ContinuousSet) or not (time is None or time is own)):
        raise InputError(
            "The block has a component `time`. Make it a ContinuousSet and leave `time` out, or rename it."
        )
    time = time if own is None else own
    points = export.time_points(time)
    given = export.given_inputs(inputs, points[0], points[-1])
    points = export.with_breaks(points, given)
    if isinstance(time, ContinuousSet):
        for point in (point for point in points if point not in time):
            time.add(point)
    else:
        m.time = time = ContinuousSet(initialize=points)
    export.add_shared(m, time, given)
    export.add_system(m, time, result.findings.point.theta)
    if count:
        draws, first = theta_draws(result.findings, count, rng)[:, 1:], points[0]
        m.scenarios = pyo.RangeSet(count)
        m.scenario = pyo.Block(m.scenarios)
        for b, theta in zip(m.scenario.values(), draws.T, strict=True):
            export.add_system(b, time, theta, rng)
            b.same_start = pyo.Constraint(m.states, rule=lambda b, s: b.state[s, first] == _shared(b).state[s, first])
    return m


def _checked(block: Any) -> Any:
    from pyomo.core.base.block import BlockData

    if not isinstance(block, BlockData) or not block.parent_component().is_constructed():
        raise InputError(f"`block` must be a ConcreteModel, or one Block of one, not {block!r}.")
    if taken := [name for name in NAMES if hasattr(block, name)]:
        raise InputError(
            f"The block already has {', '.join(taken)}. Give the equations a block of their own: "
            "`m.plant = pyo.Block()`, then `block=m.plant`."
        )
    return block


def _shared(b: Any) -> Any:
    """The block that holds the inputs: a scenario's parent, or `b` itself."""
    return b if b.component("input") is not None else b.parent_block()


def _time_of(b: Any) -> Any:
    return list(b.state.index_set().subsets())[-1]


class _Export:
    """The equations of one run as formulas. It holds no component, so that a clone's rules refer to the clone."""

    def __init__(self, result: Analysis, run: Any, smoothing: float) -> None:
        findings, self.result, self.typical = result.findings, result, run is None
        self.problem, self.system, self.forms = findings.problem, findings.problem.system, _forms()
        system, active, self.number = self.system, self.problem.active, new_data.run_number(result, run)
        self.discrete = self.problem.record.rule.name == "map"
        self.run = self.problem.record.runs[self.number]
        self.start = dict(
            zip(system.states, findings.point.states[self.problem.record.edges[self.number]], strict=True)
        )
        self.signals = dict(zip(system.inputs, self.run.signals, strict=True))
        deviations = {effect.state for effect in system.effects}
        self.states = [s for s in system.states if s not in deviations]
        self.inputs = [u for u in system.inputs if u not in system.constants]

        chosen = np.flatnonzero(active[: len(system.coefficients)]).tolist()
        self.terms = {(system.states[system.coefficients[k].state], system.coefficients[k].name): k for k in chosen}
        sides = dict(zip(system.states, system.known, strict=True))
        for k in chosen:
            for d, share in system.shares[k]:
                sides[system.states[d]] += (1 if share == 1 else share) * sp.Symbol(f"θ[{k}]") * system.term(k, active)
        columns = {column.name: column.expression for column in system.columns}
        self.exact = [*sides.values(), *columns.values()]
        self.history = dict(system.history)
        self.used = set().union(*map(symbol_names, (*self.exact, *self.history.values())))

        calls = {call for e in self.exact for call in e.atoms(delay)}
        past = {call: sp.Symbol(to_text(call)) for call in sorted(calls, key=to_text)}
        #: For each symbol that stands for a delayed value: of what, and by how long.
        self.delays = {symbol.name: (call.args[0].name, self._lag(call)) for call, symbol in past.items()}
        smooth = Smoothing([*self.states, *self.inputs, *self.delays] if smoothing else ())
        self.sides, self.columns = ({n: smooth(e.xreplace(past)) for n, e in part.items()} for part in (sides, columns))
        fitted, calls_of = (
            Evaluation(system, self.problem.record, findings.point, active),
            {v: k for k, v in past.items()},
        )
        #: For each kink, by its formula: the symbol for its width, and that width.
        self.kinks = {
            to_text(g): (symbol.name, smoothing * _spread(fitted, g.xreplace(calls_of)))
            for g, symbol in smooth.widths.items()
        }

    def values(self, theta: Floats) -> dict[str, float]:
        """Of each name that stays the same throughout a run."""
        system = self.system
        values = {name: theta[entries[self.number % len(entries)]] for name, entries in system.by_symbol.items()}
        values |= {name: self.signals[name].values[0] for name in system.constants}
        values |= {effect.state: 0.0 if self.typical else self.start[effect.state] for effect in system.effects}
        return {name: float(value) for name, value in values.items() if name in self.used}

    def _at_estimates(self, expression: sp.Expr) -> sp.Expr:
        values = self.values(self.result.findings.point.theta)
        return expression.xreplace({sp.Symbol(name): sp.Float(value) for name, value in values.items()})

    def _lag(self, call: sp.Expr) -> float:
        if not (lag := self._at_estimates(call.args[1])).is_number:
            raise InputError(f"The lag of {to_text(call)} changes over time, which a Pyomo.DAE model cannot hold.")
        return max(float(lag), 0.0)

    def time_points(self, time: Any) -> list[float]:
        if isinstance(time, ContinuousSet):
            if not time.is_constructed() or time.get_discretization_info():
                raise InputError(
                    "The ContinuousSet must belong to a ConcreteModel, and must not be discretised yet. Add the "
                    "equations first, and discretise afterwards."
                )
            points = list(time)
        elif time is None:
            points = self.run.mesh[[0, -1]].tolist()
        else:
            points = [number(t, "time") for t in (time if np.ndim(time) == 1 else ())]
        if len(points) < 2 or not (np.diff(points) > 0).all():
            raise InputError(
                f"`time` must be a first and a later last time, as (0, 10), or a ContinuousSet, not {time!r}."
            )
        for occurrence in self.run.events:
            if points[0] < occurrence.time < points[-1]:
                changed = ", ".join(name for name, _ in self.system.events[occurrence.event].changes)
                raise InputError(
                    f"An event changes {changed} at time {occurrence.time:g}, and a Pyomo.DAE state cannot jump. "
                    "Give each interval between events a `block` and a `time` of its own, and join them with a "
                    "constraint."
                )
        return points

    def given_inputs(self, inputs: Any, first: float, last: float) -> dict[str, Any]:
        """The inputs that the user has named, as functions of time."""
        labels = {u: self.system.labels[u] for u in self.system.inputs}
        names = [resolve(label, labels, "input") for label in table(inputs, None, "inputs")]
        for name in (name for name in names if name in self.system.constants):
            raise InputError(f"{name} is constant within a run. Set it afterwards: `m.parameter[{name!r}] = value`.")
        given = {name: u for name, u in inputs_for(self.result, self.number, inputs or None).items() if name in names}
        check_span(self.result, given, first, last)
        return given

    def with_breaks(self, points: list[float], given: Mapping[str, Any]) -> list[float]:
        """`points`, with each time at which a rate is known to jump, and those that their delays look back to."""
        t, first, last = sp.Symbol(self.system.time), points[0], points[-1]
        if self.discrete:
            return self._steps(points)
        breaks = [jump for u in given.values() if isinstance(u, Signal) for jump in u.jumps.tolist()]
        formulas = [*self.exact, *(u.expression for u in given.values() if isinstance(u, Formula))]
        for g in (self._at_estimates(g) for formula in formulas for g in kinks(formula)):
            if g.free_symbols == {t} and g.is_polynomial(t) and sp.degree(g, t) == 1:
                breaks.append(float(-g.subs(t, 0) / g.diff(t)))
        lags = {lag for _, lag in self.delays.values() if lag}
        breaks += [jump + lag for jump in (first, *breaks) for lag in lags]
        known, waiting, near = list(points), [*breaks, *(p - lag for p in points for lag in lags)], _near(first, last)
        while waiting:
            if first < (point := waiting.pop()) < last:
                k = bisect.bisect_left(known, point)
                if min(known[k] - point, point - known[k - 1]) > near:
                    known.insert(k, point)
                    waiting += [point - lag for lag in lags]
            if lags and len(known) > len(points) + len(breaks) + MOST_LAGS:
                raise InputError(f"`time` spans too many lags of {', '.join(self.delays)}. Ask for a shorter time.")
        return known

    def _steps(self, points: list[float]) -> list[float]:
        """The times of a map, among which are all of `points`."""
        step = float(np.median(np.diff(self.run.mesh)))
        counts = (np.array(points) - points[0]) / step
        if np.abs(counts - counts.round()).max() > 1e-6 or counts[-1] > MAX_ROWS:
            raise InputError(
                f"These equations are a map, so `time` must be whole steps of {step:g} apart, and not too many."
            )
        times = [float(f"{t:.12g}") for t in points[0] + step * np.arange(round(counts[-1]) + 1)]
        for count, point in zip(counts, points, strict=True):
            times[round(count)] = point
        return times

    def add_shared(self, m: Any, time: Any, given: Mapping[str, Any]) -> None:
        """What all scenarios have in common."""
        self.first, self.near = time.first(), _near(time.first(), time.last())
        m.states, m.inputs = pyo.Set(initialize=self.states), pyo.Set(initialize=self.inputs)
        m.outputs, m.terms = pyo.Set(initialize=list(self.columns)), pyo.Set(initialize=list(self.terms), dimen=2)
        m.parameters = pyo.Set(initialize=list(self.values(self.result.findings.point.theta)))
        m.kinks = pyo.Set(initialize=list(self.kinks))
        m.kink_width = _mutable(m.kinks, {g: width for g, (_, width) in self.kinks.items()}, "in the kink's units")
        m.input = pyo.Var(m.inputs, time, initialize=lambda _, u, t: float(self.signals[u](self._in_run(t))))
        if given:
            m.given_input = pyo.Constraint(
                list(given), time, rule=lambda m, u, t: m.input[u, t] == float(given[u](self._clock(t)))
            )
        if self.delays:
            start = self.start | {u: signal.values[0] for u, signal in self.signals.items()}
            before = {name: float(start[name]) for name, _ in self.delays.values()}
            m.history = _mutable(list(before), before, "the value of what is delayed, up to the first time")

    def add_system(self, b: Any, time: Any, theta: Floats, rng: np.random.Generator | None = None) -> None:
        """The states and their equations under `theta`. With `rng`, for a run drawn from the population."""
        m, system, values = _shared(b), self.system, self.values(theta)
        if rng is not None and self.typical:
            spreads = zip(system.effects, self.problem.spreads, strict=True)
            values |= {effect.state: rng.normal(0, spread) for effect, spread in spreads if effect.state in values}
        b.coefficient = _mutable(m.terms, {term: float(theta[k]) for term, k in self.terms.items()})
        b.parameter = _mutable(m.parameters, values)
        limits = zip(system.states, system.state_lower.tolist(), system.state_upper.tolist(), strict=True)
        bounds = {s: tuple(end if np.isfinite(end) else None for end in ends) for s, *ends in limits}
        b.state = pyo.Var(m.states, time, initialize=self._fitted_state, bounds=lambda _, s, t: bounds[s])
        b.rhs = pyo.Expression(m.states, time, rule=lambda b, s, t: self._formula(b, self.sides[s], t))
        b.output = pyo.Expression(m.outputs, time, rule=lambda b, c, t: self._formula(b, self.columns[c], t))
        if self.discrete:
            b.dynamics = pyo.Constraint(m.states, time, rule=self._next_value)
        else:
            b.derivative = DerivativeVar(b.state, wrt=time, initialize=0.0)
            b.dynamics = pyo.Constraint(m.states, time, rule=lambda b, s, t: b.derivative[s, t] == b.rhs[s, t])

    def _in_run(self, t: float) -> Any:
        """The fitted run gives each variable its first guess. A solver that starts from constants often fails."""
        return np.clip(t - self.first + self.run.mesh[0], self.run.mesh[0], self.run.mesh[-1])

    def _fitted_state(self, _: Any, s: str, t: float) -> float:
        states = self.result.findings.point.states[self.problem.record.spans[self.number], self.system.states.index(s)]
        return float(np.interp(self._in_run(t), self.run.mesh, states))

    def _next_value(self, b: Any, s: str, t: float) -> Any:
        time = _time_of(b)
        if time.get_changed():
            raise InputError("These equations are a map, and `time` holds its steps already. Do not discretise it.")
        return pyo.Constraint.Skip if t == time.last() else b.state[s, time.next(t)] == b.rhs[s, t]

    def _clock(self, t: float) -> float:
        """A point ends the element before it, under backward differences and Radau. So it sees a jump's left side."""
        return float(t + self.near if t == self.first or self.discrete else t - self.near)

    def _formula(self, b: Any, expression: sp.Expr, t: float) -> Any:
        m = _shared(b)
        names: dict[str, Any] = {self.system.time: self._clock(t), **dict(b.parameter.items())}
        names |= {s: b.state[s, t] for s in self.states} | {u: m.input[u, t] for u in self.inputs}
        names |= {f"θ[{k}]": b.coefficient[term] for term, k in self.terms.items()}
        names |= {symbol: m.kink_width[g] for g, (symbol, _) in self.kinks.items()}
        names |= {symbol: self._earlier(b, name, t - lag) for symbol, (name, lag) in self.delays.items()}
        return translate(expression)(names, self.forms)

    def _earlier(self, b: Any, name: str, t: float) -> Any:
        """Between the two nearest points. A discretiser adds all its points before it calls any rule."""
        m, time = _shared(b), _time_of(b)
        if name in self.system.constants:
            return b.parameter[name]
        if t <= self.first + (-self.near if self.discrete else self.near):
            names = {self.system.time: t, name: m.history[name], **dict(b.parameter.items())}
            return translate(self.history.get(name, sp.Symbol(name)))(names, self.forms)
        variable, k = m.input if name in self.inputs else b.state, time.find_nearest_index(t)
        if abs(time.at(k) - t) <= self.near:
            return variable[name, time.at(k)]
        before, after = (time.at(j) for j in ((k - 1, k) if time.at(k) > t else (k, k + 1)))
        if before == self.first and name in self.inputs:  # no element's equations hold the input at the first point
            return variable[name, after]
        share = (t - before) / (after - before)
        return (1 - share) * variable[name, before] + share * variable[name, after]

    def __deepcopy__(self, _: dict[int, Any]) -> _Export:
        return self


def _forms() -> dict[str, Any]:
    """Pyomo cannot write a condition on parameters alone. It can once they are inside a named expression."""
    forms = pyomo_forms()

    def wrapped(form: Any, *arguments: Any) -> Any:
        return form(*(a if isinstance(a, int | float) or a.is_potentially_variable() else named(a) for a in arguments))

    return forms | {name: partial(wrapped, forms[name]) for name, f in FUNCTIONS.items() if f.jumps or name == "where"}


def _mutable(index: Any, values: Mapping[Any, float], doc: str | None = None) -> Any:
    return pyo.Param(index, initialize=dict(values), mutable=True, within=pyo.Reals, doc=doc)


def _near(first: float, last: float) -> float:
    """Times closer than this are the same."""
    return float(max(1e-11 * (last - first), 64 * np.spacing(max(abs(first), abs(last)))))


@np.errstate(all="ignore")
def _spread(fitted: Evaluation, g: sp.Expr) -> float:
    """How much g varied in the fitted data. Failing that its size, or one."""
    values = np.atleast_1d(fitted(g))
    values = values[np.isfinite(values)]
    return float((values.std() or np.abs(values).max()) if len(values) else 0.0) or 1.0
