"""The model on one screen, and what the solution makes of it."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.declarations.specification import specify
from odr_pyomo.errors import InputError
from odr_pyomo.estimate.fitter import UNSOLVED
from odr_pyomo.estimate.starts.initial import begin
from odr_pyomo.io.sources import Source
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.problem import Problem
from odr_pyomo.search.plan import Plan
from odr_pyomo.solvers.runtime.workers import one_thread

WIDTH, LONGEST_FORMULA = 118, 600
#: A direction whose standard error is this share of the values in it is barely fixed.
LOOSE = 0.3
_BARS = "▁▂▃▄▅▆▇█"


def unsolved_model(source: Source, plan: Plan) -> Any:
    """The model with every candidate, at the start of the search. A σ that is not declared has its first guess."""
    with source.located(), one_thread():
        specification = specify(source.runs, source.declared)
        hyper, _, starts = begin(specification, plan.searching)
    slack = np.where(hyper.estimated, hyper.slack, hyper.target)
    hyper = replace(hyper, slack=slack, noisy=np.nan_to_num(specification.noise.process) > 0)
    everything = specification.system.complete(np.ones(specification.system.size, dtype=bool))
    return Workspace(plan.searching.workspace.edit).load(hyper.problem(everything), starts[0])


def describe(model: Any, findings: Findings | None) -> str:
    """`model` as it stands. With `findings` it was solved once, and its solution is described if it still is one."""
    from odr_pyomo.output.inspection.notation import TEXT
    from odr_pyomo.output.inspection.outline import outline, size

    sections = {
        heading: [_line(formula, remark) for formula, remark in lines]
        for heading, lines in outline(model, TEXT).items()
    }
    text = _table({"Model": [size(model)], **sections})
    if findings is None:
        return text
    with one_thread():
        return f"{text}\n\n{_table(_solution(model))}"


def _line(formula: str, remark: str) -> str:
    formula = formula if len(formula) <= LONGEST_FORMULA else f"{formula[:LONGEST_FORMULA]} …"
    return f"{formula}   ({remark})" if formula and remark else formula or remark


def _table(sections: Mapping[str, Sequence[str]]) -> str:
    return "\n".join(
        textwrap.fill(line, WIDTH, initial_indent=f"{heading * (n == 0):<12}", subsequent_indent=" " * 16)
        for heading, lines in sections.items()
        for n, line in enumerate(lines)
    )


def _solution(model: Any) -> dict[str, list[str]]:
    from odr_pyomo.algebraic.feasibility import few
    from odr_pyomo.algebraic.reduction import Reduction

    try:
        reduction = Reduction(model)
        minimum = reduction.quadratic.minimise(reduction.problem.active)
    except np.linalg.LinAlgError as error:
        return {"Solution": [f"none: {error}."]}
    except InputError as error:
        return {"Solution": [f"none. {error}"]}
    if minimum is None or reduction.unmet() or reduction.distance() > UNSOLVED:
        return {"Solution": ["none: the values are not an optimum of the model as it stands. Solve it to see more."]}
    problem, jacobian = reduction.problem, reduction.jacobian
    density = jacobian.nnz / max(np.prod(jacobian.shape), 1)
    shape = f"Jacobian {jacobian.shape[0]:,} × {jacobian.shape[1]:,} with {jacobian.nnz:,} nonzeros ({density:.2%})"
    return {
        "Loss": [_shares(model, reduction.objective)],
        "Note": [reduction.caveat] * bool(reduction.caveat),
        "Residual": list(_residuals(model, problem)),
        "Active": [few(reduction.binding(), 6) or "no constraint beside the dynamics"],
        "Sparsity": [*_pattern(problem), shape],
        "Weakest": list(_weak_directions(problem, minimum.theta, minimum.root)),
    }


def _shares(model: Any, total: float) -> str:
    import pyomo.environ as pyo

    from odr_pyomo.algebraic.changes import PARTS
    from odr_pyomo.algebraic.edits import only_objective

    objective = only_objective(model).expr
    held = [model.component(name) for name in PARTS]
    parts = {p.name.removesuffix("_loss"): float(pyo.value(p)) for p in held if any(p is a for a in objective.args)}
    parts["added"] = total - sum(parts.values())
    whole = sum(map(abs, parts.values())) or 1.0
    shown = {name: part for name, part in parts.items() if abs(part) > 1e-10 * whole or name == "dynamics"}
    return f"{total:.6f} = " + " + ".join(f"{name} {x:.6g} ({abs(x) / whole:.1%})" for name, x in shown.items())


def _residuals(model: Any, problem: Problem) -> Iterator[str]:
    """Where the dynamics give way most, and a profile along the mesh."""
    indices, rows = list(model.residual), len(model.rows)
    soft = np.array([entry.value > 0 for entry in model.dynamics_std.values()])
    if not soft.any():
        yield "none: the dynamics are exact"
        return
    sizes = np.abs([variable.value for variable in model.residual.values()]).reshape(-1, rows)
    places = []
    for d in np.argsort(-sizes.max(axis=1))[:3]:
        if soft[i := d * rows + sizes[d].argmax()]:
            state, *run, time = indices[i]
            where = f"{problem.system.time} = {time:g}" + "".join(f" of {name}" for name in run)
            places.append(f"{state}' at {where} ({sizes[d].max():.2g} σ)")
    yield f"largest in {', '.join(places)}"
    profile = np.array([part.max() for part in np.array_split(sizes.max(axis=0), min(rows, 60))])
    yield "over time " + "".join(_BARS[int(level)] for level in 7.999 * profile / (profile.max() or 1.0))


def _pattern(problem: Problem) -> Iterator[str]:
    """Equations by terms. A library too wide for the screen shows only the terms in use."""
    system = problem.system
    marks = {(c.state, c.name): "■" if problem.active[k] else "·" for k, c in enumerate(system.coefficients)}
    terms, margin = list(dict.fromkeys(term for _, term in marks)), max(map(len, system.states)) + 1
    room = WIDTH - 12 - margin
    if sum(len(term) + 2 for term in terms) > room:
        terms = [term for term in terms if any(marks.get((d, term)) == "■" for d in range(len(system.states)))]
    if not terms or sum(len(term) + 2 for term in terms) > room:
        yield from [f"{list(marks.values()).count('■')} of {len(marks):,} candidates are in"] * bool(marks)
        return
    yield " " * margin + "".join(f"  {term}" for term in terms)
    for d in sorted({d for d, _ in marks}):
        cells = "".join(f"  {marks.get((d, term), ' '):^{len(term)}}" for term in terms)
        yield f"{system.states[d] + chr(39):<{margin}}{cells}"


def _weak_directions(problem: Problem, theta: np.ndarray, root: np.ndarray) -> Iterator[str]:
    """The principal axes of the covariance, with each entry of θ in units of its own value."""
    index = np.flatnonzero(problem.active)
    index = index[np.linalg.norm(root[index], axis=1) > 1e-9 * np.abs(theta[index])]
    if not len(index):
        yield "nothing is estimated but the states"
        return
    sizes = np.maximum(np.abs(theta[index]), 0.1 * np.linalg.norm(root[index], axis=1))
    axes, lengths, _ = np.linalg.svd(root[index] / sizes[:, None], full_matrices=False)
    for axis, length in list(zip(axes.T, lengths, strict=True))[: min(max(int(np.sum(lengths > LOOSE)), 2), 5)]:
        order = np.argsort(-np.abs(axis))
        moves = axis * length * np.sign(axis[order[0]])
        large = [k for k in order[:4] if abs(axis[k]) > 0.25 * abs(axis[order[0]])]
        changes = ", ".join(f"{problem.system.names[index[k]]} {moves[k]:+.1%}" for k in large)
        yield f"{'barely fixed: ' * bool(length > LOOSE)}one standard error moves {changes}"
