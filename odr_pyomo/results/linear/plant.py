"""`linearize` and `steady_states`. Every error and band comes from linearising again under each draw."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import choice, listed, positive, whole
from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.names import unused
from odr_pyomo.results import display
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.digits import Rounded, in_full
from odr_pyomo.results.linear import figure
from odr_pyomo.results.linear.point import NO_SLOPE, Located, Locator
from odr_pyomo.results.predict.draws import TAIL, band
from odr_pyomo.results.predict.ensemble import Ensemble

#: A response has this many rows for each input and output, and the table of steady states that many at most.
POINTS, MOST_STEADY_STATES = 400, 10
#: A step response goes on for this many of the slowest time constants.
SETTLING = 6.0
ROUGH = "The data do not fix every unknown, so the errors are only a rough guide. `posterior` gives better ones."


@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """What `Discovery.linearize` returns: x' = A x + B u and y = C x + D u, in distances from the `point`.

    For a map, the left side is the value a time `dt` later. A and B include what is delayed, so they give the right
    steady gain, and `delays` says which part comes late. For example:

        >>> plant = result.linearize()  # doctest: +SKIP
        >>> plant.poles, plant.std["poles"], plant.plot("step"), plant.to_control()  # doctest: +SKIP
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    #: The slowest to decay comes first.
    poles: Floats
    #: Outputs × inputs: how far each output moves in the end for a unit step. NaN with a pole at rest.
    gain: Floats
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    #: The value of each state and input, and whether the states would stay there.
    point: dict[str, float]
    steady: bool
    #: "stable", "unstable" or "marginal".
    stability: str
    #: Each has a `name`, a `lag` with its `std`, and the `column` of A or B that acts so late.
    delays: tuple[dict[str, Any], ...]
    #: The step of a map, and else zero.
    dt: float
    #: The standard errors of A, B, C, D, poles, gain and point, in their shapes. A pole's is complex too.
    std: dict[str, Any]
    notes: tuple[str, ...]
    _located: Located
    #: The length of the longest fitted run.
    _span: float

    def step_response(self, until: float | None = None) -> Any:
        """A DataFrame of each `output` after a unit step in each `input`: `t`, `value`, and the 95% `low`, `high`."""
        matrices, growth = self._located.matrices, self._located.growth[0]
        if until is None:
            longest = 10 * self._span if growth < 0 else self._span
            until = min(SETTLING / max(abs(growth), 1e-300), longest) + matrices.lags[0].max(initial=0.0)
        step = self.dt or positive(until, "until") / POINTS
        count = whole(int(np.ceil(positive(until, "until") / step - 1e-9)) + 1, "until", most=50 * POINTS)
        with np.errstate(all="ignore"):
            return self._frame("t", step * np.arange(count), {"value": matrices.step_response(step, count)})

    def frequency_response(self, frequencies: Any = None) -> Any:
        """A DataFrame of the `gain` and the `phase` in degrees, with their 95% bands, at angular `frequencies`."""
        matrices = self._located.matrices
        if frequencies is None:
            paces = np.abs(np.concatenate([matrices.rates(self.poles[self.poles != 0]), 1 / matrices.lags[0]]))
            paces = (
                paces[paces > 1e-3 / self._span] if (paces > 1e-3 / self._span).any() else np.array([1 / self._span])
            )
            highest = np.pi / self.dt if self.dt else 10.1 * paces.max()
            frequencies = np.geomspace(min(paces.min(), highest) / 30, highest, POINTS)
        at = np.array([positive(frequency, "frequencies") for frequency in listed(frequencies, "frequencies")])
        if not len(at):
            raise InputError("`frequencies` is empty. Give some, or leave it out.")
        values = np.array([matrices.transfer(frequency) for frequency in at])
        best = np.unwrap(np.angle(values[:, :1]), axis=0)
        phase = np.degrees(best + np.angle(values * values[:, :1].conj()))
        return self._frame("frequency", at, {"gain": np.abs(values), "phase": phase})

    def _frame(self, axis: str, at: Floats, curves: dict[str, Floats]) -> Any:
        """Each curve is points × copies × outputs × inputs."""
        import pandas as pd

        if not self.inputs:
            raise InputError("This model has no sampled inputs, so it has no response. Name them under `inputs`.")
        index = pd.MultiIndex.from_product([self.inputs, self.outputs, at], names=["input", "output", axis])
        columns: dict[str, Floats] = {}
        for name, values in curves.items():
            values, stem = values.transpose(3, 2, 0, 1), f"{name}_" * (len(curves) > 1)
            best, (low, high) = values[..., 0], band(values)
            columns |= {name: best, f"{stem}low": np.fmin(low, best), f"{stem}high": np.fmax(high, best)}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()

    def plot(self, kind: str = "step") -> Any:
        """A matplotlib figure of the "step" or the "frequency" response, with its 95% band."""
        if choice(kind, ("step", "frequency"), "plot") == "step":
            return figure.step(self.step_response(), held=bool(self.dt))
        return figure.frequency(self.frequency_response())

    def to_control(self, order: int = 8) -> Any:
        """A python-control `StateSpace`. Each delay becomes `order` more states, or for a map one for each step."""
        try:
            import control
        except ImportError:
            raise InputError("This needs python-control. Run: pip install 'odr-pyomo[control]'") from None

        best = self._located.matrices.take(slice(1))
        whole_system = best.realised(np.ones(len(self.delays), dtype=bool), whole(order, "order", least=1, most=40))
        more = [unused(f"delay_{k}", self.states) for k in range(whole_system.states - best.states)]
        a, b, c, d = (block[0] for block in whole_system.blocks())
        if not self.inputs:  # python-control cannot hold a system with no input
            b, d = np.zeros((len(a), 1)), np.zeros((len(c), 1))
        names = {"states": [*self.states, *more], "inputs": [*self.inputs] or ["none"], "outputs": [*self.outputs]}
        return control.ss(a, b, c, d, self.dt, **names)

    def _lines(self) -> Iterator[str]:
        def shown(value: float, std: float) -> str:
            number = Rounded.to_error(value, std if std > 1e-9 * abs(value) else 0.0)
            return str(number.within(abs(value) / 100))  # A and B belong to this very value, however uncertain

        where = ", ".join(f"{name} = {shown(value, self.std['point'][name])}" for name, value in self.point.items())
        yield f"About the {self.stability} steady state {where}" if self.steady else f"About the point {where}"
        poles = (
            f"({shown(p.real, e.real)}) ± ({shown(p.imag, e.imag)})i" if p.imag else shown(p.real, e.real)
            for p, e in zip(self.poles, self.std["poles"], strict=True)
            if p.imag >= 0
        )
        yield f"Poles: {', '.join(poles)}" + f" (for a step of {self.dt:g})" * bool(self.dt)
        for (i, j), gain in np.ndenumerate(self.gain):
            if np.isfinite(gain):
                yield f"Gain from {self.inputs[j]} to {self.outputs[i]}: {shown(float(gain), self.std['gain'][i, j])}"
        yield from (f"Delay of {own['name']}: {shown(own['lag'], own['std'])}" for own in self.delays)
        yield from self.notes

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(line, display.WIDTH, subsequent_indent="  ") for line in self._lines())


