"""Hidden states that only follow an input or a measured state, such as the level of a tank upstream.

A few numbers fix the whole course of such a state, with no fit. So those can be scanned: the course is one more column
in a measured state's equation, and the linear model about the present fit says how much misfit it would leave. That
is taken under exact dynamics, where a slow effect counts in full. The winner joins the library as a variable, as a
delayed input does, and the search chooses the terms.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odr_pyomo.declarations.courses import Course, courses_of
from odr_pyomo.declarations.keywords import listed
from odr_pyomo.declarations.search import OWN_LIBRARY
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.budget import COURSE
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.smoothing import first_noise
from odr_pyomo.estimate.noise.tuning import LinearModel
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.objective.linalg.span import span_of
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.names import unused
from odr_pyomo.search.proposers.alternative import noise_by_column
from odr_pyomo.search.terms.stage import Stage

#: Nats for a hidden state of a given kind, beside those of its parameters and its terms.
STRUCTURE_COST = 8.0
#: A structure is tried where it takes up this share of what its plainer rival leaves beyond the noise.
EXPLAINED = 0.5
#: The best point of a scan is refined where it takes up this share.
PROMISING = 0.1
#: The most trials in refining it, beside those for slopes.
TRIALS = 12

#: The columns that a course adds to an equation, from the numbers that fix it.
Columns = Callable[[Floats], Sequence[Floats]]


@dataclass(frozen=True, eq=False)
class Sketch:
    """The numbers of a course, and the sum of squares that it leaves, in σ."""

    numbers: Floats
    left: float


class _Residual:
    """The whitened residual of a linear model, once equation `d` has the `usual` columns too."""

    def __init__(self, here: Linearisation, d: int, usual: Sequence[Floats]) -> None:
        self.here, self.d = here, d
        self._basis = span_of(np.hstack([here.whitened(np.flatnonzero(here.problem.active)), self._whitened(usual)]))
        self._values = self._beyond(here.residual)

    def _whitened(self, columns: Sequence[Floats]) -> Floats:
        return self.here.whitened_in(self.d, self.here.loss.to_rows(0, np.transpose(columns)))

    def _beyond(self, columns: Floats) -> Floats:
        return columns - self._basis @ (self._basis.T @ columns)

    def errors(self, columns: Sequence[Floats]) -> Floats:
        """What is left once it has these `columns` as well."""
        if not (columns and np.isfinite(columns).all()):
            return self._values
        span = span_of(self._beyond(self._whitened(columns)))
        return self._values - span @ (span.T @ self._values)

    def left(self, columns: Sequence[Floats] = ()) -> float:
        return float(np.sum(self.errors(columns) ** 2))


class Misfit:
    """What exact dynamics leave of the data, once equation `d` has the usual terms that need no memory.

    Raises `LinAlgError` where the fit has no linear model.
    """

    def __init__(self, stage: Stage, d: int) -> None:
        hyper, self.problem = stage.tuned.hyper, stage.solution.problem
        model, usual = LinearModel(stage.hyper, stage.solution), _without_memory(stage.solution)
        self._exact = _Residual(model.under(replace(hyper, slack=hyper.target)), d, usual)
        self._as_fitted = lambda: _Residual(model.under(hyper), d, usual)
        self.total, self._budget = self._exact.left(), stage.search.fitter.budget
        # The noise levels may have taken up the misfit, so the noise is judged by the roughness of the data.
        levels = enumerate(zip(hyper.measurement.members, hyper.measurement.typical, strict=True))
        shares = ((len(own), first_noise(hyper.measurement.series(c)) / level) for c, (own, level) in levels)
        self._noise = sum(count * min(share, 1.0) ** 2 for count, share in shares)

    def best(self, columns: Columns, scan: Sequence[Sequence[float]]) -> Sketch:
        """The best of the numbers in `scan`."""
        self._budget.count(COURSE, self.problem, len(scan))
        sketches = (Sketch(own, self._exact.left(columns(own))) for own in np.array(scan, dtype=float))
        return min(sketches, key=lambda sketch: sketch.left)

    def refined(self, columns: Columns, start: Sequence[float] | Floats) -> Sketch:
        """The best numbers near `start`. A change of one in any of them should be a large one."""
        from scipy.optimize import least_squares

        # About ones, so that the steps for slopes and the first trust region have a known size.
        origin = np.array(start) - 1
        options = {"diff_step": 1e-3, "ftol": 1e-3, "max_nfev": TRIALS}
        end = least_squares(lambda own: self._exact.errors(columns(origin + own)), np.ones(len(origin)), **options)
        self._budget.count(COURSE, self.problem, end.nfev + end.njev * len(origin))
        return Sketch(origin + end.x, 2 * float(end.cost))

    def explains(self, left: float, before: float, share: float = EXPLAINED) -> bool:
        """Whether a fall from `before` to `left` is clear, and that `share` of what there was to explain."""
        return before - left > max(2 * STRUCTURE_COST, share * (before - self._noise))

    def is_no_accident(self, columns: Sequence[Floats], rival: Sequence[Floats] = ()) -> bool:
        """Whether `columns` also beat their `rival` under the fit's own noise model.

        What exact dynamics leave may be a few slow swings, which any course can follow with its few numbers.
        """
        residual = self._as_fitted()
        return self.explains(residual.left(columns), residual.left(rival), PROMISING)


def _without_memory(solution: Solution) -> list[Floats]:
    """Low powers and a saturation of each variable, and for each rate dry friction and a drag.

    A quick follower would imitate these, and the library has yet to grow them.
    """
    system, states = solution.problem.system, solution.point.states.T
    scaled = [(v - v.mean()) / v.std() for v in (*states, *solution.problem.record.inputs) if np.ptp(v)]
    rates = [states[system.states.index(name)] for name in system.rates]
    bends = (bend for v in scaled for bend in (v, v**2, v**3, np.tanh(v)))
    return [np.ones(states.shape[1]), *bends, *(force for v in rates for force in (np.sign(v), v * np.abs(v)))]


def may_add_a_state(specification: Specification, stage: Stage) -> bool:
    """Whether the search is free to, has added none with a course yet, and the states move without jumps."""
    settings, system = specification.search, stage.solution.problem.system
    plain = not (system.discrete or system.events or system.effects or courses_of(settings.declared))
    return settings.grow and plain and stage.solution.laplace is not None


def has_an_idle_state(stage: Stage) -> bool:
    """Whether a state that was added with a course acts on no other, and on no column."""
    system, active = stage.solution.problem.system, stage.solution.active
    used = set().union(*(symbol_names(term) for _, term in system.chosen(active)))
    used = used.union(*(symbol_names(column.expression) for column in system.columns))
    return not used >= courses_of(stage.search.settings.declared).keys()


def namer(specification: Specification) -> Callable[[str], str]:
    """A function that numbers a name if the declarations have it already."""
    system, declared = specification.system, specification.search.declared
    taken = [*system.labels, *system.states, *system.by_symbol, *declared.get("definitions", ()), system.time]
    return lambda name: unused(name, taken)


def with_follower(
    specification: Specification, stage: Stage, name: str, equation: str, parameters: Mapping[str, Any], course: Course
) -> dict[str, Any]:
    """The keywords that add a hidden state with this exact `equation`."""
    declared, noise = specification.search.declared, noise_by_column(specification)
    changes: dict[str, Any] = {
        "hidden": [*listed(declared.get("hidden")), name],
        "equations": {**declared.get("equations", {}), name: equation},
        "parameters": {**declared.get("parameters", {}), **parameters},
        "initial": {**declared.get("initial", {}), name: {"guess": course}},
    }
    if not declared.keys() & {*OWN_LIBRARY}:  # one more variable must not cost the library its cubic terms
        prior = structure_prior(stage.solution.problem.system)
        changes["degree"] = max(2, int(prior.degree[~prior.grown].max(initial=0)))
    if "dynamics_std" not in declared and isinstance(dynamics := noise.get("dynamics", {}), Mapping):
        changes["noise"] = {**noise, "dynamics": {**dynamics, name: 0}}
    return changes
