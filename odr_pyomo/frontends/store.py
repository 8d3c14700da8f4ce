"""A result as a JSON file: the result object, where it came from, and all that is needed to restore it."""

from __future__ import annotations

import hashlib
import json
import os
import platform
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

import odr_pyomo
from odr_pyomo.errors import InputError
from odr_pyomo.frontends import display, stored
from odr_pyomo.frontends.files import as_path
from odr_pyomo.frontends.result import Discovery
from odr_pyomo.frontends.summary import FORMAT_VERSION
from odr_pyomo.objective.workspace import Edit
from odr_pyomo.problem.expressions import to_text
from odr_pyomo.problem.trajectory import Trajectory

#: The keys under the checksum. A change to one of the first three would otherwise be ignored in silence.
SEALED = ("equations", "terms", "parameters", "stored")


def plain(value: Any) -> Any:
    """A setting as JSON can hold it. Of a function or another object, only the name is kept."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return stored.numbers(value)
    if isinstance(value, sp.Basic):
        return to_text(value)
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return [plain(entry) for entry in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def data_hash(runs: Sequence[Trajectory]) -> str:
    """SHA-256 of the names and numbers as read, so it is the same for any format of the same table."""
    digest = hashlib.sha256()
    for run in runs:
        digest.update(json.dumps([len(run.t), *run.names]).encode())
        for array in (run.t, run.x):
            digest.update(np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def provenance(result: Discovery) -> dict[str, Any]:
    """The data's hash, the settings, and the versions that made the result."""
    from importlib.metadata import version

    if result._provenance is not None:
        return result._provenance
    versions = {"odr-pyomo": odr_pyomo.__version__, "python": platform.python_version()}
    return {
        "data_sha256": data_hash((*result._data, *result._held)),
        "settings": plain(result._settings),
        "versions": versions | {name: version(name) for name in ("numpy", "scipy", "sympy", "pyomo")},
    }


def _checksum(document: Mapping[str, Any]) -> str:
    """It survives a change of layout, of the order of keys, and of 1.0 to 1."""
    parts = json.loads(json.dumps([document[key] for key in SEALED]), parse_int=float)
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def dumps(result: Discovery) -> str:
    head = {**result.to_dict(), "provenance": provenance(result)}
    rest = {
        "edited": result._edited,
        "data": [stored.write_data(run) for run in result._data],
        "held_out": [stored.write_data(run) for run in result._held],
        **stored.write_findings(result._findings),
    }
    head["checksum"] = _checksum({**head, "stored": rest})
    # The part for people is indented, and the arrays take one line.
    readable = json.dumps(head, indent=2, allow_nan=False).removesuffix("\n}")
    return f'{readable},\n  "stored": {json.dumps(rest, separators=(",", ":"), allow_nan=False)}\n}}\n'


def load(path: str | os.PathLike[str], edit: Edit | None = None) -> Discovery:
    """The result that `save` or `--out` wrote. `path` is the file, or the folder that holds `result.json`.

    A result that was found under an `edit` needs that function again for `model`, and for nothing else.
    """
    file = as_path(path)
    file = file / "result.json" if file.is_dir() else file
    try:
        document = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not JSON, or is cut short ({error}). Give a result.json, whole.") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{file} has format version {version}, from a newer odr-pyomo. Upgrade to read it.")
    if version != FORMAT_VERSION or "stored" not in document:
        raise InputError(
            f"{file} is not a saved result. Write one with --out or `save`; what --json prints is only its summary."
        )
    if edit is not None and not callable(edit):
        raise InputError(f"`edit` must be a function of the Pyomo model, not {edit!r}.")
    try:
        result = _restore(document, edit)
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        SyntaxError,
        RecursionError,
        MemoryError,
    ) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{file} is damaged: {reason}. Use a copy of it, or compute the result again.") from None
    if edit is not None and not result._edited:
        raise InputError(f"The result in {file} was found without an edit. Load it without, or pass it to `discover`.")
    return result


def _restore(document: Mapping[str, Any], edit: Edit | None) -> Discovery:
    if "checksum" in document and document["checksum"] != _checksum(document):
        raise ValueError("it was changed after it was saved (without the key `checksum`, it is read as it stands)")
    rest, origin = document["stored"], dict(document["provenance"])
    findings = stored.read_findings(rest)
    data, held = ([stored.read_data(run) for run in rest[key]] for key in ("data", "held_out"))
    if {len(data), len(held)} - {0, len(findings.problem.record.runs)}:
        raise ValueError("the data do not match the runs")
    origin["versions"], origin["data_sha256"] = dict(origin["versions"]), str(origin["data_sha256"])
    result = Discovery(findings, data, origin["settings"], edit=edit, edited=bool(rest["edited"]), held=held)
    result._provenance, result._holdout = origin, document.get("holdout")
    # Whatever is inconsistent must fail here, and not at a later call.
    with np.errstate(all="raise", under="ignore"):
        display.as_text(findings, holdout=result._holdout)
    return result
