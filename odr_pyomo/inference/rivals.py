"""Rival models of the same data, made comparable: one rule, one mesh, and a proper prior on free starts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import mesh
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.fitting.findings import Findings
from odr_pyomo.fitting.priors import initial_cost, structure_prior
from odr_pyomo.inference.procedure import Plan, Searched, finish, infer, search
from odr_pyomo.noise.hyperparameters import declared_floor, mesh_is_fixed
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.runtime.supervision import OutOfTime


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
                found[number] = search(specification, how)
        except ConvergenceError as error:
            ends[number] = error
    meshes = [
        np.unique(np.concatenate([run.mesh for run in runs]))
        for runs in zip(*(one.hyper.record.runs for one in found.values()), strict=True)
    ]
    for number, one in found.items():
        try:
            ends[number] = finish(_remeshed(one, meshes), plans[number])
        except ConvergenceError as error:
            ends[number] = error
    return [ends[number] for number in range(len(plans))]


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
    record = replace(old, runs=tuple(runs))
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


def comparable_evidence(findings: Findings) -> float:
    """The score with a prior on each free initial value, as wide as that state's range.

    The marginal itself gives them a flat prior of unit density. That cancels between models with the same free
    starts, but would let the choice of units decide between any others.
    """
    return score(findings) + initial_cost(findings.problem, findings.point)
