"""The estimated states, at the data's times or any others."""

from __future__ import annotations

import numpy as np

from odr_pyomo.discretisation import mesh
from odr_pyomo.io.files import csv_text
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.problem import Record, Run
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis


def states_at(result: Analysis, run: int, times: Floats) -> Floats:
    """The estimated states at rising times within a run. They are NaN in a gap that the fit did not bridge."""
    record = result.findings.problem.record
    own, none = record.runs[run], np.empty(0)
    wanted = Run(own.name, times, none, none.astype(np.intp), none, own.initial, own.guess)
    states = mesh.carried(
        result.findings.point.states[record.spans[run]], Record((own,), record.rule), Record((wanted,))
    )
    return np.where(own.in_break(times)[:, None], np.nan, states)


def denoised(result: Analysis, run: int) -> Trajectory:
    own, clock = result.findings.problem.record.runs[run], new_data.clock_of(result, run)
    times = np.unique(own.time if clock is None else clock.t)
    times = times[(times >= own.mesh[0]) & (times <= own.mesh[-1] + 1e-9 * np.ptp(own.mesh))]
    return Trajectory(
        times,
        states_at(result, run, times),
        result.findings.problem.system.states,
        name=own.name,
        time_name=clock.time_name if clock else "t",
        time_unit=clock.time_unit if clock else None,
        time_origin=clock.time_origin if clock else None,
    )


def states_csv(result: Analysis) -> str:
    """The time and the states. With several runs, a last column names the run."""
    system, count = result.findings.problem.system, len(result.findings.problem.record.runs)
    runs, several = [denoised(result, r) for r in range(count)], count > 1
    rows = ([*row, *[run.name] * several] for run in runs for row in np.column_stack([run.t, run.x]).tolist())
    return csv_text([unused("t", system.states), *system.states, *[unused("run", system.states)] * several], rows)
