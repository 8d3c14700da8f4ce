"""The public calls."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from odr_pyomo.algebraic.workspace import Edit
from odr_pyomo.api.discovery import Discovery
from odr_pyomo.declarations.keywords import Declarations, choice, positive, table, whole
from odr_pyomo.declarations.specification import specify
from odr_pyomo.errors import InputError
from odr_pyomo.fitting import fitter
from odr_pyomo.inference import procedure, simulation_error
from odr_pyomo.io.sources import Source, gather
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.runtime.checkpoints import Checkpoints
from odr_pyomo.runtime.supervision import Supervision
from odr_pyomo.runtime.workers import Workers, one_thread
from odr_pyomo.solvers.contract import Outcome, Solver
from odr_pyomo.storage import result_file
from odr_pyomo.storage.folder import writable
from odr_pyomo.version import __version__

log = logging.getLogger("odr_pyomo")

METHODS = ("greedy", "paper")


class Options(Declarations, total=False):
    """Every keyword of `discover` and `fit`."""

    solver: str | Solver | None
    solver_options: Mapping[str, Any] | None
    solver_log: bool
    method: str | None
    edit: Edit | None
    workers: int | None
    scheduler: str | None
    time_limit: float | None
    solver_timeout: float | None
    checkpoint: str | os.PathLike[str] | None
    seed: int | None


def discover(data: Any, *, holdout: float | None = None, **options: Unpack[Options]) -> Discovery:
    """Find the differential equations behind `data`.

    `data` is a path, a DataFrame or a `Trajectory`, a list of them for several runs, or the path of a model
    file. The keywords declare the library (`degree`, `terms`), what is known (`equations`, `parameters`,
    `noise`, ...) and how to solve (`solver`, `method`, `edit`). docs/api.md lists them all.
    `holdout` keeps back that share of the end of each run, and scores the forecast on it. Ctrl-C, or
    `time_limit`, returns the best model so far, with the warning `stopped_early`.

    Raises `InputError` for input that cannot be used, and `ConvergenceError` when no fit converges.
    """
    return Discovery(analyse(*prepare(data, options), options, holdout, complete=False))


def fit(data: Any, *, holdout: float | None = None, **options: Unpack[Options]) -> Discovery:
    """Estimate the parameters of complete equations. It takes what `discover` takes, and adds or removes no term."""
    return Discovery(analyse(*prepare(data, options), options, holdout, complete=True))


def analyse(
    source: Source, plan: procedure.Plan, options: Mapping[str, Any], holdout: float | None, complete: bool
) -> Analysis:
    """The result for what `prepare` made of `options`, scored on the `holdout`."""
    chosen = {k: options[k] for k in ("solver", "solver_options", "seed") if options.get(k) is not None}
    if holdout is None:
        result = solve(source, plan, complete)
        return replace(result, settings={**result.settings, **chosen})
    from odr_pyomo.predict import validation

    with source.located():
        kept, held = validation.split(source.runs, source.declared, holdout)
    result = solve(replace(source, runs=kept), plan, complete)
    result = replace(result, held=held, settings={**result.settings, "holdout": holdout, **chosen})
    # A search that stopped on the first part of a long record has no state from which to forecast its end.
    ends = zip(result.findings.problem.record.runs, kept, strict=True)
    if result.stopped_early and any(run.mesh[-1] < data.t.max() for run, data in ends):
        return result
    return replace(result, holdout=validation.score_holdout(result))


def prepare(data: Any, options: Mapping[str, Any]) -> tuple[Source, procedure.Plan]:
    """Check the options and read the data."""
    plan = planned(options)
    declared = {key: value for key, value in options.items() if key in Declarations.__annotations__}
    return gather(data, declared, plan.method == "paper", options.get("seed")), plan


def planned(options: Mapping[str, Any]) -> procedure.Plan:
    """Check the options that say how to solve. The time limit runs from now."""
    own = dict.fromkeys(Options.__annotations__) | table(options, Options.__annotations__)
    method = choice(own["method"] or "greedy", METHODS, "method")
    if own["edit"] is not None and not callable(own["edit"]):
        raise InputError(f"`edit` must be a function of the Pyomo model, not {own['edit']!r}.")
    workers = _workers(own["workers"], own["scheduler"])
    limit, timeout = (None if own[k] is None else positive(own[k], k) for k in ("time_limit", "solver_timeout"))
    folder = None if own["checkpoint"] is None else writable(own["checkpoint"], "checkpoint").absolute()
    checkpoints = None if folder is None else Checkpoints(folder, __version__)
    supervision = Supervision(checkpoints, time.time() + (limit or math.inf), timeout)
    plan = procedure.plan(own["solver"], own["solver_options"], bool(own["solver_log"]), own["edit"], supervision)
    return replace(plan, method=method, workers=workers)


def _workers(count: Any, scheduler: Any) -> Workers:
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"`scheduler` must be a Dask scheduler's address, as tcp://HOST:PORT, not {scheduler!r}.")
    if scheduler is not None and count is not None:
        raise InputError("`workers` counts local processes, and a `scheduler` brings its own. Give one of the two.")
    return Workers(None if count is None else whole(count, "workers", least=1, most=1024), scheduler)


def solve(source: Source, plan: procedure.Plan, complete: bool) -> Analysis:
    """The result for data that have been read."""
    with source.located(), one_thread():
        specification = specify(source.runs, source.declared, complete=complete)
        for line in source.summary:
            log.info("%s", line, extra={"summary": True})
        with plan.workers:
            findings = simulation_error.infer(specification, plan)
    edit = plan.searching.workspace.edit
    settings = {"method": plan.method, **source.declared}
    return Analysis(findings, source.runs, settings, edit, edited=edit is not None)


def _solved(model: Any, solver: str) -> fitter.Solution:
    solution = fitter.from_model(model, Outcome("optimal"), solver)
    if not solution.converged:
        raise InputError(
            f"The model is not solved: {solution.outcome.message}. Solve it after its last change, for example "
            "with `SolverFactory('ipopt').solve(model)`, and check that the solver reports an optimum."
        )
    return solution


def evidence(model: Any, hessian: str | None = None) -> float:
    """The negative log evidence of a solved Pyomo model, from its own Jacobians and with any edits.

    `hessian` is "gauss-newton" or "full", and by default that of the result which the model came from.
    """
    with one_thread():
        quadratic, minimum = procedure.curvature(_solved(model, ""), _wants_full(model, hessian))
    return float(quadratic.evidence(minimum))


def from_model(model: Any, solver: str = "user", hessian: str | None = None) -> Discovery:
    """An ordinary result from a Pyomo model that you have edited and solved. `solver` is the name to report."""
    from odr_pyomo.algebraic.builder import origin

    with one_thread():
        findings = procedure.assess(_solved(model, solver), _wants_full(model, hessian))
    parent = origin(model).analysis or Analysis(findings, (), {})
    return Discovery(Analysis(findings, parent.data, parent.settings, edited=True, held=parent.held), model)


def load(path: str | os.PathLike[str], edit: Edit | None = None) -> Discovery:
    """The result that `save` or `--out` wrote. `path` is the file, or the folder that holds `result.json`.

    A result that was found under an `edit` needs that function again for `model`, and for nothing else.
    """
    return Discovery(result_file.load(path, edit))


def _wants_full(model: Any, hessian: str | None) -> bool:
    from odr_pyomo.algebraic.builder import origin

    if hessian is not None:
        return choice(hessian, ("gauss-newton", "full"), "hessian") == "full"
    return origin(model).analysis is not None and origin(model).analysis.findings.full_hessian
