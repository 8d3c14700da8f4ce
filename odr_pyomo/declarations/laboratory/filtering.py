"""Columns whose noise went through a low-pass filter.

Successive rows share that noise, so their differences show next to none, and a fit would follow it with further states.
It shows between rows that are further apart. Sixth differences over k rows grow as k⁶ for a smooth signal, and slowly
for white noise or process noise. For filtered noise they leap, and then level off.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.laboratory.resolution import equal_steps
from odr_pyomo.declarations.noise import ColumnNoise, Noise
from odr_pyomo.problem.findings import FILTERED
from odr_pyomo.problem.problem import Record, Run

ORDER, WIDEST, FEWEST_ROWS = 6, 8, 200
#: The differences leap by this factor from one row to two. They level off once they grow as that power, or less.
LEAP, LEVEL = 8.0, 2.0
#: As shares of a column's spread, less than the first is an integrator's error, and more than the second is signal.
FAINTEST, LOUDEST = 1e-3, 0.05


def with_filtering(noise: Noise, record: Record, labels: Sequence[str]) -> Noise:
    """With the σ at which the differences level off, and the correlation of a mean over so many rows."""
    columns, doubts = list(noise.columns), list(noise.doubts)
    for c, own in enumerate(noise.columns):
        runs = [run for run in record.runs if np.count_nonzero(run.column == c) >= FEWEST_ROWS]
        runs = [run for run in runs if equal_steps(np.diff(run.time[run.column == c]))]
        plain = own == ColumnNoise() and not noise.shared and not record.censoring[record.column == c].any()
        if not (plain and runs) or _size(runs, c, 2) <= LEAP * _size(runs, c, 1):
            continue
        strides = np.arange(2, WIDEST + 1)
        sizes = np.array([_size(runs, c, stride) for stride in strides.tolist()])
        flat = sizes[1:] < sizes[:-1] * (strides[1:] / strides[:-1]) ** LEVEL
        std, apart = float(sizes[1:][np.argmax(flat)]), int(strides[1:][np.argmax(flat)])
        if flat.any() and FAINTEST < std / record.value[record.column == c].std() < LOUDEST:
            columns[c] = replace(own, std=std, correlation=1 - 1 / apart, outliers=True)
            message = (
                f"The noise of {labels[c]} looks filtered: it is {std:.2g} between rows that are {apart} apart, and "
                "far less between neighbours. That level is used. Declare `noise` to use another."
            )
            doubts.append((FILTERED, message))
    return replace(noise, columns=tuple(columns), doubts=tuple(doubts))


def _size(runs: Sequence[Run], c: int, stride: int) -> float:
    """The σ of white noise whose differences would have the same median size."""
    columns = (run.value[run.column == c] for run in runs)
    bends = np.concatenate([np.diff(values[first::stride], ORDER) for values in columns for first in range(stride)])
    return 1.48 * float(np.median(np.abs(bends))) / math.sqrt(math.comb(2 * ORDER, ORDER))
