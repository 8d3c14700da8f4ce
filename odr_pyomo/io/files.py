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

#: In bytes, as the usual file systems have them, less room for the files that are written inside a folder.
MAX_NAME, MAX_PATH = 255, 3800


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    try:
        full = Path(os.path.expanduser(os.fsdecode(path)))
        lengths = [len(os.fsencode(part)) for part in full.parts]
    except UnicodeError:
        full, lengths = Path("\0"), []
    if "\0" in str(full):
        raise InputError(f"{str(path)!r} holds a character that no file name can. Choose another name.")
    if max(lengths, default=0) > MAX_NAME or sum(lengths) + len(lengths) > MAX_PATH:
        raise InputError(f"The name {str(path)[:40]}... is too long for a file or folder. Choose a shorter one.")
    return full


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
