"""Plausible models: the best estimate, and draws from the Gaussian about it.

    θ ~ N(θ̂, H⁻¹)        x ~ N(x̂ + (dX*/dθ)(θ − θ̂), covariance of x at fixed θ)

The second is what keeps a band narrow: a draw with other coefficients starts where those would have led.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.experiment import effect_covariance
from odr_pyomo.problem.findings import Findings


def process_noise(findings: Findings) -> Floats:
    """q for each state. A σdt that lets a state drift by more than its measurement error counts as one too."""
    problem, record = findings.problem, findings.problem.record
    rows = loss_of(problem).operators.live & (record.steps > 0)
    slack = np.median(problem.dynamics_std[rows] * np.sqrt(record.steps[rows, None]), axis=0)
    matters = slack * np.sqrt(record.steps.sum() / len(record.runs)) > problem.state_std
    return np.where(problem.process_noise > 0, problem.process_noise, slack * matters)


def normal(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draws (columns) with a covariance that may be singular, and whose entries may have any units."""
    std = np.sqrt(np.maximum(covariance.diagonal(), 0))
    unit = np.where(std > 0, std, 1.0)
    variances, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return std[:, None] * (root @ rng.standard_normal((len(std), count)))


def _theta_draws(findings: Findings, samples: int, rng: np.random.Generator) -> Floats:
    """θ̂, then draws within the declared bounds."""
    relations = findings.problem.system.relations
    best, limits = findings.point.theta[:, None], ~relations.equal
    slope, offset = relations.matrix[limits], relations.offset[limits, None]
    floor = np.minimum(slope @ best + offset, 0) - 1e-9 * (np.abs(slope) @ np.abs(best) + np.abs(offset))
    theta, open_ = np.repeat(best, 1 + samples, axis=1), np.arange(1, 1 + samples)
    # Each round redraws those out of bounds. Past fifty the draws shrink, so that the loop ends inside.
    for shrink in 0.5 ** np.maximum(np.arange(120) - 50, 0):
        if not len(open_):
            break
        drawn = np.repeat(best, len(open_), axis=1)
        drawn[findings.problem.active] += shrink * normal(findings.covariance, len(open_), rng)
        inside = (slope @ drawn + offset >= floor).all(axis=0)
        theta[:, open_[inside]], open_ = drawn[:, inside], open_[~inside]
    return theta


class Ensemble:
    """Each array has a column for each copy. The first copy is the best estimate, and `samples` draws follow it."""

    def __init__(self, findings: Findings, samples: int, rng: np.random.Generator) -> None:
        self.findings, self.rng = findings, rng
        self.theta = _theta_draws(findings, samples, rng)
        #: The spreads and the correlations of a population's effects, and q for each state.
        self.spreads = np.outer(findings.problem.spreads, np.ones(1 + samples))
        self.effect_correlations = np.outer(findings.problem.effect_correlations, np.ones(1 + samples))
        self.process_noise = np.outer(process_noise(findings), np.ones(1 + samples))
        self.messages: list[str] = []
        #: Whether the draws stand for a posterior that is known to be far from Gaussian.
        self.rough = bool(findings.unidentifiable.any())

    def deviations(self) -> Floats:
        """Effects × copies: those of the typical run, and then of new runs from the population."""
        effects, units = self.findings.problem.system.effects, np.zeros_like(self.spreads)
        units[:, 1:] = self.rng.normal(size=units[:, 1:].shape)
        for k, correlations in enumerate(self.effect_correlations.T if len(self.effect_correlations) else ()):
            matrix = effect_covariance(effects, np.ones(len(effects)), correlations)
            units[:, k] = np.linalg.cholesky(matrix) @ units[:, k]
        return self.spreads * units

    def states(self, n: int) -> Floats:
        """States × copies, at the mesh point `n`."""
        problem, point, theta = self.findings.problem, self.findings.point, self.theta
        x, count = np.repeat(point.states[n, :, None], theta.shape[1], axis=1), len(problem.system.states)
        if theta.shape[1] > 1:
            try:
                here, entries = linearise(problem, point), n * count + np.arange(count)
                x += here.state_sensitivity()[entries] @ (theta - theta[:, :1])[problem.active]
                covariance = here.state_covariance(entries)[entries]
            except np.linalg.LinAlgError:
                covariance = np.diag(problem.state_std**2)
                self.messages.append("The error of the starting state is unknown. That of one sample stands for it.")
            x[:, 1:] += normal(covariance, theta.shape[1] - 1, self.rng)
        return x


#: What makes an ensemble, from the number of draws and a generator.
Source = Callable[[int, np.random.Generator], Ensemble]
