"""A first trajectory that obeys the equations: integrated from the first states, on a mesh that resolves it."""

from __future__ import annotations

import numpy as np

from odr_pyomo.fitting.findings import Findings
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.first_values import condition_points
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.simulation.budget import Budget
from odr_pyomo.simulation.equations import Equations
from odr_pyomo.simulation.single import Single
from odr_pyomo.simulation.walk import walk
from odr_pyomo.solvers.contract import Outcome

#: Newton's method on the discrete equations finishes the job.
TOLERANCE = 1e-5
#: The evaluations of f that one run may take, beside a hundred for each mesh point.
MOST_EVALUATIONS = 100_000
#: Errors are relative down to this share of the first guess at a state's size, which may be decades off.
SMALLEST = 1e-3


@np.errstate(all="ignore")
def integrated(problem: Problem, guess: Point) -> Floats | None:
    """The states on the mesh, from those of `guess` at the start of each run. None where the integration fails."""
    system, record = problem.system, problem.record
    states, nothing = _meeting_conditions(problem, guess), np.zeros(0)
    guess, none = Point(states.copy(), guess.theta), np.zeros(system.size, dtype=bool)
    model = Findings(
        problem, guess, nothing, 0.0, "", Outcome("failed"), nothing, none, nothing, nothing, none.nonzero()[0]
    )
    for r, (run, span) in enumerate(zip(record.runs, record.spans, strict=True)):
        equations = Equations(model, guess.theta, r, dict(zip(system.inputs, run.signals, strict=True)))
        budget = Budget(float(run.mesh[-1]), MOST_EVALUATIONS + 100 * len(run.mesh), 5000)
        longest = float(np.diff(run.mesh).max()) if equations.may_hide_pulses else np.inf
        integrator = Single(
            equations, states[span.start, :, None], SMALLEST * equations.scale, budget, TOLERANCE, longest
        )
        blocks = list(walk(equations, integrator, float(run.mesh[0]), run.mesh))
        if sum(map(len, blocks)) < len(run.mesh):
            return None
        states[span][1:] = np.concatenate(blocks)[1:, :, 0]
    return states if np.isfinite(states).all() else None


def _meeting_conditions(problem: Problem, guess: Point) -> Floats:
    """The states of `guess`, with the first ones that a condition settles found by Newton's method."""
    system, record, states = problem.system, problem.record, guess.states.copy()
    formulas, size = [condition.expression for condition in system.conditions], len(system.states)
    held = condition_points(problem)
    settled = np.array([system.states.index(condition.state) for condition in system.conditions], dtype=np.intp)
    for _ in range(30 if formulas else 0):
        here, moved = Evaluation(system, record, Point(states, guess.theta), problem.active, formulas), 0.0
        for n in record.edges[:-1][held[record.edges[:-1]].any(axis=1)]:
            own = np.flatnonzero(held[n])
            slopes, values = here.by_state[size + own][:, settled[own], n], here.values[n, size + own]
            if np.isfinite(slopes).all() and np.isfinite(values).all():
                states[n, settled[own]] -= (step := np.linalg.lstsq(slopes, values)[0])
                moved = max(moved, np.abs(step).max() / (np.abs(states[n, settled[own]]).max() + 1e-300))
        if moved < 1e-8:
            break
    return states
