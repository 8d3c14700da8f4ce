"""The banded Gauss-Newton solver. It minimises the same loss as the Pyomo model, in O(N) a step.

A step is judged by the augmented Lagrangian, with the step's own multipliers λ:

    merit = misfit(X) + prior(θ) + λ·e + ½ ‖e − σ²λ‖² in the metric S⁻¹

The step always descends on it, and unlike the raw loss it does not reject good steps when σdt is small.
When a step must be cut short, the dynamics are softened and θ is damped, and both then fade by a factor of
four a step. Near the minimum Gauss-Newton converges only linearly, so Anderson mixing finishes the job.

Where two parameters can swap roles, or one barely matters, the curvature that Gauss-Newton leaves out is larger than
what it keeps, and it cannot settle. A complete model that stalls therefore goes on with Newton's steps in θ.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.objective.contact import with_measurements
from odr_pyomo.objective.curvature import earlier_curvature, missing_curvature
from odr_pyomo.objective.descent import Backtracking, Trial, descend
from odr_pyomo.objective.linearisation import Linearisation, Step, linearise
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.solvers.contract import Job

log = logging.getLogger("odr_pyomo.solver")

#: The squared length of the last step, in standard errors, at full precision.
FULL_PRECISION = 1e-13
#: A step this short is accepted as the end when rounding or a kink in the model prevents a shorter one.
GOOD_ENOUGH = 1e-4
#: Below this squared length steps are mixed, not searched along.
NEAR = 0.05
MEMORY = 5
#: Newton's steps begin after this many steps without progress, if the last is shorter than this.
PATIENCE, WITHIN_REACH = 3, 30.0
#: They also begin where a step near the minimum is this many times the shortest so far.
STRAYED = 5.0
#: A step counts as one standard error at least while it moves an unmeasured entry by this share of its state's range.
STALE = 0.2
#: One step leaves a large parameter this share of its value at least.
SHRINK = 0.25


@dataclass(frozen=True)
class Embedded:
    """The solver, as a value."""

    max_iter: int | None = None
    tol: float | None = None
    verbose: bool = False
    name = "embedded"
    sees_edits = False

    @np.errstate(all="ignore")
    def solve(self, job: Job) -> Outcome:
        tolerance = max(job.tolerance, self.tol or FULL_PRECISION)
        limit = job.max_iterations if self.max_iter is None else self.max_iter
        descent = _Descent(job.problem, admissible(job.problem, job.point), tolerance)
        status, message, iteration = "iteration_limit", "", 0
        try:
            for iteration in range(1, limit + 1):
                if job.overdue:
                    status = "time_limit"
                    break
                finished = descent.advance()
                if self.verbose:
                    log.info("iteration %3d  loss %.10g  step %.2e", iteration, descent.loss, descent.size)
                if finished:
                    status = "optimal" if descent.size <= max(tolerance, 100 * GOOD_ENOUGH) else "failed"
                    message = "" if status == "optimal" else "no step lowers the loss"
                    break
        except np.linalg.LinAlgError as error:
            status, message = "infeasible" if "constraints" in str(error) else "diverged", str(error)
        job.point = descent.point
        if status != "optimal" and descent.nearest is not None and descent.smallest <= 100 * GOOD_ENOUGH:
            job.point, status, message = _on_the_equations(job.problem, descent.nearest), "optimal", ""
        return Outcome(status, iteration, message)


def admissible(problem: Problem, point: Point) -> Point:
    """`point` inside its bounds, with the known entries in place and the terms that are out at zero."""
    system, known = problem.system, problem.record.known
    states = np.where(np.isnan(known), _within_bounds(problem, point.states), known)
    theta = np.where(system.selectable & ~problem.active, 0.0, point.theta)
    for k, parameter in enumerate(system.parameters, len(system.coefficients)):
        theta[k] = min(max(theta[k], parameter.lower), parameter.upper)
    return Point(states, theta)


def _on_the_equations(problem: Problem, point: Point) -> Point:
    """`point` with the states that go with its θ, unless bounds hold them."""
    if problem.system.bounded:
        return point
    here = linearise(problem, point)
    return admissible(problem, Point(here.states_after(0 * here.unconstrained.theta)[0], point.theta))


def _within_bounds(problem: Problem, states: Floats) -> Floats:
    """Just inside, since a term such as √x has no slope on its bound."""
    margin = 1e-9 * problem.state_std
    return np.clip(states, problem.system.state_lower + margin, problem.system.state_upper - margin)


class _Descent:
    """The state of one solve."""

    def __init__(self, problem: Problem, point: Point, tolerance: float) -> None:
        self.problem, self.point, self.tolerance = problem, point, tolerance
        self.loss = self.size = self.smallest = np.inf
        self.softness, self.damping = np.zeros(len(problem.system.states)), 0.0
        self.history: list[tuple[Floats, Floats]] = []
        self.stalls = self.setbacks = 0
        self.cut_short = False
        #: The shortest of Newton's steps, and how many have not been much shorter than those before. None until then.
        self.newton: tuple[float, int] | None = None
        self.complete = not (problem.system.selectable & ~problem.system.required).any() and problem.active.any()
        #: For a complete model, the point of the `smallest` step. No solve ends worse than that.
        self.nearest: Point | None = None

    def advance(self) -> bool:
        """Take one step, and say whether the solve is over."""
        problem = self.problem
        if self.softness.any():
            problem = replace(problem, dynamics_std=np.hypot(problem.dynamics_std, self.softness))
        here = linearise(problem, self.point)
        if self.cut_short and here.evaluation.earlier:
            here = Linearisation(
                with_measurements(here.loss, earlier_curvature(here), self.point.states), self.point, here
            )
        step = here.step
        self.loss, self.size = step.minimum.loss, max(_size(here, step), _is_stale(here, step))
        if not self.softness.any():
            self.stalls = 0 if self.size < 0.7 * self.smallest else self.stalls + 1
            if self.complete and self.size <= self.smallest:
                self.nearest = self.point
            self.smallest = min(self.smallest, self.size)
            if self.size <= self.tolerance or (self.stalls >= 4 and self.size <= GOOD_ENOUGH):
                return True
            if self.nearest is not None and self.smallest < NEAR and self.size > STRAYED * self.smallest:
                if self.newton is None:
                    self.point, self.newton = self.nearest, (np.inf, 0)
                    return False
                if self.size > 1 and self.smallest <= 100 * GOOD_ENOUGH:
                    self.point, self.size = self.nearest, self.smallest
                    return True
            if self._needs_newton() and (finished := self._newton(here)) is not None:
                return finished
            if self.size < NEAR and self.stalls < 4 and _meets_relations(problem, self.point):
                mixed = admissible(problem, self._mixed(here, step))
                if not (self.complete and _shrunk(here, mixed).any()):
                    self.point = mixed
                    return False
        self.history.clear()
        damping = self.damping * step.quadratic.gram.diagonal()
        step = here.damped_step(np.diag(damping)) if self.damping else step
        length, point = _search(here, _short_of_zero(here, step, damping) if self.complete else step)
        self._adapt(here, length)
        self.point = admissible(problem, point)
        return self.setbacks >= 6

    def _needs_newton(self) -> bool:
        if not self.complete or self.size > WITHIN_REACH:
            return False
        if self.newton is None and self.stalls >= PATIENCE and self.size > GOOD_ENOUGH:
            self.newton = np.inf, 0
        return self.newton is not None and self.newton[1] < 4 * PATIENCE

    def _newton(self, here: Linearisation) -> bool | None:
        """Take Newton's step, and say whether the solve is over. None where it is of no use."""
        assert self.newton is not None
        try:
            step = here.damped_step(extra := missing_curvature(here))
        except np.linalg.LinAlgError:
            self.newton = self.newton[0], 4 * PATIENCE
            return None
        if _shrunk(here, step.point).any():
            return None
        change = (step.point.theta - self.point.theta)[step.quadratic.index]
        size = _size(here, step) + max(float(change @ extra @ change), 0.0)
        self.newton = min(size, self.newton[0]), 0 if size < 0.7 * self.newton[0] else self.newton[1] + 1
        if size <= 1e-6 * self.tolerance or (size <= GOOD_ENOUGH and self.newton[1] >= 2):
            self.size = size
            return True
        length, point = (1.0, step.point) if size < GOOD_ENOUGH / 100 else _search(here, step)
        if length == 0 and size <= GOOD_ENOUGH:
            self.size = size
            return True
        self.point = admissible(self.problem, point)
        self.history.clear()
        return False if length else None

    def _adapt(self, here: Linearisation, length: float) -> None:
        loss = here.loss
        self.cut_short |= length < 1
        self.setbacks = self.setbacks + 1 if length == 0 else 0
        if length < 0.2:
            self.damping = min(max(30 * self.damping, 1e-6), 1e3)
            left = np.sqrt(np.mean(here.rows[loss.operators.live, : loss.states] ** 2, axis=0))
            if self.size > 1 and not self.softness.any():
                self.softness = np.where(left > 3 * self._felt(here), left, 0.0)
                return
        elif length == 1:
            self.damping = self.damping / 16 if self.damping > 1e-9 else 0.0
        if length > 0.4 or self.size < 1:
            self.softness = np.where(self.softness > self._felt(here), self.softness / 4, 0.0)

    def _felt(self, here: Linearisation) -> Floats:
        """The least softness that changes the fit: σdt itself, or one that adds up to the noise over a run."""
        record, live = self.problem.record, here.loss.operators.live
        drift = self.problem.state_std * len(record.runs) / record.steps.sum()
        return np.maximum(np.median(self.problem.dynamics_std[live], axis=0), drift)

    def _mixed(self, here: Linearisation, step: Step) -> Point:
        """The combination of the last few steps' targets whose combined step is shortest."""
        index, target = step.quadratic.index, step.point
        spread = np.linalg.norm(step.minimum.root, axis=1)
        moved = (target.theta - self.point.theta)[index] / np.where(spread > 0, spread, np.inf)
        change = np.append((target.states - self.point.states) / np.sqrt(here.loss.reference), moved)
        self.history = [*self.history[1 - MEMORY :], (np.append(target.states, target.theta), change)]
        targets, changes = (np.array(part) for part in zip(*self.history, strict=True))
        if len(targets) == 1:
            return target
        weights = np.linalg.lstsq((changes[-1] - changes[:-1]).T, change, rcond=1e-8)[0]
        shift = weights @ (targets[-1] - targets[:-1])
        states, theta = np.split(targets[-1] - shift / max(1.0, np.abs(weights).max() / 30), [target.states.size])
        return Point(states.reshape(target.states.shape), theta)


