"""What would help a library that may not grow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import sympy as sp

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.search.proposers.alternative import Alternative, Doubt
from odr_pyomo.search.proposers.delay import dead_time
from odr_pyomo.search.proposers.order import higher_order
from odr_pyomo.search.queue import Queue
from odr_pyomo.search.race import Challenger, Race
from odr_pyomo.search.reading import Bench, Reading
from odr_pyomo.search.schedule import Schedule
from odr_pyomo.search.terms.ladder import peak_of
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.solvers.embedded import Embedded

#: Terms are named where they gain this many nats over the best noise model.
WORTH_NAMING, MOST_NAMED = 5.0, 3
#: A term gains about half a nat for each degree of freedom of the process noise that it explains.
MANY_DEGREES = 60


def what_would_help(race: Race) -> Iterator[Doubt]:
    """Look further on the side, and name what does better. A fit that looks good may still lack a term."""
    settings = race.specification.search
    if (
        settings.data
        and settings.uses("advice")
        and not (settings.grow or race.how.edited or isinstance(race.queue.leader, Challenger))
    ):
        warning = _advice(race.queue.leader, *race.last)
        yield lambda _: warning


def _advice(leader: Reading, schedule: Schedule, stage: Stage) -> ResultWarning | None:
    settings = schedule.settings
    if schedule.confirming or stage.solution.problem.system.reactions or (schedule.exact and not _is_a_series(stage)):
        return None
    system, declared, searching = schedule.specification.system, dict(settings.declared), bool(settings.open_states)
    if not searching:
        equations = {
            label: f"({to_text(f) if isinstance(f, sp.Basic) else f}) + ..."
            for label, f in declared.get("equations", {}).items()
        }
        declared |= {"equations": equations, "terms": [], "degree": None}
    modelled = tuple(d for d, state in enumerate(system.states) if state not in system.rates.values())
    wider = replace(
        settings,
        grow=True,
        choose_order="order" not in declared and not system.discrete,
        declared=declared,
        open_states=settings.open_states or modelled,
    )
    wider = replace(wider, beam=2, grown_refits=3, grown_rounds=2, off=wider.off | {"composing"})

    def widened(stage: Stage) -> Stage:
        hyper = replace(stage.hyper, specification=replace(stage.hyper.specification, search=wider))
        tuned = replace(stage.tuned, hyper=replace(stage.tuned.hyper, specification=hyper.specification))
        return Stage(replace(stage.search, hyper=hyper, fitter=side.fitter), tuned)

    fitter = Fitter(Embedded(), supervision=schedule.fitter.supervision.for_worker())
    side = Schedule(replace(schedule.specification, search=wider), fitter)
    side.stages = [widened(stage) for stage in schedule.stages]
    fitter.budget.grant(wider, len(side.specification.record.value))
    near = widened(stage) if schedule.exact or _shows_at_one_look(stage) else None
    bench = Bench(fitter, schedule.workers)
    own = replace(leader, specification=side.specification, bench=bench, stage=near or peak_of(side.stages), scores=[])
    causes = [] if schedule.exact else [*_other_readings(Queue(fitter.budget, wider), own)]
    settled = any(r.schedule.exact and r.score < leader.score - settings.decisive for r, _ in causes)
    gains = [(leader.score - reading.score, text) for reading, text in causes]
    grown = None if settled or near is None else side.grown(near, rounds=1 + schedule.exact)
    if not (settled or (grown and near and grown.solution is near.solution)):
        if not (grown and schedule.exact):
            side.grow_ladder()
            grown = peak_of(side.stages)
        way = (
            "Add such terms with `terms`, or let the search find them with `grow`"
            if searching
            else "Check the equations"
        )
        # Several terms that still leave a misfit are only imitating its cause.
        if 0 < len(added := _added(grown.solution)) <= (MOST_NAMED if side.exact else 1):
            stand_in = "other terms stand" if schedule.exact else "noise stands"
            text = f"A term is missing, and {stand_in} in for it: adding {' and '.join(added)} gains {{}}. {way}."
            gains.append((stage.score - grown.score, text))
    gain, text = max(gains, default=(0.0, ""))
    if not gain > WORTH_NAMING:
        return None
    return ResultWarning("library_inadequate", text.replace("{}", f"{gain:.0f} nats"))


def _is_a_series(stage: Stage) -> bool:
    """Whether an equation has chosen terms in the same variables, such as x and x², which may imitate any curve."""
    chosen = stage.solution.problem.system.chosen(stage.solution.active)
    kinds = [(d, frozenset(symbol_names(term))) for d, term in chosen]
    return len(set(kinds)) < len(kinds)


def _shows_at_one_look(stage: Stage) -> bool:
    """Whether a missing term would gain under this noise model itself, so that tighter dynamics need no search.

    Correlated errors leave the dynamics exact. Process noise hides a term only where it has few degrees of freedom.
    """
    if not (noisy := stage.hyper.found_noisy.sum()):
        return bool(stage.solution.problem.correlation.any())
    counts = [len(values) for values in stage.hyper.measurement.members]
    return bool((1 - stage.tuned.residual_share) @ counts > MANY_DEGREES * noisy)


def _other_readings(queue: Queue, side: Reading) -> Iterator[tuple[Reading, str]]:
    """A higher order and a dead time, each with its advice. They need equations that are open."""
    declared = side.specification.search.declared
    if declared.get("terms") == [] and declared.get("degree") is None:
        return

    def best_of(propose: Callable[[Specification, Stage], Iterator[Alternative]]) -> Iterator[tuple[Reading, Stage]]:
        assert side.stage is not None
        proposals = propose(side.specification, side.stage) if side.specification.search.uses(propose.__name__) else ()
        found = sorted((reading for each in proposals for reading in queue.add(side, each)), key=lambda r: r.score)
        return ((reading, reading.stage) for reading in found[:1] if reading.stage)

    for reading, stage in best_of(dead_time):
        system, theta = stage.solution.problem.system, stage.solution.point.theta
        values = {sp.Symbol(symbol): sp.Float(f"{theta[k]:.3g}") for symbol, (k, *_) in system.by_symbol.items()}
        for call in system.delays(stage.solution.active)[-1:]:
            term = to_text(call.xreplace(values))
            yield (
                reading,
                f"An input acts after a delay: {term} gains {{}}. Add it with `terms`, "
                "or let the search find it with `grow`.",
            )
    for reading, _ in best_of(higher_order):
        orders = ", ".join(
            f"order {n} for {name}" for name, n in reading.schedule.settings.declared["order"].items() if n > 1
        )
        yield (
            reading,
            f"A state is missing, and noise stands in for it: {orders} gains {{}}. "
            'Declare `order`, or set it to "auto".',
        )


def _added(solution: Solution) -> list[str]:
    system, theta = solution.problem.system, solution.point.theta
    values = {sp.Symbol(symbol): sp.Float(f"{theta[k]:.3g}") for symbol, (k, *_) in system.by_symbol.items()}
    names = {state: state for state in system.states}
    for rate, state in system.rates.items():
        names[rate] = f"{names[state]}'"
    grown = structure_prior(system).grown & solution.active
    terms = (c for c, is_grown in zip(system.coefficients, grown, strict=False) if is_grown)
    return [f"{to_text(c.term.xreplace(values))} to {names[system.states[c.state]]}'" for c in terms]
