"""The suites that have scripts of their own."""

from functools import partial

import misspecified
import nonlinear
import reactions
import suites
import unmeasured
from systems import truth

import odr_pyomo as odr
from trials import Outcome, described

#: Of the seeds of each row, since the yardstick runs everything twice.
SHARE = 5


def polynomial(cell, seed):
    (data, states), true = cell.record(seed), truth(cell.system)
    result = odr.discover(data, degree=cell.system.degree, solver="embedded", workers=1)
    outcome = described(entry := result.to_dict())
    outcome.right = {(term["state"], term["term"]) for term in entry["terms"]} == true.keys()
    if not outcome.right:
        try:
            from judge import lead_of_truth
        except ImportError:  # a release keeps its insides elsewhere
            return outcome
        outcome.lead = lead_of_truth(result, data, states, true)
    return outcome


def recovery(seed):
    rows = (row for name in suites.MAIN for row in suites.SUITES[name]())
    return {
        f"{row.label}: {cell.system.name}, cell {c}, seed {s}": partial(polynomial, cell, s)
        for row in rows
        for c, cell in enumerate(row.cells[:: 1 if row.seeds > 1 else SHARE])
        for s in range(seed, seed + max(row.seeds // SHARE, 1))
    }


def _assumption(case, seed, degree):
    return Outcome(right=bool(misspecified.run(case, seed, degree)[0]))


def _unmeasured(name, seed):
    right, _, answer = unmeasured.run(name, seed)
    return Outcome(str(answer), right)


def _nonlinear(case, seed):
    return Outcome(right=case.is_right(seed))


def _reactions(seed):
    true, result = reactions.trial(seed)
    found = {reactions.written(each["reactants"], each["products"]) for each in result.to_dict()["reactions"]}
    return Outcome(", ".join(sorted(found)), found == true)


SUITES = {
    "recovery": recovery,
    "misspecified": lambda seed: {
        f"{case.__name__}, degree {degree}, seed {s}": partial(_assumption, case, s, degree)
        for case in misspecified.CASES
        for degree in (None, 2)
        for s in range(seed, seed + 2)
    },
    "unmeasured": lambda seed: {
        f"{name}, seed {s}": partial(_unmeasured, name, s) for name in unmeasured.CASES for s in range(seed, seed + 2)
    },
    "nonlinear": lambda seed: {case.name: partial(_nonlinear, case, seed) for case in nonlinear.cases()},
    "reactions": lambda seed: {f"network {s}": partial(_reactions, s) for s in range(seed, seed + 20)},
}
