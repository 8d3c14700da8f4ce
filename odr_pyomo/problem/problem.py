"""The general problem: runs on their meshes, a system, and a σ for every residual.

    L(X, θ) = ½ Σ ((y − h(X)) / measurement_std)² + ½ Σ (η / dynamics_std)² + ½ Σ ((θ − mean) / prior_std)²

η is the residual of the differential equations under a discretisation rule.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.events import Occurrence, instants
from odr_pyomo.problem.experiment import Working, effect_covariance
from odr_pyomo.problem.interpolation import CURVES
from odr_pyomo.problem.system import System
from odr_pyomo.problem.tangent import Tangent


@dataclass(frozen=True)
class Rule:
    """How the differential equations become residuals on a mesh."""

    name: str = "integral"
    #: The order of accuracy of the integral rule or of the central differences.
    order: int = 6
    #: The weak form's window in mesh points, and p and q of its test function (tᵠ − 1)ᴾ.
    window: int = 21
    p: int = 4
    q: int = 2


@dataclass(frozen=True, eq=False)
class Signal:
    """A known function of time, from samples: held, joined by lines, or along one of the `CURVES`."""

    times: Floats
    values: Floats
    interpolation: str = "hold"

    @cached_property
    def _curve(self) -> Callable[[Floats], Floats]:
        return CURVES[self.interpolation](self.times, self.values)

    def __call__(self, times: Floats) -> Floats:
        if self.interpolation == "hold":
            return self.values[np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)]
        at_samples = self.interpolation != "denoised" and np.array_equal(times, self.times)
        if self.interpolation == "linear" or len(self.times) < 3 or at_samples:
            return np.interp(times, self.times, self.values)
        return self._curve(np.clip(times, self.times[0], self.times[-1]))

    @property
    def jumps(self) -> Floats:
        """The times at which the signal is discontinuous."""
        return self.times[1:][np.diff(self.values) != 0] if self.interpolation == "hold" else np.empty(0)


@dataclass(frozen=True, eq=False)
class Run:
    """One run. Its measurements are sorted by column, then by time, and each sits on a mesh point."""

    name: str
    mesh: Floats
    time: Floats
    column: Indices
    value: Floats
    #: The states known exactly at the first mesh point, and guesses of others there. NaN where there is none.
    initial: Floats
    guess: Floats
    signals: tuple[Signal, ...] = ()
    #: The mesh points after which the states start afresh: no equation spans the step that follows one.
    breaks: tuple[float, ...] = ()
    #: For each measurement, −1 where it is only known to lie below `value`, 1 above it, and else 0.
    censoring: Indices | None = None
    #: When each event happens, also after the last measurement.
    events: tuple[Occurrence, ...] = ()
    #: The times at which f is known not to be smooth, beside the jumps of held inputs. f is taken after each.
    switches: tuple[float, ...] = ()
    #: The switches whose time is estimated, where the estimate last stood. Each lies in a short step of its own,
    #: which reaches `leeway` to either side, so that no stencil carries its jump to a sample.
    estimated_switches: tuple[float, ...] = ()
    leeway: float = 0.0
    #: For how long the delays look back to before the run, where no history is declared.
    lead_in: float = 0.0
    #: How fast each variable that a threshold watches was last seen to move.
    speeds: dict[str, Signal] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Whoever makes the mesh, it lands on every event and switch within it."""
        if self.events or self.switches or self.estimated_switches:
            switches = [t for t in (*self.switches, *self.around_estimates) if self.mesh[0] < t < self.mesh[-1]]
            points = np.concatenate([switches, *(points for points, _ in self.instants)])
            object.__setattr__(self, "mesh", np.union1d(self.mesh, points))

    @cached_property
    def instants(self) -> list[tuple[Floats, list[Occurrence]]]:
        """The events within the mesh: see `events.instants`."""
        first, last = self.mesh[[0, -1]]
        return [(points, together) for points, together in instants(self.events) if first <= points[-1] <= last]

    @cached_property
    def links(self) -> Floats:
        """The mesh points whose next one belongs to the same instant."""
        return np.concatenate([[], *(points[:-1] for points, _ in self.instants)])

    @property
    def distinct_times(self) -> Floats:
        """The mesh, with one point for each instant."""
        return np.setdiff1d(self.mesh, self.links)

    @cached_property
    def around_estimates(self) -> Floats:
        """The ends of the steps that hold the estimated switches. A sample within one divides it."""
        if not self.estimated_switches:
            return np.empty(0)
        centres, samples = np.array(self.estimated_switches), np.unique(self.time)
        low, high = centres - self.leeway, centres + self.leeway
        return np.unique([*low, *high, *samples[np.searchsorted(low, samples) > np.searchsorted(high, samples)]])

    @property
    def corners(self) -> Floats:
        """The times at which f is not smooth, though the states go on."""
        held = (signal.jumps for signal in self.signals if len(signal.times) > 1)
        return np.concatenate([self.switches, self.around_estimates, *held])

    def in_break(self, times: Floats) -> Mask:
        """Which `times` lie strictly within such a step."""
        before = self.mesh[np.maximum(np.searchsorted(self.mesh, times, "right") - 1, 0)]
        return np.isin(before, self.breaks) & (times > before)


