"""A driven rig is modelled in order to be simulated.

Process noise lets a crude model predict well one step ahead, and the evidence then favours it over an exact model
that is slightly wrong everywhere. So where the default call ends with such noise on a record with inputs, the search
is made again under exact dynamics, and that model is reported if it runs far better on its own.

Whichever that leaves must then forecast held-out rows better than a linear model, or the linear model is reported.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from odr_pyomo.checks.baseline import linear_models, simplest
from odr_pyomo.checks.held_out import held_out
from odr_pyomo.checks.misfit import worst
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.problem.findings import LINEAR_MODEL, STOPPED_EARLY, Considered, Findings, ResultWarning
from odr_pyomo.search.for_simulation import linear
from odr_pyomo.search.proposers.order import has_inputs
from odr_pyomo.simulation.free_run import free_run
from odr_pyomo.solvers.runtime.supervision import OutOfTime

log = logging.getLogger("odr_pyomo")

#: A free run is poor that errs by this many times the noise.
POOR = 3.0
#: The exact model must run this many times closer to the data. Fitting a true disturbance with terms gains less.
FAR_BETTER = 1.5
#: A second search of a longer record would take minutes, and so would a linear model with more entries of X.
MOST_VALUES, MOST_ENTRIES = 5000, 40_000
MISFITS = {"library_inadequate", "correlated_residuals"}
#: A linear rival gets further modes only if they leave this share of its error. Equations that are linear themselves
#: are kept unless they err by this factor more.
PLAINER, AS_GOOD = 0.75, 1.1
#: Its start is at the optimum, and it lacks no term that could be named.
NOT_FOR_LINEAR = ("restarts", "every_start", "advice", "drift", "jump")


Search = Callable[[Specification], Findings]


def for_simulation(specification: Specification, usual: Findings, search: Search) -> Findings:
    """`usual`, or what `search` finds under exact dynamics, or for a linear model."""
    settings = specification.search
    if not (settings.grow and has_inputs(specification.system) and "noise" not in settings.declared):
        return usual
    found = _under_exact_dynamics(specification, usual, search) if settings.uses("for_simulation") else usual
    return _against_linear(specification, found, search) if settings.uses("linear_rival") else found


def _under_exact_dynamics(specification: Specification, usual: Findings, search: Search) -> Findings:
    settings, declared = specification.search, specification.search.declared
    noisy = specification.noise.dynamics_std is None and usual.problem.process_noise.any()
    if not (noisy and len(specification.record.value) <= MOST_VALUES):
        return usual
    errors = _whole(usual)
    if _mean(errors / usual.noise) < POOR:
        return usual
    log.info("searching again under exact dynamics")
    # A wave in time would follow whatever disturbed this one record.
    changes = {"noise": _exact_noise(usual), "without_shapes": [*settings.without_shapes, "forcing", "switch"]}
    exact = specify(settings.data, {**declared, **changes})  # type: ignore[typeddict-item]
    # The terms are meant to approximate, so they are not pruned until all misfit counts as noise.
    try:
        other = search(exact.without(*settings.off, "wider_again", "undisturbed", "composing"))
    except (ConvergenceError, OutOfTime):
        return usual
    ratio = _mean(errors / _whole(other))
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


def _against_linear(specification: Specification, found: Findings, search: Search) -> Findings:
    """The gap to the loser is in the log score of those forecasts, for Gaussian errors of their own size."""
    if not (linear.is_open_to_it(specification) and held_out(found).counts.all()):
        return found
    tried = [[model for model in own if model.modes] for own in linear_models(found)]
    if not all(tried):
        return found
    models, held = [simplest(own, PLAINER) for own in tried], held_out(found)
    name, ours = f"a linear model of order {sum(model.order for model in models)}", _finite(held.rmse)
    behind = float(held.counts @ np.log(np.array([model.rmse for model in models]) / ours))
    nonlinear = found.problem.active[structure_prior(found.problem.system).degree > 1].any()
    needed = 0.0 if nonlinear else -np.log(AS_GOOD) * held.counts.sum()
    affordable = sum(model.order for model in models) * len(specification.record.times) <= MOST_ENTRIES
    if affordable and worst(found)[0] and behind < needed:
        log.info("fitting %s", name)
        keywords = linear.declarations(specification, found, [model.modes for model in models if model.modes])
        with suppress(ConvergenceError, OutOfTime, InputError):
            rival = specify(specification.search.data, keywords, complete=True)
            other = search(rival.without(*NOT_FOR_LINEAR))
            # The held-out rows are few, so it must do better on the whole record too.
            whole = _mean(_whole(found) / _whole(other))
            behind = float(held.counts @ np.log(_finite(held_out(other).rmse) / ours))
            if whole > 1 and behind < needed and not any(warning.code == STOPPED_EARLY for warning in other.warnings):
                return _as_linear(other, name, -behind)
    lost = Considered(f"{name}, by its forecasts", max(behind, 0.0))
    return replace(found, considered=(*found.considered, lost)) if np.isfinite(behind) else found


def _as_linear(other: Findings, name: str, lead: float) -> Findings:
    message = (
        f"No equations that the search found forecast as well as {name}, so that is reported. Its states are modes, "
        "and need not be quantities of the system. `--no-grow` with `order` gives equations of the measured columns."
    )
    beaten = [Considered("the best equations by the evidence, by their forecasts", lead)] * bool(np.isfinite(lead))
    warnings = (ResultWarning(LINEAR_MODEL, message), *(w for w in other.warnings if w.code != "library_inadequate"))
    return replace(other, warnings=warnings, considered=(Considered(name, 0.0), *beaten))


def _whole(findings: Findings) -> np.ndarray:
    """The errors over whole runs. An unstable model's run is cut into stretches, and would look the closer for it."""
    run = free_run(findings)
    return _finite((run.whole or run).rmse)


def _finite(errors: np.ndarray) -> np.ndarray:
    """With infinity where the equations blow up."""
    return np.where(np.isnan(errors), np.inf, errors)


def _exact_noise(usual: Findings) -> dict[str, object]:
    """Exact dynamics alone would take every cell as it stands, also those that `usual` found clipped or bad."""
    record = usual.problem.record
    clipped, bad = set(record.column[record.censoring != 0]), set(record.column[usual.outliers])
    columns = enumerate(usual.problem.system.columns)
    return {"dynamics": 0, **{column.name: {"clips": c in clipped, "outliers": c in bad} for c, column in columns}}


def _mean(ratios: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(ratios))))
