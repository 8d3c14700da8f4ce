"""The weak form, set up for fields on grids: the test functions reach as far as the signal stands above the noise."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy import ndimage

from odr_pyomo.declarations.fields.specification import FieldSpecification
from odr_pyomo.discretisation.fields.stencils import along, difference
from odr_pyomo.discretisation.fields.windows import FINEST, tiles
from odr_pyomo.estimate.fields import spectrum
from odr_pyomo.estimate.fields.scheme import SAMPLED
from odr_pyomo.objective.fields.contract import FieldLoss
from odr_pyomo.objective.fields.problem import Expansion
from odr_pyomo.objective.fields.weak import Tile, TileFit, WeakLoss, equations_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.grid import Grid, nodes
from odr_pyomo.problem.fields.law import Law
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers.runtime.workers import Workers

#: The test functions reach this far beyond the bandwidth, or at least beyond the bulk, since products of fields do.
REACH, BULK_REACH = 1.5, 1.3
#: The fewest test functions along an axis, where it has the points for them.
FEWEST = 10
#: The most rows of one tile in one and in two dimensions, and the most at one time.
TILE_ROWS, ROWS_ACROSS = (7200, 1500), (130, 300)
#: The rows of a run are at most the larger of the first number and the values over the second. They may be the third
#: times as many, where fewer would miss the bulk of the signal.
ROWS, VALUES_A_ROW, AT_NEED = 2400, 100, 3
#: The search looks at the liveliest tiles, up to this many rows. The reported fit takes all.
SEARCHED_ROWS = 5000


class Gridded:
    """A `Scheme`. What does not depend on the equations is taken from `like`, another reading of the same data."""

    def __init__(self, specification: FieldSpecification, workers: Workers, like: Gridded | None = None) -> None:
        self.space, self.law, self.workers = specification.space, Law(specification.system), workers
        self.axes = [run.axes for run in specification.runs]
        self.spectra: list[list[spectrum.Spectrum]] = like.spectra if like else []
        self.tiles: list[Tile] = like.tiles if like else []
        self.set_aside: list[tuple[int, Floats]] = like.set_aside if like else []
        self.outliers: int = like.outliers if like else 0
        for number, run in enumerate(() if like else specification.runs):
            grid, counts = run.gridded()
            counts = counts * (counts > 0).all(axis=0)  # a product of fields needs them all
            if counts.all() and (faulty := np.any([spectrum.faulty(own) for own in grid.values], axis=0)).any():
                counts = counts * ~ndimage.binary_dilation(faulty)
                self.set_aside.append((number, nodes(grid.axes[1:])[faulty.ravel()]))
            spikes = np.any([spectrum.spikes(own, counts[0]) for own in grid.values], axis=0)
            counts, self.outliers = counts * ~spikes, self.outliers + int(spikes.sum())
            own = zip(grid.values, counts, specification.noise, strict=True)
            self.spectra.append([spectrum.analyse(*field) for field in own])
            self.tiles += self._tiles(number, grid)

    def _tiles(self, run: int, grid: Grid) -> list[Tile]:
        spectra, finest = self.spectra[run], np.array(grid.shape) / FINEST
        counts = np.minimum((REACH * np.max([own.bandwidth for own in spectra], axis=0)).clip(FEWEST), finest)
        most = max(ROWS, grid.values.size / VALUES_A_ROW) / len(spectra)
        bulk = np.max([own.bulk for own in spectra], axis=0)
        for limit, least in ((most, (BULK_REACH * bulk).clip(FEWEST)), (AT_NEED * most, FEWEST)):
            while counts.prod() > limit and (wide := counts > least).any():
                counts[wide] *= 0.97
        fields = [own.measured for own in spectra]
        parts = tiles(grid.axes, counts, *(own[len(grid.axes) - 2] / len(spectra) for own in (TILE_ROWS, ROWS_ACROSS)))
        return [Tile(self.space, run, where, windows, [f.part(where) for f in fields]) for where, windows in parts]

    @property
    def noise(self) -> Floats:
        return np.sqrt(np.mean([[own.noise**2 for own in run] for run in self.spectra], axis=0))

    def _liveliest(self) -> list[Tile]:
        def motion(tile: Tile) -> float:
            return sum(
                float(f.smooth.var(axis=0).mean() / np.mean(tile.variance((j,)))) for j, f in enumerate(tile.fields)
            )

        ranked = sorted(self.tiles, key=motion, reverse=True)
        rows = np.cumsum([tile.windows.size * len(tile.fields) for tile in ranked])
        return ranked[: max(int(np.count_nonzero(rows <= SEARCHED_ROWS)), 1)]

    def sample(self, names: set[str]) -> tuple[dict[str, Floats], dict[int, Floats]]:
        chosen, (field_of, orders) = self._liveliest(), equations_of(self.law.system, self.space)

        def thinned(tile: Tile, values: Floats) -> Floats:
            inner = np.broadcast_to(values, tile.fields[0].values.shape)[(slice(3, -3),) * len(tile.where)]
            return inner.flat[np.random.default_rng(0).integers(inner.size, size=math.ceil(SAMPLED / len(chosen)))]

        def rate(tile: Tile, j: int) -> Floats:
            return tile.windows.differentiate(self.space.along(0, orders[j]), tile.fields[j].smooth)

        values = {n: np.concatenate([thinned(t, t.smooth(sp.Symbol(n), {})) for t in chosen]) for n in names}
        return values, {d: np.concatenate([thinned(t, rate(t, j)) for t in chosen]) for d, j in field_of.items()}

    def loss(self) -> FieldLoss:
        return WeakLoss(self.law, self.space, self._liveliest())

    def refined(self, here: Expansion) -> tuple[FieldLoss, Point]:
        """On all tiles, which the workers share if the user has asked for any."""
        whole = WeakLoss(self.law, self.space, self.tiles)
        return replace(whole, share_out=self.workers.map) if self.workers.requested else whole, here.point

    def _grid(self, number: int, fields: list[Floats]) -> Grid:
        system, axes, named = self.law.system, self.axes[number], dict(zip(self.space.fields, fields, strict=True))
        named |= {rate: along(difference(axes[0], 1), named[lower], 0) for rate, lower in system.rates.items()}
        return Grid(axes, np.array([named[state] for state in system.states]))

    def smooth_states(self, number: int) -> Grid:
        return self._grid(number, [own.measured.smooth for own in self.spectra[number]])

    def states(self, here: Expansion) -> tuple[Grid, ...]:
        """The equations take out the noise within the signal's band, and the filter that beyond it."""
        fields = [[own.measured.filled for own in spectra] for spectra in self.spectra]
        for tile in self.tiles:
            shifts = TileFit(self.law, tile, here.point.theta, here.problem.active).shifts()
            for j, field in enumerate(fields[tile.run]):
                field[tile.where] += shifts[j,]
        pairs = (zip(spectra, own, strict=True) for spectra, own in zip(self.spectra, fields, strict=True))
        return tuple(self._grid(number, [s.filtered(field) for s, field in own]) for number, own in enumerate(pairs))
