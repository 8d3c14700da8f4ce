"""The point about which to linearise: the arguments checked, and what they leave open chosen to make it steady."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import number, resolve, table
from odr_pyomo.errors import InputError
from odr_pyomo.io.moments import moment
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.linear import steady
from odr_pyomo.results.linear.field import VectorField
from odr_pyomo.results.linear.matrices import Matrices
from odr_pyomo.results.predict.ensemble import Ensemble
from odr_pyomo.results.predict.forecast import starting_state

NO_SLOPE = "The equations have no finite slope at this point. Give another `state`, or other `inputs`."


@dataclass(frozen=True, eq=False)
class Located:
    """One point under the best estimate, and under each draw that has such a point."""

    #: Variables × copies.
    z: Floats
    matrices: Matrices
    steady: bool
    #: Whether the slopes are finite at the very point.
    smooth: bool
    #: The rate of each copy's fastest growing motion.
    growth: Floats
    #: The share of the draws that have no such point.
    lost: float

    @property
    def stability(self) -> str:
        return ("marginal", "unstable", "stable")[int(np.sign(self.growth[0]))]


class Locator:
    """For the keywords of `linearize`. Without a `run`, a population's typical member is meant."""

    def __init__(self, result: Analysis, ensemble: Ensemble, state: Any, inputs: Any, run: Any, time: Any) -> None:
        findings, system, record = result.findings, result.findings.problem.system, result.findings.problem.record
        r = new_data.run_number(result, run)
        own, labels = record.runs[r], {name: system.labels[name] for name in system.inputs}
        if inputs and not labels:
            raise InputError("This model has no sampled inputs. Leave `inputs` out.")
        asked = table(inputs, None, "inputs").items()
        self.given = {resolve(label, labels, "input"): number(value, "inputs", label) for label, value in asked}
        usual = {name: float(u.values.mean()) for name, u in zip(system.inputs, own.signals, strict=True)} | self.given
        self.given |= starting_state(system, state, "state")
        self.time = float(own.mesh[-1]) if time is None else moment(time, new_data.clock_of(result, r), "time")

        last = ensemble.states(int(record.edges[r + 1]) - 1)
        fixed: dict[str, Any] = {name: usual[name] for name in system.constants} | {system.time: self.time}
        deviations = {system.states[d]: last[d] * (run is not None) for d in system.effect_states}
        self.field = VectorField(
            findings, ensemble.theta[:, 0], r, fixed | {name: v[0] for name, v in deviations.items()}
        )
        self._copies, names = VectorField(findings, ensemble.theta, r, fixed | deviations), self.field.names
        for name in self.given.keys() - {*names, *system.constants}:
            raise InputError(f"{name} is no state of the linear model. Give any of {', '.join(self.field.states)}.")
        self._anchor = np.pad(last[self.field.kept], ((0, len(self.field.inputs)), (0, 0)))
        self._held = np.array([(usual | self.given).get(name, np.nan) for name in names])
        self._turns = np.array([system.angles.get(name, 0.0) for name in names])
        self._bounds = system.state_lower[self.field.kept, None], system.state_upper[self.field.kept, None]
        self._conserved = steady.conserved(self._copies, ensemble.theta.shape[1])
        #: A given state says where on a line of steady states the point lies.
        self.totals = self._conserved[:, :0] if self.given.keys() & {*system.states} else self._conserved

    def steady_states(self, free: Mask | None = None) -> list[Floats]:
        """Those within the states' bounds, the likeliest to be meant first."""
        free, n = np.isnan(self._held) if free is None else free, len(self.field.states)
        z = steady.steady_states(self.field, self._held, free, self.totals[:1], self._anchor[:, :1], self._turns)
        room, (lower, upper) = steady.SAME * self.field.scale[:n, None], self._bounds
        return list(z[:, ((z[:n] >= lower - room) & (z[:n] <= upper + room)).all(axis=0)].T)

    def chosen(self) -> Located:
        """Inputs that were not given stay at their means, unless other values make the point steady."""
        for free in (np.isnan(self._held), ~np.isin(self.field.names, list(self.given))):
            for z in self.steady_states(free)[:1]:
                return self.located(z, free)
        if np.isnan(self._held).any():
            held = ", ".join(f"{name} = {value:g}" for name, value in self.given.items())
            raise InputError(
                f"No steady state was found{f' with {held}' * bool(held)}. Give other values, or linearise about a "
                f"point of your own: give each of {', '.join(self.field.states)} under `state`."
            )
        return self.located(self._held, None)

    @np.errstate(all="ignore")
    def located(self, best: Floats, free: Mask | None) -> Located:
        """With the rows `free` following each draw to its own steady state. None is for a point that is not steady."""
        z = np.repeat(best[:, None], self._anchor.shape[1], axis=1)
        z = z if free is None else steady.settled(self._copies, z, free, self.totals, self._anchor)
        z[:, 0] = best
        exact = np.where(np.abs(z) < steady.SAME * self.field.scale[:, None] * (free is not None), 0.0, z)
        matrices = self._copies.matrices(exact)
        if not (smooth := bool(np.isfinite(matrices.direct[0]).all())):  # a root's slope is finite just beside zero
            matrices = self._copies.matrices(z)
        kept = np.isfinite(z.sum(axis=0) + matrices.direct.sum(axis=(1, 2)) + matrices.delayed.sum(axis=(1, 2)))
        if not kept[0]:
            raise InputError(NO_SLOPE)
        matrices = matrices.take(kept)
        growth = steady.growth(matrices, self._conserved.shape[1])
        return Located(exact[:, kept], matrices, free is not None, smooth, growth, float(np.mean(~kept)))
