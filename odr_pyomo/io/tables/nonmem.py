"""NONMEM's layout, in which a row is a dose or a measurement. Read as a plain table, it would be fitted wrongly."""

from __future__ import annotations

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.numbers import censored_numbers
from odr_pyomo.io.tables.table import Column, Options, Table
from odr_pyomo.problem.arrays import Floats

#: Each is zero on a row that holds a measurement.
_FLAGS = ("EVID", "MDV")
#: Each is zero for one plain dose that is given at once.
_DOSING = ("RATE", "ADDL", "SS")


def refuse_event_records(table: Table, options: Options) -> None:
    """Unless the user has said what each column is, and no row holds more than its cells show."""
    named = {column.label.upper(): column for column in table.columns}
    flags = [name for name in _FLAGS if name in named]
    if not flags and not {"AMT", "DV"} <= named.keys():
        return

    def values(column: Column) -> Floats:
        return np.nan_to_num(censored_numbers(table, column)[0])

    layout = ", ".join(named[name].label for name in ("AMT", "DV", *_FLAGS, *_DOSING) if name in named)
    start = f"The columns {layout} are in NONMEM's layout, which is not read as it stands."
    for name, most in (("EVID", 2), *((name, 0) for name in _DOSING)):
        if name in named and (beyond := np.abs(values(named[name])) > most).any():
            raise InputError(
                f"{start} In {table.place(int(beyond.argmax()))}, {named[name].label} asks for more than one plain "
                "dose. Give each dose its own row, declare an infusion under `inputs`, and remove that column."
            )
    listed = [c for c in table.columns if options.wants(c) and not set(c.names) & set(options.named)]
    unmeasured = np.any([values(named[name]) != 0 for name in flags], axis=0)
    filled = any((unmeasured & ~c.empty).any() for c in ([named["DV"]] if "DV" in named else listed))
    unclaimed = any(name in named and not options.wants(named[name]) for name in ("AMT", *flags))
    if filled or (unclaimed and options.columns is None):
        raise InputError(
            f"{start} Empty the measured value on each row that holds none, such as a dose's. Then list the columns "
            "to model with `states`, and name that of the amounts with `doses` (--dose STATE=COLUMN)."
        )
