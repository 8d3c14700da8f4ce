"""A measured state may obey an equation of higher order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import sympy as sp

from odr_pyomo.declarations.courses import courses_of
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.objective.innovations import left_over
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.system import System
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.terms.stage import Stage

HIGHEST, FEW = 4, 3
#: Nats for each further derivative.
ORDER_COST = 8.0


def higher_order(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """One order more for each state whose equation leaves something smooth unexplained."""
    chains = chains_of(stage.solution.problem.system)
    raised = [name for name in wanting(specification, stage) if len(chains[name]) < HIGHEST]
    # One state's derivative may hold all that the others lack, so each of a few is also tried alone.
    for some in dict.fromkeys([tuple(raised), *((name,) for name in raised if len(raised) <= FEW)] if raised else ()):
        orders = {name: len(chain) + (name in some) for name, chain in chains.items()}
        description = ", ".join(f"order {orders[name]} for {name}" for name in some)
        yield Alternative(description, {"order": orders}, ORDER_COST * len(some))


def second_order(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """The plain rival of any first-order law for one channel, however well that fits.

    A first-order equation with enough terms follows any motion that does not turn back, such as a fall.
    """
    system = stage.solution.problem.system
    chains = chains_of(system)
    if len(specification.moving) == 1 and len(system.states) == len(chains) and specification.search.grow:
        for name in wanting(specification, stage, also=chains.keys() - specification.idle):
            orders = {other: 1 + (other == name) for other in chains}
            description = f"a linear equation of order 2 for {name}, as of two exponentials, a wave or a fall"
            yield Alternative(description, {"order": orders, "degree": 1}, ORDER_COST, margin=-np.inf)


def wanting(specification: Specification, stage: Stage, also: Iterable[str] = ()) -> list[str]:
    """The unexplained states that may be given another state.

    What is known of an equation is known of that order, and so is a law of hysteresis in its rate.
    """
    settings, system = specification.search, stage.solution.problem.system
    unexplained = unexplained_states(stage).union(also) if settings.choose_order else ()
    written = set().union(*(symbol_names(system.known[system.states.index(z)]) for z in courses_of(settings.declared)))
    return [
        name
        for name, chain in chains_of(system).items()
        if name in unexplained and chain[-1] in settings.open_states and system.known[chain[-1]] == 0
        if not any(system.states[d] in written for d in chain[1:])
    ]


def repeats_a_lower_order(stage: Stage, before: System) -> bool:
    """Whether an equation that `before` lacks is only the derivative of a linear one, as x'' = -k·x' is.

    On one run it then fits as that does, and pays less for its constant, which has become a first value.
    """
    problem, system = stage.solution.problem, stage.solution.problem.system
    terms, exact = system.summands(problem.active), problem.process_noise == 0
    added = (chain[-1] for chain in chains_of(system).values() if system.states[chain[-1]] not in before.states)
    return len(problem.record.runs) == 1 and any(
        exact[top] and all(term == 0 or str(term) in system.rates for d, term in terms if d == top) for top in added
    )


def has_inputs(system: System) -> bool:
    return bool(set(system.inputs) - set(system.constants))


def chains_of(system: System) -> dict[str, list[int]]:
    """Each measured state with its derivatives."""
    measured = (system.states[d] for d in system.direct.tolist() if d >= 0)
    return {name: _chain(system, name) for name in measured if name not in system.rates}


def _chain(system: System, state: str) -> list[int]:
    """The state and its derivatives."""
    above = {lower: rate for rate, lower in system.rates.items()}
    return [system.states.index(state), *(_chain(system, above[state]) if state in above else ())]


def unexplained_states(stage: Stage) -> set[str]:
    """The measured states whose equations leave something smooth to the noise."""
    idle = stage.hyper.specification.idle
    chains = {name: chain for name, chain in chains_of(stage.solution.problem.system).items() if name not in idle}
    problem, point, measurement = stage.solution.problem, stage.solution.point, stage.tuned.hyper.measurement
    system, loose = problem.system, stage.hyper.found_noisy | stage.hyper.softened(by=10)
    terms = [system.coefficients[k] for k in np.flatnonzero(problem.active[: len(system.coefficients)])]
    # A wave in time imitates an oscillator, and errors that follow one another imitate any smooth signal.
    waves = ((c.state, wave) for c in terms for wave in c.term.atoms(sp.sin, sp.cos))
    forced = {d for d, wave in waves if system.time in symbol_names(wave)}
    found = {name for name, chain in chains.items() if chain[-1] in forced and len(chain) == 1}
    for c, d in ((c, int(system.direct[c])) for c in stage.hyper.specification.moving):
        most = 2 * measurement.level[c] ** 2 > measurement.series(c).value.var()
        found |= {system.states[d]} if d >= 0 and (most or (problem.correlation[c] and len(chains) == 1)) else set()
    # Where the slack is declared, or correlated errors have taken its place, a misfit shows in the errors.
    if not stage.hyper.estimated.any() or (problem.correlation.any() and not loose.any()):
        return found | (left_over(problem, point).keys() & chains.keys())
    # White process noise in each of several equations is an explanation of its own, except on a driven rig.
    smooth = left_over(problem, point) if loose.any() and len(chains) > 1 and not has_inputs(system) else chains
    return found | {
        name for name, chain in chains.items() if loose[chain[-1]] and {name, system.states[chain[-1]]} & {*smooth}
    }
