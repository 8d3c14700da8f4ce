"""Fields in closed form."""

import numpy as np
import pandas as pd
import sympy as sp

MODES = ((1, 1.0, 0.3), (2, 0.8, 2.0), (3, 0.6, 4.0), (5, 0.5, 1.0))


def drifting(t, x):
    """u_t = -0.8 u_x + 0.1 u_xx, of period 2π."""
    return sum(size * np.exp(-0.1 * k * k * t) * np.cos(k * (x - 0.8 * t) + phase) for k, size, phase in MODES)


def cooling(t, x):
    """u_t = 0.1 u_xx, with no flux at 0 and at π."""
    return 2 + sum(size * np.exp(-0.1 * k * k * t) * np.cos(k * x) for k, size, _ in MODES)


def burgers(t, x):
    """u_t = -u u_x + 0.1 u_xx, by the Cole-Hopf transform of `drifting` at rest."""
    parts = [(size * np.exp(-0.1 * k * k * t), k, k * x + phase) for k, size, phase in MODES]
    return 0.2 * sum(a * k * np.sin(angle) for a, k, angle in parts) / (2.9 + sum(a * np.cos(p) for a, _, p in parts))


def standing(t, x):
    """u_tt = 4 u_xx."""
    return sum(size * np.cos(2 * k * t + phase) * np.cos(k * x + 2 * phase) for k, size, phase in MODES)


def table(field, noise=0.0, seed=0, **axes):
    """A long table on a grid. The noise is a share of the field's spread."""
    axes = axes or {"t": np.linspace(0, 3, 50), "x": np.arange(64) * 2 * np.pi / 64}
    places = dict(zip(axes, (own.ravel() for own in np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    values = field(**places)
    return pd.DataFrame(
        places | {"u": values + noise * values.std() * np.random.default_rng(seed).normal(size=len(values))}
    )


def terms(result, state="u"):
    """The coefficient of each product in an equation."""
    return {
        str(term): float(value) for term, value in sp.expand(result.equations[state]).as_coefficients_dict().items()
    }
