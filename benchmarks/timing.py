"""Are estimated times, lags and thresholds within their error bars, and are maps and input readings found?

    python benchmarks/timing.py [--seeds 10]

For each estimate it prints the rms of (estimate − truth) / standard error, which should be near 1. Noise is 2% of
each column's spread, and 5% for the maps. It takes one to two minutes.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lsim

import odr_pyomo as odr

T = np.linspace(0, 16, 81)


def noisy(clean: Any, rng: np.random.Generator, share: float = 0.02) -> Any:
    return clean + share * np.std(clean, axis=0) * rng.normal(size=np.shape(clean))


def fit(t: Any, columns: dict[str, Any], starts: dict[str, float], **declared: Any) -> dict[str, Any]:
    data = odr.Trajectory(t, np.column_stack(list(columns.values())), list(columns))
    parameters = {name: {"start": start, "min": 0} for name, start in starts.items()}
    return odr.fit(data, parameters=parameters, solver="embedded", **declared).to_dict()["parameters"]["p"]


def switching_time(rng: np.random.Generator) -> tuple[dict[str, Any], float]:
    truth = rng.uniform(4, 9)
    x = 4 * (np.exp(-0.5 * np.maximum(T - truth, 0)) - np.exp(-0.5 * T))
    return fit(T, {"x": noisy(x, rng)}, {"a": 1, "k": 1, "p": 3}, equations={"x": "a*step(p - t) - k*x"}), truth


def threshold(rng: np.random.Generator) -> tuple[dict[str, Any], float]:
    truth = rng.uniform(4, 6)
    crossing = np.log(10 / truth) / 0.1
    x = np.where(crossing > T, 10 * np.exp(-0.1 * T), truth * np.exp(-0.4 * (T - crossing)))
    return fit(T, {"x": noisy(x, rng)}, {"k": 0.2, "p": 3}, equations={"x": "-k*x*where(x > p, 1, 4)"}), truth


def lag_of_doses(rng: np.random.Generator) -> tuple[dict[str, Any], float]:
    truth = rng.uniform(0.3, 1.5)
    since = np.maximum(T[:, None] - truth - [0, 8], 0)
    c = (np.exp(-0.2 * since) - np.exp(-1.5 * since)).sum(axis=1) * 1.5 / 1.3
    declared = {"hidden": ["g"], "equations": {"g": "-ka*g", "c": "ka*g - ke*c"}, "initial": {"c": 0}}
    events = [{"time": [0, 8], "lag": "p", "add": {"g": 1}}]
    return fit(T, {"c": noisy(c, rng)}, {"ka": 1, "ke": 0.1, "p": 0.2}, events=events, **declared), truth


def dead_time(rng: np.random.Generator) -> tuple[dict[str, Any], float]:
    truth, t, levels = rng.uniform(1, 4), np.arange(0, 100, 0.5), rng.normal(size=22)
    y = (
        2.5
        * (1 - np.exp(-0.2 * np.maximum(t[:, None] - truth - 5 * np.arange(-2, 20), 0)))
        @ np.diff(levels, prepend=0)
    )
    columns = {"y": noisy(y, rng), "u": levels[2 + (t // 5).astype(int)]}
    return fit(t, columns, {"a": 1, "b": 1, "p": 1}, inputs=["u"], equations={"y": "-a*y + b*delay(u, p)"}), truth


def delayed_state(rng: np.random.Generator) -> tuple[dict[str, Any], float]:
    truth, t = rng.uniform(1.15, 1.4), np.arange(7, 27, 0.1)
    step, x = truth / 400, [0.3] * 401
    for n in range(int(27 / step) + 2):
        x.append(x[-1] * np.exp(step * 1.4 * (1 - (x[n] + x[n + 1]) / 2)))
    clean = np.interp(t, step * np.arange(-400, len(x) - 400), x)
    return fit(t, {"x": noisy(clean, rng)}, {"r": 1, "p": 1}, equations={"x": "r*x*(1 - delay(x, p))"}), truth


def iterated(step: Callable[..., tuple[float, ...]], names: list[str], truth: set[tuple[str, str]]) -> Any:
    def found(rng: np.random.Generator) -> bool:
        orbit = [tuple(rng.uniform(0.1, 0.3, len(names)))]
        for _ in range(219):
            orbit.append(step(*orbit[-1]))
        data = odr.Trajectory(np.arange(200), noisy(np.array(orbit[20:]), rng, 0.05), names)
        terms = odr.discover(data, discrete=True, solver="embedded").to_dict()["terms"]
        return {(term["state"], term["term"]) for term in terms} == truth

    return found


def reading(style: str) -> Any:
    def found(rng: np.random.Generator) -> bool:
        t, rates = np.arange(0, 100, 0.5), rng.uniform(0.1, 5 if style == "bandlimited" else 0.6, 8)
        waves = np.exp(1j * (np.outer(t, rates) + rng.uniform(0, 6.3, 8)))
        u, x = waves.sum(axis=1).real, (waves @ (2 / (0.5 + 1j * rates))).real
        if style in ("hold", "linear"):
            x = lsim(([2], [1, 0.5]), u := rng.normal(size=len(t)), t, interp=style == "linear")[1]
        u = noisy(u, rng, 0.1) if style == "denoised" else u
        data = odr.Trajectory(t, np.column_stack([noisy(x, rng), u]), ["x", "u"])
        result = odr.discover(data, inputs=["u"], degree=1, solver="embedded").to_dict()
        return bool(result["inputs"]["u"]["interpolation"] == style)

    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    for case in (switching_time, threshold, lag_of_doses, dead_time, delayed_state):
        pairs = (case(np.random.default_rng(seed)) for seed in seeds)
        z = np.array([(p["value"] - truth) / p["std"] if p["std"] else np.inf for p, truth in pairs])
        print(f"{case.__name__:16} rms z {np.sqrt(np.mean(z**2)):.2f}, within 2 errors {np.mean(np.abs(z) < 2):.2f}")
    henon = {("x", "1"), ("x", "y"), ("x", "x**2"), ("y", "x")}
    cases = {
        "logistic map": iterated(lambda x: (3.8 * x * (1 - x),), ["x"], {("x", "x"), ("x", "x**2")}),
        "Hénon map": iterated(lambda x, y: (1 - 1.4 * x**2 + y, 0.3 * x), ["x", "y"], henon),
        **{f"{style} input": reading(style) for style in ("hold", "linear", "bandlimited", "denoised")},
    }
    for name, found in cases.items():
        print(f"{name:18} found {np.mean([found(np.random.default_rng(seed)) for seed in seeds]):.2f}")


if __name__ == "__main__":
    main()
