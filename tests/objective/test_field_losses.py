"""The two losses of a field, against closed forms, dense algebra and finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from field_cases import burgers, table

import odr_pyomo as odr
from odr_pyomo.declarations.fields.specification import specify_field
from odr_pyomo.discretisation.fields.stencils import difference, integral
from odr_pyomo.discretisation.fields.windows import Axis, Windows
from odr_pyomo.estimate.fields import spectrum
from odr_pyomo.estimate.fields.priors import beliefs
from odr_pyomo.objective.fields.divergence import divergence_form, unbiased, variance_name
from odr_pyomo.objective.fields.problem import Expansion, tempered
from odr_pyomo.problem.fields.space import Space, differentiated
from odr_pyomo.search.fields.procedure import scheme_for
from odr_pyomo.solvers.runtime.workers import Workers

SPACE = Space(("u", "v"), ("x",))


def specified(rule, terms):
    data = table(burgers, 0.05, t=np.linspace(0, 3, 36), x=np.linspace(0, 6, 48))
    run = odr.Trajectory(data.t, data[["x", "u"]].to_numpy(), ["x", "u"])
    return specify_field([run], {"space": ["x"], "terms": terms, "rule": rule})


@pytest.mark.parametrize(
    ("edge", "axis"),
    [
        ("free", np.linspace(1, 2, 40) ** 2),
        ("no_flux", np.linspace(0, np.pi, 40)),
        ("periodic", np.arange(60) * np.pi / 30),
    ],
)
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_differences_match_the_derivatives_of_a_cosine(edge, axis, order):
    found = difference(axis, order, edge=edge) @ np.cos(axis)
    assert found == pytest.approx(np.cos(axis + order * np.pi / 2), abs=1e-4)


def test_the_integral_over_a_step_is_exact_for_a_cubic():
    t = np.array([0, 0.5, 0.7, 1.5, 2, 3.0])
    assert integral(t) @ t**3 == pytest.approx(np.diff(t**4) / 4)


def test_the_banded_covariance_is_that_of_dense_algebra():
    generator = np.random.default_rng(0)
    windows = Windows([Axis(np.linspace(0, 1, 60), 20), Axis(np.linspace(0, 2, 18), 6)])
    rows = {own: np.kron(*(a.matrix(n) for a, n in zip(windows.axes, own, strict=True))) for own in [(1, 0), (0, 2)]}
    slope, size = generator.normal(size=(60, 18)), windows.size
    dense = np.zeros((2 * size, 2 * 60 * 18))  # two equations, interleaved: a_t + slope·b differenced twice, and b_t
    dense[0::2] = np.hstack([rows[1, 0], rows[0, 2] * slope.ravel()])
    dense[1::2, 60 * 18 :] = rows[1, 0]
    own = {((1, 0), (1, 0)): 0.5}
    blocks = {(0, 0): own | {((0, 2), (0, 2)): slope**2 / 2}, (0, 1): {((0, 2), (1, 0)): slope}, (1, 1): own}
    factor = windows.factor({key: windows.covariance(parts) for key, parts in blocks.items()}, 2)
    assert factor[0] == pytest.approx(np.linalg.cholesky(dense @ dense.T).diagonal(), rel=1e-5)


@pytest.mark.parametrize(
    ("term", "rest"),
    [
        ("u*u_x", "0"),
        ("u*u_xx + u_x**2", "0"),
        ("u*v_x + v*u_x + x*u**2", "0"),
        ("u*v_x", "u*v_x"),
        ("sin(u) + v_xxx", "sin(u)"),
    ],
)
def test_a_divergence_form_adds_up_to_its_term(term, rest):
    fluxes, left = divergence_form(SPACE, sp.sympify(term))
    assert left == sp.sympify(rest)
    assert sp.expand(left + sum(differentiated(SPACE, flux, orders) for orders, flux in fluxes) - sp.sympify(term)) == 0


def test_a_flux_has_no_bias_under_gaussian_noise():
    errors, weights = np.polynomial.hermite_e.hermegauss(6)
    u, v = sp.symbols("u v")
    variances = {sp.Symbol(variance_name("u")): 0.25, sp.Symbol(variance_name("v")): 4.0}
    flux = sp.lambdify((u, v), unbiased(SPACE, u**4 * v**2).xreplace(variances))
    mean = weights @ flux(1.5 + 0.5 * errors[:, None], -0.7 + 2 * errors) @ weights / weights.sum() ** 2
    assert mean == pytest.approx(1.5**4 * 0.7**2)


@pytest.mark.parametrize("rule", ["weak", "lines"])
def test_the_gradient_is_that_of_the_loss_with_the_field_minimised_out(rule):
    specification = specified(rule, ["u*u_x", "u_xx", "u_x**2", "u**3"])
    prior, theta = beliefs(specification, scheme_for(specification, Workers())), np.array([-0.9, 0.11, 0.01, 0.05])

    def normal(at):
        here = Expansion(prior.problem(np.ones(4, dtype=bool)), prior.loss.start(at))
        for _ in range(6 if rule == "lines" else 0):
            here = here.moved(np.zeros(4))
        return here.normal

    step = 1e-4 * np.array([1.0, -0.3, 0.5, 2.0])
    change = (normal(theta + step).value - normal(theta - step).value) / 2
    assert normal(theta).products[0, 1:] @ step == pytest.approx(change, rel=1e-3)


def test_terms_that_add_up_to_nothing_are_no_model():
    specification = specified("weak", ["u*u_xx + u_x**2", "u*u_xx", "u_x**2", "u_xx"])
    prior, ones = beliefs(specification, scheme_for(specification, Workers())).structure, np.ones(4)
    costs = [prior.cost(np.array(own, dtype=bool), np.arange(4), ones, ones) for own in ([1, 1, 0, 1], [1, 1, 1, 0])]
    assert costs[0] < 100 < costs[1]


def test_a_law_may_not_drain_a_density_below_zero():
    data = table(lambda t, x: np.exp(-((x - 3) ** 2) / (1 + t)), 0.02)
    run = odr.Trajectory(data.t, data[["x", "u"]].to_numpy(), ["x", "u"])
    specification = specify_field([run], {"space": ["x"], "terms": ["1", "u"]})
    prior, both = beliefs(specification, scheme_for(specification, Workers())), np.ones(2, dtype=bool)
    assert [prior.unphysical(np.array(theta), both) > 0 for theta in ([0.0, -1], [0.1, -1], [-0.1, 1])] == [
        False,
        False,
        True,
    ]


def test_a_negative_diffusion_is_ill_posed_unless_a_higher_derivative_damps_it():
    specification = specified("weak", ["u_xx", "u_xxxx"])
    prior, both = beliefs(specification, scheme_for(specification, Workers())), np.ones(2, dtype=bool)
    verdicts = [
        prior.unphysical(np.array(theta), both) > 0 for theta in ([1.0, 0], [-1.0, 0], [-1.0, -1.0], [1.0, 1.0])
    ]
    assert verdicts == [False, True, False, True]


@pytest.mark.parametrize("value", [400.0, 700.0, 1e5, 1e7])
def test_the_temperature_is_the_slope_of_the_tempered_loss(value):
    loss = SimpleNamespace(expected=1000, motion=1e8)
    slope = (tempered(value + 1, loss)[0] - tempered(value - 1, loss)[0]) / 2
    assert slope == pytest.approx(1 / tempered(value, loss)[1], rel=1e-3)


def test_noise_that_grows_with_the_field_is_found_so():
    axes = np.linspace(0, 1, 100), np.linspace(0, 1, 120)
    clean = 1.2 + np.sin(6 * axes[0][:, None] + 9 * axes[1])
    noisy = clean * (1 + 0.1 * np.random.default_rng(0).normal(size=clean.shape))
    variance = spectrum.analyse(noisy, np.ones(clean.shape), np.nan).measured.variance
    assert np.median(np.abs(np.log(variance / (0.1 * clean) ** 2))) < 0.35
