"""The first search, under soft dynamics, from each start."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odr_pyomo.discretisation.clock import log_spaced
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.noise.tuning import gain_under
from odr_pyomo.estimate.starts import options
from odr_pyomo.estimate.starts.gaps import loosened_in_gaps
from odr_pyomo.estimate.starts.initial import AFTER_SHOOTING
from odr_pyomo.estimate.starts.integration import through_gaps
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import Visit
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.terms.first.decades import by_decades
from odr_pyomo.search.terms.greedy import Search
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")

#: The first search is made again, this much softer, where half as much would gain that many nats.
LOOSENING, WORTH_LOOSENING, MOST_LOOSENINGS = 4.0, 15.0, 3


def opening(hyper: Hyperparameters, active: Mask, starts: Sequence[Point], fitter: Fitter, workers: Workers) -> Search:
    """A search under dynamics that are soft enough.

    The first slack suits a smooth signal. One that process noise drives needs far more, and without it false terms
    grow huge in order to follow the noise.
    """
    uses = hyper.specification.search.uses
    if uses("decades") and log_spaced(hyper.record) and not options.complete(hyper.specification):
        return by_decades(hyper, starts[0], fitter)
    if uses("gap_opening") and (gapped := loosened_in_gaps(hyper)) is not hyper:
        # The rest of the record finds a model, which then leads the states through the gaps.
        found = _best(gapped, active, starts, fitter, workers).best
        active, starts = found.active, [found.point]
        if found.converged:
            starts = [
                through_gaps(found.problem, found.point, np.any(np.atleast_2d(gapped.floor > hyper.floor), axis=1))
            ]
    search = _best(hyper, active, starts, fitter, workers)
    if scheme_of(hyper.record).stiff and not hyper.softened(by=AFTER_SHOOTING + 1):  # shooting has held them tight
        return search
    for _ in range(MOST_LOOSENINGS if hyper.estimated.any() and uses("softer_opening") else 0):
        if not gain_under(_looser(hyper, LOOSENING / 2), hyper, search.best) > WORTH_LOOSENING:
            break
        log.info("softening the dynamics")
        hyper = _looser(hyper, LOOSENING)
        search = _best(hyper, active, starts, fitter, workers)
    return search


def _looser(hyper: Hyperparameters, factor: float) -> Hyperparameters:
    return replace(hyper, slack=hyper.slack * np.where(hyper.estimated, factor, 1.0))


def _best(hyper: Hyperparameters, active: Mask, starts: Sequence[Point], fitter: Fitter, workers: Workers) -> Search:
    """The best of the searches from `starts`. Under a quick effort, the first start that converges will do."""
    if len(starts) == 1 or not hyper.specification.search.uses("every_start"):
        for start in starts[:2]:
            search = _from(start, hyper, active, fitter)
            if search.best.converged:
                break
    else:
        if workers.requested:
            ends = workers.map(_ends, starts, hyper, active, fitter.for_worker())
            fitter.budget.used += sum(end.work for end in ends)
        else:
            ends = _ends(starts, hyper, active, fitter)
        _, active, point, path, _ = min(ends, key=lambda end: end.rank)
        search = Search(fitter, hyper, fitter.fit(hyper.problem(active), point), path=path)
    if search.best.laplace is None or search.best.outcome.status == "infeasible":
        raise ConvergenceError(f"No fit converged. {search.best.outcome.advice}")
    return search


class _End(NamedTuple):
    rank: tuple[float, float]
    active: Mask
    point: Point
    path: list[Visit]
    work: int


def _ends(starts: Sequence[Point], hyper: Hyperparameters, active: Mask, fitter: Fitter) -> list[_End]:
    ends = []
    for start in starts:
        before, search = fitter.budget.used, _from(start, hyper, active, fitter)
        best, work = search.best, fitter.budget.used - before
        ends.append(_End((best.score, best.evidence), best.active, best.point, search.path, work))
    return ends


def _from(start: Point, hyper: Hyperparameters, active: Mask, fitter: Fitter) -> Search:
    log.info("fitting %d terms", np.count_nonzero(active[: len(hyper.specification.system.coefficients)]))
    # The first model only has to show the way, so it gets few iterations unless that leads nowhere.
    search = Search(fitter, hyper, fitter.fit(hyper.problem(active), start, tolerance=1.0, limit=15))
    if not search.run().converged:
        search = Search(fitter, hyper, fitter.fit(search.best.problem, search.best.point), path=search.path)
        search.run()
    return search
