"""A simulation is a walk from jump to jump, over stops that no step may cross. This picks who integrates."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.simulation.batch import Batch
from odr_pyomo.simulation.budget import Allowance
from odr_pyomo.simulation.equations import Equations, Jump
from odr_pyomo.simulation.iteration import Iteration
from odr_pyomo.simulation.memory import Remembering
from odr_pyomo.simulation.single import Single
from odr_pyomo.simulation.timing import rounding
from odr_pyomo.simulation.triggers import Triggered

#: The relative error of a step of a forecast, and of the draws for its band.
TOLERANCE, BAND_TOLERANCE = 1e-9, 1e-6
#: A long sampled input is itself far less exact than this, and every sample costs some steps.
MANY_SAMPLES, SAMPLED_TOLERANCE = 1000, 1e-7
#: The evaluations that one trajectory may take, and the steps of a band, each about a minute's work.
MOST_EVALUATIONS, MOST_BAND_STEPS = 10_000_000, 100_000


class Integrator(Protocol):
    #: States × copies.
    x: Floats
    #: The time that the first copy has reached, and why it stopped: "undefined", "runaway" or "slow".
    reached: float
    failure: str | None

    def advance(self, stops: Floats, times: Floats) -> Iterator[Floats]:
        """Go from the first of `stops` to the last. Yield the states at `times`, which lie after the first.

        They come in blocks of times × states × copies, and end early with a `failure`.
        """


def integrator_for(
    equations: Equations, x: Floats, first: float, times: Floats, scale: Floats, **options: Any
) -> Integrator:
    """For the states × copies `x` at the time `first`. See `_continuous` for the `options`."""
    inner: Integrator
    if equations.system.discrete:
        inner = Iteration(equations, x, first, scale, options.get("kick"))
    else:
        smooth = _continuous(equations, x, first, times, scale, **options)
        inner = Triggered(smooth, equations) if equations.triggered else smooth
    return inner if equations.memory is None else Remembering(inner, equations.memory, first)


def _continuous(
    equations: Equations,
    x: Floats,
    first: float,
    times: Floats,
    scale: Floats,
    *,
    kick: Callable[[Floats, float], Floats] | None = None,
    noise_step: float = math.inf,
    rough: tuple[Allowance, float] | None = None,
    usual_gap: Callable[[Floats], Any] = np.median,
) -> Batch | Single:
    """`rough` is a lower budget and a looser tolerance. A pulse is taken to outlast the `usual_gap` of the `times`."""
    last, stops = float(times[-1]), len(equations.stops(first, float(times[-1])))
    # A state that lies far from zero needs more digits, to be as exact in its own motion.
    digits = float(np.clip(30 * np.min(equations.spread / equations.scale), 1e-4, 1))
    if x.shape[1] > 1:
        budget, tolerance = Allowance(last, MOST_BAND_STEPS + 10 * (len(times) + stops), 1000), BAND_TOLERANCE * digits
        return Batch(equations.slope, x, scale, budget, equations.chatter_step, kick, noise_step, tolerance)
    gaps = np.diff(times, prepend=first)
    longest = float(usual_gap(gaps[gaps > 0])) if equations.may_hide_pulses and gaps.any() else math.inf
    budget, tolerance = rough or (Allowance(last, MOST_EVALUATIONS + 1000 * stops, 20_000), TOLERANCE)
    if stops > MANY_SAMPLES and rough is None:
        tolerance = max(tolerance, SAMPLED_TOLERANCE * digits)
    return Single(equations, x, scale, budget, tolerance, longest)


def walk(
    equations: Equations,
    integrator: Integrator,
    first: float,
    times: Floats,
    resets: Mapping[float, Jump] | None = None,
) -> Iterator[Floats]:
    """The states at the rising `times`, from `first` on, in blocks of times × states × copies.

    `resets` are further jumps, which follow the equations' own.
    """
    last = float(times[-1])
    stops, jumps, resets = equations.stops(first, last), equations.jumps(first, last, integrator.x), resets or {}
    now = integrator.reached = first
    # Only rounding parts the two sides of a switch, or of an event. No step is taken between them.
    marks = np.unique([first, *stops, *jumps, last])
    close = np.flatnonzero(np.diff(marks) <= 4 * rounding(marks[1:]))
    for end in sorted({first, *jumps, *resets, last, *marks[close].tolist(), *marks[close + 1].tolist()}):
        if now < end <= now + 4 * rounding(end) and len(close):
            yield from (integrator.x[None].copy() for _ in times[(times > now) & (times < end)])
        elif end > now:
            own, inside = stops[(stops > now) & (stops < end)], times[(times > now) & (times < end)]
            yield from integrator.advance(np.concatenate([[now], own, [end]]), inside)
            if integrator.failure:
                return
        now = end
        for jump in (table[end] for table in (jumps, resets) if end in table):
            integrator.x = jump(integrator.x)
        if times[min(np.searchsorted(times, end), len(times) - 1)] == end:
            yield integrator.x[None].copy()
