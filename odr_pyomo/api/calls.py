"""The public calls."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from odr_pyomo.algebraic.workspace import Edit
from odr_pyomo.api.discovery import Discovery
from odr_pyomo.checks import steady_state
from odr_pyomo.declarations.keywords import Declarations, choice, flag, positive, table, whole
from odr_pyomo.declarations.specification import specify
from odr_pyomo.errors import InputError
from odr_pyomo.estimate import fitter
from odr_pyomo.io.sources import Source, gather
from odr_pyomo.io.tables.table import STEADY_DOSES
from odr_pyomo.output.storage import result_file
from odr_pyomo.output.storage.folder import writable
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.results import diffusion
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.search import procedure, reporting, start_values
from odr_pyomo.search.plan import Plan, plan_for
from odr_pyomo.solvers.contract import Solver
from odr_pyomo.solvers.runtime.checkpoints import Checkpoints
from odr_pyomo.solvers.runtime.supervision import Supervision
from odr_pyomo.solvers.runtime.workers import Workers, one_thread
from odr_pyomo.version import __version__

if TYPE_CHECKING:
    from odr_pyomo.results.fields.analysis import FieldAnalysis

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
    """Find the differential equations behind `data`, with error bars. It returns a `Discovery`.

    `data` is a file's path, a DataFrame or a `Trajectory`; a list of them for several runs; or the path of a model
    file, whose entries the keywords then replace. No keyword is needed. For example:

        >>> import numpy as np, odr_pyomo as odr
        >>> t = np.linspace(0, 8, 100)
        >>> x = 10 / (1 + 49 * np.exp(-t)) + np.random.default_rng(0).normal(0, 0.05, 100)
        >>> result = odr.discover(odr.Trajectory(t, x, ["x"]), degree=2)
        >>> {term: round(value, 1) for term, value in result.coefficients["x"].items()}
        {'x': 1.0, 'x**2': -0.1}

    `print(result)` shows the equations, and `help(odr.Discovery)` what else a result has. It raises `InputError`
    for input that cannot be used, and `ConvergenceError` when no fit converges. Ctrl-C returns the best model so far.

    Keywords that say how files are read:

    - `time`: the time column. It is found by default.
    - `time_unit`: the unit that dates become. Default: days.
    - `run`: the column that labels the runs, or a list of those that do so together.
    - `quantity`: in a long table, the column that names what each row measures.
    - `day_first`: whether 01/02 is 1 February.
    - `decimal`: the decimal mark, "." or ",".
    - `sheet`: the sheet of a workbook.
    - `space`: the columns that give each row's place, as ["x"] or ["x", "y"]. The states are then fields, and their
      equations may hold u_x, u_xx and u_xy. Arrays on a grid and an xarray Dataset are read too.
    - `steady_doses`: in NONMEM's layout, the doses to put before one at steady state. By default, as many as it takes.

    What the columns are:

    - `states`: the columns to model. Default: all that no other keyword claims.
    - `inputs`: columns that drive the system, as ["u"], or formulas of time, as {"F": "cos(w*t)"}.
    - `interpolation`: of sampled inputs, "hold", "linear", "smooth", "bandlimited" or "denoised". By default
      the evidence chooses.
    - `hidden`: states that are never measured.
    - `order`: {"x": 2} finds an equation for x'', and 2 one for each measured state. "auto" chooses each order.
    - `errors`: {"P": "P_sd"} names the column that holds a column's error bars.
    - `angles`: columns that are measured modulo a turn. They are found by default.
    - `discrete`: whether the equations give the next value, and not the rate.
    - `doses`: {"gut": "amt"} adds each number in the column amt to the state gut.

    Which terms are candidates:

    - `degree`: all monomials of the states and inputs up to this degree.
    - `derivatives`: with `space`, the highest order of a derivative, up to 6. Default: 4.
    - `terms`: further candidates, as ["sin(x)", "monod(s)*x"].
    - `denominator`: {"degree": 2} makes each equation a ratio.
    - `libraries`: by state, its own `degree`, `terms` or `denominator`.
    - `require`: {"x": ["y"]} forces terms in.
    - `exclude`: terms to keep out, as a list or by state.
    - `alternatives`: groups of terms, of each of which a model uses one at most.
    - `families`: your own families of terms, as {"bump(v)": ["exp(-v**2)"]} or as functions.
    - `reactions`: {"A + B -> C": "k1"} declares one, and {"order": 2} makes reactions the candidates.
    - `varies`: by state, the terms whose coefficients differ from run to run as in a population.
    - `grow`: whether to look beyond the library. On unless you give `degree`, `terms` or a library.
    - `shapes`: the only shapes that growing may use, as ["monod", "sin"].
    - `without_shapes`: shapes that it may not use.

    What you know:

    - `equations`: by state, a formula. One that ends in "+ ..." has terms to discover.
    - `diffusion`: by state, g² in dx = f dt + g dW (Itô), as {"x": "s**2*x**2"}. It may end in "+ ...". By default
      its terms are found wherever there is process noise.
    - `parameters`: by name, any of `start`, `min`, `max`, `scale`, `prior_mean`, `prior_std`, `per_run`,
      `varies`, or a fixed `value`.
    - `definitions`: named formulas, as {"mu": "s/(K + s)"}.
    - `observations`: columns that are functions of the states, as {"signal": "a*x + b"}.
    - `initial`: by state, its value at the start or {"guess": 1}; and under "time", when that is.
    - `boundary`: by field, "no_flux", "periodic", or its values at the two ends. By default nothing is assumed.
    - `history`: for a delayed state or input, its value before the run.
    - `events`: as [{"time": [0, 24], "add": {"gut": 100}}], or with "set". With a "duration", it is an infusion.
      With "when": "h < 0" in place of a time, a state triggers it.
    - `derived`: formulas of the parameters to report, as {"half_life": "log(2)/k"}.
    - `units`: of columns, parameters and the time, as {"s": "mg/L", "t": "h"}. They rule out terms, and are reported.
    - `noise`: by column, a standard deviation or a table such as {"kind": "poisson"}. {"dynamics": 0} makes the
      equations exact, which is a fit by simulation error. What is not given is estimated.
    - `relations`: linear constraints, as ["coefficient[x, x] <= 0"].
    - `conserved`: quantities that stay constant, as ["S + I + R"].
    - `nonnegative`: states that stay at or above zero.

    The method:

    - `holdout`: the share of the end of each run to keep back, and to score the forecast on.
    - `starts`: the number of starts for the parameters.
    - `evaluate`: for `fit`, estimate no parameter, and report the model at its start values.
    - `effort`: the budget of work: "quick", "thorough" (default) or "exhaustive".
    - `method`: "greedy" (default), or "paper" for the published procedure.
    - `rule`: the discretisation, "integral", "radau", "central" or "weak". It is chosen by default.
    - `shared_noise`: one noise level for all columns, as in unweighted least squares.
    - `correlated`: groups of varying parameters, as [["CL", "V"]], each of which has a full covariance.
    - `dynamics_std`: how far x' may be from its equation, in place of process noise.
    - `coefficient_std`: the width of the coefficients' prior.
    - `hessian`: "gauss-newton" (default) or "full", for the evidence and the errors.

    Solving:

    - `solver`: a name from `odr-pyomo solvers`, or a `Solver`.
    - `solver_options`: passed on to it.
    - `solver_log`: whether to show its log.
    - `solver_timeout`: the seconds after which one solve is given up.
    - `edit`: a function that changes the Pyomo model before any solve.
    - `time_limit`: the seconds after which the best model so far is returned, with the warning `stopped_early`.
    - `checkpoint`: a folder in which each fit is kept, to resume from.
    - `workers`: the number of local processes.
    - `scheduler`: the address of a Dask scheduler, whose workers are used instead.
    - `seed`: the noise seed of a model file that generates its data.
    """
    return face(analyse_any(*prepare(data, options), options, holdout, complete=False))


def fit(data: Any, *, holdout: float | None = None, **options: Unpack[Options]) -> Discovery:
    """Estimate the parameters of complete equations. It returns a `Discovery`, and adds or removes no term.

    `data` is as for `discover`, or the path of a PEtab problem. For example:

        >>> import numpy as np, odr_pyomo as odr
        >>> t = np.linspace(0, 5, 30)
        >>> x = 4 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.02, 30)
        >>> result = odr.fit(odr.Trajectory(t, x, ["x"]), equations={"x": "-k*x"}, parameters={"k": {"min": 0}})
        >>> round(result.parameters["k"], 1)
        0.7

    It takes the keywords of `discover`, and raises what that does.
    """
    return face(analyse_any(*prepare(data, options), options, holdout, complete=True))


if discover.__doc__:  # not under python -OO
    fit.__doc__ = f"{fit.__doc__}\n    {discover.__doc__[discover.__doc__.index('Keywords that say') :]}"


def face(result: Analysis | FieldAnalysis) -> Discovery:
    """The public face of either kind of analysis."""
    if isinstance(result, Analysis):
        return Discovery(result)
    from odr_pyomo.api.fields import FieldDiscovery

    return FieldDiscovery(result)


def analyse_any(
    source: Source, plan: Plan, options: Mapping[str, Any], holdout: float | None, complete: bool
) -> Analysis | FieldAnalysis:
    """`analyse`, or under `space` that of a field."""
    if source.declared.get("space") is None:
        return analyse(source, plan, options, holdout, complete)
    from odr_pyomo.api import fields

    return fields.analyse(source, plan, options, holdout, complete)


def analyse(source: Source, plan: Plan, options: Mapping[str, Any], holdout: float | None, complete: bool) -> Analysis:
    """The result for what `prepare` made of `options`, scored on the `holdout`.

    Where doses at steady state had too few before them, the data are read and fitted again with more.
    """
    again, count = source.again, source.declared.get("steady_doses") or STEADY_DOSES
    while True:
        result = _analysed(source, plan, options, holdout, complete)
        if not (lacking := steady_state.doses_lacking(result.findings, source.steady) if source.steady else 0):
            return result
        if again is None or count >= steady_state.MOST_DOSES or result.stopped_early:
            return replace(result, findings=steady_state.with_warning(result.findings, count, lacking))
        count = min(count + min(lacking, 4 * count), steady_state.MOST_DOSES)
        log.info("fitting again with %d doses before each steady state", count)
        source = again(count)


def _analysed(
    source: Source, plan: Plan, options: Mapping[str, Any], holdout: float | None, complete: bool
) -> Analysis:
    chosen = {k: options[k] for k in ("solver", "solver_options", "seed") if options.get(k) is not None}
    if holdout is None:
        result = solve(source, plan, complete)
        return replace(result, settings={**result.settings, **chosen})
    from odr_pyomo.results.predict import validation

    with source.located():
        kept, held = validation.split(source.runs, source.declared, holdout)
    result = solve(replace(source, runs=kept), plan, complete)
    result = replace(result, held=held, settings={**result.settings, "holdout": holdout, **chosen})
    # A search that stopped on the first part of a long record has no state from which to forecast its end.
    ends = zip(result.findings.problem.record.runs, kept, strict=True)
    if result.stopped_early and any(run.mesh[-1] < data.t.max() for run, data in ends):
        return result
    return replace(result, holdout=validation.score_holdout(result))


def prepare(data: Any, options: Mapping[str, Any]) -> tuple[Source, Plan]:
    """Check the options and read the data."""
    plan = planned(options)
    declared = {key: value for key, value in options.items() if key in Declarations.__annotations__}
    return gather(data, declared, plan.method == "paper", options.get("seed")), plan


def planned(options: Mapping[str, Any]) -> Plan:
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
    plan = plan_for(own["solver"], own["solver_options"], bool(own["solver_log"]), own["edit"], supervision)
    return replace(plan, method=method, workers=workers)


def _workers(count: Any, scheduler: Any) -> Workers:
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"`scheduler` must be a Dask scheduler's address, as tcp://HOST:PORT, not {scheduler!r}.")
    if scheduler is not None and count is not None:
        raise InputError("`workers` counts local processes, and a `scheduler` brings its own. Give one of the two.")
    return Workers(None if count is None else whole(count, "workers", least=1, most=1024), scheduler)


def solve(source: Source, plan: Plan, complete: bool) -> Analysis:
    """The result for data that have been read."""
    if source.petab is not None:
        from odr_pyomo.api import petab_rounds

        return petab_rounds.solve(source, complete, lambda plain, whole: solve(plain, plan, whole))
    with source.located(), one_thread():
        specification = specify(source.runs, source.declared, complete=complete)
        for line in source.summary:
            log.info("%s", line, extra={"summary": True})
        with plan.workers:
            evaluates = flag(source.declared.get("evaluate", False), "evaluate")
            findings = (start_values.evaluate if evaluates else procedure.infer)(specification, plan)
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
    """The negative log evidence of a solved Pyomo `model`, from its own Jacobians and with any edits.

    `hessian` is "gauss-newton" or "full", and by default that of the result which the model came from. For example:

        >>> model = result.model  # doctest: +SKIP
        >>> SolverFactory("ipopt").solve(model)  # doctest: +SKIP
        >>> odr.evidence(model)  # doctest: +SKIP
    """
    if hasattr(model, "odr_field"):
        return float(from_model(model, hessian=hessian).to_dict()["neg_log_evidence"])
    with one_thread():
        quadratic, minimum = reporting.curvature(_solved(model, ""), _wants_full(model, hessian))
    return float(quadratic.evidence(minimum))


def from_model(model: Any, solver: str = "user", hessian: str | None = None) -> Discovery:
    """A `Discovery` from a Pyomo `model` that you have edited and solved.

    `solver` is the name to report, and `hessian` is as for `evidence`. For example:

        >>> model = result.model  # doctest: +SKIP
        >>> model.coefficient["x", "y"].fix(1)  # doctest: +SKIP
        >>> SolverFactory("ipopt").solve(model)  # doctest: +SKIP
        >>> print(odr.from_model(model))  # doctest: +SKIP
    """
    from odr_pyomo.algebraic.builder import origin

    if hasattr(model, "odr_field"):
        from odr_pyomo.api import fields

        return fields.from_model(model, solver, hessian)
    with one_thread():
        findings = reporting.assess(_solved(model, solver), _wants_full(model, hessian))
    parent = origin(model).analysis or Analysis(findings, (), {})
    diffusion.refuse_varying(
        parent.findings, "`from_model`", "The model has it fixed. Declare your change by keywords."
    )
    findings = replace(findings, adjustments=parent.findings.adjustments)
    return Discovery(Analysis(findings, parent.data, parent.settings, edited=True, held=parent.held), model)


def load(path: str | os.PathLike[str], edit: Edit | None = None) -> Discovery:
    """The `Discovery` that `save` or `--out` wrote. `path` is the file, or the folder that holds `result.json`.

    A result that was found under an `edit` needs that function again for `model`, and for nothing else. For example:

        >>> odr.load("pond/result.json").simulate(until=130)  # doctest: +SKIP
    """
    return face(result_file.load_any(path, edit))


def _wants_full(model: Any, hessian: str | None) -> bool:
    from odr_pyomo.algebraic.builder import origin

    if hessian is not None:
        return choice(hessian, ("gauss-newton", "full"), "hessian") == "full"
    return origin(model).analysis is not None and origin(model).analysis.findings.full_hessian
