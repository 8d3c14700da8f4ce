"""`coarse_mesh`: the dynamics are too fast for the mesh."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.checks.subject import Subject
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.problem.findings import ResultWarning


def check(subject: Subject) -> Iterator[ResultWarning]:
    if (here := subject.here) is None:
        return
    problem, allowed = here.problem, 9 + len(here.residual) / 20
    advice = "The dynamics are too fast for the mesh: sample more often, or bound the fastest rates."
    if (size := here.truncation()[1]) > allowed:
        text = f"The discretisation error may move the estimates by up to {np.sqrt(size):.0f} standard errors."
        yield ResultWarning("coarse_mesh", f"{text} {advice}")
    elif problem.marginal and abs(error := volume_correction(problem, here.point)) > allowed:
        off = f"{abs(error):.0f} nats too {'low' if error > 0 else 'high'}"
        text = f"The reported -log evidence is about {off}; the search and `compare` correct for it."
        yield ResultWarning("coarse_mesh", f"{text} {advice}")
