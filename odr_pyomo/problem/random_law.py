"""The noise of a random law dx = f dt + g dW, in Itô's sense, as it was found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats


@dataclass(frozen=True)
class DiffusionTerm:
    """One summand of a state's g²."""

    state: int
    term: sp.Expr
    coefficient: float
    inclusion: float


@dataclass(frozen=True, eq=False)
class RandomLaw:
    """A state's g² is its `known` part, which may hold parameters, and its `terms`. Below zero it counts as zero."""

    known: tuple[sp.Expr, ...]
    terms: tuple[DiffusionTerm, ...]
    #: Of the coefficients of the terms.
    covariance: Floats
    #: Between the noises of the states, and its standard errors.
    correlation: Floats
    correlation_std: Floats
    #: The states whose formula falls below zero somewhere along the record.
    clipped: tuple[int, ...]
    #: The filter's, with the states integrated out.
    log_likelihood: float
    #: The share of the measurements that lay within the 95% band of the forecast from the one before.
    coverage: float

    def squares(self) -> list[sp.Expr]:
        """g² for each state, with its parameters still by name."""
        parts = [[known] for known in self.known]
        for own in self.terms:
            parts[own.state].append(sp.Float(own.coefficient) * own.term)
        return [sp.Add(*summands) for summands in parts]

    @property
    def varies(self) -> bool:
        """Whether the noise is more than one constant q for each state, which is all that a `Problem` can say."""
        return any(square.free_symbols for square in self.squares()) or bool(np.triu(self.correlation, 1).any())
