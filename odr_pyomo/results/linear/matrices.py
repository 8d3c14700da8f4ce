"""A linear system with delays, as many copies side by side. With z = (x, u):

    x' = A x + B u + Σ_k E_k z[source_k](t − lag_k),        y = C x + D u

For a map the left side is the next x. Where a delay must be finite in size, it becomes further states: a shift
register for a map, which is exact, and else the Legendre coefficients of the last lag, which are Padé's approximant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from odr_pyomo.problem.arrays import Floats, Indices, Mask

#: The states for each delay. This many follow it up to a phase of about 25 radians.
ORDER = 20
#: A delayed state has poles without end. Beyond one for each state, this many of the slowest are kept.
FURTHER_POLES = 4


@dataclass(frozen=True, eq=False)
class Matrices:
    """Each array has the copies on its first axis."""

    #: [[A, B], [C, D]], and E with a row of zeros for each output.
    direct: Floats
    delayed: Floats
    lags: Floats
    sources: Indices
    states: int
    #: The step of a map, and else zero.
    step: float

    def take(self, copies: slice | Mask) -> Matrices:
        return replace(self, direct=self.direct[copies], delayed=self.delayed[copies], lags=self.lags[copies])

    def blocks(self, s: complex = 0.0) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, C and D, with each delayed part added as it acts on exp(s·t)."""
        n, places = self.states, np.eye(self.direct.shape[2])[self.sources]
        whole = self.direct + (self.delayed * np.exp(-s * self.lags)[:, None]) @ places
        return whole[:, :n, :n], whole[:, :n, n:], whole[:, n:, :n], whole[:, n:, n:]

    def realised(self, which: Mask, order: int = ORDER) -> Matrices:
        """The same system with further states in place of the delays `which`."""
        direct, late, sources, n = self.direct, self.delayed, self.sources.copy(), self.states
        for k in np.flatnonzero(which):
            a, b, c = self._delay(self.lags[:, k], order)
            new, at = slice(n, n + len(c)), [n] * len(c)
            direct, late = np.insert(np.insert(direct, at, 0.0, 1), at, 0.0, 2), np.insert(late, at, 0.0, 1)
            sources[sources >= n] += len(c)
            direct[:, new, new], direct[:, new, sources[k]] = a, b
            direct[:, :, new] += late[:, :, k, None] * c
            n += len(c)
        return Matrices(direct, late[:, :, ~which], self.lags[:, ~which], sources[~which], n, self.step)

    def _delay(self, lags: Floats, order: int) -> tuple[Floats, Floats, Floats]:
        """A system whose output is its input, later by `lags`."""
        if self.step:
            eye = np.eye(round(lags[0] / self.step))
            return np.eye(len(eye), k=-1), eye[0], eye[-1]
        i, j = np.indices((order, order))
        rates = 1 / np.maximum(lags, 1e-3 * lags[0])[:, None]
        a, b = (2 * i + 1) * np.where(i < j, -1.0, (-1.0) ** (i - j + 1)), (2 * j[0] + 1) * (-1.0) ** j[0]
        return rates[:, None] * a, rates * b, np.ones(order)

    def eigenvalues(self, order: int = ORDER) -> Floats:
        """Of the loop through the states. A dead time of an input is not within it."""
        values: Any = np.linalg.eigvals(self.realised(self.sources < self.states, order).blocks()[0]) + 0j
        return np.where(np.abs(values) > 1e-13 * np.abs(values).max(axis=1, keepdims=True), values, 0.0)

    def rates(self, poles: Floats) -> Floats:
        """The poles as exponents: a motion goes as exp(rate·t)."""
        return np.log(np.where(poles == 0, 1e-300, poles)) / self.step if self.step else poles

    def poles(self) -> Floats:
        """Copies × poles, the slowest to decay first. Those of each copy are matched to those of the first."""
        from scipy.optimize import linear_sum_assignment

        every = self.eigenvalues()
        best = every[0][np.lexsort((-every[0].imag, -self.rates(every[0]).real))]
        if not self.step and len(best) > self.states:  # the approximant's own poles move with its order
            others = self.take(slice(1)).eigenvalues(ORDER + 5)[0]
            best = best[np.abs(best[:, None] - others).min(axis=1) <= 1e-4 * np.abs(best) + 1e-9 / self.lags[0].max()]
            best = best[best.real >= best.real[: self.states + FURTHER_POLES].min(initial=np.inf)]
        return np.array([own[linear_sum_assignment(np.abs(best[:, None] - own))[1]] for own in every])

    def transfer(self, frequency: float) -> Floats:
        """Copies × outputs × inputs, at an angular frequency."""
        a, b, c, d = self.blocks(1j * frequency)
        s = np.exp(1j * frequency * self.step) if self.step else 1j * frequency
        return c @ np.linalg.solve(s * np.eye(self.states) - a, b) + d

    def step_response(self, step: float, count: int) -> Floats:
        """Times × copies × outputs × inputs, at `count` times that are `step` apart. A dead time is a plain shift."""
        own = self.realised(self.sources < self.states)
        n, inputs, copies = own.states, own.direct.shape[2] - own.states, np.arange(len(own.direct))
        whole = np.concatenate([own.direct, own.delayed], axis=2)  # each delayed input as one more input
        move = np.pad(whole[:, :n], ((0, 0), (0, whole.shape[2] - n), (0, 0)))
        move = move if self.step else linalg.expm(move * step)
        x, rows = np.zeros_like(move[:, :n, n:]), []
        for _ in range(count):
            rows.append(whole[:, n:, :n] @ x + whole[:, n:, n:])
            x = move[:, :n, :n] @ x + move[:, :n, n:]
        y = np.array(rows)
        for k, source in enumerate(own.sources):
            place = np.clip(np.arange(count)[:, None] - own.lags[:, k] / step, 0, None)
            low, share = place.astype(int), place[..., None] % 1
            before, after = (y[np.minimum(low + j, count - 1), copies, :, inputs + k] for j in (0, 1))
            y[..., source - n] += before + share * (after - before)
        return y[..., :inputs]
