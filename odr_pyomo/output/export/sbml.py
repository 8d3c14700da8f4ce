"""One run of a result as an SBML model, level 3 version 2.

Each state is a species in a compartment of size one. Reactions stay reactions; what else changes one of their species
becomes a reaction that makes it from nothing. Every other state has a rate rule.
"""

from __future__ import annotations

import dataclasses
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.output.export.run_start import run_start
from odr_pyomo.problem.experiment import Reaction
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.names import unused
from odr_pyomo.results import diffusion
from odr_pyomo.results.digits import in_full
from odr_pyomo.results.summary import named_values

#: An input is written out piece by piece, up to so many.
MOST_PIECES = 2000
#: SBML's own time. No user's name holds a space.
ELAPSED = sp.Symbol("time since the start")
#: An event that follows the sample at its time is written this share of the run's length later. A simulator shows
#: the state after the events of a time, and its times of output are exact only to rounding.
JUST_AFTER = 1e-9
#: The parts of a system that are written, or that say nothing about how it runs. Any other is refused.
_COVERED = (
    *("alternatives", "constants", "widths_declared", "reactions", "conditions", "effects", "derived", "events"),
    *("history", "definitions", "balances", "angles", "cache"),
)
_NODES = {
    **{"Add": "PLUS", "Mul": "TIMES", "Pow": "FUNCTION_POWER", "both": "LOGICAL_AND", "either": "LOGICAL_OR"},
    **{"above": "RELATIONAL_GT", "at_least": "RELATIONAL_GEQ", "below": "RELATIONAL_LT", "at_most": "RELATIONAL_LEQ"},
    **{name: f"FUNCTION_{name.upper()}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "Abs")},
    **{"asin": "FUNCTION_ARCSIN", "acos": "FUNCTION_ARCCOS", "atan": "FUNCTION_ARCTAN", "log": "FUNCTION_LN"},
    **{"max": "FUNCTION_MAX", "min": "FUNCTION_MIN", "delay": "FUNCTION_DELAY"},
}
_REWRITTEN = {
    "step": lambda x: functions.where(functions.at_least(x, 0), 1, 0),
    "sign": lambda x: functions.where(functions.above(x, 0), 1, functions.where(functions.below(x, 0), -1, 0)),
    "clip": lambda x, low, high: functions.minimum(functions.maximum(x, low), high),
    "log10": lambda x: sp.log(x) / np.log(10),
}


def _cannot(feature: str, advice: str = "Use `to_sympy` for the equations alone.") -> InputError:
    return InputError(f"{feature} cannot be written as SBML. {advice}")


def to_sbml(findings: Findings, run: int) -> str:
    try:
        import libsbml
    except ImportError:
        raise InputError("SBML needs one more library. Run: pip install 'odr-pyomo[petab]'") from None
    diffusion.refuse_varying(findings, "SBML", "Use `to_sympy` or `to_function`, which carry it.")
    system = findings.problem.system
    for field in dataclasses.fields(system):
        optional = field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING
        if optional and field.name not in _COVERED and getattr(system, field.name):
            raise _cannot(f"A model with `{field.name}`")
    if system.history:
        raise _cannot("The `history` of a delay")
    document = libsbml.SBMLDocument(3, 2)
    _Writer(libsbml, document.createModel(), findings, run).write()
    # As ASCII, the text is the UTF-8 that it declares under whatever code page it is printed or saved.
    return str(libsbml.writeSBMLToString(document)).encode("ascii", "xmlcharrefreplace").decode()


class _Writer:
    def __init__(self, library: Any, model: Any, findings: Findings, run: int) -> None:
        self.library, self.model, self.findings, self.number = library, model, findings, run
        self.system, self.run = findings.problem.system, findings.problem.record.runs[run]
        self.values = named_values(findings, run)
        self.states = [name for name in self.system.states if sp.Symbol(name) not in self.values]
        #: SBML's clock starts at zero, and that of the data at this time.
        self.start, self.first_states = run_start(findings, run)
        #: The times of events at which a sample shows the states from before them.
        self.sampled_first = {o.time for o in self.run.events if self.system.events[o.event].measured_before}
        self.sampled_first |= {
            p[-1] for p, _ in self.run.instants if p[0] in self.run.time and p[-1] not in self.run.time
        }
        if self.start in self.sampled_first:
            self.first_states = findings.point.states[findings.problem.record.edges[run]]
        self.moment = max(JUST_AFTER * float(np.ptp(self.run.mesh)), 4 * math.ulp(np.abs(self.run.mesh).max()))
        self.ids: dict[str, str] = {}
        self.used: set[str] = set()

    def id_of(self, name: str) -> str:
        if name not in self.ids:
            plain = "".join(c if c.isascii() else unicodedata.name(c, "_").split()[-1].lower() for c in name)
            self.ids[name] = unused(re.sub(r"\W|^(?=\d)", "_", plain), self.ids.values())
        return self.ids[name]

    def node(self, kind: str, children: Iterable[Any] = ()) -> Any:
        node = self.library.ASTNode(getattr(self.library, f"AST_{kind}"))
        for child in children:
            node.addChild(child)
        return node

    def math(self, e: Any) -> Any:
        e = sp.S(e)
        kind = type(e).__name__
        if e.is_number:
            (node := self.node("REAL")).setValue(int(e) if e.is_Integer and abs(e) < 2**31 else float(e))
        elif e == ELAPSED:
            (node := self.node("NAME_TIME")).setName("time")
        elif e.is_Symbol and e.name == self.system.time:
            node = self.math(ELAPSED + self.start if self.start else ELAPSED)
        elif e.is_Symbol:
            self.used.add(e.name)
            (node := self.node("NAME")).setName(self.id_of(e.name))
        elif kind == "delay" and e.args[0].name in self.system.inputs:  # few simulators have a delay of their own
            node = self.signal(e.args[0].name, ELAPSED - e.args[1])
        elif kind in _REWRITTEN:
            node = self.math(_REWRITTEN[kind](*e.args))  # type: ignore[operator]
        elif kind == "where":
            node = self.node("FUNCTION_PIECEWISE", (self.math(e.args[k]) for k in (1, 0, 2)))
        elif kind in _NODES:
            node = self.node(_NODES[kind], map(self.math, e.args))
        else:
            raise _cannot(f"The function {kind}")
        return node

    def parameter(self, name: str, value: float | None = None, rule: Any = None) -> None:
        own = self.model.createParameter()
        own.setId(self.id_of(name))
        own.setName(self.system.labels.get(name, name))
        own.setConstant(rule is None)
        if rule is None:
            own.setValue(value)
        else:
            (assignment := self.model.createAssignmentRule()).setVariable(own.getId())
            assignment.setMath(rule)

    def write(self) -> None:
        system, model = self.system, self.model
        for name in (*self.states, *system.by_symbol, *system.inputs, *(column.name for column in system.columns)):
            self.id_of(name)
        model.setId(self.id_of("odr pyomo model"))
        model.setName(f"{self.run.name}, with time 0 at {in_full(self.start)} on the clock of its data")
        (compartment := model.createCompartment()).setId(self.id_of("the vessel"))
        compartment.setSize(1.0)
        compartment.setConstant(True)
        for name in self.states:
            (species := model.createSpecies()).setId(self.id_of(name))
            species.setName(system.labels.get(name, name))
            species.setCompartment(compartment.getId())
            species.setInitialConcentration(float(self.first_states[system.states.index(name)]))
            species.setHasOnlySubstanceUnits(False)
            species.setBoundaryCondition(False)
            species.setConstant(False)
        self.write_rates()
        for column in (column for column in system.columns if column.expression != sp.Symbol(column.name)):
            self.parameter(system.reading(column), rule=self.math(column.expression))
        self.write_events()
        for name in system.inputs:
            if name in self.used and name not in system.constants:
                self.parameter(name, rule=self.signal(name, ELAPSED))
        for symbol, value in self.values.items():
            if symbol.name in self.used:
                self.parameter(symbol.name, float(value))

    def write_rates(self) -> None:
        system, theta, active = self.system, self.findings.point.theta, self.findings.problem.active
        sides, reactions = list(system.known), list(system.reactions)
        for reaction in reactions:
            for d, change in reaction.shares(system.states):
                sides[d] -= reaction.term * int(change) * reaction.rate
        for k in np.flatnonzero(active[: len(system.coefficients)]).tolist():
            if (found := system.coefficients[k].reaction) is not None:
                reactions.append(dataclasses.replace(found, rate=sp.Float(theta[k])))
            else:
                sides[system.coefficients[k].state] += sp.Float(theta[k]) * system.term(k, active)
        reacting = {name for reaction in reactions for name, _ in (*reaction.reactants, *reaction.products)}
        for name, side in zip(system.states, sides, strict=True):
            if name in self.states and name not in reacting:
                (rule := self.model.createRateRule()).setVariable(self.id_of(name))
                rule.setMath(self.math(side))
            elif name in reacting and sp.expand_mul(side) != 0:
                reactions.append(Reaction((), ((name, 1),), side))
        for number, reaction in enumerate(reactions, 1):
            (own := self.model.createReaction()).setId(self.id_of(f"reaction {number}"))
            own.setReversible(not reaction.reactants)
            for create, side in ((own.createReactant, reaction.reactants), (own.createProduct, reaction.products)):
                for name, count in side:
                    (reference := create()).setSpecies(self.id_of(name))
                    reference.setStoichiometry(count)
                    reference.setConstant(True)
            rate = reaction.rate * reaction.term
            for name in sorted(symbol_names(rate) & {*self.states} - {*dict(reaction.reactants + reaction.products)}):
                own.createModifier().setSpecies(self.id_of(name))
            own.createKineticLaw().setMath(self.math(rate))

    def write_events(self) -> None:
        """Those at the start are in the first states, unless a sample precedes them. The rest keep their order."""
        for number, event in enumerate(self.system.events):
            if event.trigger is not None:
                (own := self.model.createEvent()).setId(self.id_of(f"triggered event {number + 1}"))
                own.setUseValuesFromTriggerTime(True)
                self.write_event(own, functions.above(event.trigger, 0), dict(event.changes))
        together = Counter(occurrence.time for occurrence in self.run.events)
        for number, occurrence in enumerate(self.run.events):
            if occurrence.time <= self.start and occurrence.time not in self.sampled_first:
                continue
            if (event := self.system.events[occurrence.event]).trigger is not None:
                continue
            time = occurrence.listed - self.start + (0 if occurrence.estimate is None else event.shift)
            time += (occurrence.time in self.sampled_first) * self.moment
            (own := self.model.createEvent()).setId(self.id_of(f"event {number + 1}"))
            own.setUseValuesFromTriggerTime(False)
            if together[occurrence.time] > 1:
                own.createPriority().setMath(self.math(-number))
            amount = {sp.Symbol(event.column): sp.Float(occurrence.amount)} if event.column else {}
            self.write_event(own, functions.at_least(ELAPSED, time), {s: v.xreplace(amount) for s, v in event.changes})

    def write_event(self, own: Any, condition: sp.Expr, changes: dict[str, sp.Expr]) -> None:
        (trigger := own.createTrigger()).setMath(self.math(condition))
        trigger.setInitialValue(True)
        trigger.setPersistent(True)
        for state, value in changes.items():
            (assignment := own.createEventAssignment()).setVariable(self.id_of(state))
            assignment.setMath(self.math(value))

    def signal(self, name: str, t: sp.Expr) -> Any:
        """A sampled input at SBML's time `t`, piece by piece. Beyond its samples it keeps the nearest value."""
        signal = self.run.signals[self.system.inputs.index(name)]
        times, values = signal.times - self.start, signal.values
        if signal.interpolation == "hold" or not np.ptp(values):
            ends, pieces = signal.jumps - self.start, [values[0], *signal(signal.jumps)]
        elif signal.interpolation == "linear":
            lines = zip(values, np.diff(values) / np.diff(times), times, strict=False)
            ends, pieces = times, [values[0], *(v + slope * (t - start) for v, slope, start in lines), values[-1]]
        else:
            raise _cannot(f"The {signal.interpolation} input {name}", 'Fit with `interpolation = "linear"`.')
        if len(ends) > MOST_PIECES + 1:
            raise _cannot(f"The input {name}, with over {MOST_PIECES:,} pieces,", "Give it as a formula.")
        parts = [e for piece, end in zip(pieces, ends, strict=False) for e in (piece, functions.below(t, end))]
        return self.node("FUNCTION_PIECEWISE", map(self.math, [*parts, pieces[-1]])) if parts else self.math(pieces[0])
