"""Small problems with every σ given by hand, each of which exercises one feature of the loss."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

from odr_pyomo import Trajectory
from odr_pyomo.declarations.specification import specify
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.solvers.choice import choose

NOISE = 0.05
#: The candidates of the predator-prey system below, and its coefficients.
TERMS = ["x", "y", "x*y"]
TRUTH = {("x", "x"): 1.0, ("x", "x*y"): -1.0, ("y", "y"): -0.8, ("y", "x*y"): 0.6}


def simulate(slopes, start, times):
    return solve_ivp(slopes, (times[0], times[-1]), start, t_eval=times, rtol=1e-11, atol=1e-12, method="DOP853").y.T


def prey(times, start=(2.0, 0.5)):
    return simulate(lambda _, s: [s[0] - s[0] * s[1], 0.6 * s[0] * s[1] - 0.8 * s[1]], start, times)


def noisy_prey(count=25, start=(2.0, 0.5), seed=0, until=6.0):
    times = np.linspace(0, until, count)
    errors = NOISE * np.random.default_rng(seed).normal(size=(count, 2))
    return Trajectory(times, prey(times, start) + errors, names=["x", "y"])


def noisy_lorenz(count, noise=0.05, seed=0):
    times = 0.01 * np.arange(count)
    clean = simulate(
        lambda _, s: [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 * s[2] / 3], [-8, 8, 27], times
    )
    errors = noise * clean.std() * np.random.default_rng(seed).normal(size=clean.shape)
    return Trajectory(times, clean + errors, names=["x", "y", "z"])


def by_hand(runs, starts=None, *, std=NOISE, dynamics=0.03, process=0.0, correlation=0.0, prior=3.0, **declared):
    """A problem and a point near its optimum. `starts` gives the states of each run on its mesh."""
    declared = declared if "equations" in declared else {"terms": TERMS, **declared}
    specification = specify(runs, declared)
    system, record = specification.system, specification.record
    shape = (len(record.times), len(system.states))
    steps = np.where(record.steps > 0, record.steps, np.inf)[:, None]
    weights = [TRUTH.get((system.states[c.state], c.name), 0.0) for c in system.coefficients]
    theta = np.array([*weights, *(parameter.start for parameter in system.parameters)])
    problem = Problem(
        system=system,
        record=record,
        active=system.complete(theta != 0),
        measurement_std=np.full(len(record.value), std, dtype=float),
        correlation=np.full(len(system.columns), correlation, dtype=float),
        dynamics_std=np.hypot(np.full(shape, dynamics), np.asarray(process) / np.sqrt(steps)),
        process_noise=np.full(shape[1], process, dtype=float),
        state_std=np.full(shape[1], np.mean(std)),
        prior_mean=np.where(system.selectable, 0.0, 0.9 * theta),
        prior_std=np.full(system.size, prior, dtype=float),
        marginal=scheme_of(record).marginal,
    )
    states = np.vstack(starts or [prey(run.mesh) for run in record.runs])
    return problem, Point(np.where(np.isnan(record.known), states, record.known), theta)


def _changed(change, **keywords):
    run = noisy_prey()
    times, values = change(run.t.copy(), run.x.copy())
    return by_hand([Trajectory(times, values, names=["x", "y", "total"][: values.shape[1]])], **keywords)


def _gap(times, values):
    values[8:13, 0] = values[11:15, 1] = np.nan
    return times, values


def _replicates(times, values):
    return np.append(times, times[[3, 3, 10]]), np.vstack([values, values[[3, 3, 10]] + [[0.04], [-0.06], [0.05]]])


def _total(times, values):
    clean = prey(times)
    total = 1.3 * clean[:, 0] + clean[:, 1] ** 2 + NOISE * np.random.default_rng(1).normal(size=len(times))
    total[5:8] = np.nan
    return times, np.column_stack([values, total])


def _two_runs(**keywords):
    runs = [noisy_prey(16, until=4.0), noisy_prey(13, (1.0, 1.5), seed=1, until=3.0)]
    return by_hand(runs, [prey(runs[0].t), prey(runs[1].t, (1.0, 1.5))], **keywords)


def _array_sigmas():
    rng = np.random.default_rng(2)
    std, dynamics, prior = (rng.uniform(0.5, 2, shape) for shape in (50, (25, 2), 6))
    return by_hand([noisy_prey()], std=NOISE * std, dynamics=0.03 * dynamics, prior=3 * prior)


_SATURATING = {"x": "a*x - x*y**n", "y": "0.6*x*y - d*y/(1 + exp(-5*n))"}
_PARAMETERS = {"a": {"start": 1.0}, "n": {"start": 1.0}, "d": {"start": 0.8}}
_OBSERVED = {"observations": {"total": "c*x + y**2"}, "parameters": {"c": {"start": 1.3}}}

CASES = {
    "plain": lambda: by_hand([noisy_prey()]),
    "uneven": lambda: _changed(lambda t, x: (np.delete(t, [2, 7, 8, 19]), np.delete(x, [2, 7, 8, 19], axis=0))),
    "central": lambda: by_hand([noisy_prey()], rule={"name": "central", "order": 4}),
    "weak": lambda: by_hand([noisy_prey()], rule={"name": "weak", "window": 9}),
    "two runs": _two_runs,
    "gap": lambda: _changed(_gap),
    "replicates": lambda: _changed(_replicates),
    "known start": lambda: by_hand([noisy_prey()], initial={"x": 2.0}),
    "hidden": lambda: _changed(
        lambda t, x: (t, x[:, :1]), hidden=["y"], equations=_SATURATING, parameters=_PARAMETERS, prior=0.3
    ),
    "nonlinear parameter": lambda: by_hand([noisy_prey()], equations=_SATURATING, parameters=_PARAMETERS),
    "parameter by run": lambda: _two_runs(
        equations=_SATURATING, parameters={**_PARAMETERS, "n": {"start": 1.0, "per_run": True}}
    ),
    "observation": lambda: _changed(_total, **_OBSERVED),
    "correlated": lambda: by_hand([noisy_prey()], correlation=[0.5, 0.0]),
    "correlated observation": lambda: _changed(_total, correlation=[0.0, 0.3, 0.4], **_OBSERVED),
    "process noise": lambda: by_hand([noisy_prey()], process=[0.05, 0.0]),
    "process noise and parameters": lambda: by_hand(
        [noisy_prey()], process=0.05, dynamics=0.0, equations=_SATURATING, parameters=_PARAMETERS
    ),
    "hard": lambda: by_hand([noisy_prey()], dynamics=0.0),
    "array sigmas": _array_sigmas,
}


@cache
def case(name):
    return CASES[name]()


def fitted(problem, start, solver="embedded", edit=None):
    solution = Fitter(choose(solver), edit).fit(problem, start, 0.0, 300)
    assert solution.converged, solution.outcome
    return solution


@cache
def solved(name):
    return fitted(*case(name))


def jolted(problem, point, seed):
    """A random model with some more terms, and a random point near `point`."""
    rng = np.random.default_rng(seed)
    active = problem.system.complete(problem.active | (rng.random(problem.system.size) < 0.5))
    states = point.states + NOISE * rng.normal(size=point.states.shape) * np.isnan(problem.record.known)
    theta = point.theta + 0.05 * rng.normal(size=len(point.theta)) * active
    return replace(problem, active=active), Point(states, theta)
