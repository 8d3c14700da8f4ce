"""`ambiguous_model`: a rival set of terms is nearly as probable."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.checks.information import bystanders, states_of
from odr_pyomo.checks.parting import parting
from odr_pyomo.checks.subject import Subject
from odr_pyomo.checks.wording import difference
from odr_pyomo.problem.findings import ResultWarning

#: The model is ambiguous while it is under this many times as probable as a rival, or as one that only adds a
#: linear coupling: the prior holds those back, so they are the commonest omission. Chosen on seeds 1000 and up of
#: benchmarks/recovery.py.
CONFIDENT_ODDS, ODDS_AGAINST_COUPLING = 10.0, 100.0
MOST_NAMED = 8
LARGEST_REFITTED = 20_000


def check(subject: Subject) -> Iterator[ResultWarning]:
    findings = subject.findings
    system, active = findings.problem.system, findings.problem.active
    aside = states_of(findings, bystanders(findings))
    for rival in () if subject.warned("uninformative") else findings.rivals:
        changed = np.flatnonzero((rival.active != active) & system.selectable)
        if all(system.candidates[int(k)][0] in aside for k in changed):
            continue
        d, term = system.candidates[int(changed[0])]
        coupling = len(changed) == 1 and not active[changed[0]] and term.is_Symbol and term.name != system.states[d]
        if (ODDS_AGAINST_COUPLING if coupling else CONFIDENT_ODDS) * rival.weight > (findings.weight or 0.0):
            # Where one law takes the place of another, it is worth a fit to say how to tell them apart.
            shapes = [system.candidates[int(k)][1] for k in changed if not system.candidates[int(k)][1].is_polynomial()]
            found = parting(findings, rival) if shapes and findings.point.states.size <= LARGEST_REFITTED else None
            where = f" {found.in_words()}" if found else ""
            yield ResultWarning(
                "ambiguous_model",
                f"The data do not settle the terms: this model has probability {findings.weight:.2f}. A rival "
                f"({rival.weight:.2g}) {difference(system, active, rival.active, MOST_NAMED)}.{where} "
                "A longer record, a run from another start, or what you know of the terms would decide.",
            )
            return
