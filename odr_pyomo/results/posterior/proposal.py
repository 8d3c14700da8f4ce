"""A mixture of Student's t distributions that imitates the posterior.

A ridge on which a sum is known is straight in v, and one on which a product is known is straight in log v. So the
mixture has components of both kinds, and the weighted draws decide between them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import gammaln

from odr_pyomo.problem.arrays import Floats, Mask

#: Each component has a wider twin with this share of its weight, that many degrees of freedom and that much wider.
#: It finds what the others would miss, and keeps the importance weights bounded.
TWIN_SHARE, TWIN_FREEDOM, TWIN_WIDTH = 0.15, 3.0, 1.5
#: The others have this many degrees of freedom, and one more for each dimension.
FREEDOM = 8.0
#: At the start, a logarithm has this standard deviation at most.
WIDEST_LOG = 1.5
#: The numbers of components of each kind that are tried, the sweeps that fit them, and the folds that judge them.
COMPONENTS, SWEEPS, FOLDS = (1, 2, 4, 8), 10, 3
#: A parabola is fitted only while the square of the dimension is below this, since its cost grows as the cube of that.
MOST_IN_PARABOLA = 2000


@dataclass(frozen=True, eq=False)
class Component:
    weight: float
    #: Where this is ±1, the component is in log(±v). Where it is zero, in v.
    signs: Floats
    mean: Floats
    root: Floats
    freedom: float

    def log_density(self, v: Floats) -> Floats:
        u, count = _coordinates(v, self.signs), len(self.mean)
        squares = np.sum(linalg.solve_triangular(self.root, (u - self.mean).T, lower=True, check_finite=False) ** 2, 0)
        power = (self.freedom + count) / 2
        constant = gammaln(power) - gammaln(self.freedom / 2) - count / 2 * np.log(self.freedom * np.pi)
        volume = np.log(self.root.diagonal()).sum() + u[:, self.signs != 0].sum(axis=1)
        return np.nan_to_num(
            np.log(self.weight) + constant - volume - power * np.log1p(squares / self.freedom), nan=-np.inf
        )

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        widths = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        u = self.mean + widths * rng.standard_normal((count, len(self.mean))) @ self.root.T
        return np.where(self.signs != 0, self.signs * np.exp(u), u)


def _coordinates(v: Floats, signs: Floats) -> Floats:
    return np.where(signs != 0, np.log(signs * v), v)


def _root(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance + np.diag(1e-12 * covariance.diagonal()))


class Mixture:
    """`kinds` has one component of each kind that covers the whole, and `parts` are those in use."""

    def __init__(self, kinds: Sequence[Component], parts: Sequence[Component]) -> None:
        self.kinds = kinds
        twins = (
            replace(c, weight=TWIN_SHARE * c.weight, root=TWIN_WIDTH * c.root, freedom=TWIN_FREEDOM) for c in parts
        )
        self.parts = [*(replace(c, weight=(1 - TWIN_SHARE) * c.weight) for c in parts), *twins]

    @staticmethod
    def about(centre: Floats, precision: Floats, logarithms: Sequence[Mask]) -> Mixture:
        """Like the Gaussian with this `precision`, once for each choice of the entries to take `logarithms` of."""
        kinds, choices = [], np.unique(logarithms, axis=0)
        for logged in choices:
            unit, signs = np.where(logged, centre, 1.0), np.sign(centre) * logged
            own = precision * unit * unit[:, None] + np.diag(logged / WIDEST_LOG**2)
            size = np.outer(*[np.sqrt(own.diagonal())] * 2)
            root = _root(np.linalg.inv(own / size + 1e-12 * np.eye(len(own))) / size)
            kinds.append(Component(1 / len(choices), signs, _coordinates(centre, signs), root, FREEDOM + len(own)))
        return Mixture(kinds, kinds)

    def log_density(self, v: Floats) -> Floats:
        return np.logaddexp.reduce([part.log_density(v) for part in self.parts])

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        weights = np.array([part.weight for part in self.parts])
        counts = rng.multinomial(count, weights / weights.sum()).tolist()
        return rng.permutation(np.vstack([part.sample(n, rng) for part, n in zip(self.parts, counts, strict=True)]))

    def refitted(self, v: Floats, logs: Floats, weights: Floats, rng: np.random.Generator) -> Mixture:
        """To draws with the log densities `logs` and these `weights`, in the way that best predicts draws left out."""

        def fitted(way: int, rows: Mask) -> Mixture:
            own, share = v[rows], weights[rows] / weights[rows].sum()
            kinds = [_moments(kind, own, share, 1 / (share @ share), kind.root) for kind in self.kinds]
            if way > 0:
                return Mixture(kinds, _clusters(kinds, way, own, share, rng))
            return Mixture(
                kinds, [replace(_parabola(self.kinds[way], own, logs[rows], share) or kinds[way], weight=1.0)]
            )

        def score(way: int) -> float:
            pairs = ((fitted(way, weights * (fold != k) > 0), weights * (fold == k) > 0) for k in range(FOLDS))
            return sum(weights[out] @ mixture.log_density(v[out]) for mixture, out in pairs)

        fold = np.argsort(np.argsort(weights)) % FOLDS
        return fitted(max([*range(-len(self.kinds), 0), *COMPONENTS], key=score), weights > 0)


def _parabola(like: Component, v: Floats, logs: Floats, weights: Floats) -> Component | None:
    """The Gaussian whose log density is nearest `logs`. Near a Gaussian, that takes far fewer draws than moments do."""
    u, size = _coordinates(v, like.signs), len(like.mean)
    if not np.isfinite(u).all() or size**2 > min(len(v), MOST_IN_PARABOLA):
        return None
    z, (i, j) = linalg.solve_triangular(like.root, (u - like.mean).T, lower=True).T, np.triu_indices(size)
    target, root = logs + u[:, like.signs != 0].sum(axis=1), np.sqrt(weights)
    found = np.linalg.lstsq(np.column_stack([z[:, i] * z[:, j], z, 1 + 0 * root]) * root[:, None], target * root)[0]
    half = np.zeros((size, size))
    half[i, j] = found[: len(i)]
    values, axes = np.linalg.eigh(-half - half.T)
    if values[0] < 1e-3:
        return None
    spread = like.root @ axes / np.sqrt(values)
    mean = like.mean + spread @ (axes.T @ found[len(i) : -1] / np.sqrt(values))
    return replace(like, mean=mean, root=_root(spread @ spread.T))


def _clusters(
    kinds: Sequence[Component], count: int, v: Floats, weights: Floats, rng: np.random.Generator
) -> list[Component]:
    """`count` components of each kind, by expectation and maximisation."""
    parts, effective = [], float(1 / (weights @ weights))
    for kind in kinds:
        means = _coordinates(v[rng.choice(len(v), count, p=weights)], kind.signs) if count > 1 else [kind.mean]
        parts += [(replace(kind, weight=1.0, mean=m), kind.root / count) for m in means if np.isfinite(m).all()]
    for _ in range(SWEEPS):
        logs = np.array([part.log_density(v) for part, _ in parts])
        pairs = zip(parts, np.nan_to_num(np.exp(logs - np.logaddexp.reduce(logs))) * weights, strict=True)
        parts = [(_moments(part, v, own, effective, root), root) for (part, root), own in pairs if own.sum() > 1e-3]
    return [part for part, _ in parts]


def _moments(like: Component, v: Floats, weights: Floats, effective: float, root: Floats) -> Component:
    """The component with the draws' mean and covariance. That of `root` counts as one draw for each dimension."""
    u = _coordinates(v, like.signs)
    defined = np.isfinite(u).all(axis=1)
    u, weights = u[defined], weights[defined]
    if not (share := float(weights.sum())):
        return like
    mean, prior = weights @ u / share, len(root) / effective
    covariance = ((u - mean).T * weights @ (u - mean) + prior * root @ root.T) / (share + prior)
    return replace(like, weight=share, mean=mean, root=_root(covariance))
