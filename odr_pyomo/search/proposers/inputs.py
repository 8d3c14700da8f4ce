"""An input may go otherwise between its samples: held, in lines, band-limited, or smooth under noise.

Each reading changes the mean of u over a step by δ, and so each row of η by about −(∂f/∂u)·δ. The linear model about
the present fit then says what it would gain, with no new mesh and no new fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import resolve
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.noise.smoothing import Series, first_noise
from odr_pyomo.objective.linearisation import Linearisation, linearise
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import derivative
from odr_pyomo.problem.interpolation import INTERPOLATIONS, evenly_spaced
from odr_pyomo.problem.problem import Record
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.terms.stage import Stage

#: Nats that another reading must gain over the first guess.
READING_COST = 3.0
#: A second reading is searched too if it promises this share of the best one's gain.
RUNNER_UP = 0.8
WORDS = {"hold": "held", "linear": "in straight lines", "bandlimited": "band-limited", "denoised": "as noisy"}


@np.errstate(all="ignore")
def interpolation(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """The likeliest other readings of the inputs whose interpolation the user has left open."""
    solution, settings = stage.solution, specification.search
    system, record = solution.problem.system, solution.problem.record
    sampled = {name: system.labels[name] for name in system.inputs if name not in system.constants}
    given = settings.declared.get("interpolation", {})
    if not (sampled and solution.laplace and isinstance(given, Mapping)) or system.discrete:
        return
    fixed = {resolve(label, sampled, "input"): style for label, style in given.items() if not isinstance(style, Guess)}
    try:
        here = linearise(solution.problem, solution.point)
        own = here.whitened(np.flatnonzero(solution.active))
        basis = own @ here.step.minimum.root
        residual = here.residual + own @ (here.step.minimum.theta - here.quadratic().theta)
    except np.linalg.LinAlgError:
        return
    styles = {name: record.runs[0].signals[system.inputs.index(name)].interpolation for name in sampled}
    ranked = {}
    for name in (name for name in sampled if name not in fixed):
        gains = {}
        for style, change in _changes(here, name):
            column = here.factor.whiten(change.reshape(-1, 1))[:, 0]
            column -= basis @ (basis.T @ column)
            gains[style] = float(np.nan_to_num(-column @ (residual + column / 2)))
        # The present reading gains too where the mesh is still coarse, and that is no merit of another.
        gains = {style: gain - gains[styles[name]] for style, gain in gains.items()}
        least = max(READING_COST, RUNNER_UP * max(gains.values(), default=0.0))
        if promising := [style for style in sorted(gains, key=gains.__getitem__, reverse=True) if gains[style] > least]:
            ranked[name] = promising
    for rank in range(min(max(map(len, ranked.values()), default=0), 2)):
        new = {name: own[min(rank, len(own) - 1)] for name, own in ranked.items()}
        chosen = {sampled[name]: fixed.get(name) or Guess(style) for name, style in (styles | new).items()}
        description = ", ".join(f"{name} {WORDS.get(style, style)}" for name, style in new.items())
        noisy = [name for name, style in (styles | new).items() if style == "denoised"]
        changes = {"interpolation": chosen, **_passed_on(here, noisy, settings.declared)}
        yield Alternative(description, changes, READING_COST, rereads=True)


def _passed_on(here: Linearisation, noisy: list[str], declared: Mapping[str, Any]) -> dict[str, Any]:
    """The process noise that these inputs' own noise makes, as a declaration, unless the user has made one.

    Smoothing leaves the slow part of that noise, which is what moves the states. Estimated from the residuals, whose
    fast part is gone, its level would come out too low, and the error bars too narrow.
    """
    system, record, noise = here.problem.system, here.problem.record, declared.get("noise", {})
    noise = dict(noise) if isinstance(noise, Mapping) else {system.labels[c.name]: noise for c in system.columns}
    if "dynamics_std" in declared or not isinstance(noise.pop("dynamics", Passed()), Passed):
        return {}
    variance = np.zeros(len(system.states))
    for name in noisy:
        signals = [run.signals[system.inputs.index(name)] for run in record.runs]
        levels = [first_noise(Series(np.zeros(len(s.times), dtype=np.intp), s.times, s.values)) for s in signals]
        density = np.mean([level**2 * np.ptp(s.times) / len(s.times) for level, s in zip(levels, signals, strict=True)])
        gain = np.zeros(here.rows.shape)
        for d, slope in (pair for slopes in _uses(here, name)[0].values() for pair in slopes):
            gain[:, d] += slope
        variance += density * np.mean(gain**2, axis=0)[: len(variance)]
    passed = {system.labels[s]: float(np.sqrt(v)) for s, v in zip(system.states, variance, strict=True) if v > 0}
    return {"noise": noise | ({"dynamics": Passed(passed)} if passed else {})} if passed or "noise" in declared else {}


class Passed(dict[str, float]):
    """Process noise that the search has declared, and may take back."""


class Guess(str):
    """An interpolation that the search has chosen, and may choose again."""

    __slots__ = ()


def _uses(here: Linearisation, name: str) -> tuple[dict[float, list[tuple[int, Any]]], dict[float, Floats]]:
    """For each lag under which an input enters: the slope of each equation by it, and its values."""
    system, evaluate, stand_in = here.problem.system, here.evaluation, sp.Symbol("earlier value")
    uses, values = {0.0: list(evaluate.by_names(name))}, {0.0: evaluate.names[name]}
    for call in (call for call in system.delays(here.problem.active) if call.args[0].name == name):
        inner = ((d, w, derivative(term.xreplace({call: stand_in}), stand_in.name)) for d, w, term in evaluate.summands)
        lag = float(np.mean(evaluate(call.args[1])))
        values[lag] = evaluate(call)
        uses.setdefault(lag, []).extend((d, w * evaluate(slope.xreplace({stand_in: call}))) for d, w, slope in inner)
    uses = {lag: [(d, s) for d, s in slopes if d < len(system.states) and np.any(s)] for lag, slopes in uses.items()}
    return {lag: slopes for lag, slopes in uses.items() if slopes}, values


def _changes(here: Linearisation, name: str) -> Iterator[tuple[str, Floats]]:
    """For each reading of an input, the change in the rows."""
    record, k, (uses, values) = here.problem.record, here.problem.system.inputs.index(name), _uses(here, name)
    if not uses:
        return
    even = all(evenly_spaced(run.signals[k].times) for run in record.runs)
    average, zeros = here.loss.operators.average, np.zeros(len(record.times))
    for style in (style for style in INTERPOLATIONS if even or style != "bandlimited"):
        change = np.zeros(here.rows.shape)
        for lag, slopes in uses.items():
            difference = _step_means(record, k, style, lag) - average @ values[lag]
            for d, slope in slopes:
                change[:, d] -= difference * (average @ (slope + zeros)) * (record.steps > 0)
        yield style, change


def _step_means(record: Record, k: int, style: str, lag: float) -> Floats:
    """The mean of input `k` over the step after each mesh point."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    parts = []
    for run, span in zip(record.runs, record.spans, strict=True):
        signal = (
            run.signals[k] if run.signals[k].interpolation == style else replace(run.signals[k], interpolation=style)
        )
        parts.append(signal(run.mesh[:, None] - lag + record.steps[span, None] * (nodes + 1) / 2) @ weights / 2)
    return np.concatenate(parts) * (record.steps > 0)
