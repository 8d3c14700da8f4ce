"""The TOML model file: its tables as declarations, and errors located by line."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from odr_pyomo.declarations.keywords import GROUPS, TABLES, listed, table, whole
from odr_pyomo.errors import InputError, blame
from odr_pyomo.text_files import read_text

FORMAT_VERSION = 1
MAX_BYTES = 10_000_000
PAPER_KEYS = ("rule", "measurement_std", "dynamics_std", "coefficient_std")


@dataclass(frozen=True)
class ModelFile:
    path: Path
    text: str
    files: tuple[Path, ...]
    #: The recipe for synthetic data, in place of `files`.
    generate: Any
    declared: dict[str, Any]
    #: The settings that apply under `method="paper"` only.
    paper: dict[str, Any]


def read_model_file(path: Path) -> ModelFile:
    text = _text(path)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Formulas and names need quotes.") from None
    with located(path, text):
        version = whole(document.pop("format_version", FORMAT_VERSION), "format_version", least=1)
        if version > FORMAT_VERSION:
            raise InputError(f"It has format version {version}, from a newer odr-pyomo. Upgrade to read it.")
        reactions = table(document.pop("reactions", None), None, "reactions")
        for key in document:
            for group in (group for group, keys in GROUPS.items() if key in (*keys, *("files",) * (group == "data"))):
                with blame(key):
                    raise InputError(f"`{key}` belongs in the table [{group}]. Move it there.")
        table(document, (*GROUPS, *TABLES, "reactions", "paper"), kind="table")
        declared = {name: _table_or_tables(document[name], name) for name in TABLES if name in document}
        for group, keys in GROUPS.items():
            declared.update(table(document.get(group), (*keys, *("files", "generate") * (group == "data")), group))
        if reactions:
            declared["reactions"] = reactions | table(declared.get("reactions"), None, "reactions")
        files, recipe = listed(declared.pop("files", None), "data", "files"), declared.pop("generate", None)
        with blame("data"):
            if bool(files) == (recipe is not None) or not all(isinstance(name, str) for name in files):
                raise InputError('[data] needs either `files = ["run.csv"]` or a [data.generate] table.')
        paper = table(document.get("paper"), PAPER_KEYS, "paper")
    return ModelFile(path, text, tuple(path.parent / name for name in files), recipe, declared, paper)


def _table_or_tables(value: Any, name: str) -> Any:
    several = isinstance(value, list) and all(isinstance(entry, dict) for entry in value)
    return value if several else table(value, None, name)


def _text(path: Path) -> str:
    try:
        with located(path, ""):
            if path.stat().st_size > MAX_BYTES:
                raise InputError(
                    f"It is over {MAX_BYTES // 10**6} MB, too large for a model file. Keep data in `files`."
                )
            text = read_text(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return re.sub("[\u00a0\u2007\u202f]", " ", text)  # text pasted from a web page or a PDF holds no-break spaces


@contextmanager
def located(path: Path, text: str) -> Iterator[None]:
    """Start the message of any `InputError` with the file, and with the line of the declaration at fault."""
    try:
        yield
    except InputError as error:
        line = _line(text, error.key)
        error.args = (f"{path}{f', line {line}' if line else ''}: {error}",)
        raise


def _line(text: str, key: tuple[str, ...]) -> int | None:
    """The line whose table and key share the longest start with `key`."""
    homes = [group for group, keys in GROUPS.items() if key[:1] and key[0] in keys]
    wanted = [key, *((home, *key) for home in (*homes, "paper"))]
    best = (0, 0)
    header: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        found = re.match(r"""\s*(\[+)?((?:[^"'=\]#]|"[^"]*"|'[^']*')+)(?(1)\]|=)""", line)
        if found is None:
            continue
        parts = [a or b or c for a, b, c in re.findall(r""""([^"]*)"|'([^']*)'|([^.\s]+)""", found[2])]
        header = parts if found[1] else header
        place = parts if found[1] else header + parts
        for extra, target in enumerate(wanted):
            if tuple(place[: len(target)]) == target[: len(place)]:
                best = max(best, (min(len(place), len(target)) - (extra > 0), -number))
    return -best[1] if best[0] else None
