"""A shape of a sum, such as 1/(K + s + b·i), tanh(g·(e − b·i)) or exp(−((t − c)/W)²).

The first summand has weight one, and each other a positive fitted weight and a sign. A summand is an atom: a formula
of the variables without parameters, such as 1, s², x·y or cos²θ. The cost of the whole is its description length,
the cost of the shape plus that of each summand.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.evaluation import NUMPY, translate
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.search.growth import ranges as of
from odr_pyomo.search.growth.forms import Form, parsed, substituted
from odr_pyomo.search.growth.ranges import Inner, Time, Variable
from odr_pyomo.search.growth.shapes import COMMON, KNOWN, Shape, anywhere, positive

#: Nats for a difference under a root or a fraction bar, which puts an end to the law's domain.
POLE = 2.0
#: Nats for a sum of the time and a state.
MIXED = 4.0
#: Such a sum keeps this share of the size of its summands, so that no pole lies at the edge of the data.
CLEAR_OF_ZERO = 0.05
#: A weight's prior is this many times as wide as the weight that makes its summand as large as the first.
WEIGHT_WIDTH = 3.0


@dataclass(frozen=True, eq=False)
class Atom(Variable):
    """A summand. Its `name` is its formula."""

    #: The variables in it.
    holds: tuple[Variable, ...] = ()
    cost: float = 0.0

    @property
    def names(self) -> set[str]:
        return {v.name for v in self.holds}

    @property
    def stem(self) -> str:
        return "".join(v.stem for v in self.holds)


def _frequency(v: Variable) -> Inner:
    return Inner(np.pi * np.arange(2, 42) / v.width, 0.0, 50 / v.width)


def _phase(_: Variable) -> Inner:
    return Inner(np.array([-1.05, 0.0, 1.05]), 0.0, 2.0)


def _slope(v: Variable) -> Inner:
    steep = of.steepness(v, 3)
    return Inner(np.concatenate([-steep.grid[::-1], steep.grid]), 0.0, steep.std)


def _width(v: Variable) -> Inner:
    return Inner(v.width * np.array([0.03, 0.07, 0.16, 0.35]), v.width / 5, v.width / 2, 0.0)


#: Powers of a positive sum. Its scale is the term's coefficient.
POWERS = (
    Shape("reciprocal", "1/v", COMMON - 1.5, positive),
    Shape("reciprocal", "1/v**2", COMMON + 1, positive),
    Shape("power", "sqrt(v)", KNOWN, positive),
    Shape("reciprocal", "1/sqrt(v)", COMMON + 1, positive),
    Shape("reciprocal", "1/v**1.5", KNOWN, positive),
    Shape("power", "v**1.5", KNOWN + 1, positive),
    Shape("reciprocal", "1/v**3", KNOWN + 1, positive),
)
RECIPROCAL, EXPONENTS = POWERS[0], dict(zip(POWERS, (-1, -2, 0.5, -0.5, -1.5, 1.5, -3), strict=True))
FREE_POWER = Shape("power", "v**p", KNOWN, positive, {"p": lambda _: Inner(np.array([-0.7, 0.7]), 0.0, 3.0)})
#: Shapes with a scale of their own.
EXP = Shape("exp", "exp(a*v)", COMMON, anywhere, {"a": of.rate})
TANH = Shape("tanh", "tanh(g*v)", COMMON, anywhere, {"g": lambda v: of.steepness(v, 3)})
BELL = Shape("exp", "exp(-(v/W)**2)", KNOWN, anywhere, {"W": _width})
LOGISTIC = Shape("logistic", "1/(1 + exp(k*v))", KNOWN, anywhere, {"k": _slope})
ACTIVATION = Shape("arrhenius", "exp(-E/v)", KNOWN, positive, {"E": lambda v: of.level(Variable("", 8 * v.values), 5)})
WAVE = Shape("forcing", "sin(omega*v + phase)", KNOWN + 1, anywhere, {"omega": _frequency, "phase": _phase})
PLAIN_WAVES = tuple(
    Shape("forcing", f"{f}(omega*v)", KNOWN + 1, anywhere, {"omega": _frequency}) for f in ("sin", "cos")
)
#: The summand itself, so that time can be a factor.
ITSELF = Shape("power", "v", KNOWN)


@dataclass(frozen=True, eq=False)
class Nested(Form):
    """`arguments` holds the summands in order, and `inner` the shape's own parameters and then their weights."""

    signs: tuple[int, ...] = ()

    @property
    def atoms(self) -> tuple[Atom, ...]:
        return tuple(self.arguments.values())  # type: ignore[arg-type]

    @property
    def own(self) -> int:
        """How many of the parameters are the shape's."""
        return len(self.inner) + 1 - len(self.signs)

    @cached_property
    def key(self) -> tuple[str, ...]:
        return key_of(self.shape, zip(self.signs, self.atoms, strict=True))

    @cached_property
    def cost(self) -> float:
        pole = self.shape.where is positive and any(
            sign < 0 or a.signed for sign, a in zip(self.signs, self.atoms, strict=True)
        )
        mixed = len({isinstance(v, Time) for atom in self.atoms for v in atom.holds}) > 1
        return self.shape.cost + sum(atom.cost for atom in self.atoms) + POLE * pole + MIXED * mixed

    @cached_property
    def _summands(self) -> Floats:
        return np.array([sign * atom.values for sign, atom in zip(self.signs, self.atoms, strict=True)])

    def __call__(self, rows: Floats) -> Floats:
        """A row is NaN where its sum has to be positive, and comes near zero."""
        total = self._summands[0] + rows[:, self.own :] @ self._summands[1:]
        if self.shape.where is positive:
            sizes = np.abs(self._summands)
            total[(total <= CLEAR_OF_ZERO * (sizes[0] + rows[:, self.own :] @ sizes[1:])).any(axis=1)] = np.nan
        values = {name: rows[:, i, None] for i, name in enumerate(list(self.inner)[: self.own])}
        return translate(parsed(self.shape.formula))({"v": total, **values}, NUMPY)

    def written(self, parameters: Sequence[str]) -> str:
        parts = zip(self.signs[1:], parameters[self.own :], self.atoms[1:], strict=True)
        total = self.atoms[0].name + "".join(f" {'+-'[sign < 0]} {weight}*{atom.name}" for sign, weight, atom in parts)
        return substituted(self.shape.formula, {"v": f"({total})", **dict(zip(self.inner, parameters, strict=True))})

    @property
    def stems(self) -> list[str]:
        first, constant = self.atoms[0].stem, "K" if self.shape.where is positive else "c"
        weights = (f"b_{atom.stem}" if atom.holds else f"{constant}_{first}" for atom in self.atoms[1:])
        return [*(f"{name}_{first}".removesuffix("_") for name in list(self.inner)[: self.own]), *weights]


