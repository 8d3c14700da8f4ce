"""The loss written out plainly, with dense matrices: the truth that the fast code is held to.

Of the package's numerics it takes only the rule's two matrices, which test_rules.py checks against calculus.
Functions come from `lambdify`, and derivatives from complex steps.
"""

import numpy as np
import sympy as sp
from scipy.linalg import null_space

from odr_pyomo.discretisation.rules import operators
from odr_pyomo.problem.problem import Point

LOG_2PI = np.log(2 * np.pi)


def slopes(function, z):
    """The Jacobian, exact to rounding."""
    return np.array([function(z + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(z))]).T


class Dense:
    """A problem in z = (the unknown entries of X, the active entries of θ)."""

    def __init__(self, problem):
        self.problem, system, record = problem, problem.system, problem.record
        rule = operators(record)
        self.live, self.derivative, self.average = rule.live, rule.derivative.toarray(), rule.average.toarray()
        self.free = np.isnan(record.known)
        self.count = self.free.sum()
        self.sigma = problem.dynamics_std[self.live].ravel()
        weights = sp.symbols(f"w0:{len(system.coefficients)}")
        sides = list(system.known)
        for weight, coefficient in zip(weights, system.coefficients, strict=True):
            sides[coefficient.state] += weight * coefficient.term
        diagonal = [side.diff(sp.Symbol(state)) for side, state in zip(sides, system.states, strict=True)]
        names = [*map(sp.Symbol, (system.time, *system.states, *system.by_symbol)), *weights]
        columns = [column.expression for column in system.columns]
        self.f, self.diagonal, self.h = (sp.lambdify(names, part) for part in (sides, diagonal, columns))
        # Successive errors of a correlated column are an AR(1) series, which a long gap starts anew.
        self.covariance = np.diag(problem.measurement_std**2)
        for c in np.flatnonzero(problem.correlation):
            own = np.flatnonzero(record.column == c)
            for chain in np.split(own, 1 + np.flatnonzero(np.diff(record.point[own]) > 3)):
                lags, std = np.abs(chain - chain[:, None]), problem.measurement_std[chain]
                self.covariance[np.ix_(chain, chain)] = problem.correlation[c] ** lags * np.outer(std, std)
        self.whitener = np.linalg.inv(np.linalg.cholesky(self.covariance))

    def pack(self, point):
        return np.append(point.states[self.free], point.theta[self.problem.active])

    def unpack(self, z):
        states, theta = self.problem.record.known.astype(z.dtype), np.zeros(self.problem.system.size, z.dtype)
        states[self.free], theta[self.problem.active] = z[: self.count], z[self.count :]
        return Point(states, theta)

    def place(self, name):
        """The entry of z that holds the entry of θ with this name."""
        return self.count + self.problem.active[: self.problem.system.names.index(name)].sum()

    def _along_mesh(self, function, z):
        point, system, record = self.unpack(z), self.problem.system, self.problem.record
        parameters = [point.theta[np.array(k)[record.run_of % len(k)]] for k in system.by_symbol.values()]
        values = function(record.times, *point.states.T, *parameters, *point.theta[: len(system.coefficients)])
        return np.column_stack([value + 0 * point.states[:, 0] for value in values])

    def eta(self, z):
        return (self.derivative @ self.unpack(z).states - self.average @ self._along_mesh(self.f, z))[self.live].ravel()

    def hard(self, z):
        return self.eta(z)[self.sigma == 0]

    def residuals(self, z):
        problem, record, soft = self.problem, self.problem.record, self.sigma > 0
        errors = self._along_mesh(self.h, z)[record.point, record.column] - record.value
        prior = ((self.unpack(z).theta - problem.prior_mean) / problem.prior_std)[problem.active]
        return np.concatenate([self.whitener @ errors, self.eta(z)[soft] / self.sigma[soft], prior])

    def divergence(self, z, states):
        """½∫div f dt over some states."""
        record, values = self.problem.record, self._along_mesh(self.diagonal, z)[:, states].sum(axis=1)
        return sum(np.trapezoid(values[span], record.times[span]) for span in record.spans) / 2

    def noisy_divergence(self, z):
        return self.divergence(z, self.problem.process_noise > 0)

    def loss(self, z):
        return np.sum(self.residuals(z) ** 2) / 2 + self.noisy_divergence(z)

    def step(self, z, held=None):
        """The Gauss-Newton step, with `held(z)` kept at zero, and the multipliers of the constraints."""

        def constraints(z):
            return np.append(self.hard(z), held(z) if held else [])

        jacobian, normal = slopes(self.residuals, z), slopes(constraints, z)
        matrix = np.block([[jacobian.T @ jacobian, normal.T], [normal, np.zeros((len(normal),) * 2)]])
        gradient = jacobian.T @ self.residuals(z) + slopes(self.noisy_divergence, z)
        return np.split(np.linalg.solve(matrix, -np.append(gradient, constraints(z))), [len(z)])

    def minimum(self, z, held=None):
        for _ in range(100):
            z = z + (step := self.step(z, held)[0])
            if np.abs(step).max() < 1e-10:
                return z
        raise AssertionError("the dense Gauss-Newton iteration did not converge")

    def laplace(self, z, restricted=None, given=False, full=False):
        """The negative log evidence at the minimum `z`, and the covariance of θ.

        The rows `restricted` are linear constraints that hold there. They condition the prior, and for this a
        state's prior is as wide as its measurement. Where they are `given` as equalities on θ, the prior is
        divided by their whole density, and not by its peak. With `full`, θ alone gets its exact marginal curvature.
        """
        problem, n = self.problem, self.count
        restricted = np.zeros((0, len(z))) if restricted is None else np.atleast_2d(restricted)
        jacobian, normal = slopes(self.residuals, z), np.vstack([slopes(self.hard, z), restricted])
        basis = null_space(normal) if len(normal) else np.eye(len(z))
        hessian = basis.T @ jacobian.T @ jacobian @ basis
        covariance = (basis @ np.linalg.solve(hessian, basis.T))[n:, n:]
        prior = problem.prior_std[problem.active]
        if problem.marginal:
            steps = np.repeat(problem.record.steps[self.live], len(problem.system.states))
            width = np.append(np.broadcast_to(problem.state_std, self.free.shape)[self.free], prior)
            widths = np.concatenate([prior, self.sigma[self.sigma > 0], 1 / self.whitener.diagonal()])
            total = self.loss(z) + self.divergence(z, problem.process_noise == 0) + np.log(steps).sum()
            total += np.log(widths).sum() + LOG_2PI / 2 * (len(widths) - len(hessian) - len(restricted))
            total += (_log_det(hessian) + _log_det(normal @ normal.T)) / 2
            spread = restricted * width**2 @ restricted.T
            total -= _log_det(spread) / 2
            if given:
                total -= restricted @ z @ np.linalg.solve(spread, restricted @ z) / 2
        else:
            total = self.loss(z) + np.log(prior).sum() - _log_det(covariance) / 2
        if full:
            exact = np.linalg.inv(self._profiled_curvature(z))
            total, covariance = total + (_log_det(covariance) - _log_det(exact)) / 2, exact
        return total, covariance

    def _profiled_curvature(self, z):
        """Central differences of the slope of the loss in θ, with the states minimised out anew at each θ."""
        n, rows = self.count, []
        for shift in 1e-4 * np.eye(len(z))[n:]:
            ends = []
            for moved in (z + shift, z - shift):

                def held(other, theta=moved[n:]):
                    return other[n:] - theta

                ends.append(-self.step(self.minimum(moved, held), held)[1][n - len(z) :])
            rows.append((ends[0] - ends[1]) / 2e-4)
        return np.array(rows)


def _log_det(matrix):
    return np.linalg.slogdet(matrix)[1]
