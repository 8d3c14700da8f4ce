"""What an explanation proposes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Alternative:
    #: For the progress line, after "trying".
    description: str
    #: Keywords of `discover`, in place of those declared.
    changes: Mapping[str, Any]
    #: Nats that it must gain, beside what its own unknowns cost.
    cost: float = 0.0
