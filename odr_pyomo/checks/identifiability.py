"""What the data cannot fix: parameters, hidden states, and candidates that are collinear on the trajectory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from odr_pyomo.declarations.noise import Noise
from odr_pyomo.estimate.priors import FAR_FROM_ZERO, structure_prior
from odr_pyomo.estimate.starts.scaling import free_scales
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import Findings, ResultWarning
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.system import System

#: An estimate is not identifiable when more than this share of its variance is set by wide priors.
PRIOR_SHARE = 0.5
#: A collinearity is reported when it takes no more candidates than this, or than there are states.
FEW = 3
MOST_COMPARED = 150
#: However noisy the data, a relation must hold to this share of the term. However clean, rounding allows no less.
LOOSEST, TIGHTEST = 0.02, 3e-5


def assess(
    findings: Findings, here: Linearisation, noise: Noise | None, edited: bool
) -> tuple[Mask, list[ResultWarning]]:
    """The entries of θ that the data do not fix, and the warnings."""
    problem, loss, covariance = findings.problem, here.loss, findings.covariance
    system, index = problem.system, np.flatnonzero(problem.active)
    vague = problem.prior_std[index] ** -2 * ~system.informed[index]
    loose = np.zeros(system.size, dtype=bool)
    loose[index] = covariance**2 @ vague > PRIOR_SHARE * covariance.diagonal()
    # One that only leans on such a parameter can still be known well.
    loose &= findings.std > PRIOR_SHARE * np.abs(findings.point.theta)
    # Between bounds that are closer than its error, the data tell no value from another.
    ranges = [np.inf] * len(system.coefficients) + [p.upper - p.lower for p in system.parameters]
    loose |= (findings.std > ranges) & ~system.informed
    # An unmeasured entry's large variance acts as a wide prior too, on whatever it must move along with.
    unmeasured, loose_states = np.flatnonzero((loss.precision == 0) & ~loss.known), np.zeros(loss.states, dtype=bool)
    if len(unmeasured):
        sensitivity, wide = here.state_sensitivity(), loss.covariance.ravel()[unmeasured]
        shared = sensitivity @ covariance
        loose[index] |= (1 / wide) @ shared[unmeasured] ** 2 > PRIOR_SHARE * covariance.diagonal() + 1e-300
        for d in np.setdiff1d(np.arange(loss.states), system.direct):
            entries = np.unique(np.linspace(0, loss.count - 1, 7).astype(np.intp)) * loss.states + d
            columns = here.state_covariance(entries) + shared @ sensitivity[entries].T
            variance, size = columns[entries, np.arange(len(entries))], np.mean(here.point.states[:, d] ** 2)
            held = (1 / wide) @ columns[unmeasured] ** 2 + shared[entries] ** 2 @ vague * (variance > size / 4)
            loose_states[d] = np.any((held > PRIOR_SHARE * variance) & (variance > problem.state_std[d] ** 2))
    found = list(_collinear(findings, here))
    scaled_states, scaled = free_scales(system, problem.record, problem.active, noise)
    if not edited:
        loose, loose_states = loose | scaled, loose_states | scaled_states
    elif scaled_states.any():
        message = (
            f"Rescaling {_named(system, scaled, scaled_states)} leaves the declared model as it is. Unless your edit "
            "fixes that scale, their values mean nothing."
        )
        found.insert(0, ResultWarning("unidentifiable", message))
    if loose.any() or loose_states.any():
        message = (
            f"The data cannot fix {_named(system, loose, loose_states)}: other values fit equally well. Give one of "
            "them a known value or a prior, state an initial value, or measure more."
        )
        found.insert(0, ResultWarning("unidentifiable", message))
    return loose, found


def _named(system: System, entries: Mask, states: Mask) -> str:
    hidden = [f"the hidden state {system.states[d]}" for d in np.flatnonzero(states)]
    return ", ".join([*(system.names[k] for k in np.flatnonzero(entries)), *hidden])


@np.errstate(all="ignore")
def _collinear(findings: Findings, here: Linearisation) -> Iterator[ResultWarning]:
    """A term that a few other candidates of its equation reproduce to within what the data can tell."""
    problem, system = findings.problem, findings.problem.system
    rows = np.unique(np.linspace(0, here.loss.count - 1, 400).astype(np.intp))
    noise = np.median(problem.state_std / np.maximum(here.point.states.std(axis=0), problem.state_std))
    tolerance = min(3 * noise * np.sqrt(len(system.columns) / len(problem.record.value)), LOOSEST)
    linear = structure_prior(system).degree <= 1
    # Terms from beyond the library imitate one another by design. They are weighed as rivals.
    undeclared = structure_prior(here.problem.system).undeclared
    # Far from zero, x is nearly a constant and x² nearly linear, which is no relation among the states.
    states = here.point.states
    offsets = np.where(np.abs(states.mean(axis=0)) > FAR_FROM_ZERO * states.std(axis=0), states.mean(axis=0), 0.0)
    centred = here.loss.evaluate(replace(here.point, states=states - offsets)) if offsets.any() else here.evaluation

    def on_rows(term: sp.Expr) -> Floats:
        evaluation = centred if offsets.any() and term.is_polynomial() else here.evaluation
        return np.broadcast_to(evaluation(term), here.loss.count)[rows]

    for d in range(len(system.states)):
        own = [k for k, c in enumerate(system.coefficients) if c.state == d and not (c.reaction or undeclared[k])]
        own = [k for k in own if system.coefficients[k].follows is None]
        own = sorted(own, key=lambda k: not problem.active[k])[:MOST_COMPARED]
        values = np.array([on_rows(system.coefficients[k].term) for k in own])
        sizes = np.linalg.norm(values.reshape(len(own), len(rows)), axis=1)
        usable = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
        if len(usable) < 2 or len(rows) < 2 * FEW:
            continue
        own, values = [own[i] for i in usable], values[usable] / sizes[usable, None]
        most, simple = max(FEW, len(system.states)), np.flatnonzero(linear[own])
        # A relation among the states themselves is the plainest, and spreads to all their products. Powers of a
        # short stretch imitate one another, so a relation among those must hold far more closely.
        trials = [(j, simple, 1.0) for j in simple.tolist() if problem.active[own].any()]
        trials += [(j, np.arange(len(own)), 1 / 30) for j in np.flatnonzero(problem.active[own]).tolist()]
        for j, among, strictness in trials:
            # A term that varies little is close to the constant, but that alone is no relation.
            room = strictness * max(tolerance * values[j].std() * np.sqrt(len(rows)), TIGHTEST) + 1e-7
            if others := among[_few_that_explain(values[among], int(np.searchsorted(among, j)), room, most)].tolist():
                names = sorted((to_text(system.coefficients[own[i]].term) for i in (j, *others)), key=len)
                yield ResultWarning(
                    "unidentifiable",
                    f"The candidates {', '.join(names)} are collinear on these data, as under a conserved quantity, "
                    "so other terms could give the same rates. Add a run that breaks the relation, or leave out one "
                    "of the states or terms.",
                )
                return


def _few_that_explain(values: Floats, j: int, room: float, most: int) -> list[int]:
    """Up to `most` rows of `values` whose combination is within `room` of row `j`, by a greedy choice from each row."""
    gram = values @ values.T
    everything = np.delete(np.arange(len(gram)), j)
    full = np.linalg.solve(gram[np.ix_(everything, everything)] + 1e-12 * np.eye(len(everything)), gram[everything, j])
    if gram[j, j] - gram[j, everything] @ full > room**2:
        return []
    best: list[int] = []
    for first in everything:
        chosen, left = [int(first)], gram
        while len(chosen) <= (len(best) - 1 if best else most):
            left = left - np.outer(left[chosen[-1]], left[chosen[-1]]) / left[chosen[-1], chosen[-1]]
            if left[j, j] <= room**2:
                best = chosen
                break
            gains = np.where(left.diagonal() > 1e-12, left[j] ** 2 / np.maximum(left.diagonal(), 1e-12), 0.0)
            gains[j] = 0.0
            if not gains.any():
                break
            chosen = [*chosen, int(np.argmax(gains))]
    return best
