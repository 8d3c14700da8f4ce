"""A way in which the data are read that nobody declared."""

from __future__ import annotations

from dataclasses import dataclass

ANGLE, CLIPPING, DRIFT, JUMP, OUTLIER = "angle", "clipping", "drift", "jump", "outlier"
INTERPOLATION = "interpolation"


@dataclass(frozen=True)
class Adjustment:
    kind: str
    column: str
    #: Whether the answer would be another without it.
    matters: bool = True

    @property
    def description(self) -> str:
        """It completes "The answer depends on"."""
        return {
            ANGLE: "reading {} as an angle that wraps",
            CLIPPING: "reading the flat stretches of {} as a sensor's limit",
            DRIFT: "a drift in the sensor of {}",
            INTERPOLATION: "leaving out the interpolated values of {}",
            JUMP: "jumps in {} that no equation explains",
            OUTLIER: "setting values of {} aside",
        }[self.kind].format(self.column)
