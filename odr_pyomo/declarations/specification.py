"""From data and declarations to a checked specification. Input is validated here, once."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations import noise as noise_declarations
from odr_pyomo.declarations.delays import check_delays
from odr_pyomo.declarations.diffusion import check_diffusion, declared_diffusion
from odr_pyomo.declarations.dynamics.angles import find_angles, is_periodic, with_angles_unwrapped
from odr_pyomo.declarations.dynamics.events import Timetable
from odr_pyomo.declarations.dynamics.maps import as_map, refuse_continuous
from odr_pyomo.declarations.idle import lawless_states, white_columns, with_white_columns
from odr_pyomo.declarations.keywords import Declarations, choice, flag, resolve, table, whole
from odr_pyomo.declarations.laboratory.experiment import Experiment
from odr_pyomo.declarations.laboratory.filtering import with_filtering
from odr_pyomo.declarations.laboratory.resolution import with_rounding
from odr_pyomo.declarations.library import build_alternatives, known_parts
from odr_pyomo.declarations.noise import ColumnNoise, Noise
from odr_pyomo.declarations.relations import constrain, no_relations
from odr_pyomo.declarations.roles import Roles, assign_roles
from odr_pyomo.declarations.runs import build_runs
from odr_pyomo.declarations.search import SearchSettings, is_wide_and_short, search_settings
from odr_pyomo.declarations.units import with_units
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.discretisation.landing import with_switches
from odr_pyomo.discretisation.rules import SCHEMES, scheme_of
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.adjustment import ANGLE, Adjustment
from odr_pyomo.problem.formulas.expressions import parse, symbol_names
from odr_pyomo.problem.formulas.functions import delay
from odr_pyomo.problem.limits import MIN_TIMES
from odr_pyomo.problem.names import unprimed, unused
from odr_pyomo.problem.overlap import measured_alone
from odr_pyomo.problem.problem import Record, Rule
from odr_pyomo.problem.system import Column, System
from odr_pyomo.problem.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Specification:
    """A problem as declared, before any σ is estimated or any mesh refined."""

    system: System
    record: Record
    noise: Noise
    full_hessian: bool = False
    search: SearchSettings = field(default_factory=SearchSettings)
    #: The number of starts for the parameters, where the user has set it.
    starts: int | None = None
    #: The states that take no part in the search: white noise, and random curves.
    idle: tuple[str, ...] = ()

    @property
    def moving(self) -> list[int]:
        """The columns that take part."""
        return [c for c, column in enumerate(self.system.columns) if column.name not in self.idle]

    def without(self, *heuristics: str) -> Specification:
        """With these switched off."""
        return replace(self, search=replace(self.search, off=self.search.off | {*heuristics}))


def specify(data: Sequence[Trajectory], declared: Declarations, *, complete: bool = False) -> Specification:
    """Check and assemble everything. With `complete`, no equation may leave terms to discover."""
    specification = _assembled(data, declared, complete)
    system, guesses = specification.system, specification.search.adjustments
    angles = {a.column: system.angles[a.column] for a in guesses if a.kind == ANGLE}
    # What is written in a column that wraps must be the same a turn later. Else the column is no angle.
    written = [*system.known, *(c.expression for c in system.columns if c.name not in system.states)]
    periodic = {name: turn for name, turn in angles.items() if all(is_periodic(f, name, turn) for f in written)}
    if periodic == angles:
        return specification
    specification = _assembled(data, {**declared, "angles": periodic}, complete)
    guesses = tuple(a for a in guesses if a.kind != ANGLE or a.column in periodic)
    return replace(specification, search=replace(specification.search, adjustments=guesses))


def _assembled(data: Sequence[Trajectory], declared: Declarations, complete: bool) -> Specification:
    table(declared, Declarations.__annotations__)
    if declared.get("space") is not None:
        with blame("space"):
            raise InputError("Only `discover` and `fit` take `space`. Call one of them for each model of a field.")
    if discrete := flag(declared.get("discrete", False), "discrete"):
        refuse_continuous(declared)
    given, experiment = (data, declared), Experiment(data, declared, complete)
    roles = assign_roles(experiment.data, experiment.declared)
    rule = parse_rule(declared.get("rule", "integral"))
    searched = SCHEMES[rule.name].marginal and not complete  # the paper's procedure stays as published
    white = white_columns(experiment.data, roles, experiment.declared) if searched else ()
    roles = replace(
        roles, angles=find_angles(experiment.data, roles, declared), idle=(*white, *lawless_states(roles, declared))
    )
    data = with_angles_unwrapped(experiment.measured(roles), roles, roles.angles)
    words = Vocabulary(data, roles, experiment.declared, _run_names(data))
    typical = experiment.vary(words)
    written, open_ = known_parts(roles, words, experiment.declared)
    known, open_ = experiment.equations(written, open_)
    declared = experiment.declared
    if complete and any(open_):
        names = [state for state, is_open in zip(roles.states, open_, strict=True) if is_open]
        for _ in roles.rates:
            names = [roles.rates.get(name, name) for name in names]
        with blame("equations", roles.labels[names[0]]):
            raise InputError(
                f"`fit` needs complete equations, but these are missing or end in '...': {', '.join(names)}. "
                "Write them out under `equations`, or use `discover` to find their terms."
            )
    coefficients = experiment.coefficients(known)
    alternatives = build_alternatives(words, declared, coefficients)
    columns = [Column(n, noise_declarations.sensor_reading(n, data, roles, words, declared)) for n in roles.measured]
    for name, formula in roles.observations.items():
        with blame("observations", roles.labels[name]):
            columns.append(Column(name, parse(formula, replace(words.scope, names=words.rates | words.names))))
            if not symbol_names(columns[-1].expression) & set(roles.states):
                raise InputError(f"The observation {name} = {formula!r} holds no state. Add one, or remove it.")

    expressions = {*known, *(c.term for c in coefficients), *(column.expression for column in columns)}
    timetable, history = Timetable(data, roles, words, declared, columns), _history(roles, words, declared)
    for call in (call for expression in expressions for call in expression.atoms(delay)):
        words.keep_positive(call.args[1])
    expressions.update(history.values(), *(event.expressions for event in timetable.events))
    expressions |= {condition.expression for condition in experiment.conditions}
    diffusion = declared_diffusion(roles, words, declared.get("diffusion"))
    used = set().union(*map(symbol_names, (*expressions, *(known for _, known, _ in diffusion))))
    parameters = tuple(p for name, group in words.parameters.items() if name in used for p in group)
    inputs = (*roles.inputs, *words.constants)
    shown = (*roles.states, *roles.observations, *inputs, *roles.listings, *(p.name for p in parameters))
    system = System(
        states=roles.states,
        inputs=inputs,
        time=words.time,
        labels={name: words.labels[name] for name in shown},
        known=tuple(known),
        coefficients=tuple(coefficients),
        parameters=parameters,
        columns=tuple(columns),
        relations=no_relations(len(coefficients) + len(parameters)),
        state_lower=np.full(len(roles.states), -np.inf),
        state_upper=np.full(len(roles.states), np.inf),
        rates=roles.rates,
        alternatives=alternatives,
        constants=tuple(words.constants),
        widths_declared=declared.get("coefficient_std") is not None,
        events=timetable.events,
        history=tuple(history.items()),
        discrete=discrete,
        angles=dict(roles.angles),
        diffusion=diffusion,
        balances=words.balances if known == written else (),  # a reaction or an inflow is no part of them
        definitions=tuple((n, e) for n, e in words.definitions.items() if symbol_names(e) <= used),
    )
    check_delays(system)
    system = constrain(with_units(experiment.system(system), declared), roles, typical, declared)

    column_noise, bars = noise_declarations.column_noise(data, roles, declared)
    runs, error_bars = build_runs(data, roles, words, declared, bars, timetable)
    if any(signal.interpolation == "denoised" for signal in runs[0].signals):
        # What is left of an input's noise drives the states smoothly, and must not be put down to the sensors.
        column_noise = tuple(replace(own, correlation=own.correlation or 0.0) for own in column_noise)
    for name in (name for name in words.parameters if name not in used):
        if words.labels[name] in (declared.get("parameters") or ()):
            with blame("parameters", words.labels[name]):
                idle = declared.get("terms") and not any(open_)
                advice = " The library's `terms` count only for an equation that ends in '+ ...'." if idle else ""
                raise InputError(
                    f"The parameter {name} is in no equation, candidate or observation. Remove it.{advice}"
                )
    record = Record(runs, rule)
    record = with_switches(system, as_map(system, record) if discrete else record)
    _check_record(record, system, roles, declared, column_noise, searching=any(open_))
    unpinned = _check_hidden(system, record, roles, open_)
    noise = Noise(
        columns=column_noise,
        error_bars=error_bars,
        process=noise_declarations.process_noise(roles, declared),
        shared=flag(declared.get("shared_noise", False), "shared_noise"),
        dynamics_std=noise_declarations.dynamics_std(roles, words, declared.get("dynamics_std")),
        prior_std=noise_declarations.prior_std(system, roles, words, declared.get("coefficient_std")),
    )
    noise = with_white_columns(noise, roles, white)
    hessian = choice(declared.get("hessian", "gauss-newton"), ("gauss-newton", "full"), "hessian")
    starts = None if declared.get("starts") is None else whole(declared["starts"], "starts", least=1, most=10_000)
    angles = (Adjustment(ANGLE, name) for name in roles.angles if declared.get("angles") is None)
    search = replace(search_settings(*given, open_, unpinned), adjustments=(*angles, *experiment.adjustments))
    if search.grow and "grow" not in declared and len(measured_alone(record, len(columns))):
        search = replace(search, grow=False, choose_order=False)  # nothing could tell what a wider search finds
    if "grow" not in declared and is_wide_and_short(record, sum(column.name not in roles.idle for column in columns)):
        search = replace(
            search, grow=False, choose_order=declared.get("order") == "auto", off=search.off | {"advice", "jump"}
        )
    system, record, noise = experiment.finished(system, record, noise)
    labels = [roles.labels[column.name] for column in system.columns]
    noise = with_filtering(with_rounding(noise, record, labels), record, labels)
    check_diffusion(system, record, noise, declared)
    return Specification(system, record, noise, hessian == "full", search, starts, roles.idle)


def parse_rule(value: Any) -> Rule:
    """A rule from its name, or from a table with `name` and its settings."""
    entry = table(value, None, "rule") if isinstance(value, Mapping) else {"name": value}
    name = choice(entry.pop("name", "integral"), [name for name in SCHEMES if name != "map"], "rule")
    most = {"order": 16, "window": 501, "p": 50, "q": 50}
    entry = table(entry, SCHEMES[name].settings, "rule")
    rule = Rule(name, **{k: whole(v, "rule", k, least=1, most=most[k]) for k, v in entry.items()})
    if rule.order % 2 or rule.q % 2 or rule.window % 2 == 0 or rule.window < 5:
        with blame("rule"):
            raise InputError("A rule's `order` and `q` must be even, and its `window` odd and at least 5.")
    return rule


def _history(roles: Roles, words: Vocabulary, declared: Declarations) -> dict[str, sp.Expr]:
    variables, history = roles.among((*roles.states, *roles.inputs)), {}
    for label, formula in table(declared.get("history"), None, "history").items():
        with blame("history", label):
            history[resolve(label, variables, "state or sampled input")] = parse(formula, words.scope)
    return history


def _run_names(data: Sequence[Trajectory]) -> list[str]:
    names: dict[str, None] = {}
    for number, run in enumerate(data, 1):
        names[unused(run.name or f"run{number}", names)] = None
    return list(names)


def _check_record(
    record: Record, system: System, roles: Roles, declared: Declarations, noise: Sequence[ColumnNoise], searching: bool
) -> None:
    needed = MIN_TIMES if searching else 2
    for c, column in enumerate(system.columns):
        label, own = roles.labels[column.name], record.column == c
        times = len(np.unique(record.point[own]))
        if times and not searching and (noise[c].known or declared.get("evaluate")):
            continue  # its noise need not be estimated
        if times < needed:
            raise InputError(
                f"Too few rows: column {label!r} has values at {times} times, and at least {needed} are "
                "needed. Measure more, or leave the column out by naming the others with `states`."
            )
        if np.ptp(record.value[own]) == 0:
            raise InputError(
                f"Column {label!r} is constant ({record.value[own][0]:g}), so it has no dynamics to find. "
                "Leave it out by naming the others with `states`, or declare it under `inputs`."
            )
    fewest = scheme_of(record).fewest_points(record.rule)
    for run in record.runs:
        if len(run.mesh) < fewest:
            raise InputError(
                f"Too few rows: {run.name} has {len(run.mesh)} times, and the {record.rule.name} rule needs "
                f"{fewest}. Use the integral rule, or a lower `order` or shorter `window`."
            )
        outside = (run.initial < system.state_lower) | (run.initial > system.state_upper)
        for state in np.array(system.states)[outside]:
            with blame("initial", roles.labels[state]):
                raise InputError(f"The initial value of {state} is outside its declared bounds. Change one.")
    # With every equation written out, a column that none of them mentions is a mistake, not a state.
    if declared.get("states") is None and roles.observations:
        labels = list(map(str, declared.get("equations") or ()))
        written = {text for label in labels for text in (label, unprimed(label)[0], *re.findall(r"\w+", label))}
        expressions = (*system.known, *(column.expression for column in system.columns[len(roles.measured) :]))
        mentioned = written.union(*map(symbol_names, expressions))
        for name in (n for n in roles.measured if not {n, roles.labels[n]} & mentioned):
            with blame("observations"):
                raise InputError(
                    f"No equation or observation explains the column {roles.labels[name]!r}. Give it one, "
                    "or list the measured states with `states` (which may be empty)."
                )


def _check_hidden(system: System, record: Record, roles: Roles, open_: Sequence[bool]) -> list[str]:
    """The hidden states that the search is to pin, each by one measured state. Refuse any other that nothing pins."""
    needs = [symbol_names(known) for known in system.known]
    pinned = set().union(*(symbol_names(column.expression) for column in system.columns))
    seen = set(pinned)
    for _ in system.states:
        pinned = pinned.union(*(needs[d] for d, state in enumerate(system.states) if state in pinned))
    for coefficient in system.coefficients:
        needs[coefficient.state] |= symbol_names(coefficient.term)
    for _ in system.states:
        seen = seen.union(*(needs[d] for d, state in enumerate(system.states) if state in seen))
    pinned |= {effect.state for effect in system.effects} | {condition.state for condition in system.conditions}
    # The stoichiometry of a candidate reaction gives a hidden species its scale.
    pinned |= {name for c in system.coefficients if c.reaction for name in c.reaction.changes}
    unpinned: list[str] = []
    blank = [s for d, s in enumerate(system.states) if open_[d] and system.known[d] == 0]
    for d, state in enumerate(system.states):
        determined = not open_[d] or system.known[d] != 0
        started = all(np.isfinite(run.initial[d]) for run in record.runs)
        if not (state in pinned or (determined and state in seen) or (started and not open_[d])):
            if state in blank and len(unpinned) < len({*blank} & {*roles.measured}):
                unpinned.append(state)
                continue
            with blame("hidden"):
                raise InputError(
                    f"Nothing pins the hidden state {roles.labels[state]!r}: no observation and no known "
                    "part of a measured state's equation depends on it. Write it into one of those, or "
                    "give its own equation and its value under `initial`."
                )
    return unpinned
