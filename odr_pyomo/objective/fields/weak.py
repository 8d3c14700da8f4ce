"""The loss of a field on a grid, in the weak form.

A row is η = Σ φ·(∂ₜu − f). There are far fewer rows than values, so the field is minimised out in their space:

    loss = ½ ηᵀ S⁻¹ η,        S = G Σ Gᵀ,        corrected field = data − Σ Gᵀ S⁻¹ η

where G is the slope of the rows by the values, and Σ the values' covariance. This is the squared distance from the data
to the nearest field that obeys the equations. Its gradient by θ takes each term at the corrected field, and that is
what keeps noise from shrinking the coefficients.

A polynomial flux is evaluated on the data, free of bias: see `divergence`. Anything else is linearised about a smoothed
field. Tiles share no value, so their losses add.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from scipy.linalg import lapack

from odr_pyomo.discretisation.fields.windows import Windows
from odr_pyomo.objective.fields.contract import NormalEquations
from odr_pyomo.objective.fields.divergence import divergence_form, responses, unbiased, variance_name
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.fields.law import Law, equation_states, evaluate
from odr_pyomo.problem.fields.space import Orders, Space
from odr_pyomo.problem.formulas.expressions import derivative, symbol_names
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import System

#: The fields whose errors are multiplied. One alone is the ordinary, linear response.
Errors: TypeAlias = tuple[int, ...]
#: See `Loss.entries`.
ENTRIES_A_ROW = 20.0


@dataclass(frozen=True, eq=False)
class Measured:
    """One field on a grid. Each entry is an array over the grid, or one number for all of it."""

    values: Floats
    variance: Any
    smooth: Floats
    #: What a value counts for: zero in a hole, and more than one beside it.
    weight: Any = 1.0
    #: The variance of what is filled in far from any value, and that of detail which the grid does not resolve.
    unknown: Any = 0.0
    rough: Any = 0.0

    @property
    def filled(self) -> Floats:
        return self.smooth + self.weight * (self.values - self.smooth)

    def part(self, where: tuple[slice, ...]) -> Measured:
        own: dict[str, Any] = {
            key: np.ascontiguousarray(v[where]) if np.ndim(v) else v for key, v in vars(self).items()
        }
        return Measured(**own)


@dataclass(eq=False)
class Tile:
    """The rows of any term on one part of one run."""

    space: Space
    run: int
    where: tuple[slice, ...]
    windows: Windows
    fields: Sequence[Measured]

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker is sent the values, and nothing that was derived from them."""
        return Tile, (self.space, self.run, self.where, self.windows, self.fields)

    def __post_init__(self) -> None:
        places = dict(zip(self.space.coordinates, np.ix_(*(axis.points for axis in self.windows.axes)), strict=True))
        self._smooth: dict[str, Any] = dict(places)
        self._data: dict[str, Any] = dict(places)
        for name, field in zip(self.space.fields, self.fields, strict=True):
            self._data |= {name: field.values, variance_name(name): field.variance}
        self._rows: dict[sp.Expr, Floats] = {}
        self._variances: dict[Errors, Any] = {}
        self._floors: dict[tuple[int, int], Any] = {}

    def smooth(self, formula: sp.Expr, constants: Mapping[str, Any]) -> Any:
        """`formula` on the smoothed fields."""
        for name in self.space.held_by(formula):
            if name not in self._smooth:
                j, orders = self.space.derivatives[name]
                self._smooth[name] = self.windows.differentiate(orders, self.fields[j].smooth)
        return evaluate(formula, {**self._smooth, **constants})

    def rows(self, piece: sp.Expr, constants: Mapping[str, Any]) -> Floats:
        """An estimate, free of bias, of the rows that the true field gives `piece`."""
        if piece in self._rows:
            return self._rows[piece]
        fluxes, rest = divergence_form(self.space, piece)
        total = np.zeros(self.windows.size)
        for orders, flux in fluxes:
            values = evaluate(unbiased(self.space, flux), {**self._data, **constants})
            if np.ndim(weight := self.fields[0].weight):
                smooth = self.smooth(flux, constants)
                values = smooth + weight * (values - smooth)
            total += self.windows.rows(orders, values)
        if rest != 0:
            total += self.windows.rows(self.space.zero, self.smooth(rest, constants))
            for orders, (j,), slope in self._linearised(rest, constants):
                field = self.fields[j]
                total += self.windows.rows(orders, slope * field.weight * (field.values - field.smooth))
        if not symbol_names(piece) & constants.keys():
            self._rows[piece] = total
        return total

    def smooth_rows(self, piece: sp.Expr, constants: Mapping[str, Any]) -> Floats:
        """The rows that the smoothed field gives `piece`."""
        fluxes, rest = divergence_form(self.space, piece)
        parts = (*fluxes, (self.space.zero, rest))
        return np.sum([self.windows.rows(orders, self.smooth(flux, constants)) for orders, flux in parts], axis=0)

    def _linearised(self, formula: sp.Expr, constants: Mapping[str, Any]) -> Iterator[tuple[Orders, Errors, Any]]:
        """By parts, g·Dᵝδ = Σ (−1)^|β−α| C(β, α) Dᵅ(δ·Dᵝ⁻ᵅg)."""
        for name in self.space.held_by(formula):
            j, whole = self.space.derivatives[name]
            slope = self.smooth(derivative(formula, name), constants)
            for orders in itertools.product(*(range(n + 1) for n in whole)):
                moved = tuple(n - m for n, m in zip(whole, orders, strict=True))
                factor = (-1) ** sum(moved) * math.prod(map(math.comb, whole, orders))
                yield orders, (j,), factor * self.windows.differentiate(moved, slope)

    def slopes(self, piece: sp.Expr, constants: Mapping[str, Any]) -> Iterator[tuple[Orders, Errors, Any]]:
        """The rows of `piece` move by Φᵅ (slope × errors), summed over all that this yields."""
        fluxes, rest = divergence_form(self.space, piece)
        for orders, flux in fluxes:
            for errors, slope in responses(self.space, flux).items():
                yield orders, errors, self.smooth(slope, constants)
        if rest != 0:
            yield from self._linearised(rest, constants)

    def variance(self, errors: Errors) -> Any:
        if errors not in self._variances:
            first = self.fields[errors[0]]
            product = math.prod(self.fields[j].variance ** n / math.factorial(n) for j, n in Counter(errors).items())
            self._variances[errors] = first.weight**2 * product + (first.unknown if len(errors) == 1 else 0.0)
        return self._variances[errors]

    def _balanced(self, j: int, order: int, variance: Any, highest: int) -> Floats:
        """The rows' covariance under an equation whose derivatives in space are each as large as that in time."""
        space, smooth = self.space, self.fields[j].smooth
        sides = [space.along(a, n) for a in range(1, len(space.coordinates)) for n in range(1, highest + 1)]
        sides = [space.along(0, order), *sides]
        sizes = np.array([np.sum(variance * self.windows.differentiate(s, smooth) ** 2) for s in sides]) + 1e-300
        sizes[1:] = np.tile(sizes[1:].reshape(-1, highest).sum(axis=0), len(space.axes))
        return self.windows.covariance({(s, s): variance * sizes[0] / n for s, n in zip(sides, sizes, strict=True)})

    def floor(self, j: int, order: int) -> Any:
        """The covariance that unresolved detail, such as a shock, gives the rows of the field `j`.

        Each side of an equation aliases by itself. This is the same for every model, so that none gains by raising it.
        """
        if (j, order) not in self._floors:
            rough = self.fields[j].rough
            self._floors[j, order] = self._balanced(j, order, rough, 1) if np.any(rough) else 0.0
        return self._floors[j, order]

    def neutral(self, j: int, order: int) -> Floats:
        """A covariance that suits most equations about as well, to weigh the rows while none is known."""
        field = self.fields[j]
        spread = self._balanced(j, order, field.weight**2 * field.variance, 3) + self.floor(j, order)
        unknown = self._balanced(j, order, field.unknown, 3) if np.any(field.unknown) else 0.0
        return spread + unknown


