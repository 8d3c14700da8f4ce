"""The figure of a random law: its drift, its diffusion, its density and its autocorrelation, against the data's.

The changes from one sample to the next show the drift and the diffusion only as blurred by the step and by the
measurement noise. So the data's are drawn beside those of simulated records, which are blurred alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from odr_pyomo.checks.likeness import autocorrelation, lags_that_matter
from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.drawing import DATA, FIT, FREE, grid, legend, literal, note_omitted
from odr_pyomo.results.predict.forecast import Forecast
from odr_pyomo.search.proposers.order import chains_of
from odr_pyomo.simulation.random_records import random_records

MOST_COLUMNS, BINS = 4, 16
#: The variance of a difference of each order under integrated white noise, in units of g² h^(2·order − 1).
SHARES = (1.0, 2 / 3, 11 / 20, 151 / 315)


def _binned(where: Floats, values: Floats, edges: Floats) -> Floats:
    there = np.isfinite(where + values) & (where >= edges[0]) & (where < edges[-1])
    bins = np.digitize(where[there], edges) - 1
    counts = np.bincount(bins, minlength=BINS)
    return np.where(counts >= 5, np.bincount(bins, values[there], BINS) / np.maximum(counts, 1), np.nan)


def _moments(values: Floats, steps: Floats, order: int, edges: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of the differences of rows × windows, by the value that each sets out from."""
    where, change, h = values[order - 1 : -1], np.diff(values, order, axis=0), steps[order - 1 :]
    where, change, h = np.broadcast_arrays(where, change, h)
    mean, square = _binned(where, change / h**order, edges), _binned(where, change**2 / h ** (2 * order - 1), edges)
    return mean, (square - mean**2 * np.nanmedian(h)) / SHARES[order - 1]


@np.errstate(all="ignore")
def random_law(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Sequence[Forecast]) -> None:
    """A row for each column. The law's own curves are means over the other states, as the data have them."""
    findings, problem = result.findings, result.findings.problem
    if findings.random_law is None:
        raise InputError("This result is no random law, so it has no drift and diffusion to plot.")
    system, records, chains = problem.system, random_records(findings), chains_of(problem.system)
    steps = np.diff(problem.record.times[records.points], axis=0)
    steps[steps == 0] = np.nan
    own = Evaluation(system, problem.record, findings.point, problem.active, findings.random_law.squares()).values
    axes = grid(figure, min(len(system.columns), MOST_COLUMNS), 4, 2.1)
    for c, (row, column) in enumerate(zip(axes, system.columns, strict=False)):
        data, simulated, chain = records.data[c], records.simulated[:, c], chains.get(column.name, [])
        low, high = np.nanquantile(data, [0.002, 0.998])
        edges = np.linspace(low, high, BINS + 1)
        centres, order = (edges[1:] + edges[:-1]) / 2, int(np.clip(len(chain), 1, len(SHARES)))
        pooled = np.concatenate(list(simulated), axis=1)
        moments = zip(
            _moments(data, steps, order, edges),
            _moments(pooled, np.tile(steps, len(simulated)), order, edges),
            strict=True,
        )
        for k, (seen, made) in enumerate(moments):
            row[k].plot(centres, seen, "o", color=DATA, ms=4, label="data")
            row[k].plot(centres, made, color=FIT, lw=1.5, label="simulated")
            if chain:
                formula = np.maximum(own[:, len(system.states) + chain[-1]], 0) if k else own[:, chain[-1]]
                curve = _binned(findings.point.states[:, chain[0]], formula, edges)
                row[k].plot(centres, curve, color=FREE, lw=1.3, ls=(0, (3, 1.5)), label="the law itself")
        row[1].set_ylim(bottom=0)
        fine = np.linspace(edges[0], edges[-1], 2 * BINS + 1)
        seen, made = (np.histogram(v, fine)[0] / np.isfinite(v).sum() / (fine[1] - fine[0]) for v in (data, pooled))
        row[2].plot((fine[1:] + fine[:-1]) / 2, seen, "o", color=DATA, ms=3)
        row[2].plot((fine[1:] + fine[:-1]) / 2, made, color=FIT, lw=1.5)
        row[2].set_ylim(bottom=0)
        lags = lags_that_matter(data)
        seen, made = autocorrelation(data)[:lags], autocorrelation(pooled)[:lags]
        lag, every = np.nanmedian(steps) * np.arange(len(seen)), 1 + len(seen) // 30
        row[3].plot(lag[::every], seen[::every], "o", color=DATA, ms=3)
        row[3].plot(lag, made, color=FIT, lw=1.5)
        name = literal(system.labels.get(column.name, column.name), 17, 3)
        row[0].set_ylabel(name)
        for ax, label in zip(row, ("value", "value", "value", "lag"), strict=True):
            ax.set_xlabel(label)
    for ax, title in zip(axes[0], ("drift f", "diffusion g²", "density", "autocorrelation"), strict=True):
        ax.set_title(title, fontsize="medium")
    legend(figure)
    note_omitted(figure, columns=(MOST_COLUMNS, len(system.columns)))
