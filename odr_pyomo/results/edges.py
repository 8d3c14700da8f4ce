"""Which state acts on which."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Set
from typing import Any

import numpy as np

from odr_pyomo.problem.fields.findings import FieldFindings
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.expressions import symbol_names


def edges(
    findings: Findings | FieldFindings, sources: Callable[[Any], Set[str]] = symbol_names
) -> list[dict[str, Any]]:
    """For each ordered pair of states, the probability that the source enters the target's equation.

    Terms with the same source are mostly rivals, so their probabilities add, less what the listed models count twice.
    """
    system, active = findings.problem.system, findings.problem.active
    inclusion = np.where(np.isnan(findings.inclusion), active, findings.inclusion)
    models = [(active, findings.weight or 1.0), *((rival.active, rival.weight) for rival in findings.rivals)]
    held: dict[tuple[str, int], list[int]] = {}
    for k, (state, term) in system.candidates.items():
        own = system.coefficients[k] if k < len(system.coefficients) else None
        names = sources(term if own is None or own.numerator is None else own.numerator)
        for pair in itertools.product(names, [d for d, _ in system.shares[k]] if own else [state]):
            held.setdefault(pair, []).append(k)
    known = [sources(part) for part in system.known]

    def probability(source: str, d: int) -> float:
        if source in known[d]:
            return 1.0
        own = held.get((source, d), [])
        twice = sum(weight * max(int(model[own].sum()) - 1, 0) for model, weight in models)
        return float(np.clip(inclusion[own].sum() - twice, inclusion[own].max(initial=0.0), 1.0))

    return [
        {"source": source, "target": target, "inclusion": probability(source, d)}
        for (_, source), (d, target) in itertools.permutations(enumerate(system.dynamic_states), 2)
    ]
