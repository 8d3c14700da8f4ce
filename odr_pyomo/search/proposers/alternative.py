"""What an explanation proposes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.declarations.noise import noise_entries
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.problem.adjustment import Adjustment
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.search.terms.stage import Stage


@dataclass(frozen=True)
class Alternative:
    #: For the progress line, after "trying".
    description: str
    #: Keywords of `discover`, in place of those declared.
    changes: Mapping[str, Any]
    #: Nats that it must gain, beside what its own unknowns cost.
    cost: float = 0.0
    #: What the result must say if this wins, and if it loses only narrowly.
    warning: ResultWarning | None = None
    doubt: ResultWarning | None = None
    #: The guesses about the data that it makes, and the one that it takes back.
    adopts: tuple[Adjustment, ...] = ()
    withdraws: Adjustment | None = None
    #: Values that it may not set aside, each with the number of its column.
    keeps: frozenset[tuple[int, float]] = frozenset()
    #: Whether it keeps the states, and only reads the same record otherwise.
    rereads: bool = False
    #: Whether it gives up the measured states, so that nothing that is proposed of those can follow from it.
    recasts: bool = False
    #: For the same model from another start: the specification that starts there, in place of any `changes`.
    start: Callable[[Specification], Specification] | None = None
    #: How many nats it may be behind the leader, after as many looks, and still get a closer one.
    margin: float = 5.0


#: What a proposer has to say of the answer, once that is known.
Doubt: TypeAlias = Callable[[Stage], ResultWarning | None]


def noise_by_column(specification: Specification) -> dict[str, Any]:
    """The declared `noise` with a table for each column that has an entry, by its name, ready to be added to."""
    declared = cast(Declarations, specification.search.declared)
    noise, labels = (
        declared.get("noise"),
        {c.name: specification.system.labels[c.name] for c in specification.system.columns},
    )
    entries = {name: e if isinstance(e, Mapping) else {"std": e} for name, e in noise_entries(labels, declared).items()}
    return entries | ({"dynamics": noise["dynamics"]} if isinstance(noise, Mapping) and "dynamics" in noise else {})
