"""Records of random laws, by plain Euler-Maruyama steps."""

import numpy as np

import odr_pyomo as odr


def sampled(drift, squares, start, step, rows, seed, parts=20, mixing=None):
    """Rows × states. `drift` and `squares`, which is g², take the states one by one and return a tuple."""
    rng, h, x, found = np.random.default_rng(seed), step / parts, tuple(start), []
    kicks = np.sqrt(h) * rng.standard_normal((rows, parts, len(x))) @ (np.eye(len(x)) if mixing is None else mixing.T)
    for row in kicks.tolist():
        found.append(x)
        for dw in row:
            x = [v + h * f + max(a, 0.0) ** 0.5 * w for v, f, a, w in zip(x, drift(*x), squares(*x), dw, strict=True)]
    return np.array(found)


def measured(path, step, noise, names="x", seed=0):
    values = path[:, : len(names)] + noise * np.random.default_rng(seed).standard_normal((len(path), len(names)))
    return odr.Trajectory(step * np.arange(len(path)), values, list(names))


def double_well(rows=3000, noise=0.05, step=0.1, seed=1):
    """dx = (x − x³) dt + √(0.2 + 0.3x²) dW."""
    return measured(
        sampled(lambda x: (x - x**3,), lambda x: (0.2 + 0.3 * x * x,), [1.0], step, rows, seed), step, noise
    )
