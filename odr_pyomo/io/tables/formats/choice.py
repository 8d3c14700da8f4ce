"""Which loader a file needs. Its first bytes count for more than its name: instruments call plain text `.xls`."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from pathlib import Path

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.formats.arrays import load_npy, load_npz
from odr_pyomo.io.tables.formats.delimited import load_text
from odr_pyomo.io.tables.formats.frames import load_parquet
from odr_pyomo.io.tables.formats.matlab import load_mat
from odr_pyomo.io.tables.formats.workbook import load_ods, load_xls, load_xlsx
from odr_pyomo.io.tables.table import ReadOptions, Table, check_bytes

Loader = Callable[[Path, ReadOptions], Table]

_BY_START: dict[bytes, Loader] = {b"\xd0\xcf\x11\xe0": load_xls, b"PAR1\x15": load_parquet, b"\x93NUMPY": load_npy}
_BY_MEMBER: dict[str, Loader] = {"xl/workbook.xml": load_xlsx, "content.xml": load_ods}
_BY_SUFFIX: dict[str, Loader] = {
    ".xlsx": load_xlsx,
    ".xlsm": load_xlsx,
    ".ods": load_ods,
    ".mat": load_mat,
    ".npz": load_npz,
    ".parquet": load_parquet,
}


def load_file(path: Path, options: ReadOptions) -> Table:
    try:
        if path.is_dir():
            raise InputError("This is a directory. Name the data files in it.")
        if not path.stat().st_size:
            raise InputError("The file is empty. Export the data again.")
        loader = _loader(path)
        if loader is None:
            return load_text(path, options)
    except FileNotFoundError:
        raise InputError("There is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}. Check its path and access.") from None
    try:
        return loader(path, options)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except ImportError as error:
        raise InputError(f"Reading it needs {error.name}. Run: pip install 'odr-pyomo[formats]'") from None
    except BaseException as error:  # for a damaged file the libraries raise any type, Rust's panic included
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"It cannot be read as a {path.suffix} file ({reason}). Save it again, or as CSV.") from error


def _loader(path: Path) -> Loader | None:
    with path.open("rb") as file:
        head = file.read(8)
    members = _members(path) if head.startswith(b"PK") else []
    found = [loader for start, loader in _BY_START.items() if head.startswith(start)]
    found += [loader for member, loader in _BY_MEMBER.items() if member in members]
    return found[0] if found else _BY_SUFFIX.get(path.suffix.lower())


def _members(path: Path) -> list[str]:
    """The names in a zip archive, once it is known not to expand too far."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return []
    check_bytes(sum(member.file_size for member in members))
    return [member.filename for member in members]
