"""Long stretches without measurements. No smooth curve gives a start there, and under chaos no start would do."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation.clock import log_spaced
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, mesh_is_fixed
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Record, Run

log = logging.getLogger("odr_pyomo")

#: A gap is long beyond this many of the signal's time scales, and this many of the usual steps between samples.
TIME_SCALES, STEPS = 3.0, 10
#: One this many times as long is not bridged.
UNBRIDGED = 1.5
#: The samples that each column needs on either side of a break.
FEWEST = 10
#: The first search holds the equations this much more loosely where a column has a long gap.
LOOSER = 30.0


def _long(times: Floats, time_scale: float) -> Mask:
    steps = np.diff(times)
    return steps > max(TIME_SCALES * time_scale, STEPS * np.median(steps)) if len(steps) else steps > 0


def broken(specification: Specification, time_scale: float) -> Record:
    """The record with a break at each long gap in all columns, where the samples after it give a new start."""
    system, record = specification.system, specification.record
    direct = np.flatnonzero(system.direct >= 0)
    given = {system.states[d] for d in system.direct[direct]} | set(system.rates)
    if given != set(system.states) or system.events or system.delays() or np.all(specification.noise.process == 0):
        return record

    def enough(run: Run, first: float, last: float) -> bool:
        within = (run.time >= first) & (run.time <= last)
        return bool(np.all(np.bincount(run.column[within], minlength=len(system.columns))[direct] >= FEWEST))

    runs = []
    for run in record.runs:
        times = np.unique(run.time)
        ends = np.array([-1, *np.flatnonzero(_long(times, UNBRIDGED * time_scale)), len(times) - 1])
        usable = np.array([enough(run, *pair) for pair in zip(times[ends[:-1] + 1], times[ends[1:]], strict=True)])
        before, mesh = ends[1:-1][usable[:-1] & usable[1:]], run.mesh
        for n in before:
            mesh = mesh[(mesh <= times[n]) | (mesh >= times[n + 1])]
        runs.append(replace(run, mesh=mesh, breaks=tuple(times[before].tolist())))
    if not (count := sum(len(run.breaks) for run in runs)):
        return record
    log.info(
        "The states start afresh after %s.",
        f"{count} long gaps" if count > 1 else "a long gap",
        extra={"summary": True},
    )
    return replace(record, runs=tuple(runs))


def loosened_in_gaps(hyper: Hyperparameters) -> Hyperparameters:
    """With the equations all but dropped where some column has a long gap, or `hyper` itself if none has."""
    record, scale = hyper.record, hyper.time_scale
    if log_spaced(record):
        return hyper
    gapped = np.zeros(len(record.times), dtype=bool)
    for run, span in zip(record.runs, record.spans, strict=True):
        for c in range(len(hyper.measurement.level)):
            if len(times := np.unique(run.time[run.column == c])) >= 2 * FEWEST:
                times = np.union1d(times, run.mesh[[0, -1]])
                gapped[span] |= np.append(_long(times, scale), False)[np.searchsorted(times, run.mesh, "right") - 1]
    gapped &= record.steps > 0
    if not gapped.any() or gapped.mean() > 0.8 or mesh_is_fixed(hyper.specification):
        return hyper
    extra = LOOSER * np.outer(gapped / np.sqrt(np.where(gapped, record.steps, 1.0)), hyper.slack)
    return replace(hyper, floor=np.hypot(hyper.floor, extra))
