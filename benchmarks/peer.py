"""PySINDy in its best form: the weak formulation with bagged STLSQ, tuned with knowledge of the truth."""

import contextlib
import itertools
import time
import timeit
import warnings

import numpy as np
import pysindy as ps
import sympy as sp
from judge import compared
from systems import PAPER, Cell, truth
from threadpoolctl import threadpool_limits

#: The half-width of a window in samples, the threshold as a share of the smallest true coefficient, the ridge.
WINDOWS, THRESHOLDS, RIDGES = (4, 12, 36), (0.25, 0.5, 0.75), (1e-6, 1.0)


def _library(times, degree, window):
    return ps.WeakPDELibrary(ps.PolynomialLibrary(degree), spatiotemporal_grid=times, K=500, H_xt=window, p=4)


def _placed_library(times, degree, window):
    """PySINDy 2.1 raises where a random window holds too few samples. Then all are placed again, a little wider."""
    for wider in 1.05 ** np.arange(20):
        with contextlib.suppress(ValueError):
            return _library(times, degree, window * wider)
    return _library(times, degree, window * wider)


def _optimizer(threshold, ridge):
    return ps.EnsembleOptimizer(ps.STLSQ(threshold=threshold, alpha=ridge), bagging=True, n_models=20)


def reference_fit(times, values):
    """The unit of time of the speed targets, given Lorenz with N = 1000."""
    with warnings.catch_warnings(action="ignore"):
        return ps.SINDy(feature_library=_library(times, 2, 0.12), optimizer=_optimizer(0.5, 1.0)).fit(values, t=times)


def reference_seconds(repeats=5):
    """The median time of the reference fit, on one thread."""
    data = Cell(PAPER["lorenz"], 1000, 0.2).record(0)[0]
    with threadpool_limits(1):
        return np.median(timeit.repeat(lambda: reference_fit(data.t, np.array(data.x)), number=1, repeat=repeats))


def _fits(cell, seed, settings):
    """The coefficients that each of `settings` finds. Settings with one window share its integrals."""
    data, smallest = cell.record(seed)[0], min(map(abs, truth(cell.system).values()))
    powers = ps.PolynomialLibrary(cell.system.degree).fit(data.x).powers_
    terms = [str(sp.prod(sp.Symbol(n) ** int(p) for n, p in zip(data.names, row, strict=True))) for row in powers]
    np.random.seed(seed)  # noqa: NPY002 (PySINDy draws from the global generator)
    for window, group in itertools.groupby(settings, key=lambda setting: setting[0]):
        with warnings.catch_warnings(action="ignore"):
            library = _placed_library(data.t, cell.system.degree, window * np.mean(np.diff(data.t)))
            values = ps.AxesArray(np.array(data.x), {"ax_time": 0, "ax_coord": 1})
            features, rates = np.asarray(library.fit_transform([values])[0]), library.convert_u_dot_integral(values)
            found = [
                _optimizer(share * smallest, ridge).fit(features, np.asarray(rates)).coef_ for _, share, ridge in group
            ]
        for matrix in found:
            yield {(data.names[d], terms[m]): matrix[d, m] for d, m in zip(*np.nonzero(matrix), strict=True)}


def tune(records):
    """The setting that recovers the most of `records` (cells and seeds), and then gets the fewest terms wrong."""
    settings = list(itertools.product(WINDOWS, THRESHOLDS, RIDGES))
    wrong = np.array(
        [
            [len(found.keys() ^ truth(cell.system).keys()) for found in _fits(cell, seed, settings)]
            for cell, seed in records
        ]
    )
    return settings[np.lexsort((wrong.sum(axis=0), (wrong > 0).sum(axis=0)))[0]]


def run(cell, seed, setting):
    started = time.process_time()
    (found,) = _fits(cell, seed, [setting])
    return compared(found, truth(cell.system)) | {"seconds": time.process_time() - started}
