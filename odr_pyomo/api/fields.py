"""What `discover` and `fit` do under `space`, and the result that they then return."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np
import sympy as sp

from odr_pyomo.api.discovery import Discovery
from odr_pyomo.declarations.fields.specification import check_size_for_pyomo, specify_field
from odr_pyomo.declarations.keywords import READING_KEYS, Declarations, table
from odr_pyomo.errors import InputError
from odr_pyomo.io.sources import Source, read_runs
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.findings import LINES, WEAK
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.results import tables
from odr_pyomo.results.fields import display, forecast, summary, validation
from odr_pyomo.results.fields.analysis import FieldAnalysis
from odr_pyomo.results.fields.forecast import Field
from odr_pyomo.results.plain import plain
from odr_pyomo.results.tables import Estimate
from odr_pyomo.search.fields import procedure
from odr_pyomo.search.plan import Plan
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.runtime.workers import one_thread

log = logging.getLogger("odr_pyomo")

INHERITED = ("coefficients", "parameters", "warnings", "model", "save")


def analyse(
    source: Source, plan: Plan, options: Mapping[str, Any], holdout: float | None, complete: bool
) -> FieldAnalysis:
    """As `calls.analyse`. With a named `solver` or an `edit`, every fit is made on the Pyomo model."""
    if plan.method != "greedy" or source.petab is not None:
        raise InputError("`space` works with the default `method` only, and not with a PEtab problem.")
    on_pyomo, declared = not isinstance(plan.searching.solver, Embedded), source.declared
    for key in ("solver_options", "solver_log", "solver_timeout"):
        if options.get(key) and not on_pyomo and (options.get("solver") is None or key == "solver_timeout"):
            raise InputError(f'With `space`, `{key}` needs a named solver. Add one, such as solver="ipopt".')
    if on_pyomo and declared.get("rule") == WEAK:
        raise InputError(
            f'A field\'s Pyomo model, which `solver` and `edit` need, has the `rule` "{LINES}". Leave it out.'
        )
    with source.located(), one_thread(), plan.workers:
        kept, held = (source.runs, ()) if holdout is None else validation.split(source.runs, holdout)
        specification = specify_field(kept, declared, complete)
        if on_pyomo:
            check_size_for_pyomo(specification := replace(specification, rule=LINES))
        for line in source.summary:
            log.info("%s", line, extra={"summary": True})
        chosen = {key: options.get(key) for key in ("solver", "solver_options", "edit")} | {"holdout": holdout}
        settings = {**declared, **plain({key: value for key, value in chosen.items() if value is not None})}
        result = FieldAnalysis(procedure.infer(specification, plan), kept, settings, held, edit=options.get("edit"))
        return replace(result, holdout=validation.score(result, held, range(len(held)), None)) if held else result


def from_model(model: Any, solver: str, hessian: str | None) -> FieldDiscovery:
    """The terms' probabilities are not worked out again."""
    from odr_pyomo.estimate.fields import on_pyomo

    if hessian is not None:
        raise InputError("`hessian` does not work with `space`. Leave it out.")
    (result, prior), fit = model.odr_origin.analysis, None
    on_pyomo.refuse_changed(model, *on_pyomo.EQUATIONS)
    with one_thread(), np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            fit = on_pyomo.from_model(model, Outcome("optimal"), solver, prior)
        if fit is None or not fit.converged:
            raise InputError(
                "The model is not solved. Solve it after its last change, and check that it is at an optimum."
            )
        findings = procedure.assess(fit, None, {}, ())
    settings = {**result.settings, "edit": "from_model"}
    return FieldDiscovery(
        replace(result, findings=findings, settings=settings, holdout=None, provenance=None, edit=None), model
    )


