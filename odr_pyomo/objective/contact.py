"""Bounds on the states, where many points rest on them.

A few are best held exactly, at a cost that grows with the cube of their number. Many are held by springs instead. A
spring on an entry is one more measurement of it, at the bound, so it changes Σ and X̂ and leaves S banded. Every
entry beyond its bound gets a spring, the others lose theirs, and the springs are stiffened as that set settles.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.arrays import Floats, Mask

Model = TypeVar("Model")

#: Beyond this many points of contact, springs are cheaper.
MOST_HELD_EXACTLY = 24
#: The variance of a spring, as a share of that which gives its entry its scale: from the softest to the last.
SPRINGS = (1e3, 1e1, 1e-1, 1e-3, 1e-5)
#: Factorisations for each stiffness but the last, and for that.
ROUNDS, LAST_ROUNDS = 2, 8


def touching(loss: Loss, states: Floats) -> Mask:
    """The entries that are on a bound or beyond it."""
    system, near = loss.problem.system, 1e-7 * loss.problem.state_std
    return ((states <= system.state_lower + near) | (states >= system.state_upper - near)) & ~loss.known


def with_measurements(loss: Loss, precision: Floats, value: Floats) -> Loss:
    """`loss` with each entry of X also measured as `value`, where that `precision` is above zero."""
    more, added = copy.copy(loss), precision > 0
    more.precision = loss.precision + precision
    total = np.where(added, more.precision, 1.0)
    more.mean = np.where(added, value + loss.precision * (loss.mean - value) / total, loss.mean)
    more.covariance = np.where(added, np.minimum(1 / total, loss.covariance), loss.covariance)
    more.scatter = loss.scatter + float(np.sum(loss.precision * precision / total * (loss.mean - value) ** 2)) / 2
    return more


def held_by_springs(
    loss: Loss, start: Floats, free: Floats, solve: Callable[[Loss], tuple[Model, Floats]]
) -> tuple[Model, Mask]:
    """What `solve` gives under the right springs, and where those are. It also returns the states that it finds.

    The search begins from the contacts of `start` where they are many, and else from the `free` solution.
    """
    system = loss.problem.system
    warm = np.count_nonzero(touching(loss, start)) > MOST_HELD_EXACTLY
    states, found = start if warm else free, None
    for share in SPRINGS[-2:] if warm else SPRINGS:
        for _ in range(LAST_ROUNDS if share == SPRINGS[-1] else ROUNDS):
            contact = touching(loss, states)
            bound = np.where(
                states - system.state_lower < system.state_upper - states, system.state_lower, system.state_upper
            )
            try:
                model, states = solve(
                    with_measurements(loss, contact / (share * loss.reference), np.where(contact, bound, 0.0))
                )
            except np.linalg.LinAlgError:
                if found is None:
                    raise
                return found
            found = model, contact
            if np.array_equal(touching(loss, states), contact):
                break
    assert found is not None
    return found
