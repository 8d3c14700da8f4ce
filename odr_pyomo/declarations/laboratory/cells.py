"""Cells that are no plain measurement: a value beyond a limit, an error code, and one that was filled in."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from odr_pyomo.declarations.keywords import Declarations, flag, number
from odr_pyomo.declarations.laboratory.resolution import FILLINGS, knots
from odr_pyomo.declarations.noise import FORMS, is_classical, noise_entries
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem import likelihoods
from odr_pyomo.problem.adjustment import CLIPPING, INTERPOLATION, OUTLIER, Adjustment
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.cache import Cache
from odr_pyomo.problem.findings import INTERPOLATED
from odr_pyomo.problem.trajectory import Trajectory

#: A value this many times further out than all but a few is an error code, and is left out before any fit.
ABSURD = 1000.0
#: The share of a column that such values may be.
MOST_ABSURD = 0.2
#: A sensor clips where this many values share the column's extreme, that many times more than share any other.
PILE = 5
#: A search specifies the same runs many times. What was found in a run lasts as long as the run does.
_KNOTS: WeakKeyDictionary[Trajectory, Cache] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class CleanedData:
    #: The data with each limit in place of its censored value, and with no absurd value.
    data: list[Trajectory]
    #: For each column and run, the side of its limit on which each row lies, or 0.
    sides: dict[str, list[Indices]]
    doubts: tuple[tuple[str, str], ...]
    adjustments: tuple[Adjustment, ...]


def absurd(values: Floats) -> Mask:
    """The values far beyond a gap in the column's sizes. A steep decay has such gaps all the way down."""
    known = values[~np.isnan(values)]
    if len(known) < 5:
        return np.zeros(len(values), dtype=bool)
    with np.errstate(over="ignore"):
        distance = np.abs(values - np.median(known))
        sizes = np.sort(distance[~np.isnan(values)])[::-1]
        for count in np.flatnonzero(sizes[:-1] > ABSURD * sizes[1:])[::-1] + 1:
            rest = np.unique(sizes[count:][sizes[count:] > 0])[::-1]
            few = count <= max(MOST_ABSURD * len(known), 1) and len(rest) >= 3
            # One code has one value, give or take its sign. A burst of signal has many.
            if few and len(np.unique(sizes[:count])) <= 3 and rest[0] / rest[2] < ABSURD / 10:
                return distance >= sizes[count - 1]
    return np.zeros(len(values), dtype=bool)


def clipping(series: Sequence[Floats]) -> tuple[float, float]:
    """The values at which a noisy sensor stops, from each run's column in order of time. NaN where it does not."""
    series = [values[~np.isnan(values)] for values in series]
    levels, counts = np.unique(np.concatenate(series), return_counts=True)
    if len(levels) < 20:
        return np.nan, np.nan
    found = []
    for near, count in ((levels[:6], counts[0]), (levels[:-7:-1], counts[-1])):
        level, gaps = near[0], np.abs(np.diff(near))
        if count < PILE * counts[1:-1].max():
            found.append(np.nan)
            continue
        # A system at rest before it is disturbed is not clipped, and neither is a smooth curve that levels off.
        later = [values[np.argmax(values != level) :] == level for values in series if (values != level).any()]
        in_a_row = sum(np.count_nonzero(at[1:] & at[:-1]) for at in later)
        bends = np.concatenate([np.diff(values[values != level], 4) for values in series])
        noisy = len(bends) > 8 and np.mean(bends[1:] * bends[:-1] < 0) > 0.5
        if np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), rtol=0, atol=0.02):  # the values are rounded
            noisy = noisy and np.median(np.abs(bends)) > 6 * np.diff(levels).min()
        found.append(level if noisy and in_a_row >= PILE - 2 else np.nan)
    return found[0], found[1]


