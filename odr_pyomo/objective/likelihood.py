"""Any likelihood as least squares, by Fisher scoring.

About the fitted values μ, each measurement's −log p is replaced by ½((z − h)/σ)², which has the same slope at
h = μ and the expected curvature. A fit that returns to its own μ is therefore a minimum of −log p itself, and the
Gauss-Newton matrix is the Fisher information. So every solver of least squares serves, and so does the evidence.

A censored value's −log p is −log Φ(u), where u is the number of σ's by which μ lies on the right side of its limit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.experiment import Working
from odr_pyomo.problem.likelihoods import Likelihood, Normal
from odr_pyomo.problem.problem import Problem, Record
from odr_pyomo.problem.system import System

#: A censored value far beyond its limit says nothing, and keeps this share of a measurement's weight.
LEAST_WEIGHT = 1e-5
#: An ignored value is held to the last fit with this multiple of its neighbours' σ. Its own error may be so
#: large that the factorisation would lose every digit.
IGNORED = 300.0
#: A likelihood gives the slope of −log p. The curvature is a difference over this share of σ, or of a smaller mean.
DIFFERENCE = 1e-4


def members(system: System, record: Record, scale: Floats) -> Iterator[tuple[Likelihood, Indices]]:
    """Each likelihood, with the measurements that follow it."""
    for c, column in enumerate(system.columns):
        if len(own := np.flatnonzero((record.column == c) & np.isfinite(scale))):
            yield column.likelihood or Normal(), own


def expansion(
    likelihood: Likelihood, y: Floats, side: Indices, mean: Floats, scale: Floats
) -> tuple[Floats, Floats, Floats]:
    """−log p at `mean`, and the working value and variance there. `side` is −1 below the limit y, and 1 above it."""
    at = np.maximum(mean, likelihood.least_mean(y))
    cost = np.array(likelihood.negative_log(y, at, scale, np.log))
    value, variance = np.array(likelihood.working(y, at, scale)), np.array(likelihood.variance(at, scale))
    if len(own := np.flatnonzero(side)):
        u = -side[own] * likelihood.standardised(y[own], at[own], scale[own], np.log)
        cost[own] = -log_ndtr(u)
        hazard = np.exp(cost[own] - u**2 / 2) / np.sqrt(2 * np.pi)
        hazard = np.where(u < -1e3, -u - 1 / np.minimum(u, -1), hazard)  # the exponent has lost its digits there
        weight = np.clip(hazard * (hazard + u), LEAST_WEIGHT, 1.0)
        value[own] = at[own] + side[own] * np.sqrt(variance[own]) * hazard / weight
        variance[own] /= weight
    return cost + (mean - at) * (mean + at - 2 * value) / (2 * variance), value, variance


def saturated(likelihood: Likelihood, y: Floats, side: Indices, scale: Floats) -> Floats:
    """−log p of each measurement under a perfect fit."""
    return np.where(side == 0, expansion(likelihood, y, 0 * side, y, scale)[0], 0.0)


@np.errstate(all="ignore")
def working_data(system: System, record: Record, scale: Floats, mean: Floats, std: Floats) -> Working | None:
    """The least-squares problem about `mean`, or None where all is least squares. `std` is of the plain values."""
    if np.isnan(scale).all():
        return None
    value, width, offset, best = record.value.copy(), std.copy(), 0.0, 0.0
    for likelihood, own in members(system, record, scale):
        y, side = record.value[own], record.censoring[own]
        cost, value[own], variance = expansion(likelihood, y, side, mean[own], scale[own])
        perfect, width[own] = saturated(likelihood, y, side, scale[own]), np.sqrt(variance)
        offset += np.sum(cost - perfect - (value[own] - mean[own]) ** 2 / (2 * variance))
        best += perfect.sum()
    ignored = np.isinf(scale)
    for c in np.unique(record.column[ignored]):
        aside, kept = (np.flatnonzero((record.column == c) & which) for which in (ignored, ~ignored))
        width[aside] = IGNORED * np.interp(aside, kept, std[kept])
    value[ignored] = mean[ignored]
    best += Normal().negative_log(std[ignored], 0.0, std[ignored], np.log).sum()  # as for any other outlier
    return Working(scale, mean, value, width, float(offset), float(best))


def about(problem: Problem, mean: Floats) -> Problem:
    """`problem` with its working data made about other fitted values."""
    if problem.working is None:
        return problem
    working = working_data(problem.system, problem.record, problem.working.scale, mean, problem.measurement_std)
    return replace(problem, working=working)


@np.errstate(all="ignore")
def negative_logs(problem: Problem, fitted: Floats) -> Floats:
    """−log p of each measurement, with its constants, taking the errors as independent. Zero for an ignored one."""
    record = problem.record
    costs = Normal().negative_log(record.value, fitted, problem.measurement_std, np.log)
    if problem.working is not None:
        scale = problem.working.scale
        for likelihood, own in members(problem.system, record, scale):
            costs[own] = expansion(likelihood, record.value[own], record.censoring[own], fitted[own], scale[own])[0]
        costs[np.isinf(scale)] = 0.0
    return costs


@np.errstate(all="ignore")
def excess_curvature(problem: Problem, fitted: Floats) -> Floats:
    """The curvature of each measurement's −log p in its fitted value, less that of the square which stands for it."""
    record, working, excess = problem.record, problem.working, np.zeros(len(fitted))
    assert working is not None
    for likelihood, own in members(problem.system, record, working.scale):
        step, slopes = DIFFERENCE * np.minimum(working.std[own], np.abs(fitted[own]) + working.std[own] / 1e3), []
        for mean in (fitted[own] - step, fitted[own] + step):
            _, value, variance = expansion(
                likelihood, record.value[own], record.censoring[own], mean, working.scale[own]
            )
            slopes.append((mean - value) / variance)
        excess[own] = (slopes[1] - slopes[0]) / (2 * step) - working.std[own] ** -2
    return excess


def column_scale(problem: Problem, column: int) -> float:
    """The scale of the likelihood of a column that has one."""
    assert problem.working is not None
    scales = problem.working.scale[problem.record.column == column]
    return float(np.median(scales[np.isfinite(scales)]))


def measurable(record: Record, columns: int) -> Floats:
    """The least and the greatest value that each column can show, where its censored values share one limit."""
    ends = np.repeat([[-np.inf], [np.inf]], columns, axis=1)
    for end, side in zip(ends, (-1, 1), strict=True):
        for c in range(columns):
            if len(limits := np.unique(record.value[(record.column == c) & (record.censoring == side)])) == 1:
                end[c] = limits[0]
    return ends


def sampled(problem: Problem, column: int, fitted: Floats, rng: np.random.Generator) -> Floats | None:
    """New measurements of a column about the values `fitted`, or None where its noise is Gaussian."""
    if (likelihood := problem.system.columns[column].likelihood) is None:
        return None
    finite = np.isfinite(fitted)
    scale = np.full(np.shape(fitted), column_scale(problem, column))
    return np.where(finite, likelihood.sample(rng, np.where(finite, fitted, 0.0), scale), np.nan)
