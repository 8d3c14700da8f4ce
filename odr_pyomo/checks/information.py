"""`uninformative`: the data hold no dynamics to find, or too little to check the answer.

Where that holds only of a column that the others do not need, it is the remark `idle_column`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import chdtri, fdtrc

from odr_pyomo.checks.subject import Subject
from odr_pyomo.objective.first_values import free_first
from odr_pyomo.objective.loss import loss_of, predecessors
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.findings import IDLE_COLUMN, Findings, ResultWarning
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.overlap import measured_alone
from odr_pyomo.simulation.free_run import idle, regular

FALSE_ALARM = 1e-4


def check(subject: Subject) -> Iterator[ResultWarning]:
    findings = subject.findings
    for reason in (_no_dynamics, _never_together, _too_few):
        if message := reason(findings):
            yield ResultWarning("uninformative", message)
            return
    for c in bystanders(findings):
        aside = "No other equation depends on it, so the verdict and the other warnings leave it out."
        yield ResultWarning(IDLE_COLUMN, f"{_motion(findings)[1][c]} {aside}")


def bystanders(findings: Findings) -> list[int]:
    """The columns whose motion was put down to noise, where the others have a law and need none of them."""
    system, (still, called_noise) = findings.problem.system, _motion(findings)
    if not (called_noise and system.candidates) or all(at_rest or c in called_noise for c, at_rest in enumerate(still)):
        return []
    own = states_of(findings, called_noise)
    sides = system.right_hand_side(findings.point.theta, findings.problem.active)
    others = [side for d, side in enumerate(sides) if d not in own]
    others += [column.expression for c, column in enumerate(system.columns) if c not in called_noise]
    needed = set().union(*map(symbol_names, others))
    apart = all(system.direct[c] >= 0 for c in called_noise) and not any(system.states[d] in needed for d in own)
    return list(called_noise) if apart else []


def states_of(findings: Findings, columns: Iterable[int]) -> list[int]:
    """The states that `columns` measure, with their derivatives."""
    system = findings.problem.system
    roots = {system.direct[c] for c in columns}
    return [d for d in range(len(system.states)) if system.root(d) in roots]


def _no_dynamics(findings: Findings) -> str | None:
    """The fit of every column stands still, or the motion of one that matters is all put down to noise."""
    still, called_noise = _motion(findings)
    if called_noise:
        return None if bystanders(findings) else next(iter(called_noise.values()))
    if still and all(still):
        return (
            f"Nothing moves by more than the noise in {', '.join(c.name for c in findings.problem.system.columns)}, so "
            "any equations with a rest point there fit as well. Start the system away from rest or drive it. If it "
            "does move, sample it more often."
        )
    return None


@kept_on_argument
@np.errstate(all="ignore")
def _motion(findings: Findings) -> tuple[list[bool], dict[int, str]]:
    """Whether the fit of each column stands still, and a message on each whose motion is all put down to noise."""
    problem, system, record = findings.problem, findings.problem.system, findings.problem.record
    if not (problem.active.any() or system.candidates):
        return [], {}
    fitted, kept = record.value - loss_of(problem).errors(findings.point), regular(findings)
    run, weight, empty = record.run_of[record.point], problem.measurement_std**-2, idle(findings)
    still, called_noise = list[bool](), dict[int, str]()
    for c, column in enumerate(system.columns):
        own = (record.column == c) & kept
        total = np.bincount(run[own], weight[own])
        means = np.bincount(run[own], (weight * fitted)[own]) / total
        motion = weight[own] @ (fitted[own] - means[run[own]]) ** 2
        # One measurement a run shows no motion within it, and yet the runs may tell much.
        still.append(bool(motion < chdtri(2, FALSE_ALARM) and own.sum() > 2 * np.count_nonzero(total)))
        chain = [d for d in empty if system.root(d) == system.direct[c]] if system.candidates else []
        if still[-1] and (pattern := _pattern(findings, own, means)):
            called_noise[c] = f"All the motion of {column.name} was put down to noise, but {pattern}"
        elif chain and (problem.process_noise[chain].any() or (still[-1] and problem.correlation[c] > 0.5)):
            hint = " An oscillation in one column needs `order` 2." * (system.states[chain[0]] not in system.rates)
            called_noise[c] = (
                f"All the motion of {column.name} was put down to noise: no term explains any of it. If it is not "
                f"random, a state or an input is missing.{hint}"
            )
    return still, called_noise


def _pattern(findings: Findings, own: Mask, means: Floats) -> str | None:
    """Whether each value, about the `means` of the runs, follows from the one or two before it, by an F test."""
    record = findings.problem.record
    before, value = predecessors(record), record.value / record.value[own].std()
    value[own] -= means[record.run_of[record.point[own]]] / record.value[own].std()
    rows = np.flatnonzero(own & (before >= 0) & (before[before] >= 0))[:5000]
    rows = rows[own[rows - 1] & own[rows - 2]]
    if len(rows) < 12:
        return None

    def explained(*columns: Floats) -> float:
        design, y = np.column_stack([np.ones(len(rows)), *columns]), value[rows]
        share = 1 - np.var(y - design @ np.linalg.lstsq(design, y)[0]) / np.var(y)
        freedom = len(rows) - design.shape[1]
        ratio = share / max(1 - share, 1e-12) * freedom / len(columns)
        return float(share * (share > 0.3 and fdtrc(len(columns), freedom, ratio) < FALSE_ALARM))

    last, second = value[rows - 1], value[rows - 2]
    linear, curved = explained(last, second), explained(last, second, last**2, last**3, last * second, second**2)
    if curved > linear + 0.1:
        return "each value follows from those before it. This looks like a map: try `discrete` (--discrete)."
    if linear:
        return "its values are not random. It may oscillate: try `order` 2, or sample it more often."
    return None


def _never_together(findings: Findings) -> str | None:
    """A search cannot tell how a column acts on others that are never measured near it in time."""
    system, record = findings.problem.system, findings.problem.record
    if not system.candidates:
        return None
    for c in measured_alone(record, len(system.columns))[:1]:
        others = ", ".join(column.name for k, column in enumerate(system.columns) if k != c)
        return (
            f"{system.columns[c].name} is never measured together with {others}, so the data cannot show how they act "
            "on each other. Measure them over the same stretch of time, or write out the equations and use `fit`."
        )
    return None


def _too_few(findings: Findings) -> str | None:
    """With as many unknowns as measurements any model fits. A search, which picks among many, needs more."""
    problem = findings.problem
    own = int(np.count_nonzero((findings.std > 0) & ~problem.system.informed))
    count, starts = int(regular(findings).sum()), int(free_first(problem).sum())
    if own and count <= starts + own * (2 if problem.system.candidates else 1):
        return (
            f"There are {count} measurements for {own + starts} unknowns, initial values included, so wrong equations "
            "would fit as well. Measure more, or give what you know of the values."
        )
    return None
