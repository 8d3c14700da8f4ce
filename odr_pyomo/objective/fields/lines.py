"""The loss of a field by the method of lines, for few times, few sensors or scattered samples.

The states X are values on a mesh, and are fitted together with θ:

    loss = ½ ‖A X − b‖² + ½ ‖η / σdt‖²,        η = ΔX − ∫ f(X) dt

The linear rows hold the measurements, whatever is declared of the first profile and the edges, and a light prior on
the roughness. That prior decides only what neither the data nor the equations do, such as an edge between samples.
With time running slowest the normal equations are banded.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from scipy import linalg, sparse

from odr_pyomo.discretisation.fields.mesh import Mesh
from odr_pyomo.objective.fields.contract import NormalEquations
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.fields.grid import Grid
from odr_pyomo.problem.fields.law import Law, Summand, equation_states, evaluate
from odr_pyomo.problem.fields.space import Space
from odr_pyomo.problem.formulas.expressions import derivative
from odr_pyomo.problem.problem import Point

#: The draws from which a trace is estimated.
PROBES = 48
#: See `Loss.entries`. A step takes about as long as its band is large.
ENTRIES_A_NUMBER = 0.08


def banded(*matrices: Any, width: int = 0) -> Floats:
    """The lower band of a sum of sparse symmetric matrices, as LAPACK takes it, and at least `width` wide."""
    parts = [(own, own.row - own.col) for own in map(sparse.coo_array, matrices)]
    width = max(width, *(int(below.max(initial=0)) + 1 for _, below in parts))
    band = np.zeros((matrices[0].shape[0], width))
    for own, below in parts:
        lower = below >= 0
        band.ravel()[own.col[lower].astype(np.intp) * width + below[lower]] += own.data[lower]
    return band.T


def factored(band: Floats) -> Floats:
    if not np.isfinite(band).all():
        raise np.linalg.LinAlgError("the equations are undefined on the mesh")
    band[0] *= 1 + 1e-14
    return linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)


def solved(factor: Floats, sides: Floats) -> Floats:
    return linalg.cho_solve_banded((factor, True), sides, check_finite=False) if sides.size else sides


@dataclass(frozen=True, eq=False)
class Linear:
    """Rows on one state: (matrix @ X[state] − target) / std."""

    state: int
    matrix: Any
    target: Floats
    std: float


@dataclass(frozen=True, eq=False)
class Lines:
    """One run on its mesh. X has a row for each node, and a column for each state."""

    space: Space
    states: tuple[str, ...]
    mesh: Mesh
    #: For each state: the kind of its edges, the places where its equation holds, its noise, and σdt.
    edges: tuple[str, ...]
    inside: tuple[Mask, ...]
    noise: Floats
    slack: Floats
    measurements: tuple[Linear, ...]
    held: tuple[Linear, ...]
    prior: tuple[Linear, ...]
    smooth: Floats

    def _spread(self, matrix: Any, state: int) -> Any:
        """`matrix`, which acts on one state, as it acts on all of X."""
        own, count = sparse.csr_array(matrix), len(self.states)
        return sparse.csr_array((own.data, own.indices * count + state, own.indptr), (own.shape[0], self.smooth.size))

    def _stacked(self, parts: Sequence[Linear]) -> tuple[Any, Floats]:
        matrix = sparse.vstack([self._spread(part.matrix / part.std, part.state) for part in parts], format="csr")
        return matrix, np.concatenate([part.target / part.std for part in parts])

    @cached_property
    def linear(self) -> tuple[Any, Floats]:
        """A and b."""
        return self._stacked((*self.measurements, *self.held, *self.prior))

    @cached_property
    def gram(self) -> Any:
        return self.linear[0].T @ self.linear[0]

    @cached_property
    def probes(self) -> Floats:
        """Aᵀz for some random signs z on the measurements. They are the same for every model."""
        matrix = self._stacked(self.measurements)[0]
        return matrix.T @ np.random.default_rng(0).choice([-1.0, 1.0], (matrix.shape[0], PROBES))

    @cached_property
    def steps(self) -> list[tuple[Any, Any]]:
        """For each state Δ/σdt and ∫/σdt."""
        pairs = (self.mesh.steps(inside) for inside in self.inside)
        return [(change / std, integral / std) for (change, integral), std in zip(pairs, self.slack, strict=True)]

    def operator(self, name: str) -> tuple[int, Any]:
        """The state behind a name, and the matrix that gives the name's values."""
        if name in self.states:
            return self.states.index(name), self.mesh.derivative(self.space.zero, "")
        j, orders = self.space.derivatives[name]
        state = self.states.index(self.space.fields[j])
        return state, self.mesh.derivative(orders, self.edges[state])

    def values(self, formula: sp.Expr, states: Floats, known: dict[str, Any]) -> Floats:
        """`formula` at each node. `known` holds the parameters, and keeps whatever else has been needed."""
        if self.space.time not in known:
            known.update(zip(self.space.coordinates, self.mesh.nodes.T, strict=True))
        for name in (name for name in self.space.held_by(formula) if name not in known):
            state, matrix = self.operator(name)
            known[name] = matrix @ states[:, state]
        return np.broadcast_to(evaluate(formula, known), len(states))

    def integrals(self, summands: Sequence[Summand], states: Floats, known: dict[str, Any]) -> Floats:
        """∫ f dt / σdt."""
        rates = np.zeros(states.shape[::-1])
        for d, weight, piece in summands:
            rates[d] += weight * self.values(piece, states, known)
        return np.concatenate([integral @ rate for (_, integral), rate in zip(self.steps, rates, strict=True)])

    def dynamics(self, summands: Sequence[Summand], states: Floats, known: dict[str, Any]) -> Floats:
        """η / σdt."""
        changes = [change @ state for (change, _), state in zip(self.steps, states.T, strict=True)]
        return np.concatenate(changes) - self.integrals(summands, states, known)

    def jacobian(self, summands: Sequence[Summand], states: Floats, known: dict[str, Any]) -> Any:
        """Of `dynamics` by X."""
        slopes: list[dict[str, Any]] = [{} for _ in self.states]
        for d, weight, piece in summands:
            for name in self.space.held_by(piece):
                slopes[d][name] = slopes[d].get(name, 0.0) + weight * self.values(
                    derivative(piece, name), states, known
                )
        blocks = []
        for d, (change, integral) in enumerate(self.steps):
            rate = sparse.csr_array((len(states), states.size))
            for name, slope in slopes[d].items():
                state, matrix = self.operator(name)
                rate = rate + self._spread(sparse.diags_array(slope) @ matrix, state)
            blocks.append(self._spread(change, d) - integral @ rate)
        return sparse.vstack(blocks, format="csr")


