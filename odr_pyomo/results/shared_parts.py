"""Names for what several terms have in common, so that each is written once.

a composed term that several equations have      J, a flux
a sum that several terms are divided by          D
any other factor that several terms have         F
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import sympy as sp

from odr_pyomo.problem.names import unused

#: A flux has this many fitted numbers in it, or operations, and a factor that many operations. Less reads well as is.
FLUX_NUMBERS, FLUX_OPERATIONS, FACTOR_OPERATIONS = 2, 6, 2


def shared_parts(
    equations: Sequence[Sequence[sp.Expr]], inner: Collection[sp.Symbol], taken: Iterable[str]
) -> tuple[dict[sp.Expr, sp.Expr], list[tuple[str, sp.Expr]]]:
    """Each term of the `equations` as it is to be shown, and the definitions of the names in those.

    Only a part that holds one of the `inner` parameters is named. The user has written any other.
    """
    counts, used = Counter(term for terms in equations for term in terms), set(taken)
    shown, definitions = {term: term for term in counts}, list[tuple[str, sp.Expr]]()

    def named(stem: str, body: sp.Expr) -> sp.Symbol:
        used.add(name := unused(stem, used))
        definitions.append((name, body))
        return sp.Symbol(name)

    def numbers(e: sp.Expr) -> int:
        return len(e.free_symbols.intersection(inner))

    bases = Counter(base for term in counts for base in dict.fromkeys(map(_base, sp.Mul.make_args(term))))
    for base, count in bases.items():
        if count > 1 and numbers(base) and sp.count_ops(base) >= FACTOR_OPERATIONS:
            name = named("D" if base.is_Add else "F", base)
            shown = {term: now.xreplace({base: name}) for term, now in shown.items()}
    factors = len(definitions)
    for term, count in counts.items():
        long = numbers(term) >= FLUX_NUMBERS or (numbers(term) and sp.count_ops(term) >= FLUX_OPERATIONS)
        if count > 1 and long and shown[term] == term:
            shown[term] = named("J", term)
    return shown, definitions[factors:] + definitions[:factors]


def _base(factor: sp.Expr) -> sp.Expr:
    return factor.base if factor.is_Pow and factor.exp.is_number else factor
