"""Starting values of θ: as declared, from the data's scales where none is, and drawn at random about both."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.scales import scales, typical
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Point, Record

#: Random starts lie within this factor of the declared ones, and within the other of those from the data's scales.
ABOUT_DECLARED, ABOUT_SCALES = 10.0, 30.0
#: The share of draws in which a parameter of unknown sign takes the other one.
OTHER_SIGN = 0.25


def adjustable(specification: Specification) -> Mask:
    """The entries of θ whose start may be chosen: parameters that are neither candidates nor held."""
    system = specification.system
    return ~system.selectable & (np.isnan(specification.noise.prior_std) | system.informed)


def from_scales(specification: Specification, theta: Floats, entries: Mask) -> Floats:
    """`theta` with those `entries` at the size that the data suggest, unless a prior is declared."""
    system, theta = specification.system, theta.copy()
    for k in np.flatnonzero(entries & adjustable(specification) & ~system.informed).tolist():
        theta[k] = typical(system.parameter(k), scales(system, specification.record)[k])
    return theta


def first_theta(specification: Specification) -> Floats:
    """The declared starts. A missing one is one, unless the data's scales are far from that."""
    system = specification.system
    theta = system.start
    guessed = np.array([False] * len(system.coefficients) + [p.guessed for p in system.parameters], dtype=bool)
    sized = from_scales(specification, theta, guessed)
    return np.where((np.abs(sized) > 3 * np.abs(theta)) | (np.abs(theta) > 3 * np.abs(sized)), sized, theta)


def drawn(specification: Specification, count: int) -> list[Floats]:
    """The first θ, that from the data's scales, and then random ones about each in turn. More only adds to them."""
    system, first = specification.system, first_theta(specification)
    centres = first, from_scales(specification, first, np.ones(system.size, dtype=bool))
    thetas = list({centre.tobytes(): centre for centre in centres}.values())[:count]
    for number in range(count - len(thetas)):
        rng, theta, by_scale = np.random.default_rng(number), first.copy(), number % 3 == 2
        for symbol in (s for s, entries in system.by_symbol.items() if adjustable(specification)[entries[0]]):
            place, sign = rng.random(2)
            for k in system.by_symbol[symbol]:
                parameter = system.parameter(k)
                lower, upper, wide = parameter.lower, parameter.upper, by_scale or parameter.guessed
                if math.isfinite(upper - lower) and not parameter.log and (wide or not first[k]):
                    theta[k] = lower + place * (upper - lower)
                    continue
                centre = centres[by_scale][k] or centres[1][k] or parameter.prior_std or 1.0
                centre *= -1 if (wide or not first[k]) and sign < OTHER_SIGN and lower < 0 < upper else 1
                least, most = (max(lower, 0.0), upper) if centre > 0 else (max(-upper, 0.0), -lower)
                factor = ABOUT_SCALES if wide else ABOUT_DECLARED
                low, high = max(min(abs(centre), most) / factor, least), min(abs(centre) * factor, most)
                theta[k] = math.copysign(low * (high / low) ** place, centre)
        thetas.append(theta)
    return thetas


def started_at(specification: Specification, point: Point, record: Record) -> Specification:
    """With the starts of the parameters, and the guesses of the first states, taken from `point` on `record`."""
    system, own = specification.system, specification.record
    movable, count = adjustable(specification), len(system.coefficients)
    parameters = []
    for k, parameter in enumerate(system.parameters, count):
        # A declared prior is centred on the declared start.
        mean = parameter.start if parameter.prior_mean is None and system.informed[k] else parameter.prior_mean
        moved = replace(parameter, start=float(point.theta[k]), guessed=False, prior_mean=mean)
        parameters.append(moved if movable[k] else parameter)
    firsts = point.states[record.edges[:-1]]
    runs = tuple(replace(run, guess=first) for run, first in zip(own.runs, firsts, strict=True))
    return replace(specification, system=replace(system, parameters=tuple(parameters)), record=replace(own, runs=runs))
