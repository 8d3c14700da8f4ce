"""Columns that take no part. One of white noise stays a state with z' = 0, and no candidate holds it.

A search would otherwise give it process noise, and so a free function of time that can mend any other equation.
A column is white if no test finds anything in it: a peak in its spectrum, a first value far from the rest, a
dependence on its own last values, or one on another column just before or after. That last test keeps a random
signal that drives the system.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import fdtrc, ndtr

from odr_pyomo.declarations.keywords import Declarations, table
from odr_pyomo.declarations.noise import Noise, column_noise
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import IDLE_COLUMN
from odr_pyomo.problem.trajectory import Trajectory

#: Fewer values than this could hide a motion from every test.
FEWEST = 50
#: How often each test finds something in true noise, which is then searched like any other column.
FALSE_ALARM = 1e-3
#: A column that spreads this many times as far as its declared noise allows is moving.
BEYOND_DECLARED = 1.5
#: Under these declarations each column has a part to play.
EVERY_COLUMN = ("discrete", "reactions", "coefficient_std", "dynamics_std", "shared_noise")


class _Lawless(str):
    pass


#: The equation that the search declares for a random curve. No candidate holds that either.
LAWLESS = _Lawless("0")


def lawless_states(roles: Roles, declared: Declarations) -> tuple[str, ...]:
    """Those columns, and their derivatives."""
    equations = table(declared.get("equations"), None, "equations")
    found = [name for name in roles.measured if isinstance(equations.get(roles.labels[name]), _Lawless)]
    for rate, lower in roles.rates.items():
        found += [rate] * (lower in found)
    return tuple(found)


def may_be_idle(name: str, label: str, declared: Mapping[str, Any]) -> bool:
    """Whether the declarations give a column no part to play."""
    if any(declared.get(key) is not None and declared.get(key) is not False for key in EVERY_COLUMN):
        return False
    said = repr([entry for key, entry in declared.items() if key not in ("states", "order", "noise")])
    return not any(re.search(rf"(?<!\w){re.escape(word)}(?!\w)", said) for word in (name, label))


def white_columns(data: Sequence[Trajectory], roles: Roles, declared: Declarations) -> tuple[str, ...]:
    """Among the measured states of which the user has said nothing. None, if no other would be left to explain."""
    white = []
    for name in (name for name in roles.measured if name not in (*roles.rates, *roles.rates.values())):
        free = may_be_idle(name, roles.labels[name], declared)
        if free and all(chance > FALSE_ALARM for chance in _chances(data, roles, name)):
            noise = column_noise(data, roles, declared)[0][roles.columns.index(name)]
            spread = np.nanstd(np.concatenate([roles.values(run, name) for run in data]))
            if noise.likelihood is None and (not noise.known or spread < BEYOND_DECLARED * (noise.std or 0.0)):
                white.append(name)
    written = sum("..." not in str(side) for side in table(declared.get("equations"), None, "equations").values())
    left = min(len(roles.columns), len(roles.states) - len(roles.rates) - written)
    return tuple(white) if len(white) < left else ()


def with_white_columns(noise: Noise, roles: Roles, white: Sequence[str]) -> Noise:
    """`noise` with nothing but a level left to find for each white column, and a remark that names them."""
    if not white:
        return noise
    columns = tuple(
        replace(own, outliers=False, correlation=0.0) if name in white else own
        for name, own in zip(roles.columns, noise.columns, strict=True)
    )
    first, labels = roles.labels[white[0]], ", ".join(roles.labels[name] for name in white)
    message = (
        f"Nothing but white noise shows in {labels}, so it is held constant and no equation may depend on it. If it "
        f"does move, sample it more often. To search it all the same, declare `equations` as {{{first!r}: '...'}}."
    )
    process = np.where(np.isin(roles.states, white), 0.0, noise.process)
    return replace(noise, columns=columns, process=process, doubts=(*noise.doubts, (IDLE_COLUMN, message)))


def _chances(data: Sequence[Trajectory], roles: Roles, name: str) -> Iterator[float]:
    """For each test, the chance that white noise would look as little like noise."""
    series = [_measured(run, roles, name) for run in data]
    values = np.concatenate([x for _, x in series])
    if len(values) < FEWEST or not np.ptp(values):
        yield 0.0
        return
    z = (values - values.mean()) / values.std()
    power = np.abs(np.fft.rfft(z, 2 * len(z))) ** 2 / len(z)
    yield float(len(power) * np.exp(-power.max()))
    lengths = np.array([len(t) for t, _ in series if len(t)])
    ends = np.cumsum(lengths)
    yield float(2 * len(ends) * ndtr(-np.abs(z[ends - lengths]).max()))
    yield _by_chance(z, [np.roll(z, lag) ** degree for lag in (1, 2) for degree in (1, 2, 3)])
    others = [other for other in (*roles.columns, *roles.inputs) if other != name]
    for other in others:
        theirs = (_measured(run, roles, other) for run in data)
        x = np.concatenate(
            [np.interp(t, *at) if len(at[0]) else 0 * t for (t, _), at in zip(series, theirs, strict=True)]
        )
        x = (x - x.mean()) / (x.std() or 1.0)
        # The step from one run's end to the next one's start is no motion.
        steps = np.diff(x, append=0.0)
        steps[ends - 1] = 0.0
        near = [x, x**2, *(np.roll(steps, lag) for lag in (-2, -1, 0, 1, 2))]
        yield from (len(others) * _by_chance(response, near) for response in (z, np.abs(z)))


def _measured(run: Trajectory, roles: Roles, name: str) -> tuple[Floats, Floats]:
    """The times and values of a column, in order."""
    order, values = np.argsort(run.t, kind="stable"), roles.values(run, name)
    order = order[np.isfinite(values[order])]
    return run.t[order], values[order]


def _by_chance(y: Floats, columns: Sequence[Floats]) -> float:
    """The F test of a regression of `y` on `columns`."""
    design, freedom = np.column_stack([np.ones(len(y)), *columns]), len(y) - len(columns) - 1
    weights = np.linalg.lstsq(design, y)[0]
    left = max(float(np.var(y - design @ weights)), 1e-12)
    explained = max(float(np.var(y)) - left, 0.0)
    return float(fdtrc(len(columns), freedom, explained / left * freedom / len(columns)))
