"""The figures by which a fit is checked against other programs.

    AIC = 2k − 2 log L        BIC = k log n − 2 log L

k counts the free coefficients and parameters, the free initial values, and the estimated noise levels.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odr_pyomo.objective.blocks import HALF_LOG_2PI
from odr_pyomo.objective.first_values import condition_volume, free_first
from odr_pyomo.objective.likelihood import negative_logs
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.loss import innovation_std, loss_of, predecessors
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.names import identifier
from odr_pyomo.problem.system import System
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.simulation.free_run import regular
from odr_pyomo.solvers.runtime.workers import one_thread

#: A perfect fit would have no bound on its likelihood, so a level is lowered by this factor at most.
LEAST_FACTOR = 0.1


@dataclass(frozen=True, eq=False)
class Statistics:
    log_likelihood: float
    #: Unweighted, over the `count` measurements that were not set aside.
    sum_of_squares: float
    count: int
    unknowns: int
    #: Runs × states, at each run's first mesh point. The error is zero where the value was given.
    initial: Floats
    initial_std: Floats

    @property
    def aic(self) -> float:
        return 2 * self.unknowns - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.unknowns * math.log(self.count) - 2 * self.log_likelihood


@kept_on_argument
@np.errstate(all="ignore")
def statistics(result: Analysis) -> Statistics:
    findings = result.findings
    problem, record, kept = findings.problem, findings.problem.record, regular(findings)
    errors, first = loss_of(problem).errors(findings.point), record.edges[:-1]
    free = np.isnan(record.known[first])
    levels, others = _noise_numbers(findings, result.settings)
    log_likelihood, std = _given_states(findings, errors, levels), np.where(free, np.nan, 0.0)
    try:
        with one_thread():
            here = Linearisation(loss_of(problem), findings.point)
            own, std = _first_states(findings, here)
            if (problem.process_noise.any() or problem.spreads) and problem.marginal:
                log_likelihood = _over_states(here, own)
    except np.linalg.LinAlgError:
        pass
    finally:
        problem.system.cache.clear()
    if (law := findings.random_law) is not None:
        log_likelihood = law.log_likelihood
        others += (
            len(law.terms) + np.count_nonzero(np.triu(law.correlation, 1)) - np.count_nonzero(problem.process_noise)
        )
    scale = np.where(findings.std > 0, findings.std, np.inf)[problem.active]
    rank = np.linalg.matrix_rank(findings.covariance / scale / scale[:, None], 1e-12, True) if len(scale) else 0
    unknowns = int(rank + np.count_nonzero((std != 0) & free_first(problem)) + len(levels) + others)
    squares = float(np.sum(errors[kept] ** 2))
    return Statistics(log_likelihood, squares, int(kept.sum()), unknowns, findings.point.states[first], std)


def _given_states(findings: Findings, errors: Floats, levels: list[list[int]]) -> float:
    """log p(y | X, θ), with each estimated noise level at its maximum, as other programs take it.

    The reported level is a little higher, since it allows for what the fit has used up.
    """
    problem, record, kept = findings.problem, findings.problem.record, np.ones(len(errors), dtype=bool)
    kept[findings.outliers] = False
    before, rho = predecessors(record), problem.correlation[record.column]
    new, std = errors - rho * np.where(before >= 0, errors[before], 0.0), innovation_std(problem)
    plain = np.ones(len(errors), dtype=bool) if problem.working is None else np.isnan(problem.working.scale)

    def costs(factor: float) -> Floats:
        gaussian = (new / std / factor) ** 2 / 2 + np.log(std * factor) + HALF_LOG_2PI
        if problem.working is None:
            return gaussian
        working = replace(problem.working, scale=factor * problem.working.scale)
        return np.where(plain, gaussian, negative_logs(replace(problem, working=working), record.value - errors))

    total = costs(1.0)
    for columns in levels:
        own = np.isin(record.column, columns) & kept
        if plain[own].all():
            factor = float(np.sqrt(np.mean((new / std)[own] ** 2)))
        else:
            from scipy.optimize import minimize_scalar

            factor = minimize_scalar(lambda f, own=own: costs(f)[own].sum(), bounds=(LEAST_FACTOR, 3)).x
        total[own] = costs(max(factor, LEAST_FACTOR))[own]
    return -float(total[kept].sum())


def _over_states(here: Linearisation, own: Floats) -> float:
    """log p(y | first states, θ), with the later states integrated out, as a Kalman filter gives it."""
    quadratic, free = here.quadratic(), free_first(here.problem)
    exact = condition_volume(here.problem, here.point) + volume_correction(here.problem, here.point)
    volumes = (np.linalg.slogdet(2 * np.pi * p[np.ix_(f, f)])[1] / 2 for p, f in zip(own, free, strict=True))
    return -float(quadratic.value + quadratic.constant + exact + sum(volumes))


def _first_states(findings: Findings, here: Linearisation) -> tuple[Floats, Floats]:
    """For each run: the covariance of its first states at fixed θ, and their standard errors in all."""
    count = len(findings.problem.system.states)
    entries = findings.problem.record.edges[:-1, None] * count + np.arange(count)
    own, moves = here.state_covariance(entries)[entries], here.state_sensitivity()[entries]
    variance = np.einsum("rdd->rd", own) + np.einsum("rdi,ij,rdj->rd", moves, findings.covariance, moves)
    return own, np.sqrt(np.maximum(variance, 0.0))


def declared_noise(system: System, settings: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """What the user has said of each column's noise. Error bars count as its `std`."""
    declared, bars = settings.get("noise"), {identifier(str(label)) for label in settings.get("errors") or ()}
    entries = {identifier(str(k)): v for k, v in declared.items()} if isinstance(declared, Mapping) else {}
    for column in system.columns:
        name = identifier(system.labels[column.name])
        entry = entries.get(name, entries.get(column.name, {})) if isinstance(declared, Mapping | None) else declared
        yield {**entry, **({"std": None} if name in bars else {})} if isinstance(entry, Mapping) else {"std": entry}


def _noise_numbers(findings: Findings, settings: Mapping[str, Any]) -> tuple[list[list[int]], int]:
    """The columns of each estimated level, and how many other numbers of the noise were estimated."""
    problem, declared = findings.problem, settings.get("noise")
    levels: list[int] = []
    forms = 0
    for c, entry in enumerate(declared_noise(problem.system, settings)):
        if not (entry.keys() & {"std", "relative", "size", "sigma"} or entry.get("kind") == "poisson"):
            levels, forms = [*levels, c], forms + bool(findings.proportional[c] and "kind" not in entry)
        forms += bool(problem.correlation[c] and "correlation" not in entry)
    spreads = sum(effect.spread is None for effect in problem.system.effects) + len(problem.effect_correlations)
    given = declared.get("dynamics", {}) if isinstance(declared, Mapping) else {}
    process = int(np.count_nonzero(problem.process_noise))
    process = max(process - sum(map(bool, given.values())), 0) if isinstance(given, Mapping) else 0
    groups = [levels] if settings.get("shared_noise") and levels else [[c] for c in levels]
    return groups, int(forms + process + spreads)
