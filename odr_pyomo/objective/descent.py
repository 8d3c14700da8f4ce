"""The one loop of every damped Gauss-Newton fit.

A fit gives a function that tries one step from its local model, at a `size`. A search chooses the sizes: `Backtracking`
takes a share of the full step, and `Damping` is Levenberg-Marquardt's weight. Both go by the ratio

    ρ = what the step gained / what the local model promised
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Local = TypeVar("Local")


@dataclass(frozen=True)
class Trial(Generic[Local]):
    """One step that was tried. Its `gain` is the fall of the loss. `Trial()` is one that led nowhere."""

    gain: float = math.nan
    #: Makes the local model where the step ends. It is called only if the step is accepted.
    arrive: Callable[[], Local] | None = None
    #: The gain that was expected: by the slope alone for `Backtracking`, and by the whole local model for `Damping`.
    promised: float = math.inf


@dataclass
class Backtracking:
    """Shares of the full step. By default one that gains nothing is halved, and each new step begins whole."""

    #: The descent ends where the share would be less than this.
    least: float = 0.0
    #: A refused share moves to the minimum of a parabola, but keeps between these parts of itself.
    shrink: tuple[float, float] = (0.5, 0.5)
    #: An accepted share grows by this factor, up to the whole step.
    grow: float = math.inf
    #: The least ρ that is accepted.
    enough: float = 0.0
    size: float = 1.0

    def accepts(self, gain: float, promised: float) -> bool:
        if gain > (self.enough and self.enough * promised):
            self.size = min(self.grow * self.size, 1.0)
            return True
        best = 1 / (2 - 2 * gain / promised) if promised > 0 and math.isfinite(gain) else 0.0
        self.size *= min(max(best, self.shrink[0]), self.shrink[1])
        return False

    @property
    def exhausted(self) -> bool:
        return self.size < self.least


@dataclass
class Damping:
    """Nielsen's rule: the weight falls by up to ten where ρ is near one, and rises ever faster while steps fail."""

    size: float
    growth: float = 4.0
    exhausted = False

    def accepts(self, gain: float, promised: float) -> bool:
        if gain > 0:
            self.size, self.growth = self.size * max(0.1, 1 - (2 * min(gain / promised, 1.0) - 1) ** 3), 4.0
            return True
        self.size, self.growth = self.size * self.growth, 2 * self.growth
        return False


def descend(
    here: Local,
    step: Callable[[Local, float], Trial[Local] | None],
    search: Backtracking | Damping,
    steps: float = math.inf,
    trials: float = math.inf,
) -> tuple[Local, bool]:
    """The last local model that was accepted, and whether `step` ended the descent there by returning None.

    Otherwise it ends after so many accepted `steps` or so many `trials`, or when the search has no size left.
    """
    while steps > 0 and trials > 0 and not search.exhausted:
        if (trial := step(here, search.size)) is None:
            return here, True
        trials -= 1
        if search.accepts(trial.gain, trial.promised) and trial.arrive:
            here, steps = trial.arrive(), steps - 1
    return here, False
