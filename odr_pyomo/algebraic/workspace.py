"""One Pyomo model for a whole search, edited by the user once and reloaded for each fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.algebraic.importing import import_pyomo
from odr_pyomo.errors import InputError
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem

Edit = Callable[[Any], object]
MOST_SOLVES = 12


class MissingInModel(KeyError):
    """An edit has asked for a term or a state that this model does not have."""


class Workspace:
    """Builds the model when first asked, and again only when the mesh or the form of the loss changes.

    With `compact`, a model holds the active terms only and serves one fit.
    """

    def __init__(self, edit: Edit | None = None, compact: bool = False) -> None:
        self.edit, self.compact = edit, compact
        self.model: Any = None

    def load(self, problem: Problem, point: Point) -> Any:
        """The model of `problem`, holding `point`."""
        model = self.built_for(problem, point)
        from odr_pyomo.algebraic import builder

        builder.load(model, problem, point)
        return model

    def built_for(self, problem: Problem, point: Point) -> Any:
        """A model that can be loaded with `problem`. If it is new, the edit has found `point` in it."""
        import_pyomo()
        from odr_pyomo.algebraic import builder, changes, edits

        if self.compact or self.model is None or not builder.encodes(self.model, problem):
            model = builder.build_model(problem, problem.active if self.compact else None)
            changes.note_as_built(model)
            if self.edit is not None:
                builder.load(model, problem, point)
                before = builder.settings(model)
                apply(self.edit, model)
                changes.replaced_losses(model, edits.only_objective(model))
                edits.encoded_problem(model)
                after = builder.settings(model)
                model.odr_origin.settings = {int(i): (before[i], after[i]) for i in np.flatnonzero(after != before)}
            self.model = model
        return self.model

    def solved(self, problem: Problem, point: Point) -> Any:
        """The model of `problem` at its solution `point`, with the values of any variables that the edit adds."""
        model = self.load(problem, point)
        # A solved problem holds the edit's σ's already, and an edit that scales them must not do so twice.
        if model.odr_origin.settings:
            model.odr_origin.settings = {}
            self.load(problem, point)
        return model

    def adopt(self, model: Any) -> None:
        """Work on a copy of a model that the user has changed. What is fixed away from zero stays so."""
        from odr_pyomo.algebraic.builder import origin, theta_variables
        from odr_pyomo.algebraic.edits import encoded_problem

        self.model = model.clone()
        source, active = origin(self.model), encoded_problem(model).active
        fixed = [(k, float(v.value)) for k, v in enumerate(theta_variables(model)) if v.fixed]
        source.locked, source.settings = {k: value for k, value in fixed if active[k] or k in source.locked}, {}


def settled(model: Any, outcome: Outcome, solve: Callable[[], Outcome]) -> Outcome:
    """The outcome of the last solve, once one has ended where the model's expansions hold."""
    from odr_pyomo.algebraic.builder import expand_anew

    for _ in range(MOST_SOLVES):
        if not (expand_anew(model) and outcome.converged):
            return outcome
        outcome = solve()
    return replace(outcome, status="failed", message="the estimated lags do not settle")


def apply(edit: Edit, model: Any) -> None:
    """Call `edit` with every coefficient free, and note what it fixes, so that reloading keeps it."""
    import pyomo.environ as pyo

    from odr_pyomo.algebraic import builder, feasibility

    theta = builder.theta_variables(model)
    for variable in theta:
        variable.unfix()
    try:
        returned = edit(model)
    except KeyError as error:
        raise MissingInModel(*error.args).with_traceback(error.__traceback__) from None
    if isinstance(returned, pyo.Model) and returned is not model:
        raise InputError("`edit` returned another model, which would be ignored. Change the one given, in place.")
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is None:
            low, high = variable.bounds
            variable.set_value(min(max(0, low or 0), np.inf if high is None else high), skip_validation=True)
    feasibility.refuse_contradictions(model)
    builder.origin(model).locked = {k: float(variable.value) for k, variable in enumerate(theta) if variable.fixed}
