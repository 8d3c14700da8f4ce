"""One column as a sum of modes that the inputs drive after a dead time, fitted by simulation error.

A mode is x' = λx + u, with a real λ or a complex one that stands for a pair. All else is linear: the weight of each
mode, its first value in each run, a direct part of the inputs, and an offset. So only the poles are searched for, by
variable projection, from those of an autoregression.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from odr_pyomo.estimate.linear.autoregression import Autoregression, Complex
from odr_pyomo.estimate.linear.grid import EvenSamples, earlier
from odr_pyomo.problem.arrays import Floats, Mask

#: A mode may die by this many e-folds in a step. One that nothing drives may grow by that many over a run.
FASTEST, MOST_GROWTH = 4.0, 20.0
#: The most trials of the poles from one start, and the share of the squared error that one must gain.
TRIALS, LEAST_GAIN = 30, 1e-3


def filtered(pole: complex, sources: Complex) -> Complex:
    """x[n + 1] = exp(pole)·x[n] + source[n] from rest, for each column."""
    band = np.repeat([[1.0], [-np.exp(pole)]], len(sources), axis=1)
    return lapack.ztbtrs(band, np.vstack([0 * sources[:1], sources[:-1]]), uplo="L", diag="U")[0]


@dataclass(frozen=True, eq=False)
class Modes:
    """The model with these `poles` and the best linear part. Times are in steps."""

    grid: EvenSamples
    column: int
    delay: int
    poles: Complex
    #: Which poles stand for a pair.
    pairs: tuple[bool, ...]

    @property
    def order(self) -> int:
        return len(self.pairs) + sum(self.pairs)

    @cached_property
    def _edges(self) -> list[int]:
        return np.cumsum([0, *(len(part.t) for part in self.grid.parts)]).tolist()

    @cached_property
    def _fitted(self) -> Mask:
        return np.concatenate([np.arange(len(part.t)) < part.fitted for part in self.grid.parts])

    def _through(self, pole: complex, sources: Complex) -> Complex:
        return np.vstack([filtered(pole, own) for own in np.split(sources, self._edges[1:-1])])

    @cached_property
    def _responses(self) -> list[Complex]:
        """Of each mode: to each input, and then to a start of one in each part."""
        parts, found = self.grid.parts, []
        drive = np.vstack([earlier(part.drive, self.delay) for part in parts]).astype(complex)
        number = np.repeat(np.arange(len(parts)), np.diff(self._edges))
        since = np.arange(len(number)) - np.array(self._edges)[number]
        for pole in self.poles:
            starts = np.exp(pole * since)[:, None] * (number[:, None] == np.arange(len(parts)))
            found.append(np.hstack([self._through(pole, drive), starts]) if drive.size else starts)
        return found

    @cached_property
    def _basis(self) -> Floats:
        modes = zip(self._responses, self.pairs, strict=True)
        sides = [side for own, pair in modes for side in (own.real, own.imag)[: 1 + pair]]
        direct = np.vstack([part.u for part in self.grid.parts])[:, : len(self.grid.inputs) * (not self.delay)]
        return np.hstack([*sides, direct, np.ones((len(direct), 1))])

    def _projected(self, targets: Floats) -> Floats:
        """The weights of the basis that come closest to each of the `targets` in the fitted rows."""
        basis = self._basis[self._fitted]
        gram = basis.T @ basis
        return np.linalg.solve(gram + np.diag(1e-13 * gram.diagonal() + 1e-30), basis.T @ targets[self._fitted])

    @cached_property
    def _target(self) -> Floats:
        return np.concatenate([part.y[:, self.column] for part in self.grid.parts])

    @cached_property
    def _weights(self) -> Floats:
        return self._projected(self._target)

    @cached_property
    def residues(self) -> list[Complex]:
        """For each mode, the weights w of its responses x, of which the column has the real part of w·x."""
        rows = iter(self._weights[: self.order * self._responses[0].shape[1]].reshape(self.order, -1))
        return [next(rows) - 1j * (next(rows) if pair else 0) for pair in self.pairs]

    @property
    def direct(self) -> Floats:
        """The weight of each input itself, where there is no dead time."""
        return self._weights[self.order * self._responses[0].shape[1] : -1]

    @property
    def offset(self) -> float:
        return float(self._weights[-1])

    @cached_property
    def values(self) -> list[Floats]:
        """The simulated column in each part, in its late rows too."""
        return np.split(self._basis @ self._weights, self._edges[1:-1])

    @cached_property
    def errors(self) -> Floats:
        return (self._basis @ self._weights - self._target)[self._fitted]

    @cached_property
    def rmse(self) -> float:
        square = float(np.mean(self.errors**2))
        return square**0.5 if np.isfinite(square) else np.inf

    def slopes(self) -> Floats:
        """Of the errors by each pole's real part, and then by each pair's imaginary one. This is Kaufman's form."""
        triples = zip(self.poles, self._responses, self.residues, strict=True)
        slopes = np.hstack([np.exp(pole) * self._through(pole, (own @ w)[:, None]) for pole, own, w in triples])
        slopes = np.hstack([slopes.real, -slopes.imag[:, list(self.pairs)]])
        return (slopes - self._basis @ self._projected(slopes))[self._fitted]

    def refined(self) -> Modes:
        from scipy.optimize import leastsq

        count, latest = len(self.pairs), dict[bytes, Modes]()
        growth = 0.0 if self.grid.inputs else MOST_GROWTH / max(np.diff(self._edges))

        def at(numbers: Floats) -> Modes:
            if (key := numbers.tobytes()) not in latest:
                numbers = np.nan_to_num(numbers)
                poles = np.clip(numbers[:count], -FASTEST, growth).astype(complex)
                poles[list(self.pairs)] += 1j * np.clip(numbers[count:], 1e-9, 0.99 * np.pi)
                latest.clear()
                latest[key] = replace(self, poles=poles)
            return latest[key]

        start = np.append(np.clip(self.poles.real, -FASTEST, 0.0), self.poles.imag[list(self.pairs)])
        options = {"full_output": True, "ftol": LEAST_GAIN, "maxfev": TRIALS}
        return at(leastsq(lambda x: at(x).errors, start, Dfun=lambda x: at(x).slopes(), **options)[0])


