"""Under process noise and large measurement noise, the rate is a Kalman filter's."""

import numpy as np
import pytest
from scipy import optimize, signal

import odr_pyomo as odr

STEP = 0.1


def kalman(y):
    """The maximum-likelihood rate, process noise and measurement noise of an Ornstein-Uhlenbeck record."""

    def cost(logs):
        rate, q, r = np.exp(logs).tolist()
        decay, mean, variance, total = np.exp(-rate * STEP), y[0], r * r, 0.0
        for value in y[1:]:
            mean, variance = decay * mean, decay**2 * variance + q * q * (1 - decay**2) / (2 * rate)
            spread = variance + r * r
            total += np.log(spread) + (value - mean) ** 2 / spread
            mean, variance = mean + variance / spread * (value - mean), variance * r * r / spread
        return total / 2

    return np.exp(optimize.minimize(cost, [0, 0, -1], method="L-BFGS-B").x)


@pytest.mark.slow
@pytest.mark.solver("ipopt")
def test_the_rate_of_a_noisy_ornstein_uhlenbeck_record():
    rng, decay = np.random.default_rng(3), np.exp(-STEP)
    y = signal.lfilter([np.sqrt((1 - decay**2) / 2)], [1, -decay], rng.normal(size=600)) + 0.35 * rng.normal(size=600)
    result = odr.fit(odr.Trajectory(STEP * np.arange(600), y, ["x"]), equations={"x": "-a*x"}, parameters={"a": {}})
    entry = result.to_dict()
    found = [entry["parameters"]["a"]["value"], entry["process_noise"]["x"], entry["noise"]["x"]]
    assert found == pytest.approx(kalman(y.tolist()), rel=0.04)
    assert entry["solver"] == {"name": "ipopt", "status": "optimal"}
    assert odr.evidence(result.model) == pytest.approx(entry["neg_log_evidence"], abs=1e-3)