@dataclass(frozen=True, eq=False)
class LinesLoss:
    """See the module. A point's states are those of all runs, one below the other."""

    law: Law = field(repr=False)
    runs: Sequence[Lines]

    @property
    def entries(self) -> float:
        return ENTRIES_A_NUMBER * sum(run.smooth.size**2 / run.mesh.shape[0] for run in self.runs)

    @property
    def expected(self) -> float:
        return sum(len(part.target) for run in self.runs for part in run.measurements)

    @cached_property
    def motion(self) -> float:
        total = 0.0
        for run in self.runs:
            resting = run.smooth.reshape(run.mesh.shape[0], -1, len(run.states)).mean(axis=0)
            for part in run.measurements:
                misses = part.matrix @ np.tile(resting[:, part.state], run.mesh.shape[0]) - part.target
                total += float(misses @ misses) / part.std**2
        return total

    def by_run(self, point: Point) -> list[Floats]:
        return np.split(point.states, np.cumsum([len(run.smooth) for run in self.runs])[:-1])

    def grids(self, point: Point) -> tuple[Grid, ...]:
        pairs = zip(self.runs, self.by_run(point), strict=True)
        return tuple(Grid(run.mesh.axes, states.T.reshape(-1, *run.mesh.shape)) for run, states in pairs)

    def start(self, theta: Floats, grids: Sequence[Grid] = ()) -> Point:
        """With the states of `grids`, or else the smoothed ones."""
        states = [grid.at(run.mesh.nodes) for grid, run in zip(grids, self.runs, strict=False)]
        return Point(np.vstack(states or [run.smooth for run in self.runs]), theta)

    def at(self, point: Point, active: Mask) -> LinesLocal:
        runs = enumerate(zip(self.runs, self.by_run(point), strict=True))
        return LinesLocal([_RunFit(self.law, run, number, point.theta, active, own) for number, (run, own) in runs])

    def regression(self, theta: Floats, active: Mask, index: Indices) -> NormalEquations:
        parts = self.at(self.start(theta), active).parts
        equations = []
        for part in parts:
            ends = np.cumsum([change.shape[0] for change, _ in part.run.steps])
            equations.append(np.split(np.column_stack([part.dynamics, part.columns(index)]), ends[:-1]))
        tops = equation_states(self.law.system, self.runs[0].space.fields)
        return NormalEquations.balanced([np.vstack([own[d] for own in equations]) for d in tops])


