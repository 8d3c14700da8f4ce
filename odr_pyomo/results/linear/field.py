"""The rates and the outputs of one run as functions of z = (states, inputs), with their exact slopes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.objective.evaluation import partials
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.problem.formulas.functions import delay, kinks
from odr_pyomo.results.linear.matrices import Matrices
from odr_pyomo.results.predict.accumulation import counters
from odr_pyomo.simulation.timing import value_of


class VectorField:
    """`theta` is one vector, or has a column for each copy. `given` holds the time, constants and deviations.

    z has a row for each of `names`, and a column for each copy. A delayed value is taken to be the present one.
    """

    def __init__(self, findings: Findings, theta: Floats, run: int, given: Mapping[str, Any]) -> None:
        problem, system, record = findings.problem, findings.problem.system, findings.problem.record
        self._values = system.parameter_values(theta, run) | dict(given)
        sides = list(system.known)
        for k in np.flatnonzero(problem.active[: len(system.coefficients)]).tolist():
            self._values[f"θ[{k}]"] = theta[k]
            for d, share in system.shares[k]:
                sides[d] += share * sp.Symbol(f"θ[{k}]") * system.term(k, problem.active)
        # What accumulates between samples never settles, so its rate stands for it.
        rates = {sp.Symbol(system.states[d]): sides[d] for d in counters(system)}
        #: The places of `states` among the system's.
        self.kept = [d for d, name in enumerate(system.states) if name not in given and sp.Symbol(name) not in rates]
        self.states = tuple(system.states[d] for d in self.kept)
        self.inputs = tuple(name for name in system.inputs if name not in given)
        self.names = (*self.states, *self.inputs)
        formulas = [*(sides[d] for d in self.kept), *(c.expression.xreplace(rates) for c in system.columns)]
        calls = sorted({call for formula in formulas for call in formula.atoms(delay)}, key=to_text)
        #: The delays that are not nothing.
        self.calls = [c for c in calls if c.args[0].name in self.names and np.ravel(self._of(c.args[1]))[0] > 0]
        past = {call: sp.Symbol(to_text(call)) if call in self.calls else call.args[0] for call in calls}
        self._formulas = [formula.xreplace(past) for formula in formulas]
        self._sources = np.array([self.names.index(call.args[0].name) for call in self.calls], dtype=np.intp)
        self._variables = [*self.names, *map(to_text, self.calls)]
        self.step = map_step(record) if system.discrete else 0.0
        self.holds_time = any(system.time in symbol_names(formula) for formula in formulas[: len(self.states)])

        #: z along the fitted runs, and the unit in which a distance from there is measured.
        self.seen = np.vstack([findings.point.states.T[self.kept], record.inputs[np.isin(system.inputs, self.inputs)]])
        self.scale = self.seen.std(axis=1) + np.pad(problem.state_std[self.kept], (0, len(self.inputs)))
        self.scale = np.where(self.scale > 0, self.scale, np.abs(self.seen[:, 0]) + (self.seen[:, 0] == 0))

    def _of(self, formula: sp.Expr, z: Floats | None = None) -> Any:
        moving = {} if z is None else dict(zip(self._variables, [*z, *z[self._sources]], strict=True))
        return value_of(formula, self._values | moving)

    def drift(self, z: Floats) -> Floats:
        """What is zero at a steady state: the rates, or for a map the change in one step."""
        n = len(self.states)
        return np.array([self._of(formula, z) + 0 * z[0] for formula in self._formulas[:n]]) - bool(self.step) * z[:n]

    def matrices(self, z: Floats) -> Matrices:
        slopes = np.zeros((z.shape[1], len(self._formulas), len(self._variables)))
        for i, formula in enumerate(self._formulas):
            for name, slope in partials(formula).items():
                if name in self._variables:
                    slopes[:, i, self._variables.index(name)] = self._of(slope, z)
        lags = np.reshape([self._of(call.args[1]) + 0 * z[0] for call in self.calls], (-1, z.shape[1])).T
        direct, delayed = np.split(slopes, [len(self.names)], axis=2)
        return Matrices(direct, delayed, np.maximum(lags, 0.0), self._sources, len(self.states), self.step)

    def corners(self, z: Floats) -> list[str]:
        """The arguments that are at a kink or a jump, at the first copy."""
        found = (g for formula in self._formulas for g in kinks(formula) if symbol_names(g) & {*self._variables})
        near = [z + side * 1e-6 * np.diag(self.scale)[:, k, None] for k in range(len(z)) for side in (-1, 1)]
        return [to_text(g) for g in dict.fromkeys(found) if np.ptp([np.sign(self._of(g, at)[0]) for at in near])]
