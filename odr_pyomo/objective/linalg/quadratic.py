"""The loss as a quadratic in θ, with the states minimised out. The banded and the Pyomo Jacobians both reduce to this.

For a step d from the current θ,

    loss(d) = value + gradient·d + ½ dᵀ gram d + ½ Σ ((θ + d − prior_mean) / prior_std)²

and for any model, that is any subset of θ, Laplace's approximation gives in closed form

    −log evidence = min loss + ½ log det(Zᵀ H Z) − ½ log det(Zᵀ Λ Z) + constant

H is gram plus the prior's precision Λ, and Z spans the directions that the active constraints leave free.
Without constraints the two determinants are Σ log σp + ½ log det H. Equalities condition the prior, so its
least loss under them is taken off as well: a coefficient fixed at 3 has the evidence of a known term.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.system import Relations

#: Added to a Gram matrix in proportion to its diagonal, so that rounding cannot make it indefinite.
ROUNDING = 1e-14
#: A constraint on the states is given this share of its reference variance, so that it never divides by zero.
GIVE = 1e-10
#: The data press against a bound where, without it, the estimate would lie this many standard errors beyond.
PRESSED = 2.0


@dataclass(frozen=True, eq=False)
class Rows:
    """Linearised constraints ``slack + slope @ d``: zero where `equal`, and else not negative.

    A row on the states can also be met by moving them. `spread` is the covariance of such rows at fixed θ,
    and `reference` their covariance under the measurements alone. Both are zero for a row on θ only.
    """

    slack: Floats
    slope: Floats
    equal: Mask
    spread: Floats
    reference: Floats

    @staticmethod
    def on_theta(slack: Floats, slope: Floats, equal: Mask) -> Rows:
        nothing = np.zeros((len(slack), len(slack)))
        return Rows(slack, slope, equal, nothing, nothing)

    @staticmethod
    def of(relations: Relations, theta: Floats, index: Indices) -> Rows:
        """The `relations` about `theta` that hold one of the entries `index`, or are broken."""
        slack, slope = relations.matrix @ theta + relations.offset, relations.matrix[:, index]
        matter = slope.any(axis=1) | np.where(relations.equal, slack != 0, slack < 0)
        return Rows.on_theta(slack[matter], slope[matter], relations.equal[matter])

    @property
    def on_states(self) -> Mask:
        return self.reference.diagonal() > 0


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best θ of one model. Vectors run over the entries of the `Quadratic`."""

    theta: Floats
    loss: float
    #: The two determinants of the evidence.
    occam: float
    #: The posterior covariance is ``root @ root.T``.
    root: Floats
    #: The rows that hold with equality, and the multiplier of each row on the states.
    binding: Mask
    forces: Floats
    #: The part of `occam` that is there because states rest on their bounds.
    contact: float = 0.0


