"""After each fit the mesh follows the estimated times, lags and thresholds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from odr_pyomo.discretisation import cells, elements, jumps, landing, mesh
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, declared_floor
from odr_pyomo.objective.evaluation import Evaluation, partials
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Record, Signal

#: A break is landed on anew once it is off by this share of a step, or by the time in which a state moves this
#: share of its noise.
STEP_SHARE, NOISE_SHARE = 0.02, 0.2
#: Where time is stretched to reach an event, it is exact, and may be off by this share.
STRETCHED_SHARE = 0.15
#: Averaging over a band of values shifts a threshold by up to the first share of the band where the watched
#: variable's own rate jumps, and by the second where it does not. The mesh is refined until that is the third share
#: of the threshold's standard error.
THRESHOLD_BIAS, SMOOTH_BIAS, BEARABLE = 0.4, 0.02, 0.15
#: A threshold that is known counts as one whose standard error is this share of the noise.
KNOWN_TO = 0.5
#: It also rounds a corner of the states, by up to this share of the step times the jump in their rates.
CORNER_ERROR = 0.25
MOST_PARTS = 4
#: The band is this many steps of the fitted motion wide, and is set anew once it is off by the second factor.
BAND, STALE = 1.5, 3.0


@np.errstate(all="ignore")
def following_breaks(hyper: Hyperparameters, solution: Solution) -> Hyperparameters:
    """`hyper` itself, unless the mesh no longer suits `solution`."""
    system, record = hyper.specification.system, hyper.record
    if not (system.parameters or cells.thresholds(system)) or solution.laplace is None:
        return hyper
    tolerance = min(STEP_SHARE * record.usual_step, NOISE_SHARE * float(np.min(hyper.precision / hyper.rate)))
    if jumps.stretches_time(system, record):
        tolerance = STRETCHED_SHARE * record.usual_step
    record = _around_thresholds(hyper, solution)
    firsts = solution.point.states[solution.problem.record.edges[:-1]]
    record = landing.landed(system, record, solution.point.theta, solution.active, tolerance, firsts)
    if record is hyper.record:
        return hyper
    return replace(hyper, record=record, floor=declared_floor(hyper.specification, record))


def _around_thresholds(hyper: Hyperparameters, solution: Solution) -> Record:
    """The record with shorter steps where a threshold is crossed, until the data could not tell it from a sharp one."""
    system, record, old = hyper.specification.system, hyper.record, solution.problem.record
    found = cells.thresholds(system)
    if not (switches := dict.fromkeys(g for _, part in system.summands(solution.active) for g in found.get(part, ()))):
        return record
    evaluate = loss_of(solution.problem).evaluate(solution.point)
    excess, crossing = np.zeros(len(old.times)), np.zeros(len(old.times), dtype=bool)
    inside = crossing.copy()
    for switch in switches:
        share = evaluate(cells.share_above_zero(system, switch))
        inside |= (share > 0.01) & (share < 0.99)
        here = (np.abs(np.diff(share, append=share[-1])) > 0.02) & (old.steps > 0)
        if here.any():
            band = np.abs(np.diff(values := evaluate(switch), append=values[-1]))
            rates = np.where(old.steps > 0, band / old.steps, 0.0)
            bend = np.nan_to_num(1 - 1 / (mesh.envelope(rates, 2) * mesh.envelope(1 / rates, 2)))  # 1 − least/greatest
            std = np.median(_standard_error(switch, evaluate, solution, hyper.precision)[here])
            excess = np.fmax(excess, here * (SMOOTH_BIAS + THRESHOLD_BIAS * bend) * BAND * band / (BEARABLE * std))
            crossing |= here
    leaps = np.abs(np.diff(evaluate.values[:, : len(system.states)], axis=0, append=0.0))
    excess = np.fmax(excess, crossing * CORNER_ERROR * old.steps * (leaps / hyper.precision).max(axis=1))
    record = _with_speeds(record, evaluate, crossing | inside)
    stiff = scheme_of(record).stiff
    if not (excess.max() > 1 and len(record.times) < mesh.most_points(hyper.specification.record, stiff)):
        return record
    plain = elements.knots(record) if stiff else record
    # The steps on either side are cut too, since the crossing moves with the next fit.
    parts = np.clip(np.ceil(mesh.envelope(excess, 1)), 1, MOST_PARTS).astype(np.intp)
    middles = (run.mesh + plain.steps[span] / 2 for run, span in zip(plain.runs, plain.spans, strict=True))
    pairs = zip(old.edges, old.runs, middles, strict=False)
    owner = np.concatenate([n + np.maximum(np.searchsorted(run.mesh, t, "right") - 1, 0) for n, run, t in pairs])
    finer = elements.divided(plain, parts[owner])
    return elements.collocated(finer) if stiff else finer


def _standard_error(switch: sp.Expr, evaluate: Evaluation, solution: Solution, precision: Floats) -> Floats:
    """Of `switch` at each mesh point, through its parameters."""
    assert solution.laplace is not None
    system, record, index = evaluate.system, evaluate.record, solution.laplace.quadratic.index
    root = np.zeros((system.size, solution.laplace.minimum.root.shape[1]))
    root[index] = solution.laplace.minimum.root[: len(index)]
    total = np.zeros((len(record.times), root.shape[1]))
    noise = np.zeros(len(record.times))
    for name, slope in partials(switch).items():
        if name in system.states:
            noise = np.hypot(noise, evaluate(slope) * precision[system.states.index(name)])
        if entries := system.by_symbol.get(name):
            total += np.reshape(evaluate(slope), (-1, 1)) * root[np.array(entries)[record.run_of % len(entries)]]
    std = np.linalg.norm(total, axis=1)
    return np.where(std > 0, std, KNOWN_TO * noise + 1e-5 * np.std(evaluate(switch)))


def _with_speeds(record: Record, evaluate: Evaluation, matters: Mask) -> Record:
    """`record` with the speeds of the fit, if those that it holds are far from them where it `matters`."""
    system, old = evaluate.system, evaluate.record
    found, stale = {}, False
    for name in {str(g) for switches in cells.thresholds(system).values() for s in switches for g in s.free_symbols}:
        held = evaluate.names.get(cells.speed_of(name).name, np.zeros(1))
        if not held.any():
            continue
        rates = np.abs(np.diff(evaluate.names[name], append=0.0)) / np.where(old.steps > 0, old.steps, np.inf)
        if name in system.states:  # one that slides along its threshold stands still, between two rates
            d = system.states.index(name)
            rates = np.maximum(rates, np.abs(evaluate.by_state[d, d]) * held * evaluate(cells.WIDTH) * matters / 2)
        found[name] = BAND * np.maximum(_greatest_nearby(rates, old), 1e-4 * rates.max())
        stale |= bool(np.any(np.abs(np.log(found[name] / held))[matters] > np.log(STALE)))
    if not stale:
        return record
    own = (
        {name: Signal(old.times[span], speed[span], "linear") for name, speed in found.items()} for span in old.spans
    )
    return replace(
        record, runs=tuple(replace(run, speeds=speeds) for run, speeds in zip(record.runs, own, strict=True))
    )


def _greatest_nearby(rates: Floats, record: Record, reach: int = 3) -> Floats:
    """Within `reach` steps of each point, but not across an event or the end of a run."""
    points, sizes = np.arange(len(rates)), np.diff(record.starts)
    first, last = np.repeat(record.starts[:-1], sizes), np.repeat(record.starts[1:] - 1, sizes)
    return rates[np.clip(points + np.arange(-reach, reach)[:, None], first, last)].max(axis=0)
