"""Laws that multiply, divide and nest, by the default call."""

import numpy as np
import pytest
import sympy as sp
from helpers import codes, discover, runs, terms, values, without

import odr_pyomo as odr
from odr_pyomo.estimate.budget import PARTS
from odr_pyomo.search.growth import composing, nested
from odr_pyomo.search.growth.factors import Factors
from odr_pyomo.search.growth.forms import forms_of, parsed
from odr_pyomo.search.growth.ranges import Time, Variable
from odr_pyomo.search.growth.shapes import IN_TIME, SHAPES


def made_factors():
    rng = np.random.default_rng(0)
    variables = [Variable("a", rng.uniform(0.01, 3, 50)), Variable("b", rng.uniform(0.01, 5, 50))]
    time = Time("t", np.linspace(100, 110, 50))
    return Factors(variables, time, list(forms_of(SHAPES, variables)), (*SHAPES, *IN_TIME))


def evaluated(form, row, factors):
    """By SymPy, from its text."""
    names, variables = [f"p{j}" for j in range(len(row))], (*factors.variables, factors.time)
    formula = sp.sympify(str(parsed(form.written(names))))
    return sp.lambdify([*names, *(v.name for v in variables)], formula)(*row, *(v.values for v in variables))


def test_a_shape_of_a_sum_is_screened_as_it_is_written():
    factors = made_factors()
    one_of_each = {(form.shape, form.signs): (form, row) for form, row in (*factors.sums(), *factors.sweeps())}
    assert len(one_of_each) > 15
    for form, row in one_of_each.values():
        assert form(row[None])[0] == pytest.approx(evaluated(form, row, factors), rel=1e-9, abs=1e-12)


