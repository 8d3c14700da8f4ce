"""What a search returns if it is stopped."""

from __future__ import annotations

from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters


def offer(fitter: Fitter, hyper: Hyperparameters, solution: Solution, score: float) -> None:
    """Keep `solution` if it is the best so far. Scores on different data do not compare: the later data win."""
    kept = fitter.supervision.best
    fitter.supervision.offer(
        (hyper, solution), score, bool(kept) and kept[0].record.value.size != hyper.record.value.size
    )
