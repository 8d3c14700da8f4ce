"""Units rule out terms, and name those of the fitted numbers."""

import numpy as np
import pytest
from helpers import discover, noisy, runs, terms

import odr_pyomo as odr

pytest.importorskip("pint")


def test_each_fitted_number_gets_its_unit(tmp_path):
    data = runs(lambda _, s: -1.5 * s / (1.2 + s), [[5], [2.5], [8]], 8, ["s"])
    result = odr.discover(data, units={"s": "mmol/m^3", "t": "hour"}, solver="embedded", workers=1)
    units = result.to_dict()["units"]
    assert units["terms"] == [{"state": "s", "term": "s/(K_s + s)", "unit": "mmol/(h*m**3)"}]
    assert units["parameters"] == {"K_s": "mmol/m**3"} and "  K_s: mmol/m**3" in str(result)
    result.save(tmp_path / "result.json")
    assert odr.load(tmp_path / "result.json").to_dict()["units"] == units


def test_numbers_in_a_formula_may_have_any_unit():
    equations, units = {"x": "v", "v": "-4*x + x**3/2 - c*v"}, {"x": "m", "v": "m/s", "t": "s"}
    result = odr.fit(swing(), evaluate=True, equations=equations, parameters={"c": {"start": 0.2}}, units=units)
    assert result.to_dict()["units"]["parameters"] == {"c": "1/s"}


def swing():
    return noisy(
        lambda _, s: [s[1], -4 * np.sin(s[0]) - 0.2 * s[1]], [2.8, 0], np.linspace(0, 8, 120), ["x", "v"], 0.01
    )


@pytest.mark.parametrize(("unit", "term"), [("rad", "sin(x)"), ("m", "sin(j_x*x)")])
def test_a_length_is_no_argument_of_a_sine(unit, term):
    result = discover(swing(), equations={"x": "v"}, units={"x": unit, "t": "s"})
    assert terms(result).keys() == {("v", term), ("v", "v")}
    assert result["units"]["parameters"] == ({"j_x": "1/m"} if unit == "m" else {})


def test_the_units_of_parameters_follow_from_the_equations():
    equations, parameters = {"x": "v", "v": "-g/length*sin(x) - c*v"}, {"g": {"start": 5}, "length": {}, "c": {}}
    parameters["length"] = {"min": 0.99, "max": 1.01}
    units = {"x": "rad", "t": "s", "length": "cm"}
    result = odr.fit(swing(), equations=equations, parameters=parameters, units=units, solver="embedded").to_dict()
    assert result["units"]["parameters"] == {"g": "cm/s**2", "length": "cm", "c": "1/s"}


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({"x": "m", "v": "kg", "t": "s"}, "units of v do not agree"),
        ({"x": "m", "v": "m/s", "t": "s"}, r"units of sin\(x\) do not agree"),
        ({"y": "m"}, "y"),
        *(({"x": text}, "as a unit") for text in ("smoots", "m**9**9**9", "9**99", 3, "m/", "(m", "", "2 m")),
    ],
)
def test_units_that_cannot_be_are_refused(units, message):
    with pytest.raises(odr.InputError, match=message):
        odr.fit(swing(), equations={"x": "v", "v": "-k*sin(x)"}, parameters={"k": {}}, units=units)
