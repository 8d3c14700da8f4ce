"""Noise levels by marginal likelihood, on the linearised model about one fit.

For the logarithm s of a level, −log p has two parts. The loss falls at the rate Q, the sum of squares of the
unit residuals that the level scales. The determinants rise at the rate γ, their effective number. One
further factorisation gives both, and s ← s + ½ log(Q / γ) converges to the optimum (MacKay's update).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.declarations.relations import no_relations
from odr_pyomo.fitting.fitter import Solution
from odr_pyomo.noise.hyperparameters import Hyperparameters
from odr_pyomo.objective.linearisation import Linearisation, linearise
from odr_pyomo.objective.loss import Loss, predecessors
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.system import System

NUDGE = 1e-3
#: Added to Q for a measurement noise. It is a faint prior against zero, which matters for a handful of rows.
AGAINST_ZERO = 0.5
#: A level moves by at most this factor a round.
LARGEST_STEP = 10.0
#: Beyond this many levels, those of one kind share a single evaluation of γ.
MOST_LEVELS_APART = 8


@dataclass(frozen=True, eq=False)
class Tuned:
    hyper: Hyperparameters
    #: The negative log marginal that the fit would have under them.
    evidence: float
    #: For each column, the share of its degrees of freedom that the fit leaves to the noise.
    residual_share: Floats


@kept_on_argument
def _unconstrained(system: System) -> System:
    wide = np.full(len(system.states), np.inf)
    return replace(system, relations=no_relations(system.size), state_lower=-wide, state_upper=wide)


class LinearModel:
    """The model of one solution, linearised once and then weighted anew at will.

    It leaves out constraints and edits, so that every solver tunes alike. What they cost is in the solution's
    own residuals, and is carried over as an offset.
    """

    def __init__(self, hyper: Hyperparameters, solution: Solution) -> None:
        self.solution, self._like = solution, linearise(solution.problem, solution.point)
        problem = solution.problem
        plain = (
            not len(problem.system.relations.offset)
            and np.isinf([problem.system.state_lower, problem.system.state_upper]).all()
        )
        mine = hyper.problem(solution.active)
        same = all(
            getattr(problem, name) is getattr(mine, name) for name in ("measurement_std", "dynamics_std", "prior_std")
        )
        self.own = self._like if plain and same and problem.marginal else self.under(hyper)

    def under(self, hyper: Hyperparameters) -> Linearisation:
        problem = hyper.problem(self.solution.active)
        loss = Loss(replace(problem, system=_unconstrained(problem.system), marginal=True))
        return Linearisation(loss, self.solution.point, self._like)

    def evidence(self, here: Linearisation) -> float:
        return self.solution.evidence + sum(_parts(here)) - sum(_parts(self.own))


def _parts(here: Linearisation) -> tuple[float, float]:
    """−log p as the loss and the rest."""
    quadratic = here.quadratic()
    minimum = quadratic.minimise(here.problem.active)
    if minimum is None:
        raise np.linalg.LinAlgError("the loss has no minimum")
    return minimum.loss, minimum.occam + quadratic.constant


@np.errstate(all="ignore")
def gain_under(other: Hyperparameters, hyper: Hyperparameters, solution: Solution) -> float:
    """The nats that the marginal of `solution`, fitted under `hyper`, would gain under `other`."""
    try:
        model = LinearModel(hyper, solution)
        return solution.evidence - model.evidence(model.under(other))
    except np.linalg.LinAlgError:
        return 0.0


def _squares(here: Linearisation, errors: Floats) -> Floats:
    """Each column's sum of squared unit errors."""
    problem, column = here.problem, here.problem.record.column
    if problem.correlation.any():
        before = predecessors(problem.record)
        errors = errors - problem.correlation[column] * np.where(before >= 0, errors[before], 0.0)
    return np.bincount(column, (errors / here.loss.std) ** 2)


