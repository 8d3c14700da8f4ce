"""How often does the default call find what was not measured: an order, a hidden state, a delay, a map?

python benchmarks/unmeasured.py                    # ten seeds of each case, at 2% noise
python benchmarks/unmeasured.py van_der_pol --seeds 3
"""

import argparse
import time
import zlib

import joblib
import numpy as np
import sympy as sp
from laws import integrated

import odr_pyomo as odr


def noisy(rng, times, clean, names, share=0.02, exact=()):
    clean = np.column_stack(clean)
    errors = share * clean.std(axis=0) * rng.normal(size=clean.shape) * ~np.isin(names, exact)
    return odr.Trajectory(times, clean + errors, names)


def delayed(slope, history, lag, step, count, parts=20):
    """x' = slope(x, x(t − lag)) by Heun's method, from a constant history. `lag` is a multiple of step / parts."""
    h, back = step / parts, round(lag * parts / step)
    x = [history] * (back + 1)
    for _ in range((count - 1) * parts):
        first = slope(x[-1], x[-1 - back])
        x.append(x[-1] + h / 2 * (first + slope(x[-1] + h * first, x[-back])))
    return np.arange(count) * step, np.array(x[back::parts])


def terms(result):
    return {(term["state"], term["term"]) for term in result.to_dict()["terms"]}


def has_lag(result, name, true):
    entry = result.to_dict()["parameters"].get(name)
    return entry is not None and entry["std"] is not None and abs(entry["value"] - true) <= 3 * entry["std"]


def van_der_pol(rng):
    times = np.linspace(0, 25, 500)
    x = integrated(lambda _, s: [s[1], (1 - s[0] ** 2) * s[1] - s[0]], [0.3, 0], times)[:, 0]
    result = odr.discover(noisy(rng, times, [x], ["x"]), solver="embedded")
    return result, terms(result) == {("x_dot", term) for term in ("x", "x_dot", "x**2*x_dot")}


def duffing(rng):
    times = np.linspace(0, 50, 1000)
    x = integrated(lambda t, s: [s[1], s[0] - s[0] ** 3 - 0.3 * s[1] + 0.5 * np.cos(1.2 * t)], [1, 0], times)[:, 0]
    result = odr.discover(noisy(rng, times, [x], ["x"]), solver="embedded")
    return result, terms(result) == {("x_dot", term) for term in ("x", "x**3", "x_dot", "cos(omega*t)")}


def lorenz(times):
    return integrated(
        lambda _, s: [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]], [-8, 8, 27], times
    )


def lorenz_without_y(rng):
    times = np.arange(1000) * 0.01
    x, _, z = lorenz(times).T
    result = odr.discover(noisy(rng, times, [x, z], ["x", "z"]), hidden=["y"], solver="embedded")
    # With y := x', the system is y' = 270 x − 11 y − 10 x z, z' = x² + x y / 10 − 8 z / 3.
    return result, terms(result) == {("y", "x"), ("y", "y"), ("y", "x*z"), ("z", "x**2"), ("z", "x*y"), ("z", "z")}


def forecasts(rng, times, clean, name, ahead):
    """Whether the forecast stays within 30% of the signal's spread, in rms, over the last `ahead` samples."""
    result = odr.discover(noisy(rng, times[:-ahead], [clean[:-ahead]], [name]), solver="embedded")
    found = result.simulate(times=times[-ahead:], samples=0).x[:, 0]
    return result, len(found) == ahead and np.sqrt(np.mean((found - clean[-ahead:]) ** 2)) < 0.3 * clean.std()


def lorenz_from_x(rng):
    times = np.arange(1220) * 0.01  # its Lyapunov time is 1.1
    return forecasts(rng, times, lorenz(times)[:, 0], "x", 220)


def rossler_from_y(rng):
    times = np.arange(1280) * 0.1  # its Lyapunov time is 14
    y = integrated(lambda _, s: [-s[1] - s[2], s[0] + 0.2 * s[1], 0.2 + s[2] * (s[0] - 5.7)], [-6, 5, 0], times)[:, 1]
    return forecasts(rng, times, y, "y", 280)


