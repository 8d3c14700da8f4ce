"""The systems of the benchmarks, and noisy records of them with the truth attached."""

import json
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import odr_pyomo as odr
from odr_pyomo.problem.formulas.expressions import Scope, parse

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class System:
    name: str
    states: tuple[str, ...]
    equations: tuple[str, ...]
    start: tuple[float, ...]
    step: float
    degree: int
    #: The length of record over which the paper defines a noise level.
    reference: float = 0.0


XY, XYZ = ("x", "y"), ("x", "y", "z")
PAPER = {
    "lorenz": System("lorenz", XYZ, ("10*(y - x)", "x*(28 - z) - y", "x*y - 8*z/3"), (-8, 8, 27), 0.01, 2, 10),
    "rossler": System("rossler", XYZ, ("-y - z", "x + 0.2*y", "0.2 + z*(x - 5.7)"), (-6, 5, 0), 0.05, 2, 30),
    "van_der_pol": System("van_der_pol", XY, ("y", "0.5*(1 - x**2)*y - x"), (-2, 1), 0.01, 3, 12),
    "cubic": System("cubic", XY, ("-0.1*x**3 - 2*y**3", "2*x**3 - 0.1*y**3"), (2, 0), 0.05, 3, 10),
}


def lorenz96(size):
    names = tuple(f"x{i:02d}" for i in range(size))
    equations = tuple(
        f"({names[(i + 1) % size]} - {names[i - 2]})*{names[i - 1]} - {names[i]} + 8" for i in range(size)
    )
    start = tuple(np.random.default_rng(size).normal(2, 3, size))
    return System(f"lorenz96_{size}", names, equations, start, 0.01, 2)


@cache
def collection(name):
    """The polynomial systems of a public suite, by name."""
    path = SHARED / f"{name}.json"
    if not path.exists():
        raise SystemExit(f"The {name} suite needs {path.name} in ../shared/data, beside the checkout.")
    systems = {}
    for entry in json.loads(path.read_text()):
        head = entry["name"], tuple(entry["states"]), tuple(entry["equations"])
        if name == "chaotic":
            systems[head[0]] = System(*head, tuple(entry["initial"]), entry["dt"], 3 if len(head[1]) == 3 else 2)
        elif entry["degree"] is not None and entry["degree"] <= 3:
            systems[head[0]] = System(*head, tuple(entry["initial"][0]), 10 / 511, 3)
    return systems


@cache
def expressions(system):
    scope = Scope({name: sp.Symbol(name) for name in system.states})
    return [sp.expand(parse(equation, scope)) for equation in system.equations]


@cache
def truth(system):
    """The true coefficients, by state and term."""
    pairs = zip(system.states, expressions(system), strict=True)
    return {(s, str(term)): float(c) for s, e in pairs for term, c in e.as_coefficients_dict().items() if c}


@cache
def slope(system):
    return sp.lambdify([[sp.Symbol(name) for name in system.states]], expressions(system), "math")


@cache
def clean(system, count, first=1):
    """`count` samples from `first` steps after the start."""
    times, f = (first + np.arange(count)) * system.step, slope(system)
    solved = solve_ivp(lambda _, x: f(x), (0, times[-1]), system.start, "DOP853", times, rtol=1e-11, atol=1e-12)
    return times, solved.y.T


def driven(system, count, intensity, rng, substeps=20):
    """A path under process noise, by the stochastic Heun method."""
    f, h, x, rows = slope(system), system.step / substeps, np.array(system.start, dtype=float), []
    for kicks in intensity * np.sqrt(h) * rng.normal(size=(count, substeps, len(x))):
        for kick in kicks:
            first = np.array(f(x))
            x = x + h / 2 * (first + f(x + h * first + kick)) + kick
        rows.append(x)
    return np.arange(1, count + 1) * system.step, np.array(rows)


@dataclass(frozen=True)
class Cell:
    """One system under one protocol. A seed makes it a record."""

    system: System
    count: int
    noise: float
    #: What the noise is a share of: "pooled" values, each state's "own" spread, or the "signal" itself.
    scale: str = "pooled"
    #: "process" noise of intensity 1, 2% "outliers", every "tenth" sample, a "random" 30%, or "correlated" errors.
    twist: str = ""

    @property
    def name(self):
        return f"{self.system.name} N={self.count} {100 * self.noise:g}% {self.twist}".strip()

    def std(self, states):
        if self.scale == "pooled":
            return self.noise * clean(self.system, round(self.system.reference / self.system.step))[1].std()
        return self.noise * (states.std(axis=0) if self.scale == "own" else np.abs(states))

    def record(self, seed):
        """The noisy trajectory, and the clean states at its times."""
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        times, states = clean(self.system, self.count, int(self.scale == "pooled"))
        if self.twist == "process":
            times, states = driven(self.system, self.count, 1.0, rng)
        errors = rng.normal(size=states.shape)
        for row in range(1, len(errors)) if self.twist == "correlated" else ():
            errors[row] = 0.9 * errors[row - 1] + np.sqrt(1 - 0.9**2) * errors[row]
        values, keep = states + self.std(states) * errors, np.arange(len(times))
        if self.twist == "outliers":
            outlier_size = states.mean(axis=0) + states.std() * rng.uniform(-5, 5, states.shape)
            values = np.where(rng.random(states.shape) < 0.02, outlier_size, values)
        elif self.twist == "tenth":
            keep = keep[9::10]
        elif self.twist == "random":
            keep = np.sort(rng.choice(keep, round(0.3 * len(keep)), replace=False))
        return odr.Trajectory(times[keep], values[keep], self.system.states), states[keep]
