"""What the search needs of either discretisation, once it has been set up for the data."""

from __future__ import annotations

from typing import Protocol

from odr_pyomo.objective.fields.contract import FieldLoss
from odr_pyomo.objective.fields.problem import Expansion
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.grid import Grid
from odr_pyomo.problem.problem import Point

#: The smoothed fields are sampled at about this many points, for the sizes of terms.
SAMPLED = 4000
#: The least noise that is assumed, as a share of the field's spread. Below it the errors of the differences, and of
#: whatever made the data, would be taken for terms.
LEAST_NOISE = 0.003


class FieldScheme(Protocol):
    #: For some runs, the places whose values were not used.
    set_aside: list[tuple[int, Floats]]
    #: The number of single values that were not used.
    outliers: int

    @property
    def noise(self) -> Floats:
        """The rms standard deviation of each field's errors."""

    def sample(self, names: set[str]) -> tuple[dict[str, Floats], dict[int, Floats]]:
        """The smoothed value of each of `names` at some points, and there the rate of each state with an equation."""

    def loss(self) -> FieldLoss:
        """The one that ranks the models."""

    def smooth_states(self, number: int) -> Grid:
        """The states of one run, by a smoother that knows nothing of the equations."""

    def refined(self, here: Expansion) -> tuple[FieldLoss, Point]:
        """The loss for the reported fit and a start on it, given the best fit so far."""

    def states(self, here: Expansion) -> tuple[Grid, ...]:
        """The estimate of every state in each run."""
