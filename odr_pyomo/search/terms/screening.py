"""Which candidates of a large library are worth an exact look."""

from __future__ import annotations

import numpy as np

from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.objective.linalg.span import span_of
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Indices

#: Up to this many candidates are all whitened at every look.
LARGEST_WHITENED_WHOLE = 200
#: Otherwise each equation offers this many beside its active terms.
PER_EQUATION = 6


@np.errstate(all="ignore")
def shortlist(solution: Solution) -> Indices:
    """The active entries of θ, and the candidates that promise most.

    A candidate's gradient needs no whitening: it is its term against the multipliers. Its curvature is taken
    as the part of the term that the active terms of its equation do not explain.
    """
    problem, system = solution.problem, solution.problem.system
    count = len(system.coefficients)
    # A grown term whose parameters no fit has set is the business of the next screen.
    idle = structure_prior(system).grown & ~problem.active
    idle[:count] &= (system.uses & ~problem.active[count:]).any(axis=1)
    if count <= LARGEST_WHITENED_WHOLE or system.nonnegative.any():  # a reaction is in several equations
        return np.flatnonzero(~idle)
    here = linearise(problem, solution.point)
    terms = {term: m for m, term in enumerate(dict.fromkeys(c.term for c in system.coefficients))}
    values = np.empty((len(terms), here.loss.count))
    for term, m in terms.items():
        values[m] = here.evaluation(term)
    values[~np.isfinite(values).all(axis=1)] = 0.0
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    gradient = values @ (here.loss.operators.average.T @ here.step.multipliers[:, : here.loss.states])
    state, term_of = np.array([(c.state, terms[c.term]) for c in system.coefficients]).T
    chosen = problem.active | (np.arange(system.size) >= count)
    for d in np.unique(state):
        own = np.flatnonzero(state == d)
        basis = span_of(values[term_of[own[problem.active[own]]]].T)
        unexplained = 1 - np.sum((values @ basis) ** 2, axis=1)
        out = own[~problem.active[own]]
        promise = gradient[term_of[out], d] ** 2 / (unexplained[term_of[out]] + 1e-9)
        chosen[out[np.argsort(-promise)[:PER_EQUATION]]] = True
    return np.flatnonzero(chosen & ~idle)
