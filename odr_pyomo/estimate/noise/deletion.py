"""Whether a measurement is an outlier, judged by what all the others predict of it.

With h the share of its own fitted value that a measurement decides, and v the variance of that value, the others
miss it by error/(1 − h), and their own doubt is v/(1 − h). So a value that they cannot foretell, such as a peak
in a sparse record or a sample long after the rest, is no outlier however far it lies from their guess.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.form import FEWEST_FOR_SHAPE
from odr_pyomo.estimate.noise.outliers import OUTLIER_THRESHOLD
from odr_pyomo.objective.linearisation import Linearisation, linearise
from odr_pyomo.problem.arrays import Floats, Indices, Mask

#: How often a short column of Gaussian noise may lose a value.
FALSE_ALARM = 1e-3
#: The share of a short column's degrees of freedom that a fit must leave, to be asked for a new outlier.
LEAST_SHARE = 0.5
#: Each suspect costs a solve over the whole mesh, so they are looked at only up to this many numbers in all.
MOST_NUMBERS = 1_000_000


def fitted_variance(here: Linearisation, which: Indices) -> Floats:
    """The posterior variance of the fitted values of some measurements."""
    loss, count = here.loss, len(which)
    point, slot = np.divmod(loss.place[which], loss.variance.shape[1])
    direct, each = slot < loss.states, np.arange(count)
    states, rows = np.zeros((loss.count, loss.states, count)), np.zeros((*loss.variance.shape, count))
    states[point[direct], slot[direct], each[direct]] = rows[point[~direct], slot[~direct], each[~direct]] = 1.0
    whitened = here.factor.whiten((rows + here.band.apply(here.blocks, states)).reshape(-1, count))
    by_theta = here.step.minimum.root.T @ (here.whitened(here.quadratic().index).T @ whitened)
    prior = np.hstack([loss.covariance, loss.variance[:, loss.states :]])[point, slot]
    return np.maximum(prior - prior**2 * (np.sum(whitened**2, axis=0) - np.sum(by_theta**2, axis=0)), 0.0)


@np.errstate(all="ignore")
def confirmed(
    fit: Solution, own: Indices, found: Indices, unit: Floats, std: Floats, aside: Mask, tuned: bool, open_form: bool
) -> Indices:
    """Those of the positions `found`, among the measurements `own` of one column, that are outliers.

    `unit` holds the column's errors in units of `std`, and `aside` marks those that the fit gave no weight.
    The level is either declared or `tuned` to this fit. With an `open_form`, the noise may yet grow with the signal.
    """
    short = len(own) < FEWEST_FOR_SHAPE
    column = int(fit.problem.record.column[int(own[0])])
    if len(found) * fit.point.states.size > MOST_NUMBERS or fit.problem.correlation[column]:
        return found[aside[found]] if short else found
    try:
        here = linearise(fit.problem, fit.point)
        variance = fitted_variance(here, own if short else own[found])
    except np.linalg.LinAlgError:
        return found[aside[found]]
    if not short:
        left = np.maximum(1 - variance / here.loss.std[own[found]] ** 2, 1e-9)
        surprise = np.abs(unit[found]) / left / np.sqrt(1 + variance / left / std[found] ** 2)
        return found[surprise > OUTLIER_THRESHOLD - 1]

    left = np.maximum(1 - variance / here.loss.std[own] ** 2, 1e-9)
    surprise = unit / left / np.sqrt(1 + variance / left / std**2)
    signal = np.abs(fit.problem.record.value[own] - here.loss.errors(fit.point)[own])
    outliers = []
    for j in found[np.argsort(-np.abs(surprise[found]))].tolist():
        others = ~aside & (unit != 0) & (np.arange(len(own)) != j)
        freedom, bar, level = float(left[others].sum()), OUTLIER_THRESHOLD, 1.0
        # A fit that follows the noise leaves errors that say little of its level, or of one more outlier.
        loose = freedom < LEAST_SHARE * others.sum() or fit.problem.process_noise.any()
        if loose and not aside[j]:
            continue
        if tuned:  # the level is itself a guess from the few others
            chance = FALSE_ALARM / (2 * len(own)) * (10 if aside[j] else 1)
            bar = max(bar, -float(stdtrit(max(freedom, LEAST_SHARE * others.sum(), 1.0), chance)))
            squares = np.sum(unit[others] ** 2) - (0 if aside[j] else surprise[j] ** 2 - unit[j] ** 2)
            level = 1.0 if loose else np.sqrt(max(squares, 1e-4 * np.sum(unit[others] ** 2)) / freedom)
        if open_form:  # the largest values may well have the largest errors
            weight = signal**2 + 0.01 * np.mean(signal**2)
            level *= np.sqrt(max(weight[j] * np.sum(unit[others] ** 2) / (unit[others] ** 2 @ weight[others]), 1.0))
        if abs(surprise[j]) > bar * level:
            outliers.append(j)
            if not aside[j]:  # its pull has distorted the other errors
                outliers += [i for i in found.tolist() if aside[i] and i not in outliers]
                break
    return np.array(outliers, dtype=np.intp)
