"""A fit by shooting: Levenberg-Marquardt steps in θ and the first states, with the equations solved after each.

Where data are few or states hidden, a trajectory that strays from the equations has nothing to hold it, and this
finds the optimum from much further away than the solvers do. It works on the same loss and linearisation as they,
under the stiff rule and exact dynamics, and what it finds is only their start.

A positive parameter moves by factors. Any other moves in asinh(θ/s), which is by factors too until it nears zero.
Through the first descent each keeps the sign of its start: far from the data, a rate that turns negative may gain.

For a population it does more, since the solvers can stray far where each run has few samples: the spreads and the
noise are tuned along the way, and the mesh follows each run's own estimated events.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.discretisation import elements, landing, mesh
from odr_pyomo.estimate.fitter import from_point
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, declared_floor
from odr_pyomo.estimate.noise.measurement import MeasurementNoise
from odr_pyomo.estimate.noise.tuning import tune
from odr_pyomo.estimate.scales import scales
from odr_pyomo.estimate.starts.integration import integrated
from odr_pyomo.objective.blocks import HALF_LOG_2PI
from odr_pyomo.objective.contact import with_measurements
from odr_pyomo.objective.descent import Damping, Trial, descend
from odr_pyomo.objective.linalg.quadratic import Rows
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.loss import Loss
from odr_pyomo.objective.stiffness import fastest_decay
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Record
from odr_pyomo.problem.system import System

MOST_STEPS, STEPS_A_ROUND, MOST_NEWTON_STEPS, MOST_REFINEMENTS = 150, 4, 6, 6
#: The largest step in the logarithm of a parameter.
LONGEST_STEP = 2.0
#: The first round ends when a step is worth fewer nats than this, and the whole fit at the other number.
FIRST_CLOSE, CLOSE = 0.05, 1e-3
#: A population's rounds are dear, and its levels are tuned again afterwards.
POPULATION_CLOSE = 0.02
#: The squared truncation error that is borne, in σ, beside this share of the loss.
ALLOWED_ERROR, ALLOWED_SHARE = 0.03, 1e-3
#: A noise level may fall this far below its first estimate. A few values can be fitted perfectly, and mean nothing.
LEAST_LEVEL = 0.03
#: The damping that holds the first states where they are.
FROZEN = 1e16
#: The share of its spreads that a population has while its runs count as alike.
POOLED = 1e-3
#: Its levels have settled once tuning gains fewer nats than this.
SETTLED = 3.0


class _Lost(Exception):
    """The equations have no solution here that can be found."""


@dataclass(frozen=True, eq=False)
class Shot:
    """Where shooting ended. `cost` is the negative log-likelihood there, with the prior's loss."""

    hyper: Hyperparameters
    point: Point
    cost: float
    converged: bool


@np.errstate(all="ignore")
def shoot(hyper: Hyperparameters, guess: Point, check: Callable[[], None] = lambda: None) -> Shot | None:
    """The fit from the θ and the first states of `guess`, or None where the equations cannot be integrated."""
    try:
        shooter = _Shooter(hyper, guess, check)
    except _Lost:
        return None
    converged = False
    try:
        # The first noise levels are only roughly right. Later ones follow the fit every few steps.
        shooter.descend_first()
        shooter.moves.free_signs()
        shooter.retune()
        close = POPULATION_CLOSE if hyper.spreads else CLOSE
        while not converged and shooter.steps < MOST_STEPS:
            before, level = shooter.cost(), shooter.descend(close, STEPS_A_ROUND)
            converged = not shooter.retune() and (level or before - shooter.cost() < STEPS_A_ROUND * close)
    except _Lost:
        converged = False
    return Shot(shooter.hyper, shooter.point, shooter.cost(), converged)


