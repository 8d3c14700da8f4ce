"""The result that `discover` and `fit` return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.frontends import display, summary
from odr_pyomo.inference.findings import Findings
from odr_pyomo.objective.workspace import Edit, Workspace
from odr_pyomo.problem.trajectory import Trajectory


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
    ) -> None:
        self._findings, self._data, self._settings = findings, tuple(data), dict(settings)
        self._edit, self._edited, self._model = edit, edited, model

    @property
    def equations(self) -> dict[str, sp.Expr]:
        """Each state's right-hand side, with every number filled in."""
        return summary.equations(self._findings)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for JSON: terms, parameters, noise, rivals, path and warnings."""
        return summary.as_dict(self._findings, self._settings.get("method", "greedy"))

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

    def __str__(self) -> str:
        return display.as_text(self._findings)

    __repr__ = __str__
