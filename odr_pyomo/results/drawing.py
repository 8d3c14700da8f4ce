"""What all figures share: the colours, the layout, and users' text made safe."""

from __future__ import annotations

import textwrap
from typing import Any

#: From Okabe and Ito's palette, which holds up under colour blindness.
DATA, FIT, AHEAD, HELD = "#8a8f98", "#0072b2", "#d55e00", "#222222"
FREE, FAILED = "#009e73", "#b2182b"
RUNS = (FIT, AHEAD, FREE, "#cc79a7", "#e69f00", "#56b4e9")
WIDTH = 9.0


def literal(text: str, width: int = 32, lines: int = 1) -> str:
    """A user's text as matplotlib shows it unchanged."""
    text = "".join(c if c.isprintable() else " " for c in text)
    rows = textwrap.wrap(text, width) if lines > 1 else [text[:width]]
    return ("\n".join(rows[:lines]) + "…" * (len(rows) > lines or (lines == 1 and len(text) > width))).replace(
        "$", r"\$"
    )


def grid(
    figure: Any, rows: int, columns: int, height: float, width: float = WIDTH, left: float = 1.15, **share: Any
) -> Any:
    """Margins are fixed, in inches, since a layout engine draws everything twice. Rows `apart` keep their x axes."""
    apart = share.pop("apart", False)
    top, bottom, between = 0.45, 0.9, share.pop("between", 0.85)
    total = top + bottom + rows * height - 0.7 * apart
    figure.set_size_inches(width, total)
    panel = (width - left - 0.2 - between * (columns - 1)) / columns
    spacing = {"left": left / width, "right": 1 - 0.2 / width, "top": 1 - top / total, "bottom": bottom / total}
    spacing |= {"hspace": 0.7 / (height - 0.7) if apart else 0.2, "wspace": between / panel}
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing, **share)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params("y", nbins=3 if height < 2 else 5)
        ax.locator_params("x", nbins=max(round(panel / 1.2), 3))
        ax.yaxis.set_label_coords(-0.55 / panel, 0.5)
        ax.xaxis.set_label_coords(0.5, -0.3 / (height - 0.7 if apart else height if rows == 1 else height / 1.2))
        ax.ticklabel_format(axis="y", scilimits=(-3, 5))
        ax.set_title("", y=1.0)
    for ax in () if apart else axes[:-1].flat:
        ax.xaxis.set_visible(False)
    return axes


def legend(figure: Any) -> None:
    entries = {label: line for ax in figure.axes for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(
        entries.values(), entries, loc="lower center", ncols=6 if sum(map(len, entries)) < 75 else 4, frameon=False
    )


def note_omitted(figure: Any, **counts: tuple[int, int]) -> None:
    if notes := [f"{most} of {count} {what}" for what, (most, count) in counts.items() if count > most]:
        figure.suptitle(f"Showing {' and '.join(notes)}", fontsize="medium", y=1 - 0.03 / figure.get_figheight())


def log_scale(ax: Any, which: str = "y") -> None:
    """Make an axis logarithmic, with labels short enough for the margins of `grid`. Call it after drawing."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 30 * low else (1,), numticks=6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
