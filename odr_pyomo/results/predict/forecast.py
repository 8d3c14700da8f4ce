"""`Discovery.simulate`: the arguments checked, and the draws reduced to a band."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import listed, number, positive, resolve, whole
from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.errors import InputError
from odr_pyomo.io.moments import moment
from odr_pyomo.problem.adjustment import CLIPPING
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import POSSIBLE_LIMIT, Findings
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.system import System
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.predict.accumulation import without_samples
from odr_pyomo.results.predict.doubts import Doubted
from odr_pyomo.results.predict.draws import Draws, Scenario, band
from odr_pyomo.results.predict.ensemble import Source
from odr_pyomo.results.predict.events import given as given_events
from odr_pyomo.results.predict.inputs import check_span, inputs_for
from odr_pyomo.results.predict.misfit import with_misfit
from odr_pyomo.results.predict.population import NEW_RUN, is_new

#: With this many draws, an end of the band is within about 4% of the band's half width.
SAMPLES = 1000
#: By default a forecast has the data's own step, changed by a round factor to keep this many rows.
FEWEST_ROWS, MOST_DEFAULT_ROWS = 50, 2000
MOST_ROWS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `Discovery.simulate` returns.

    `x` (times `t` × `names`) is the best estimate's trajectory in the run `run`, and `low` and `high` are its 95%
    band. If it stopped early, `complete` is false and `messages` says why. For example:

        >>> result.simulate(until=20).to_frame().to_csv("forecast.csv")  # doctest: +SKIP
    """

    t: Floats
    x: Floats
    low: Floats
    high: Floats
    #: The states, then any measured columns that are functions of them.
    names: tuple[str, ...]
    run: str
    #: False if it stopped early. `messages` then says why.
    complete: bool
    messages: tuple[str, ...]

    def to_frame(self) -> Any:
        """A DataFrame: the time `t`, then `x`, `x_low` and `x_high` for each name."""
        import pandas as pd

        columns = {unused("t", self.names): self.t}
        for k, name in enumerate(self.names):
            columns[name] = self.x[:, k]
            for end, values in (("low", self.low), ("high", self.high)):
                columns[unused(f"{name}_{end}", [*self.names, *columns])] = values[:, k]
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        return "\n".join([self.to_frame().to_string(index=False, max_rows=10), *self.messages])


def starting_state(system: System, start: Any, key: str = "start") -> dict[str, float]:
    """The given states by name, from a table or from one number for each state."""
    if start is None:
        return {}
    if hasattr(start, "items"):
        labels = {state: system.labels[state] for state in system.states}
        return {resolve(label, labels, "state"): number(value, key, label) for label, value in start.items()}
    values = listed(start, key)
    states = system.dynamic_states
    if len(values) != len(states):
        raise InputError(f"`{key}` has {len(values)} values. Give one for each of {', '.join(states)}.")
    return {state: number(value, key, state) for state, value in zip(states, values, strict=True)}


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(whole(seed, "seed", most=2**63))


def sample_count(samples: Any) -> int:
    count = SAMPLES if samples is None else whole(samples, "samples", most=100_000)
    if 0 < count < 40:
        raise InputError("A 95% band needs 40 `samples` at least. Give more, or 0 for no band.")
    return count


