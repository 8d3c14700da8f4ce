"""Equations in which several derivatives appear."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odr_pyomo as odr

T = np.linspace(0, 6, 121)


def accelerations(th, speed, m=0.4, length=0.7):
    """Of a pendulum on a free cart of unit mass."""
    mass = [[1 + m, m * length * np.cos(th)], [np.cos(th), length]]
    return np.linalg.solve(mass, [m * length * speed**2 * np.sin(th), -9.81 * np.sin(th)])


@pytest.fixture(scope="module")
def cart():
    motion = solve_ivp(lambda _, s: [*s[2:], *accelerations(s[1], s[3])], (0, 6), [0, 1.2, 0, 0], t_eval=T, rtol=1e-9).y
    shaking = [accelerations(th, speed)[0] for th, speed in motion[[1, 3]].T]
    clean = np.column_stack([*motion[:2], shaking])
    return odr.Trajectory(T, clean + 0.01 * np.random.default_rng(0).normal(size=clean.shape), ["x", "th", "a"])


GIVEN = {"order": {"x": 2, "th": 2}, "parameters": {"m": {"start": 1, "min": 0}, "l": {"start": 1, "min": 0}}}


@pytest.mark.parametrize(
    "equations",
    [
        {"(1 + m)*x'' + m*l*cos(th)*th''": "m*l*th'**2*sin(th)", "cos(th)*x'' + l*th''": "-9.81*sin(th)"},
        {"x": "m*l*(th_dot**2*sin(th) - cos(th)*th_ddot)/(1 + m)", "th''": "-(9.81*sin(th) + cos(th)*x'')/l"},
    ],
)
def test_a_cart_and_its_accelerometer(cart, equations):
    result = odr.fit(cart, equations=equations, observations={"a": "x''"}, solver="embedded", **GIVEN).to_dict()
    for name, truth in {"m": 0.4, "l": 0.7}.items():
        assert abs(result["parameters"][name]["value"] - truth) < 3 * result["parameters"][name]["std"] < 0.01


def test_complete_balances_are_printed_as_written(cart):
    equations = {"(1 + m)*x'' + m*l*cos(th)*th''": "m*l*th'**2*sin(th)", "cos(th)*x'' + l*th''": "-9.81*sin(th)"}
    given = {"states": ["x", "th"], "equations": equations, "solver": "embedded", **GIVEN}
    assert "l*th'' + x''*cos(th) = -9.81*sin(th)\n" in str(odr.fit(cart, **given))


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({"x": "m*th''**2", "th": "l*x"}, "linearly"),
        ({"x": "m*th''", "th": "x''/m + l"}, "singular"),
        ({"m*x'' + l*th''": "x"}, "one equation for each state"),
        ({"m*x''": "l*...", "th": "x"}, "must be added"),
    ],
)
def test_what_cannot_be_solved_is_explained(cart, equations, message):
    with pytest.raises(odr.InputError, match=message):
        odr.discover(cart, states=["x", "th"], equations=equations, **GIVEN)


def test_a_force_is_discovered_beyond_the_library_under_a_varying_mass():
    def slope(_, s):
        return [s[1], (-4000 * s[0] - 900 * s[1] * abs(s[1]) - 500 * s[0] * s[1] ** 2) / (1000 + 500 * s[0] ** 2)]

    x = solve_ivp(slope, (0, 6), [2, 0], t_eval=T, rtol=1e-9).y[0] + np.random.default_rng(0).normal(0, 0.003, len(T))
    equations = {"(1000 + 500*x**2)*x'' + 500*x*x'**2": "..."}
    result = odr.discover(odr.Trajectory(T, x, ["x"]), order=2, equations=equations, solver="embedded").to_dict()
    found = {term["term"].partition("/")[0]: term["coefficient"] for term in result["terms"]}
    assert found == pytest.approx({"x": -4000, "x_dot*Abs(x_dot)": -900}, rel=0.02)


@pytest.mark.solver("ipopt")
def test_a_force_on_the_cart_is_found_with_one_weight_in_both_rates():
    def slope(_, s):
        mass = [[1.4, 0.28 * np.cos(s[1])], [np.cos(s[1]), 0.7]]
        return [*s[2:], *np.linalg.solve(mass, [0.28 * s[3] ** 2 * np.sin(s[1]) - 3 * s[0], -9.81 * np.sin(s[1])])]

    motion = solve_ivp(slope, (0, 6), [0.5, 1.2, 0, 0], t_eval=T, rtol=1e-9).y[:2].T
    data = odr.Trajectory(T, motion + np.random.default_rng(0).normal(0, 0.01, motion.shape), ["x", "th"])
    equations = {"1.4*x'' + 0.28*cos(th)*th''": "0.28*th'**2*sin(th) + ...", "cos(th)*x'' + 0.7*th''": "..."}
    result = odr.discover(data, order=2, equations=equations, terms=["x", "x'", "th", "th'", "sin(th)"])
    assert not result.to_dict()["warnings"]
    weights = sorted(term["coefficient"] for term in result.to_dict()["terms"])
    assert weights == pytest.approx([-9.81, -9.81, -3, -3], rel=0.01) and weights[0] == pytest.approx(weights[1])
