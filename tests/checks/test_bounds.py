"""A bound hides nothing: what rests on one is still checked, and a grown parameter may not rest on one at all."""

import numpy as np
import pytest
from helpers import codes, discover, fit, noisy, values, without

import odr_pyomo as odr

T = np.linspace(0, 5, 40)


def decay(rate=0.5, seed=0):
    return odr.Trajectory(T, 4 * np.exp(-rate * T) + 0.05 * np.random.default_rng(seed).normal(size=len(T)), ["x"])


@pytest.mark.parametrize("solver_name", ["embedded", pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("most", [0.01, 0.3], ids=["a narrow range", "a wide one"])
def test_a_valley_that_ends_on_a_bound_is_still_a_valley(most, solver_name):
    """Only the difference of the rates is known, and a prior's faint pull takes the birth rate to its bound."""
    parameters = {"birth": {"start": most / 2, "min": 0, "max": most, "prior_mean": 40}, "death": {"start": 1}}
    derived = {"ratio": "birth/death", "net": "death - birth"}
    model = {"equations": {"x": "(birth - death)*x"}, "parameters": parameters, "derived": derived}
    result = fit(decay(), solver=solver_name, **model)
    assert "unidentifiable" in codes(result)
    assert result["parameters"]["birth"]["value"] is result["derived"]["ratio"]["value"] is None
    plain = fit(decay(), equations={"x": "-k*x"}, parameters={"k": {}})["parameters"]["k"]
    assert {key: result["derived"]["net"][key] for key in plain} == pytest.approx(plain, rel=0.01)


@pytest.mark.parametrize(("beyond", "pressed"), [(0.5, False), (6.0, True)])
def test_a_bound_narrows_the_errors_only_where_the_data_press_against_it(beyond, pressed):
    model = {"equations": {"x": "-k*x"}, "noise": {"x": 0.05, "dynamics": 0}}
    free = fit(decay(), parameters={"k": {}}, **model)["parameters"]["k"]
    least = free["value"] + beyond * free["std"]
    result = fit(decay(), parameters={"k": {"min": least}}, derived={"time": "1/k"}, **model)
    assert result["parameters"]["k"] == pytest.approx({"value": least, "std": free["std"] * (not pressed)}, rel=0.03)
    assert result["derived"]["time"]["std"] == pytest.approx(result["parameters"]["k"]["std"] / least**2)


@pytest.mark.slow
def test_a_grown_exponent_at_the_end_of_its_range_is_no_answer():
    """A threshold is a Hill curve of infinite order, so the best that this shape can do is its greatest, 20."""
    data = noisy(lambda _, s: [-0.3 * s[0], (s[0] > 2) - 0.5 * s[1]], [5, 0], np.linspace(0, 10, 150), ["x", "y"], 0.03)
    assert not discover(data, shapes=["hill"], order=1)["parameters"]
    with without("range_ends"):  # it gets there only as the dynamics tighten, and must then be dropped
        assert values(discover(data, shapes=["hill"], order=1))["n_x"] == pytest.approx(20)
