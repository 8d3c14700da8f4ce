"""A model as plain Python functions, and an integrator for it that shares no code with the package."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp


@dataclass
class Model:
    """Each function takes `v`: the time `t`, the states and the inputs by name, and `v.past(name, lag)`."""

    #: The rate of each state, or under a map its next value.
    rates: dict[str, Callable]
    observations: dict[str, Callable] = field(default_factory=dict)
    #: The time of each event, and a function that gives the new values by name.
    events: Sequence[tuple[float, Callable]] = ()
    #: By name, a function of the time and the first value.
    history: dict[str, Callable] = field(default_factory=dict)


def integrated(model, start, times, inputs, corners=(), discrete=False, sampled_first=False):
    """Each state and observation at `times`. `start` is after any event of the first time.

    No step crosses one of `times`, so a lag must be no shorter than they are apart.
    """
    names, first, pieces = list(model.rates), times[0], []

    def past(t, name, lag):
        then = t - lag + 1e-9 * discrete
        if name in inputs:
            return inputs[name](max(then, first))
        if then <= first:
            return model.history.get(name, lambda _, value: value)(t - lag, start[name])
        return next(course for begin, course in reversed(pieces) if begin <= then)(then)[names.index(name)]

    def values(t, x):
        known = {name: u(t) for name, u in inputs.items()} | dict(zip(names, x, strict=True))
        return SimpleNamespace(t=t, past=lambda name, lag: past(t, name, lag), **known)

    def row(t, x):
        return [*x, *(formula(values(t, x)) for formula in model.observations.values())]

    x = np.array([start[name] for name in names], dtype=float)
    rows, size = [row(first, x)], np.abs(x).max() or 1.0
    stops = np.unique([*times, *(t for t in (*corners, *dict(model.events)) if first < t < times[-1])])
    for begin, end in pairwise(stops):
        if discrete:
            pieces.append((begin, lambda _, x=x: x))
            x = np.array([rate(values(begin, x)) for rate in model.rates.values()])
        else:
            # On a clock of its own, and within its ends, so that neither an epoch nor a jump at an end matters.
            inside = begin + 4 * np.spacing(begin), end - 4 * np.spacing(end)

            def slope(s, x, begin=begin, inside=inside):
                v = values(min(max(begin + s, inside[0]), inside[1]), x)
                rates = [rate(v) for rate in model.rates.values()]
                assert np.isfinite(rates).all(), f"A rate is not finite at time {v.t}."
                return rates

            solution = solve_ivp(slope, (0, end - begin), x, rtol=1e-8, atol=1e-10 * size, dense_output=True)
            assert solution.success, f"The model blows up after time {begin}."
            pieces.append((begin, lambda t, begin=begin, course=solution.sol: course(t - begin)))
            x = solution.y[:, -1]
        before = x
        for change in (change for time, change in model.events if time == end):
            new = change(values(end, x))
            x = np.array([new.get(name, old) for name, old in zip(names, x, strict=True)])
        if end in times:
            rows.append(row(end, before if sampled_first else x))
    return dict(zip([*names, *model.observations], np.transpose(rows), strict=True))
