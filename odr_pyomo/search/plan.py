"""Which solver does what."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from odr_pyomo.algebraic.workspace import Edit
from odr_pyomo.errors import InputError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.shortcuts import EditedFitter, PyomoFitter
from odr_pyomo.solvers.choice import choose, default_name
from odr_pyomo.solvers.contract import Solver
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.runtime.supervision import Supervision
from odr_pyomo.solvers.runtime.workers import Workers


@dataclass(frozen=True)
class Plan:
    """Who fits the candidates, and who makes the reported fit."""

    searching: Fitter
    reporting: Fitter | None = None
    method: str = "greedy"
    workers: Workers = field(default_factory=Workers)
    note: str = ""

    @property
    def edited(self) -> bool:
        return self.searching.workspace.edit is not None


def plan_for(
    solver: str | Solver | None,
    options: Mapping[str, Any] | None,
    verbose: bool,
    edit: Edit | None,
    supervision: Supervision | None = None,
) -> Plan:
    """A named solver does all. Otherwise the embedded one does the search, as far as an edit allows."""
    if solver is not None:
        return Plan(PyomoFitter(choose(solver, options, verbose), edit, supervision=supervision))
    name = default_name()
    if name == "embedded" and edit is not None:
        raise InputError(
            "`edit` needs a solver that works on the Pyomo model, and none is installed. "
            "Install one, for example with `pip install pyomo-pounce`."
        )
    fitter = (Fitter if edit is None else EditedFitter)(choose(name, options, verbose), edit, edit is None, supervision)
    if name == "embedded":
        return Plan(fitter, note="no Pyomo solver is installed")
    return Plan(fitter) if edit is not None else Plan(Fitter(Embedded(), supervision=fitter.supervision), fitter)