def _here(work: Callable[..., list[Any]], items: Sequence[Any], *shared: Any) -> list[Any]:
    return work(items, *shared)


def equations_of(system: System, space: Space) -> tuple[dict[int, int], list[int]]:
    """The field whose equation each state holds, and each field's order in time."""
    field_of = {d: j for j, d in enumerate(equation_states(system, space.fields))}
    return field_of, [1 + (name in system.rates.values()) for name in space.fields]


@dataclass(frozen=True, eq=False)
class WeakLoss:
    """See the module."""

    law: Law = dataclasses.field(repr=False)
    space: Space
    tiles: Sequence[Tile]
    #: Like `Workers.map`.
    share_out: Callable[..., list[Any]] = dataclasses.field(default=_here, repr=False)

    @property
    def entries(self) -> float:
        return ENTRIES_A_ROW * self.expected

    @property
    def expected(self) -> float:
        return sum(tile.windows.size for tile in self.tiles) * len(self.space.fields)

    @cached_property
    def motion(self) -> float:
        total = 0.0
        for tile in self.tiles:
            for j, field in enumerate(tile.fields):
                side = self.space.along(0)
                half = (tile.windows.covariance({(side, side): tile.variance((j,))}) + tile.floor(j, 1)) / 2
                rows = tile.windows.rows(side, field.filled)
                total += float(np.sum(_whitened(tile.windows.factor({(0, 0): half}, 1), rows) ** 2))
        return total

    def start(self, theta: Floats) -> Point:
        return Point(np.zeros((0, len(self.law.system.states))), theta)

    def at(self, point: Point, active: Mask) -> WeakLocal:
        return WeakLocal(self, point.theta, active)

    def regression(self, theta: Floats, active: Mask, index: Indices) -> NormalEquations:
        field_of, orders = equations_of(self.law.system, self.space)
        parts: list[list[Floats]] = [[] for _ in orders]
        for tile in self.tiles:
            constants, count = self.law.constants(theta, tile.run), len(tile.fields)
            sides = [self.law.summands(theta, active, tile.run)]
            sides += [self.law.slope(k, theta, active, tile.run) for k in index.tolist()]
            rows = np.zeros((count, len(sides), tile.windows.size))
            pieces = {piece: tile.smooth_rows(piece, constants) for piece in {s.piece for own in sides for s in own}}
            for n, summands in enumerate(sides):
                for d, weight, piece in (summand for summand in summands if summand.state in field_of):
                    rows[field_of[d], n] -= weight * pieces[piece]
            for j, order in enumerate(orders):
                rows[j, 0] += tile.windows.rows(self.space.along(0, order), tile.fields[j].smooth)
                whitened = _whitened(tile.windows.factor({(0, 0): tile.neutral(j, order) / 2}, 1), rows[j].T)
                parts[j].append(whitened)
        return NormalEquations.balanced([np.vstack(own) for own in parts])


