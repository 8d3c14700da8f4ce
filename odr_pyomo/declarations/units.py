"""`units`: those of the columns, the time and any parameter, read by Pint and held against the equations."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import cache
from tokenize import TokenError
from typing import Any

import sympy as sp

from odr_pyomo.declarations.keywords import Declarations, resolve, table
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.system import System
from odr_pyomo.problem.units import Algebra, Unit, with_rates

#: A product of names and small powers. Pint would also work out 9**9**9.
_POWER = r"(?:\*\*|\^) ?-?\d{1,2}(?:\.\d{1,3})?(?![\d.]|[ )]*(?:\*\*|\^))"
_PLAIN = re.compile(rf"(?:[^\W\d]|[°%/*() ·]|(?<![\d.])1(?![\d.*^])|{_POWER})+")
LONGEST = 60


@cache
def _registry() -> Any:
    try:
        import pint
    except ImportError:
        raise InputError("`units` needs Pint. Install it with `pip install odr-pyomo[units]`.") from None
    return pint.UnitRegistry()


def _read(name: str, text: object) -> Unit:
    registry = _registry()
    import pint

    try:
        if not (isinstance(text, str) and len(text) <= LONGEST and _PLAIN.fullmatch(text)):
            raise ValueError
        unit = registry.parse_units(text)
    except (pint.PintError, ValueError, TypeError, AssertionError, TokenError):
        raise InputError(f'Cannot read {text!r} as a unit. Write it as "mg/L" or "m/s**2", or "1" for none.') from None
    # An angle has no dimension, so it may be the argument of a sine.
    powers: Any = pint.util.to_units_container(unit).items()
    named = tuple((registry.get_symbol(key), float(n)) for key, n in powers if registry.get_dimensionality(key))
    return Unit(name, named, tuple((key, float(n)) for key, n in unit.dimensionality.items()))


def with_units(system: System, declared: Declarations) -> System:
    """`system` with its units, once its known parts are seen to agree with them."""
    names = {name: system.labels.get(name, name) for name in (*system.labels, *system.by_symbol, system.time)}
    units = []
    for label, text in table(declared.get("units"), None, "units").items():
        with blame("units", label):
            units.append(_read(resolve(label, names, "column or parameter"), text))
    if not units:
        return system
    system = replace(system, units=tuple(units))
    for part in known_units(system).conflicts[:1]:
        with blame("units"):
            raise InputError(
                f"The units of {to_text(part)} do not agree with the rest of its equation. Correct `units`, or give "
                "it a parameter as a factor."
            )
    return system


def known_units(system: System, named: bool = False) -> Algebra:
    """What the declared units, the known parts, the observations and the events imply."""
    algebra = with_rates(Algebra(system.units, named, pure=named), system.rates, system.time)
    for state, part in zip(system.states, system.known, strict=True):
        for summand in sp.Add.make_args(part) if part != 0 else ():
            algebra.equate(algebra.of(summand), algebra.of(rate_of(system, state)), summand)
    pairs = [(column.name, column.expression) for column in system.columns]
    for name, formula in (*pairs, *(change for event in system.events for change in event.changes)):
        algebra.equate(algebra.of(formula), algebra.of(sp.Symbol(name)), formula)
    for event in system.events:
        algebra.of(sp.S.One if event.trigger is None else event.trigger)
        algebra.equate(algebra.of(event.shift), algebra.of(sp.Symbol(system.time)), event.shift)
    for call in system.delays():
        algebra.equate(algebra.of(call.args[1]), algebra.of(sp.Symbol(system.time)), call)
    return algebra


def rate_of(system: System, state: str) -> sp.Expr:
    """A formula with the unit of that state's right-hand side."""
    return sp.Symbol(state) / (1 if system.discrete else sp.Symbol(system.time))


def makes_sense(system: System, term: sp.Expr) -> bool:
    """Whether some units for its parameters make `term` consistent. The sine of a length is not."""
    algebra = with_rates(Algebra(system.units), system.rates, system.time)
    algebra.of(term)
    return not algebra.conflicts
