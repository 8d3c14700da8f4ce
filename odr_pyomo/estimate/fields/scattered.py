"""The method of lines, set up for any samples."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp
from scipy import sparse

from odr_pyomo.declarations.fields.specification import FieldSpecification
from odr_pyomo.discretisation.fields.mesh import Mesh
from odr_pyomo.discretisation.fields.stencils import along, difference
from odr_pyomo.errors import InputError, blame
from odr_pyomo.estimate.fields.scheme import LEAST_NOISE
from odr_pyomo.estimate.fields.smoother import Smoothed, checked_noise, smoothed
from odr_pyomo.objective.fields.contract import FieldLoss
from odr_pyomo.objective.fields.lines import Linear, Lines, LinesLocal, LinesLoss
from odr_pyomo.objective.fields.problem import Expansion
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.fields.grid import SAME_PLACE, Grid, Samples, nodes
from odr_pyomo.problem.fields.law import Law, equation_states, evaluate
from odr_pyomo.problem.fields.space import FREE, PERIODIC, VALUES
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers.runtime.workers import Workers

#: How far a place may drift from its equation over the record, in standard errors of the mean of its samples.
DRIFT = 0.1
#: The prior on roughness is this many times wider than the smoother's: on the first profile and beside the edges, and
#: where the equations do its work. Any closer there, and it would favour the laws that smooth a field.
WIDER, IDLE = 2.0, 30.0
#: A declared value is held to this share of the noise.
HELD = 0.01
#: The most values that the method of lines takes, and the most numbers in the bands of all runs.
MOST_VALUES, MOST_IN_BANDS = 200_000, 60_000_000


class Scattered:
    """A `Scheme`. What does not depend on the equations is taken from `like`, another reading of the same data."""

    outliers = 0

    def __init__(self, specification: FieldSpecification, workers: Workers, like: Scattered | None = None) -> None:
        self.specification, self.law = specification, Law(specification.system)
        space, system, runs = specification.space, specification.system, specification.runs
        self.meshes: list[Mesh] = like.meshes if like else [Mesh.for_samples(run) for run in runs]
        band = sum(4 * len(system.states) ** 2 * len(mesh.nodes) ** 2 // mesh.shape[0] for mesh in self.meshes)
        if (count := sum(run.values.size for run in runs)) > MOST_VALUES or band > MOST_IN_BANDS:
            raise InputError(
                f"{count:,} values of {len(system.states)} states in {len(runs)} run(s) are too many for the method of "
                f"lines, which takes {MOST_VALUES:,} values and fewer runs or fields. Bin the samples on a grid, which "
                "may have holes, or keep a part of them."
            )
        self.smooth: list[list[Smoothed]] = like.smooth if like else []
        if like is None:
            pairs = list(zip(self.meshes, runs, strict=True))
            self.smooth = workers.map(_smoothed, pairs) if workers.requested else _smoothed(pairs)
        self.spreads = np.nanstd(np.vstack([run.values for run in runs]), axis=0)
        levels = [
            [checked_noise(run, j, f.noise) for j, f in enumerate(own)]
            for run, own in zip(runs, self.smooth, strict=True)
        ]
        self.noise = self._declared_or(np.sqrt(np.mean(np.square(levels), axis=0)))
        self.set_aside: list[tuple[int, Floats]] = []
        #: The field that each state is, or is the rate of.
        self.field_of = [space.fields.index(system.rates.get(state, state)) for state in system.states]
        # Any wider for a candidate's sake, and a law of the second order would lose its hold on the edges.
        highest = max(space.order_of(term) for _, term in system.summands(system.required))
        self.margin = max((highest + 1) // 2, int(highest > 0 or bool(system.coefficients)))

    def _declared_or(self, estimated: Floats) -> Floats:
        declared = self.specification.noise
        return np.maximum(np.where(np.isnan(declared), estimated, declared), LEAST_NOISE * self.spreads)

    def smooth_states(self, number: int) -> Grid:
        mesh, system = self.meshes[number], self.specification.system
        fields = [self.smooth[number][j].values.reshape(mesh.shape) for j in self.field_of]
        rate = difference(mesh.axes[0], 1, 2)
        pairs = zip(system.states, fields, strict=True)
        return Grid(mesh.axes, np.array([along(rate, own, 0) if s in system.rates else own for s, own in pairs]))

    def lines(self, number: int, mesh: Mesh) -> Lines:
        specification, run = self.specification, self.specification.runs[number]
        space, system = specification.space, specification.system
        smooth = self.smooth_states(number).at(mesh.nodes)
        own = [system.states.index(name) for name in space.fields]
        # A rate's errors are as large beside its spread as its field's are.
        units = np.maximum(smooth.std(axis=0) / smooth.std(axis=0)[own][self.field_of], 1 / np.ptp(mesh.axes[0]))
        units[own] = 1.0
        noise, edges = self.noise[self.field_of] * units, [specification.boundaries[j].kind for j in self.field_of]
        tops = equation_states(system, space.fields)
        margins = [max(self.margin, edges[d] == VALUES) * (d in tops) for d in range(len(edges))]
        inside = tuple(mesh.inside(edge, margin) for edge, margin in zip(edges, margins, strict=True))
        a_place = max(len(run.points) / inside[0].size, 1.0)

        measurements, held, prior = [], [], []
        for j, (d, name) in enumerate(zip(own, space.fields, strict=True)):
            used = ~np.isnan(run.values[:, j])
            if name in specification.first and specification.first[name] is None:
                used &= ~_at_first(run)
            measurements.append(Linear(d, mesh.reading(run.points[used]), run.values[used, j], noise[d]))
            for where, target in self._held(j, run, mesh):
                chosen = sparse.eye_array(len(mesh.nodes), format="csr")[np.flatnonzero(where)]
                held.append(Linear(d, chosen, target, HELD * noise[d] / math.sqrt(a_place)))
        closer = (np.array(self.meshes[number].shape) - 1) / (np.array(mesh.shape) - 1)
        for d, j in enumerate(self.field_of):
            stds = self.smooth[number][j].roughness * closer**3 / np.sqrt(closer.prod()) * units[d]
            loose = np.broadcast_to(~mesh.inside(edges[d], self.margin), mesh.shape).copy()
            loose[0] = system.states[d] not in specification.first
            for a, std in enumerate(stds):
                rows = mesh.roughness(a)[0]
                needed = abs(rows) @ loose.ravel() > (0.0 if a else 0.99) * abs(rows).sum(axis=1)
                rows = sparse.diags_array(np.where(needed, 1.0, WIDER / IDLE)) @ rows
                prior.append(Linear(d, rows, np.zeros(rows.shape[0]), WIDER * std))
            level = np.full(len(smooth), smooth[:, d].mean())
            wide = 10 * math.sqrt(len(smooth)) * self.spreads[j] * units[d]
            prior.append(Linear(d, sparse.eye_array(len(smooth), format="csr"), level, wide))
        slack = DRIFT * noise / math.sqrt(a_place * (mesh.shape[0] - 1))
        parts = (tuple(measurements), tuple(held), tuple(prior))
        return Lines(space, system.states, mesh, tuple(edges), inside, noise, slack, *parts, smooth)

    def _held(self, j: int, run: Samples, mesh: Mesh) -> Iterator[tuple[Mask, Floats]]:
        """The nodes whose values are declared, and those values."""
        space, boundary = self.specification.space, self.specification.boundaries[j]

        def at(formula: sp.Expr, where: Mask) -> tuple[Mask, Floats]:
            values = evaluate(formula, dict(zip(space.coordinates, mesh.nodes[where].T, strict=True)))
            if not np.isfinite(values).all():
                raise InputError(f"{formula} is undefined at some time or place of the data. Change it.")
            return where, np.broadcast_to(values, np.count_nonzero(where)).astype(float)

        first = np.zeros(len(mesh.nodes), dtype=bool)
        if space.fields[j] in self.specification.first:
            first, formula = mesh.nodes[:, 0] == mesh.axes[0][0], self.specification.first[space.fields[j]]
            with blame("initial"):
                yield (first, first_profile(run, j, mesh.axes[1:])) if formula is None else at(formula, first)
        for formula, end in zip(boundary.values, (0, -1), strict=False):
            edge = (mesh.nodes[:, 1:] == [axis[end] for axis in mesh.axes[1:]]).any(axis=1)
            with blame("boundary"):
                yield at(formula, edge & ~first)

    def sample(self, names: set[str]) -> tuple[dict[str, Floats], dict[int, Floats]]:
        values: dict[str, list[Floats]] = {name: [] for name in names}
        tops = equation_states(self.specification.system, self.specification.space.fields)
        rates: dict[int, list[Floats]] = {d: [] for d in tops}
        for number, mesh in enumerate(self.meshes):
            lines = self.lines(number, mesh)
            inner = np.broadcast_to(mesh.inside(FREE, 2), mesh.shape).ravel()
            for name in names:
                values[name].append(lines.values(sp.Symbol(name), lines.smooth, {})[inner])
            for d in rates:
                rates[d].append((mesh.derivative(lines.space.along(0), FREE) @ lines.smooth[:, d])[inner])
        return {n: np.concatenate(own) for n, own in values.items()}, {d: np.concatenate(r) for d, r in rates.items()}

    def loss(self, meshes: Sequence[Mesh] = ()) -> LinesLoss:
        return LinesLoss(self.law, [self.lines(number, mesh) for number, mesh in enumerate(meshes or self.meshes)])

    def refined(self, here: Expansion) -> tuple[FieldLoss, Point]:
        """With the noise that the fit leaves, if that is less than the smoother's, and on a finer mesh."""
        assert isinstance(here.local, LinesLocal)
        errors = here.local.errors()
        kept = max(1 - 2 * here.local.optimism / here.problem.record.expected, 0.1)
        fitted = np.sqrt([np.mean(own**2) / kept for _, own in sorted(errors.items())])
        self.noise = self._declared_or(np.minimum(self.noise, fitted))
        periodic = self.specification.boundaries[0].kind == PERIODIC
        small = len(self.meshes[0].axes) == 2 and len(self.meshes) <= 4
        meshes = [mesh.finer(periodic) if small else mesh for mesh in self.meshes]
        loss = self.loss(meshes)
        return loss, loss.start(here.point.theta, self.states(here))

    def states(self, here: Expansion) -> tuple[Grid, ...]:
        assert isinstance(here.problem.record, LinesLoss)
        return here.problem.record.grids(here.point)