def plant(rng, slope, order):
    times, phases = np.linspace(0, 100, 500), rng.uniform(0, 2 * np.pi, 5)

    def u(t):
        return np.sin(np.multiply.outer(t, [0.11, 0.29, 0.53, 0.97, 1.51]) + phases).sum(axis=-1)

    y = integrated(lambda t, s: slope(s, u(t - 2.3)), np.zeros(order), times)[:, 0]
    return odr.discover(noisy(rng, times, [y, u(times)], ["y", "u"], exact=["u"]), inputs=["u"], solver="embedded")


def first_order_plant(rng):
    result = plant(rng, lambda s, u: [-0.4 * s[0] + 0.8 * u], 1)
    return result, terms(result) == {("y", "y"), ("y", "delay(u, lag_u)")} and has_lag(result, "lag_u", 2.3)


def second_order_plant(rng):
    result = plant(rng, lambda s, u: [s[1], -0.5 * s[0] - 0.4 * s[1] + 0.6 * u], 2)
    true = {("y_dot", term) for term in ("y", "y_dot", "delay(u, lag_u)")}
    return result, terms(result) == true and has_lag(result, "lag_u", 2.3)


def follows(result, slope, lag, low, high):
    """Whether the law is within 10% of `slope` wherever x and its past lie in the range of the data, and the lag 5%."""
    summary, (x, past) = result.to_dict(), sp.symbols("x past")
    if summary["states"] != ["x"] or abs(summary["parameters"].get("lag_x", {"value": 0})["value"] - lag) > 0.05 * lag:
        return False
    side = sp.sympify(summary["equations"]["x"], {"x": x, "delay": lambda *_: past})
    points = np.random.default_rng(0).uniform(low, high, (2, 2000))
    return np.linalg.norm(sp.lambdify([x, past], side)(*points) - slope(*points)) < 0.1 * np.linalg.norm(slope(*points))


def delay_equation(rng, slope, history, lag, step, count):
    times, x = delayed(slope, history, lag, step, count)
    result = odr.discover(noisy(rng, times, [x], ["x"]), solver="embedded")
    return result, follows(result, slope, lag, x.min(), x.max())


def delayed_logistic(rng):
    return delay_equation(rng, lambda x, past: 1.8 * x * (1 - past), 0.3, 1.0, 0.05, 500)


def mackey_glass(rng):
    return delay_equation(rng, lambda x, past: 0.2 * past / (1 + past**10) - 0.1 * x, 1.2, 17.0, 1.0, 500)


def iterated(rng, step, start, names):
    rows = [start]
    for _ in range(299):
        rows.append(step(*rows[-1]))
    return odr.discover(noisy(rng, np.arange(300), np.transpose(rows), names, 0.05), discrete=True, solver="embedded")


def logistic_map(rng):
    result = iterated(rng, lambda x: [3.8 * x * (1 - x)], [0.3], ["x"])
    return result, terms(result) == {("x", "x"), ("x", "x**2")}


def henon(rng):
    result = iterated(rng, lambda x, y: [1 - 1.4 * x**2 + y, 0.3 * x], [0.1, 0.1], ["x", "y"])
    return result, terms(result) == {("x", "1"), ("x", "x**2"), ("x", "y"), ("y", "x")}


CASES = {
    case.__name__: case
    for case in (
        *(van_der_pol, duffing, lorenz_without_y, lorenz_from_x, rossler_from_y, first_order_plant),
        *(second_order_plant, delayed_logistic, mackey_glass, logistic_map, henon),
    )
}


def run(name, seed):
    started = time.process_time()
    try:
        result, right = CASES[name](np.random.default_rng([seed, zlib.crc32(name.encode())]))
    except odr.OdrError as error:
        return False, time.process_time() - started, str(error)
    return bool(right), time.process_time() - started, {s: sp.N(side, 3) for s, side in result.equations.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0, help="seeds from 1000 up are for development")
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        for name in options.cases or CASES:
            rows = joblib.Parallel(options.workers)(joblib.delayed(run)(name, seed) for seed in seeds)
            seconds = np.median([row[1] for row in rows])
            print(f"{name}: {sum(row[0] for row in rows)} of {len(rows)}, median {seconds:.1f} s", flush=True)
            print(*(f"  missed: {answer}\n" for right, _, answer in rows if not right), sep="", end="", flush=True)


if __name__ == "__main__":
    main()
