"""The fitted equations, run over the fitted data from the estimated first state and never corrected.

No model follows a whole record of chaos, or of motion that only noise keeps up. There the record is cut into
stretches, each run from the estimated state at its start:

    chaos            as long as a small error takes to grow tenfold, which depends on the model and not on the fit
    process noise    the longest of a quarter, an eighth, ... of a run over which a quarter of the motion is missed

Noise that only stands in for a misfit is no reason to cut a run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odr_pyomo.objective.evaluation import partials
from odr_pyomo.objective.innovations import left_over
from odr_pyomo.objective.loss import loss_of, predecessors
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.cache import Cache
from odr_pyomo.problem.findings import Findings, kept_on_fit
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.formulas.functions import at_present
from odr_pyomo.simulation.budget import Allowance
from odr_pyomo.simulation.stretch import first_points, followed, own_equations

#: Of a longer record, only the first so many mesh points and runs are used.
MOST_POINTS, MOST_RUNS, MOST_STRETCHES = 30_000, 100, 64
#: An error up to this multiple of the noise is no error of the model's.
AT_NOISE = 1.15
#: A twin starts this share of each state's spread away. Under chaos, that grows by these factors.
NUDGE, SENSITIVE, SATURATED = 1e-4, 100.0, 1000.0
MISSED = 0.25


@dataclass(frozen=True, eq=False)
class FreeRun:
    """Vectors are by column. An error is NaN where the equations blow up."""

    findings: Findings
    #: The first and the last mesh point of each stretch.
    stretches: tuple[tuple[int, int], ...]
    #: Mesh points × columns. The first point of a stretch belongs to the one before, if there is one.
    values: Floats
    #: What keeps the stretches shorter than the runs: "chaos", "process noise" or "length".
    limit: str | None = None
    #: With a `limit`, the free run without it.
    whole: FreeRun | None = None
    #: Whether it was tried for chaos, and has none.
    calm: bool = False

    @property
    def horizon(self) -> float:
        times = self.findings.problem.record.times
        return max((float(times[last] - times[first]) for first, last in self.stretches), default=0.0)

    @cached_property
    def _scored(self) -> Mask:
        record = self.findings.problem.record
        covered = np.zeros(len(record.times), dtype=bool)
        for first, last in self.stretches:
            covered[first + (self.whole is not None) : last + 1] = True
        return covered[record.point] & regular(self.findings)

    def mean_square(self, errors: Floats) -> Floats:
        """Of values by measurement, over those that are scored."""
        column, count = self.findings.problem.record.column[self._scored], self.values.shape[1]
        with np.errstate(all="ignore"):
            return np.bincount(column, errors[self._scored] ** 2, count) / np.bincount(column, minlength=count)

    @cached_property
    def errors(self) -> Floats:
        record = self.findings.problem.record
        return record.value - self.values[record.point, record.column]

    @cached_property
    def rmse(self) -> Floats:
        return np.sqrt(self.mean_square(self.errors))

    @cached_property
    def variance(self) -> Floats:
        record = self.findings.problem.record
        column, value = record.column[self._scored], record.value[self._scored]
        return np.array([value[column == c].var() if c in column else np.nan for c in range(self.values.shape[1])])

    @property
    @np.errstate(all="ignore")
    def r2(self) -> Floats:
        return 1.0 - self.rmse**2.0 / self.variance

    @cached_property
    def noise(self) -> Floats:
        """The error of a perfect model. Slow errors may be a misfit in disguise, and count only for what is new."""
        problem, record = self.findings.problem, self.findings.problem.record
        noise = np.sqrt(self.mean_square(problem.measurement_std) * (1 - problem.correlation**2))
        before, kept = predecessors(record), regular(self.findings)
        for c in range(len(noise)):
            later = np.flatnonzero((record.column == c) & (before >= 0) & kept & kept[before])
            new, old = self.fit_errors[later], self.fit_errors[later - 1]
            if len(later) > 10 and new @ old > max(0.3, 3 / math.sqrt(len(later))) * (new @ new):
                noise[c] = min(noise[c], math.sqrt(np.mean((new - old) ** 2) / 2))
        return noise

    @cached_property
    @np.errstate(all="ignore")
    def fit_errors(self) -> Floats:
        return loss_of(self.findings.problem).errors(self.findings.point)

    @cached_property
    def unexplained(self) -> Floats:
        return self.share_of(self.rmse)

    @np.errstate(all="ignore")
    def share_of(self, rmse: Floats, at_noise: float = AT_NOISE) -> Floats:
        """The share of each column's motion, which is its variance beyond the noise, that errors of this size miss."""
        motion = np.maximum(self.variance - self.noise**2, self.variance / 10)
        share = np.where(rmse <= at_noise * self.noise, 0.0, (rmse**2 - self.noise**2) / motion)
        return np.where(np.isnan(self.variance), 0.0, np.where(np.isnan(share), np.inf, share))


