"""Columns with far more rows than information: filled in between fewer measurements, or rounded with no noise.

Both look smooth from one row to the next, so their differences would show a noise level near zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.noise import ColumnNoise, Noise
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.findings import ROUNDED
from odr_pyomo.problem.problem import Record

#: By the order of the differences that vanish between the measurements.
FILLINGS = {1: "held values", 2: "straight lines", 4: "a cubic spline"}
FEWEST_KNOTS, FEWEST_LEVELS = 6, 4
#: A typical knot is this many times what the last digit could make.
SHARP = 5.0
#: Noise makes knots of all sizes: their spread is at least this share of their mean. A periodic drive does not.
VARIED = 0.3
#: A rounded column stays at one value for at least this many rows on average. Any more noise would make it flicker.
FLAT_ROWS = 3.0


def last_digit(values: Floats) -> Floats:
    """The unit of each value's last digit, whether they were written to fixed decimals or to significant digits."""
    size = np.abs(values)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 0, size, size.max())))
    units = [np.full(len(values), 1e-15 * size.max())]
    for leading in (decade, np.full(len(values), decade.max())):
        grids = (leading / 10**digits for digits in range(10))
        units += [next((unit for unit in grids if _whole(values / unit, 1e-5)), units[0])]
    single = np.array_equal(values.astype(np.float32), values)
    return np.max([*units, 1.2e-7 * size * single], axis=0)


def equal_steps(steps: Floats) -> bool:
    return bool(len(steps) and np.ptp(steps) < 0.02 * steps.mean())


def _whole(values: Floats, tolerance: float) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) <= tolerance))


@np.errstate(all="ignore")
def knots(times: Floats, values: Floats) -> tuple[int, Indices] | None:
    """For evenly spaced rows that were interpolated: a key of `FILLINGS`, and the row nearest to each measurement."""
    steps = np.diff(times)
    if len(steps) < 2 * FEWEST_KNOTS or not np.ptp(values) or not equal_steps(steps):
        return None
    digit = last_digit(values)
    for order in FILLINGS:
        bends = np.diff(values, order)
        tolerance = 2.0**order * np.maximum(digit[order:], digit[:-order])
        loud = np.abs(bends) > tolerance
        edges = np.flatnonzero(np.diff(loud, prepend=False, append=False))
        first, lengths = edges[::2], np.diff(edges)[::2]
        if len(first) < FEWEST_KNOTS or lengths.max() > order:
            continue
        sizes, net = (np.add.reduceat(each * loud, first) for each in (np.abs(bends), bends))
        sharp = np.median(sizes / tolerance[first]) > SHARP
        if sharp and np.allclose(sizes, np.abs(net), atol=0) and sizes.std() > VARIED * sizes.mean():
            moments = np.add.reduceat(np.abs(bends) * loud * np.arange(len(bends)), first)
            rows = first + 1 if order == 1 else np.round(moments / sizes + order / 2).astype(np.intp)
            return order, np.unique([0, *rows, *[len(values) - 1] * (order > 1)])
    return None


def with_rounding(noise: Noise, record: Record, labels: Sequence[str]) -> Noise:
    """With a σ for each column that is a staircase, such that a flat stretch weighs as much as one rounded value."""
    columns, doubts = list(noise.columns), list(noise.doubts)
    for c, own in enumerate(noise.columns):
        values = record.value[(record.column == c) & (record.censoring == 0)]
        levels, moves = np.unique(values), np.diff(values)
        if own not in (ColumnNoise(), ColumnNoise(correlation=0.0)) or noise.shared or len(levels) < FEWEST_LEVELS:
            continue
        unit, rows = float(np.diff(levels).min()), len(values) / (1 + np.count_nonzero(moves))
        bends = np.concatenate([np.diff(run.value[run.column == c], 2) for run in record.runs])
        # Rounding alone bends a curve by two units at most.
        if rows >= FLAT_ROWS and _whole(np.diff(levels) / unit, 0.02) and np.mean(np.abs(bends) > 2.5 * unit) < 0.02:
            columns[c] = replace(own, std=(std := unit * float(np.sqrt(rows / 12))), outliers=True)
            message = (
                f"{labels[c]} is rounded to steps of {unit:.3g}, and stays at one value for {rows:.0f} rows on "
                f"average. Those rows share one error, so each counts as having noise of {std:.2g}. Declare `noise` "
                "to weigh them otherwise."
            )
            doubts.append((ROUNDED, message))
    return replace(noise, columns=tuple(columns), doubts=tuple(doubts))
