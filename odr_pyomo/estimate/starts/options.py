"""Which rule a problem begins under, and whether its first trajectory is smoothed data or an integrator's."""

from __future__ import annotations

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.estimate.noise.hyperparameters import mesh_is_fixed

#: Beyond this product of a step and a rate of decay, the default rule's evidence is off by 0.07 nats a row.
STIFF = 1.0
#: A search, or a long record, changes rule only where no mesh that it can afford would do.
VERY_STIFF = 8.0
#: With more sample times than this, a record whose states are all measured needs no integrator to start.
LONG = 5000
#: With fewer values than this in a column of a run, a smooth curve through them says little.
SPARSE = 30


def complete(specification: Specification) -> bool:
    """Whether there are no terms to choose."""
    system = specification.system
    return not (system.selectable & ~system.required).any() and not specification.search.grow


def may_change_rule(specification: Specification) -> bool:
    """A rule that the user has named stays, and so does one under a σdt that is declared row by row."""
    named = "rule" in specification.search.declared or specification.record.rule.name != "integral"
    if specification.system.delays():  # their wide band has no orthogonal factorisation
        return False
    return not named and not mesh_is_fixed(specification) and specification.search.uses("stiff_rule")


def stiffness_borne(specification: Specification) -> float:
    """The product of a step and a rate of decay beyond which the stiff rule takes over."""
    return STIFF if complete(specification) and len(specification.record.times) <= LONG else VERY_STIFF


def may_integrate(specification: Specification) -> bool:
    """Whether the model is one that an integrator can follow, under a rule that shooting can use."""
    stiff = scheme_of(specification.record).stiff and not mesh_is_fixed(specification)
    system = specification.system
    delayed = bool(system.delays()) and not (system.discrete or mesh_is_fixed(specification))
    follows = stiff or delayed or may_change_rule(specification)
    return complete(specification) and follows and (specification.noise.may_be_exact or exact(specification))


def shoots_quickly(specification: Specification) -> bool:
    """Whether a shot solves the discrete equations. Otherwise each of its slopes costs an integration."""
    return not specification.system.delays()


def exact(specification: Specification) -> bool:
    """Whether the dynamics are declared to be exact."""
    noise = specification.noise
    if isinstance(noise.dynamics_std, np.ndarray):
        return not noise.dynamics_std.any() and not np.nan_to_num(noise.process).any()
    return noise.dynamics_std is None and bool(np.all(noise.process == 0))


def sparse(specification: Specification) -> bool:
    record = specification.record
    return len(record.value) < SPARSE * len(record.runs) * len(specification.system.columns)


def integrates(specification: Specification, stiff: bool, pinned: bool) -> bool:
    """Whether to begin by shooting. `pinned` says that there are hidden states, and first values for them all."""
    uses = specification.search.uses
    if not (may_integrate(specification) and uses("integrated_start")):
        return False
    if not uses("smoothed_start"):
        return True
    if not shoots_quickly(specification):  # it is kept for a second try
        return False
    if len(specification.record.times) > LONG:
        return stiff and pinned
    return stiff or (pinned and exact(specification))


def with_first_trajectory(specification: Specification, integrated: bool) -> Specification:
    """With the other source of a first trajectory switched off."""
    return specification.without("smoothed_start" if integrated else "integrated_start")
