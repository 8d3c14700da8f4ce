"""MATLAB files. A cell array or a structure array holds one run in each of its elements."""

from __future__ import annotations

import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from odr_pyomo.io.tables.formats.arrays import from_arrays, from_runs
from odr_pyomo.io.tables.table import ReadOptions, Table, check_bytes

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def load_mat(path: Path, options: ReadOptions) -> Table:
    from scipy.io.matlab import matfile_version

    version = matfile_version(path)[0]
    variables = _load_hdf5(path) if version == 2 else _load_classic(path, version)
    runs = _runs(variables)
    return from_runs(runs, options) if runs else from_arrays(variables, options)


def _load_classic(path: Path, version: int) -> dict[str, Any]:
    """A file of version 7 or earlier. A sparse matrix is no series, and its shape says nothing of its size."""
    from scipy.io.matlab import loadmat, varmats_from_mat, whosmat

    shapes: dict[str, tuple[int, ...] | None] = {}
    with path.open("rb") as file:
        for name, part in varmats_from_mat(file) if version == 1 else [("", file)]:
            try:
                shapes |= {own: None if kind == "sparse" else shape for own, shape, kind in whosmat(part)}
            except TypeError:  # an object, such as a string, has no shape
                shapes[name] = None
    dense = {name: shape for name, shape in shapes.items() if shape is not None and not name.startswith("__")}
    check_bytes(sum(8 * math.prod(shape) for shape in dense.values()))
    _try_apart(path)
    loaded = loadmat(path, squeeze_me=True, struct_as_record=False, variable_names=list(dense)) if dense else {}
    return {name: _plain(loaded.get(name)) for name in shapes if not name.startswith("__")}


def _plain(value: Any) -> Any:
    """A structure as a dictionary, cells as a list in MATLAB's order, which is by columns, and an object as None."""
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, mat_struct

    if isinstance(value, MatlabFunction | MatlabObject | MatlabOpaque):
        return None
    if isinstance(value, mat_struct):
        return {name: _plain(field) for name, field in vars(value).items() if not name.startswith("_")}
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return _cells([_plain(item) for item in value.ravel(order="F")])
    return value


def _cells(items: list[Any]) -> Any:
    return np.array(items) if all(isinstance(item, str) for item in items) else items


def _try_apart(path: Path) -> None:
    """One wrong byte can crash SciPy's reader. Compression has checksums, so only other files are tried first."""
    with path.open("rb") as file:
        if file.read(132)[128:] in (b"\x0f\0\0\0", b"\0\0\0\x0f") or not sys.executable:
            return
    script = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1])"
    status = subprocess.run([sys.executable, "-P", "-c", script, path.absolute()], capture_output=True).returncode
    if status not in (0, 1):  # an exception is raised again, with its message, when the file is read here
        raise ValueError("it is damaged")


def _runs(variables: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The variables of each run, by its name. What stands outside the cells, such as a time vector, is shared."""
    structures = {name: value for name, value in variables.items() if isinstance(value, dict)}
    rest = {name: value for name, value in variables.items() if name not in structures}
    alike = len({frozenset(value) for value in structures.values()}) == 1
    if len(structures) > 1 and alike and all(any(map(_is_series, s.values())) for s in structures.values()):
        return {name: {**rest, name: value} for name, value in structures.items()}
    cells = {name: elements for name, value in rest.items() if (elements := _elements(value))}
    if not cells:
        inner = next(filter(None, map(_runs, structures.values())), {})
        return {name: {**rest, **run} for name, run in inner.items()}
    # Cells of settings may stand beside those of the record, which are the largest.
    count = len(max(cells.values(), key=_size))
    cells = {name: elements for name, elements in cells.items() if len(elements) == count}
    if max(map(_size, (element for each in cells.values() for element in each))) < max(map(_length, rest.values())):
        return {}
    return {str(k + 1): {**variables, **{name: each[k] for name, each in cells.items()}} for k in range(count)}


def _is_series(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 2


def _length(value: Any) -> int:
    return max(value.shape) if _is_series(value) else 0


def _size(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_size, value.values() if isinstance(value, dict) else value))
    return value.size if _is_series(value) else 0


def _elements(value: Any) -> list[Any]:
    """The elements of a cell or structure array, if each holds a series."""
    return value if isinstance(value, list) and all(map(_size, value)) else []


def _load_hdf5(path: Path) -> dict[str, Any]:
    """A file of version 7.3, in the form of `_plain`."""
    import h5py

    total = 0

    def array(node: Any) -> Any:
        nonlocal total
        check_bytes(total := total + 8 * node.size + 10_000)  # each counts, since cells can refer to one another
        return np.asarray(node[()]).T  # MATLAB stores by columns

    def members(group: Any) -> dict[str, Any]:
        inside = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
        return {name: group[name] for name in inside if not name.startswith("#")}

    def value(node: Any) -> Any:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(node, h5py.Group):
            if kind != "struct":
                return None
            fields = members(node)
            contents = {name: value(field) for name, field in fields.items()}
            # The fields of a structure array are lists of references, with no class of their own.
            if fields and not any("MATLAB_class" in field.attrs for field in fields.values()):
                each = [dict(zip(contents, row, strict=True)) for row in zip(*contents.values(), strict=True)]
                return each[0] if len(each) == 1 else each
            return contents
        if node.attrs.get("MATLAB_empty", 0) or node.external or node.is_virtual:
            return None
        if h5py.check_ref_dtype(node.dtype):
            return _cells([value(file[reference]) for reference in array(node).ravel(order="F")])
        if kind == "char":
            rows = ["".join(map(chr, row)) for row in np.atleast_2d(array(node))]
            return rows[0] if len(rows) == 1 else np.array(rows)
        if kind not in _NUMERIC:
            return None
        values = array(node)
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    with h5py.File(path, "r") as file:
        return {name: value(node) for name, node in members(file).items()}
