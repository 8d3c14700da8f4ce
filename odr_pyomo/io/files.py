"""Writing files so that nothing stored is lost, and CSV that a spreadsheet reads as data."""

from __future__ import annotations

import csv
import io
import math
import os
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from odr_pyomo.errors import InputError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def write_text(path: Any, text: str, overwrite: bool) -> None:
    """Write all of `text` or nothing: an interrupted write leaves the earlier file as it was."""
    target = Path(os.path.realpath(as_path(path)))
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is not a file. Give the name of the file to write.")
        if target.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass `overwrite=True`.")
        try:
            with draft.open("x", encoding="utf-8", errors="backslashreplace", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check the folder and its access.") from None


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Numbers at full precision, and empty where they are not finite. No text can run as a formula."""

    def cell(value: Any) -> str:
        if not isinstance(value, str):
            return repr(float(value)) if math.isfinite(value) else ""
        text = " ".join(value.replace(";", ",").split())  # some spreadsheets split at semicolons, even in quotes
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text

    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
    return out.getvalue()
