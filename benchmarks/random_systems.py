"""Random laws from the literature, dx = f dt + g dW in Itô's sense, and records of them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import sympy as sp

ROWS, SUBSTEPS = 4000, 10


@dataclass(frozen=True)
class RandomSystem:
    """`drift` and `diffusion`, which is g², are by state. A state named x_dot is the rate of x, and is not measured."""

    drift: dict[str, str]
    diffusion: dict[str, str]
    start: tuple[float, ...]
    #: The finer sampling step. The coarser is three times as long.
    step: float
    #: The states that are reflected at zero, which the exact process never reaches.
    positive: bool = field(default=False)

    @property
    def measured(self) -> list[str]:
        return [name for name in self.drift if not name.endswith("_dot")]

    def function(self, formulas: dict[str, str]):
        sides = sp.lambdify(sp.symbols(list(self.drift)), [sp.sympify(formulas.get(s, "0")) for s in self.drift])
        return lambda x: np.array(np.broadcast_arrays(*sides(*x), x[0])[:-1], dtype=float)

    def paths(self, step: float, seed: int, count: int = 1, rows: int = ROWS) -> np.ndarray:
        """Count × rows × states. The drift takes Heun's steps, and the noise Milstein's."""
        rng, h = np.random.default_rng(seed), step / SUBSTEPS
        drift, squares = self.function(self.drift), self.function(self.diffusion)
        own = self.function({s: str(sp.sympify(a).diff(s) / 4) for s, a in self.diffusion.items()})
        x, found = np.outer(self.start, np.ones(count)), []
        for _ in range(rows + 100):
            for dw in np.sqrt(h) * rng.standard_normal((SUBSTEPS, *x.shape)):
                x = x + np.sqrt(np.maximum(squares(x), 0)) * dw + own(x) * (dw * dw - h)
                slope = drift(x)
                x = x + h / 2 * (slope + drift(x + h * slope))
                x = np.abs(x) if self.positive else x
            found.append(x)
        return np.array(found[100:]).transpose(2, 0, 1)


def _chain() -> RandomSystem:
    drift = {f"x{i}": f"-x{i}" + f" + 0.8*x{i - 1}" * (i > 1) + " - 0.8*x6" * (i == 1) for i in range(1, 7)}
    return RandomSystem(drift, dict.fromkeys(drift, "0.5"), (0.0,) * 6, 0.1)


SYSTEMS = {
    "ornstein_uhlenbeck": RandomSystem({"x": "-x"}, {"x": "0.5"}, (0,), 0.1),
    "double_well": RandomSystem({"x": "x - x**3"}, {"x": "0.5"}, (1,), 0.05),
    "double_well_multiplicative": RandomSystem({"x": "x - x**3"}, {"x": "0.2 + 0.3*x**2"}, (1,), 0.05),
    "logistic": RandomSystem({"x": "x - 0.25*x**2"}, {"x": "0.16*x**2"}, (4,), 0.1, True),
    "cox_ingersoll_ross": RandomSystem({"x": "1 - x"}, {"x": "0.4*x"}, (1,), 0.1, True),
    "wright_fisher": RandomSystem({"x": "0.5 - x"}, {"x": "0.4*x - 0.4*x**2"}, (0.5,), 0.1, True),
    "stuart_landau": RandomSystem(
        {"x": "x - 2*y - x**3 - x*y**2", "y": "2*x + y - x**2*y - y**3"}, {"x": "0.2", "y": "0.2"}, (1, 0), 0.05
    ),
    "predator_prey": RandomSystem(
        {"x": "x - 0.3*x**2 - 0.5*x*y", "y": "-0.5*y + 0.5*x*y"},
        {"x": "0.05*x**2", "y": "0.05*y**2"},
        (1, 1.4),
        0.1,
        True,
    ),
    "lorenz": RandomSystem(
        {"x": "10*y - 10*x", "y": "28*x - y - x*z", "z": "x*y - 8*z/3"}, dict.fromkeys("xyz", "20"), (-8, 8, 27), 0.01
    ),
    "ring_of_six": _chain(),
    "damped_oscillator": RandomSystem({"x": "x_dot", "x_dot": "-x - 0.5*x_dot"}, {"x_dot": "1"}, (0, 0), 0.1),
    "van_der_pol": RandomSystem(
        {"x": "x_dot", "x_dot": "-x + x_dot - x**2*x_dot"}, {"x_dot": "0.3 + 0.2*x**2"}, (2, 0), 0.08
    ),
    "kramers": RandomSystem({"x": "x_dot", "x_dot": "x - x**3 - 0.5*x_dot"}, {"x_dot": "0.3"}, (1, 0), 0.1),
}
