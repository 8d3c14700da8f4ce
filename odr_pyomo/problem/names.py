"""Identifiers for the labels that people give their columns."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

#: A variable with one of these names would make a printed equation ambiguous. Words such as `step` and `min`
#: are common names of columns, and keep them: a call is told from a name by its brackets.
FUNCTION_NAMES = frozenset(
    {"sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "Abs", "sign"}
)


def identifier(label: str) -> str:
    """`label` itself where it is a Python identifier, else a safe form: ``lambda_``, ``Temp_C``."""
    text = unicodedata.normalize("NFKC", label).strip()
    if not text.isidentifier():
        text = "".join(c if f"_{c}".isidentifier() else " " for c in text)
        text = re.sub(r" +", "_", text.strip()) or "column"
        text = text if text.isidentifier() else f"x{text}"
    return f"{text}_" if keyword.iskeyword(text) or text in FUNCTION_NAMES else text


def identifiers(labels: Iterable[str]) -> dict[str, str]:
    """A distinct identifier for each label. Labels that are identifiers already keep their name."""
    labels = list(dict.fromkeys(labels))
    taken = {label for label in labels if identifier(label) == label}
    names = {}
    for label in labels:
        name = identifier(label)
        if name != label:
            name = unused(name, taken)
            taken.add(name)
        names[label] = name
    return names


def rate_name(name: str, order: int) -> str:
    """The name of a derivative: ``x_dot``, ``x_ddot``."""
    return f"{name}_{'d' * order}ot"


def unprimed(label: str) -> tuple[str, int]:
    """`label` without its trailing primes, and how many there were."""
    text = unicodedata.normalize("NFKC", label).strip()
    root = text.rstrip("'’′")
    return root, len(text) - len(root)


def unused(name: str, taken: Iterable[str]) -> str:
    """`name`, numbered if it is taken."""
    taken, candidate, number = set(taken), name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def with_lists(value: Any) -> Any:
    """`value`, with each array, Index or Series of text in it as a list, such as the columns of a DataFrame."""
    if isinstance(value, dict):
        return {key: with_lists(entry) for key, entry in value.items()}
    if getattr(value, "ndim", 0) and hasattr(value, "tolist"):
        return value.tolist() if all(isinstance(item, str) for item in np.asarray(value).flat) else value
    return type(value)(map(with_lists, value)) if type(value) in (list, tuple) else value
