"""The figures of a population: observed against predicted, the effects, a predictive check, and every subject."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.estimate.reweighting import fitted_values
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.output.report.marks import MOST_PANELS, dots, label, measurements, scale_for, time_label
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.experiment import correlated_pairs
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.drawing import AHEAD, DATA, FIT, FREE, HELD, grid, legend, literal, note_omitted
from odr_pyomo.results.laboratory.quantities import shrinkage
from odr_pyomo.results.predict import replicates

#: The panels in a row of the effects' figure and of the subjects', and the most of the subjects' in one figure.
ACROSS, SUBJECTS_ACROSS, MOST_SUBJECT_PANELS = 4, 6, 72
#: The predictive check wants about this many values in each bin of time, and has no more bins than the second.
IN_A_BIN, MOST_BINS = 20, 12
QUANTILES = (0.1, 0.5, 0.9)


def _require(result: Analysis) -> None:
    if not result.findings.problem.system.effects:
        raise InputError("This result has no population, since nothing `varies`. Choose another plot.")


def predictions(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Any) -> None:
    """Each measurement against the typical run's prediction, and against its own run's."""
    _require(result)
    problem, record = result.findings.problem, result.findings.problem.record
    columns = problem.system.columns
    both = {"typical": replicates.typical(result).values, "own": fitted_values(problem, result.findings.point)}
    axes = grid(figure, min(len(columns), MOST_PANELS), 2, 3.0, 7.5, apart=True)
    for c, pair in enumerate(axes):
        rows, name = (record.column == c) & np.isin(record.run_of[record.point], runs), label(result, columns[c].name)
        every = np.concatenate([record.value[rows], *(values[rows] for values in both.values())])
        for ax, (kind, values) in zip(pair, both.items(), strict=True) if rows.any() else ():
            ends = np.nanmin(every), np.nanmax(every)
            ax.plot(ends, ends, color=FIT, lw=1, label="equal")
            measurements(ax, result, values, rows, alpha=0.8)
            ax.set(xlabel=f"predicted with the {'typical' if kind == 'typical' else 'run’s own'} values", ylabel=name)
            for which in "xy":
                scale_for(ax, every, which)
    legend(figure)
    note_omitted(figure, columns=(MOST_PANELS, len(columns)))


def _strongest(pairs: list[tuple[str, Floats, str, Floats]], most: int) -> list[tuple[str, Floats, str, Floats]]:
    varied = (pair for pair in pairs if np.ptp(pair[1]) and np.ptp(pair[3]))
    return sorted(varied, key=lambda pair: -abs(np.corrcoef(pair[1], pair[3])[0, 1]))[:most]


def _covariates(result: Analysis) -> Iterator[tuple[str, Floats]]:
    system, runs = result.findings.problem.system, result.findings.problem.record.runs
    for k, name in enumerate(system.inputs):
        if name in system.constants:
            yield label(result, name), np.array([run.signals[k].values[0] for run in runs])


def effects(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Any) -> None:
    """Each effect's deviations beside their population. Then the pairs and the covariates that go together most."""
    _require(result)
    findings, problem, system = result.findings, result.findings.problem, result.findings.problem.system
    own, shrunk = findings.point.states.ravel()[problem.effect_entries].T, shrinkage(findings)
    used = [e for e, effect in enumerate(system.effects) if problem.active[system.names.index(effect.of)]]
    if not used:
        raise InputError("No term of this result varies between runs. Choose another plot.")
    names = [literal(f"η of {effect.of}", 22) for effect in system.effects]
    between = [(names[i], own[i], names[j], own[j]) for i, j in itertools.combinations(used, 2)]
    against = [(name, values, names[e], own[e]) for name, values in _covariates(result) for e in used]
    scatters = _strongest(between, max(ACROSS, len(correlated_pairs(system.effects[:5])))) + _strongest(against, ACROSS)
    count = len(used[:MOST_PANELS]) + len(scatters)
    across = min(count, ACROSS)
    axes = list(grid(figure, math.ceil(count / across), across, 2.1, 1 + 2 * across, 0.85, apart=True).flat)
    for ax, e in zip(axes, used[:MOST_PANELS], strict=False):
        z, spread = np.linspace(-3.5, 3.5, 71), problem.spreads[e]
        edges = spread * np.linspace(-1, 1, 16) * max(3.5, 1.01 * np.abs(own[e]).max() / spread)
        ax.hist(own[e], edges, color=DATA, label="the runs")
        height = len(own[e]) * (edges[1] - edges[0]) / (spread * np.sqrt(2 * np.pi))
        ax.plot(spread * z, height * np.exp(-(z**2) / 2), color=FIT, lw=1.5, label="the population")
        ax.set(xlabel=names[e], ylabel="runs")
        ax.set_title(f"shrinkage {shrunk[e]:.0%}", fontsize="small", y=0.97)
    for ax, (first, x, second, y) in zip(axes[count - len(scatters) :], scatters, strict=False):
        dots(ax, x, y, DATA, ms=4)
        ends = np.array([x.min(), x.max()])
        ax.plot(ends, np.polynomial.Polynomial.fit(x, y, 1)(ends), color=AHEAD, lw=1, label="trend")
        ax.set(xlabel=first, ylabel=second)
        ax.set_title(f"r = {np.corrcoef(x, y)[0, 1]:.2f}", fontsize="small", y=0.97)
    for ax in axes[count:]:
        ax.set_visible(False)
    legend(figure)
    note_omitted(figure, effects=(MOST_PANELS, len(used)))


