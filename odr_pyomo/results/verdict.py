"""How far a result can be trusted, and which guesses about the data it rests on."""

from __future__ import annotations

from odr_pyomo.checks.information import bystanders
from odr_pyomo.checks.misfit import follows_the_clock, in_words, unexplained, worst
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.findings import (
    BUDGET_SPENT,
    FILTERED,
    IDLE_COLUMN,
    INTERPOLATED,
    LINEAR_MODEL,
    ROUNDED,
    SENSOR_DRIFT,
    SMOOTH_ERRORS,
    STOPPED_EARLY,
    UNLISTED_EVENT,
    Findings,
)
from odr_pyomo.results import diffusion
from odr_pyomo.simulation.free_run import free_run, short_range

#: The warning that matters most is the first of these.
DOUBTS = {
    STOPPED_EARLY: "the search was stopped before its end",
    "not_converged": "the fit did not converge",
    "library_inadequate": "the model lacks something",
    "possible_limit": "the flat stretches may be a real limit, beyond which they do not hold",
    "fitted_for_simulation": "they were fitted by simulation error, and are approximate",
    "approximation": "they only approximate the law, over the range of the data",
    "local_optimum": "a better fit may exist",
    BUDGET_SPENT: "the search used up its budget, and a better model may exist",
    "unidentifiable": "the data cannot fix every number",
    "ambiguous_model": "other terms are not ruled out",
    SMOOTH_ERRORS: "what they miss was put down to an integrator's errors",
    "coarse_mesh": "the time steps are too coarse for them",
    "correlated_residuals": "the errors are correlated",
}
#: These warnings say nothing against the model.
REMARKS = ("hidden_convention", "whole_numbers", "edited_loss", LINEAR_MODEL, IDLE_COLUMN, ROUNDED, FILTERED)
#: What these say is in the sentence on the adjustments.
ON_ADJUSTMENTS = (SENSOR_DRIFT, UNLISTED_EVENT, INTERPOLATED)
#: Up to these shares of the motion may go unexplained.
CLOSE, ROUGH = 0.05, 0.5
#: The grades, best first.
GRADES = ("within_noise", "close", "rough", "short_range", "poor", "unreliable")
WITHIN_NOISE, CLOSELY, ROUGHLY, SHORT_RANGE, POOR, UNRELIABLE = GRADES


def verdict(findings: Findings) -> str:
    guesses = [adjustment.description for adjustment in findings.adjustments if adjustment.matters]
    aside = ", ".join(findings.problem.system.columns[c].name for c in bystanders(findings))
    more = f" That leaves out {aside}, for which no law was found." * bool(aside)
    return _graded(findings)[1] + more + f" The answer depends on {' and on '.join(guesses)}." * bool(guesses)


def grade(findings: Findings) -> str:
    """The verdict in one word."""
    return _graded(findings)[0]


@kept_on_argument
def _graded(findings: Findings) -> tuple[str, str]:
    """By the worse of the free run and the forecast of held-out rows."""
    codes = [warning.code for warning in findings.warnings if warning.code not in (*REMARKS, *ON_ADJUSTMENTS)]
    if "uninformative" in codes:
        return (
            UNRELIABLE,
            "Do not rely on these equations: the data, as declared, hold too little to find or check them.",
        )
    doubt = next((f", but {text}" for code, text in DOUBTS.items() if code in codes), "")
    if findings.random_law is not None:
        word, text = diffusion.graded(findings)
        return word, f"{text}{doubt}."
    run = free_run(findings)
    if not run.stretches:
        return UNRELIABLE, "These equations would take too long to run on their own, so they were not tried."
    over = {
        "chaos": f" for {run.horizon:.2g} time units at a time, as far as chaos allows",
        "process noise": f" for {run.horizon:.2g} time units at a time, as far as the process noise allows",
        "length": f" for the first {run.horizon:.3g} time units",
    }.get(run.limit or "", "")
    opening = f"Run on their own{over}, these equations"
    if unexplained(run).max() > ROUGH and run.limit != "process noise":
        if horizon := short_range(findings):
            only = f"They hold for {horizon:.2g} time units at a time, and neither chaos nor noise explains that."
            return SHORT_RANGE, f"{opening} do not reproduce the data: {in_words(run)}. {only}"
        return POOR, f"{opening} do not reproduce the data: {in_words(run)}."
    missed, words = worst(findings)
    if run.limit == "process noise":  # the error chose this horizon, and a few late stretches tell little
        word, how = ROUGHLY, f"roughly ({in_words(run)})"
    elif missed > ROUGH:
        return POOR, f"{opening} follow the data that they were fitted to, but do not forecast: {words}."
    elif missed:
        close = missed <= CLOSE and not follows_the_clock(findings)
        word, how = (CLOSELY, f"closely ({words})") if close else (ROUGHLY, f"roughly ({words})")
    else:
        word, how = WITHIN_NOISE, "to within the noise"
    return word, f"{opening} follow the data {how}{doubt or ', but see the warning' * bool(codes)}."
