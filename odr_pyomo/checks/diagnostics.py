"""Reasons to doubt a result, each as a warning that names its cause."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import chdtri

from odr_pyomo.fitting.findings import Findings, ResultWarning
from odr_pyomo.noise.correlation import left_over, overcounting
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.expressions import to_text
from odr_pyomo.problem.system import System

#: The model is ambiguous while it is under this many times as probable as a rival, or as one that only adds a
#: linear coupling: the prior holds those back, so they are the commonest omission. Chosen on seeds 1000 and up of
#: benchmarks/recovery.py.
CONFIDENT_ODDS, ODDS_AGAINST_COUPLING = 10.0, 100.0
MOST_NAMED = 8
#: How often a test of the residuals may cry wolf on a correct model.
FALSE_ALARM = 1e-4
#: Each equation is probed with about this many monomials of the states.
PROBES = 40
#: A long record gets fewer, so that they fit in memory.
MOST_PROBE_VALUES = 6_000_000


def warnings(findings: Findings, here: Linearisation | None, declared: Mask) -> Iterator[ResultWarning]:
    """All but those on identifiability.

    `here` is the linearisation at the solution, where there is one. `declared` marks the columns whose errors
    the user knows to be correlated.
    """
    if not findings.outcome.converged:
        yield ResultWarning("not_converged", f"The final fit did not converge. {findings.outcome.advice}")
    yield from _ambiguous(findings)
    if here is not None:
        yield from _inadequate(findings, here)
        yield from _correlated(findings, declared)
        yield from _unresolved(here)


def difference(system: System, chosen: Mask, other: Mask, most: int | None = None) -> str:
    """In words, how the model `other` differs from `chosen`. It names the `most` terms each way."""

    def listed(entries: Mask) -> str:
        named = (system.candidates[int(k)] for k in np.flatnonzero(entries & system.selectable))
        below = np.flatnonzero(entries & system.selectable) >= len(system.coefficients)
        names = [
            f"{to_text(term)} in {'the denominator of ' * bool(divides)}{system.states[d]}'"
            for (d, term), divides in zip(named, below, strict=True)
        ]
        return ", ".join(names[:most]) + (f", {len(names) - most} more" if most and len(names) > most else "")

    parts = (("adds", listed(other & ~chosen)), ("drops", listed(chosen & ~other)))
    return " and ".join(f"{verb} {terms}" for verb, terms in parts if terms)


def _ambiguous(findings: Findings) -> Iterator[ResultWarning]:
    system, active = findings.problem.system, findings.problem.active
    for rival in findings.rivals:
        changed = np.flatnonzero((rival.active != active) & system.selectable)
        d, term = system.candidates[int(changed[0])]
        coupling = len(changed) == 1 and not active[changed[0]] and term.is_Symbol and term.name != system.states[d]
        if (ODDS_AGAINST_COUPLING if coupling else CONFIDENT_ODDS) * rival.weight > (findings.weight or 0.0):
            yield ResultWarning(
                "ambiguous_model",
                f"The data do not settle the terms: this model has probability {findings.weight:.2f}. A rival "
                f"({rival.weight:.2g}) {difference(system, active, rival.active, MOST_NAMED)}. A longer record, a run "
                "from another start, or what you know of the terms would decide.",
            )
            return


def _probes(states: Floats) -> tuple[Floats, Callable[[int], Floats]]:
    """An orthonormal basis for low-degree polynomials of the states, and its derivative by any one state."""
    count, size = states.shape[1], np.maximum(states.std(axis=0), 1e-300)
    unit = (states - states.mean(axis=0)) / size
    most = min(PROBES, MOST_PROBE_VALUES // states.size)
    top = max((n for n in range(1, 6) if math.comb(count + n, n) <= most), default=1)
    powers = [list(p) for n in range(top + 1) for p in itertools.combinations_with_replacement(range(count), n)]

    def monomials(values: Floats) -> Floats:
        return np.array([values[:, power].prod(axis=1) for power in powers]).T

    values = monomials(unit)
    strength, directions = np.linalg.eigh(values.T @ values)
    kept = strength > 1e-12 * strength[-1]
    mixing = directions[:, kept] / np.sqrt(strength[kept])
    return values @ mixing, lambda d: (monomials(unit + 1e-6 * np.eye(count)[d]) - values) @ mixing / (1e-6 * size[d])


def _inadequate(findings: Findings, here: Linearisation) -> Iterator[ResultWarning]:
    """A score test: would some smooth function of the states, added to an equation, fit far better than chance?"""
    loss, system, quadratic = here.loss, here.problem.system, here.quadratic()
    whitened = here.whitened(quadratic.index)
    unexplained = here.residual + whitened @ (here.step.minimum.theta - quadratic.theta)
    own, (basis, slopes) = whitened @ here.step.minimum.root, _probes(here.point.states)
    probes, suspects = loss.to_rows(0, basis), []
    modelled = [d for d, name in enumerate(system.states) if name not in system.rates.values()]
    for d in modelled:
        columns = np.zeros((probes.shape[1], *here.rows.shape))
        columns[:, :, d] = probes.T
        columns = here.factor.whiten(columns.reshape(len(columns), -1).T)
        overlap, gram, score = own.T @ columns, columns.T @ columns, columns.T @ unexplained
        strength, directions = np.linalg.eigh(gram - overlap.T @ overlap)
        kept = strength > 1e-10 * gram.diagonal().max()
        scores = [score - overlap.T @ (own.T @ unexplained)]
        if d in loss.noisy:  # the true score lies between those with and without the probe's own divergence
            scores.append(score + loss.half_weights @ slopes(d))
        gain = min(np.sum((directions.T @ one)[kept] ** 2 / strength[kept]) for one in scores)
        if kept.any() and gain > chdtri(kept.sum(), FALSE_ALARM / len(modelled)):
            suspects.append((gain, system.states[d]))
    freedom = max(len(here.problem.record.value) - int(findings.problem.active.sum()), 1)
    misfit = 2 * (here.step.minimum.loss - loss.divergence(here.evaluation))
    advice = "Raise the degree or add terms" if system.selectable.any() else "Check the equations"
    if suspects:
        names = ", ".join(f"{name}'" for gain, name in sorted(suspects, reverse=True) if gain > max(suspects)[0] / 3)
        yield ResultWarning(
            "library_inadequate",
            f"The residuals of {names} depend on the states in a way that no term explains. {advice}; a state "
            "or an input may also be missing.",
        )
    elif misfit > max(chdtri(freedom, FALSE_ALARM), 1.5 * freedom):
        yield ResultWarning(
            "library_inadequate",
            f"The residuals are {np.sqrt(misfit / freedom):.2g} times what the declared noise allows. {advice}, "
            "or leave the noise to be estimated.",
        )


def _correlated(findings: Findings, declared: Mask) -> Iterator[ResultWarning]:
    problem = findings.problem
    if found := left_over(problem, findings.point):
        rho = max(found.values())
        yield ResultWarning(
            "correlated_residuals",
            f"The residuals of {', '.join(found)} are correlated in time (up to {rho:.2f} at lag 1), so the error "
            f"bars are too narrow, perhaps {overcounting(rho):.1f} times or more, and small terms may be spurious. "
            "The data may have been filtered, or the model may miss something slow.",
        )
    elif (modelled := np.flatnonzero((problem.correlation > 0) & ~declared)).size:
        yield ResultWarning(
            "correlated_residuals",
            f"The errors of {', '.join(problem.system.columns[c].name for c in modelled)} are correlated in time "
            f"(up to {problem.correlation[modelled].max():.2f} at lag 1). The error bars allow for that, but would "
            "still be too narrow if the cause is a missing term and not the sensor.",
        )


def _unresolved(here: Linearisation) -> Iterator[ResultWarning]:
    problem, allowed = here.problem, 9 + len(here.residual) / 20
    advice = "The dynamics are too fast for the mesh: sample more often, or bound the fastest rates."
    if problem.record.rule.name == "integral" and (size := here.truncation()[1]) > allowed:
        text = f"The discretisation error may move the estimates by up to {np.sqrt(size):.0f} standard errors."
        yield ResultWarning("coarse_mesh", f"{text} {advice}")
    elif problem.marginal and abs(error := volume_correction(problem, here.point)) > allowed:
        text = f"The reported -log evidence is about {error:.0f} nats too low; the search and `compare` correct for it."
        yield ResultWarning("coarse_mesh", f"{text} {advice}")
