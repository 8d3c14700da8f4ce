"""The evidence of other models in closed form, from the quadratic about one fit.

With C the posterior covariance of a model, g the gradient and H the Hessian, all in units of σp:

    drop j:   ½ θ_j² / C_jj + ½ log C_jj
    add k:    −½ g_k² / s_k + ½ log s_k,        s_k = H_kk − H_k· C H_·k
    swap:     drop j, then add k with  s_k + u²/C_jj  and  g_k − u θ_j / C_jj,   u = (C H_·k)_j

For free coefficients these are the exact changes in evidence. Under constraints, parameters or alternatives
they only shortlist the moves. Either way a move is then scored by the quadratic itself.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.estimate.priors import StructurePrior, narrowing, structure_prior
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import System

#: The cost of each alternative too many. It outweighs any evidence, so a descent first resolves the clash.
CLASH = 1e12
#: The moves scored at each step where the closed form is not exact, and before a descent gives up.
SHORTLIST, LONGLIST = 4, 24
#: A model with more terms than this moves by several at once.
LARGE = 40
MOST_EXPANDED = 12


@dataclass(frozen=True, eq=False)
class Prediction:
    """One model as the quadratic sees it. `score` leaves out the constant of the evidence."""

    active: Mask
    score: float
    minimum: Minimum


class Landscape:
    """All models over the entries that a quadratic covers. It remembers each one that it has scored."""

    def __init__(
        self,
        system: System,
        quadratic: Quadratic,
        settings: SearchSettings | None = None,
        prior: StructurePrior | None = None,
    ) -> None:
        self.uses = (settings or SearchSettings()).uses
        self.system, self.quadratic, self.prior = system, quadratic, prior or structure_prior(system)
        self.index = quadratic.index
        #: The entries of the quadratic that a move may switch. A term that is zero or undefined has no column.
        self.movable = np.flatnonzero(self.prior.optional[self.index])
        self.plain = not (len(quadratic.rows.slack) or system.uses.any() or system.alternatives)
        self.seen: dict[bytes, Prediction | None] = {}

    def predict(self, chosen: Mask) -> Prediction | None:
        """The model with the `chosen` candidates, less any that the constraints then hold at zero."""
        key = chosen.tobytes()
        if key not in self.seen:
            self.seen[key] = self._predict(chosen if self.plain else self.system.complete(chosen))
        return self.seen[key]

    def _predict(self, active: Mask) -> Prediction | None:
        if not self.plain and (fewer := self.system.without_zeros(active)) is not active:
            return self.predict(fewer)
        minimum = self.quadratic.minimise(active)
        if minimum is None:
            return None
        if (
            negative := np.flatnonzero(self.system.nonnegative[self.index] & (minimum.theta[: len(self.index)] < 0))
        ).size:
            unit = minimum.theta[negative] / np.linalg.norm(minimum.root[negative], axis=1)
            worst = negative[np.argsort(unit)[: 1 + len(negative) // 3]]
            return self.predict(self._switched(active, worst))
        if minimum.binding.any():
            own = self.movable[active[self.index[self.movable]]]
            size = (np.abs(minimum.theta[own]) + np.linalg.norm(minimum.root[own], axis=1)) / self.quadratic.scale[own]
            if (size < 1e-12).any():
                return self.predict(self._switched(active, own[size < 1e-12])) or None
        score = minimum.loss + minimum.occam - minimum.contact + self.prior.cost_at(active, self.quadratic, minimum)
        return Prediction(active, score + CLASH * self.system.clashes(active), minimum)

    def start(self, prediction: Prediction, point: Point) -> Point:
        """A start for the refit. The linear prediction of a parameter is unsafe, so it stays where it is."""
        theta = self.quadratic.scatter(prediction.minimum.theta, point.theta)
        return Point(point.states, np.where(self.system.selectable, theta, point.theta))

    def _switched(self, active: Mask, entries: Indices | list[int]) -> Mask:
        other = active.copy()
        other[self.index[entries]] ^= True
        return other

    def _closed_forms(self, here: Prediction, banned: int) -> tuple[Indices, Indices, Floats]:
        """The entries in and out, and the change in score as [drop or none] × [add or none]."""
        quadratic, (gram, gradient, _) = self.quadratic, self.quadratic.scaled
        is_in = here.active[self.index[self.movable]]
        inside, outside = self.movable[is_in], self.movable[~is_in & (self.movable != banned)]
        theta, root = here.minimum.theta / quadratic.scale, here.minimum.root / quadratic.scale[:, None]
        rows = gram[outside]
        slope = gradient[outside] + rows @ (theta - quadratic.theta / quadratic.scale)
        overlap = rows @ root
        room = np.maximum(gram.diagonal()[outside] - np.einsum("ij,ij->i", overlap, overlap), 0.0) + 1
        variance = np.maximum(np.einsum("ij,ij->i", root[inside], root[inside]), 1e-300)
        link = root[inside] @ overlap.T
        rooms = np.vstack([room + link**2 / variance[:, None], room])
        slopes = np.vstack([slope - link * (theta[inside] / variance)[:, None], slope])
        each, averaged = self.prior.each[self.index], self.prior.averaged[self.index]
        adding = each[outside] + averaged[outside] * narrowing(slopes / rooms, 1 / rooms)
        dropping = -each[inside] - averaged[inside] * narrowing(theta[inside], variance)
        changes = np.zeros((len(inside) + 1, len(outside) + 1))
        changes[:, :-1] = (np.log(rooms) - slopes**2 / rooms) / 2 + adding
        changes[:-1] += ((theta[inside] ** 2 / variance + np.log(variance)) / 2 + dropping)[:, None]
        kinds, uses = self.prior.kind[self.index], self.prior.uses(here.active)
        relief, count = self.prior.relief[kinds], uses[kinds]
        changes[:-1] += (relief * (count > 1))[inside, None]
        left = np.vstack([count[outside] - (kinds[inside, None] == kinds[outside]), count[outside]])
        changes[:, :-1] -= relief[outside] * (left > 0)
        changes[:, :-1][(slopes > 0) & self.system.nonnegative[self.index[outside]]] = np.inf
        changes[-1, -1] = np.inf
        return inside, outside, changes

    def neighbours(self, here: Prediction, count: int, banned: int = -1, below: float = np.inf) -> list[Mask]:
        """The `count` most promising models one drop, add or swap away, that promise a change `below` that."""
        inside, outside, changes = self._closed_forms(here, banned)
        flat = changes.ravel()
        best = np.argpartition(flat, count)[:count] if count < len(flat) else np.arange(len(flat))
        models = []
        for j, k in zip(*np.divmod(best[flat[best] < below], changes.shape[1]), strict=True):
            models.append(self._switched(here.active, [*inside[j : j + 1], *outside[k : k + 1]]))
        if max(len(inside), len(outside) / 4) > LARGE:
            models += self._several(here, inside, changes[:-1, -1]) + self._several(here, outside, changes[-1, :-1])
        return models

    def _several(self, here: Prediction, entries: Indices, changes: Floats) -> list[Mask]:
        """The model with the best single move of each equation made at once."""
        order = entries[np.argsort(changes)[: np.count_nonzero(changes < 0)]]
        firsts = np.unique([self.system.candidates[k][0] for k in self.index[order]], return_index=True)[1]
        return [self._switched(here.active, order[firsts])] if len(firsts) > 1 else []

    def _compound(self, here: Prediction, banned: int) -> Iterator[Mask]:
        """The moves that the closed forms cannot see: tied terms together, and one alternative for another."""
        active, system, rows = here.active, self.system, self.quadratic.rows
        is_in = active[self.index[self.movable]]
        yield from (self._switched(active, [j]) for j in self.movable[is_in][:LARGE])
        outside = self.movable[~is_in & (self.movable != banned)]
        linked = rows.slope[~rows.on_states][:, outside] != 0
        for row in linked[linked.sum(axis=1) > 1]:
            yield from (self._switched(active, list(pair)) for pair in itertools.combinations(outside[row], 2))
            yield self._switched(active, outside[linked[(linked & row).any(axis=1)].any(axis=0)])
        for group in system.alternatives:
            for option, rival in itertools.permutations(group, 2):
                states = {system.coefficients[k].state for k in option[active[option]]}
                without = active.copy()
                without[option] = False
                yield without
                swapped = without.copy()
                swapped[[k for k in rival if system.coefficients[k].state in states and k in self.index]] = True
                yield swapped

    def descend(self, start: Mask, banned: int = -1) -> Prediction | None:
        """Take the best move until none helps. The entry `banned` is never added."""
        here = self.predict(start)
        while here is not None:
            best = self._best(self.neighbours(here, 1 if self.plain else SHORTLIST, banned, below=0.0), banned)
            if best is None or best.score >= here.score - 1e-6 or here.score > CLASH / 2:
                if self.plain:  # a move also changes how well the other terms are known, which their priors feel
                    best = self._best(self.neighbours(here, SHORTLIST, banned, below=1.0), banned)
                else:
                    best = self._best([*self.neighbours(here, LONGLIST, banned), *self._compound(here, banned)], banned)
            if best is None or best.score >= here.score - 1e-6:
                break
            here = best
        return here

    def _best(self, models: list[Mask], banned: int) -> Prediction | None:
        found = (self.predict(model) for model in models if banned < 0 or not model[self.index[banned]])
        return min((p for p in found if p is not None), key=lambda p: p.score, default=None)

    def explore(self, current: Mask, thorough: bool = True) -> list[Prediction]:
        """Good models, best first: descents from the current model, and from one of a lower degree.

        A thorough look also descends without each term of the best model in turn. That finds replacements of
        one term by two, and for each term the strongest rival that lacks it.
        """
        ends = [end] if (end := self.descend(current)) is not None else []
        if ends and (simpler := self.simpler(min(ends, key=lambda end: end.score).active)) is not None:
            ends.append(self.descend(simpler.active) or simpler)
        if thorough and ends:
            best = min(ends, key=lambda end: end.score)
            inside = self.movable[best.active[self.index[self.movable]]]
            for j in inside if len(inside) <= LARGE and self.uses("without_each") else ():
                self.descend(self._switched(best.active, [j]), banned=int(j))
            outside = np.setdiff1d(self.movable, inside).tolist()
            for k in outside if len(outside) <= 3 * LARGE else ():
                self.predict(self._switched(best.active, [k]))
            # The likely models' neighbours carry the rest of the probability.
            expanded: set[bytes] = set()
            for _ in range(MOST_EXPANDED):
                ranking = self._ranking()
                likely = (p for p in ranking if p.score < ranking[0].score + 4 and p.active.tobytes() not in expanded)
                if (here := next(likely, None)) is None:
                    break
                expanded.add(here.active.tobytes())
                for model in self.neighbours(here, 12, below=ranking[0].score + 8 - here.score):
                    self.predict(model)
        return self._ranking()

    def simpler(self, active: Mask) -> Prediction | None:
        """The best model of a lower degree than `active`, where that is above two.

        A high power can imitate two simpler terms, and then no single move leads back to them.
        """
        top = self.prior.degree[active & self.prior.optional].max(initial=0)
        if top <= 2 or not self.uses("lower_degree"):
            return None
        low, within = self.prior.degree < top, copy.copy(self)
        within.movable = self.movable[low[self.index[self.movable]]]
        starts = [active & (low | ~self.prior.optional)]
        if len(within.movable) <= 3 * LARGE:
            starts.append(self._switched(active & ~self.prior.optional, within.movable))
        ends = (end for start in starts if (end := within.descend(start)) is not None)
        return min(ends, key=lambda end: end.score, default=None)

    def _ranking(self) -> list[Prediction]:
        distinct = {p.active.tobytes(): p for p in self.seen.values() if p is not None and p.score < CLASH / 2}
        return sorted(distinct.values(), key=lambda p: p.score)
