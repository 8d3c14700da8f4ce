"""The results of the recovery benchmark as Markdown tables and heat maps."""

import numpy as np
from scipy.stats import binomtest
from systems import SHARED

NAMES = {
    "ours": "odr-pyomo",
    "growing": "with no degree given",
    "pysindy": "PySINDy",
    "paper": "paper's method",
    "tuned": "paper's method, tuned",
}


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def share(outcomes):
    """A success rate with its 95% Wilson interval."""
    if not len(outcomes):
        return ""
    low, high = binomtest(int(sum(outcomes)), len(outcomes)).proportion_ci(method="wilson")
    return f"{np.mean(outcomes):.3f} ({low:.2f}–{high:.2f})"


def published(cell):
    """ODR-BINDy's published rate on a plain Lorenz cell."""
    path = SHARED / "lorenz_published.csv"
    if cell.system.name != "lorenz" or cell.twist or not path.exists():
        return ""
    return f"{np.loadtxt(path, delimiter=',')[round(cell.noise / 0.025) - 1, cell.count // 100 - 4]:.2f}"


def report(results):
    rows = list(dict.fromkeys(row for own in results.values() for row in own))
    header, lines = ["suite", "runs", "target", "published"], []
    for method in results:
        header += [
            NAMES[method],
            *["median error"] * (method != "pysindy"),
            *["search / prior faults"] * (method == "ours"),
        ]
    for row in rows:
        count = max(len(own.get(row, ())) for own in results.values())
        lines.append([row.label, count, "" if row.target is None else f"{row.target:.2f}", published(row.cells[0])])
        for method, own in results.items():
            runs = [run for _, run in own.get(row, ())]
            lines[-1].append(share([run["exact"] for run in runs]))
            if method != "pysindy":
                lines[-1].append(f"{100 * np.median([run['error'] for run in runs]):.2f}%" if runs else "")
            if method == "ours":
                lines[-1].append(
                    " / ".join(str(sum(r.get("fault") == kind for r in runs)) for kind in ("search", "prior"))
                )
    text = markdown(header, lines)
    return f"{text}\n\n{calibration(results['ours'])}" if "ours" in results else text


def calibration(ours):
    """Whether the stated uncertainty is honest."""
    plain = [run for own in ours.values() for cell, run in own if cell.twist != "correlated"]
    correlated = [run for own in ours.values() for cell, run in own if cell.twist == "correlated"]

    def covered(runs):
        return [abs(term["z"]) < 1.96 for run in runs for term in run["terms"] if term["true"]]

    checks = {
        "95% intervals cover the truth: all selected true terms": covered(plain),
        "the same, where the model is exactly right": covered([run for run in plain if run["exact"]]),
        "the same, under errors with lag-1 correlation 0.9": covered(correlated),
        "terms given over 0.95 are true": [
            t["true"] for r in plain for t in r["terms"] if (t["inclusion"] or 0) > 0.95
        ],
        "wrong answers carry a warning": [bool(run["warnings"]) for run in plain if not run["exact"]],
        "right answers carry a warning": [bool(run["warnings"]) for run in plain if run["exact"]],
    }
    return markdown(["check", "cases", "share"], [[name, len(x), share(x)] for name, x in checks.items() if x])


def heat_maps(results, path):
    """Success by noise and length: a row of panels for each method, a column for each system or collection."""
    from matplotlib.figure import Figure

    panels = {}
    for method, own in results.items():
        for row, runs in own.items():
            for cell, run in runs:
                title = row.label if len(row.cells) > 1 else cell.system.name
                column = f"{cell.count}\n{cell.twist}".strip()
                panel = panels.setdefault(title, {}).setdefault(method, {})
                panel.setdefault((cell.noise, (cell.count, column)), []).append(run["exact"])
    columns = {title: sorted({key[1] for panel in by.values() for key in panel}) for title, by in panels.items()}
    widths = [len(own) + 0.6 for own in columns.values()]
    figure = Figure(figsize=(0.8 * sum(widths) + 1.5, 2.5 * len(results)), layout="constrained")
    axes = figure.subplots(len(results), len(panels), squeeze=False, width_ratios=widths)
    for (title, by_method), stack in zip(panels.items(), axes.T, strict=True):
        levels = sorted({key[0] for panel in by_method.values() for key in panel})
        for method, axis in zip(results, stack, strict=True):
            panel = by_method.get(method, {})
            rates = np.array([[np.mean(panel.get((level, c), np.nan)) for c in columns[title]] for level in levels])
            image = axis.imshow(rates, vmin=0, vmax=1, cmap="viridis", aspect="auto", origin="lower")
            for i, j in np.argwhere(~np.isnan(rates)):
                axis.text(j, i, f"{rates[i, j]:.2f}", ha="center", va="center", color="w" if rates[i, j] < 0.6 else "k")
            axis.set_xticks(range(rates.shape[1]), [label for _, label in columns[title]], fontsize=8)
            axis.set_yticks(range(len(levels)), [f"{100 * level:g}%" for level in levels])
            axis.set_title(f"{title.split(' ')[0]}\n{NAMES[method]}", fontsize=9)
    figure.supxlabel("samples", fontsize=10)
    figure.supylabel("noise", fontsize=10)
    figure.colorbar(image, ax=axes, label="exact recovery", pad=0.01)
    figure.savefig(path, dpi=90)
