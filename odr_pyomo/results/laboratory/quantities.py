"""Functions of the estimates, with their errors: derived quantities, rate constants, and each run's own values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.evaluation import NUMPY, partials, translate
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.problem.system import System
from odr_pyomo.solvers.runtime.workers import one_thread

#: An interval is read from this many draws, which puts its ends within 2% of its half width.
DRAWS = 20_000


def typical(system: System, expression: sp.Expr) -> sp.Expr:
    """`expression` for a run that does not deviate from its population."""
    return expression.xreplace({sp.Symbol(effect.state): sp.S.Zero for effect in system.effects})


def _values(findings: Findings, theta: Floats, run: int) -> dict[str, Any]:
    system, signals = findings.problem.system, findings.problem.record.runs[run].signals
    values = {name: s.values[0] for name, s in zip(system.inputs, signals, strict=True) if name in system.constants}
    return values | system.parameter_values(theta, run)


@np.errstate(all="ignore")
def estimate(findings: Findings, expression: sp.Expr, run: int = 0) -> tuple[float | None, float | None]:
    """A formula of the parameters, and its standard error by the delta method. None where the data do not fix it."""
    system, active = findings.problem.system, findings.problem.active
    values, slope = _values(findings, findings.point.theta, run), np.zeros(system.size)
    for name, partial in partials(expression).items():
        if entries := system.by_symbol.get(name):
            slope[entries[run % len(entries)]] = translate(partial)(values, NUMPY)
    value = float(translate(expression)(values, NUMPY))
    std = max(float(slope[active] @ findings.covariance @ slope[active]), 0.0) ** 0.5
    # A product of two parameters may be well known though neither is, but then their errors cancel.
    loose = np.abs(slope * findings.std)[findings.unidentifiable].max(initial=0.0)
    unused = slope[~active & ~system.selectable].any()
    return (None, None) if unused or 0 < loose < 10 * std or not np.isfinite(value + std) else (value, std)


@np.errstate(all="ignore")
def _interval(findings: Findings, expression: sp.Expr, run: int, value: float, std: float) -> tuple[float, float]:
    """The central 95% of the formula over draws of the parameters, each normal on its own scale."""
    system, active, best = findings.problem.system, findings.problem.active, findings.point.theta
    used = np.unique([ks[run % len(ks)] for s, ks in system.by_symbol.items() if s in symbol_names(expression)])
    if not std or findings.unidentifiable[used].any():
        return value - 1.96 * std, value + 1.96 * std
    own, unit = (np.cumsum(active) - 1)[used], np.where(findings.std[used] > 0, findings.std[used], 1.0)
    variances, axes = np.linalg.eigh(findings.covariance[np.ix_(own, own)] / unit / unit[:, None])
    half = np.random.default_rng(0).standard_normal((len(used), DRAWS // 2))
    steps = unit[:, None] * (axes * np.sqrt(np.maximum(variances, 0))) @ np.hstack([half, -half])
    theta: Any = list(best)
    for k, step in zip(used.tolist(), steps, strict=True):
        parameter = system.parameter(k)
        drawn = best[k] * np.exp(step / best[k]) if parameter.log and best[k] > 0 else best[k] + step
        theta[k] = np.clip(drawn, parameter.lower, parameter.upper)
    low, high = np.nanquantile(translate(expression)(_values(findings, theta, run), NUMPY), [0.025, 0.975])
    return float(low), float(high)


def _formulas(findings: Findings) -> Iterator[tuple[str, sp.Expr, int]]:
    """Each derived quantity's name, formula and run. One that differs by run is given for each."""
    system, runs = findings.problem.system, findings.problem.record.runs
    differing = {*system.constants, *(p.symbol for p in system.parameters if p.run is not None)}
    for name, expression in system.derived:
        differs = bool(symbol_names(expression) & differing)
        for r, run in enumerate(runs if differs else runs[:1]):
            yield f"{name}_{run.name}" if differs else name, expression, r


