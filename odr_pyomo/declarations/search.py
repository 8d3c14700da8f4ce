"""How far the search may look, and how hard. Every setting of the search is in `SearchSettings`.

A test or a benchmark switches off a move, a proposer or a heuristic by its name in `SearchSettings.off`.

The moves, in the order in which they are tried, and what each refits:

- `neighbours`: the three models that descents on the closed forms rank highest.
- `range_ends`: the model without each grown term whose parameter has reached an end of its range, which no answer
  may hold.
- `idle_parameters`: the model with a term whose parameters no fit has set, and looks on from there.
- `denominator`: the model with a whole ratio, and looks on from there.
- `afresh`: with a denominator or a long gap, the two best models of a regression on the fitted states, and looks on
  from there.
- `grow`: the best sets of terms from beyond the library.
- For a field, `plainest` and `by_size`: the best models of a regression on the smoothed field, the smallest first;
  and `from_above`: the model with every reaction, and looks on from there.

The heuristics:

- `every_start`: searches from each start of the parameters, and not only from the first that converges.
- `softer_opening`: softens the first stage where process noise asks for it.
- `decades`: takes a log-spaced record one decade at a time, from its fastest process.
- `gap_opening`: finds a first model outside a long gap, which then leads the states through it.
- `pooled_start`: fits a population as if its runs were alike before it lets them differ.
- `located_events`: scans for the time of an event before the search.
- `stiff_rule`: changes to the `radau` rule where a decay is too fast for the mesh.
- `integrated_start`, `smoothed_start`: the two sources of a first trajectory: shooting, and splines through the
  data.
- `restarts`: tries other starts after a poor fit of complete equations.
- `plain_shooting`: adds least squares around the integrator to those, since it needs no mesh.
- `doubt`: refits a model that is predicted to be up to 2 nats worse, so that close rivals have exact weights.
- `lower_degree`: refits the best model of a lower degree, since a high power can imitate two simpler terms.
- `without_each`: looks for the best model without each term, which sets that term's `inclusion`.
- `cubic_library`: begins a growing search of up to three variables with the cubic monomials.
- `polynomial_seeds`: starts the beam from small polynomial sets too.
- `pairs`: adds two shapes at once.
- `between_grid_points`: ranks a shape by what it gains between two points of its grid, which matters on a precise
  record.
- `long_sets`: searches an equation of over five terms as widely as one that does not fit.
- `composing`: lets a screen multiply shapes, and put sums inside them.
- `one_whole_search`: where a set fits, searches all composed terms once, and from then on only edits the best set.
- `wasted_composing`: composes no more once that has taken a fifth of the budget and found nothing.
- `bend`: turns down a shape that the data cannot tell from a straight line.
- `lack_of_fit`: counts what even the best set of shapes leaves as noise, before it weighs small terms.
- `noise_within_library`: lets the declared library with process noise challenge grown terms that barely win.
- `wider_noise`: chooses the terms under wider σ's where no noise model leaves the residuals independent.
- `wider_again`: under exact dynamics, repeats that choice for as long as terms leave. The search for a model to
  simulate does without it.
- `undisturbed`: under exact dynamics, takes the terms that process noise would choose where it explains all that
  they leave.
- `softest_stage`: looks for a drift or a delay at the softest stage, before further terms have taken it up.
- `fair_share`: ends a look that has taken a third of the budget, unless it is the very first or a last one.
- `reserve`: ends the fitting and the tuning in a look that has overrun its budget by a sixth of the whole.
- `giving_up`: drops a rival reading of the data that converges at neither of its first two stages.
- `nearly_exact`, `faint_terms`: blur a computed record, and drop the terms that its integrator may have made.
- `diffusion`: gives a random law its look.
- `advice`: with a fixed library, searches on the side for what would help.
- `for_simulation`: searches a rig again under exact dynamics.
- `linear_rival`: reports a linear model of a rig where that forecasts better.
"""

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
    """Distances between models are in nats."""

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
