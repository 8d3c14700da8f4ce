"""Initial values that are parameters, columns or steady states; derived quantities; accumulated counts."""

import numpy as np
import pandas as pd
import pytest
from helpers import codes, fit, solved, starts, values
from scipy import optimize, stats

import odr_pyomo as odr
from odr_pyomo.errors import InputError

T = np.linspace(0, 6, 20)
EXACT = {"dynamics": 0}


def errors(size=None, seed=0):
    return 0.03 * np.random.default_rng(seed).normal(size=size or len(T))


def decays():
    """Two runs whose starts are one unknown stock, diluted by known factors."""
    y = np.outer([1.0, 0.5], 3 * np.exp(-0.6 * T)) + errors((2, len(T)))
    return y, pd.DataFrame({"run": np.repeat(["a", "b"], len(T)), "t": np.tile(T, 2), "x": y.ravel()}).assign(
        share=np.repeat([1.0, 0.5], len(T))
    )


DILUTED = {
    "run": "run",
    "equations": {"x": "-k*x"},
    "parameters": {"k": {"start": 1, "scale": "log"}, "stock": {"start": 1}, "f": {"column": "share"}},
    "initial": {"x": "f*stock"},
    "derived": {"half_life": "log(2)/k", "area": "stock*half_life/log(2)"},
    "noise": {"x": 0.03, **EXACT},
}


def test_an_initial_value_that_is_a_formula_of_parameters_and_a_column(tmp_path):
    y, frame = decays()

    def curve(_, k, stock):
        return np.outer([1.0, 0.5], stock * np.exp(-k * T)).ravel()

    (k, stock), covariance = optimize.curve_fit(curve, T, y.ravel(), sigma=np.full(y.size, 0.03), absolute_sigma=True)
    result = odr.fit(frame, solver="embedded", **DILUTED)
    entry, std = result.to_dict(), np.sqrt(covariance.diagonal())
    assert values(entry) == pytest.approx({"k": k, "stock": stock}, rel=1e-4) and not codes(entry)
    assert [p["std"] for p in entry["parameters"].values()] == pytest.approx(std, rel=2e-3)
    assert entry["counts"]["unknowns"] == 2

    half, slope = entry["derived"]["half_life"], np.array([-stock / k**2, 1 / k])
    assert [half["value"], half["std"]] == pytest.approx([np.log(2) / k, np.log(2) / k**2 * std[0]], rel=2e-3)
    ends = half["value"] * np.exp(np.array([-1.96, 1.96]) * std[0] / k)
    assert [half["low"], half["high"]] == pytest.approx(ends, abs=0.05 * half["std"])
    assert entry["derived"]["area"]["std"] == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=3e-3)
    result.save(tmp_path / "result.json")
    assert odr.load(tmp_path / "result.json").to_dict() == entry


@pytest.mark.solver("ipopt")
def test_the_pyomo_model_holds_the_conditions():
    result = odr.fit(decays()[1], solver="embedded", **DILUTED)
    edited = odr.fit(decays()[1], solver="ipopt", edit=lambda model: None, **DILUTED).to_dict()
    assert values(edited) == pytest.approx(values(result.to_dict()), rel=1e-4)
    assert edited["neg_log_evidence"] == pytest.approx(result.to_dict()["neg_log_evidence"], abs=1e-3)


def test_a_derived_quantity_may_be_fixed_where_its_parameters_are_not():
    data, derived = odr.Trajectory(T, decays()[0][0], ["x"]), {"product": "a*b", "ratio": "a/b"}
    found = fit(data, equations={"x": "-a*b*x"}, parameters=starts(a=1, b=1), derived=derived)["derived"]
    assert found["product"]["value"] == pytest.approx(0.6, abs=3 * found["product"]["std"])
    assert found["product"]["std"] < 0.02 and found["ratio"]["value"] is None


def test_an_initial_value_from_a_column():
    frame = decays()[1].assign(share=lambda f: (3 * f.share).where(f.t == 0))
    declared = {"run": "run", "equations": {"x": "-k*x"}, "parameters": starts(k=1), "noise": EXACT}
    given = fit(frame.drop(columns="share"), initial={"x": [3, 1.5]}, **declared)
    assert values(fit(frame, states=["x"], initial={"x": {"column": "share"}}, **declared)) == values(given)


