"""The failures that a user can expect, each with a message that names the cause and the way out."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

#: What a terminal obeys or reorders, and what cannot be encoded. Tabs and line ends are left alone.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` with a question mark for each control character, so that it is safe to show in a terminal."""
    return _CONTROL.sub("?", text)


class OdrError(Exception):
    """Base of every expected failure."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(OdrError, ValueError):
    """The data, a declaration or an option cannot be used. The command exits with status 2."""

    #: The declaration at fault, such as ``("parameters", "K")``. A model file turns it into a line number.
    key: tuple[str, ...] = ()


class ConvergenceError(OdrError, RuntimeError):
    """No fit converged. The command exits with status 1."""


@contextmanager
def blame(*key: str) -> Iterator[None]:
    """Attribute any `InputError` raised inside to the declaration `key`. The innermost use wins."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        raise


def unknown(kind: str, name: object, known: Iterable[str], advice: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest match."""
    choices = list(dict.fromkeys(known))
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    parts = [f"Unknown {kind} {name!r}."]
    if nearest:
        parts.append(f"Did you mean {folded[nearest[0]]!r}?")
    if choices:
        parts.append(f"Choose from: {', '.join(choices[:24])}{', ...' if len(choices) > 24 else ''}.")
    return InputError(" ".join([*parts, advice]).strip())
