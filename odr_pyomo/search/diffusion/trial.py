"""A random law that has been searched, and whether to believe in its noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.problem.findings import Considered
from odr_pyomo.search.diffusion.leftover import Leftover
from odr_pyomo.search.diffusion.terms import Chosen

#: The noise plainly follows the states once that gains this many nats for each value.
#: The second will do once the queue has found nothing better.
PLAIN_GAIN, LEAST_GAIN = 0.06, 0.02
#: Noise drives a state once g² is this share of its spread times its rate.
DRIVEN = 0.005
#: Noise is faint that adds this share of the variance in that time.
FAINT = 0.1


@dataclass(frozen=True, eq=False)
class RandomTrial:
    """The best random law under one set of declarations."""

    description: str
    hyper: Hyperparameters
    chosen: Chosen
    leftover: Leftover
    #: With the cost of the declarations.
    score: float
    considered: tuple[Considered, ...] = ()

    def credible(self, gain: float = PLAIN_GAIN) -> bool:
        """Whether its noise is real, and no stand-in for a drift of the wrong form or for a missing state."""
        fit, left = self.chosen.fit, self.leftover
        if not np.any(fit.along[1].mean(axis=1) > DRIVEN * self.hyper.spread * self.hyper.rate):
            return False
        # Other terms could gain half a nat for each value, times the share that they would explain.
        return not left.share or (self.varies and self.gain > gain + (left.shape + left.wave) / 2)

    @property
    def faint(self) -> bool:
        """Whether the drift makes nearly all of the motion, over the time in which a state crosses its spread."""
        fit, record = self.chosen.fit, self.chosen.fit.fitter.grid.setting.record
        steps = self.hyper.time_scale / record.usual_step
        columns = (record.column == c for c in np.unique(record.column))
        return all(steps * np.median(fit.track.std[own]) ** 2 < FAINT * record.value[own].var() for own in columns)

    @property
    def varies(self) -> bool:
        """Whether its process noise follows the states, or is correlated between them."""
        fit, n = self.chosen.fit, len(self.hyper.spread)
        own = [c for c, is_in in zip(fit.fitter.joint.coefficients, fit.active, strict=False) if is_in]
        return bool(fit.law.links) or any(n <= c.state < 2 * n and c.term != 1 for c in own)

    @property
    def gain(self) -> float:
        """The nats for each value that the changing size of the forecast errors gains over a constant one."""
        fit = self.chosen.fit
        record, variance = fit.fitter.grid.setting.record, fit.track.std**2
        usual = (fit.track.weight > 0.5) & (np.roll(fit.track.weight, 1) > 0.5) & ~np.isin(record.point, record.starts)
        columns = (variance[usual & (record.column == c)] for c in np.unique(record.column[usual]))
        return float(np.mean([np.log(own.mean()) - np.log(own).mean() for own in columns]) / 2)
