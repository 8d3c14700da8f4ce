"""Each guess about the data is a hypothesis, and must beat the reading that does without it.

    the guess                      its challenger
    a leap is an angle's wrap      it is a dose or a reset
    a flat top is the sensor's     the state itself is held there, as by an overflow
    a value is a bad cell          some model explains it

A drift and a jump need no challenger: they enter only by beating the data as given.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.noise.form import FEWEST_FOR_SHAPE
from odr_pyomo.estimate.noise.outliers import spikes
from odr_pyomo.problem.adjustment import ANGLE, CLIPPING
from odr_pyomo.problem.arrays import Indices, Mask
from odr_pyomo.problem.findings import POSSIBLE_LIMIT, ResultWarning
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.problem.formulas.functions import kinks
from odr_pyomo.problem.problem import Problem
from odr_pyomo.search.proposers.alternative import Alternative, Doubt, noise_by_column
from odr_pyomo.search.proposers.jump import Leap, as_events
from odr_pyomo.search.terms.stage import Stage

#: A guess must be a hundred times as probable as its challenger.
PLAUSIBLE = math.log(100)
#: A state that its model takes this many σ past a flat top would forecast otherwise if it were held there.
PAST_THE_LIMIT = 3.0
#: What is over a real limit spills at this rate per sampling step. If slower, its excess shows above the noise.
SPILL = 20.0
#: Up to this many doubtful values are also kept one at a time, since a bad cell may stand beside a true peak.
FEW = 3


def dose_or_reset(specification: Specification, _: Stage) -> Iterator[Alternative]:
    """Each column that was taken for an angle as it was measured, with an event at each leap."""
    system = specification.system
    for guess in (a for a in specification.search.adjustments if a.kind == ANGLE):
        name, turn, leaps = guess.column, system.angles[guess.column], []
        for run, data in zip(specification.record.runs, specification.search.data, strict=True):
            if name in system.states and system.labels[name] in data.names:
                values = data.x[:, data.names.index(system.labels[name])]
                times, first = np.unique(data.t[~np.isnan(values)], return_index=True)
                steps = np.diff(values[~np.isnan(values)][first])
                own = np.flatnonzero(np.abs(steps) > turn / 2)
                leaps += [Leap(run.name, name, times[k], times[k + 1], steps[k]) for k in own]
        others = {system.labels[other]: size for other, size in system.angles.items() if other != name}
        events = as_events(specification, leaps, alike=True)
        yield replace(
            events,
            description=f"{name} as no angle",
            changes={**events.changes, "angles": others},
            cost=events.cost - PLAUSIBLE,
            withdraws=guess,
            margin=specification.search.decisive,
        )


def real_limit(specification: Specification, stage: Stage) -> Iterator[Alternative | Doubt]:
    """Each state that seems to pass its sensor's limit, held at that limit. Where no search can tell, the doubt."""
    system, problem, measurement = specification.system, stage.solution.problem, stage.tuned.hyper.measurement
    record, names = problem.record, [column.name for column in system.columns]
    for guess in (a for a in specification.search.adjustments if a.kind == CLIPPING):
        c = names.index(guess.column)
        past, d = past_the_limit(problem, measurement.signal, c), int(system.direct[c])
        if d < 0 or not past.any() or _limit_is_declared(specification, d):
            continue
        limits = dict(zip(record.censoring[past].tolist(), record.value[past].tolist(), strict=True))
        doubt = ResultWarning(
            POSSIBLE_LIMIT,
            f"The values of {guess.column} stay at {' and at '.join(f'{v:g}' for v in limits.values())}. That was "
            f"read as the sensor's limit, which {guess.column} passes unseen, but the data do not rule out a real "
            "limit, such as an overflow. The equations then hold only up to it, and a forecast's band reaches back "
            "to it. Declare `upper_limit` or `lower_limit` in the noise, or write the limit into the equation.",
        )
        # Only what is measured later, or of other columns, can show where the state has been.
        run, inside = record.run_of[record.point], (record.column == c) & (record.censoring == 0)
        returns = any(record.point[inside & (run == run[i])].max(initial=-1) > record.point[i] for i in _firsts(past))
        free = d in specification.search.open_states and not system.discrete and system.columns[c].likelihood is None
        if free and (returns or len(names) > 1):
            yield replace(
                _held(specification, stage, c, limits),
                doubt=doubt,
                withdraws=guess,
                margin=specification.search.decisive,
            )
        elif not returns or problem.process_noise.any() or problem.correlation.any():
            yield partial(lambda warning, _: warning, doubt)


