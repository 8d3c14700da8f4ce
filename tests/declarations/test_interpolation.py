"""How an input goes between its samples is chosen by evidence."""

import numpy as np
import pytest
from scipy.signal import lsim

import odr_pyomo as odr
from odr_pyomo.problem.problem import Signal

T = np.arange(0, 100, 0.5)
RNG = np.random.default_rng(0)
WHITE, NOISE, PHASES = RNG.normal(size=(3, len(T)))


def waves(frequencies, t=T):
    """A sum of sines, and the steady response of x' = -0.5x + 2u to it."""
    turning = np.exp(1j * (np.outer(t, frequencies) + 3 * PHASES[: len(frequencies)]))
    return turning.sum(axis=1).real, (turning @ (2 / (0.5 + 1j * np.array(frequencies)))).real


def case(style):
    if style in ("hold", "linear"):
        return WHITE, lsim(([2], [1, 0.5]), WHITE, T, interp=style == "linear")[1]
    if style == "bandlimited":
        return waves([0.3, 1.1, 2.9, 4.1, 5.0])
    u, x = waves([0.11, 0.29, 0.5])
    return u + 0.15 * WHITE, x


@pytest.mark.parametrize("style", ["hold", "linear", "bandlimited", "denoised"])
def test_the_true_reading_wins_and_forecasts_use_it(style):
    u, x = case(style)
    data = odr.Trajectory(T, np.column_stack([x + 0.01 * NOISE, u]), ["x", "u"])
    result = odr.discover(data, inputs=["u"], degree=1, solver="embedded")
    found = result.to_dict()
    assert found["inputs"] == {"u": {"interpolation": style}}
    assert [term["term"] for term in found["terms"]] == ["x", "u"]
    for term, truth in zip(found["terms"], (-0.5, 2), strict=True):
        assert abs(term["coefficient"] - truth) < 3.5 * term["std"]
    again = result.simulate(times=T, start=x[:1], inputs={"u": (T, u)}, samples=0)
    assert np.std(again.x[:, 0] - x) < (0.25 if style == "denoised" else 0.01)


def test_a_declared_reading_stays():
    u, x = case("hold")
    data = odr.Trajectory(T, np.column_stack([x + 0.01 * NOISE, u]), ["x", "u"])
    given = {"equations": {"x": "-0.5*x + 2*u"}, "interpolation": {"u": "linear"}}
    assert odr.fit(data, inputs=["u"], solver="embedded", **given).to_dict()["inputs"]["u"]["interpolation"] == "linear"


def test_a_band_limited_signal_is_right_up_to_its_ends():
    frequencies, between = [0.3, 1.1, 2.9, 4.1, 5.0], T[:-1] + 0.2
    assert Signal(T, waves(frequencies)[0], "bandlimited")(between) == pytest.approx(
        waves(frequencies, between)[0], abs=0.02
    )


def test_a_band_limited_input_needs_even_samples():
    data = odr.Trajectory(T**1.5, np.column_stack([WHITE, NOISE]), ["x", "u"])
    with pytest.raises(odr.InputError, match="evenly spaced"):
        odr.discover(data, inputs=["u"], interpolation="bandlimited")