def _std(values: Floats) -> Any:
    """Half the range of the central 68% of the draws, since a few with a pole near zero would swamp a variance."""
    if np.iscomplexobj(values):
        return _std(values.real) + 1j * _std(values.imag)
    if len(values) < 3:
        return np.full(values.shape[1:], np.nan)
    return np.ptp(np.quantile(values[1:], [0.1587, 0.8413], axis=0), axis=0) / 2


def linearize(result: Analysis, ensemble: Ensemble, state: Any, inputs: Any, run: Any, time: Any) -> Plant:
    """See `Discovery.linearize`."""
    locator, record = Locator(result, ensemble, state, inputs, run, time), result.findings.problem.record
    field, located = locator.field, locator.chosen()
    matrices, z = located.matrices, located.z.T
    if not located.smooth:
        raise InputError(NO_SLOPE)
    parts = dict(zip("ABCD", matrices.blocks(), strict=True)) | {"poles": matrices.poles()}
    span = max(float(np.ptp(each.mesh)) for each in record.runs)
    at_rest = (np.abs(matrices.rates(parts["poles"])) < 1e-6 / span).any()
    parts["gain"] = np.full(parts["D"].shape, np.nan) if at_rest else matrices.transfer(0.0).real
    delays = zip(field.calls, matrices.lags[0], _std(matrices.lags), matrices.delayed[0].T, strict=True)
    return Plant(
        **{name: values[0] for name, values in parts.items()},
        states=field.states,
        inputs=field.inputs,
        outputs=tuple(column.name for column in result.findings.problem.system.columns),
        point=dict(zip(field.names, z[0].tolist(), strict=True)),
        steady=located.steady,
        stability=located.stability,
        delays=tuple(
            {"name": call.args[0].name, "lag": float(lag), "std": float(std), "column": column[: matrices.states]}
            for call, lag, std, column in delays
        ),
        dt=field.step,
        std={name: _std(values) for name, values in parts.items()}
        | {"point": dict(zip(field.names, _std(z).tolist(), strict=True))},
        notes=(*_notes(result, locator, located), *ensemble.messages, *[ROUGH] * ensemble.rough),
        _located=located,
        _span=span,
    )


