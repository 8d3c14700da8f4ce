"""Categorical covariates. Where a formula names `sex_male`, the column sex gives one that is 1 for male, and else 0."""

from __future__ import annotations

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import roles
from odr_pyomo.io.tables.cells import MISSING
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn
from odr_pyomo.problem.names import identifier

#: A column with more different values than this holds no categories.
MOST_LEVELS = 50


def add_indicators(table: Table, options: ReadOptions) -> list[str]:
    """Add each such column that the model names, and give their labels."""
    taken, found = {name for column in table.columns for name in column.names}, []
    for column in list(table.columns):
        stem = identifier(column.label)
        words = sorted(word for word in options.words if word.startswith(f"{stem}_") and word not in taken)
        worded = bool({*column.names} & {*options.mentioned}) and roles.is_notes(column)
        if not (words or worded):
            continue
        labels, codes = roles.label_codes(column)
        if len(labels) > MOST_LEVELS:
            continue
        levels = {code: identifier(f"{stem}_{label}") for code, label in enumerate(labels) if label not in MISSING}
        if worded:
            names = " or ".join(sorted({*levels.values()})[:6])
            raise InputError(
                f"A formula uses {column.label}, which holds words. Use {names} instead: "
                "each is 1 for its category, and else 0."
            )
        # New data need not hold every category.
        text, coded = roles.is_notes(column), all(label.isdigit() for label in labels)
        absent = [word for word in words if options.later and (text or (coded and word[len(stem) + 1 :].isdigit()))]
        for word in (word for word in words if word in levels.values() or word in absent):
            own = [code for code, name in levels.items() if name.casefold() == word.casefold()]
            values = np.where(np.isin(codes, list(levels)), np.isin(codes, own), np.nan)
            table.columns.append(TableColumn(word, values, origin=column.label))
            taken.add(word)
            found.append(word)
        needed = options.uses(column) or {options.run, options.time} & {*column.names}
        if found and table.columns[-1].origin == column.label and not needed:
            table.columns.remove(column)
    return found
