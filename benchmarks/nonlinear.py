"""Short records with a declared library that is not linear in its unknowns: a ratio, or a term with a parameter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import odr_pyomo as odr


@dataclass(frozen=True)
class Case:
    """Runs of 60 samples of x and y. `terms` is the true model, with each ratio given by its numerator."""

    label: str
    slope: Callable
    starts: list
    length: float
    library: dict
    terms: str
    noise: float
    seed: int

    @property
    def name(self):
        return f"{self.label} at {self.noise:.0%}, record {self.seed}"

    def is_right(self, seed):
        times, rng = np.linspace(0, self.length, 60), np.random.default_rng([seed, self.seed])
        runs = []
        for start in self.starts:
            x = solve_ivp(lambda _, s: self.slope(*s), times[[0, -1]], start, t_eval=times, rtol=1e-9, atol=1e-11).y.T
            runs.append(odr.Trajectory(times, x + self.noise * x.std(axis=0) * rng.normal(size=x.shape), ["x", "y"]))
        try:
            found = odr.discover(runs, degree=2, solver="embedded", workers=1, **self.library).to_dict()["terms"]
        except odr.ConvergenceError:
            return False
        return {f"{term['state']}:{term['term'].split('/(')[0]}" for term in found} == set(self.terms.split())


RATIO = {"denominator": {"degree": 1}}
SYSTEMS = [
    (
        "chemostat",
        lambda x, y: [-2 * x * y / (0.8 + x), x * y / (0.8 + x)],
        [[5, 0.2], [2, 0.5]],
        6,
        RATIO,
        "x:x*y y:x*y",
    ),
    (
        "enzyme chain",
        lambda x, y: [-1.5 * x / (0.5 + x), 1.5 * x / (0.5 + x) - 0.4 * y],
        [[5, 0.2], [2, 3]],
        6,
        RATIO,
        "x:x y:x y:y y:x*y",
    ),
    (
        "product inhibition",
        lambda x, y: [-2 * x / (1 + y), x - 0.5 * y],
        [[3, 0], [1, 3], [5, 1]],
        6,
        RATIO,
        "x:x y:x y:y",
    ),
    (
        "softening spring",
        lambda x, y: [y, -2 * x / (1 + x**2)],
        [[2, 0], [0.7, 0]],
        10,
        {"denominator": {"degree": 2}},
        "x:y y:x",
    ),
    (
        "exponential spring, started with the wrong sign",
        lambda x, y: [y, 1 - np.exp(1.5 * x) - 0.2 * y],
        [[1, 0]],
        12,
        {"terms": ["exp(k*x)"], "parameters": {"k": {"start": -0.5}}},
        "x:y y:1 y:y y:exp(k*x)",
    ),
    (
        "exothermic reaction",
        lambda x, y: [-20 * x * np.exp(-4 / y), 20 * x * np.exp(-4 / y) - 0.5 * (y - 1)],
        [[1, 0.9], [0.6, 1.3]],
        5,
        {"terms": ["arrhenius(y)*x"]},
        "x:x*exp(-E_y/y) y:x*exp(-E_y/y) y:1 y:y",
    ),
]


def cases():
    return [Case(*system, noise, seed) for system in SYSTEMS for noise in (0.02, 0.06) for seed in range(8)]
