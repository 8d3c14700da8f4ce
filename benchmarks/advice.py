"""Does an advised experiment leave fewer wrong models than a random one? Prints a Markdown table.

    .venv/bin/python benchmarks/advice.py [--problems 30] [--seed 0] [--repeats 1]

Each system gets a short first run from a random start. The problem counts as ambiguous if the chosen model has a
weight below 0.9; whether it is right plays no part. One more run is then simulated from the true system, either as
advised or at random within the same ranges, and the terms are found again from both runs. A model is wrong unless it
has exactly the true terms.
"""

import argparse
import itertools
import os
import time
from collections import Counter
from dataclasses import dataclass

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import odr_pyomo as odr

SAMPLES, AMBIGUOUS = 40, 0.9


@dataclass(frozen=True)
class System:
    equations: dict
    #: The range of each state's start, and of the input.
    ranges: dict
    until: float
    degree: int = 2
    input: tuple | None = None


SYSTEMS = {
    "logistic": System({"x": "x - 0.2*x**2"}, {"x": (0.1, 8)}, 3, 3),
    "cubic decay": System({"x": "-0.3*x - 0.1*x**3"}, {"x": (0, 4)}, 4, 3),
    "bistable": System({"x": "0.8*x - 0.2*x**3"}, {"x": (-4, 4)}, 3, 3),
    "predation": System({"x": "x - 0.5*x*y", "y": "-0.8*y + 0.3*x*y"}, {"x": (0.5, 6), "y": (0.5, 4)}, 6),
    "Duffing": System({"x": "y", "y": "-x - 0.3*y - 0.2*x**3"}, {"x": (-2, 2), "y": (-2, 2)}, 6, 3),
    "Van der Pol": System({"x": "y", "y": "-x + 0.5*y - 0.5*x**2*y"}, {"x": (-2, 2), "y": (-2, 2)}, 4, 3),
    "epidemic": System({"s": "-0.6*s*i", "i": "0.6*s*i - 0.5*i"}, {"s": (0.5, 4), "i": (0.1, 2)}, 5),
    "chain": System({"a": "-0.7*a", "b": "0.7*a - 0.2*b**2"}, {"a": (0, 4), "b": (0, 4)}, 4),
    "competition": System({"x": "x - 0.3*x**2 - 0.2*x*y", "y": "0.6*y - 0.3*x*y"}, {"x": (0.2, 5), "y": (0.2, 5)}, 4),
    "driven tank": System({"x": "u - 0.2*x**2"}, {"x": (0, 4)}, 6, 2, (0, 2)),
}


def terms_of(system):
    return {(s, str(term)) for s, side in system.equations.items() for term in sp.S(side).as_coefficients_dict()}


def run(system, start, times, levels, noise, rng):
    """A noisy record of the true system. `levels` is the input at each of `times`, held until the next."""
    names = list(system.equations)
    slope = sp.lambdify([sp.symbols(names), sp.Symbol("u")], sp.S(list(system.equations.values())))
    states = [[start[name] for name in names]]
    for span, u in zip(itertools.pairwise(times), levels, strict=False):
        states.append(solve_ivp(lambda _, x, u=u: slope(x, u), span, states[-1], rtol=1e-9, atol=1e-11).y[:, -1])
    values = states + noise * rng.normal(size=np.shape(states))
    if system.input:
        return odr.Trajectory(times, np.column_stack([values, levels]), [*names, "u"])
    return odr.Trajectory(times, values, names)


def random_run(system, noise, rng):
    start = {name: rng.uniform(*ends) for name, ends in system.ranges.items()}
    levels = rng.uniform(*(system.input or (0, 0)), 6)[np.arange(SAMPLES) * 6 // SAMPLES]
    return run(system, start, np.linspace(0, system.until, SAMPLES), levels, noise, rng)


def discover(system, runs):
    driven = {"inputs": ["u"], "interpolation": "hold"} if system.input else {}
    return odr.discover(runs, degree=system.degree, solver="embedded", **driven)


def is_wrong(system, result):
    return {(term["state"], term["term"]) for term in result.to_dict()["terms"]} != terms_of(system)


def problems(seed):
    """Ambiguous problems, from the systems in turn."""
    for number, (name, system) in enumerate(itertools.cycle(SYSTEMS.items())):
        rng = np.random.default_rng([seed, number])
        noise = rng.uniform(0.01, 0.04) * np.ptp(next(iter(system.ranges.values())))
        result = discover(system, [first := random_run(system, noise, rng)])
        if (result.to_dict()["weight"] or 1.0) < AMBIGUOUS:
            yield name, system, noise, first, result, rng


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--problems", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=1, help="second runs of each kind to average for a problem")
    options, counts, seconds = parser.parse_args(), {}, 0.0
    for name, system, noise, first, result, rng in itertools.islice(problems(options.seed), options.problems):
        randoms = [discover(system, [first, random_run(system, noise, rng)]) for _ in range(options.repeats)]
        began = time.process_time()
        inputs = {"u": system.input} if system.input else None
        advice = result.advise(system.ranges, until=system.until, samples=SAMPLES, inputs=inputs)
        seconds += time.process_time() - began
        levels = advice.inputs.get("u", 0 * advice.times)
        runs = (run(system, advice.start, advice.times, levels, noise, rng) for _ in range(options.repeats))
        advised = [discover(system, [first, each]) for each in runs]
        counts.setdefault(name, Counter()).update(
            problems=1,
            before=is_wrong(system, result),
            random=np.mean([is_wrong(system, each) for each in randoms]),
            advised=np.mean([is_wrong(system, each) for each in advised]),
            expected=advice.doubt[1],
        )
    counts["all"] = sum(counts.values(), Counter())
    print("| system | problems | wrong at first | after a random run | after the advised run | as `advise` expected |")
    print("| --- " * 6 + "|")
    for name, row in counts.items():
        cells = (f"{round(row[key], 1):g}" for key in ("problems", "before", "random", "advised", "expected"))
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"\nOne call of `advise` took {seconds / options.problems:.2f} s of CPU on average.")


if __name__ == "__main__":
    main()
