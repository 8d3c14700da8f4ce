"""What the figures of a result have in common: labels, dots for the data, and the choice of a logarithmic axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from odr_pyomo.checks.wording import primed
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.drawing import DATA, HELD, literal, log_scale

#: A figure shows no more quantities than this, and says so in its title.
MOST_PANELS = 12
#: Dots are thinned to about this many a panel.
MOST_DOTS = 5000
#: Values span decades where a quarter of them lie below this share of the largest, and the least is far lower still.
CROWDED, LEAST = 0.05, 0.01


def label(result: Analysis, name: str) -> str:
    system = result.findings.problem.system
    return literal(primed(system)[name] if name in system.rates else system.labels.get(name, name), 17, 3)


def time_label(result: Analysis, runs: Sequence[int]) -> str:
    clocks = [clock for run in runs if (clock := new_data.clock_of(result, run))]
    if not clocks:
        return "t"
    if clocks[0].time_origin:
        same = len({clock.time_origin for clock in clocks}) == 1
        return f"{clocks[0].time_unit or 'days'} since {clocks[0].time_origin if same else 'the start'}"
    return clocks[0].time_name


def dots(ax: Any, x: Floats, y: Floats, colour: str, **style: Any) -> None:
    every, size = math.ceil(max(len(x), 1) / MOST_DOTS), 5 if len(x) < 100 else 3 if len(x) < 500 else 2
    ax.plot(x[::every], y[::every], "o", color=colour, mew=0, rasterized=len(x) > 500, **{"ms": size, **style})


def measurements(ax: Any, result: Analysis, x: Floats, rows: Mask, colour: str = DATA, **style: Any) -> None:
    """Those `rows` of the record against `x`, with the values beyond a limit and those set aside marked as such."""
    record = result.findings.problem.record
    for side, marker, text in ((-1, "v", "below this limit"), (1, "^", "above this limit")):
        if (beyond := rows & (record.censoring == side)).any():
            ax.plot(x[beyond], record.value[beyond], marker, color=DATA, mfc="none", ms=5, label=text)
    rows = rows & (record.censoring == 0)
    dots(ax, x[rows], record.value[rows], colour, label="data", **style)
    if len(aside := result.findings.outliers[rows[result.findings.outliers]]):
        ax.plot(x[aside], record.value[aside], "x", color=HELD, label="set aside", zorder=4)


def spans_decades(values: Floats) -> bool:
    """Whether a linear axis would press many of these together, and a logarithmic one can show them all."""
    values = values[np.isfinite(values)]
    if len(values) < 4 or values.min() <= 0:
        return False
    return bool(np.quantile(values, 0.25) < CROWDED * values.max() and values.min() < LEAST * values.max())


def scale_for(ax: Any, values: Floats, which: str = "y") -> None:
    """Make that axis logarithmic if the `values` span decades. A curve that falls far below them is cut off."""
    if spans_decades(values):
        top = getattr(ax, f"get_{which}lim")()[1]
        ax.set(**{f"{which}lim": (np.nanmin(values) / 2, max(top, 1.5 * np.nanmax(values)))})
        log_scale(ax, which)
