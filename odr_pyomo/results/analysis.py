"""Everything that one call found, as frozen data. `Discovery` is its public face."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from odr_pyomo.algebraic.workspace import Edit, Workspace
from odr_pyomo.errors import InputError
from odr_pyomo.objective.loss import weighted_at
from odr_pyomo.problem.findings import STOPPED_EARLY, Findings
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results.plain import plain

EDIT_NOT_STORED = (
    "This result came from an edited model, and an edit is code, which is not stored. "
    "Pass it again: `odr.load(path, edit=your_function)`."
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The findings, with the data and the settings that they came from."""

    findings: Findings
    data: tuple[Trajectory, ...]
    settings: Mapping[str, Any]
    edit: Edit | None = None
    #: Whether the Pyomo model was edited, by `edit` or by hand.
    edited: bool = False
    #: The rows of each run that were kept back, and the score on them.
    held: tuple[Trajectory, ...] = ()
    holdout: dict[str, Any] | None = None
    #: For a loaded result, as it was saved.
    provenance: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        """The weights of the last round lag the fit a little. Made about the fit itself, they need not be saved."""
        problem, point = self.findings.problem, self.findings.point
        if problem.working is not None:
            findings = replace(self.findings, problem=weighted_at(problem, point, problem.working.scale))
            object.__setattr__(self, "findings", findings)

    @property
    def stopped_early(self) -> bool:
        return any(warning.code == STOPPED_EARLY for warning in self.findings.warnings)

    def new_model(self) -> Any:
        """A Pyomo model that holds the solution."""
        if self.edited and self.edit is None:
            raise InputError(EDIT_NOT_STORED)
        model = Workspace(self.edit).solved(self.findings.problem, self.findings.point)
        model.odr_origin.analysis = self
        return model

    def __getstate__(self) -> dict[str, Any]:
        """The edit travels if it can, and of other code only its name."""
        state = {**vars(self), "edit": None, "settings": plain(self.settings)}
        with suppress(Exception):  # an object that does not pickle may raise anything
            state["edit"] = pickle.dumps(self.edit)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, edit=None)
        with suppress(Exception):  # this process may not have the module that defines it
            vars(self).update(edit=pickle.loads(state["edit"]))