def _whitened(factor: Floats, rows: Floats, transposed: bool = False) -> Floats:
    if not rows.size:
        return rows
    solved = lapack.dtbtrs(factor, rows.reshape(len(rows), -1), uplo="L", trans="T" if transposed else "N")[0]
    return solved.reshape(rows.shape)


class TileFit:
    """η and S on one tile."""

    def __init__(self, law: Law, tile: Tile, theta: Floats, active: Mask) -> None:
        self.law, self.tile, self.theta, self.active = law, tile, theta, active
        self.constants = law.constants(theta, tile.run)
        self.field_of, self.orders = equations_of(law.system, tile.space)
        windows, count = tile.windows, len(tile.fields)
        residual = np.zeros((count, windows.size))
        #: For each equation and derivative, the slope of its flux by each product of errors.
        self.slopes: dict[tuple[int, Orders], dict[Errors, Any]] = {}
        for j, field in enumerate(tile.fields):
            side = tile.space.along(0, self.orders[j])
            residual[j] = windows.rows(side, field.filled)
            self.slopes[j, side] = {(j,): 1.0}
        for d, weight, piece in law.summands(theta, active, tile.run):
            if d in self.field_of and weight:
                residual[self.field_of[d]] -= weight * tile.rows(piece, self.constants)
                for orders, errors, slope in tile.slopes(piece, self.constants):
                    own = self.slopes.setdefault((self.field_of[d], orders), {})
                    own[errors] = own.get(errors, 0.0) - weight * slope
        self.factor = windows.factor(self._halves(), count)
        self.residual = _whitened(self.factor, residual.T.ravel())
        if not np.isfinite(self.residual).all():
            raise np.linalg.LinAlgError("the equations are undefined on the data")

    def _halves(self) -> dict[tuple[int, int], Floats]:
        """The blocks of A, where S = A + Aᵀ."""
        tile = self.tile
        blocks: dict[tuple[int, int], dict[tuple[Orders, Orders], Any]] = {}
        for a, b in itertools.combinations_with_replacement(sorted(self.slopes), 2):
            if shared := sorted(self.slopes[a].keys() & self.slopes[b].keys()):
                both = sum(tile.variance(e) * self.slopes[a][e] * self.slopes[b][e] for e in shared)
                blocks.setdefault((a[0], b[0]), {})[a[1], b[1]] = both / 2 if a == b else both
        halves = {key: tile.windows.covariance(variances) for key, variances in blocks.items()}
        return halves | {(j, j): halves[j, j] + tile.floor(j, order) / 2 for j, order in enumerate(self.orders)}

    def shifts(self) -> dict[Errors, Any]:
        """−Σ Gᵀ S⁻¹ η."""
        forces = _whitened(self.factor, self.residual, transposed=True).reshape(-1, len(self.tile.fields))
        found: dict[Errors, Any] = {}
        for (j, orders), slopes in self.slopes.items():
            spread = self.tile.windows.spread(orders, forces[:, j])
            for errors, slope in slopes.items():
                found[errors] = found.get(errors, 0.0) - slope * spread
        return {errors: shift * self.tile.variance(errors) for errors, shift in found.items()}

    def normal(self, index: Indices) -> NormalEquations:
        tile, shifts = self.tile, self.shifts()
        known: dict[sp.Expr, Floats] = {}

        def rows(piece: sp.Expr) -> Floats:
            moves: dict[Orders, Any] = {}
            for orders, errors, slope in tile.slopes(piece, self.constants):
                if errors in shifts:
                    moves[orders] = moves.get(orders, 0.0) + slope * shifts[errors]
            return tile.rows(piece, self.constants) + sum(tile.windows.rows(*move) for move in moves.items())

        columns = np.zeros((len(index), tile.windows.size, len(tile.fields)))
        for n, k in enumerate(index.tolist()):
            for d, weight, piece in self.law.slope(k, self.theta, self.active, tile.run):
                if piece not in known:
                    known[piece] = rows(piece)
                columns[n, :, self.field_of[d]] -= weight * known[piece]
        whitened = _whitened(self.factor, columns.reshape(len(index), len(self.residual)).T)
        return NormalEquations.of(np.column_stack([self.residual, whitened]))


def _normals(tiles: Sequence[Tile], law: Law, theta: Floats, active: Mask, index: Indices) -> list[NormalEquations]:
    with np.errstate(all="ignore"):
        return [TileFit(law, tile, theta, active).normal(index) for tile in tiles]


@dataclass(frozen=True, eq=False)
class WeakLocal:
    """The loss about one θ. No tile's factor is kept, so memory stays small and any process may take a tile."""

    loss: WeakLoss
    theta: Floats
    active: Mask
    #: Every model takes the same number of freedoms from the field: one for each row.
    optimism = 0.0

    @property
    def value(self) -> float:
        return self._own.value

    @cached_property
    def _own(self) -> NormalEquations:
        return self._summed(np.flatnonzero(self.active))

    def _summed(self, index: Indices) -> NormalEquations:
        loss = self.loss
        return NormalEquations.total(loss.share_out(_normals, loss.tiles, loss.law, self.theta, self.active, index))

    def normal(self, index: Indices) -> NormalEquations:
        own = np.array_equal(index, np.flatnonzero(self.active))
        return self._own if own else self._summed(index)
