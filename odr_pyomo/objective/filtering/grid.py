"""The times through which the filter steps, and what is known at each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import System


@dataclass(frozen=True, eq=False)
class FilterSetting:
    """What the filter takes as given, whatever the law."""

    record: Record
    #: A rough path, on the mesh of the record. Each stretch of the filter starts from it.
    guess: Floats
    #: The prior of the first states of each run, as runs × states.
    first_mean: Floats
    first_std: Floats
    #: How far each state usually is from its mean, and the range that it cannot plausibly leave.
    spread: Floats
    lower: Floats
    upper: Floats
    #: For each measurement, the variance of its errors beside that which the law gives.
    variance: Floats
    #: For each column, the probability density of a wild value. Zero allows none.
    wild: Floats


@dataclass(frozen=True, eq=False)
class FilterGrid:
    """The mesh of the record, with each step divided into steps of at most `longest`."""

    system: System
    setting: FilterSetting
    longest: float
    #: The steps that a stretch takes to forget where it started.
    memory: int

    @cached_property
    def _parts(self) -> Indices:
        """For each mesh point, the number of steps that lead to it."""
        before = np.roll(self.setting.record.steps, 1)
        return np.maximum(np.ceil(before / self.longest - 1e-6), 1).astype(np.intp)

    @cached_property
    def of_mesh(self) -> Indices:
        """The place of each mesh point."""
        return np.cumsum(self._parts) - 1

    @cached_property
    def next_mesh(self) -> Indices:
        """For each place, the mesh point that it is or that it leads to."""
        return np.repeat(np.arange(len(self._parts)), self._parts)

    @cached_property
    def steps(self) -> Floats:
        """The step that leads to each place. It is zero at the start of a run."""
        return (np.roll(self.setting.record.steps, 1) / self._parts)[self.next_mesh]

    @cached_property
    def times(self) -> Floats:
        left = self.of_mesh[self.next_mesh] - np.arange(len(self.steps))
        return self.setting.record.times[self.next_mesh] - left * self.steps

    @cached_property
    def run(self) -> Indices:
        return self.setting.record.run_of[self.next_mesh]

    @cached_property
    def _tables(self) -> Floats:
        record = self.setting.record
        tables = np.zeros((3, len(self.system.columns), len(self.steps)))
        tables[:, record.column, self.of_mesh[record.point]] = np.broadcast_arrays(
            1, record.value, self.setting.variance
        )
        return tables

    def measurements(self, places: Indices) -> tuple[Mask, Floats, Floats]:
        """Columns × `places`: whether there is a value, that value, and its given variance."""
        measured, value, variance = self._tables[:, :, places]
        return measured > 0, value, variance

    @cached_property
    def _given(self) -> list[dict[str, Floats]]:
        found, runs = [], self.setting.record.runs
        edges = np.searchsorted(self.run, np.arange(1, len(runs)))
        for back in (1 - 1e-6, 0.5, 1e-6, 0.0):
            times = self.times - back * self.steps
            own = list(zip(runs, np.split(times, edges), strict=True))
            inputs = {
                name: np.concatenate([run.signals[u](t) for run, t in own]) for u, name in enumerate(self.system.inputs)
            }
            found.append({self.system.time: times, **inputs})
        return found

    def given(self, places: Indices) -> list[dict[str, Any]]:
        """The time and the inputs at the start, the middle and the end of the step to `places`, and just after it."""
        return [{name: values[places] for name, values in stage.items()} for stage in self._given]
