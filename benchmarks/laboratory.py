"""Counts, censored records and populations: how often a 95% interval holds the truth, and what a population costs.

    python benchmarks/laboratory.py coverage [--trials 50] [--first 0] [KIND ...]
    python benchmarks/laboratory.py scale [--subjects 50 500]

Nothing is declared of the dynamics, so process noise competes in every fit.
"""

import argparse
import time

import numpy as np
from scipy.integrate import solve_ivp

import odr_pyomo as odr

PEOPLE = 5000
EPIDEMIC = {"b": 0.9, "g": 0.3}
DRUG = {"ka": 1.2, "ke": 0.15, "V": 8.0}
HOURS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 16, 20, 24])


def epidemic(rng, kind, accumulated=False):
    """An SIR outbreak, seen daily as the number ill, or as the new cases."""
    days = np.arange(31.0)

    def slope(_, x):
        infections = EPIDEMIC["b"] * x[0] * x[1] / PEOPLE
        return [-infections, infections - EPIDEMIC["g"] * x[1]]

    susceptible, ill = solve_ivp(slope, (0, 30), [PEOPLE - 3, 3], t_eval=days, rtol=1e-10, atol=1e-10).y
    mean = -np.diff(susceptible) if accumulated else ill[1:]
    counts = rng.poisson(mean if kind == "poisson" else rng.gamma(10, mean / 10))
    name, infections = "cases" if accumulated else "I", f"b*S*I/{PEOPLE}"
    declared = {
        "hidden": ["S", "I"] if accumulated else ["S"],
        "observations": {"cases": f"accumulated({infections})"} if accumulated else {},
        "equations": {"S": f"-{infections}", "I": f"{infections} - g*I"},
        "parameters": {"b": {"start": 1.0}, "g": {"start": 0.5}},
        "initial": {"time": 0, "S": PEOPLE - 3, "I": 3},
        "noise": {name: {"kind": kind}},
    }
    return odr.Trajectory(days[1:], counts, [name]), declared, EPIDEMIC


def concentration(ka, ke, volume, hours):
    return 100 / volume * ka / (ka - ke) * (np.exp(-ke * hours) - np.exp(-ka * hours))


def dosed(varies=(), **noise):
    return {
        "hidden": ["gut"],
        "equations": {"gut": "-ka*gut", "conc": "ka*gut/V - ke*conc"},
        "parameters": {
            name: {"start": start, "scale": "log", "varies": name in varies}
            for name, start in {"ka": 1.0, "ke": 0.1, "V": 10.0}.items()
        },
        "initial": {"time": 0, "gut": 100, "conc": 0},
        "noise": {"conc": noise},
    }


def assay(rng, kind, limit):
    """One oral dose, sampled 40 times. With a limit, about a third of the values lie below it."""
    hours = np.linspace(0.25, 24, 40)
    clean, errors = concentration(*DRUG.values(), hours), rng.normal(size=40)
    values = clean * np.exp(0.15 * errors) if kind == "lognormal" else clean + 0.4 * errors
    return odr.Trajectory(hours, values, ["conc"]), dosed(kind=kind, **limit), DRUG


def population(rng, subjects=24):
    runs = []
    for _ in range(subjects):
        ka, volume = DRUG["ka"] * np.exp(0.4 * rng.normal()), DRUG["V"] * np.exp(0.25 * rng.normal())
        values = concentration(ka, DRUG["ke"], volume, HOURS) + 0.3 * rng.normal(size=len(HOURS))
        runs.append(odr.Trajectory(HOURS, values, ["conc"]))
    return runs, dosed(("ka", "V"), kind="constant"), DRUG


KINDS = {
    "poisson": lambda rng: epidemic(rng, "poisson"),
    "negative_binomial": lambda rng: epidemic(rng, "negative_binomial"),
    "accumulated": lambda rng: epidemic(rng, "poisson", accumulated=True),
    "lognormal": lambda rng: assay(rng, "lognormal", {}),
    "censored": lambda rng: assay(rng, "constant", {"lower_limit": 1.3}),
    "censored_lognormal": lambda rng: assay(rng, "lognormal", {"lower_limit": 1.3}),
    "population": population,
}


def coverage(kind, seeds):
    errors, warned, began = [], 0, time.process_time()
    for seed in seeds:
        data, declared, truth = KINDS[kind](np.random.default_rng(seed))
        result = odr.fit(data, solver="embedded", **declared).to_dict()
        found, warned = result["parameters"], warned + bool(result["warnings"])
        errors.append([((found[k]["value"] or np.inf) - value) / (found[k]["std"] or 1) for k, value in truth.items()])
    inside, means = np.mean(np.abs(errors) < 1.96), np.round(np.mean(errors, axis=0), 2)
    print(
        f"{kind}: {inside:.3f} of {np.size(errors)} intervals, mean errors {means} σ, {warned} fits warned, "
        f"{time.process_time() - began:.0f} s"
    )


def scale(counts):
    odr.fit((small := population(np.random.default_rng(0), 5))[0], solver="embedded", **small[1])  # the imports
    for count in counts:
        data, declared, _ = population(np.random.default_rng(0), count)
        began = time.process_time()
        result = odr.fit(data, solver="embedded", **declared).to_dict()
        spreads = {name: round(entry["spread"], 3) for name, entry in result["parameters"].items() if "spread" in entry}
        print(f"{count} subjects: {time.process_time() - began:.1f} s of CPU, spreads {spreads}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["coverage", "scale"])
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--subjects", type=int, nargs="+", default=[50, 500])
    options = parser.parse_args()
    if options.what == "scale":
        scale(options.subjects)
    for kind in options.kinds if options.what == "coverage" else ():
        coverage(kind, range(options.first, options.first + options.trials))


if __name__ == "__main__":
    main()
