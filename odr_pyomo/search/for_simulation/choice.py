"""A driven rig is modelled in order to be simulated.

Process noise lets a crude model predict well one step ahead, and the evidence then favours it over an exact model
that is slightly wrong everywhere. So where the default call ends with such noise on a record with inputs, the search
is made again under exact dynamics, and that model is reported if it runs far better on its own.

Whichever that leaves must then forecast held-out rows better than a linear model, or the linear model is reported.
Both criteria are log scores for Gaussian errors of their own size: n log(rms / the leader's rms) nats.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from odr_pyomo.checks.baseline import linear_models, simplest
from odr_pyomo.checks.held_out import held_out
from odr_pyomo.checks.misfit import worst
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.problem.findings import LINEAR_MODEL, Findings, ResultWarning
from odr_pyomo.search.for_simulation import linear
from odr_pyomo.search.proposers.order import has_inputs
from odr_pyomo.search.race import Challenger, Race
from odr_pyomo.simulation.free_run import free_run

log = logging.getLogger("odr_pyomo")

#: A free run is poor that errs by this many times the noise.
POOR = 3.0
#: The exact model must run this many times closer to the data. Fitting a true disturbance with terms gains less.
FAR_BETTER = 1.5
#: A run that blows up counts as over this many times further off than one that does not.
FARTHEST = 1e3
#: A second search of a longer record would take minutes, and so would a linear model with more entries of X.
MOST_VALUES, MOST_ENTRIES = 5000, 40_000
MISFITS = {"library_inadequate", "correlated_residuals"}
#: A linear rival gets further modes only if they leave this share of its error. Equations that are linear themselves
#: are kept unless they err by this factor more.
PLAINER, AS_GOOD = 0.75, 1.1
#: Its start is at the optimum, and it lacks no term that could be named.
NOT_FOR_LINEAR = ("restarts", "every_start", "advice", "drift", "jump")


def _is_a_rig(specification: Specification, criterion: str) -> bool:
    settings = specification.search
    free = settings.grow and "noise" not in settings.declared
    return free and has_inputs(specification.system) and settings.uses(criterion)


def exact_dynamics(race: Race) -> Iterator[Challenger]:
    """The winner of a race under exact dynamics, judged by its free run."""
    specification, settings = race.specification, race.specification.search
    if not (_is_a_rig(specification, "for_simulation") and len(specification.record.value) <= MOST_VALUES):
        return
    usual = race.findings()
    noisy = specification.noise.dynamics_std is None and usual.problem.process_noise.any()
    if not noisy or _mean(_whole(usual) / usual.noise) < POOR:
        return
    log.info("searching again under exact dynamics")
    # A wave in time would follow whatever disturbed this one record.
    changes = {"noise": _exact_noise(usual), "without_shapes": [*settings.without_shapes, "forcing", "switch"]}
    exact = specify(settings.data, {**settings.declared, **changes})  # type: ignore[typeddict-item]
    # The terms are meant to approximate, so they are not pruned until all misfit counts as noise.
    try:
        other = Race(exact.without(*settings.off, "wider_again", "undisturbed", "composing"), race.how).alone()
    except ConvergenceError:
        return
    ratio = closer(other, usual)
    if other.evidence >= usual.evidence or {w.code for w in other.warnings} & MISFITS:  # or the first race missed it
        how = f"{float(f'{ratio:.2g}'):g} times closer to the data" if ratio < FARTHEST else "where the other blows up"
        message = (
            f"The evidence favours a simpler model that process noise corrects. This one has exact dynamics, and runs "
            f"{how}. Its terms are an approximation, so check it on another record. `--no-grow` keeps to the evidence."
        )
        other = replace(other, warnings=(*other.warnings, ResultWarning("fitted_for_simulation", message)))
    behind = len(specification.record.value) * np.log(FAR_BETTER / ratio)
    yield Challenger(race.queue.leader.score + behind, other if behind < 0 else None, "exact dynamics, by the free run")


def linear_model(race: Race) -> Iterator[Challenger]:
    """A sum of modes, judged by its forecasts of held-out rows."""
    specification = race.specification
    if not (_is_a_rig(specification, "linear_rival") and linear.is_open_to_it(specification)):
        return
    found = race.findings()
    if not (held := held_out(found)).counts.all():
        return
    if not all(tried := [[model for model in own if model.modes] for own in linear_models(found)]):
        return
    models = [simplest(own, PLAINER) for own in tried]
    order, ours, bar = sum(model.order for model in models), _finite(held.rmse), race.queue.leader.score
    name, answer = f"a linear model of order {order}", None
    behind = float(held.counts @ np.log(_bounded(np.array([model.rmse for model in models]) / ours)))
    nonlinear = found.problem.active[structure_prior(found.problem.system).degree > 1].any()
    needed = 0.0 if nonlinear else -np.log(AS_GOOD) * held.counts.sum()
    if order * len(specification.record.times) <= MOST_ENTRIES and worst(found)[0] and behind < needed:
        log.info("fitting %s", name)
        keywords = linear.declarations(specification, found, [model.modes for model in models if model.modes])
        with suppress(ConvergenceError, InputError):
            rival = specify(specification.search.data, keywords, complete=True)
            other = Race(rival.without(*NOT_FOR_LINEAR), race.how).alone()
            behind = float(held.counts @ np.log(_bounded(_finite(held_out(other).rmse) / ours)))
            # The held-out rows are few, so it must do better on the whole record too.
            answer = _as_linear(other, name) if closer(other, found) > 1 and behind < needed else None
    yield Challenger(bar + (behind if answer else max(behind, 0.0)), answer, f"{name}, by its forecasts")


def _as_linear(other: Findings, name: str) -> Findings:
    message = (
        f"No equations that the search found forecast as well as {name}, so that is reported. Its states are modes, "
        "and need not be quantities of the system. `--no-grow` with `order` gives equations of the measured columns."
    )
    warnings = (ResultWarning(LINEAR_MODEL, message), *(w for w in other.warnings if w.code != "library_inadequate"))
    return replace(other, warnings=warnings, considered=())


def closer(findings: Findings, other: Findings) -> float:
    """How many times closer to the data the free run of `findings` is."""
    return _mean(_bounded(_whole(other) / _whole(findings)))


def _bounded(ratios: np.ndarray) -> np.ndarray:
    """Two runs that both blow up are alike."""
    return np.clip(np.nan_to_num(ratios, nan=1.0), 0.5 / FARTHEST, 2 * FARTHEST)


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
