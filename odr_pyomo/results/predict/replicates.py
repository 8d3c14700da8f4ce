"""The study done again: each run with its own doses, covariates and sample times, and a new subject in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odr_pyomo.objective.likelihood import measurable, sampled
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.predict.draws import Draws, Scenario
from odr_pyomo.results.predict.inputs import on_record
from odr_pyomo.results.predict.new_run import measurement_std

#: The study is repeated so many times, with no more than so many of its runs.
REPLICATES, MOST_RUNS = 100, 200
#: A typical curve has so many times beside those of the samples.
CURVE_POINTS = 120


@dataclass(frozen=True, eq=False)
class Typical:
    """What the model says of a run that does not deviate from its population. It is NaN where it blows up."""

    #: For each run, some times and the columns at them.
    curves: list[tuple[Floats, Floats]]
    #: For each measurement.
    values: Floats


def _draws(result: Analysis, run: int, samples: int, rng: np.random.Generator) -> tuple[Draws, list[int]]:
    """With the places of the measured columns among their names."""
    problem = result.findings.problem
    scenario = Scenario(run, float(problem.record.runs[run].mesh[0]), on_record(result, run), new=True)
    draws = Draws(result.findings, scenario, samples, rng)
    return draws, [draws.names.index(column.name) for column in problem.system.columns]


@kept_on_argument
def typical(result: Analysis) -> Typical:
    curves, values, rng = [], [], np.random.default_rng(0)
    for r, run in enumerate(result.findings.problem.record.runs):
        draws, places = _draws(result, r, 0, rng)
        even = [] if draws.system.discrete else np.linspace(run.mesh[0], run.mesh[-1], CURVE_POINTS)
        times = np.union1d(run.mesh, even)
        curve, best = np.full((len(times), len(places)), np.nan), draws.best(times)
        curve[: len(best)] = best[:, places]
        curves.append((times, curve))
        values.append(curve[np.searchsorted(times, run.time), run.column])
    return Typical(curves, np.concatenate(values))


@kept_on_argument
def replicates(result: Analysis) -> Floats:
    """Measurements × replicates, with noise, and held to any limit of detection. NaN for a run that is left out."""
    findings, record, rng = result.findings, result.findings.problem.record, np.random.default_rng(0)
    values = np.full((len(record.value), REPLICATES), np.nan)
    for r in np.sort(rng.permutation(len(record.runs))[:MOST_RUNS]).tolist():
        run, (draws, places) = record.runs[r], _draws(result, r, REPLICATES, rng)
        times, row = np.unique(run.time, return_inverse=True)
        drawn = np.concatenate([np.empty((0, len(draws.names), REPLICATES)), *draws.drawn(times)])
        reached = row < len(drawn)
        own = np.flatnonzero(record.run_of[record.point] == r)[reached]
        values[own] = drawn[row[reached], np.array(places)[run.column[reached]]]
    measured = values + measurement_std(findings, record.column[:, None], values) * rng.standard_normal(values.shape)
    low, high = measurable(record, len(findings.problem.system.columns))
    for c in range(len(low)):
        if (counted := sampled(findings.problem, c, values[record.column == c], rng)) is not None:
            measured[record.column == c] = counted
    return np.clip(measured, low[record.column, None], high[record.column, None])