def test_a_shape_of_the_catalogue_opens_into_a_multiple_of_itself():
    factors, count = made_factors(), 0
    for form in factors.forms:
        for was in nested.opened(form, row := form.grid[len(form.grid) // 2]):
            if made := factors.nested(was.shape, was.own, was.weights):
                monomial = np.prod([factors.atoms[name].values for name in was.monomial], axis=0)
                ratio, count = monomial * made[0](made[1][None])[0] / form(row[None])[0], count + 1
                assert ratio == pytest.approx(ratio[0]), form.key
    assert count > 30


def two_substrates():
    def slope(_, s):
        flux = s[0] / (2 + s[0]) * s[1] / (1 + s[1])
        return [-2.5 * flux, 1 - 0.2 * s[1] - 1.5 * flux]

    return runs(slope, [[9, 0.1], [4, 6], [7, 2]], 9, ["s", "o"], count=100, noise=0.01)


@pytest.mark.slow
@pytest.mark.solver("ipopt")
def test_a_product_is_one_term_of_the_pyomo_model_and_two_equations_share_it(tmp_path):
    result = odr.discover(two_substrates(), workers=1)
    found, flux = result.to_dict(), "o*s/((K_o + o)*(K_s + s))"
    assert terms(found) == pytest.approx({("s", flux): -2.5, ("o", flux): -1.5, ("o", "1"): 1, ("o", "o"): -0.2}, 0.05)
    for name, true in {"K_s": 2, "K_o": 1}.items():
        assert abs(result.model.parameter[name].value - true) < 4 * found["parameters"][name]["std"] < 0.3 * true
    assert str(result).count(") J") == 2 and "where J = o*s/(" in str(result)
    result.save(tmp_path / "result.json")
    assert str(odr.load(tmp_path / "result.json")) == str(result)


@pytest.mark.slow
def test_a_pulse_needs_no_entry_and_follows_the_clock():
    def slope(t, x):
        return -0.5 * x + 400 * np.exp(-(((t - 6) / 1.5) ** 2))

    (run,) = runs(slope, [[300]], 15, ["x"], count=150)
    result = discover(odr.Trajectory(run.t + 2000, run.x, ["x"]), order=1)
    assert sorted(terms(result).values()) == pytest.approx([-0.5, 400], rel=0.03)
    assert values(result) == pytest.approx({"W_t": 1.5, "c_t": 6}, rel=0.03)


def bead():
    return runs(
        lambda _, s: [s[1], -(3 + 2 * s[1] ** 2) * s[0] / (1 + 2 * s[0] ** 2)], [[2, 0], [0.7, 0]], 9, ["x", "v"]
    )


@pytest.mark.slow
def test_terms_share_a_denominator():
    shown = odr.discover(bead(), equations={"x": "v"}, solver="embedded", workers=1)
    assert str(shown).count("/D") == 2 and "where D = " in str(shown) and "D &=" in shown.to_latex()
    result = shown.to_dict()
    assert terms(result) == pytest.approx({("v", "x/(K_x + x**2)"): -1.5, ("v", "v**2*x/(K_x + x**2)"): -1}, rel=0.05)
    assert values(result) == pytest.approx({"K_x": 0.5}, rel=0.05)


@pytest.mark.parametrize("keywords", [{}, {"shapes": ["monod", "power"]}, {"without_shapes": ["composed"]}])
def test_nothing_is_composed_where_a_simple_law_fits_or_the_user_says_so(keywords, monkeypatch):
    monkeypatch.setattr(composing.Composer, "compose", lambda *_: pytest.fail("it composed"))
    simple = runs(lambda _, s: -1.5 * s / (1.2 + s), [[5], [2.5], [8]], 8, ["s"])
    if keywords:
        monkeypatch.setattr(composing, "SHORT", 0)
    result = discover(simple, **keywords)
    assert terms(result).keys() == {("s", "s/(K_s + s)")} and not codes(result)


def test_two_equations_share_a_denominator():
    def slope(_, s):
        return np.array([-3, -1]) * s / (2 + s[0] + 1.5 * s[1])

    result = discover(runs(slope, [[9, 2], [2, 7], [6, 5]], 14, ["a", "b"], count=60, noise=0.01))
    assert values(result) == pytest.approx({"K_a": 2, "b_b": 1.5}, rel=0.1) and len(terms(result)) == 2


@pytest.mark.slow
def test_a_law_that_the_shapes_only_follow_is_called_an_approximation():
    data = runs(lambda _, x: 2 - x + np.sin(x**2 / 2), [[-3], [6], [0]], 4, ["x"], noise=0.002)
    result = discover(data, shapes=["tanh", "logistic", "hill"], order=1, effort="quick")
    (message,) = (warning["message"] for warning in result["warnings"] if warning["code"] == "approximation")
    assert "x from -3 to 6" in message


def whole_searches(monkeypatch):
    """The work that each whole search is charged, in units of the budget."""
    charged, compose = [], composing.Composer.compose

    def counted(composer, polynomials):
        before = composer.equation.budget.used
        compose(composer, polynomials)
        charged.append((composer.equation.budget.used - before) / PARTS)

    monkeypatch.setattr(composing.Composer, "compose", counted)
    return charged


def test_a_composed_law_that_fits_is_not_searched_for_again(monkeypatch):
    charged = whole_searches(monkeypatch)
    found = terms(discover(bead(), equations={"x": "v"}))
    assert len(charged) == 1
    with without("one_whole_search"):
        assert terms(discover(bead(), equations={"x": "v"})).keys() == found.keys() and len(charged) > 2


def test_composing_stops_once_the_budget_is_spent(monkeypatch):
    charged, begin = whole_searches(monkeypatch), composing.Composer.__init__

    def nearly_spent(composer, *arguments):
        begin(composer, *arguments)
        composer.equation.budget.limit = composer.equation.budget.used + PARTS / 100

    monkeypatch.setattr(composing.Composer, "__init__", nearly_spent)
    discover(bead(), equations={"x": "v"})
    assert len(charged) == 1 and 0.01 <= charged[0] < 0.6  # the whole search takes about 2


@pytest.mark.slow
def test_composing_that_finds_nothing_is_given_up(monkeypatch):
    charged = whole_searches(monkeypatch)
    monkeypatch.setattr(composing, "WASTED", 0.001)
    rng, t = np.random.default_rng(0), np.arange(60.0)
    walks = [odr.Trajectory(t, rng.normal(size=(60, 1)).cumsum(axis=0), ["x"]) for _ in range(2)]
    found = discover(walks)
    count = len(charged)
    with without("wasted_composing"):
        assert discover(walks)["equations"] == found["equations"] and len(charged) - count > count > 0


def test_a_very_long_equation_is_an_approximation_though_no_two_shapes_are_added(monkeypatch):
    data = runs(lambda _, x: 1 - 2 * x / (0.5 + x), [[3], [0.1], [1.5]], 4, ["x"], noise=0.002)
    assert "approximation" not in codes(discover(data))
    monkeypatch.setattr("odr_pyomo.search.approximation.VERY_LONG", 4)
    assert "approximation" in codes(discover(data))
