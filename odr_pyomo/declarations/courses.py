"""A guess of a hidden state that covers the whole record, and not only its first value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Record


@dataclass(frozen=True)
class Course:
    """What the search declares as the `guess` of a state that it has added. It is a start, and no part of the model."""

    #: The state at each mesh point of a record, from the inputs and the smoothed measured states there, by name.
    follow: Callable[[Record, Mapping[str, Floats]], Floats]


def courses_of(declared: Mapping[str, Any]) -> dict[str, Course]:
    entries = declared.get("initial", {}).items()
    guesses = {name: entry.get("guess") for name, entry in entries if isinstance(entry, Mapping)}
    return {name: guess for name, guess in guesses.items() if isinstance(guess, Course)}
