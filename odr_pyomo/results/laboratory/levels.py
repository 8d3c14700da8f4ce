"""The levels that a fit estimates beside θ: of measurement noise, of process noise, and of a population.

A Gaussian measurement has the variance  additive² + (proportional × signal)².  The standard errors come from the
curvature of the evidence in the logarithms of the levels, with θ and the states integrated out.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from odr_pyomo.estimate.fitter import from_point
from odr_pyomo.estimate.noise.population import Deviations
from odr_pyomo.estimate.reweighting import fitted_values
from odr_pyomo.objective.likelihood import about, column_scale
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.experiment import correlated_pairs
from odr_pyomo.problem.problem import Problem
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.statistics import declared_noise
from odr_pyomo.search import start_values
from odr_pyomo.solvers.runtime.workers import one_thread

#: The step of the difference quotients, in the logarithm of a level.
STEP = 0.02
#: Each pair of levels takes a factorisation, so their trade-offs count only up to this many numbers in all.
MOST_NUMBERS = 500_000
#: A level whose logarithm is less certain than this has no standard error.
VAGUEST = 3.0
#: The kinds of level that describe a population.
POPULATION = ("spread", "correlation")


@dataclass(frozen=True, eq=False)
class Level:
    #: "noise", "process_noise", "spread", or the "correlation" r of two effects, whose level is (1 + r) / (1 − r).
    kind: str
    #: The column, state or parameter, and its place among the system's columns, states, effects or their pairs.
    of: str
    place: int
    value: float
    #: Of noise: "additive", "proportional", "correlation", or the parameter of a likelihood.
    part: str | None = None
    #: The variance of each measurement that grows with this level's square.
    variance: Floats = field(default_factory=lambda: np.zeros(0))
    #: Whether it is all the noise of its measurements.
    alone: bool = False
    run: str | None = None

    @property
    def name(self) -> str:
        plain = self.part == "additive" and self.alone
        return f"{self.kind}[{', '.join(filter(None, [self.of, None if plain else self.part, self.run]))}]"

    def shown(self, problem: Problem, value: Any, back: bool = False) -> Any:
        """`value` as users know it, or `back` from that. A likelihood's parameter need not be its scale."""
        if self.kind == "correlation":
            return to_odds(value) if back else from_odds(value)
        likelihood = problem.system.columns[self.place].likelihood if self.kind == "noise" else None
        return value if likelihood is None else likelihood.to_scale(value) if back else likelihood.from_scale(value)


def to_odds(correlation: Any) -> Any:
    return (1 + correlation) / (1 - correlation)


def from_odds(odds: Any) -> Any:
    return (odds - 1) / (odds + 1)


@kept_on_argument
@np.errstate(all="ignore")
def levels(result: Analysis) -> tuple[Level, ...]:
    """Those that were not declared."""
    problem, system, declared = result.findings.problem, result.findings.problem.system, result.settings.get("noise")
    if result.findings.solver_note == start_values.NOTE:
        return ()
    given = declared.get("dynamics") if isinstance(declared, Mapping) else None
    known = [0.0, *(given.values() if isinstance(given, Mapping) else [given])]
    effects = enumerate(zip(system.effects, problem.spreads, strict=True))
    used = ((e, own, s) for e, (own, s) in effects if own.spread is None and problem.active[system.names.index(own.of)])
    names = (", ".join(system.effects[e].of for e in pair) for pair in correlated_pairs(system.effects))
    pairs = enumerate(zip(names, problem.effect_correlations, strict=True))
    return (
        *(Level("spread", effect.of, e, float(spread)) for e, effect, spread in used),
        *(Level("correlation", of, place, to_odds(r)) for place, (of, r) in pairs),
        *_of_measurements(result),
        *(
            Level("process_noise", system.states[d], d, q)
            for d, q in enumerate(problem.process_noise)
            if q not in known
        ),
    )


def _of_measurements(result: Analysis) -> Iterator[Level]:
    findings, settings, problem = result.findings, result.settings, result.findings.problem
    record, shared = problem.record, list[Level]()
    whole, run_of = problem.measurement_std**2, record.run_of[record.point]
    whole[findings.outliers] = 0.0
    for c, entry in enumerate(declared_noise(problem.system, settings)):
        column = problem.system.columns[c]
        variance, likelihood, share = whole * (record.column == c), column.likelihood, findings.proportional[c]
        level = Level("noise", column.name, c, float(findings.noise[c]), "additive", variance, alone=True)
        if entry.keys() & {"std", "relative", getattr(likelihood, "parameter", "")}:
            pass
        elif likelihood is not None:
            if likelihood.parameter:
                yield replace(level, value=column_scale(problem, c), part=likelihood.parameter)
        elif settings.get("shared_noise"):
            shared.append(level)
        elif share:
            floor = np.minimum(variance, (1 - share) * level.value**2)
            power = np.sum(fitted_values(problem, findings.point)[variance > 0] ** 2)
            growing = replace(level, value=float(np.sqrt(np.sum(variance - floor) / power)), part="proportional")
            if entry.get("kind") != "proportional":
                yield replace(level, value=level.value * (1 - share) ** 0.5, variance=floor, alone=False)
                growing = replace(growing, variance=variance - floor, alone=False)
            yield growing
        elif np.ptp(variance[variance > 0]) > 1e-9 * variance.max():  # each run has its own
            for r in np.unique(run_of[variance > 0]):
                own = variance * (run_of == r)
                yield replace(level, value=float(own.max() ** 0.5), variance=own, run=record.runs[r].name)
        else:
            yield level
        if problem.correlation[c] and "correlation" not in entry:
            yield Level("noise", column.name, c, float(problem.correlation[c]), "correlation")
    if shared:
        yield replace(
            shared[0], of=", ".join(own.of for own in shared), variance=np.sum([own.variance for own in shared], axis=0)
        )


