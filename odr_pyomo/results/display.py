"""Findings as text, to be read at a glance."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.checks import misfit
from odr_pyomo.checks.wording import candidate as candidate
from odr_pyomo.checks.wording import primed
from odr_pyomo.declarations.dynamics.events import described
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.events import Event
from odr_pyomo.problem.fields.findings import FieldFindings
from odr_pyomo.problem.findings import Findings
from odr_pyomo.results import diffusion, wandering
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.digits import Rounded, time_text, with_error
from odr_pyomo.results.digits import plus_minus as plus_minus
from odr_pyomo.results.laboratory import presentation
from odr_pyomo.results.law import law, with_rates, written
from odr_pyomo.results.rounding import Start, with_enough_digits
from odr_pyomo.results.statistics import statistics
from odr_pyomo.results.summary import baseline_errors, interpolations
from odr_pyomo.results.verdict import verdict
from odr_pyomo.search import start_values
from odr_pyomo.simulation.free_run import FreeRun, free_run

WIDTH = 100
#: Terms less certain than this show their inclusion probability.
CERTAIN = 0.95
STRONG_CORRELATION = 0.9
#: The first states are shown for this many runs.
MOST_RUNS = 3


def equation_lines(findings: Findings) -> Iterator[str]:
    """One equation for each state, of the order in which it was declared. Then all else that defines the model."""
    form, names = law(findings), primed(findings.problem.system)
    symbols = {sp.Symbol(state): sp.Symbol(name) for state, name in with_rates(findings.problem.system).items()}
    mark = "[k+1]" if findings.problem.system.discrete else "'"
    width = max(len(names[equation.state]) for equation in form.equations) + len(mark)
    for equation in form.equations:
        parts = [written(equation.known.xreplace(symbols))] if equation.known != 0 else []
        for summand in equation.summands:
            value, term = summand.number.value, summand.term.xreplace(symbols)
            text = written(term)
            text = "" if term == 1 else f" ({text})" if term.is_Add or text.startswith("-") else f" {text}"
            size = (
                with_error(abs(summand.number)) if summand.identifiable else f"{abs(summand.number)}, not identifiable"
            )
            doubt = f" [p = {summand.inclusion:.2f}]" if summand.inclusion < CERTAIN else ""
            sign = ("- " if value < 0 else "+ ") if parts else "-" * bool(value < 0)
            parts.append(f"{sign}({size}){text}{doubt}")
        line = f"{names[equation.state] + mark:>{width}} ="
        if equation.left is not None:
            yield _wrapped(f"{written(equation.left.xreplace(symbols))} = {' '.join(parts) or 0}")
            continue
        for part in parts or ["0"]:
            if len(line) + len(part) >= WIDTH and len(line) > width + 2:
                yield line
                line = " " * (width + 2)
            line += f" {part}"
        yield line
    yield from map(_wrapped, diffusion.lines(findings))
    for jump in form.jumps:
        when = "".join(part if isinstance(part, str) else written(part) for part in jump.when)
        yield _wrapped(f"{described(Event(jump.changes))}, {when}")
    for name, formula in form.history:
        yield _wrapped(f"{names.get(name, name)} = {written(formula)}, before the start")
    for name, formula in form.observations:
        yield _wrapped(f"{name} = {written(formula.xreplace(symbols))}")
    for k, (name, body) in enumerate(form.definitions):
        yield _wrapped(f"{'where' if not k else '':5} {name} = {written(body.xreplace(symbols))}")


def _wrapped(text: str) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * 8, break_long_words=False, break_on_hyphens=False)


def parameter_lines(findings: Findings) -> Iterator[str]:
    form, names = law(findings), findings.problem.system.names
    width = max((len(names[k]) for k in form.parameters), default=0)
    for k, number in form.parameters.items():
        value = f"not identifiable (taken as {number})" if findings.unidentifiable[k] else with_error(number)
        value = str(number) if findings.solver_note == start_values.NOTE else value
        place = f", in {written(form.inner[k])}" if k in form.inner else ""
        yield f"{names[k]:>{width}} = {value}{place}"
    yield from map(_wrapped, wandering.lines(findings))


def _correlations(findings: Findings) -> str:
    system, active = findings.problem.system, np.flatnonzero(findings.problem.active)
    std = findings.std[active]
    own = np.flatnonzero((active >= len(system.coefficients)) & (std > 0))
    pairs = [(findings.covariance[i, j] / std[i] / std[j], i, j) for i in own for j in own if i < j]
    pairs.sort(key=lambda pair: -abs(pair[0]))
    shown = [pair for pair in pairs[:8] if len(pairs) <= 3 or abs(pair[0]) > STRONG_CORRELATION] or pairs[:1]
    return ", ".join(f"{system.names[active[i]]} with {system.names[active[j]]} {rho:+.2f}" for rho, i, j in shown)


def _free_run(findings: Findings) -> str:
    run, names = free_run(findings), [column.name for column in findings.problem.system.columns]

    def errors(of: FreeRun) -> str:
        if not np.isfinite(of.rmse).any():
            return "blows up" if of.stretches else "not tried"
        return ", ".join(f"{name} {rmse:.3g}" for name, rmse in zip(names, of.rmse, strict=True) if np.isfinite(rmse))

    if run.whole is not None:
        return f"{errors(run)} (rms error over stretches of {run.horizon:.2g}; over whole runs {errors(run.whole)})"
    over = f" over the first {run.horizon:.3g}" * bool(run.limit)
    return errors(run) + f" (rms error{over})" * bool(np.isfinite(run.rmse).any())


def _held_out(findings: Findings) -> str:
    """The forecast of the last quarter of the rows, beside that of the best linear model."""
    errors = {name: own for name, own in baseline_errors(findings).items() if own["rows"]}
    ours, linear = (
        ", ".join(f"{name} " + ("blows up" if own[key] is None else f"{own[key]:.3g}") for name, own in errors.items())
        for key in ("model", "linear")
    )
    return ours and f"{ours} (a linear model: {linear})"


@kept_on_argument
def _initial(result: Analysis) -> str:
    """The first states that were estimated."""
    figures, system, runs = statistics(result), result.findings.problem.system, result.findings.problem.record.runs
    starts, numbers = [], []
    for r, d in np.argwhere(figures.initial_std[:MOST_RUNS] != 0).tolist():
        value, std = float(figures.initial[r, d]), float(figures.initial_std[r, d])
        if system.dynamic[d]:
            starts.append(Start(r, d))
            numbers.append(Rounded.to_error(value, std) if std > 0 else Rounded.to_digits(value, 4))
    names, by_run = list(primed(system).values()), dict[int, list[str]]()
    for start, number in zip(starts, with_enough_digits(result.findings, numbers, starts), strict=True):
        by_run.setdefault(start.run, []).append(f"{names[start.state]} {number}")
    parts = [f"{runs[r].name}: " * (len(runs) > 1) + ", ".join(shown) for r, shown in by_run.items()]
    return "; ".join(parts + ["..."] * (bool(parts) and len(runs) > MOST_RUNS))


def fact_lines(result: Analysis) -> Iterator[tuple[str, str]]:
    """The lines under the equations, each with its heading."""
    findings, figures = result.findings, statistics(result)
    problem, system = findings.problem, findings.problem.system
    noise = []
    for c, column in enumerate(system.columns):
        form = ["grows with the signal"] * bool(findings.proportional[c])
        form += [f"lag-1 correlation {problem.correlation[c]:.2f}"] * bool(problem.correlation[c])
        form += presentation.noise_form(findings, c)
        noise.append(f"{column.name} {findings.noise[c]:.3g}" + (f" ({', '.join(form)})" if form else ""))
    yield "Noise", ", ".join(noise)
    if problem.process_noise.any():
        yield (
            "Process noise",
            ", ".join(f"{s} {q:.3g}" for s, q in zip(system.states, problem.process_noise, strict=True) if q),
        )
    if styles := interpolations(findings):
        yield "Inputs", ", ".join(f"{name} {style}" for name, style in styles.items())
    if system.angles:
        yield "Angles", ", ".join(f"{name} (unwrapped, a turn is {turn:.4g})" for name, turn in system.angles.items())
    yield "Free run", _free_run(findings)
    if held := _held_out(findings):
        yield "Held out", held
    if text := misfit.advice(findings):
        yield "Advice", text
    if text := _initial(result):
        yield "Initial", text
    yield from presentation.outlier_lines(result)
    if correlations := _correlations(findings):
        yield "Correlations", correlations
    if renamed := [
        f"{name} is {label!r}" for name, label in system.labels.items() if name != label and name not in system.names
    ]:
        yield "Names", ", ".join(renamed)
    if starts := findings.starts:
        best, failed = sum(own.reached_best for own in starts), sum(own.status == "failed" for own in starts)
        yield "Starts", f"{best} of {len(starts)} reached the best fit" + f", {failed} failed" * bool(failed)
    yield (
        "Fit",
        f"log-likelihood {figures.log_likelihood:.2f}, sum of squares {figures.sum_of_squares:.5g}, "
        f"AIC {figures.aic:.1f}, BIC {figures.bic:.1f}",
    )
    chance = "" if findings.weight is None else f"; probability of these terms {findings.weight:.2f}"
    yield "Evidence", f"-log E = {findings.evidence:.2f}{chance}"
    note = f"; {findings.solver_note}" if findings.solver_note else ""
    yield "Solver", f"{findings.solver} ({findings.outcome.status}){note}"


def warning_lines(findings: Findings | FieldFindings) -> list[str]:
    return [textwrap.fill(f"Warning ({c.code}): {c.message}", WIDTH, subsequent_indent="  ") for c in findings.warnings]


def score_rows(score: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A score as a table, under its header."""
    rows = [("column", "values", "rms error", "noise", "R²", "in 95% band")]
    for name, entry in score["columns"].items():
        rmse, r2 = ("-" if entry[key] is None else f"{entry[key]:.3g}" for key in ("rmse", "r2"))
        inside = "-" if entry["coverage"] is None else f"{entry['coverage']:.0%}"
        rows.append((name, f"{entry['count']:,}", rmse, f"{entry['noise']:.3g}", r2, inside))
    return list(rows)


