"""The Gauss-Newton model of the loss about a point, in the space of the residuals.

With rows e(X, θ), G = ∂e/∂X and E = ∂e/∂θ (the P of the literature is −E):

    r = e + G (X̂ − X)
    S = diag(σ²) + G Σ Gᵀ                      banded
    loss(dθ) = ½ (r + E dθ)ᵀ S⁻¹ (r + E dθ)      with X minimised out
    X ← X̂ − Σ Gᵀ λ,   λ = S⁻¹ (r + E dθ)

Nothing here divides by σ, so hard dynamics need no special case. With process noise, the gradient g of
½∫div f dt in X moves the centre from X̂ to X̂ − Σ g.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odr_pyomo.objective.contact import MOST_HELD_EXACTLY, held_by_springs, touching
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.linalg.banded import Band, Cholesky
from odr_pyomo.objective.linalg.orthogonal import factorise
from odr_pyomo.objective.linalg.quadratic import Limits, Minimum, Quadratic, Rows, TooMany, with_limits
from odr_pyomo.objective.loss import Loss, loss_of
from odr_pyomo.objective.volume import rest_of_volume, volume_term
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Point, Problem

#: Candidates are whitened about this many numbers at a time, which bounds the temporary arrays.
BATCH = 2_000_000
#: With more entries of X than this, an old linearisation is released before a new one is made.
LARGE = 100_000


@dataclass(frozen=True, eq=False)
class Step:
    """Where the Gauss-Newton model has its minimum."""

    point: Point
    #: λ, as points × rows. The unit residual of each row is σλ.
    multipliers: Floats
    quadratic: Quadratic
    minimum: Minimum


class Linearisation:
    """Raises `LinAlgError` where the model is undefined at the point or S is singular."""

    @np.errstate(all="ignore")
    def __init__(self, loss: Loss, point: Point, like: Linearisation | None = None) -> None:
        """`like` is a linearisation of the same model at the same point, under other noise levels."""
        self.loss, self.point, self.problem = loss, point, loss.problem
        self.evaluation: Evaluation = like.evaluation if like else loss.evaluate(point)
        self.rows: Floats = like.rows if like else loss.rows(point, self.evaluation)
        self.blocks: Floats = like.blocks if like else self._blocks()
        self._springs: tuple[Linearisation, float] | None = None
        #: The volume term of the evidence, once it is asked for.
        self.volume: float | None = like.volume if like else None
        self.band: Band = like.band if like else loss.band_at(self.evaluation)
        blocks = self.blocks
        for own in loss.correlated:
            blocks = own.mixed(blocks, loss.covariance)
        parts = blocks, loss.covariance, loss.variance
        stiff = loss.operators.scheme.stiff and self.band.extra is None
        self.factor = factorise(self.band, *parts) if stiff else Cholesky(self.band.assemble(*parts))
        self.centre = np.where(loss.precision > 0, loss.mean, point.states)
        self.centre[loss.known] = self.problem.record.known[loss.known]
        self.centre = loss.correlate(self.centre.reshape(-1, 1)).reshape(self.centre.shape)
        self._value = loss.misfit(self.centre) + loss.divergence(self.evaluation) + loss.tangent(point.theta)
        if len(loss.noisy):
            pull = self._divergence_by_state()
            shift = loss.correlate((loss.covariance * pull).reshape(-1, 1)).reshape(pull.shape)
            self._value += np.vdot(pull, self.centre - point.states - shift / 2)
            self.centre -= shift
        shifted = self.rows + self.band.apply(self.blocks, (self.centre - point.states)[..., None])[..., 0]
        self.residual = self.factor.whiten(shifted.reshape(-1, 1))[:, 0]
        if not np.isfinite(self.residual @ self.residual):
            raise np.linalg.LinAlgError("the model is not finite at this point")

    def _blocks(self) -> Floats:
        loss, slopes, states = self.loss, self.evaluation.by_state, self.loss.states
        blocks = np.empty((states + len(slopes), states, loss.count))
        blocks[:states], blocks[states : 2 * states] = np.eye(states)[..., None], -slopes[:states]
        blocks[2 * states :] = np.where(loss.measured.T[states:, None], slopes[states:], 0.0)
        if loss.known.any():  # such an entry never moves, and a term such as √x may have no slope at a known zero
            blocks[:, loss.known.T] = 0.0
        return blocks

    def _divergence_by_state(self) -> Floats:
        names, pull = self.problem.system.states, np.zeros_like(self.centre)
        for d in self.loss.noisy.tolist():
            weights = self.loss.divergence_weights(self.evaluation, d)
            for other, name in enumerate(names):
                pull[:, other] += sum(v for _, v in self.evaluation.by_names(name, of=d)) * weights
            for call, matrix in self.evaluation.earlier.items():
                slope = sum(v for _, v in self.evaluation.by_names(call, of=d)) * weights
                pull += (matrix.T @ slope).reshape(pull.shape)
        return pull * ~self.loss.known

    @np.errstate(all="ignore")
    def divergence_by_theta(self, index: Indices) -> Floats:
        """The gradient of ½∫div f dt and of any tangent, in the entries `index` of θ."""
        tangent = self.problem.tangent
        gradient = tangent.slope[index] if tangent else np.zeros(len(index))
        for d in self.loss.noisy.tolist():
            weights = self.loss.divergence_weights(self.evaluation, d)
            for i, k in enumerate(index):
                gradient[i] += np.sum(sum(v for _, v in self.evaluation.by_theta(k, of=d)) * weights)
        return np.where(np.isfinite(gradient), gradient, 0.0)

    @cached_property
    def _own(self) -> tuple[Indices, Floats]:
        index = np.flatnonzero(self.problem.active)
        stiff = self.loss.operators.scheme.stiff
        return index, self.factor.whiten(self._slopes if stiff else self.loss.jacobian(self.evaluation, index))

    @cached_property
    def _slopes(self) -> Floats:
        """E for the active entries of θ."""
        return self.loss.jacobian(self.evaluation, np.flatnonzero(self.problem.active))

    def whitened(self, index: Indices) -> Floats:
        """L⁻¹E for the entries `index` of θ, which are sorted and include the active ones."""
        own, ready = self._own
        if len(index) == len(own):
            return ready
        new = np.flatnonzero(~self.problem.active[index])
        columns = np.empty((len(self.residual), len(index)), order="F")
        columns[:, self.problem.active[index]] = ready
        for batch in np.array_split(new, 1 + len(new) * len(columns) // BATCH):
            columns[:, batch] = self.factor.whiten(self.loss.jacobian(self.evaluation, index[batch]))
        return columns

    def whitened_in(self, d: int, columns: Floats) -> Floats:
        """L⁻¹ of `columns` that are added to the rows of equation `d`, and to no others."""
        stacked = np.zeros((columns.shape[1], *self.rows.shape))
        stacked[:, :, d] = columns.T
        return self.factor.whiten(stacked.reshape(len(stacked), -1).T)

    def quadratic(self, index: Indices | None = None) -> Quadratic:
        """The loss in the entries `index` of θ, by default the active ones."""
        return self._held[0] if index is None else self._reduce(index)[0]

    @cached_property
    def _held(self) -> tuple[Quadratic, Indices]:
        return self._reduce(self._own[0])

    @cached_property
    def unconstrained(self) -> Quadratic:
        """The loss in the active entries of θ, with no bound on the states and no constant of the evidence."""
        return self._plain(*self._own, 0.0)

    def _reduce(self, index: Indices) -> tuple[Quadratic, Indices]:
        problem, whitened, constant = self.problem, self.whitened(index), 0.0
        if problem.marginal:
            self.volume = volume_term(self.loss, self.evaluation) if self.volume is None else self.volume
            constant = self.loss.normaliser + self.factor.half_log_det
            constant += rest_of_volume(self.loss, self.evaluation, self.volume)
            constant -= self.loss.tangent(self.point.theta)  # the determinant itself has been counted
        quadratic = self._plain(index, whitened, constant)
        if not len(self._bounds[0]):
            return quadratic, self._bounds[0]
        if self._springs is None and np.count_nonzero(touching(self.loss, self.point.states)) <= MOST_HELD_EXACTLY:
            with suppress(TooMany):
                return with_limits(quadratic, problem.active, self._limits(whitened), MOST_HELD_EXACTLY)
        if self._springs is None:
            self._springs = self._find_springs()
        sprung, contact = self._springs
        return replace(sprung.over(index), constant=constant, contact=contact), np.zeros(0, dtype=np.intp)

    def _find_springs(self) -> tuple[Linearisation, float]:
        """This linearisation with springs at the bounds that its step meets, and what they add to the evidence."""

        def solve(loss: Loss) -> tuple[Linearisation, Floats]:
            here = self if loss is self.loss else Linearisation(loss, self.point, self)
            if (minimum := here.unconstrained.minimise(self.problem.active)) is None:
                raise np.linalg.LinAlgError("no θ meets the constraints")
            return here, here.states_after(minimum.theta - here.unconstrained.theta)[0]

        sprung, contact = held_by_springs(self.loss, self.point.states, solve(self.loss)[1], solve)
        wider = np.log(self.loss.covariance[contact] / self.loss.reference[contact]).sum() / 2
        return sprung, sprung.factor.half_log_det - self.factor.half_log_det + float(wider)

    def over(self, index: Indices) -> Quadratic:
        """Like `unconstrained`, in the entries `index`."""
        return self._plain(index, self.whitened(index), 0.0)

    def _plain(self, index: Indices, whitened: Floats, constant: float) -> Quadratic:
        problem, theta = self.problem, self.point.theta
        return Quadratic(
            index=index,
            theta=theta[index],
            rest=np.where(problem.system.selectable[index], 0.0, theta[index]),
            value=float(self._value + self.residual @ self.residual / 2),
            gradient=whitened.T @ self.residual + self.divergence_by_theta(index),
            gram=whitened.T @ whitened,
            prior_mean=problem.prior_mean[index],
            prior_std=problem.prior_std[index],
            rows=Rows.of(problem.system.relations, theta, index),
            scale=problem.prior_std[index],
            constant=constant,
        )

    @cached_property
    def _bounds(self) -> tuple[Indices, Floats, Floats]:
        """For each bound on an entry of X, state by state: the entry, the bound, and 1 if it is a lower one."""
        system, found = self.problem.system, []
        for bounds, sign in ((system.state_lower, 1.0), (system.state_upper, -1.0)):
            for d in np.flatnonzero(np.isfinite(bounds)):
                entries = np.flatnonzero(~self.loss.known[:, d]) * self.loss.states + d
                found.append((entries, np.full(len(entries), bounds[d]), np.full(len(entries), sign)))
        if not found:
            return np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0)
        entries, bounds, signs = (np.concatenate(part) for part in zip(*found, strict=True))
        return entries, bounds, signs

    def _pushed(self, whitened: Floats) -> tuple[Floats, Floats]:
        """For each column w: λ = L⁻ᵀw, and the shift Σ Gᵀ λ that it causes in X (both flat)."""
        multipliers = self.factor.finish(whitened)
        shift = self.band.transpose_apply(self.blocks, multipliers.reshape(*self.rows.shape, -1))
        shift = (shift * self.loss.covariance[..., None]).reshape(-1, whitened.shape[1])
        return multipliers, self.loss.correlate(shift)

    def _through(self, shifts: Floats) -> Floats:
        """L⁻¹ G @ shifts, for flat columns of shifts in X."""
        rows = self.band.apply(self.blocks, shifts.reshape(*self.centre.shape, -1))
        return self.factor.whiten(rows.reshape(self.rows.size, -1))

    def truncation(self) -> tuple[Floats, float]:
        """The truncation error of each row of η, and its squared size in σ over the whole record."""
        rows, states = np.zeros_like(self.rows), self.loss.states
        rows[:, :states] = self.loss.operators.error @ self.evaluation.values[:, :states]
        whitened = self.factor.whiten(rows.reshape(-1, 1))
        return rows[:, :states], float(np.vdot(whitened, whitened))

    def truncation_shares(self, error: Floats) -> Floats:
        """What the `error` of each point's rows adds to that squared size."""
        rows = np.pad(error, ((0, 0), (0, self.rows.shape[1] - error.shape[1])))
        weights = self.factor.finish(self.factor.whiten(rows.reshape(-1, 1)))
        return (rows * weights.reshape(rows.shape)).sum(axis=1)

    def state_covariance(self, entries: Indices) -> Floats:
        """The covariance at fixed θ of all of X (flat) with its `entries`. Rows of them in different runs add up."""
        shifts = np.zeros((self.centre.size, entries.shape[-1]))
        shifts[entries, np.arange(entries.shape[-1])] = self.loss.covariance.ravel()[entries]
        shifts = self.loss.correlate(shifts)
        return shifts - self._pushed(self._through(shifts))[1]

    def state_sensitivity(self) -> Floats:
        """dX*/dθ, as X (flat) × active entries."""
        whitened = self._own[1]
        return -self._pushed(whitened)[1] if whitened.size else np.zeros((self.centre.size, 0))

    def _limits(self, whitened: Floats) -> Limits:
        entries, bounds, signs = self._bounds
        shifts = self._pushed(np.column_stack([self.residual, whitened]))[1][entries]
        reference = self.loss.reference.ravel()[entries]

        def covariance(rows: Indices) -> tuple[Floats, Floats]:
            columns = self.state_covariance(entries[rows])[entries]
            return columns * signs[rows] * signs[:, None], np.diag(reference[rows])

        slack = signs * (self.centre.ravel()[entries] - shifts[:, 0] - bounds)
        return Limits(slack, -signs[:, None] * shifts[:, 1:], covariance, np.sqrt(reference))

    @cached_property
    def step(self) -> Step:
        """The full Gauss-Newton step."""
        return self.damped_step(None)

    def damped_step(self, damping: Floats | None) -> Step:
        """The step when ½ dθᵀ damping dθ over the active entries is added to the loss."""
        quadratic, held = self._held
        if damping is not None:
            quadratic = replace(quadratic, gram=quadratic.gram + damping)
        minimum = quadratic.minimise(self.problem.active)
        if minimum is None:
            raise np.linalg.LinAlgError("no θ meets the constraints")
        shift = None
        if len(held):
            entries, _, signs = self._bounds
            forces = np.bincount(entries[held], signs[held] * minimum.forces[-len(held) :], self.centre.size)
            shift = forces * self.loss.covariance.ravel()
        own = self if self._springs is None or len(held) else self._springs[0]
        states, multipliers = own.states_after(minimum.theta - quadratic.theta, shift)
        if own is not self:  # a spring gives a little
            states = np.clip(states, self.problem.system.state_lower, self.problem.system.state_upper)
        return Step(Point(states, quadratic.scatter(minimum.theta, self.point.theta)), multipliers, quadratic, minimum)

    def states_after(self, change: Floats, shift: Floats | None = None, polish: int = 2) -> tuple[Floats, Floats]:
        """The best X after that `change` in the active entries of θ, and its λ. Bounds `shift` the centre (flat)."""
        whitened, centre = self.residual[:, None], self.centre.ravel()
        if change.any():
            whitened = whitened + self._own[1] @ change[:, None]
        if shift is not None:
            centre, whitened = centre + shift, whitened + self._through(shift[:, None])
        multipliers, pushed = self._pushed(whitened)
        states = (centre - pushed[:, 0]).reshape(self.centre.shape)
        if polish and self.loss.operators.scheme.stiff:
            states = self._polished(states, change, multipliers[:, 0], polish)
        return states, multipliers.reshape(self.rows.shape)

    def _polished(self, states: Floats, change: Floats, multipliers: Floats, rounds: int) -> Floats:
        """`states` after iterative refinement: in Σ Gᵀ λ the fast fluxes cancel, and leave their rounding behind."""
        fixed = self.rows.ravel() - self.loss.variance.ravel() * multipliers
        if change.any():
            fixed += self._slopes @ change
        for _ in range(rounds):
            left = fixed + self.band.apply(self.blocks, (states - self.point.states)[..., None]).ravel()
            states = states - self._pushed(self.factor.whiten(left[:, None]))[1].reshape(states.shape)
        return states


def linearise(problem: Problem, point: Point) -> Linearisation:
    """The linearisation at a point. The last few are kept: the evidence asks again for the one that ended a solve."""
    keep = 1 if point.states.size > LARGE else 3
    return problem.system.cache.recent(
        linearise, (problem, point), lambda: Linearisation(loss_of(problem), point), keep
    )
