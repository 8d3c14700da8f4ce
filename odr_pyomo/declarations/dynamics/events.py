"""`events` and `doses`: what changes, and when in each run."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.dynamics.triggers import read_trigger, shown_times
from odr_pyomo.declarations.keywords import Declarations, choice, listed, resolve, resolved, table
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.events import Event, Occurrence, in_column
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import Scope, derivative, parse, symbol_names, to_text, translate
from odr_pyomo.problem.problem import Run
from odr_pyomo.problem.system import Column
from odr_pyomo.problem.trajectory import Trajectory

log = logging.getLogger("odr_pyomo")

TIMING_KEYS = ("time", "every", "until", "column", "lag", "duration", "infuse", "runs", "measured")
EVENT_KEYS = (*TIMING_KEYS, "when", "add", "set")
MOST_TIMES = 100_000
#: A step between samples is a jump if it departs from its neighbours by this many times the usual amount.
CLEAR_JUMP = 6.0


@dataclass(frozen=True)
class Listed:
    """An event, with its times as the user listed them."""

    event: Event
    #: Where no column lists them.
    times: tuple[float, ...]
    runs: tuple[str, ...] | None
    #: Whether the shift is a lag, so that the listed times are on the data's clock.
    lagged: bool
    #: Whether the user has said which side of it a measurement shows.
    side_given: bool


def entries(declared: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The events as tables. A dose is an event that adds the number in a column."""
    given = declared.get("events")
    found = [
        table(e, EVENT_KEYS, "events") for e in ([given] if isinstance(given, Mapping) else listed(given, "events"))
    ]
    return found + [{"dose": pair} for pair in table(declared.get("doses"), None, "doses").items()]


def read_event(entry: Mapping[str, Any], scope: Scope, states: Mapping[str, str], column: str | None) -> list[Listed]:
    """One table, as an event for each distinct formula among its times. `states` gives each state's label."""
    own = replace(scope, names={**scope.names, **({column: sp.Symbol(column)} if column else {})})
    changes: dict[str, sp.Expr] = {}
    for verb in ("add", "set"):
        given = table(entry.get(verb), None, "events", verb)
        for state, (key, formula) in resolved(given, lambda s: resolve(s, states, "state"), "events", verb).items():
            with blame(*key):
                if state in changes:
                    raise InputError(f"One event both adds to {state} and sets it. Keep one, or write two events.")
                changes[state] = parse(formula, own) + (sp.Symbol(state) if verb == "add" else 0)
                if changes[state].has(functions.delay):
                    raise InputError("An event cannot hold a delay. To make it happen later, give it a `lag`.")
    if not changes:
        raise InputError('An event must `add` to a state or `set` one, as in add = { gut = "100" }.')
    if "when" in entry:
        for timing in (name for name in TIMING_KEYS if name in entry):
            raise InputError(f"An event with `when` happens whenever that turns true, so it takes no `{timing}`.")
        with blame("events", "when"):
            return [
                Listed(Event(tuple(changes.items()), trigger=read_trigger(entry["when"], scope)), (), None, False, True)
            ]
    if (column is None) == ("time" not in entry):
        raise InputError("An event needs either a `time`, a `column` whose filled cells give its times, or `when`.")
    side = choice(entry.get("measured", "after"), ("before", "after"), "events", "measured")
    lag = parse(entry.get("lag", 0), scope)
    shifts: dict[sp.Expr, list[float]] = {}
    for time in _times(entry, scope):
        number, shift = time.as_coeff_Add()
        shifts.setdefault(shift + lag, []).append(float(number))
    runs = None if "runs" not in entry else tuple(map(str, listed(entry["runs"], "events", "runs")))
    event = Event(tuple(changes.items()), column=column, measured_before=side == "before")
    return [
        Listed(replace(event, shift=shift), tuple(times), runs, shift == lag, "measured" in entry)
        for shift, times in ({lag: []} if column else shifts).items()
    ]


