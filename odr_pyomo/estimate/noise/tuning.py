"""Noise levels by marginal likelihood, on the linearised model about one fit.

For the logarithm s of a level, −log p has two parts. The loss falls at the rate Q, the sum of squares of the
unit residuals that the level scales. The determinants rise at the rate γ, their effective number. One
further factorisation gives both, and s ← s + ½ log(Q / γ) converges to the optimum (MacKay's update).

The scale of a likelihood is a level like any other. A population's covariance is found in the same rounds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.declarations.relations import no_relations
from odr_pyomo.estimate.budget import REWEIGHING, Budget
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, first_spread
from odr_pyomo.estimate.noise.population import Deviations
from odr_pyomo.estimate.reweighting import fitted_values
from odr_pyomo.objective.blocks import weighted_alike
from odr_pyomo.objective.likelihood import about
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
MOST_LEVELS_APART = 16
#: Tuning ends once a round promises fewer nats than this. A level that is reported as an estimate gets the second,
#: and that many times the rounds.
LEAST_GAIN, LEAST_GAIN_REPORTED, MORE_ROUNDS = 0.02, 1e-6, 3
#: Where process noise is tuned, the first grows in proportion beyond this many measurements, so that a level is
#: found to the same few digits.
MANY_MEASUREMENTS = 5000
#: Process noise trades off against measurement noise and θ, so a small gain can be a long way.
LEAST_GAIN_WITH_TANGENT = 2e-4
#: A population's spread stays within this factor of its first guess.
SPREAD_RANGE = (1e-3, 300.0)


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

    def __init__(self, hyper: Hyperparameters, solution: Solution, budget: Budget | None = None) -> None:
        self.budget = budget or Budget()
        self.solution, self._like = solution, linearise(solution.problem, solution.point)
        problem = solution.problem
        plain = not len(problem.system.relations.offset) and not problem.system.bounded
        mine = hyper.problem(solution.active)
        same = all(
            getattr(problem, name) is getattr(mine, name) for name in ("measurement_std", "dynamics_std", "prior_std")
        )
        same = same and weighted_alike(problem, mine)
        self.own = self._like if plain and same and problem.marginal else self.under(hyper)

    def under(self, hyper: Hyperparameters) -> Linearisation:
        self.budget.count(REWEIGHING, problem := hyper.problem(self.solution.active))
        if problem.working is not None:
            own = self.solution.problem.working
            problem = about(problem, own.mean if own else fitted_values(self.solution.problem, self.solution.point))
        loss = Loss(replace(problem, system=_unconstrained(problem.system), marginal=True))
        return Linearisation(loss, self.solution.point, self._like)

    def evidence(self, here: Linearisation) -> float:
        return self.solution.evidence + sum(_parts(here)) - sum(_parts(self.own))


def _parts(here: Linearisation, marginal: bool = True) -> tuple[float, float]:
    """−log p as the loss and the rest. Unless it is the `marginal`, θ is held at its best."""
    quadratic = here.quadratic()
    minimum = quadratic.minimise(here.problem.active)
    if minimum is None:
        raise np.linalg.LinAlgError("the loss has no minimum")
    return minimum.loss, minimum.occam * marginal + quadratic.constant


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
    if problem.working is not None:
        errors = errors + (problem.working.value - problem.record.value)
    if problem.correlation.any():
        before = predecessors(problem.record)
        errors = errors - problem.correlation[column] * np.where(before >= 0, errors[before], 0.0)
    return np.bincount(column, (errors / here.loss.std) ** 2).astype(float)


@np.errstate(all="ignore")
def tune(
    hyper: Hyperparameters,
    solution: Solution,
    rounds: int,
    process: Mask | bool = False,
    rough: bool = False,
    budget: Budget | None = None,
) -> Tuned:
    """Better measurement noise, and better process noise for the states in `process`. A `rough` one is not reported."""
    tuned = untuned = Tuned(hyper, solution.evidence, np.ones(len(hyper.measurement.level)))
    groups = hyper.measurement.groups()
    states = np.flatnonzero(hyper.estimated & process)
    if not (groups or len(states) or hyper.spreads) or solution.laplace is None:
        return tuned
    reported = bool(hyper.spreads or hyper.measurement.likelihoods) and not hyper.softened() and not len(states)
    reported = reported and not rough
    if reported:
        least = LEAST_GAIN_REPORTED
    elif hyper.tangent:
        least = LEAST_GAIN_WITH_TANGENT
    else:
        least = LEAST_GAIN * (max(len(hyper.record.value) / MANY_MEASUREMENTS, 1.0) if len(states) else 1.0)
    try:
        model = LinearModel(hyper, solution, budget)
        here, before = model.own, solution.evidence
        constrained = solution.laplace.minimum.loss - _parts(here)[0] > 0.1
        excess = _squares(here, here.loss.errors(solution.point)) - _squares(here, here.loss.errors(here.step.point))
        excess = np.maximum(excess, 0.0) * hyper.measurement.level**2 * constrained
        for _ in range(rounds * (MORE_ROUNDS if reported else 1)):
            proposal, gain, residual_share = _round(model, here, tuned.hyper, groups, states, excess)
            if gain < least:
                return Tuned(proposal, tuned.evidence - gain, residual_share)
            # The loss can only vanish, and each level has fallen by a bounded factor. Any more is rounding.
            most = abs(_parts(here)[0]) + here.residual.size * np.log(LARGEST_STEP)
            here = model.under(proposal)
            if (after := model.evidence(here)) < before - 2 * most:
                break
            # The linear model of ½∫div f dt has no least value, and these levels are sliding down it.
            if len(here.loss.noisy) and _parts(here)[0] < here.loss.divergence(here.evaluation):
                return untuned
            relief = float(excess @ (proposal.measurement.level**-2 - hyper.measurement.level**-2)) / 2
            tuned, before = Tuned(proposal, after + relief, residual_share), after
            if model.budget.overdrawn:
                break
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
        other_loss, other_rest = _parts(model.under(nudged), not counted(columns))
        rise = other_rest - (_parts(here, False)[1] if counted(columns) else rest)
        return max((loss - other_loss) * 2 / -np.expm1(-2 * NUDGE), 0.0), max(rise / NUDGE, 1e-6)

    def counted(columns: Indices) -> bool:
        """The dispersion of counts is reported by maximum likelihood, as other tools do."""
        return any(c in measurement.likelihoods and measurement.likelihoods[c].counts for c in columns.tolist())

    def update(value: float, squares: float, count: float, low: float, high: float) -> float:
        nonlocal gain
        new = np.clip(value * np.clip(np.sqrt(squares / count), 1 / LARGEST_STEP, LARGEST_STEP), low, high)
        gain += max(squares * (1 - (value / new) ** 2) / 2 - count * np.log(new / value), 0.0)
        return float(new)

    none = np.zeros(0, dtype=np.intp)
    regular = np.array([measurement.regular(c).sum() for c in range(len(level))])
    sizes = np.array([regular[group].sum() for group in groups])
    # Where the fit takes up few degrees of freedom it matters little whose they are, and one γ serves all.
    together = len(groups) > 1 and not measurement.likelihoods and not hyper.record.censoring.any()
    share = rates(np.concatenate(groups), none)[1] / sizes.sum() if together else 0.0
    if together and (share > 0.9 or len(groups) > MOST_LEVELS_APART):
        own = _squares(here, here.loss.errors(here.step.point))
        if share <= 0.9:  # a column with less than its share would fall for ever, so all move by one factor
            own = regular * sum(own[group].sum() for group in groups) / sizes.sum()
        found = [(float(own[group].sum()), float(share * size)) for group, size in zip(groups, sizes, strict=True)]
    else:
        found = [rates(group, none) for group in groups]
    residual_share = np.ones(len(level))
    for group, size, (squares, count) in zip(groups, sizes, found, strict=True):
        residual_share[group] = min(count / size, 1.0)
        squares += AGAINST_ZERO * (not counted(group)) + np.sum(excess[group] / measurement.level[group] ** 2)
        low, high = measurement.limits(group)
        if (count < size / 2 or hyper.specification.search.from_above) and hyper.softened() and not len(states):
            low = level[group[0]]  # slack that is about to go would otherwise claim the noise for itself
        level[group] = update(level[group[0]], squares, count, low, high)
    for d in states:
        widest = 30 * np.sqrt(hyper.spread[d] * hyper.rate[d])
        slack[d] = update(slack[d], *rates(none, np.array([d])), hyper.tightest[d], widest)
    tuned = replace(hyper, measurement=replace(measurement, level=level), slack=slack)
    if hyper.spreads:
        tuned, more = _with_population(tuned, here, held_up=hyper.softened() and not len(states))
        gain += more
    return tuned, gain, residual_share


def _with_population(hyper: Hyperparameters, here: Linearisation, held_up: bool) -> tuple[Hyperparameters, float]:
    """With the likeliest spreads and correlations, and the nats that they gain.

    Slack that is about to go would claim the differences between runs for itself, so under it spreads are `held_up`.
    """
    system, now = hyper.specification.system, np.array(hyper.spreads)
    first = np.array([first_spread(system, effect) for effect in system.effects])
    free = np.array([effect.spread is None for effect in system.effects])
    low = np.where(free & (not held_up), np.maximum(SPREAD_RANGE[0] * first, now / LARGEST_STEP), now)
    high = np.where(free, np.minimum(SPREAD_RANGE[1] * first, now * LARGEST_STEP), now)
    spreads, correlations, gain = Deviations(here).best(np.minimum(low, now), np.maximum(high, now), not held_up)
    return replace(hyper, tuned_spreads=tuple(spreads.tolist()), tuned_correlations=tuple(correlations.tolist())), gain
