"""Rival models of the same data, made comparable: one rule, one mesh, and a proper prior on free starts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import mesh
from odr_pyomo.discretisation.elements import on_union
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.noise.hyperparameters import TIGHTEST_DRIFT, declared_floor, mesh_is_fixed
from odr_pyomo.estimate.priors import initial_cost, structure_prior
from odr_pyomo.estimate.scales import has_default_prior
from odr_pyomo.estimate.starts.options import may_change_rule
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import Findings, ResultWarning
from odr_pyomo.problem.problem import Problem, Record
from odr_pyomo.search.plan import Plan
from odr_pyomo.search.procedure import infer, search
from odr_pyomo.search.race import Race
from odr_pyomo.search.reporting import Searched, finish
from odr_pyomo.solvers.runtime.supervision import OutOfTime

#: A ranking is doubted that changes when the default priors are this many times wider, or narrower.
PRIOR_DOUBT = 10.0


def on_one_mesh(
    specifications: Sequence[Specification],
    plans: Sequence[Plan],
    contexts: Sequence[Callable[[], AbstractContextManager[None]]],
) -> list[Findings | ConvergenceError]:
    """Each rival's findings on the union of the meshes that each needs, or why it has none.

    Each is searched inside its context. If stopped, each gives its best so far, and one that has not begun
    goes as far as its first model.
    """
    with ExitStack() as stack:
        for how in plans:
            stack.enter_context(how.workers)
        try:
            return _in_full(specifications, plans, contexts)
        except (KeyboardInterrupt, OutOfTime) as stop:
            if not any(how.searching.supervision.best for how in plans):
                raise
            for how in plans:
                how.searching.supervision.end(stop)
        ends: list[Findings | ConvergenceError] = []
        for specification, how in zip(specifications, plans, strict=True):
            try:
                ends.append(infer(specification, how))
            except ConvergenceError as error:
                ends.append(error)
        return ends


def _in_full(
    specifications: Sequence[Specification],
    plans: Sequence[Plan],
    contexts: Sequence[Callable[[], AbstractContextManager[None]]],
) -> list[Findings | ConvergenceError]:
    found: dict[int, Searched] = {}
    ends: dict[int, Findings | ConvergenceError] = {}
    for number, (specification, how, context) in enumerate(zip(specifications, plans, contexts, strict=True)):
        try:
            with context():
                searched = search(Race(specification.without("diffusion", "for_simulation", "linear_rival"), how))
            assert isinstance(searched, Searched)  # those challengers are not judged by an evidence on a mesh
            found[number] = searched
        except ConvergenceError as error:
            ends[number] = error
    for number, one in zip(found, _comparable(list(found.values())), strict=True):
        try:
            ends[number] = finish(one, plans[number])
        except ConvergenceError as error:
            ends[number] = error
    return _with_doubt([ends[number] for number in range(len(plans))], specifications)


def _comparable(found: Sequence[Searched]) -> list[Searched]:
    """On one mesh. The stiff rule's evidence does not depend on its mesh, unless there is process noise."""
    records = [one.hyper.record for one in found]
    if not any(scheme_of(record).stiff for record in records):
        runs = zip(*(record.runs for record in records), strict=True)
        meshes = [np.unique(np.concatenate([run.mesh for run in same])) for same in runs]
        return [_remeshed(one, meshes) for one in found]
    if not any(one.hyper.noisy.any() for one in found):
        return list(found)
    free = [scheme_of(one.hyper.record).stiff or may_change_rule(one.hyper.specification) for one in found]
    return [_on(one, on_union(one.hyper.record, records)) if may else one for one, may in zip(found, free, strict=True)]


