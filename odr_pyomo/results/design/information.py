"""What an experiment would tell of θ, if one model is true: the Fisher information of its measurements.

    F = Σ_t Sᵀ S,        S = ∂(measurements at t, in units of their noise) / ∂(θ, start)

The next analysis will estimate the start too, so that is integrated out. S comes from central differences between
copies of the experiment that are integrated side by side, with the integrator of the forecasts.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.results.design.ranges import Ranges
from odr_pyomo.results.design.rivals import Rivals
from odr_pyomo.results.predict.new_run import measurement_std
from odr_pyomo.simulation.equations import Equations
from odr_pyomo.simulation.timing import SCHEDULE, EventSchedule, run_constants, value_of
from odr_pyomo.simulation.walk import integrator_for, walk

#: A difference is this share of a standard error, and at most that share of the value.
STEP, LARGEST_STEP = 0.02, 0.003
#: A sample counts only if the differences to either side agree within this share.
AGREEMENT = 0.2
#: Once an error in the start has grown by this factor, as under chaos, differences no longer give slopes.
MOST_GROWTH = 300.0
#: Nothing is expected of a model beyond this multiple of the largest values in the data and the ranges.
FARTHEST = 10.0
#: A call for slopes costs as much as this many more copies.
OVERHEAD = 1000


def predictions(
    findings: Findings, ranges: Ranges, theta: Floats, starts: Floats, points: Floats, t: Floats
) -> tuple[Floats, int]:
    """Times × measured columns × copies, and NaN from where a copy blows up. Also how many slopes that took.

    Each copy has a column of `theta` and of `starts`, and the inputs of a row of `points`.
    """
    system, record = findings.problem.system, findings.problem.record
    # The integrator stops when its first copy does, so that one starts where the model is known to hold.
    starts = np.column_stack([findings.point.states[record.edges[ranges.run]], starts])
    theta, points = np.column_stack([theta[:, 0], theta]), np.vstack([np.full(ranges.size, 0.5), points])
    inputs: dict[str, Any] = {**ranges.given, **ranges.inputs(points)}
    inputs[SCHEDULE] = EventSchedule(system.events, findings.planned_events(ranges.run))
    equations = Equations(findings, theta, ranges.run, inputs, [column.expression for column in system.columns])
    # No step may cross a change of an input, or its delayed arrival.
    known = equations.constants | run_constants(system, inputs, ranges.first)
    calls = system.delays(findings.problem.active)
    lags = np.unique(np.concatenate([[0.0], *(np.ravel(value_of(call.args[1], known)) for call in calls)]))
    changes = np.concatenate([t, *(np.add.outer(u.times, lags).ravel() for u in ranges.free.values())])
    times = np.unique(changes[changes <= t[-1]])
    scale = np.maximum(equations.scale, np.abs(starts).max(axis=1))
    slope, slopes_taken = equations.slope, itertools.count()

    def counted(now: Any, x: Floats) -> Floats:
        next(slopes_taken)
        return slope(now, x)

    equations.slope = counted
    integrator = integrator_for(equations, starts, ranges.first, times, scale)
    states, reached = np.full((len(times), *starts.shape), np.nan), 0
    with np.errstate(all="ignore"):
        for block in walk(equations, integrator, ranges.first, times):
            states[reached : reached + len(block)], reached = block, reached + len(block)
        values = equations.observe(times[:, None], states.transpose(1, 0, 2)).transpose(1, 0, 2)
    return values[np.searchsorted(times, t), :, 1:], next(slopes_taken)


class Information:
    """For the experiments `points` under the rival `model`."""

    @np.errstate(all="ignore")
    def __init__(self, rivals: Rivals, model: int, ranges: Ranges, points: Floats, times: Floats) -> None:
        findings, problem = rivals.as_findings(rivals.active.any(axis=0)), rivals.findings.problem
        self.size, states = len(rivals.index), len(problem.system.states)
        steps = np.append(_steps(rivals), STEP * problem.state_std)
        nudges = np.column_stack([np.zeros(len(steps)), np.diag(steps), -np.diag(steps)])
        theta, count = np.repeat(rivals.theta[model, :, None], nudges.shape[1], axis=1), len(points)
        theta[rivals.index] += nudges[: self.size]
        starts = (ranges.starts(points)[:, :, None] + nudges[self.size :, None]).reshape(states, -1)
        copies = np.repeat(points, nudges.shape[1], axis=0)
        values, calls = predictions(findings, ranges, np.tile(theta, count), starts, copies, times)
        #: What this cost, in slopes of one copy. Unlike a time, it is the same on every machine.
        self.work = calls * (len(copies) + OVERHEAD)
        values = values.reshape(len(times), -1, count, nudges.shape[1]).transpose(2, 0, 1, 3)
        best, columns = values[..., 0], np.arange(values.shape[2])
        #: Which experiments this model survives.
        self.finite = np.isfinite(best).all(axis=(1, 2))

        up, down = np.split(
            (values[..., 1:] - values[..., :1]) / measurement_std(findings, columns, best)[..., None], 2, -1
        )
        changes = (up - down) / 2
        record, direct = problem.record, problem.system.direct
        largest = np.array([np.abs(record.value[record.column == c]).max() for c in columns])
        largest = np.maximum(largest, np.maximum(np.abs(ranges.low), np.abs(ranges.high))[direct] * (direct >= 0))
        growth = np.abs(values[..., 1 + self.size : 1 + len(steps)] - values[..., :1]) / findings.noise[:, None] / STEP
        trusted = (growth < MOST_GROWTH).all(axis=(2, 3)) & (np.abs(best) < FARTHEST * largest).all(axis=2)
        trusted = np.logical_and.accumulate(trusted & np.isfinite(changes).all(axis=(2, 3)), axis=1)
        # An error of the integrator, as at a jump, would pass for a great deal of information.
        usual = np.sqrt(
            np.mean(np.where(trusted[:, :, None, None], np.minimum(up**2, down**2), 0), (1, 2), keepdims=True)
        )
        trusted = trusted & (np.abs(up + down) <= AGREEMENT * np.maximum(np.abs(changes), usual) + 1e-9).all(
            axis=(2, 3)
        )
        #: Experiments × times × columns × (θ, start).
        self.slopes = np.where(trusted[:, :, None, None], changes / steps, 0.0)
        self._start_precision = _start_std(rivals.findings, ranges) ** -2

    def total(self, weights: Floats) -> Floats:
        """F over (θ, start) for each experiment, with the measurements at each time counted `weights` times."""
        rows = (self.slopes * np.sqrt(weights)[:, None, None]).reshape(len(self.slopes), -1, self.slopes.shape[-1])
        return rows.transpose(0, 2, 1) @ rows

    def of_theta(self, total: Floats) -> Floats:
        """`total` with the start integrated out."""
        n = self.size
        start = total[..., n:, n:] + np.diag(self._start_precision)
        return total[..., :n, :n] - total[..., :n, n:] @ np.linalg.solve(start, total[..., n:, :n])


def _steps(rivals: Rivals) -> Floats:
    std = np.sqrt(np.maximum(rivals.covariance.diagonal(axis1=1, axis2=2), 0.0))
    size = np.abs(rivals.theta[:, rivals.index]).max(axis=0)
    least = np.where(std > 1e-9 * size, std, np.inf).min(axis=0)
    steps = np.minimum(STEP * least, LARGEST_STEP * np.maximum(size, np.where(np.isfinite(least), least, 0.0)))
    return np.where(steps > 0, steps, 1e-6)


def _start_std(findings: Findings, ranges: Ranges) -> Floats:
    """How well the next analysis will know the start before it sees the data: not at all, unless it is declared."""
    problem, record = findings.problem, findings.problem.record
    std = np.ptp(findings.point.states, axis=0) + ranges.high - ranges.low + 10 * problem.state_std
    known = record.known[record.edges[ranges.run]]
    unknown, tight = np.isnan(known), 1e-3 * problem.state_std
    std = np.where(unknown, std, tight)
    std[problem.system.effect_states] = np.maximum(problem.spreads, 1e-6)
    return std
