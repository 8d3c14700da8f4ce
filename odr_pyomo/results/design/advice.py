"""`advise`: the next experiment, with what to expect of it."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.problem import Signal
from odr_pyomo.results import display
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.design import criteria
from odr_pyomo.results.design.choice import MOST_PLACED, Choice
from odr_pyomo.results.design.figure import Curve, draw
from odr_pyomo.results.design.information import predictions
from odr_pyomo.results.design.ranges import Ranges, ranges_of
from odr_pyomo.results.design.rivals import Rivals, rivals_of
from odr_pyomo.results.predict.ensemble import process_noise
from odr_pyomo.results.predict.forecast import generator
from odr_pyomo.solvers.runtime.workers import one_thread

#: Doubt below this is not worth a sentence, unless the experiment removes it.
SLIGHT_DOUBT = 0.05
#: The figure shows so many models, at that many times.
MOST_CURVES, CURVE_POINTS = 5, 200
HURRIED = "This run is slow to simulate, so fewer experiments were tried. An earlier `until` allows more."


@dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """One experiment. Print it for a sentence on what to do and what to expect."""

    #: The value at the first of `times` of each state that is measured, or that you named.
    start: dict[str, float]
    #: What the other states are taken to start at. They are not to be set.
    assumed: dict[str, float]
    #: For each input that was chosen, its value at each of `times`.
    inputs: dict[str, Floats]
    #: When to measure.
    times: Floats
    #: "separate" the rival models, or "tighten" the estimates.
    goal: str
    #: The chance that the best model has wrong terms, now and as expected afterwards.
    doubt: tuple[float, float]
    #: For each estimate, its standard error now and as expected afterwards.
    errors: dict[str, tuple[float, float]]
    summary: str
    #: What the expectations leave out.
    notes: tuple[str, ...]
    _curves: tuple[Curve, ...]
    _signals: Mapping[str, Signal]
    _noise: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        """As plain data, ready for JSON."""
        return {
            "start": dict(self.start),
            "assumed": dict(self.assumed),
            "inputs": {name: values.tolist() for name, values in self.inputs.items()},
            "times": self.times.tolist(),
            "goal": self.goal,
            "doubt": dict(zip(("now", "expected"), self.doubt, strict=True)),
            "errors": {name: {"now": now, "expected": then} for name, (now, then) in self.errors.items()},
            "summary": self.summary,
            "notes": list(self.notes),
        }

    def to_frame(self) -> Any:
        """A DataFrame to fill in: the time `t`, each chosen input, and an empty column for each measurement."""
        import pandas as pd

        columns = {**self.inputs, **dict.fromkeys(self._noise, np.nan)}
        return pd.DataFrame({unused("t", columns): self.times, **columns})

    def plot(self) -> Any:
        """A matplotlib figure of what each rival predicts for this experiment, with the inputs and the sample times."""
        import matplotlib.pyplot as plt

        return draw(plt.figure(), self._curves, self._noise, self._signals, self.times)

    def __str__(self) -> str:
        return "\n".join(textwrap.fill(line, display.WIDTH) for line in (self.summary, *self.notes))

    __repr__ = __str__


def advise(result: Analysis, run: int, seed: Any, **options: Any) -> Advice:
    """See `Discovery.advise`."""
    rng, problem = generator(seed), result.findings.problem
    if not problem.active.any() and not result.findings.rivals:
        raise InputError("This model has nothing to estimate and no rival, so no experiment is better than another.")
    with one_thread():
        rivals = rivals_of(result)
        ranges = ranges_of(replace(result, findings=rivals.as_findings(rivals.active.any(axis=0))), run, options)
        choice = Choice(rivals, ranges)
        point = choice.point(rng)
        times = choice.times(point)
        at, counts = choice.even_times() if len(times) > MOST_PLACED else (times, np.ones(len(times)))
        gains = [path.of_theta(path.total(counts))[0] for path in choice.information(point[None], at)]
        chances = [criteria.chance_of_error(rivals, gain, rng) for gain in gains]
        curves = _curves(rivals, ranges, point)
    system = problem.system
    now = 1 - (result.findings.weight or 1.0)
    doubt = (
        now,
        min(now, float(np.average(chances, weights=rivals.weights[: len(chances)]))) if rivals.in_doubt else now,
    )
    pairs = zip(rivals.index, result.findings.std[rivals.index], criteria.errors_after(rivals, gains[0]), strict=True)
    errors = {system.names[k]: (float(before), float(after)) for k, before, after in pairs if before > 0}
    first = dict(zip(system.states, ranges.starts(point[None])[:, 0].tolist(), strict=True))
    start = {name: first[name] for name, settable in zip(first, ranges.settable, strict=True) if settable}
    assumed = {name: first[name] for name in system.dynamic_states if name not in start}
    resting = [name for name, value in assumed.items() if name in system.rates and not value]
    hidden = [name for name in assumed if name not in resting]
    signals = {
        name: Signal(u.times, u.levels[:, 0], "hold" if u.held else "linear")
        for name, u in ranges.inputs(point[None]).items()
    }
    noise = dict(zip(system.states, problem.state_std.tolist(), strict=True))
    values = ", ".join(f"{name} = {_rounded(value, noise[name])}" for name, value in start.items())
    opening = f"Start {'from rest ' * bool(resting)}at {values}" if start else "Start as in the fitted run"
    return Advice(
        start=start,
        assumed=assumed,
        inputs={name: signal(times) for name, signal in signals.items()},
        times=times,
        goal="separate" if rivals.in_doubt else "tighten",
        doubt=doubt,
        errors=errors,
        summary=f"{_what_to_do(opening, signals, times, ranges)} {_what_to_expect(rivals, doubt, errors)}",
        notes=(*_notes(result, ranges, curves, hidden), *[HURRIED] * choice.hurried),
        _curves=curves,
        _signals=signals,
        _noise=dict(zip((column.name for column in system.columns), result.findings.noise.tolist(), strict=True)),
    )


def _difference(rivals: Rivals, model: int) -> str:
    system, own, chosen = rivals.findings.problem.system, rivals.active[model], rivals.active[0]
    parts = [
        f"{word} {' and '.join(display.candidate(system, int(k)) for k in np.flatnonzero(changed & system.selectable))}"
        for word, changed in (("with", own & ~chosen), ("without", chosen & ~own))
        if (changed & system.selectable).any()
    ]
    return ", ".join(parts) or "the chosen model"


def _curves(rivals: Rivals, ranges: Ranges, point: Floats) -> tuple[Curve, ...]:
    t, theta = np.linspace(ranges.first, ranges.last, CURVE_POINTS), rivals.theta[:MOST_CURVES]
    model, points = rivals.as_findings(rivals.active.any(axis=0)), np.tile(point, (len(theta), 1))
    values = predictions(model, ranges, theta.T, ranges.starts(points), points, t)[0]
    return tuple(Curve(_difference(rivals, k), float(rivals.weights[k]), t, values[:, :, k]) for k in range(len(theta)))


def _rounded(value: float, std: float) -> str:
    """With four digits, or as many as a state far from zero needs."""
    return f"{value:.{int(np.clip(np.log10(max(abs(value) / std, 1.0)) + 2, 4, 12))}g}"


def _what_to_do(opening: str, signals: Mapping[str, Signal], times: Floats, ranges: Ranges) -> str:
    parts = [opening]
    for name, signal in signals.items():
        if not np.ptp(signal.values):
            parts.append(f"hold {name} at {signal.values[0]:.4g}")
            continue
        held = signal.interpolation == "hold"
        kept = np.diff(signal.values, prepend=np.nan) != 0 if held else slice(None)
        levels, when = (", ".join(f"{x:.4g}" for x in numbers[kept]) for numbers in (signal.values, signal.times))
        parts.append(
            f"set {name} to {levels} at times {when}" if held else f"ramp {name} through {levels} at times {when}"
        )
    spacing = "evenly" if len(ranges.spacing) == 2 else "spaced as in the fitted run"
    if not np.array_equal(times, ranges.even(len(times))):
        n = max(len(times) // 3, 1)
        densest = int(np.argmin(times[n:] - times[:-n]))
        spacing = f"most densely between {times[densest]:.3g} and {times[densest + n]:.3g}"
    first = 0.0 if abs(times[0]) < 1e-12 * np.ptp(times) else times[0]
    return f"{'; '.join(parts)}; and measure {len(times)} times from {first:g} to {times[-1]:g}, {spacing}."


def _what_to_expect(rivals: Rivals, doubt: tuple[float, float], errors: Mapping[str, tuple[float, float]]) -> str:
    if rivals.in_doubt and (doubt[0] > SLIGHT_DOUBT or doubt[1] < doubt[0] / 2):
        after = "under 1%" if doubt[1] < 0.01 else f"about {doubt[1]:.0%}"
        if doubt[1] > 0.8 * doubt[0]:
            return (
                f"Even so the chance of wrong terms will stay at {after}: within these ranges the rivals predict "
                "much the same. Wider ranges, a longer run or more samples may tell them apart."
            )
        return (
            f"The chance of wrong terms should fall from {doubt[0]:.0%} to {after}. The nearest rival is the model "
            f"{_difference(rivals, 1)}."
        )
    if not errors:
        return "The terms are not in doubt, and there is no estimate to tighten."
    ratios = {name: after / before for name, (before, after) in errors.items()}
    best, typical = min(ratios, key=ratios.__getitem__), float(np.median(list(ratios.values())))
    if len(ratios) == 1:
        return f"The standard error of {best} should fall to {_percent(typical)} of what it is."
    return (
        f"The standard errors should fall to about {_percent(typical)} of what they are, and that of {best} to "
        f"{_percent(ratios[best])}."
    )


def _notes(result: Analysis, ranges: Ranges, curves: tuple[Curve, ...], hidden: list[str]) -> list[str]:
    findings, notes = result.findings, []
    if hidden:
        notes.append(f"What is not measured is taken to start as in the fitted run: {', '.join(hidden)}.")
    if process_noise(findings).any() or findings.problem.correlation.any():
        notes.append("The expectations leave out process noise and correlated errors, and so are too hopeful.")
    if findings.planned_events(ranges.run):
        notes.append(f"The experiment has the events of the run {findings.problem.record.runs[ranges.run].name}.")
    if any(not np.isfinite(curve.values).all() for curve in curves):
        notes.append("A rival model blows up in this experiment. Be ready to stop it early.")
    return notes


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.99 else f"{share:.0%}"
