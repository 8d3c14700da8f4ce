"""After each fit the mesh follows the estimated times, lags and thresholds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation import cells, elements, landing, mesh
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.fitting.fitter import Solution
from odr_pyomo.noise.hyperparameters import Hyperparameters, declared_floor
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.expressions import symbol_names
from odr_pyomo.problem.problem import Record

#: A break is landed on anew once it is off by this share of a step, or by the time in which a state moves this
#: share of its noise.
STEP_SHARE, NOISE_SHARE = 0.02, 0.1
#: Where a threshold is crossed, the error in a state is up to this share of the step times the jump in its rate.
THRESHOLD_ERROR = 0.25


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
    rates, crossing = evaluate.values[:, : len(system.states)], np.zeros(len(old.times), dtype=bool)
    for switch in switches:
        share = evaluate(cells.share_above_zero(system, switch))
        crossing |= (np.abs(np.diff(share, append=share[-1])) > 0.02) & (old.steps > 0)
    error = (
        THRESHOLD_ERROR * old.steps * (np.abs(np.diff(rates, axis=0, append=rates[-1:])) / hyper.precision).max(axis=1)
    )
    excess = np.sum(error[crossing] ** 2) / (mesh.DETECTABLE / 4)

    runs = []
    for run, span in zip(record.runs, old.spans, strict=True):
        speeds, passing = dict(run.speeds), crossing[span][:-1]
        for name in set().union(*map(symbol_names, switches)) & speeds.keys() if passing.any() else ():
            met = np.abs(np.diff(evaluate.names[name][span])[passing] / old.steps[span][:-1][passing])
            speeds[name] = (
                speed if not 0.5 < (speed := float(np.quantile(met, 0.9))) / speeds[name] < 2 else speeds[name]
            )
        runs.append(run if speeds == run.speeds else replace(run, speeds=speeds))
    record = record if tuple(runs) == record.runs else replace(record, runs=tuple(runs))
    stiff = scheme_of(record).stiff
    if not (excess > 1 and len(record.times) < mesh.most_points(hyper.specification.record, stiff)):
        return record
    plain = elements.knots(record) if stiff else record
    # The steps on either side are cut too, since the crossing moves with the next fit.
    near = mesh.envelope(1.0 * (crossing & (error > error[crossing].max() / 4)), 2)
    middles = [run.mesh + plain.steps[span] / 2 for run, span in zip(plain.runs, plain.spans, strict=True)]
    pairs = zip(old.edges, old.runs, middles, strict=False)
    owner = np.concatenate(
        [first + np.maximum(np.searchsorted(run.mesh, t, "right") - 1, 0) for first, run, t in pairs]
    )
    finer = elements.divided(plain, np.where(near[owner] > 0, 3 if excess > 4 else 2, 1))
    return elements.collocated(finer) if stiff else finer
