"""A part of a long record, on which the terms are found before all of it confirms them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, mesh_is_fixed

#: A record is long beyond four times this many sample times.
EXCERPT_TIMES = 4000
#: Thinning leaves this many samples to the shortest time scale, and cutting leaves this many to a run.
PER_TIME_SCALE, PER_RUN = 12, 20


def is_long(specification: Specification) -> bool:
    return len(specification.record.times) >= 4 * EXCERPT_TIMES and not mesh_is_fixed(specification)


def excerpt(hyper: Hyperparameters) -> Specification | None:
    """Every few samples of the start of each run. None where the record is not long, or cannot be cut."""
    specification = hyper.specification
    record = specification.record
    if not is_long(specification):
        return None
    resolution = hyper.time_scale / PER_TIME_SCALE
    stride = int(np.clip(resolution / record.steps.mean(), 1, len(record.times) // EXCERPT_TIMES))
    runs, kept = [], []
    for run in record.runs:
        last = run.mesh[: max(len(run.mesh) * EXCERPT_TIMES * stride // len(record.times), PER_RUN)][-1]
        # Thinned within each column, since columns may be on different clocks.
        rank = np.arange(len(run.time)) - np.searchsorted(run.column, run.column)
        keep = (run.time <= last) & (rank % max(min(stride, len(run.mesh) // PER_RUN), 1) == 0)
        jumps = [signal.jumps[(signal.jumps > run.mesh[0]) & (signal.jumps < last)] for signal in run.signals]
        times = np.unique(np.concatenate([run.mesh[:1], run.time[keep], [last], *jumps]))

        censoring = None if run.censoring is None else run.censoring[keep]
        runs.append(
            replace(
                run,
                mesh=times,
                time=run.time[keep],
                column=run.column[keep],
                value=run.value[keep],
                censoring=censoring,
            )
        )
        kept.append(keep)
    part = replace(record, runs=tuple(runs))
    measured = [part.value[part.column == c] for c in range(len(specification.system.columns))]
    if 2 * len(part.times) > len(record.times) or any(len(v) < PER_RUN or not np.ptp(v) for v in measured):
        return None
    noise = replace(specification.noise, error_bars=specification.noise.error_bars[np.concatenate(kept)])
    return replace(specification, record=part, noise=noise)
