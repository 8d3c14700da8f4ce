"""The loss as NumPy residuals.

A column that measures one state with independent errors is folded into X̂ and its variance Σ. Any other
column becomes extra rows beside those of η, so each mesh point has one block of rows:

    rows = (derivative·X − average·f, whitener·(h − y))        each row = its σ × a unit residual

Of the residual `blocks`, exact rows come last with σ = 0, and normal ones are folded in like measurements of zero.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from odr_pyomo.discretisation.rules import operators
from odr_pyomo.objective.blocks import HALF_LOG_2PI, blocks_of, further_normaliser
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.likelihood import working_data
from odr_pyomo.objective.linalg.banded import Band, RowGroup
from odr_pyomo.objective.linalg.correlated import Correlated
from odr_pyomo.objective.linalg.wide import WideBand
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Point, Problem, Record

#: An unmeasured entry has this multiple of its state's variance, about the current iterate. Standard errors
#: are right to 1e-4 from 1e4 to 1e8; beyond that the factorisation loses too many digits.
UNMEASURED = 1e6
#: A stiff rule's factorisation bears more, and its meshes have more such entries.
UNMEASURED_WHEN_STIFF = 1e8
#: With more mesh points than this, only one mesh keeps its tables, which take 1 kB a point.
ONE_BAND = 50_000


def as_rows(problem: Problem) -> Mask:
    """The columns that are rows of their own."""
    return (problem.system.direct < 0) | problem.system.drifting | (problem.correlation > 0)


def predecessors(record: Record) -> Indices:
    """For each measurement, the one before it in its column and run. A long gap cuts the chain, with -1."""
    gaps = np.diff(record.point, prepend=0)
    same = (np.diff(record.column, prepend=-1) == 0) & (np.diff(record.run_of[record.point], prepend=-1) == 0)
    for c in np.unique(record.column[same]):
        own = record.column == c
        same[own] &= gaps[own] <= 3 * np.median(gaps[own & same])
    return np.where(same, np.arange(len(gaps)) - 1, -1)


def innovation_std(problem: Problem) -> Floats:
    """For each measurement, the σ of the part of its error that the one before does not predict."""
    if not problem.correlation.any():
        return problem.measurement_std
    rho = problem.correlation[problem.record.column] * (predecessors(problem.record) >= 0)
    return problem.measurement_std * np.sqrt(1 - rho**2)


class Loss:
    """Everything about a problem's loss that does not depend on the point."""

    def __init__(self, problem: Problem, unfolded: bool = False) -> None:
        """With `unfolded`, every column is a row of its own. The loss is the same."""
        system, record = problem.system, problem.record
        self.problem, self.operators = problem, operators(record)
        self.count, self.states = len(record.times), len(system.states)
        self.row_columns = np.flatnonzero(as_rows(problem) | unfolded)
        self.observed = [system.columns[c].expression for c in self.row_columns]
        blocks = blocks_of(problem).values()
        exact = [block for block in blocks if block.covariance is None]
        last = slice(self.states + len(self.observed), None)
        self.observed += [formula for block in exact for formula in block.formulas]
        self.noisy = np.flatnonzero(problem.process_noise > 0)

        # Replicates merge into their weighted mean, and their scatter about it is a constant.
        slot = system.direct.copy()
        slot[self.row_columns] = self.states + np.arange(len(self.row_columns))
        shape = (self.count, self.states + len(self.observed))
        self.place = record.point * shape[1] + slot[record.column]
        self.std, value, offset = innovation_std(problem), record.value, 0.0
        if (working := problem.working) is not None:
            self.std = np.where(np.isnan(working.scale), self.std, working.std)
            value, offset = working.value, working.offset
        weight = self.std**-2
        precision = np.bincount(self.place, weight, shape[0] * shape[1]).reshape(shape).astype(float, copy=False)
        if exact:
            precision[:, last] = np.hstack([block.held for block in exact])
        normal = [(b.covariance, b.points, b.states) for b in blocks if b.covariance is not None]
        for omega, points, states in normal:
            precision[np.ix_(points, states)] += 1 / omega.diagonal()
        self.measured = precision > 0
        variance = 1 / np.where(self.measured, precision, 1.0)
        mean = np.bincount(self.place, weight * value, precision.size).reshape(shape) * variance
        self.scatter = float(weight @ (value - mean.ravel()[self.place]) ** 2) / 2 + offset
        self.scatter += sum(float(np.sum(mean[np.ix_(*place)] ** 2 / omega.diagonal())) / 2 for omega, *place in normal)
        variance[:, last] = ~self.measured[:, last]

        own = slice(self.states)
        self.known = ~np.isnan(record.known)
        self.precision, self.mean, self.targets = precision[:, own], mean[:, own], mean[:, self.states :]
        #: The variance that gives each entry its scale, and Σ itself.
        self.reference = np.where(self.measured[:, own], variance[:, own], problem.state_std**2)
        wide = UNMEASURED_WHEN_STIFF if self.operators.scheme.stiff else UNMEASURED
        self.covariance = np.where(self.measured[:, own], 1.0, wide) * self.reference * ~self.known
        variance[:, own] = np.where(self.operators.live[:, None], problem.dynamics_std**2, 1.0)
        #: Of each row. One that does not exist is zero, with unit variance.
        self.variance = variance
        #: Where Σ is not diagonal.
        self.correlated = [Correlated(*own, self.states) for own in normal if np.triu(own[0], 1).any()]

    @cached_property
    def band(self) -> Band:
        problem = self.problem
        key = (problem.record, self.states, tuple(self.row_columns), len(self.observed), tuple(problem.correlation))
        return problem.system.cache.recent(Band, key, self._new_band, 1 if self.count > ONE_BAND else 4)

    def _new_band(self) -> Band:
        groups = [RowGroup(slice(0, self.states), (self.operators.derivative, self.operators.average))]
        if self.problem.correlation.any():
            exact = len(self.observed) - len(self.row_columns)
            places = enumerate([*self.row_columns.tolist(), *[-1] * exact], self.states)
            groups += [RowGroup(slice(i, i + 1), (self._whitener(c),)) for i, c in places]
        elif self.observed:
            rows = slice(self.states, self.states + len(self.observed))
            groups.append(RowGroup(rows, (sparse.eye_array(self.count, format="csr"),)))
        return Band(groups)

    def _whitener(self, column: int) -> sparse.csr_array:
        record, before = self.problem.record, predecessors(self.problem.record)
        chained = np.flatnonzero((record.column == column) & (before >= 0) & (self.problem.correlation[column] > 0))
        weights = np.full(len(chained), self.problem.correlation[column])
        lag = sparse.csr_array((weights, (record.point[chained], record.point[chained - 1])), (self.count,) * 2)
        return sparse.eye_array(self.count, format="csr") - lag

    def band_at(self, evaluation: Evaluation) -> Band:
        """The structure of G at a point. A variable that reads X at earlier points widens it."""
        if not evaluation.earlier:
            return self.band
        block, free = self.variance.shape[1], ~self.known.ravel()
        total = sparse.csr_array((self.variance.size, self.known.size))
        for variable, matrix in evaluation.earlier.items():
            slopes = np.zeros((block, self.count))
            for output, slope in evaluation.by_names(variable):
                slopes[output] += np.where(self.measured[:, output], slope, 0.0) if output >= self.states else -slope
            for output in np.flatnonzero(slopes.any(axis=1)).tolist():
                rows = (self._operator(output) @ sparse.diags_array(slopes[output]) @ matrix).tocoo()
                total += sparse.csr_array(
                    (rows.data * free[rows.col], (rows.row * block + output, rows.col)), total.shape
                )
        return WideBand(self.band, total)

    def evaluate(self, point: Point) -> Evaluation:
        problem = self.problem
        return Evaluation(problem.system, problem.record, point, problem.active, self.observed)

    def _operator(self, output: int) -> sparse.csr_array:
        if output < self.states:
            return self.operators.average
        return self.band.groups[min(1 + output - self.states, len(self.band.groups) - 1)].operators[0]

    def to_rows(self, output: int, values: Floats) -> Floats:
        """How one output of an `Evaluation` (points × any number) enters its rows."""
        if output < self.states:
            return -(self._operator(output) @ values)
        return self._operator(output) @ np.where(self.measured[:, output, None], values, 0.0)

    def output_weights(self, multipliers: Floats) -> Floats:
        """The weight that λ·rows gives to each output at each point."""
        weights = np.transpose([self._operator(i).T @ own for i, own in enumerate(multipliers.T)])
        return weights * np.where(np.arange(weights.shape[1]) < self.states, -1.0, self.measured)

    def rows(self, point: Point, evaluation: Evaluation) -> Floats:
        """Points × rows."""
        values = evaluation.values
        eta = self.operators.derivative @ point.states + self.to_rows(0, values[:, : self.states])
        misfit = values[:, self.states :] - self.targets
        return np.hstack([eta, *(self.to_rows(self.states + i, m[:, None]) for i, m in enumerate(misfit.T))])

    @np.errstate(all="ignore")
    def jacobian(self, evaluation: Evaluation, index: Indices) -> Floats:
        """The slopes of the rows (flat) by the entries `index` of θ. An undefined term counts as zero."""
        parts = [(i, output, v) for i, k in enumerate(index) for output, v in evaluation.by_theta(k)]
        transposed = np.zeros((len(index), self.count, self.variance.shape[1]))
        # All of f shares one operator, and each observation has its own.
        for first in {0, *(output for _, output, _ in parts if output >= self.states)}:
            group = [part for part in parts if (part[1] == first if first else part[1] < self.states)]
            values = np.empty((self.count, len(group)))
            for j, (_, _, value) in enumerate(group):
                values[:, j] = value
            for (i, output, _), column in zip(group, self.to_rows(first, values).T, strict=True):
                transposed[i, :, output] += column
        columns = transposed.reshape(len(index), self.variance.size)
        columns[~np.isfinite(columns.sum(axis=1))] = 0.0
        return columns.T

    def errors(self, point: Point) -> Floats:
        """Each measurement minus its fitted value."""
        fitted = np.hstack(
            [point.states, self.evaluate(point).values[:, self.states :]] if self.observed else [point.states]
        )
        return self.problem.record.value - fitted.ravel()[self.place]

    def misfit(self, states: Floats) -> float:
        """The part of the loss that is a function of X alone."""
        coupled = sum(own.loss(states) for own in self.correlated)
        return self.scatter + float(np.vdot(self.precision, (states - self.mean) ** 2)) / 2 + coupled

    def correlate(self, shifts: Floats) -> Floats:
        """Σv, from `shifts` (flat X × columns) that are v times `covariance`. They are overwritten."""
        for own in self.correlated:
            own.correlate(shifts, self.covariance)
        return shifts

    def prior(self, theta: Floats) -> float:
        problem = self.problem
        units = ((theta - problem.prior_mean) / problem.prior_std)[problem.active]
        return float((units**2).sum()) / 2 + self.tangent(theta)

    def tangent(self, theta: Floats) -> float:
        return self.problem.tangent(theta) if self.problem.tangent else 0.0

    @property
    def half_weights(self) -> Floats:
        """The weights of div f in the volume term: under the default rule, those of ½ ∫ · dt."""
        return self.operators.volume

    def divergence(self, evaluation: Evaluation) -> float:
        """½ ∫ div f dt over the states with process noise, between the jumps of f."""
        if not len(self.noisy):
            return 0.0
        weighted = np.array([evaluation.own_slope(d) for d in self.noisy.tolist()]) * self.half_weights
        return float(self.operators.scheme.volume_term(weighted).sum())

    def divergence_weights(self, evaluation: Evaluation, d: int) -> Floats:
        """The derivative of `divergence` by ∂f_d/∂x_d at each point."""
        if not self.operators.scheme.stiff:
            return self.half_weights
        return self.half_weights * (1 + (evaluation.own_slope(d) * self.half_weights) ** 2) ** -1.5

    @cached_property
    def normaliser(self) -> float:
        """The terms of the full marginal that depend on neither the model nor the point."""
        free, steps = ~self.known, self.operators.steps
        observed = self.variance[:, self.states :][self.measured[:, self.states :]]
        observed = observed[observed > 0]  # not the exact rows
        logs = np.log(self.std).sum() - np.log(observed).sum() / 2 - np.log(self.covariance[free]).sum() / 2
        logs += further_normaliser(self.problem, self.std) - sum(
            own.half_log_det(self.covariance) for own in self.correlated
        )
        count = len(self.std) - np.count_nonzero(free) + self.states * len(steps)
        return float(logs + self.states * np.log(steps).sum() + count * HALF_LOG_2PI)


def loss_of(problem: Problem) -> Loss:
    """The `Loss` of a problem. A solve asks for the same one many times."""
    return problem.system.cache.recent(Loss, (problem,), lambda: Loss(problem), 2)


@np.errstate(all="ignore")
def weighted_at(problem: Problem, point: Point, scale: Floats) -> Problem:
    """`problem` with working data that are made about `point` itself, for likelihoods of that `scale`."""
    record = problem.record
    fitted = record.value - Loss(problem).errors(point)
    return replace(problem, working=working_data(problem.system, record, scale, fitted, problem.measurement_std))
