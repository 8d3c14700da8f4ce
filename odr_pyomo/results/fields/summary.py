"""A field's findings as equations, as a verdict, and as the JSON object."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.problem.fields.findings import FieldFindings
from odr_pyomo.problem.fields.law import Law
from odr_pyomo.problem.fields.space import VALUES
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.formulas.functions import standard
from odr_pyomo.results.edges import edges
from odr_pyomo.results.fields.analysis import FieldAnalysis
from odr_pyomo.results.summary import FORMAT_VERSION, rival_entries, term_entries
from odr_pyomo.results.verdict import CLOSE, CLOSELY, DOUBTS, POOR, ROUGH, ROUGHLY, UNRELIABLE, WITHIN_NOISE


def equations(findings: FieldFindings, run: int | None = None) -> dict[str, sp.Expr]:
    """Each state's whole right-hand side, with every number filled in. What differs by run needs `run`."""
    system = findings.system
    constants = Law(system).constants(findings.theta, run or 0)
    shared = (name for name, entries in system.by_symbol.items() if len(entries) == 1 or run is not None)
    values = {sp.Symbol(name): sp.Float(constants[name]) for name in shared}
    sides = system.right_hand_side(findings.theta, findings.active)
    return {state: standard(side.xreplace(values)) for state, side in zip(system.states, sides, strict=True)}


def graded(findings: FieldFindings) -> tuple[str, str]:
    """The verdict in one word, and in a sentence."""
    codes = [warning.code for warning in findings.warnings]
    if "uninformative" in codes:
        return UNRELIABLE, "Do not rely on these equations: the field changes no more than its noise."
    left = f"they leave {findings.unexplained:.0%} of its motion unexplained"
    if "library_inadequate" not in codes:
        word, how = WITHIN_NOISE, "to within the noise"
    elif findings.unexplained > ROUGH:
        return POOR, f"The field does not obey these equations: {left}."
    else:
        word, how = (CLOSELY, f"closely ({left})") if findings.unexplained <= CLOSE else (ROUGHLY, f"roughly ({left})")
    doubts = [text for code, text in DOUBTS.items() if code in codes and code != "library_inadequate"]
    return word, f"The field obeys these equations {how}{''.join(f', but {doubt}' for doubt in doubts[:1])}."


def boundaries(findings: FieldFindings) -> dict[str, Any]:
    pairs = zip(findings.space.fields, findings.boundaries, strict=True)
    return {name: list(map(to_text, own.values)) if own.kind == VALUES else own.kind for name, own in pairs}


def as_dict(result: FieldAnalysis) -> dict[str, Any]:
    """The result object of docs/api.md, with the keys that have a meaning for a field."""
    findings = result.findings
    system, space = findings.system, findings.space
    differs = any(parameter.run is not None for parameter in system.parameters)

    def sources(term: sp.Expr) -> set[str]:
        return {
            name if name in system.states else space.fields[space.derivatives[name][0]] for name in space.held_by(term)
        }

    def texts(run: int | None) -> dict[str, str]:
        return {state: to_text(side) for state, side in equations(findings, run).items()}

    return {
        "format_version": FORMAT_VERSION,
        "states": list(system.states),
        "space": list(space.axes),
        "boundary": boundaries(findings),
        "labels": {name: system.labels[name] for name in (*system.states, *space.axes)},
        **dict(zip(("grade", "verdict"), graded(findings), strict=True)),
        "equations": texts(None),
        **term_entries(findings),
        "noise": dict(zip(space.fields, findings.noise.tolist(), strict=True)),
        "misfit": {"chi_square": findings.misfit, "expected": findings.expected, "unexplained": findings.unexplained},
        "edges": edges(findings, sources),
        "adjustments": [],
        "runs": [{"name": n, **({"equations": texts(r)} if differs else {})} for r, n in enumerate(result.run_names)],
        "counts": {
            "measurements": sum(int(np.isfinite(run.values).sum()) for run in result.samples),
            "outliers": findings.outliers,
        },
        **rival_entries(findings),
        "rule": findings.rule,
        "solver": {"name": findings.solver, "status": findings.outcome.status},
        "warnings": [{"code": warning.code, "message": warning.message} for warning in findings.warnings],
        **({"holdout": copy.deepcopy(result.holdout)} if result.holdout else {}),
    }
