"""Records that a random law might have given in place of the data.

The record is cut into windows. Each is simulated several times from the estimated state at its start, at the data's
own times and with their measurement noise. Half a step's noise comes before and after each step of the drift.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.findings import Findings, kept_on_fit
from odr_pyomo.simulation.equations import Equations
from odr_pyomo.simulation.stretch import own_equations

#: The mesh points of a window, the windows, and the records.
LONGEST, MOST_WINDOWS, RECORDS = 1000, 80, 12
#: A step is at most this share of the drift's time scale, and a step of the mesh has at most so many.
STEP, MOST_PARTS = 0.1, 8
#: A copy has run away once it is this many spreads beyond the data.
FAR = 30.0

#: From the time, the states × copies and a step, the states after the noise of that step.
Kick = Callable[[Floats | float, Floats, Floats | float], Floats]


def kicks(findings: Findings, equations: Equations, rng: np.random.Generator) -> Kick:
    """Under the θ and the inputs of `equations`. A positive state whose noise vanishes at zero stays positive."""
    law, system = findings.random_law, findings.problem.system
    assert law is not None
    squares = law.squares()
    sizes = Equations(findings, equations.theta, equations.run, equations.inputs, squares).observe
    vanishes = [
        square != 0 and square.subs(sp.Symbol(s), 0) == 0 for s, square in zip(system.states, squares, strict=True)
    ]
    positive = np.array(vanishes, dtype=bool) & (np.quantile(findings.point.states, 0.02, axis=0) > 0)
    root, lower, upper = np.linalg.cholesky(law.correlation), equations.lower[:, None], system.state_upper[:, None]

    @np.errstate(all="ignore")
    def kick(t: Floats | float, x: Floats, step: Floats | float) -> Floats:
        moved = x + np.sqrt(np.maximum(sizes(t, x), 0.0) * step) * (root @ rng.standard_normal(x.shape))
        moved[positive] = np.abs(moved[positive])
        return np.clip(moved, lower, upper)

    return kick


@dataclass(frozen=True, eq=False)
class RandomRecords:
    """Values are NaN where nothing was measured, beyond the end of a window, and once a copy has run away."""

    #: Rows × windows: the mesh point of each row.
    points: Indices
    #: Columns × rows × windows, and the same for each simulated record.
    data: Floats
    simulated: Floats
    #: The share of the simulated windows that ran away.
    lost: float


def _windows(findings: Findings) -> tuple[Indices, Indices]:
    """The first and the last mesh point of each. Where runs have laws of their own, the first run stands for all."""
    record, system = findings.problem.record, findings.problem.system
    differ = bool(system.inputs) or any(len(own) > 1 for own in system.by_symbol.values())
    ends = [
        (part[0], part[-1])
        for first, last in zip(record.starts[:-1], record.starts[1:], strict=True)
        if not (differ and record.run_of[first])
        for part in np.array_split(np.arange(first, last), math.ceil((last - first) / LONGEST))
    ]
    firsts, lasts = np.array(ends[:: math.ceil(len(ends) / MOST_WINDOWS)]).T
    return firsts, lasts


@kept_on_fit
@np.errstate(all="ignore")
def random_records(findings: Findings) -> RandomRecords:
    problem, record, states = findings.problem, findings.problem.record, findings.point.states
    rng, (firsts, lasts) = np.random.default_rng(0), _windows(findings)
    rows = firsts + np.arange(np.max(lasts - firsts) + 1)[:, None]
    points, count = np.minimum(rows, lasts), len(problem.system.columns)
    value, std = np.full((2, count, len(record.times)), np.nan)
    kept = np.setdiff1d(np.arange(len(record.value)), findings.outliers)
    value[record.column[kept], record.point[kept]] = record.value[kept]
    std[record.column[kept], record.point[kept]] = problem.measurement_std[kept]
    value, std = (np.where(rows <= lasts, table[:, points], np.nan) for table in (value, std))

    equations = own_equations(findings, 0, [column.expression for column in problem.system.columns])
    kick, slope = kicks(findings, equations, rng), equations.slope
    slopes = loss_of(problem).evaluate(findings.point).by_state[: states.shape[1], :, :: 1 + len(states) // 200]
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes.transpose(2, 0, 1), posinf=0, neginf=0))).max(axis=1)
    longest = max(STEP / max(np.quantile(rates, 0.9), 1e-300), np.median(record.steps) / MOST_PARTS)
    centre, reach = states.mean(axis=0)[:, None], (np.ptp(states, axis=0) + FAR * states.std(axis=0))[:, None]
    times, x = np.tile(record.times[points], RECORDS), np.tile(states[firsts].T, RECORDS)
    seen = [equations.observe(times[0], x)]
    for t, gap in zip(times[:-1], np.diff(times, axis=0), strict=True):
        parts = int(np.clip(np.ceil(gap.max() / longest), 1, 20 * MOST_PARTS))
        h = gap / parts
        for start in t + h * (np.arange(parts)[:, None] + 1e-6):
            x = kick(start, x, h / 2)
            x = kick(start + h / 2, x + h * slope(start + h / 2, x + h / 2 * slope(start, x)), h / 2)
        x = np.where((np.abs(x - centre) <= reach).all(axis=0), x, np.nan)
        seen.append(equations.observe(t + gap, x))
    clean = np.array(seen).reshape(len(points), count, RECORDS, -1).transpose(2, 1, 0, 3)
    simulated = clean + std * rng.standard_normal(clean.shape)
    return RandomRecords(points, value, simulated, float(np.isnan(x[0]).mean()))