@dataclass(frozen=True, eq=False)
class Record:
    """All runs, end to end: their mesh points are numbered in one sequence, and so are their measurements."""

    runs: tuple[Run, ...]
    rule: Rule = field(default_factory=Rule)

    @cached_property
    def times(self) -> Floats:
        return np.concatenate([run.mesh for run in self.runs])

    @cached_property
    def edges(self) -> Indices:
        """The first mesh point of each run, and the number of points."""
        return np.cumsum([0, *(len(run.mesh) for run in self.runs)])

    @cached_property
    def spans(self) -> list[slice]:
        """The mesh points of each run."""
        return [slice(a, b) for a, b in zip(self.edges, self.edges[1:], strict=False)]

    @cached_property
    def run_of(self) -> Indices:
        """The run of each mesh point."""
        return np.repeat(np.arange(len(self.runs)), np.diff(self.edges))

    @cached_property
    def steps(self) -> Floats:
        """The step after each mesh point. It is zero at the end of a run, at a break, and within an event."""
        parts = [np.diff(run.mesh, append=run.mesh[-1]) for run in self.runs]
        for run, steps in zip(self.runs, parts, strict=True):
            steps[np.searchsorted(run.mesh, [*run.breaks, *run.links])] = 0.0
        return np.concatenate(parts)

    @cached_property
    def usual_step(self) -> float:
        return float(np.median(self.steps[self.steps > 0]))

    @property
    def follows_estimates(self) -> bool:
        """Whether the mesh lands on some estimated time."""
        return any(run.estimated_switches or any(o.estimate is not None for o in run.events) for run in self.runs)

    @cached_property
    def starts(self) -> Indices:
        """Like `edges`, with the first point after each break, and those of each event but its first, too."""
        return np.append(0, np.flatnonzero(self.steps == 0) + 1)

    @cached_property
    def links(self) -> Indices:
        """The mesh points whose next one belongs to the same instant."""
        pairs = zip(self.edges, self.runs, strict=False)
        return np.concatenate([first + np.searchsorted(run.mesh, run.links) for first, run in pairs])

    @cached_property
    def restarts(self) -> Indices:
        """Like `starts`, but for the points of events: those at which the states begin afresh."""
        return np.setdiff1d(self.starts, self.links + 1)

    @cached_property
    def clock(self) -> Floats:
        """The times as formulas see them: just after a known switch, and just before one that an event ends on."""
        if not any(run.switches or run.events for run in self.runs):
            return self.times
        at = np.concatenate([np.isin(run.mesh, run.switches) for run in self.runs])
        side = np.where(at & (self.steps > 0), 1.0, 0.0)
        side[self.starts[1:] - 1] = -1.0
        side[self.starts[:-1]] = 1.0
        nudge = np.maximum(
            1e-6 * np.where(side > 0, self.steps, np.roll(self.steps, 1)), 32 * np.spacing(np.abs(self.times))
        )
        return self.times + side * nudge

    @cached_property
    def inputs(self) -> Floats:
        """Each input (rows) at each mesh point."""
        parts = [np.reshape([s(run.mesh) for s in run.signals], (-1, len(run.mesh))) for run in self.runs]
        return np.hstack(parts)

    @cached_property
    def known(self) -> Floats:
        """The entries of X that are known exactly, and NaN elsewhere."""
        known = np.full((len(self.times), len(self.runs[0].initial)), np.nan)
        known[self.edges[:-1]] = [run.initial for run in self.runs]
        return known

    @cached_property
    def point(self) -> Indices:
        """The mesh point of each measurement."""
        pairs = zip(self.edges, self.runs, strict=False)
        return np.concatenate([first + np.searchsorted(run.mesh, run.time) for first, run in pairs])

    @cached_property
    def column(self) -> Indices:
        return np.concatenate([run.column for run in self.runs])

    @cached_property
    def value(self) -> Floats:
        return np.concatenate([run.value for run in self.runs])

    @cached_property
    def censoring(self) -> Indices:
        return np.concatenate([0 * run.column if run.censoring is None else run.censoring for run in self.runs])