@dataclass(frozen=True, eq=False)
class Quadratic:
    """See the module. It covers the entries `index` of θ, then any variables that a user's edit added."""

    index: Indices
    theta: Floats
    #: Where each entry rests while it is out of the model.
    rest: Floats
    value: float
    gradient: Floats
    gram: Floats
    prior_mean: Floats
    prior_std: Floats
    rows: Rows
    #: The unit in which each entry is handled. It is `prior_std`, except where that is meant as flat.
    scale: Floats
    constant: float = 0.0
    #: What states that already rest on their bounds add to every model's determinants.
    contact: float = 0.0

    def select(self, active: Mask) -> Mask:
        """The entries that are free in the model `active`."""
        free = np.ones(len(self.theta), dtype=bool)
        free[: len(self.index)] = active[self.index]
        return free

    def scatter(self, values: Floats, into: Floats) -> Floats:
        """A copy of the full vector `into`, with `values` at the entries that this quadratic covers."""
        result = into.copy()
        result[self.index] = values[: len(self.index)]
        return result

    @cached_property
    def scaled(self) -> tuple[Floats, Floats, Floats]:
        """The Gram matrix, the gradient and the prior's precision, in units of `scale`."""
        gram = self.gram * self.scale * self.scale[:, None]
        gram[np.diag_indices_from(gram)] *= 1 + ROUNDING * len(gram)
        return gram, self.gradient * self.scale, (self.scale / self.prior_std) ** 2

    def evidence(self, minimum: Minimum) -> float:
        """The negative log evidence."""
        return minimum.loss + minimum.occam + self.constant

    def minimise(self, active: Mask) -> Minimum | None:
        """The minimum for one model, or None where it cannot meet the constraints or has no minimum."""
        free, rows = self.select(active), self.rows
        minimum = self._solve(free, rows.equal)
        if minimum is None or rows.equal.all():
            return minimum
        slack = rows.slack + rows.slope @ (minimum.theta - self.theta)
        # A bound that the model meets exactly, such as the sign of a term that is out, is not violated.
        slack[np.abs(slack) <= self._tolerance(minimum.theta)] = 0.0
        if (slack[~rows.equal] >= 0).all():
            return minimum
        response = rows.slope @ minimum.root
        covariance = response @ response.T + rows.spread + GIVE * rows.reference
        reach = np.abs(rows.slope) @ np.linalg.norm(minimum.root, axis=1)
        movable = ~rows.equal & (covariance.diagonal() > (1e-10 * reach) ** 2)
        if (slack[~rows.equal & ~movable] < 0).any():
            return None
        binding = rows.equal.copy()
        binding[movable] = _multipliers(covariance[np.ix_(movable, movable)], slack[movable]) > 0
        # Where some directions are barely fixed, rounding can hide a row that binds. It then joins the others.
        while (minimum := self._solve(free, binding)) is not None:
            slack = rows.slack + rows.slope @ (minimum.theta - self.theta)
            room = self._tolerance(minimum.theta) + 1e-4 * np.linalg.norm(rows.slope @ minimum.root, axis=1)
            if not (broken := (slack < -room) & ~rows.on_states & ~binding).any():
                break
            binding[np.argmin(np.where(broken, slack / np.maximum(room, 1e-300), 0.0))] = True
        return minimum

    def posterior_root(self, active: Mask, minimum: Minimum) -> Floats:
        """Like `minimum.root`, but free of each bound on θ that the data do not press against.

        An estimate that only happens to rest on its bound is as uncertain as one just inside it.
        """
        free, rows, binding = self.select(active), self.rows, minimum.binding.copy()
        for j in np.flatnonzero(binding & ~rows.equal & ~rows.on_states):
            if (without := self._solve(free, minimum.binding & (np.arange(len(binding)) != j))) is not None:
                beyond = -(rows.slack[j] + rows.slope[j] @ (without.theta - self.theta))
                binding[j] = beyond > PRESSED * np.linalg.norm(rows.slope[j] @ without.root)
        return minimum.root if (binding == minimum.binding).all() else (self._solve(free, binding) or minimum).root

    def _tolerance(self, theta: Floats) -> Floats:
        size = np.abs(self.theta) + np.abs(theta) + 1e-6 * self.scale
        return 1e-9 * (np.abs(self.rows.slope) @ size + np.abs(self.rows.slack))

    def _solve(self, free: Mask, binding: Mask) -> Minimum | None:
        """The minimum with the `binding` rows as equalities."""
        rows, (gram, gradient, precision) = self.rows, self.scaled
        value, occam, contact = self.value, 0.0, self.contact
        soft, hard = binding & rows.on_states, binding & ~rows.on_states
        if soft.any():
            reference = rows.reference[np.ix_(soft, soft)]
            spread = _definite(rows.spread[np.ix_(soft, soft)], reference.diagonal())
            pull = linalg.solve_triangular(spread, rows.slope[soft] * self.scale, lower=True)
            push = linalg.solve_triangular(spread, rows.slack[soft], lower=True)
            gram, gradient, value = gram + pull.T @ pull, gradient + pull.T @ push, value + push @ push / 2
            contact += _half_log_det(spread) - _half_log_det(_definite(reference, reference.diagonal()))

        own = np.flatnonzero(free)
        step = np.where(free, 0.0, (self.rest - self.theta) / self.scale)
        hessian = gram[own[:, None], own] + np.diag(precision[own])
        basis = None
        if hard.any():
            slope = rows.slope[hard] * self.scale
            step[own], basis = _subspace(slope[:, own], -rows.slack[hard] - slope @ step)
            miss = rows.slack[hard] + slope @ step
            if (np.abs(miss) > self._tolerance(self.theta + step * self.scale)[hard]).any():
                return None
            hessian = basis.T @ hessian @ basis
            occam -= np.linalg.slogdet(basis.T * precision[own] @ basis)[1] / 2
            occam -= self._least_prior_loss(free, hard & rows.equal)
        else:
            occam -= np.log(precision[own]).sum() / 2
        root = np.zeros((len(step), len(hessian)))
        offset = (self.theta - self.prior_mean) / self.scale
        if len(hessian):
            factor, info = lapack.dpotrf(hessian, lower=1, clean=1)
            if info or not np.isfinite(factor).all():
                return None
            inverse = lapack.dtrtri(factor, lower=1)[0].T
            root[own] = inverse if basis is None else basis @ inverse
            occam += _half_log_det(factor)
            step -= root @ (root.T @ (gradient + gram @ step + precision * (offset + step)))
        loss = value + step @ (gradient + gram @ step / 2) + (precision * (offset + step) ** 2)[own].sum() / 2
        theta = np.where(free, self.theta + step * self.scale, self.rest)
        forces = np.zeros(len(binding))
        if soft.any():
            forces[soft] = -linalg.solve_triangular(spread, push + pull @ step, lower=True, trans="T")
        return Minimum(theta, float(loss), occam + contact, root * self.scale[:, None], binding, forces, contact)

    def _least_prior_loss(self, free: Mask, equalities: Mask) -> float:
        """What the prior charges every θ that meets the equalities. They are given, so it is not held against them."""
        slope = self.rows.slope[equalities]
        miss = self.rows.slack[equalities] + slope @ (np.where(free, self.prior_mean, self.rest) - self.theta)
        if (np.abs(miss) <= self._tolerance(self.theta)[equalities]).all():
            return 0.0
        return float(np.sum(_subspace((slope * self.prior_std)[:, free], -miss)[0] ** 2)) / 2


