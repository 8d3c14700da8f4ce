"""A convention for a hidden state of which nothing is known.

Any invertible function of it and the measured states would serve as well. So it is fixed as the rate of one measured
state, x' = y, or of its logarithm, x' = x·y. The evidence chooses among these, which favours the sparsest form.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.explanations.alternative import Alternative
from odr_pyomo.fitting.findings import ResultWarning


def conventions(specification: Specification) -> Iterator[Alternative]:
    """Each way to pin the first hidden state that nothing pins."""
    system, record, settings = specification.system, specification.record, specification.search
    hidden, equations = settings.unpinned[0], settings.declared.get("equations", {})
    for c, d in enumerate(system.direct.tolist()):
        if d not in settings.open_states or system.known[d] != 0:
            continue
        name, positive = system.states[d], np.all(record.value[record.column == c] > 0)
        for formula in [hidden, *[f"{name}*{hidden}"] * bool(positive)]:
            message = (
                f"Nothing measures or pins {hidden}, so the data fix it only up to its scale, its shift and its mixing "
                f"with the other states. It is defined here by {name}' = {formula}. The equations are one of many "
                "equivalent forms, and what they predict of the measured states is the same in all."
            )
            others = {label: text for label, text in equations.items() if label not in (name, system.labels[name])}
            changes = {"equations": {**others, name: formula}}
            yield Alternative(f"{name}' = {formula}", changes, warning=ResultWarning("hidden_convention", message))
