"""Long stretches without measurements."""

import numpy as np
import pytest
from helpers import LORENZ, discover, fit, lorenz, oscillator, starts, terms

import odr_pyomo as odr

DATA = lorenz()
GAP = (DATA.t > 4) & (DATA.t < 6.5)
EMPTIED = odr.Trajectory(DATA.t, np.where(GAP[:, None], np.nan, DATA.x), DATA.names)


@pytest.fixture(scope="module")
def result():
    return odr.discover(EMPTIED)


def test_the_two_sides_of_a_long_gap_count_as_two_runs(result):
    sides = [odr.Trajectory(DATA.t[own], DATA.x[own], DATA.names) for own in (DATA.t <= 4, DATA.t >= 6.5)]
    found, runs = result.to_dict(), discover(sides)
    assert terms(found) == pytest.approx(LORENZ, rel=0.1)
    assert terms(found) == pytest.approx(terms(runs), rel=2e-3)
    assert found["neg_log_evidence"] == pytest.approx(runs["neg_log_evidence"], abs=0.5)
    assert odr.evidence(result.model) == pytest.approx(found["neg_log_evidence"], abs=1e-3)


def test_no_states_are_made_up_within_it(result, tmp_path):
    result.save(tmp_path / "result.json")
    for own in (result, odr.load(tmp_path / "result.json")):
        states = own.denoised().x
        assert np.isnan(states[GAP]).all()
        assert states[~GAP] == pytest.approx(lorenz(noise=0).x[~GAP], abs=0.5)
        assert odr.evidence(own.model) == pytest.approx(result.to_dict()["neg_log_evidence"], abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_other_states_lead_one_through_its_gap(seed):
    values = lorenz(seed=seed).x.copy()
    values[300:600, 1] = np.nan
    result = odr.discover(odr.Trajectory(DATA.t, values, DATA.names), solver="embedded")
    assert terms(result.to_dict()) == pytest.approx(LORENZ, rel=0.1)
    assert result.denoised().x == pytest.approx(lorenz(noise=0).x, abs=0.7)


def test_exact_dynamics_bridge_any_gap():
    data, model = oscillator(200), {"equations": {"x": "y", "y": "-k*x - c*y"}, "parameters": starts(k=1.3, c=0.1)}
    kept = (data.t < 5) | (data.t > 13)
    data = odr.Trajectory(data.t[kept], data.x[kept], data.names)
    bridged, broken = (fit(data, noise=noise, **model)["parameters"]["k"] for noise in ({"dynamics": 0}, None))
    assert [bridged["value"], broken["value"]] == pytest.approx([1, 1], rel=0.01)
    assert bridged["std"] < 0.8 * broken["std"]
