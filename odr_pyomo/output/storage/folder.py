"""`--out DIR`. It is finished once it holds `result.json`, which is written last, from a search that ran to its end."""

from __future__ import annotations

import itertools
import json
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from odr_pyomo.errors import InputError
from odr_pyomo.io.files import as_path, write_text
from odr_pyomo.problem.findings import STOPPED_EARLY
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.fields.analysis import FieldAnalysis
from odr_pyomo.results.states import states_csv
from odr_pyomo.solvers.runtime.checkpoints import Checkpoints

log = logging.getLogger("odr_pyomo")

RESULT, STATES, REPORT, CHECKPOINTS = "result.json", "states.csv", "report.html", "checkpoints"
#: It stands in the folder while the files are written, so that those of an interrupted write are known for ours.
WRITING = ".odr-pyomo-writing"


def writable(name: Any, option: str) -> Path:
    """The folder `name`, which exists or can be made. `option` is where the user gave it."""
    if isinstance(name, str | os.PathLike) and os.fspath(name):
        folder = as_path(name)
        existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
        if existing.is_dir() and os.access(existing, os.W_OK | os.X_OK):
            return folder
    raise InputError(
        f"Cannot write to {str(name)!r}: it must be a folder that you may write to. Choose another `{option}`."
    )


def finished(folder: Path) -> bool:
    """A result.json that cannot be read counts as finished, so that it is not replaced unasked."""
    try:
        warnings = json.loads((folder / RESULT).read_bytes())["warnings"]
        return all(warning["code"] != STOPPED_EARLY for warning in warnings)
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return (folder / RESULT).exists()


def foreign(folder: Path) -> list[str]:
    """The files that have the names of ours but belong to no result."""
    if (folder / RESULT).exists() or (folder / WRITING).exists():
        return []
    return [file for file in (STATES, REPORT) if os.path.lexists(folder / file)]


def check(name: str | Path, force: bool, sources: Sequence[str | Path] = ()) -> None:
    """Refuse a folder that cannot be written, or where a finished result or a file of the user's would be lost."""
    from odr_pyomo.io.model_file import read_model_file

    folder, data = writable(name, "--out"), [as_path(source) for source in sources]
    if not force and finished(folder):
        raise InputError(f"{folder} holds a finished result. Choose another --out, or add --force to replace it.")
    data += [file for path in data if path.suffix.lower() == ".toml" for file in read_model_file(path).files]
    for target in (folder / file for file in (RESULT, STATES, REPORT) if (folder / file).exists()):
        if not target.is_file() or any(path.exists() and path.samefile(target) for path in data):
            what = "your data" if target.is_file() else "not a file"
            raise InputError(f"--out would replace {target}, which is {what}. Choose another folder.")
    if not force and (files := foreign(folder)):
        raise InputError(
            f"--out would replace {folder / files[0]}, which belongs to no result. Choose another folder, or add "
            "--force to move it into a subfolder."
        )


def create(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}. Choose another --out.") from None


def set_aside(folder: Path) -> None:
    """Move a finished result, or files with the names of one, into a new subfolder."""
    earlier = next(path for n in itertools.count(1) if not os.path.lexists(path := folder / f"earlier-{n}"))
    create(earlier)
    for file in (STATES, REPORT, RESULT):
        if os.path.lexists(folder / file):
            (folder / file).rename(earlier / file)


def write(result: Analysis | FieldAnalysis, name: str | Path, force: bool) -> None:
    """Write the three files. Only then, and only if the search ran to its end, remove the folder's checkpoints."""
    from odr_pyomo.output.report.page import page
    from odr_pyomo.output.storage import result_file

    folder = as_path(name)
    if result.stopped_early and finished(folder):
        log.warning("%s keeps its finished result, since this search did not finish.", folder)
        return
    if isinstance(result, Analysis):
        texts = {STATES: states_csv(result), REPORT: page(result)}
    else:
        from odr_pyomo.output.report import fields

        texts = {STATES: result.states_csv(), REPORT: fields.page(result)}
    texts[RESULT] = result_file.dumps(result)
    check(name, force)  # another command may have finished there meanwhile
    create(folder)
    if files := foreign(folder):
        log.warning("Moving your %s into a subfolder of %s.", " and ".join(files), folder)
        set_aside(folder)
    write_text(folder / WRITING, "", overwrite=True)
    for file, text in texts.items():
        write_text(folder / file, text, overwrite=True)
    (folder / WRITING).unlink(missing_ok=True)
    if not result.stopped_early:
        Checkpoints(folder / CHECKPOINTS).clear()