def _with_doubt(
    ends: list[Findings | ConvergenceError], specifications: Sequence[Specification]
) -> list[Findings | ConvergenceError]:
    """With a warning on the best model, if another would be best under somewhat wider or narrower default priors."""
    fits = {number: end for number, end in enumerate(ends) if isinstance(end, Findings)}
    scores = {number: comparable_evidence(findings, specifications[number]) for number, findings in fits.items()}
    for factor, word in ((PRIOR_DOUBT, "wider"), (1 / PRIOR_DOUBT, "narrower")) if fits else ():
        others = {number: scores[number] + under_wider_priors(fits[number], factor) for number in fits}
        best, other = min(scores, key=scores.__getitem__), min(others, key=others.__getitem__)
        if others[other] < others[best] - 0.1:
            message = (
                f"The ranking depends on the parameters' default priors. Were they {PRIOR_DOUBT:g} times {word}, the "
                f"model that is {scores[other] - scores[best]:.1f} nats behind would come first. Declare `prior_std` "
                "for the parameters that the models do not share, or measure more."
            )
            warnings = (*fits[best].warnings, ResultWarning("prior_dependent", message))
            return [replace(fits[best], warnings=warnings) if n == best else end for n, end in enumerate(ends)]
    return ends


def under_wider_priors(findings: Findings, factor: float) -> float:
    """The change in −log evidence when each parameter's default prior is `factor` times as wide."""
    problem = findings.problem
    own = (has_default_prior(problem.system) & (findings.std > 0))[problem.active]
    std, extra = problem.prior_std[problem.active][own], factor**-2 - 1
    offset = (findings.point.theta - problem.prior_mean)[problem.active][own] / std
    stretch = np.eye(len(std)) + extra * findings.covariance[np.ix_(own, own)] / std / std[:, None]
    spread = np.linalg.slogdet(stretch)[1] + extra * offset @ np.linalg.solve(stretch, offset)
    return float(len(std) * np.log(factor) + spread / 2)


def _remeshed(found: Searched, meshes: Sequence[np.ndarray]) -> Searched:
    hyper, old = found.hyper, found.hyper.record
    if mesh_is_fixed(hyper.specification):
        return found
    runs = []
    for run, union in zip(old.runs, meshes, strict=True):
        # Rivals may start at different times, and may place the same point with different rounding.
        new = union[(union > run.mesh[0]) & (union < run.mesh[-1]) & ~run.in_break(union)]
        after, tiny = np.searchsorted(run.mesh, new), 1e-3 * np.diff(run.mesh).min()
        new = new[np.minimum(run.mesh[after] - new, new - run.mesh[after - 1]) > tiny]
        runs.append(replace(run, mesh=np.union1d(run.mesh, new[np.diff(new, prepend=-np.inf) > tiny])))
    return _on(found, replace(old, runs=tuple(runs)))


def _on(found: Searched, record: Record) -> Searched:
    hyper, old = found.hyper, found.hyper.record
    floor = declared_floor(hyper.specification, record)
    if hyper.specification.noise.dynamics_std is None and isinstance(hyper.floor, np.ndarray):
        floor = np.abs(mesh.carried(hyper.floor, old, record))
    hyper = replace(hyper, record=record, floor=floor)
    return replace(found, hyper=hyper, point=mesh.moved(found.point, old, record))


def score(findings: Findings) -> float:
    """The negative log evidence as the search ranks by it: with the exact volume term and the prior on terms."""
    problem, scale = findings.problem, findings.problem.prior_std
    sizes = findings.point.theta / scale, (findings.std / scale) ** 2
    prior = structure_prior(problem.system).cost(problem.active, np.arange(len(scale)), *sizes)
    return findings.evidence + volume_correction(problem, findings.point) + prior


def comparable_evidence(findings: Findings, specification: Specification) -> float:
    """The score with a prior on each estimated slack, and one as wide as its state on each free initial value.

    The marginal itself gives initial values a flat prior of unit density. That cancels between models with the same
    free starts, but would let the choice of units decide between any others.
    """
    slacks = specification.search.worth_a_noise_model * _loose(findings.problem, specification).sum()
    return score(findings) + initial_cost(findings.problem, findings.point) + float(slacks)


def _loose(problem: Problem, specification: Specification) -> Mask:
    """The states that stray from their equations by far more than the data could show, and not as declared."""
    noise, record = specification.noise, problem.record
    live = record.steps > 0
    slack = np.median(problem.dynamics_std[live] * np.sqrt(record.steps[live, None]), axis=0)
    drift = slack * np.sqrt(len(specification.record.times) * record.steps.sum()) / len(record.runs)
    return np.isnan(noise.process) & (noise.dynamics_std is None) & (drift > 10 * TIGHTEST_DRIFT * problem.state_std)
