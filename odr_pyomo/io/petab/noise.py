"""The σ of each measurement, which PEtab gives as a formula of parameters and perhaps of the fitted value."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.io.petab.experiments import PetabExperiment
from odr_pyomo.io.petab.formulas import TIME, number, unsupported
from odr_pyomo.io.petab.tables import ParameterRow, Tables
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import translate
from odr_pyomo.problem.formulas.functions import NUMPY
from odr_pyomo.problem.trajectory import Trajectory

#: A measurement is known by its line in the table, which is its number plus this.
FIRST_LINE = 2
_FITTED = sp.Symbol("fitted value")


class NoiseTable:
    """Arrays are by row of the measurement table. In `fitted`, NaN marks a row that is left out."""

    def __init__(
        self, tables: Tables, columns: Sequence[str], runs: Mapping[str, PetabExperiment], modelled: Sequence[sp.Symbol]
    ) -> None:
        self._likelihoods = {column: m.likelihood for column, m in zip(columns, tables.measurements, strict=True)}
        self.measured = np.array([m.value for m in tables.measurements])
        self._logs = np.array([m.likelihood is not None for m in tables.measurements])
        self._columns = columns
        self._rows: dict[sp.Expr, list[int]] = {}
        for row, m in enumerate(tables.measurements):
            known = {**runs[m.experiment].values_at(max(m.time, runs[m.experiment].start)), TIME: number(m.time)}
            formula = sp.S(m.noise.xreplace({m.observable: _FITTED}).xreplace(tables.model.assigned).xreplace(known))
            for name in formula.free_symbols - {*tables.parameters, _FITTED}:
                raise unsupported(
                    f"A noise formula that holds {name}", "It may hold parameters and its own observable."
                )
            self._rows.setdefault(formula, []).append(row)
        used = set().union(*(formula.free_symbols for formula in self._rows))
        self.follows_fit = _FITTED in used
        #: The estimated parameters that only the noise holds.
        self.parameters = {n.name: p for n, p in tables.parameters.items() if n in used and n not in modelled}
        self.follows_model = self.follows_fit or not used.isdisjoint(modelled)
        self.is_fixed, self._names = not used, [name.name for name in used]
        open_ = {columns[row] for formula, rows in self._rows.items() if not formula.is_number for row in rows}
        self._numeric = [column for column in self._likelihoods if column not in open_]

    @np.errstate(all="ignore")
    def std(self, values: Mapping[str, float], fitted: Floats) -> Floats:
        """A parameter that has no value yet counts as 1."""
        std, fitted = np.empty(len(fitted)), np.where(np.isnan(fitted), self.measured, fitted)
        values = filled(values)
        for formula, rows in self._rows.items():
            std[rows] = translate(formula)({**values, _FITTED.name: fitted[rows]}, NUMPY)
        return np.abs(std)

    @np.errstate(all="ignore")
    def errors(self, fitted: Floats) -> Floats:
        """On the scale on which they are normal."""
        return np.where(self._logs, np.log(self.measured / np.maximum(fitted, 1e-300)), self.measured - fitted)

    @np.errstate(all="ignore")
    def cost(
        self, values: Mapping[str, float], std: Floats, fitted: Floats, priors: Mapping[str, ParameterRow] | None = None
    ) -> float:
        """−log p of the measurements and of the noise's own parameters, or those in `priors`, but for constants."""
        normal = (
            (values[n], *p.prior_parameters) for n, p in (priors or self.parameters).items() if p.prior == "normal"
        )
        total = sum(((value - mean) / width) ** 2 / 2 for value, mean, width in normal)
        return float(np.sum(((self.errors(fitted) / std) ** 2 / 2 + np.log(std))[~np.isnan(fitted)]) + total)

    def variances(self, observations: Mapping[str, sp.Expr]) -> Iterator[tuple[str, list[int], sp.Expr]]:
        """For each σ that is no number: its column, the rows that have it, and σ² as a formula of the model."""
        for formula, rows in self._rows.items():
            for column in () if formula.is_number else dict.fromkeys(self._columns[row] for row in rows):
                yield column, rows, formula.xreplace({_FITTED: observations[column]}) ** 2

    def likeliest(self, values: Mapping[str, float], fitted: Floats) -> dict[str, float]:
        """`values`, with the noise's own parameters at their best for these fitted values."""
        from scipy.optimize import minimize

        if not self.parameters:
            return dict(values)
        lower, upper = np.array([(p.lower, p.upper) for p in self.parameters.values()]).T
        start = np.clip(np.nan_to_num([values[name] or math.nan for name in self.parameters], nan=1.0), lower, upper)
        logs = (lower >= 0) & (start > 0)

        def at(point: Floats) -> dict[str, float]:
            own = np.clip(np.where(logs, np.exp(np.minimum(point, 700)), point), lower, upper)
            return {**values, **dict(zip(self.parameters, own.tolist(), strict=True))}

        def cost(point: Floats) -> float:
            total = self.cost(at(point), self.std(at(point), fitted), fitted)
            return math.asinh(total) if math.isfinite(total) else 1e3  # it starts steep, where σ is far too small

        low, high, first = (np.where(logs, np.log(np.maximum(ends, 1e-300)), ends) for ends in (lower, upper, start))
        options = {"ftol": 1e-13, "gtol": 1e-9}
        return at(minimize(cost, first, method="L-BFGS-B", bounds=np.c_[low, high], options=options).x)

    def covariance(self, values: Mapping[str, float], fitted: Floats) -> Floats:
        """Of the noise's own parameters. Each measurement has the Fisher information 2 on its log σ."""
        slopes = np.empty((np.count_nonzero(kept := ~np.isnan(fitted)), len(self.parameters)))
        for k, name in enumerate(self.parameters):
            step = 1e-6 * (abs(values[name]) or 1.0)
            ratio = self.std({**values, name: values[name] + step}, fitted) / self.std(values, fitted)
            slopes[:, k] = np.log(ratio[kept]) / step
        sizes = np.maximum(np.linalg.norm(slopes, axis=0), 1e-150)
        return np.linalg.inv(2 * (slopes / sizes).T @ (slopes / sizes) + 1e-12 * np.eye(len(sizes))) / np.outer(
            sizes, sizes
        )

    def entries(self, runs: Sequence[Trajectory], std: Floats | None) -> dict[str, Any]:
        """The columns' entries of `noise`. Without `std`, a level that is not a number is left to be estimated."""
        entries: dict[str, Any] = {column: {"kind": kind} if kind else {} for column, kind in self._likelihoods.items()}
        known = self._numeric if std is None else entries
        std = self.std(dict.fromkeys(self._names, 1.0), self.measured) if std is None else std
        for column in known:
            bars = []
            for run in runs:
                own = np.where(np.isnan(run.x[:, run.names.index(column)]), np.nan, std[rows_of(run, column)])
                for row in np.flatnonzero(~np.isnan(run.x[:, run.names.index(column)]) & ~(own > 0))[:1].tolist():
                    raise InputError(f"The noise of {run.place(row, column)} is {own[row]:g}. It must be above zero.")
                bars.append(own)
            levels = np.unique(np.concatenate(bars))
            levels = levels[~np.isnan(levels)]
            entries[column]["std"] = float(levels[0]) if len(levels) == 1 else bars
        return entries


def filled(values: Mapping[str, float]) -> dict[str, float]:
    return {name: value if math.isfinite(value) else 1.0 for name, value in values.items()}


def rows_of(run: Trajectory, column: str) -> Any:
    """For each row of a run, the row of the measurement table that its value in `column` came from."""
    lines = np.asarray(run.lines)
    return np.maximum((lines if lines.ndim == 1 else lines[:, run.names.index(column)]) - FIRST_LINE, 0)
