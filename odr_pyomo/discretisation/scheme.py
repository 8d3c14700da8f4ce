"""What a discretisation rule is: two sparse matrices that turn x' = f into the residual η = derivative·X − average·f.

Row k belongs to mesh point k, is in the units of a derivative, and is empty where the rule has no row. No stencil
reaches across the end of a run or a jump in a held input.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Record, Rule

#: Rows, the first point of each row's stencil, and its weights.
Stencils = tuple[Indices, Indices, Floats]
#: For each mesh point, the first point of the stretch on which f is smooth, and the one after the last.
Pieces = tuple[Indices, Indices]


def trapezoid_weights(record: Record) -> Floats:
    """The weights of ∫ · dt over all runs."""
    return (record.steps + np.roll(record.steps, 1)) / 2


def half_trapezoid(operators: Operators) -> Floats:
    """The weights of ½ ∫ · dt."""
    return trapezoid_weights(operators.record) / 2


@dataclass(frozen=True)
class Scheme:
    """All that is particular to one rule. `rules.SCHEMES` lists them by name."""

    #: The rows that exist, and their stencils in `derivative` and in `average`.
    stencils: Callable[[Record, Pieces], tuple[Indices, list[Stencils], list[Stencils]]]
    #: The fields of `Rule` that it reads. The first one describes its accuracy.
    settings: tuple[str, ...] = ()
    #: The fewest mesh points that a run needs.
    fewest_points: Callable[[Rule], int] = lambda _: 2
    #: Whether row k determines X[k + 1]. Only then have the states a density, and the data a marginal likelihood.
    marginal: bool = False
    #: The matrix that, applied to f, gives each row's truncation error. Without it the mesh is never refined.
    error: Callable[[Operators], sparse.csr_array] | None = None
    #: The weights w of the volume term Σ w·div f, which is −log det ∂η/∂X to first order in the step.
    volume: Callable[[Operators], Floats] = half_trapezoid
    #: Whether it bears rates far faster than its steps. The evidence then holds the determinant itself, and S is
    #: factorised without being formed.
    stiff: bool = False

    def volume_term(self, weighted: Any) -> Any:
        """What w·∂f_d/∂x_d adds to the loss under process noise, for an array or a Pyomo expression.

        A decay far faster than a step has died within it, and the data no longer feel what it does to the volume.
        """
        return weighted * (1 + weighted**2) ** -0.5 if self.stiff else weighted

    def describe(self, rule: Rule) -> str:
        return f"{rule.name} rule" + "".join(f", {key} {getattr(rule, key)}" for key in self.settings[:1])


@dataclass(frozen=True, eq=False)
class Operators:
    """A rule on a mesh."""

    scheme: Scheme
    #: A copy of the record that keeps these operators, since a circle of references would outlive its use.
    record: Record
    derivative: sparse.csr_array
    average: sparse.csr_array
    #: The mesh points that have a row.
    live: Mask
    pieces: Pieces

    @cached_property
    def error(self) -> sparse.csr_array:
        """Applied to f, the truncation error of each row."""
        if not self.scheme.error:
            return sparse.csr_array(self.average.shape)
        return sparse.diags_array((self.record.steps > 0) * 1.0) @ self.scheme.error(self)  # an event's rows are exact

    @cached_property
    def volume(self) -> Floats:
        """The weight of div f at each point in the volume term."""
        return self.scheme.volume(self)

    @cached_property
    def steps(self) -> Floats:
        """Under a marginal rule, the factor that puts each live row in the units of the state that it determines."""
        return 1 / self.derivative.diagonal(1)[self.live[:-1]]


def matrix(count: int, stencils: list[Stencils]) -> sparse.csr_array:
    rows = np.concatenate([np.repeat(r, w.shape[1]) for r, _, w in stencils])
    columns = np.concatenate([(first[:, None] + np.arange(w.shape[1])).ravel() for _, first, w in stencils])
    values = np.concatenate([w.ravel() for _, _, w in stencils])
    return sparse.csr_array((values, (rows, columns)), shape=(count, count))


def barycentric(nodes: Floats) -> Floats:
    """1 / Π (z_j − z_m) over m ≠ j, for each row of nodes."""
    product = np.ones_like(nodes)
    for m in range(nodes.shape[1]):
        gaps = nodes - nodes[:, m, None]
        gaps[:, m] = 1.0
        product *= gaps
    return 1 / product


def step_means(times: Floats, rows: Indices, first: Indices, width: int) -> Floats:
    """The mean over each row's step of each Lagrange polynomial, by Gauss-Legendre quadrature."""
    step = times[rows + 1] - times[rows]
    nodes = (times[first[:, None] + np.arange(width)] - times[rows, None]) / step[:, None]
    total = np.zeros_like(nodes)
    for abscissa, weight in zip(*np.polynomial.legendre.leggauss((width + 1) // 2), strict=True):
        gaps = (abscissa + 1) / 2 - nodes
        total += weight / 2 * gaps.prod(axis=1, keepdims=True) / gaps
    return total * barycentric(nodes)


def differences(record: Record) -> Stencils:
    """(X[k+1] − X[k]) / h for every step."""
    rows = np.flatnonzero(record.steps > 0)
    return rows, rows, np.array([-1.0, 1.0]) / record.steps[rows, None]
