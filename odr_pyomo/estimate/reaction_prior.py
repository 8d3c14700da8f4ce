"""How likely each candidate reaction is before the data."""

from __future__ import annotations

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.system import System

#: The odds that a species takes part in one more reaction, as nats against it.
REACTION_COST = 1.0


def reaction_costs(system: System) -> Floats:
    """Nats for each candidate reaction. Their odds add up to the same for each species, however many they are."""
    costs = np.array([c.reaction.cost for c in system.coefficients if c.reaction])
    species = {name for c in system.coefficients if c.reaction for name in c.reaction.changes}
    return REACTION_COST + costs + max(np.log(np.exp(-costs).sum() / len(species)), 0.0)