def bins_of(times: Floats) -> list[Indices]:
    """The rows in each bin of time. The bins hold about equal numbers, and equal times stay together."""
    count = int(np.clip(len(times) // IN_A_BIN, 2, MOST_BINS))
    rounded = np.round(times / (np.ptp(times) or 1.0), 9)
    edges = np.unique(np.quantile(rounded, np.arange(1, count) / count, method="inverted_cdf"))
    number = np.searchsorted(edges, rounded)
    return [np.flatnonzero(number == n) for n in np.unique(number)]


def predictive(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Any) -> None:
    """The quantiles of the data over time, in the bands where repeats of the study put them."""
    _require(result)
    record, columns = result.findings.problem.record, result.findings.problem.system.columns
    repeats, times = replicates.replicates(result), record.times[record.point]
    axes = grid(figure, min(len(columns), MOST_PANELS), 1, 3.0, sharex="col")[:, 0]
    simulated = np.isfinite(repeats).any(axis=1)
    for c, ax in enumerate(axes):
        rows = (record.column == c) & np.isin(record.run_of[record.point], runs) & simulated
        if not rows.any():
            continue
        bins = [np.flatnonzero(rows)[own] for own in bins_of(times[rows])]
        middles = [np.median(times[own]) for own in bins]
        seen = np.array([np.quantile(record.value[own], QUANTILES) for own in bins])
        again = np.array([np.nanquantile(repeats[own], QUANTILES, axis=0) for own in bins])
        low, high = np.nanquantile(again, (0.025, 0.975), axis=2)
        measurements(ax, result, times, rows, alpha=0.6, ms=3)
        for k, quantile in enumerate(QUANTILES):
            name, colour, dashes = ("median", AHEAD, "-") if quantile == 0.5 else ("10%, 90%", FIT, "--")
            ax.fill_between(middles, low[:, k], high[:, k], color=colour, alpha=0.2, lw=0, label=f"model’s {name}")
            ax.plot(middles, seen[:, k], dashes, color=colour, lw=1.5, marker=".", label=f"data’s {name}")
        ax.set_ylabel(label(result, columns[c].name))
        scale_for(ax, record.value[rows])
    axes[-1].set_xlabel(literal(time_label(result, runs), 60))
    legend(figure)
    note_omitted(figure, columns=(MOST_PANELS, len(columns)), runs=(replicates.MOST_RUNS, len(record.runs)))


def subjects_a_figure(result: Analysis) -> int:
    columns = min(len(result.findings.problem.system.columns), MOST_PANELS)
    return SUBJECTS_ACROSS * max(MOST_SUBJECT_PANELS // (SUBJECTS_ACROSS * columns), 1)


def subjects(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Any) -> None:
    """Each run's data and doses, with its own curve and the typical one. All runs share their axes."""
    _require(result)
    findings, problem, record = result.findings, result.findings.problem, result.findings.problem.record
    columns, shown = problem.system.columns[:MOST_PANELS], runs[: subjects_a_figure(result)]
    with np.errstate(all="ignore"):
        fitted = Evaluation(problem.system, record, findings.point, problem.active, [c.expression for c in columns])
        own = fitted.values[:, len(problem.system.states) :]
    across, typical = min(len(shown), SUBJECTS_ACROSS), replicates.typical(result).curves
    rows, width = math.ceil(len(shown) / across) * len(columns), min(3 + 2 * across, 9.0)
    axes = grid(figure, rows, across, 1.15, width, between=0.12)
    first, last = min(record.runs[r].mesh[0] for r in shown), max(record.runs[r].mesh[-1] for r in shown)
    for (k, r), (c, column) in itertools.product(enumerate(shown), enumerate(columns)):
        ax, run, span = axes[k // across * len(columns) + c, k % across], record.runs[r], record.spans[r]
        ax.plot(typical[r][0], typical[r][1][:, c], color=FREE, lw=1, ls=(0, (3, 1.5)), label="typical")
        ax.plot(run.mesh, own[span, c], color=FIT, lw=1.2, label="own")
        mine = (record.column == c) & (record.run_of[record.point] == r)
        measurements(ax, result, record.times[record.point], mine, HELD, ms=3, zorder=3)
        if doses := [o.time for o in run.events if o.time <= last]:
            ax.plot(
                doses, [0.03] * len(doses), "|", color=HELD, ms=5, transform=ax.get_xaxis_transform(), label="event"
            )
        if not c:
            ax.text(0.98, 0.98, literal(run.name, 14), ha="right", va="top", fontsize="small", transform=ax.transAxes)
        values = record.value[record.column == c]
        room = 0.1 * np.ptp(values)
        ax.set(xlim=(first - 0.04 * (last - first), last + 0.04 * (last - first)))
        ax.set(ylim=(min(values.min(), np.nanmin(own[:, c])) - room / 2, values.max() + 2 * room))
        scale_for(ax, values)
        ax.set_ylabel(label(result, column.name))
        ax.yaxis.set_visible(not k % across)
        ax.xaxis.set_visible(k + across >= len(shown) and c == len(columns) - 1)
    for k, c in itertools.product(range(len(shown), rows // len(columns) * across), range(len(columns))):
        axes[k // across * len(columns) + c, k % across].set_visible(False)
    axes[-1, 0].set_xlabel(literal(time_label(result, runs), 30))
    legend(figure)
    note_omitted(figure, runs=(len(shown), len(runs)), columns=(MOST_PANELS, len(problem.system.columns)))
