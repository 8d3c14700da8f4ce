"""The figure of the course in time: the data, the denoised states, the free run, any forecast, and the inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.clock import log_spaced
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.output.report.marks import MOST_PANELS, dots, label, measurements, scale_for, time_label
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.drawing import AHEAD, FAILED, FIT, FREE, HELD, grid, legend, literal, note_omitted
from odr_pyomo.results.predict.draws import quantities
from odr_pyomo.results.predict.forecast import Forecast
from odr_pyomo.results.states import states_at
from odr_pyomo.results.wandering import paths
from odr_pyomo.simulation.free_run import MISSED, FreeRun, changing_inputs, free_run

#: The figure shows no more runs and inputs than these, and says so in its title.
MOST_RUNS, MOST_INPUTS = 4, 4
DASHES = (0, (3, 1.5))


def smooth(result: Analysis, run: int) -> tuple[Floats, Floats]:
    """The estimated states on times dense enough to draw."""
    own = result.findings.problem.record.runs[run]
    mesh, lifted = own.mesh, np.nextafter(own.breaks, np.inf)
    times = np.unique([*mesh[:: math.ceil(len(mesh) / 20_000)], *np.linspace(mesh[0], mesh[-1], 400), *lifted])
    return times, states_at(result, run, times)


def fit(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Sequence[Forecast]) -> None:
    """A column a run, and a row a quantity: those that are measured, the hidden ones, and then the inputs."""
    findings, problem = result.findings, result.findings.problem
    system, record, shown = problem.system, problem.record, quantities(problem.system)
    every, columns, driving = list(shown), [column.name for column in system.columns], changing_inputs(findings)
    names = [*columns, *(name for k, name in enumerate(every) if name not in columns and k not in system.effect_states)]
    names = [name for name in names if not any(name == state != own for own, state in system.wandering)]
    with np.errstate(all="ignore"):
        seen = Evaluation(system, record, findings.point, problem.active, list(shown.values())).values
    count = len(system.states)
    rows = [*names[:MOST_PANELS], *driving[:MOST_INPUTS]]
    axes = grid(figure, len(rows), min(len(runs), MOST_RUNS), 1.8, sharex="col")
    for stack, r in zip(axes.T, runs, strict=False):
        run, (times, states) = record.runs[r], smooth(result, r)
        for ax, name in zip(stack, rows, strict=True):
            if r == runs[0]:
                role = "" if name in columns else "\n(input)" if name in driving else "\n(not measured)"
                ax.set_ylabel(label(result, name) + role)
            if name in driving:
                signal = run.signals[system.inputs.index(name)]
                style = "steps-post" if signal.interpolation == "hold" else "default"
                ax.plot(times, signal(times), color=HELD, lw=0.8, drawstyle=style, rasterized=len(times) > 5000)
                continue
            k = every.index(name)
            if name in columns:
                own = (record.column == columns.index(name)) & (record.run_of[record.point] == r)
                measurements(ax, result, record.times[record.point], own, zorder=3)
                if result.held:
                    held = result.held[r]
                    dots(ax, held.t, new_data.column(system, held, name), HELD, label="kept back")
            is_state = shown[name] == sp.Symbol(name)
            line = (times, states[:, k]) if is_state else (run.mesh, seen[record.spans[r], count + k])
            ax.plot(*line, color=FIT, lw=1.5, label="denoised")
            for path in (path for path in paths(findings) if (path.parameter, path.run) == (name, r)):
                ax.fill_between(path.t, path.low, path.high, color=FIT, alpha=0.2, lw=0)
            if name in columns:
                _free(ax, free_run(findings), r, columns.index(name))
            for forecast in (each for each in forecasts if each.run == run.name):
                _ahead(ax, forecast, forecast.names.index(name))
            # All runs get the same kind of axis.
            scale_for(ax, record.value[record.column == columns.index(name)] if name in columns else seen[:, count + k])
        if log_spaced(record) and run.mesh[0] >= 0 and (first := run.time[run.time > 0].min()) < run.mesh[-1] / 1000:
            stack[-1].set_xscale("symlog", linthresh=first, linscale=0.5)
            stack[-1].set_xlim(left=run.mesh[0] / 2 - first / 4)
        stack[-1].set_xlabel(literal(time_label(result, [r]), 60))
        if len(record.runs) > 1:
            stack[0].set_title(literal(run.name), fontsize="medium", y=1.0)
    legend(figure)
    counts = {"quantities": (MOST_PANELS, len(names)), "inputs": (MOST_INPUTS, len(driving))}
    note_omitted(figure, **counts, runs=(MOST_RUNS, len(runs)))


def _stretches(free: FreeRun, run: int, column: int) -> tuple[Floats, Floats]:
    """The times and the values of one run, with a gap between stretches."""
    record = free.findings.problem.record
    rows = [np.arange(a + bool(free.whole), b + 1) for a, b in free.stretches if record.run_of[a] == run]
    t, y = (
        np.concatenate([[], *(np.append(v[own], np.nan) for own in rows)])
        for v in (record.times, free.values[:, column])
    )
    return t, y


def _free(ax: Any, free: FreeRun, run: int, column: int) -> None:
    """The free run, on axes that it may stretch by half and no more. One that fails is red, and shows how it does."""
    (low, high), (t, y) = ax.get_ylim(), _stretches(free, run, column)
    if not len(t):
        return
    fails = free.unexplained[column] > MISSED
    name = "free run" + ", in stretches" * bool(free.whole) + ": fails" * bool(fails)
    colour, width = (FAILED, 1.6) if fails else (FREE, 1.3)
    ax.plot(t, y, color=colour, lw=width, ls=DASHES, label=name)
    if free.whole and free.limit != "chaos":  # stretches that each start on the data would flatter it
        ax.plot(*_stretches(free.whole, run, column), color=FAILED, lw=0.8, label="free run, whole")
    (bottom, top), room = ax.get_ylim(), (high - low) / 2
    ax.set_ylim(bottom := max(bottom, low - room), top := min(top, high + room))
    for beyond, edge, marker in ((y < bottom, 0.02, "v"), (y > top, 0.98, "^")):
        if len(off := t[beyond][:: 1 + len(t) // 40]):
            place = ax.get_xaxis_transform()
            ax.plot(off, np.full(len(off), edge), marker, color=FAILED, ms=4, transform=place, label="off the scale")
    if (lost := np.isnan(y) & ~np.isnan(t)).any():
        ax.axvspan(t[max(lost.argmax() - 1, 0)], t[lost][-1], color=FAILED, alpha=0.12, lw=0, label="it has blown up")


def _ahead(ax: Any, forecast: Forecast, k: int) -> None:
    """A forecast, on axes that one which runs away may stretch threefold and no more."""
    low, high = ax.get_ylim()
    ax.plot(forecast.t, forecast.x[:, k], color=AHEAD, lw=1.5, label="forecast")
    ax.fill_between(forecast.t, forecast.low[:, k], forecast.high[:, k], color=AHEAD, alpha=0.2, lw=0, label="95% band")
    reach = np.concatenate([[low, high], forecast.x[:, k], forecast.low[:, k], forecast.high[:, k]])
    reach = reach[reach > 0] if ax.get_yscale() == "log" else reach[np.isfinite(reach)]
    bottom, top = reach.min(), reach.max()
    if top - bottom > 10 * (high - low):
        bottom, top = max(bottom, 2 * low - high), min(top, 2 * high - low)
    ax.set_ylim(bottom, top)
