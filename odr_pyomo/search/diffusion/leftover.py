"""What a law leaves in its forecast errors. Under the true one nothing that came before predicts them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from odr_pyomo.estimate.diffusion.fitter import RandomFit
from odr_pyomo.problem.arrays import Floats

#: The earlier errors that are looked at, and the highest power of a state.
LAGS, HIGHEST = 12, 6
#: A pattern is there at this level of significance, if it also explains this share of the variance.
LEVEL, FAINT = 1e-4, 0.004


@dataclass(frozen=True)
class Leftover:
    """The shares of the errors' variance that earlier errors, the states and one wave explain, where significant."""

    memory: float
    shape: float
    wave: float

    @property
    def share(self) -> float:
        return max(self.memory, self.shape, self.wave)


def explained(target: Floats, features: Floats) -> float:
    """The share of the `target` that a regression explains beyond chance, or zero if that is not significant."""
    if len(target) < 4 * features.shape[1]:
        return 0.0
    solution, _, rank, _ = np.linalg.lstsq(features.T @ features, features.T @ target, rcond=1e-12)
    share = float(target @ (features @ solution) / max(target @ target, 1e-300))
    beyond = share - rank / len(target)
    return beyond if beyond > FAINT and special.chdtrc(rank, share * len(target)) < LEVEL else 0.0


def powers(states: Floats, highest: int) -> Floats:
    """Bounded functions of the standardised states: a constant, the powers of each, and the low ones of each pair."""
    unit = np.tanh((states - states.mean(axis=0)) / (3 * states.std(axis=0) + 1e-300)).T
    pairs = [a * b for i, a in enumerate(unit) for b in unit[:i]]
    cubes = [a * a * b for i, a in enumerate(unit) for j, b in enumerate(unit) if i != j and len(unit) < 4 < highest]
    return np.column_stack([np.ones(len(states)), *(u**p for u in unit for p in range(1, highest + 1)), *pairs, *cubes])


def leftover(fit: RandomFit) -> Leftover:
    """The worst over the columns."""
    track, record = fit.track, fit.fitter.grid.setting.record
    found = np.zeros(3)
    for c in range(len(fit.fitter.joint.columns)):
        own = (record.column == c) & ~np.isin(record.point, record.starts)
        z = (track.weight * track.innovation / track.std)[own]
        if len(z) <= 2 * LAGS:
            continue
        earlier = np.column_stack([np.concatenate([np.zeros(lag), z[:-lag]]) for lag in range(1, LAGS + 1)])
        peak = float(np.max(np.abs(np.fft.rfft(z, 2 * len(z))) ** 2) / max(z @ z, 1e-300))
        wave = 2 * peak / len(z) if peak > np.log(len(z) / LEVEL) and 2 * peak > FAINT * len(z) else 0.0
        shapes = powers(track.mean[record.point[own] - 1], HIGHEST)
        found = np.maximum(
            found, [max(explained(z, earlier), explained(z, earlier[:, :2])), explained(z, shapes), wave]
        )
    return Leftover(*found.tolist())
