"""A band is no narrower than the errors that the equations have made in held-out rows, or on their own.

Those errors are taken by the time since the forecast began. Where they were still growing at the end, they go on
growing as they did, up to twice the column's spread or their own size. With no input to lead the equations back, they
grow at least as a random walk does. A misfit of terms that were found in time grows as a wrong slope would.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.checks.held_out import HeldOut, held_out
from odr_pyomo.checks.misfit import follows_the_clock
from odr_pyomo.objective.innovations import SIGNIFICANT
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.results.predict.draws import Draws, band
from odr_pyomo.simulation.free_run import changing_inputs, is_random

#: The held-out rows are taken in this many groups, from early to late.
GROUPS = 3
#: A 95% band is this many standard deviations wide.
WIDTH = 3.92


def with_misfit(fitted: Findings, draws: Draws, times: Floats, noise: Floats | None = None) -> Iterator[Floats]:
    """The blocks of `draws.drawn`, each spread as far as it needs. `noise` is what the caller will add, by column."""
    if not draws.samples:
        return
    # The errors of a random law are its own noise, which the draws hold.
    if (fitted.random_law is not None or is_random(fitted)) and not follows_the_clock(fitted):
        yield from draws.drawn(times)
        return
    held, system, count = held_out(fitted), fitted.problem.system, 0
    noise = held.free.noise if noise is None else noise
    chance = 1 + SIGNIFICANT / np.sqrt(2 * np.bincount(fitted.problem.record.column))
    beyond = (held.free.unexplained > 0) & ~(held.free.rmse < chance * held.free.noise)
    missing = np.flatnonzero((held.unexplained > 0) | beyond).tolist()
    floors = {c: mean_square(held, c, times - draws.scenario.time) - noise[c] ** 2 for c in missing}
    units = {c: draws.rng.standard_normal(draws.samples) for c in missing}
    for block in draws.drawn(times):
        rows, count = slice(count, count + len(block)), count + len(block)
        for c, floor in floors.items():
            own, d = block[:, draws.names.index(system.columns[c].name)], system.direct[c]
            lacking = np.fmax(floor[rows] - (np.ptp(band(own), axis=0) / WIDTH) ** 2, 0.0)
            own += np.sqrt(lacking)[:, None] * units[c]
            if d >= 0:
                np.clip(own, system.state_lower[d], system.state_upper[d], out=own)
        yield block


def mean_square(held: HeldOut, c: int, leads: Floats) -> Floats:
    """Of the errors to expect in column `c`, so long after the start of a forecast."""
    own, free = np.flatnonzero(held.columns == c), held.free
    most = 4 * float(free.variance[c])
    whole = float(np.fmin(free.rmse[c] ** 2, most))
    if not len(own):
        return np.full(len(leads), whole)
    groups = np.array_split(own[np.argsort(held.leads[own], kind="stable")], min(GROUPS, len(own)))
    middles = np.array([held.leads[group].mean() for group in groups])
    seen = np.array([np.mean(held.errors[group] ** 2) for group in groups])
    seen = np.where(np.isfinite(seen), seen, most)
    most = max(most, 4 * float(seen.max()))
    growing = len(seen) == GROUPS and bool(np.all(np.diff(seen) > 0)) and middles[-1] > middles[0]
    power = min(np.log(seen[-1] / seen[0]) / np.log(middles[-1] / middles[0]), 2.0) if growing else 0.0
    power = 2.0 if follows_the_clock(held.findings) else power if changing_inputs(held.findings) else max(power, 1.0)
    levels = np.maximum.accumulate(seen)
    # Process noise gives a forecast a start at the data. Exact equations are as far off there as anywhere.
    first = 0.0 if held.findings.problem.process_noise.any() else min(whole, levels[0])
    levels[-1] = max(levels[-1], whole)
    grown = np.interp(leads, [0.0, *middles], [first, *levels]) * np.maximum(leads / middles[-1], 1.0) ** power
    return np.minimum(grown, most)
