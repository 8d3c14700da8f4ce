"""Everything that one call found of a field, as frozen data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odr_pyomo.algebraic.importing import import_pyomo
from odr_pyomo.algebraic.workspace import Edit
from odr_pyomo.declarations.fields.edges import first_profiles
from odr_pyomo.declarations.fields.specification import FieldSpecification, check_size_for_pyomo, samples_of
from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.errors import InputError, unknown
from odr_pyomo.io.files import csv_text
from odr_pyomo.problem.fields.findings import LINES, FieldFindings
from odr_pyomo.problem.fields.grid import Samples, nodes
from odr_pyomo.problem.findings import STOPPED_EARLY
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results.analysis import EDIT_NOT_STORED


@dataclass(frozen=True, eq=False)
class FieldAnalysis:
    """The findings, with the data and the settings that they came from."""

    findings: FieldFindings
    data: tuple[Trajectory, ...]
    settings: Mapping[str, Any]
    #: The rows of each run that were kept back, and the score on them.
    held: tuple[Trajectory, ...] = ()
    holdout: dict[str, Any] | None = None
    #: For a loaded result, as it was saved.
    provenance: dict[str, Any] | None = None
    edit: Edit | None = None

    @property
    def stopped_early(self) -> bool:
        return any(warning.code == STOPPED_EARLY for warning in self.findings.warnings)

    @cached_property
    def samples(self) -> tuple[Samples, ...]:
        return tuple(samples_of(run, self.findings.space, self.findings.system.labels) for run in self.data)

    @property
    def run_names(self) -> list[str]:
        return [run.name or f"run{number}" for number, run in enumerate(self.data, 1)]

    def run_number(self, run: str | int | None) -> int:
        """From a name or a position. The default is the first."""
        if run is None or (isinstance(run, int) and 0 <= run < len(self.data)):
            return int(run or 0)
        if str(run) not in self.run_names:
            raise unknown("run", run, self.run_names, "A position counts from 0.")
        return self.run_names.index(str(run))

    def states_csv(self) -> str:
        """The denoised states as a long table."""
        own, several = self.findings, len(self.data) > 1
        tables = (np.hstack([nodes(grid.axes), grid.values.reshape(len(grid.values), -1).T]) for grid in own.states)
        rows = (
            [name] * several + row for name, part in zip(self.run_names, tables, strict=True) for row in part.tolist()
        )
        return csv_text(["run"] * several + [*own.space.coordinates, *own.system.states], rows)

    def specification(self) -> FieldSpecification:
        """The fitted problem for the method of lines, with the noise that was found."""
        own = self.findings
        first = first_profiles(self.settings.get("initial"), own.space, own.system.labels)
        problem = own.system, own.space, self.samples, own.boundaries, first, own.noise
        return FieldSpecification(*problem, LINES, {}, SearchSettings())

    def new_model(self) -> Any:
        """A Pyomo model that holds the solution, by the method of lines, whichever rule found the terms."""
        if "edit" in self.settings and self.edit is None:
            raise InputError(EDIT_NOT_STORED)
        check_size_for_pyomo(specification := self.specification())
        import_pyomo()
        from odr_pyomo.estimate.fields.on_pyomo import holding

        model, prior = holding(specification, self.findings, self.edit)
        model.odr_origin.analysis = self, prior
        return model
