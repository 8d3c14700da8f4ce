"""A map may depend on earlier steps, as a differential equation may be of higher order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from odr_pyomo.declarations.keywords import listed
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.problem.names import unused
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.terms.stage import Stage

#: Nats for each step back, the most steps, and the most variables that the library may then have.
STEP_COST, FURTHEST, MOST_VARIABLES = 5.0, 3, 8


def earlier_steps(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """Each state and input one step further back, as variables of the library, unless the map is exact already."""
    settings, system = specification.search, stage.solution.problem.system
    if not (system.discrete and settings.grow):
        return
    measurement = stage.tuned.hyper.measurement
    # Motion that was all called noise is unexplained too.
    lost = any(10 * level**2 > measurement.series(c).value.var() for c, level in enumerate(measurement.level))
    if stage.at_target and not (
        lost or stage.hyper.found_noisy.any() or stage.beyond_library or measurement.correlation.any()
    ):
        return
    step, inputs = map_step(specification.record), settings.declared.get("inputs")
    inputs = dict(inputs) if isinstance(inputs, Mapping) else {label: label for label in listed(inputs)}
    back = 1 + max((round(float(call.args[1]) / step) for call in system.delays()), default=0)
    names = [name for name in (*system.states, *system.inputs) if name not in system.constants]
    if back <= FURTHEST and len(names) * (back + 1) <= MOST_VARIABLES:
        lag = int(back * step) if float(back * step).is_integer() else back * step
        taken = [*system.labels, *inputs, *settings.declared.get("definitions", ())]
        inputs |= {unused(f"{name}_back{back}", taken): f"delay({name}, {lag})" for name in names}
        yield Alternative(f"values {back} step{'s' * (back > 1)} back", {"inputs": inputs}, STEP_COST)
