"""Reactions as chemists write them, and the candidate reactions among some species.

A key of `reactions` that holds an arrow declares a reaction. The others describe the candidates.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from odr_pyomo.declarations.keywords import listed, number, resolve, table, whole
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.experiment import Complex, Reaction
from odr_pyomo.problem.formulas.expressions import parse
from odr_pyomo.problem.names import identifier, unprimed
from odr_pyomo.problem.system import Coefficient, System
from odr_pyomo.problem.trajectory import Trajectory

LIBRARY_KEYS = ("order", "products", "species", "compositions", "exclude")
#: Every candidate is weighed at each step of the search, at a cost that grows with the square of their number.
MOST_CANDIDATES = 3000
MOST_MOLECULES = 20
_ARROW = re.compile(r"(<->|<=>|⇌|↔|-+>|=>|→)")
_NOTHING = ("", "0", "∅")
Side = list[tuple[str, int]]


def _split(declared: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The declared reactions, and the settings of the candidates."""
    entries = table(declared.get("reactions"), None, "reactions")
    written = {text: rate for text, rate in entries.items() if _ARROW.search(text)}
    for text in (text for text in entries if text not in (*written, *LIBRARY_KEYS)):
        with blame("reactions", text):
            raise InputError(
                f"{text!r} is no reaction. Write one as 'A + 2 B -> C', or describe the candidates with "
                f"{', '.join(LIBRARY_KEYS)}."
            )
    return written, {key: value for key, value in entries.items() if key not in written}


def _sides(text: str) -> tuple[Side, Side, bool]:
    """The reactants, the products, and whether the reaction runs both ways."""
    if len(parts := _ARROW.split(text)) != 3:
        raise InputError(f"{text!r} must have one arrow. Write each reaction by itself, as 'A + B -> C'.")
    sides: list[Side] = []
    for part in (parts[0].strip(), parts[2].strip()):
        sides.append([])
        # A plus between spaces parts the species, so that one such as H+ keeps its own.
        for piece in [] if part in _NOTHING else re.split(r"\s\+\s" if " + " in part else r"\+(?=.)", part):
            found = re.fullmatch(r"(?:([1-9]\d*)\s*\*?\s*)?([^\d\s.*+-].*)", piece.strip())
            if found is None or int(found[1] or 1) > MOST_MOLECULES:
                raise InputError(
                    f"Cannot read {piece!r} in {text!r}. Write a species, or a whole number and one: '2 A'."
                )
            sides[-1].append((found[2], int(found[1] or 1)))
    return sides[0], sides[1], parts[1] in ("<->", "<=>", "⇌", "↔")


def _one_way(written: Mapping[str, Any]) -> Iterator[tuple[str, Side, Side, Any]]:
    for text, rates in written.items():
        with blame("reactions", text):
            left, right, reversible = _sides(text)
            rates = list(rates) if isinstance(rates, list | tuple) else [rates]
            if len(rates) != 1 + reversible:
                wanted = 'two rate constants, as ["kf", "kb"]' if reversible else 'one rate constant, as "k1"'
                raise InputError(f"{text!r} needs {wanted}.")
        yield from ((text, *sides, rate) for sides, rate in zip(((left, right), (right, left)), rates, strict=False))


def with_species(data: Sequence[Trajectory], declared: Mapping[str, Any], complete: bool) -> dict[str, Any]:
    """The declarations with what the reactions imply: hidden species, rate constants, and no other terms."""
    written, library = _split(declared)
    if not (written or library):
        return dict(declared)
    terms = any(declared.get(key) is not None for key in ("degree", "terms", "libraries")) and not complete
    equations = table(declared.get("equations"), None, "equations")
    if library and complete:
        with blame("reactions"):
            raise InputError(
                "`fit` adds no reaction. Use `discover` to search among candidates, or remove their table."
            )
    given = {
        key: [*map(str, listed(declared.get(key) and list(declared[key]), key))] for key in ("inputs", "observations")
    }
    hidden, parameters = listed(declared.get("hidden"), "hidden"), table(declared.get("parameters"), None, "parameters")
    columns = list(dict.fromkeys(name for run in data for name in run.names))
    others = {*map(identifier, (*given["inputs"], *given["observations"], *parameters))}
    others |= {*map(identifier, table(declared.get("definitions"), None, "definitions"))}
    states = {identifier(str(label)): str(label) for label in (*columns, *hidden)}
    species = {}
    for _, left, right, _ in _one_way(written):
        for label in (label for label, _ in (*left, *right) if identifier(label) not in others):
            hidden += [label] * (identifier(label) not in states)
            species[identifier(label)] = states.setdefault(identifier(label), label)
    for *_, rate in _one_way(written):
        if isinstance(rate, str) and rate.strip().isidentifier() and identifier(rate) not in {*others, *states}:
            parameters[rate.strip()] = {"scale": "log"}
    explained = {identifier(unprimed(label)[0]) for label in equations}
    if not terms:
        equations |= {label: "0" for name, label in species.items() if name not in explained}
    extra = {"hidden": hidden, "parameters": parameters, "equations": equations}
    return {**declared, **extra, "reactions": written | library}


def candidate_species(roles: Roles, given: Mapping[str, Any], declared: Mapping[str, Any]) -> list[str]:
    """The states among which reactions are sought: by default, all that the user has `given` no whole equation."""
    library, states = _split(declared)[1], roles.among(roles.states)
    if "species" in library:
        named = listed(library["species"], "reactions", "species")
        return list(dict.fromkeys(resolve(label, states, "state", "reactions", "species") for label in named))
    equations = table(given.get("equations"), None, "equations")
    whole_ = {identifier(unprimed(label)[0]) for label, formula in equations.items() if "..." not in str(formula)}
    return [s for s in roles.states if library and s not in (*whole_, *roles.rates, *roles.rates.values())]


