"""The noise of a short column may be in proportion to its signal.

A long column shows that in its errors. A short one has too few, and a fit under constant noise spreads the errors of
its large values over the small ones. So it is fitted both ways.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.declarations.noise import is_classical
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.noise.form import FEWEST_FOR_SHAPE
from odr_pyomo.search.proposers.alternative import Alternative, noise_by_column
from odr_pyomo.search.proposers.hidden import WIDE_RANGE
from odr_pyomo.search.terms.stage import Stage

#: Nats that it must gain.
PROPORTIONAL_COST = 2.0


def proportional_noise(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """For all such columns at once that keep one sign, and vary widely enough for it to matter."""
    noise, record, names = specification.noise, specification.record, []
    if noise.shared or is_classical(specification.search.declared):
        return
    for c, (own, column) in enumerate(zip(noise.columns, specification.system.columns, strict=True)):
        values = record.value[record.column == c]
        wide = (np.all(values > 0) or np.all(values < 0)) and abs(values).max() > WIDE_RANGE * abs(values).min()
        if wide and len(values) < FEWEST_FOR_SHAPE and not (own.kind or own.likelihood or own.known):
            names.append(column.name)
    if names:
        entries = noise_by_column(specification)
        entries |= {name: {**entries.get(name, {}), "kind": "proportional"} for name in names}
        yield Alternative(
            f"proportional noise in {', '.join(names)}", {"noise": entries}, PROPORTIONAL_COST, rereads=True
        )
