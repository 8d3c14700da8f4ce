"""Delayed values on whatever mesh the user gives a Pyomo.DAE model. A lag adds no point to it.

A state is continuous, and is interpolated between its two nearest points. An input may jump at any element's end, and
a history at the start. A lag later, that jump falls within an element. So each point takes their mean over the stretch
that it stands for, which keeps the integral of a jump exact.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import Any

from odr_pyomo.output.export.pyomo_time import cell_edges, nearness

#: A variable, or a history, as a function of time.
Course = Callable[[float], Any]


class PastOnPoints:
    """For the points that `time` has now."""

    def __init__(self, time: Any) -> None:
        self.points, self.edges = [float(t) for t in time], cell_edges(time)
        self.first, self.near = self.points[0], nearness(time.first(), time.last())

    def steps_back(self, t: float, lag: float, step: float, course: Course, history: Course) -> Any:
        """For a map, whose lags are whole steps."""
        k = bisect_left(self.points, t) - round(lag / step)
        return course(self.points[k]) if k >= 0 else history(self.first + k * step)

    def value(self, t: float, lag: float, course: Course, history: Course, continuous: bool) -> Any:
        """What the point `t` takes for `course`, a `lag` earlier."""
        k, then = bisect_left(self.points, t), float(t) - lag
        low, high = (edge - lag for edge in self.edges[k : k + 2])
        if high <= self.first + self.near and lag:
            return history(then)
        start = max(low, self.first)
        if continuous or high - start <= self.near:
            since = self._interpolated(max(then, self.first), course)
        else:
            since = self._mean(start, high, course)
        if start - low <= self.near:
            return since
        share = (start - low) / (high - low)
        return share * history((low + start) / 2) + (1 - share) * since

    def _interpolated(self, t: float, course: Course) -> Any:
        k = bisect_left(self.points, t - self.near)
        if self.points[k] <= t + self.near:
            return course(self.points[k])
        before, after = self.points[k - 1 : k + 1]
        share = (t - before) / (after - before)
        return (1 - share) * course(before) + share * course(after)

    def _mean(self, low: float, high: float, course: Course) -> Any:
        cells = range(bisect_right(self.edges, low) - 1, bisect_left(self.edges, high))
        overlaps = {k: min(high, self.edges[k + 1]) - max(low, self.edges[k]) for k in cells}
        overlaps = {k: length for k, length in overlaps.items() if length > self.near / len(overlaps)}
        return sum(length / sum(overlaps.values()) * course(self.points[k]) for k, length in overlaps.items())
