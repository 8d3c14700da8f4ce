"""The grammar: each shape is a formula of one variable `v`, or of two, `v` and `w`.

Any other name in it is an inner parameter, but for `v0`, the reference of a variable that lies far from zero.
A candidate term is a shape times a monomial. An entry with a fixed exponent beside one with a free exponent is
what prefers 2 or ½ where the data allow it: the free one pays for its parameter.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from odr_pyomo.search.growth import ranges as of
from odr_pyomo.search.growth.ranges import Inner, Variable

#: Nats, beside those of the term itself, for a shape of every textbook, of some, and of few.
COMMON, KNOWN, RARE = 2.0, 4.0, 6.0


def anywhere(*_: Variable) -> bool:
    return True


def positive(*variables: Variable) -> bool:
    return all(v.low > 0 for v in variables)


def nonnegative(*variables: Variable) -> bool:
    return all(v.nonnegative for v in variables)


def off_zero(v: Variable) -> bool:
    return v.low > of.DIP * v.width


def near_zero(v: Variable) -> bool:
    return v.nonnegative and not off_zero(v)


def signed(v: Variable) -> bool:
    return v.signed


def about_zero(*variables: Variable) -> bool:
    """By the range and not the spread, which is small for any variable that soon comes to rest."""
    return all(v.top < 3 * v.width for v in variables)


def like_angles(*variables: Variable) -> bool:
    """Wide enough for a sine to bend."""
    return all(v.width > 0.2 and v.top < 1e3 for v in variables)


def alike(v: Variable, w: Variable) -> bool:
    """Of one order of size, as two quantities are whose difference means something."""
    apart = abs(float(v.values.mean() - w.values.mean()))
    return 1 / 20 < v.width / w.width < 20 and apart < 10 * (v.width + w.width)


@dataclass(frozen=True, eq=False)
class Shape:
    #: What users call it. Several entries may share a name.
    name: str
    formula: str
    cost: float
    where: Callable[..., bool] = anywhere
    #: The range of each inner parameter, from the variables.
    inner: Mapping[str, Callable[..., Inner]] = field(default_factory=dict)
    #: The highest degree of the monomial beside it, and of the shape's own variables in that.
    degree: int = 1
    own_degree: int = 1
    #: Whether v and w may change places without changing the term, but for its sign.
    symmetric: bool = False
    #: For a jump, which has no slope to refine by: the ramp over one step `h` that stands for it in the screen.
    ramp: str = ""


def _hill(n: int, cost: float) -> tuple[Shape, Shape]:
    where, level = about_zero if n % 2 == 0 else nonnegative, partial(of.level_of_power, n)
    return (
        Shape("hill", f"v**{n}/(Kh{n}**{n} + v**{n})", cost, where, {f"Kh{n}": level}, 2 if n == 2 else 1, 0),
        Shape("inhibition", f"1/(Ki{n}**{n} + v**{n})", cost, where, {f"Ki{n}": level}, 2 if n == 2 else 1),
    )


def _powers(name: str, v: str, where: Callable[..., bool]) -> tuple[Shape, ...]:
    free = {"p": lambda _: of.exponent(0.25, 0.75, 1.25, 1.7, 2.5, 3.5, 5, lower=0.05)}
    return (
        Shape(name, f"sqrt({v})", COMMON, where, degree=2),
        Shape(name, f"{v}**p", KNOWN, where, free, own_degree=0),
    )


def _first(make: Callable[..., Inner], count: int) -> Callable[..., Inner]:
    return lambda v, *_: make(v, count)


def _of_difference(v: Variable, w: Variable) -> Inner:
    return of.wavenumber(Variable("", v.values - w.values))


def _steep(_: Variable) -> Inner:
    return of.exponent(1.5, 3, 7, lower=0.5)


SHAPES: tuple[Shape, ...] = (
    *_powers("power", "v", off_zero),
    *_powers("power", "abs(v)", near_zero),
    Shape("power", "sign(v - w)*sqrt(abs(v - w))", KNOWN, alike, degree=0, symmetric=True),
    Shape("power", "(v - w)**3", KNOWN, alike, degree=0, symmetric=True),
    Shape("reciprocal", "1/v", COMMON, positive, degree=2, own_degree=0),
    Shape("reciprocal", "1/v**2", COMMON + 1, positive, degree=2, own_degree=0),
    Shape("reciprocal", "1/v**3", KNOWN, positive, own_degree=0),
    Shape("reciprocal", "1/v**4", KNOWN, positive, own_degree=0),
    Shape(
        "reciprocal", "1/v**q", KNOWN, positive, {"q": lambda _: of.exponent(0.3, 0.7, 1.4, 2.5, 5, lower=0.05)}, 1, 0
    ),
    Shape("reciprocal", "1/(v**2 + w**2)**1.5", RARE, about_zero, symmetric=True),
    Shape("log", "log(v)", COMMON, positive),
    Shape("log", "log(L/v)", COMMON, positive, {"L": of.level}),
    Shape("exp", "exp(a*(v - v0))", COMMON, anywhere, {"a": of.rate}, degree=2),
    Shape("exp", "1 - exp(-v/Ks)", KNOWN, nonnegative, {"Ks": of.level}, own_degree=0),
    Shape("exp", "exp(A*v) - 1", COMMON + 1, signed, {"A": of.rate}, degree=0),
    Shape("exp", "exp(-(v/W)**2)", RARE, signed, {"W": _first(of.level, 5)}),
    Shape("exp", "exp(a*(v - w))", RARE, alike, {"a": lambda v, _: of.rate(v)}, degree=0, symmetric=True),
    Shape("arrhenius", "exp(E/v0 - E/v)", COMMON - 1, lambda v: v.reference > 0, {"E": of.activation}, 2, 0),
    Shape("arrhenius", "exp(-E/v)", KNOWN, lambda v: v.low > 0 and not v.reference, {"E": of.activation}, 1, 0),
    Shape("monod", "v/(K + v)", COMMON - 1, nonnegative, {"K": of.level}, degree=2),
    Shape("inhibition", "1/(Ki + v)", COMMON + 1, nonnegative, {"Ki": of.level}, own_degree=0),
    *_hill(2, COMMON),
    *_hill(3, KNOWN),
    *_hill(4, KNOWN),
    Shape("hill", "abs(v)**n/(Kh**n + abs(v)**n)", KNOWN, nonnegative, {"Kh": _first(of.level, 6), "n": _steep}, 1, 0),
    Shape("inhibition", "1/(1 + abs(v/Kr)**m)", KNOWN, nonnegative, {"Kr": _first(of.level, 6), "m": _steep}),
    Shape(
        "haldane",
        "v/(Km + v + v**2/Ks)",
        KNOWN,
        nonnegative,
        {"Km": _first(of.level, 4), "Ks": _first(of.level, 4)},
        own_degree=0,
    ),
    Shape("monod", "v/(b*w + v)", KNOWN, positive, {"b": of.ratio}),
    Shape("monod", "v/(K + v + c*w)", RARE, nonnegative, {"K": _first(of.level, 3), "c": of.ratio}),
    Shape(
        "logistic",
        "1/(1 + exp(k*(c - v)))",
        KNOWN,
        anywhere,
        {"k": _first(of.steepness, 3), "c": _first(of.place, 5)},
        1,
        0,
    ),
    Shape(
        "logistic",
        "1/(1 + exp(r*(v - d)))",
        KNOWN,
        anywhere,
        {"r": _first(of.steepness, 3), "d": _first(of.place, 5)},
        1,
        0,
    ),
    Shape(
        "logistic",
        "1/(1 + exp(k*(v + h*w - e)))",
        RARE,
        about_zero,
        {
            "k": lambda v, _: Inner(np.array([-6.0, -2.0, 2.0, 6.0]) / v.width, 0.0, 15 / v.width),
            "h": lambda v, w: of.ratio(v, w, signed=True),
            "e": _first(of.place, 2),
        },
        degree=0,
        symmetric=True,
    ),
    Shape("tanh", "tanh(g*v)", COMMON, about_zero, {"g": of.steepness}, own_degree=0),
    Shape("tanh", "tanh(g*(v - w))", KNOWN, alike, {"g": _first(of.steepness, 5)}, degree=0, symmetric=True),
    Shape("sin", "sin(v)", COMMON, like_angles, degree=2),
    Shape("sin", "cos(v)", KNOWN, like_angles, degree=2),
    Shape("sin", "sin(pi*v/180)", KNOWN, lambda v: v.width > 40 and v.signed),
    Shape("sin", "sin(2*v)", KNOWN, like_angles),
    Shape("sin", "cos(2*v)", KNOWN, like_angles),
    Shape("sin", "sin(j*v)", KNOWN, about_zero, {"j": of.wavenumber}),
    Shape("sin", "cos(l*v)", RARE, about_zero, {"l": of.wavenumber}),
    Shape("sin", "sin(v - w)", COMMON, like_angles, degree=0, symmetric=True),
    Shape("sin", "sin(j*(v - w))", RARE, alike, {"j": _of_difference}, degree=0, symmetric=True),
    Shape("sin", "cos(v - w)", KNOWN, like_angles, degree=0, symmetric=True),
    Shape("sin", "sin(v)*cos(w)", KNOWN, like_angles, degree=0),
    Shape("sin", "sin(v)*sin(w)", KNOWN, like_angles, degree=0, symmetric=True),
    Shape("sin", "cos(v)*cos(w)", KNOWN, like_angles, degree=0, symmetric=True),
    Shape("drag", "v*abs(v)", COMMON + 1, signed, own_degree=0),
    Shape("drag", "sqrt(v**2 + w**2)", KNOWN, about_zero, symmetric=True),
    Shape("friction", "sign(v)", COMMON, signed, own_degree=0),
    Shape("kink", "abs(v)", COMMON + 1, signed, own_degree=0),
    Shape("kink", "max(v - above, 0)", KNOWN, anywhere, {"above": of.place}, own_degree=0),
    Shape("kink", "min(v, cap)", KNOWN, anywhere, {"cap": of.place}, own_degree=0),
    Shape("kink", "clip(v, -limit, limit)", KNOWN, signed, {"limit": of.magnitude}, degree=0),
)

#: Forcing in time. Here `v` is the time, and the range of `omega` comes from the residuals' spectrum.
_WAVES = ("sin(omega*(v - v0))", "cos(omega*(v - v0))", "sin(omega*(v - v0) + phase)")
MODULATION = tuple(Shape("forcing", f"w*{wave}", RARE + 1, degree=0) for wave in _WAVES)
FORCING = (*(Shape("forcing", wave, KNOWN) for wave in _WAVES), *MODULATION)

#: A change of regime: from some time on, a term is there.
SWITCH = Shape("switch", "step(v - t_switch)", KNOWN, degree=2, ramp="clip((v - t_switch)/h + 0.5, 0, 1)")
IN_TIME = (*FORCING, SWITCH)

NAMES = tuple(dict.fromkeys(shape.name for shape in (*SHAPES, *IN_TIME)))
