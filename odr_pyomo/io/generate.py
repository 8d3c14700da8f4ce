"""Synthetic data for a model file's `[data.generate]` table: integrate, sample, and add seeded noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.dynamics.events import entries as event_tables
from odr_pyomo.declarations.dynamics.events import read_event, snapped
from odr_pyomo.declarations.keywords import flag, number, per_run, positive, table, whole
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.events import Event
from odr_pyomo.problem.formulas.expressions import Scope, parse, to_text, translate
from odr_pyomo.problem.formulas.functions import NUMPY
from odr_pyomo.problem.formulas.switches import switch_times
from odr_pyomo.problem.limits import MAX_ROWS
from odr_pyomo.problem.names import identifier
from odr_pyomo.problem.trajectory import Trajectory

KEYS = (
    "equations",
    "start",
    "constants",
    "inputs",
    "events",
    "columns",
    "runs",
    "step",
    "until",
    "noise",
    "pooled",
    "gaps",
    "seed",
)
#: A system that needs more evaluations than this for each sample is stiff or blowing up.
MOST_EVALUATIONS_PER_SAMPLE = 2000


@dataclass(frozen=True)
class Generated:
    runs: tuple[Trajectory, ...]
    #: The standard deviation of the noise that was added to each measured column.
    noise: dict[str, float]
    summary: str


def generate(recipe: Any, seed: int | None = None) -> Generated:
    """The runs that `recipe` describes, sampled at step, 2·step, ..., until. `seed` replaces the recipe's."""
    key = ("data", "generate")
    recipe = table(recipe, KEYS, *key)
    with blame(*key):
        for missing in (name for name in ("equations", "start", "step", "until") if name not in recipe):
            raise InputError(f"`data.generate` needs `{missing}`.")
        count = whole(recipe.get("runs", 1), *key, "runs", least=1, most=10_000)
        seed = whole(recipe.get("seed", 0) if seed is None else seed, *key, "seed", most=2**63)
        clean = [_run(recipe, run, count) for run in range(count)]
        measured = list(table(recipe.get("columns") or recipe["equations"], None, *key, "columns"))
        values = np.vstack([x[:, : len(measured)] for _, x in clean])
        size = values.std() if flag(recipe.get("pooled", False), *key, "pooled") else values.std(axis=0)
        std = number(recipe.get("noise", 0), *key, "noise", least=0) * size * np.ones(len(measured))
        gaps, rng, runs = number(recipe.get("gaps", 0), *key, "gaps", least=0), np.random.default_rng(seed), []
        if gaps >= 1:
            with blame(*key, "gaps"):
                raise InputError(f"`gaps` is a share of the cells, such as 0.2, and must be below 1, not {gaps:g}.")
        for times, x in clean:
            own = x[:, : len(measured)]
            own += std * rng.normal(size=own.shape)
            own[rng.random(own.shape) < gaps] = np.nan
            runs.append(Trajectory(times, x, [*measured, *recipe.get("inputs", ())]))
    rows = f"{len(values):,} rows" + (f" in {count} runs" if count > 1 else "")
    summary = f"generated {rows} of {', '.join(measured)} with {100 * recipe.get('noise', 0):g}% noise (seed {seed})"
    return Generated(tuple(runs), dict(zip(measured, std.tolist(), strict=True)), summary)


def _run(recipe: Mapping[str, Any], run: int, count: int) -> tuple[Floats, Floats]:
    """The times of one run, and its clean columns followed by its inputs."""
    from scipy.integrate import solve_ivp

    def entries(name: str) -> dict[str, Any]:
        given = table(recipe.get(name), None, "data", "generate", name).items()
        return {identifier(k): per_run(v, count, "data", "generate", name, k)[run] for k, v in given}

    states, start = list(entries("equations")), entries("start")
    if start.keys() != set(states):
        raise InputError(f"`start` needs one value for each of {', '.join(states)}.")
    every = ["t", *states, *entries("constants"), *entries("inputs")]
    for name in (name for name in every if every.count(name) > 1):
        raise InputError(f"{name!r} names two of the time, the states, the constants and the inputs. Rename one.")
    names = {name: sp.Symbol(name) for name in ("t", *states)}
    names.update({name: sp.Float(number(value, name)) for name, value in entries("constants").items()})
    scope = Scope(names, advice="A new constant must be declared under `constants`.")
    names.update(inputs := {name: parse(formula, scope) for name, formula in entries("inputs").items()})
    sides = [parse(formula, scope) for formula in entries("equations").values()]
    slopes = [translate(side) for side in sides]
    columns = [parse(formula, scope) for formula in entries("columns").values()] or [names[s] for s in states]
    step, until = (positive(per_run(recipe[k], count, k)[run], "data", "generate", k) for k in ("step", "until"))
    if not 1 <= until / step <= MAX_ROWS / count:
        raise InputError(f"`until` / `step` makes {until / step:.3g} rows. It must be from 1 to {MAX_ROWS // count:,}.")
    times = np.round(np.arange(1.0, round(until / step) + 1, dtype=float) * step, 14 - int(np.ceil(np.log10(until))))
    budget = iter(range(MOST_EVALUATIONS_PER_SAMPLE * (len(times) + 50)))
    trouble = InputError(
        "The generating equations blow up, or are too stiff to integrate. Check them, or lower `until`."
    )

    def slope(t: float, x: Floats, first: float, last: float) -> list[float]:
        """The time is kept between two stops, so that no step sees both values of a switch."""
        if next(budget, None) is None:
            raise trouble
        values = {"t": min(max(t, first), last), **dict(zip(states, x, strict=True))}
        return [function(values, NUMPY) for function in slopes]

    due: dict[float, list[Event]] = {}
    for entry in event_tables({"events": recipe.get("events")}):
        for each in read_event(entry, scope, {state: state for state in states}, None):
            if not each.event.shift.is_number or each.event.trigger is not None:
                raise InputError("The times of generated events must be numbers, or formulas of the constants.")
            for time in each.times:
                due.setdefault(snapped(time + float(each.event.shift), times), []).append(each.event)
    stops = np.unique(
        [0.0, *switch_times(sides, "t", 0.0, times[-1], {}), *(t for t in due if 0 < t < times[-1]), times[-1]]
    )
    state = np.array([number(start[name], "data", "generate", "start") for name in states])
    path = np.empty((len(times), len(states)))
    with np.errstate(all="ignore"):
        for now, end in zip(stops.tolist(), [*stops[1:].tolist(), None], strict=True):
            for event in due.get(now, ()):
                before = {"t": now, **dict(zip(states, state.tolist(), strict=True))}
                for name, formula in event.changes:
                    state[states.index(name)] = translate(formula)(before, NUMPY)
            path[times == now] = state
            if end is not None:
                inside, margin = (times > now) & (times < end), 1e-9 * (end - now) * (len(stops) > 2)
                span = (now + margin, end - margin)
                solved = solve_ivp(
                    slope, (now, end), state, "DOP853", [*times[inside], end], args=span, rtol=1e-11, atol=1e-12
                )
                if not solved.success:
                    raise trouble
                path[inside], state = solved.y.T[:-1], solved.y[:, -1].copy()
    values = {"t": times, **dict(zip(states, path.T, strict=True))}
    written = (*columns, *inputs.values())
    with np.errstate(all="ignore"):
        x = np.array([translate(formula)(values, NUMPY) + 0 * times for formula in written]).T
    for row, column in np.argwhere(~np.isfinite(x))[:1]:
        raise InputError(f"{to_text(written[column])} is undefined at time {times[row]:g}. Correct the formula.")
    return times, x