def _beyond(locator: Locator, z: Floats) -> list[str]:
    """The variables that lie over a spread beyond their range in the fitted runs."""
    field = locator.field
    outside = (z < field.seen.min(axis=1) - field.scale) | (z > field.seen.max(axis=1) + field.scale)
    return [name for name, far in zip(field.names, outside, strict=True) if far]


def _notes(result: Analysis, locator: Locator, located: Located) -> Iterator[str]:
    field, system, z = locator.field, result.findings.problem.system, located.z[:, :1]
    if not located.steady:
        rates = ", ".join(f"{name} {rate:.4g}" for name, rate in zip(field.states, field.drift(z)[:, 0], strict=True))
        yield f"This is no steady state, and the linear model leaves out how the states move there: {rates}."
    if beyond := _beyond(locator, z[:, 0]):
        yield f"The point lies beyond the data in {', '.join(beyond)}, where the equations may not hold."
    if corners := field.corners(z):
        yield f"The equations have a kink or a jump where {', '.join(corners)} is zero, as it is here. It is left out."
    if field.holds_time:
        yield f"The equations change with the time, which is held at {in_full(locator.time)}. `time` sets another."
    if locator.totals.shape[1]:
        yield "What the equations conserve has its value at the end of the fitted run."
    if len(field.states) < len(system.dynamic_states):
        yield "What accumulates between samples is given as its rate."
    elif system.events:
        yield "The linear model holds between events."
    if located.lost > TAIL:
        yield f"Of the plausible models, {located.lost:.0%} have no steady state here. The errors are too small."
    if (other := np.mean((located.growth > 0) != (located.growth[0] > 0))) > TAIL:
        yield f"Of the plausible models, {other:.0%} are {'stable' if located.growth[0] > 0 else 'unstable'} here."


def steady_states(result: Analysis, ensemble: Ensemble, inputs: Any, run: Any, time: Any) -> Any:
    """See `Discovery.steady_states`."""
    import pandas as pd

    locator, rows = Locator(result, ensemble, None, inputs, run, time), []
    states, free = locator.field.states, np.isin(locator.field.names, locator.field.states)
    for best in locator.steady_states()[:MOST_STEADY_STATES]:
        located = locator.located(best, free)
        z, chance = located.z[free].T, np.mean(located.growth < 0) * (1 - located.lost)
        rows.append([*z[0], *_std(z), located.stability, chance, not _beyond(locator, best)])
    more = (*(f"{name}_std" for name in states), "stability", "chance_stable", "near_data")
    return pd.DataFrame(rows, columns=[*states, *(unused(name, states) for name in more)])
