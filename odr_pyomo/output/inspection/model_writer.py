"""The Pyomo model as a file: text, LaTeX, or AMPL's .nl with its names."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from odr_pyomo.errors import InputError
from odr_pyomo.io.files import as_path, write_text
from odr_pyomo.output.inspection.notation import LATEX, TEXT, escape

SUFFIXES = (".txt", ".tex", ".nl")


def check_target(path: Any) -> Path:
    """Refuse a file that cannot be written, before any work is done."""
    target = as_path(path)
    if target.suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot tell the format of {target.name!r}. End its name in {', '.join(SUFFIXES)}.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist. Make it first.")
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of the file to write.")
    return target


def write_model(model: Any, path: Any) -> list[Path]:
    """Write `model` in the format that the suffix names, in place of any earlier file. Returns the files."""
    target = check_target(path)
    if target.suffix.lower() == ".nl":
        texts = {target if suffix == ".nl" else target.with_suffix(suffix): text for suffix, text in _nl(model)}
    else:
        texts = {target: "\n".join((_text if target.suffix.lower() == ".txt" else _latex)(model)) + "\n"}
    for file, text in texts.items():
        write_text(file, text, overwrite=True)
    return list(texts)


def _nl(model: Any) -> list[tuple[str, str]]:
    from odr_pyomo.solvers.ampl import write_nl
    from odr_pyomo.solvers.preparation import without_redundancy

    with without_redundancy(model) as broken:
        if broken:
            raise InputError(f"The model is infeasible: {broken} cannot hold with the terms that are fixed.")
        return list(write_nl(model, names=True)[0].items())


def _text(model: Any) -> Iterator[str]:
    """The outline, then every member. Unlike `pprint`, a named expression is spelled out only once."""
    import pyomo.environ as pyo

    from odr_pyomo.output.inspection.description import describe
    from odr_pyomo.output.inspection.formulas import Formulas
    from odr_pyomo.output.inspection.notation import Notation

    yield describe(model, None)
    formulas = Formulas(model, Notation(str, "{:.15g}".format, TEXT.signs), merging=False)

    def variable(member: Any) -> list[Any]:
        bounds = [f", {sign} {x:.15g}" for sign, x in zip("≥≤", member.bounds, strict=True) if x is not None]
        return [f" = {member.value}", ", fixed" * member.fixed, *bounds]

    for heading, kind, body in (
        ("Objective", pyo.Objective, lambda member: [" = ", *formulas.of(member.expr)]),
        ("Constraints", pyo.Constraint, lambda member: [": ", *formulas.constraint(member)]),
        ("Expressions", pyo.Expression, lambda member: [" = ", *formulas.of(member.expr)]),
        ("Variables", pyo.Var, variable),
    ):
        yield f"\n{heading}"
        for member in model.component_data_objects(kind, active=True):
            yield formulas.spell([*formulas.reference(member), *body(member)])
    yield "\nParameters"
    for family in model.component_objects(pyo.Param):
        for index, value in family.extract_values().items():
            parts = () if index is None else index if isinstance(index, tuple) else (index,)
            place = ", ".join(f"{part:.15g}" if isinstance(part, float) else str(part) for part in parts)
            yield f"{family.name}{f'[{place}]' * bool(parts)} = {value}"


def _latex(model: Any) -> Iterator[str]:
    """A whole document. Its formulas are set in the line, where LaTeX breaks long ones by itself."""
    from odr_pyomo.output.inspection.outline import outline, size

    yield r"\documentclass{article}"
    yield r"\usepackage{amsmath}"
    yield r"\addtolength{\textwidth}{4cm}\addtolength{\hoffset}{-2cm}\setlength{\parskip}{1ex}"
    yield r"\begin{document}\raggedright"
    yield r"\section*{Model}"
    yield f"{size(model)}."
    for heading, lines in outline(model, LATEX).items():
        yield f"\\subsection*{{{heading}}}"
        for formula, remark in lines:
            parts = [f"$\\displaystyle {formula}$"] * bool(formula)
            parts += [f"{{\\small\\ttfamily {escape(f'({remark})' if formula else remark)}}}"] * bool(remark)
            yield r"\hangindent=2em " + r"\quad ".join(parts) + r"\par"
    yield r"\end{document}"
