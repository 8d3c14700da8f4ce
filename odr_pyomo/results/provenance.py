"""Where a result came from."""

from __future__ import annotations

import hashlib
import json
import platform
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.plain import plain
from odr_pyomo.version import __version__

if TYPE_CHECKING:
    from odr_pyomo.results.fields.analysis import FieldAnalysis


def data_hash(runs: Sequence[Trajectory]) -> str:
    """SHA-256 of the names and numbers as read, so it is the same for any format of the same table."""
    digest = hashlib.sha256()
    for run in runs:
        digest.update(json.dumps([len(run.t), *run.names]).encode())
        for array in (a for a in (run.t, run.x, run.below, run.above) if a is not None):
            digest.update(np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def provenance(result: Analysis | FieldAnalysis) -> dict[str, Any]:
    """The data's hash, the settings, and the versions that made the result."""
    from importlib.metadata import version

    if result.provenance is not None:
        return result.provenance
    versions = {"odr-pyomo": __version__, "python": platform.python_version()}
    return {
        "data_sha256": data_hash((*result.data, *result.held)),
        "settings": plain(result.settings),
        "versions": versions | {name: version(name) for name in ("numpy", "scipy", "sympy", "pyomo")},
    }
