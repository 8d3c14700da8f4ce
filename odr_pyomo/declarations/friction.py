"""`friction(v, push, limit)`: dry friction that sticks, as in v' = push − friction(v, push, μ).

It is the force that would stop the body within a moment τ, as far as its limit allows:

    clip(push + v/τ, −limit, limit)

So a body at rest stays there until the push exceeds the limit. Unlike μ·sign(v) this is continuous, and nothing
chatters.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import Family
from odr_pyomo.problem.formulas.functions import CALLABLE

#: τ, as a share of the usual step between samples. The data cannot show a quicker stop.
MOMENT = 0.2


def friction_family(times: Sequence[Floats]) -> Family:
    def friction(*arguments: sp.Expr) -> list[sp.Expr]:
        if len(arguments) != 3:
            raise InputError(
                "friction() takes the speed, the other forces and its limit, as in '-k*x - friction(v, -k*x, mu)'."
            )
        steps = np.concatenate([np.diff(np.unique(t)) for t in times])
        (speed, push, limit), rate = arguments, sp.Float(f"{1 / MOMENT / np.median(steps):.1g}")
        return [CALLABLE["clip"].sympy(push + rate * speed, -limit, limit)]

    return friction
