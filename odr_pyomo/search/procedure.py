"""From a specification to findings: who takes part in the search, and what is returned if it is stopped."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.errors import InputError
from odr_pyomo.problem.findings import Findings, Visit
from odr_pyomo.search import paper
from odr_pyomo.search.advice import what_would_help
from odr_pyomo.search.diffusion.rival import RandomRival
from odr_pyomo.search.for_simulation.choice import exact_dynamics, linear_model
from odr_pyomo.search.nearly_exact import computed_record
from odr_pyomo.search.plan import Plan
from odr_pyomo.search.race import Race
from odr_pyomo.search.reporting import Searched, assess, finish, in_one_library
from odr_pyomo.search.terms.greedy import Search
from odr_pyomo.solvers.runtime.supervision import OutOfTime


def infer(specification: Specification, how: Plan) -> Findings:
    """Run the search, if there are terms to choose, and the final fit. If stopped, return the best so far."""
    supervision, race = how.searching.supervision, Race(specification, how)
    try:
        with supervision.enforced():
            found = search(race)
            return found if isinstance(found, Findings) else finish(found, how)
    except (KeyboardInterrupt, OutOfTime) as stop:
        if supervision.best is None:
            raise
        if not (findings := race.reported):
            hyper, solution = supervision.best
            findings = assess(solution, False, hyper, edited=how.edited)
            findings = replace(findings, path=(Visit.of(solution.problem, findings.evidence),))
        part = ", on a part of the record" * (findings.problem.record.value.size < specification.record.value.size)
        return replace(findings, warnings=(supervision.stopped(stop, part), *findings.warnings))
    finally:
        supervision.best = None
        specification.system.cache.clear()  # for a long record, most of the memory in use


def search(race: Race) -> Searched | Findings:
    """The answer, as findings where the search itself has needed the reported fit."""
    if race.how.method == "paper" or not scheme_of(race.specification.record).marginal:
        return _without_a_marginal(race.specification, race.how)
    random = RandomRival(race.specification, race.how.searching)
    return race.run(
        chain(random.before_the_race(), race.as_given(), computed_record(race)),
        chain(random.after_the_race(race), what_would_help(race), exact_dynamics(race), linear_model(race)),
    )


def _without_a_marginal(specification: Specification, how: Plan) -> Searched:
    """Only the integral rule's marginal can choose the σ's. Under another rule the search goes on from its answer."""
    fitter, system = how.searching, specification.system
    if how.method != "paper":
        hyper, point = paper.hyperparameters_for(specification, fitter, search=True)
        last = Search(fitter, hyper, fitter.fit(hyper.problem(system.complete(point.theta != 0)), point), final=True)
        last.run()
        return in_one_library(last.hyper, last, last.path)
    if system.diffusion:
        raise InputError("The paper's procedure has no place for a `diffusion`. Leave `method` out.")
    if system.nonnegative.any():
        raise InputError("The paper's procedure cannot search among reactions. Leave `method` out.")
    hyper, smooth = paper.hyperparameters_for(specification, fitter)
    best, path = paper.eliminate(hyper, smooth, fitter, how.workers)
    return Searched(hyper, best.active, best.point, path, [])