class _RunFit:
    def __init__(self, law: Law, run: Lines, number: int, theta: Floats, active: Mask, states: Floats) -> None:
        self.law, self.run, self.number, self.theta, self.active, self.states = law, run, number, theta, active, states
        self.summands, self.known = law.summands(theta, active, number), law.constants(theta, number)
        self.dynamics = run.dynamics(self.summands, states, self.known)
        self.linear = run.linear[0] @ states.ravel() - run.linear[1]
        self.value = float(self.dynamics @ self.dynamics + self.linear @ self.linear) / 2
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("the equations are undefined on the mesh")

    @cached_property
    def jacobian(self) -> Any:
        return self.run.jacobian(self.summands, self.states, self.known)

    @cached_property
    def factor(self) -> Floats:
        return factored(banded(self.jacobian.T @ self.jacobian, self.run.gram))

    @property
    def freedoms(self) -> float:
        """How many measurements' worth of noise X takes up: the trace of the hat matrix."""
        return float(np.sum(self.run.probes * solved(self.factor, self.run.probes))) / PROBES

    def columns(self, index: Indices) -> Floats:
        slopes = (self.law.slope(k, self.theta, self.active, self.number) for k in index.tolist())
        return -np.reshape(
            [self.run.integrals(own, self.states, self.known) for own in slopes], (-1, len(self.dynamics))
        ).T

    def normal(self, index: Indices) -> NormalEquations:
        """From the residual and the columns that no move of X can take up."""
        matrix, both = self.run.linear[0], np.column_stack([self.dynamics, self.columns(index)])
        pulls = self.jacobian.T @ both
        pulls[:, 0] += matrix.T @ self.linear
        falls = solved(self.factor, pulls)
        left = np.vstack([both - self.jacobian @ falls, -(matrix @ falls)])
        left[len(both) :, 0] += self.linear
        return NormalEquations.of(left, falls)


@dataclass(frozen=True, eq=False)
class LinesLocal:
    """The loss about one θ and one X."""

    parts: Sequence[_RunFit]

    @property
    def value(self) -> float:
        return sum(part.value for part in self.parts)

    @cached_property
    def optimism(self) -> float:
        return sum(part.freedoms for part in self.parts) / 2

    def normal(self, index: Indices) -> NormalEquations:
        return NormalEquations.total([part.normal(index) for part in self.parts])

    def errors(self) -> Mapping[int, Floats]:
        """What each measured state misses its measurements by."""
        found: dict[int, list[Floats]] = {}
        for part in self.parts:
            for rows in part.run.measurements:
                found.setdefault(rows.state, []).append(rows.matrix @ part.states[:, rows.state] - rows.target)
        return {state: np.concatenate(own) for state, own in found.items()}
