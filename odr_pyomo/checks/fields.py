"""The warnings on a field's findings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.findings import FieldFindings
from odr_pyomo.problem.findings import ResultWarning

#: The chosen terms are in doubt below this probability.
SURE = 0.9
#: The equations miss where χ² is this many times what chance allows. The noise is itself only estimated.
MISSES = 1.15
#: An entry is held only by its prior where its error is this share of that prior's width.
PRIOR_ONLY = 0.3
#: A mesh is too coarse where a finer one moves an estimate by this many standard errors, and this share of itself.
MOVED, MOVED_SHARE = 2.0, 0.01


def warnings(
    findings: FieldFindings,
    allowed: float,
    prior_std: Floats,
    coarser: Floats | None,
    set_aside: Sequence[tuple[int, Floats]],
) -> Iterator[ResultWarning]:
    """`allowed` is the χ² that noise may leave, `coarser` any θ on a coarser mesh, and `set_aside` as in a `Scheme`."""
    names, std = np.array(findings.system.names, dtype=str), findings.std
    if not findings.outcome.converged:
        yield ResultWarning("not_converged", "The fit did not converge. Give the parameters better starts.")
    if findings.misfit > MISSES * allowed:
        yield ResultWarning(
            "library_inadequate",
            f"The data lie {np.sqrt(findings.misfit / findings.expected):.3g} times as far from these equations as "
            "independent noise would put them, and the errors are widened for that. A term may be missing: offer it "
            "under `terms`. The noise may also be smooth, as after a filter.",
        )
    elif findings.unexplained >= 1:
        yield ResultWarning("uninformative", "The field changes no more than its noise. Measure for longer.")
    if findings.weight is not None and findings.weight < SURE and findings.rivals:
        changed = ", ".join(names[findings.rivals[0].active != findings.active])
        yield ResultWarning(
            "ambiguous_model",
            f"These terms have a probability of {findings.weight:.2f}. The nearest rival differs in {changed}. "
            "A run from another first profile would tell them apart.",
        )
    if (loose := (std > PRIOR_ONLY * prior_std) & ~findings.system.informed).any():
        yield ResultWarning(
            "unidentifiable", f"The data do not fix {', '.join(names[loose])}. Give one a `value`, or a prior."
        )
    if coarser is not None:
        limit = np.maximum(MOVED * std, MOVED_SHARE * np.abs(findings.theta))
        if (moved := np.abs(findings.theta - coarser) > limit).any():
            yield ResultWarning(
                "coarse_mesh",
                f"A finer mesh moved {', '.join(names[moved])} by more than its error, so it may be off by more. "
                "Fit a shorter or narrower part of the field.",
            )
    for run, places in set_aside:
        ranges = (
            f"{name} from {own.min():.4g} to {own.max():.4g}"
            for name, own in zip(findings.space.axes, places.T, strict=True)
        )
        yield ResultWarning(
            "faulty_sensor",
            f"In run {run + 1}, {len(places)} place(s) with {' and '.join(ranges)} break from their neighbours all "
            "through the record, as beside a dead sensor. They were set aside.",
        )