def simulate(
    result: Analysis,
    until: Any = None,
    step: float | None = None,
    times: Sequence[float] | Floats | None = None,
    start: Mapping[str, float] | Sequence[float] | Floats | None = None,
    start_time: Any = None,
    inputs: Any = None,
    run: str | int | None = None,
    samples: int | None = None,
    seed: int = 0,
    events: Any = None,
    source: Source | None = None,
) -> Forecast:
    """See `Discovery.simulate`. This logs nothing."""
    new = is_new(result.findings, run)
    findings, r = result.findings, new_data.run_number(result, None if new else run)
    system, own, clock = findings.problem.system, findings.problem.record.runs[r], new_data.clock_of(result, r)
    if (until is None) == (times is None) or (times is not None and step is not None):
        raise InputError("Give `until`, with a `step` if you like, or else the `times` themselves.")
    samples = sample_count(samples)
    given = starting_state(system, start)
    if type(times) is np.ndarray and times.dtype.kind == "f" and times.ndim == 1 and np.isfinite(times).all():
        t = times.astype(float)
    else:
        t = np.array([moment(time, clock, "times") for time in listed(times, "times")])
    if times is not None and (not len(t) or (np.diff(t) <= 0).any()):
        raise InputError("`times` must rise from one to the next. Sort them, and remove repeats.")
    first = float(t[0] if given and len(t) else own.mesh[0 if new else -1])
    first = first if start_time is None else moment(start_time, clock, "start_time")
    if first < own.mesh[0] and len(given) < len(system.states):
        raise InputError(
            f"The states are estimated from time {own.mesh[0]:g} on, and the forecast starts at {first:g}. "
            f"Start later, or give each of {', '.join(system.states)} under `start`."
        )
    last = t[0] if len(t) else moment(until, clock, "until")
    if last < first or (last == first and not len(t)):
        raise InputError(
            f"The forecast starts at time {first:g}, so it cannot reach {last:g}. Times are on the data's own "
            "clock: give a later one, or an earlier `start_time`."
        )
    if not len(t):
        gaps = np.diff(np.unique(own.time))
        step = map_step(findings.problem.record) if system.discrete and step is None else step
        t = _grid(first, last, step, float(f"{np.median(gaps) if len(gaps) else last - first:.9g}"))
    if (new or given) and own.events and not findings.planned_events(r):  # what was found in one run stays there
        events = [] if events is None else events
    signals = without_samples(findings.problem, r, inputs_for(result, r, inputs) | given_events(result, r, events))
    scenario = Scenario(r, first, signals, given, new)
    check_span(result, scenario.inputs, first, t[-1])
    draws = Draws(findings, scenario, samples, generator(seed), source or partial(Doubted, findings, findings))
    draws.messages += [f"The new run has the inputs, doses and declared start of run {own.name}."] * new
    x = draws.best(t)
    blocks = with_misfit(findings, draws, t[: len(x)])
    ends = np.concatenate([np.empty((2, 0, x.shape[1])), *map(band, blocks)], axis=1)
    low, high = np.full((2, *x.shape), np.nan) if samples else (x.copy(), x.copy())
    count = ends.shape[1]
    reached = x[:count]
    least, most = np.fmin(ends[0], reached), np.fmax(ends[1], reached)
    low[:count], high[:count] = least, most
    _reach_back_to_limits(findings, draws, low, high)
    return Forecast(
        t[: len(x)], x, low, high, draws.names, NEW_RUN if new else own.name, draws.complete, tuple(draws.messages)
    )


def _reach_back_to_limits(findings: Findings, draws: Draws, low: Floats, high: Floats) -> None:
    """Widen the band to each flat stretch that may be a real limit, wherever the forecast passes it."""
    system, record = findings.problem.system, findings.problem.record
    doubted = any(warning.code == POSSIBLE_LIMIT for warning in findings.warnings)
    clipped = {a.column for a in findings.adjustments if a.kind == CLIPPING and doubted}
    for c, name in ((c, column.name) for c, column in enumerate(system.columns) if column.name in clipped):
        for side, end in ((1, low[:, draws.names.index(name)]), (-1, high[:, draws.names.index(name)])):
            for limit in np.unique(record.value[(record.column == c) & (record.censoring == side)])[:1]:
                if (beyond := side * (end - limit) > 0).any():
                    end[beyond] = limit if draws.samples else end[beyond]
                    draws.messages.append(f"{name} passes {limit:g}, which may be a real limit that holds it there.")


def _grid(first: float, last: float, step: float | None, sampling: float) -> Floats:
    span = last - first
    if step is None:
        step = min(max(sampling, span / MOST_DEFAULT_ROWS), span / FEWEST_ROWS)
        if step != sampling:
            decade = 10.0 ** math.floor(math.log10(step / sampling))
            step = sampling * decade * max(m for m in (1, 2, 5) if m * decade <= step / sampling * (1 + 1e-9))
    if span / positive(step, "step") > MOST_ROWS:
        raise InputError(f"That makes {span / step:.3g} rows, and the limit is {MOST_ROWS:,}. Use a longer `step`.")
    inner = first + step * np.arange(1, math.ceil(span / step - 1e-6))
    tidy = np.array([float(f"{time:.14g}") for time in inner.tolist()])
    return np.unique([first, *tidy[(tidy > first) & (tidy < last)], last])
