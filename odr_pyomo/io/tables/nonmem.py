"""NONMEM's layout, in which a row is a dose, a measurement or neither, made into a plain table.

There, a cell is empty where nothing was measured or given, and only the covariates that the model names are left.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import regimens, roles
from odr_pyomo.io.tables.cells import MISSING
from odr_pyomo.io.tables.numbers import censored_numbers, numbers
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.limits import MAX_STATES

#: Each is zero on a row that holds a measurement.
_FLAGS = ("EVID", "MDV")
_READ = ("ID", "TIME", "DV", "AMT", *_FLAGS, "CMT", "DVID", "CENS", "RATE", "DUR", "TINF", "II", "ADDL", "SS")
#: These change what a row means, unless they are zero. Each has its way out.
_REFUSED = {
    **dict.fromkeys(("DAT1", "DAT2", "DAT3"), "Give TIME as a number, or name the column DATE."),
    **dict.fromkeys(("BLQ", "BQL"), "Rename it CENS, with the limit in DV, or write such a value as <0.05."),
    "LIMIT": "A value can be censored on one side only. Remove the column.",
    "L2": "The errors of different rows are taken as independent. Remove the column.",
    **dict.fromkeys(("L1", "PCMT", "CALL", "CONT", "MRG_", "RAW_", "RPT_", "REPL_"), "Remove the column."),
    **dict.fromkeys((f"XVID{n}" for n in range(1, 6)), "Remove the column."),
}


@dataclass(frozen=True)
class DosingLayout:
    """What the declarations must know of the table that was made."""

    #: The columns that list doses given at once, and for each column of amounts that of its infusions' rates.
    boluses: tuple[str, ...]
    infusions: dict[str, str]
    covariates: tuple[str, ...]
    steady: tuple[regimens.Steady, ...]


def as_plain_table(table: Table, options: ReadOptions) -> tuple[ReadOptions, DosingLayout | None]:
    """Rewrite `table` if it is in that layout, and give the options that read it."""
    named = {column.label.upper().lstrip("#@ "): column for column in table.columns}
    if not (named.keys() & _FLAGS or {"AMT", "DV"} <= named.keys()):
        return options, None
    table.notes.append("NONMEM's layout")
    if "C" in named and roles.is_notes(named["C"]):
        table.drop(np.array([str(cell).strip().upper() == "C" for cell in named["C"].cells], dtype=bool))
        if not len(table):
            raise InputError("Every row is marked as a comment in the column C. Unmark those to fit.")
    for column in (named[name] for name in ("DV", "AMT") if name in named and not options.uses(named[name])):
        column.label = next((word for word in options.words if word.upper() == column.label.upper()), column.label)
    if options.time is None and "TIME" in named and "DATE" not in named:
        options = replace(options, time=named["TIME"].label)
    rows = _Rows(table, named, options)
    subjects = table.find(options.run, "run") if options.run else named.get("ID")
    measured, amounts = rows.measured(), rows.amounts()
    own = [subjects, *(named.get(name) for name in _READ), *measured]
    covariates = [c for c in table.columns if c not in own and options.uses(c) and options.time not in c.names]
    covariates += [c for c in (named.get("II"), named.get("CMT")) if c is not None and options.uses(c)]
    table.columns += [column for column in (*measured, *amounts) if column not in table.columns]
    # What was split up is no longer in the table under its own name.
    used = [*(named.get(name) for name in _READ if name not in ("ID", "TIME"))]
    regimen = rows.regimen(subjects, measured, amounts)
    kept = [*measured, *amounts, *regimen.rates.values(), *covariates]
    table.columns = [column for column in table.columns if column in kept or column not in used]
    if subjects is not None:
        _drop_unmeasured(table, subjects, measured)
    boluses = tuple(column.label for column in amounts if not column.empty.all())
    infusions = {amount.label: rate.label for amount, rate in regimen.rates.items() if not rate.empty.all()}
    options = replace(options, run=subjects.label if subjects else None, columns=[column.label for column in kept])
    return options, DosingLayout(boluses, infusions, tuple(column.label for column in covariates), regimen.steady)


class _Rows:
    """What each row is."""

    def __init__(self, table: Table, named: dict[str, TableColumn], options: ReadOptions) -> None:
        self.table, self.named, self.options = table, named, options
        for name in (name for name in _REFUSED if name in named and not options.uses(named[name])):
            cells = (str(cell).strip() for cell in named[name].cells)
            filled = np.array([cell not in MISSING and cell not in ("0", "0.0") for cell in cells], dtype=bool)
            self.refuse(name, filled, f"is of NONMEM's layout, and is not supported. {_REFUSED[name]}")
        self.amount, event = self.values("AMT"), self.values("EVID")
        self.refuse("EVID", ~np.isin(event, range(5)), "is no kind of event. Use 0 for a sample and 1 for a dose.")
        self.refuse("MDV", ~np.isin(self.values("MDV"), (0, 1, 100, 101)), "is neither 0 nor 1. Correct it.")
        self.refuse("AMT", self.amount < 0, "is below zero. Correct it.")
        first = np.arange(len(table)) == 0
        if "ID" in named:
            first[np.unique(roles.label_codes(named["ID"])[1], return_index=True)[1]] = True
        reset = "resets the states, which is not supported. Give the rows from there on an ID of their own."
        self.refuse("EVID", (event > 2) & ~first, reset)
        self.dosed: Mask = self.amount > 0
        if "EVID" in named:
            self.refuse("AMT", self.dosed & ~np.isin(event, (1, 4)), "is on a row whose EVID is no dose. Correct one.")
        self.unmeasured: Mask = (event != 0) | (self.values("MDV") != 0)

    def values(self, name: str) -> Floats:
        """A column's numbers, with zero for each that is missing."""
        column = self.named.get(name)
        return np.zeros(len(self.table)) if column is None else np.nan_to_num(numbers(self.table, column))

    def refuse(self, name: str, rows: Mask, problem: str) -> None:
        if rows.any():
            raise self.table.fault(self.named[name], rows.argmax(), problem)

    def measured(self) -> list[TableColumn]:
        """The measured columns, each empty on the rows that do not measure it."""
        named, options = self.named, self.options
        if "DV" not in named:
            found = [c for c in self.table.columns if set(c.names) & {*options.measured} and c is not named.get("AMT")]
            if not found:
                raise InputError("It is in NONMEM's layout, but has no column DV. Name what was measured in `states`.")
            for column in found:
                column.cells = np.where(self.unmeasured, np.nan, column.cells)
            return found
        value = named["DV"]
        value.cells = np.where(self.unmeasured, np.nan, value.cells)
        values = censored_numbers(self.table, value)[0]
        if "EVID" not in named and "MDV" not in named:
            both = self.dosed & (np.nan_to_num(values) != 0) & (options.columns is None)
            self.refuse("DV", both, "is on the row of a dose. Say whether it was measured, in a column MDV.")
            value.cells = np.where(self.dosed & (values == 0), np.nan, value.cells)
        side, filled = self.values("CENS"), ~value.empty & ~np.isnan(values)
        self.refuse("CENS", ~np.isin(side, (-1, 0, 1)), "must be 1 below the limit in DV, -1 above it, or 0.")
        if (beyond := filled & (side != 0)).any():
            value.cells = value.cells.astype(object)
            for row in np.flatnonzero(beyond):
                limit = f"{values[row]:.15g}".replace(".", self.table.decimal or ".")
                value.cells[row] = "<>"[int(side[row] < 0)] + limit
        labeller = self.table.find(options.quantity, "quantity") if options.quantity else named.get("DVID")
        labeller = labeller or named.get("CMT")
        parts = self._split(value, labeller, ~value.empty & (filled | ~self.unmeasured), "" if labeller else "DV")
        return [part for part in parts if options.uses(part)] or parts

    def amounts(self) -> list[TableColumn]:
        """The columns of doses: one, or one for each compartment."""
        if "AMT" not in self.named:
            return []
        amount = self.named["AMT"]
        amount.cells = np.where(self.dosed, self.amount, np.nan)
        return self._split(amount, self.named.get("CMT"), self.dosed, amount.label)

    def _split(self, whole: TableColumn, labeller: TableColumn | None, rows: Mask, stem: str) -> list[TableColumn]:
        """`whole`, or a column for each label that it has on these `rows`, if there are several or one is named."""
        if labeller is None:
            return [whole]
        names, codes = roles.label_codes(replace(labeller, cells=np.where(rows, labeller.cells, np.nan)))
        if len(names) > MAX_STATES:
            raise InputError(f"Column {labeller.label!r} has {len(names):,} labels, over the limit of {MAX_STATES}.")
        parts = []
        for code, name in enumerate(names):
            label = stem + name if stem else labeller.label + name if name.isdigit() else name
            parts.append(TableColumn(label, np.where(codes == code, whole.cells, np.nan), origin=whole.label))
        if len(parts) < 2 and not any(map(self.options.uses, parts)):
            return [whole]
        if (lacking := rows & (codes < 0)).any():
            raise self.table.fault(labeller, lacking.argmax(), f"does not say what {whole.label} is of. Fill it in.")
        if self.options.uses(whole):
            raise InputError(
                f"{labeller.label} parts {whole.label} into {roles.listing(parts)}. Use those names in the model, "
                "or keep the rows of one."
            )
        return parts

    def regimen(
        self, subjects: TableColumn | None, measured: list[TableColumn], amounts: list[TableColumn]
    ) -> regimens.Regimen:
        """Write out the doses that a row stands for, and the infusions."""
        rate, interval, more, steady = (self.values(name) * self.dosed for name in ("RATE", "II", "ADDL", "SS"))
        self.refuse("SS", (self.values("SS") != 0) & ~self.dosed, "has no amount. Give the dose and its interval II.")
        self.refuse("SS", ~np.isin(steady, (0, 1)), "is not supported: only SS = 1 is. List the doses instead.")
        self.refuse("RATE", rate < 0, "is not supported. Remove the column, and give the doses' event a `duration`.")
        self.refuse("ADDL", (more < 0) | (more % 1 != 0), "is no count of doses. Correct it.")
        for name, repeats in (("ADDL", more), ("SS", steady)):
            self.refuse(name, (repeats != 0) & (interval <= 0), "needs an interval above zero, in a column II.")
        for name in ("DUR", "TINF"):
            lasts = self.values(name) * self.dosed * (rate == 0)
            self.refuse(name, lasts < 0, "is below zero. Correct it.")
            rate = np.divide(self.amount, lasts, out=rate, where=lasts > 0)
        doses = regimens.Doses(self.amount, rate, interval, more, steady > 0)
        return regimens.written_out(self.table, doses, subjects, measured, amounts, self.options)


def _drop_unmeasured(table: Table, subjects: TableColumn, measured: list[TableColumn]) -> None:
    """Remove the subjects of whom nothing was measured, unless the table only lists doses."""
    codes = roles.label_codes(subjects)[1]
    idle = ~np.isin(codes, codes[~np.all([column.empty for column in measured], axis=0)]) & (codes >= 0)
    if idle.any() and not idle.all() and (codes >= 0).all():
        table.notes.append(f"left out {len(np.unique(codes[idle]))} subject(s) with no measurement")
        table.drop(idle)
