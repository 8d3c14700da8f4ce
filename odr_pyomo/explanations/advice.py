"""What would help a library that may not grow."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from odr_pyomo.explanations.competition import Reading
from odr_pyomo.fitting.findings import ResultWarning
from odr_pyomo.fitting.fitter import Fitter, Solution
from odr_pyomo.fitting.priors import structure_prior
from odr_pyomo.problem.expressions import to_text
from odr_pyomo.search.schedule import Schedule, peak_of
from odr_pyomo.search.stage import Stage
from odr_pyomo.solvers.embedded import Embedded

#: Terms are named where they gain this many nats over the best noise model.
WORTH_NAMING = 10.0


def missing_terms(best: Reading) -> ResultWarning | None:
    """Grow the library on the side, where noise has taken up a misfit, and name the terms that do better."""
    schedule, settings = best.schedule, best.schedule.settings
    if settings.grow or not (settings.data and settings.uses("missing_terms")) or schedule.fitter.workspace.edit:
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
    wider = replace(settings, grow=True, declared=declared, open_states=settings.open_states or modelled)
    wider = replace(wider, beam=2, grown_refits=3, grown_rounds=2)

    def widened(stage: Stage) -> Stage:
        hyper = replace(stage.hyper, specification=replace(stage.hyper.specification, search=wider))
        tuned = replace(stage.tuned, hyper=replace(stage.tuned.hyper, specification=hyper.specification))
        return Stage(replace(stage.search, hyper=hyper, fitter=side.fitter), tuned)

    fitter = Fitter(Embedded(), supervision=schedule.fitter.supervision.for_worker())
    side = Schedule(replace(schedule.specification, search=wider), fitter)
    side.ladder = [widened(stage) for stage in schedule.ladder]
    side.grow_ladder()
    found = peak_of(side.ladder)
    if not ((gain := best.stage.score - found.score) > WORTH_NAMING and found.beyond_library):
        return None
    way = "Add such terms with `terms`, or let the search find them with `grow`" if searching else "Check the equations"
    return ResultWarning(
        "library_inadequate",
        f"A term is missing, and noise stands in for it: adding {_added(found.solution)} gains {gain:.0f} nats. {way}.",
    )


def _added(solution: Solution) -> str:
    system, theta = solution.problem.system, solution.point.theta
    values = {sp.Symbol(symbol): sp.Float(f"{theta[k]:.3g}") for symbol, (k, *_) in system.by_symbol.items()}
    names = {state: state for state in system.states}
    for rate, state in system.rates.items():
        names[rate] = f"{names[state]}'"
    grown = structure_prior(system).grown & solution.active
    terms = (c for c, is_grown in zip(system.coefficients, grown, strict=False) if is_grown)
    return " and ".join(f"{to_text(c.term.xreplace(values))} to {names[system.states[c.state]]}'" for c in terms)
