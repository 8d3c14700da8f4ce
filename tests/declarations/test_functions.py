"""Every form of each function agrees with plain Python, and formulas print as they were written."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import translate
from odr_pyomo.problem.formulas.expressions import Scope, derivative, parse, to_text
from odr_pyomo.problem.formulas.functions import NUMPY, pyomo_forms, standard

SCOPE = Scope({name: sp.Symbol(name) for name in ("x", "y", "step")})
FORMULAS = {
    "max(y - 1, 0)": lambda x, y: max(y - 1, 0),
    "min(x, y, 0.5)": lambda x, y: min(x, y, 0.5),
    "clip(x*y, -1, y**2)": lambda x, y: min(max(x * y, -1), y**2),
    "x*step(y - 0.3)": lambda x, y: x * (y >= 0.3),
    "log10(x**2 + 1)": lambda x, y: math.log10(x**2 + 1),
    "where(x > 0, log(x), y)": lambda x, y: math.log(x) if x > 0 else y,
    "where((x >= -1 and x < 1) or y <= 0, x, y**2)": lambda x, y: x if -1 <= x < 1 or y <= 0 else y**2,
    "sqrt(max(x, 0))": lambda x, y: math.sqrt(max(x, 0)),
    "Abs(exp(x))": lambda x, y: math.exp(x),
    "Abs(y - max(x, 0))": lambda x, y: abs(y - max(x, 0)),
    "Abs(y*exp(x) - 1)*sign(x)": lambda x, y: abs(y * math.exp(x) - 1) * np.sign(x),
}


@pytest.mark.parametrize("text", FORMULAS)
def test_all_forms_of_a_formula_agree(text):
    expression, truth = parse(text, SCOPE), FORMULAS[text]
    assert to_text(expression) == text
    assert pickle.loads(pickle.dumps(expression)) == expression
    exported = to_text(standard(expression))
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    symbolic = translate(expression)({"x": model.x, "y": model.y}, pyomo_forms())
    for x, y in np.random.default_rng(0).uniform(-2, 2, (8, 2)).tolist():
        model.x.value, model.y.value, at = x, y, {"x": np.array([x]), "y": np.array([y])}
        assert float(sp.sympify(exported).subs({"x": x, "y": y})) == pytest.approx(truth(x, y))
        if "log(x)" not in text or x > 0:
            assert pyo.value(symbolic) == pytest.approx(truth(x, y))
        with np.errstate(all="ignore"):
            for form in (expression, parse(exported, SCOPE)):
                assert translate(form)(at, NUMPY) == pytest.approx(truth(x, y))
            for name, (dx, dy) in {"x": (1e-6, 0), "y": (0, 1e-6)}.items():
                slope = (truth(x + dx, y + dy) - truth(x - dx, y - dy)) / 2e-6
                assert translate(derivative(expression, name))(at, NUMPY) == pytest.approx(slope, abs=1e-6)


def test_a_column_may_have_the_name_of_a_new_function():
    assert to_text(parse("step*step(0 + x)", SCOPE)) == "step*step(x)"


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("max(x)", "2 to 20 arguments"),
        ("where(x, 1, 2)", "no condition"),
        ("where(x == 1, 1, 2)", "no condition"),
        ("x > 1", "belongs in where"),
        ("log10(-1)", "must be from 0"),
        ("log10(0)", "not a finite"),
    ],
)
def test_a_misused_function_is_explained(text, advice):
    with pytest.raises(InputError, match=advice):
        parse(text, SCOPE)
