"""What the SBML must get right beside the equations, which test_every_export.py runs."""

import os
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import odr_pyomo as odr

pytest.importorskip("libsbml")
T = np.arange(21) / 2
NOISE = 0.002 * np.random.default_rng(0).normal(size=len(T))


def decay(data, name, **more):
    return odr.fit(data, equations={name: f"-k*{name}"}, parameters={"k": {"start": 0.4}}, solver="embedded", **more)


@pytest.mark.slow
def test_the_command_writes_valid_xml_under_any_code_page(tmp_path):
    decay(odr.Trajectory(T, np.exp(-0.3 * T) + NOISE, ["θé"], name="Größe"), "θé").save(tmp_path / "result.json")
    command = [sys.executable, "-m", "odr_pyomo", "sbml", str(tmp_path / "result.json")]
    done = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    model = ElementTree.fromstring(done.stdout)[0]
    assert model.get("name").startswith("Größe") and model.find(".//{*}species").get("name") == "θé"


def test_a_trough_at_the_first_time_is_shown_before_its_dose():
    c = 6 * np.exp(-0.3 * T) + 5 * (T > 5) * np.exp(-0.3 * (T - 5)) - 5 * (T == 0)
    events = [{"time": [0, 5], "add": {"c": 5}, "measured": "before"}]
    runner = pytest.importorskip("roadrunner").RoadRunner(
        decay(odr.Trajectory(T, c + NOISE, ["c"]), "c", events=events).to_sbml()
    )
    np.testing.assert_allclose(runner.simulate(0, 10, len(T), selections=["c"])[:, 0], c, atol=0.01)


def test_exports_without_the_events_say_so(caplog):
    c = np.exp(-0.3 * T) + 5 * (T >= 5) * np.exp(-0.3 * (T - 5))
    result = decay(odr.Trajectory(T, c + NOISE, ["c"]), "c", events=[{"time": 5, "add": {"c": 5}}])
    for export, count in ((result.to_sbml, 0), (result.to_function, 1), (result.to_sympy, 2)):
        export()
        assert caplog.text.count("hold between the events that change c") == count
