"""The published procedure of ODR-BINDy (Fung 2025, arXiv:2507.23426).

Fit the whole library from several starts. Then refit every model that has one term fewer, keep the best, and
repeat, until the evidence has fallen twice in a row. The answer is the best model seen.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import mesh
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, declared_floor
from odr_pyomo.estimate.starts.initial import begin
from odr_pyomo.estimate.starts.regression import Regression
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import Visit
from odr_pyomo.problem.problem import Point, Problem, Rule
from odr_pyomo.search.schedule import Schedule
from odr_pyomo.search.terms.best_so_far import offer
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")

STARTS = 8
FIRST_RESAMPLES, TRIAL_RESAMPLES = 1000, 100
TRIAL_ITERATIONS, FULL_ITERATIONS = 100, 1000
#: Evidences are compared to far better than this, in nats.
TRIAL_TOLERANCE = 3e-3


def hyperparameters_for(
    specification: Specification, fitter: Fitter, search: bool = False
) -> tuple[Hyperparameters, Point]:
    """The σ's as declared, with the default method's value for any that is not; and a smooth trajectory.

    With `search` the default method runs even where every σ is declared, and the point is its answer.
    """
    noise, record = specification.noise, specification.record
    dynamics_known = noise.dynamics_std is not None or not np.isnan(noise.process).any()
    by_row = isinstance(noise.dynamics_std, np.ndarray) and noise.dynamics_std.ndim > 0
    integral = replace(
        specification, record=replace(record, rule=Rule()), noise=replace(noise, dynamics_std=None) if by_row else noise
    )
    if not search and dynamics_known and all(column.known for column in noise.columns):
        found, _, (point, *_) = begin(integral, fitter)
        found, active = replace(found, slack=found.target), None
    else:
        log.info("finding the noise levels")
        stage = Schedule(replace(integral, search=replace(integral.search, grow=False)), fitter).begin().finish()
        found, point, active = stage.tuned.hyper, stage.solution.point, stage.solution.active
    point = Point(mesh.carried(point.states, found.record, record), point.theta)
    hyper = replace(found, specification=specification, record=record, floor=declared_floor(specification, record))
    hyper = replace(hyper, noisy=np.zeros_like(found.noisy), slack=hyper.target if dynamics_known else found.slack)
    if not dynamics_known and active is not None:
        # That trajectory is good to the noise, so what this rule leaves of its equations is truncation error.
        loss = loss_of(hyper.problem(active))
        with np.errstate(all="ignore"):
            left = loss.rows(point, loss.evaluate(point))[:, : loss.states]
        hyper = replace(hyper, floor=mesh.envelope(left) * ~found.noisy)
    return hyper, point


def bootstrapped(problem: Problem, point: Point, resamples: int, seed: Sequence[int]) -> Floats:
    """θ with each equation's coefficients at the median of ridge fits on resampled rows."""
    system, count, rng = problem.system, len(problem.system.coefficients), np.random.default_rng(seed)
    theta = np.concatenate([np.zeros(count), point.theta[count:]])
    index, regression = np.flatnonzero(problem.active[:count]), Regression(problem, point.states)
    rows, slopes = regression.system(theta, index)
    live, block = np.flatnonzero(regression.loss.operators.live), regression.loss.variance.shape[1]
    owners = np.array([system.coefficients[k].state for k in index])
    weights = np.array(
        [np.bincount(rng.integers(len(live), size=len(live)), minlength=len(live)) for _ in range(resamples)],
        dtype=float,
    )
    for d in np.unique(owners):
        own = np.column_stack([slopes[live * block + d][:, owners == d], rows[live * block + d]])
        grams = np.stack([weights @ (own * column[:, None]) for column in own.T], axis=1)
        ridge = np.diag(1 + 1e-12 * grams[0].diagonal()[:-1])
        solved = np.linalg.solve(grams[:, :-1, :-1] + ridge, -grams[:, :-1, -1:])[..., 0]
        theta[index[owners == d]] = np.median(solved, axis=0) * problem.prior_std[index[owners == d]]
    return theta


@dataclass(frozen=True, eq=False)
class Removal:
    active: Mask
    resamples: int
    seed: tuple[int, ...]
    limit: int


def _refit(trials: Sequence[Removal], fitter: Fitter, problem: Problem, parent: Point) -> list[tuple[float, Point]]:
    """The evidence and the point of each trial. One that does not converge has infinite evidence."""
    results = []
    for trial in trials:
        own = replace(problem, active=trial.active)
        start = Point(parent.states, bootstrapped(own, parent, trial.resamples, trial.seed))
        solution = fitter.fit(own, start, TRIAL_TOLERANCE, trial.limit)
        changed = np.array_equal(solution.active, trial.active) or trial.limit > TRIAL_ITERATIONS
        results.append((solution.evidence if solution.converged and changed else np.inf, solution.point))
    return results


def eliminate(hyper: Hyperparameters, smooth: Point, fitter: Fitter, workers: Workers) -> tuple[Solution, list[Visit]]:
    """The best model of the backward elimination, and the path."""
    system = hyper.specification.system
    problem = replace(hyper.problem(system.complete(np.ones(system.size, dtype=bool))), marginal=False)

    def best_of(trials: list[Removal], parent: Point) -> Solution | None:
        results = workers.map(_refit, trials, fitter.for_worker(), problem, parent)
        for (evidence, point), trial in sorted(zip(results, trials, strict=True), key=lambda pair: pair[0][0]):
            if np.isfinite(evidence):
                solution = fitter.fit(replace(problem, active=trial.active), point, 0.0, FULL_ITERATIONS)
                if solution.converged:
                    return solution
        return None

    loss = loss_of(problem)
    data = Point(np.where(loss.precision > 0, loss.mean, smooth.states), smooth.theta)
    log.info("fitting the whole library from %d starts", STARTS)
    starts = [Removal(problem.active, FIRST_RESAMPLES, (0, n), FULL_ITERATIONS) for n in range(STARTS)]
    current = best_of(starts if system.coefficients else starts[:1], data)
    if current is None or not current.converged:
        raise ConvergenceError(
            "No fit of the whole library converged under the paper's method. Raise `dynamics_std`, use a "
            "smaller library, or use the default method."
        )
    seen, falls = [current], 0
    owners = np.array([system.candidates.get(k, (-1,))[0] for k in range(system.size)])
    while falls < 2:
        active = current.active
        if not system.clashes(active):
            offer(fitter, hyper, current, current.evidence)
        spare = np.bincount(owners[active & system.selectable], minlength=len(system.states) + 1) > 1
        spare[: len(system.states)] |= [known != 0 for known in system.known]
        droppable = np.flatnonzero(active & system.selectable & ~system.required & spare[owners])
        log.info("%d terms, -log evidence %.1f", np.count_nonzero(active & system.selectable), current.evidence)
        without = [system.complete(active & (np.arange(system.size) != k)) for k in droppable]
        trials = [
            Removal(m, TRIAL_RESAMPLES, (len(seen), int(k)), TRIAL_ITERATIONS)
            for m, k in zip(without, droppable, strict=True)
        ]
        following = best_of(trials, current.point) if trials else None
        if following is None or not following.converged:
            break
        falls = falls + 1 if following.evidence > current.evidence and not system.clashes(active) else 0
        seen.append(current := following)
    best = min(seen, key=lambda solution: (system.clashes(solution.active), solution.evidence))
    return best, [Visit.of(solution.problem, solution.evidence) for solution in seen]
