"""`estimates` and `to_latex` hold all that was estimated, and definitions keep their names."""

import re

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import optimize

import odr_pyomo as odr
from odr_pyomo.results.laboratory.products import with_factor, with_references

T = np.linspace(0, 10, 12)


def in_latex(result, left):
    """The value and the error on the line that begins with `left`."""
    return [
        float(x) for x in re.search(rf"(?m)^{re.escape(left)} &= ([\d.]+) \\pm ([\d.]+)", result.to_latex()).groups()
    ]


def test_a_spread_and_the_noise_have_the_errors_of_the_analysis_of_variance():
    rng, runs = np.random.default_rng(0), 8
    x = rng.normal(2, 0.5, (runs, 1)) * T + 0.8 * rng.normal(size=(runs, 12))
    result = odr.fit(
        [odr.Trajectory(T, own, ["x"]) for own in x],
        equations={"x": "r"},
        parameters={"r": {"start": 2, "varies": True}},
        initial={"x": 0},
        noise={"x": {"kind": "constant"}, "dynamics": 0},
        solver="embedded",
    )
    slopes = x @ T / (T @ T)
    within, between = np.sum((x - slopes[:, None] * T) ** 2) / (runs * 11), slopes.var(ddof=1)
    spread, noise = np.sqrt(between - within / (T @ T)), np.sqrt(within)
    truth = {
        ("spread[r]", r"\text{spread of }r"): [spread, between / spread / np.sqrt(2 * (runs - 1))],
        ("noise[x]", r"\text{additive noise of }x"): [noise, noise / np.sqrt(2 * runs * 11)],
    }
    for (name, left), expected in truth.items():
        assert list(result.estimates.loc[name, ["value", "std"]]) == pytest.approx(expected, rel=0.03)
        assert in_latex(result, left) == pytest.approx(expected, rel=0.05)
    assert list(result.estimates.query("kind == 'individual'")["value"]) == pytest.approx(slopes, abs=0.02)
    assert r"\pm" not in result.to_latex(errors=False) and "spread of" in result.to_latex(errors=False)


def test_noise_has_an_additive_and_a_proportional_part():
    t = np.linspace(0, 10, 400)
    clean = 20 * np.exp(-0.6 * t)
    x = clean + np.hypot(0.1, 0.08 * clean) * np.random.default_rng(0).normal(size=400)
    result = odr.fit(
        odr.Trajectory(t, x, ["x"]),
        equations={"x": "-k*x"},
        parameters={"k": {}},
        derived={"life": "1/k"},
        noise={"dynamics": 0},
        solver="embedded",
    )

    def loss(*levels):
        return np.sum(np.log(std := np.hypot(levels[0], levels[1] * clean)) + ((x - clean) / std) ** 2 / 2)

    best = optimize.minimize(lambda levels: loss(*levels), [0.1, 0.08], method="Nelder-Mead").x
    slopes = best[:, None] * [1 + 0 * t, clean**2] / (best[0] ** 2 + (best[1] * clean) ** 2)
    errors = np.sqrt(np.linalg.inv(2 * slopes @ slopes.T).diagonal())  # by Fisher's information
    for part, value, std in zip(("additive", "proportional"), best, errors, strict=True):
        for found in (
            result.estimates.loc[f"noise[x, {part}]", ["value", "std"]],
            in_latex(result, rf"\text{{{part} noise of }}x"),
        ):
            assert list(found) == [pytest.approx(value, abs=std), pytest.approx(std, rel=0.15)]
    for left, truth in ((r"\mathrm{life}", 1 / 0.6), (r"\text{initial }x", 20)):
        value, std = in_latex(result, left)
        assert abs(value - truth) < 3 * std < 0.1 * truth


def test_allometric_definitions_keep_their_names():
    rng, tables = np.random.default_rng(0), []
    for weight in (40, 70, 95):
        c = 5 * np.exp(-0.4 * (weight / 70) ** -0.25 * T) + 0.02 * rng.normal(size=12)
        tables.append(pd.DataFrame({"run": weight, "t": T, "W": weight, "c": c}))
    result = odr.fit(
        pd.concat(tables),
        run="run",
        equations={"c": "-clear/volume*c"},
        definitions={"size": "(W/70)**0.75", "clear": "CL*size", "volume": "V*W/70"},
        parameters={"W": {"column": "W"}, "CL": {}, "V": {"start": 2}},
        relations=["V == 2"],
        solver="embedded",
    )
    for line in ("c' = -c*clear/volume", "clear = CL*size", "size = (W/70)**0.75", "volume = V*W/70"):
        assert f"{line}\n" in str(result)
    assert r"\mathrm{size} &= {\left(\frac{W}{70}\right)}^{0.75}" in result.to_latex()


@pytest.mark.parametrize(
    "formula",
    ["-x*(W/70)**0.7/(W/70)", "exp(-x*(W/70)**0.7) + 3.123456789123*W**0.7", "x/(W/70)**0.7", "x*(W/2.5)**-1.2", "W*x"],
)
def test_naming_changes_no_value(formula):
    e, body, (size, weight, x) = sp.sympify(formula), sp.sympify("(W/70)**0.7"), sp.symbols("size W x")
    shown = with_references(with_factor(e, size, body), lambda number: sp.Symbol(repr(number)))
    point = {weight: 53, x: 0.3}
    numbers = {name: float(name.name) for name in shown.free_symbols - {size, weight, x}} | {size: body.subs(point)}
    assert float(shown.subs(numbers | point)) == pytest.approx(float(e.subs(point)), rel=1e-12)
    assert len(re.findall(r"\d{9}", str(shown))) <= ("3.1234" in formula), shown


def test_the_spread_of_a_coefficient_names_its_term():
    rng = np.random.default_rng(0)
    logs = rng.normal(-1, 0.4, 6)
    data = [odr.Trajectory(T, 3 * np.exp(-np.exp(k) * T) + 0.01 * rng.normal(size=12), ["x"]) for k in logs]
    result = odr.discover(data, terms=["x"], varies={"x": ["x"]}, noise={"dynamics": 0}, solver="embedded")
    value, _ = in_latex(result, r"\text{spread of the log of the coefficient of }x\text{ for }x")
    assert value == pytest.approx(logs.std(ddof=1), rel=0.05)
