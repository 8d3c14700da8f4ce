"""The printed form of the equations, and where rivals part."""

import re

import numpy as np
import pytest
from helpers import codes, noisy

import odr_pyomo as odr
from odr_pyomo.checks.parting import parting

T = np.linspace(0, 8, 80)


def lines(result):
    return "\n".join(str(result).split("\n\n")[1:3])


def test_the_numbers_inside_a_term_are_written_out():
    data = noisy(lambda _, x: -1.5 * x / (1.2 + x), [5], T, "x", 0.002)
    parameters = {"K": {"start": 2, "min": 0}}
    result = odr.discover(data, terms=["x/(K + x)", "x"], parameters=parameters, solver="embedded")
    assert re.search(
        r"x' = -\(1\.[45]\d+ ± 0\.\d+\) x/\(1\.[12]\d+ \+ x\)\nK = 1\.\d+ ± 0\.\d+, in x/\(K \+ x\)", lines(result)
    )
    assert re.search(r"\\frac\{x\}\{1\.[12]\d+ \+ x\}", result.to_latex()) and "K &=" not in result.to_latex(False)


def test_definitions_keep_their_names(tmp_path):
    data = noisy(lambda _, s: np.array([1, -2]) * s[0] * s[1] / (2 + s[1]), [0.2, 6], T, ["X", "S"], 0.005)
    odr.fit(
        data,
        definitions={"mu": "top*share", "share": "S/(K + S)", "unused": "X**3"},
        equations={"X": "mu*X", "S": "-mu*X/Y"},
        parameters={"top": {}, "K": {"start": 1.5}, "Y": {"start": 0.6}},
        solver="embedded",
    ).save(tmp_path / "result.json")
    result = odr.load(tmp_path / "result.json")
    assert lines(result).startswith("X' = X*mu\nS' = -X*mu/Y\nwhere mu = share*top\n      share = S/(K + S)\n")
    assert r"{\mu} &= " in result.to_latex() and "mu" not in result.to_dict()["equations"]["X"]


def test_a_law_far_from_zero_is_printed_about_its_offset():
    data = noisy(lambda _, x: -0.5 * (x - 293), [303], T, "T", 0.01)
    result = odr.discover(data, degree=1, solver="embedded")
    assert re.match(r"T' = -\(0\.[45]\d+ ± 0\.\d+\) \(T - 293\)\n", lines(result))
    assert r"\left(T - 293\right)" in result.to_latex() and "unidentifiable" not in codes(result.to_dict())


def test_a_tiny_motion_about_a_large_offset_is_no_conserved_quantity():
    data = noisy(lambda _, s: [s[1], 5e4 - s[0] - 0.3 * s[1]], [5e4 + 1, 0], 2 * T, ["p", "v"], 0.01)
    result = odr.discover(data, degree=1, solver="embedded")
    assert "(p - 50000)" in lines(result) and "unidentifiable" not in codes(result.to_dict())


def test_rival_laws_part_beyond_the_data():
    data = noisy(lambda _, x: -x / (3 + x), [1.5], T, "x", 0.03)
    result = odr.discover(
        data,
        terms=["x/(K + x)", "1 - exp(-x/L)"],
        parameters={"K": {"start": 2, "min": 0.1}, "L": {"start": 2, "min": 0.1}},
        solver="embedded",
    )
    findings = result._analysis.findings
    found = parting(findings, findings.rivals[0])
    seen = (found.values >= found.seen[0]) & (found.values <= found.seen[1])
    assert found.seen[1] == pytest.approx(1.5, abs=0.05) and found.apart.any() and not found.apart[seen].any()
    np.testing.assert_allclose(found.other[seen], -(x := found.values[seen]) / (3 + x), atol=0.02)
    assert "where x is above" in result.to_dict()["warnings"][0]["message"]
    assert "exp" in result.plot("rivals").axes[0].get_title()
