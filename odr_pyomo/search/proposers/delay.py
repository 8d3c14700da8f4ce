"""An input may act after a dead time, and a state through its own past.

The delayed value joins the library as one more variable, whose lag is a parameter. That lag starts where a few
terms in the delayed value would gain most, in the metric of the present fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import listed
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.objective.linalg.span import span_of
from odr_pyomo.objective.linearisation import Linearisation, linearise
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.names import unused
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.proposers.order import has_inputs, unexplained_states
from odr_pyomo.search.terms.stage import Stage

#: Nats for a delay, beside those of its lag and its terms.
DEAD_TIME_COST, STATE_DELAY_COST = 3.0, 8.0
#: Lags are tried up to this share of the shortest run, at so many values, and a state's over so many samples at most.
LONGEST, LAGS, STATE_REACH = 0.25, 48, 150
#: A state's lag must be longer than so many samples, and than this share of the time in which it crosses its spread.
SHORTEST, SHORTEST_SHARE = 2.5, 0.5
#: A state's lag is worth a search where it gains this many nats over none, and an input's, which is cheaper, half.
WORTH = 15.0
#: A state's next best lag is tried too.
MOST_STATE_LAGS = 2
#: With more states than this, or with inputs, no state is tried with a delay: its wide band makes that dear.
FEW = 2


def dead_time(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    system = stage.solution.problem.system
    for name in system.inputs if specification.search.grow else ():
        if name not in system.constants:
            yield from _delayed(specification, stage, name, DEAD_TIME_COST)


def state_delay(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    system = stage.solution.problem.system
    few = len(system.states) - len(specification.idle) <= FEW
    if specification.search.grow and few and not (system.rates or has_inputs(system)):
        for name in sorted(unexplained_states(stage)):
            yield from _delayed(specification, stage, name, STATE_DELAY_COST)


def _delayed(specification: Specification, stage: Stage, name: str, cost: float) -> Iterator[Alternative]:
    solution, declared = stage.solution, specification.search.declared
    system, samples = solution.problem.system, specification.record
    if not solution.converged or system.discrete or any(call.args[0].name == name for call in system.delays()):
        return
    step, is_state = samples.usual_step, name in system.states
    shortest_run = min(float(np.ptp(run.mesh)) for run in samples.runs)
    longest = min(LONGEST * shortest_run, STATE_REACH * step if is_state else np.inf)
    lags = np.union1d(np.geomspace(step / 2, longest, LAGS // 2), np.linspace(0, longest, LAGS // 2 + 1))
    gains = _gains(linearise(solution.problem, solution.point), name, lags, specification.search.open_states)
    padded = np.pad(gains, 1, mode="edge")
    peaks = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]) & (gains > gains[0] + WORTH / (2 - is_state)))
    # A state's short lag only stands for its derivative.
    peaks = peaks[lags[peaks] > max(SHORTEST * step, SHORTEST_SHARE * stage.hyper.time_scale) * is_state]
    inputs = declared.get("inputs")
    inputs = inputs if isinstance(inputs, Mapping) else {label: label for label in listed(inputs)}
    taken = [*system.labels, *inputs, *declared.get("definitions", ())]
    variable, lag = unused(f"{name}_delayed", taken), unused(f"lag_{name}", taken)
    for start in lags[peaks[np.argsort(-gains[peaks])][: MOST_STATE_LAGS if is_state else 1]].tolist():
        # x − x(t − τ) fits any record as τ shrinks, so a state's lag stays near its start.
        entry = {
            "start": start,
            "min": start / 1.5 * is_state,
            "max": 1.5 * start if is_state else min(2.5 * start, 1.5 * longest),
            "prior_mean": start,
            "prior_std": longest,
        }
        changes = {
            "inputs": {**inputs, variable: f"delay({name}, {lag})"},
            "parameters": {**declared.get("parameters", {}), lag: entry},
        }
        yield Alternative(f"a delay of {start:.3g} in {name}", changes, cost, rereads=not is_state)


@np.errstate(all="ignore")
def _gains(here: Linearisation, name: str, lags: Floats, equations: tuple[int, ...]) -> Floats:
    """For each lag, the nats that low powers of the delayed value gain in the equation that profits most."""
    record, system = here.problem.record, here.problem.system
    now = here.evaluation(sp.Symbol(name)) * np.ones(here.loss.count)
    now = (now - now.mean()) / (now.std() or 1.0)
    states = (here.point.states - here.point.states.mean(axis=0)).T
    own = here.whitened(np.flatnonzero(here.problem.active))

    def whitened(d: int, terms: list[Floats]) -> Floats:
        return here.whitened_in(d, here.loss.to_rows(0, np.array(terms).T))

    gains = np.zeros(len(lags))
    for d in equations:
        basis = span_of(np.hstack([own, whitened(d, [np.ones_like(now), *states])]))
        for n, lag in enumerate(lags):
            past = np.concatenate([np.interp(record.times[s] - lag, record.times[s], now[s]) for s in record.spans])
            columns = whitened(d, [past, past * states[d], past**2, past**3] if name in system.states else [past])
            size = np.linalg.norm(columns, axis=0)
            columns = (columns - basis @ (basis.T @ columns)) / np.where(size > 0, size, 1.0)
            pull = columns.T @ here.residual
            gains[n] = max(gains[n], pull @ np.linalg.solve(columns.T @ columns + 1e-9 * np.eye(len(pull)), pull) / 2)
    return gains
