"""The Lagrangian that explains most, in the metric of the present fit.

Term k of the energies adds Eₖ(q, q', q'') to the equations, and the weights θ settle the accelerations a by Σθₖ Eₖ = 0.
With the fit's whitened residual r, its own accelerations f and its whitener W, they leave r + W(f − a), and

    ∂a/∂θₖ = −M⁻¹Eₖ(q, q', a)

So the loss has no use for the scale of θ, nor for a singular M. About any M and a it is a linear regression, in which
terms are chosen stepwise. They are then fitted, and chosen again about that fit.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.formulas import term_on_mesh
from odr_pyomo.objective.linalg.span import span_of
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.search.proposers.lagrangian.energies import Term

#: A weight's prior lets its term be this many times the inertial force.
WIDTH = 3.0
#: One regression may change the mean inertia of a coordinate by about this share. A free one would shrink to nothing.
TRUST = 0.02
#: A set with this many terms for each coordinate is following something that is no mechanism, and is given up.
MOST_TERMS = 8
#: The most rounds of choosing and fitting, and steps in a fit.
ROUNDS, STEPS = 5, 8
#: The ratios of two coordinates' kinetic energies at which terms are first chosen, and the sets that go on.
RATIOS, OPENINGS = (1.0, 0.3, 3.0, 0.05, 20.0), 3

#: Another term in the place of one is a rival within this many nats.
CLOSE = 3.0

Chosen = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class EnergyRegression:
    """The loss ½‖y − Cx‖² + ½‖x‖² by the Gram matrix of [C y]. The weights are θ = x·`widths`."""

    gram: Floats
    widths: Floats
    #: No more terms than this are chosen.
    most: int

    def solved(self, chosen: Sequence[int], costs: Floats) -> tuple[float, Floats]:
        """The score of these terms, and their x."""
        own, pull = self.gram[np.ix_(chosen, chosen)] + np.eye(len(chosen)), self.gram[chosen, -1]
        x = np.linalg.solve(own, pull)
        return float(self.gram[-1, -1] - pull @ x + np.linalg.slogdet(own)[1]) / 2 + costs[list(chosen)].sum(), x

    def joined(self, chosen: list[int], costs: Floats) -> tuple[float, list[int]]:
        """The best score with one more term or none, and its terms."""
        rows = self.gram[chosen]
        through = np.linalg.solve(rows[:, chosen] + np.eye(len(chosen)), rows)
        room = np.maximum(self.gram.diagonal() - np.einsum("ij,ij->j", rows, through), 0.0)[:-1] + 1
        change = (np.log(room) - (self.gram[-1] - rows[:, -1] @ through)[:-1] ** 2 / room) / 2 + costs
        change[chosen] = np.inf
        score, best = self.solved(chosen, costs)[0], int(change.argmin())
        return (
            (score + change[best], [*chosen, best]) if change[best] < 0 and len(chosen) < self.most else (score, chosen)
        )

    def pruned(self, costs: Floats) -> list[int]:
        """All terms, less the weakest for as long as that helps."""
        chosen = np.arange(len(costs))
        while len(chosen):
            inverse = np.linalg.inv(self.gram[np.ix_(chosen, chosen)] + np.eye(len(chosen)))
            kept, pull = np.ones(len(chosen), dtype=bool), self.gram[chosen, -1]
            for _ in range(1 + len(chosen) // 4):  # updates of the inverse lose digits, so it is then made anew
                variance = np.maximum(inverse.diagonal(), 1e-100)
                change = ((inverse @ pull) ** 2 / variance + np.log(variance)) / 2 - costs[chosen]
                k = np.flatnonzero(kept)[change[kept].argmin()]
                if change[k] > 0 and kept.sum() <= self.most:
                    return chosen[kept].tolist()
                inverse, kept[k] = inverse - np.outer(inverse[k], inverse[k]) / variance[k], False
            chosen = chosen[kept]
        return []

    def improved(self, chosen: list[int], costs: Floats, replaced: int = 2) -> tuple[float, list[int]]:
        """Add a term, drop one, or put one in the place of up to `replaced`, until none of that helps."""
        score = self.solved(chosen, costs)[0]
        for _ in costs:
            for out in range(1 + (replaced if len(chosen) < self.most else 1)):
                rests = itertools.combinations(chosen, max(len(chosen) - out, 0))
                if (best := min(self.joined(list(rest), costs) for rest in rests))[0] < score - 0.01:
                    score, chosen = best
                    break
            else:
                break
        return score, chosen


@dataclass(frozen=True, eq=False)
class EnergyFit:
    chosen: Chosen
    #: The weights of all terms, and the widths of their priors.
    theta: Floats
    widths: Floats
    score: float
    loss: float


class Screen:
    def __init__(self, here: Linearisation, rows: Sequence[int], terms: Sequence[Term], paces: Mapping[sp.Expr, float]):
        """`rows` are the equations of the velocities, and `paces` the values of the symbols in the terms."""
        self.here, self.rows, self.costs = here, list(rows), np.array([term.cost for term in terms])
        self.mass = np.zeros((len(terms), here.loss.count, len(rows), len(rows)))
        self.force = np.zeros(self.mass.shape[:3])
        for k, term in enumerate(terms):
            for (i, j), entry in term.mass.items():
                self.mass[k, :, i, j] = here.evaluation(entry)
            for i, force in term.force.items():
                self.force[k, :, i] = here.evaluation(force.xreplace(paces) if paces else force)
        self.inertia = self.mass.mean(axis=1).diagonal(axis1=1, axis2=2)
        self.flowing = here.evaluation(term_on_mesh(here.problem.system, sp.S.One)) * np.ones(here.loss.count)
        average, speeds = here.loss.operators.average, here.point.states[:, self.rows]
        lengths = average.T @ (average @ np.ones((here.loss.count, 1)))
        slack = average.T @ here.rows[:, self.rows] / np.where(lengths > 0, lengths, np.inf)
        #: The accelerations of the fitted trajectory: the model's, and what it leaves to the slack.
        self.seen = here.evaluation.values[:, self.rows] + slack
        self.sizes = np.sqrt(np.mean((self.seen * self.flowing[:, None]) ** 2, axis=0))
        self.speeds = np.sqrt(np.mean(speeds**2, axis=0))
        forces = self._forces(slice(None), self.seen)
        self._rms = np.sqrt(np.mean(forces**2, axis=1))

    @np.errstate(all="ignore")
    def best(self) -> EnergyFit | None:
        found: dict[Chosen, EnergyFit | None] = {}
        for regression, chosen in self._openings():
            for _ in range(ROUNDS):
                if (key := tuple(sorted(chosen))) in found:
                    break
                theta = np.zeros(len(self.costs))
                theta[chosen] = regression.solved(chosen, self.costs)[1] * regression.widths[chosen]
                fit = found[key] = self._fitted(key, theta)
                if fit is None:
                    break
                regression = self._about(slice(None), fit.theta)
                starts = (chosen, regression.pruned(self.costs))
                chosen = min(regression.improved(start, self.costs) for start in starts)[1]
        best = min(filter(None, found.values()), key=lambda fit: fit.score, default=None)
        return best if best and len(best.chosen) < MOST_TERMS * len(self.rows) else None

    def rival(self, fit: EnergyFit) -> tuple[int, int] | None:
        """A term of `fit`, and one that does about as well in its place and makes another law."""
        regression, chosen = self._about(slice(None), fit.theta), list(fit.chosen)
        forces = (self._forces(slice(None), self.seen) * self.sizes).reshape(len(self.costs), -1).T
        span = span_of(forces[:, chosen])
        # Such as cos²θ beside one and sin²θ.
        same = np.linalg.norm(forces - span @ (span.T @ forces), axis=0) <= 1e-6 * np.linalg.norm(forces, axis=0)
        costs, bar = np.where(same, np.inf, self.costs), regression.solved(chosen, self.costs)[0] + CLOSE
        costs[chosen] = self.costs[chosen]
        for old in chosen:
            rest = [k for k in chosen if k != old]
            score, found = regression.joined(rest, np.where(np.arange(len(costs)) == old, np.inf, costs))
            if score < bar and len(found) > len(rest):
                return old, found[-1]
        return None

    def _openings(self) -> list[tuple[EnergyRegression, list[int]]]:
        """Terms chosen about the trajectory's accelerations and a constant, diagonal M of several ratios."""
        count, forces = len(self.rows), self._forces(slice(None), self.seen)
        apart = [self._whitened(forces * own) for own in np.eye(count)]
        whole = np.column_stack([*apart, -self._residual(self.seen)])
        gram, found = whole.T @ whole, dict[Chosen, tuple[float, Floats]]()

        def regression(means: Floats, terms: list[int]) -> EnergyRegression:
            mixing = np.pad(np.kron(1 / means[:, None], np.eye(len(terms))), (0, 1))
            mixing[-1, -1] = 1.0
            own = [*(i * len(self.costs) + k for i in range(count) for k in terms), -1]
            return self._held(mixing.T @ gram[np.ix_(own, own)] @ mixing, terms, means)

        def score(means: Floats, chosen: list[int]) -> float:
            return regression(means, chosen).solved(range(len(chosen)), self.costs[chosen])[0] + self._unequal(means)

        every, means = list(range(len(self.costs))), 1 / self.speeds**2
        constant = np.flatnonzero((self.mass.trace(axis1=2, axis2=3) == 1).all(axis=1)).tolist()
        for i in range(1, count):
            for trial in (means * factor ** np.eye(count)[i] for factor in RATIOS):
                first = regression(trial, every)
                for start in (constant, first.pruned(self.costs)):
                    chosen = sorted(first.improved(start, self.costs, 1)[1])
                    if tuple(chosen) not in found:
                        nearby = (trial * factor ** np.eye(count)[i] for factor in np.geomspace(1 / 3, 3, 9))
                        found[tuple(chosen)] = min(((score(m, chosen), m) for m in nearby), key=lambda pair: pair[0])
            means = min(found.values(), key=lambda pair: pair[0])[1]
        best = sorted(found, key=lambda chosen: found[chosen][0])[:OPENINGS]
        return [(regression(found[chosen][1], every), list(chosen)) for chosen in best]

    def _unequal(self, means: Floats) -> float:
        """Nats for kinetic energies of different sizes. With one far the largest, a coupling acts one way only."""
        return float(np.ptp(np.log(means * self.speeds**2)))

    def _fitted(self, chosen: Chosen, theta: Floats) -> EnergyFit | None:
        """By Gauss and Newton. None where M is not positive definite along the trajectory."""
        best, own = None, list(chosen)
        for _ in range(STEPS):
            if not (np.linalg.eigvalsh(self._mass(theta) * np.outer(self.sizes, self.sizes)) > 0).all():
                break
            regression = self._about(own, theta)
            loss = float(np.sum(self._residual(self._accelerations(theta)) ** 2)) / 2
            score, x = regression.solved(range(len(own)), self.costs[own])
            promise = loss - (regression.gram[-1, -1] - regression.gram[-1, :-1] @ x - x @ x) / 2
            if best is not None and loss > best.loss:
                break
            means = theta @ self.inertia
            score += promise + self._unequal(means)
            best, theta = EnergyFit(chosen, theta, self._widths(means), score, loss), np.zeros(len(theta))
            if promise < 0.1:
                break
            theta[own] = x * regression.widths
        return best

    def _about(self, terms: list[int] | slice, theta: Floats) -> EnergyRegression:
        accelerations, inverse = self._accelerations(theta), np.linalg.inv(self._mass(theta))
        columns = self._whitened(np.einsum("nij,knj->kni", inverse, self._forces(terms, accelerations)))
        whole = np.column_stack([columns, -self._residual(accelerations)])
        return self._held(whole.T @ whole, terms, theta @ self.inertia)

    def _held(self, gram: Floats, terms: list[int] | slice, means: Floats) -> EnergyRegression:
        """With a row for each coordinate that holds its mean inertia near `means`, and in units of the priors."""
        rows = np.vstack([self.inertia[terms] / means, np.ones(len(means))]) / TRUST
        scale = np.append(widths := self._widths(means)[terms], 1.0)
        return EnergyRegression((gram + rows @ rows.T) * np.outer(scale, scale), widths, MOST_TERMS * len(means))

    def _widths(self, means: Floats) -> Floats:
        share = (self._rms / (means * self.sizes)).max(axis=1)
        return WIDTH / np.where(share > 0, share, np.inf)

    def _mass(self, theta: Floats) -> Floats:
        return np.tensordot(theta[theta != 0], self.mass[theta != 0], 1)

    def _accelerations(self, theta: Floats) -> Floats:
        return -np.linalg.solve(self._mass(theta), np.tensordot(theta, self.force, 1)[..., None])[..., 0]

    def _forces(self, terms: list[int] | slice, accelerations: Floats) -> Floats:
        return np.einsum("knij,nj->kni", self.mass[terms], accelerations) + self.force[terms]

    def _residual(self, accelerations: Floats) -> Floats:
        lack = self.here.evaluation.values[:, self.rows] - accelerations
        return self.here.residual + self._whitened(lack[None])[:, 0]

    def _whitened(self, lacks: Floats) -> Floats:
        """What each of these shortfalls in the accelerations adds to the whitened residual."""
        here, stacked = self.here, np.zeros((len(lacks), *self.here.rows.shape))
        for i, d in enumerate(self.rows):
            stacked[:, :, d] = -here.loss.to_rows(0, (lacks[:, :, i] * self.flowing).T).T
        return here.factor.whiten(stacked.reshape(len(stacked), -1).T)