def _smoothed(runs: Sequence[tuple[Mesh, Samples]]) -> list[list[Smoothed]]:
    return [[smoothed(mesh, run.points[~np.isnan(v)], v[~np.isnan(v)]) for v in run.values.T] for mesh, run in runs]


def _at_first(run: Samples) -> Mask:
    times = run.points[:, 0]
    return times - times.min() <= SAME_PLACE * np.ptp(times)


def first_profile(run: Samples, j: int, axes: tuple[Floats, ...]) -> Floats:
    """The mean of the first time's measurements at each place, joined by straight lines."""
    from scipy.interpolate import griddata

    used = _at_first(run) & ~np.isnan(run.values[:, j])
    places, index = np.unique(run.points[used, 1:], axis=0, return_inverse=True)
    if any(len(np.unique(column)) < 4 for column in places.T):
        raise InputError("The first time has too few places to give a profile. Give a formula, or leave it to the fit.")
    means, wanted = np.bincount(index.ravel(), run.values[used, j]) / np.bincount(index.ravel()), nodes(axes)
    if len(axes) == 1:
        return np.interp(axes[0], places[:, 0], means)
    between = griddata(places, means, wanted, rescale=True)
    return np.where(np.isnan(between), griddata(places, means, wanted, "nearest", rescale=True), between)
