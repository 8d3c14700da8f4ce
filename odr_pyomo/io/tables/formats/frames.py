"""pandas DataFrames, and Parquet files by way of them."""

from __future__ import annotations

import datetime as dt
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.cells import is_empty
from odr_pyomo.io.tables.layout import trim
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn, check_size


def load_frame(frame: Any, options: ReadOptions) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Cannot read a {type(frame).__name__}. Give the path of a file, or a DataFrame.")
    if frame.empty:
        raise InputError("It is empty. Give a table with a time column and measured columns.")
    check_size(*frame.shape)
    columns = [_column(label, series) for label, series in frame.items()]
    index, labels = frame.index, [column.label for column in columns]
    if index.name is not None or not index.equals(pd.RangeIndex(len(frame))) or options.time == "index":
        levels = (index.get_level_values(k) for k in range(index.nlevels))
        columns[:0] = [_index(level, labels) for level in levels if level.name not in labels]
    table = Table(columns)
    trim(table)
    return table


def load_parquet(path: Path, options: ReadOptions) -> Table:
    from pyarrow import parquet

    with path.open("rb") as file:
        source = parquet.ParquetFile(file)
        check_size(source.metadata.num_rows, source.metadata.num_columns)
        return load_frame(source.read(use_threads=False).to_pandas(use_threads=False), options)


def _index(level: Any, labels: list[str]) -> TableColumn:
    if level.name is not None:
        return _column(level.name, level.to_series())
    if level.dtype.kind == "f" and "t" not in labels:
        return TableColumn("t", series_cells(level.to_series()))
    return TableColumn("index", series_cells(level.to_series()), named=False)


def _column(label: Any, series: Any) -> TableColumn:
    if isinstance(label, int | np.integer):
        return TableColumn(f"x{label}", series_cells(series), named=False)
    text = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return TableColumn(text.strip(), series_cells(series))


def series_cells(series: Any) -> NDArray[Any]:
    """A Series in the form of `Column.cells`."""
    import pandas as pd

    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if hasattr(series.dtype, "pyarrow_dtype") and series.dtype.kind in "mM":
        return series_cells(pd.Series(list(series.astype(object).where(series.notna(), pd.NaT))))
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind in "cmM":
        return series.to_numpy()
    if len(filled := series.dropna()) and isinstance(filled.iloc[0], dt.timedelta):
        with suppress(ValueError, TypeError, OverflowError):  # the odd cell is named when the text is read
            return pd.to_timedelta(series).to_numpy()
    contents = series.astype(object).where(series.notna(), np.nan)
    plain = (float(cell) if isinstance(cell, Real) else str(cell) for cell in contents)
    return np.array([np.nan if is_empty(cell) else cell for cell in plain], dtype=object)
