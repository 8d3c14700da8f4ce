"""A force may remember the path of a measured state, and not how fast that was travelled. This is the Bouc-Wen law:

    z' = x' − beta·|x'|·z − gamma·x'·|z|

With no gamma it is Dahl's friction. z is in the units of x, and its weight is a term of x''.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.special import exprel

from odr_pyomo.declarations.courses import Course, courses_of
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
#: Within this many standard errors of zero, gamma may not pay for itself.
IN_DOUBT = 4.0


def hysteresis(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    system = stage.solution.problem.system
    for chain in chains_of(system).values() if may_add_a_state(specification, stage) else ():
        if len(chain) > 1 and chain[-1] in specification.search.open_states:
            found = None
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                found = _sketched(stage, chain)
            if found:
                yield _alternative(
                    specification, stage, _Memory(system.states[chain[0]], system.states[chain[1]], found)
                )


def without_gamma(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """Dahl's law, where the fit at `stage` has added hysteresis to `specification` and leaves its gamma in doubt."""
    solution, name = stage.solution, namer(specification)
    course = courses_of(stage.search.settings.declared).get(name("z"))
    if course and isinstance(memory := course.follow, _Memory) and len(memory.numbers) > 1:
        beta, gamma = (solution.problem.system.by_symbol[name(symbol)][0] for symbol in ("beta", "gamma"))
        if abs(solution.point.theta[gamma]) < IN_DOUBT * solution.std[gamma]:
            yield _alternative(specification, stage, replace(memory, numbers=[float(solution.point.theta[beta])]))


@dataclass(frozen=True)
class _Memory:
    """Of the state `x`, with beta and perhaps gamma."""

    x: str
    speed: str
    numbers: list[float]

    def __call__(self, record: Record, seen: Mapping[str, Floats]) -> Floats:
        return remembered(record, seen[self.x], *self.numbers)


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


def _alternative(specification: Specification, stage: Stage, memory: _Memory) -> Alternative:
    name, speed, numbers = namer(specification), memory.speed, memory.numbers
    z, beta, gamma = name("z"), name("beta"), name("gamma")
    equation = f"{speed} - {beta}*abs({speed})*{z}" + f" - {gamma}*{speed}*abs({z})" * (len(numbers) > 1)
    pairs, size = zip((beta, gamma), numbers, strict=False), 3 * float(np.abs(numbers).sum())
    parameters = {symbol: {"start": start, "prior_mean": start, "prior_std": size} for symbol, start in pairs}
    changes = with_follower(specification, stage, z, equation, parameters, Course(memory))
    law = "Bouc-Wen" if len(numbers) > 1 else "Dahl"
    return Alternative(f"{law} hysteresis in {memory.x}", changes, STRUCTURE_COST)
