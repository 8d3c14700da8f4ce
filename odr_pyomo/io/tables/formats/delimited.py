"""Delimited text. The head of a file settles its separator, its layout and its decimal mark.

The standard library splits the rows. It is slower than pandas on a large file, but it starts at once, and it tells
a field that is missing from one that is empty.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.cells import MISSING, is_comment, is_text, is_value
from odr_pyomo.io.tables.layout import HEAD_ROWS, find_layout, from_rows
from odr_pyomo.io.tables.numbers import decimal_mark
from odr_pyomo.io.tables.table import MAX_BYTES, ReadOptions, Table
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.text_files import open_text

WHITESPACE = " "
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
_GAPS = dict.fromkeys(MISSING, "nan")


def load_text(path: Path, options: ReadOptions) -> Table:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"It is over the limit of {MAX_BYTES:,} bytes. Thin it, or keep a part.")
    with open_text(path, "Save the data as CSV in UTF-8, a workbook, Parquet, .mat or .npz.") as stream:
        lines = list(islice(stream, HEAD_ROWS))
        if not any(map(str.strip, lines)):
            raise InputError("The file is empty. Export the data again.")
        delimiter = _delimiter(lines)
        records = _records(chain(lines, stream), delimiter)
        head = list(islice(records, HEAD_ROWS))
        layout = find_layout([row for _, row in head])
        sample = [row for _, row in head[layout.start :]]
        mark = options.decimal or decimal_mark(chain.from_iterable(sample))
        # A column whose cells repeat may hold labels, in which 007 is not 7.
        varied = [2 * len({row[k] for row in sample if row[k:]}) > len(sample) for k in range(len(layout.labels))]
        body = chain(head[layout.start :], records)
        table = from_rows(layout, body, "line", lambda k, texts: _floats(texts, mark) if varied[k] else None)
    table.delimiter, table.decimal = delimiter, mark
    return table


def _floats(texts: Sequence[str], mark: str | None) -> Floats | None:
    """Cells as numbers, which take an eighth of the memory of text, if all are plain numbers or gaps."""
    joined = ";".join(map(_GAPS.get, texts, texts))
    if joined.count(";") == len(texts) - 1 and re.fullmatch(f"[-+0-9eEna; {mark or ''}]*", joined):
        with suppress(ValueError):
            return np.array(joined.replace(",", ".").split(";"), dtype=float)
    return None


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
