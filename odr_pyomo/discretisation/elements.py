"""Meshes for the stiff rule: knots, with the collocation points between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation.rules import piece_starts, scheme_of
from odr_pyomo.discretisation.schemes.radau import INNER_POINTS
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Record, Rule

#: The step that crosses to a jump, as a share of the element before it.
CROSSING = 1e-6
#: No element is cut that is fewer than this many roundings of its time long.
SHORTEST = 1e4
#: Toward the start of a piece, where a fast transient lives, each element is this many times shorter than the next.
GRADING = 4.0
MOST_PARTS = 6


def with_points(record: Record, after: Indices, times: Floats) -> Record:
    """`record` with `times` added, each in the step after that mesh point. `after` is sorted."""
    if not len(times):
        return record
    added = np.split(times, np.searchsorted(after, record.edges[1:-1]))
    runs = (replace(run, mesh=np.union1d(run.mesh, new)) for run, new in zip(record.runs, added, strict=True))
    return replace(record, runs=tuple(runs))


def _only(record: Record, keep: Mask) -> Record:
    runs = (replace(run, mesh=run.mesh[keep[span]]) for run, span in zip(record.runs, record.spans, strict=True))
    return replace(record, runs=tuple(runs))


def _needed(record: Record) -> Mask:
    """The points that every mesh has: the samples, and the ends of the stretches and pieces."""
    keep = record.steps == 0
    keep[record.point] = keep[piece_starts(record)[:-1]] = True
    return keep


def _is_knot(record: Record) -> Mask:
    starts, points = piece_starts(record), np.arange(len(record.times))
    first, last = (np.repeat(ends, np.diff(starts)) for ends in (starts[:-1], starts[1:] - 1))
    return _needed(record) | (((points - first) % 3 == 0) & (points < last))


def knots(record: Record, samples: Record | None = None) -> Record:
    """`record` with only its knots. Under another rule they are the points of `samples`, and every third besides."""
    keep = _is_knot(record)
    for run, span, own in zip(record.runs, record.spans, samples.runs, strict=True) if samples else ():
        keep[span] |= np.isin(run.mesh, own.mesh)
    return _only(record, keep)


def collocated(record: Record) -> Record:
    """The record under the stiff rule, with the points of `record` as its knots."""
    rows = np.flatnonzero(record.steps > 0)
    start, length = record.times[rows], record.steps[rows]
    crossing = np.isin(rows + 1, piece_starts(record))
    short = np.maximum(CROSSING * length, 4 * np.spacing(np.abs(start + length))) * crossing
    shares = np.append(INNER_POINTS, 1.0)
    times = start[:, None] + (length - short)[:, None] * shares
    wanted = np.column_stack([np.ones((len(rows), 2), dtype=bool), crossing]) & (short < length / 2)[:, None]
    return replace(with_points(record, np.repeat(rows, 3)[wanted.ravel()], times[wanted]), rule=Rule("radau"))


def divided(record: Record, parts: Indices, graded: Mask | bool = False) -> Record:
    """`record` with the step after each point cut into that many parts: equal ones, or `graded` toward its start."""
    parts = np.where(record.steps > SHORTEST * np.spacing(np.abs(record.times) + record.steps), parts, 1)
    after = np.repeat(np.arange(len(parts)), parts - 1)
    rank = np.arange(len(after)) - np.searchsorted(after, after) + 1
    share = np.where(np.broadcast_to(graded, len(parts))[after], GRADING ** (rank - parts[after]), rank / parts[after])
    offset = record.steps[after] * share
    fits = offset > SHORTEST / 10 * np.spacing(np.abs(record.times[after]))
    return with_points(record, after[fits], (record.times[after] + offset)[fits])


def refined(record: Record, shares: Floats, excess: float, room: int) -> Record:
    """`record` with the elements cut that hold most of the squared error, of which each row has its `shares`."""
    is_knot, ends = _is_knot(record), knots(record)
    own = np.abs(np.bincount(np.cumsum(is_knot) - 1, shares)) * (ends.steps > 0)
    # Each element is brought down to one level, at which their sum is small enough.
    ranked = np.sort(own)
    sums = np.cumsum(ranked) + ranked * np.arange(len(own))[::-1]
    level = max(float(np.interp(own.sum() / (2 * excess**0.6), [0, *sums], [0, *ranked])), 1e-300)
    parts = np.clip(np.ceil((own / level) ** (1 / 3)), 1, MOST_PARTS).astype(np.intp)
    order = np.argsort(-own, kind="stable")
    parts[order[3 * np.cumsum(parts[order] - 1) > room + 3 * MOST_PARTS]] = 1
    opening = np.isin(np.arange(len(own)), piece_starts(ends))
    finer = divided(ends, parts, opening & (parts > 2))
    return collocated(finer) if len(finer.times) > len(ends.times) else record


def graded_to(record: Record, shortest: float) -> Record:
    """The knots `record` with the first step of each run graded down to about `shortest`."""
    parts, first = np.ones(len(record.times), dtype=np.intp), record.edges[:-1]
    parts[first] += np.ceil(np.log(np.maximum(record.steps[first] / shortest, 1.0)) / np.log(GRADING)).astype(np.intp)
    return divided(record, parts, True)


def on_union(record: Record, others: Sequence[Record]) -> Record:
    """`record` under the stiff rule, with the knots of `others` too where they fall well inside one of its steps."""
    own = knots(record) if scheme_of(record).stiff else record
    for other in (knots(other) for other in others):
        pairs = zip(own.edges, own.runs, other.runs, strict=False)
        after = np.concatenate([first + np.maximum(np.searchsorted(a.mesh, b.mesh) - 1, 0) for first, a, b in pairs])
        offset, step = other.times - own.times[after], own.steps[after]
        inside = (offset > 1e-3 * step) & (offset < (1 - 1e-3) * step)
        own = with_points(own, after[inside], other.times[inside])
    return collocated(own)
