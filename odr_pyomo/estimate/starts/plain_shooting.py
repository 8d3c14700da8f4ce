"""Plain shooting: SciPy's least squares around the integrator.

It is slower than `shooting`, but needs no mesh. So it also serves for delays, whose band is too wide for QR, and
where a sharp turn between two mesh points misleads that one. Where a delay has no declared history, the smoothed data
over the first lag serve as one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation import landing, mesh
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters, declared_floor
from odr_pyomo.estimate.starts.integration import integrated
from odr_pyomo.estimate.starts.shooting import Shot, likeliest_levels, shot_cost
from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Point
from odr_pyomo.simulation.stretch import first_points

#: The most evaluations, beside those for slopes; and the share of the loss or of a step that ends the fit.
MOST_STEPS, CLOSE = 40, 1e-4
#: Slopes are differences over this step, which is well above the integrator's error.
DIFFERENCE = 1e-3
#: The error, in σ, of each value where the equations cannot be integrated.
LOST = 1e6


@np.errstate(all="ignore")
def shoot_plainly(hyper: Hyperparameters, guess: Point, check: Callable[[], None]) -> Shot | None:
    """Like `shooting.shoot`. Relations among the parameters are left to the fit that follows."""
    from scipy.optimize import least_squares

    system, record = hyper.specification.system, hyper.record
    hyper = replace(hyper, slack=0 * hyper.slack, noisy=hyper.noisy & False)
    loss, index = Loss(hyper.problem(system.required)), np.flatnonzero(system.required)
    free, first = np.zeros_like(loss.known), np.intersect1d(record.edges, first_points(loss.problem))
    free[first] = ~loss.known[first]
    start, unit = guess.theta[index], np.broadcast_to(hyper.spread, free.shape)[free]
    positive, size = start > 0, np.where(start != 0, np.abs(start), 1.0)

    def coordinates(values: Floats) -> Floats:
        return np.where(positive, np.log(np.maximum(values, 0) / size), (values - start) / size)

    def point_at(z: Floats) -> Point | None:
        check()
        theta, states = guess.theta.copy(), guess.states.copy()
        theta[index] = np.where(positive, size * np.exp(z[: len(index)]), start + size * z[: len(index)])
        states[free] += unit * z[len(index) :]
        path = integrated(loss.problem, Point(states, theta))
        return None if path is None else Point(path, theta)

    def errors(z: Floats) -> Floats:
        point = point_at(z)
        return np.nan_to_num(loss.errors(point) / loss.std, nan=LOST) if point else np.full(len(loss.std), LOST)

    def slopes(z: Floats) -> Floats:
        here, steps = errors(z), DIFFERENCE * np.where(z + DIFFERENCE > upper, -1.0, 1.0)
        return np.transpose([(errors(z + row) - here) / step for row, step in zip(np.diag(steps), steps, strict=True)])

    bounds = np.array([(-np.inf, np.inf)] * len(system.coefficients) + [(p.lower, p.upper) for p in system.parameters])
    lower = np.append(coordinates(bounds[index, 0]), np.full(len(unit), -np.inf))
    upper = np.append(coordinates(bounds[index, 1]), np.full(len(unit), np.inf))
    if point_at(np.zeros(len(lower))) is None:
        return None
    end = least_squares(
        errors, np.zeros(len(lower)), slopes, (lower, upper), ftol=CLOSE, xtol=CLOSE, max_nfev=MOST_STEPS
    )
    if (point := point_at(end.x)) is None:
        return None
    hyper = replace(hyper, measurement=likeliest_levels(hyper.measurement, loss.errors(point), hyper.measurement.level))
    moved = landing.landed(system, record, point.theta, system.required, 0.02 * record.usual_step)
    point = mesh.moved(point, record, moved)
    hyper = replace(hyper, record=moved, floor=declared_floor(hyper.specification, moved)).with_prior_at(point)
    loss = Loss(hyper.problem(system.required))
    value = float(np.sum((loss.errors(point) / loss.std) ** 2)) / 2 + loss.prior(point.theta)
    return Shot(hyper, point, shot_cost(loss, value), bool(end.success))