def read_cells(data: Sequence[Trajectory], roles: Roles, declared: Declarations) -> CleanedData:
    entries, classical = noise_entries(roles.among(roles.columns), declared), is_classical(declared)
    cuts = np.cumsum([len(run.t) for run in data])[:-1]
    changed, sides, doubts, adjustments = {}, {}, [], []
    for label in (roles.labels[name] for name in (*roles.inputs, *roles.errors.values())):
        limited = np.isfinite(np.hstack([np.array(run.limits(label)) for run in data])).any(axis=0)
        if limited.any():
            raise InputError(
                f"{_place(data, limited, label)} gives a limit, which only a measured column can have. "
                "Write a number there, or empty the cell."
            )
    for name in roles.columns:
        label, entry = roles.labels[name], entries.get(name)
        entry = entry if isinstance(entry, Mapping) else {}
        given = np.concatenate([roles.values(run, name) for run in data])
        values, far = given.copy(), absurd(given)
        with blame("noise", label):
            if far.any() and entry.get("outliers") is None and classical:
                raise InputError(
                    f"{_place(data, far, label)} is {values[far][0]:g}, far beyond the rest of its column. Exact "
                    "dynamics ask for a fit of every value: empty that cell, or declare `outliers` for its noise."
                )
            if far.any() and entry.get("outliers") is not False:
                values[far] = np.nan
                adjustments.append(Adjustment(OUTLIER, name))
            has_level = name in entries and set(entry) != {"kind"}
            if not (has_level or classical or declared.get("events") or declared.get("discrete")):
                filled, filling = _filled_in(data, roles, np.split(values, cuts))
                if filled.any():
                    values[filled] = np.nan
                    message = (
                        f"{label} was interpolated by {filling}, between {np.isfinite(values).sum()} measurements. "
                        f"Only those were fitted, since the other {filled.sum()} values repeat their errors. Use "
                        f"the measurements as they were taken, or declare the `noise` of {label} to fit every row."
                    )
                    doubts.append((INTERPOLATED, message))
                    adjustments.append(Adjustment(INTERPOLATION, name))
            in_order = [
                v[np.argsort(run.t, kind="stable")] for run, v in zip(data, np.split(values, cuts), strict=True)
            ]
            modelled = re.search(r"\b(min|max|clip|where)\(", str(roles.observations.get(name, "")), re.IGNORECASE)
            low, high = _limits(entry, in_order, classical or bool(modelled), label)
            if any(not np.isnan(at) and key not in entry for key, at in (("lower_limit", low), ("upper_limit", high))):
                adjustments.append(Adjustment(CLIPPING, name))
            side = np.zeros(len(values), dtype=np.intp)
            written = [np.concatenate(parts) for parts in zip(*(run.limits(label) for run in data), strict=True)]
            if (between := ~np.isnan(written[0]) & ~np.isnan(written[1])).any():
                raise InputError(f"{_place(data, between, label)} has two limits. Give a value one limit at most.")
            for sign, limit, cells, key in ((-1, low, written[0], "lower_limit"), (1, high, written[1], "upper_limit")):
                beyond = sign * values >= sign * limit
                if np.isnan(limit) and len(named := np.unique(cells[np.isfinite(cells)])) == 1:
                    limit = named[0]
                cells = np.where(np.isinf(cells) | beyond, limit, cells)
                values, side = np.where(np.isnan(cells), values, cells), np.where(np.isnan(cells), side, sign)
                if np.isnan(limit) and (lost := np.isinf(written[sign > 0])).any():
                    message = (
                        f"{lost.sum()} values of {label} lie beyond a limit that is not known, the first at "
                        f"{_place(data, lost, label)}. They were left out, which biases the estimates. Declare "
                        f"`{key}` in the noise of {label}."
                    )
                    doubts.append(("unknown_limit", message))
            if side.any():
                _refuse_censored(entry, side, label)
                sides[name] = np.split(side, cuts)
        if not np.array_equal(values, given, equal_nan=True) or not np.isnan(np.array(written)).all():
            changed[label] = np.split(values, cuts)
    data = [_with(run, {k: v[r] for k, v in changed.items()}) for r, run in enumerate(data)]
    return CleanedData(data, sides, tuple(doubts), tuple(adjustments))


def _filled_in(data: Sequence[Trajectory], roles: Roles, series: Sequence[Floats]) -> tuple[Mask, str]:
    """The cells of a column that were interpolated, and how. An input that bends more sharply is a true cause."""

    def found(run: Trajectory, values: Floats) -> tuple[int, Indices]:
        rows = np.flatnonzero(~np.isnan(values))
        rows = rows[np.argsort(run.t[rows], kind="stable")]
        key, cache = (hash(run.t.tobytes()), hash(values.tobytes())), _KNOTS.setdefault(run, Cache())
        known = cache.recent(knots, key, lambda: knots(run.t[rows], values[rows]), len(run.names))
        order, kept = known or (0, np.arange(len(rows)))
        return order, np.delete(rows, kept)

    filled, filling = [np.zeros(len(values), dtype=bool) for values in series], ""
    for run, values, own in zip(data, series, filled, strict=True):
        order, rows = found(run, values)
        if order and not any(0 < found(run, roles.values(run, name))[0] < order for name in roles.inputs):
            own[rows], filling = True, FILLINGS[order]
    return np.concatenate(filled), filling


def _likelihood(entry: Mapping[str, object]) -> likelihoods.Likelihood | None:
    kind = entry.get("kind", FORMS[0])
    kind = str(getattr(kind, "name", kind))
    return likelihoods.named(kind) if kind in likelihoods.defined() else None


def _limits(entry: Mapping[str, object], series: Sequence[Floats], as_given: bool, label: str) -> tuple[float, float]:
    """The lower and the upper limit, as declared or, unless taken `as_given`, as the data show them. Else NaN."""
    likelihood, low, high = _likelihood(entry), np.nan, np.nan
    usual = not (as_given or entry.get("correlation")) and (likelihood is None or likelihood.takes_limits)
    if flag(entry.get("clips", usual), "noise", label, "clips"):
        low, high = clipping(series)
    low, high = (
        number(entry[key], "noise", label, key) if key in entry else found
        for key, found in (("lower_limit", low), ("upper_limit", high))
    )
    if low >= high:
        raise InputError(f"The lower limit of {label}, {low:g}, is not below its upper limit, {high:g}. Change one.")
    return low, high


def _refuse_censored(entry: Mapping[str, object], side: Indices, label: str) -> None:
    if (likelihood := _likelihood(entry)) is not None and not likelihood.takes_limits:
        raise InputError(
            f"{label} has values beyond a limit, which the {likelihood.name} likelihood cannot take. "
            "Use Gaussian or log-normal noise, or empty those cells."
        )


def _place(data: Sequence[Trajectory], cells: Mask, label: str) -> str:
    """Where the first of the `cells` stands, which run over the rows of all runs."""
    row = int(np.argmax(cells))
    for run in data:
        if row < len(run.t):
            break
        row -= len(run.t)
    return run.place(row, label)


def _with(run: Trajectory, columns: Mapping[str, Floats]) -> Trajectory:
    if not (own := [label for label in columns if label in run.names]):
        return run
    x = run.x.copy()
    x[:, [run.names.index(label) for label in own]] = np.transpose([columns[label] for label in own])
    below, above = (None if side is None else np.where(np.isnan(x), side, np.nan) for side in (run.below, run.above))
    return Trajectory(**{**vars(run), "x": x, "below": below, "above": above})