def key_of(shape: Shape, summands: Iterable[tuple[int, Atom]]) -> tuple[str, ...]:
    return (shape.formula, *(f"{sign:+d}{atom.name}" for sign, atom in summands))


def nested(shape: Shape, summands: Sequence[tuple[int, Atom]]) -> Nested:
    """`shape` of these summands, each with its sign. The first has weight one, and so sets the units."""
    (_, first), *others = summands
    inner = {name: make(first) for name, make in shape.inner.items()}
    for number, (_, atom) in enumerate(others):
        unit = first.top / atom.top
        inner[f"weight {number}"] = Inner(unit * np.geomspace(0.03, 2, 6), 0.0, WEIGHT_WIDTH * unit, 0.0)
    return Nested(shape, {atom.name: atom for _, atom in summands}, inner, tuple(sign for sign, _ in summands))


@dataclass(frozen=True, eq=False)
class Opened:
    """A form as a monomial times a shape of a sum, but for a constant factor."""

    monomial: tuple[str, ...]
    shape: Shape
    own: Floats
    #: By the name of each atom, with its sign. The first is one.
    weights: Mapping[str, float]

    def without(self, atom: str) -> Opened:
        return replace(self, weights={name: weight for name, weight in self.weights.items() if name != atom})

    def log_slope(self, total: Floats) -> Floats:
        """The slope of the shape's logarithm by its argument, where that is `total`."""
        own, step = dict(zip(self.shape.inner, self.own, strict=True)), 1e-7 * np.abs(total).max()
        here, there = (translate(parsed(self.shape.formula))({"v": total + by, **own}, NUMPY) for by in (0.0, step))
        return (there / here - 1) / step

    def within_domain(self, total: Floats, weight: float, atom: Floats) -> float:
        """`weight`, or less where that much of `atom` would take over half of a sum that has to be positive."""
        loss = float(np.max(-weight * atom / total)) if self.shape.where is positive else 0.0
        return weight / max(2 * loss, 1.0)


