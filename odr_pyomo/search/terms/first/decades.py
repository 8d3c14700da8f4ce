"""The first search on a log-spaced record: from its fastest process to its slowest, a decade at a time.

With rates decades apart the priors are decades too wide for the slow processes. A fit of the whole library then
uses a state that has died out as a free input, and a term that would hold such a state at zero looks ruinous until it
is in. So the model grows from nothing, on a record that grows too.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.problem import Point, Record
from odr_pyomo.search.terms.greedy import Search

log = logging.getLogger("odr_pyomo")

#: Each part reaches this many times as far as the one before, and the first has this many sample times.
REACH, FEWEST = 10.0, 12


def by_decades(hyper: Hyperparameters, start: Point, fitter: Fitter) -> Search:
    """The search on the whole record, led there through its beginnings."""
    system, record = hyper.specification.system, hyper.record
    elapsed = np.unique((record.times - record.times[record.edges[record.run_of]])[record.point])
    first = elapsed[min(FEWEST, len(elapsed) - 1)]
    horizons = np.geomspace(first, elapsed[-1], 1 + int(np.ceil(np.log(elapsed[-1] / first) / np.log(REACH))))
    active, states = system.required, start.states.copy()
    theta = np.where(system.selectable & ~system.required, 0.0, start.theta)
    for horizon in horizons[:-1]:
        part, within = _beginning(hyper, horizon)
        log.info("searching up to %.3g after the start", horizon)
        search = Search(fitter, part, fitter.fit(part.problem(active), Point(states[within], theta)))
        if search.run().converged:
            active, theta, states[within] = search.best.active, search.best.point.theta, search.best.point.states
    search = Search(fitter, hyper, fitter.fit(hyper.problem(active), Point(states, theta)))
    search.run()
    return search


def _cut(record: Record, horizon: float) -> tuple[Record, Mask, Mask]:
    """The record up to its last samples within `horizon` of each run's start, and the points and values kept."""
    runs, points, values = [], [], []
    for run in record.runs:
        times = np.unique(run.time[run.time > run.mesh[0]])
        last = times[max(np.searchsorted(times, run.mesh[0] + horizon, "right") - 1, 0)]
        points.append(run.mesh <= last)
        values.append(keep := run.time <= last)
        censoring = None if run.censoring is None else run.censoring[keep]
        kept = {"time": run.time[keep], "column": run.column[keep], "value": run.value[keep], "censoring": censoring}
        runs.append(replace(run, mesh=run.mesh[points[-1]], **kept))
    return replace(record, runs=tuple(runs)), np.concatenate(points), np.concatenate(values)


def _beginning(hyper: Hyperparameters, horizon: float) -> tuple[Hyperparameters, Mask]:
    """The same σ's on the record up to `horizon`, and the mesh points that it keeps."""
    specification, noise = hyper.specification, hyper.measurement
    record, within, kept = _cut(hyper.record, horizon)
    specification = replace(
        specification,
        record=_cut(specification.record, horizon)[0],
        noise=replace(specification.noise, error_bars=specification.noise.error_bars[kept]),
    )
    own = {name: getattr(noise, name)[kept] for name in ("shape", "outlier_size", "signal")}
    whole = hyper.problem(specification.system.required)
    return replace(
        hyper,
        specification=specification,
        record=record,
        measurement=replace(noise, specification=specification, **own),
        slack=0 * hyper.slack,
        floor=whole.dynamics_std[within],
    ), within
