"""Steady states, by Newton's method from many starts.

Where the equations conserve a total, their steady states form a line. The total is then one more equation, so the
answer is the one that the fitted run can reach.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.results.linear.field import VectorField
from odr_pyomo.results.linear.matrices import Matrices

STARTS, MOST_STEPS = 200, 80
#: In units of each variable's spread: how near a root is settled, and how near two roots are one.
SETTLED, SAME = 1e-10, 1e-7
#: An unstable steady state is taken as this many spreads further from the data.
UNSTABLE = 3.0


def _scattered(field: VectorField, count: int) -> Floats:
    """Points of the fitted runs, each variable from another time."""
    rng = np.random.default_rng(0)
    return np.array([rng.choice(row, count) for row in field.seen])


@np.errstate(all="ignore")
def conserved(field: VectorField, copies: int = 1) -> Floats:
    """Copies × totals × states: the weights of each sum of states that never changes."""
    n = len(field.states)
    points = _scattered(field, 3 * n + 10) + field.scale[:, None] * np.random.default_rng(1).random((1, 3 * n + 10))
    rates = np.array([field.drift(np.repeat(z[:, None], copies, axis=1)) for z in points.T]).transpose(2, 0, 1)
    rates = np.where(np.isfinite(rates).all(axis=2, keepdims=True), rates, 0.0)
    size = np.linalg.norm(rates, axis=1, keepdims=True)
    size = np.where(size > 0, size, 1.0)
    _, values, axes = np.linalg.svd(rates / size, full_matrices=False)
    return (axes / size)[:, values[0] < 1e-9]


def _equations(field: VectorField, z: Floats, totals: Floats, anchor: Floats) -> tuple[Floats, Floats]:
    """Copies × equations, and their slopes by z. Each is scaled so that its value is a distance in spreads."""
    n, (a, b, *_) = len(field.states), field.matrices(z).blocks()
    totals = np.broadcast_to(totals, (z.shape[1], *totals.shape[1:]))
    slopes = np.block([[a - bool(field.step) * np.eye(n), b], [totals, np.zeros((*totals.shape[:2], b.shape[2]))]])
    values = np.hstack([field.drift(z).T, np.einsum("ctn,nc->ct", totals, (z - anchor)[:n])])
    size = np.maximum(np.linalg.norm(slopes * field.scale, axis=2), 1e-150)
    return values / size, slopes * field.scale / size[..., None]


@np.errstate(all="ignore")
def settled(field: VectorField, z: Floats, free: Mask, totals: Floats, anchor: Floats) -> Floats:
    """A steady state near each copy of `z`, or NaN. Only the rows `free` move, and the `totals` are the `anchor`'s."""
    z, step = z.copy(), np.zeros_like(z)
    for _ in range(MOST_STEPS):
        values, slopes = _equations(field, z, totals, anchor)
        defined = np.isfinite(values.sum(axis=1) + slopes.sum(axis=(1, 2)))
        done = defined & (np.abs(values).max(axis=1) < SETTLED * (1 + 1e-3 * np.abs(z.T / field.scale).max(axis=1)))
        moving = defined & ~done
        if not (moving | (~defined & step.any(axis=0))).any():
            break
        move = -(np.linalg.pinv(slopes[moving] * free, rcond=1e-12) @ values[moving, :, None])[..., 0]
        reach = 2 + np.abs((z[:, moving].T - field.seen.mean(axis=1)) / field.scale).max(axis=1, keepdims=True)
        step[:, moving] = (free * field.scale * move / np.maximum(np.abs(move).max(axis=1)[:, None] / reach, 1)).T
        step[:, ~defined] /= 2  # a step that left the region where the terms are defined is half taken back
        z += step * (1.0 * moving - ~defined)
    return np.where(done, z, np.nan)


@np.errstate(all="ignore")
def steady_states(
    field: VectorField, held: Floats, free: Mask, totals: Floats, anchor: Floats, turns: Floats
) -> Floats:
    """All that are found, as columns, the likeliest to be meant first. `turns` is each angle's turn, and else zero."""
    rng, centre = np.random.default_rng(0), field.seen.mean(axis=1, keepdims=True)
    wide = centre + rng.choice([1, 3, 10], STARTS) * (_scattered(field, STARTS) - centre)
    starts = np.hstack([centre, wide * (rng.random(wide.shape) > 0.1)])  # many steady states have a state at zero
    z = settled(field, np.where(free[:, None], starts, held[:, None]), free, totals, anchor)
    if not (z := z[:, np.isfinite(z).all(axis=0)]).size:
        return z
    z -= (free * turns)[:, None] * np.nan_to_num(np.round((z - centre) / turns[:, None]), posinf=0, neginf=0)
    z = z[:, np.argsort(np.linalg.norm((z - centre).T / field.scale, axis=1), kind="stable")]
    kept: list[int] = []
    for k, slopes in enumerate(_equations(field, z, totals, anchor)[1]):  # one point stands for a whole line of them
        apart = np.abs(slopes @ ((z[:, kept].T - z[:, k]) / field.scale).T).max(axis=0)
        kept += [k] * bool((apart > SAME).all())
    z = z[:, kept]
    unstable = growth(field.matrices(z), totals.shape[1]) > 0
    return z[:, np.argsort(np.linalg.norm((z - centre).T / field.scale, axis=1) + UNSTABLE * unstable)]


def growth(matrices: Matrices, totals: int) -> Floats:
    """For each copy, the rate of its fastest growing motion. Each conserved total has a pole that does not count."""
    rates = matrices.rates(matrices.eigenvalues())
    size = np.abs(matrices.direct[:, : matrices.states, : matrices.states].diagonal(0, 1, 2)).max(axis=1)
    rates = np.take_along_axis(rates, np.argsort(np.abs(rates), axis=1), axis=1)[:, totals:]
    fastest = np.take_along_axis(rates, rates.real.argmax(axis=1)[:, None], axis=1)[:, 0] if rates.size else 0 * size
    rounding = 1e-8 * np.abs(fastest.imag) + 1e-12 * size / (matrices.step or 1)
    return np.where(np.abs(fastest.real) > rounding, fastest.real, 0.0)