def test_a_start_at_the_steady_state_that_held_before_a_stimulus():
    """A receptor is switched on and off, and its total is conserved. Only the active form is measured."""

    def curve(t, basal, gain, off):
        first, last = basal / (basal + off), (basal + gain) / (basal + gain + off)
        return 2 * (last + (first - last) * np.exp(-(basal + gain + off) * t))

    y = curve(T, 0.1, 0.6, 0.4) + errors()
    declared = {
        "inputs": ["u"],
        "reactions": {"R <-> Ra": ["basal + gain*u", "off"]},
        "parameters": starts(basal=0.3, gain=0.3, off=0.3),
        "noise": EXACT,
    }
    data, expected = odr.Trajectory(T, np.column_stack([y, 1 + 0 * T]), ["Ra", "u"]), optimize.curve_fit(curve, T, y)[0]
    result = fit(data, initial={"Ra": "steady", "R": "2 - Ra", "before": {"u": 0}}, **declared)
    assert list(values(result).values()) == pytest.approx(expected, rel=2e-3) and not codes(result)
    # With both steady, the second condition repeats the first, and leaves the total open.
    assert "unidentifiable" in codes(fit(data, initial={"steady": True, "before": {"u": 0}}, **declared))


def test_a_steady_start_is_as_likely_as_its_closed_form():
    data = odr.Trajectory(T, np.column_stack([3 - 2 * np.exp(-2.5 * T) + errors(), 1 + 0 * T]), ["x", "u"])
    declared = {
        "inputs": ["u"],
        "equations": {"x": "k*(a + b*u - x)"},
        "parameters": starts(k=2, a=1, b=2),
        "noise": EXACT,
    }
    initial = {"steady": {"x": "steady", "before": {"u": 0}}, "formula": {"x": "a"}}
    rivals = {name: {**declared, "initial": start} for name, start in initial.items()}
    found = odr.compare(rivals, data, solver="embedded").neg_log_evidence
    assert found["steady"] == pytest.approx(found["formula"], abs=0.02)


def test_counts_that_accumulate_between_samples():
    t = np.array([1.0, 2, 3, 5, 6, 7, 10, 11, 12, 14])

    def means(k, first):
        return -np.diff(first * np.exp(-k * np.append(0, t)))

    counts = np.random.default_rng(0).poisson(means(0.25, 900))
    best = optimize.minimize(lambda p: -stats.poisson.logpmf(counts, means(*np.exp(p))).sum(), np.log([0.25, 900]))
    fitted = odr.fit(
        odr.Trajectory(t, counts, ["decays"]),
        solver="embedded",
        hidden=["x"],
        equations={"x": "-k*x"},
        observations={"decays": "accumulated(k*x)"},
        parameters=starts(k=0.5, first=500),
        initial={"time": 0, "x": "first"},
        noise={"decays": {"kind": "poisson"}, **EXACT},
    )
    result, (k, first) = fitted.to_dict(), np.exp(best.x)
    assert list(values(result).values()) == pytest.approx([k, first], rel=1e-3)
    assert result["log_likelihood"] == pytest.approx(-best.fun, abs=0.01)
    for start, times in ((0, [1, 2, 4, 14]), (14, [15, 16, 20])):
        forecast = fitted.simulate(times=times, start_time=start)
        expected = -np.diff(first * np.exp(-k * np.array([start, *times])))
        assert forecast.x[:, forecast.names.index("decays")] == pytest.approx(expected, rel=5e-3)
    later = np.array([15.0, 16, 18])
    score = fitted.score(odr.Trajectory(later, -np.diff(first * np.exp(-k * np.append(14, later))), ["decays"]))
    assert score["columns"]["decays"]["rmse"] < 0.05


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"initial": {"x": "2*x"}}, "formula of itself"),
        ({"initial": {"x": {"column": "y"}}}, "20 different values"),
        ({"initial": {"x": {"column": "z"}}}, "Unknown column"),
        ({"initial": {"x": 1, "before": {"k": 0}}}, "no state starts at one"),
        ({"initial": {"y": "steady"}}, "only if its equation is complete"),
        ({"derived": {"speed": "k*x"}}, "changes with time"),
        ({"observations": {"y": "accumulated(x)"}, "initial": {"x": 1}}, "no time to accumulate"),
    ],
)
def test_mistakes(more, words):
    data = odr.Trajectory(T, solved(lambda _, s: [-s[0], s[0]], [1, 0], T), ["x", "y"])
    with pytest.raises(InputError, match=words):
        odr.discover(data, equations={"x": "-k*x"}, parameters=starts(k=1), **more)
