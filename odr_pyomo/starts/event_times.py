"""Estimated times of events, brought near their values before the search begins.

On one mesh, the loss holds only near the times that the mesh lands on. So a few quick fits come first, each on the
mesh that the last one asks for.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import landing
from odr_pyomo.fitting.fitter import Fitter
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.system import Parameter
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.starts.initial import begin
from odr_pyomo.starts.options import with_first_trajectory

#: They end once no event moves by this share of a usual step between samples.
NEAR, MOST_FITS = 0.03, 12


def with_events_located(specification: Specification, fitter: Fitter) -> Specification:
    """With the starts of the parameters that time an event, and the events themselves, where soft fits put them."""
    system, record = specification.system, specification.record
    timing = set().union(*(symbol_names(event.shift) for event in system.events)) & system.by_symbol.keys()
    if not timing or not specification.search.uses("located_events"):
        return specification
    quick = Fitter(Embedded(), supervision=fitter.supervision.for_worker())
    near, count = NEAR * float(np.median(record.steps[record.steps > 0])), len(system.coefficients)
    lower, upper, now = np.array([(p.lower, p.upper, p.start) for p in system.parameters]).T
    moves = np.array([p.symbol in timing for p in system.parameters])
    best, reach, last = (np.inf, specification), np.ones(len(now)), np.zeros(len(now))
    for _ in range(MOST_FITS):
        hyper, active, starts = begin(with_first_trajectory(specification, integrated=False), quick)
        solution = quick.fit(hyper.problem(active), starts[0], tolerance=1.0, limit=30)
        best = min(best, (solution.evidence, specification), key=lambda pair: pair[0])
        theta = solution.point.theta.copy()
        if solution.laplace is None or landing.with_events_at(system, record, theta, near) is record:
            break
        # From afar each fit falls short, so the steps are stretched for as long as they keep their direction.
        step = (theta[count:] - now) * moves
        reach, last = np.where(step * last > 0, np.minimum(2 * reach, 4.0), 1.0), step
        theta[count:] = now = np.clip(now + reach * step, lower, upper)
        record = landing.with_events_at(system, record, theta, 0.0)
        pairs = zip(system.parameters, now.tolist(), strict=True)
        parameters = tuple(_started_at(p, value) if p.symbol in timing else p for p, value in pairs)
        specification = replace(specification, system=replace(system, parameters=parameters), record=record)
    return best[1]


def _started_at(parameter: Parameter, start: float) -> Parameter:
    """A declared prior stays centred on the declared start."""
    mean = parameter.start if parameter.prior_mean is None and parameter.prior_std else parameter.prior_mean
    return replace(parameter, start=start, guessed=False, prior_mean=mean)
