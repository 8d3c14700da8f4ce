"""Every pair of features recovers the truth, with one evidence by both routes, or is refused for a real reason."""

import itertools

import combined
import numpy as np
import pytest
from helpers import noisy, oscillator, terms

import odr_pyomo as odr

REFUSED = {
    # A map has nothing between its steps, so its loss has no slope by a time.
    ("estimated input delay", "map"): "multiple of the step",
    ("estimated state delay", "map"): "multiple of the step",
    ("estimated dose time", "map"): "no parameter may be the time of an event",
    ("map", "stiff rule"): "`rule` does not go with `discrete`",
    # The probability of lying beyond a limit is that of a normal variable, and so is an autoregression.
    ("counts", "censoring"): "beyond a limit, which the poisson likelihood cannot take",
    ("counts", "correlated errors"): "poisson likelihood of x does not go with `correlation`",
    ("censoring", "correlated errors"): "censored values, whose errors cannot be correlated",
    ("process noise", "diffusion"): "set both by `diffusion` and by `noise.dynamics`",
}
# The filter of a random law holds only the present states and independent Gaussian errors.
for reason, names in {
    "a delay": [name for name in combined.FEATURES if "delay" in name or "history" in name],
    "`events`": ["doses", "estimated dose time", "accumulation"],
    "a population": ["population"],
    "an initial value that is a formula": ["first value by formula"],
    "a map": ["map"],
    "errors that are not Gaussian": ["counts"],
    "values beyond a limit": ["censoring"],
    "correlated errors": ["correlated errors"],
    "the full `hessian`": ["full Hessian"],
}.items():
    for name in names:
        REFUSED[tuple(sorted((name, "diffusion"), key=combined.FEATURES.index))] = f"together with {reason}"
#: In each of these the second feature takes the place of the first.
SAME = {(f"{a} delay", f"estimated {a} delay") for a in ("input", "state")} | {("doses", "estimated dose time")}
PAIRS = [pair for pair in itertools.combinations(combined.FEATURES, 2) if pair not in {*REFUSED, *SAME}]


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=" and ".join)
def test_a_pair_recovers_the_truth(pair):
    result = combined.fitted(*pair)
    errors = combined.errors(result)
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=3) and not result.warnings
    assert result.to_dict()["parameters"]["a"]["std"] < 0.3 * combined.TRUTH["a"]
    assert len(result.to_dict()["terms"]) == ("search" in pair)
    if "diffusion" in pair:  # its evidence is the filter's, and its Pyomo model holds the noise fixed
        return
    evidence = odr.evidence(result.model, "full" if "full Hessian" in pair else "gauss-newton")
    assert evidence == pytest.approx(result.to_dict()["neg_log_evidence"], abs=1e-3)


@pytest.mark.parametrize("pair", REFUSED, ids=" and ".join)
def test_a_pair_is_refused_by_name(pair):
    with pytest.raises(odr.InputError, match=REFUSED[pair]):
        combined.fitted(*pair)


def test_the_library_grows_under_the_stiff_rule():
    times = np.append(0, np.geomspace(1e-4, 10, 60))

    def rates(_, s):
        return [-2 * s[0] / (1 + s[0]), 500 * (s[0] - s[1])]

    runs = [noisy(rates, start, times, ["x", "y"], 0.003, n) for n, start in enumerate(([6, 0], [2, 5]))]
    result = odr.discover(runs, rule="radau", solver="embedded").to_dict()
    assert terms(result) == pytest.approx({("x", "x/(K_x + x)"): -2, ("y", "x"): 500, ("y", "y"): -500}, rel=0.02)
    assert result["parameters"]["K_x"]["value"] == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(("declared", "rate"), [({"order": "auto"}, "x_dot"), ({"hidden": ["z"]}, "z")])
def test_an_order_or_a_hidden_state_is_found_under_the_stiff_rule(declared, rate):
    result = odr.discover(oscillator(120).select(["x"]), rule="radau", degree=1, solver="embedded", **declared)
    assert result._analysis.findings.problem.record.rule.name == "radau"
    assert result.coefficients[rate] == pytest.approx({"x": -1, rate: -0.2}, rel=0.03)


def test_a_map_accumulates_over_the_steps_between_two_samples():
    x = 50 * 0.9 ** np.arange(21)
    total = np.full(21, np.nan)
    total[4::4] = x[:-1].reshape(5, 4).sum(axis=1) / 2
    values = np.column_stack([x, total]) + 0.05 * np.random.default_rng(0).normal(size=(21, 2))
    result = odr.fit(
        odr.Trajectory(np.arange(21), values, ["x", "total"]),
        discrete=True,
        equations={"x": "r*x"},
        observations={"total": "accumulated(share*x)"},
        parameters={"r": {}, "share": {}},
        noise={"x": 0.05, "total": 0.05, "dynamics": 0},
        solver="embedded",
    )
    assert result.parameters == pytest.approx({"r": 0.9, "share": 0.5}, rel=0.003)


def test_a_row_is_scored_on_both_sides_of_a_dose_that_falls_on_an_accumulated_sample():
    has = {"accumulation", "doses"}
    columns = combined.fitted(*sorted(has)).score(combined.data(has, seed=1), continues=False, samples=0)["columns"]
    assert all(column["rmse"] < 1.5 * combined.NOISE for column in columns.values())
