"""Profile-likelihood intervals on a result, by name."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from odr_pyomo.declarations.keywords import number, resolve
from odr_pyomo.errors import InputError
from odr_pyomo.results import diffusion
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.search.plan import plan_for
from odr_pyomo.search.profile import interval
from odr_pyomo.solvers.runtime.workers import one_thread

log = logging.getLogger("odr_pyomo")


def profile(result: Analysis, names: Sequence[str], level: float) -> dict[str, tuple[float, float]]:
    """The interval of each named entry of θ, or of every active one."""
    findings, system = result.findings, result.findings.problem.system
    diffusion.refuse_varying(findings, "`profile`", "`estimates` has the standard errors.")
    if not 0 < number(level, "level") < 1:
        raise InputError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    if result.edited and result.edit is None:
        raise InputError("The intervals of an edited result need its edit as a function. Pass it as `edit`.")
    entries = {system.names[k]: int(k) for k in np.flatnonzero(findings.problem.active)}
    labels = {name: system.labels.get(name, name) for name in entries}
    fitter, intervals = plan_for(None, None, False, result.edit).searching, {}
    if result.edit is not None:
        fitter.workspace.solved(findings.problem, findings.point)  # or an edit that scales a σ would do so twice
    with one_thread():
        for name in [resolve(name, labels, "parameter") for name in names] or entries:
            log.info("profiling %s", name)
            intervals[name] = interval(findings, fitter, entries[name], level)
    return intervals
