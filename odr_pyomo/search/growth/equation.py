"""One equation's terms as a small regression, in the metric of the fit.

With the whitened residual r and the whitened basis W = L⁻¹·average·Q, from which all that the other unknowns can
explain is projected out, a set of terms with coordinates C and coefficients c leaves ½ ‖r − W C c‖². That is the
loss of the whole problem with the states minimised out, to first order in the change of the Jacobian. Inner
parameters are refined by variable projection, and a set is scored by the same evidence and prior as any model.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeGuard

import numpy as np
from scipy.linalg import lapack

from odr_pyomo.estimate.budget import REGRESSION, Budget
from odr_pyomo.estimate.priors import COEFFICIENT_WIDTH, DEGREE_COST, FAR_FROM_ZERO, narrowing, term_cost
from odr_pyomo.objective.descent import Backtracking, Trial, descend
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.search.growth.dictionary import Candidate, Dictionary
from odr_pyomo.search.growth.forms import Form
from odr_pyomo.search.growth.shapes import IN_TIME, KNOWN

#: A term is an entry of θ in the library, or a grown candidate.
Term: TypeAlias = int | Candidate
Values: TypeAlias = Mapping[Form, Floats]

#: Nats for a monomial beyond the library, beside those of its degree.
HIGHER_POWER = 1.5
#: Nats for a shape that has a monomial beside it, since there are many more such terms.
PRODUCT = 2.0
#: Nats for a term that the catalogue lacks, for the same reason.
COMPOSED = 1.5
#: A shape must bend by this many squared σ. Otherwise it is a linear term in disguise, which would profit from any
#: chance likeness of two coefficients, as tanh(g·(x − y)) does in Lorenz's system. Such a set is held back that much.
BEND, STRAIGHT = 16.0, 10.0
NUDGE, MOST_STEPS = 1e-6, 8


@dataclass(frozen=True, eq=False)
class Fitted:
    """A set of terms at its best."""

    terms: tuple[Term, ...]
    values: Values
    coefficients: Floats
    loss: float
    score: float
    #: The columns of the terms, and then of the inner parameters, in units of their priors.
    columns: Floats
    #: The change in score if each term were dropped, to second order.
    dropping: Floats
    #: The coefficients in units of their priors.
    sizes: Floats
    #: Whether the data cannot tell one of its shapes from a straight line.
    straight: bool = False

    @property
    def numbers(self) -> int:
        """How many are fitted."""
        return self.columns.shape[1]


@dataclass(frozen=True, eq=False)
class Declared:
    """A term of the library: its values along the mesh, its prior's width, and its cost."""

    values: Floats
    width: float
    cost: float


def extra_cost(candidate: Candidate) -> float:
    """Its description length, beyond that of a monomial of its degree."""
    if not candidate.forms:
        return HIGHER_POWER
    # A shape that few laws have is rarer still as one factor of several.
    forms = sum(form.cost + max(form.shape.cost - KNOWN, 0) * (len(candidate.forms) > 1) for form in candidate.forms)
    return forms + PRODUCT * bool(candidate.monomial) + COMPOSED * candidate.composed


def shared_cost(term: Candidate, form: Form) -> float:
    """What a composed term saves where another has described this factor already."""
    return form.cost + (COMPOSED + (DEGREE_COST + PRODUCT) * bool(term.monomial)) / len(term.forms)


def is_composed(term: Term) -> TypeGuard[Candidate]:
    return isinstance(term, Candidate) and term.composed


def forms_in(term: Term) -> tuple[Form, ...]:
    return term.forms if isinstance(term, Candidate) else ()


