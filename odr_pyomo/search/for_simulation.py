"""A driven rig is modelled in order to be simulated.

Process noise lets a crude model predict well one step ahead, and the evidence then favours it over an exact model
that is slightly wrong everywhere. So where the default call ends with such noise on a record with inputs, the search
is made again under exact dynamics, and that model is reported if it runs far better on its own.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.problem.findings import STOPPED_EARLY, Findings, ResultWarning
from odr_pyomo.search.proposers.order import has_inputs
from odr_pyomo.simulation.free_run import free_run
from odr_pyomo.solvers.runtime.supervision import OutOfTime

log = logging.getLogger("odr_pyomo")

#: A free run is poor that errs by this many times the noise.
POOR = 3.0
#: The exact model must run this many times closer to the data. Fitting a true disturbance with terms gains less.
FAR_BETTER = 1.5
#: A second search of a longer record would take minutes.
MOST_VALUES = 5000
MISFITS = {"library_inadequate", "correlated_residuals"}


def for_simulation(
    specification: Specification, usual: Findings, search: Callable[[Specification], Findings]
) -> Findings:
    """`usual`, or what `search` finds under exact dynamics."""
    settings, noise, declared = specification.search, specification.noise, specification.search.declared
    free = np.isnan(noise.process).any() and noise.dynamics_std is None and "noise" not in declared
    chosen = settings.grow and settings.uses("for_simulation") and free and has_inputs(specification.system)
    if not (chosen and usual.problem.process_noise.any() and len(specification.record.value) <= MOST_VALUES):
        return usual
    errors = np.nan_to_num(free_run(usual).rmse, nan=np.inf)
    if _mean(errors / usual.noise) < POOR:
        return usual
    log.info("searching again under exact dynamics")
    # A wave in time would follow whatever disturbed this one record.
    changes = {"noise": _exact_noise(usual), "without_shapes": [*settings.without_shapes, "forcing", "switch"]}
    exact = specify(settings.data, {**declared, **changes})  # type: ignore[typeddict-item]
    # The terms are meant to approximate, so they are not pruned until all misfit counts as noise.
    off = settings.off | {"wider_again", "undisturbed"}
    try:
        other = search(replace(exact, search=replace(exact.search, off=off)))
    except (ConvergenceError, OutOfTime):
        return usual
    ratio = _mean(errors / free_run(other).rmse)
    if not ratio > FAR_BETTER or any(warning.code == STOPPED_EARLY for warning in other.warnings):
        return usual
    if other.evidence < usual.evidence and not {w.code for w in other.warnings} & MISFITS:
        return other  # the first search missed it
    how = f"{float(f'{ratio:.2g}'):g} times closer to the data" if np.isfinite(ratio) else "where the other blows up"
    message = (
        f"The evidence favours a simpler model that process noise corrects. This one has exact dynamics, and runs "
        f"{how}. Its terms are an approximation, so check it on another record. `--no-grow` keeps to the evidence."
    )
    return replace(other, warnings=(*other.warnings, ResultWarning("fitted_for_simulation", message)))


def _exact_noise(usual: Findings) -> dict[str, object]:
    """Exact dynamics alone would take every cell as it stands, also those that `usual` found clipped or bad."""
    record = usual.problem.record
    clipped, bad = set(record.column[record.censoring != 0]), set(record.column[usual.outliers])
    columns = enumerate(usual.problem.system.columns)
    return {"dynamics": 0, **{column.name: {"clips": c in clipped, "outliers": c in bad} for c, column in columns}}


def _mean(ratios: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(ratios))))
