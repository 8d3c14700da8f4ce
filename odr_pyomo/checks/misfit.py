"""How much a misfit matters, and the warning on equations that only noise keeps near the data."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from odr_pyomo.checks.held_out import HeldOut, held_out
from odr_pyomo.checks.information import bystanders
from odr_pyomo.checks.subject import Subject
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings, ResultWarning
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.formulas.functions import delay
from odr_pyomo.simulation.free_run import FreeRun, changing_inputs, free_run

#: A free run that misses this share of the motion is of no use, and one that misses less than this is good.
USELESS, GOOD = 0.5, 0.05


def unexplained(run: FreeRun | HeldOut) -> Floats:
    """The share of each column's motion that is missed, and zero for a column that takes no part."""
    shares = run.unexplained.copy()
    shares[bystanders(run.findings)] = 0.0
    return shares


def in_words(run: FreeRun | HeldOut) -> str:
    """What is missed of the worst column."""
    c = int(np.argmax(unexplained(run)))
    share, name = float(unexplained(run)[c]), run.findings.problem.system.columns[c].name
    if math.isnan(run.rmse[c]):
        return "they blow up, or leave the region where their terms are defined"
    if share >= 1:
        return f"they miss {name} by {run.rmse[c]:.2g}, which is worse than a constant"
    percent = "under 0.01" if share < 1e-4 else f"{float(f'{100 * share:.2g}'):g}"
    return f"{percent}% of the motion of {name} is unexplained"


def follows_the_clock(findings: Findings) -> bool:
    """Whether the search chose terms in time. Enough of those follow any smooth curve, and its held-out rows too."""
    system = findings.problem.system
    chosen = system.chosen(findings.problem.active)
    return any(system.time in symbol_names(term) and not term.has(delay) for _, term in chosen)


def worst(findings: Findings) -> tuple[float, str]:
    """The greatest share that the free run or the forecast of held-out rows misses, and that in words."""
    run, held = free_run(findings), held_out(findings)
    if unexplained(held).max() > unexplained(run).max():
        return float(unexplained(held).max()), f"in held-out rows, {in_words(held)}"
    return float(unexplained(run).max()), in_words(run)


def how_much(findings: Findings) -> str:
    """For the end of a warning: whether the misfit matters."""
    run, (missed, words) = free_run(findings), worst(findings)
    if not missed:
        return "It matters little for simulation: a free run stays within the noise."
    words = f"in a free run, {words}" if words == in_words(run) else words
    return f"It matters{' little for simulation' * (missed <= GOOD and run.limit != 'process noise')}: {words}."


def advice(findings: Findings) -> str | None:
    """How to get a model for simulation, where noise has taken up a misfit that exact dynamics might lessen."""
    run, problem = free_run(findings), findings.problem
    absorbed = problem.process_noise.any() or (problem.correlation > 0.8).any()
    far = not np.all(run.rmse <= 2 * run.noise) and unexplained(run).max() > 1e-3 and run.limit != "chaos"
    if not (absorbed and far and problem.active.any()) or (run.limit and not changing_inputs(findings)):
        return None
    return (
        "These equations suit short predictions. For long ones, a fit by simulation error may do better: "
        'noise={"dynamics": 0}, or --noise dynamics=0.'
    )


def check(subject: Subject) -> Iterator[ResultWarning]:
    """Process noise has taken up so much of a driven or unstable record that the equations say nothing of it."""
    findings, system = subject.findings, subject.findings.problem.system
    if not findings.problem.process_noise.any() or subject.warned("library_inadequate", "uninformative"):
        return
    run, inputs = free_run(findings), changing_inputs(findings)
    sides = system.right_hand_side(findings.point.theta, findings.problem.active)
    unused = bool(inputs) and not set(inputs) & set().union(*map(symbol_names, sides))
    if unexplained(run).max() > (USELESS if unused else 1.5):
        cause = f", and no equation holds {' or '.join(inputs)}" * unused
        yield ResultWarning(
            "library_inadequate",
            f"The fit follows the data only because process noise corrects it{cause}. A state, a delay or a term may "
            f"be missing. {how_much(findings)}",
        )
