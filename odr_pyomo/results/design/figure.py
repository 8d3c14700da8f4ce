"""The rivals' predictions for an experiment."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Signal

#: From Okabe and Ito's palette, which holds up under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
MOST_PANELS = 10


@dataclass(frozen=True, eq=False)
class Curve:
    """What one model predicts, as times × measured columns."""

    label: str
    weight: float
    t: Floats
    values: Floats


def draw(
    figure: Any, curves: Sequence[Curve], noise: Mapping[str, float], inputs: Mapping[str, Signal], times: Floats
) -> Any:
    """A panel for each input, and for the measured columns in which the models differ most."""
    chosen, names = curves[0], list(noise)
    gaps = np.nan_to_num(np.abs([curve.values - chosen.values for curve in curves]), nan=np.inf).max(axis=(0, 1))
    shown = np.sort(np.argsort(-gaps / list(noise.values()), kind="stable")[: max(MOST_PANELS - len(inputs), 1)])
    figure.set_size_inches(9, 1.0 + 0.25 * len(curves) + 1.9 * len(shown) + 1.1 * len(inputs))
    figure.set_layout_engine("constrained")
    heights = [1.9] * len(shown) + [1.1] * len(inputs)
    axes = figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
    for ax, c in zip(axes, shown, strict=False):
        best, width = chosen.values[:, c], 2 * noise[names[c]]
        ax.fill_between(
            chosen.t, best - width, best + width, color=COLOURS[0], alpha=0.18, lw=0, label="± 2 σ of noise"
        )
        for curve, colour in zip(curves, COLOURS, strict=False):
            label = textwrap.shorten(curve.label, 100, placeholder="…") + f" ({100 * curve.weight:.2g}%)" * (
                len(curves) > 1
            )
            ax.plot(curve.t, curve.values[:, c], "-" if curve is chosen else "--", color=colour, lw=1.5, label=label)
        marks = times[:: -(-len(times) // 400)]
        ax.plot(marks, np.interp(marks, chosen.t, best), "o", color=COLOURS[0], ms=3, label="sample times")
        # A rival that runs away must not flatten the others.
        (low, high), room = ax.get_ylim(), np.nanmax(best) - np.nanmin(best) + 4 * width
        ax.set_ylim(max(low, np.nanmin(best) - room), min(high, np.nanmax(best) + room))
        ax.set_ylabel(names[c])
    for ax, (name, signal) in zip(axes[len(shown) :], inputs.items(), strict=True):
        t = np.union1d(signal.times, chosen.t[-1:])
        ax.plot(t, signal(t), color="#222222", drawstyle="steps-post" if signal.interpolation == "hold" else "default")
        ax.set_ylabel(name)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlabel("t")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