@np.errstate(all="ignore")
def tune(hyper: Hyperparameters, solution: Solution, rounds: int, process: Mask | bool = False) -> Tuned:
    """Better measurement noise, and better process noise for the states in `process`."""
    tuned = Tuned(hyper, solution.evidence, np.ones(len(hyper.measurement.level)))
    groups = hyper.measurement.groups()
    states = np.flatnonzero(hyper.estimated & process)
    if not (groups or len(states)) or solution.laplace is None:
        return tuned
    try:
        model = LinearModel(hyper, solution)
        here = model.own
        constrained = solution.laplace.minimum.loss - _parts(here)[0] > 0.1
        excess = _squares(here, here.loss.errors(solution.point)) - _squares(here, here.loss.errors(here.step.point))
        excess = np.maximum(excess, 0.0) * hyper.measurement.level**2 * constrained
        for _ in range(rounds):
            proposal, gain, residual_share = _round(model, here, tuned.hyper, groups, states, excess)
            if gain < 0.02:
                return Tuned(proposal, tuned.evidence - gain, residual_share)
            here = model.under(proposal)
            relief = float(excess @ (proposal.measurement.level**-2 - hyper.measurement.level**-2)) / 2
            tuned = Tuned(proposal, model.evidence(here) + relief, residual_share)
    except np.linalg.LinAlgError:
        pass  # the levels reached so far stand
    return tuned


def _round(
    model: LinearModel,
    here: Linearisation,
    hyper: Hyperparameters,
    groups: list[Indices],
    states: Indices,
    excess: Floats,
) -> tuple[Hyperparameters, float, Floats]:
    """One update of every level, the gain that it promises, and each column's residual share."""
    measurement, (loss, rest) = hyper.measurement, _parts(here)
    level, slack, gain = measurement.level.copy(), hyper.slack.copy(), 0.0

    def rates(columns: Indices, noisy: Indices) -> tuple[float, float]:
        nudged_level, nudged_slack = measurement.level.copy(), hyper.slack.copy()
        nudged_level[columns] *= np.exp(NUDGE)
        nudged_slack[noisy] *= np.exp(NUDGE)
        nudged = replace(hyper, measurement=replace(measurement, level=nudged_level), slack=nudged_slack)
        other_loss, other_rest = _parts(model.under(nudged))
        return max((loss - other_loss) * 2 / -np.expm1(-2 * NUDGE), 0.0), max((other_rest - rest) / NUDGE, 1e-6)

    def update(value: float, squares: float, count: float, low: float, high: float) -> float:
        nonlocal gain
        new = np.clip(value * np.clip(np.sqrt(squares / count), 1 / LARGEST_STEP, LARGEST_STEP), low, high)
        gain += max(squares * (1 - (value / new) ** 2) / 2 - count * np.log(new / value), 0.0)
        return float(new)

    none = np.zeros(0, dtype=np.intp)
    regular = np.bincount(hyper.record.column, measurement.outlier_size == 0)
    sizes = np.array([regular[group].sum() for group in groups])
    # Where the fit takes up few degrees of freedom it matters little whose they are, and one γ serves all.
    share = rates(np.concatenate(groups), none)[1] / sizes.sum() if len(groups) > 1 else 0.0
    if share > 0.9 or len(groups) > MOST_LEVELS_APART:
        own = _squares(here, here.loss.errors(here.step.point))
        found = [(float(own[group].sum()), float(share * size)) for group, size in zip(groups, sizes, strict=True)]
    else:
        found = [rates(group, none) for group in groups]
    residual_share = np.ones(len(level))
    for group, size, (squares, count) in zip(groups, sizes, found, strict=True):
        residual_share[group] = min(count / size, 1.0)
        squares += AGAINST_ZERO + np.sum(excess[group] / measurement.level[group] ** 2)
        low, high = measurement.limits(group)
        if count < size / 2 and hyper.softened() and not len(states):
            low = level[group[0]]  # slack that is about to go would otherwise claim the noise for itself
        level[group] = update(level[group[0]], squares, count, low, high)
    for d in states:
        widest = 30 * np.sqrt(hyper.spread[d] * hyper.rate[d])
        slack[d] = update(slack[d], *rates(none, np.array([d])), hyper.tightest[d], widest)
    return replace(hyper, measurement=replace(measurement, level=level), slack=slack), gain, residual_share
