"""Forecasts, as plausible models that are carried forward in time: dx = f dt + q dW."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.system import System
from odr_pyomo.results import diffusion
from odr_pyomo.results.predict.accumulation import per_row
from odr_pyomo.results.predict.ensemble import Ensemble, Source
from odr_pyomo.results.predict.population import first_states
from odr_pyomo.simulation.equations import Equations, Slope
from odr_pyomo.simulation.random_records import Kick, kicks
from odr_pyomo.simulation.signals import Inputs
from odr_pyomo.simulation.walk import Integrator, integrator_for, walk

#: The share of the draws that lies beyond each end of a band.
TAIL = 0.025
#: Process noise enters in steps of this share of the fastest time scale, which keeps a variance within 2%.
NOISE_STEP = 0.2
#: Why a forecast ended, by its integrator's `failure`.
FAILURES = {
    "slow": "it would take too many steps to reach {last:g}. Ask for less, or go on from there with a new start.",
    "runaway": "the model blows up there, to over 1e12 times the size of the data. It may not hold so far from them.",
    "undefined": "the model blows up there, or leaves the region where its terms are defined. It may not hold so far "
    "from the data.",
}


@dataclass(frozen=True)
class Scenario:
    """Where a forecast starts, and what drives it."""

    run: int
    time: float
    inputs: Inputs
    #: The states that are given at `time`. The others are the run's own, as estimated.
    given: Mapping[str, float] = field(default_factory=dict)
    #: Whether it is of a new member of the population, which is treated as `run` was.
    new: bool = False


def quantities(system: System) -> dict[str, sp.Expr]:
    """What a forecast gives: the states, then the other measured columns.

    The name of a column whose sensor drifts means what the sensor reads, so the state itself comes last.
    """
    found = {name: sp.Symbol(name) for name in system.states} | {c.name: c.expression for c in system.columns}
    found |= {name: sp.exp(sp.Symbol(state)) for name, state in system.wandering if name != state}
    for d in system.direct[system.drifting]:
        found[unused(f"{system.states[d]}_without_drift", found)] = sp.Symbol(system.states[d])
    return found


def used_names(findings: Findings, columns: bool = True) -> set[str]:
    """The names in the chosen equations, and in the `columns`."""
    system = findings.problem.system
    sides = system.right_hand_side(findings.point.theta, findings.problem.active)
    sides += findings.random_law.squares() if findings.random_law else []
    sides += [formula for event in system.events for formula in event.expressions]
    return set().union(
        *map(
            symbol_names,
            (*sides, *(c.expression for c in system.columns if columns and c.expression != sp.Symbol(c.name))),
        )
    )


def dynamics(findings: Findings, theta: Floats, run: int, inputs: Inputs) -> Slope:
    """f(t, x) under `theta`, which has a column for each column of x, or is one vector."""
    return Equations(findings, theta, run, inputs).slope


def band(draws: Floats) -> Floats:
    """The low and the high end over the last axis, from the draws that have not run away."""
    ordered = np.sort(draws, axis=-1)
    count = np.maximum(np.isfinite(ordered).sum(axis=-1, keepdims=True), 1)
    ranks = np.clip(np.array([TAIL, 1 - TAIL]) * (count + 1) - 1, 0, count - 1)
    below, above = (np.take_along_axis(ordered, end(ranks).astype(int), -1) for end in (np.floor, np.ceil))
    return np.moveaxis(below + ranks % 1 * (above - below), -1, 0)


def _in_turn(kick: Kick, now: float) -> Callable[[Floats, float], Floats]:
    """For an integrator, whose kicks add up to the time that has passed. The first copy gets none."""

    def timed(x: Floats, step: float) -> Floats:
        nonlocal now
        now += step
        return np.hstack([x[:, :1], kick(now - step / 2, x, step)[:, 1:]])

    return timed


class Draws:
    """The best estimate and `samples` draws. `messages` is final once `drawn` is exhausted."""

    def __init__(
        self,
        findings: Findings,
        scenario: Scenario,
        samples: int,
        rng: np.random.Generator,
        source: Source | None = None,
    ) -> None:
        self._source = source or partial(Ensemble, findings)
        self.findings, self.scenario, self.samples, self.rng = findings, scenario, samples, rng
        self.system, self.columns = findings.problem.system, quantities(findings.problem.system)
        self.names = tuple(self.columns)
        self.messages: list[str] = []
        self.complete = True
        # Terms that are collinear on the data agree along its trajectory, but not from another start.
        doubted = bool(scenario.given) and any(warning.code == "unidentifiable" for warning in findings.warnings)
        if samples and source is None and (doubted or findings.unidentifiable.any()):
            self.messages.append("The data do not fix every unknown of this model, so the band is only a rough guide.")

    def best(self, times: Floats) -> Floats:
        """The best estimate, as `times` × names. It ends early where the model blows up."""
        scenario, theta = self.scenario, self.findings.point.theta
        equations = Equations(self.findings, theta, scenario.run, scenario.inputs, list(self.columns.values()))
        now, x = self._start(Ensemble(self.findings, 0, self.rng), equations)
        integrator = integrator_for(equations, x, now, times, self._scale(equations))
        values = np.concatenate([np.empty((0, len(self.names), 1)), *self._walk(equations, integrator, now, times)])
        if integrator.failure:
            self.complete = False
            reason = FAILURES[integrator.failure].format(last=times[-1])
            self.messages.append(f"The forecast stops at time {integrator.reached:g}: {reason}")
        return values[:, :, 0]

    def drawn(self, times: Floats) -> Iterator[Floats]:
        """The draws at the `times` that `best` has reached, in blocks of times × names × samples."""
        if not (self.samples and len(times)):
            return
        findings, scenario, system = self.findings, self.scenario, self.system
        ensemble = self._source(self.samples, self.rng)
        equations = Equations(
            ensemble.findings, ensemble.theta, scenario.run, scenario.inputs, [*self.columns.values()]
        )
        now, x = self._start(ensemble, equations)
        noise = ensemble.process_noise[:, 1:]
        self.messages += ensemble.messages

        def kick(x: Floats, step: float) -> Floats:
            moved = x[:, 1:] + noise * math.sqrt(step) * self.rng.standard_normal((len(x), self.samples))
            return np.hstack([x[:, :1], np.clip(moved.T, equations.lower, system.state_upper).T])

        noisy: dict[str, Any] = {"kick": kick, "noise_step": self._noise_step()} if noise.any() else {}
        if diffusion.varying(findings):
            noisy = {
                "kick": _in_turn(kicks(ensemble.findings, equations, self.rng), now),
                "noise_step": self._noise_step() / 2,
            }
        integrator = integrator_for(equations, x, now, times, self._scale(equations), **noisy)
        count, thinned, lost = 0, None, 0.0
        for block in self._walk(equations, integrator, now, times):
            shares = np.isnan(block[:, 0, 1:]).mean(axis=1)
            if thinned is None and (shares > TAIL).any():
                thinned = times[count + np.argmax(shares > TAIL)]
            count, lost = count + len(block), shares[-1]
            yield block[:, :, 1:]
        if thinned is not None:
            unbounded = (findings.point.states > 0).all(axis=0) & np.isinf(equations.lower) & noise.any(axis=1)
            advice = " Process noise can push a state below zero, unless it is declared `nonnegative`."
            self.messages.append(
                f"Of the plausible models, {lost:.0%} blow up. From time {thinned:g} on, the band shows only the "
                "others, and is too narrow." + advice * bool(unbounded.any())
            )
        if integrator.failure:
            slow = "its draws would take too many steps to go further. Ask for less, or for no band with 0 `samples`."
            reason = slow if integrator.failure == "slow" else "its draws blow up there."
            self.messages.append(f"The band stops at time {integrator.reached:g}: {reason}")

    def _scale(self, equations: Equations) -> Floats:
        given = [abs(self.scenario.given.get(name, 0.0)) for name in self.system.states]
        return np.maximum(equations.scale, given)

    def _walk(self, equations: Equations, integrator: Integrator, now: float, times: Floats) -> Iterator[Floats]:
        """Blocks of times × names × copies."""
        given, count = self.scenario.given, 0

        def reset(x: Floats) -> Floats:
            x[[self.system.states.index(name) for name in given]] = np.reshape(list(given.values()), (-1, 1))
            # As under `initial`, a whole state that is given is the one before any event at that time.
            whole = len(given) == len(x) and equations.jumps(float(np.nextafter(now, -np.inf)), now, x)
            return whole[now](x) if whole else x

        blocks = walk(equations, integrator, now, times, {self.scenario.time: reset} if given else None)
        for block in per_row(self.findings.problem, self.scenario.run, self.scenario.inputs, blocks):
            t, count = times[count : count + len(block), None], count + len(block)
            if len(self.names) > len(self.system.states):
                with np.errstate(all="ignore"):
                    block = equations.observe(t, block.transpose(1, 0, 2)).transpose(1, 0, 2)
            yield block

    def _noise_step(self) -> float:
        with np.errstate(all="ignore"):
            slopes = loss_of(self.findings.problem).evaluate(self.findings.point).by_state
        count = len(self.system.states)
        some = slopes[:count, :, :: max(slopes.shape[2] // 200, 1)].transpose(2, 0, 1)
        rate = np.quantile(np.abs(np.linalg.eigvals(np.nan_to_num(some, posinf=0, neginf=0))).max(axis=1), 0.9)
        span = self.findings.problem.record.steps.sum()
        return float(NOISE_STEP / max(rate, 10 / span))

    def _start(self, ensemble: Ensemble, equations: Equations) -> tuple[float, Floats]:
        """The last mesh point that is not after the start, and the draws of the state there."""
        scenario, record, count = self.scenario, self.findings.problem.record, len(self.system.states)
        if scenario.new:
            whole = len(scenario.given) >= len(self.system.dynamic_states)
            first = scenario.time if whole else float(record.runs[scenario.run].mesh[0])
            return first, first_states(ensemble, scenario.run)
        if len(scenario.given) == count:
            start = np.array([[scenario.given[name]] for name in self.system.states])
            return scenario.time, np.repeat(start, ensemble.theta.shape[1], axis=1)
        n = record.edges[scenario.run] + np.searchsorted(record.runs[scenario.run].mesh, scenario.time, "right") - 1
        return float(record.times[n]), np.clip(ensemble.states(n).T, equations.lower, self.system.state_upper).T.copy()
