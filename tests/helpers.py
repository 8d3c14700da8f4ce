"""Small records with known equations, and ways to read a result."""

import contextlib
import dataclasses
import tomllib
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import odr_pyomo as odr
from odr_pyomo.declarations.search import EFFORTS

MODELS = Path(__file__).resolve().parents[1] / "models"
LORENZ = {
    ("x", "x"): -10,
    ("x", "y"): 10,
    ("y", "x"): 28,
    ("y", "y"): -1,
    ("y", "x*z"): -1,
    ("z", "z"): -8 / 3,
    ("z", "x*y"): 1,
}
OSCILLATOR = {("x", "y"): 1, ("y", "x"): -1, ("y", "y"): -0.2}


def solved(slope, start, times, first=0.0):
    return solve_ivp(slope, (first, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-12).y.T


def noisy(slope, start, times, names, noise=0.02, seed=0, **more):
    """A record with noise of that share of each state's spread."""
    states = solved(slope, start, times)
    errors = noise * states.std(axis=0) * np.random.default_rng(seed).normal(size=states.shape)
    return odr.Trajectory(times, states + errors, names, **more)


def lorenz_slope(_, s):
    return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]


def lorenz(count=1000, noise=0.05, seed=0):
    return noisy(lorenz_slope, [-8, 8, 27], np.arange(1, count + 1) * 0.01, ["x", "y", "z"], noise, seed)


def oscillator(count=150, noise=0.02, seed=0, start=(2, 0), names=("x", "y"), **more):
    times = np.arange(count) * 0.1
    return noisy(lambda _, s: [s[1], -s[0] - 0.2 * s[1]], start, times, names, noise, seed, **more)


def discover(data, **options):
    """The result object, from the quickest solver unless another is named."""
    return odr.discover(data, **{"solver": "embedded", **options}).to_dict()


def fit(data, **options):
    return odr.fit(data, **{"solver": "embedded", **options}).to_dict()


def terms(result):
    return {(term["state"], term["term"]): term["coefficient"] for term in result["terms"]}


def values(result):
    return {name: entry["value"] for name, entry in result["parameters"].items()}


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


def message(result, code):
    return " ".join(warning["message"] for warning in result["warnings"] if warning["code"] == code)


def starts(**given):
    return {name: {"start": start} for name, start in given.items()}


def write_csv(path, data):
    np.savetxt(path, np.column_stack([data.t, data.x]), delimiter=",", header=",".join(["t", *data.names]), comments="")
    return path


def recipe(name):
    return tomllib.loads((MODELS / f"{name}.toml").read_text(encoding="utf-8"))["data"]["generate"]


@contextlib.contextmanager
def without(*heuristics):
    """Within the block, the search does without these."""
    usual = EFFORTS["thorough"]
    EFFORTS["thorough"] = dataclasses.replace(usual, off=frozenset(heuristics))
    try:
        yield
    finally:
        EFFORTS["thorough"] = usual


def runs(slope, first_states, length, names, count=120, seed=0, noise=0.02):
    times = np.linspace(0, length, count)
    return [noisy(slope, start, times, names, noise, seed + n) for n, start in enumerate(first_states)]
