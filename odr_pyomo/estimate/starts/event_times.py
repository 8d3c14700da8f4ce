"""Estimated times of events, brought near their values before the search begins.

On one mesh, the loss holds only near the times that the mesh lands on. So a few quick fits come first, each on the
mesh that the last one asks for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import landing
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.starts.initial import begin, shoots, smoothed
from odr_pyomo.estimate.starts.options import with_first_trajectory
from odr_pyomo.estimate.starts.triggers import with_triggers_located
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.system import Parameter, System
from odr_pyomo.solvers.embedded import Embedded

#: They end once no event moves by this share of a usual step between samples.
NEAR, MOST_FITS = 0.03, 12


def with_events_located(specification: Specification, fitter: Fitter) -> Specification:
    """With the starts of the parameters that time an event, and the events themselves, where soft fits put them."""
    timing, quick = _timing(specification.system), Fitter(Embedded(), supervision=fitter.supervision.for_worker())
    if any(event.trigger is not None for event in specification.system.events):
        specification = with_triggers_located(specification, quick)
    if not timing or not specification.search.uses("located_events"):
        return specification
    if specification.system.effects and shoots(*smoothed(specification)[::2]):
        return specification  # the shooting of a population moves the events itself
    best = _descended(specification, quick)
    for number in range(len(specification.system.events)):
        for moved in _other_starts(*best, number):
            best = min(best, _descended(moved, quick), key=lambda pair: pair[0].score)
    return best[1]


def _timing(system: System) -> set[str]:
    return set().union(*map(symbol_names, system.time_shifts)) & system.by_symbol.keys()


def _descended(specification: Specification, quick: Fitter) -> tuple[Solution, Specification]:
    """The best of the fits on the way to the nearest optimum, and where it began."""
    system = specification.system
    near, count, fits = NEAR * specification.record.usual_step, len(system.coefficients), []
    lower, upper, now = np.array([(p.lower, p.upper, p.start) for p in system.parameters]).T
    moves = np.array([p.symbol in _timing(system) for p in system.parameters])
    reach, last = np.ones(len(now)), np.zeros(len(now))
    for _ in range(MOST_FITS):
        hyper, active, starts = begin(with_first_trajectory(specification, integrated=False), quick)
        solution = quick.fit(hyper.problem(active), starts[0], tolerance=1.0, limit=30)
        fits.append((solution, specification))
        theta, record = solution.point.theta, specification.record
        if solution.laplace is None or landing.with_events_at(system, record, theta, near) is record:
            break
        # From afar each fit falls short, so the steps are stretched for as long as they keep their direction.
        step = (theta[count:] - now) * moves
        reach, last = np.where(step * last > 0, np.minimum(2 * reach, 4.0), 1.0), step
        now = np.clip(now + reach * step, lower, upper)
        specification = _moved(specification, now)
    return min(fits, key=lambda pair: pair[0].score)


def _other_starts(solution: Solution, specification: Specification, number: int) -> Iterator[Specification]:
    """With one event as early as may be, and where the equations of its states are most wrong.

    No slope leads to a dose from after the peak that it causes, nor to a kick from a swing away.
    """
    system, event, mesh = specification.system, specification.system.events[number], solution.problem.record
    found = [(r, o.listed) for r, run in enumerate(specification.record.runs) for o in run.events if o.event == number]
    own = [k for k, p in enumerate(system.parameters) if p.symbol == str(event.shift)]
    if len(own) != 1 or not found:
        return
    (r, listed), samples = found[0], np.unique(specification.record.runs[found[0][0]].time)
    begins = max(listed, samples[0])
    times = [(begins + later) / 2 for later in samples[samples > begins][:1]]
    if solution.laplace and len({r for r, _ in found}) == len(found):
        changed, span = [system.states.index(name) for name, _ in event.changes], mesh.spans[r]
        wrong = linearise(solution.problem, solution.point).rows[span, changed] * mesh.steps[span, None]
        worst = mesh.edges[r] + np.argmax(np.sum((wrong / (wrong.std(axis=0) + 1e-300)) ** 2, axis=1))
        times.append(mesh.times[worst] + mesh.steps[worst] / 2)
    values, parameter = np.array([p.start for p in system.parameters]), system.parameters[own[0]]
    for shift in (time - listed for time in times if parameter.lower < time - listed < parameter.upper):
        yield _moved(specification, np.where(np.arange(len(values)) == own[0], shift, values))


def _moved(specification: Specification, values: Floats) -> Specification:
    """With the parameters that time an event started at their `values`, and the events put there."""
    system, timing = specification.system, _timing(specification.system)
    theta = np.append(np.zeros(len(system.coefficients)), values)
    record = landing.with_events_at(system, specification.record, theta, 0.0)
    pairs = zip(system.parameters, values.tolist(), strict=True)
    parameters = tuple(_started_at(p, value) if p.symbol in timing else p for p, value in pairs)
    return replace(specification, system=replace(system, parameters=parameters), record=record)


def _started_at(parameter: Parameter, start: float) -> Parameter:
    """A declared prior stays centred on the declared start."""
    mean = parameter.start if parameter.prior_mean is None and parameter.prior_std else parameter.prior_mean
    return replace(parameter, start=start, guessed=False, prior_mean=mean)
