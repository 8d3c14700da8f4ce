"""The covariance Ω of a population, by marginal likelihood on the linearised model.

One factorisation gives the posterior of every run's deviations under the present Ω₀. With θ = θ̂ + root·z,

    η ~ N(m + B z, V)  for each run,        z ~ N(0, I)

The marginal under another Ω is that under Ω₀ times the mean of Π N(η; Ω) / N(η; Ω₀), which is a Gaussian integral. So
Ω is found with small matrices alone. The slope of −log p is ½ Ω⁻¹ Σ (Ω − E ηηᵀ) Ω⁻¹.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.experiment import correlated_pairs

#: An effect may be this many times as much explained by another as not, so a correlation stays below 0.9995.
MOST_EXPLAINED = 30.0


class Deviations:
    """The posterior of the runs' deviations. Raises `LinAlgError` where the model has no minimum."""

    def __init__(self, here: Linearisation) -> None:
        problem, entries = here.problem, here.problem.effect_entries
        quadratic = here.unconstrained
        if (minimum := quadratic.minimise(problem.active)) is None:
            raise np.linalg.LinAlgError("the loss has no minimum")
        self._effects, self._unit = problem.system.effects, np.array(problem.spreads)
        # All is held in units of the present spreads.
        self._square = np.outer(self._unit, self._unit)
        self._present = problem.effect_covariance / self._square
        self._mean = here.states_after(minimum.theta - quadratic.theta)[0].ravel()[entries] / self._unit
        self._moves = here.state_sensitivity()[entries] @ minimum.root[: len(quadratic.index)] / self._unit[:, None]
        self._variance = here.state_covariance(entries)[entries] / self._square

    def cost(self, omega: Floats) -> float:
        """The nats by which −log p is higher under `omega`."""
        return self._cost(omega / self._square)[0]

    def _cost(self, omega: Floats) -> tuple[float, Floats]:
        """With its slope."""
        m, b, v, runs = self._mean, self._moves, self._variance, len(self._mean)
        inverse = np.linalg.inv(omega)
        change = inverse - np.linalg.inv(self._present)
        widened = np.eye(len(omega)) + v @ change
        shrink = np.linalg.inv(widened)
        weights = change @ shrink
        weighted = weights @ b
        precision = np.eye(b.shape[2]) + np.einsum("rei,rej->ij", b, weighted)
        pull = np.einsum("rei,re->i", weighted, m)
        covariance = np.linalg.inv(precision)
        z = -covariance @ pull
        logs = runs * (_log_det(omega) - _log_det(self._present)) + _log_det(widened) + _log_det(precision)
        cost = (logs + np.einsum("re,ref,rf->", m, weights, m) + pull @ z) / 2
        mean, moves = np.einsum("ref,rf->re", shrink, m + b @ z), shrink @ b
        second = mean.T @ mean + (shrink @ v + moves @ covariance @ moves.transpose(0, 2, 1)).sum(axis=0)
        return float(cost), inverse @ (runs * omega - (second + second.T) / 2) @ inverse / 2

    def best(self, low: Floats, high: Floats, correlate: bool) -> tuple[Floats, Floats, float]:
        """The likeliest spreads within bounds, the correlations, and the nats that they gain.

        The correlation matrix is U Uᵀ, where U is a unit triangle with its rows scaled to length one.
        """
        from scipy.optimize import minimize

        count = len(self._unit)
        columns, rows = np.reshape(correlated_pairs(self._effects), (-1, 2)).astype(np.intp).T
        root = np.linalg.cholesky(self._present)
        start = np.append(np.ones(count), (root / root.diagonal()[:, None])[rows, columns])

        def triangle(u: Floats) -> tuple[Floats, Floats]:
            lower = np.eye(count)
            lower[rows, columns] = u[count:]
            lengths = np.linalg.norm(lower, axis=1, keepdims=True)
            return lower / lengths, lengths

        def cost(u: Floats) -> tuple[float, Floats]:
            spreads, (root, lengths) = u[:count], triangle(u)
            square, correlation = np.outer(spreads, spreads), root @ root.T
            value, slope = self._cost(square * correlation)
            by_root = 2 * (square * slope) @ root
            by_lower = (by_root - root * (by_root * root).sum(axis=1, keepdims=True)) / lengths
            return value, np.append(2 * (slope * correlation) @ spreads, by_lower[rows, columns])

        limits = [(-MOST_EXPLAINED, MOST_EXPLAINED) if correlate else (u, u) for u in start[count:]]
        bounds = [*zip(low / self._unit, high / self._unit, strict=True), *limits]
        end = minimize(cost, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-12, "maxiter": 200})
        u, gain = (end.x, -float(end.fun)) if end.fun < 0 else (start, 0.0)
        root = triangle(u)[0]
        return u[:count] * self._unit, (root @ root.T)[rows, columns], gain


def _log_det(matrices: Floats) -> float:
    """Summed over a stack. A determinant that is not positive belongs to no covariance."""
    signs, logs = np.linalg.slogdet(matrices)
    return float(np.sum(logs)) if np.all(signs > 0) else np.inf