def next_to(was: Opened) -> Iterator[Opened]:
    """The sum under each shape that may take the place of its own."""
    if was.shape in EXPONENTS or was.shape is FREE_POWER:
        n = EXPONENTS.get(was.shape) or float(was.own[0])
        for shape in sorted((s for s in POWERS if s is not was.shape), key=lambda s: abs(EXPONENTS[s] - n))[:3]:
            if EXPONENTS[shape] * n > 0 and (was.shape is not RECIPROCAL or EXPONENTS[shape] != -1.5):
                # The constant grows with the exponent, which keeps the slope. Less of it could leave the domain.
                more = max(EXPONENTS[shape] / n, float(min(was.weights.values()) < 0))
                weights = {name: weight * (more if name == "1" else 1) for name, weight in was.weights.items()}
                yield Opened(was.monomial, shape, np.zeros(0), weights)
        if was.shape not in (FREE_POWER, RECIPROCAL):
            yield replace(was, shape=FREE_POWER, own=np.array([n]))
    elif was.shape is WAVE:
        yield from (replace(was, shape=shape, own=was.own[:1]) for shape in PLAIN_WAVES)
    elif was.shape is TANH:
        yield from (replace(was, shape=LOGISTIC, own=sign * was.own) for sign in (2, -2))
    elif was.shape is LOGISTIC:
        yield from (replace(was, own=-was.own), replace(was, shape=TANH, own=np.abs(was.own) / 2))


def opened(form: Form, values: Floats) -> Iterator[Opened]:
    """`form` at these `values` of its parameters, where it is a shape of a sum. The catalogue's ratios are."""
    if isinstance(form, Nested):
        weights = np.append(1.0, values[form.own :]) * form.signs
        yield Opened((), form.shape, values[: form.own], dict(zip(form.arguments, weights.tolist(), strict=True)))
        return
    names, given = {key: v.name for key, v in form.arguments.items()}, dict(zip(form.inner, values, strict=True))
    if ratio := _as_ratio(form.shape.formula):
        above, below = ([(tuple(names[v] for v in m), float(translate(c)(given, NUMPY))) for m, c in p] for p in ratio)
        weights = {"*".join(m) or "1": weight / below[0][1] for m, weight in below}
        yield Opened(above[0][0], RECIPROCAL, np.zeros(0), weights)
    elif form.shape.formula in _AS_SUMS:
        shape, own, *summands = _AS_SUMS[form.shape.formula]
        names |= {"v0": centred(form.arguments["v"]), "1": "1"}
        numbers = [float(translate(parsed(text))(given, NUMPY)) for text in (*own, *(text for _, text in summands))]
        weights = dict(zip((names[name] for name, _ in summands), numbers[len(own) :], strict=True))
        yield Opened((), shape, np.array(numbers[: len(own)]), weights)


def centred(v: Variable) -> str:
    return f"({v.name} - {v.reference:.15g})" if v.reference else v.name


#: The catalogue's other shapes of sums: the shape, its values, and each summand with its weight. v0 is for v − v0.
_AS_SUMS: dict[str, tuple[Any, ...]] = {
    "exp(a*(v - v0))": (EXP, ["a"], ("v0", "1")),
    "exp(a*(v - w))": (EXP, ["a"], ("v", "1"), ("w", "-1")),
    "exp(-(v/W)**2)": (BELL, ["W"], ("v", "1")),
    "exp(-E/v)": (ACTIVATION, ["E"], ("v", "1")),
    "tanh(g*v)": (TANH, ["g"], ("v", "1")),
    "tanh(g*(v - w))": (TANH, ["g"], ("v", "1"), ("w", "-1")),
    "1/(1 + exp(k*(c - v)))": (LOGISTIC, ["-k"], ("v", "1"), ("1", "-c")),
    "1/(1 + exp(r*(v - d)))": (LOGISTIC, ["r"], ("v", "1"), ("1", "-d")),
    "1/(1 + exp(k*(v + h*w - e)))": (LOGISTIC, ["k"], ("v", "1"), ("w", "h"), ("1", "-e")),
    "sin(omega*(v - v0))": (PLAIN_WAVES[0], ["omega"], ("v0", "1")),
    "cos(omega*(v - v0))": (PLAIN_WAVES[1], ["omega"], ("v0", "1")),
    "sin(omega*(v - v0) + phase)": (WAVE, ["omega", "phase"], ("v0", "1")),
}


_Polynomial = list[tuple[tuple[str, ...], sp.Expr]]


@cache
def _as_ratio(formula: str) -> tuple[_Polynomial, _Polynomial] | None:
    """A monomial in v and w over a polynomial in them. In that, a summand whose weight is one comes first."""
    above, below = sp.fraction(parsed(formula))
    variables, parts = sp.symbols("v w"), []
    for part in (above, below):
        summands = [summand.as_independent(*variables, as_Add=False) for summand in sp.Add.make_args(part)]
        powers = [(product.as_powers_dict(), weight) for weight, product in summands]
        if any(base not in (*variables, 1) or not n.is_Integer or n < 0 for p, _ in powers for base, n in p.items()):
            return None
        terms = [(tuple(v.name for v in variables for _ in range(p.get(v, 0))), weight) for p, weight in powers]
        parts.append(sorted(terms, key=lambda term: term[1] != 1))
    return (parts[0], parts[1]) if len(parts[0]) == 1 and below != 1 else None