def derived(findings: Findings) -> dict[str, dict[str, float | None]]:
    found = {}
    for name, expression, r in _formulas(findings):
        value, std = estimate(findings, expression, r)
        ends = (np.nan,) * 2 if value is None or std is None else _interval(findings, expression, r, value, std)
        low, high = (end if np.isfinite(end) else None for end in ends)
        found[name] = {"value": value, "std": std, "low": low, "high": high}
    return found


def derived_draws(findings: Findings, theta: Floats) -> dict[str, Floats]:
    """Each derived quantity, under each column of `theta`."""
    zeros = np.zeros(theta.shape[1])
    return {name: translate(e)(_values(findings, theta, r), NUMPY) + zeros for name, e, r in _formulas(findings)}


def reactions(findings: Findings) -> list[dict[str, Any]]:
    """The declared reactions, and then those that the search found."""
    problem, system, found = findings.problem, findings.problem.system, []
    shared = {symbol for symbol, entries in system.by_symbol.items() if len(entries) == 1}

    def add(reaction: Any, rate: float | None, std: float | None, **more: Any) -> None:
        sides = {"reactants": dict(reaction.reactants), "products": dict(reaction.products)}
        found.append({"reaction": str(reaction), **sides, "rate": rate, "std": std, **more})

    for reaction in system.reactions:
        constant = sp.S.Zero if reaction.rate is None else typical(system, reaction.rate)
        rate, std = estimate(findings, constant) if symbol_names(constant) <= shared else (None, None)
        add(reaction, rate, std, inclusion=1.0, formula=to_text(constant))
    for k in np.flatnonzero(problem.active & system.nonnegative).tolist():
        std = None if findings.unidentifiable[k] else float(findings.std[k])
        inclusion = None if np.isnan(findings.inclusion[k]) else float(findings.inclusion[k])
        add(system.coefficients[k].reaction, float(findings.point.theta[k]), std, inclusion=inclusion, formula=None)
    return found


def deviations(findings: Findings, run: int | None = None) -> dict[sp.Symbol, sp.Expr]:
    """The value of each deviation from a population: that of one run, or else of the typical run."""
    system, record = findings.problem.system, findings.problem.record
    values = findings.point.states[record.edges[run or 0], system.effect_states] * (run is not None)
    return {sp.Symbol(e.state): sp.Float(v) if v else sp.S.Zero for e, v in zip(system.effects, values, strict=True)}


@kept_on_argument
@np.errstate(all="ignore")
def own_values(findings: Findings) -> tuple[Floats, Floats]:
    """Runs × effects: each run's own value of all that varies, and its standard error, which may be NaN."""
    problem, system = findings.problem, findings.problem.system
    index = np.array([system.names.index(effect.of) for effect in system.effects], dtype=np.intp)
    entries = problem.effect_entries
    centre, deviation = findings.point.theta[index], findings.point.states.ravel()[entries]
    log = np.array([effect.log for effect in system.effects], dtype=bool)
    values = np.where(log, centre * np.exp(deviation), centre + deviation)
    try:
        with one_thread():
            here = Linearisation(loss_of(problem), findings.point)
            own, moves = (
                np.einsum("ree->re", here.state_covariance(entries)[entries]),
                here.state_sensitivity()[entries],
            )
    except np.linalg.LinAlgError:
        return values, np.full(values.shape, np.nan)
    finally:
        system.cache.clear()
    by_deviation, by_typical = np.where(log, values, 1.0), np.where(log, np.exp(deviation), 1.0)
    slope = by_deviation[..., None] * moves + by_typical[..., None] * np.eye(system.size)[index][:, problem.active]
    variance = by_deviation**2 * own + np.einsum("rei,ij,rej->re", slope, findings.covariance, slope)
    return values, np.sqrt(np.maximum(variance, 0.0))


def shrinkage(findings: Findings) -> Floats:
    """For each effect, 1 − sd(η̂) / spread: how far the runs' own values owe their likeness to the population."""
    own = findings.point.states.ravel()[findings.problem.effect_entries]
    return 1 - own.std(axis=0, ddof=min(len(own) - 1, 1)) / np.array(findings.problem.spreads)
