"""What is said of each run's first states: conditions that hold exactly, and the prior of a run's deviations.

A condition c(x, θ) = 0 is one more row of the loss, with no variance. A deviation's prior is ½(x/spread)², which is
the square of a measurement of zero. Without either, a first state has a flat prior.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.problem import Problem


def condition_points(problem: Problem) -> Mask:
    """Mesh points × conditions: where each holds."""
    record, conditions = problem.record, problem.system.conditions
    held = np.zeros((len(record.times), len(conditions)), dtype=bool)
    for i, condition in enumerate(conditions):
        held[record.edges[:-1], i] = [condition.runs is None or run.name in condition.runs for run in record.runs]
    return held


def first_normaliser(problem: Problem) -> float:
    """What the densities of the conditions and of the deviations add to the normaliser of the measurements."""
    runs = len(problem.record.runs)
    count = np.count_nonzero(condition_points(problem)) + runs * len(problem.spreads)
    return float(count * np.log(2 * np.pi) / 2 + runs * np.log(problem.spreads).sum())


def further_normaliser(problem: Problem, std: np.ndarray) -> float:
    """That, and what the likelihoods add where each measurement was counted as Gaussian with this σ."""
    return first_normaliser(problem) + (problem.working.normaliser(std) if problem.working else 0.0)
