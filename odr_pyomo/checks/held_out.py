"""Forecasts of the last quarter of each run, with coefficients that were fitted to the rest.

The terms stay as they were chosen. The refit begins at the reported fit, and gives the late rows next to no weight.
Each forecast starts from the state that the early rows give. Where the free run is cut into stretches, so is the
forecast, and a later stretch starts from the reported state.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odr_pyomo.objective.descent import Backtracking, Trial, descend
from odr_pyomo.objective.likelihood import IGNORED
from odr_pyomo.objective.linearisation import Linearisation, Step
from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.findings import Findings, kept_on_fit
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.simulation.free_run import FreeRun, free_run, predictable_run, regular, rerun

#: The share of each run's sample times that is held out, and the fewest times that a run needs to spare any.
SHARE, FEWEST = 0.25, 4
#: A forecast also carries the errors of the coefficients, so up to this multiple of the noise it misses nothing.
AT_NOISE = 2.0
#: The most steps of the refit, and the nats that its last may promise.
STEPS, SETTLED = 12, 0.5


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Vectors are by column. An error is NaN where the equations blow up."""

    free: FreeRun
    #: The first and the last mesh point of each part that was held out, and of each forecast within those.
    spans: tuple[tuple[int, int], ...]
    stretches: tuple[tuple[int, int], ...]
    #: The measurements that were forecast, each with its error and the time since its forecast began.
    rows: Indices
    errors: Floats
    leads: Floats

    @property
    def findings(self) -> Findings:
        return self.free.findings

    @property
    def columns(self) -> Indices:
        return self.findings.problem.record.column[self.rows]

    @cached_property
    def counts(self) -> Indices:
        return np.bincount(self.columns, minlength=len(self.free.rmse))

    @np.errstate(all="ignore")
    def rms(self, errors: Floats) -> Floats:
        """Of one value for each of the `rows`."""
        return np.sqrt(np.bincount(self.columns, errors**2, len(self.counts)) / self.counts)

    @cached_property
    def rmse(self) -> Floats:
        return self.rms(self.errors)

    @cached_property
    def unexplained(self) -> Floats:
        """As for the free run. Noise that grows with the signal may be larger in these rows than in the rest."""
        std, run = self.findings.problem.measurement_std, self.free
        louder = np.fmax(self.rms(std[self.rows]) / np.sqrt(run.mean_square(std)), 1.0)
        return np.where(self.counts > 0, run.share_of(self.rmse / louder, AT_NOISE), 0.0)


@kept_on_fit
@np.errstate(all="ignore")
def held_out(findings: Findings) -> HeldOut:
    free, record = free_run(findings), findings.problem.record
    spans, times = [], np.unique(record.point)
    for first, last in (free.whole or free).stretches:
        if len(own := times[(times >= first) & (times <= last)]) >= FEWEST:
            spans.append((int(own[-1 - round(SHARE * len(own))]), last))
    early = replace(findings, point=_fitted_without(findings, spans))

    def over(run: FreeRun) -> HeldOut:
        overlaps = ((max(first, cut), min(last, end)) for cut, end in spans for first, last in run.stretches)
        forecast = rerun(early, [(first, last) for first, last in overlaps if first < last])
        starts = _within(forecast.stretches, len(record.times))[record.point]
        rows = np.flatnonzero((starts >= 0) & regular(findings))
        leads = record.times[record.point[rows]] - record.times[starts[rows]]
        return HeldOut(free, tuple(spans), forecast.stretches, rows, forecast.errors[rows], leads)

    found = over(free)
    return (
        over(predictable_run(findings)) if found.unexplained.any() and predictable_run(findings) is not free else found
    )


def _within(stretches: Sequence[tuple[int, int]], count: int) -> Indices:
    """For each of `count` mesh points, the first point of the stretch that leads to it, or -1."""
    starts = np.full(count, -1)
    for first, last in stretches:
        starts[first + 1 : last + 1] = first
    return starts


def _fitted_without(findings: Findings, spans: Sequence[tuple[int, int]]) -> Point:
    """θ, and the states where the `spans` begin, without their rows. What only those inform keeps its value."""
    problem, point, record = findings.problem, findings.point, findings.problem.record
    after = _within(spans, len(record.times)) >= 0
    late, steps = after[record.point], np.where(record.steps > 0, record.steps, np.inf) ** (not problem.system.discrete)
    # The equations are let go there too, or the late states would have to follow a forecast that may blow up.
    loose = np.outer(np.roll(after, -1) / steps, IGNORED**2 * problem.state_std * problem.system.dynamic)
    problem = replace(
        problem,
        measurement_std=problem.measurement_std * np.where(late, IGNORED, 1.0),
        working=problem.working and replace(problem.working, std=problem.working.std * np.where(late, IGNORED, 1.0)),
        dynamics_std=problem.dynamics_std + loose,
        prior_mean=point.theta,
        # What process noise adds to the loss holds for the whole record, and would pull on a part of it.
        process_noise=0 * problem.process_noise,
        tangent=None,
    )
    refit, states, cuts = _refitted(problem, point), point.states.copy(), [cut for cut, _ in spans]
    states[cuts] = refit.states[cuts]
    return replace(point, states=states, theta=refit.theta)


def _refitted(problem: Problem, point: Point) -> Point:
    """By steps of the linearisation alone, so that the grade needs no solver."""
    loss = Loss(problem)

    def at(start: Point) -> tuple[Point, Step] | None:
        try:
            return start, Linearisation(loss, start).step
        except np.linalg.LinAlgError:
            return None

    def settled(step: Step) -> bool:
        return step.quadratic.value - step.minimum.loss < SETTLED

    def attempt(here: tuple[Point, Step], share: float) -> Trial[tuple[Point, Step]] | None:
        start, step = here
        if settled(step):
            return None
        there = at(start.towards(step.point, share))
        return Trial(step.quadratic.value - there[1].quadratic.value, lambda: there) if there else Trial()

    if (first := at(point)) is None:
        return point
    (point, step), _ = descend(first, attempt, Backtracking(), trials=STEPS - 1)
    return step.point if settled(step) else point