def _complex(side: Side, names: Mapping[str, str]) -> Complex:
    counts = Counter[str]()
    for label, count in side:
        counts[resolve(label, names, "species")] += count
    return tuple(counts.items())


def declared_reactions(roles: Roles, words: Vocabulary, declared: Mapping[str, Any]) -> tuple[Reaction, ...]:
    """An input or a constant may take part, as a species that is held at its value. It joins the rate constant."""
    found = []
    for text, left, right, rate in _one_way(_split(declared)[0]):
        with blame("reactions", text):
            names = {name: words.labels.get(name, name) for name in words.names}
            sides = [_complex(side, names) for side in (left, right)]
            held = sp.Mul(*(words.names[name] ** count for name, count in sides[0] if name not in roles.states))
            reactants, products = (tuple(pair for pair in side if pair[0] in roles.states) for side in sides)
            constant = parse(rate, words.scope)
            found.append(Reaction(reactants, products, constant * held))
            if not found[-1].changes or (constant.is_number and constant < 0):
                raise InputError(f"{text!r} must change some state, at a rate that is not negative. Correct it.")
    return tuple(found)


def _direction(reaction: Reaction) -> tuple[Any, ...]:
    """What reactions share that differ only by a factor in their rate constant, so that no data tell them apart."""
    unit = math.gcd(*reaction.changes.values()) or 1
    return frozenset(reaction.reactants), frozenset((name, n // unit) for name, n in reaction.changes.items())


def candidate_reactions(
    roles: Roles, species: Sequence[str], known: Sequence[Reaction], declared: Mapping[str, Any]
) -> list[Coefficient]:
    if not (library := _split(declared)[1]):
        return []
    order = whole(library.get("order", 2), "reactions", "order", least=1, most=3)
    most = whole(library.get("products", order), "reactions", "products", least=1, most=4)
    labels, atoms = roles.among(species), _compositions(library.get("compositions"), roles.among(species))
    with blame("reactions"):
        if math.comb(len(species) + order, order) * math.comb(len(species) + most, most) > 200 * MOST_CANDIDATES:
            raise _too_many(len(species))
        banned = [_sides(str(text)) for text in listed(library.get("exclude"), "reactions", "exclude")]
        banned += [(right, left, True) for left, right, reversible in banned if reversible]
        seen = {
            _direction(r) for r in (*known, *(Reaction(_complex(a, labels), _complex(b, labels)) for a, b, _ in banned))
        }

        def complexes(size: int) -> list[Complex]:
            groups = (itertools.combinations_with_replacement(species, n) for n in range(size + 1))
            return [tuple(Counter(group).items()) for group in itertools.chain.from_iterable(groups)]

        found = []
        every = itertools.starmap(Reaction, itertools.product(complexes(order), complexes(most)))
        for reaction in sorted(every, key=lambda reaction: reaction.cost):
            changes = reaction.changes
            balanced = all(abs(sum(n * each.get(name, 0) for name, n in changes.items())) < 1e-9 for each in atoms)
            if changes and balanced and _direction(reaction) not in seen:
                seen.add(_direction(reaction))
                found.append(Coefficient(roles.states.index(next(iter(changes))), reaction.term, reaction=reaction))
        if len(found) > MOST_CANDIDATES:
            raise _too_many(len(species))
        if not found:
            raise InputError("No reaction is left to try. Check the `species` and `compositions`, or raise `order`.")
    return found


def reaction_entry(system: System, text: str) -> int:
    """The entry of θ of the candidate reaction that a user names."""
    if not _ARROW.search(text):
        raise InputError(f"The candidates are reactions, and {text!r} is none. Name one, as 'A + B -> C'.")
    labels, (left, right, _) = {name: system.labels[name] for name in system.states}, _sides(text)
    wanted = _direction(Reaction(_complex(left, labels), _complex(right, labels)))
    for k, coefficient in enumerate(system.coefficients):
        if coefficient.reaction is not None and _direction(coefficient.reaction) == wanted:
            return k
    raise InputError(f"{text!r} is no candidate: it is declared, excluded, unbalanced, or of too high an order.")


def _too_many(species: int) -> InputError:
    return InputError(
        f"{species} species make over {MOST_CANDIDATES:,} candidate reactions. Give their `compositions`, name "
        "fewer `species`, or lower `order` or `products`."
    )


def _compositions(given: Any, species: Mapping[str, str]) -> list[dict[str, float]]:
    """For each element, how much of it each species holds."""
    key, elements, named = ("reactions", "compositions"), dict[str, dict[str, float]](), set()
    with blame(*key):
        for label, entry in table(given, None, *key).items():
            named.add(name := resolve(label, species, "species"))
            if isinstance(entry, str):
                if not re.fullmatch(r"([A-Z][a-z]*\d{0,6})+", entry):
                    raise InputError(f"Cannot read {entry!r}. Write a composition as 'C2H6O' or as {{ C = 2, H = 6 }}.")
                pairs = [(element, float(n or 1)) for element, n in re.findall(r"([A-Z][a-z]*)(\d*)", entry)]
            else:
                pairs = [(element, number(n, *key, label)) for element, n in table(entry, None, *key, label).items()]
            for element, count in pairs:
                elements.setdefault(element, {})[name] = elements.get(element, {}).get(name, 0.0) + count
        if named and (missing := [label for name, label in species.items() if name not in named]):
            raise InputError(f"`compositions` lacks {', '.join(missing)}. Give one for every species.")
    return list(elements.values())
