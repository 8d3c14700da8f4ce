"""The start of a run that has not been measured yet, drawn from the population of those that have."""

from __future__ import annotations

import numpy as np

from odr_pyomo.objective.first_values import free_first, settled
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.results.predict.ensemble import Ensemble

#: The name by which `simulate` is asked for such a run.
NEW_RUN = "new"


def is_new(findings: Findings, run: object) -> bool:
    names = [each.name for each in findings.problem.record.runs]
    return bool(findings.problem.system.effects) and isinstance(run, str) and run == NEW_RUN and run not in names


def first_states(ensemble: Ensemble, like: int) -> Floats:
    """States × copies. The first copy is the typical run.

    What was declared of the start is that of the run `like`. What was estimated varies as it did between the runs.
    """
    findings, theta, rng = ensemble.findings, ensemble.theta, ensemble.rng
    problem, system, record = findings.problem, findings.problem.system, findings.problem.record
    firsts, count, run = findings.point.states[record.edges[:-1]], theta.shape[1], record.runs[like]
    x, free = np.repeat(firsts[like, :, None], count, axis=1), free_first(problem)[like]
    x[free] = np.column_stack([firsts.mean(axis=0), firsts[rng.integers(len(firsts), size=count - 1)].T])[free]
    x[system.effect_states] = ensemble.deviations()
    values = system.parameter_values(theta, like)
    values |= dict(zip(system.inputs, record.inputs[:, record.edges[like]], strict=True)) | {system.time: run.mesh[0]}
    conditions = [c for c in system.conditions if c.runs is None or run.name in c.runs]
    for state, value in settled(conditions, values | dict(zip(system.states, x, strict=True)), count).items():
        x[system.states.index(state)] = value
    return x
