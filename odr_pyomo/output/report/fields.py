"""A field's figure, with the data, the fit and the residual as images, and its HTML page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from odr_pyomo.output.report import page as common
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.grid import Samples
from odr_pyomo.results.drawing import RUNS, WIDTH, literal
from odr_pyomo.results.fields import display, summary
from odr_pyomo.results.fields.analysis import FieldAnalysis
from odr_pyomo.results.provenance import provenance
from odr_pyomo.results.summary import considered

#: The runs that a page shows, and the times at which a field in two dimensions is shown.
MOST_RUNS, MOMENTS = 4, 3
#: Up to this many times, the profiles are drawn as curves too.
FEW_TIMES = 6
CAPTION = (
    "The fit is the estimate of the true field. What it leaves over is in units of the noise. A good fit leaves no "
    "pattern there."
)


def _image(ax: Any, places: Floats, values: Floats, **style: Any) -> Any:
    """As cells where the samples lie on a grid, and else as dots."""
    samples = Samples(places, values[:, None])
    if samples.cells > 20 * len(places) or min(map(len, samples.axes)) < 2:
        return ax.scatter(*places.T[::-1], c=values, s=float(np.clip(8000 / len(values), 1, 20)), linewidths=0, **style)
    grid, counts = samples.gridded()
    cells = np.where(counts[0] > 0, grid.values[0], np.nan)
    return ax.pcolormesh(*grid.axes[::-1], cells, shading="nearest", rasterized=True, **style)


def _slices(samples: Samples) -> Iterator[tuple[Any, float | None]]:
    """The rows that each line of images shows. In two dimensions they are those about one time."""
    times = samples.points[:, 0]
    if samples.points.shape[1] == 2:
        yield np.ones(len(times), dtype=bool), None
        return
    for time in np.unique(np.quantile(times, np.linspace(0, 1, MOMENTS), method="nearest")):
        distance = np.abs(times - time)
        yield distance <= np.quantile(distance, min(100 / len(times), 1.0)), float(time)


def draw(figure: Any, result: FieldAnalysis, run: int) -> None:
    findings, samples, grid = result.findings, result.samples[run], result.findings.states[run]
    space, labels = findings.space, [literal(findings.system.labels.get(n, n)) for n in findings.space.coordinates]
    fitted, slices = grid.at(samples.points), list(_slices(samples))
    order = [0, 1] if len(space.axes) == 1 else [2, 1]  # what runs up an image, and what across
    curves = len(space.axes) == 1 and len(samples.axes[0]) <= FEW_TIMES
    rows = len(space.fields) * (len(slices) + curves)
    figure.set_size_inches(WIDTH, 2.9 * rows)
    figure.set_layout_engine("constrained")
    cells, row = figure.add_gridspec(rows, 3), 0
    for j, name in enumerate(space.fields):
        d, label = findings.system.states.index(name), literal(findings.system.labels[name])
        low, high = np.nanquantile(samples.values[:, j], [0.002, 0.998])
        scale = {"vmin": min(low, grid.values[d].min()), "vmax": max(high, grid.values[d].max()), "cmap": "viridis"}
        for chosen, time in slices:
            chosen = chosen & ~np.isnan(samples.values[:, j])
            axes = [figure.add_subplot(cells[row, n]) for n in range(3)]
            places, values = samples.points[chosen][:, order], samples.values[chosen, j]
            image = grid.values[d] if time is None else grid.values[d, np.abs(grid.axes[0] - time).argmin()].T
            shown = axes[1].pcolormesh(
                grid.axes[1], grid.axes[order[0]], image, shading="nearest", rasterized=True, **scale
            )
            figure.colorbar(shown, ax=axes[1])
            if chosen.any():
                _image(axes[0], places, values, **scale)
                left = (values - fitted[chosen, d]) / findings.noise[j]
                reach = max(3.0, float(np.quantile(np.abs(left), 0.99)))
                figure.colorbar(_image(axes[2], places, left, cmap="RdBu_r", vmin=-reach, vmax=reach), ax=axes[2])
            when = "" if time is None else f" at t = {time:.4g}"
            for ax, title in zip(axes, (f"{label}{when}: data", "fit", "residual / noise"), strict=True):
                ax.set(title=title, xlabel=labels[1])
            axes[0].set_ylabel(labels[order[0]])
            row += 1
        if curves:
            ax, row = figure.add_subplot(cells[row, :]), row + 1
            for time, colour in zip(samples.axes[0], RUNS, strict=False):
                own = np.isclose(samples.points[:, 0], time, rtol=0, atol=1e-6 * np.ptp(samples.axes[0]))
                ax.plot(samples.points[own, 1], samples.values[own, j], ".", color=colour)
                curve = grid.at(np.column_stack([np.full(grid.shape[1], time), grid.axes[1]]))[:, d]
                ax.plot(grid.axes[1], curve, color=colour, label=f"t = {time:.4g}")
            ax.set(xlabel=labels[1], ylabel=label)
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _picture(result: FieldAnalysis, run: int) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    png = io.BytesIO()
    with rc_context({"text.usetex": False, "font.size": 10}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure()
        draw(figure, result, run)
        figure.savefig(png, format="png", dpi=100)
    return f'<img alt="Data, fit and residual" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _core(result: FieldAnalysis) -> Iterator[str]:
    findings = result.findings
    yield f'<p class="verdict"><strong>{escape(summary.graded(findings)[1])}</strong></p>'
    yield f'<p class="equations">{"<br>".join(map(escape, display.equation_lines(findings)))}</p>'
    for warning in findings.warnings:
        yield common.warning_box(common.HEADLINES.get(warning.code, "Some values were set aside"), warning.message)
    yield common.html_table(display.fact_lines(result))


def fragment(result: FieldAnalysis) -> str:
    return f"<div>{''.join(_core(result))}</div>"


def page(result: FieldAnalysis) -> str:
    title = ", ".join(result.findings.space.fields)
    body = [f"<h1>Equations for {escape(title)}</h1>", *_core(result)]
    for run, name in enumerate(result.run_names[:MOST_RUNS]):
        body += [f"<h2>Data, fit and residual of {escape(name)}</h2>", common.paragraph(CAPTION), _picture(result, run)]
    if len(scored := considered(result.findings)) > 1:
        rows = ((own["description"], f"{own['behind']:.1f}") for own in scored)
        body += ["<h2>What else was considered</h2>", common.html_table(rows, ("hypothesis", "nats behind"))]
    return common.document(title, [*body, *common.origin_section(provenance(result))])
