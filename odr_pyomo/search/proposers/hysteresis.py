"""A force may remember the path of a measured state, and not how fast that was travelled. This is the Bouc-Wen law:

    z' = x' − beta·|x'|·z − gamma·x'·|z|

With no gamma it is Dahl's friction. z is in the units of x, and its weight is a term of x''.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.special import exprel

from odr_pyomo.declarations.courses import Course
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Record
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.proposers.followers import (
    PROMISING,
    STRUCTURE_COST,
    Misfit,
    may_add_a_state,
    namer,
    with_follower,
)
from odr_pyomo.search.proposers.order import chains_of
from odr_pyomo.search.terms.stage import Stage

#: The scan of beta, per spread of x.
BETAS = np.geomspace(0.3, 30, 5)
#: The signs of z are taken from the pass before, in this many passes.
PASSES = 4


def hysteresis(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    system = stage.solution.problem.system
    for chain in chains_of(system).values() if may_add_a_state(specification, stage) else ():
        if len(chain) > 1 and chain[-1] in specification.search.open_states:
            found = None
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                found = _sketched(stage, chain)
            if found:
                yield _alternative(specification, stage, *(system.states[d] for d in chain[:2]), found)


def _sketched(stage: Stage, chain: list[int]) -> list[float] | None:
    """Beta, and gamma if it is needed. The numbers of a sketch are log beta, and gamma over beta."""
    record, x = stage.solution.problem.record, stage.solution.point.states[:, chain[0]]
    misfit = Misfit(stage, chain[-1])

    def values(numbers: Floats) -> list[float]:
        return (np.exp(numbers[0]) * np.append(1.0, numbers[1:])).tolist()

    def columns(numbers: Floats) -> list[Floats]:
        return [remembered(record, x, *values(numbers))]

    scanned = misfit.best(columns, np.log(BETAS / x.std())[:, None].tolist())
    if not misfit.explains(scanned.left, misfit.total, PROMISING):
        return None
    dahl = misfit.refined(columns, scanned.numbers)
    full = misfit.refined(columns, [*dahl.numbers, 0.0])
    best = full if misfit.explains(full.left, dahl.left, PROMISING) else dahl
    real = misfit.explains(best.left, misfit.total) and misfit.is_no_accident(columns(best.numbers))
    return values(best.numbers) if real else None


def remembered(record: Record, x: Floats, beta: float, gamma: float = 0.0) -> Floats:
    """z from zero. While no sign changes, dz/dx = 1 − k·z with a constant k, so each step has a closed form."""
    moved, z = np.append(0.0, np.diff(x)), np.zeros(len(x))
    moved[record.edges[:-1]] = 0.0
    for _ in range(PASSES if gamma else 1):
        decay = beta * np.abs(moved) + gamma * moved * np.sign(z + np.roll(z, 1))
        keep = np.exp(-decay)
        keep[record.edges[:-1]] = 0.0
        band = np.array([np.ones(len(x)), -np.roll(keep, -1)])
        z = lapack.dtbtrs(band, (moved * exprel(-decay))[:, None], uplo="L", diag="U")[0][:, 0]
    return z


def _course(name: str, numbers: list[float], record: Record, seen: Mapping[str, Floats]) -> Floats:
    return remembered(record, seen[name], *numbers)


def _alternative(specification: Specification, stage: Stage, x: str, speed: str, numbers: list[float]) -> Alternative:
    name, size = namer(specification), 3 * float(np.abs(numbers).sum())
    z, beta, gamma = name("z"), name("beta"), name("gamma")
    equation = f"{speed} - {beta}*abs({speed})*{z}" + f" - {gamma}*{speed}*abs({z})" * (len(numbers) > 1)
    pairs = zip((beta, gamma), numbers, strict=False)
    parameters = {symbol: {"start": start, "prior_mean": start, "prior_std": size} for symbol, start in pairs}
    changes = with_follower(specification, stage, z, equation, parameters, Course(partial(_course, x, numbers)))
    return Alternative(f"hysteresis in {x}", changes, STRUCTURE_COST)