def with_levels(problem: Problem, own: Sequence[Level], values: Floats) -> Problem:
    """`problem` with these `values` of its levels."""
    variance, dynamics, steps = problem.measurement_std**2, problem.dynamics_std**2, problem.record.steps
    correlation, process, spreads = problem.correlation.copy(), problem.process_noise.copy(), list(problem.spreads)
    between = list(problem.effect_correlations)
    for level, value in zip(own, values.tolist(), strict=True):
        if level.kind == "spread":
            spreads[level.place] = value
        elif level.kind == "correlation":
            between[level.place] = from_odds(value)
        elif level.kind == "process_noise":
            process[level.place] = value
            dynamics[steps > 0, level.place] += (value**2 - level.value**2) / steps[steps > 0]
        elif level.part == "correlation":
            correlation[level.place] = value
        else:
            variance += ((value / level.value) ** 2 - 1) * level.variance
    changed = replace(
        problem,
        measurement_std=np.sqrt(variance),
        dynamics_std=np.sqrt(np.maximum(dynamics, 0.0)),
        correlation=correlation,
        process_noise=process,
        spreads=tuple(spreads),
        effect_correlations=tuple(between),
    )
    if (working := problem.working) is None:
        return changed
    scale = working.scale * changed.measurement_std / problem.measurement_std
    return about(replace(changed, working=replace(working, scale=scale)), working.mean)


@kept_on_argument
@np.errstate(all="ignore")
def precision(result: Analysis) -> Floats:
    """The inverse of the covariance of the logarithms of the `levels`. It is zero where it cannot be found."""
    findings, own = result.findings, levels(result)
    best = np.array([level.value for level in own])
    steps = np.diag([STEP * (1 - level.value if level.part == "correlation" else 1.0) for level in own])

    population = np.array([level.kind in POPULATION for level in own], dtype=bool)
    effects = [level for level in own if level.kind in POPULATION]

    @functools.cache
    def factorised(change: tuple[float, ...]) -> tuple[float, Deviations | None]:
        problem = with_levels(findings.problem, own, best * np.exp(change))
        solution = from_point(problem, findings.point, findings.outcome, findings.solver)
        known = effects and solution.laplace
        return solution.evidence, Deviations(linearise(problem, findings.point)) if known else None

    def evidence(change: Any) -> float:
        """A change in a population needs no factorisation of its own."""
        value, deviations = factorised(tuple(change * ~population))
        if deviations is None:
            return value
        moved = with_levels(replace(findings.problem, working=None), effects, (best * np.exp(change))[population])
        return value + deviations.cost(moved.effect_covariance)

    if not (own and findings.problem.marginal):
        return np.zeros((len(own), len(own)))
    with one_thread():
        middle = evidence(0.0)
        up, down = (np.array([evidence(sign * step) for step in steps]) - middle for sign in (1, -1))
        bend = np.diag(up + down)
        affordable = (len(own) - len(effects)) ** 2 * findings.point.states.size <= MOST_NUMBERS
        for i, j in itertools.combinations(range(len(own)), 2):
            if population[i] or population[j]:
                both = evidence(steps[i] + steps[j]) + evidence(-steps[i] - steps[j]) - 2 * middle
                bend[i, j] = bend[j, i] = (both - bend[i, i] - bend[j, j]) / 2
            elif affordable:
                bend[i, j] = bend[j, i] = evidence(steps[i] + steps[j]) - middle - up[i] - up[j]
    findings.problem.system.cache.clear()
    values, axes = np.linalg.eigh(np.nan_to_num(bend, posinf=0, neginf=0) / np.outer(*[steps.diagonal()] * 2))
    return (axes * np.maximum(values, 0.0)) @ axes.T


def with_errors(result: Analysis) -> Iterator[tuple[Level, float, float]]:
    """Each level, its value as users know it, and its standard error, which is NaN where the data barely fix it."""
    own, problem = levels(result), result.findings.problem
    shares = np.sqrt(np.linalg.inv(precision(result) + np.eye(len(own)) / (10 * VAGUEST) ** 2).diagonal())
    for level, share in zip(own, shares.tolist(), strict=True):
        value, nearby = (level.shown(problem, factor * level.value) for factor in (1, 1 + 1e-6))
        yield level, float(value), 1e6 * abs(nearby - value) * share if share < VAGUEST else np.nan
