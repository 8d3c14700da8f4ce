"""Delimited text. The head of a file settles its encoding, separator and layout.

A small file is split with the standard library, which saves importing pandas. A large one goes to the
pandas parser, unless its rows are irregular.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.cells import MISSING, is_comment, is_text, is_value
from odr_pyomo.io.tables.formats.frames import series_cells
from odr_pyomo.io.tables.layout import HEAD_ROWS, find_layout, from_rows, trim
from odr_pyomo.io.tables.numbers import decimal_mark
from odr_pyomo.io.tables.table import MAX_CELLS, Options, Table, check_size
from odr_pyomo.problem.limits import MAX_ROWS

#: Up to this size, splitting in Python is quicker than importing pandas.
SMALL_BYTES = 300_000
WHITESPACE = " "
_BLOCK = 1 << 20
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+Z?)?")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load_text(path: Path, options: Options) -> Table:
    with path.open("rb") as file:
        head = file.read(_BLOCK)
    encoding = _encoding(head)
    lines = list(islice(io.TextIOWrapper(io.BytesIO(head), encoding, errors="replace"), HEAD_ROWS))
    if not any(map(str.strip, lines)):
        raise InputError("The file is empty. Export the data again.")
    if re.search(r"[\x00-\x08]", "".join(lines[:50])):
        raise InputError("This is not a text table. Save the data as CSV, a workbook, Parquet, .mat or .npz.")
    if len(head) == _BLOCK and len(lines) > 1:
        lines.pop()
    delimiter = _delimiter(lines)
    table = _load_large(path, encoding, delimiter, lines, options) if len(head) > SMALL_BYTES else None
    if table is None:
        with path.open(encoding=encoding, errors="replace") as stream:
            records = list(_records(stream, delimiter))
        table = from_rows([row for _, row in records], [line for line, _ in records])
    table.delimiter = delimiter
    return table


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1:400:2]), ("utf-16-be", head[0:400:2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the line on which it starts."""
    if delimiter == WHITESPACE:
        for number, line in enumerate(lines, 1):
            glued = re.sub(r"^([#%]) +", r"\1", line)  # a comment mark is not a column
            yield number, [quoted or bare for quoted, bare in _WORD.findall(glued)]
        return
    # A quote in a comment must not open a field.
    plain = (line.replace('"', "") if line.startswith("# ") else line.rstrip("\x1a") for line in lines)
    reader, number = csv.reader(plain, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num > number and _swallows_rows(row, delimiter):
                raise csv.Error("a quote is not closed")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {number} cannot be split into fields: {error}. Check its quotes.") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    inner = (line.split(delimiter) for cell in row for line in cell.splitlines()[1:])
    return any(sum(map(is_value, fields)) > 1 for fields in inner)


def _delimiter(lines: list[str]) -> str:
    """The separator that leaves most of the last lines' characters inside numbers and dates."""
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0]):
        return declared[1]
    starts = ((line[:2000], re.split(r"[\s;,|]", line.strip(), maxsplit=1)[0]) for line in lines)
    sample = [line for line, first in starts if line.strip() and not is_comment(first)][-30:]

    def score(delimiter: str) -> tuple[int, int]:
        if delimiter == WHITESPACE:
            rows = [line.split() for line in sample]
        else:
            rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in sample]
        rows = [row for row in rows if len(row) > 1]
        covered = sum(len(cell.strip()) for row in rows for cell in row if is_value(cell))
        return covered, sum(not any(map(is_text, row)) for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in ("\t", ";", ",", "|")}
    best, spaced = max(scores, key=scores.__getitem__), score(WHITESPACE)
    if spaced[0] > scores[best][0] and (not scores[best][0] or spaced[1] > scores[best][1] + len(sample) / 2):
        return WHITESPACE
    return best if scores[best][0] else ","


