"""A Pyomo model in a few lines: its sets, variables, objective and constraints, with any that a user added.

Formulas are read from the model's own expressions. `rhs` and `divergence` have a shorter form, which is used only
while they are as the builder left them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
import sympy as sp

from odr_pyomo.algebraic.builder import origin, theta_variables
from odr_pyomo.algebraic.changes import PARTS, changed
from odr_pyomo.algebraic.feasibility import few
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.output.inspection.formulas import Formulas
from odr_pyomo.output.inspection.notation import LATEX, Notation
from odr_pyomo.problem.formulas.expressions import to_text

#: A family with more distinct formulas than this shows the first ones only.
MOST_FORMULAS = 4
#: A formula, which may be empty, and a remark in words.
Line = tuple[str, str]

#: The summands of `divergence` are the slopes of `rhs`, which says more than writing them out.
_HELD = "plus a line in θ that stands for the rest of the marginal, with every σ held as the fit left it"
_DIVERGENCE = (
    "½ ∫ Σ ∂rhs[s, t]/∂state[s, t] dt",
    r"\frac12 \int \sum_s \partial\, \texttt{rhs}[s, t]/\partial\, \texttt{state}[s, t]\, dt",
)


def outline(model: Any, notation: Notation) -> dict[str, list[Line]]:
    """The lines under each heading."""
    writer = _Outline(model, notation)
    return {
        "Sets": [("", writer.sets())],
        "Variables": list(writer.variables()),
        "Minimise": list(writer.objective()),
        "Subject to": list(writer.constraints()),
        "Where": list(writer.expressions()),
    }


def size(model: Any) -> str:
    variables = list(model.component_data_objects(pyo.Var))
    constraints = sum(1 for _ in model.component_data_objects(pyo.Constraint, active=True))
    fixed = sum(variable.fixed for variable in variables)
    return f"{len(variables) - fixed:,} free variables, {fixed:,} fixed, {constraints:,} constraints"


class _Outline:
    def __init__(self, model: Any, notation: Notation) -> None:
        self.model, self.sign, self.formulas = model, notation, Formulas(model, notation)
        self.problem = origin(model).problem

    def _pick(self, spellings: tuple[str, str]) -> str:
        return spellings[self.sign is LATEX]

    def _symbolic(self, expression: sp.Expr) -> str:
        if self.sign is not LATEX:
            return to_text(expression)
        return str(sp.latex(expression, symbol_names={s: LATEX.name(s.name) for s in expression.free_symbols}))

    def sets(self) -> str:
        model, runs = self.model, self.problem.record.runs
        notes = {
            "states": few(model.states, 8),
            "time": f"{len(runs)} runs" if len(runs) > 1 else f"{runs[0].mesh[0]:g} to {runs[0].mesh[-1]:g}",
            "parameters": few(model.parameters, 8),
        }
        found = (s for s in model.component_objects(pyo.Set) if len(s))
        return ", ".join(f"{s.name} {len(s):,}" + (f" ({notes[s.name]})" if s.name in notes else "") for s in found)

    def variables(self) -> Iterator[Line]:
        for family in (family for family in self.model.component_objects(pyo.Var) if len(family)):
            members = list(family.values())
            sets = [s.local_name if s.parent_block() else "*" for s in family.index_set().subsets()]
            head = self.sign.name(family.name)
            head += f"[{', '.join(map(self.sign.name, sets))}]" if family.is_indexed() else ""
            counts = {
                "fixed": sum(v.fixed for v in members),
                "bounded": sum(v.bounds != (None, None) for v in members),
                "integer": sum(not v.is_continuous() for v in members),
            }
            remarks = [f"{len(members):,}", *(f"{count:,} {kind}" for kind, count in counts.items() if count)]
            yield head, ", ".join(remarks) + (f"; {family.doc}" if family.doc else "")

    def objective(self) -> Iterator[Line]:
        model = self.model
        for objective in model.component_data_objects(pyo.Objective, active=True):
            yield (
                self.formulas.spell([*self.formulas.reference(objective), " = ", *self.formulas.of(objective.expr)]),
                "",
            )
        for name in (name for name in PARTS if model.component(name) is not None):
            part, own = model.component(name), not changed(model, name)
            if name != "divergence" or not own:
                yield from self._family([part], self.formulas.bodies([part]), " = ", "" if own else "changed")
            elif self.problem.process_noise.any():
                yield f"{self.sign.name(name)} = {self._pick(_DIVERGENCE)}", _HELD * bool(self.problem.tangent)
            else:
                yield f"{self.sign.name(name)} = 0", "there is no process noise"

    def constraints(self) -> Iterator[Line]:
        model, record = self.model, self.problem.record
        widths = [entry.value for entry in model.dynamics_std.values()]
        span = " to ".join(dict.fromkeys(f"{width:.3g}" for width in (min(widths), max(widths))))
        remarks = {
            "dynamics": f"{_active(model.dynamics)}; {scheme_of(record).describe(record.rule)}; dynamics_std {span}",
            "observation": _active(model.observation),
        }
        for family in model.component_objects(pyo.Constraint):
            members = [member for member in family.values() if member.active]
            first = {"dynamics": "s", "observation": "c"}.get(family.name, "")
            lines = list(self._family(members, self.formulas.bodies(members), ": ", first=first))
            if family.name in remarks and len(lines) == 1:
                lines = [(lines[0][0], remarks[family.name])]
            elif family.name in remarks and len(family):
                lines.append(("", f"{family.name}: {remarks[family.name]}"))
            yield from lines
        for family in model.component_objects(pyo.Var):
            members = [member for member in family.values() if member.bounds != (None, None)]
            yield from self._bounds(members)
            held = [v for v in family.values() if v.fixed and (v.value or family is not model.coefficient)]
            yield from self._family(held, [self.formulas.of(v.value) for v in held], " = ", "fixed")

    def _family(
        self, members: list[Any], bodies: list[Any], colon: str, remark: str = "", first: str = ""
    ) -> Iterator[Line]:
        if len(members) <= MOST_FORMULAS:
            lines = [self.formulas.family([m], [body], colon)[0] for m, body in zip(members, bodies, strict=True)]
        else:
            lines = self.formulas.family(members, bodies, colon, first)
        for formula, count in lines[:MOST_FORMULAS]:
            yield formula, f"{count:,} {remark}".strip() if count > 1 else remark
        if rest := sum(count for _, count in lines[MOST_FORMULAS:]):
            yield "", f"and {rest:,} more of {members[0].parent_component().name}"

    def _bounds(self, members: list[Any]) -> Iterator[Line]:
        for side, sign in ((0, " ≥ "), (1, " ≤ ")):
            groups = defaultdict(list)
            for member in (member for member in members if member.bounds[side] is not None):
                groups[member.index()[0] if member.parent_component() is self.model.state else None].append(member)
            for group in groups.values():
                yield from self._family(group, [self.formulas.of(v.bounds[side]) for v in group], self.sign(sign))

    def expressions(self) -> Iterator[Line]:
        model, system, name = self.model, self.problem.system, self.sign.name
        variables = zip(system.coefficients, theta_variables(model), strict=False)
        free = [coefficient for coefficient, variable in variables if variable.value or not variable.fixed]
        for d, state in enumerate(() if changed(model, "rhs") else system.states):
            parts = [self._symbolic(system.known[d])] * (system.known[d] != 0)
            own = sum(coefficient.state == d for coefficient in system.coefficients)
            terms = [self._symbolic(coefficient.term) for coefficient in free if coefficient.state == d]
            if own:
                parts.append(f"{self.sign('Σ ')}{name('coefficient')}[{name(state)}, m]{self.sign('*')}m")
            shown = ", ".join(terms[:12] + [self.sign("…")] * (len(terms) > 12))
            terms_in = f",\\ m \\in \\{{{shown}\\}}" if self.sign is LATEX else f", m in {{{shown}}}"
            formula = f"{name('rhs')}[{name(state)}, t] = {' + '.join(parts) or 0}{terms_in * bool(own)}"
            yield formula, f"{len(terms)} of {own} candidates" * bool(own)
        for column in system.columns:
            if not changed(model, "observation") and any(sample[0] == column.name for sample in model.observed):
                head = self._pick((f"h_{column.name}", f"h_{{{name(column.name)}}}"))
                yield f"{head} = {self._symbolic(column.expression)}", ""
        for family in model.component_objects(pyo.Expression):
            if family.name not in PARTS and (family.name != "rhs" or changed(model, "rhs")):
                members = list(family.values())
                yield from self._family(members, self.formulas.bodies(members), " = ")


def _active(family: Any) -> str:
    count = sum(member.active for member in family.values())
    return f"{count:,}" if count == len(family) else f"{count:,} of {len(family):,} active"
