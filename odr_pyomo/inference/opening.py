"""The first search, under soft dynamics, from each start."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odr_pyomo.errors import ConvergenceError
from odr_pyomo.inference.conditions import Conditions
from odr_pyomo.inference.findings import Visit
from odr_pyomo.inference.gaps import blindfolded
from odr_pyomo.inference.parallel import Workers
from odr_pyomo.inference.route import Route
from odr_pyomo.inference.search import Search
from odr_pyomo.inference.tuning import gain_under
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.problem import Point

log = logging.getLogger("odr_pyomo")

#: The first search is made again, this much softer, where half as much would gain that many nats.
LOOSENING, WORTH_LOOSENING, MOST_LOOSENINGS = 4.0, 15.0, 3


def opening(conditions: Conditions, active: Mask, starts: Sequence[Point], route: Route, workers: Workers) -> Search:
    """A search under dynamics that are soft enough.

    The first slack suits a smooth signal. One that process noise drives needs far more, and without it false terms
    grow huge in order to follow the noise.
    """
    if (blind := blindfolded(conditions)) is not conditions:
        # The rest of the record finds a model, which then leads the states through the gaps.
        found = _best(blind, active, starts, route, workers).best
        active, starts = found.active, [found.point]
    search = _best(conditions, active, starts, route, workers)
    for _ in range(MOST_LOOSENINGS if conditions.estimated.any() else 0):
        if not gain_under(_looser(conditions, LOOSENING / 2), conditions, search.best) > WORTH_LOOSENING:
            break
        log.info("softening the dynamics")
        conditions = _looser(conditions, LOOSENING)
        search = _best(conditions, active, starts, route, workers)
    return search


def _looser(conditions: Conditions, factor: float) -> Conditions:
    return replace(conditions, slack=conditions.slack * np.where(conditions.estimated, factor, 1.0))


def _best(conditions: Conditions, active: Mask, starts: Sequence[Point], route: Route, workers: Workers) -> Search:
    """The best of the searches from `starts`. Where fits are dear, the first start that converges will do."""
    if len(starts) == 1 or not route.thorough:
        for start in starts[:2]:
            search = _from(start, conditions, active, route)
            if search.best.converged:
                break
    else:
        if workers.requested:
            ends = workers.map(_ends, starts, conditions, active, route.for_worker())
        else:
            ends = _ends(starts, conditions, active, route)
        _, active, point, path = min(ends, key=lambda end: end[0])
        search = Search(route, conditions, route.fit(conditions.problem(active), point), path=path)
    if search.best.laplace is None or search.best.outcome.status == "infeasible":
        raise ConvergenceError(f"No fit converged. {search.best.outcome.advice}")
    return search


def _ends(
    starts: Sequence[Point], conditions: Conditions, active: Mask, route: Route
) -> list[tuple[tuple[float, float], Mask, Point, list[Visit]]]:
    searches = (_from(start, conditions, active, route) for start in starts)
    return [((s.best.score, s.best.evidence), s.best.active, s.best.point, s.path) for s in searches]


def _from(start: Point, conditions: Conditions, active: Mask, route: Route) -> Search:
    log.info("fitting %d terms", np.count_nonzero(active[: len(conditions.specification.system.coefficients)]))
    # The first model only has to show the way, so it gets few iterations unless that leads nowhere.
    search = Search(route, conditions, route.fit(conditions.problem(active), start, tolerance=1.0, limit=15))
    if not search.run().converged:
        search = Search(route, conditions, route.fit(search.best.problem, search.best.point), path=search.path)
        search.run()
    return search
