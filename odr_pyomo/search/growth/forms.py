"""A form is a shape on particular variables. It can be evaluated, and written out as a term of the library."""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import sympy as sp

from odr_pyomo.declarations.roles import assign_roles
from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.objective.evaluation import NUMPY, translate
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import Scope, parse, parse_terms, symbol_names, syntax_tree, to_text
from odr_pyomo.search.growth.ranges import Inner, Variable
from odr_pyomo.search.growth.shapes import COMMON, IN_TIME, NAMES, SHAPES, Shape

MANY_TURNS, MANY_TURNS_COST = 2.0, 4.0
#: Two equations are offered one set of inner parameters where theirs differ by less than this share.
ALIKE = 0.4
#: What users call all products of shapes, and shapes of sums.
COMPOSED = "composed"
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*\b(?!\s*\()")


@cache
def parsed(formula: str) -> sp.Expr:
    """A formula in which every name is a plain symbol."""
    names = {node.id for node in ast.walk(syntax_tree(formula)) if isinstance(node, ast.Name)} - {"pi"}
    return parse(
        formula, Scope({name: sp.Symbol(name) for name in names}, {"delay": lambda *pair: [functions.delay(*pair)]})
    )


@dataclass(frozen=True, eq=False)
class Form:
    shape: Shape
    #: What each variable of the shape's formula stands for.
    arguments: Mapping[str, Variable]
    inner: Mapping[str, Inner] = field(default_factory=dict)

    @cached_property
    def key(self) -> tuple[str, ...]:
        """The same for the same form on another trajectory."""
        return (self.shape.formula, *(v.name for v in self.arguments.values()))

    @cached_property
    def names(self) -> set[str]:
        return {name for v in self.arguments.values() for name in v.names}

    @property
    def stems(self) -> list[str]:
        """What its inner parameters are called, unless such a name is taken."""
        about = [v.stem for v in self.arguments.values() if self.shape not in IN_TIME]
        return ["_".join([stem.rstrip("0123456789"), *about]) for stem in self.inner]

    @cached_property
    def cost(self) -> float:
        """Over many radians a sine is like a random function, and more ready to fit by chance."""
        many = sum(v.width > MANY_TURNS * 2 * np.pi for v in self.arguments.values())
        return self.shape.cost + MANY_TURNS_COST * many * (self.shape.name == "sin" and not self.inner)

    @cached_property
    def grid(self) -> Floats:
        """Rows of values of the inner parameters."""
        rows = list(itertools.product(*(inner.grid for inner in self.inner.values())))
        return np.array(rows, dtype=float).reshape(len(rows), len(self.inner))

    @cached_property
    def nudges(self) -> Floats:
        """A row of zeros, and then a row for each inner parameter that holds its prior's width."""
        return np.vstack([np.zeros(len(self.inner)), np.diag([inner.std for inner in self.inner.values()])])

    @cached_property
    def _given(self) -> dict[str, Floats | float]:
        step = {"h": self.arguments["v"].width / len(np.unique(self.arguments["v"].values))} if self.shape.ramp else {}
        return {"v0": self._reference, **step, **{name: v.values for name, v in self.arguments.items()}}

    @property
    def _reference(self) -> float:
        return next(iter(self.arguments.values())).reference

    def __call__(self, rows: Floats) -> Floats:
        """The shape along the trajectory (columns) for each row of values of its inner parameters."""
        values = {**self._given, **{name: rows[:, i, None] for i, name in enumerate(self.inner)}}
        return np.atleast_2d(translate(parsed(self.shape.ramp or self.shape.formula))(values, NUMPY))

    @cached_property
    def fixed(self) -> Floats:
        """Its values along the trajectory, where it has no parameter."""
        return self(np.zeros((1, 0)))[0]

    def written(self, parameters: Sequence[str]) -> str:
        """The formula, with these names for its inner parameters."""
        names = {name: v.name for name, v in self.arguments.items()} | dict(zip(self.inner, parameters, strict=True))
        names.setdefault("v0", f"({self._reference:.15g})")
        return substituted(self.shape.formula, names)


def substituted(formula: str, names: Mapping[str, str]) -> str:
    return _NAME.sub(lambda name: names.get(name[0], name[0]), formula)


def composes(settings: SearchSettings) -> bool:
    """Whether shapes may be multiplied and nested. Whoever names the shapes to use has to name that too."""
    named = [entry for entry in settings.shapes or () if entry.isidentifier()]
    asked = COMPOSED in named or not (named or settings.shapes == ())
    return asked and COMPOSED not in settings.without_shapes and settings.uses("composing")


def chosen_shapes(settings: SearchSettings) -> list[Shape]:
    """The shapes that the settings allow. Names narrow the grammar, and formulas of `v` join it."""
    own = [entry for entry in settings.shapes or () if not entry.isidentifier()]
    names = set(settings.shapes or ()) - set(own)
    known = [*NAMES, COMPOSED, *_families(settings)]
    for key, given in (("shapes", names), ("without_shapes", settings.without_shapes)):
        for name in (name for name in given if name not in known):
            with blame(key):
                raise unknown("shape", name, known, "A shape of your own is a formula of v, such as 'v/(1 + k*v**2)'.")
    narrowed = bool(names - {COMPOSED}) or settings.shapes == ()
    kept = [
        s for s in (*SHAPES, *IN_TIME) if (s.name in names or not narrowed) and s.name not in settings.without_shapes
    ]
    with blame("shapes"):
        return [*kept, *map(_own_shape, own)]


def _own_shape(formula: str) -> Shape:
    names = symbol_names(parsed(formula))
    if "v" not in names or len(names - {"v", "w", "v0"}) > 3:
        raise InputError(f"The shape {formula!r} must be a formula of v, or of v and w, with three parameters at most.")
    inner = {name: lambda v, *_: _unknown_scale(v) for name in sorted(names - {"v", "w", "v0"})}
    return Shape("own", to_text(parsed(formula)), COMMON - 1, inner=inner, degree=2)


def _unknown_scale(v: Variable) -> Inner:
    """Of a parameter whose units may be those of the variable, of its square, or of their reciprocals."""
    reach = 3 * max(v.top, 1 / v.top) ** 2
    return Inner(np.geomspace(1 / reach, reach, 9), 1.0, reach)


def _families(settings: SearchSettings) -> list[str]:
    return [str(head).partition("(")[0].strip() for head in settings.declared.get("families") or ()]


def family_forms(settings: SearchSettings, variables: Sequence[Variable]) -> Iterator[Form]:
    """Each term of each of the user's families that takes one variable, on each variable."""
    named = [name for name in settings.shapes or () if name.isidentifier()]
    wanted = [f for f in _families(settings) if f not in settings.without_shapes and (f in named or not named)]
    if not wanted:
        return
    roles = assign_roles(settings.data, settings.declared)  # type: ignore[arg-type]
    words = Vocabulary(settings.data, roles, settings.declared, [str(n) for n in range(len(settings.data))])  # type: ignore[arg-type]
    for family, v in itertools.product(wanted, variables):
        try:
            terms = parse_terms(f"{family}({v.name})", words.scope)
        except InputError:  # it takes other arguments
            continue
        for term in terms:
            own = [words.parameters[name][0] for name in sorted(symbol_names(term)) if name in words.parameters]
            arguments = {other.name: other for other in (v, *variables) if other.name in symbol_names(term)}
            if len(own) <= 3 and symbol_names(term) == {*arguments, *(p.symbol for p in own)} and arguments:
                inner = {}
                for p in own:
                    grid = np.clip((p.start or 1.0) * np.geomspace(1 / 8, 8, 7), p.lower, p.upper)
                    inner[p.symbol] = Inner(np.unique(grid), p.start, 5 * abs(p.start or 1.0), p.lower, p.upper)
                yield Form(Shape("family", to_text(term), COMMON - 1, degree=2), arguments, inner)


def forms_of(shapes: Sequence[Shape], variables: Sequence[Variable]) -> Iterator[Form]:
    """Each shape on each variable, or pair of them, that it suits."""
    for shape in (shape for shape in shapes if shape not in IN_TIME):
        count = 1 + ("w" in symbol_names(parsed(shape.formula)))
        for arguments in (itertools.combinations if shape.symmetric else itertools.permutations)(variables, count):
            if shape.where(*arguments):
                inner = {name: make(*arguments) for name, make in shape.inner.items()}
                yield Form(shape, dict(zip("vw", arguments, strict=False)), inner)
