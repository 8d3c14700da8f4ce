"""Unmeasured mesh points, added until the data cannot detect the truncation error."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odr_pyomo.discretisation.elements import collocated, divided, with_points
from odr_pyomo.discretisation.rules import piece_starts, scheme_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Point, Record

#: The first mesh has steps of at most this share of the signal's time scale, spread / rms(x').
STEP_IN_TIME_SCALES = 0.3
#: The squared size of the truncation error, in σ, that is left alone. Its root bounds the shift of any
#: estimate, in standard errors.
DETECTABLE, DETECTABLE_WHEN_HARD = 1.0, 0.01
#: The loss itself moves by about that root. Where points are this few, it is made right to the digits that people
#: compare with other programs.
CHEAP, DETECTABLE_WHEN_CHEAP = 600, 1e-4


def detectable(record: Record, hard: bool) -> float:
    """The squared size of the truncation error that is left alone on this mesh."""
    if hard and scheme_of(record).stiff and len(record.times) < CHEAP:
        return DETECTABLE_WHEN_CHEAP
    return DETECTABLE_WHEN_HARD if hard else DETECTABLE


def most_points(samples: Record, stiff: bool = False) -> int:
    """Refinement stops here. What truncation error is left then joins σdt."""
    most = min(8 * len(samples.times), 2 * len(samples.times) + 20_000) + 1000
    return 3 * most + 100 * len(samples.runs) if stiff else most


def first_mesh(record: Record, time_scale: float) -> Record:
    """Long steps divided, and enough points in each stretch between jumps of a held input."""
    steps, starts = record.steps, piece_starts(record)
    typical = np.median(steps[steps > 0])
    longest = max(min(STEP_IN_TIME_SCALES * time_scale, 2.5 * typical), steps.sum() / (most_points(record) / 3))
    if scheme_of(record).stiff:
        return collocated(divided(record, np.maximum(np.ceil(steps / longest / 3), 1).astype(np.intp)))
    count = np.diff(starts)
    parts = np.maximum(np.ceil(steps / longest - 1e-6), np.repeat(np.ceil(3 / count), count))
    finer = divided(record, np.where(steps > 0, parts, 1).astype(np.intp))
    # The last step before a jump is extrapolated, so it is made short.
    jumps = np.setdiff1d(piece_starts(finer), finer.starts)
    return with_points(finer, jumps - 1, finer.times[jumps] - finer.steps[jumps - 1] / 8)


def envelope(values: Floats, reach: int = 2) -> Floats:
    """The largest absolute value within `reach` rows of each row."""
    padding = [(reach, reach)] + [(0, 0)] * (values.ndim - 1)
    return sliding_window_view(np.pad(np.abs(values), padding), 2 * reach + 1, axis=0).max(axis=-1)


def refined(record: Record, error: Floats, state_std: Floats, excess: float, room: int) -> Record:
    """`record` with the steps halved where the `error` lies, which is `excess` times too large in square."""
    drift = envelope((np.abs(error) / state_std).max(axis=1) * record.steps, 3) * (record.steps > 0)
    # Halving cuts a step's error some sixty times. Steps whose share is negligible already are left alone.
    chosen = np.flatnonzero(drift > drift.max() / min(10 * np.sqrt(excess), 100))
    parts = np.ones(len(drift), dtype=np.intp)
    parts[chosen[np.argsort(-drift[chosen], kind="stable")[: max(room, 0)]]] = 2
    return divided(record, parts)


def carried(values: Floats, old: Record, new: Record) -> Floats:
    """`values` on the mesh of `old`, on that of `new`: the cubic through the four nearest points."""
    if old is new:
        return values
    pairs = zip(old.edges, old.runs, new.runs, strict=False)
    left = np.concatenate([first + np.searchsorted(a.mesh, b.mesh, "right") - 1 for first, a, b in pairs])
    stretch = np.searchsorted(old.starts, np.maximum(left, old.edges[new.run_of]), "right")
    low, high = old.starts[stretch - 1], old.starts[stretch]
    lowest = np.minimum(left - 1, high - 4).clip(min=low)
    nodes = (lowest[:, None] + np.arange(4)).clip(max=high[:, None] - 1)
    times, weights = old.times[nodes], np.ones(nodes.shape)
    repeated = np.diff(nodes, prepend=-1) == 0  # in a run of fewer than four points
    for m in range(4):
        skip = (nodes == nodes[:, m, None]) | repeated[:, m, None]
        gaps = np.where(skip, 1.0, times - times[:, m, None])
        weights *= np.where(skip, 1.0, (new.times - times[:, m])[:, None] / gaps)
    return np.einsum("nk,nkd->nd", weights * ~repeated, values[nodes])


def moved(point: Point, old: Record, new: Record) -> Point:
    return point if old is new else replace(point, states=carried(point.states, old, new))
