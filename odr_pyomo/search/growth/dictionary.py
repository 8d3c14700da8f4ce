"""Every grown candidate on one trajectory, in a small basis.

Thousands of smooth functions of one trajectory span few dimensions. So only an orthonormal basis Q of their span
is whitened, and a candidate a is known by its coordinates Qᵀa. The basis comes from random mixtures of them all.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.search.growth.forms import Form
from odr_pyomo.search.growth.nested import Nested
from odr_pyomo.search.growth.ranges import Variable
from odr_pyomo.search.growth.shapes import FORCING, SWITCH

#: The mixtures in the basis, for one variable and for each further one, and at most.
RANK, RANK_PER_VARIABLE, MOST_RANK = 40, 40, 120
#: Beyond this many points, a sample of as many fixes the coordinates of a function in the span.
SAMPLE = 2000

#: A product of variables, by their names in order.
Monomial = tuple[str, ...]


@dataclass(frozen=True)
class Candidate:
    """A monomial times some forms. The catalogue's terms have one at most."""

    forms: tuple[Form, ...]
    monomial: Monomial

    @staticmethod
    def of(factor: Form | str) -> Candidate:
        return Candidate((), (factor,)) if isinstance(factor, str) else Candidate((factor,), ())

    @property
    def names(self) -> set[str]:
        return set(self.monomial).union(*(form.names for form in self.forms))

    @property
    def degree(self) -> int:
        return len(self.monomial) + len(self.forms)

    @property
    def inner(self) -> int:
        """The number of its inner parameters."""
        return sum(len(form.inner) for form in self.forms)

    @property
    def composed(self) -> bool:
        return len(self.forms) > 1 or any(isinstance(form, Nested) for form in self.forms)

    def without(self, factor: Form | str | None) -> Candidate:
        j = self.monomial.index(factor) if isinstance(factor, str) else len(self.monomial)
        return Candidate(tuple(f for f in self.forms if f is not factor), self.monomial[:j] + self.monomial[j + 1 :])


def monomials(names: Sequence[str], degree: int) -> list[Monomial]:
    return [m for n in range(degree + 1) for m in itertools.combinations_with_replacement(names, n)]


class Dictionary:
    """Column j of `coordinates` is `candidates[owner[j]]` at row `row[j]` of its form's grid, with unit norm."""

    @np.errstate(all="ignore")
    def __init__(self, variables: Sequence[Variable], forms: Sequence[Form], plain: Sequence[Monomial], exact: Floats):
        """`plain` are the monomials that stand alone. The rows of `exact` lie in the basis exactly."""
        values, ones = {v.name: v.values for v in variables}, np.ones(exact.shape[1])
        beside = monomials(list(values), 2 if len(variables) <= 3 else 1)
        self._products: dict[Monomial, Floats] = {(): ones, **{(name,): row for name, row in values.items()}}
        shapes = {form: unit_rows(form(form.grid) * ones) for form in forms}
        shapes = {form: rows for form, rows in shapes.items() if rows.any()}
        alone = unit_rows(np.array([self.product(m) for m in plain]).reshape(-1, len(ones)))
        self.basis = _basis(
            shapes, unit_rows(np.array([self.product(m) for m in beside])), alone, exact, len(variables)
        )
        #: Some of the points, and the matrix that gives a function's coordinates from its values there.
        self.sample, self.from_sample = _sampled(self.basis)

        self.candidates = [Candidate((), m) for m in plain]
        columns, owners, rows = [alone @ self.basis], [np.arange(len(plain))], [np.zeros(len(plain), dtype=np.intp)]
        for monomial in beside:
            if not (allowed := [form for form in shapes if _allows(form, monomial)]):
                continue
            stacked, factor = np.concatenate([shapes[form] for form in allowed]), self.product(monomial)
            columns.append(unit_rows(stacked @ (factor[:, None] * self.basis)))
            counts = [len(form.grid) for form in allowed]
            owners.append(len(self.candidates) + np.repeat(np.arange(len(allowed)), counts))
            rows += map(np.arange, counts)
            self.candidates += [Candidate((form,), monomial) for form in allowed]
        self.coordinates, self.owner, self.row = np.concatenate(columns).T, np.concatenate(owners), np.concatenate(rows)

    def product(self, monomial: Monomial) -> Floats:
        if monomial not in self._products:
            self._products[monomial] = self.product(monomial[:-1]) * self._products[monomial[-1:]]
        return self._products[monomial]

    def extended(self, rows: Floats) -> Dictionary:
        """With these functions in its basis too."""
        other, count = copy.copy(self), self.basis.shape[1]
        other.basis = linalg.qr(np.hstack([self.basis, unit_rows(rows).T]), mode="economic", check_finite=False)[0]
        other.basis[:, :count] = self.basis
        other.coordinates = np.pad(self.coordinates, ((0, other.basis.shape[1] - count), (0, 0)))
        other.sample, other.from_sample = _sampled(other.basis)
        return other


def _sampled(basis: Floats) -> tuple[Indices | slice, Floats]:
    if len(basis) <= SAMPLE:
        return slice(None), basis.T
    # Each point is drawn by its leverage, so that rare states are in, and weighted to make up for that.
    chance = np.einsum("ij,ij->i", basis, basis) / basis.shape[1] + 1 / len(basis)
    drawn = np.searchsorted(np.cumsum(chance), (np.arange(SAMPLE) + 0.5) * chance.sum() / SAMPLE)
    sample, count = np.unique(drawn, return_counts=True)
    weighted = basis[sample].T * (count / chance[sample])
    return sample, np.linalg.lstsq(weighted @ basis[sample], weighted)[0]


def _allows(form: Form, monomial: Monomial) -> bool:
    own = sum(monomial.count(v.name) for v in form.arguments.values())
    return len(monomial) <= form.shape.degree and own <= form.shape.own_degree


def unit_rows(rows: Floats) -> Floats:
    """Each row with unit norm, or zero where it is not finite."""
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    usable = np.isfinite(norms) & (norms > 0)
    rows = rows / np.where(usable, norms, 1.0)[:, None]
    rows[~usable] = 0.0
    return rows


def _basis(shapes: Mapping[Form, Floats], beside: Floats, alone: Floats, exact: Floats, variables: int) -> Floats:
    # The search is not random: any fixed mixtures do.
    rng, rank = np.random.default_rng(0), min(RANK + RANK_PER_VARIABLE * (variables - 1), MOST_RANK)
    parts = [
        unit_rows(exact),
        alone if len(alone) < rank else unit_rows(rng.standard_normal((rank, len(alone))) @ alone),
    ]
    if shapes:
        stacked = np.concatenate(list(shapes.values()))
        factors = rng.standard_normal((rank, len(beside))) @ beside
        factors[: rank // 3] = 1.0
        parts.append(unit_rows(rng.standard_normal((rank, len(stacked))) @ stacked * factors))
        # A wave in time is like no function of the states, and would be lost among them.
        parts += [rows for form, rows in shapes.items() if form.shape in FORCING and len(form.inner) == 1]
        linear = beside[: 1 + variables]
        parts += [
            unit_rows(rows * factor) for form, rows in shapes.items() if form.shape is SWITCH for factor in linear
        ]
    return linalg.qr(np.concatenate(parts).T, mode="economic", check_finite=False)[0]