class FieldDiscovery(Discovery):
    """Partial differential equations with their errors, as `discover` and `fit` return them under `space`.

    It has `verdict`, `grade`, `equations`, `coefficients`, `parameters`, `estimates`, `noise`, `warnings`, `free_run`,
    `edges`, `to_dict`, `denoised`, `simulate`, `score`, `plot`, `write_report`, `save`, `to_latex`, `to_sympy`,
    `to_pyomo` and `model`. Any other member of a `Discovery` raises `InputError`.
    """

    _analysis: FieldAnalysis  # type: ignore[assignment]

    def __init__(self, analysis: FieldAnalysis, model: Any = None) -> None:
        self._analysis, self._model = analysis, model

    @property
    def equations(self) -> dict[str, sp.Expr]:
        """Each state's right-hand side, with every number filled in. Each derivative in it is of one field."""
        return summary.equations(self._analysis.findings)

    @property
    def estimates(self) -> Any:
        """A DataFrame of the coefficients, the parameters and the noise levels."""
        noise = (Estimate(f"noise[{name}]", "noise", name, None, level, None) for name, level in self.noise.items())
        return tables.estimates([*tables.law_rows(self.to_dict()), *noise])

    @property
    def free_run(self) -> dict[str, dict[str, Any]]:
        """For each field, the `rmse` and `r2` of a run from the first profile. Free edges follow the data."""
        return dict(validation.free_run(self._analysis)["columns"])

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for JSON."""
        return summary.as_dict(self._analysis)

    def denoised(self, run: str | int | None = None) -> Field:  # type: ignore[override]
        """The estimate of every state, on the data's grid or on the mesh. `run` is a name or a position."""
        return Field.of(self._analysis.findings, self._analysis.findings.states[self._analysis.run_number(run)])

    def simulate(  # type: ignore[override]
        self,
        until: float | None = None,
        *,
        step: float | None = None,
        times: Sequence[float] | Floats | None = None,
        start: Mapping[str, Any] | str | None = None,
        start_time: float | None = None,
        boundary: Any = None,
        run: str | int | None = None,
        samples: int = 0,
        seed: int = 0,
    ) -> Field:
        """Forecast up to the time `until`, or at `times`, on the places of `denoised`.

        It starts from the denoised field at the end of `run`, or at `start_time`. `start` gives a field's profile, as
        an array, a formula of space or "measured", and then the start is the first of `times`, or the run's first
        time. `boundary` is as for `fit`, and by default the fit's. Within the times of the data it may be "measured".
        With `samples`, so many draws of the coefficients give a 95% band.
        """
        when = {"until": until, "step": step, "times": times, "start": start, "start_time": start_time}
        field = forecast.simulate(self._analysis, self._analysis.run_number(run), boundary, samples, seed, when)
        for message in field.messages:
            log.warning("%s", message)
        return field

    def score(
        self, data: Any, *, like: str | int | None = None, boundary: Any = None, **reading: Any
    ) -> dict[str, Any]:
        """Each field's rms error and R² when the equations forecast new `data`.

        Data that begin just after the fitted run `like` are forecast from its end, and others from their own first
        profile, smoothed. An edge with no `boundary` follows the data. The other keywords say how to read a file.
        """
        findings = self._analysis.findings
        given = {key: own for key, own in self._analysis.settings.items() if key in READING_KEYS}
        given |= {"states": [findings.system.labels[name] for name in findings.space.fields]} | table(
            reading, READING_KEYS
        )
        runs = read_runs(data if isinstance(data, list | tuple) else [data], cast(Declarations, given)).runs
        with one_thread():
            return validation.score(self._analysis, runs, [self._analysis.run_number(like)] * len(runs), boundary)

    def to_latex(self, errors: bool = True) -> str:
        """The equations and the parameters as amsmath's `aligned`, with or without errors."""
        return display.latex(self._analysis.findings, errors)

    def to_sympy(self, run: str | int | None = None) -> list[sp.Eq]:
        """The equations, with each field a function of time and space."""
        findings = self._analysis.findings
        space, sides = (
            findings.space,
            summary.equations(findings, None if run is None else self._analysis.run_number(run)),
        )
        point = sp.symbols(space.coordinates)
        functions = [sp.Function(name)(*point) for name in space.fields]
        names = {
            sp.Symbol(n): functions[j].diff(*zip(point, own, strict=True)) for n, (j, own) in space.derivatives.items()
        }
        tops = (state for state in findings.system.states if state not in findings.system.rates.values())
        return [sp.Eq(names[sp.Symbol(state)].diff(point[0]), sides[state].xreplace(names)) for state in tops]

    def to_pyomo(  # type: ignore[override]
        self, time: Any = None, *, places: int | None = None, boundary: Any = None, run: str | int | None = None
    ) -> Any:
        """The equations as a Pyomo.DAE model in time and space, not yet discretised and with no objective.

        It has `time`, a set for each axis under its name, `state[name, t, x]`, `dynamics`, and the mutable
        `coefficient` and `parameter`. An axis has its `places` points already: difference it with the scheme "CENTRAL"
        and `nfe=len(m.x) - 1`. The first profile is yours to fix, and so is an edge that has no `boundary`.
        """
        from odr_pyomo.algebraic.importing import import_pyomo

        import_pyomo()
        from odr_pyomo.output.export.pyomo_field import to_pyomo

        findings = self._analysis.findings
        return to_pyomo(
            findings, self._analysis.run_number(run), time, places, forecast.declared_edges(findings, boundary)
        )

    def plot(self, *, run: str | int | None = None) -> Any:  # type: ignore[override]
        """A matplotlib figure of the data, the fit and the residual."""
        import matplotlib.pyplot as plt

        from odr_pyomo.output.report.fields import draw

        number, figure = self._analysis.run_number(run), plt.figure()
        draw(figure, self._analysis, number)
        return figure

    def write_report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:  # type: ignore[override]
        """Write one self-contained HTML page. A file that exists at `path` is replaced only with `overwrite`."""
        from odr_pyomo.io import files
        from odr_pyomo.output.report.fields import page

        files.write_text(path, page(self._analysis), overwrite)

    def __reduce__(self) -> tuple[Any, ...]:
        return FieldDiscovery, (replace(self._analysis, edit=None),)

    def _repr_html_(self) -> str:
        from odr_pyomo.output.report.fields import fragment

        return fragment(self._analysis)

    def __str__(self) -> str:
        return display.as_text(self._analysis)

    __repr__ = __str__


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise InputError(f"`{name}` does not work with `space`. See help(result) for what a field's result has.")

    return refuse


def _entry(key: str) -> property:
    return property(lambda self: self.to_dict()[key], doc=getattr(Discovery, key).__doc__)


for _name in ("grade", "verdict", "edges", "noise"):
    setattr(FieldDiscovery, _name, _entry(_name))
# Whatever else a `Discovery` has or gains is refused by name, unless it is written above or holds as it stands.
for _name, _member in vars(Discovery).items():
    if not _name.startswith("_") and _name not in (*vars(FieldDiscovery), *INHERITED):
        setattr(FieldDiscovery, _name, property(_refusal(_name)) if isinstance(_member, property) else _refusal(_name))
