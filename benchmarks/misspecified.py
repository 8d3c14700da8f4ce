"""Where the model is wrong, is it put right, or is the right cause named?

    python benchmarks/misspecified.py [--seeds 10] [--degree 2]

Each case breaks one assumption, at 2% noise. The last has true process noise, and must draw no alarm.
"""

import argparse
import zlib

import joblib
import numpy as np
from laws import integrated
from unmeasured import noisy

import odr_pyomo as odr

PREDATION = {("x", "x"), ("x", "x*y"), ("y", "y"), ("y", "x*y")}
TIMES = np.linspace(0, 30, 300)


def predation(t, s, change=0.0):
    return [s[0] - 0.5 * s[0] * s[1], -(0.8 + change * (t > 15)) * s[1] + 0.3 * s[0] * s[1]]


# Each case gives its data, its keywords, the true terms, and the words that name its cause.


def missing_term(rng):
    x = integrated(lambda _, s: [s[1], -2 * np.sin(s[0]) - 0.15 * s[1]], [rng.uniform(2, 2.8), 0], TIMES)
    return noisy(rng, TIMES, x.T, ["x", "y"]), {}, {("x", "y"), ("y", "y"), ("y", "sin(x)")}, "sin(x)"


def missing_state(rng):
    x = integrated(lambda _, s: [s[1], -s[0] - 0.2 * s[1]], [rng.uniform(1, 3), 0], TIMES)
    return noisy(rng, TIMES, [x[:, 0]], ["x"]), {}, {("x_dot", "x"), ("x_dot", "x_dot")}, "state"


def delay(rng):
    phases, lag = rng.uniform(0, 6, 3), rng.uniform(0.5, 2)

    def u(t):
        return np.sin(np.multiply.outer(t, [0.4, 1.1, 2.3]) + phases).sum(axis=-1)

    x = integrated(lambda t, s: -0.5 * s + u(t - lag), [0], TIMES)[:, 0]
    data = noisy(rng, TIMES, [x, u(TIMES)], ["x", "u"], exact=["u"])
    return data, {"inputs": ["u"]}, {("x", "x"), ("x", "delay(u, lag_u)")}, "delay"


def drift(rng):
    x = integrated(predation, [rng.uniform(1, 2), 1], TIMES)
    x[:, 1] += 0.15 * x[:, 1].std() * TIMES / TIMES[-1]
    return noisy(rng, TIMES, x.T, ["x", "y"]), {}, None, "drift"


def regime_change(rng):
    x = integrated(lambda t, s: predation(t, s, 0.3), [rng.uniform(1, 2), 1], TIMES)
    return noisy(rng, TIMES, x.T, ["x", "y"]), {}, PREDATION | {("y", "y*step(t - t_switch)")}, "step("


def misread_input(rng):
    u, x = rng.normal(size=len(TIMES)), [0.0]
    for value in u[:-1]:  # held between samples, although it changes at every one
        x.append(4 * value + (x[-1] - 4 * value) * np.exp(-0.5 * TIMES[1]))
    return noisy(rng, TIMES, [x, u], ["x", "u"], exact=["u"]), {"inputs": ["u"]}, {("x", "x"), ("x", "u")}, "interpol"


def process_noise(rng):
    x, h = [np.array([2.0, 1.0])], TIMES[1] / 20
    for kick in 0.05 * np.sqrt(h) * rng.normal(size=(20 * (len(TIMES) - 1), 2)):
        x.append(x[-1] + h * np.array(predation(0, x[-1] + h / 2 * np.array(predation(0, x[-1])))) + kick)
    return noisy(rng, TIMES, np.array(x[::20]).T, ["x", "y"]), {}, PREDATION, None


CASES = (missing_term, missing_state, delay, drift, regime_change, misread_input, process_noise)


def run(case, seed, degree):
    """Whether the answer is right or its fault is named, and whether it carries a warning."""
    data, keywords, true, cause = case(np.random.default_rng([seed, zlib.crc32(case.__name__.encode())]))
    result = odr.discover(data, degree=degree, solver="embedded", **keywords).to_dict()
    found, said = {(t["state"], t["term"]) for t in result["terms"]}, " ".join(w["message"] for w in result["warnings"])
    return found == true or bool(cause and cause in said), bool(said)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--degree", type=int, help="fix the library (default: it grows)")
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        for case in CASES:
            rows = joblib.Parallel(options.workers)(joblib.delayed(run)(case, seed, options.degree) for seed in seeds)
            good, warned = np.sum(rows, axis=0)
            print(f"{case.__name__}: {good} of {len(rows)} right or named, {warned} warned", flush=True)


if __name__ == "__main__":
    main()
