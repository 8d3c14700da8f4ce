"""What a driven model misses: whether its errors follow one another, and whether they follow the inputs.

The errors are those of the free run. Where they are correlated, so is chance in their correlation with an input, and
its band is Bartlett's: the variance is Σ ρ_e(k) ρ_u(k) / n.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.output.report.marks import label
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.drawing import DATA, FIT, grid, legend, note_omitted
from odr_pyomo.simulation.free_run import changing_inputs, free_run, regular

MOST_COLUMNS, MOST_INPUTS = 6, 3
#: The lags reach a quarter of a run, and no further than this. A run needs the second number of samples.
MOST_LAGS, FEWEST_SAMPLES = 100, 16


def correlation_by_lag(later: Sequence[Floats], earlier: Sequence[Floats], lags: int) -> Floats:
    """Of `later` with `earlier` from −`lags` to `lags` samples before, pooled over runs. Each is centred already."""
    total = np.zeros(2 * lags + 1)
    for a, b in zip(later, earlier, strict=True):
        size = len(a) + 2 * lags + 1
        circular = np.fft.irfft(np.fft.rfft(a, size) * np.fft.rfft(b, size).conj(), size)
        total += circular[np.arange(-lags, lags + 1)]
    return total / (np.sqrt(sum(a @ a for a in later) * sum(b @ b for b in earlier)) or 1.0)


def correlations(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Any) -> None:
    """For each column, the autocorrelation of its errors, and their correlation with each input that changes."""
    findings, system, record = result.findings, result.findings.problem.system, result.findings.problem.record
    errors, driving = free_run(findings).errors, changing_inputs(findings)
    usable, run_of = regular(findings) & np.isfinite(errors), record.run_of[record.point]
    series = {}
    for c in range(len(system.columns)):
        rows = (np.flatnonzero(usable & (record.column == c) & (run_of == r)) for r in runs)
        if long := [own for own in rows if len(own) >= FEWEST_SAMPLES]:
            series[c] = long
    if not series:
        raise InputError("The free run of this result has too few errors to correlate. Choose another plot.")
    across = 1 + len(driving[:MOST_INPUTS])
    axes = grid(figure, min(len(series), MOST_COLUMNS), across, 2.0, min(3 + 3 * across, 9.0), apart=True)
    for row, (c, parts) in zip(axes, series.items(), strict=False):
        lags, count = min(max(map(len, parts)) // 4, MOST_LAGS), sum(map(len, parts))
        own = [errors[part] - errors[part].mean() for part in parts]
        auto = correlation_by_lag(own, own, lags)
        _stems(row[0], np.arange(lags + 1), auto[lags:], 1.96 / np.sqrt(count))
        row[0].set(ylabel=f"error of\n{label(result, system.columns[c].name)}", xlabel="with itself, samples earlier")
        for ax, name in zip(row[1:], driving, strict=False):
            values = (record.inputs[system.inputs.index(name), record.point[part]] for part in parts)
            drive = [u - u.mean() for u in values]
            variance = max(float(auto @ correlation_by_lag(drive, drive, lags)), 1.0) / count
            _stems(ax, np.arange(-lags, lags + 1), correlation_by_lag(own, drive, lags), 1.96 * np.sqrt(variance))
            ax.set_xlabel(f"with {label(result, name)}, samples earlier")
    legend(figure)
    note_omitted(figure, columns=(MOST_COLUMNS, len(series)), inputs=(MOST_INPUTS, len(driving)))


def _stems(ax: Any, lags: np.ndarray, values: Floats, chance: float) -> None:
    ax.axhspan(-chance, chance, color=DATA, alpha=0.25, lw=0, label="95% of chance")
    ax.vlines(lags, 0, values, color=FIT, alpha=0.4, lw=1)
    ax.plot(lags, values, ".", color=FIT, ms=3, label="correlation")
