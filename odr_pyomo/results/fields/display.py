"""A field's analysis as text and as LaTeX."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.problem.fields.findings import WEAK, FieldFindings
from odr_pyomo.problem.fields.law import equation_states
from odr_pyomo.problem.fields.space import FREE
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.formulas.functions import standard
from odr_pyomo.results.digits import Rounded
from odr_pyomo.results.display import WIDTH, warning_lines
from odr_pyomo.results.fields import summary
from odr_pyomo.results.fields.analysis import FieldAnalysis
from odr_pyomo.results.summary import considered


def _sides(findings: FieldFindings) -> Iterator[tuple[str, int, sp.Expr, list[tuple[Rounded, sp.Expr]]]]:
    """For each field: its order in time, the known part, and each coefficient with its term."""
    system, std = findings.system, findings.std
    for name, d in zip(findings.space.fields, equation_states(system, findings.space.fields), strict=True):
        own = ((k, c) for k, c in enumerate(system.coefficients) if findings.active[k] and c.state == d)
        terms = [(Rounded.to_error(findings.theta[k], std[k]), c.term) for k, c in own]
        yield name, 1 + (system.states[d] != name), system.known[d], terms


def _parameters(findings: FieldFindings) -> dict[str, Rounded]:
    entries = (k for k in np.flatnonzero(findings.active) if k >= len(findings.system.coefficients))
    return {findings.system.names[k]: Rounded.to_error(findings.theta[k], findings.std[k]) for k in entries}


def _joined(parts: list[tuple[bool, str]]) -> str:
    text = " ".join(f"{'-' if negative else '+'} {part}" for negative, part in parts)
    return text.removeprefix("+ ") if text.startswith("+") else f"-{text[2:]}" if text else "0"


def equation_lines(findings: FieldFindings) -> list[str]:
    lines = []
    for name, order, known, terms in _sides(findings):
        parts = [(False, to_text(known))] if known != 0 else []
        for number, term in terms:
            factor = "" if term == 1 else f" ({to_text(term)})" if term.is_Add else f" {to_text(term)}"
            parts.append((number.value < 0, f"({abs(number)}){factor}"))
        lines.append(f"{name}_{'t' * order} = {_joined(parts)}")
    return lines + [f"{name} = {number}" for name, number in _parameters(findings).items()]


def latex(findings: FieldFindings, errors: bool) -> str:
    """Every name is an identifier, so only its underscores need escaping."""

    def word(name: str) -> str:
        return name if len(name) == 1 else rf"\mathrm{{{name.replace('_', chr(92) + '_')}}}"

    def number(own: Rounded) -> str:
        shown = (part.partition("e") for part in str(own).split(" ± ")[: 1 + errors])
        return r" \pm ".join(digits + (rf" \cdot 10^{{{int(power)}}}" if power else "") for digits, _, power in shown)

    space, system = findings.space, findings.system
    names = {sp.Symbol(name): word(name) for name in (*space.coordinates, *system.by_symbol)}
    for name, (field, orders) in space.derivatives.items():
        below = "".join(word(axis) * order for axis, order in zip(space.coordinates, orders, strict=True))
        names[sp.Symbol(name)] = word(space.fields[field]) + (f"_{{{below}}}" if below else "")

    def formula(own: sp.Expr) -> str:
        return str(sp.latex(standard(own), symbol_names=names))

    lines = []
    for name, order, known, terms in _sides(findings):
        parts = [(False, formula(known))] if known != 0 else []
        for own, term in terms:
            factor = "" if term == 1 else rf"\left({formula(term)}\right)" if term.is_Add else formula(term)
            parts.append(
                (own.value < 0, rf"({number(abs(own))}) \, {factor}" if errors else rf"{number(abs(own))} \, {factor}")
            )
        lines.append(f"{word(name)}_{{{'t' * order}}} &= {_joined(parts)}")
    lines += [f"{word(name)} &= {number(own)}" for name, own in _parameters(findings).items()]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def fact_lines(result: FieldAnalysis) -> Iterator[tuple[str, str]]:
    """The lines under the equations, each with its heading."""
    findings, space = result.findings, result.findings.space
    yield "Noise", ", ".join(f"{name} {level:.3g}" for name, level in zip(space.fields, findings.noise, strict=True))
    count, shape = sum(len(run.points) for run in result.samples), " × ".join(map(str, findings.states[0].shape))
    runs = f" in {len(result.data)} runs" * (len(result.data) > 1)
    how = (
        f"the weak form on a grid of {shape}" if findings.rule == WEAK else f"the method of lines on a mesh of {shape}"
    )
    yield (
        "Data",
        f"{count:,} samples{runs}, by {how}" + f"; {findings.outliers:,} set aside as spikes" * bool(findings.outliers),
    )
    declared = {name: own for name, own in summary.boundaries(findings).items() if own != FREE}
    texts = (f"{name} {own if isinstance(own, str) else ' and '.join(own)}" for name, own in declared.items())
    yield "Edges", ", ".join(texts) or "nothing is assumed"
    yield "Misfit", f"χ² {findings.misfit:.4g}, where noise alone leaves about {findings.expected:.0f}"
    if findings.weight is not None:
        near = (
            own for own in considered(findings) if own["description"].startswith("the answer, ") and own["behind"] < 4
        )
        rivals = [
            f"{own['description'].removeprefix('the answer, ')} ({findings.weight / np.exp(own['behind']):.2f})"
            for own in near
        ]
        yield "Terms", "; ".join([f"probability {findings.weight:.2f}", *rivals[:3]])
    if result.holdout:
        yield "Holdout", "; ".join(score_lines(result.holdout))


def score_lines(score: Mapping[str, Any]) -> list[str]:
    lines = []
    for name, own in score["columns"].items():
        figures = "the forecast failed" if own["rmse"] is None else f"rms error {own['rmse']:.3g}"
        figures += "" if own["r2"] is None else f", R² {own['r2']:.3f}"
        lines.append(f"{name}: {own['count']:,} values, {figures}, noise {own['noise']:.3g}")
    return lines + list(score["messages"])


def as_text(result: FieldAnalysis, warnings: bool = True) -> str:
    findings = result.findings
    facts = [
        textwrap.fill(f"{head + ':':9}{text}", WIDTH, subsequent_indent=" " * 9) for head, text in fact_lines(result)
    ]
    blocks = [equation_lines(findings), [textwrap.fill(summary.graded(findings)[1], WIDTH)], facts]
    return "\n\n".join("\n".join(lines) for lines in [*blocks, warning_lines(findings) * warnings] if lines)
