"""How far a result can be trusted, and which guesses about the data it rests on."""

from __future__ import annotations

from odr_pyomo.checks.information import bystanders
from odr_pyomo.checks.misfit import in_words, unexplained
from odr_pyomo.problem.findings import (
    BUDGET_SPENT,
    IDLE_COLUMN,
    INTERPOLATED,
    ROUNDED,
    SENSOR_DRIFT,
    SMOOTH_ERRORS,
    STOPPED_EARLY,
    UNLISTED_EVENT,
    Findings,
)
from odr_pyomo.simulation.free_run import free_run

#: The warning that matters most is the first of these.
DOUBTS = {
    STOPPED_EARLY: "the search was stopped before its end",
    "not_converged": "the fit did not converge",
    "library_inadequate": "the model lacks something",
    "possible_limit": "the flat stretches may be a real limit, beyond which they do not hold",
    "fitted_for_simulation": "they were fitted by simulation error, and are approximate",
    "local_optimum": "a better fit may exist",
    BUDGET_SPENT: "the search used up its budget, and a better model may exist",
    "unidentifiable": "the data cannot fix every number",
    "ambiguous_model": "other terms are not ruled out",
    SMOOTH_ERRORS: "what they miss was put down to an integrator's errors",
    "coarse_mesh": "the time steps are too coarse for them",
    "correlated_residuals": "the errors are correlated",
}
#: These warnings say nothing against the model.
REMARKS = ("hidden_convention", "whole_numbers", "edited_loss", IDLE_COLUMN, ROUNDED)
#: What these say is in the sentence on the adjustments.
ON_ADJUSTMENTS = (SENSOR_DRIFT, UNLISTED_EVENT, INTERPOLATED)
#: Up to these shares of the motion may go unexplained.
CLOSE, ROUGH = 0.05, 0.5


def verdict(findings: Findings) -> str:
    guesses = [adjustment.description for adjustment in findings.adjustments if adjustment.matters]
    aside = ", ".join(findings.problem.system.columns[c].name for c in bystanders(findings))
    more = f" That leaves out {aside}, for which no law was found." * bool(aside)
    return _on_the_equations(findings) + more + f" The answer depends on {' and on '.join(guesses)}." * bool(guesses)


def _on_the_equations(findings: Findings) -> str:
    codes = [warning.code for warning in findings.warnings if warning.code not in (*REMARKS, *ON_ADJUSTMENTS)]
    if "uninformative" in codes:
        return "Do not rely on these equations: the data, as declared, hold too little to find or check them."
    run = free_run(findings)
    if not run.stretches:
        return "These equations would take too long to run on their own, so they were not tried."
    missed = unexplained(run).max()
    over = {
        "chaos": f" for {run.horizon:.2g} time units at a time, as far as chaos allows",
        "process noise": f" for {run.horizon:.2g} time units at a time, as far as the process noise allows",
        "length": f" for the first {run.horizon:.3g} time units",
    }.get(run.limit or "", "")
    if missed > ROUGH:
        return f"Run on their own{over}, these equations do not reproduce the data: {in_words(run)}."
    how = "to within the noise" if not missed else f"{'closely' if missed <= CLOSE else 'roughly'} ({in_words(run)})"
    doubts = [text for code, text in DOUBTS.items() if code in codes] or ["see the warning"] * bool(codes)
    return f"Run on their own{over}, these equations follow the data {how}{''.join(f', but {d}' for d in doubts[:1])}."
