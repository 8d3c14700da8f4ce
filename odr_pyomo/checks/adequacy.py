"""`library_inadequate`: the residuals hold something that no term explains."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import chdtri

from odr_pyomo.checks.information import bystanders, states_of
from odr_pyomo.checks.misfit import how_much
from odr_pyomo.checks.subject import Subject
from odr_pyomo.checks.wording import left_side
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import ResultWarning

#: How often a test of the residuals may cry wolf on a correct model.
FALSE_ALARM = 1e-4
#: Each run of a population is fitted at its mode, which is not its mean. Under a correct model that adds about 0.55
#: to the test for each deviation, so this much is allowed.
EACH_DEVIATION = 0.75
#: Each equation is probed with about this many monomials of the states.
PROBES = 40
#: A long record gets fewer, so that they fit in memory.
MOST_PROBE_VALUES = 6_000_000


def check(subject: Subject) -> Iterator[ResultWarning]:
    """A score test: would some smooth function of the states, added to an equation, fit far better than chance?"""
    findings, here = subject.findings, subject.here
    if here is None or findings.problem.system.wandering:  # the path of a walk is itself fitted to the residuals
        return
    loss, system, quadratic = here.loss, here.problem.system, here.quadratic()
    whitened = here.whitened(quadratic.index)
    unexplained = here.residual + whitened @ (here.step.minimum.theta - quadratic.theta)
    moving = len(system.dynamic_states)
    own, (basis, slopes) = whitened @ here.step.minimum.root, _probes(here.point.states[:, :moving])
    probes, suspects = loss.to_rows(0, basis), []
    modelled = [d for d, name in enumerate(system.states[:moving]) if name not in system.rates.values()]
    modelled = sorted({*modelled} - {*states_of(findings, bystanders(findings))})
    allowed = EACH_DEVIATION * (len(system.states) - moving) * len(here.problem.record.runs)
    for d in modelled:
        columns = here.whitened_in(d, probes)
        overlap, gram, score = own.T @ columns, columns.T @ columns, columns.T @ unexplained
        strength, directions = np.linalg.eigh(gram - overlap.T @ overlap)
        kept = strength > 1e-10 * gram.diagonal().max()
        scores = [score - overlap.T @ (own.T @ unexplained)]
        if d in loss.noisy:  # the true score lies between those with and without the probe's own divergence
            scores.append(score + loss.half_weights @ slopes(d))
        gain = min(np.sum((directions.T @ one)[kept] ** 2 / strength[kept]) for one in scores)
        if kept.any() and gain > chdtri(kept.sum(), FALSE_ALARM / len(modelled)) + allowed:
            suspects.append((gain, system.states[d]))
    freedom = max(len(here.problem.record.value) - int(findings.problem.active.sum()), 1)
    misfit = 2 * (here.step.minimum.loss - loss.divergence(here.evaluation))
    advice = "Raise the degree or add terms" if system.selectable.any() else "Check the equations"
    if suspects:
        worst = [name for gain, name in sorted(suspects, reverse=True) if gain > max(suspects)[0] / 3]
        yield ResultWarning(
            "library_inadequate",
            f"The residuals of {', '.join(left_side(system, name) for name in worst)} depend on the states in a way "
            f"that no term explains. {advice}; a state or an input may also be missing. {how_much(findings)}",
        )
    elif misfit > max(chdtri(freedom, FALSE_ALARM), 1.5 * freedom):
        yield ResultWarning(
            "library_inadequate",
            f"The residuals are {np.sqrt(misfit / freedom):.2g} times what the declared noise allows. {advice}, "
            f"or leave the noise to be estimated. {how_much(findings)}",
        )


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
