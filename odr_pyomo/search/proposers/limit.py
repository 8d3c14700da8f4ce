"""An input may act through a hidden state that has a limit, as a tank that overflows or an actuator with end stops.

    x' = (u − x)/T − R·max(x − x_max, 0) + R·max(x_min − x, 0)

So x is in the units of u: it is the input that would hold the state where it is. R is a quick, fixed rate, and what
spills over a limit is a candidate term too. The rival to beat is the same lag with no limit.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.declarations.courses import Course, courses_of
from odr_pyomo.declarations.keywords import listed
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Record
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.proposers.followers import STRUCTURE_COST, Misfit, Sketch, may_add_a_state, namer, with_follower
from odr_pyomo.search.proposers.order import FEW
from odr_pyomo.search.terms.stage import Stage

#: R, per step between samples. On a precise record the state's excess over its limit then still shows. A rate that many
#: times quicker needs the stiff rule and a dearer search, so it is tried only once a limit leads.
SPILL, SHARPER = 2.0, 10.0
#: The scan has this many lags, from two steps to a quarter of a run. Its limits cut off these shares of the course.
LAGS, CUT_OFF = 6, np.array([0.05, 0.2, 0.4])
#: The upper limit and the lower one.
SIDES = {1: "max", -1: "min"}

Sides = tuple[int, ...]


def hidden_limit(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """For the input and the equation where it leaves least."""
    system, equations = stage.solution.problem.system, specification.search.open_states
    inputs = [u for u, values in zip(system.inputs, specification.record.inputs, strict=True) if np.ptp(values)]
    inputs = [u for u in inputs if u not in system.constants]
    if not (inputs and may_add_a_state(specification, stage)) or len(equations) > FEW:
        return
    step, found = specification.record.usual_step, list[tuple[float, _Lag]]()
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for misfit in (Misfit(stage, d) for d in equations):
            found += filter(None, (_sketched(misfit, source, step) for source in inputs))
    if found:
        yield _alternative(specification, stage, min(found, key=lambda pair: pair[0])[1])


def sharper_limit(specification: Specification, _: Stage) -> Iterator[Alternative]:
    declared = specification.search.declared
    for x, course in courses_of(declared).items():
        if isinstance(lag := course.follow, _Lag) and not lag.sharp:
            sharp = replace(lag, rate=SHARPER * lag.rate, sharp=True)
            equation = declared["equations"][x].replace(f" {lag.rate:g}*max", f" {sharp.rate:g}*max")
            changes = {
                "equations": {**declared["equations"], x: equation},
                "initial": {**declared["initial"], x: {"guess": Course(sharp)}},
            }
            yield Alternative("a sharper limit", changes, rereads=True)


@dataclass(frozen=True)
class _Lag:
    """The numbers of the equation, and x at the start of the first run."""

    source: str
    lag: float
    first: float
    limits: Mapping[int, float]
    rate: float
    sharp: bool = False

    def held(self, record: Record, drive: Floats) -> Floats:
        """x between hard limits. Each run starts as far from its input as the first does."""
        low, high = self.limits.get(-1, -np.inf), self.limits.get(1, np.inf)
        keep, starts = np.roll(np.exp(-record.steps / self.lag), 1), record.edges[:-1]
        gain = (1 - keep) * (drive + np.roll(drive, 1)) / 2
        keep[starts], gain[starts] = 0.0, drive[starts] + self.first - drive[0]
        x, course = 0.0, []
        for a, b in zip(keep.tolist(), gain.tolist(), strict=True):
            x = a * x + b
            x = high if x > high else low if x < low else x
            course.append(x)
        return np.array(course)

    def columns(self, record: Record, drive: Floats) -> list[Floats]:
        """x, and the spill over each limit: the inflow that does not raise x, at the limit and next to it."""
        x = self.held(record, drive)
        spill = (drive - x) / self.lag - np.gradient(x) / np.gradient(np.cumsum(np.roll(record.steps, 1)))
        near = {side: np.convolve(x == limit, np.ones(3), "same") > 0 for side, limit in self.limits.items()}
        return [x, *(np.maximum(side * spill, 0) * there for side, there in near.items())]

    def __call__(self, record: Record, seen: Mapping[str, Floats]) -> Floats:
        """x, with the excess over a limit at which as much spills as flows in."""
        x = self.held(record, drive := seen[self.source])
        return x + np.isin(x, list(self.limits.values())) * (drive - x) / (1 + self.rate * self.lag)


def _sketched(misfit: Misfit, source: str, step: float) -> tuple[float, _Lag] | None:
    """One limit or both, if they explain much, and what they leave.

    The numbers of a sketch are log T, and then the first value and each limit in spreads of the input.
    """
    record = misfit.problem.record
    drive = record.inputs[misfit.problem.system.inputs.index(source)]
    unit, rate = float(drive.std()), float(f"{SPILL / step:.1g}")

    def lag(sides: Sides, numbers: Sequence[float] | Floats) -> _Lag:
        first, *limits = (unit * float(number) for number in numbers[1:])
        return _Lag(source, float(np.exp(numbers[0])), first, dict(zip(sides, limits, strict=True)), rate)

    def best_of(sides: Sides, scan: list[list[float]]) -> Sketch:
        def columns(numbers: Floats) -> list[Floats]:
            return lag(sides, numbers).columns(record, drive)

        return misfit.refined(columns, misfit.best(columns, scan).numbers)

    def scan(sides: Sides) -> list[list[float]]:
        shares = 0.5 + np.outer(0.5 - CUT_OFF, sides)
        return [[*start, *cut] for start, x in zip(starts, courses, strict=True) for cut in np.quantile(x, shares)]

    longest = max(float(np.ptp(run.mesh)) for run in record.runs)
    starts = [[own, drive[0] / unit] for own in np.linspace(np.log(2 * step), np.log(longest / 4), LAGS)]
    courses = [lag((), start).held(record, drive) / unit for start in starts]
    found: dict[Sides, Sketch] = {(): best_of((), starts), (1, -1): best_of((1, -1), scan((1, -1)))}
    # One limit also starts from where two have ended, so that the second cannot win by a luckier start.
    for side, other in ((1, -1), (-1, -2)):
        found[side,] = best_of((side,), [*scan((side,)), np.delete(found[1, -1].numbers, other).tolist()])
    best: Sides = ()
    for sides in (min((1,), (-1,), key=lambda each: found[each].left), (1, -1)):
        best = sides if misfit.explains(found[sides].left, found[best].left) else best
    limited = lag(best, found[best].numbers)
    free = [rival.held(record, drive) for rival in (lag((), found[()].numbers), replace(limited, limits={}))]
    real = best and misfit.is_no_accident(limited.columns(record, drive), free)
    return (found[best].left, limited) if real else None


def _alternative(specification: Specification, stage: Stage, lag: _Lag) -> Alternative:
    system, name = stage.solution.problem.system, namer(specification)
    x, time, spread = name("x"), name("T"), float(stage.hyper.record.inputs[system.inputs.index(lag.source)].std())
    parameters = {time: {"start": lag.lag, "min": 0.0, "prior_mean": lag.lag, "prior_std": 2 * lag.lag}}
    equation, spills = f"({lag.source} - {x})/{time}", []
    for side, limit in lag.limits.items():
        parameters[at := name(f"{x}_{SIDES[side]}")] = {"start": limit, "prior_mean": limit, "prior_std": spread}
        spills.append(f"max({x} - {at}, 0)" if side > 0 else f"max({at} - {x}, 0)")
        equation += f" {'-' if side > 0 else '+'} {lag.rate:g}*{spills[-1]}"
    changes = with_follower(specification, stage, x, equation, parameters, Course(lag))
    changes["terms"] = [*listed(specification.search.declared.get("terms")), *spills]
    return Alternative(f"a hidden state with a limit after {lag.source}", changes, STRUCTURE_COST)
