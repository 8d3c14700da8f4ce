"""Pyomo expressions as formulas, with each family written once.

An expression becomes a list of signs and slots, where a slot is a number or one part of an index. Expressions
with the same signs differ in their slots only, so they merge into one formula with a letter for each slot that
varies. That serves the members of an indexed constraint, and the summands of a long sum.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_numeric_types
from pyomo.core.expr.relational_expr import EqualityExpression, RelationalExpression

from odr_pyomo.output.inspection.notation import Notation

#: From this many like summands on, a sum is written with Σ.
LONG_SUM = 5
SUM, PRODUCT, POWER, ATOM = range(4)
#: For times, other indices and numbers that vary; and for those that a sum within a family runs over.
LETTERS, SUMMED_LETTERS = ("tvr", "ijkl", "cdefgh"), ("uo", "mnpq", "wzab")


@dataclass(frozen=True)
class Slot:
    value: Any
    is_index: bool = False
    #: For a time, its place in the mesh.
    position: int | None = field(default=None, compare=False)


Formula = list[str | Slot]


class Formulas:
    """For one model. Without `merging`, sums are written out in full."""

    def __init__(self, model: Any, notation: Notation, merging: bool = True) -> None:
        self.sign, self.merging = notation, merging
        #: Whether the formulas are members of a family, whose letters those of a sum must not take.
        self._in_family = False
        self._position = {key if isinstance(key, tuple) else (key,): n for n, key in enumerate(model.time)}
        self._taken = {
            *model.states,
            *model.parameters,
            *(component.local_name for component in model.component_objects()),
        }

    def spell(self, formula: Formula) -> str:
        pieces = [piece if isinstance(piece, str) else self._literal(piece.value) for piece in formula]
        for n in range(len(pieces) - 1):
            if pieces[n] == " + " and pieces[n + 1].startswith("-"):
                pieces[n : n + 2] = " - ", pieces[n + 1][1:]
        return "".join(pieces)

    def _literal(self, value: Any) -> str:
        return self.sign.number(value) if isinstance(value, int | float) else self.sign.name(str(value))

    def reference(self, member: Any) -> Formula:
        """A component's member by name, such as ``state[x, 0.5]``."""
        family = member.parent_component()
        block = member.parent_block()
        formula: Formula = [*self.reference(block), "."] if block.parent_block() is not None else []
        formula.append(self.sign.name(family.local_name))
        if family.is_indexed():
            index = key if isinstance(key := member.index(), tuple) else (key,)
            parts: list[Formula] = [[Slot(part, True, self._place(index[: n + 1]))] for n, part in enumerate(index)]
            formula += ["[", *_joined(parts, ", "), "]"]
        return formula

    def _place(self, index: tuple[Any, ...]) -> int | None:
        """The mesh point with which `index` ends, if any."""
        return self._position.get(index[-1:], self._position.get(index[-2:])) if isinstance(index[-1], float) else None

    def constraint(self, constraint: Any) -> Formula:
        relation = constraint.expr
        between = " = " if constraint.equality else self.sign(" ≤ ")
        return _joined(map(self.of, relation.args[:2] if constraint.equality else relation.args), between)

    def of(self, node: Any, binding: int = SUM) -> Formula:
        """`node`, in brackets if it binds more loosely than `binding`."""
        formula, own = self._of(node)
        return formula if own >= binding else ["(", *formula, ")"]

    def _of(self, node: Any) -> tuple[Formula, int]:
        sign = self.sign
        if node.__class__ in native_numeric_types:
            return [Slot(node)], PRODUCT if node < 0 else ATOM
        if isinstance(node, bool | str):
            return [sign.name(str(node))], ATOM
        if node.is_component_type():
            return self.reference(node), ATOM
        if not node.is_expression_type():
            return self._of(node())
        if isinstance(node, nodes.SumExpression):
            return self._sum([self.of(argument, SUM) for argument in node.args])
        if isinstance(node, nodes.NegationExpression):
            return ["-", *self.of(node.args[0], POWER)], PRODUCT
        if isinstance(node, nodes.ProductExpression):
            left, right = node.args
            factor = self.of(right, PRODUCT)
            factor = ["(", *factor, ")"] if self.spell(factor[:1]).startswith("-") else factor
            if left.__class__ in native_numeric_types and abs(left) == 1:
                return ["-"] * int(left < 0) + factor, PRODUCT
            return [*self.of(left, PRODUCT), sign("*"), *factor], PRODUCT
        if isinstance(node, nodes.DivisionExpression):
            return [*self.of(node.args[0], PRODUCT), "/", *self.of(node.args[1], POWER)], PRODUCT
        if isinstance(node, nodes.PowExpression):
            return [*self.of(node.args[0], ATOM), sign("^{"), *self.of(node.args[1], ATOM), sign("}")], POWER
        if isinstance(node, RelationalExpression):
            between = " = " if isinstance(node, EqualityExpression) else " < " if node.strict is True else sign(" ≤ ")
            return _joined(map(self.of, node.args), between), SUM
        return [sign.name(node.getname()), "(", *_joined(map(self.of, node.args), ", "), ")"], ATOM

    def _sum(self, summands: list[Formula]) -> tuple[Formula, int]:
        if self.merging and len(summands) >= LONG_SUM:
            groups, summands = _grouped(summands, summands), []
            for group, _ in groups:
                summands += [self._summed(group)] if len(group) >= LONG_SUM else group
        return _joined(summands, " + "), SUM if len(summands) > 1 else PRODUCT

    def _summed(self, summands: list[Formula]) -> Formula:
        merged = self._merged(summands, SUMMED_LETTERS if self._in_family else LETTERS)
        return ["-", self.sign("Σ "), *merged[1:]] if merged[0] == "-" else [self.sign("Σ "), *merged]

    def bodies(self, members: Sequence[Any]) -> list[Formula]:
        """The formula of each of the constraints or expressions of one family."""
        self._in_family = len(members) > 1
        try:
            return [self.constraint(m) if hasattr(m, "equality") else self.of(m.expr) for m in members]
        finally:
            self._in_family = False

    def family(
        self, members: Sequence[Any], bodies: Sequence[Formula], colon: str, first: str = ""
    ) -> list[tuple[str, int]]:
        """Each distinct formula among `members`, after its name and `colon`, and how many it stands for.

        `first` is the letter for the first index that varies and is no time.
        """
        lines, pools = [], (LETTERS[0], first + LETTERS[1], LETTERS[2].replace(first, ""))
        for group, own in _grouped(bodies, members):
            whole = [[*self.reference(member), colon, *body] for member, body in zip(own, group, strict=True)]
            lines.append((self.spell(self._merged(whole, pools)), len(group)))
        return lines

    def _merged(self, formulas: list[Formula], pools: Sequence[str]) -> Formula:
        clocks: list[tuple[str, list[int]]] = []
        letters: dict[tuple[Any, ...], str] = {}
        merged: Formula = []
        for column in zip(*formulas, strict=True):
            if len(set(column)) > 1:
                slots = [slot for slot in column if isinstance(slot, Slot)]
                values = tuple(slot.value for slot in slots)
                if values not in letters:
                    letters[values] = self._letter(slots, pools, clocks, set(letters.values()))
                negative = not slots[0].is_index and bool(sum(values) < -1e-6 * sum(map(abs, values)))
                merged += ["-"] * negative + [letters[values]]
            else:
                merged.append(column[0])
        return merged

    def _letter(
        self, slots: list[Slot], pools: Sequence[str], clocks: list[tuple[str, list[int]]], used: set[str]
    ) -> str:
        """A letter for a slot that varies. A time at a fixed distance from an earlier one is `t+1` or the like."""
        positions = [slot.position for slot in slots if slot.position is not None]
        timely, index = len(positions) == len(slots), slots[0].is_index
        for letter, others in clocks if timely else ():
            if len(shifts := {a - b for a, b in zip(positions, others, strict=True)}) == 1:
                return f"{letter}{shifts.pop():+d}"
        pool = pools[0 if timely else 1 if index else 2]
        letter = next((c for c in pool if c not in used and c not in self._taken), self.sign("…"))
        clocks += [(letter, positions)] * timely
        return letter


def _joined(formulas: Iterable[Formula], separator: str) -> Formula:
    return list(chain.from_iterable([separator, *formula] for formula in formulas))[1:]


def _grouped(formulas: Sequence[Formula], tags: Sequence[Any]) -> list[tuple[list[Formula], list[Any]]]:
    """The formulas that have the same signs, each with its tag."""
    groups: dict[tuple[str | None, ...], tuple[list[Formula], list[Any]]] = defaultdict(lambda: ([], []))
    for formula, tag in zip(formulas, tags, strict=True):
        group = groups[tuple(piece if isinstance(piece, str) else None for piece in formula)]
        group[0].append(formula)
        group[1].append(tag)
    return list(groups.values())
