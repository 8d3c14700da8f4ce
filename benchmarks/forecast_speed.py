"""The time of a best-estimate forecast beside LSODA and a plain RK4 loop, and what `--out` adds to a search.

Each peer gets the same equations as a Python function, and the loosest setting that is as accurate as the forecast.
Times are the best of three, in seconds of CPU.

    python benchmarks/forecast_speed.py
"""

from __future__ import annotations

import argparse
import logging
import math
import tempfile
import time
from bisect import bisect_right
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import odr_pyomo as odr
from odr_pyomo.output.storage import folder


def timed(call, repeats=3):
    times = []
    for _ in range(repeats):
        start, value = time.process_time(), call()
        times.append(time.process_time() - start)
    return min(times), value


def rk4(f, x, t, parts):
    rows = [x]
    for a, b in zip(t.tolist(), t[1:].tolist(), strict=False):
        h = (b - a) / parts
        for k in range(parts):
            now = a + k * h
            k1 = f(now + 1e-12 * h, x)
            k2 = f(now + h / 2, [v + h / 2 * s for v, s in zip(x, k1, strict=True)])
            k3 = f(now + h / 2, [v + h / 2 * s for v, s in zip(x, k2, strict=True)])
            k4 = f(now + h * (1 - 1e-9), [v + h * s for v, s in zip(x, k3, strict=True)])
            x = [v + h / 6 * (p + 2 * q + 2 * r + s) for v, p, q, r, s in zip(x, k1, k2, k3, k4, strict=True)]
        rows.append(x)
    return np.array(rows)


def lsoda(f, x, t, tolerance):
    return solve_ivp(f, t[[0, -1]], x, "LSODA", t, rtol=tolerance, atol=tolerance * 1e-4).y.T


def cases():
    """A name, the equations as text and as a function, a start, the times, and any input."""
    t = np.arange(5000) * 0.1
    u, knots = np.random.default_rng(0).normal(size=len(t)), t.tolist()
    held = u.tolist()

    def duffing(now, s):
        return [s[1], held[bisect_right(knots, now) - 1] - s[0] - 0.2 * s[1] - s[0] ** 3]

    yield "driven, 5,000 rows", {"x": "y", "y": "u - x - 0.2*y - x**3"}, duffing, [1.0, 0.0], t, u
    smooth = {"x": "y", "y": "(1 - x**2)*y - x"}
    yield "smooth", smooth, lambda _, s: [s[1], (1 - s[0] ** 2) * s[1] - s[0]], [2.0, 0.0], t[:1000], None

    def robertson(_, s):
        return [-0.04 * s[0] + 1e4 * s[1] * s[2], 0.04 * s[0] - 1e4 * s[1] * s[2] - 3e7 * s[1] ** 2, 3e7 * s[1] ** 2]

    stiff = {"x": "-0.04*x + 1e4*y*z", "y": "0.04*x - 1e4*y*z - 3e7*y**2", "z": "3e7*y**2"}
    yield "stiff (Robertson)", stiff, robertson, [1.0, 0.0, 0.0], np.append(0, np.geomspace(1e-4, 1e5, 200)), None


def forecasts():
    print(f"{'forecast':20} {'error':>8} {'ours':>8} {'LSODA':>8} {'RK4':>8} {'ratio':>6}")
    for name, equations, f, start, t, u in cases():
        stiff = name.startswith("stiff")
        exact = lsoda(f, start, t, 1e-13) if u is None else rk4(f, start, t, 32)
        seen = exact[:30] + 0.01 * exact[:30].std(axis=0) * np.random.default_rng(0).normal(size=exact[:30].shape)
        columns, names = (seen, [*equations]) if u is None else (np.column_stack([seen, u[:30]]), [*equations, "u"])
        driven = {} if u is None else {"inputs": ["u"], "interpolation": "hold"}
        result = odr.fit(odr.Trajectory(t[:30], columns, names), equations=equations, solver="embedded", **driven)
        given = {"times": t, "start": start, "samples": 0, "inputs": None if u is None else {"u": (t, u)}}
        ours, forecast = timed(lambda result=result, given=given: result.simulate(**given))

        def error(x, exact=exact):
            return float((np.abs(x - exact).max(axis=0) / np.abs(exact).max(axis=0)).max())

        def loosest(method, settings, arguments=(f, start, t), goal=error(forecast.x), error=error):  # noqa: B008
            enough = next((s for s in settings if error(method(*arguments, s)) <= goal), settings[-1])
            return timed(lambda: method(*arguments, enough))[0]

        peers = (
            loosest(lsoda, 10.0 ** -np.arange(7, 13))
            if u is None
            else timed(lambda a=(f, start, t): lsoda(*a, 1e-9), 1)[0],
            math.inf if stiff else loosest(rk4, [1, 2, 3, 4, 6, 8, 12, 16, 24]),
        )
        print(
            f"{name:20} {error(forecast.x):8.1e} {ours:8.4f} {peers[0]:8.4f} {peers[1]:8.4f} {ours / min(peers):6.2f}"
        )


def output_folder():
    def lorenz96(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    rng, t = np.random.default_rng(0), np.arange(2000) * 0.01
    x = solve_ivp(lorenz96, (0, 20), rng.normal(2, 3, 10), "DOP853", t, rtol=1e-9).y.T
    data = odr.Trajectory(t, x + 0.05 * x.std() * rng.normal(size=x.shape))
    search, result = timed(lambda: odr.discover(data, degree=2, solver="embedded"), 1)
    str(result)  # the command prints it in any case
    with tempfile.TemporaryDirectory() as name:
        out = timed(lambda: folder.write(result._analysis, Path(name, "out"), False), 1)[0]
    print(f"\nten states, 2,000 rows: search {search:.2f}, --out {out:.2f}, ratio {out / search:.2f}")
    return result


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    logging.disable(logging.WARNING)
    forecasts()
    output_folder()
