"""The rivals that always run: a linear model of a rig, a sparse network, and proportional noise."""

import numpy as np
import pytest
from helpers import codes, discover, fit, lorenz, message, noisy, terms, without
from scipy.linalg import expm
from scipy.signal import lsim

import odr_pyomo as odr
from odr_pyomo.search.for_simulation.choice import closer
from odr_pyomo.simulation.free_run import free_run

RNG = np.random.default_rng


def rig(seed):
    """Three resonances, which no equation of order four can hold."""
    t, u = np.arange(300) * 0.1, RNG(seed).normal(size=300)
    y = sum(lsim(([w * w], [1, 0.1 * w, w * w]), u, t, interp=False)[1] for w in (2.0, 5.0, 9.0))
    return odr.Trajectory(t, np.column_stack([3 + y + RNG(seed + 1).normal(0, 0.02, 300), u]), ["y", "u"])


@pytest.mark.slow
def test_a_linear_model_is_reported_where_it_forecasts_best(tmp_path):
    with without("for_simulation", "higher_order", "hidden_state", "dead_time", "grow", "second_order"):
        result = odr.discover(rig(0), inputs=["u"], interpolation="hold", solver="embedded")
    found = result.to_dict()
    assert "linear_model" in codes(found) and found["grade"] == "within_noise"
    assert [result.parameters[f"w{n}"] for n in (1, 2, 3)] == pytest.approx([2, 5, 9], rel=0.01)
    assert [result.parameters[f"zeta{n}"] for n in (1, 2, 3)] == pytest.approx([0.05] * 3, rel=0.05)
    assert found["derived"]["gain"]["value"] == pytest.approx(3, rel=0.02)
    result.save(tmp_path / "rig.json")
    score = odr.load(tmp_path / "rig.json").score(rig(5), continues=False, warmup=50, samples=0)
    assert score["columns"]["y"]["rmse"] < 0.03


def test_a_law_that_fits_keeps_its_place_and_lists_the_linear_rival():
    t = np.linspace(0, 30, 150)
    x = noisy(lambda t, x: 1 + np.sin(t) - x**2, [1], t, ["x"]).x
    result = discover(odr.Trajectory(t, np.column_stack([x, 1 + np.sin(t)]), ["x", "u"]), inputs=["u"])
    (rival,) = (each for each in result["considered"] if each["description"].startswith("a linear model"))
    assert result["states"] == ["x"] and rival["behind"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_relaxation_to_a_level_is_not_reported_as_its_own_derivative(seed):
    t = np.linspace(0, 10, 500)
    x = (0.533 - 0.39 * np.exp(-0.6 * t)) * (1 + 0.02 * np.random.default_rng(seed).normal(size=500))
    result = discover(odr.Trajectory(t, x, ["x"]))
    assert terms(result) == pytest.approx({("x", "1"): 0.32, ("x", "x"): -0.6}, rel=0.05)


def test_a_wide_short_record_gets_a_sparse_network():
    rng, count = RNG(0), 7
    matrix = -np.eye(count)
    matrix[[1, 3, 5], [0, 2, 4]] = [1.5, -1.5, 1.5]
    x, step = [rng.normal(size=count)], expm(0.4 * matrix)
    for _ in range(89):
        x.append(step @ x[-1] + 0.5 * rng.normal(size=count))
    result = discover(odr.Trajectory(0.4 * np.arange(90), x + rng.normal(0, 0.1, (90, count)), list("abcdefg")))
    likely = {edge["source"] + edge["target"] for edge in result["edges"] if edge["inclusion"] > 0.5}
    assert likely == {"ab", "cd", "ef"} and len(result["edges"]) == count * (count - 1)


@pytest.mark.parametrize("proportional", [True, False])
def test_a_short_record_weighs_proportional_against_constant_noise(proportional):
    t = np.linspace(0, 8, 16)
    x = 10 * np.exp(-0.4 * t)
    data = odr.Trajectory(t, x + RNG(1).normal(size=16) * (0.1 * x if proportional else 0.1), "x")
    result = fit(data, equations={"x": "-k*x"}, parameters={"k": {}})
    assert (result["noise_form"]["x"]["proportional"] > 0.9) == proportional
    if proportional:  # the error of a line through the logarithms
        assert result["parameters"]["k"]["std"] == pytest.approx(0.1 / np.sqrt(16) / t.std(), rel=0.4)


@pytest.mark.parametrize("noise", [0.01, 0.02])
def test_a_term_beyond_a_fixed_library_is_named_though_the_fit_looks_good(noise):
    t = np.linspace(0, 8, 200)
    beyond = discover(noisy(lambda _, x: -0.4 * x**1.5, [4], t, ["x"], noise), degree=2)
    assert "adding x**(3/2) to x'" in message(beyond, "library_inadequate")
    assert not codes(discover(noisy(lambda _, x: x - 0.1 * x**2, [0.2], t, ["x"], noise), degree=2))


def test_the_default_call_keeps_the_predation_of_the_lynx(shared_data):
    result = discover(shared_data / "lynx_hare.csv")
    assert terms(result).keys() == {("Hare", "Hare"), ("Hare", "Hare*Lynx"), ("Lynx", "Lynx"), ("Lynx", "Hare*Lynx")}


def test_a_model_to_simulate_is_not_judged_over_the_stretches_that_chaos_allows():
    data, equations = lorenz(1600), {"x": "10*(y - x)", "y": "x*(27.9 - z) - y", "z": "x*y - 8/3*z"}
    noise = {"x": 0.4, "y": 0.4, "z": 0.4, "dynamics": 0.2}
    with without("advice", "restarts", "drift", "jump"):
        chaotic = odr.fit(data, equations=equations, noise=noise, solver="embedded")
        decays = {"x": "-x", "y": "-y", "z": "24 - z"}
        crude = odr.fit(data, equations=decays, noise=noise | {"dynamics": 20}, solver="embedded")
    chaotic, crude = chaotic._analysis.findings, crude._analysis.findings
    assert free_run(chaotic).limit == "chaos" and np.all(3 * free_run(chaotic).rmse < free_run(crude).rmse)
    assert closer(chaotic, crude) < 1
