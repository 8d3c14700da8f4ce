"""Numbers that the data give once for each run: ``{ column = "weight" }`` as an initial value or as a constant."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import resolve, table
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.names import identifiers
from odr_pyomo.problem.trajectory import Trajectory


def _requests(declared: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    for key in ("initial", "parameters"):
        for label, entry in table(declared.get(key), None, key).items():
            if isinstance(entry, Mapping) and "column" in entry:
                yield key, label, table(entry, ("column",), key, label)["column"]


def with_column_values(
    data: Sequence[Trajectory], declared: Mapping[str, Any]
) -> tuple[Sequence[Trajectory], dict[str, Any]]:
    """The declarations with each such column's values written out, and the data without the columns."""
    declared, used = dict(declared), set()
    for key, label, column in list(_requests(declared)):
        with blame(key, label):
            labels = {name: text for text, name in identifiers(n for run in data for n in run.names).items()}
            used.add(column := labels[resolve(column, labels, "column")])
            values = [_value(run, column, len(data) > 1) for run in data]
        declared[key] = {**declared[key], label: values if key == "initial" else {"value": values}}
    return [_without(run, used) for run in data] if used else data, declared


def _value(run: Trajectory, column: str, several: bool) -> float:
    values = run.x[:, run.names.index(column)] if column in run.names else np.empty(0)
    values, where = np.unique(values[~np.isnan(values)]), f" in {run.name}" * several
    if len(values) != 1:
        raise InputError(
            f"Column {column!r} has {len(values)} different values{where}, and must have one. "
            "Write it in the first row of each run, or in every row."
        )
    return float(values[0])


def _without(run: Trajectory, columns: set[str]) -> Trajectory:
    return run.select([name for name in run.names if name not in columns])
