"""The entries of θ by name, so that a model can be carried from one library to another."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import System


def carried(values: Any, old: System, new: System, others: Any) -> Any:
    """`values` over the θ of `old`, over that of `new`. Entries that `old` lacks take theirs from `others`."""
    if old is new:
        return values
    result, place = np.array(np.broadcast_to(others, new.size), dtype=values.dtype), positions(old)
    shared = [k for k, name in enumerate(new.names) if name in place]
    result[shared] = values[[place[new.names[k]] for k in shared]]
    return result


def positions(system: System) -> dict[str, int]:
    return {name: k for k, name in enumerate(system.names)}


def carried_point(point: Point, old: System, new: System) -> Point:
    return point if old is new else Point(point.states, carried(point.theta, old, new, new.start), point.added)


@dataclass(frozen=True)
class Model:
    """A set of terms. Two are equal if their terms have the same names, whichever library holds them."""

    system: System = field(compare=False)
    active: Mask = field(compare=False)
    names: frozenset[str] = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["names"] = frozenset(self.system.names[k] for k in np.flatnonzero(self.active).tolist())

    def within(self, system: System) -> Mask | None:
        """The same model in another library, if that has all its terms."""
        active = carried(self.active, self.system, system, False)
        return active if active.sum() == len(self.names) else None
