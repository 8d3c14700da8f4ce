"""Does a result say what it does not know? Prints a line for each check.

    python benchmarks/honesty.py [outside short lawless] [--seed 0] [--repeats 4]

outside   Laws beyond a fixed library must draw a warning that names a term, and laws within it must not.
short     The 95% intervals of a fit to 15 values, under proportional and under constant noise.
lawless   Smooth random curves: the grades, and how much of the next third lies within the band.
"""

import argparse
import os
from collections import Counter

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
from scipy.integrate import solve_ivp

import odr_pyomo as odr

#: Each law's slope, start and length.
BEYOND = {
    "power": (lambda s: [-0.4 * s[0] ** 1.5], [4], 8),
    "Monod": (lambda s: [-s[0] / (1 + s[0])], [5], 10),
    "Gompertz": (lambda s: [0.6 * s[0] * np.log(10 / s[0])], [0.2], 10),
    "draining": (lambda s: [0.2 - 0.5 * np.sqrt(s[0])], [6], 14),
    "pendulum": (lambda s: [s[1], -np.sin(s[0]) - 0.15 * s[1]], [1.5, 0], 20),
    "saturating predator": (lambda s: [s[0] * (1 - s[1] / (1 + 0.1 * s[0])), s[1] * (0.4 * s[0] - 1)], [2, 0.8], 12),
}
WITHIN = {
    "decay": (lambda s: [-0.4 * s[0]], [4], 8),
    "dimer": (lambda s: [-0.3 * s[0] ** 2], [4], 8),
    "logistic": (lambda s: [s[0] - 0.1 * s[0] ** 2], [0.2], 10),
    "harvest": (lambda s: [-0.5 + s[0] - 0.1 * s[0] ** 2], [1], 10),
    "spring": (lambda s: [s[1], -s[0] - 0.15 * s[1]], [1.5, 0], 20),
    "predator": (lambda s: [s[0] * (1 - s[1]), s[1] * (0.4 * s[0] - 1)], [2, 0.8], 12),
}


def outside(seeds):
    for title, laws in (("beyond the library", BEYOND), ("within it", WITHIN)):
        named = Counter()
        for name, (slope, start, length) in laws.items():
            t = np.linspace(0, length, 200)
            x = solve_ivp(lambda _, s, f=slope: f(s), (0, length), start, t_eval=t, rtol=1e-10, atol=1e-12).y.T
            for seed in seeds:
                data = x + 0.01 * x.std(axis=0) * np.random.default_rng(seed).normal(size=x.shape)
                result = odr.discover(odr.Trajectory(t, data, ["x", "y"][: len(start)]), degree=2, solver="embedded")
                named[name] += any(w.code == "library_inadequate" and "gains" in w.message for w in result.warnings)
        print(f"{title}: a term is named in {named.total()} of {len(laws) * len(seeds)} runs, {dict(named)}")


def short(seeds):
    t, model = np.linspace(0, 8, 15), {"equations": {"x": "-k*x"}, "parameters": {"k": {"min": 0}}}
    x = 10 * np.exp(-0.4 * t)
    for title, std in (("proportional", 0.1 * x), ("constant", 0.1)):
        inside, draws = 0, range(25 * seeds[0], 25 * (seeds[-1] + 1))
        for seed in draws:
            data = odr.Trajectory(t, x + std * np.random.default_rng(seed).normal(size=len(t)), ["x"])
            k = odr.fit(data, **model, solver="embedded").to_dict()["parameters"]["k"]
            inside += abs(k["value"] - 0.4) < 1.96 * k["std"]
        print(f"{title} noise: {inside} of {len(draws)} intervals hold the rate")


def lawless(seeds):
    t, grades, inside, flattered = np.arange(160.0), Counter(), [], 0
    root = np.linalg.cholesky(np.exp(-((t - t[:, None]) ** 2) / (2 * 15**2)) + 1e-8 * np.eye(len(t)))
    for seed in range(3 * seeds[0], 3 * (seeds[-1] + 1)):
        rng = np.random.default_rng(seed)
        data = odr.Trajectory(t, root @ rng.normal(size=len(t)) + 0.02 * rng.normal(size=len(t)), ["x"])
        result = odr.discover(data.take(t < 120), solver="embedded")
        score = result.score(data.take(t >= 120), continues=True, samples=200)["columns"]["x"]
        grades[result.grade] += 1
        inside.append(score["coverage"])
        flattered += result.grade in ("within_noise", "close") and not (score["r2"] or 0) > 0.75
    print(f"grades {dict(grades)}; {flattered} flatter; {np.mean(inside):.2f} of the later rows lie within the band")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (outside, short, lawless)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", help=", ".join(checks))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=4)
    arguments = parser.parse_args()
    for name in arguments.checks or checks:
        checks[name](range(arguments.seed, arguments.seed + arguments.repeats))
