"""A sensor may drift. Its readings are then the state plus a slope times the time since the first row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.noise.tuning import LinearModel
from odr_pyomo.problem.adjustment import DRIFT, Adjustment
from odr_pyomo.problem.names import unused
from odr_pyomo.search.proposers.alternative import Alternative, noise_by_column
from odr_pyomo.search.terms.stage import Stage

#: Nats for the looking, beside those of the slope.
DRIFT_COST = 8.0
#: A drift is tried where it takes up this share of what exact dynamics leave beyond the noise.
EXPLAINED = 0.5


@np.errstate(all="ignore")
def drift(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """A drift in the sensor where one would best reconcile the present model with exact dynamics."""
    hyper, solution, settings = stage.tuned.hyper, stage.solution, specification.search
    problem, system = solution.problem, solution.problem.system
    if not (solution.converged and hyper.estimated.any()) or problem.working is not None:
        return
    try:
        here = LinearModel(stage.hyper, solution).under(replace(hyper, slack=hyper.target))
        own = here.whitened(np.flatnonzero(solution.active))
        basis = own @ here.step.minimum.root
        residual = here.residual + own @ (here.step.minimum.theta - here.quadratic().theta)
    except np.linalg.LinAlgError:
        return
    record, excess = problem.record, max(float(residual @ residual) - len(problem.record.value), 0.0) / 2
    noise, since = noise_by_column(specification), record.times - record.times.min()
    found: list[tuple[float, float, str]] = []
    for c, d in enumerate(system.direct.tolist()):
        name = system.columns[c].name
        if name in system.states and c not in here.loss.row_columns and "drift" not in noise.get(name, ()):
            shift = np.zeros((*solution.point.states.shape, 1))
            shift[:, d, 0] = since * (here.loss.precision[:, d] > 0)
            column = here.factor.whiten(here.loss.band.apply(here.blocks, shift).reshape(-1, 1))[:, 0]
            column -= basis @ (basis.T @ column)
            slope = float(column @ residual / (column @ column))
            found.append((float(np.nan_to_num(slope * (column @ residual) / 2)), slope, name))
    gain, slope, name = max(found, default=(0.0, 0.0, ""))
    if gain > max(DRIFT_COST, EXPLAINED * excess) and not system.drifting.any():
        parameters = settings.declared.get("parameters", {})
        symbol = unused(f"drift_{name}", [*system.labels, *parameters, *settings.declared.get("definitions", ())])
        # Over the record, a drift is about the spread of what is measured. A far larger one would be cancelling a
        # motion that wrong equations make.
        width = float(hyper.spread[system.states.index(name)] / since.max())
        changes = {
            "parameters": {**parameters, symbol: {"start": slope, "prior_mean": 0.0, "prior_std": width}},
            "noise": {**noise, name: {**noise.get(name, {}), "drift": symbol}},
        }
        yield Alternative(f"a drift in {name}", changes, DRIFT_COST, adopts=(Adjustment(DRIFT, name),), rereads=True)