def _load_large(path: Path, encoding: str, delimiter: str, lines: list[str], options: Options) -> Table | None:
    """The table as pandas reads it, or None when its rows have to be looked at one by one."""
    records = list(_records(lines, delimiter))
    rows = [row for _, row in records]
    layout = find_layout(rows)
    width, first_line = len(layout.labels), records[layout.start][0]
    estimate = path.stat().st_size * len(lines) // sum(map(len, lines))
    if 2 * estimate > min(MAX_ROWS, MAX_CELLS / width):
        check_size((_count(path, "\n") or _count(path, "\r")) - first_line, width)
    if len(rows[layout.start]) > width:
        return None
    decimal = options.decimal or decimal_mark(cell for row in rows[layout.start :] for cell in row)
    if decimal is None and delimiter != "," and any("." in line for line in lines[first_line:]):
        return None

    dated = [k for k, cell in enumerate(rows[layout.start]) if _ISO.fullmatch(cell)]
    preamble = lines[: first_line - 1]
    padded = any(f"{delimiter} " in delimiter + line for line in lines[first_line - 1 :])
    contents = _parse(
        path,
        encoding,
        preamble,
        sep=r"\s+" if delimiter == WHITESPACE else delimiter,
        decimal=decimal or ".",
        names=range(width),
        parse_dates=dated or False,
        float_precision="round_trip" if _loses_digits(path, encoding, decimal or ".") else None,
        skipinitialspace=padded,  # it slows the parser
    )
    if contents is None:
        return None
    # pandas reads the words today and now as the computer's time.
    recent = np.datetime64("now") - np.timedelta64(2, "D")
    if any(c.dtype.kind == "M" and (c > recent).any() for c in contents) and _holds(path, encoding, "today|now"):
        return None

    numbers = np.arange(first_line, first_line + len(contents[0]))
    if any(map(_spans_lines, contents)):
        with path.open(encoding=encoding, errors="replace") as stream:
            numbers = np.array([line for line, _ in islice(_records(stream, delimiter), layout.start, None)])
        if len(numbers) != len(contents[0]):
            return None
    table = Table(layout.columns(contents), numbers, "line", decimal=decimal, notes=list(layout.notes))
    trim(table)
    check_size(len(table), width)
    # pandas fills a short row with NaN, although the field that it lacks may be any of them.
    if layout.needed > width or table.columns[layout.needed - 1].empty.any():
        expected = (width - 1) * len(contents[0]) + sum(line.count(delimiter) for line in preamble)
        blank = len(contents[0]) - len(table)
        if delimiter == WHITESPACE or expected - _count(path, delimiter) not in (0, (width - 1) * blank):
            return None
    return table


def _parse(path: Path, encoding: str, preamble: list[str], **settings: Any) -> list[NDArray[Any]] | None:
    """The columns below `preamble`, or None if pandas cannot split the rows."""
    import pandas as pd

    with path.open(encoding=encoding, errors="replace") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # mixed columns are looked at later
        for _ in preamble:
            stream.readline()
        # pandas is faster given a path, but a stray quote or a bare CR makes it skip the wrong lines.
        direct = stream.newlines in (None, "\n", "\r\n") and not any(line.count('"') % 2 for line in preamble)
        if direct:
            settings.update(skiprows=len(preamble), encoding=encoding, encoding_errors="replace")
        try:
            frame = pd.read_csv(
                path.absolute() if direct else stream,
                compression=None,
                date_format="ISO8601",
                na_values=list(MISSING),
                keep_default_na=False,
                skip_blank_lines=False,
                **settings,
            )
        except (ValueError, OverflowError):
            return None
    return [_cells(series) for _, series in frame.items()]


def _spans_lines(cells: NDArray[Any]) -> bool:
    return cells.dtype.kind == "O" and any(isinstance(cell, str) and "\n" in cell for cell in set(cells))


def _loses_digits(path: Path, encoding: str, mark: str) -> bool:
    """Whether it takes pandas' slow parser of floats. The quick one may keep 17 digits, leading zeros included."""
    import pandas as pd

    if abs(pd.read_csv(io.StringIO("x\n0.0000000000000000001"))["x"][0] * 1e19 - 1) < 1e-9:
        return False
    return _holds(path, encoding, rf"0000(?<![1-9][{mark}]0000)(?<!\d0000)(?=[\d{mark}]{{13}})[0{mark}]*[1-9]")


def _holds(path: Path, encoding: str, pattern: str) -> bool:
    with path.open(encoding=encoding, errors="replace") as stream:
        while block := stream.read(_BLOCK) + stream.readline():
            if re.search(pattern, block):
                return True
    return False


def _cells(series: Any) -> NDArray[Any]:
    if series.dtype.kind in "iufM":
        return series_cells(series)
    if isinstance(series.get(series.first_valid_index()), int | np.bool_):  # flags, or integers too long for NumPy
        series = series.map(str, na_action="ignore")
    cells = series.to_numpy(object, copy=True)
    cells[series.isin([" " * count for count in range(1, 81)])] = np.nan
    return cells


def _count(path: Path, character: str) -> int:
    count = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == character.encode()[0]))
    return count
