"""The fitted equations of one run, with all that an integrator must know of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.events import Event
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.formulas.functions import delay, kinks
from odr_pyomo.problem.problem import Fit, Signal
from odr_pyomo.problem.system import RUN_START
from odr_pyomo.simulation import signals, timing
from odr_pyomo.simulation.compiled import Compiled, root
from odr_pyomo.simulation.memory import Memory
from odr_pyomo.simulation.signals import Formula, Inputs

#: f(t, x), where x is states × copies, and t is one time or has an entry for each copy.
Slope = Callable[[Any, Floats], Floats]
#: The states just after an instant, from those just before. Both are states × copies.
Jump = Callable[[Floats], Floats]

#: The base of a fractional power may be below zero by this share of its largest value in the fit.
ROOT_SLACK = 1e-6


class Equations:
    """`theta` is one vector, or has a column for each copy. `columns` are the formulas that `observe` gives."""

    def __init__(self, fit: Fit, theta: Floats, run: int, inputs: Inputs, columns: Sequence[sp.Expr] = ()) -> None:
        self.fit, self.theta, self.run, self.inputs = fit, theta, run, dict(inputs)
        self.system = system = fit.problem.system
        active = fit.problem.active
        #: The value of each parameter and coefficient.
        self.constants = system.parameter_values(theta, run)
        sides: list[list[sp.Expr]] = [[known] * (known != 0) for known in system.known]
        for k in np.flatnonzero(active[: len(system.coefficients)]).tolist():
            self.constants[f"θ[{k}]"] = theta[k]
            for d, share in system.shares[k]:
                sides[d].append((1 if share == 1 else share) * sp.Symbol(f"θ[{k}]") * system.term(k, active))
        own = fit.problem.record.runs[run]
        self._schedule, self._start = timing.schedule_of(system, own, inputs), float(own.mesh[0])
        #: What is constant over the run.
        self._values = self.constants | timing.run_constants(system, inputs, self._start)
        #: The past of the states, where the equations hold a delayed one.
        self.memory: Memory | None = None
        #: The summands of each right-hand side, and of each column. Inputs that are formulas are written out.
        self.sides = [[self._prepared(term) for term in side] for side in sides]
        self.columns = [[self._prepared(column)] for column in columns]
        self._terms = [term for side in self.sides for term in side]
        self._names = set().union(*map(symbol_names, self._terms))

    def _prepared(self, term: sp.Expr) -> sp.Expr:
        def walk(e: sp.Expr) -> sp.Expr:
            if not e.args or not e.has(sp.Pow):
                return e
            parts = [walk(part) for part in e.args]
            fractional = e.is_Pow and not (e.exp.is_integer or e.exp.is_negative)
            if fractional and symbol_names(e.base) & set(self.system.states):
                with np.errstate(all="ignore"):
                    return root(*parts, ROOT_SLACK * float(np.nan_to_num(np.abs(self._fitted(e.base))).max()))
            return e.func(*parts)

        formulas = {sp.Symbol(name): u.expression for name, u in self.inputs.items() if isinstance(u, Formula)}
        return self._with_delays_as_inputs(walk(term)).xreplace(formulas)

    def _with_delays_as_inputs(self, term: sp.Expr) -> sp.Expr:
        system, time, earlier = self.system, sp.Symbol(self.system.time), {}
        for call in term.atoms(delay):
            name, lag, key = call.args[0].name, timing.value_of(call.args[1], self._values), str(call)
            start, value = sp.Float(self._start), sp.Symbol(key)
            if name in system.states:
                memory = self.memory = self.memory or Memory(self.fit, self.run)
                self.inputs[key], start = memory.state(system.states.index(name), lag), RUN_START
                self.inputs[start.name] = lambda _, memory=memory: memory.start  # type: ignore[misc]
            elif isinstance(signal := self.inputs[name], Formula):
                start, value = sp.Float(-1e300), signal.expression.xreplace({time: time - call.args[1]})
            else:
                self.inputs[key] = timing.delayed_input(signal, lag)
            earlier[call] = system.with_history(call).xreplace({call: value, RUN_START: start})
        return term.xreplace(earlier)

    @cached_property
    def _fitted(self) -> Evaluation:
        problem = self.fit.problem
        return Evaluation(self.system, problem.record, self.fit.point, problem.active)

    def _bound(self, outputs: Sequence[Sequence[sp.Expr]], floats: bool) -> Callable[..., tuple[Any, ...]]:
        used = set().union(*(symbol_names(term) for terms in outputs for term in terms))
        constants, inputs = ([name for name in names if name in used] for names in (self.constants, self.inputs))
        key = (tuple(map(tuple, outputs)), self.system.time, self.system.states, tuple(constants), tuple(inputs))
        compiled = self.system.cache.recent(Compiled, key, lambda: Compiled(*key), 4)
        values, functions = [self.constants[name] for name in constants], [self.inputs[name] for name in inputs]
        if floats:
            values, functions = [float(np.ravel(v)[0]) for v in values], list(map(signals.on_floats, functions))
        return compiled.bind(values, functions, floats)

    def _on_arrays(self, outputs: Sequence[Sequence[sp.Expr]]) -> Slope:
        function = self._bound(outputs, floats=False)

        def stacked(t: Any, x: Floats) -> Floats:
            result = np.empty((len(outputs), *x.shape[1:]))
            for d, value in enumerate(function(t, *x)):
                result[d] = value
            return result

        return stacked

    @cached_property
    def slope(self) -> Slope:
        return self._on_arrays(self.sides)

    @cached_property
    def observe(self) -> Slope:
        return self._on_arrays(self.columns)

    @cached_property
    def triggered(self) -> list[Event]:
        """The events that the states trigger."""
        return [event for event in self._schedule.events if event.trigger is not None]

    @cached_property
    def gaps(self) -> Slope:
        """For each of those, what rises through zero."""
        return self._on_arrays([[self._prepared(event.trigger)] for event in self.triggered])

    @cached_property
    def changes(self) -> list[Slope]:
        """For each of those, the states after it."""
        after = ([dict(e.changes).get(state, sp.Symbol(state)) for state in self.system.states] for e in self.triggered)
        return [self._on_arrays([[self._prepared(value)] for value in values]) for values in after]

    @cached_property
    def slope_on_floats(self) -> Callable[..., tuple[float, ...]]:
        """f(t, x0, x1, ...) of the first copy. It raises one of `UNDEFINED` where NumPy would give NaN."""
        return self._bound(self.sides, floats=True)

    @cached_property
    def _knots(self) -> Floats:
        return np.unique(np.concatenate([[], *(signals.knots(u) for n, u in self.inputs.items() if n in self._names)]))

    def stops(self, first: float, last: float) -> Floats:
        """The times between these two that no step may cross."""
        switches = timing.switches(self._terms, self.system.time, self._values, first, last)
        times = np.union1d(self._knots, [*switches, *timing.delayed_knots(self.inputs)])
        return times[(times > first) & (times < last)]

    def jumps(self, first: float, last: float, x: Floats) -> Mapping[float, Jump]:
        """The instants after `first`, up to `last`, at which the states jump. A time asked for shows them after.

        Of the states × copies `x`, those that are constant may time an event.
        """
        constants = self.constants | {self.system.states[d]: x[d].copy() for d in np.flatnonzero(~self.system.dynamic)}
        constants |= timing.run_constants(self.system, self.inputs, self._start)
        return timing.jumps(self.system, self._schedule, constants, self.inputs, first, last)

    @cached_property
    def scale(self) -> Floats:
        """The typical size of each state."""
        return np.abs(self.fit.point.states).max(axis=0) + self.fit.problem.state_std

    @cached_property
    def spread(self) -> Floats:
        """How far each state typically moves."""
        return self.fit.point.states.std(axis=0) + self.fit.problem.state_std

    @property
    def has_memory(self) -> bool:
        """Whether the equations are a map or hold a delayed state, so that one state is enough for chaos."""
        return self.system.discrete or self.memory is not None

    @cached_property
    def lower(self) -> Floats:
        """The least value of each state: as declared, or zero if the equations take its root."""
        bases = {r.args[0].as_independent(*map(sp.Symbol, self.system.states), as_Add=False)[1] for r in self._roots}
        rooted = np.array([sp.Symbol(name) in bases for name in self.system.states])
        positive = self.fit.point.states.min(axis=0) >= 0
        return np.where(rooted & positive, np.maximum(self.system.state_lower, 0.0), self.system.state_lower)

    @property
    def _roots(self) -> set[sp.Expr]:
        return set().union(*(term.atoms(root) for term in self._terms))

    @cached_property
    def chatter_step(self) -> float:
        """Where a rate jumps with the states, as under dry friction, the step that sliding along the jump takes."""
        switches = (switch for term in self._terms for switch in kinks(term, jumps_only=True))
        if not any(symbol_names(switch) & set(self.system.states) for switch in switches):
            return 0.0
        return self.fit.problem.record.usual_step / 50

    @cached_property
    def autonomous(self) -> bool:
        """Whether nothing but the states changes between two stops."""
        used = (u for name, u in self.inputs.items() if name in self._names)
        return self.system.time not in self._names and all(
            isinstance(u, Signal) and u.interpolation == "hold" for u in used
        )

    @cached_property
    def may_hide_pulses(self) -> bool:
        """Whether a long step could pass over a brief change that `stops` does not know of."""
        waves = {call: sp.Symbol("wave") for term in self._terms for call in term.atoms(sp.sin, sp.cos)}
        return any(self.system.time in symbol_names(term.xreplace(waves)) for term in self._terms) or any(
            not isinstance(u, Signal) for name, u in self.inputs.items() if name in self._names
        )
