"""The first random law: a drift that was found under constant process noise, with the levels of noise that suit it."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from odr_pyomo.estimate.budget import Budget
from odr_pyomo.estimate.diffusion.fitter import RandomFit, RandomFitter
from odr_pyomo.estimate.diffusion.joint import joint_system
from odr_pyomo.estimate.entries import carried
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.noise.smoothing import first_noise, noise_floor
from odr_pyomo.estimate.priors import COEFFICIENT_WIDTH, PARAMETER_WIDTH
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.filtering.grid import FilterGrid, FilterSetting
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Point, Record

#: The prior probability that a value is wild, if it may then lie anywhere within two spreads.
WILD = 1e-4
#: The first g² that are tried, in units of spread × rate, and the first variances of the errors, in units of what
#: the roughness of the column allows. Then the factors on a parameter of the diffusion that was given no start.
LEVELS, SHARES, FACTORS = np.logspace(-3, 1.5, 7), (0.1, 0.9), np.logspace(-8, 8, 17)
#: The errors of a column are at least this share of its roughness.
FINEST = 0.01
#: The filter's means stay within this many spreads of the path.
MARGIN = 10.0
#: The first lead-in, and the nats to within which the first model is fitted.
FIRST_MEMORY, ROUGHLY = 6, 2.0


def setting_of(hyper: Hyperparameters, record: Record, path: Floats) -> FilterSetting:
    system, noise = hyper.specification.system, hyper.specification.noise
    known = np.array([run.initial for run in record.runs])
    measured = np.isin(np.arange(len(system.states)), system.direct)
    mean, spread = np.where(measured, path.mean(axis=0), path[record.edges[:-1]]), hyper.spread
    far, reach = np.abs(path[record.edges[:-1]] - mean).max(axis=0), np.maximum(spread, hyper.precision)
    for rate, state in system.rates.items():  # smoothing may have erased most of a rate
        d, below = system.states.index(rate), system.states.index(state)
        reach[d] = max(reach[d], reach[below] / record.usual_step / MARGIN)
    wild = [
        0.0 if own.outliers is False else WILD / 4 / hyper.measurement.series(c).value.std()
        for c, own in enumerate(noise.columns)
    ]
    return FilterSetting(
        record=record,
        guess=path,
        first_mean=np.where(np.isnan(known), mean, known),
        first_std=np.maximum(spread, far / 2) * np.isnan(known),
        spread=spread,
        lower=path.min(axis=0) - MARGIN * reach,
        upper=path.max(axis=0) + MARGIN * reach,
        variance=np.nan_to_num(noise.error_bars) ** 2,
        wild=np.array(wild),
    )


@np.errstate(all="ignore")
def first_fit(hyper: Hyperparameters, active: Mask, point: Point, budget: Budget) -> RandomFit | None:
    """The drift `active`, from its `point` on the mesh of `hyper`, with a constant or declared diffusion."""
    specification = hyper.specification
    system, record, n = specification.system, hyper.record, len(specification.system.states)
    series = [hyper.measurement.series(c) for c in range(len(system.columns))]
    rough = np.array([first_noise(own) for own in series]) ** 2
    least = np.maximum(FINEST**2 * rough, np.array([noise_floor(own) for own in series]) ** 2)
    joint = joint_system(specification, record, point.states, least)
    count, added = len(system.coefficients), joint.coefficients[len(system.coefficients) :]
    own = slice(count, len(joint.coefficients))
    evaluate = Evaluation(system, record, point, np.zeros(system.size, dtype=bool))
    outputs, constant = np.array([c.state for c in added], np.intp), np.array([c.term == 1 for c in added], bool)
    sizes = np.sqrt([np.mean(np.square(evaluate(c.term), dtype=float)) or 1.0 for c in added])
    in_diffusion, in_errors = outputs < 2 * n, (outputs >= 2 * n) & (outputs < 2 * n + len(rough))

    def units(squares: Floats) -> Floats:
        correlations = np.full(len(joint.states), 1 / COEFFICIENT_WIDTH)
        return np.concatenate([squares, rough, correlations])[outputs - n] / sizes

    theta, chosen = carried(point.theta, system, joint, 0.0), carried(active, system, joint, False)
    chosen[own] = constant & in_diffusion & np.array([joint.known[d] == 0 for d in outputs], bool)
    chosen = joint.complete(chosen)
    mean, std = carried(hyper.prior_mean, system, joint, 0.0), carried(hyper.prior_std, system, joint, 1.0)
    natural = units(hyper.spread * hyper.rate)
    std[own] = COEFFICIENT_WIDTH * LEVELS[-1] ** in_diffusion * natural
    unit = np.abs(theta) / 100 + 1e-6 * std
    unit[:count] = [hyper.rate[c.state] / _rms(evaluate(c.term)) for c in system.coefficients]
    unit[own] = natural * LEVELS[0] ** in_diffusion
    sampling = record.usual_step
    grid = FilterGrid(system, setting_of(hyper, record, point.states), 1.001 * sampling, FIRST_MEMORY)
    fitter = RandomFitter(joint, grid, mean, std, unit, budget)

    loose = fitter.of_noise & np.array([False] * own.stop + [p.guessed for p in joint.parameters], bool)
    tries = list(
        product(LEVELS if (chosen[own] & in_diffusion).any() else [0], SHARES, FACTORS if loose.any() else [1])
    )
    thetas = np.tile(theta, (len(tries), 1))
    for start, (level, share, factor) in zip(thetas, tries, strict=True):
        start[own] = chosen[own] * natural * np.where(in_errors, share, level)
        for k in np.flatnonzero(loose).tolist():
            start[k] = np.clip(start[k] * factor, joint.parameter(k).lower, joint.parameter(k).upper)
    flat = np.where(fitter.of_noise & ~joint.informed, np.inf, std)
    theta = thetas[replace(fitter, prior_std=flat).losses(chosen, thetas).argmin()]
    std = np.where(loose & ~joint.informed, PARAMETER_WIDTH * np.abs(theta) + 1e-300, std)
    mean, unit = np.where(loose & ~joint.informed, theta, mean), np.where(loose, np.abs(theta) / 100 + 1e-300, unit)
    fitter = replace(fitter, prior_mean=mean, prior_std=std, unit=unit)
    if (fit := fitter.fit(chosen, theta, ROUGHLY, steps=5)) is None:
        return None

    # The candidates of each diffusion are sized by the level that it has turned out to have.
    std, unit = std.copy(), unit.copy()
    unit[own] = units(np.maximum(fit.along[1].mean(axis=1), LEVELS[0] * hyper.spread * hyper.rate))
    far = np.maximum(np.abs(point.states.mean(axis=0)) / hyper.spread, 1.0).max()
    std[own] = COEFFICIENT_WIDTH * unit[own] * far**in_diffusion
    return replace(fitter, prior_std=std, unit=unit).suited_to(fit).fit(chosen, fit.theta, ROUGHLY, steps=3)


def _rms(values: Floats) -> float:
    squares = np.atleast_1d(values) ** 2.0
    return float(np.sqrt(np.nanmean(np.where(np.isfinite(squares), squares, 0.0)))) or 1.0
