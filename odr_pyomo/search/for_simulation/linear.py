"""A sum of modes, written as the declarations of an ordinary model, which is then fitted like any other.

A lag is x' = (g·u − x)/T. A resonance is x' = w·(v + b·u) and v' = w·(c·u − x − 2·zeta·v). A column is the sum of its
modes' x, an offset, and any direct part of the inputs. The inputs are taken about their means.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from odr_pyomo.declarations.keywords import READING_KEYS, Declarations
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.linear.modes import Modes
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.names import unused

#: What a user may have declared beside how files are read. Anything else says what the model is to be like.
NEUTRAL = ("inputs", "states", "interpolation", "effort", "hessian")
#: A mode that takes this many times the longest run to die is an integrator.
FOR_EVER = 100.0
#: A prior is this many times as wide as its parameter is large.
ROOM = 10.0


def is_open_to_it(specification: Specification) -> bool:
    declared = specification.search.declared
    sampled = not isinstance(inputs := declared.get("inputs"), Mapping) or all(k == v for k, v in inputs.items())
    return sampled and set(declared) <= {*READING_KEYS, *NEUTRAL} and not specification.idle


def declarations(specification: Specification, findings: Findings, models: Sequence[Modes]) -> Declarations:
    """The keywords of `fit` for one model of each column. The inputs go between their samples as in `findings`."""
    system, signals = findings.problem.system, findings.problem.record.runs[0].signals
    varying = {system.inputs[k]: signals[k].interpolation for k in models[0].grid.inputs}
    keywords: dict[str, Any] = {
        **specification.search.declared,
        "states": [],
        "interpolation": {system.labels[u]: style for u, style in varying.items()},
        "noise": {"dynamics": 0},
        **{key: {} for key in ("equations", "observations", "parameters", "derived")},
    }
    taken = {*system.labels, system.time}
    for modes in models:
        name = system.columns[modes.column].name
        writer = _Writer(modes, list(varying), f"_{name}" * (len(models) > 1), keywords, taken)
        keywords["observations"][system.labels[name]] = writer.column()
    return cast(Declarations, {**keywords, "hidden": list(keywords["equations"])})


class _Writer:
    """It adds one column's modes to the `keywords`, under names that end in `suffix` and are not `taken`."""

    def __init__(self, modes: Modes, inputs: list[str], suffix: str, keywords: dict[str, Any], taken: set[str]) -> None:
        self.modes, self.inputs, self.suffix, self.keywords, self.taken = modes, inputs, suffix, keywords, taken
        #: For each input, the size of a gain that would move the column by its spread.
        self.units = modes.grid.spread[modes.column] / modes.grid.input_spread
        self.drives, start = self._about_means(inputs), modes.delay * modes.grid.step
        if start:
            lag = self._parameter("dead_time", start, min=0.0, max=2 * start)
            self.drives = self._about_means([f"delay({u}, {lag})" for u in inputs])

    def column(self) -> str:
        """The formula of the column."""
        modes, size = self.modes, float(self.modes.grid.spread[self.modes.column])
        parts = [self._parameter("offset", modes.grid.mean[modes.column] + size * modes.offset, size)]
        gains: list[list[str] | None] = []
        if len(modes.direct):
            names, text = self._driven("direct", modes.direct * self.units, self._about_means(self.inputs))
            parts.append(text)
            gains.append(names)
        for number, k in enumerate(np.argsort(np.abs(modes.poles)).tolist(), 1):
            parts.append(x := self._name(f"x{number}"))
            gains.append(self._mode(k, number, x))
        for j, u in enumerate(self.inputs if all(gains) else ()):
            self.keywords["derived"][self._name(self._for("gain", u))] = " + ".join(own[j] for own in gains if own)
        return " + ".join(parts)

    def _mode(self, k: int, number: int, x: str) -> list[str] | None:
        """The formula of its steady gain for each input, unless it is an integrator."""
        modes, equations, pole = self.modes, self.keywords["equations"], self.modes.poles[k]
        rate, residue = pole / modes.grid.step, modes.residues[k][: len(self.units)] * self.units / modes.grid.step
        if abs(pole) * FOR_EVER * max(len(part.t) for part in modes.grid.parts) < 1:
            equations[x] = self._driven(f"k{number}", residue.real, self.drives)[1]
            return None
        residue = residue * pole / np.expm1(pole)
        if not modes.pairs[k]:
            lag = self._parameter(f"T{number}", -1 / rate.real, min=0.0)
            names, text = self._driven(f"g{number}", -residue.real / rate.real, self.drives)
            equations[x] = f"({text} - {x})/{lag}"
            return names
        v, w = self._name(f"v{number}"), self._parameter(f"w{number}", abs(rate), min=0.0)
        zeta = self._parameter(f"zeta{number}", -rate.real / abs(rate), 0.1, min=0.0)
        bs, first = self._driven(f"b{number}", residue.real / abs(rate), self.drives)
        cs, second = self._driven(f"c{number}", (residue * rate).real / abs(rate) ** 2, self.drives)
        equations |= {x: f"{w}*({v} + {first})", v: f"{w}*({second} - {x} - 2*{zeta}*{v})"}
        return [f"2*{zeta}*{b} + {c}" for b, c in zip(bs, cs, strict=True)]

    def _about_means(self, signals: Sequence[str]) -> list[str]:
        grid = self.modes.grid
        digits = (3 - np.floor(np.log10(grid.input_spread))).astype(int).tolist()
        triples = zip(signals, grid.input_mean.tolist(), digits, strict=True)
        return [f"({signal} - ({round(mean, places)!r}))" for signal, mean, places in triples]

    def _driven(self, stem: str, starts: Floats, signals: Sequence[str]) -> tuple[list[str], str]:
        """A parameter for each input, and the sum of each times its signal."""
        triples = zip(self.inputs, starts, self.units, strict=True)
        names = [self._parameter(self._for(stem, u), start, unit) for u, start, unit in triples]
        return names, " + ".join(f"{name}*{signal}" for name, signal in zip(names, signals, strict=True))

    def _for(self, stem: str, source: str) -> str:
        return f"{stem}_{source}" if len(self.inputs) > 1 else stem

    def _name(self, stem: str) -> str:
        self.taken.add(name := unused(stem + self.suffix, self.taken))
        return name

    def _parameter(self, stem: str, start: float, size: float = 0.0, **limits: float) -> str:
        name, width = self._name(stem), ROOM * max(size, abs(start))
        self.keywords["parameters"][name] = {"start": float(start), "prior_std": float(width), **limits}
        return name
