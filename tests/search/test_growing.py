"""Laws beyond the library, found by the default call and steered by what the user knows."""

import dataclasses

import numpy as np
import pytest
import sympy as sp
from helpers import LORENZ, MODELS, codes, discover, lorenz, noisy, runs, terms, values, without

import odr_pyomo as odr
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.search.growth import screen
from odr_pyomo.search.growth.forms import Form, parsed
from odr_pyomo.search.growth.ranges import Variable
from odr_pyomo.search.growth.shapes import SHAPES
from odr_pyomo.search.terms import growing

MONOD = "s/(K_s + s)"


def uptake(**more):
    return runs(lambda _, s: -1.5 * s / (1.2 + s), [[5], [2.5], [8]], 8, ["s"], **more)


def chain():
    def slope(_, s):
        return [-2 * s[0] / (1 + s[0]), 2 * s[0] / (1 + s[0]) - 0.4 * s[1]]

    return runs(slope, [[8, 0.1], [3, 4]], 10, ["a", "b"])


def within_errors(result, true):
    found = {(t["state"], t["term"]): (t["coefficient"], t["std"]) for t in result["terms"]}
    found |= {name: (entry["value"], entry["std"]) for name, entry in result["parameters"].items()}
    assert found.keys() == true.keys()
    for key, (value, std) in found.items():
        assert abs(value - true[key]) < 4 * std < 0.5 * abs(true[key]), key


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.formula)
def test_a_shape_is_screened_as_it_is_written(shape):
    rng, names = np.random.default_rng(0), sorted(symbol_names(parsed(shape.formula)) & {"v", "w"})
    ranges = [(0.5, 3), (0, 3), (-2, 3), (300, 340), (-90, 120)]
    tried = ([Variable(f"x{i}", rng.uniform(*span, 200)) for i in range(len(names))] for span in ranges)
    variables = next(each for each in tried if shape.where(*each))
    form = Form(shape, dict(zip(names, variables, strict=True)), {k: f(*variables) for k, f in shape.inner.items()})
    written, row = parsed(form.written([f"p{i}" for i in range(len(form.inner))])), form.grid[len(form.grid) // 3]
    for n in range(3):
        given = {v.name: v.values[n] for v in variables} | {f"p{i}": value for i, value in enumerate(row)}
        own = sp.sympify(str(written), {"min": sp.Min, "max": sp.Max, "clip": lambda x, a, b: sp.Min(sp.Max(x, a), b)})
        assert form(row[None])[0, n] == pytest.approx(float(own.subs(given)), rel=1e-9)


def test_a_saturating_law_is_found_with_errors_on_its_inner_parameter():
    result = discover(uptake())
    within_errors(result, {("s", MONOD): -1.5, "K_s": 1.2})
    assert result["weight"] > 0.8 and not codes(result)


@pytest.mark.solver("ipopt")
def test_a_grown_term_is_an_ordinary_term_of_the_pyomo_model(tmp_path):
    result = odr.discover(uptake())
    assert result.to_dict()["solver"] == {"name": "ipopt", "status": "optimal"}
    assert result.model.parameter["K_s"].value == pytest.approx(1.2, rel=0.1)
    assert result.model.coefficient["s", MONOD].value == pytest.approx(-1.5, rel=0.05)
    result.save(tmp_path / "result.json")
    assert odr.load(tmp_path / "result.json").to_dict() == result.to_dict()


@pytest.mark.parametrize("keywords", [{"degree": 2}, {"terms": ["s", "s**2"]}, {"grow": False}])
def test_a_library_of_the_users_own_stays_as_it_is(keywords):
    assert all(sp.S(term).is_polynomial() for _, term in terms(discover(uptake(), **keywords)))


def test_it_grows_on_request():
    assert terms(discover(uptake(), degree=1, grow=True)).keys() == {("s", MONOD)}


@pytest.mark.slow
def test_a_flux_has_one_parameter_in_both_balances():
    flux = "a/(K_a + a)"
    within_errors(discover(chain()), {("a", flux): -2, ("b", flux): 2, ("b", "b"): -0.4, "K_a": 1})


@pytest.mark.slow
def test_a_conservation_law_binds_grown_terms():
    data = runs(lambda _, s: np.array([-2, 2]) * s[0] / (1 + s[0]), [[8, 0.1], [3, 4]], 7, ["a", "b"])
    found = terms(result := discover(data, conserved=["a + b"]))
    assert all(rival["terms"]["a"] == rival["terms"]["b"] for rival in result["rivals"]), "a lone term would be zero"
    assert found.keys() == {("a", "a/(K_a + a)"), ("b", "a/(K_a + a)")}
    assert sum(found.values()) == pytest.approx(0, abs=1e-9)


def test_a_known_part_stays_and_the_rest_grows():
    data = runs(lambda _, s: 0.3 * (4 - s) - 1.5 * s / (1.2 + s), [[9], [0.1], [4]], 8, ["s"])
    result = discover(data, equations={"s": "D*(4 - s) + ..."}, parameters={"D": {"start": 1}})
    within_errors(result, {("s", MONOD): -1.5, "K_s": 1.2, "D": 0.3})


@pytest.mark.slow
@pytest.mark.solver("ipopt")
def test_an_edit_holds_while_the_library_grows():
    def edit(model):
        model.coefficient["s", "1"].fix(0.01)

    found = terms(odr.discover(uptake(count=60), edit=edit, shapes=["monod"]).to_dict())
    assert found[("s", "1")] == 0.01 and ("s", MONOD) in found


def test_shapes_can_be_named_or_left_out():
    assert ("s", MONOD) in terms(discover(uptake(), shapes=["monod"]))
    assert not any("/(" in term for _, term in terms(discover(uptake(), shapes=["exp"])))
    assert ("s", MONOD) not in terms(discover(uptake(), without_shapes=["monod"]))


@pytest.mark.parametrize(
    "keywords",
    [
        {"shapes": ["atan(k*v)"]},
        {"families": {"bend": lambda parameter, v: [sp.atan(parameter("k", start=1 / v, min=0) * v)]}},
    ],
)
def test_a_shape_of_the_users_own_joins_in_one_line(keywords):
    result = discover(runs(lambda _, x: -np.arctan(3 * x), [[6], [-3], [0.8]], 6, ["x"], noise=0.005), **keywords)
    within_errors(result, {("x", "atan(k_x*x)"): -1, "k_x": 3})


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"shapes": ["monad"]}, "Did you mean 'monod'"),
        ({"without_shapes": ["sine"]}, "Did you mean 'sin'"),
        ({"shapes": ["k*x"]}, "formula of v"),
        ({"shapes": ["__import__('os')"]}, "Unknown function|Cannot read"),
        ({"shapes": ["monod"], "grow": False}, "turns off"),
        ({"grow": True, "method": "paper"}, "default method"),
        ({"grow": True, "equations": {"s": "-s"}}, "every equation is complete"),
        ({"order": "high"}, "auto"),
        ({"effort": "much"}, "thorough"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(odr.InputError, match=words):
        discover(uptake(count=20), **keywords)


def test_a_round_exponent_is_preferred_and_another_is_fitted():
    def power(p):
        return discover(runs(lambda _, c: -0.5 * np.abs(c) ** p, [[4], [9], [1.5]], 1.2, ["c"], noise=0.003))

    assert terms(power(0.5)).keys() == {("c", "sqrt(c)")}
    assert values(power(0.7)) == pytest.approx({"p_c": 0.7}, abs=0.01)


def test_laws_that_fit_alike_are_both_given_with_their_weights():
    result = discover(runs(lambda _, s: -1.5 * s / (2 + s), [[5]], 9, ["s"], count=60, noise=0.02))
    laws = [[term for _, term in terms(result)], *(rival["terms"]["s"] for rival in result["rivals"])]
    assert [MONOD] in laws and ["1 - exp(-s/Ks_s)"] in laws
    assert result["weight"] < 0.8 and "ambiguous_model" in codes(result)


@pytest.mark.parametrize("capacity", [2e-3, 1e7])
def test_gompertz_growth_is_found_in_any_units(capacity):
    first = capacity * np.array([[0.01], [0.1], [2]])
    result = discover(runs(lambda _, n: 0.5 * n * np.log(capacity / n), first, 15, ["n"]))
    assert terms(result) == pytest.approx({("n", "n*log(L_n/n)"): 0.5}, rel=0.02)
    assert values(result) == pytest.approx({"L_n": capacity}, rel=0.01)
    assert not result["warnings"]


@pytest.mark.slow
def test_a_wave_that_modulates_a_spring():
    def slope(t, s):
        return [s[1], -s[0] * (1 + 0.4 * np.cos(2.1 * t)) - 0.1 * s[1]]

    result = discover(runs(slope, [[1, 0], [0, 1], [-0.5, 0.5]], 30, ["x", "v"], count=200))
    true = {("x", "v"): 1, ("v", "x"): -1, ("v", "v"): -0.1, ("v", "x*cos(omega*t)"): -0.4, "omega": 2.1}
    within_errors(result, true)


def test_a_diode_passes_no_current_at_rest():
    data = runs(lambda _, v: -0.05 * np.expm1(2 * v) - 0.3 * v, [[2], [1.2], [-2]], 6, ["v"])
    within_errors(discover(data), {("v", "v"): -0.3, ("v", "exp(A_v*v) - 1"): -0.05, "A_v": 2})


def test_forcing_at_an_unknown_frequency():
    data = runs(lambda t, v: -0.7 * v + 1.5 * np.sin(2.3 * t), [[3], [-2]], 12, ["v"])
    within_errors(discover(data), {("v", "v"): -0.7, ("v", "sin(omega*t)"): 1.5, "omega": 2.3})


@pytest.mark.slow
def test_a_state_far_from_zero_gets_no_squares():
    def slope(_, s):
        return [-0.2 * (s[0] - 5000) + 3 * s[1], -(s[0] - 5000)]

    result = discover(noisy(slope, [5002, 0], np.linspace(0, 12, 200), ["p", "y"]))
    assert terms(result).keys() == {("p", "1"), ("p", "p"), ("p", "y"), ("y", "1"), ("y", "p")}
    assert result["weight"] > 0.8


@pytest.mark.slow
def test_a_shape_must_bend():
    """x' = 10 (y − x) has two equal coefficients, which one nearly straight shape of x − y would save."""
    data = MODELS / "lorenz.toml"
    assert discover(data, grow=True, shapes=["tanh"])["weight"] > 0.9
    with without("bend"):
        assert discover(data, grow=True, shapes=["tanh"])["weight"] < 0.9


def test_a_constant_input_widens_no_prior():
    def width(level):
        (run, *_) = uptake()
        data = odr.Trajectory(run.t, np.column_stack([run.x, np.full(len(run.t), level)]), ["s", "u"])
        return odr.discover(data, inputs=["u"], degree=1, solver="embedded")._analysis.findings.problem.prior_std[0]

    assert width(0.1) == pytest.approx(width(0.5))


def test_waves_and_switches_that_gain_nothing_stay_out_of_the_screen(monkeypatch):
    """The residuals' spectrum has peaks by chance, and each would widen the basis that every candidate is seen in."""
    offered, build = set(), screen.Dictionary

    def noting(variables, forms, *rest):
        offered.update(form.shape.name for form in forms)
        return build(variables, forms, *rest)

    monkeypatch.setattr(screen, "Dictionary", noting)
    assert terms(discover(lorenz(noise=0.2))).keys() == LORENZ.keys()
    assert "monod" in offered and not offered & {"forcing", "switch"}


def test_a_parameter_keeps_no_number_from_a_term_that_has_left(monkeypatch):
    from helpers import discover, runs

    monkeypatch.setattr("odr_pyomo.search.terms.growing.unused", lambda name, _: f"{name}_2")
    result = discover(runs(lambda _, s: [-1.5 * s[0] / (1.2 + s[0])], [[5], [8]], 8, ["s"]), shapes=["monod"])
    assert [term["term"] for term in result["terms"]] == ["s/(K_s + s)"]
    assert result["parameters"]["K_s"]["value"] == pytest.approx(1.2, rel=0.1)


def test_a_term_that_holds_one_factor_twice_is_passed_over(monkeypatch):
    from helpers import discover, runs

    proposals, doubled = growing._proposals, []

    def with_a_square_first(state):
        for proposal in proposals(state):
            fit = proposal.sets[0]
            twice = tuple(t if isinstance(t, int) else dataclasses.replace(t, forms=2 * t.forms) for t in fit.terms)
            doubled.append(twice != fit.terms)
            yield from (dataclasses.replace(proposal, sets={0: dataclasses.replace(fit, terms=twice)}), proposal)

    monkeypatch.setattr(growing, "_proposals", with_a_square_first)
    result = discover(runs(lambda _, s: [-1.5 * s[0] / (1.2 + s[0])], [[5], [8]], 8, ["s"]), shapes=["monod"])
    assert any(doubled) and [term["term"] for term in result["terms"]] == ["s/(K_s + s)"]
