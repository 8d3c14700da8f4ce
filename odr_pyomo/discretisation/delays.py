"""Earlier values on the mesh: delay(u, d) of an input, and delay(x, τ) of a state, with their slopes by the lag.

A held input is taken as its mean over each cell (see cells.py), and any other from its own curve. A state comes from
the polynomial through six mesh points, but for its jumps at events, which are means over the cells too: without
that, the loss would have no slope by the time at which a delayed dose takes effect. Before its run begins, each keeps
its first value.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from odr_pyomo.discretisation.cells import cells
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.problem import Record, Signal
from odr_pyomo.problem.system import System

POINTS = 6
#: The most that an interpolant's absolute weights may add up to. Over clustered points a narrower one is taken.
MAX_AMPLIFICATION = 4.0
#: The slopes of a sampled input are differences over this share of its step. A line's corners are rounded so too.
NUDGE = 0.02
#: While its history is unknown, an equation may be wrong by this multiple of its rms rate at each sample.
UNKNOWN_HISTORY = 2.0


class Past:
    """``past(call, lag)`` is the value of a `delay`, or of a slope of one, at each mesh point (the last axis)."""

    def __init__(self, system: System, record: Record, states: Floats | None) -> None:
        self.system, self.record, self.states = system, record, states

    def __call__(self, call: sp.Expr, lag: Any) -> Floats:
        system, record, name = self.system, self.record, call.args[0].name
        lag, estimated, order = lag + np.zeros(len(record.times)), is_estimated(system, call), _order(call)
        if name in system.states:
            assert self.states is not None
            nodes, weights = interpolation(record, lag, estimated, order)
            return (weights * self.states[nodes, system.states.index(name)]).sum(axis=-1)
        own, parts = cells(record), []
        for run, span in zip(record.runs, record.spans, strict=True):
            signal = run.signals[system.inputs.index(name)]
            if signal.interpolation == "hold":
                edges = [edge[span] - lag[..., span] for edge in own.edges]
                parts.append(_held_mean(signal, edges, own.radii[:, span] * (estimated or 1e-9), order))
            else:
                parts.append(_curve(signal, run.mesh - lag[..., span], order, estimated))
        return np.concatenate(parts, axis=-1) * (-1) ** order

    def matrix(self, call: sp.Expr, lag: Any) -> sparse.csr_array:
        """A delayed state is linear in X: this is its matrix, as points × X (flat)."""
        count, states = len(self.record.times), self.system.states
        estimated = is_estimated(self.system, call)
        nodes, weights = interpolation(self.record, lag + np.zeros(count), estimated, _order(call))
        rows, own = np.nonzero(weights)  # an event far away has no weight, and must not widen the band
        columns = nodes[rows, own] * len(states) + states.index(call.args[0].name)
        return sparse.csr_array((weights[rows, own], (rows, columns)), (count, count * len(states)))


def _order(call: sp.Expr) -> int:
    return int(call.args[2]) if isinstance(call, functions.delay_slope) else 0


def is_estimated(system: System, call: sp.Expr) -> bool:
    """Whether the lag of this `delay` holds a parameter."""
    return bool(symbol_names(call.args[1]) & system.by_symbol.keys())


@kept_on_argument
def _levels(signal: Signal) -> tuple[Floats, Floats, Floats]:
    """The jumps of a held signal after one at its start that is none, its level after each, and its integral."""
    times = np.append(signal.times[0], signal.jumps)
    levels = signal(times)
    return times, levels, np.append(0.0, np.cumsum((levels[:-1] - levels.mean()) * np.diff(times)))


def _held_mean(signal: Signal, edges: list[Floats], radii: Floats, order: int) -> Floats:
    """The mean between rounded edges, or its derivative by a shift of both."""
    times, levels, integral = _levels(signal)
    places, plain, rounding = [], [], []
    for edge, radius in zip(edges, radii, strict=True):
        places.append(k := np.maximum(np.searchsorted(times, edge, "right") - 1, 0))
        plain.append(levels[k] if order else integral[k] + (levels[k] - levels.mean()) * (edge - times[k]))
        total = np.zeros(edge.shape)
        for j, side in ((k, 1.0), (k + 1, -1.0)):  # the jump before the edge, and the one after it
            jump = np.diff(levels, prepend=levels[0], append=levels[-1])[j]
            inside = np.maximum(radius - np.abs(edge - times[np.minimum(j, len(times) - 1)]), 0.0)
            total += jump * (inside**2 / 2, -side * inside, inside > 0, 0.0)[min(order, 3)] / (2 * radius)
        rounding.append(total)
    width = edges[1] - edges[0]
    mean = (plain[1] - plain[0]) / width * (order < 2)
    mean = mean if order else np.where(places[0] == places[1], levels[places[0]], mean + levels.mean())
    return mean + (rounding[1] - rounding[0]) / width


def _curve(signal: Signal, times: Floats, order: int, rounded: bool) -> Floats:
    if len(signal.times) < 2:
        return signal.values[0] * (order == 0) + 0 * times
    step = NUDGE * float(np.median(np.diff(signal.times)))
    if signal.interpolation == "linear" and rounded:
        slopes = np.append(np.diff(signal.values) / np.diff(signal.times), 0.0)
        k = np.searchsorted((signal.times[:-1] + signal.times[1:]) / 2, times)
        corner, since = np.diff(slopes, prepend=0.0)[k], times - signal.times[k]
        inside = np.maximum(step - np.abs(since), 0.0)
        if order == 0:
            return signal(times) + corner * inside**2 / (4 * step)
        if order == 1:
            return slopes[k] - corner * np.clip((step - since) / (2 * step), 0, 1)
        return corner * (inside > 0) * (order == 2) / (2 * step)
    if order == 0:
        return signal(times)
    step /= 100
    return (_curve(signal, times + step, order - 1, False) - _curve(signal, times - step, order - 1, False)) / (
        2 * step
    )


def _lagrange(nodes: Floats, used: Mask, at: Floats, order: int) -> Floats:
    """The derivative of that `order` of each Lagrange polynomial through the `used` nodes."""
    weights = np.empty(nodes.shape)
    for j in range(POINTS):
        series = [np.ones(at.shape), *[np.zeros(at.shape)] * order]
        for m in (m for m in range(POINTS) if m != j):
            counts = used[..., m] & used[..., j]
            slope = counts / np.where(counts, nodes[..., j] - nodes[..., m], 1.0)
            factor = np.where(counts, (at - nodes[..., m]) * slope, 1.0)
            series = [series[n] * factor + (n * series[n - 1] * slope if n else 0.0) for n in range(order + 1)]
        weights[..., j] = series[order] * used[..., j]
    return weights


@kept_on_argument
def _stencils(record: Record) -> tuple[Indices, Floats]:
    """For the step after each point, the nodes of its interpolant, and each derivative of their weights there."""
    count, starts = len(record.times), record.starts
    low, high = (np.repeat(ends, np.diff(starts))[:, None] for ends in (starts[:-1], starts[1:]))
    rank, points = np.arange(POINTS), np.arange(count)[:, None]
    nodes, used = np.zeros((count, POINTS), dtype=np.intp), np.zeros((count, POINTS), dtype=bool)
    for width in (2, 4, POINTS):
        first = np.maximum(np.minimum(points + 1 - width // 2, high - width), low)
        these, counts = np.minimum(first + rank, high - 1), (rank < width) & (first + rank < high)
        weights = _lagrange(record.times[these], counts, record.times + record.steps / 2, 0)
        good = (np.abs(weights).sum(axis=1) <= MAX_AMPLIFICATION) | (width == 2)
        nodes[good], used[good] = these[good], counts[good]
    return nodes, np.stack([_lagrange(record.times[nodes], used, record.times, n) for n in range(POINTS)], axis=1)


def interpolation(record: Record, lag: Floats, estimated: bool, order: int = 0) -> tuple[Indices, Floats]:
    """The mesh points and the weights that give a state `lag` before each point, or its derivative by the lag."""
    first = record.times[record.edges[record.run_of]]
    wanted = np.clip(record.times - lag, first, record.times)
    pairs = zip(record.edges, record.runs, record.spans, strict=False)
    step = np.concatenate([n + np.searchsorted(run.mesh, wanted[..., span], "right") - 1 for n, run, span in pairs], -1)
    if len(record.links):
        before, after = _nearest_event(record, wanted)
        step = np.where((before <= step) & (step < after), after, step)  # only rounding parts an event's points
    nodes, derivatives = _stencils(record)
    since, powers = wanted - record.times[step], np.empty((*step.shape, POINTS - order))
    powers[..., 0] = (-1) ** order * (record.times - lag > first) if order else 1.0
    for n in range(1, POINTS - order):
        powers[..., n] = powers[..., n - 1] * since / n
    weights = np.einsum("...n,...nj->...j", powers, derivatives.take(step, axis=0)[..., order:, :])
    if not len(record.links):
        return nodes[step], weights
    own = cells(record)
    edges, radii = own.edges - record.times[after] - lag, own.radii * (estimated or 1e-9)
    share = (_ramp(edges[1], radii[1], order) - _ramp(edges[0], radii[0], order)) / (own.edges[1] - own.edges[0])
    share = np.where(edges[0] > radii[0], 1.0 * (order == 0), share * (-1) ** order) - (step >= after) * (order == 0)
    return np.column_stack([nodes[step], before, after]), np.column_stack([weights, -share, share])


def _nearest_event(record: Record, times: Floats) -> tuple[Indices, Indices]:
    """For a time in the run of each point, the first and the last mesh point of the nearest event, if there is one."""
    before = np.repeat(record.edges[:-1], np.diff(record.edges))
    after = before.copy()
    for first, run, span in zip(record.edges, record.runs, record.spans, strict=False):
        if run.instants:
            ends = np.array([points[[0, -1]] for points, _ in run.instants])
            nearest = np.searchsorted((ends[:-1, 1] + ends[1:, 1]) / 2, times[span])
            before[span], after[span] = (first + np.searchsorted(run.mesh, ends)[nearest]).T
    return before, after


def _ramp(x: Floats, radius: Floats, order: int) -> Floats:
    """max(x, 0) with its corner rounded over that `radius`, or a derivative of it."""
    inside = np.maximum(radius - np.abs(x), 0.0)
    sharp = (np.maximum(x, 0.0), 1.0 * (x > 0), 0.0, 0.0)[min(order, 3)]
    return sharp + (inside**2 / 2, np.where(x > 0, -inside, inside), inside > 0, 0.0)[min(order, 3)] / (2 * radius)


def history_std(system: System, record: Record, active: Mask, rates: Floats) -> Floats | float:
    """σdt for the rows that look back to before their run, where no history is declared. Elsewhere it is zero.

    The states over that first stretch then follow the data, and are the estimated history of what comes after.
    """
    if not any(run.lead_in for run in record.runs):
        return 0.0
    declared = {name for name, _ in system.history}
    looks_back = np.zeros(len(system.states), dtype=bool)
    for d, expression in system.summands(active):
        looks_back[d] |= any(call.args[0].name not in declared for call in expression.atoms(functions.delay))
    early = np.concatenate([run.mesh < run.mesh[0] + run.lead_in for run in record.runs]) & (record.steps > 0)
    sampling = np.array([np.ptp(run.mesh) / len(np.unique(run.time)) for run in record.runs])[record.run_of]
    scale = np.sqrt(sampling / np.where(early, record.steps, np.inf))
    return UNKNOWN_HISTORY * np.outer(scale, rates * looks_back)
