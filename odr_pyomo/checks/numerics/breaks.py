"""`not_converged`: the mesh does not lie where an estimated time or lag has ended."""

from __future__ import annotations

from collections.abc import Iterator

from odr_pyomo.checks.subject import Subject
from odr_pyomo.discretisation import landing
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.formulas.expressions import to_text

#: An event is carried from the mesh to its time by one Euler step, which may be this share of a usual step long.
CARRIED = 0.25


def check(subject: Subject) -> Iterator[ResultWarning]:
    problem, theta = subject.findings.problem, subject.findings.point.theta
    system, record = problem.system, problem.record
    if not (system.parameters and (system.events or system.delays(problem.active))):
        return
    step = record.usual_step
    way = "Start it at its estimate, and fit again." + " Only the default rule does that by itself." * (
        not scheme_of(record).error
    )
    firsts = subject.findings.point.states[record.edges[:-1]]
    for r, run in enumerate(record.runs):
        values = landing.values_in(system, run, r, theta) | landing.constant_states(system, firsts, r)
        for occurrence in (o for o in run.events if o.estimate is not None and o.time <= run.mesh[-1]):
            shift = system.events[occurrence.event].shift
            if abs((due := occurrence.listed + landing.value_of(shift, values)) - occurrence.time) > CARRIED * step:
                early = f"That is before {run.name} begins: give an earlier `initial.time`."
                yield ResultWarning(
                    "not_converged",
                    f"{to_text(shift)} puts an event at time {due:.4g}, but it was fitted about {occurrence.time:.4g}, "
                    f"so the estimates are only approximate. {early if due < run.mesh[0] else way}",
                )
                return
        if (needed := landing.lead_in(system, run, values, problem.active) / landing.LAG_MARGIN) > run.lead_in + step:
            yield ResultWarning(
                "not_converged",
                f"A lag has grown to about {needed:.4g}, beyond the {run.lead_in:.4g} for which the history was left "
                f"open, so the estimates may be biased. {way}",
            )
            return
