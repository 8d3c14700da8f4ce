"""A user's file as text, in whichever encoding it was saved."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from odr_pyomo.errors import InputError

#: A header has too few letters to tell one code page from another, so only the commonest is a candidate.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_text(path: Path) -> str:
    with open_text(path, f"Save {path.name} as UTF-8.") as stream:
        return stream.read()


@contextmanager
def open_text(path: Path, advice: str) -> Iterator[TextIO]:
    """The file, with every line end read as a newline. One that is no text is refused with `advice`."""
    import chardet

    refusal = InputError(f"This is not text in UTF-8, UTF-16, UTF-32 or Windows-1252. {advice}")
    size = path.stat().st_size + 1
    found = chardet.detect(path.read_bytes(), max_bytes=size, include_encodings=ENCODINGS, no_match_encoding=None)
    if found["encoding"] is None:
        raise refusal
    with path.open(encoding=found["encoding"]) as stream:
        try:
            yield stream
        except UnicodeError:  # as in a file that is cut off within a character
            raise refusal from None
