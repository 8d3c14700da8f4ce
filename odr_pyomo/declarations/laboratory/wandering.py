"""Parameters that follow a random walk: ``beta = { start = 0.3, wanders = true }``.

Each becomes a hidden state with no drift and with process noise. On a log scale that state is its logarithm.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.declarations.dynamics.maps import with_rates
from odr_pyomo.declarations.keywords import choice, listed, number, positive, table
from odr_pyomo.declarations.reformulation import Reformulation
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.names import identifier, unused
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import System

KEYS = ("wanders", "start", "scale", "min", "max")
#: The guess of a hidden state also gives its first size, so that of a logarithm is not left at zero.
LEAST_GUESS = 0.1


class Wandering(Reformulation):
    def apply(self, declared: Mapping[str, Any]) -> Mapping[str, Any]:
        """The declarations with a hidden state in place of each parameter that wanders."""
        own = {key: table(declared.get(key), None, key) for key in ("parameters", "definitions", "initial")}
        taken = {*map(identifier, (*own["parameters"], *listed(declared.get("hidden"), "hidden"), *self.data[0].names))}
        #: The parameter that each state stands for, and its change over a unit of time (NaN to estimate it).
        self._walks: dict[str, tuple[str, float]] = {}
        relations = listed(declared.get("relations"), "relations")
        marked = {
            label: entry
            for label, entry in own["parameters"].items()
            if isinstance(entry, Mapping) and "wanders" in entry
        }
        for label, entry in marked.items():
            with blame(*(key := ("parameters", label))):
                own["parameters"][label] = {name: value for name, value in entry.items() if name != "wanders"}
                if isinstance(wanders := entry["wanders"], bool | np.bool_) and not wanders:
                    continue
                for clash in (name for name in entry if name not in KEYS):
                    raise InputError(f"{label} has both `wanders` and `{clash}`. Keep one.")
                if "start" not in entry:
                    raise InputError(f"{label} wanders, so it needs a `start`: a guess of its first value.")
                log = choice(entry.get("scale", "linear"), ("linear", "log"), *key, "scale") == "log"
                start = (positive if log else number)(entry["start"], *key, "start")
                low, high = (
                    number(entry.get(end, sign * math.inf), *key, end, infinite=True)
                    for end, sign in (("min", -1), ("max", 1))
                )
                if not low <= start <= high:
                    raise InputError(f"{label} starts at {start:g}, outside its bounds {low:g} to {high:g}.")
                pace = math.nan if isinstance(wanders, bool | np.bool_) else positive(wanders, *key, "wanders")
            name = state = identifier(label)
            if log:
                taken.add(state := unused(f"log_{name}", taken))
                own["definitions"][label] = f"exp({state})"
                start, low, high = (math.log(value) if value > 0 else -math.inf for value in (start, low, high))
                start = start if abs(start) > LEAST_GUESS else min(max(math.copysign(LEAST_GUESS, start), low), high)
            del own["parameters"][label]
            own["initial"].setdefault(state, {"guess": start})
            relations += [f"{state} {sign} {end!r}" for sign, end in ((">=", low), ("<=", high)) if math.isfinite(end)]
            self._walks[state] = name, pace
        self.states = list(self._walks)
        if not self.states:
            return {**declared, **({"parameters": own["parameters"]} if marked else {})}
        return with_rates({**declared, **own, "relations": relations}, dict.fromkeys(self.states, "0"))

    def invert(self, system: System) -> System:
        return replace(system, wandering=tuple((name, state) for state, (name, _) in self._walks.items()))

    def process_noise(self, process: Floats, system: System, record: Record) -> Floats:
        """Any noise in another equation would stand in for the walk, so it is there only if declared."""
        if not self.states:
            return process
        if self.given.get("dynamics_std") is not None:
            with blame("dynamics_std"):
                raise InputError("`dynamics_std` leaves no process noise for a parameter that `wanders`. Remove one.")
        diffusing = np.isin(system.states, [state for state, _, _ in system.diffusion])
        process = np.where(diffusing, process, np.nan_to_num(process))
        process[[*map(system.states.index, self.states)]] = [pace for _, pace in self._walks.values()]
        return process
