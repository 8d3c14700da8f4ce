"""The system's SymPy expressions as NumPy values and derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from scipy import sparse

from odr_pyomo.discretisation.formulas import earlier_values, mesh_values, on_mesh, slopes_between_jumps, state_values
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.formulas.expressions import SHARED, derivative, symbol_names, translate
from odr_pyomo.problem.formulas.functions import NUMPY
from odr_pyomo.problem.limits import MAX_CANDIDATES
from odr_pyomo.problem.problem import Point, Record
from odr_pyomo.problem.system import System

Values = Mapping[str, Any]
Functions = Mapping[str, Callable[..., Any]]
#: What a formula is differentiated by: a name, or one of the `earlier_values`.
Variable: TypeAlias = str | sp.Expr


@lru_cache(maxsize=8 * MAX_CANDIDATES)
def partials(expression: sp.Expr) -> dict[str, sp.Expr]:
    """The derivatives of `expression` that are not zero, by name."""
    found = {name: derivative(expression, name) for name in sorted(symbol_names(expression))}
    return {name: slope for name, slope in found.items() if slope != 0}


@lru_cache(maxsize=8 * MAX_CANDIDATES)
def _by_call(expression: sp.Expr, call: sp.Expr) -> sp.Expr:
    holder = sp.Symbol("earlier value")
    return derivative(expression.xreplace({call: holder}), holder.name).xreplace({holder: call})


def own_slope(system: System, formula: sp.Expr, state: str) -> sp.Expr:
    """The slope of a formula of `on_mesh` by `state`, between its jumps."""
    return slopes_between_jumps(system).get((formula, state), partials(formula).get(state, sp.S.Zero))


def given_values(system: System, record: Record, theta: Floats) -> dict[str, Any]:
    """The value of every name but the states: a number, or one for each mesh point."""
    values = mesh_values(system, record)
    for symbol, entries in system.by_symbol.items():
        values[symbol] = theta[entries[0]] if len(entries) == 1 else theta[entries][record.run_of]
    return values


class Evaluation:
    """f and its derivatives at every mesh point, followed by those of the `observed` expressions.

    Each output is a weighted sum of expressions. Where one is undefined the result is NaN, so callers
    evaluate under ``np.errstate(all="ignore")``.
    """

    def __init__(
        self, system: System, record: Record, point: Point, active: Mask, observed: Sequence[sp.Expr] = ()
    ) -> None:
        self.system, self.record, self.active = system, record, active
        self.names = given_values(system, record, point.theta) | state_values(system, record, point.states)
        self._formulas = on_mesh(system)
        self.outputs, self.count = len(system.states) + len(observed), len(record.times)
        self._memo, self._table = dict[sp.Expr, Any](), {**NUMPY, SHARED: {}}
        whole = enumerate((*self._formulas.known, *observed))
        self.summands = [(output, 1.0, expression) for output, expression in whole if expression is not sp.S.Zero]
        for k in np.flatnonzero(active[: len(system.coefficients)]):
            self.summands += [(d, by * point.theta[k], self._formulas.terms[k]) for d, by in system.shares[k]]

    def __call__(self, expression: sp.Expr) -> Any:
        """One expression: an array over the mesh, or a number where it is constant."""
        if expression not in self._memo:
            self._memo[expression] = translate(expression)(self.names, self._table)
        return self._memo[expression]

    @cached_property
    def values(self) -> Floats:
        """Points × outputs."""
        values = np.zeros((self.outputs, self.count))
        for output, weight, expression in self.summands:
            values[output] += weight * self(expression)
        return values.T

    @cached_property
    def by_state(self) -> Floats:
        """Outputs × states × points."""
        place = {name: d for d, name in enumerate(self.system.states)}
        slopes = np.zeros((self.outputs, len(place), self.count))
        for output, weight, expression in self.summands:
            for name, slope in partials(expression).items():
                if name in place:
                    slopes[output, place[name]] += weight * self(slope)
        return slopes

    @cached_property
    def earlier(self) -> dict[sp.Expr, sparse.csr_array]:
        return earlier_values(self.system, self.record, self.active, self)

    def by_theta(self, k: int, *then: Variable, of: int | None = None) -> Iterator[tuple[int, Any]]:
        """The derivative by θ[k], and `then` by those names, as summands for each output. See `by_names` for `of`."""
        if k < len(self.system.coefficients):
            term = self._formulas.terms[k]
            yield from self._by(then, [(d, share, term) for d, share in self.system.shares[k]], of)
            return
        parameter = self.system.parameter(k)
        share = 1.0 if parameter.run is None else self.record.run_of == parameter.run
        for output, slope in self._by((parameter.symbol, *then), self.summands, of):
            yield output, share * slope

    def by_names(self, *names: Variable, of: int | None = None) -> Iterator[tuple[int, Any]]:
        """The derivative by each of `names` in turn, as summands for each output.

        With `of`, it is that of `own_slope(of)`.
        """
        return self._by(names, self.summands, of)

    def own_slope(self, d: int) -> Floats:
        """∂f_d/∂x_d between the jumps."""
        return sum((value for _, value in self.by_names(of=d)), np.zeros(self.count))

    def _by(
        self, names: Sequence[Variable], summands: Sequence[tuple[int, Any, Any]], of: int | None
    ) -> Iterator[tuple[int, Any]]:
        if of is not None:
            summands = [(d, by, own_slope(self.system, f, self.system.states[d])) for d, by, f in summands if d == of]
        for output, weight, expression in summands:
            for name in names:
                named = isinstance(name, str)
                expression = partials(expression).get(name, sp.S.Zero) if named else _by_call(expression, name)
            if expression is not sp.S.Zero:
                yield output, weight * self(expression)

    def divergence(self, weights: Floats) -> float:
        """Σ weights · div f over the mesh, jumps and all."""
        return float(np.trace(self.by_state[: len(self.system.states)]) @ weights)