def regular(findings: Findings) -> Mask:
    """The measurements that give a value and were not set aside."""
    kept = findings.problem.record.censoring == 0
    kept[findings.outliers] = False
    return kept


def changing_inputs(findings: Findings) -> list[str]:
    """The inputs that change within some run."""
    runs = findings.problem.record.runs
    return [u for k, u in enumerate(findings.problem.system.inputs) if any(np.ptp(r.signals[k].values) for r in runs)]


def idle(findings: Findings) -> list[int]:
    """The states whose rate depends on nothing. A constant drift may be chance, but an acceleration is a law."""
    system = findings.problem.system
    sides = system.right_hand_side(findings.point.theta, findings.problem.active)
    moving = {*system.states, *system.inputs, system.time}
    accelerated = [state in system.rates and side != 0 for state, side in zip(system.states, sides, strict=True)]
    return [d for d, side in enumerate(sides) if not (symbol_names(side) & moving or accelerated[d])]


def _walks(findings: Findings) -> set[int]:
    """The states that only noise moves."""
    return {d for d in idle(findings) if findings.problem.process_noise[d]}


def _lawless(findings: Findings) -> Mask:
    """The columns that measure such a state, or its integral."""
    system = findings.problem.system
    return np.isin(system.direct, [system.root(d) for d in _walks(findings)])


def _noise_may_cut(findings: Findings) -> bool:
    """A drive should keep a model near its data. A measured random walk is no law, over any stretch."""
    return bool(findings.problem.process_noise.any() and not (changing_inputs(findings) or _lawless(findings).any()))


@kept_on_fit
def is_random(findings: Findings) -> bool:
    """Whether the process noise is really there: it leaves independent errors, or is that of a rate that wanders."""
    system = findings.problem.system
    wanders = any(system.states[d] not in system.rates for d in _walks(findings))
    return _noise_may_cut(findings) and (wanders or not left_over(findings.problem, findings.point))


@kept_on_fit
@np.errstate(all="ignore")
def short_range(findings: Findings) -> float | None:
    """For equations that noise keeps near the data, the length of the stretches over which they hold without it."""
    free = free_run(findings)
    part = _Runner(findings).cut_by_error(free.whole or free) if _noise_may_cut(findings) and free.stretches else None
    return part.horizon if part else None


def free_run(findings: Findings) -> FreeRun:
    """It is kept with the solution, for the checks and the text both ask."""
    cache = findings.problem.__dict__.setdefault("_free_run", Cache())
    return cache.recent(FreeRun, (findings.point,), lambda: _Runner(findings).best(), 1)


@kept_on_fit
@np.errstate(all="ignore")
def predictable_run(findings: Findings) -> FreeRun:
    """The free run, cut into stretches under chaos even where it follows the whole record.

    It can do so only because its start was fitted to the last digit, and so any change of the model would derail it.
    """
    free = free_run(findings)
    if free.limit == "chaos" or free.calm or not free.stretches or not np.isfinite(free.rmse).any():
        return free
    runner = _Runner(findings)
    return runner.cut_by_chaos(free, runner.over(free.stretches)[1]) or free


@np.errstate(all="ignore")
def rerun(findings: Findings, stretches: Sequence[tuple[int, int]]) -> FreeRun:
    """The equations over each of `stretches`, from the state that `findings` have at its first mesh point."""
    return _Runner(findings).over(stretches)[0]


