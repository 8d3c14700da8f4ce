"""A result as a JSON file: the result object, where it came from, and all that is needed to restore it."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.algebraic.workspace import Edit
from odr_pyomo.errors import InputError, printable
from odr_pyomo.io.files import as_path
from odr_pyomo.objective.loss import weighted_at
from odr_pyomo.output.storage import codec, migration
from odr_pyomo.output.storage.fields import StoredField, check_field
from odr_pyomo.output.storage.stored import Stored, check
from odr_pyomo.results import display
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.fields import display as field_display
from odr_pyomo.results.fields import summary as field_summary
from odr_pyomo.results.fields.analysis import FieldAnalysis
from odr_pyomo.results.provenance import provenance
from odr_pyomo.results.summary import as_dict

#: The one format that is written. `migration` brings the earlier ones up to it.
FORMAT = 3
#: The keys under the checksum. A change to one of the first three would otherwise be ignored in silence.
SEALED = ("equations", "terms", "parameters", "stored")


def _checksum(document: Mapping[str, Any]) -> str:
    """It survives a change of layout, of the order of keys, and of 1.0 to 1."""
    parts = json.loads(json.dumps([document[key] for key in SEALED]), parse_int=float)
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def dumps(result: Analysis | FieldAnalysis) -> str:
    if isinstance(result, Analysis):
        working = result.findings.problem.working
        stored = Stored(result.findings, result.data, result.held, result.edited, working.scale if working else None)
        summary, rest = as_dict(result), codec.write(stored, Stored)
    else:
        summary = field_summary.as_dict(result)
        rest = codec.write(StoredField(result.findings, result.data, result.held), StoredField)
    head = {**summary, "format_version": FORMAT, "provenance": provenance(result)}
    head["checksum"] = _checksum({**head, "stored": rest})
    # The part for people is indented, and the arrays take one line.
    readable = json.dumps(head, indent=2, allow_nan=False).removesuffix("\n}")
    return f'{readable},\n  "stored": {json.dumps(rest, separators=(",", ":"), allow_nan=False)}\n}}\n'


def load(path: str | os.PathLike[str], edit: Edit | None = None) -> Analysis:
    """As `load_any`, for what has no meaning for a field."""
    result = load_any(path, edit)
    if not isinstance(result, Analysis):
        raise InputError(f"{path} holds a field, which this does not work with. Give a result found without `space`.")
    return result


def load_any(path: str | os.PathLike[str], edit: Edit | None = None) -> Analysis | FieldAnalysis:
    """The analysis in a result file, or in the `result.json` of a folder."""
    file = as_path(path)
    file = file / "result.json" if file.is_dir() else file
    try:
        document = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not JSON, or is cut short ({error}). Give a result.json, whole.") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{file} has format version {version}, from a newer odr-pyomo. Upgrade to read it.")
    if version not in range(1, FORMAT + 1) or "stored" not in document:
        raise InputError(
            f"{file} is not a saved result. Write one with --out or `save`; what --json prints is only its summary."
        )
    if edit is not None and not callable(edit):
        raise InputError(f"`edit` must be a function of the Pyomo model, not {edit!r}.")
    try:
        result = _restore(document, edit)
    except codec.UnknownKey as error:
        raise InputError(
            f"{file} holds the unknown key `{error}`, and would be misread without it. Upgrade odr-pyomo if a newer "
            "one wrote the file, and else use a copy of it."
        ) from None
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
    if edit is not None and not (result.edited if isinstance(result, Analysis) else "edit" in result.settings):
        raise InputError(f"The result in {file} was found without an edit. Load it without, or pass it to `discover`.")
    return result


def _printable(value: Any) -> Any:
    """`value` with no control character in any text, since a file from elsewhere is shown in the terminal."""
    if isinstance(value, dict):
        return {printable(key): _printable(entry) for key, entry in value.items()}
    if isinstance(value, list) and not {float, int, type(None)}.issuperset(map(type, value)):
        return [_printable(entry) for entry in value]
    return printable(value) if isinstance(value, str) else value


def _restore(document: Mapping[str, Any], edit: Edit | None) -> Analysis | FieldAnalysis:
    if "checksum" in document and document["checksum"] != _checksum(document):
        raise ValueError("it was changed after it was saved (without the key `checksum`, it is read as it stands)")
    document = _printable(document)
    earlier, origin = document["format_version"] < FORMAT, dict(document["provenance"])
    origin["versions"], origin["data_sha256"] = dict(origin["versions"]), str(origin["data_sha256"])
    if "space" in document:
        own = codec.read(document["stored"], StoredField, "stored")
        check_field(own)
        settings, holdout = dict(origin["settings"]), document.get("holdout")
        field = FieldAnalysis(own.findings, own.data, settings, own.held_out, holdout, origin, edit)
        with np.errstate(all="raise", under="ignore"):
            field_display.as_text(field)
        json.dumps(field_summary.as_dict(field), allow_nan=False)
        return field
    stored = codec.read(migration.in_format_3(document["stored"]) if earlier else document["stored"], Stored, "stored")
    check(stored)
    findings = stored.findings
    if stored.scales is not None:
        findings = replace(findings, problem=weighted_at(findings.problem, findings.point, stored.scales))
    result = Analysis(
        findings,
        stored.data,
        dict(origin["settings"]),
        edit=edit,
        edited=stored.edited,
        held=stored.held_out,
        holdout=document.get("holdout"),
        provenance=origin,
    )
    result = migration.with_adjustments(result) if earlier else result
    # Whatever is inconsistent must fail here, and not at a later call.
    with np.errstate(all="raise", under="ignore"):
        display.as_text(result)
    if "checksum" not in document:  # it may have been edited by hand
        json.dumps(as_dict(result), allow_nan=False)
    return result
