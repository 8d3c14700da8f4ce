"""An SBML model as rates of change. A species stands for its concentration, or its amount if it has only that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.io.petab.formulas import TIME, from_sbml, number, resolved, symbol, unsupported
from odr_pyomo.problem.formulas.functions import above, at_least, at_most, below

Values = dict[sp.Symbol, sp.Expr]
#: Elements that hold no mathematics, whichever package they are from.
_REMARKS = ("annotation", "notes", "listOfPorts", "listOfUncertainties")


@dataclass(frozen=True)
class Flux:
    """A reaction: its rate, and by how much that changes each state."""

    rate: sp.Expr
    changes: Values


@dataclass(frozen=True)
class TimedEvent:
    name: str
    time: sp.Expr
    changes: Values
    #: Whether it happens at once in a run whose start finds the trigger true.
    at_start: bool
    #: Whether the trigger is `time > T`, which is still false at T and turns true just after.
    just_after: bool
    #: Whether its formulas take the values from before any other event of the same instant.
    sees_before: bool


@dataclass(frozen=True)
class SbmlModel:
    """No formula here holds a name that a rule assigns."""

    #: Every quantity's value at the start, as a number or as a formula of the others.
    initial: Values
    #: What the assignment rules assign, and the reactions' rates.
    assigned: Values
    rate_rules: Values
    fluxes: tuple[Flux, ...]
    events: tuple[TimedEvent, ...]
    #: The species that are neither held constant nor assigned.
    species: tuple[sp.Symbol, ...]
    compartments: frozenset[sp.Symbol]

    @property
    def rates(self) -> Values:
        """Of every quantity that changes continuously."""
        rates = dict.fromkeys(self.species, sp.S.Zero) | self.rate_rules
        for flux in self.fluxes:
            for state, change in flux.changes.items():
                rates[state] += change * flux.rate
        return rates


def read_model(document: Any) -> SbmlModel:
    model = _checked(document)
    rules = {symbol(rule.getVariable()): rule for rule in model.getListOfRules()}
    reactions = {symbol(reaction.getId()): reaction for reaction in model.getListOfReactions()}
    assigned = {name: from_sbml(rule.getMath()) for name, rule in rules.items() if rule.isAssignment()}
    assigned = resolved(assigned | {name: _rate(reaction) for name, reaction in reactions.items()})

    def read(element: Any, **how: Any) -> sp.Expr:
        return sp.S(from_sbml(element.getMath(), **how).xreplace(assigned))

    species = {symbol(each.getId()): each for each in model.getListOfSpecies()}
    volumes = {name: symbol(s.getCompartment()) for name, s in species.items() if not s.getHasOnlySubstanceUnits()}
    volumes = {name: volume for name, volume in volumes.items() if name not in assigned}
    rate_rules = {name: read(rule) for name, rule in rules.items() if rule.isRate()}
    free = [n for n, s in species.items() if n not in rules and not (s.getConstant() or s.getBoundaryCondition())]
    # A species that is constant, or at the boundary, keeps its amount too.
    diluted = {name: volume for name, volume in volumes.items() if volume in rate_rules and name not in rules}
    rate_rules |= {name: -name * rate_rules[volume] / volume for name, volume in diluted.items()}
    moving = {*free, *rate_rules, TIME}
    for volume in volumes.values():
        if volume in assigned and assigned[volume].free_symbols & moving:
            raise unsupported(f"The compartment {volume}, whose size an assignment rule changes,", "Use a rate rule.")
    sizes = {name: assigned.get(volume, volume) for name, volume in volumes.items()}
    fluxes = []
    for name, reaction in reactions.items():
        changes = {s: n / sizes.get(s, 1) for s, n in _changes(reaction).items() if s in free}
        fluxes.append(Flux(assigned[name], {state: change for state, change in changes.items() if change != 0}))
    initial = _given_values(model) | {symbol(a.getSymbol()): read(a) for a in model.getListOfInitialAssignments()}
    moving |= {symbol(a.getVariable()) for e in model.getListOfEvents() for a in e.getListOfEventAssignments()}
    events = tuple(_event(event, read, sizes, moving) for event in model.getListOfEvents())
    return SbmlModel(
        {name: sp.S(value.xreplace(assigned)) for name, value in initial.items() if name not in assigned},
        assigned,
        rate_rules,
        tuple(flux for flux in fluxes if flux.changes),
        events,
        tuple(free),
        frozenset(symbol(each.getId()) for each in model.getListOfCompartments()),
    )


def _checked(document: Any) -> Any:
    """The model with its functions written out, once it is known to hold nothing that would be ignored."""
    import libsbml

    if document.getModel().getNumFunctionDefinitions():
        options = libsbml.ConversionProperties()
        options.addOption("expandFunctionDefinitions", True)
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise InputError("libSBML cannot write out the model's functions. Check the file with its validator.")
    model = document.getModel()
    references = [s for r in model.getListOfReactions() for s in (*r.getListOfReactants(), *r.getListOfProducts())]
    targets = {rule.getVariable() for rule in model.getListOfRules()}
    targets |= {each.getSymbol() for each in model.getListOfInitialAssignments()}
    targets |= {each.getVariable() for event in model.getListOfEvents() for each in event.getListOfEventAssignments()}
    refused = {
        "An algebraic rule": any(rule.isAlgebraic() for rule in model.getListOfRules()),
        "A constraint": model.getNumConstraints(),
        "A fast reaction": any(r.isSetFast() and r.getFast() for r in model.getListOfReactions()),
        "A conversion factor": any(each.isSetConversionFactor() for each in (model, *model.getListOfSpecies())),
        "A stoichiometry that is a formula": any(
            s.isSetStoichiometryMath() or s.getId() in targets for s in references
        ),
    }
    for feature in (feature for feature, present in refused.items() if present):
        raise unsupported(f"{feature} in the SBML model")
    return model


def reduce_to_core(document: Any) -> None:
    """Drop the packages. Refuse a faulty file, and one that uses a package which can change the mathematics."""
    import libsbml

    def names(element: ElementTree.Element) -> Iterator[str]:
        for child in element:
            if child.tag.rpartition("}")[2] not in _REMARKS:
                yield from (child.tag, *child.attrib, *names(child))

    document.getErrorLog().removeAll(libsbml.RequiredPackagePresent)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise InputError(f"The SBML file is faulty in line {error.getLine()}: {error.getShortMessage()}.")
    root = ElementTree.fromstring(libsbml.writeSBMLToString(document))
    used = {name.lstrip("{").partition("}")[0] for name in names(root)}
    for key, required in root.items():
        space, _, attribute = key.lstrip("{").partition("}")
        if attribute == "required":
            prefix = document.getNamespaces().getPrefix(space)
            if required == "true" and space in used:
                raise unsupported(f"The SBML package {prefix}", "Flatten the model to core SBML.")
            document.disablePackage(space, prefix)


def _given_values(model: Any) -> Values:
    values = {symbol(c.getId()): number(c.getSize()) for c in model.getListOfCompartments() if c.isSetSize()}
    values |= {symbol(p.getId()): number(p.getValue()) for p in model.getListOfParameters() if p.isSetValue()}
    for each in model.getListOfSpecies():
        volume, is_amount = symbol(each.getCompartment()), each.getHasOnlySubstanceUnits()
        if each.isSetInitialAmount():
            values[symbol(each.getId())] = number(each.getInitialAmount()) / (1 if is_amount else volume)
        elif each.isSetInitialConcentration():
            values[symbol(each.getId())] = number(each.getInitialConcentration()) * (volume if is_amount else 1)
    return values


def _rate(reaction: Any) -> sp.Expr:
    law = reaction.getKineticLaw()
    if law is None:
        raise InputError(f"The reaction {reaction.getId()} has no kinetic law. Give it one.")
    own = (law.getParameter(k) for k in range(law.getNumParameters()))
    return from_sbml(law.getMath(), {parameter.getId(): number(parameter.getValue()) for parameter in own})


def _changes(reaction: Any) -> Values:
    changes: Values = {}
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for each in side:
            count = each.getStoichiometry()
            name = symbol(each.getSpecies())
            changes[name] = (
                changes.get(name, sp.S.Zero) + sign * number(count if count == count else 1.0) / each.getDenominator()
            )
    return changes


def _event(event: Any, read: Any, sizes: Values, moving: set[sp.Symbol]) -> TimedEvent:
    """`sizes` are those of the compartments, by the species that are concentrations in them."""
    name, trigger = event.getId() or "without a name", read(event.getTrigger(), condition=True)
    if event.isSetDelay() or event.isSetPriority():
        raise unsupported(f"The delay or priority of the event {name}")
    sides = trigger.args[::-1] if isinstance(trigger, (below, at_most)) else trigger.args
    if not isinstance(trigger, (above, at_least, below, at_most)) or sides[0] != TIME or sides[1].free_symbols & moving:
        raise unsupported(
            f"The event {name}, with a state-dependent trigger,", "Only `time >= T` or `time > T` can trigger an event."
        )
    changes = {symbol(each.getVariable()): read(each) for each in event.getListOfEventAssignments()}
    for species, (size, new) in {s: (size, size.xreplace(changes)) for s, size in sizes.items()}.items():
        if new != size:  # the amount stays
            changes[species] = changes.get(species, species) * size / new
    at_start, just_after = not event.getTrigger().getInitialValue(), isinstance(trigger, (above, below))
    return TimedEvent(name, sides[1], changes, at_start, just_after, event.getUseValuesFromTriggerTime())
