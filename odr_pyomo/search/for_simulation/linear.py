"""A sum of modes, written as the declarations of an ordinary model, which is then fitted like any other.

A lag is x' = (g·u − x)/T. A resonance is x' = w·(v + b·u) and v' = w·(c·u − x − 2·zeta·v). A column is the sum of its
modes' x, an offset, and any direct part of the inputs. The inputs are taken about their means.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import READING_KEYS, listed
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.linear.modes import Modes
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.names import unused

#: What a user may have declared beside how files are read. Anything else says what the model is to be like.
NEUTRAL = ("inputs", "states", "interpolation", "effort", "hessian")
#: A mode that takes this many times the longest run to die is an integrator.
FOR_EVER = 100.0


def is_open_to_it(specification: Specification) -> bool:
    declared = specification.search.declared
    sampled = not isinstance(inputs := declared.get("inputs"), dict) or all(k == v for k, v in inputs.items())
    return sampled and set(declared) <= {*READING_KEYS, *NEUTRAL} and not specification.white


class Declared:
    """The `keywords` of `fit` for one model of each column. The inputs go between their samples as in `findings`."""

    def __init__(self, specification: Specification, findings: Findings, models: Sequence[Modes]) -> None:
        system, self._grid, declared = findings.problem.system, models[0].grid, specification.search.declared
        self._inputs = [system.inputs[k] for k in self._grid.inputs]
        self._taken, self._several = {*system.labels, system.time}, len(models) > 1
        signals = zip(system.inputs, findings.problem.record.runs[0].signals, strict=True)
        self.keywords: dict[str, Any] = {
            **{key: value for key, value in declared.items() if key != "states"},
            "states": [],
            "inputs": listed(list(declared["inputs"]) if isinstance(declared["inputs"], dict) else declared["inputs"]),
            "interpolation": {system.labels[u]: own.interpolation for u, own in signals if u in self._inputs},
            "hidden": [],
            "noise": {"dynamics": 0},
            **{key: {} for key in ("equations", "observations", "parameters", "derived")},
        }
        for modes in models:
            name = system.columns[modes.column].name
            self._suffix = f"_{name}" * self._several
            self.keywords["observations"][system.labels[name]] = self._column(modes)

    def _name(self, stem: str, source: str = "") -> str:
        self._taken.add(
            name := unused(stem + self._suffix + f"_{source}" * (len(self._inputs) > 1 and bool(source)), self._taken)
        )
        return name

    def _parameter(self, name: str, start: float, width: float, **limits: float) -> str:
        self.keywords["parameters"][name] = {"start": start, "prior_std": 10 * max(width, abs(start)), **limits}
        return name

    def _column(self, modes: Modes) -> str:
        grid, size = self._grid, float(self._grid.spread[modes.column])
        now = [f"({u} - ({float(f'{mean:.4g}')!r}))" for u, mean in zip(self._inputs, grid.input_mean, strict=True)]
        drives = now
        if modes.delay:
            start = modes.delay * grid.step
            lag = self._parameter(self._name("dead_time"), start, start, min=0.0, max=2 * start)
            drives = [text.replace(u, f"delay({u}, {lag})", 1) for u, text in zip(self._inputs, now, strict=True)]
        units, gains = size / grid.input_spread, list[list[str]]()
        parts = [self._parameter(self._name("offset"), float(grid.mean[modes.column] + size * modes.offset), size)]

        def driven(stem: str, values: Sequence[float], signals: Sequence[str]) -> tuple[list[str], str]:
            triples = zip(self._inputs, values, units.tolist(), strict=True)
            names = [self._parameter(self._name(stem, u), float(value), unit) for u, value, unit in triples]
            return names, " + ".join(f"{name}*{signal}" for name, signal in zip(names, signals, strict=True))

        if len(modes.direct):
            names, text = driven("direct", (modes.direct * units).tolist(), now)
            parts.append(text)
            gains.append(names)
        equations, settles = self.keywords["equations"], True
        slowest = 1 / (FOR_EVER * max(len(part.t) for part in grid.parts))
        for number, k in enumerate(np.argsort(np.abs(modes.poles)).tolist(), 1):
            pole, x = modes.poles[k], self._name(f"x{number}")
            rate, integrates = pole / grid.step, abs(pole) < slowest
            residue = (
                modes.residues[k][: len(units)] * units * (1.0 if integrates else pole / np.expm1(pole)) / grid.step
            )
            parts.append(x)
            if integrates:
                equations[x], settles = driven(f"k{number}", residue.real.tolist(), drives)[1], False
            elif not modes.pairs[k]:
                lag = self._parameter(self._name(f"T{number}"), float(-1 / rate.real), 0.0, min=0.0)
                names, text = driven(f"g{number}", (-residue.real / rate.real).tolist(), drives)
                equations[x] = f"({text} - {x})/{lag}"
                gains.append(names)
            else:
                v, speed = self._name(f"v{number}"), float(abs(rate))
                w = self._parameter(self._name(f"w{number}"), speed, 0.0, min=0.0)
                zeta = self._parameter(self._name(f"zeta{number}"), float(-rate.real / speed), 0.1, min=0.0)
                bs, first = driven(f"b{number}", (residue.real / speed).tolist(), drives)
                cs, second = driven(f"c{number}", ((residue * rate).real / speed**2).tolist(), drives)
                equations |= {x: f"{w}*({v} + {first})", v: f"{w}*({second} - {x} - 2*{zeta}*{v})"}
                gains.append([f"2*{zeta}*{b} + {c}" for b, c in zip(bs, cs, strict=True)])
        self.keywords["hidden"] = list(equations)
        for j, u in enumerate(self._inputs if settles else ()):
            self.keywords["derived"][self._name("gain", u)] = " + ".join(own[j] for own in gains)
        return " + ".join(parts)
