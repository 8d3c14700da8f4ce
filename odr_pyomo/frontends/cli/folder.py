"""`--out DIR`. The folder is finished once it holds `result.json`, which is written last."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from odr_pyomo.errors import InputError
from odr_pyomo.frontends.files import as_path, write_text

if TYPE_CHECKING:
    from odr_pyomo.frontends.result import Discovery

RESULT, STATES, REPORT = "result.json", "states.csv", "report.html"


def check(name: str, force: bool, sources: Sequence[str] = ()) -> None:
    """Refuse a folder that cannot be written, or where a finished result or the data would be lost."""
    from odr_pyomo.frontends.model_file import read_model_file

    folder, data = as_path(name), [Path(source) for source in sources]
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not (name and existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(f"Cannot write to {name!r}: it must be a folder that you may write to. Choose another --out.")
    if (folder / RESULT).exists() and not force:
        raise InputError(f"{folder} holds a finished result. Choose another --out, or add --force to replace it.")
    data += [file for path in data if path.suffix.lower() == ".toml" for file in read_model_file(path).files]
    for target in (folder / file for file in (RESULT, STATES, REPORT) if (folder / file).exists()):
        if not target.is_file() or any(path.exists() and path.samefile(target) for path in data):
            what = "your data" if target.is_file() else "not a file"
            raise InputError(f"--out would replace {target}, which is {what}. Choose another folder.")


def write(result: Discovery, name: str, force: bool) -> None:
    from odr_pyomo.frontends import export, report, store

    folder = as_path(name)
    texts = {STATES: export.states_csv(result), REPORT: report.page(result), RESULT: store.dumps(result)}
    check(name, force)  # another command may have finished there meanwhile
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}. Choose another --out.") from None
    for file, text in texts.items():
        write_text(folder / file, text, overwrite=True)