class Equation:
    def __init__(
        self,
        state: str,
        rate: float,
        dictionary: Dictionary,
        declared: Mapping[int, Declared],
        whitened: Floats,
        residual: Floats,
        budget: Budget,
        must_bend: bool = True,
    ) -> None:
        """`whitened` is W, and `residual` is r with every optional term of this equation left out."""
        self.state, self.rate, self.dictionary, self.declared = state, rate, dictionary, declared
        strength, directions = np.linalg.eigh(whitened.T @ whitened)
        kept = strength > 1e-14 * strength[-1]
        root, directions = np.sqrt(strength[kept]), directions[:, kept].T
        self.metric, self.target = root[:, None] * directions, directions @ (whitened.T @ residual) / root
        self.projection = self.metric @ dictionary.basis.T
        self.sampled = self.metric @ dictionary.from_sample
        self.must_bend, self._lines, self._costs = must_bend, dict[Term, Floats](), dict[Term, float]()
        #: The forms of composed terms in other equations, which have been paid for there.
        self.elsewhere: set[Form] = set()
        self.budget = budget
        self.columns: dict[tuple[Term, bytes], tuple[Floats, float]] = {
            (k, b""): (self.projection @ term.values[:, None], term.width) for k, term in declared.items()
        }

    def under_wider_noise(self, factor: float) -> Equation:
        other = copy.copy(self)
        other.metric, other.target = self.metric / factor, self.target / factor
        other.projection, other.sampled = self.projection / factor, self.sampled / factor
        other.columns = {key: (columns / factor, width) for key, (columns, width) in self.columns.items()}
        return other

    def lack_of_fit(self, fit: Fitted) -> float:
        """How many times the noise's σ `fit` leaves in each dimension. It is one where noise could leave as much."""
        dimensions = max(len(self.target) - fit.columns.shape[1], 1)
        excess = 2 * fit.loss > dimensions + 4 * np.sqrt(2 * dimensions)
        return float(np.sqrt(2 * fit.loss / dimensions)) if excess else 1.0

    def cost(self, term: Term) -> float:
        if isinstance(term, int):
            return self.declared[term].cost
        if term not in self._costs:
            self._costs[term] = term_cost(term.degree, term.names, self.state) + extra_cost(term)
        return self._costs[term]

    def factor_cost(self, factor: Candidate) -> float:
        """About what it adds to the cost of a term that it multiplies."""
        return DEGREE_COST * factor.degree + sum(form.cost + COMPOSED for form in factor.forms)

    def _relief(self, terms: Sequence[Term]) -> float:
        """Nats off for each factor of a composed term that is a repeat."""
        saved: dict[Form, list[float]] = {}
        for term in filter(is_composed, terms):
            for form in term.forms:
                saved.setdefault(form, []).append(shared_cost(term, form))
        return sum(sum(each) - min(each) * (form not in self.elsewhere) for form, each in saved.items())

    def along(self, term: Term, values: Values) -> Floats:
        """The values of a term along the mesh."""
        if isinstance(term, int):
            return self.declared[term].values
        product = self.dictionary.product(term.monomial)
        for form in term.forms:
            product = product * (form(values[form][None])[0] if form.inner else form.fixed)
        return product

    def column(self, term: Term, values: Values) -> tuple[Floats, float]:
        """The term and its slope by each inner parameter, as columns; and the width of its coefficient's prior."""
        forms = forms_in(term)
        if (key := (term, b"".join(values[form].tobytes() for form in forms if form.inner))) in self.columns:
            return self.columns[key]
        assert isinstance(term, Candidate)
        along = self.dictionary.product(term.monomial)[None]
        for form in forms:
            rows = form(values[form] + NUDGE * form.nudges) if form.inner else form.fixed[None]
            along = along * rows if len(along) == 1 else np.vstack([along * rows[0], along[0] * rows[1:]])
        # A shape that is refined is evaluated thousands of times, so a sample of the points serves for it.
        refined = any(form.inner and form.shape not in IN_TIME for form in forms)
        columns = self.sampled @ along[:, self.dictionary.sample].T if refined else self.projection @ along.T
        columns[:, 1:] = (columns[:, 1:] - columns[:, :1]) / NUDGE
        mean, square = along[0].sum() / along.shape[1], along[0] @ along[0] / along.shape[1]
        size = np.sqrt(min(square, FAR_FROM_ZERO**2 * max(square - mean**2, 1e-10 * square)))
        width = COEFFICIENT_WIDTH * self.rate / (size or np.inf)
        self.columns[key] = columns, width
        return columns, width

    @np.errstate(all="ignore")
    def fit(self, terms: Sequence[Term], values: Values, bar: float = np.inf) -> Fitted | None:
        """The best inner parameters near `values`. None where the score cannot come below `bar`, or is undefined."""
        forms = list(dict.fromkeys(form for term in terms for form in forms_in(term) if form.inner))
        if (first := self._linearised(tuple(terms), {form: values[form] for form in forms})) is None:
            return None

        def attempt(here: tuple[Fitted, Floats, float], share: float) -> Trial[tuple[Fitted, Floats, float]] | None:
            fit, step, promise = here
            # The first promise is made from a point of a grid, where it may be far from the truth.
            if promise < 0.05 or fit.score - promise - (0.5 * (fit.loss - promise) if here is first else 0) > bar:
                return None
            there = self._linearised(tuple(terms), _moved(fit.values, share * step))
            return Trial(fit.loss - there[0].loss, lambda: there) if there else Trial()

        search = Backtracking(least=0.05, shrink=(0.25, 0.25), grow=2)
        (best, _, _), _ = descend(first, attempt, search, trials=MOST_STEPS - 1)
        if not self.must_bend:
            return best
        shaped = (j for j, t in enumerate(terms) if isinstance(t, Candidate) and t.forms and not t.composed)
        straight = sum(self._bend(best, j) < BEND for j in shaped)
        return replace(best, score=best.score + STRAIGHT * straight, straight=bool(straight))

    def _bend(self, fit: Fitted, j: int) -> float:
        """The squared size, in σ, of the part of a shape that no straight line in its variables can take over."""
        term = fit.terms[j]
        assert isinstance(term, Candidate)
        if term not in self._lines:
            factor, arguments = self.dictionary.product(term.monomial), term.forms[0].arguments.values()
            lines = np.array([factor, *(factor * (v.values - v.values.mean()) for v in arguments)])
            self._lines[term] = np.linalg.qr(self.projection @ lines.T)[0]
        column = fit.columns[:, j] * fit.sizes[j]
        return float(np.sum((column - self._lines[term] @ (self._lines[term].T @ column)) ** 2))

    def _linearised(self, terms: tuple[Term, ...], values: Values) -> tuple[Fitted, Floats, float] | None:
        """The fit at `values`, the Gauss-Newton step from there, and the nats that it promises."""
        parts, count = [self.column(term, values) for term in terms], len(terms)
        self.budget.pay(REGRESSION, self.sampled.size)
        widths = np.array([width for _, width in parts])
        columns = np.array([part[:, 0] for part, _ in parts]).reshape(count, len(self.target)).T * widths
        if not np.isfinite(columns).all() or not widths.all():
            return None
        theta, loss, factor = _ridge(columns, self.target, np.zeros(count))
        step, promise = np.zeros(0), 0.0
        if values:
            slopes: dict[Form, Floats | float] = dict.fromkeys(values, 0.0)
            for term, c, (part, _) in zip(terms, theta * widths, parts, strict=True):
                end = 1
                for form in (form for form in forms_in(term) if form.inner):
                    slopes[form] = slopes[form] + c * part[:, end : (end := end + len(form.inner))]
            inner = [inner for form in values for inner in form.inner.values()]
            offset = (np.concatenate(list(values.values())) - [i.mean for i in inner]) / [i.std for i in inner]
            columns = np.column_stack([columns, *slopes.values()])
            if not np.isfinite(columns).all():
                return None
            both, least, factor = _ridge(columns, self.target, np.append(np.zeros(count), offset))
            loss, step = loss + offset @ offset / 2, both[count:]
            promise = max(loss - least, 0.0)
        inverse = lapack.dtrtri(factor)[0][:count] if len(factor) else factor
        variance = np.einsum("ij,ij->i", inverse, inverse)
        each = np.array([self.cost(term) for term in terms]) + narrowing(theta, variance)
        score = loss + np.log(np.abs(factor.diagonal())).sum() + each.sum() - self._relief(terms)
        dropping = (theta**2 / variance + np.log(variance)) / 2 - each
        return Fitted(terms, values, theta * widths, loss, float(score), columns, dropping, theta), step, promise


