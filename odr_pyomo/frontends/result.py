"""The result that `discover` and `fit` return."""

from __future__ import annotations

import copy
import logging
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.frontends import display, summary
from odr_pyomo.inference.findings import Findings
from odr_pyomo.objective.workspace import Edit, Workspace
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.declarations import READING_KEYS, table
from odr_pyomo.problem.trajectory import Trajectory

if TYPE_CHECKING:
    from odr_pyomo.frontends.forecast import Forecast

log = logging.getLogger("odr_pyomo")


class Discovery:
    """Equations with their errors. Only the package makes one."""

    def __init__(
        self,
        findings: Findings,
        data: Sequence[Trajectory],
        settings: Mapping[str, Any],
        *,
        edit: Edit | None = None,
        edited: bool = False,
        model: Any = None,
        held: Sequence[Trajectory] = (),
    ) -> None:
        self._findings, self._data, self._settings = findings, tuple(data), dict(settings)
        self._edit, self._edited, self._model = edit, edited, model
        #: The rows of each run that were kept back, and the score on them.
        self._held = tuple(held)
        self._holdout: dict[str, Any] | None = None
        #: For a loaded result, as it was saved.
        self._provenance: dict[str, Any] | None = None

    @property
    def equations(self) -> dict[str, sp.Expr]:
        """Each state's right-hand side, with every number filled in."""
        return summary.equations(self._findings)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for JSON: terms, parameters, noise, rivals, path and warnings."""
        found = summary.as_dict(self._findings, self._settings.get("method", "greedy"))
        return found | ({"holdout": copy.deepcopy(self._holdout)} if self._holdout else {})

    @property
    def model(self) -> Any:
        """The Pyomo model, holding the solution. It is built when first asked for, and is yours to change."""
        if self._model is None:
            if self._edited and self._edit is None:
                raise InputError(
                    "This result came from an edited model, and an edit is code, which is not stored. "
                    "Pass it again: `odr.load(path, edit=your_function)`."
                )
            self._model = Workspace(self._edit).solved(self._findings.problem, self._findings.point)
            self._model._odr_origin.result = self
        return self._model

    def inspect(self) -> str:
        """The model on one screen, and what the solution makes of it."""
        from odr_pyomo.frontends.inspection import describe

        return describe(self.model, self._findings)

    def write_model(self, path: Any) -> None:
        """Write the Pyomo model as text (.txt), as LaTeX (.tex), or for any AMPL solver (.nl, with its names)."""
        from odr_pyomo.frontends.model_writer import write_model

        write_model(self.model, path)

    def why(self, state: str, term: Any) -> dict[str, Any]:
        """What the evidence says of one candidate: its change if the term were dropped, or added."""
        from odr_pyomo.frontends.why import why

        return why(self, state, term)

    def profile(self, *names: str, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Profile-likelihood intervals for the named parameters, or else for all. An open end is infinite."""
        from odr_pyomo.frontends.intervals import profile

        return profile(self, names, level)

    def denoised(self, run: str | int | None = None) -> Trajectory:
        """The estimate of every state at the data's times. `run` is a name or a position, by default the first."""
        from odr_pyomo.frontends import export, new_data

        return export.denoised(self, new_data.run_number(self, run))

    def simulate(
        self,
        until: Any = None,
        *,
        step: float | None = None,
        times: Sequence[float] | Floats | None = None,
        start: Mapping[str, float] | Sequence[float] | Floats | None = None,
        start_time: Any = None,
        inputs: Any = None,
        run: str | int | None = None,
        samples: int | None = None,
        seed: int = 0,
    ) -> Forecast:
        """Forecast up to the time or date `until`, or at `times`, with a 95% band from `samples` draws.

        It starts from the estimated state at the end of `run`, or at `start_time`. `start` gives states outright;
        with `times`, they hold at the first. `inputs` is a table of numbers, formulas, functions or pairs
        (times, values), or data with a column for each. A model that blows up gives the part before that.
        """
        from odr_pyomo.frontends.forecast import simulate

        forecast = simulate(self, until, step, times, start, start_time, inputs, run, samples, seed)
        for message in forecast.messages:
            log.warning("%s", message)
        return forecast

    def score(
        self,
        data: Any,
        *,
        like: str | int | None = None,
        continues: bool | None = None,
        start: Mapping[str, float] | Sequence[float] | Floats | None = None,
        warmup: float = 0.2,
        seed: int = 0,
        **reading: Any,
    ) -> dict[str, Any]:
        """How well the equations forecast new `data`: each column's rms error, R², and share inside the band.

        Data that begin where the fitted run `like` ends are forecast from there, unless `continues` says otherwise.
        Others start from `start`, or from a state estimated on their first `warmup` share, which is not scored.
        The other keywords say how to read a file, as in `discover`.
        """
        from odr_pyomo.frontends.validation import score

        return score(self, data, like, continues, start, warmup, seed, table(reading, READING_KEYS))

    def to_latex(self, errors: bool = True) -> str:
        """The equations and parameters as amsmath's `aligned`, with or without their standard errors."""
        from odr_pyomo.frontends.typeset import latex

        return latex(self._findings, errors)

    def to_sympy(self, run: str | int | None = None) -> list[sp.Eq]:
        """The differential equations, as `sympy.dsolve` takes them. What differs by run has a value with `run`."""
        from odr_pyomo.frontends import export, new_data

        return export.to_sympy(self, None if run is None else new_data.run_number(self, run))

    def to_function(self, inputs: Any = None, run: str | int | None = None) -> Callable[[Any, Any], Floats]:
        """The right-hand side f(t, x), as `scipy.integrate.solve_ivp` takes it. `inputs` are as for `simulate`."""
        from odr_pyomo.frontends import export, new_data

        return export.to_function(self, new_data.run_number(self, run), inputs)

    def plot(
        self, kind: str = "fit", *, forecast: Forecast | Sequence[Forecast] | None = None, run: str | int | None = None
    ) -> Any:
        """A matplotlib figure. `kind` is "fit", "phase", "residuals", "path" or "inclusion"."""
        from odr_pyomo.frontends.plots import plot

        return plot(self, kind, forecast, run)

    def write_report(
        self,
        path: str | os.PathLike[str],
        *,
        forecast: Forecast | Sequence[Forecast] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page. Without a `forecast`, it shows a short one."""
        from odr_pyomo.frontends import files, report

        files.write_text(path, report.page(self, forecast), overwrite)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole result, its data included, as JSON that `load` and `odr-pyomo simulate` read."""
        from odr_pyomo.frontends import files, store

        files.write_text(path, store.dumps(self), overwrite)

    def __getstate__(self) -> dict[str, Any]:
        """Without the Pyomo model. The edit travels if it can, and of other code only its name."""
        from odr_pyomo.frontends.store import plain

        state = {**vars(self), "_model": None, "_edit": None, "_settings": plain(self._settings)}
        with suppress(Exception):  # an object that does not pickle may raise anything
            state["_edit"] = pickle.dumps(self._edit)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _edit=None)
        with suppress(Exception):  # this process may not have the module that defines it
            self._edit = pickle.loads(state["_edit"])

    def _repr_html_(self) -> str:
        from odr_pyomo.frontends.report import fragment

        return fragment(self)

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def __str__(self) -> str:
        return display.as_text(self._findings, holdout=self._holdout)

    __repr__ = __str__
