"""Records with no law, on which a search could go on for ever. The figure is the reference fits that it takes."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d

import odr_pyomo as odr
from trials.real import discovered

#: How a record is made from white noise, rows × columns.
KINDS = {
    "smooth": lambda noise: gaussian_filter1d(noise, len(noise) / 40, axis=0),
    "smooth and noisy": lambda noise: (x := KINDS["smooth"](noise)) + 0.02 * x.std() * noise[::-1],
    "random walk": lambda noise: noise.cumsum(axis=0),
}


def searched(kind, rows, columns, seed):
    from peer import reference_seconds  # it needs PySINDy, and the other suites do not

    values = KINDS[kind](np.random.default_rng([seed, rows, columns]).normal(size=(rows, columns)))
    _, outcome = discovered(odr.Trajectory(np.arange(rows) / 10, values, [*"abcd"][:columns]))
    return replace(outcome, figure=outcome.seconds / reference_seconds())


SUITES = {
    "hopeless": lambda seed: {
        f"{kind}, {rows} by {columns}": partial(searched, kind, rows, columns, seed)
        for kind in KINDS
        for rows, columns in ((150, 2), (500, 1), (2000, 4))
    }
}
