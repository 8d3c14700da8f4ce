"""Partial differential equations with known terms, solved by a spectral method that shares nothing with the package.

Each is periodic, and only a part of its domain is kept, so that the record itself is not. No constant was chosen on the
last four.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import sympy as sp
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Case:
    #: By state. A state that ends in _dot is not measured.
    equations: dict[str, str]
    length: float
    duration: float
    #: From the coordinates and a maker of smooth random fields, the first profile of each state.
    start: Callable[..., list[np.ndarray]]
    dimensions: int = 1


CASES = {
    "advection-diffusion": Case({"u": "-0.8*u_x + 0.05*u_xx"}, 10, 5, lambda x, wave: [wave(8)]),
    "fisher": Case({"u": "0.1*u_xx + u - u**2"}, 30, 8, lambda x, wave: [0.8 * np.exp(-2 * (wave(6) + 1.2) ** 2) ** 2]),
    "allen-cahn": Case({"u": "0.05*u_xx + u - u**3"}, 20, 5, lambda x, wave: [0.6 * wave(14)]),
    "wave": Case({"u": "u_dot", "u_dot": "2*u_xx - 0.3*u_dot"}, 20, 8, lambda x, wave: [wave(7), wave(5)]),
    "modified-kdv": Case({"u": "-6*u**2*u_x - u_xxx"}, 30, 4, lambda x, wave: [0.6 * wave(6)]),
    "heat-2d": Case({"u": "0.1*u_xx + 0.1*u_yy - 0.5*u_x"}, 10, 3, lambda x, wave: [wave(5)], 2),
    "kpz": Case({"u": "0.2*u_xx + 0.5*u_x**2"}, 20, 4, lambda x, wave: [wave(7)]),
    "porous-medium": Case({"u": "0.3*u*u_xx + 0.3*u_x**2"}, 10, 2, lambda x, wave: [np.exp(0.7 * wave(6))]),
    "fitzhugh-nagumo": Case(
        {"u": "0.1*u_xx + u - u**3 - v", "v": "0.4*u - 0.2*v"}, 20, 15, lambda x, wave: [wave(9), 0.5 * wave(5)]
    ),
    "allen-cahn-2d": Case({"u": "0.05*u_xx + 0.05*u_yy + u - u**3"}, 10, 3, lambda x, wave: [0.7 * wave(5)], 2),
}
#: Not among the ten: they try a coefficient that varies, and a shape beyond the polynomials.
GROWN = {
    "varying-speed": Case(
        {"u": "0.05*u_xx - u_x - 0.1*x*u_x"}, 20, 3, lambda x, wave: [wave(10) * np.sin(np.pi * x / 20) ** 8]
    ),
    "sine-gordon": Case({"u": "u_dot", "u_dot": "u_xx - sin(u)"}, 30, 20, lambda x, wave: [3 * wave(4), wave(4)]),
}


@cache
def solution(name: str, places: int = 0, times: int = 0) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The axes, and each measured field on them."""
    case = (CASES | GROWN)[name]
    flat = case.dimensions == 2
    places, times, axes = places or (64 if flat else 192), times or (40 if flat else 120), "xy"[: case.dimensions]
    x = np.arange(places) * case.length / places
    grid = np.meshgrid(*[x] * len(axes), indexing="ij")
    modes = np.meshgrid(*[np.fft.fftfreq(places, 1 / places)] * len(axes), indexing="ij")
    generator = np.random.default_rng(7)

    def wave(most: int) -> np.ndarray:
        radius = np.sqrt(sum(m**2 for m in modes))
        field = np.fft.ifftn(np.fft.fftn(generator.normal(size=radius.shape)) * (radius <= most) * (radius > 0)).real
        return field / field.std()

    sides = [sp.sympify(side) for side in case.equations.values()]
    symbols = sorted({symbol.name for side in sides for symbol in side.free_symbols})
    function = sp.lambdify(symbols, sides)

    def rate(_: float, flat_states: np.ndarray) -> np.ndarray:
        values = dict(zip(case.equations, flat_states.reshape(-1, *grid[0].shape), strict=True))
        values |= dict(zip(axes, grid, strict=True))
        for symbol in (symbol for symbol in symbols if symbol not in values):
            field, letters = symbol.split("_")
            factor = np.prod([2j * np.pi / case.length * modes[axes.index(letter)] for letter in letters], axis=0)
            values[symbol] = np.fft.ifftn(np.fft.fftn(values[field]) * factor).real
        return np.ravel(function(*(values[symbol] for symbol in symbols)))

    t = np.linspace(0, case.duration, times)
    states = solve_ivp(rate, t[[0, -1]], np.ravel(case.start(grid[0], wave)), "DOP853", t, rtol=1e-7, atol=1e-9).y
    kept = (slice(None), *[slice(0, places * 7 // 8)] * len(axes))
    fields = zip(case.equations, states.reshape(len(sides), *grid[0].shape, times), strict=True)
    measured = {name: np.moveaxis(own, -1, 0)[kept] for name, own in fields if not name.endswith("_dot")}
    return {"t": t, **dict.fromkeys(axes, x[kept[1]])}, measured


def noisy(axes: dict[str, np.ndarray], fields: dict[str, np.ndarray], level: float, seed: int) -> pd.DataFrame:
    """A long table, with Gaussian noise as a share of each field's rms."""
    generator = np.random.default_rng(seed)
    table = {name: own.ravel() for name, own in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}
    for name, own in fields.items():
        table[name] = own.ravel() + level * np.sqrt(np.mean(own**2.0)) * generator.normal(size=own.size)
    return pd.DataFrame(table)


def monomials(equations: dict[str, str]) -> dict[tuple[str, str], float]:
    """The coefficient of each product, so that two spellings of one equation compare equal."""
    sides = ((state, sp.expand(sp.sympify(str(side))).as_coefficients_dict()) for state, side in equations.items())
    return {(state, str(term)): float(value) for state, side in sides for term, value in side.items() if value}
