"""One Pyomo model for a whole search, edited by the user once and reloaded for each fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from odr_pyomo.problem.problem import Point, Problem

Edit = Callable[[Any], object]


class Workspace:
    """Builds the model when first asked, and again only when the mesh or the form of the loss changes.

    With `compact`, a model holds the active terms only and serves one fit.
    """

    def __init__(self, edit: Edit | None = None, compact: bool = False) -> None:
        self.edit, self.compact = edit, compact
        self.model: Any = None

    def load(self, problem: Problem, point: Point) -> Any:
        """The model of `problem`, holding `point`."""
        from odr_pyomo.objective import pyomo_model  # importing Pyomo takes longer than a small search

        if self.compact or self.model is None or not pyomo_model.encodes(self.model, problem):
            self.model = pyomo_model.build_model(problem, problem.active if self.compact else None)
            if self.edit is not None:
                self._apply(self.edit, problem, point)
        pyomo_model.load(self.model, problem, point)
        return self.model

    def _apply(self, edit: Edit, problem: Problem, point: Point) -> None:
        from odr_pyomo.objective import kkt, pyomo_model

        model = self.model
        pyomo_model.load(model, problem, point)
        theta = pyomo_model.theta_variables(model)
        for variable in theta:
            variable.unfix()
        before = pyomo_model.settings(model)
        edit(model)
        kkt.only_objective(model)
        link = pyomo_model.origin(model)
        link.locked = {k: float(variable.value) for k, variable in enumerate(theta) if variable.fixed}
        after = pyomo_model.settings(model)
        link.settings = {int(i): float(after[i]) for i in np.flatnonzero(after != before)}

    def solved(self, problem: Problem, point: Point) -> Any:
        """The model of `problem` at its solution `point`, with the values of any variables that the edit adds."""
        model = self.load(problem, point)
        for name, value in point.added.items():
            if (variable := model.find_component(name)) is not None:
                variable.set_value(value, skip_validation=True)
        return model
