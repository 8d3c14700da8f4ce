"""How far the search may look, and how hard. Every setting of the search is in `SearchSettings`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import choice, flag, listed
from odr_pyomo.discretisation.rules import SCHEMES
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.adjustment import Adjustment
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.trajectory import Trajectory

#: Whoever gives one of these has a library of their own, which grows only on request.
OWN_LIBRARY = ("degree", "terms", "libraries", "denominator", "reactions", "coefficient_std")
#: A record is wide with this many columns, and short with fewer rows than this for each quadratic term.
WIDE, ROWS_PER_TERM = 6, 5


@dataclass(frozen=True, eq=False)
class SearchSettings:
    """Distances between models are in nats. docs/method.md explains each heuristic by its name here."""

    #: Whether terms beyond the declared library may enter, and whether a state's order may rise.
    grow: bool = False
    choose_order: bool = False
    #: The shapes to use, where they are named, and those to leave out.
    shapes: tuple[str, ...] | None = None
    without_shapes: tuple[str, ...] = ()
    #: The states whose equations have terms to discover.
    open_states: tuple[int, ...] = ()
    #: The hidden states that nothing pins, so that the search must.
    unpinned: tuple[str, ...] = ()
    #: The data and the declarations, from which a wider problem is specified. Empty where there can be none.
    data: tuple[Trajectory, ...] = field(default=(), repr=False)
    declared: Mapping[str, Any] = field(default_factory=dict, repr=False)

    #: The guesses that this reading of the data makes, and the values, by column, that it may not set aside.
    adjustments: tuple[Adjustment, ...] = ()
    kept: frozenset[tuple[int, float]] = frozenset()
    #: The parameters that this reading has brought, such as a lag.
    proposed: frozenset[str] = frozenset()
    #: What the result must say of the reading of the data that was adopted.
    warnings: tuple[Any, ...] = ()

    #: The work that one search may do, in about reference fits.
    budget: float = 60.0
    #: Whether the noise levels begin wide, and follow the errors down only once the dynamics are exact.
    from_above: bool = False
    #: The moves and heuristics that are switched off.
    off: frozenset[str] = frozenset()
    #: How many proposals are refitted before the current model is kept, and for how many iterations each.
    refits: int = 3
    trial_iterations: int = 25
    #: The last search also refits a model that is predicted to be this much worse, or one of a lower degree.
    doubt: float = 2.0
    doubt_for_lower_degree: float = 15.0
    #: The slack falls by this factor a stage, and by its square once the model has stopped changing.
    tightening: float = 5.0
    #: Tightening stops once the marginal is this far past its best.
    hopeless: float = 15.0
    #: Process noise or correlated errors must gain this much over exact dynamics with white noise.
    worth_a_noise_model: float = 3.0
    #: A lead that no tuning of the noise levels makes up.
    decisive: float = 60.0
    #: A stage is settled once tuning would gain less than this, and its score has moved by less than that.
    settled_gain: float = 0.5
    settled_score: float = 5.0
    #: Rounds of searching and tuning in turn.
    most_rounds: int = 8
    #: Updates of the noise levels after a search: with process noise, after the last one, and after any other.
    tuning_with_process: int = 12
    tuning_at_end: int = 6
    tuning_on_the_way: int = 2
    #: Of growing: the models kept at each size, the proposals refitted, and the rounds in one search.
    beam: int = 4
    grown_refits: int = 6
    grown_rounds: int = 4
    grown_rounds_with_process: int = 2

    def uses(self, heuristic: str) -> bool:
        return heuristic not in self.off


EFFORTS = {
    "thorough": SearchSettings(),
    "exhaustive": SearchSettings(budget=600.0),
    "quick": SearchSettings(
        off=frozenset({"doubt", "idle_parameters", "lower_degree", "every_start"}),
        budget=15.0,
        refits=2,
        beam=2,
        grown_refits=3,
    ),
}


def is_wide_and_short(record: Record, columns: int) -> bool:
    """Whether there are too few rows to look further than the quadratic terms of so many columns."""
    return columns >= WIDE and len(np.unique(record.point)) < ROWS_PER_TERM * math.comb(columns + 2, 2)


def search_settings(
    data: Sequence[Trajectory], declared: Mapping[str, Any], open_: Sequence[bool], unpinned: Sequence[str] = ()
) -> SearchSettings:
    """The settings that `declared` asks for. Only the equations that are `open_` can grow."""
    searching = any(open_)
    given = {key: value for key, value in declared.items() if value is not None}
    settings = EFFORTS[choice(given.get("effort", "thorough"), tuple(EFFORTS), "effort")]
    shapes, without = (tuple(map(str, listed(given.get(key), key))) for key in ("shapes", "without_shapes"))
    rule = given.get("rule", "integral")
    # Only the marginal likelihood compares one library, order or set of states with another.
    marginal = SCHEMES[rule.get("name", "integral") if isinstance(rule, Mapping) else rule].marginal
    asked = [key for key in ("shapes", "without_shapes") if key in given]
    grow = flag(given.get("grow", bool(asked) or (marginal and not given.keys() & set(OWN_LIBRARY))), "grow")
    auto = isinstance(given.get("order"), str)
    if auto:
        choice(given["order"], ("auto",), "order")
    if asked and not grow:
        with blame(asked[0]):
            raise InputError(f"`{asked[0]}` steers the growing of the library, which `grow` turns off. Remove one.")
    for key in [*asked, *["grow"] * bool(given.get("grow")), *["order"] * auto, *["hidden"] * bool(unpinned)]:
        with blame(key):
            if not searching:
                raise InputError(f"`{key}` asks for a search, and every equation is complete. End one in '+ ...'.")
            if not marginal:
                raise InputError(
                    f"`{key}` needs the default method and the integral or radau rule. Remove one of them."
                )
    return replace(
        settings,
        grow=grow and searching,
        choose_order=auto or (grow and searching and "order" not in given and not given.get("discrete")),
        shapes=shapes if "shapes" in given else None,
        without_shapes=without,
        data=tuple(data) if marginal else (),
        declared=given,
        unpinned=tuple(unpinned),
        open_states=tuple(d for d, is_open in enumerate(open_) if is_open),
    )
