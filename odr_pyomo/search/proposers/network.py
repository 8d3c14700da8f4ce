"""A wide, short record may come from a sparse network: a linear one, or one of Lotka and Volterra.

Such a record cannot afford a whole quadratic library, nor pay for each state's own decay. So these libraries are small,
each variable is taken about its mean, every state keeps its own decay, and the coefficients are expected to be of the
size that the motion shows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from odr_pyomo.declarations.search import OWN_LIBRARY, is_wide_and_short
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.objective.loss import predecessors
from odr_pyomo.problem.problem import Record
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.proposers.order import FEW
from odr_pyomo.search.terms.stage import Stage

#: Nats by which a state is likelier to have a rest point than to be a random walk.
OWN_DECAY = 2.0
#: The share of the variance of a step from one sample to the next that is put down to process noise.
DISTURBED = 0.7


def network(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """Also for a longer record of several columns, if the library has not found a term for each."""
    system, record, declared = specification.system, specification.record, specification.search.declared
    own_form = declared.keys() & {*OWN_LIBRARY, "equations", "require", "exclude", "hidden", "order", "observations"}
    count = len(specification.moving)
    if own_form or system.discrete or not (is_wide_and_short(record, count) or FEW < count > stage.size):
        return
    hyper, states = stage.hyper, stage.solution.point.states
    series = dict(zip(system.states, states.T, strict=True)) | dict(
        zip(system.inputs, hyper.record.inputs, strict=True)
    )
    series |= {column.name: record.value[record.column == c] for c, column in enumerate(system.columns)}
    targets = dict(zip(system.states, hyper.rate.tolist(), strict=True))
    sources = [*targets, *(u for u in system.inputs if np.ptp(series[u]))]
    about = {y: f"({y} - {float(f'{series[y].mean():.2g}')!r})" for y in sources}

    def alternative(description: str, factor: bool) -> Alternative:
        changes: dict[str, dict[str, Any]] = {"libraries": {}, "require": {}, "coefficient_std": {}}
        for x, rate in targets.items():
            own, size = (f"{x}*", float(np.sqrt(np.mean(series[x] ** 2)))) if factor else ("", 1.0)
            widths = {own + about[y]: rate / size / float(series[y].std()) for y in sources} | {own + "1": rate / size}
            changes["libraries"][x], changes["coefficient_std"][x] = {"terms": list(widths)}, widths
            changes["require"][x] = [own + about[x]]
        return Alternative(description, changes, -OWN_DECAY * len(targets))

    forms = [alternative("a linear network", factor=False)]
    forms += [alternative("a network of Lotka and Volterra", factor=True)] * bool(np.all(record.value >= 0))
    # From soft dynamics such a record slides into measurement noise, so process noise gets a start of its own.
    if "noise" not in declared and "dynamics_std" not in declared:
        noise = {"dynamics": {column.name: _disturbance(record, c) for c, column in enumerate(system.columns)}}
        for form in forms:
            yield Alternative(f"{form.description} with process noise", {**form.changes, "noise": noise}, form.cost)
    yield from forms


def _disturbance(record: Record, c: int) -> float:
    """The process noise of a column, as its steps show it."""
    before = predecessors(record)
    own = np.flatnonzero((record.column == c) & (before >= 0) & (record.point != record.point[before]))
    steps = record.times[record.point[own]] - record.times[record.point[own - 1]]
    return float(np.sqrt(DISTURBED * np.mean((record.value[own] - record.value[own - 1]) ** 2 / steps)))
