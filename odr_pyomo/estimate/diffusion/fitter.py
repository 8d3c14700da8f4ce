"""Fitting one random law by Fisher scoring, and its score, which is that of any other model but for one thing.

The filter takes each transition for Gaussian. Where the true ones have heavier tails, or the law is not quite right,
the gradient scatters more than the Fisher information says, by a factor φ. Each term's cost and each variance of an
estimate is then raised by that factor, which is found apart for the drift and for the noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odr_pyomo.estimate.budget import FILTERING, FORMULAS, USUAL_VALUES, Budget
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.objective.descent import Backtracking, Trial, descend
from odr_pyomo.objective.filtering import filter as filtering
from odr_pyomo.objective.filtering.grid import FilterGrid
from odr_pyomo.objective.filtering.law import LawBatch, true_states
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic, Rows
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.system import System

#: A fit may stop this many nats from its minimum, and takes at most so many steps.
TOLERANCE, MOST_STEPS = 0.05, 12
#: A fit that can go no further has converged if it promises less than this.
NEAR = 1.0
#: The shares of a step that are tried where the whole is no gain.
SHORTER = np.array([0.7, 0.4, 0.2, 0.07, 0.02, 0.004])
#: The change of each entry in a difference quotient, in its own unit.
CHANGE = 1e-6
#: A Runge-Kutta step spans at most this share of the usual time scale of the drift, and that of the shortest.
USUAL_STEP, LONGEST_STEP, MOST_PARTS = 0.5, 1.0, 8
#: The lead-in of a stretch is long enough once twice as much changes the likelihood by less than this many nats.
FORGOTTEN, LONGEST_MEMORY = 0.1, 512


@dataclass(frozen=True, eq=False)
class RandomFit:
    """One model of a joint system, at its best θ."""

    fitter: RandomFitter
    active: Mask
    theta: Floats
    quadratic: Quadratic
    minimum: Minimum
    scatter: Floats
    converged: bool

    @property
    def evidence(self) -> float:
        return self.loss + self.minimum.occam

    @property
    def loss(self) -> float:
        return self.quadratic.value + self.fitter.prior(self.active, self.theta)

    @cached_property
    def score(self) -> float:
        """The negative log posterior of this set of terms."""
        joint = self.fitter.joint
        if joint.clashes(self.active) or structure_prior(joint).at_range_end(self.active, self.theta).any():
            return np.inf
        return self.evidence + structure_prior(joint).cost_at(self.active, self.quadratic, self.minimum)

    @cached_property
    def dispersion(self) -> Floats:
        """φ for each entry of θ."""
        root, index, of_noise = self.minimum.root, self.quadratic.index, self.fitter.of_noise
        covariance, found = root @ root.T, np.ones(len(self.theta))
        seen, told = (np.diag(covariance @ part @ covariance) for part in (self.scatter, self.quadratic.gram))
        for members in (of_noise, ~of_noise):
            if (own := members[index] & (told > 0.01 * covariance.diagonal()) & (told > 0)).any():
                found[members] = max(float(np.mean(seen[own] / told[own])), 1.0)
        return found

    @cached_property
    def covariance(self) -> Floats:
        """Of the whole of θ."""
        index, covariance = self.quadratic.index, np.zeros((len(self.theta),) * 2)
        root = self.quadratic.posterior_root(self.active, self.minimum) * np.sqrt(self.dispersion[index, None])
        covariance[np.ix_(index, index)] = root @ root.T
        return covariance

    @cached_property
    def law(self) -> LawBatch:
        return LawBatch(self.fitter.joint, self.active, self.theta[None])

    @cached_property
    def track(self) -> filtering.Track:
        return filtering.track(self.law, self.fitter.grid)

    @cached_property
    @np.errstate(all="ignore")
    def along(self) -> tuple[Floats, Floats, Floats]:
        """f, g² and ∂f/∂x at the filtered states, with the mesh points last."""
        grid = self.fitter.grid
        names = grid.given(grid.of_mesh)[-1] | self.law.parameters(grid.run[grid.of_mesh])
        drift, squares, slopes = self.law.at(self.track.mean.T[:, None], None, names)
        return drift[:, 0], squares[:, 0], slopes[:, :, 0]


@dataclass(frozen=True, eq=False)
class RandomFitter:
    """The vectors are over the θ of the `joint` system."""

    joint: System
    grid: FilterGrid
    prior_mean: Floats
    prior_std: Floats
    #: The size at which each entry begins to matter.
    unit: Floats
    budget: Budget

    @cached_property
    def of_noise(self) -> Mask:
        """The entries of θ that are no part of the drift."""
        joint, n = self.joint, len(true_states(self.joint))
        formulas = (*joint.known[:n], *(c.term for c in joint.coefficients), *(c.expression for c in joint.columns))
        moving = set().union(*map(symbol_names, formulas))
        return np.array([c.state >= n for c in joint.coefficients] + [p.symbol not in moving for p in joint.parameters])

    @property
    def length(self) -> float:
        """Tolerances grow in proportion to a long record, so that the work for each row does not."""
        return max(len(self.grid.setting.record.value) / USUAL_VALUES, 1.0)

    def prior(self, active: Mask, theta: Floats) -> float:
        return float(np.sum(((theta - self.prior_mean) / self.prior_std)[active] ** 2)) / 2

    def _laws(self, active: Mask, thetas: Floats) -> LawBatch:
        laws = LawBatch(self.joint, active, thetas)
        places, size = len(self.grid.steps), len(laws.states) ** 2
        in_turn = min(places, 5 * self.grid.memory)  # the stretches run side by side
        self.budget.pay(FILTERING, len(thetas) * size * places / in_turn, in_turn + in_turn * laws.formulas // FORMULAS)
        return laws

    def losses(self, active: Mask, thetas: Floats) -> Floats:
        priors = [self.prior(active, theta) for theta in thetas]
        return filtering.costs(self._laws(active, thetas), self.grid) + np.array(priors)

    def quadratic(self, theta: Floats, index: Indices) -> tuple[Quadratic, Floats]:
        """The negative log-likelihood about `theta` in the entries `index`, and the scatter of its gradient."""
        joint, relations = self.joint, self.joint.relations
        changes = CHANGE * np.maximum(np.abs(theta), self.unit)[index]
        thetas = np.tile(theta, (1 + len(index), 1))
        thetas[1 + np.arange(len(index)), index] += changes
        found = filtering.information(self._laws(thetas.any(axis=0), thetas), self.grid, changes)
        slack, slope = relations.matrix @ theta + relations.offset, relations.matrix[:, index]
        matter = slope.any(axis=1)
        quadratic = Quadratic(
            index=index,
            theta=theta[index],
            rest=np.where(joint.selectable[index], 0.0, theta[index]),
            value=found.value,
            gradient=found.gradient,
            gram=found.gram,
            prior_mean=self.prior_mean[index],
            prior_std=self.prior_std[index],
            rows=Rows.on_theta(slack[matter], slope[matter], relations.equal[matter]),
            scale=self.prior_std[index],
        )
        return quadratic, found.scatter

    def fit(
        self, active: Mask, start: Floats, tolerance: float = TOLERANCE, steps: int = MOST_STEPS, bar: float = np.inf
    ) -> RandomFit | None:
        """None where the likelihood is not finite at the `start`. It gives up once its loss will stay above `bar`."""
        index, theta = np.flatnonzero(active), np.where(self.joint.selectable & ~active, 0.0, start)
        tolerance *= self.length
        if (first := self._at(active, theta, index, tolerance)) is None:
            return None

        def attempt(here: RandomFit, _: float) -> Trial[RandomFit] | None:
            """One pass of the filter tries all the shorter steps, so the search has none left to try."""
            promise = here.loss - here.minimum.loss
            if here.converged or here.loss - 3 * abs(promise) > bar or self.budget.overdrawn:
                return None
            step = here.quadratic.scatter(here.minimum.theta, here.theta) - here.theta
            there = self._at(active, here.theta + step, index, tolerance)
            # A start that breaks a constraint has to climb.
            if (whole := there) and (promise <= 0 or whole.loss <= here.loss - promise / 4):
                return Trial(np.inf, lambda: whole)
            losses = self.losses(active, here.theta + SHORTER[:, None] * step)
            if losses.min() < min(here.loss, there.loss if there else np.inf):
                there = self._at(active, here.theta + SHORTER[losses.argmin()] * step, index, tolerance)
            if (end := there) is None:
                return Trial()
            return Trial(here.loss - end.loss - tolerance / 4, lambda: end)

        last, ended = descend(first, attempt, Backtracking(least=1.0), steps)
        # On a flat ridge it has crept as far as matters.
        return last if ended else replace(last, converged=abs(last.loss - last.minimum.loss) < NEAR)

    def _at(self, active: Mask, theta: Floats, index: Indices, tolerance: float) -> RandomFit | None:
        quadratic, scatter = self.quadratic(theta, index)
        if not np.isfinite(quadratic.value) or (minimum := quadratic.minimise(active)) is None:
            return None
        converged = abs(quadratic.value + self.prior(active, theta) - minimum.loss) < tolerance
        return RandomFit(self, active, theta, quadratic, minimum, scatter, converged)

    def suited_to(self, fit: RandomFit) -> RandomFitter:
        """With steps as short and a lead-in as long as the law of `fit` needs. It is itself if they are."""
        grid, steps = self.grid, self.grid.setting.record.steps
        slopes = np.nan_to_num(fit.along[2][..., :: 1 + len(steps) // 500].transpose(2, 0, 1), posinf=0, neginf=0)
        usual, fastest = np.quantile(np.abs(np.linalg.eigvals(slopes)).max(axis=1), [0.9, 0.995])
        sampling = grid.setting.record.usual_step
        needed = max(usual / USUAL_STEP, fastest / LONGEST_STEP, 1e-9 / sampling)
        if (parts := min(np.ceil(sampling * needed), MOST_PARTS)) > 1.01 * sampling / grid.longest:
            grid = replace(grid, longest=1.001 * sampling / parts)
        before = filtering.costs(fit.law, grid)[0]
        while grid.memory < LONGEST_MEMORY:
            longer = replace(grid, memory=2 * grid.memory)
            after = filtering.costs(fit.law, longer)[0]
            if abs(after - before) < FORGOTTEN * self.length:
                break
            grid, before = longer, after
        return self if grid is self.grid else replace(self, grid=grid)
