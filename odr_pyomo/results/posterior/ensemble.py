"""Plausible models that are rows of a posterior's table, in place of draws from the Gaussian."""

from __future__ import annotations

from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.posterior.columns import unknowns
from odr_pyomo.results.posterior.marginal import Marginal, conditional
from odr_pyomo.results.predict.ensemble import Ensemble
from odr_pyomo.solvers.runtime.workers import one_thread


class Sampled(Ensemble):
    """The states are not in the table, so those of each draw are solved for again."""

    def __init__(self, result: Analysis, table: Any, samples: int, rng: np.random.Generator) -> None:
        super().__init__(result.findings, 0, rng)
        self._marginal, (theta, values) = Marginal(result), unknowns(result, table)
        self._rows = np.resize(rng.permutation(len(theta)), samples)
        self._values = values[self._rows]
        self.theta = np.hstack([self.theta, theta[self._rows].T])
        self.spreads, self.effect_correlations, self.process_noise = (
            np.repeat(a, 1 + samples, axis=1) for a in (self.spreads, self.effect_correlations, self.process_noise)
        )
        kinds = {"spread": self.spreads, "correlation": self.effect_correlations, "process_noise": self.process_noise}
        for level, own in zip(self._marginal.levels, self._values.T, strict=True):
            if level.kind in kinds:
                kinds[level.kind][level.place, 1:] = level.shown(result.findings.problem, own)
        self.rough = False
        self.messages = [f"Of the posterior: {text}" for text in getattr(table, "attrs", {}).get("warnings", ())]

    def states(self, n: int) -> Floats:
        x = np.repeat(self.findings.point.states[n, :, None], self.theta.shape[1], axis=1)
        with one_thread():
            for row, k in zip(*np.unique(self._rows, return_index=True), strict=True):
                solution, copies = self._marginal.solve(self.theta[:, 1 + k], self._values[k]), self._rows == row
                if solution.laplace is None:
                    raise InputError(f"The states cannot be solved under row {row} of `posterior`. Leave it out.")
                (mean,), (root,) = conditional(solution, np.array([n]))
                x[:, 1:][:, copies] = mean[:, None] + root @ self.rng.standard_normal((len(x), copies.sum()))
        return x
