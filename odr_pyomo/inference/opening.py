"""The first search, under soft dynamics, from each start."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from odr_pyomo.errors import ConvergenceError
from odr_pyomo.inference.conditions import Conditions
from odr_pyomo.inference.findings import Visit
from odr_pyomo.inference.parallel import Workers
from odr_pyomo.inference.route import Route
from odr_pyomo.inference.search import Search
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.problem import Point

log = logging.getLogger("odr_pyomo")


def opening(conditions: Conditions, active: Mask, starts: Sequence[Point], route: Route, workers: Workers) -> Search:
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