def past_the_limit(problem: Problem, fitted: np.ndarray, c: int) -> Mask:
    """The censored measurements of a column whose `fitted` values lie well beyond their limit."""
    record = problem.record
    return (record.column == c) & (
        record.censoring * (fitted - record.value) > PAST_THE_LIMIT * problem.measurement_std
    )


def _firsts(past: Mask) -> Indices:
    """The first measurement of each stretch."""
    return np.flatnonzero(past & ~np.roll(past, 1))


def _limit_is_declared(specification: Specification, d: int) -> bool:
    system = specification.system
    return any(system.states[d] in symbol_names(kink) for kink in kinks(system.known[d]))


def _held(specification: Specification, stage: Stage, c: int, limits: Mapping[int, float]) -> Alternative:
    """The flat stretches as plain measurements, of a state that spills over its `limits`."""
    system, record, declared = specification.system, specification.record, specification.search.declared
    measurement, name = stage.tuned.hyper.measurement, system.columns[c].name
    own = stage.hyper.record.column == c
    rate = float(f"{SPILL / record.usual_step:.1g}")
    spills = {1: "-{rate}*max({name} - ({limit}), 0)", -1: "+{rate}*max({limit} - {name}, 0)"}
    spill = "".join(spills[side].format(rate=rate, name=name, limit=limit) for side, limit in limits.items())
    equations = dict(declared.get("equations", {}))
    label = next((key for key in equations if key.rstrip("'") in (name, system.labels[name])), system.labels[name])
    rest = equations.get(label, "...")
    equations[label] = f"{spill} + {to_text(rest) if isinstance(rest, sp.Basic) else rest}"

    # The flat stretches show no noise, so its level is that of the other values. Under either reading they are
    # certain, and so the density that a plain measurement would earn there is given back.
    noise, level, share = noise_by_column(specification), float(measurement.level[c]), float(measurement.share[c])
    entry = {"outliers": True, **noise.get(name, {}), "clips": False}
    if not specification.noise.columns[c].known:
        entry.pop("kind", None)
        entry["std"] = level * math.sqrt(1 - share)
        entry |= {"relative": level * math.sqrt(share / np.mean(measurement.signal[own] ** 2))} if share else {}
    flat = measurement.regular_std[own & (stage.hyper.record.censoring != 0)]
    changes = {"equations": equations, "noise": {**noise, name: entry}}
    cost = PLAUSIBLE - float(np.log(flat * math.sqrt(2 * math.pi)).sum())
    return Alternative(f"a real limit on {name}", changes, cost)


def kept_values(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """The values that were set aside, kept. A spike in a dense column is left: no smooth motion could make it."""
    measurement, record = stage.hyper.measurement, stage.hyper.record
    doubtful = measurement.outlier_size > 0
    for c, own in enumerate(measurement.members):
        if len(own) >= FEWEST_FOR_SHAPE and doubtful[own].any():
            doubtful[own] &= spikes(replace(measurement.series(c), value=record.value[own])) == 0
    cells = sorted(set(zip(record.column[doubtful].tolist(), record.value[doubtful].tolist(), strict=True)))
    for some in [cells] * bool(cells) + [[cell] for cell in cells] * (1 < len(cells) <= FEW):
        named = ", ".join(f"{specification.system.columns[c].name} = {value:g}" for c, value in some[:FEW])
        description, margin = f"keeping {named}{', ...' * (len(some) > FEW)}", specification.search.hopeless
        yield Alternative(description, {}, -PLAUSIBLE, keeps=frozenset(some), margin=margin)
