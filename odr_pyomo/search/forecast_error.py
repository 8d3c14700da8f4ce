"""How well a fit forecasts its own record over a few time scales, from the states that it has estimated.

The evidence weighs forecasts of one step. On a filtered record each further derivative sharpens those, even where it
leaves the equations nothing to say about the motion itself.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.problem.problem import Fit
from odr_pyomo.simulation.budget import Allowance
from odr_pyomo.simulation.stretch import first_points, followed, own_equations

#: The forecasts that are made, and the relative error of a step of each.
FORECASTS, TOLERANCE = 16, 1e-4


@np.errstate(all="ignore")
def forecast_error(solution: Fit, horizon: float) -> float:
    """The median rms error, as a share of the columns' spreads. It is one at most, which is as good as a constant."""
    problem, record = solution.problem, solution.problem.record
    spreads = np.array([record.value[record.column == c].std() for c in range(len(problem.system.columns))])
    run, times, columns = record.run_of[record.point], record.times[record.point], problem.system.columns
    room = (record.point >= first_points(problem)[run]) & (times + horizon <= record.times[record.edges[1:] - 1][run])
    if not len(starts := np.unique(record.point[room])):
        return 1.0
    firsts, errors = starts[np.linspace(0, len(starts) - 1, FORECASTS).astype(int)].tolist(), []
    equations = {r: own_equations(solution, r, [c.expression for c in columns]) for r in set(record.run_of[firsts])}
    for first in firsts:
        own = equations[record.run_of[first]]
        scored = (run == record.run_of[first]) & (record.point > first) & (times <= record.times[first] + horizon)
        span = record.times[first : record.point[scored].max(initial=first + 1) + 1]
        rough = Allowance(float(span[-1]), 20_000 + 50 * len(span), 5000), TOLERANCE
        states = followed(own, solution.point.states[first], span, own.scale, rough=rough)[0]
        if len(states) < len(span) or not scored.any():
            errors.append(1.0)
            continue
        forecast = own.observe(span, states.T)[record.column[scored], record.point[scored] - first]
        units = (forecast - record.value[scored]) / spreads[record.column[scored]]
        errors.append(float(np.fmin(np.sqrt(np.mean(units**2)), 1.0)))
    return float(np.median(errors))
