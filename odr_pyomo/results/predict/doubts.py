"""Plausible models that have other terms: the rivals, and terms that are too faint for the data to rule out.

The evidence drops a term that the data do not show, since its prior is wide. Beyond the data that term may be all that
matters, as crowding does to a growth that has been seen only at its start. So half of the draws of the chosen model
get one more term of the library, at a size that the data allow. Simple terms get the most draws.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.estimate.priors import COEFFICIENT_WIDTH, structure_prior
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.formulas.functions import delay
from odr_pyomo.results.predict.draws import used_names
from odr_pyomo.results.predict.ensemble import Ensemble

#: The share of the chosen model's draws that get a faint term, from so many of the simplest.
FAINT, MOST_FAINT = 0.5, 12


@dataclass(frozen=True, eq=False)
class Other:
    """A model's share of the draws, and its Gaussian over all of θ."""

    share: float
    active: Mask
    mean: Floats
    root: Floats


@kept_on_argument
@np.errstate(all="ignore")
def other_models(findings: Findings) -> list[Other]:
    """From the quadratic about the reported fit. A parameter that only a rival uses stays where the search left it."""
    problem, system, theta = findings.problem, findings.problem.system, findings.point.theta
    prior, own = structure_prior(system), problem.active
    possible = own | _needs_nothing_new(findings)
    listed = [rival for rival in findings.rivals if possible[rival.active].all()]
    absent = np.flatnonzero(prior.optional & ~prior.grown & ~own & possible)
    simplest = absent[np.argsort(prior.each[absent], kind="stable")][:MOST_FAINT]
    wider = {k: own | (np.arange(len(own)) == k) for k in simplest.tolist()}
    wider = {k: one for k, one in wider.items() if (system.complete(one) == one).all() and not system.clashes(one)}
    # The least squares that stand for a random law are right only in its own terms.
    if findings.weight is None or findings.random_law or not (wider or listed):
        return []
    index = np.flatnonzero(np.any([own, *wider.values(), *(rival.active for rival in listed)], axis=0))
    try:
        quadratic = linearise(problem, findings.point).quadratic(index)
    except np.linalg.LinAlgError:
        return []

    def gaussian(share: float, active: Mask) -> list[Other]:
        if (minimum := quadratic.minimise(active)) is None:
            return []
        moves, root = own | system.selectable, np.zeros((len(theta), minimum.root.shape[1]))
        root[index] = minimum.root * moves[index, None]
        return [Other(share, active, np.where(moves, quadratic.scatter(minimum.theta, theta), theta), root)]

    faint = []
    for k, other in ((k, other) for k, model in wider.items() for other in gaussian(1.0, model)):
        # A term that could be as large as the whole rate is not faint. It only repeats others on these data.
        if 0 < (std := float(np.linalg.norm(other.root[k]))) < problem.prior_std[k] / COEFFICIENT_WIDTH:
            faint.append(replace(other, share=float(np.exp(min((other.mean[k] / std) ** 2 / 2, 10) - prior.each[k]))))
    rivals = [other for rival in listed for other in gaussian(rival.weight, rival.active)]
    room = FAINT * (1 - sum(other.share for other in rivals)) / (sum(other.share for other in faint) or 1.0)
    return [*rivals, *(replace(other, share=room * other.share) for other in faint)]


def _needs_nothing_new(findings: Findings) -> Mask:
    """The entries of θ whose terms hold no input and no delay that a forecast of the chosen model does without."""
    system = findings.problem.system
    inputs, delays = set(system.inputs) - used_names(findings), {*system.delays(findings.problem.active)}
    terms = (coefficient.term for coefficient in system.coefficients)
    known = [not symbol_names(term) & inputs and term.atoms(delay) <= delays for term in terms]
    return np.array(known + [True] * len(system.parameters), dtype=bool)


class Doubted(Ensemble):
    """`findings` are those of the `fitted` model, or of that on a new run. Its own hold every term of any draw."""

    def __init__(self, fitted: Findings, findings: Findings, samples: int, rng: np.random.Generator) -> None:
        super().__init__(findings, samples, rng)
        problem, relations = findings.problem, findings.problem.system.relations
        others = other_models(fitted) if samples and len(problem.active) == len(fitted.problem.active) else []
        ends, active = 1 + np.round(samples * np.cumsum([0.0, *(other.share for other in others)])), problem.active
        for other, first, last in zip(others, ends.astype(int), ends[1:].astype(int), strict=False):
            drawn = other.mean[:, None] + other.root @ rng.standard_normal((other.root.shape[1], last - first))
            slack = (relations.matrix @ drawn + relations.offset[:, None])[~relations.equal]
            allowed = (slack >= -1e-12).all(axis=0) & (drawn[problem.system.nonnegative] >= 0).all(axis=0)
            self.theta[:, first:last][:, allowed] = drawn[:, allowed]
            active = active | (other.active & allowed.any())
        if (active != problem.active).any():
            self.findings = replace(findings, problem=replace(problem, active=active))
