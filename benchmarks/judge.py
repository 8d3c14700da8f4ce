"""One run of odr-pyomo on a record, judged against the truth."""

import contextlib
import time
from dataclasses import replace

import numpy as np
from systems import truth

import odr_pyomo as odr
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.rivals import score
from odr_pyomo.solvers.embedded import Embedded

#: The true model must be ahead by more than the search's own tolerance to count as missed.
MISSED_BY = 0.2


def compared(found, true):
    """Whether the terms are exactly the true ones, and ‖Ξ − Ξ_true‖ / ‖Ξ_true‖."""
    errors = [found.get(key, 0.0) - true.get(key, 0.0) for key in {*found, *true}]
    return {"exact": found.keys() == true.keys(), "error": np.linalg.norm(errors) / np.linalg.norm([*true.values()])}


def run(cell, seed, grow=False, **options):
    """With no `options`, the search gets the data and, unless it is to `grow`, the degree. It gets nothing else."""
    (data, states), true = cell.record(seed), truth(cell.system)
    started = time.process_time()
    try:
        result = odr.discover(
            data, degree=None if grow else cell.system.degree, solver="embedded", workers=1, **options
        )
    except odr.ConvergenceError:
        return {
            "exact": False,
            "error": 1.0,
            "seconds": time.process_time() - started,
            "fault": "search",
            "terms": [],
            "warnings": ["not_converged"],
        }
    seconds, summary = time.process_time() - started, result.to_dict()
    found = {(term["state"], term["term"]): term for term in summary["terms"]}
    row = compared({key: term["coefficient"] for key, term in found.items()}, true)
    row |= {"seconds": seconds, "warnings": [w["code"] for w in summary["warnings"]], "weight": summary["weight"]}
    row["terms"] = [
        {
            "name": f"{key[0]}: {key[1]}",
            "true": key in true,
            "inclusion": term["inclusion"],
            "z": (term["coefficient"] - true.get(key, 0.0)) / (term["std"] or np.inf),
        }
        for key, term in found.items()
    ]
    if not row["exact"] and not options and not grow:
        row["fault"] = "search" if lead_of_truth(result, data, states, true) > MISSED_BY else "prior"
    return row


def lead_of_truth(result, data, states, true):
    """How many nats the true model is ahead: under the winner's σ's from the true trajectory, or under its own."""
    findings = result._analysis.findings
    problem, system = findings.problem, findings.problem.system
    theta = np.array([true.get((system.states[c.state], c.name), 0.0) for c in system.coefficients])
    start = Point(np.column_stack([np.interp(problem.record.times, data.t, column) for column in states.T]), theta)
    scores = [Fitter(Embedded()).fit(replace(problem, active=theta != 0), start, 1e-4).score]
    with contextlib.suppress(odr.ConvergenceError):
        required = {state: [term for s, term in true if s == state] for state in system.states}
        alone = odr.discover(data, terms=[], require=required, solver="embedded")._analysis.findings
        # Its σ's and its trajectory, in the whole library, where its terms pay their prior.
        index = [system.names.index(name) for name in alone.problem.system.names]
        theta[index], widths = alone.point.theta, problem.prior_std.copy()
        widths[index] = alone.problem.prior_std
        own = replace(alone.problem, system=system, active=theta != 0, prior_mean=problem.prior_mean, prior_std=widths)
        own = replace(own, tangent=problem.tangent)
        scores.append(Fitter(Embedded()).fit(own, Point(alone.point.states, theta), 1e-4).score)
    return score(findings) - min(scores)