def _times(entry: Mapping[str, Any], scope: Scope) -> list[sp.Expr]:
    given = entry.get("time", [])
    given = given.tolist() if isinstance(given, np.ndarray | np.number) else given
    several = isinstance(given, list | tuple | range)
    times = [parse(float(t) if isinstance(t, np.number) else t, scope) for t in (given if several else [given])]
    if "every" in entry or "until" in entry:
        period, last = (parse(entry.get(key, 0), scope) for key in ("every", "until"))
        if len(times) != 1 or "until" not in entry or not all(e.is_number for e in (period, last, *times)):
            raise InputError("To repeat an event, give one number each for its first `time`, `every` and `until`.")
        if not (period > 0 and 0 <= (last - times[0]) / period < MOST_TIMES):
            raise InputError(f"`every` must be above zero, and give from 1 to {MOST_TIMES:,} times up to `until`.")
        return [times[0] + n * period for n in range(int((last - times[0]) / period + 1e-9) + 1)]
    return times


class Timetable:
    """The events of one problem, before they are placed on its runs."""

    def __init__(
        self,
        data: Sequence[Trajectory],
        roles: Roles,
        words: Vocabulary,
        declared: Declarations,
        measured: Sequence[Column],
    ) -> None:
        self.data, self.roles, self.words, self.listed = data, roles, words, []
        #: The deviations of the parameters that vary, as the typical run has them.
        varying = set().union(*(symbol_names(words.names[name]) for name in words.parameters))
        self.typical = {sp.Symbol(name): sp.S.Zero for name in varying & set(roles.states)}
        self._shown = [symbol_names(column.expression) for column in measured]
        self._start_given = "time" in table(declared.get("initial"), None, "initial")
        columns, states = roles.among(roles.listings), roles.among(roles.states)
        for entry in entries(declared):
            with blame(*(("doses", entry["dose"][0]) if "dose" in entry else ("events",))):
                label = entry["dose"][1] if "dose" in entry else entry.get("column")
                column = None if label is None else resolve(label, roles.among(list(roles.labels)), "column")
                if "dose" in entry:
                    entry = {"add": {entry["dose"][0]: column}}
                for each in read_event(entry, words.scope, states, column):
                    for name in symbol_names(each.event.shift) - {*words.parameters, *words.constants, *varying}:
                        raise InputError(
                            f"The time of an event cannot depend on {name}, only on parameters. "
                            'For one that a state triggers, write when = "x > 1".'
                        )
                    for name in each.runs or ():
                        resolve(name, {run: run for run in words.runs}, "run")
                    self.listed.append(self._with_side(each))
        for name, label in columns.items():
            if all(np.isnan(roles.values(run, name)).all() for run in data):
                raise InputError(f"The column {label!r} lists no event: all its cells are empty. Fill in the amounts.")
        for each in self.listed:
            self._confine(each)
            if (trigger := each.event.trigger) is not None:
                self._check_trigger(each, trigger)

    def _check_trigger(self, each: Listed, trigger: sp.Expr) -> None:
        names, words = symbol_names(trigger), self.words
        unseen = names - {*self.roles.measured, *words.parameters, *words.constants, words.time}
        with blame("events", "when"):
            if unseen or not names & set(self.roles.measured):
                raise InputError(
                    f"`when` must compare measured states, so that the data show its times, but it holds "
                    f"{', '.join(sorted(unseen)) or 'none'}. Write it in the columns, or give the event's `time`."
                )
            if not any(self._listed_in(each, run) for run in range(len(self.data))):
                log.warning("The data never show %s rising to zero, so that event has no part in the fit.", trigger)

    def _triggered_in(self, trigger: sp.Expr, run: int) -> list[float]:
        data, words = self.data[run], self.words
        values: dict[str, Any] = {name: own[run % len(own)].start for name, own in words.parameters.items()}
        values |= {name: each[run] for name, each in words.constants.items()} | {words.time: data.t}
        values |= {name: self.roles.values(data, name) for name in symbol_names(trigger) if name in self.roles.measured}
        with np.errstate(all="ignore"):
            gap = translate(trigger)(values, functions.NUMPY)
        t, first = np.unique(data.t[np.isfinite(gap)], return_index=True)
        return shown_times(t, gap[np.isfinite(gap)][first], not symbol_names(trigger) & words.parameters.keys())

    @property
    def events(self) -> tuple[Event, ...]:
        return tuple(each.event for each in self.listed)

    def _shift(self, event: Event, run: int) -> sp.Expr:
        return event.shift.xreplace({sp.Symbol(name): each[run] for name, each in self.words.constants.items()})

    def _at_starts(self, shift: sp.Expr, run: int) -> float:
        starts = {sp.Symbol(name): own[run % len(own)].start for name, own in self.words.parameters.items()}
        return float(sp.S(shift).xreplace(starts | self.typical))

    def _listed_in(self, each: Listed, run: int) -> list[tuple[float, float, int]]:
        """The time, the amount and the row of each occurrence in one run."""
        if each.runs is not None and self.words.runs[run] not in each.runs:
            return []
        if each.event.trigger is not None:
            return [(time, 0.0, -1) for time in self._triggered_in(each.event.trigger, run)]
        if each.event.column is None:
            return [(time, 0.0, -1) for time in each.times]
        return in_column(self.data[run].t, self.roles.values(self.data[run], each.event.column))

    def _series(self, each: Listed, run: int) -> list[tuple[Floats, Floats]]:
        """The times and values of each measured state that an event changes."""
        t, order = self.data[run].t, np.argsort(self.data[run].t, kind="stable")
        own = (self.roles.values(self.data[run], s)[order] for s, _ in each.event.changes if s in self.roles.measured)
        return [(t[order][~np.isnan(x)], x[~np.isnan(x)]) for x in own]

    def _with_side(self, each: Listed) -> Listed:
        """A sample at an event's very time is taken before it where the jump clearly follows, as after a trough."""
        if each.side_given or each.event.shift != 0:
            return each
        into, out_of = 0.0, 0.0
        for run in range(len(self.data)):
            times = [time for time, _, _ in self._listed_in(each, run)]
            for t, x in self._series(each, run):
                alone = np.diff(t, prepend=-np.inf) * np.diff(t, append=np.inf) > 0
                at = np.flatnonzero((np.isin(t, times) & alone)[:-1])
                into += np.abs(np.diff(x, prepend=0.0)[at]).sum()
                out_of += np.abs(np.diff(x)[at]).sum()
        before = bool(out_of > 2 * into)
        if into + out_of > 0:
            log.info(
                "A sample at the time of an event is taken to show %s %s it. To say otherwise, use `measured`.",
                ", ".join(state for state, _ in each.event.changes),
                "before" if before else "after",
                extra={"summary": True},
            )
        return replace(each, event=replace(each.event, measured_before=before))

    def _confine(self, each: Listed) -> None:
        """Keep an estimated time between the two samples that show its jump, the nearest such to its start.

        The loss leaps when the time passes a sample, so no slope leads there. Within that step the data may say
        no more, and so the prior is given the step's width.
        """
        names = symbol_names(each.event.shift) & self.words.parameters.keys()
        if each.event.shift.free_symbols & self.typical.keys():
            return
        if len(names) != 1 or not (slope := derivative(each.event.shift, name := names.pop())).is_number:
            return
        for number, parameter in enumerate(self.words.parameters[name]):
            low, high = parameter.lower, parameter.upper
            found = []
            for run in (run for run in range(len(self.data)) if parameter.run in (None, run)):
                shift = self._at_starts(self._shift(each.event, run), run)
                for time, _, _ in self._listed_in(each, run):
                    for steps in (clear_jumps(*series) for series in self._series(each, run)):
                        ends = np.sort(parameter.start + (steps - time - shift) / float(slope), axis=1)
                        ends = ends[(ends[:, 1] > low) & (ends[:, 0] < high)]
                        found += ends[np.argsort(np.abs(ends.mean(axis=1) - parameter.start))[:1]].tolist()
            if not found:
                continue
            middle = np.sort(np.array(found).mean(axis=1))[len(found) // 2]
            agreeing = np.array([ends for ends in found if ends[0] <= middle <= ends[1]])
            low, high = max(low, agreeing[:, 0].max()), min(high, agreeing[:, 1].min())
            if (margin := 1e-6 * (high - low)) > 0:
                confined = replace(parameter, start=(low + high) / 2, lower=low + margin, upper=high - margin)
                if parameter.prior_std is None:
                    confined = replace(confined, prior_mean=confined.start, prior_std=(high - low) / 12**0.5)
                self.words.parameters[name][number] = replace(confined, guessed=False, log=False)

    def placed(self, run: Run, number: int, rows: Indices) -> Run:
        """`run` with its events. `rows` are those of its measurements in the data."""
        if not self.listed:
            return run
        occurrences, earliest, (before, after) = [], run.mesh[0], np.zeros((2, len(rows)), dtype=np.intp)
        for k, each in enumerate(self.listed):
            say = np.array(each.event.say(self._shown))
            shift = sp.S(self._shift(each.event, number))
            for time, amount, row in self._listed_in(each, number):
                due = time + self._at_starts(shift, number)
                if shift.is_number:
                    due = snapped(due, run.mesh)
                    earlier, own = each.event.measured_before | (rows < row), (run.time == due) * say[run.column]
                    before, after = np.maximum(before, own * earlier), np.maximum(after, own * ~earlier)
                occurrences.append(
                    (row, Occurrence(k, time, amount, due) if shift.free_symbols else Occurrence(k, due, amount))
                )
                earliest = min(earliest, due, time if each.lagged else due)
        if earliest < run.mesh[0] and self._start_given:
            with blame("events"):
                raise InputError(
                    f"{run.name}: An event at time {earliest:g} comes before the initial time, {run.mesh[0]:g}. "
                    "Make the initial time earlier, or remove the event."
                )
        knots = np.concatenate([[earliest], *(s.jumps if s.interpolation == "hold" else s.times for s in run.signals)])
        mesh = np.union1d(run.mesh, knots[(knots >= earliest) & (knots < run.mesh[0])])
        run = replace(run, mesh=mesh, events=tuple(o for _, o in sorted(occurrences, key=lambda pair: pair[0])))
        return replace(
            measured_before(run, before >= np.maximum(after, 1)), initial=self._empty_at_first(run, number, earliest)
        )

    def _empty_at_first(self, run: Run, number: int, first: float) -> Floats:
        """A hidden state that the run's first instant doses is empty until then, and one that it sets was anything.

        The data could not tell an earlier content from the dose.
        """
        initial = run.initial.copy()
        for each in self.listed:
            if any(abs(time - first) <= 1e-9 * np.ptp(run.mesh) for time, _, _ in self._listed_in(each, number)):
                for state, value in each.event.changes:
                    d, slope = self.roles.states.index(state), derivative(value, state)
                    seen = state in self.roles.measured and (run.time == first).any() and each.event.measured_before
                    dosed = slope == 1 and state not in self.roles.measured and state not in self.roles.rates
                    if (dosed or (slope == 0 and each.event.shift == 0 and not seen)) and np.isnan(run.guess[d]):
                        initial[d] = np.nan_to_num(initial[d])
        return initial


def snapped(time: float, mesh: Floats) -> float:
    """`time`, or the mesh point from which only rounding parts it."""
    nearest = float(mesh[np.argmin(np.abs(mesh - time))])
    return nearest if abs(nearest - time) <= 1e-9 * np.ptp(mesh) / len(mesh) + 8 * np.spacing(abs(time)) else time


def measured_before(run: Run, before: Any) -> Run:
    """`run` with those measurements moved to the first point of the instant at which they are."""
    time = run.time.copy()
    for points, _ in run.instants:
        time[before & (run.time == points[-1])] = points[0]
    return replace(run, time=time)


def clear_jumps(t: Floats, x: Floats) -> Floats:
    """The two ends of each step across which a series clearly jumps."""
    t, first, count = np.unique(t, return_index=True, return_counts=True)
    if len(t) < 8:
        return np.empty((0, 2))
    widths = np.diff(t)
    slopes = np.diff(np.add.reduceat(x, first) / count) / widths
    padded = np.pad(slopes, 1, "reflect")
    surprise = np.abs(slopes - np.median([padded[:-2], slopes, padded[2:]], axis=0)) * widths
    usual = np.median(np.abs(np.diff(slopes)) * np.minimum(widths[1:], widths[:-1]))
    clear = np.flatnonzero(surprise > max(CLEAR_JUMP * usual, 0.1 * surprise.max()))
    return np.column_stack([t[clear], t[clear + 1]])


def described(event: Event) -> str:
    """Such as ``gut += F*amt, x = 0``."""
    parts = ((name, value, derivative(value, name) == 1) for name, value in event.changes)
    return ", ".join(f"{s} += {to_text(v - sp.Symbol(s))}" if adds else f"{s} = {to_text(v)}" for s, v, adds in parts)
