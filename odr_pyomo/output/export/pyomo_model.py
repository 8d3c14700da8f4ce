"""A result as a Pyomo.DAE model, for control and design: inputs are variables, and estimates mutable parameters.

    dynamics[s, t]:  derivative[s, t] = rhs[s, t]

Every component over time has a rule, which Pyomo's discretisers call again for each point that they add. Its
Simulator calls the rules of the constraints once, with a template in the place of the time.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
import sympy as sp
from pyomo.core.expr import UnaryFunctionExpression
from pyomo.core.expr.template_expr import IndexTemplate
from pyomo.core.kernel.expression import expression as named
from pyomo.dae import ContinuousSet

from odr_pyomo.declarations.keywords import number, resolve, table, whole
from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import Evaluation, translate
from odr_pyomo.output.export import pyomo_scaling
from odr_pyomo.output.export.pyomo_past import PastOnPoints
from odr_pyomo.output.export.pyomo_time import ExactTime, check_mesh, holding, nearness
from odr_pyomo.output.export.run_start import run_start
from odr_pyomo.output.export.smoothing import Smoothing
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.problem.formulas.functions import FUNCTIONS, delay, pyomo_forms
from odr_pyomo.problem.formulas.switches import switch_times
from odr_pyomo.problem.limits import MAX_ROWS
from odr_pyomo.problem.problem import Signal
from odr_pyomo.results import diffusion, new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.digits import in_full
from odr_pyomo.results.predict.ensemble import Ensemble, Source
from odr_pyomo.results.predict.forecast import generator
from odr_pyomo.results.predict.inputs import check_span, inputs_for
from odr_pyomo.simulation.signals import Formula

MOST_SCENARIOS = 10_000
#: The components that a user's own block must not have already.
NAMES = (
    *("states", "inputs", "outputs", "terms", "parameters", "kinks", "kink_width", "history", "input"),
    *("given_input", "coefficient", "parameter", "state", "derivative", "rhs", "dynamics", "output"),
    *("delayed", "scenarios", "scenario"),
)


def to_pyomo(
    result: Analysis,
    time: Any,
    block: Any,
    inputs: Any,
    run: Any,
    smoothing: Any,
    scenarios: Any,
    seed: Any,
    source: Source | None,
) -> Any:
    """See `Discovery.to_pyomo`."""
    diffusion.refuse_varying(
        result.findings, "A Pyomo.DAE model", "`to_function` gives the drift alone for Pyomo variables."
    )
    count = 0 if scenarios is None else whole(scenarios, "scenarios", most=MOST_SCENARIOS)
    if source and not count:
        raise InputError("`posterior` gives the scenarios their draws. Say how many with `scenarios`.")
    rng, export = generator(seed), _Export(result, run, number(smoothing, "smoothing", least=0))
    m = pyo.ConcreteModel(name="discovered") if block is None else _checked(block)
    own = m.component("time")
    if own is not None and (not isinstance(own, ContinuousSet) or not (time is None or time is own)):
        raise InputError(
            "The block has a component `time`. Make it a ContinuousSet and leave `time` out, or rename it."
        )
    time = time if own is None else own
    points = export.time_points(time)
    export.prescribe(inputs, points[0], points[-1])
    points = export.steps(points) if export.discrete else export.with_breaks(points)
    if isinstance(time, ContinuousSet):
        holding(points, time)
    else:
        m.time = time = holding(points)
    export.add_shared(m, time)
    export.add_system(m, time, result.findings.point.theta)
    if count:
        ensemble, first = (source or partial(Ensemble, result.findings))(count, rng), points[0]
        deviations = ensemble.deviations()
        m.scenarios = pyo.RangeSet(count)
        m.scenario = pyo.Block(m.scenarios)
        for k, b in m.scenario.items():
            export.add_system(b, time, ensemble.theta[:, k], deviations[:, k])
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
        self.discrete = system.discrete
        self.run, self.events = self.problem.record.runs[self.number], findings.planned_events(self.number)
        self.begins, first_states = run_start(findings, self.number)
        self.start = dict(zip(system.states, first_states, strict=True))
        self.signals = dict(zip(system.inputs, self.run.signals, strict=True))
        self.states = list(system.dynamic_states)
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
        self.factors = dict(zip(system.states, pyomo_scaling.factors(fitted, findings.point.states), strict=True))
        #: The inputs that the user prescribes, as functions of time.
        self.given: dict[str, Any] = {}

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
            if not time.is_constructed() or time.model() is None or time.get_discretization_info():
                raise InputError(
                    "The ContinuousSet must belong to a ConcreteModel, and must not be discretised yet. Add the "
                    "equations first, and discretise afterwards."
                )
            points = list(time)
        elif time is None:
            own = self.run.distinct_times
            points = (own if self.discrete else own[[0, -1]]).tolist()
        else:
            points = [number(t, "time") for t in (time if np.ndim(time) == 1 else ())]
        if len(points) < 2 or not (np.diff(points) > 0).all():
            raise InputError(
                f"`time` must be a first and a later last time, as (0, 10), or a ContinuousSet, not {time!r}."
            )
        if any(event.trigger is not None for event in self.system.events):
            raise InputError(
                "A state triggers an event of this model, and a Pyomo.DAE state cannot jump. Use `result.model`, "
                "which holds the events of the fitted record, or `simulate` or `to_sbml`."
            )
        for occurrence in self.events:
            if points[0] < occurrence.time < points[-1]:
                changed = ", ".join(name for name, _ in self.system.events[occurrence.event].changes)
                raise InputError(
                    f"An event changes {changed} at time {in_full(occurrence.time)}, and a Pyomo.DAE state cannot "
                    "jump. Give each interval between events a `block` and a `time` of its own, and join them with a "
                    "constraint."
                )
        return points

    def prescribe(self, inputs: Any, first: float, last: float) -> None:
        labels = {u: self.system.labels[u] for u in self.system.inputs}
        names = [resolve(label, labels, "input") for label in table(inputs, None, "inputs")]
        for name in (name for name in names if name in self.system.constants):
            raise InputError(f"{name} is constant within a run. Set it afterwards: `m.parameter[{name!r}] = value`.")
        courses = inputs_for(self.result, self.number, inputs or None)
        self.given = {name: u for name, u in courses.items() if name in names}
        check_span(self.result, self.given, first, last)

    def with_breaks(self, points: list[float]) -> list[float]:
        """`points`, with each time at which a prescribed input or a switch in time is not smooth."""
        first, last, values = float(points[0]), float(points[-1]), self.values(self.result.findings.point.theta)
        formulas = [*self.exact, *(u.expression for u in self.given.values() if isinstance(u, Formula))]
        breaks = switch_times(formulas, self.system.time, first, last, values).tolist()
        breaks += [jump for u in self.given.values() if isinstance(u, Signal) for jump in u.jumps.tolist()]
        known, near = list(points), nearness(first, last)
        for point in (point for point in breaks if first < point < last):
            k = bisect.bisect_left(known, point)
            if min(known[k] - point, point - known[k - 1]) > near:
                known.insert(k, point)
        return known

    def steps(self, points: list[float]) -> list[float]:
        """The times of a map, among which are all of `points`."""
        step, gaps = map_step(self.problem.record), np.diff(points)
        counts = np.round(gaps / step)
        # The run's own times are steps even where they are a little uneven, as months are.
        own = np.isin(points[:-1], self.run.mesh) & np.isin(points[1:], self.run.mesh)
        if not (own | (np.abs(gaps / step - counts) < 1e-3)).all() or counts.min() < 1 or counts.sum() > MAX_ROWS:
            raise InputError(
                f"These equations are a map, so `time` must be whole steps of {step:g} apart, and not too many."
            )
        times = [points[0]]
        for (begin, end), count in zip(itertools.pairwise(map(ExactTime, points)), counts.astype(int), strict=True):
            times += [float(begin.exact + (end - begin).exact * k / count) for k in range(1, count + 1)]
        return times

    def add_shared(self, m: Any, time: Any) -> None:
        """What all scenarios have in common."""
        self.first, self.near = float(time.first()), nearness(time.first(), time.last())
        m.states, m.inputs = pyo.Set(initialize=self.states), pyo.Set(initialize=self.inputs)
        m.outputs, m.terms = pyo.Set(initialize=list(self.columns)), pyo.Set(initialize=list(self.terms), dimen=2)
        m.parameters = pyo.Set(initialize=list(self.values(self.result.findings.point.theta)))
        m.kinks = pyo.Set(initialize=list(self.kinks))
        m.kink_width = _mutable(m.kinks, {g: width for g, (_, width) in self.kinks.items()}, "in the kink's units")
        m.input = pyo.Var(m.inputs, time, initialize=lambda _, u, t: float(self.signals[u](self._in_run(t))))
        if self.given:
            m.given_input = pyo.Constraint(list(self.given), time, rule=self._given_input)

    def add_system(self, b: Any, time: Any, theta: Floats, deviations: Floats | None = None) -> None:
        """The states and their equations under `theta`. Unless a run was named, for one with these `deviations`."""
        m, system, values = _shared(b), self.system, self.values(theta)
        if deviations is not None and self.typical:
            values |= {
                e.state: own for e, own in zip(system.effects, deviations.tolist(), strict=True) if e.state in values
            }
        b.coefficient = _mutable(m.terms, {term: float(theta[k]) for term, k in self.terms.items()})
        b.parameter = _mutable(m.parameters, values)
        limits = zip(system.states, system.state_lower.tolist(), system.state_upper.tolist(), strict=True)
        bounds = {s: tuple(end if np.isfinite(end) else None for end in ends) for s, *ends in limits}
        b.state = pyo.Var(m.states, time, initialize=self._fitted_state, bounds=lambda _, s, t: bounds[s])
        if self.delays:
            self._add_delays(b, time)
        b.rhs = pyo.Expression(m.states, time, rule=lambda b, s, t: self._formula(b, self.sides[s], t))
        b.output = pyo.Expression(m.outputs, time, rule=lambda b, c, t: self._formula(b, self.columns[c], t))
        if self.discrete:
            b.dynamics = pyo.Constraint(m.states, time, rule=self._next_value)
        else:
            b.derivative = pyomo_scaling.derivative(b.state, time, self.factors)
            b.dynamics = pyo.Constraint(m.states, time, rule=self._rate)

    def _add_delays(self, b: Any, time: Any) -> None:
        if b is _shared(b):
            names = list(dict.fromkeys(name for name, _ in self.delays.values()))
            b.history = pyo.Expression(names, rule=self._first_value, doc="what is delayed, up to the first time")
        b.delayed = pyo.Expression(list(self.delays), time, rule=self._delayed)

    def _first_value(self, m: Any, name: str) -> Any:
        return m.state[name, self.first] if name in self.states else float(self.signals[name].values[0])

    def _in_run(self, t: float) -> Any:
        """The fitted run gives each variable its first guess. A solver that starts from constants often fails."""
        return np.clip(float(t) - self.first + self.begins, self.begins, self.run.mesh[-1])

    def _fitted_state(self, _: Any, s: str, t: float) -> float:
        states = self.result.findings.point.states[self.problem.record.spans[self.number], self.system.states.index(s)]
        return float(np.interp(self._in_run(t), self.run.mesh, states))

    def _rate(self, b: Any, s: str, t: Any) -> Any:
        if isinstance(t, IndexTemplate):  # the Simulator cannot look inside `rhs`
            return b.derivative[s, t] == translate(self.sides[s])(self._for_simulator(b, t), self.forms)
        check_mesh(_time_of(b))
        return self.factors[s] * b.derivative[s, t] == self.factors[s] * b.rhs[s, t]

    def _next_value(self, b: Any, s: str, t: float) -> Any:
        time, factor = _time_of(b), self.factors[s]
        if time.get_discretization_info():
            raise InputError("These equations are a map, and `time` holds its steps already. Do not discretise it.")
        return pyo.Constraint.Skip if t == time.last() else factor * b.state[s, time.next(t)] == factor * b.rhs[s, t]

    def _given_input(self, m: Any, u: str, t: Any) -> Any:
        if isinstance(t, IndexTemplate):  # the Simulator takes no algebraic equation, and finds it within the rates
            return pyo.Constraint.Skip
        return m.input[u, t] == float(self.given[u](self._clock(t)))

    def _clock(self, t: float) -> float:
        """A point ends the element before it, under backward differences and Radau. So it sees a jump's left side."""
        return float(t) + (self.near if t == self.first or self.discrete else -self.near)

    def _names(self, b: Any, t: Any) -> dict[str, Any]:
        """All but the time and the delayed values."""
        m = _shared(b)
        names = {s: b.state[s, t] for s in self.states} | {u: m.input[u, t] for u in self.inputs}
        names |= {f"θ[{k}]": b.coefficient[term] for term, k in self.terms.items()} | dict(b.parameter.items())
        return names | {symbol: m.kink_width[g] for g, (symbol, _) in self.kinks.items()}

    def _formula(self, b: Any, expression: sp.Expr, t: float) -> Any:
        names = self._names(b, t) | {call: b.delayed[call, t] for call in self.delays}
        return translate(expression)(names | {self.system.time: self._clock(t)}, self.forms)

    def _for_simulator(self, m: Any, t: Any) -> dict[str, Any]:
        for call in self.delays:
            raise InputError(
                f"Pyomo's Simulator cannot hold {call}. Discretise and solve the model, or use `simulate`."
            )
        rated = set().union(*map(symbol_names, self.sides.values()))
        if len(free := [u for u in self.inputs if u in rated and u not in self.given]) > 1:
            raise InputError(
                f"Pyomo's Simulator takes a profile for one member of `input` only, and {', '.join(free)} are free. "
                "Give all but one of them to `to_pyomo` under `inputs`."
            )
        names = self._names(m, t) | {self.system.time: t}
        for name, u in self.given.items():
            if isinstance(u, Formula):
                names[name] = translate(u.expression)({u.time: t}, self.forms)
            else:
                names[name] = UnaryFunctionExpression((t,), name, lambda time, u=u: float(u(float(time))))
        return names

    def _delayed(self, b: Any, call: str, t: float) -> Any:
        """A discretiser adds all its points before it calls a rule, and calls none for the points that were there."""
        time, past = _time_of(b), getattr(b, "odr_past", None)
        mesh = (len(time), time.get_discretization_info().get("scheme"))
        if past is None or past[0] != mesh:
            b.odr_past = mesh, PastOnPoints(time)
            for (old_call, old_time), old in b.delayed.items() if past else ():
                old.set_value(self._earlier(b, old_call, old_time))
        return self._earlier(b, call, t)

    def _earlier(self, b: Any, call: str, t: float) -> Any:
        m, past, (name, lag) = _shared(b), b.odr_past[1], self.delays[call]
        if name in self.system.constants:
            return b.parameter[name]
        variable, first_value = m.input if name in self.inputs else b.state, m.history[name]
        if b is not m and name in self.states:  # a scenario may have a start of its own
            first_value = first_value + b.state[name, self.first] - m.state[name, self.first]

        def course(time: float) -> Any:
            return variable[name, time]

        def history(time: float) -> Any:
            names = {self.system.time: time, **dict(b.parameter.items()), name: first_value}
            return translate(self.history.get(name, sp.Symbol(name)))(names, self.forms)

        if self.discrete:
            return past.steps_back(t, lag, map_step(self.problem.record), course, history)
        return past.value(t, lag, course, history, continuous=name in self.states)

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


@np.errstate(all="ignore")
def _spread(fitted: Evaluation, g: sp.Expr) -> float:
    """How much g varied in the fitted data. Failing that its size, or one."""
    values = np.atleast_1d(fitted(g))
    values = values[np.isfinite(values)]
    return float((values.std() or np.abs(values).max()) if len(values) else 0.0) or 1.0
