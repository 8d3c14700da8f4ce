"""A column that no other equation needs may follow no law. Enough terms would follow it, and cast doubt on the rest.

Its rival is the smoothest random curve that suits it: a derivative of some order that is nothing but noise. No
candidate holds it then, so the other equations are searched as they would be without it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from odr_pyomo.declarations.idle import LAWLESS, may_be_idle
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.search.proposers.alternative import Alternative, noise_by_column
from odr_pyomo.search.proposers.order import HIGHEST, ORDER_COST, chains_of, unexplained_states
from odr_pyomo.search.terms.ladder import Ladder
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.solvers.embedded import Embedded

#: An equation with more fitted numbers than this may be following a random curve, however well it fits.
FEW_NUMBERS = 4


class _Curve(NamedTuple):
    score: float
    order: int
    noise: float


def lawless(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    system, declared, noise = specification.system, specification.search.declared, noise_by_column(specification)
    disturbed = noise.get("dynamics", {})
    if not (len(specification.moving) > 1 and specification.search.choose_order and isinstance(disturbed, Mapping)):
        return
    curve_of = cache(lambda name: min(_curves(specification, name, stage.search.fitter), default=None))
    orders = {name: len(chain) for name, chain in chains_of(system).items()}
    # Those that the leader has left without a law stay so.
    known = [n for n in orders if n in stage.hyper.specification.idle and n not in specification.idle]
    for names in ((*known, *more) for more in _unneeded(stage)):
        free = len(names) < len(specification.moving) and all(may_be_idle(n, system.labels[n], declared) for n in names)
        if free and len(curves := {name: curve for name in names if (curve := curve_of(name))}) == len(names):
            changes = {
                "order": orders | {name: curve.order for name, curve in curves.items()},
                "equations": {**declared.get("equations", {}), **{system.labels[name]: LAWLESS for name in names}},
                "noise": noise | {"dynamics": {**disturbed, **{name: curve.noise for name, curve in curves.items()}}},
            }
            cost = ORDER_COST * len(names)
            # The others' law may need growing, and until then a higher order imitates it better.
            yield Alternative(f"no law for {' or '.join(names)}", changes, cost, recasts=True, margin=math.inf)


def _unneeded(stage: Stage) -> Iterator[tuple[str, ...]]:
    """Columns whose equations are long or leave something unexplained, and that no others hold: all, and each alone."""
    system, chains = stage.solution.problem.system, chains_of(stage.solution.problem.system)
    summands, unexplained = system.summands(stage.solution.active), unexplained_states(stage)

    def is_suspect(name: str) -> bool:
        own = [term for d, term in summands if d == chains[name][-1] and term != 0]
        inner = set().union(*map(symbol_names, own)) & system.by_symbol.keys()
        return name in unexplained or len(own) + len(inner) > FEW_NUMBERS

    def apart(names: tuple[str, ...]) -> tuple[str, ...]:
        own = {d for name in names for d in chains[name]}
        needed = set().union(*(symbol_names(term) for d, term in summands if d not in own))
        left = tuple(name for name in names if not any(system.states[d] in needed for d in chains[name]))
        return names if left == names else apart(left)

    suspects = tuple(filter(is_suspect, chains))
    return filter(None, dict.fromkeys(map(apart, [suspects, *((name,) for name in suspects)])))


def _curves(specification: Specification, name: str, like: Fitter) -> Iterator[_Curve]:
    """Through one column, of each order."""
    fitter = Fitter(Embedded(), supervision=like.supervision.for_worker(), budget=like.budget)
    c = [column.name for column in specification.system.columns].index(name)
    runs = ((run, run.column == c) for run in specification.record.runs)
    data = [Trajectory(run.time[own], run.value[own], ["z"]) for run, own in runs if own.sum() > HIGHEST]
    for order in range(1, HIGHEST) if data else ():
        with suppress(InputError, ConvergenceError):
            curve = Ladder(specify(data, {"order": order, "equations": {"z": "0"}}), fitter).begin().loosened()
            yield _Curve(curve.score, order, float(curve.tuned.hyper.slack[-1]))
