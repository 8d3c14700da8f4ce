"""An orthonormal basis of columns that may depend on one another."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from odr_pyomo.problem.arrays import Floats

#: A direction counts where the columns, each of unit norm, have at least this much of it.
FAINTEST = 1e-9


def span_of(columns: Floats) -> Floats:
    """A plain QR gives a direction for every column, and leaves it to rounding for one that adds nothing."""
    norms = np.linalg.norm(columns, axis=0)
    usable = np.isfinite(norms) & (norms > 0)
    return linalg.orth(columns[:, usable] / norms[usable], FAINTEST) if usable.any() else columns[:, :0]
