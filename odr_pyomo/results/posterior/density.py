"""The posterior of v: the entries of θ that no equality settles, and then the levels.

θ has the prior of the fit, within its bounds. A level that is all the noise of a column has the prior 1/σ. Any other
may be zero, where that prior would pile up without limit, and so has a flat one. So have a population's
correlations, over the values that can hold together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.experiment import effect_covariance
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.laboratory.levels import from_odds, precision
from odr_pyomo.results.posterior.marginal import Marginal, conditional, log_likelihood

#: The mesh follows each draw once that changes the density by this many nats.
WORTH_LANDING = 0.2


@dataclass(frozen=True, eq=False)
class Evaluated:
    log: float
    #: Whether the states converged. If not, `log` is a guess.
    solved: bool
    #: Runs × states: the first states given v, and a root of their covariance.
    first: tuple[Floats, Floats] | None = None


class Density:
    def __init__(self, result: Analysis) -> None:
        self.marginal = marginal = Marginal(result)
        problem, quadratic, own = marginal.problem, marginal.quadratic, marginal.levels
        system, theta, relations = problem.system, marginal.point.theta, problem.system.relations
        hessian = quadratic.gram + np.diag(quadratic.prior_std**-2)
        free, basis = _free_entries(relations.matrix[relations.equal][:, problem.active], hessian.diagonal() ** -0.5)
        #: The entries of θ that come first in v, and the slope of θ by them.
        self.free, self._basis = quadratic.index[free], np.eye(system.size)[:, problem.active] @ basis
        self.centre = np.append(theta[self.free], [level.value for level in own])
        self.is_level = np.arange(len(self.centre)) >= len(free)
        # Against a bound the density falls as exp(−slope · distance), so the slope counts as a precision too.
        slope = quadratic.gradient + (quadratic.theta - quadratic.prior_mean) / quadratic.prior_std**2
        slope *= not problem.process_noise.any()  # there it is only what the determinant balances
        limits = [
            (0.0, np.inf) if rate else (-np.inf, np.inf) for rate in system.nonnegative[: len(system.coefficients)]
        ]
        lower, upper = np.reshape([*limits, *((p.lower, p.upper) for p in system.parameters)], (-1, 2))[self.free].T
        hessian = basis.T @ (hessian + np.diag(slope**2)) @ basis + np.diag(12 / (upper - lower) ** 2)
        sizes = self.centre[self.is_level]
        #: Of the Gaussian about the fit.
        self.precision = linalg.block_diag(hessian, precision(result) / np.outer(sizes, sizes))
        #: The entries of v that keep their sign, surely or all but.
        self.signed: Mask = np.append((lower >= 0) | (upper <= 0), sizes > 0) & (self.centre != 0)
        self.signed[: len(free)] |= np.abs(theta[self.free]) > 3 * result.findings.std[self.free]
        noisy = any(level.kind == "process_noise" for level in own)
        self._powers = np.array([level.alone and level.part != "size" and not noisy for level in own], dtype=float)
        self._ceiling = np.array([1.0 if level.part == "correlation" else np.inf for level in own])
        self._odds = np.array([level.kind == "correlation" for level in own], dtype=bool)
        self.land = False

    def parts(self, v: Floats) -> tuple[Floats, Floats]:
        """θ and the levels, for one v or for a row each."""
        return self.marginal.point.theta + (v - self.centre)[..., ~self.is_level] @ self._basis.T, v[..., self.is_level]

    def inside(self, v: Floats) -> Mask:
        """Which rows meet every bound."""
        (theta, values), system = self.parts(v), self.marginal.problem.system
        limits = ~system.relations.equal & (system.relations.matrix @ self._basis).any(axis=1)
        slack = theta @ system.relations.matrix[limits].T + system.relations.offset[limits]
        signs = theta[:, system.nonnegative & self._basis.any(axis=1)]
        inside = (np.hstack([slack, signs, values, self._ceiling - values]) > 0).all(axis=1) & np.isfinite(v).all(
            axis=1
        )
        for row in np.flatnonzero(inside & self._odds.any()):
            matrix = effect_covariance(system.effects, np.ones(len(system.effects)), from_odds(values[row, self._odds]))
            inside[row] = np.linalg.eigvalsh(matrix)[0] > 1e-9
        return inside

    def __call__(self, v: Floats, with_first: bool = False) -> Evaluated:
        (theta, values), problem = self.parts(v), self.marginal.problem
        solution = self.marginal.solve(theta, values, self.land)
        units = ((theta - problem.prior_mean) / problem.prior_std)[problem.active]
        log = log_likelihood(solution) - float(units @ units / 2 + self._powers @ np.log(values))
        log -= 2 * float(np.log1p(values[self._odds]).sum())
        first = conditional(solution, solution.problem.record.edges[:-1]) if with_first and solution.converged else None
        return Evaluated(log, solution.converged, first)

    def choose_mesh(self, trials: Floats) -> None:
        """The fit's mesh is exact only for events and switches near their estimates. Moving it is slow: try first."""
        if self.marginal.problem.record.follows_estimates:
            fixed, self.land = [self(v).log for v in trials], True
            changes = [self(v).log - log for v, log in zip(trials, fixed, strict=True) if log > max(fixed) - 10]
            self.land = not np.std(changes) < WORTH_LANDING


def _free_entries(equalities: Floats, scale: Floats) -> tuple[np.ndarray, Floats]:
    """Entries that can be chosen freely under ``equalities @ change = 0``, and the slope of all entries by them."""
    rows = (equalities * scale)[equalities.any(axis=1)]
    if not len(rows):
        return np.arange(len(scale)), np.eye(len(scale))
    null = linalg.null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    free = np.sort(linalg.qr(null.T, pivoting=True)[2][: null.shape[1]])
    basis = null @ np.linalg.inv(null[free])
    return free, np.where(np.abs(basis) > 1e-12, basis, 0.0) * scale[:, None] / scale[free]
