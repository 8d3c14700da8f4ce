"""Noise that went through a filter gets the level that it has, and nothing else is taken for it."""

import numpy as np
import pytest
from helpers import lorenz
from scipy.signal import butter, filtfilt

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify

T = np.arange(1500) * 0.01
WHITE = np.random.default_rng(0).normal(size=len(T))


def level(values):
    return specify([odr.Trajectory(T, values, "x")], {}).noise.columns[0].std


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_filtered_noise_gets_its_own_level(unit):
    noise = filtfilt(*butter(4, 0.3), 0.02 * WHITE)
    assert level(unit * (np.sin(3 * T) + noise)) == pytest.approx(unit * noise.std(), rel=0.3)


def test_white_noise_process_noise_and_clean_chaos_are_not_filtered_noise():
    assert level(np.sin(3 * T) + 0.02 * WHITE) is None
    assert level(np.cumsum(np.cumsum(WHITE))) is None
    assert level(lorenz(1500, 0.0).x[:, 0]) is None
