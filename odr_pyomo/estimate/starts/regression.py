"""Starts for θ, by regression on a trajectory that is held still."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.clock import log_spaced
from odr_pyomo.discretisation.formulas import on_mesh
from odr_pyomo.objective.evaluation import partials
from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.problem.system import System

#: A scan covers this factor either way of a parameter's start.
REACH = 8.0
#: The residuals of a smoothed trajectory count as about this many independent values.
EFFECTIVE_ROWS = 50
MOST_FREQUENCIES = 1500


class Regression:
    """The rows of the loss as a function of θ alone."""

    def __init__(self, problem: Problem, states: Floats) -> None:
        self.problem, self.states, self.loss = problem, states, Loss(problem)
        variance = self.loss.variance.copy()
        # An exact equation cannot hold on a smoothed trajectory, so each is given at least the data's roughness.
        rough = problem.state_std / problem.record.usual_step / 10
        if log_spaced(problem.record):
            rough = problem.state_std / np.where(problem.record.steps > 0, problem.record.steps, np.inf)[:, None] / 10
        variance[:, : self.loss.states] += rough**2
        self._weights = np.where(variance > 0, variance, np.inf).ravel() ** -0.5  # an exact condition is left out

    @np.errstate(all="ignore")
    def system(self, theta: Floats, index: Indices) -> tuple[Floats, Floats]:
        """The weighted rows, and their slopes by the entries `index` in units of σp."""
        point = Point(self.states, theta)
        evaluation = self.loss.evaluate(point)
        slopes = self.loss.jacobian(evaluation, index) * self._weights[:, None] * self.problem.prior_std[index]
        return self.loss.rows(point, evaluation).ravel() * self._weights, slopes

    @np.errstate(all="ignore")
    def solve(self, theta: Floats, index: Indices) -> tuple[Floats, float]:
        """One ridge step in the entries `index`, and the sum of squares that it predicts."""
        rows, slopes = self.system(theta, index)
        gram, gradient = slopes.T @ slopes, slopes.T @ rows
        if not (np.isfinite(gram).all() and np.isfinite(rows @ rows)):
            return theta, np.inf
        step = -np.linalg.solve(gram + np.diag(1 + 1e-9 * gram.diagonal()), gradient)
        result = theta.copy()
        result[index] += step * self.problem.prior_std[index]
        return result, float(np.sum((rows + slopes @ step) ** 2) + step @ step)

    def coefficients(self, theta: Floats) -> Floats:
        """`theta` with its active coefficients regressed anew."""
        count = len(self.problem.system.coefficients)
        start = np.concatenate([np.zeros(count), theta[count:]])
        return self.solve(start, np.flatnonzero(self.problem.active[:count]))[0]

    def scan(self, theta: Floats, symbols: Sequence[str]) -> Floats:
        """`theta` with each of these parameters moved to its best value on a grid, in turn."""
        system = self.problem.system
        count, theta = len(system.coefficients), theta.copy()
        for symbol in symbols:
            entries = system.by_symbol[symbol]
            others = np.setdiff1d(np.flatnonzero(self.problem.active), entries)
            others = others[(others < count) | ~system.selectable[others]]
            grid, costs = self._grid(symbol, theta), []
            for value in grid:
                trial = theta.copy()
                trial[entries] = value
                costs.append(EFFECTIVE_ROWS / 2 * np.log(self.solve(trial, others)[1] + 1e-300))
            start = theta[entries[0]]
            pull = np.log(np.abs(grid / start) + 1e-3) ** 2 / 2 if start else 0.0
            best = grid[np.argmin(np.array(costs) + pull)]
            theta[entries] = theta[entries] if best == start else best
        return theta

    @np.errstate(all="ignore")
    def _grid(self, symbol: str, theta: Floats) -> Floats:
        system = self.problem.system
        k = system.by_symbol[symbol][0]
        parameter, start = system.parameter(k), theta[k]
        if np.isfinite(parameter.upper - parameter.lower):
            low, high = parameter.lower, parameter.upper
        else:
            low, high = sorted((start / REACH, start * REACH)) if start else (-np.pi, np.pi)
        grids = [[start], start * np.geomspace(1 / REACH, REACH, 13) if start else np.linspace(low, high, 13)]
        # A frequency must be tried so finely that the phase slips by well under a radian over the record.
        evaluate = self.loss.evaluate(Point(self.states, theta))
        for wave in {w for expression in _expressions(system) for w in expression.atoms(sp.sin, sp.cos)}:
            if slope := partials(wave.args[0]).get(symbol):
                count = np.nan_to_num((high - low) * np.ptp(evaluate(slope)))
                grids.append(np.linspace(low, high, int(np.clip(count, 13, MOST_FREQUENCIES))))
        grid = np.unique(np.concatenate(grids))
        return grid[((grid > parameter.lower) & (grid < parameter.upper)) | (grid == start)]


def _expressions(system: System) -> Iterator[sp.Expr]:
    yield from (*on_mesh(system).known, *on_mesh(system).terms, *(c.expression for c in system.columns))


def nonlinear_symbols(system: System) -> list[str]:
    """The parameters that the equations are not linear in. Frequencies come first, as all else hangs on them."""
    expressions = set(_expressions(system)) if system.parameters else set()
    symbols = [s for s, (k, *_) in system.by_symbol.items() if not system.selectable[k]]
    curved = [s for s in symbols if any(s in partials(partials(e).get(s, sp.S.Zero)) for e in expressions)]
    waves = [wave.args[0] for expression in expressions for wave in expression.atoms(sp.sin, sp.cos)]
    return sorted(curved, key=lambda s: all(partials(wave).get(s, sp.S.One).is_number for wave in waves))