def _short_of_zero(here: Linearisation, step: Step, damping: Floats) -> Step:
    """`step`, damped until no parameter that is far above its expected size shrinks too much.

    Where only a ratio of fast rates is known, the straight step along that valley passes through zero, and lands on
    its mirror image: an unstable model that can be made to follow the data, and that no simulation reproduces.
    """
    index = step.quadratic.index
    for weight in 10.0 ** np.arange(-4, 8):
        if not (shrunk := _shrunk(here, step.point)[index]).any():
            break
        damping = damping + weight * shrunk / np.where(shrunk, here.point.theta[index], 1.0) ** 2
        step = here.damped_step(np.diag(damping))
    return step


def _shrunk(here: Linearisation, end: Point) -> Mask:
    theta, expected = here.point.theta, here.problem.prior_mean
    large = ~here.problem.system.selectable & (expected != 0) & (np.abs(theta) * SHRINK > np.abs(expected))
    return large & (end.theta * theta < SHRINK * theta**2)


def _violation(here: Linearisation, rows: Floats, step: Step) -> float:
    whitened = here.factor.whiten((rows - here.loss.variance * step.multipliers).reshape(-1, 1))[:, 0]
    return float(whitened @ whitened)


def _size(here: Linearisation, step: Step) -> float:
    """The merit's rate of descent along the step. It is the step's squared length in standard errors."""
    states, theta = step.point.states - here.point.states, step.point.theta - here.point.theta
    moved = np.vdot(here.loss.precision, states**2) + np.sum((theta / here.problem.prior_std) ** 2)
    return float(moved) + _violation(here, here.rows, step)


