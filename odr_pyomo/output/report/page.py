"""A result as one HTML page that needs no network and runs no script. All text passes through `escape`."""

from __future__ import annotations

import base64
import io
import json
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from odr_pyomo.checks.ambiguity import LARGEST_REFITTED
from odr_pyomo.checks.wording import candidate
from odr_pyomo.errors import InputError
from odr_pyomo.output.export import typeset
from odr_pyomo.output.report import course, plots, population
from odr_pyomo.output.report.marks import time_label
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import Findings
from odr_pyomo.results import display
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.laboratory import presentation
from odr_pyomo.results.predict.forecast import Forecast, simulate
from odr_pyomo.results.provenance import provenance
from odr_pyomo.results.summary import considered
from odr_pyomo.results.verdict import verdict
from odr_pyomo.simulation.free_run import changing_inputs, free_run

#: Unless another is given, the forecast goes on for this share of the run's length, and this many samples at most.
AHEAD, MOST_AHEAD = 0.25, 2000
#: Its band is only looked at, so it needs few draws.
SAMPLES = 200
#: The runs of a population that get a panel each.
MOST_SUBJECTS = 600
HEADLINES = {
    "fitted_for_simulation": "Fitted by simulation error",
    "linear_model": "A linear model forecasts best",
    "approximation": "The law is an approximation",
    "prior_dependent": "The ranking depends on the priors",
    "sensor_drift": "A sensor drifts",
    "unlisted_event": "A state jumps",
    "possible_limit": "A flat stretch may be a real limit",
    "hidden_convention": "How the hidden state is defined",
    "local_optimum": "A better fit may exist",
    "budget_spent": "A better model may exist",
    "smooth_errors": "The errors are small and smooth",
    "filtered_noise": "The noise was filtered",
    "rounded_values": "The values are rounded",
    "interpolated_values": "The values were interpolated",
    "idle_column": "A column plays no part",
    "edited_loss": "The loss was edited",
    "whole_numbers": "These look like counts",
    "unknown_limit": "A detection limit is not given",
    "solver_limit": "The solver reached a limit",
    "stopped_early": "The search was stopped",
    "uninformative": "There is little to find",
    "library_inadequate": "A term may be missing",
    "ambiguous_model": "Other equations are not ruled out",
    "unidentifiable": "The data cannot fix everything",
    "correlated_residuals": "The errors are not independent",
    "not_converged": "The fit did not converge",
    "coarse_mesh": "The time steps are too coarse",
}
FIGURES = {
    "fit": (
        "Data, states and forecast",
        "The solid line is the estimate of the true states, which the data correct at every step. The dashed one is "
        "what the equations do on their own, in red if that misses a quarter of the motion or more. Any band "
        "allows for the errors of the coefficients and of the last state, for process noise, for other terms, and for "
        "what the equations are known to miss.",
    ),
    "predictions": (
        "Observed against predicted",
        "On the left, from the typical values and each run's doses and covariates. On the right, from each run's own "
        "values. The dots should scatter evenly about the line.",
    ),
    "predictive": (
        "Predictive check",
        "The study was simulated again and again, each run with its own doses, covariates and sample times. Each line "
        "of the data should stay within the band of its colour, which holds 95% of the repeats.",
    ),
    "effects": (
        "How the runs differ",
        "Each run's deviation η from the typical value. A trend between two suggests `correlated`, and one with a "
        "covariate a term for it. Above a shrinkage of 30%, the data say little of each run, and trends may mislead.",
    ),
    "subjects": ("Every run", "The data of each, with its own curve and that of the typical values."),
    "random": (
        "The random law against the data",
        "The mean and the variance of the change from one sample to the next, the density and the autocorrelation. The "
        "dots should follow the simulated records, which the time step and the measurement noise blur alike.",
    ),
    "phase": ("Phase portrait", "The same states against each other."),
    "residuals": (
        "Residuals",
        "What the fit leaves over. A good one leaves no pattern, and 95% of the dots or more in the grey strip.",
    ),
    "correlations": (
        "What the free run misses",
        "Errors that follow one another are a disturbance, or motion that the model lacks. Errors that follow an "
        "earlier input show a response that it lacks, and those that precede the input show feedback.",
    ),
    "rivals": (
        "Where the rivals part",
        "Each rival, fitted to the same data, along the variable in which it differs most. The others are held at "
        "their medians. A measurement where the curves part would decide.",
    ),
    "inclusion": ("How sure is each term?", "The probabilities are over the models that the search looked at."),
    "path": (
        "The search",
        "Lower is better. Each stage holds the equations to its own tolerance σdt, so compare models within a stage.",
    ),
}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1e21; background: #fff; max-width: 56rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 } h2 { font-size: 1.15rem; margin: 2.2rem 0 .3rem; break-after: avoid }
p { margin: .4rem 0 } .quiet { color: #575c64 } img { display: block; max-width: 100%; margin: .6rem auto }
table { border-collapse: collapse; margin: .6rem 0 }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0 }
th { font-weight: 600; overflow-wrap: normal } thead { border-bottom: 1px solid #c9ccd1 } .wide { overflow-x: auto }
.equations { font-size: 1.2rem; line-height: 2.2 } .equations td { padding: .1rem 0 }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math, serif }
.verdict { font-size: 1.1rem; margin: 1rem 0 }
.warning { border-left: 4px solid #e69f00; background: #fdf6e6; padding: .5rem .8rem; margin: .6rem 0 }
"""


def html_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """The first cell of each row heads it."""
    left = ' style="text-align:left"'  # notebooks align right
    head = "".join(f"<th{left}>{escape(cell)}</th>" for cell in header)
    body = "".join(
        f"<tr><th{left}>{escape(first)}</th>{''.join(f'<td{left}>{escape(cell)}</td>' for cell in rest)}</tr>"
        for first, *rest in rows
    )
    return f'<div class="wide"><table>{head and f"<thead><tr>{head}</tr></thead>"}<tbody>{body}</tbody></table></div>'


def paragraph(text: str) -> str:
    return f'<p class="quiet">{escape(text)}</p>'


def warning_box(headline: str, text: str) -> str:
    return f'<p class="warning"><strong>{escape(headline)}.</strong> {escape(text)}</p>'


def _core(result: Analysis) -> Iterator[str]:
    findings = result.findings
    yield f'<p class="verdict"><strong>{escape(verdict(findings))}</strong></p>'
    yield f'<div class="wide">{typeset.mathml(findings)}</div>'
    for block in filter(None, presentation.blocks(result, display.plus_minus)):
        yield f"<pre>{escape(chr(10).join(block))}</pre>"
    for warning in findings.warnings:
        yield warning_box(HEADLINES.get(warning.code, warning.code.replace("_", " ").capitalize()), warning.message)
    yield html_table(display.fact_lines(result))


def _score(result: Analysis) -> Iterator[str]:
    if result.holdout:
        header, *rows = display.score_rows(result.holdout)
        yield html_table(rows, header)
        yield from (warning_box("Forecast", text) for text in result.holdout["messages"])


def fragment(result: Analysis) -> str:
    """The equations, the warnings and the facts, for a notebook's cell."""
    # These classes keep a notebook from reading dollar signs in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join((*_core(result), *_score(result)))}</div>'


def _terms(findings: Findings, which: Mask) -> str:
    system = findings.problem.system
    return ", ".join(candidate(system, k) for k in system.candidates if which[k])


def _rivals(findings: Findings) -> Iterator[str]:
    if findings.weight is None:
        return
    yield "<h2>Rival equations</h2>"
    active, rows = findings.problem.active, [(f"{findings.weight:.1%}", "the equations above")]
    for rival in findings.rivals:
        added, dropped = _terms(findings, rival.active & ~active), _terms(findings, active & ~rival.active)
        changes = [f"with {added}"] * bool(added) + [f"without {dropped}"] * bool(dropped)
        rows.append((f"{rival.weight:.1%}", "; ".join(changes)))
    if findings.rivals:
        yield html_table(rows, ("probability", "model"))
    else:
        yield paragraph("No other set of terms that the search looked at comes close.")


def _considered(findings: Findings) -> Iterator[str]:
    if len(listed := considered(findings)) > 1:
        yield "<h2>What was considered</h2>"
        yield paragraph(
            "Each hypothesis that was scored, and how far it is behind the answer. Each 2.3 nats make it ten times "
            "less probable. One that fell far behind early was not searched to the end."
        )
        yield html_table(
            ((f"{each['behind']:.1f}", each["description"]) for each in listed), ("nats behind", "hypothesis")
        )


def _picture(result: Analysis, kind: str, forecasts: Sequence[Forecast], runs: Sequence[int]) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    # Text stays text, so the browser supplies the letters that matplotlib's font lacks.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "odr-pyomo", "text.usetex": False, "font.size": 10}
    with rc_context(style), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure()
        plots.KINDS[kind](figure, result, runs, forecasts)
        figure.savefig(svg, format="svg", dpi=150 if figure.get_figheight() < 8 else 90, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return f'<img alt="{escape(FIGURES[kind][0])}" src="{source}">'


def _default_forecasts(result: Analysis) -> tuple[list[Forecast], list[str]]:
    """One for each run shown: over the rows kept back, or else a little way on. Also why any is missing."""
    forecasts, notes = [], []
    for r, run in enumerate(result.findings.problem.record.runs[: course.MOST_RUNS]):
        end = float(run.mesh[-1])
        until = float(result.held[r].t.max() if result.held else end + AHEAD * np.ptp(run.mesh))
        step = float(np.ptp(run.mesh)) / len(np.unique(run.time))
        until = min(until, end + MOST_AHEAD * step)
        if not result.held and (free := free_run(result.findings)).limit == "chaos":
            until = min(until, end + 2 * free.horizon)
        rows = int(np.clip((until - end) / step, 100, 200))
        try:
            forecasts.append(simulate(result, times=np.linspace(end, until, rows), run=r, samples=SAMPLES))
        except InputError:
            notes.append("There is no forecast here, since it needs the inputs to come. `simulate` takes them.")
    return forecasts, notes


def _body(result: Analysis, forecast: Any) -> Iterator[str]:
    findings, record, origin = result.findings, result.findings.problem.record, provenance(result)
    forecasts, notes = _default_forecasts(result) if forecast is None else (plots.checked(result, forecast), [])
    names = ", ".join(run.name for run in record.runs[:8]) + ", ..." * (len(record.runs) > 8)
    yield "<h1>Equations from data</h1>"
    yield paragraph(
        f"{len(record.value):,} measurements in {names}. A prime is the rate of change over the time axis, "
        f"{time_label(result, range(len(record.runs)))}. Each ± is one standard error."
    )
    yield from _core(result)
    if result.holdout:
        yield "<h2>On data kept back</h2>"
        yield paragraph("The fit has not seen these. A perfect forecast has an rms error equal to the noise.")
        yield from _score(result)
    if findings.starts:
        yield "<h2>Where each start ended</h2>"
        ends = sorted(findings.starts, key=lambda own: np.nan_to_num(own.behind, nan=np.inf))
        rows = ((f"{own.behind:.2f}", own.status, *(f"{value:.4g}" for value in own.end)) for own in ends[:50])
        yield html_table(rows, ("nats behind", "status", *ends[0].names))
    effects = findings.problem.system.effects
    for kind, (heading, caption) in FIGURES.items():
        if kind == "rivals":
            yield from _rivals(findings)
            doubted = any(warning.code == "ambiguous_model" for warning in findings.warnings)
            if not doubted or findings.point.states.size >= LARGEST_REFITTED:
                continue
        if kind == "path" and not findings.problem.system.candidates:
            continue
        if kind == "correlations" and (effects or not changing_inputs(findings)):
            continue
        if kind == "phase" and effects:
            continue
        every = range(len(record.runs))
        size = population.subjects_a_figure(result) if kind == "subjects" else len(every)
        try:
            picture = "".join(
                _picture(result, kind, forecasts, every[n : n + size]) for n in every[:MOST_SUBJECTS:size]
            )
        except InputError:  # this result has nothing of the kind
            continue
        yield f"<h2>{escape(heading)}</h2>{paragraph(caption)}{picture}"
        if kind == "subjects" and len(every) > math.ceil(MOST_SUBJECTS / size) * size:
            yield paragraph('The later runs are left out here. `plot("subjects", run=...)` draws any one.')
        if kind == "fit":
            yield from map(paragraph, dict.fromkeys(notes))
            messages = dict.fromkeys(text for each in forecasts for text in each.messages)
            yield from (warning_box("Forecast", text) for text in messages)
    yield from _considered(findings)
    yield from origin_section(origin)


def origin_section(origin: dict[str, Any]) -> Iterator[str]:
    settings = {key: json.dumps(value, ensure_ascii=False) for key, value in origin["settings"].items()}
    yield "<h2>Where this came from</h2>"
    yield html_table(
        [
            (
                "Settings",
                ", ".join(f"{key} = {text[:300]}{'...' * (len(text) > 300)}" for key, text in settings.items()),
            ),
            ("Data hash", origin["data_sha256"]),
            ("Versions", ", ".join(f"{name} {version}" for name, version in origin["versions"].items())),
        ]
    )


def page(result: Analysis, forecast: Any = None) -> str:
    return document(", ".join(result.findings.problem.system.states), _body(result, forecast))


def document(title: str, parts: Iterable[str]) -> str:
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">\n"
        f"<title>Equations for {escape(title)}</title><style>{STYLE}</style></head>\n<body>\n{body}\n</body></html>\n"
    )
