"""A field run forward by the method of lines. A term in divergence form is differenced in that form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from odr_pyomo.discretisation.fields.stencils import difference, product
from odr_pyomo.objective.fields.divergence import divergence_form
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.fields.grid import nodes
from odr_pyomo.problem.fields.law import Summand, evaluate
from odr_pyomo.problem.fields.space import NO_FLUX, PERIODIC, Orders, Space
from odr_pyomo.problem.formulas.expressions import derivative

#: An implicit method takes over where an explicit one would need more steps than this, in one and in two dimensions.
EXPLICIT_STEPS = (3000, 30_000)
TOLERANCE = 1e-6
#: A run ends where a state is this many times its usual size, or after so many evaluations of the equations.
BLOWN_UP, MOST_EVALUATIONS = 1e4, 400_000


class Motion:
    """The equations on a grid. `held` marks the values that `given` supplies for each time, as a row for each state."""

    def __init__(
        self,
        space: Space,
        states: tuple[str, ...],
        axes: tuple[Floats, ...],
        edges: Sequence[str],
        summands: Sequence[Summand],
        constants: dict[str, Any],
        held: Mask,
        given: Callable[[float], Floats],
    ) -> None:
        self.space, self.states, self.axes, self.edges, self.held, self.given = space, states, axes, edges, held, given
        self.known = constants | dict(zip(space.axes, nodes(axes).T, strict=True))
        self.free, self._operators = np.flatnonzero(~held), dict[tuple[Orders, str], Any]()
        #: Each equation as Σ Dᵅ flux.
        self.fluxes: dict[tuple[int, Orders], sp.Expr] = {}
        for d, weight, piece in summands:
            fluxes, rest = divergence_form(space, piece)
            for orders, flux in (*fluxes, (space.zero, rest)):
                if orders[0]:
                    orders, flux = (
                        space.zero,
                        flux.xreplace(
                            {sp.Symbol(f): sp.Symbol(space.name(j, orders)) for j, f in enumerate(space.fields)}
                        ),
                    )
                self.fluxes[d, orders] = self.fluxes.get((d, orders), sp.S.Zero) + float(weight) * flux
        self.names = sorted({name for flux in self.fluxes.values() for name in space.held_by(flux)})

    def _operator(self, orders: Orders, state: int) -> Any:
        edge = self.edges[state]
        if (orders, edge) not in self._operators:
            accuracy = 6 if edge in (PERIODIC, NO_FLUX) else 4
            parts = [difference(axis, order, accuracy, edge) for axis, order in zip(self.axes, orders[1:], strict=True)]
            self._operators[orders, edge] = product(parts)
        return self._operators[orders, edge]

    def _source(self, name: str) -> tuple[int, Any]:
        if name in self.states:
            return self.states.index(name), self._operator(self.space.zero, 0)
        field, orders = self.space.derivatives[name]
        state = self.states.index(self.space.fields[field])
        return state, self._operator(orders, state)

    def whole(self, time: float, free: Floats) -> Floats:
        states = self.given(time).copy() if self.held.any() else np.empty(self.held.shape)
        states.ravel()[self.free] = free
        return states

    def _values(self, time: float, free: Floats) -> dict[str, Any]:
        states, values = self.whole(time, free), self.known | {self.space.time: time}
        for name in self.names:
            state, matrix = self._source(name)
            values[name] = states[state] if name in self.states else matrix @ states[state]
        return values

    def rate(self, time: float, free: Floats) -> Floats:
        values, rates = self._values(time, free), np.zeros(self.held.shape)
        for (d, orders), flux in self.fluxes.items():
            own = np.broadcast_to(evaluate(flux, values), len(rates[d]))
            rates[d] += self._operator(orders, d) @ own if any(orders) else own
        return rates.ravel()[self.free]

    def jacobian(self, time: float, free: Floats) -> Any:
        values, size = self._values(time, free), self.held.shape[1]
        blocks = [[sparse.csr_array((size, size)) for _ in self.states] for _ in self.states]
        for (d, orders), flux in self.fluxes.items():
            for name in self.space.held_by(flux):
                state, matrix = self._source(name)
                slope = np.broadcast_to(evaluate(derivative(flux, name), values), size).astype(float)
                blocks[d][state] = blocks[d][state] + self._operator(orders, d) @ sparse.diags_array(slope) @ matrix
        return sparse.block_array(blocks, format="csr")[self.free][:, self.free].tocsc()


@np.errstate(all="ignore")
def run(motion: Motion, start: Floats, start_time: float, times: Floats, sizes: Floats) -> Floats:
    """The states at each of `times` that is reached. `sizes` are the states' usual ones."""
    from scipy.integrate import RK45, Radau

    first, scale = start.ravel()[motion.free], np.repeat(sizes, start.shape[1])[motion.free]
    found = [motion.whole(start_time, first) for time in times if time <= start_time]
    jacobian = motion.jacobian(start_time, first)
    if len(found) < len(times) and np.isfinite(motion.rate(start_time, first)).all():
        # The square's norm does not depend on the units of a field and its rate.
        fastest = np.sqrt(abs(jacobian @ jacobian).sum(axis=1).max())
        stiff = fastest * (times[-1] - start_time) / 3 > EXPLICIT_STEPS[len(motion.axes) - 1]
        options = {"rtol": TOLERANCE, "atol": TOLERANCE * scale} | ({"jac": motion.jacobian} if stiff else {})
        solver = (Radau if stiff else RK45)(motion.rate, start_time, first, times[-1], **options)
        while solver.status == "running" and solver.nfev < MOST_EVALUATIONS:
            try:
                solver.step()
            except (RuntimeError, ValueError):  # the Jacobian is no longer finite
                break
            if solver.status == "failed" or not (np.abs(solver.y) < BLOWN_UP * scale).all():
                break
            if len(reached := times[len(found) : np.searchsorted(times, solver.t, "right")]):
                between = solver.dense_output()
                found += [motion.whole(time, between(time)) for time in reached]
    return np.reshape(found, (len(found), *start.shape))
