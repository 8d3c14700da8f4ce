"""Help is where people look for it, and a result's numbers are attributes."""

import doctest
import inspect
import re

import numpy as np
import pytest
from helpers import oscillator

import odr_pyomo as odr
from odr_pyomo.api.calls import Options


@pytest.mark.parametrize("name", ["compare", "evidence", "from_model", "load", "study", "Estimator", "Trajectory"])
def test_each_argument_is_explained(name):
    public = getattr(odr, name)
    arguments = set(inspect.signature(public).parameters) - {"options"}
    assert [a for a in arguments if f"`{a}`" not in public.__doc__] == [] and ">>>" in public.__doc__


@pytest.mark.parametrize("call", [odr.discover, odr.fit])
def test_every_keyword_is_explained(call):
    explained = set(re.findall(r"^ *- `(\w+)`:", call.__doc__, re.MULTILINE))
    assert explained == {*Options.__annotations__, "holdout"}


def test_the_help_of_a_result_names_each_member():
    members = [name for name in vars(odr.Discovery) if not name.startswith("_")]
    assert [name for name in members if f"`{name}`" not in odr.Discovery.__doc__] == []
    assert all(getattr(odr.Discovery, name).__doc__ for name in members)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["discover", "fit", "compare"])
def test_the_examples_hold(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(odr, name), globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_attributes():
    known = {"equations": {"x": "y", "y": "-k*x + ..."}, "parameters": {"k": {}}, "derived": {"period": "2*pi/sqrt(k)"}}
    result = odr.discover(oscillator(), degree=1, **known, solver="embedded")
    assert result.coefficients == {"x": {}, "y": {"y": pytest.approx(-0.2, abs=0.01)}}
    assert result.parameters == {"k": pytest.approx(1, abs=0.01)} and result.warnings == [] and result.starts.empty
    table = result.estimates
    assert list(table.index) == ["coefficient[y, y]", "k", "period", "initial[x]", "initial[y]", "noise[x]", "noise[y]"]
    table = table[table["kind"] != "noise"]
    assert (np.abs(table["value"] - [-0.2, 1, 2 * np.pi, 2, 0]) < 3 * table["std"]).all() and table["std"].max() < 0.01
    assert result.free_run["x"]["rmse"] == pytest.approx(result.noise["x"], rel=0.05)
