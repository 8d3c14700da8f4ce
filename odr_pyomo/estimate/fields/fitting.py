"""One model of a field, fitted by Gauss-Newton steps and scored by its evidence.

A model that is wrong leaves more than noise, and what it leaves is smooth. Thousands of rows would count each part of
that as proof of one more term. So an excess counts as only `INDEPENDENT` observations of unknown size. With χ² twice
the loss, and χ₀ what noise may leave,

    tempered loss = ½ χ₀ + ½ n log T,        T = 1 + (χ² − χ₀) / n,        n = INDEPENDENT

Its slope is 1/T, so the covariance widens by T as well. An excess can be far above the noise and yet a small part of
the motion. The law is then found, and what it lacks is no term of the library. In that range n is smaller, so that a
term must remove a good part of the excess to enter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.estimate.fields.priors import ILL_POSED, Beliefs
from odr_pyomo.objective.fields.contract import Local, Loss, Normal
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic, Rows
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.system import System

INDEPENDENT = 100.0
#: That range, from a multiple of what noise leaves to a share of the motion, and n within it.
GROSS, SMALL_PART, FEWER = 10.0, 0.05, 25.0
#: The standard deviations of χ² that are put down to chance.
CHANCE = 2.0
#: A step is halved this many times at most.
HALVINGS = 5
#: The step of the Hessian's differences, in standard errors, and the least share of the Gram matrix that it may have.
PROBE, LEAST_SHARE = 0.3, 0.2


def allowed(expected: float) -> float:
    """χ₀."""
    return expected + CHANCE * math.sqrt(2 * expected)


def _range(loss: Loss) -> tuple[float, float]:
    return GROSS * loss.expected, max(GROSS * loss.expected, SMALL_PART * loss.motion)


def temperature(value: float, loss: Loss) -> float:
    excess, (low, high) = max(2 * value - allowed(loss.expected), 0.0), _range(loss)
    return (INDEPENDENT + excess) / (FEWER if low < excess < high else INDEPENDENT)


def tempered(value: float, loss: Loss) -> float:
    excess, (low, high) = max(2 * value - allowed(loss.expected), 0.0), _range(loss)
    within = math.log((INDEPENDENT + min(max(excess, low), high)) / (INDEPENDENT + low))
    return value - excess / 2 + (INDEPENDENT * math.log1p(excess / INDEPENDENT) - (INDEPENDENT - FEWER) * within) / 2


@dataclass(frozen=True, eq=False)
class Fit:
    theta: Floats
    active: Mask
    local: Local
    #: About `theta`, over the active entries.
    quadratic: Quadratic
    minimum: Minimum
    evidence: float
    #: The evidence with the prior on terms.
    score: float
    converged: bool
    iterations: int
    #: The part of the evidence that is `Local.optimism`.
    states: float = 0.0


@dataclass(frozen=True, eq=False)
class Fitter:
    system: System
    loss: Loss
    beliefs: Beliefs

    def quadratic(self, normal: Normal, theta: Floats, index: Indices, heat: float) -> Quadratic:
        """The loss at the temperature `heat`, with the priors and the relations."""
        relations, std = self.system.relations, self.beliefs.std[index]
        slack, slope = relations.matrix @ theta + relations.offset, relations.matrix[:, index]
        matter = slope.any(axis=1) | np.where(relations.equal, slack != 0, slack < 0)
        rows = Rows.on_theta(slack[matter], slope[matter], relations.equal[matter])
        rest = np.where(self.system.selectable[index], 0.0, theta[index])
        cooled = normal.value / heat, normal.gradient / heat, normal.gram / heat
        return Quadratic(index, theta[index], rest, *cooled, self.beliefs.mean[index], std, rows, std)

    def fit(
        self, active: Mask, theta: Floats, near: Local | None, limit: int, tolerance: float, bar: float = math.inf
    ) -> Fit | None:
        """None where the model cannot be evaluated. It stops once it cannot hope to reach the score `bar`."""
        theta = np.where(self.system.selectable & ~active, 0.0, theta)
        index = np.flatnonzero(active)
        mean, std = self.beliefs.mean[index], self.beliefs.std[index]
        fit = None
        try:
            local = self.loss.at(theta, active, near)
            for iteration in range(limit + 1):
                normal = local.normal(index)
                heat = temperature(normal.value, self.loss)
                quadratic = self.quadratic(normal, theta, index, heat)
                if (minimum := quadratic.minimise(active)) is None:
                    break
                belief = float(np.sum(((theta[index] - mean) / std) ** 2)) / 2
                here, rows = local.value / heat + belief, quadratic.rows
                broken = np.where(rows.equal, np.abs(rows.slack), -rows.slack) > 1e-8 * (np.abs(rows.slope) @ std)
                gain = math.inf if broken.any() else here - minimum.loss
                evidence = tempered(local.value, self.loss) + belief + minimum.occam
                score = evidence + self.beliefs.structure.cost_at(active, quadratic, minimum)
                score = math.inf if broken.any() else score
                fit = Fit(theta, active, local, quadratic, minimum, evidence, score, gain < tolerance, iteration)
                if fit.converged or iteration == limit or (gain < INDEPENDENT / 20 and score - 4 * gain > bar):
                    break
                step = quadratic.scatter(minimum.theta, theta) - theta
                for share in 0.5 ** np.arange(HALVINGS + 1):
                    ahead = theta + share * step
                    try:
                        trial = local.moved(ahead, share)
                    except np.linalg.LinAlgError:
                        continue
                    if broken.any() or trial.value / heat + np.sum(((ahead[index] - mean) / std) ** 2) / 2 < here:
                        theta, local = ahead, trial
                        break
                else:
                    break
            if fit is None:
                return None
            states = fit.local.optimism
        except np.linalg.LinAlgError:
            return None
        unphysical = self.beliefs.ill_posed(fit.theta, active) or self.beliefs.drains(fit.theta, active)
        score = fit.score + states + ILL_POSED * unphysical
        return replace(fit, evidence=fit.evidence + states, score=score, states=states)

    def covariance(self, fit: Fit) -> Floats:
        """Of the active entries: H⁻¹ (Gram) H⁻¹, with the Hessian H from differences of the gradient.

        Noise that is left in the columns adds to the Gram matrix, and at high noise makes it promise too much.
        """
        quadratic, root = fit.quadratic, fit.quadratic.posterior_root(fit.active, fit.minimum)
        index, slopes = quadratic.index, []
        here = fit.local.normal(index)
        heat = temperature(here.value, self.loss)
        try:
            for step in PROBE * root.T:
                ahead = fit.local.moved(quadratic.scatter(quadratic.theta + step, fit.theta), 1.0)
                slopes.append((ahead.normal(index).gradient - here.gradient) / heat + step / quadratic.prior_std**2)
        except np.linalg.LinAlgError:  # a parameter is at the end of its domain
            return root @ root.T
        hessian = np.reshape(slopes, root.T.shape) @ root / PROBE
        shares, directions = np.linalg.eigh(hessian + hessian.T)
        root = root @ directions / np.clip(shares / 2, LEAST_SHARE, 1.0)
        return root @ root.T