class _Runner:
    def __init__(self, findings: Findings) -> None:
        self.findings, self.record, self.system = findings, findings.problem.record, findings.problem.system
        record, columns = self.record, [column.expression for column in self.system.columns]
        self.equations = [own_equations(findings, r, columns) for r in range(len(record.runs))[:MOST_RUNS]]
        firsts = np.maximum(record.restarts[:-1], first_points(findings.problem)[record.run_of[record.restarts[:-1]]])
        spans = zip(firsts.tolist(), (record.restarts[1:] - 1).tolist(), strict=True)
        own = [(first, last) for first, last in spans if first < last and record.run_of[first] < MOST_RUNS]
        most = MOST_POINTS if len(record.times) <= MOST_POINTS else max(MOST_POINTS // len(own), 200)
        self.spans = [(first, min(last, first + most)) for first, last in own]
        self.cut = self.spans != own
        self.scale = self.equations[0].scale
        self.tolerance = float(np.clip(1e-3 * np.min(findings.problem.state_std / self.scale), 1e-10, 1e-6))

    @np.errstate(all="ignore")
    def best(self) -> FreeRun:
        findings = self.findings
        whole, path = self.over(self.spans)
        whole = replace(whole, limit="length") if self.cut or whole.stretches != tuple(self.spans) else whole
        fitted = np.sqrt(whole.mean_square(whole.fit_errors))
        follows = whole.rmse <= AT_NOISE * np.maximum(fitted, whole.noise)
        if not whole.stretches or np.all(follows | _lawless(findings)):
            return whole
        if self.system.wandering and self.findings.problem.process_noise.any():  # it is random by declaration
            return (whole.unexplained.max() > MISSED and self.cut_by_error(whole)) or whole
        run = (self.cut_by_chaos(whole, path) or replace(whole, calm=True)) if np.isfinite(whole.rmse).all() else whole
        if run.unexplained.max() > MISSED and is_random(findings):
            return self.cut_by_error(whole, at_worst=1.0) or run
        return run

    def cut_by_error(self, whole: FreeRun, at_worst: float = 2 * MISSED) -> FreeRun | None:
        """The shortest stretches, of a sample or two, may miss the share `at_worst`."""
        samples = len(np.unique(self.record.point)) / len(self.spans)
        for halvings in range(2, last := int(math.log2(max(samples, 8))) + 1):
            part = self._in_stretches(whole.horizon / 2**halvings, "process noise", whole)
            if part.unexplained.max() <= (at_worst if halvings == last - 1 else MISSED):
                return part
        return None

    def cut_by_chaos(self, whole: FreeRun, path: Floats) -> FreeRun | None:
        horizon = self._tenfold(whole, path)
        return self._in_stretches(horizon, "chaos", whole) if horizon else None

    def _tenfold(self, whole: FreeRun, path: Floats) -> float | None:
        """The time in which a small error grows tenfold, if the equations are nonlinear and it grows that far."""
        sides = self.system.right_hand_side(self.findings.point.theta, self.findings.problem.active)
        states = set(self.system.states)
        slopes = (slope for side in sides for name, slope in partials(at_present(side)).items() if name in states)
        room = len(states) > 1 or self.equations[0].has_memory or self.system.discrete
        if not (room and any(symbol_names(slope) & states for slope in slopes)):
            return None
        times, spread = self.record.times, self.equations[0].spread
        first, last = max(whole.stretches, key=lambda ends: times[ends[1]] - times[ends[0]])
        twin = self._states(first, last, NUDGE * spread * np.cos(np.arange(len(spread))))[0]
        growth = np.abs((twin - path[first : first + len(twin)]) / spread).max(axis=1) / NUDGE
        # A state that is still growing from a seed carries its error along, and is no sign of chaos.
        travelled = np.abs(np.diff(path[first : first + len(twin)], axis=0) / spread).sum(axis=0).max()
        if not growth.max() > SENSITIVE or travelled < 10:
            return None
        reached = min(float(growth.max()), SATURATED)
        return float(times[first + np.argmax(growth >= reached)] - times[first]) / math.log10(reached)

    def _in_stretches(self, horizon: float, limit: str, whole: FreeRun) -> FreeRun:
        times, stretches = self.record.times, []
        for first, last in self.spans:
            while first < last:
                end = first + int(np.searchsorted(times[first : last + 1], times[first] + 1.001 * horizon)) - 1
                stretches.append((first, first := max(end, first + 1)))
        return replace(self.over(stretches[:: math.ceil(len(stretches) / MOST_STRETCHES)])[0], limit=limit, whole=whole)

    def over(self, stretches: Sequence[tuple[int, int]]) -> tuple[FreeRun, Floats]:
        """With the states on the mesh. A stretch that would take too long is cut short."""
        record, done = self.record, []
        path = np.full(self.findings.point.states.shape, np.nan)
        values = np.full((len(path), len(self.system.columns)), np.nan)
        for first, last in reversed(stretches):
            states, slow = self._states(first, last, 0.0)
            rows = slice(first, first + len(states))
            path[rows] = states
            values[rows] = self.equations[record.run_of[first]].observe(record.times[rows], states.T).T
            values[rows.stop : last + 1] = np.nan
            done += [(first, rows.stop - 1 if slow else last)] * (len(states) > 1 or not slow)
        return FreeRun(self.findings, tuple(reversed(done)), values), path

    def _states(self, first: int, last: int, nudge: Floats | float) -> tuple[Floats, bool]:
        """From one mesh point to another, as far as they get, and whether it is for the work that they stop."""
        equations, times = self.equations[self.record.run_of[first]], self.record.times[first : last + 1]
        rough = Allowance(float(times[-1]), 200_000 + 200 * len(times), 20_000), self.tolerance
        states, ended = followed(equations, self.findings.point.states[first] + nudge, times, self.scale, rough=rough)
        return states, ended.failure == "slow"
