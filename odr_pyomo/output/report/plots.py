"""The figures. Each function draws into an empty matplotlib figure, and sets its size."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odr_pyomo.checks.parting import parting
from odr_pyomo.checks.wording import candidate, difference, left_side
from odr_pyomo.declarations.keywords import choice
from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.output.report import population, rig
from odr_pyomo.output.report.course import fit, smooth
from odr_pyomo.output.report.marks import MOST_PANELS, dots, label, time_label
from odr_pyomo.output.report.random_law import random_law
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.drawing import AHEAD, DATA, FIT, HELD, RUNS, WIDTH, grid, legend, literal, note_omitted
from odr_pyomo.results.predict.draws import quantities
from odr_pyomo.results.predict.forecast import Forecast
from odr_pyomo.solvers.runtime.workers import one_thread

#: A figure shows no more terms than this, and says so in its title.
MOST_TERMS = 30


def phase(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Sequence[Forecast]) -> None:
    """Each pair among the first three states. A lone state is shown against its rate."""
    findings, problem = result.findings, result.findings.problem
    system, record = problem.system, problem.record
    count = len(system.dynamic_states)
    lone, line = ("next", {"ls": "", "marker": "."}) if system.discrete else ("rate of", {"lw": 1.2})
    pairs = [(0, 1), (0, 2), (1, 2)] if count > 2 else [(0, 1)]
    axes = grid(figure, 1, len(pairs), 2.8 if count > 2 else 3.6, WIDTH if count > 2 else 5.5)[0]
    measured = np.full((len(record.times), count + 1), np.nan)
    direct = ((system.direct >= 0) & ~system.drifting)[record.column]
    measured[record.point[direct], system.direct[record.column[direct]]] = record.value[direct]
    for ax, (i, j) in zip(axes, pairs, strict=True):
        for r in runs:
            span = record.spans[r]
            states = findings.point.states[span] if system.discrete else smooth(result, r)[1]
            if count == 1:
                with np.errstate(all="ignore"):
                    rate = Evaluation(system, record, findings.point, problem.active).values
                states = np.column_stack([findings.point.states[:, 0], rate[:, 0]])[span]
            if (both := ~np.isnan(measured[span, i] + measured[span, j])).any():
                dots(ax, measured[span, i][both], measured[span, j][both], DATA, label="data", alpha=0.6)
            several = 1 < len(runs) <= len(RUNS)
            name = f" {literal(record.runs[r].name, 16)}" if several else "denoised"
            ax.plot(states[:, i], states[:, j], color=RUNS[runs.index(r)] if several else FIT, label=name, **line)
        for forecast in forecasts if count > 1 and len(runs) == 1 else ():
            ax.plot(
                forecast.x[:, i],
                forecast.x[:, j],
                color=AHEAD,
                **line,
                label="forecast",
                scalex=forecast.complete,
                scaley=forecast.complete,
            )
        ax.set_xlabel(label(result, system.states[i]))
        ax.set_ylabel(label(result, system.states[j]) if count > 1 else f"{lone} {label(result, system.states[0])}")
    legend(figure)
    note_omitted(figure, states=(3, count))


def residuals(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Sequence[Forecast]) -> None:
    """Each measurement minus its fit, in units of its noise: over time, and as a histogram beside the normal curve."""
    findings, problem = result.findings, result.findings.problem
    record, columns = problem.record, problem.system.columns
    with np.errstate(all="ignore"):
        scaled = loss_of(problem).errors(findings.point) / problem.measurement_std
    scaled[findings.outliers] = scaled[record.censoring != 0] = np.nan
    axes = grid(figure, min(len(columns), MOST_PANELS), 1, 1.2, sharex="col")
    times = record.times[np.isin(record.run_of, runs)]
    base, reach = times.max() + 0.03 * np.ptp(times), 0.3 * np.ptp(times)
    for c, (ax,) in enumerate(axes):
        own = (record.column == c) & np.isin(record.run_of[record.point], runs) & np.isfinite(scaled)
        for number, r in enumerate(runs):
            one = own & (record.run_of[record.point] == r)
            dots(ax, record.times[record.point[one]], scaled[one], RUNS[number % len(RUNS)])
        ax.fill_between([times.min(), times.max()], -1.96, 1.96, color=DATA, alpha=0.15, lw=0)
        ax.set_ylabel(label(result, columns[c].name))
        z = np.linspace(-3.5, 3.5, 71)
        if own.any():
            density, edges = np.histogram(scaled[own], int(np.clip(np.sqrt(own.sum()), 5, 30)), density=True)
            heights = base + reach * np.minimum(np.repeat(density, 2), 0.6)
            ax.fill_betweenx(np.repeat(edges, 2)[1:-1], base, heights, color=FIT, alpha=0.5, lw=0)
        ax.plot(base + reach * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), z, color=HELD, lw=1)
    axes[0, 0].set_xticks([tick for tick in axes[0, 0].get_xticks() if times.min() - 0.1 * reach <= tick <= base])
    axes[-1, 0].set_xlabel(literal(time_label(result, runs), 60))
    figure.supylabel("residual / noise", fontsize="medium")
    note_omitted(figure, columns=(MOST_PANELS, len(columns)))


def path(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Sequence[Forecast]) -> None:
    """The models that the search moved through. Evidence compares within a stage only, since each has its own σdt."""
    visits, count = result.findings.path, len(result.findings.problem.system.coefficients)
    visits = tuple(visit for visit in visits if np.isfinite(visit.evidence))
    if not visits:
        raise InputError("This result has no search path, since no search made it. Choose another plot.")
    above, below = grid(figure, 2, 1, 1.7, sharex=True, height_ratios=[2, 1])[:, 0]
    changes = [
        k for k in range(1, len(visits)) if not np.allclose(visits[k].dynamics_std, visits[k - 1].dynamics_std, 0.05, 0)
    ]
    steps, evidence = np.arange(1, len(visits) + 1), np.array([visit.evidence for visit in visits])
    gaps = evidence - evidence.min()
    for number, stage in enumerate(np.split(steps - 1, changes)):
        above.plot(steps[stage], gaps[stage], "o-", color=FIT, ms=4, label="one stage, with its own σdt")
        for ax in (above, below) if number % 2 else ():
            ax.axvspan(steps[stage[0]] - 0.5, steps[stage[-1]] + 0.5, color=DATA, alpha=0.15, lw=0)
        if len(stage) > len(visits) / 16 or not number:
            std = np.median(visits[stage[0]].dynamics_std)
            above.text(
                steps[stage].mean(),
                1.02,
                f"{std:.2g}",
                ha="center",
                fontsize="small",
                transform=above.get_xaxis_transform(),
            )
    above.text(0, 1.02, "σdt ", ha="right", fontsize="small", transform=above.transAxes)
    chosen = [k for k, visit in enumerate(visits) if np.array_equal(visit.active, result.findings.problem.active)]
    above.plot(steps[chosen], gaps[chosen], "o", ms=9, mfc="none", color=AHEAD, label="the chosen terms")
    above.set_yscale("symlog", linthresh=1)
    above.yaxis.set_major_formatter("{x:g}")
    above.set_ylim(-0.4, 2 * max(gaps.max(), 1))
    above.set_ylabel("−log evidence\nabove the lowest")
    below.step(steps, [visit.active[:count].sum() for visit in visits], "o-", where="mid", color=HELD, ms=3, lw=1)
    below.set(xlabel="step of the search", ylabel="terms", xlim=(0.5, len(visits) + 0.5))
    below.locator_params(integer=True, min_n_ticks=1)
    below.locator_params("y", nbins=4)
    legend(figure)


def inclusion(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Sequence[Forecast]) -> None:
    """The probability of each chosen term, and of each other that has a chance."""
    findings, system = result.findings, result.findings.problem.system
    chance, active = findings.inclusion, findings.problem.active
    entries = [k for k in system.candidates if chance[k] > 0.005 or (active[k] and chance[k] >= 0)]
    if not entries:
        raise InputError("This result has no inclusion probabilities. The default search of `discover` gives them.")
    shown = sorted(sorted(entries, key=lambda k: -chance[k])[:MOST_TERMS], key=lambda k: system.candidates[k][0])
    ax = grid(figure, 1, 1, 0.2 + 0.24 * len(shown), 7.5, left=3.0)[0, 0]
    for chosen, colour, name in ((True, FIT, "chosen"), (False, DATA, "left out")):
        if rows := [row for row, k in enumerate(shown) if active[k] == chosen]:
            bars = ax.barh(rows, chance[shown][rows], color=colour, label=name)
            ax.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    ax.set_yticks(range(len(shown)), [literal(candidate(system, k), 38) for k in shown])
    ax.set(xlim=(0, 1.08), ylim=(len(shown) - 0.4, -0.6), xlabel="probability that the term belongs")
    legend(figure)
    note_omitted(figure, terms=(MOST_TERMS, len(entries)))


def rivals(figure: Any, result: Analysis, runs: Sequence[int], forecasts: Sequence[Forecast]) -> None:
    """For each of the likeliest rivals, the rate and the variable along which it parts most from the chosen model."""
    findings, system = result.findings, result.findings.problem.system
    with one_thread():
        found = list(itertools.islice(filter(None, (parting(findings, rival) for rival in findings.rivals)), 3))
    if not found:
        raise InputError("This result has no rival equations that fit about as well. Choose another plot.")
    axes = grid(figure, 1, len(found), 2.8, min(WIDTH, 2.5 + 3 * len(found)))[0]
    figure.subplots_adjust(top=1 - 0.8 / figure.get_figheight())
    for ax, own in zip(axes, found, strict=True):
        ax.axvspan(*own.seen, color=DATA, alpha=0.15, lw=0, label="range of the data")
        ax.plot(own.values, own.chosen, color=FIT, lw=1.5, label=f"chosen (probability {findings.weight:.2f})")
        ax.plot(own.values, own.other, color=AHEAD, lw=1.5, ls="--", label="rival")
        inside = own.chosen[(own.values >= own.seen[0]) & (own.values <= own.seen[1])]
        if np.ptp(inside) > 0:
            bottom, top = ax.get_ylim()
            ax.set_ylim(max(bottom, inside.min() - 3 * np.ptp(inside)), min(top, inside.max() + 3 * np.ptp(inside)))
        change = difference(system, findings.problem.active, own.rival.active, 2)
        ax.set_title(
            literal(f"{own.rival.weight:.2g}: {change}", 100 // (len(found) + 1) + 8, 3), fontsize="small", y=1.0
        )
        ax.set_xlabel(label(result, own.variable) if own.variable in system.labels else literal(own.variable))
        ax.set_ylabel(literal(left_side(system, own.state)))
    legend(figure)


KINDS: dict[str, Callable[[Any, Analysis, Sequence[int], Sequence[Forecast]], None]] = {
    "fit": fit,
    "phase": phase,
    "random": random_law,
    "residuals": residuals,
    "correlations": rig.correlations,
    "predictions": population.predictions,
    "effects": population.effects,
    "predictive": population.predictive,
    "subjects": population.subjects,
    "path": path,
    "inclusion": inclusion,
    "rivals": rivals,
}


def checked(result: Analysis, forecast: Any) -> list[Forecast]:
    """`forecast` as a list, each of this result's own quantities and runs."""
    problem = result.findings.problem
    forecasts = [] if forecast is None else list(forecast) if isinstance(forecast, list | tuple) else [forecast]
    names, runs = tuple(quantities(problem.system)), [run.name for run in problem.record.runs]
    if not all(isinstance(each, Forecast) and each.names == names and each.run in runs for each in forecasts):
        raise InputError("`forecast` must come from this result's `simulate`.")
    return forecasts


def plot(result: Analysis, kind: str, forecast: Any, run: str | int | None) -> Any:
    """One of `KINDS`, as a figure that pyplot manages."""
    import matplotlib.pyplot as plt

    draw, forecasts = KINDS[choice(kind, tuple(KINDS), "plot")], checked(result, forecast)
    every = range(len(result.findings.problem.record.runs))
    chosen: Sequence[Any] = [run] if run is not None else list(dict.fromkeys(each.run for each in forecasts)) or every
    runs, figure = [new_data.run_number(result, each) for each in chosen], plt.figure()
    try:
        draw(figure, result, runs, forecasts)
    except InputError:
        plt.close(figure)
        raise
    return figure
