"""Reasons to doubt a result, each as a warning that names its cause."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from odr_pyomo.inference import mesh
from odr_pyomo.inference.correlation import SIGNIFICANT, WEAKEST
from odr_pyomo.inference.findings import Caution, Findings
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.expressions import to_text
from odr_pyomo.problem.system import System

#: The model is ambiguous below this weight. Chosen on seeds 1000 and up of benchmarks/recovery.py.
CONFIDENT = 0.7
#: How often a test of the residuals may cry wolf on a correct model.
FALSE_ALARM = 1e-4
#: Each equation is probed with about this many monomials of the states.
PROBES = 40


def cautions(findings: Findings, here: Linearisation | None) -> Iterator[Caution]:
    """All but those on identifiability. `here` is the linearisation at the solution, where there is one."""
    if not findings.outcome.converged:
        yield Caution("not_converged", f"The final fit did not converge. {findings.outcome.advice}")
    yield from _ambiguous(findings)
    if here is not None:
        unexplained = here.residual + here.whitened(here.quadratic().index) @ (
            here.step.minimum.theta - here.quadratic().theta
        )
        yield from _inadequate(findings, here, unexplained)
        yield from _correlated(here, unexplained)
        yield from _unresolved(here)


def difference(system: System, chosen: Mask, other: Mask) -> str:
    """In words, how the model `other` differs from `chosen`."""

    def listed(entries: Mask) -> str:
        named = (system.candidates[int(k)] for k in np.flatnonzero(entries & system.selectable))
        below = np.flatnonzero(entries & system.selectable) >= len(system.coefficients)
        return ", ".join(
            f"{to_text(term)} in {'the denominator of ' * bool(divides)}{system.states[d]}'"
            for (d, term), divides in zip(named, below, strict=True)
        )

    parts = (("adds", listed(other & ~chosen)), ("drops", listed(chosen & ~other)))
    return " and ".join(f"{verb} {terms}" for verb, terms in parts if terms)


def _ambiguous(findings: Findings) -> Iterator[Caution]:
    if findings.weight is not None and findings.weight < CONFIDENT and findings.rivals:
        rival = findings.rivals[0]
        yield Caution(
            "ambiguous_model",
            f"The data do not settle the terms: this model has probability {findings.weight:.2f}. Its nearest "
            f"rival ({rival.weight:.2f}) {difference(findings.problem.system, findings.problem.active, rival.active)}. "
            "A longer record, a run from another start, or what you know of the terms would decide.",
        )


def _probes(states: Floats) -> Floats:
    """An orthonormal basis for low-degree polynomials of the standardised states."""
    count = states.shape[1]
    unit = (states - states.mean(axis=0)) / np.maximum(states.std(axis=0), 1e-300)
    top = max((n for n in range(1, 6) if math.comb(count + n, n) <= PROBES), default=1)
    powers = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(range(count), n) for n in range(top + 1)
    )
    left, singular, _ = np.linalg.svd(np.array([unit[:, list(p)].prod(axis=1) for p in powers]).T, full_matrices=False)
    return left[:, singular > 1e-6 * singular[0]]


def _inadequate(findings: Findings, here: Linearisation, unexplained: Floats) -> Iterator[Caution]:
    """A score test: would some smooth function of the states, added to an equation, fit far better than chance?"""
    loss, system = here.loss, here.problem.system
    own = here.whitened(here.quadratic().index) @ here.step.minimum.root
    probes, suspects = loss.to_rows(0, _probes(here.point.states)), []
    modelled = [d for d, name in enumerate(system.states) if name not in system.rates.values()]
    for d in modelled:
        columns = np.zeros((probes.shape[1], *here.rows.shape))
        columns[:, :, d] = probes.T
        columns = here.factor.whiten(columns.reshape(len(columns), -1).T)
        size = np.linalg.norm(columns, axis=0).max()
        columns -= own @ (own.T @ columns)
        strength, directions = np.linalg.eigh(columns.T @ columns)
        kept = strength > 1e-10 * size**2
        gain = np.sum((directions.T @ (columns.T @ unexplained))[kept] ** 2 / strength[kept])
        if kept.any() and gain > chdtri(kept.sum(), FALSE_ALARM / len(modelled)):
            suspects.append((gain, system.states[d]))
    freedom = max(len(here.problem.record.value) - int(findings.problem.active.sum()), 1)
    misfit = 2 * (here.step.minimum.loss - loss.tilt(here.evaluation))
    advice = "Raise the degree or add terms" if system.selectable.any() else "Check the equations"
    if suspects:
        names = ", ".join(f"{name}'" for gain, name in sorted(suspects, reverse=True) if gain > max(suspects)[0] / 3)
        yield Caution(
            "library_inadequate",
            f"The residuals of {names} depend on the states in a way that no term explains. {advice}; a state "
            "or an input may also be missing.",
        )
    elif misfit > max(chdtri(freedom, FALSE_ALARM), 1.5 * freedom):
        yield Caution(
            "library_inadequate",
            f"The residuals are {np.sqrt(misfit / freedom):.2g} times what the declared noise allows. {advice}, "
            "or leave the noise to be estimated.",
        )


def _correlated(here: Linearisation, unexplained: Floats) -> Iterator[Caution]:
    """Under a correct model, the errors of predicting each row from those before it are independent."""
    loss, problem, record = here.loss, here.problem, here.problem.record
    errors, pivots = unexplained.reshape(here.rows.shape), here.factor.pivots.reshape(here.rows.shape)
    names = [*problem.system.states, *(problem.system.columns[c].name for c in loss.row_columns)]
    worst = (0.0, "")
    for i, name in enumerate(names):
        if i < loss.states:  # a row that only meets an unmeasured entry predicts nothing
            real = loss.operators.live & (pivots[:, i] * record.steps < 100 * problem.state_std[i])
        else:
            real = loss.measured[:, i]
        series = errors[real, i]
        rho = series[1:] @ series[:-1] / max(series @ series, 1e-300)
        if rho > WEAKEST and rho * np.sqrt(len(series)) > SIGNIFICANT and np.mean(series**2) > 1e-2:
            worst = max(worst, (rho, name))
    if worst[0]:
        rho, name = worst
        yield Caution(
            "correlated_residuals",
            f"The residuals of {name} are correlated in time ({rho:.2f} at lag 1), so the error bars are too "
            f"narrow, perhaps {np.sqrt((1 + rho) / (1 - rho)):.1f} times or more, and small terms may be spurious. "
            "The data may have been filtered, or the model may miss something slow.",
        )


def _unresolved(here: Linearisation) -> Iterator[Caution]:
    if here.problem.record.rule.name == "integral" and (size := mesh.truncation(here)[1]) > 9 + len(here.residual) / 20:
        yield Caution(
            "coarse_mesh",
            f"The discretisation error may move the estimates by up to {np.sqrt(size):.0f} standard errors. The "
            "dynamics are too fast for the finest mesh: sample more often, or allow process noise.",
        )
