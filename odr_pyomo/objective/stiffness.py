"""How fast the fastest decay is beside the mesh's steps."""

from __future__ import annotations

import numpy as np

from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats

#: Eigenvalues are taken at this many points: those where the trace of the Jacobian, or of its square, is largest.
POINTS = 10


@np.errstate(all="ignore")
def fastest_decay(evaluation: Evaluation, weights: Floats) -> float:
    """The largest product, over the mesh, of a point's weight and a rate at which a disturbance decays there."""
    states = len(evaluation.system.states)
    slopes = evaluation.by_state[:states] * weights
    slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    trace, squares = np.einsum("ddn->n", slopes), np.einsum("den,edn->n", slopes, slopes)
    size = np.maximum(-trace, squares.clip(min=0) ** 0.5)
    chosen = np.argsort(-np.nan_to_num(size))[:POINTS]
    return float(max(-np.linalg.eigvals(slopes[..., chosen].transpose(2, 0, 1)).real.min(), 0.0))