@dataclass(frozen=True, eq=False)
class Limits:
    """Inequalities on the states, in order of time, linearised with the states minimised out."""

    slack: Floats
    slope: Floats
    #: For some of the rows, their covariance with all rows at fixed θ, and their own reference covariance.
    covariance: Callable[[Indices], tuple[Floats, Floats]]
    #: A typical size for each row.
    unit: Floats


class TooMany(Exception):
    """More limits are in play than were allowed."""


def with_limits(quadratic: Quadratic, active: Mask, limits: Limits, most: float = np.inf) -> tuple[Quadratic, Indices]:
    """`quadratic` with those of the limits that the model `active` runs into, and which they are.

    There may be thousands, and few bind. So each round adds only the deepest point of each violated stretch.
    """
    chosen, columns = np.zeros(0, dtype=np.intp), np.zeros((len(limits.slack), 0))
    held, own = quadratic, quadratic.rows
    while (minimum := held.minimise(active)) is not None:
        slack = limits.slack + limits.slope @ (minimum.theta - quadratic.theta)
        depth = (slack + columns @ minimum.forces[len(own.slack) :]) / limits.unit
        depth[chosen] = 0.0
        padded = np.pad(depth, 1)
        new = np.flatnonzero((depth < -1e-7) & (depth <= padded[:-2]) & (depth <= padded[2:]))
        if not len(new):
            break
        if len(chosen := np.concatenate([chosen, new])) > most:
            raise TooMany
        columns, reference = limits.covariance(chosen)
        rows = Rows(
            np.concatenate([own.slack, limits.slack[chosen]]),
            np.vstack([own.slope, limits.slope[chosen]]),
            np.pad(own.equal, (0, len(chosen))),
            _beside(own.spread, (columns[chosen] + columns[chosen].T) / 2),
            _beside(own.reference, reference),
        )
        held = replace(quadratic, rows=rows)
    return held, chosen


def _beside(first: Floats, second: Floats) -> Floats:
    joined = np.pad(second, (len(first), 0))
    joined[: len(first), : len(first)] = first
    return joined


def _half_log_det(factor: Floats) -> float:
    return float(np.log(factor.diagonal()).sum())


def _definite(matrix: Floats, size: Floats, give: float = GIVE) -> Floats:
    """The Cholesky factor of `matrix` plus the least multiple of diag(size), from `give` up, that has one."""
    for extra in give * 100.0 ** np.arange(12):
        factor, info = lapack.dpotrf(matrix + np.diag(extra * size), lower=1, clean=1)
        if not info:
            return factor
    raise np.linalg.LinAlgError("a covariance of constraints is not positive definite")


def _multipliers(covariance: Floats, slack: Floats) -> Floats:
    """The dual problem: the μ ≥ 0 that minimises ½ μᵀ covariance μ + slack·μ, up to scaling."""
    from scipy.optimize import nnls

    size = np.sqrt(covariance.diagonal())
    factor = _definite(covariance / size / size[:, None], np.ones(len(size)), 1e-12)
    target = -linalg.solve_triangular(factor, slack / size, lower=True)
    return nnls(factor.T, target, maxiter=30 * len(size))[0]


def _subspace(matrix: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The shortest solution of ``matrix @ x = target``, and an orthonormal basis of the null space."""
    norms = np.linalg.norm(matrix, axis=1)
    if not norms.any():
        return np.zeros(matrix.shape[1]), np.eye(matrix.shape[1])
    matrix, target = matrix[norms > 0] / norms[norms > 0, None], target[norms > 0] / norms[norms > 0]
    # Entries that no row holds keep their own axes: a basis that mixed them would mix sizes that are decades apart.
    held = matrix.any(axis=0)
    left, singular, right = np.linalg.svd(matrix[:, held])
    rank = np.count_nonzero(singular > 1e-11 * singular[0])
    shortest, tied = np.zeros(len(held)), np.zeros((len(held), len(right) - rank))
    shortest[held], tied[held] = right[:rank].T @ (left[:, :rank].T @ target / singular[:rank]), right[rank:].T
    return shortest, np.hstack([np.eye(len(held))[:, ~held], tied])