def score_lines(score: Mapping[str, Any]) -> Iterator[str]:
    for run in score["runs"][:5]:
        first, last = (time_text(run[end], run["until"] - run["from"]) for end in ("from", "until"))
        yield f"Forecast of {run['name']} from {run['start']}, time {first} to {last}"
    if len(score["runs"]) > 5:
        yield f"and of {len(score['runs']) - 5} more runs"
    rows = score_rows(score)
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    for row in rows:
        yield "".join(cell.rjust(width + 2) for cell, width in zip(row, widths, strict=True))
    yield from (textwrap.fill(message, WIDTH) for message in score["messages"])


def as_text(result: Analysis, warnings: bool = True) -> str:
    """The equations, the parameters, and what else a reader needs to judge them."""
    findings, holdout = result.findings, result.holdout
    facts = list(fact_lines(result))
    width = max(len(heading) for heading, _ in facts) + 2
    blocks = [
        [textwrap.fill(verdict(findings), WIDTH)],
        list(equation_lines(findings)),
        list(parameter_lines(findings)),
        *presentation.blocks(result, plus_minus),
        [
            textwrap.fill(text, WIDTH, initial_indent=f"{heading + ':':<{width}}", subsequent_indent=" " * width)
            for heading, text in facts
        ],
        list(score_lines(holdout)) if holdout else [],
        warning_lines(findings) if warnings else [],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