def _ridge(columns: Floats, target: Floats, offset: Floats) -> tuple[Floats, float, Floats]:
    """The x that minimises ½‖target − columns·x‖² + ½‖offset + x‖², that minimum, and the root of the Hessian."""
    rows, count = columns.shape
    stacked = np.zeros((rows + count, count + 1), order="F")
    stacked[:rows, :count], stacked[:rows, count], stacked[rows:, count] = columns, target, -offset
    stacked[rows + np.arange(count), np.arange(count)] = 1.0
    factor = np.triu(lapack.dgeqrf(stacked, overwrite_a=1)[0][: count + 1])
    x = lapack.dtrtrs(factor[:count, :count], factor[:count, count])[0] if count else np.zeros(0)
    return x, float(factor[count, count] ** 2 / 2), factor[:count, :count]


def _moved(values: Values, step: Floats) -> Values:
    """`values` after a `step` in units of their priors, cut so that none goes far or reaches its bound."""
    now, inner = np.concatenate(list(values.values())), [i for form in values for i in form.inner.values()]
    std, lower, upper = np.array([(i.std, i.lower, i.upper) for i in inner]).T
    room = np.where(step < 0, 0.7 * (now - lower), np.minimum(0.7 * (upper - now), 2.5 * (now - lower)))
    share = min(np.min(np.minimum(room / std, 0.5) / np.maximum(np.abs(step), 1e-300)), 1.0)
    ends = np.cumsum([len(form.inner) for form in values])
    return dict(zip(values, np.split(now + share * step * std, ends[:-1]), strict=True))
