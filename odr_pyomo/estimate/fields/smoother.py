"""A smooth field through scattered samples, with the noise and the smoothness that make them likeliest."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from odr_pyomo.discretisation.fields.mesh import Mesh
from odr_pyomo.objective.fields.lines import banded, factored, solved
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.grid import Samples

#: The range of the logarithm of each axis's penalty, and the trials that it is given.
LOG_PENALTIES, TRIALS = (-8.0, 16.0), 36
#: Differences of this order give a second estimate of the noise, unless it is this many times the first.
ORDER, UNRESOLVED = 4, 4.0


@dataclass(frozen=True, eq=False)
class Smoothed:
    values: Floats
    noise: float
    #: For each axis, the standard deviation of the rows of `Mesh.roughness`.
    roughness: Floats


def smoothed(mesh: Mesh, points: Floats, values: Floats) -> Smoothed:
    """It minimises ‖values − H X‖² + Σ λ‖R X‖², with a λ for each axis."""
    from scipy.optimize import minimize

    reading, centred = mesh.reading(points), values - values.mean()
    rows, eigenvalues = zip(*(mesh.roughness(a) for a in range(len(mesh.axes))), strict=True)
    grams = [matrix.T @ matrix for matrix in (reading, *rows)]
    width = len(banded(*grams))
    bands, pull = [banded(gram, width=width) for gram in grams], reading.T @ centred

    def solve(logs: Floats) -> tuple[float, Floats, float]:
        penalties = np.exp(logs)
        factor = factored(bands[0] + sum(p * band for p, band in zip(penalties, bands[1:], strict=True)))
        field = solved(factor, pull)
        variance = max(centred @ centred - pull @ field, 1e-12 * (centred @ centred)) / (len(values) - 1)
        # The last eigenvalue is that of a constant, which is free.
        prior = np.log(np.ravel(sum(p * own for p, own in zip(penalties, eigenvalues, strict=True)))[:-1]).sum()
        return (len(values) - 1) / 2 * math.log(variance) + np.log(factor[0]).sum() - prior / 2, field, variance

    start = np.full(len(rows), 2.0)
    simplex = np.vstack([start, start + 3 * np.eye(len(rows))])
    options = {"initial_simplex": simplex, "maxfev": TRIALS, "xatol": 0.5, "fatol": 0.5}
    bounds = [LOG_PENALTIES] * len(rows)
    best = minimize(lambda logs: solve(logs)[0], start, method="Nelder-Mead", bounds=bounds, options=options).x
    _, field, variance = solve(best)
    return Smoothed(field + values.mean(), math.sqrt(variance), np.sqrt(variance / np.exp(best)))


def checked_noise(run: Samples, field: int, noise: float) -> float:
    """With few times or few places the smoother all but interpolates, and finds too little `noise`.

    On a full grid, high differences along the best-sampled axis say how much there may be.
    """
    if run.cells > len(run.points):
        return noise
    grid, counts = run.gridded()
    long = [axis for axis, count in enumerate(grid.shape) if count > 2 * ORDER]
    if not long or not counts[field].all():
        return noise
    squares = min(np.mean(np.diff(grid.values[field], ORDER, axis) ** 2) for axis in long)
    found = math.sqrt(squares / math.comb(2 * ORDER, ORDER) / np.mean(1 / counts[field]))
    return found if noise < found < UNRESOLVED * noise else noise