@dataclass(frozen=True, eq=False)
class Problem:
    """One model, ready to solve."""

    system: System
    record: Record
    #: The entries of θ that this model has.
    active: Mask
    #: For each measurement.
    measurement_std: Floats
    #: For each column, the correlation between the errors of successive measurements.
    correlation: Floats
    #: For each row of η (mesh points × states): truncation and process noise together. Zero is exact.
    dynamics_std: Floats
    #: q for each state. Where it is above zero, that state's part of ½∫div f dt is minimised with L.
    process_noise: Floats
    #: A typical uncertainty for each state. It gives unmeasured entries a scale.
    state_std: Floats
    prior_mean: Floats
    prior_std: Floats
    #: Whether the evidence is the full marginal likelihood, or the paper's.
    marginal: bool = True
    #: Where some measurement is not fitted by plain least squares, the least squares that stand for it. They are made
    #: anew about each fit, so a saved result holds only their scales.
    working: Working | None = field(default=None, compare=False)
    #: For each of the system's effects, the standard deviation of its population.
    spreads: tuple[float, ...] = ()
    #: For each of the effects' `correlated_pairs`.
    effect_correlations: tuple[float, ...] = ()
    #: With process noise, the tangent of ½ log det S in θ, which is then minimised with L.
    tangent: Tangent | None = None

    @property
    def entries(self) -> int:
        """The size of X."""
        return len(self.system.states) * len(self.record.times)

    @property
    def effect_covariance(self) -> Floats:
        """Ω."""
        return effect_covariance(self.system.effects, self.spreads, self.effect_correlations)

    @property
    def effect_entries(self) -> Indices:
        """Runs × effects: where each run's deviations are in the flat X."""
        return self.record.edges[:-1, None] * len(self.system.states) + self.system.effect_states


@dataclass(frozen=True, eq=False)
class Point:
    """Values for every unknown: the states on the mesh (points × states), and θ."""

    states: Floats
    theta: Floats
    #: The variables that an edit has added to the Pyomo model, by name.
    added: Mapping[str, float] = field(default_factory=dict)

    def towards(self, end: Point, share: float) -> Point:
        """The point that lies this `share` of the way to `end`."""
        return Point(self.states + share * (end.states - self.states), self.theta + share * (end.theta - self.theta))


class Posed(Protocol):
    """One model of some data, be they trajectories or a field."""

    @property
    def system(self) -> System: ...
    @property
    def active(self) -> Mask: ...
    @property
    def entries(self) -> float: ...


class Fit(Protocol):
    """A model with a value for every unknown, such as `Findings`."""

    @property
    def problem(self) -> Problem: ...
    @property
    def point(self) -> Point: ...
