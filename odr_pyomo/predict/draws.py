"""Forecasts, as draws from the posterior that are carried forward in time.

    θ ~ N(θ̂, H⁻¹)        x ~ N(x̂ + (dX*/dθ)(θ − θ̂), covariance of x at fixed θ)        dx = f dt + q dW

The second is what keeps a band narrow: a draw with other coefficients starts where those would have led.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.fitting.findings import Findings
from odr_pyomo.objective.evaluation import NUMPY, translate
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.predict.integrator import BatchIntegrator, Slope
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.expressions import symbol_names
from odr_pyomo.problem.problem import Signal
from odr_pyomo.problem.system import System

Inputs = Mapping[str, Callable[[Floats], Any]]
#: The share of the draws that lies beyond each end of a band.
TAIL = 0.025
#: Process noise enters in steps of this share of the fastest time scale, which keeps a variance within 2%.
NOISE_STEP = 0.2
#: The steps that a forecast may take, besides ten for each time asked for.
MOST_STEPS = 100_000


@dataclass(frozen=True)
class Scenario:
    """Where a forecast starts, and what drives it."""

    run: int
    time: float
    inputs: Inputs
    #: The states that are given at `time`. The others are the run's own, as estimated.
    given: Mapping[str, float] = field(default_factory=dict)


def observed(system: System) -> dict[str, sp.Expr]:
    """The measured columns that are not states."""
    return {column.name: column.expression for column in system.columns if column.name not in system.states}


def used_names(findings: Findings, columns: bool = True) -> set[str]:
    """The names in the chosen equations, and in the `columns`."""
    system = findings.problem.system
    sides = system.right_hand_side(findings.point.theta, findings.problem.active)
    return set().union(*map(symbol_names, (*sides, *(observed(system).values() if columns else ()))))


def dynamics(findings: Findings, theta: Floats, run: int, inputs: Inputs) -> Slope:
    """f(t, x) under `theta`, which has a column for each column of x, or is one vector."""
    system, active = findings.problem.system, findings.problem.active
    summands = [(d, 1.0, known) for d, known in enumerate(system.known) if known != 0]
    for k in np.flatnonzero(active[: len(system.coefficients)]).tolist():
        summands.append((system.coefficients[k].state, theta[k], system.term(k, active)))
    return _function(system, theta, run, inputs, summands, len(system.states))


def _function(
    system: System, theta: Floats, run: int, inputs: Inputs, summands: Sequence[tuple[int, Any, sp.Expr]], count: int
) -> Slope:
    parameters = {symbol: theta[entries[run % len(entries)]] for symbol, entries in system.by_symbol.items()}
    parts = [(output, weight, translate(term)) for output, weight, term in summands]

    def function(t: Floats, x: Floats) -> Floats:
        values = {**parameters, system.time: t, **dict(zip(system.states, x, strict=True))}
        values.update({name: signal(t) for name, signal in inputs.items()})
        result = np.zeros((count, *x.shape[1:]))
        for output, weight, term in parts:
            result[output] += weight * term(values, NUMPY)
        return result

    return function


def process_noise(findings: Findings) -> Floats:
    """q for each state. A σdt that lets a state drift by more than its measurement error counts as one too."""
    problem, record = findings.problem, findings.problem.record
    rows = loss_of(problem).operators.live & (record.steps > 0)
    slack = np.median(problem.dynamics_std[rows] * np.sqrt(record.steps[rows, None]), axis=0)
    matters = slack * np.sqrt(record.steps.sum() / len(record.runs)) > problem.state_std
    return np.where(problem.process_noise > 0, problem.process_noise, slack * matters)


def band(draws: Floats) -> Floats:
    """The low and the high end for each row, from the columns that have not run away."""
    ordered = np.sort(draws, axis=1)
    count = np.maximum(np.isfinite(ordered).sum(axis=1), 1)
    ranks = np.clip(np.array([[TAIL], [1 - TAIL]]) * (count + 1) - 1, 0, count - 1)
    below, above = (ordered[np.arange(len(draws)), end(ranks).astype(int)] for end in (np.floor, np.ceil))
    return below + ranks % 1 * (above - below)


class Draws:
    """The best estimate and `samples` draws. `messages` and `complete` are final once `at` is exhausted."""

    def __init__(
        self,
        findings: Findings,
        scenario: Scenario,
        samples: int,
        rng: np.random.Generator,
        columns: Mapping[str, sp.Expr],
    ) -> None:
        self.findings, self.scenario, self.samples, self.rng = findings, scenario, samples, rng
        self.system, self.columns = findings.problem.system, columns
        self.names = (*self.system.states, *columns)
        self.messages: list[str] = []
        self.complete = True
        # Terms that are collinear on the data agree along its trajectory, but not from another start.
        doubted = bool(scenario.given) and any(warning.code == "unidentifiable" for warning in findings.warnings)
        if samples and (doubted or findings.unidentifiable.any()):
            self.messages.append("The data do not fix every unknown of this model, so the band is only a rough guide.")

    def at(self, times: Floats) -> Iterator[Floats]:
        """For each of the rising `times`, names × (1 + samples). It ends early where the model blows up."""
        findings, scenario, system = self.findings, self.scenario, self.system
        theta = self._theta()
        now, x = self._start(theta)
        given = [system.states.index(name) for name in scenario.given]
        scale = np.abs(findings.point.states).max(axis=0) + findings.problem.state_std
        scale[given] = np.maximum(scale[given], np.abs(list(scenario.given.values())))
        slope = dynamics(findings, theta, scenario.run, scenario.inputs)
        columns = [(c, 1.0, expression) for c, expression in enumerate(self.columns.values())]
        observe = _function(system, theta, scenario.run, scenario.inputs, columns, len(columns))
        integrator = BatchIntegrator(slope, x, scale, MOST_STEPS + 10 * len(times))
        signals = [signal for signal in scenario.inputs.values() if isinstance(signal, Signal)]
        knots = np.concatenate([[], *(s.jumps if s.interpolation == "hold" else s.times for s in signals)])
        stops = np.unique([scenario.time, *times, *knots[(knots > now) & (knots < times[-1])]])
        integrator.budget += 10 * len(knots)
        noise = process_noise(findings)[:, None] * (np.arange(1 + self.samples) > 0)
        longest, thinned = self._noise_step() if noise.any() else math.inf, None
        for stop, wanted in zip(stops.tolist(), np.isin(stops, times), strict=True):
            if stop > now and not self._advance(integrator, now, stop, noise, longest):
                break
            now = stop
            if stop == scenario.time:
                integrator.x[given] = np.reshape(list(scenario.given.values()), (-1, 1))
            if thinned is None and np.isnan(integrator.x[0]).sum() > TAIL * self.samples:
                thinned = stop
            if wanted:
                with np.errstate(all="ignore"):
                    values = np.vstack([integrator.x, observe(np.full(x.shape[1], stop), integrator.x)])
                yield values
        if thinned is not None:
            unbounded = (findings.point.states > 0).all(axis=0) & np.isinf(system.state_lower) & noise.any(axis=1)
            advice = " Process noise can push a state below zero, unless it is declared `nonnegative`."
            self.messages.append(
                f"Of the plausible models, {np.isnan(integrator.x[0, 1:]).mean():.0%} blow up. From time {thinned:g} "
                "on, the band shows only the others, and is too narrow." + advice * bool(unbounded.any())
            )

    def _advance(self, integrator: BatchIntegrator, start: float, end: float, noise: Floats, longest: float) -> bool:
        """Half of the process noise, the equations, then the other half."""
        parts, system = max(math.ceil((end - start) / longest), 1), self.system
        step = (end - start) / parts

        def kick() -> None:
            if noise.any():
                x = integrator.x + noise * math.sqrt(step / 2) * self.rng.standard_normal(noise.shape)
                integrator.x[:, 1:] = np.clip(x.T, system.state_lower, system.state_upper).T[:, 1:]

        for part in range(1, parts + 1):
            kick()
            if not integrator.advance(start + (part - 1) * step, end if part == parts else start + part * step):
                self.complete = False
                self.messages.append(
                    f"The forecast stops at time {integrator.reached:g}: it takes too many steps to go further. "
                    "Ask for less, or go on from there with a new start."
                    if integrator.budget < 0
                    else f"The forecast stops at time {integrator.reached:g}: the model blows up there, or leaves the "
                    "region where its terms are defined. It may not hold so far from the data."
                )
                return False
            kick()
        return True

    def _noise_step(self) -> float:
        with np.errstate(all="ignore"):
            slopes = loss_of(self.findings.problem).evaluate(self.findings.point).by_state
        count = len(self.system.states)
        some = slopes[:count, :, :: max(slopes.shape[2] // 200, 1)].transpose(2, 0, 1)
        rate = np.quantile(np.abs(np.linalg.eigvals(np.nan_to_num(some, posinf=0, neginf=0))).max(axis=1), 0.9)
        span = self.findings.problem.record.steps.sum()
        return float(NOISE_STEP / max(rate, 10 / span))

    def _normal(self, covariance: Floats, count: int) -> Floats:
        """Draws (columns) with a covariance that may be singular, and whose entries may have any units."""
        std = np.sqrt(np.maximum(covariance.diagonal(), 0))
        unit = np.where(std > 0, std, 1.0)
        variances, axes = np.linalg.eigh(covariance / unit / unit[:, None])
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        return std[:, None] * (root @ self.rng.standard_normal((len(std), count)))

    def _theta(self) -> Floats:
        """θ̂, then draws within the declared bounds."""
        findings, relations = self.findings, self.system.relations
        best, limits = findings.point.theta[:, None], ~relations.equal
        slope, offset = relations.matrix[limits], relations.offset[limits, None]
        floor = np.minimum(slope @ best + offset, 0) - 1e-9 * (np.abs(slope) @ np.abs(best) + np.abs(offset))
        theta, open_ = np.repeat(best, 1 + self.samples, axis=1), np.arange(1, 1 + self.samples)
        # Each round redraws those out of bounds. Past fifty the draws shrink, so that the loop ends inside.
        for shrink in 0.5 ** np.maximum(np.arange(120) - 50, 0):
            if not len(open_):
                break
            drawn = np.repeat(best, len(open_), axis=1)
            drawn[findings.problem.active] += shrink * self._normal(findings.covariance, len(open_))
            inside = (slope @ drawn + offset >= floor).all(axis=0)
            theta[:, open_[inside]], open_ = drawn[:, inside], open_[~inside]
        return theta

    def _start(self, theta: Floats) -> tuple[float, Floats]:
        """The last mesh point that is not after the start, and the draws of the state there."""
        problem, point, scenario = self.findings.problem, self.findings.point, self.scenario
        record, count = problem.record, len(self.system.states)
        if len(scenario.given) == count:
            return scenario.time, np.zeros((count, theta.shape[1]))
        n = record.edges[scenario.run] + np.searchsorted(record.runs[scenario.run].mesh, scenario.time, "right") - 1
        entries, x = n * count + np.arange(count), np.repeat(point.states[n, :, None], theta.shape[1], axis=1)
        if self.samples:
            try:
                here = linearise(problem, point)
                x += here.state_sensitivity()[entries] @ (theta - theta[:, :1])[problem.active]
                covariance = here.state_covariance(entries)[entries]
            except np.linalg.LinAlgError:
                covariance = np.diag(problem.state_std**2)
                self.messages.append("The error of the starting state is unknown. That of one sample stands for it.")
            x[:, 1:] += self._normal(covariance, self.samples)
        return float(record.times[n]), np.clip(x.T, self.system.state_lower, self.system.state_upper).T.copy()
