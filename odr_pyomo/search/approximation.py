"""`approximation`: the search has found no short law for an equation, only many shapes that follow it together."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.checks.wording import left_side, primed
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.priors import Grown
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.formulas.expressions import symbol_names

#: An equation is long with this many fitted numbers and shapes in all, where two shapes of one variable are added.
LONG = 7
#: With this many it is long however its shapes are joined.
VERY_LONG = 12


def approximations(solution: Solution) -> Iterator[ResultWarning]:
    system, long = solution.problem.system, []
    chosen = [c for c, is_in in zip(system.coefficients, solution.active, strict=False) if is_in and not c.required]
    for d, state in enumerate(system.states):
        own = [c for c in chosen if c.state == d]
        grown = [c.origin for c in own if isinstance(c, Grown) and c.origin.candidate.forms]
        forms = {form.key: form for term in grown for form in term.candidate.forms}
        length = len(own) + len({name for term in grown for name in term.parameters}) + len(forms)
        # Terms that share a factor are one ratio or one product, written out.
        keys = [{form.key for form in term.candidate.forms} for term in grown]
        names = [set().union(*(forms[key].names for key in each)) for each in keys]
        # Shapes with nothing to fit, such as sin x beside cos x, could not follow just any curve.
        pairs = ((j, k) for j in range(len(keys)) for k in range(j) if grown[j].parameters or grown[k].parameters)
        added = any(names[j] & names[k] and not keys[j] & keys[k] for j, k in pairs)
        if grown and length >= (LONG if added else VERY_LONG):
            long.append((state, set().union(*(symbol_names(c.term) for c in own))))
    if not long:
        return
    values = dict(zip(system.states, solution.point.states.T, strict=True))
    values |= dict(zip(system.inputs, solution.problem.record.inputs, strict=False))
    values[system.time], shown = solution.problem.record.times, primed(system)
    ranges = (
        f"{shown.get(name, name)} from {np.min(own_values):.3g} to {np.max(own_values):.3g}"
        for name, own_values in values.items()
        if any(name in used for _, used in long)
    )
    yield ResultWarning(
        "approximation",
        f"No short law was found for {' or '.join(left_side(system, state) for state, _ in long)}. Its shapes may only "
        f"approximate one together, so use it only for {', '.join(ranges)}. "
        "If you suspect a form, give it in `shapes`.",
    )
