"""One model of a field: a loss, tempered, with the priors and the relations.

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
from functools import cached_property

import numpy as np

from odr_pyomo.objective.fields.contract import FieldLoss, NormalEquations
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic, Rows
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import System

INDEPENDENT = 100.0
#: That range, from a multiple of what noise leaves to a share of the motion, and n within it.
GROSS, SMALL_PART, FEWER = 10.0, 0.05, 25.0
#: The standard deviations of χ² that are put down to chance.
CHANCE = 2.0
#: The step of the Hessian's differences, in standard errors.
PROBE = 0.3


def allowed(loss: FieldLoss) -> float:
    """χ₀."""
    return loss.expected + CHANCE * math.sqrt(2 * loss.expected)


def tempered(value: float, loss: FieldLoss) -> tuple[float, float]:
    """The tempered loss, and T."""
    excess, low = max(2 * value - allowed(loss), 0.0), GROSS * loss.expected
    gross = min(excess, SMALL_PART * loss.motion) if excess > low else 0.0
    relief = (INDEPENDENT - FEWER) * math.log((INDEPENDENT + max(gross, low)) / (INDEPENDENT + low))
    heat = (INDEPENDENT + excess) / (FEWER if gross == excess > low else INDEPENDENT)
    return value + (INDEPENDENT * math.log1p(excess / INDEPENDENT) - relief - excess) / 2, heat


@dataclass(frozen=True, eq=False)
class FieldProblem:
    system: System
    #: The data, as one discretisation weighs them.
    record: FieldLoss
    active: Mask
    prior_mean: Floats
    prior_std: Floats
    #: T, for a solver that holds it fixed.
    heat: float = 1.0

    @property
    def entries(self) -> float:
        return self.record.entries

    def quadratic(self, normal: NormalEquations, theta: Floats, index: Indices, heat: float) -> Quadratic:
        """`normal` at the temperature `heat`."""
        relations, std, products = self.system.relations, self.prior_std[index], normal.products / heat
        rows = Rows.of(relations, theta, index)
        rest = np.where(self.system.selectable[index], 0.0, theta[index])
        cooled = normal.value / heat, products[0, 1:], products[1:, 1:]
        return Quadratic(index, theta[index], rest, *cooled, self.prior_mean[index], std, rows, std)


class Expansion:
    """A problem about one point. Any member raises `numpy.linalg.LinAlgError` where the equations are undefined."""

    def __init__(self, problem: FieldProblem, point: Point) -> None:
        theta = np.where(problem.system.selectable & ~problem.active, 0.0, point.theta)
        self.problem, self.point, self.index = problem, replace(point, theta=theta), np.flatnonzero(problem.active)
        self.local = problem.record.at(self.point, problem.active)

    @cached_property
    def normal(self) -> NormalEquations:
        return self.local.normal(self.index)

    @cached_property
    def heat(self) -> float:
        return tempered(self.normal.value, self.problem.record)[1]

    @cached_property
    def quadratic(self) -> Quadratic:
        return self.problem.quadratic(self.normal, self.point.theta, self.index, self.heat)

    @cached_property
    def minimum(self) -> Minimum:
        if (minimum := self.quadratic.minimise(self.problem.active)) is None:
            raise np.linalg.LinAlgError("no parameters meet the constraints")
        return minimum

    def wider(self, index: Indices) -> Quadratic:
        return self.problem.quadratic(self.local.normal(index), self.point.theta, index, self.heat)

    def merit(self, heat: float) -> float:
        """The loss at that temperature, with the prior. It is infinite where a relation is broken."""
        problem, theta, relations = self.problem, self.point.theta, self.problem.system.relations
        slack = relations.matrix @ theta + relations.offset
        if (
            np.where(relations.equal, np.abs(slack), -slack) > 1e-8 * np.abs(relations.matrix) @ problem.prior_std
        ).any():
            return math.inf
        units = ((theta - problem.prior_mean) / problem.prior_std)[self.index]
        return self.local.value / heat + float(units @ units) / 2

    @property
    def promise(self) -> float:
        """The nats that a whole step is expected to gain."""
        return self.merit(self.heat) - self.minimum.loss

    def moved(self, step: Floats, share: float = 1.0) -> Expansion:
        """After a `share` of a `step` in the active entries, and of the states' step that goes with it.

        Under tight dynamics a straight step can leave the states far from them, so these are then brought back.
        """
        point = self.point
        states = point.states - (self.normal.falls @ np.append(1.0, step)).reshape(point.states.shape)
        end = Point(states, self.quadratic.scatter(self.quadratic.theta + step, point.theta))
        ahead = Expansion(self.problem, point.towards(end, share))
        return ahead.settled() if step.any() and ahead.local.value >= self.local.value else ahead

    def settled(self) -> Expansion:
        """After one step of the states alone, if there are any and that helps."""
        if not self.point.states.size:
            return self
        return min(self, self.moved(np.zeros(len(self.index))), key=lambda own: own.local.value)

    def with_full_hessian(self) -> Quadratic:
        """From differences of the gradient, along each direction that the relations leave free."""
        quadratic = self.quadratic
        steps = PROBE * quadratic.posterior_root(self.problem.active, self.minimum)
        slopes = [self.moved(step).normal.products[0, 1:] / self.heat - quadratic.gradient for step in steps.T]
        size = np.linalg.norm(steps, axis=1) + 1e-300
        return replace(
            quadratic, gram=np.reshape(slopes, steps.T.shape).T @ np.linalg.pinv(steps / size[:, None]) / size
        )
