"""After each fit the mesh follows the estimated times, lags and thresholds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from odr_pyomo.discretisation import cells, elements, landing, mesh
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.fitting.fitter import Solution
from odr_pyomo.noise.hyperparameters import Hyperparameters, declared_floor
from odr_pyomo.objective.evaluation import Evaluation, partials
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Record

#: A break is landed on anew once it is off by this share of a step, or by the time in which a state moves this
#: share of its noise.
STEP_SHARE, NOISE_SHARE = 0.02, 0.1
#: Averaging a threshold over a band of values shifts its estimate by up to this share of the band's width. The mesh
#: is refined until that is the given share of its standard error.
THRESHOLD_BIAS, BEARABLE = 0.3, 0.15
MOST_PARTS = 4


@np.errstate(all="ignore")
def following_breaks(hyper: Hyperparameters, solution: Solution) -> Hyperparameters:
    """`hyper` itself, unless the mesh no longer suits `solution`."""
    system, record = hyper.specification.system, hyper.record
    if not system.parameters or solution.laplace is None:
        return hyper
    steps = record.steps[record.steps > 0]
    tolerance = min(STEP_SHARE * float(np.median(steps)), NOISE_SHARE * float(np.min(hyper.precision / hyper.rate)))
    record = _around_thresholds(hyper, solution)
    record = landing.landed(system, record, solution.point.theta, solution.active, tolerance)
    if record is hyper.record:
        return hyper
    return replace(hyper, record=record, floor=declared_floor(hyper.specification, record))


def _around_thresholds(hyper: Hyperparameters, solution: Solution) -> Record:
    """The record with shorter steps where a threshold is crossed, until the data could not tell it from a sharp one."""
    system, record, old = hyper.specification.system, hyper.record, solution.problem.record
    if not (switches := landing.thresholds(system, solution.active)):
        return record
    evaluate = loss_of(solution.problem).evaluate(solution.point)
    excess, crossing = np.zeros(len(old.times)), np.zeros(len(old.times), dtype=bool)
    for switch in switches:
        share = evaluate(cells.share_above_zero(system, switch))
        here = (np.abs(np.diff(share, append=share[-1])) > 0.02) & (old.steps > 0)
        if here.any():
            values = evaluate(switch)
            band = np.abs(np.diff(values, append=values[-1]))
            std = np.median(_standard_error(switch, evaluate, solution)[here])
            excess, crossing = np.fmax(excess, here * THRESHOLD_BIAS * band / (BEARABLE * std)), crossing | here
    record = _with_speeds(record, evaluate, crossing)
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


def _standard_error(switch: sp.Expr, evaluate: Evaluation, solution: Solution) -> Floats:
    """Of `switch` at each mesh point, through its parameters."""
    assert solution.laplace is not None
    system, record, index = evaluate.system, evaluate.record, solution.laplace.quadratic.index
    root = np.zeros((system.size, solution.laplace.minimum.root.shape[1]))
    root[index] = solution.laplace.minimum.root[: len(index)]
    total = np.zeros((len(record.times), root.shape[1]))
    for name, slope in partials(switch).items():
        if entries := system.by_symbol.get(name):
            total += np.reshape(evaluate(slope), (-1, 1)) * root[np.array(entries)[record.run_of % len(entries)]]
    # One that rests on a bound has no error at all, and must not ask for an endless mesh.
    return np.maximum(np.linalg.norm(total, axis=1), 1e-5 * np.std(evaluate(switch)))


def _with_speeds(record: Record, evaluate: Evaluation, crossing: Mask) -> Record:
    """`record` with the rates that its variables have where they cross, if those are far from the ones it holds."""
    old, runs = evaluate.record, []
    for run, span in zip(record.runs, old.spans, strict=True):
        speeds, passing = dict(run.speeds), crossing[span][:-1]
        for name in speeds if passing.any() else ():
            met = np.quantile(np.abs(np.diff(evaluate.names[name][span]) / old.steps[span][:-1])[passing], 0.9)
            speeds[name] = speeds[name] if speeds[name] / 2 <= met <= 2 * speeds[name] else float(met)
        runs.append(run if speeds == run.speeds else replace(run, speeds=speeds))
    return record if tuple(runs) == record.runs else replace(record, runs=tuple(runs))