def by_order(grid: EvenSamples, column: int) -> Iterator[Modes]:
    """A model of each order in turn, as far as there are rows for it."""
    regression, lower = Autoregression(grid, [column]), list[Modes]()
    for order in range(1, regression.highest + 1):
        if grid.rows <= (order + 1) * (len(grid.parts) + len(grid.inputs) + 2):
            return
        delay = regression.delay(order)
        factors = regression.poles(order, delay)
        factors = factors[factors.imag >= 0]
        poles = np.log(np.abs(factors) + 1e-9) + 1j * np.angle(factors) * (factors.imag > 0)
        starts = [Modes(grid, column, delay, poles, tuple((factors.imag > 0).tolist()))]
        # Noise biases an autoregression, so the last models also get one more mode, where their errors have most power.
        starts += [_with_another(model, pair=order - model.order == 2) for model in lower[-2:]]
        model = min((start.refined() for start in starts), key=lambda own: own.rmse)
        # It also takes a slow start of the response for more dead time.
        while model.delay and (sooner := replace(model, delay=model.delay - 1).refined()).rmse < model.rmse:
            model = sooner
        lower.append(model)
        yield model


def _with_another(model: Modes, pair: bool) -> Modes:
    power = np.abs(np.fft.rfft(model.errors, 4 * len(model.errors)))
    frequency = np.pi * (1 + int(np.argmax(power[1:]))) / len(power)
    pole = frequency * (-0.05 + 1j) if pair else -frequency
    return replace(model, poles=np.append(model.poles, complex(pole)), pairs=(*model.pairs, pair))