def _is_stale(here: Linearisation, step: Step) -> bool:
    """Whether an unmeasured entry has far to go. The loss hardly feels that, but the slopes by θ are taken there."""
    if not (unmeasured := here.loss.precision == 0).any():
        return False
    target = step.point.states
    reach = np.ptp(target, axis=0) + here.problem.state_std
    return bool(np.any(unmeasured & (np.abs(target - here.point.states) > STALE * reach)))


def _meets_relations(problem: Problem, point: Point) -> bool:
    relations = problem.system.relations
    slack = relations.matrix @ point.theta + relations.offset
    room = 1e-8 * (np.abs(relations.matrix) @ (np.abs(point.theta) + 1e-6 * problem.prior_std))
    return bool(np.all(np.where(relations.equal, np.abs(slack), -slack) <= room))


def _search(here: Linearisation, step: Step) -> tuple[float, Point]:
    """Backtrack along the step. Returns the share of it that was taken, and the point reached."""
    loss, start = here.loss, here.point

    def merit(point: Point, rows: Floats, divergence: float) -> float:
        value = loss.misfit(point.states) + loss.prior(point.theta) + divergence
        return value + float(np.vdot(step.multipliers, rows)) + _violation(here, rows, step) / 2

    # From a start that breaks a linear constraint the loss may have to rise.
    level = (
        merit(start, here.rows, loss.divergence(here.evaluation)) if _meets_relations(here.problem, start) else np.inf
    )
    slope = _size(here, step)
    divisors = [d for d in here.problem.system.divisors(here.problem.active) if np.ptp(np.sign(here.evaluation(d))) < 2]

    def attempt(_: object, length: float) -> Trial[tuple[float, Point]]:
        point = start.towards(step.point, length)
        if here.problem.system.bounded:
            point = Point(np.where(loss.known, point.states, _within_bounds(here.problem, point.states)), point.theta)
        evaluation = loss.evaluate(point)
        gain = level - merit(point, loss.rows(point, evaluation), loss.divergence(evaluation))
        # Beyond a pole the merit may be low again, but no trajectory gets there.
        if any(np.any(evaluation(divisor) * here.evaluation(divisor) < 0) for divisor in divisors):
            return Trial()
        return Trial(gain, lambda: (length, point), length * slope)

    return descend((0.0, start), attempt, Backtracking(least=1e-4, shrink=(0.2, 0.6), enough=0.05), steps=1)[0]
