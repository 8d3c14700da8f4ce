"""What would help a library that may not grow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.search.proposers.competition import Competition
from odr_pyomo.search.proposers.delay import dead_time
from odr_pyomo.search.proposers.order import higher_order
from odr_pyomo.search.proposers.reading import Reading
from odr_pyomo.search.terms.schedule import Schedule, peak_of
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.solvers.embedded import Embedded

#: Terms are named where they gain this many nats over the best noise model.
WORTH_NAMING, MOST_NAMED = 10.0, 3
#: A term gains about half a nat for each degree of freedom of the process noise that it explains.
MANY_DEGREES = 60


def what_would_help(best: Reading) -> ResultWarning | None:
    """Where noise has taken up a misfit, look further on the side, and name what does better."""
    schedule, settings = best.schedule, best.schedule.settings
    if settings.grow or not (settings.data and settings.uses("advice")) or schedule.fitter.workspace.edit:
        return None
    if schedule.confirming or schedule.exact or best.stage.solution.problem.system.reactions:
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
    wider = replace(wider, beam=2, grown_refits=3, grown_rounds=2)

    def widened(stage: Stage) -> Stage:
        hyper = replace(stage.hyper, specification=replace(stage.hyper.specification, search=wider))
        tuned = replace(stage.tuned, hyper=replace(stage.tuned.hyper, specification=hyper.specification))
        return Stage(replace(stage.search, hyper=hyper, fitter=side.fitter), tuned)

    fitter = Fitter(Embedded(), supervision=schedule.fitter.supervision.for_worker())
    side = Schedule(replace(schedule.specification, search=wider), fitter)
    side.ladder = [widened(stage) for stage in schedule.ladder]
    near = widened(best.stage) if _shows_at_one_look(best.stage) else None
    own = Reading(side, near or peak_of(side.ladder), best.cost)
    causes = [*_other_readings(Competition(fitter, schedule.workers), own)]
    settled = any(reading.schedule.exact for reading, _ in causes)
    if not (settled or (near and side.grown(near, rounds=1).solution is near.solution)):
        side.grow_ladder()
        grown = Reading(side, peak_of(side.ladder), best.cost)
        way = (
            "Add such terms with `terms`, or let the search find them with `grow`"
            if searching
            else "Check the equations"
        )
        # Several terms that still leave a misfit are only imitating its cause.
        if 0 < len(added := _added(grown.stage.solution)) <= (MOST_NAMED if side.exact else 1):
            causes.append(
                (
                    grown,
                    f"A term is missing, and noise stands in for it: adding {' and '.join(added)} gains {{}}. {way}.",
                )
            )
    reading, text = min(causes, key=lambda cause: cause[0].score, default=(best, ""))
    if not (gain := best.score - reading.score) > WORTH_NAMING:
        return None
    return ResultWarning("library_inadequate", text.replace("{}", f"{gain:.0f} nats"))


def _shows_at_one_look(stage: Stage) -> bool:
    """Whether a missing term would gain under this noise model itself, so that tighter dynamics need no search.

    Correlated errors leave the dynamics exact. Process noise hides a term only where it has few degrees of freedom.
    """
    if not (noisy := stage.hyper.found_noisy.sum()):
        return bool(stage.solution.problem.correlation.any())
    counts = [len(values) for values in stage.hyper.measurement.members]
    return bool((1 - stage.tuned.residual_share) @ counts > MANY_DEGREES * noisy)


def _other_readings(competition: Competition, side: Reading) -> Iterator[tuple[Reading, str]]:
    """A higher order and a dead time, each with its advice. They need equations that are open."""
    declared = side.schedule.settings.declared
    if declared.get("terms") == [] and declared.get("degree") is None:
        return
    for reading in competition.rivals(side, [dead_time])[:1]:
        system, theta = reading.stage.solution.problem.system, reading.stage.solution.point.theta
        values = {sp.Symbol(symbol): sp.Float(f"{theta[k]:.3g}") for symbol, (k, *_) in system.by_symbol.items()}
        for call in system.delays(reading.stage.solution.active)[-1:]:
            term = to_text(call.xreplace(values))
            yield (
                reading,
                f"An input acts after a delay: {term} gains {{}}. Add it with `terms`, "
                "or let the search find it with `grow`.",
            )
    for reading in competition.rivals(side, [higher_order])[:1]:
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
