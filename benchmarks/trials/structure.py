"""Driven plants with structure that is not measured, and plain ones in which none may be found.

Each seed draws other numbers, another input and other units. An answer is right if it has the structure, or none where
there is none, and simulates a second record to within the noise of the first.
"""

import re
import zlib
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.integrate import odeint

import odr_pyomo as odr
from trials.real import discovered

ROWS, STEP, NOISE, WARMUP = 400, 0.25, 0.02, 40


def first(s):
    return s[0]


def resonance(s, u, a, b, c):
    return [s[1], 1.2 * a * (u - s[0]) - 0.5 * b * s[1]]


def lag(s, u, a, b, c):
    return [0.5 * a * (u - s[0])]


def cascade(low, high, spilled, s, u, a, b, c):
    """The second state is upstream of the first, which gets the share `spilled` of what overflows."""
    over, under = 100 * max(s[1] - c * high, 0), 100 * max(c * low - s[1], 0)
    return [0.4 * b * (s[1] - s[0]) + spilled * over, 0.3 * a * (u - s[1]) - over + under]


def stopped(s, u, a, b, c):
    """An actuator with one stop drives a resonance."""
    return [*resonance(s, s[2], a, b, c), 0.6 * c * (u - s[2]) - 100 * max(s[2] - 0.3, 0)]


def hysteretic(gamma, cubic, s, u, a, b, c):
    x, v, z = s
    return [v, u - 0.5 * a * x - 0.2 * b * v - z - cubic * x**3, v - 1.5 * c * abs(v) * z - gamma * v * abs(z)]


#: By name: the slope, the number of states, the sensor, and the structure.
PLANTS = {
    "overflow": (partial(cascade, -np.inf, 0.3, 1.0), 2, first, "limit"),
    "end_stop": (partial(cascade, -0.2, np.inf, 0.0), 2, first, "limit"),
    "two_stops": (partial(cascade, -0.4, 0.4, 0.0), 2, first, "limit"),
    "stop_and_resonance": (stopped, 3, first, "limit"),
    "dahl": (partial(hysteretic, 0.0, 0.0), 3, first, "hysteresis"),
    "bouc_wen": (partial(hysteretic, -0.9, 0.0), 3, first, "hysteresis"),
    "stiffening_bouc_wen": (partial(hysteretic, 1.0, 0.1), 3, first, "hysteresis"),
    "rectifier": (resonance, 2, lambda s: np.abs(s[0]), "sensor"),
    "power_meter": (lag, 1, lambda s: 3 - (s[0] + 0.3) ** 2, "sensor"),
    "diode": (resonance, 2, lambda s: np.maximum(s[0] - 0.2, 0), "sensor"),
    "saturation": (resonance, 2, lambda s: np.tanh(s[0] + 0.3), "sensor"),
    "two_lags": (partial(cascade, -np.inf, np.inf, 0.0), 2, first, None),
    "duffing": (lambda s, u, a, b, c: [s[1], u - a * s[0] - 0.4 * b * s[1] - 0.3 * c * s[0] ** 3], 2, first, None),
    "drag": (lambda s, u, a, b, c: [s[1], u - a * s[0] - 0.5 * b * s[1] * abs(s[1])], 2, first, None),
    "dry_friction": (
        lambda s, u, a, b, c: [s[1], u - a * s[0] - 0.3 * s[1] - 0.2 * np.tanh(50 * s[1])],
        2,
        first,
        None,
    ),
    "valve": (lambda s, u, a, b, c: [np.tanh(c * u) - 0.4 * a * s[0]], 1, first, None),
    "tank": (lambda s, u, a, b, c: [1 + 0.25 * u - 0.7 * a * np.sqrt(max(s[0], 0))], 1, first, None),
}


def records(name, seed):
    """A noisy record and a clean one, under different inputs."""
    slope, states, sensor, _ = PLANTS[name]
    rng, t = np.random.default_rng([seed, zlib.crc32(name.encode())]), STEP * np.arange(ROWS)
    numbers, (second, volt, metre) = rng.uniform(0.7, 1.4, 3), 10 ** rng.uniform(-3, 3, 3)
    for noise in (NOISE, 0.0):
        rates, phases = np.geomspace(0.1, 2, 8) * rng.uniform(0.85, 1.15, 8), rng.uniform(0, 2 * np.pi, 8)

        def u(time, rates=rates, phases=phases):
            return np.sin(np.multiply.outer(time, rates) + phases).sum(axis=-1) / 2

        y = sensor(odeint(lambda s, time, u=u: slope(s, u(time), *numbers), np.full(states, 0.1), t, mxstep=10_000).T)
        y = y + noise * y.std() * rng.normal(size=ROWS)
        yield odr.Trajectory(second * t, np.column_stack([metre * y, volt * u(t)]), ["y", "u"])


def structure_of(summary):
    signs = {"limit": r"x_max|x_min", "hysteresis": "beta", "sensor": "offset"}
    linear = any(warning["code"] == "linear_model" for warning in summary["warnings"])
    named = "" if linear else " ".join(summary["parameters"])
    return next((kind for kind, pattern in signs.items() if re.search(pattern, named)), None)


def searched(name, seed):
    train, test = records(name, seed)
    result, outcome = discovered(train, inputs=["u"])
    noisy = test.x + np.random.default_rng(seed).normal(size=(ROWS, 1)) * [1e-3 * test.x[:, 0].std(), 0]
    score = result.score(odr.Trajectory(test.t, noisy, test.names), continues=False, warmup=WARMUP, samples=0)
    close = (score["columns"]["y"]["rmse"] or np.inf) < NOISE * test.x[:, 0].std()
    return replace(outcome, right=bool(close and structure_of(result.to_dict()) == PLANTS[name][-1]))


SUITES = {"structure": lambda seed: {name: partial(searched, name, seed) for name in PLANTS}}
