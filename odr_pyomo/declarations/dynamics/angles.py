"""Angles that are measured modulo a turn. They are unwrapped once, and the library holds their sines and cosines."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.families import monomials
from odr_pyomo.declarations.keywords import listed, positive, resolve
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import symbol_names, translate
from odr_pyomo.problem.formulas.functions import NUMPY, at_present
from odr_pyomo.problem.limits import MAX_CANDIDATES
from odr_pyomo.problem.trajectory import Trajectory

#: The turns that are looked for: in radians and in degrees.
TURNS = (2 * math.pi, 360.0)
#: Noise may take a wrapped value this share of a turn beyond its range.
BEYOND = 0.08
#: An unwrapped step is in line with its neighbours if it is within this many times their usual difference.
IN_LINE = 6.0


def find_angles(data: Sequence[Trajectory], roles: Roles, declared: Mapping[str, Any]) -> dict[str, float]:
    """Each angle and its full turn: as declared, or else those that are seen to wrap."""
    given, columns = declared.get("angles"), roles.among((*roles.columns, *roles.inputs))
    if given is not None:
        turns = given if isinstance(given, Mapping) else dict.fromkeys(listed(given, "angles"), TURNS[0])
        return {resolve(k, columns, "column", "angles"): positive(turn, "angles", str(k)) for k, turn in turns.items()}
    if declared.get("discrete") or declared.get("events") or declared.get("doses"):
        return {}
    found: dict[str, float] = {}
    for name in columns:
        series = [(run.t, roles.values(run, name)) for run in data]
        found.update((name, turn) for turn in TURNS if _wraps(series, turn))
    return found


@np.errstate(all="ignore")
def is_periodic(formula: sp.Expr, name: str, turn: float) -> bool:
    """Whether a `turn` more of the variable `name` leaves `formula` as it is, at some random values."""
    if name not in symbol_names(formula):
        return True
    formula, rng = at_present(formula), np.random.default_rng(0)
    values = {other: rng.uniform(0.1, 2, 16) for other in sorted(symbol_names(formula))}
    here = rng.uniform(0, turn, 16)
    before, after = (translate(formula)({**values, name: here + more}, NUMPY) for more in (0, turn))
    # Loosely, since a user may write 0.01745 for a degree.
    return bool(np.allclose(after, before, rtol=0, atol=0.01 * np.nanstd(np.append(before, 0)), equal_nan=True))


def _in_order(t: Floats, x: Floats) -> Any:
    order = np.argsort(t, kind="stable")
    return order[~np.isnan(x[order])]


def _wraps(series: Sequence[tuple[Floats, Floats]], turn: float) -> bool:
    """Whether the values fill one turn, and every leap across it is an ordinary step once a turn is added."""
    values = np.concatenate([x[~np.isnan(x)] for _, x in series]) / turn
    if len(values) < 10 or np.ptp(values) < 0.75:
        return False
    if not any(low - BEYOND <= values.min() and values.max() <= low + 1 + BEYOND for low in (-0.5, 0.0)):
        return False
    raw = [np.diff(x[_in_order(t, x)]) / turn for t, x in series]
    raw = [steps for steps in raw if len(steps) > 2]
    if not raw or not (leaps := np.abs(np.concatenate(raw)) > 0.5).any():
        return False
    steps = [own - np.round(own) for own in raw]
    bends = np.concatenate(
        [np.abs(own - np.convolve(np.pad(own, 1, "reflect"), [0.5, 0, 0.5], "valid")) for own in steps]
    )
    usual = np.quantile(bends[~leaps], 0.75) if (~leaps).any() else np.inf
    moving = np.mean(np.concatenate(steps) != 0) > 0.2  # a switch between two levels is no angle
    return bool(moving and usual < 0.05 and np.mean(bends[leaps] <= IN_LINE * usual + 1e-3) > 0.8)


def unwrapped(t: Floats, x: Floats, turn: float) -> Floats:
    """`x` with whole turns added, so that it moves as little as it can. Its first value stays."""
    order = _in_order(t, x)
    if len(order) < 2:
        return x
    times, phase = t[order], x[order] * (2 * math.pi / turn)
    guide = np.unwrap(phase)
    if len(order) > 10 and np.quantile(np.abs(np.diff(guide)), 0.9) < 0.6:  # so one bad value cannot slip a turn
        guide = np.unwrap(np.angle(np.convolve(np.pad(np.exp(1j * phase), 2, "edge"), np.ones(5), "valid")))
    turns = np.round((guide - phase) / (2 * math.pi))
    gaps, whole = np.diff(times), phase + 2 * math.pi * turns
    # Across a gap, the speeds on either side say how many turns were missed.
    for n in np.flatnonzero(gaps > 2.5 * np.median(gaps[gaps > 0])) if gaps.any() else ():
        near = [m for m in (*range(n - 4, n), *range(n + 1, n + 5)) if 0 <= m < len(gaps) and 0 < gaps[m] < gaps[n] / 2]
        speeds = np.diff(whole)[near] / gaps[near]
        if len(near) > 1 and np.ptp(speeds) * gaps[n] < 2 * math.pi:
            turns[n + 1 :] += np.round((speeds.mean() * gaps[n] - whole[n + 1] + whole[n]) / (2 * math.pi))
    result = x.copy()
    result[order] += turn * (turns - turns[0])
    return result


def with_angles_unwrapped(
    data: Sequence[Trajectory], roles: Roles, angles: Mapping[str, float]
) -> Sequence[Trajectory]:
    def of(run: Trajectory) -> Trajectory:
        x = run.x.copy()
        for name in (name for name in angles if roles.labels[name] in run.names):
            x[:, run.names.index(roles.labels[name])] = unwrapped(run.t, roles.values(run, name), angles[name])
        return Trajectory(**{**vars(run), "x": x})

    return [of(run) for run in data] if angles else data


def periodic_monomials(variables: Sequence[sp.Expr], angles: Mapping[str, float], degree: int) -> list[sp.Expr]:
    """The polynomials up to `degree` in the other variables and in the sine and cosine of each angle.

    Powers of those are written as harmonics, sin 2θ and sin(θ − φ), which keeps the terms independent.
    """
    turning = [v for v in variables if str(v) in angles]
    others = [v for v in variables if v not in turning]
    terms = monomials(others, degree)
    radians = [v * (1 if angles[str(v)] == TURNS[0] else TURNS[0] / angles[str(v)]) for v in turning]
    for order in range(1, degree + 1) if turning else ():
        sums = (
            sp.Add(*parts)
            for parts in itertools.combinations_with_replacement([*radians, *(-r for r in radians)], order)
        )
        for phase in dict.fromkeys(sums):
            weight = sum(abs(phase.coeff(v) / r.coeff(v)) for v, r in zip(turning, radians, strict=True))
            if abs(weight - order) < 0.5 and not phase.could_extract_minus_sign():
                terms += [f(phase) * m for m in monomials(others, degree - order) for f in (sp.sin, sp.cos)]
            if len(terms) > MAX_CANDIDATES:
                raise InputError(f"Degree {degree} in these angles makes over {MAX_CANDIDATES:,} terms. Lower it.")
    return terms
