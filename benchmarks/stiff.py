"""Stiff fits: from the published optimum, on log-spaced designs, and from random starts beside SciPy.

    python benchmarks/stiff.py optimum CASES [--solvers embedded ipopt]
    python benchmarks/stiff.py multistart CASES [--starts 20] [--pypesto]

CASES is a folder with boehm.toml and crauste.toml, each started at its published optimum. Times are CPU seconds of
this process, on one thread.
"""

import argparse
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from systems import SHARED

import odr_pyomo as odr

BEST = {"boehm": -138.222, "crauste": -190.964}
#: A start has reached the optimum within this many nats.
REACHED = 0.1
ROBERTSON = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
#: The first and last sample time, the number of samples, and the noise as a share of each state's largest value.
DESIGNS = [
    (1e-4, 1e5, 40, 0.02),
    (1e-5, 1e7, 60, 0.02),
    (1e-6, 1e3, 20, 0.01),
    (1e-2, 1e5, 30, 0.05),
    (1.0, 1e6, 15, 0.02),
    (1e-4, 1e9, 200, 0.1),
    (1e-3, 40.0, 25, 0.001),
]


def robertson(first, last, count, noise, seed=0):
    def slope(_, s):
        back, forth = 1e4 * s[1] * s[2] - 0.04 * s[0], 3e7 * s[1] ** 2
        return [back, -back - forth, forth]

    t = np.geomspace(first, last, count)
    x = solve_ivp(slope, (0, last), [1, 0, 0], "LSODA", t, rtol=1e-10, atol=1e-18).y.T
    return odr.Trajectory(t, x + noise * x.max(axis=0) * np.random.default_rng(seed).normal(size=x.shape), list("ABC"))


def optimum(cases, solvers):
    for solver in solvers:
        for name, best in BEST.items():
            began, found = time.process_time(), odr.fit(cases / f"{name}.toml", solver=solver).to_dict()
            ending = f"log-likelihood {found['log_likelihood']:.3f} (published {best})"
            print(f"{solver:9} {name:28} {found['solver']['status']:8} {time.process_time() - began:5.1f} s  {ending}")
        for design in DESIGNS:
            data, began = robertson(*design), time.process_time()
            found = odr.fit(
                data,
                equations={"A": "-k1*A + k3*B*C", "B": "k1*A - k3*B*C - k2*B**2", "C": "k2*B**2"},
                parameters={name: {"start": value, "min": 0} for name, value in ROBERTSON.items()},
                initial={"time": 0, "A": 1, "B": 0, "C": 0},
                noise={"dynamics": 0},
                solver=solver,
            ).to_dict()
            estimates = found["parameters"]
            worst = max(abs(estimates[k]["value"] - v) / estimates[k]["std"] for k, v in ROBERTSON.items())
            name, ending = "robertson {:g} to {:g}".format(*design), f"at most {worst:.1f} standard errors off"
            print(f"{solver:9} {name:28} {found['solver']['status']:8} {time.process_time() - began:5.1f} s  {ending}")


def boehm_by_scipy(data, start):
    """The log-likelihood that `least_squares` reaches around LSODA. It is given the published noise levels."""
    times, values, s, ratio = data[:, 0], data[:, 1:], 0.107, 0.45 / 1.4

    def errors(logs):
        kdeg, kehet, kehom, kihet, kihom, kphos = 10**logs

        def slope(t, x):
            a, b, aa, ab, bb, naa, nab, nbb = x
            rate = kphos * 1.25e-7 * np.exp(-kdeg * t)
            return [
                -rate * a * (2 * a + b) + ratio * (2 * kehom * naa + kehet * nab),
                -rate * b * (2 * b + a) + ratio * (2 * kehom * nbb + kehet * nab),
                rate * a * a - kihom * aa,
                rate * a * b - kihet * ab,
                rate * b * b - kihom * bb,
                kihom * aa / ratio - kehom * naa,
                kihet * ab / ratio - kehet * nab,
                kihom * bb / ratio - kehom * nbb,
            ]

        first = [207.6 * 0.693, 207.6 * 0.307, *[0.0] * 6]
        a, b, aa, ab, bb = solve_ivp(slope, (0, times[-1]), first, "LSODA", times, rtol=1e-8, atol=1e-10).y[:5]
        own_a, own_b = ab + s * (a + 2 * aa), ab + (1 - s) * (b + 2 * bb)
        fitted = [(ab + 2 * s * aa) / own_a, (ab + 2 * (1 - s) * bb) / own_b, own_a / (own_a + own_b)]
        return 100 * np.transpose(fitted) - values

    noise = np.array([3.85, 6.59, 3.15])
    # Under its default tolerance it creeps along the last valley for a minute.
    settings = {"bounds": (-5, 5), "diff_step": 1e-4, "ftol": 1e-5, "max_nfev": 100}
    end = least_squares(lambda logs: (errors(logs) / noise).ravel(), np.log10(start), **settings).x
    return -len(times) / 2 * np.sum(np.log(2 * np.pi * np.e * np.mean(errors(end) ** 2, axis=0)))


def multistart(cases, count, pypesto):
    path = cases / "boehm.toml"
    declared = tomllib.loads(path.read_text())["parameters"]
    free = [name for name, entry in declared.items() if "start" in entry]
    data = np.loadtxt(cases / "boehm.csv", delimiter=",", skiprows=1)

    def ours(start):
        moved = {name: {**declared[name], "start": float(value)} for name, value in zip(free, start, strict=True)}
        found = odr.fit(path, parameters={**declared, **moved}, starts=1, solver="embedded")
        return found.to_dict()["log_likelihood"]

    factors = 10 ** np.random.default_rng(0).uniform(-1, 1, (count, len(free)))
    starts = np.clip([declared[name]["start"] for name in free] * factors, 1.001e-5, 0.999e5)
    methods = {"odr-pyomo": ours, "SciPy": lambda start: boehm_by_scipy(data, start)}
    if pypesto:
        import peer_pypesto

        began, problem = time.perf_counter(), next((SHARED / "petab" / "problems").glob("Boehm*/*.yaml"))
        with tempfile.TemporaryDirectory() as folder:
            methods["pyPESTO"] = peer_pypesto.compiled(problem, Path(folder) / "boehm")
        print(f"pyPESTO compiled the model in {time.perf_counter() - began:.0f} s on the clock", flush=True)
    for name, method in methods.items():
        began = time.process_time()
        gaps = BEST["boehm"] - np.array([method(start) for start in starts])
        spent = time.process_time() - began
        print(f"{name:10} {np.sum(gaps < REACHED)} of {count} reach the optimum in {spent:.1f} s")
        print("           nats behind:", *np.round(gaps, 2), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["optimum", "multistart"])
    parser.add_argument("cases", type=Path)
    parser.add_argument("--solvers", nargs="+", default=["embedded", "ipopt"])
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--pypesto", action="store_true", help="run pyPESTO from the same starts too")
    given = parser.parse_args()
    if given.part == "optimum":
        optimum(given.cases, given.solvers)
    else:
        multistart(given.cases, given.starts, given.pypesto)
