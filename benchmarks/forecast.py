"""The coverage of the 95% band, and the forecast horizon, on Lorenz at 20% noise.

Each seed takes its own stretch of the attractor and its own noise, finds the equations with no hints, and
forecasts from the estimated end state. The horizon is the first time at which the error exceeds 0.4 times the
rms size of the state about its mean. For comparison, the true equations are started from the last sample.

    python benchmarks/forecast.py [--seeds N]
"""

from __future__ import annotations

import argparse
import logging

import numpy as np
from scipy.integrate import solve_ivp

import odr_pyomo as odr

STEP, FITTED, AHEAD, NOISE, THRESHOLD, LYAPUNOV = 0.01, 1000, 800, 0.2, 0.4, 0.906
LEADS = (0, 0.5, 1, 2, 4, 8)
TERMS = {("x", "x"), ("x", "y"), ("y", "x"), ("y", "y"), ("y", "x*z"), ("z", "z"), ("z", "x*y")}


def lorenz(start: np.ndarray, t: np.ndarray) -> np.ndarray:
    def slope(_: float, s: np.ndarray) -> list[float]:
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 * s[2] / 3]

    return solve_ivp(slope, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-10).y.T


def horizon(forecast: np.ndarray, true: np.ndarray, size: float) -> float:
    wrong = np.linalg.norm(forecast - true[: len(forecast)], axis=1) > THRESHOLD * size
    return STEP * (wrong.argmax() if wrong.any() else len(wrong) - 1)


def trial(seed: int) -> tuple[bool, np.ndarray, np.ndarray, float, float]:
    """Whether the terms are right, where the band holds the truth, its width, and the two horizons."""
    rng, t = np.random.default_rng(seed), STEP * np.arange(FITTED + AHEAD)
    clean = lorenz(lorenz(rng.normal([-8, 8, 27], 3), np.array([0, 10]))[-1], t)
    data = clean[:FITTED] + NOISE * clean[:FITTED].std() * rng.normal(size=(FITTED, 3))
    result = odr.discover(odr.Trajectory(t[:FITTED], data, ["x", "y", "z"]), degree=2, solver="embedded")
    later, true, size = t[FITTED - 1 :], clean[FITTED - 1 :], float(np.linalg.norm(clean.std(axis=0)))
    forecast = result.simulate(times=later, seed=seed)
    low, high = np.full((2, *true.shape), np.nan)
    low[: len(forecast.t)], high[: len(forecast.t)] = forecast.low, forecast.high
    exact = {(term["state"], term["term"]) for term in result.to_dict()["terms"]} == TERMS
    horizons = horizon(forecast.x, true, size), horizon(lorenz(data[-1], later), true, size)
    return exact, (low <= true) & (true <= high), high - low, *horizons


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=60)
    logging.disable(logging.WARNING)
    exact, inside, width, ours, naive = map(np.array, zip(*map(trial, range(parser.parse_args().seeds)), strict=True))
    print(f"exact terms in {exact.sum()} of {len(exact)} seeds\n")
    print("lead  coverage  with exact terms  median width")
    for lead in LEADS:
        k = round(lead / STEP)
        print(
            f"{lead:4}  {inside[:, k].mean():8.2f}  {inside[exact, k].mean():16.2f}  {np.nanmedian(width[:, k]):12.2f}"
        )
    each = inside.mean(axis=(1, 2))
    print(
        f" all  {each.mean():8.2f}  {each[exact].mean():16.2f}   (standard error {each.std() / len(each) ** 0.5:.2f})\n"
    )
    for name, values in (("this forecast", ours), ("true equations from the last sample", naive)):
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        print(
            f"horizon of {name}: median {median:.2f} ({median * LYAPUNOV:.1f} Lyapunov times), "
            f"quartiles {low:.2f} to {high:.2f}"
        )


if __name__ == "__main__":
    main()
