"""What composed terms are made of on one trajectory: the atoms of sums, and the factors of products."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.search.growth import nested as shape_of
from odr_pyomo.search.growth.dictionary import Candidate, Dictionary, monomials, unit_rows
from odr_pyomo.search.growth.forms import Form, parsed
from odr_pyomo.search.growth.nested import Atom, Nested, centred, key_of, nested
from odr_pyomo.search.growth.ranges import Variable
from odr_pyomo.search.growth.shapes import COMMON, MODULATION, Shape

#: Nats for a summand, and for each unit of its degree above one.
SUMMAND, HIGHER = 1.0, 1.5
#: Half waves over the record that the basis resolves, for terms in time; and products of factors that it mixes.
HALF_WAVES, MIXTURES = 56, 30
#: A shift is sought at this many places in the range of its variable.
PLACES = 12


@dataclass(frozen=True, eq=False)
class Columns:
    """Candidates at the points of their grids. Column j of `coordinates` is `owners[j]` at the values `rows[j]`.

    They serve only to rank, so they are in single precision.
    """

    owners: Sequence[Candidate]
    rows: Sequence[Floats]
    coordinates: Floats

    @cached_property
    def left(self) -> Indices:
        """The columns whose next one is the same candidate."""
        return np.flatnonzero([a is b for a, b in itertools.pairwise(self.owners)])

    def __add__(self, other: Columns) -> Columns:
        coordinates = np.hstack([self.coordinates, other.coordinates])
        return Columns([*self.owners, *other.owners], [*self.rows, *other.rows], coordinates)


class Factors:
    def __init__(
        self, variables: Sequence[Variable], time: Variable, forms: Sequence[Form], shapes: Sequence[Shape]
    ) -> None:
        """`forms` are the catalogue's on these variables, and the model's own. `shapes` are those allowed."""
        self.variables, self.time, self._allowed = variables, time, {shape.name for shape in shapes}
        self.forms = [form for form in forms if not isinstance(form, Nested)]
        self._made = {form.key: form for form in forms if isinstance(form, Nested)}
        self.ones = np.ones_like(time.values)

    def allows(self, shape: Shape) -> bool:
        return shape.name in self._allowed

    @cached_property
    def atoms(self) -> dict[str, Atom]:
        """By formula: one, low monomials, the forms that have no parameter, and the squares of sines."""
        by_name = {v.name: v for v in self.variables}
        found = [Atom("1", self.ones, (), SUMMAND / 2)]
        for m in [*monomials(list(by_name), 2)[1:], *((name,) * n for name in by_name for n in (3, 4))]:
            values, holds = np.prod([by_name[name].values for name in m], axis=0), dict.fromkeys(map(by_name.get, m))
            found.append(Atom("*".join(m), values, tuple(filter(None, holds)), SUMMAND + HIGHER * (len(m) - 1)))
        for v in (v for v in (*self.variables, self.time) if v.reference or v is self.time):
            name = centred(v)
            found.append(Atom(name, v.values - v.reference, (v,), SUMMAND))
            found.append(Atom(f"{name}*{name}", (v.values - v.reference) ** 2, (v,), SUMMAND + HIGHER))
        for form in (form for form in self.forms if not form.inner):
            within, text, values = tuple(form.arguments.values()), f"({form.written(())})", form.fixed
            if form.shape.formula in ("sin(v)", "cos(v)"):
                found.append(Atom(f"{text}**2", values**2, within, SUMMAND + HIGHER + 1))
            if form.shape.formula in ("sin(v)", "cos(v)", "sqrt(v)", "sqrt(abs(v))", "abs(v)", "cos(v - w)"):
                found.append(Atom(text, values, within, SUMMAND + form.cost))
        return {atom.name: atom for atom in found if np.isfinite(atom.values).all() and atom.top > 0}

    def product(self, term: sp.Expr) -> Candidate | None:
        """A term of the library as a product of variables and forms, if it is one."""
        forms, monomial = list[Form](), list[str]()
        for factor in () if term == 1 else sp.Mul.make_args(term):
            base, n = factor.as_base_exp()
            if base in self._variables and n.is_Integer and n > 0:
                monomial += [self._variables[base]] * int(n)
            elif factor in self._fixed:
                forms.append(self._fixed[factor])
            else:
                return None
        return self.ordered(forms, monomial)

    def ordered(self, forms: Iterable[Form], monomial: Iterable[str]) -> Candidate:
        powers = sorted(monomial, key=[v.name for v in self.variables].index)
        return Candidate(tuple(sorted(forms, key=lambda form: form.key)), tuple(powers))

    @cached_property
    def _variables(self) -> dict[sp.Expr, str]:
        return {parsed(v.name): v.name for v in self.variables}

    @cached_property
    def _fixed(self) -> dict[sp.Expr, Form]:
        return {parsed(form.written(())): form for form in self.forms if not form.inner}

    def next_to(self, atom: Atom) -> list[Atom]:
        """The powers of the same variable, from its root to its square, that lie on either side of `atom`."""
        for v in atom.holds[:1]:
            names = (f"(sqrt({v.name}))", f"(sqrt(abs({v.name})))", v.name, f"{v.name}*{v.name}")
            powers = [self.atoms[name] for name in names if name in self.atoms]
            return [other for j, other in enumerate(powers) if atom in powers and abs(j - powers.index(atom)) == 1]
        return []

    def nested(self, shape: Shape, own: Floats, weights: Mapping[str, float]) -> tuple[Nested, Floats] | None:
        """`shape` of the atoms with these signed `weights`, and the values of its parameters.

        None where it cannot be written. It is rescaled, so that its first summand has weight one.
        """
        known = self.atoms
        if not (weights and self.allows(shape) and weights.keys() <= known.keys()) or list(weights) == ["1"]:
            return None
        order = sorted(weights, key=lambda name: name == "1")
        if shape in shape_of.POWERS or shape is shape_of.FREE_POWER:
            if len(order) < 2:
                return None
            # The simplest variable leads, as in K + s + b·i. One leads a difference, as in 1 − b·v².
            differs = min(weights.values()) < 0
            order.sort(key=lambda name: (weights[name] < 0, (name == "1") != differs, known[name].cost, name))
        if not (scale := weights[order[0]]) > 0 or (shape.inner and not known[order[0]].width):
            return None
        if shape.inner and shape is not shape_of.FREE_POWER:  # its first parameter takes up the scale
            own = np.append(own[0] * (1 / scale if shape in (shape_of.BELL, shape_of.ACTIVATION) else scale), own[1:])
        order[1:] = sorted(order[1:])
        summands = [(1 if weights[name] > 0 else -1, known[name]) for name in order]
        if (key := key_of(shape, summands)) not in self._made:
            self._made[key] = nested(shape, summands)
        return self._made[key], np.array([*own, *(abs(weights[name]) / scale for name in order[1:])])

    def _on_grid(
        self, shape: Shape, first: str, second: str = "", weights: Iterable[float] = (0.0,)
    ) -> Iterator[tuple[Nested, Floats]]:
        own = [make(self.atoms[first]).grid for make in shape.inner.values()]
        for weight, *values in itertools.product(weights, *own):
            if found := self.nested(shape, np.array(values), {first: 1.0} | ({second: weight} if second else {})):
                yield found

    def sums(self) -> Iterator[tuple[Nested, Floats]]:
        """The simplest shapes of sums that the catalogue lacks. Edits lead from these to all others."""
        for v, w in itertools.combinations((v for v in self.variables if v.nonnegative), 2):
            for shape, k, b in itertools.product(shape_of.POWERS[:2], (0.04, 0.15, 0.6), (0.2, 0.6, 1.7, 5.0)):
                weights = {v.name: 1.0, "1": k * v.top * (1 + b) / 2, w.name: b * v.top / w.top}
                yield from filter(None, [self.nested(shape, np.zeros(0), weights)])
        for v, w in itertools.combinations(self.variables, 2):
            for k, b in itertools.product((0.01, 0.06, 0.3), (0.1, 0.4, 1.5, 6.0)):
                weights = {"1": k * v.top**2 * (1 + b) / 2, f"{w.name}*{w.name}": b * (v.top / w.top) ** 2}
                yield from filter(
                    None, [self.nested(shape_of.RECIPROCAL, np.zeros(0), {f"{v.name}*{v.name}": 1.0, **weights})]
                )
        plain = {"*".join((v.name,) * n) for v in self.variables for n in (1, 2, 3, 4)}
        for name, atom in list(self.atoms.items())[1:]:
            simple, timed = atom.cost <= SUMMAND, self.time.name in atom.names
            if timed and not simple:
                continue
            for shape in shape_of.POWERS[: 1 if atom.cost > SUMMAND + HIGHER + 1 or timed else None]:
                if atom.nonnegative and (shape is not shape_of.RECIPROCAL or name not in plain):
                    yield from self._on_grid(shape, name, "1", atom.top * np.geomspace(0.01, 2, 6))
                if name.endswith("**2"):  # 1 − b·cos²θ is a multiple of K + sin²θ
                    continue
                ending = name in plain and (not simple or shape_of.EXPONENTS[shape] > 0)  # as √(1 − p/P) does
                if len(atom.holds) == 1 and (shape is shape_of.RECIPROCAL or ending):
                    for sign in (-1, 1)[: 1 + atom.signed]:
                        yield from self._on_grid(shape, "1", name, sign * np.array([0.3, 0.6, 0.87]) / atom.top)
            if timed or (len(atom.holds) == 1 and not simple and atom.cost <= SUMMAND + HIGHER + 3):
                yield from self._on_grid(shape_of.EXP, name)
            if simple:
                places = np.linspace(atom.low, atom.high, (PLACES if timed else PLACES // 2) + 2)[1:-1]
                for shape in (shape_of.BELL, shape_of.LOGISTIC if timed else shape_of.TANH):
                    yield from self._on_grid(shape, name, "1", -places)
                if atom.nonnegative and not timed:
                    yield from self._on_grid(shape_of.ACTIVATION, name, "1", atom.top * np.array([0.1, 0.3, 1.0]))
            if timed:
                yield from self._on_grid(shape_of.ITSELF, name)
                yield from self._on_grid(shape_of.WAVE, name)

    def sweeps(self) -> Iterator[tuple[Nested, Floats]]:
        """Waves whose frequency changes, by their mean frequency and their sweep over the record."""
        name, t = next((n, a) for n, a in self.atoms.items() if a.holds == (self.time,) and a.cost <= SUMMAND)
        for sweep in np.pi * np.array([-28, -20, -12, -5, 4, 8, 12, 16, 20, 25, 30, 35, 40, 45]) / t.width:
            bend = sweep / t.width / 2
            means = np.pi * np.arange(3, 33) / t.width
            for mean in means[means > abs(sweep) / 2]:
                omega = mean - bend * (t.low + t.high)
                weights = {name: 1.0, f"{name}*{name}": bend / omega}
                if found := self.nested(shape_of.WAVE, np.array([omega, 0.0]), weights):
                    yield from ((found[0], found[1] + [0, phase, 0]) for phase in (-1.05, 0.0, 1.05))

    def commonest(self) -> Iterator[tuple[Form, Floats]]:
        """The cheapest shapes with one parameter, each at a few values of it."""
        for form in (f for f in self.forms if len(f.inner) == len(f.arguments) == 1 and f.shape.cost <= COMMON + 1):
            if (
                form.shape.name in ("monod", "hill", "inhibition", "arrhenius")
                or form.shape.formula == "exp(a*(v - v0))"
            ):
                yield from ((form, row) for row in form.grid[2:7:2])

    def masses(self, rate: Variable) -> Iterator[tuple[Nested, Floats, Candidate]]:
        """The reciprocals of simple inertias that vary with a variable other than `rate`, each with its slope."""
        fixed = {form.key: Candidate.of(form) for form in self.forms}
        for q in sorted({name for atom in self.atoms.values() for name in atom.names} - {rate.name, self.time.name}):
            slopes = {
                f"{q}*{q}": Candidate.of(q),
                f"(sin({q}))**2": fixed.get(("sin(2*v)", q)),
                f"(cos({q}))**2": fixed.get(("sin(2*v)", q)),
                f"(cos({q}))": fixed.get(("sin(v)", q)),
            }
            for name, slope in slopes.items():
                if slope and name in self.atoms:
                    weights = {name: 1.0, "1": 1.5 * self.atoms[name].top}
                    yield from (
                        (*made, slope) for made in [self.nested(shape_of.RECIPROCAL, np.zeros(0), weights)] if made
                    )

    def widened(self, dictionary: Dictionary) -> Dictionary:
        """With room in its basis for terms in time, and for products."""
        rng, share = np.random.default_rng(0), (self.time.values - self.time.low) / self.time.width
        waves = np.cos(np.pi * np.outer(np.arange(1, min(HALF_WAVES, len(share) // 4)), share))
        rows = dictionary.basis @ dictionary.coordinates[:, rng.integers(dictionary.coordinates.shape[1], size=600)]
        products = unit_rows((rows[:, :300] * rows[:, 300:]).T)
        slow = [waves[: MIXTURES // len(self.variables) // 2] * v.values for v in self.variables]
        return dictionary.extended(np.vstack([waves, *slow, rng.standard_normal((MIXTURES, 300)) @ products]))

    def on_grids(self, found: Iterable[tuple[Form, Floats]], dictionary: Dictionary) -> Columns:
        """Each form, at each row of values that it comes with."""
        grids: dict[Form, list[Floats]] = {}
        for form, values in found:
            grids.setdefault(form, []).append(values)
        owners = [owner for form, rows in grids.items() for owner in [Candidate((form,), ())] * len(rows)]
        along = np.vstack([self.ones[None][:0], *(form(np.array(rows)) * self.ones for form, rows in grids.items())])
        return Columns(owners, [row for rows in grids.values() for row in rows], _in(dictionary, along))


@dataclass(frozen=True, eq=False)
class Pool:
    """What can join a term, on the basis of one dictionary. Only a `deep` pool has shapes of sums."""

    factors: Factors
    dictionary: Dictionary
    deep: bool

    @cached_property
    def multipliers(self) -> Columns:
        factors, products = self.factors, monomials([v.name for v in self.factors.variables], 2)
        along = np.array([self.dictionary.product(m) for m in products])
        plain = Columns([Candidate((), m) for m in products], [np.zeros(0)] * len(along), _in(self.dictionary, along))
        listed = ((f, row) for f in factors.forms if f.shape not in MODULATION for row in f.grid)
        return plain + factors.on_grids([*listed, *(factors.sums() if self.deep else ())], self.dictionary)

    @cached_property
    def alone(self) -> Columns:
        """With those that are too many to try as a factor of each term."""
        return self.multipliers + self.factors.on_grids(self.factors.sweeps(), self.dictionary)

    @cached_property
    def atoms(self) -> Floats:
        """The coordinates of each, over its largest value."""
        return self.dictionary.basis.T @ np.array([atom.values / atom.top for atom in self.factors.atoms.values()]).T


def _in(dictionary: Dictionary, along: Floats) -> Floats:
    return dictionary.basis.T.astype(np.float32) @ unit_rows(along).T.astype(np.float32)
