"""The times of events that a state triggers, moved from where the data show them to where soft fits put them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import jumps, landing
from odr_pyomo.errors import InputError, blame
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.starts.initial import begin
from odr_pyomo.estimate.starts.options import with_first_trajectory
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.events import Occurrence
from odr_pyomo.problem.formulas.expressions import derivative, symbol_names, to_text
from odr_pyomo.problem.problem import Run
from odr_pyomo.problem.system import System

#: The fits end once no event moves by this share of the step between samples that holds it.
NEAR, MOST_FITS = 0.03, 8
#: The slack of the tight fits is this many times less than that of the soft ones.
TIGHTER = 30.0


@dataclass(frozen=True, eq=False)
class _Firing:
    """One occurrence, as a fit sees it."""

    run: int
    occurrence: Occurrence
    #: The time from the mesh's instant until the trigger is zero, and how fast the trigger then rises.
    wait: float
    rate: float
    #: The samples on either side, and whether they show a jump, which must then stay between them.
    before: float
    after: float
    jumps: bool

    @property
    def due(self) -> float:
        """Where the mesh should land next. That is never quite on a sample."""
        reach = (-1e-3 if self.jumps else 1.999) * (self.after - self.before)
        return float(np.clip(self.occurrence.time + self.wait, self.before - reach, self.after + reach))


def with_triggers_located(specification: Specification, quick: Fitter) -> Specification:
    _check(specification.system)
    for _ in range(MOST_FITS):
        solution = _fitted(specification, quick)
        if solution.laplace is None:
            break
        firings = list(_firings(solution))
        specification, firings = _with_levels_confined(specification, solution, firings)
        record = specification.record
        runs = (landing.with_events(run, _moved(run, r, firings)) for r, run in enumerate(record.runs))
        specification = replace(specification, record=replace(record, runs=tuple(runs)))
        if all(abs(each.due - each.occurrence.time) <= NEAR * (each.after - each.before) for each in firings):
            break
    return specification


def _fitted(specification: Specification, quick: Fitter) -> Solution:
    """Under soft dynamics, and then under tight ones if those do better."""
    hyper, active, starts = begin(with_first_trajectory(specification, integrated=False), quick)
    soft = quick.fit(hyper.problem(active), starts[0], tolerance=1.0, limit=30)
    tight = quick.fit(replace(hyper, slack=hyper.slack / TIGHTER).problem(active), soft.point, tolerance=0.1, limit=30)
    return tight if tight.score < soft.score else soft


def _check(system: System) -> None:
    with blame("events"):
        if system.coefficients or system.discrete:
            other = "a map" if system.discrete else "terms that are still to be found"
            raise InputError(f"An event with `when` cannot be combined with {other}. Give its `time` instead.")
        for trigger in (event.trigger for event in system.events if event.trigger is not None):
            if jumps.rate_of(system, trigger) == 0:
                raise InputError(f"Under the equations {to_text(trigger)} never changes. Correct `when`, or them.")


def _firings(solution: Solution) -> Iterator[_Firing]:
    problem, system, record = solution.problem, solution.problem.system, solution.problem.record
    along = Evaluation(system, record, solution.point, problem.active)
    shown = {name for column in system.columns for name in symbol_names(column.expression)}

    @np.errstate(all="ignore")
    def at(formula: sp.Expr, point: int) -> float:
        return float(np.nan_to_num(np.broadcast_to(along(formula), along.count)[point]))

    for r, run in enumerate(record.runs):
        samples = np.unique(run.time)
        for own in (o for o in run.events if samples[0] < o.time < samples[-1]):
            if (trigger := system.events[own.event].trigger) is not None:
                point = record.edges[r] + int(np.searchsorted(run.mesh, own.time)) - 1
                before, after = samples[np.searchsorted(samples, own.time) - 1 :][:2].tolist()
                jump = bool(shown & dict(system.events[own.event].changes).keys())
                wait, rate = (at(formula(system, trigger), point) for formula in (jumps.wait, jumps.rate_of))
                yield _Firing(r, own, wait, rate, before, after, jump)


def _with_levels_confined(
    specification: Specification, solution: Solution, firings: list[_Firing]
) -> tuple[Specification, list[_Firing]]:
    """Give a fitted threshold a prior about the values that put each of its jumps between the right two samples.

    A later reset to a higher value fits the same samples, and the loss does not see a jump pass one of them.
    """
    system, parameters = specification.system, list(specification.system.parameters)
    for k, parameter in enumerate(parameters):
        triggers = {n: e.trigger for n, e in enumerate(system.events) if e.trigger is not None}
        slopes = {n: s for n, g in triggers.items() if (s := derivative(g, parameter.symbol)).is_number and s != 0}
        own = [f for f in firings if f.jumps and f.rate and f.occurrence.event in slopes]
        declared = specification.search.declared.get("parameters", {}).get(parameter.name, {})
        if not own or parameter.run is not None or "prior_std" in declared:
            continue
        levers = np.array([-f.rate / float(slopes[f.occurrence.event]) for f in own])
        ends = np.sort(levers[:, None] * [np.subtract((f.before, f.after), f.occurrence.time + f.wait) for f in own])
        low, high, now = ends[:, 0].max(), ends[:, 1].min(), solution.point.theta[len(system.coefficients) + k]
        middle = float(np.clip(now + (low + high) / 2, parameter.lower, parameter.upper))
        watched = [d for d, s in enumerate(system.states) if any(s in symbol_names(triggers[n]) for n in slopes)]
        std = np.hypot((high - low) / 12**0.5, solution.problem.state_std[watched].max() / len(own) ** 0.5)
        parameters[k] = replace(parameter, start=middle, prior_mean=middle, prior_std=float(std), guessed=False)
        later = dict(zip(own, (middle - now) / levers, strict=True))
        firings = [replace(f, wait=f.wait + later.get(f, 0.0)) for f in firings]
    widths = specification.noise.prior_std.copy()
    for k, (new, old) in enumerate(zip(parameters, system.parameters, strict=True), len(system.coefficients)):
        widths[k] = widths[k] if new is old else new.prior_std
    noise = replace(specification.noise, prior_std=widths)
    return replace(specification, system=replace(system, parameters=tuple(parameters)), noise=noise), firings


def _moved(run: Run, number: int, firings: Sequence[_Firing]) -> tuple[Occurrence, ...]:
    due = {each.occurrence: each.due for each in firings if each.run == number}
    last = float(run.time.max())
    return tuple(replace(o, listed=due[o]) if run.time.min() < due.get(o, last) < last else o for o in run.events)
