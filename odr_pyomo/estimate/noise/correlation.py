"""Measurement errors that follow one another: error[i] = ρ · error[i − 1] + an independent part."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.form import FEWEST_FOR_SHAPE
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.noise.measurement import MeasurementNoise
from odr_pyomo.objective.innovations import SIGNIFICANT, WEAKEST
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.loss import Loss, predecessors
from odr_pyomo.problem.arrays import Floats, Indices, Mask

STRONGEST = 0.995
#: Process noise is cut by this factor to see whether correlated errors could take its place.
TIGHTER = 30.0
LOOKS = 5


def lag_one(measurement: MeasurementNoise, errors: Floats) -> tuple[Floats, Mask]:
    """Each column's lag-1 correlation of `errors`, and whether it counts."""
    record, unit = measurement.specification.record, errors / measurement.std
    before = predecessors(record)
    chained = (before >= 0) & (record.point != record.point[before])
    products = np.bincount(record.column, unit * unit[before] * chained)
    squares = np.bincount(record.column, (unit**2 + unit[before] ** 2) / 2 * chained)
    rho = products / np.maximum(squares, 1e-300)
    return rho, (rho > WEAKEST) & (rho * np.sqrt(np.bincount(record.column, chained)) > SIGNIFICANT)


def _open(measurement: MeasurementNoise) -> Mask:
    """The columns whose correlation is estimated. A declared σ is taken to mean independent errors."""
    declared = measurement.specification.noise.columns
    counts = [(len(own), len(np.unique(measurement.specification.record.point[own]))) for own in measurement.members]
    enough = np.array([count == distinct >= FEWEST_FOR_SHAPE for count, distinct in counts])
    record = measurement.specification.record
    enough &= np.bincount(record.column, record.censoring != 0, len(enough)) == 0
    return enough & measurement.unknown & np.array([column.correlation is None for column in declared])


def with_correlation_of(
    measurement: MeasurementNoise, errors: Floats, residual_share: Floats | None = None
) -> MeasurementNoise:
    """With the estimated correlations updated from a fit of that `residual_share`. Without one, columns may gain it."""
    start = residual_share is None
    if not (start or measurement.correlation.any()):
        return measurement
    rho, counts = lag_one(measurement, errors)
    shown = measurement.shown_by(errors, 1.0 if residual_share is None else residual_share)
    chosen = _open(measurement) & shown & (counts if start else measurement.correlation > 0)
    column = measurement.specification.record.column
    if residual_share is not None:
        rho = _unbiased(rho, np.bincount(column), residual_share)
    rho = np.where(chosen, np.clip(rho, 0.01, STRONGEST), measurement.correlation)
    rms = np.sqrt(np.bincount(column, (errors / measurement.std) ** 2) / np.bincount(column)) * measurement.level
    # The independent part is what the data fix best, so it stays as it was tuned.
    level = rms if start else measurement.level * np.sqrt((1 - measurement.correlation**2) / (1 - rho**2))
    return replace(measurement, correlation=rho, level=np.where(chosen, level, measurement.level))


def _unbiased(rho: Floats, count: Indices, residual_share: Floats) -> Floats:
    """The ρ that gives honest error bars, to first order in 1/`count`, from the ρ of a fit's errors.

    The sample correlation is low by 2ρ/N, and by (1 + ρ)/N for each slow degree of freedom that the fit took up.
    A variance grows as (1 − ρ)⁻², so averaging it over the doubt about ρ is worth 1.5 (1 + ρ)/N more.
    """
    shift = (2 * rho + 1.5 * (1 + rho)) / count + (1 + rho) * (1 - residual_share)
    return rho + np.minimum(shift, (1 - rho) / 2)


@np.errstate(all="ignore")
def correlated_alternative(hyper: Hyperparameters, solution: Solution) -> Hyperparameters | None:
    """Tighter dynamics with correlated errors, where the errors under tighter dynamics are correlated."""
    measurement, freed = hyper.measurement, hyper.found_noisy
    if not _open(measurement).any():
        return None
    slack = np.maximum(np.where(freed, hyper.slack / TIGHTER, 0.0), hyper.target)
    tighter = replace(hyper, slack=slack, noisy=hyper.noisy & ~freed)
    # Process noise may have claimed nearly all of a column's errors, so the first look at them is badly weighted.
    point = solution.point
    for _ in range(LOOKS):
        try:
            here = Linearisation(Loss(tighter.problem(solution.active)), point)
            point = here.step.point
        except np.linalg.LinAlgError:
            break
        guess = with_correlation_of(tighter.measurement, here.loss.errors(point))
        if np.allclose(guess.correlation, tighter.measurement.correlation, rtol=0, atol=0.01):
            break
        tighter = replace(tighter, measurement=guess)
    return None if tighter.measurement is measurement else tighter


def mostly_correlated(measurement: MeasurementNoise) -> bool:
    """Whether correlated errors make up most of some column's variance."""
    correlated = np.flatnonzero(measurement.correlation).tolist()
    return any(2 * measurement.level[c] ** 2 > measurement.series(c).value.var() for c in correlated)


def overcounting(rho: float) -> float:
    """How many times too narrow an error bar is, where errors of this correlation are taken as independent."""
    return float(np.sqrt((1 + rho) / (1 - rho)))
