"""Findings as the JSON object and as SymPy equations."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.checks import misfit
from odr_pyomo.checks.baseline import baseline
from odr_pyomo.checks.held_out import held_out
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.fields.findings import FieldFindings
from odr_pyomo.problem.findings import Considered, Findings
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.formulas.functions import standard
from odr_pyomo.problem.system import System
from odr_pyomo.results import diffusion, units, wandering
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.edges import edges
from odr_pyomo.results.laboratory.presentation import extended
from odr_pyomo.results.laboratory.quantities import deviations, typical
from odr_pyomo.results.statistics import statistics
from odr_pyomo.results.tables import start_entries
from odr_pyomo.results.verdict import grade, verdict
from odr_pyomo.simulation.free_run import free_run

FORMAT_VERSION = 1


def named_values(findings: Findings, run: int | None = None) -> dict[sp.Symbol, sp.Expr]:
    """The value of each parameter. Those that differ by run, and such constants, need `run`."""
    system, theta = findings.problem.system, findings.point.theta
    values = deviations(findings, run)
    for symbol, entries in system.by_symbol.items():
        if len(entries) == 1 or run is not None:
            value = float(theta[entries[(run or 0) % len(entries)]])
            values[sp.Symbol(symbol)] = sp.Float(value) if value else sp.S.Zero
    if run is not None:
        signals = zip(system.inputs, findings.problem.record.runs[run].signals, strict=True)
        values.update({sp.Symbol(name): sp.Float(s.values[0]) for name, s in signals if name in system.constants})
    return values


def equations(findings: Findings, run: int | None = None) -> dict[str, sp.Expr]:
    """Each state's whole right-hand side, with every number filled in."""
    system, values = findings.problem.system, named_values(findings, run)
    sides = system.right_hand_side(findings.point.theta, findings.problem.active)
    pairs = ((state, side) for state, side in zip(system.states, sides, strict=True) if sp.Symbol(state) not in values)
    return {state: standard(side.xreplace(values)) for state, side in pairs}


def interpolations(findings: Findings) -> dict[str, str]:
    """How each sampled input was taken to go between its samples."""
    system, signals = findings.problem.system, findings.problem.record.runs[0].signals
    return {u: s.interpolation for u, s in zip(system.inputs, signals, strict=True) if u not in system.constants}


def term_lists(system: System, active: Mask) -> dict[str, list[str]]:
    """The selected terms of each equation."""
    lists: dict[str, list[str]] = {s: [] for s in system.dynamic_states}
    for k in np.flatnonzero(active[: len(system.coefficients)]):
        for d, _ in system.shares[k]:
            lists[system.states[d]].append(to_text(typical(system, system.term(int(k), active))))
    return lists


def considered(findings: Findings | FieldFindings) -> list[dict[str, Any]]:
    """Every hypothesis that was scored, best first. Other sets of terms are named by how they differ."""
    system, found = findings.problem.system, list(findings.considered)
    own = term_lists(system, findings.problem.active)
    weight = findings.weight or 0.0
    for rival in findings.rivals if found and weight else ():
        other = term_lists(system, rival.active)
        changes = [
            f"{word} {term} in {state}'"
            for word, held, lacking in (("with", other, own), ("without", own, other))
            for state, terms in held.items()
            for term in terms
            if term not in lacking[state]
        ]
        gap = float(np.log(weight / rival.weight))
        found.append(Considered(", ".join(["the answer", *changes]), gap))
    return [vars(each).copy() for each in sorted(found, key=lambda each: each.behind)]


def finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def free_run_errors(findings: Findings) -> dict[str, dict[str, Any]]:
    run = free_run(findings)
    return {
        column.name: {
            "rmse": finite(run.rmse[c]),
            "r2": finite(run.r2[c]),
            "horizon": run.horizon,
            "limit": run.limit,
            "whole_rmse": finite((run.whole or run).rmse[c]),
        }
        for c, column in enumerate(findings.problem.system.columns)
    }


def baseline_errors(findings: Findings) -> dict[str, dict[str, Any]]:
    """For each column, the rms errors of the best linear model and of ours, on the same held-out rows."""
    held = held_out(findings)
    return {
        column.name: {
            "linear": linear and finite(linear.rmse),
            "model": finite(held.rmse[c]),
            "order": linear and linear.order,
            "rows": int(held.counts[c]),
        }
        for c, (column, linear) in enumerate(zip(findings.problem.system.columns, baseline(findings), strict=True))
    }


def initial_values(result: Analysis) -> list[dict[str, Any]]:
    """Each state that was estimated at the start of each run."""
    figures, problem = statistics(result), result.findings.problem
    return [
        {"run": run.name, "time": float(run.mesh[0]), "state": state, "value": float(value), "std": finite(std)}
        for run, values, errors in zip(problem.record.runs, figures.initial, figures.initial_std, strict=True)
        for state, value, std in zip(problem.system.states, values, errors, strict=True)
        if std != 0
    ]


