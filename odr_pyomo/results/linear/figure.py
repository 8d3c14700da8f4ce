"""The step and frequency responses, from their tables: a column for each input, and rows for each output."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from odr_pyomo.results.drawing import FIT, grid, legend, literal, log_scale, note_omitted

MOST_INPUTS, MOST_OUTPUTS = 4, 6


def _panels(figure: Any, table: Any, rows: int, x_label: str) -> Iterator[tuple[Any, Any, str]]:
    """For each input and output: its `rows` axes, its part of `table`, and the output's name."""
    inputs, outputs = table["input"].unique(), table["output"].unique()
    shape = rows * min(len(outputs), MOST_OUTPUTS), min(len(inputs), MOST_INPUTS)
    axes = grid(figure, *shape, 2.0 if shape[0] > 1 else 3.0, sharex=True)
    for stack, u in zip(axes.T, inputs, strict=False):
        stack[0].set_title(f"from {literal(u)}", fontsize="medium", y=1.0)
        stack[-1].set_xlabel(x_label)
        for own, y in zip(stack.reshape(-1, rows), outputs, strict=False):
            yield own, table[(table["input"] == u) & (table["output"] == y)], literal(y, 17)
    legend(figure)
    note_omitted(figure, inputs=(MOST_INPUTS, len(inputs)), outputs=(MOST_OUTPUTS, len(outputs)))


def _curve(ax: Any, x: Any, best: Any, low: Any, high: Any, label: str, held: bool = False) -> None:
    ax.plot(x, best, color=FIT, lw=1.5, label="best estimate", drawstyle="steps-post" if held else "default")
    ax.fill_between(x, low, high, color=FIT, alpha=0.25, lw=0, label="95% band", step="post" if held else None)
    ax.grid(alpha=0.25)
    ax.set_ylabel(label)


def step(table: Any, held: bool) -> Any:
    import matplotlib.pyplot as plt

    for (ax,), own, name in _panels(figure := plt.figure(), table, 1, "time after a unit step"):
        _curve(ax, own["t"], own["value"], own["low"], own["high"], f"change in {name}", held)
    return figure


def frequency(table: Any) -> Any:
    import matplotlib.pyplot as plt

    for axes, own, name in _panels(figure := plt.figure(), table, 2, "frequency, in radians per unit of time"):
        for ax, part, label in zip(axes, ("gain", "phase"), (f"gain to {name}", "phase, in degrees"), strict=True):
            _curve(ax, own["frequency"], own[part], own[f"{part}_low"], own[f"{part}_high"], label)
        log_scale(axes[0], "x")
        if own["gain"].any():
            log_scale(axes[0])
    return figure