def likeliest_levels(measurement: MeasurementNoise, errors: Floats, first: Floats) -> MeasurementNoise:
    """With each unknown level at the rms of its `errors`, but not far below the `first` levels."""
    level, record = measurement.level.copy(), measurement.specification.record
    for group in (group for group in measurement.groups() if not set(group) & set(measurement.likelihoods)):
        own = np.isin(record.column, group) & (measurement.outlier_size == 0) & (record.censoring == 0)
        rms = np.sqrt(np.mean((errors / measurement.shape)[own] ** 2))
        level[group] = np.maximum(rms, LEAST_LEVEL * first[group])
    return replace(measurement, level=level).seeing(record.value - errors, {})


def shot_cost(loss: Loss, value: float) -> float:
    """The `value` of the loss, with the likelihood's normaliser."""
    working, constant = loss.problem.working, np.log(loss.std).sum() + len(loss.std) * HALF_LOG_2PI
    return float(value + constant + (working.normaliser(loss.std) if working else 0.0))


def first_states(record: Record, states: Floats, new: Record) -> Floats:
    """States on the mesh `new` that stay where `states` begin each run."""
    return states[record.edges[:-1]][new.run_of]


class _Shooter:
    """`point` always solves the discrete equations of `hyper`, and has the loss `loss`."""

    point: Point
    loss: float
    losses: Loss
    free: Mask

    def __init__(self, hyper: Hyperparameters, guess: Point, check: Callable[[], None]) -> None:
        specification, self.check = hyper.specification, check
        system, self.first_level, self.first_spread = specification.system, hyper.measurement.level, hyper.spread
        self.active, self.moves = system.required, _Moves(system, specification.record, guess.theta)
        self.damping, self.steps, self.settled = Damping(np.nan), 0, False
        #: Runs × effects: a damping of its own for each deviation, in units of its prior, and its last step.
        self.caution, self.last = np.zeros((2, len(hyper.record.runs), len(system.effects)))
        self.hyper = replace(hyper, slack=0 * hyper.slack, noisy=hyper.noisy & False)
        knots = specification.record
        self._on(knots)
        start = Point(first_states(hyper.record, guess.states, knots), guess.theta)
        # A transient may be over long before the first sample.
        rate = fastest_decay(self.losses.evaluate(start), np.ones(len(knots.times)))
        shortest = max(1 / (rate + 1e-300), 1e-3 * knots.steps[knots.edges[:-1]].max())
        self._on(elements.collocated(elements.graded_to(knots, shortest)))
        self._land(start, knots)
        self._integrate(Point(first_states(knots, start.states, self.hyper.record), guess.theta))

    def _on(self, record: Record) -> None:
        self._under(replace(self.hyper, record=record, floor=declared_floor(self.hyper.specification, record)))

    def _land(self, point: Point, on: Record) -> None:
        """Put a population's estimated events where `point`, which is on the mesh `on`, has them."""
        system, record = self.hyper.specification.system, self.hyper.record
        if system.effects and system.time_shifts:
            firsts, near = point.states[on.edges[:-1]], 1e-6 * float(np.median(record.steps))
            if (moved := landing.landed(system, record, point.theta, self.active, near, firsts)) is not record:
                self._on(moved)

    def _improved(self, trial: Point, tolerance: float) -> tuple[Linearisation, Point, float] | None:
        """`_solved` on the mesh that `trial` asks for. None, on the mesh as it was, unless that lowers the loss."""
        hyper, losses, free, old = self.hyper, self.losses, self.free, self.hyper.record
        self._land(trial, old)
        if (new := self.hyper.record) is not old:
            states, effects = mesh.carried(self.point.states, old, new), hyper.specification.system.effect_states
            for span, before in zip(new.spans, old.spans, strict=True):
                if span.stop - span.start == before.stop - before.start:  # its steps were only stretched
                    states[span] = self.point.states[before]
            firsts = first_states(old, trial.states, new)
            states[new.edges[:-1]], states[:, effects] = firsts[new.edges[:-1]], firsts[:, effects]
            trial = Point(states, trial.theta)
        if (solved := self._solved(trial, tolerance)) is not None and solved[2] < self.loss:
            return solved
        self.hyper, self.losses, self.free = hyper, losses, free
        return None

    def _under(self, hyper: Hyperparameters) -> None:
        self.hyper, self.losses = hyper, Loss(hyper.problem(self.active))
        first = hyper.record.edges[:-1]
        self.free = np.zeros_like(self.losses.known)
        self.free[first] = ~self.losses.known[first]

    def _integrate(self, guess: Point) -> None:
        """Take the integrator's trajectory, on a mesh that is fine enough for Newton's method to stay near it."""
        for left in reversed(range(MOST_REFINEMENTS)):
            self.check()
            record = self.hyper.record
            if (states := integrated(self.losses.problem, guess)) is None:
                raise _Lost
            self.point = Point(states, guess.theta)
            self._resize()
            solved = self._solved(self.point, 0.01)
            if solved is None:
                finer = elements.collocated(elements.divided(k := elements.knots(record), np.full(len(k.times), 3)))
            elif (finer := self._finer(solved[0], solved[2])) is record or not left:
                self.here, self.point, self.loss = solved
                return
            if len(finer.times) > 2 * mesh.most_points(self.hyper.specification.record, stiff=True):
                break
            self._on(finer)
            guess = Point(first_states(record, states, finer), guess.theta)
        raise _Lost

    def _resize(self) -> None:
        """Size the hidden states, and the priors, by the present point."""
        hyper, states = self.hyper, self.point.states
        system, record = hyper.specification.system, hyper.record
        hidden = ~np.isin(np.arange(states.shape[1]), [*system.direct, *system.effect_states])
        spread = np.maximum(states.std(axis=0), np.abs(states).max(axis=0) / 10)
        spread = np.where(hidden, np.where(spread > 1e-12 * self.first_spread, spread, self.first_spread), hyper.spread)
        travelled = np.abs(np.diff(states, axis=0))[record.steps[:-1] > 0].sum(axis=0)
        rate = np.where(hidden, np.maximum(travelled, spread) / record.steps.sum(), hyper.rate)
        self._under(replace(hyper, spread=spread, rate=rate).with_prior_at(self.point))

    def _held(self, point: Point, damping: float) -> Loss:
        """The loss, with a pull of each free first state toward where it is."""
        if not self.free.any():
            return self.losses
        size = np.hypot(self.hyper.spread, point.states)
        pull = self.free * damping / size**2
        pull.ravel()[self.losses.problem.effect_entries] += self.caution / np.square(self.hyper.spreads)
        return with_measurements(self.losses, pull, point.states)

    def _solved(self, point: Point, tolerance: float) -> tuple[Linearisation, Point, float] | None:
        """Newton's method on the equations from `point`: its last linearisation, the solution, and the loss there."""
        loss, before = self.losses, np.inf
        for _ in range(MOST_NEWTON_STEPS):
            try:
                here = Linearisation(self._held(point, FROZEN), point)
            except np.linalg.LinAlgError:
                return None
            states, multipliers = here.states_after(np.zeros(np.count_nonzero(self.active)), polish=1)
            size = np.maximum(np.abs(point.states), np.abs(states).max(axis=0) / 30) + 1e-6 * self.hyper.spread
            change, point = np.max(np.abs(states - point.states) / size), Point(states, point.theta)
            if change < tolerance:
                return here, point, self._loss(point, multipliers, loss)
            if not change < 10 * before:
                return None
            before = change
        return None

    @staticmethod
    def _loss(point: Point, multipliers: Floats, loss: Loss) -> float:
        return loss.misfit(point.states) + loss.prior(point.theta) + float(np.vdot(loss.variance, multipliers**2)) / 2

    def _finer(self, here: Linearisation, loss: float) -> Record:
        record, (error, size) = self.hyper.record, here.truncation()
        excess = size / (ALLOWED_ERROR + ALLOWED_SHARE * abs(loss))
        room = mesh.most_points(self.hyper.specification.record, stiff=True) - len(record.times)
        return (
            elements.refined(record, here.truncation_shares(error), excess, room) if excess > 1 and room > 0 else record
        )

    def _again(self) -> None:
        """Solve the equations again, after a change of the mesh or the weights."""
        if (solved := self._solved(self.point, 1e-3)) is None:
            self._integrate(self.point)
        else:
            self.here, self.point, self.loss = solved

    def descend_first(self) -> None:
        """A population is first fitted as if its runs were alike. Under guessed spreads, one may stray for good."""
        if not (spreads := self.hyper.spreads) or not self.hyper.specification.search.uses("pooled_start"):
            self.descend(FIRST_CLOSE, MOST_STEPS // 2)
            return
        self._under(replace(self.hyper, tuned_spreads=tuple(POOLED * spread for spread in spreads)))
        self._again()
        self.descend(FIRST_CLOSE + POOLED * self.loss, MOST_STEPS // 2)
        self._under(replace(self.hyper, tuned_spreads=spreads))
        self.damping = Damping(np.nan)

    def descend(self, close: float, most: int) -> bool:
        """Take steps under fixed noise levels. Returns whether they reached a minimum."""
        self.damping = Damping(0.1 * (1 + abs(self.loss)) if np.isnan(self.damping.size) else self.damping.size)

        def flat(losses: list[float]) -> bool:
            return len(losses) > 5 and losses[-6] - losses[-1] < 5 * close

        def arrive(losses: list[float], solved: tuple[Linearisation, Point, float]) -> list[float]:
            """The `losses` so far on this mesh."""
            self.here, self.point, self.loss = solved
            return [*losses, self.loss] if flat([*losses, self.loss]) or not self._refine() else [self.loss]

        def attempt(losses: list[float], _: float) -> Trial[list[float]] | None:
            if flat(losses):
                return None
            self.check()
            self.steps += 1
            trial, promised = self._proposal()
            if (promised < close and self.damping.size < 1) or promised < close / 100:
                return None
            self._mind_swings(trial)
            solved = self._improved(trial, float(np.clip(0.03 * np.sqrt(promised / abs(self.loss)), 1e-4, 0.03)))
            return Trial(self.loss - solved[2], lambda: arrive(losses, solved), promised) if solved else Trial()

        return descend([self.loss], attempt, self.damping, most, MOST_STEPS - self.steps)[1]

    def _refine(self) -> bool:
        """Move to a finer mesh, if the present point needs one."""
        hyper, point = self.hyper, self.point
        if (finer := self._finer(self.here, self.loss)) is hyper.record:
            return False
        self._on(finer)
        self.point = mesh.moved(point, hyper.record, finer)
        try:
            self._resize()
            self._again()
        except _Lost:
            self._under(hyper)
            self.point = point
            raise
        return True

    def _mind_swings(self, trial: Point) -> None:
        """Damp each deviation that swings to and fro, so that one run does not slow the steps of all."""
        step = (trial.states - self.point.states).ravel()[self.losses.problem.effect_entries]
        swings = step * self.last < -0.4 * self.last**2
        self.caution, self.last = np.where(swings, np.maximum(3 * self.caution, 1.0), 0.8 * self.caution), step

    def _proposal(self) -> tuple[Point, float]:
        """The damped step, and the nats that it promises."""
        here, theta = self.here, self.point.theta
        unit = self.moves.unit(theta)
        for _ in range(30):
            try:
                if self.free.any():
                    here = Linearisation(self._held(here.point, self.damping.size), here.point, here)
            except np.linalg.LinAlgError:
                raise _Lost from None
            quadratic = here.unconstrained
            damped = quadratic.gram + np.diag(self.damping.size / unit**2)
            minimum = replace(quadratic, gram=damped, rows=self.moves.rows(theta)).minimise(self.active)
            change = None if minimum is None else minimum.theta - quadratic.theta
            if change is not None and np.all(np.abs(change / unit)[~self.moves.tied] <= LONGEST_STEP):
                states, multipliers = here.states_after(change, polish=0)
                linear = Point(states, quadratic.scatter(quadratic.theta + change, theta))
                promised = self.loss - self._loss(linear, multipliers, self.losses)
                return Point(states, self.moves.moved(theta, change)), promised
            self.damping.size *= 3
        raise _Lost

    def retune(self) -> bool:
        """Take the likeliest noise levels, and size all else anew. Returns whether any of it has changed much."""
        before = self.hyper
        errors = self.losses.errors(self.point)
        if before.spreads:
            solution = from_point(self.losses.problem, self.point, Outcome("optimal"), "")
            tuned = tune(before, solution, 2, rough=True)
            measurement = tuned.hyper.measurement
            if self.settled:  # until then the errors show the misfit, and not the form of the noise
                measurement = measurement.after_fit(errors, tuned.residual_share, solution)
            self.hyper, gain = replace(tuned.hyper, measurement=measurement), solution.evidence - tuned.evidence
            gain, self.settled = gain if self.settled else np.inf, self.settled or gain < SETTLED
        else:
            measurement, gain = likeliest_levels(before.measurement, errors, self.first_level), 0.0
            self.hyper = replace(before, measurement=measurement)
        self._resize()
        self._again()
        pairs = (measurement.std, before.measurement.std, 0.02), (self.hyper.prior_std, before.prior_std, 0.3)
        return gain > 5 * POPULATION_CLOSE or not all(
            np.allclose(new, old, rtol=share, atol=0) for new, old, share in pairs
        )

    def cost(self) -> float:
        return shot_cost(self.losses, self.loss)


class _Moves:
    """How each active entry of θ moves: by factors, in asinh, or along a line where a relation ties it to others."""

    def __init__(self, system: System, record: Record, theta: Floats) -> None:
        relations, self.index = system.relations, np.flatnonzero(system.required)
        single = ((relations.matrix != 0).sum(axis=1) == 1) & ~relations.equal
        self.relations = relations.matrix[~single], relations.offset[~single], relations.equal[~single]
        self.tied: Mask = relations.matrix[~single][:, self.index].any(axis=0)
        lower, upper = np.full((2, system.size), np.inf) * [[-1], [1]]
        for row, offset in zip(relations.matrix[single], relations.offset[single], strict=True):
            k = np.flatnonzero(row)[0]
            if row[k] > 0:
                lower[k] = max(lower[k], -offset / row[k])
            else:
                upper[k] = min(upper[k], -offset / row[k])
        self.lower, self.upper, start = lower[self.index], upper[self.index], np.abs(theta[self.index])
        self.log = (theta[self.index] > 0) & ~self.tied
        scale = scales(system, record)[self.index]
        self.near_zero = np.where(start > 0, np.minimum(start, scale), scale) / 3

    def free_signs(self) -> None:
        self.log &= self.lower >= 0

    def unit(self, theta: Floats) -> Floats:
        """The change in each entry that counts as a step of one."""
        own = theta[self.index]
        return np.where(self.log, own, np.hypot(own, self.near_zero))

    def _forward(self, values: Floats) -> Floats:
        return np.where(self.log, np.log(values), np.arcsinh(values / self.near_zero))

    def rows(self, theta: Floats) -> Rows:
        """The relations, and the bounds as they are for a linear step that stands for a curved one."""
        own, unit = theta[self.index], self.unit(theta)
        matrix, offset, equal = self.relations
        rows = [(matrix @ theta + offset, matrix[:, self.index], equal)]
        for bound, sign in ((self.lower, 1.0), (self.upper, -1.0)):
            room = sign * np.where(self.tied, own - bound, unit * (self._forward(own) - self._forward(bound)))
            near = np.isfinite(room) & (self.tied | (room < 10 * LONGEST_STEP * unit))
            rows.append((room[near], sign * np.eye(len(own))[near], np.zeros(np.count_nonzero(near), dtype=bool)))
        slack, slope, equal = (np.concatenate(part) for part in zip(*rows, strict=True))
        return Rows.on_theta(slack, slope, equal)

    def moved(self, theta: Floats, change: Floats) -> Floats:
        own, result = theta[self.index], theta.copy()
        end = self._forward(own) + change / self.unit(theta)
        curved = np.where(self.log, np.exp(end), self.near_zero * np.sinh(end))
        result[self.index] = np.clip(np.where(self.tied, own + change, curved), self.lower, self.upper)
        return result