def term_entries(findings: Findings | FieldFindings) -> dict[str, Any]:
    """The estimates, as the result object holds them."""
    problem, system = findings.problem, findings.problem.system
    theta, std, count = findings.point.theta, findings.std, len(system.coefficients)
    active = [int(k) for k in np.flatnonzero(problem.active)]

    def known(k: int, value: float) -> float | None:
        return None if findings.unidentifiable[k] else float(value)

    scale = np.where(std[active] > 0, std[active], np.inf)
    correlation = findings.covariance / scale / scale[:, None]
    np.fill_diagonal(correlation, 1.0)
    return {
        "terms": [
            {
                "state": system.states[d],
                "term": to_text(typical(system, system.term(k, problem.active))),
                "coefficient": float(share * theta[k]),
                "std": known(k, abs(share) * std[k]),
                "inclusion": None if np.isnan(findings.inclusion[k]) else float(findings.inclusion[k]),
            }
            for k in active
            if k < count
            for d, share in system.shares[k]
        ],
        "parameters": {
            system.names[k]: {"value": known(k, theta[k]), "std": known(k, std[k])} for k in active if k >= count
        },
        "correlations": {"names": [system.names[k] for k in active], "matrix": np.clip(correlation, -1, 1).tolist()},
    }


def rival_entries(findings: Findings | FieldFindings) -> dict[str, Any]:
    """The evidence and the other hypotheses, likewise."""
    system = findings.problem.system
    return {
        "neg_log_evidence": findings.evidence,
        "weight": findings.weight,
        "rivals": [{"terms": term_lists(system, rival.active), "weight": rival.weight} for rival in findings.rivals],
        "considered": considered(findings),
    }


def as_dict(result: Analysis) -> dict[str, Any]:
    """The result object of docs/api.md."""
    findings = result.findings
    problem, system, record = findings.problem, findings.problem.system, findings.problem.record
    columns = [column.name for column in system.columns]

    figures, values = statistics(result), named_values(findings)

    def texts(run: int | None) -> dict[str, str]:
        return {state: to_text(side) for state, side in equations(findings, run).items()}

    def by_state(values: Any) -> dict[str, float]:
        return dict(zip(system.states, values.tolist(), strict=True))

    differs = bool(system.constants) or not system.dynamic.all() or any(p.run is not None for p in system.parameters)
    entry = {
        "format_version": FORMAT_VERSION,
        "states": list(system.states),
        "labels": {n: label for n, label in system.labels.items() if n not in system.by_symbol or label != n},
        "verdict": verdict(findings),
        "grade": grade(findings),
        "equations": texts(None),
        "observations": {
            c.name: to_text(standard(c.expression.xreplace(values)))
            for c in system.columns
            if c.expression != sp.Symbol(c.name)
        },
        **term_entries(findings),
        "noise": dict(zip(columns, findings.noise.tolist(), strict=True)),
        "noise_form": {
            name: {"proportional": float(share), "correlation": float(rho)}
            for name, share, rho in zip(columns, findings.proportional, problem.correlation, strict=True)
        },
        "inputs": {name: {"interpolation": style} for name, style in interpolations(findings).items()},
        **({"discrete": True} if system.discrete else {}),
        **({"angles": dict(system.angles)} if system.angles else {}),
        "process_noise": by_state(problem.process_noise),
        **diffusion.entries(findings, values),
        **wandering.entries(findings),
        **units.entries(findings),
        "outliers": [],
        "adjustments": [{**vars(each), "description": each.description} for each in findings.adjustments],
        "runs": [
            {"name": run.name, **({"equations": texts(r)} if differs else {})} for r, run in enumerate(record.runs)
        ],
        "initial": initial_values(result),
        "free_run": free_run_errors(findings),
        "baseline": baseline_errors(findings),
        "edges": edges(findings),
        "advice": misfit.advice(findings),
        "log_likelihood": finite(figures.log_likelihood),
        "sum_of_squares": finite(figures.sum_of_squares),
        "aic": finite(figures.aic),
        "bic": finite(figures.bic),
        "counts": {"measurements": figures.count, "unknowns": figures.unknowns},
        **rival_entries(findings),
        "path": [
            {
                "terms": term_lists(system, visit.active),
                "neg_log_evidence": float(visit.evidence),
                "dynamics_std": by_state(visit.dynamics_std),
            }
            for visit in findings.path
        ],
        **({"starts": start_entries(findings)} if findings.starts else {}),
        "method": result.settings.get("method", "greedy"),
        "solver": {
            "name": findings.solver,
            "status": findings.outcome.status,
            **({"note": findings.solver_note} if findings.solver_note else {}),
        },
        "warnings": [{"code": warning.code, "message": warning.message} for warning in findings.warnings],
        **({"holdout": copy.deepcopy(result.holdout)} if result.holdout else {}),
    }
    return extended(result, entry)
