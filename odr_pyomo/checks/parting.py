"""Where rival laws that fit alike part from each other, and so where to measure next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.objective.evaluation import NUMPY, given_values, translate
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import Findings, Rival
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.formulas.functions import delay
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers.embedded import Embedded

#: Two rates have parted where they differ by this share of the rate's rms on the data.
APART = 0.1
#: A variable is followed beyond its data by this many times their range.
BEYOND = 2.0


@dataclass(frozen=True, eq=False)
class Parting:
    """The rate of `state` along `variable` under both models, with the other variables at their medians."""

    rival: Rival
    state: str
    variable: str
    #: The least and the greatest value of the variable on the data.
    seen: tuple[float, float]
    values: Floats
    chosen: Floats
    other: Floats
    apart: Mask

    def in_words(self) -> str:
        low, high = self.seen
        below, above = (self.values[self.apart & side] for side in (self.values < low, self.values > high))
        if (self.apart & (self.values >= low) & (self.values <= high)).any():
            return f"Their rates of {self.state} differ by {APART:.0%} within the data's range of {self.variable}."
        places = [f"below {v:.3g}" for v in below[-1:]] + [f"above {v:.3g}" for v in above[:1]]
        if not places:
            return f"Their rates of {self.state} stay within {APART:.0%} of each other well beyond the data."
        return f"Their rates of {self.state} part by over {APART:.0%} where {self.variable} is {' or '.join(places)}."


@np.errstate(all="ignore")
def parting(findings: Findings, rival: Rival) -> Parting | None:
    """Fit the rival, and find the rate and the variable along which it differs most. None if it does not fit."""
    problem, system, point = findings.problem, findings.problem.system, findings.point
    start = Point(point.states, np.where(rival.active | ~system.selectable, point.theta, 0.0))
    # From the chosen model's states, one Gauss-Newton step is a regression for the rival's coefficients.
    soft = replace(problem, active=rival.active, process_noise=0 * problem.process_noise, tangent=None)
    solution = Fitter(Embedded()).fit(soft, start, limit=40)
    if not solution.converged:
        return None
    models = ((point.theta, problem.active), (solution.point.theta, rival.active))
    sides = [system.right_hand_side(theta, active) for theta, active in models]
    states = dict(zip(system.states, point.states.T, strict=True))
    names = [given_values(system, problem.record, theta) | states for theta, _ in models]
    medians = [{name: np.median(values) for name, values in own.items()} for own in names]
    changed = {
        system.candidates[int(k)][0] for k in np.flatnonzero((rival.active != problem.active) & system.selectable)
    }
    best, most = None, 0.0
    for d in sorted(changed):
        if any(symbol_names(side[d]) - names[0].keys() for side in sides) or (sides[0][d] + sides[1][d]).has(delay):
            continue
        size = float(np.sqrt(np.mean(np.square(translate(sides[0][d])(names[0], NUMPY))))) or 1.0
        used = symbol_names(sides[0][d]) | symbol_names(sides[1][d])
        for name in (name for name in (*system.states, *system.inputs, system.time) if name in used):
            low, high = float(np.min(names[0][name])), float(np.max(names[0][name]))
            least = low - BEYOND * (high - low)
            least = max(least, min(low, 0.0)) if low > -0.03 * (high - low) else least
            values = np.linspace(least, high + BEYOND * (high - low), 301)
            chosen, other = (
                np.broadcast_to(translate(side[d])(own | {name: values}, NUMPY), values.shape)
                for side, own in zip(sides, medians, strict=True)
            )
            gaps = np.nan_to_num(np.abs(chosen - other) / size, posinf=0.0)
            if gaps.mean() > most:
                most = gaps.mean()
                best = Parting(rival, system.states[d], name, (low, high), values, chosen, other, gaps > APART)
    return best
