"""Workbooks, array archives and DataFrames."""

import datetime as dt
import struct
import zipfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io as scipy_io
from scipy import sparse

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import read
from odr_pyomo.problem.trajectory import Trajectory

T = np.array([0, 0.5, 1, 1.5, 2])
X = np.array([[1.234, 30], [2.5, 20], [np.nan, 45], [4, 10], [5, 15]])
FRAME = pd.DataFrame({"t": T, "x": X[:, 0], "y": X[:, 1]})
DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(T, "D")
savemat = partial(scipy_io.savemat, do_compression=True)  # as MATLAB does


def check(reading, names=("x", "y")):
    (run,) = reading.runs
    assert run.names == names
    assert_allclose(run.t, T)
    assert_array_equal(run.x, X)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(["#N/A" if cell != cell else cell for cell in row])
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (T, None),
        (DATES.to_pydatetime(), None),
        ([dt.timedelta(days=t) for t in T], "days"),
        ([dt.time(9, 0, int(2 * t) * 30 % 60).replace(minute=int(t)) for t in T], "min"),
    ],
)
def test_workbook(tmp_path, times, unit):
    rows = [["Report"], [], [None, "when", "x", "y"], *([None, t, *x] for t, x in zip(times, X, strict=True))]
    check(read(workbook(tmp_path / "book.XLSX", about=[["Made by us"]], data=rows), time_unit=unit))


@pytest.mark.parametrize(
    ("form", "days", "seconds"),
    [
        ("hh:mm", np.arange(22, 27) / 24, np.arange(5) * 3600),
        ("hh:mm", np.arange(22, 27) % 24 / 24, np.arange(5) * 3600),
        ("[h]:mm", np.arange(2, 7) / 24, np.arange(2, 7) * 3600),
        ("[h]:mm:ss", np.arange(-2, 3) / 24, np.arange(-2, 3) * 3600),
        ("mm:ss", np.arange(2, 7) / 1440, np.arange(2, 7) * 60),
        ("hh:mm:ss.000", 0.5 + np.arange(5) * 2e-7 / 86400, np.arange(5) * 2e-7),
        ("yyyy-mm-dd hh:mm:ss.000", 45000 + np.arange(5) * 2e-4 / 86400, np.arange(5) * 2e-4),
    ],
)
def test_workbook_times(tmp_path, form, days, seconds):
    book = openpyxl.Workbook()
    book.active.append(["time", "x", "pump"])
    for row, day in enumerate(days, 2):
        book.active.append([float(day), row / 2, row > 3])
        book.active.cell(row, 1).number_format = form
    book.save(tmp_path / "book.xlsx")
    (run,) = read(tmp_path / "book.xlsx", time_unit="s", named=["pump"]).runs
    assert_allclose(run.t, seconds, rtol=1e-9, atol=1.1e-6 if "y" in form else 1e-10)
    assert run.x[:, 1].tolist() == [0, 0, 1, 1, 1]
    assert run.place(4, "x") == "book.xlsx, row 6, column x"


def test_an_old_excel_file():
    """Written by xlwt, with clock times that pass midnight."""
    check(read(Path(__file__).parents[1] / "data" / "night.xls", time_unit="h"))


def test_an_open_document_sheet(tmp_path):
    def cell(value):
        kind = f'"string"><text:p>{value}</text:p' if isinstance(value, str) else f'"float" office:value="{value}"/'
        closing = "</table:table-cell>" if isinstance(value, str) else ""
        return f"<table:table-cell office:value-type={kind}>{closing}" if value == value else "<table:table-cell/>"

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ["txy", *FRAME.values])
    with zipfile.ZipFile(tmp_path / "data.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    check(read(tmp_path / "data.ods"))


def test_the_contents_count_for_more_than_the_name(tmp_path):
    FRAME.to_csv(tmp_path / "export.xls", sep="\t", index=False)
    check(read(tmp_path / "export.xls"))
    check(read(workbook(tmp_path / "book.csv", data=[["t", "x", "y"], *FRAME.to_numpy().tolist()])))


@pytest.mark.parametrize("frame", [FRAME, FRAME[["x", "y"]].set_axis(DATES.tz_localize("UTC"))])
def test_parquet(tmp_path, frame):
    pytest.importorskip("pyarrow")
    frame.to_parquet(tmp_path / "data.parquet")
    check(read(tmp_path / "data.parquet"))


def save_hdf5(path, variables):
    """As MATLAB 7.3 lays out matrices, text, cells (object arrays) and structure arrays (lists)."""
    h5py = pytest.importorskip("h5py")

    def references(items):
        group = file.require_group("#refs#")
        grid = np.atleast_2d(items if isinstance(items, np.ndarray) else cell_array(*items)).T
        return np.array([[put(group, str(len(group)), item).ref for item in row] for row in grid], h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, dict | list):
            node, kind = group.create_group(name), "struct"
            for field in value if isinstance(value, dict) else ():
                put(node, field, value[field])
            for field in value[0] if isinstance(value, list) else ():
                node[field] = references([element[field] for element in value])
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        elif value.dtype.kind == "O":
            node, kind = group.create_dataset(name, data=references(value)), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value.T)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def cell_array(*items):
    array = np.empty(len(items), dtype=object)
    array[:] = [*items]
    return array


@pytest.mark.parametrize("save", [savemat, save_hdf5])
@pytest.mark.parametrize(
    "variables",
    [
        {"t": cell_array(T, T[:4]), "u": cell_array(X, 2 * X[:4])},
        {"data": [{"t": T, "u": X, "note": "first"}, {"t": T[:4], "u": 2 * X[:4], "note": "second"}]},
        {"all": {"a": {"t": T, "u": X}, "b": {"t": T[:4], "u": 2 * X[:4]}}},
    ],
)
def test_runs_in_matlab_files(tmp_path, save, variables):
    save(tmp_path / "data.mat", {**variables, "names": cell_array("x", "y")})
    first, second = read(tmp_path / "data.mat").runs
    assert first.names == ("x", "y")
    assert_array_equal(first.x, X)
    assert_array_equal(np.c_[second.t, second.x], np.c_[T, 2 * X][:4])


@pytest.mark.parametrize("save", [savemat, save_hdf5])
@pytest.mark.parametrize("structures", [False, True])
def test_a_grid_of_cells_is_counted_by_columns(tmp_path, save, structures):
    grid = np.empty((2, 3), dtype=object)
    for row, column in np.ndindex(2, 3):
        series = (1 + row + 2 * column) * X  # MATLAB's u{k}
        grid[row, column] = {"u": series} if structures else series
    save(tmp_path / "data.mat", {"t": T, "u": grid})
    runs = read(tmp_path / "data.mat").runs
    assert [run.name for run in runs] == list("123456")
    assert_array_equal([run.x for run in runs], [k * X for k in range(1, 7)])


def element(kind, contents):
    return struct.pack("<II", kind, len(contents)) + contents + bytes(-len(contents) % 8)


def matlab_string(name):
    """What version 7 stores for a string: its class, and a reference to text that is kept elsewhere in the file."""
    reference = [
        struct.pack("<II", 13, 0),
        struct.pack("<ii", 6, 1),
        b"",
        struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1),
    ]
    parts = [element(6, struct.pack("<II", 17, 0)), *(element(1, text) for text in (name, b"MCOS", b"string"))]
    return element(14, b"".join([*parts, element(14, b"".join(map(element, (6, 5, 1, 6), reference)))]))


@pytest.mark.parametrize("name", [b"note", b"names"])
def test_a_matlab_string_is_passed_over(tmp_path, name):
    savemat(path := tmp_path / "data.mat", {name: FRAME[name].to_numpy() for name in FRAME})
    whole, packed = path.read_bytes(), zlib.compress(matlab_string(name))
    path.write_bytes(whole[:128] + struct.pack("<II", 15, len(packed)) + packed + whole[128:])
    check(reading := read(path))
    assert "(not a series)" in reading.summary


def test_a_matlab_file_of_version_4(tmp_path):
    scipy_io.savemat(tmp_path / "data.mat", {name: FRAME[name].to_numpy() for name in FRAME}, format="4")
    check(read(tmp_path / "data.mat"))


def test_a_large_sparse_matrix_is_passed_over(tmp_path):
    savemat(tmp_path / "data.mat", {**{name: FRAME[name].to_numpy() for name in FRAME}, "K": sparse.eye(30_000)})
    check(reading := read(tmp_path / "data.mat"))
    assert "K (not a series)" in reading.summary


def test_a_byte_that_would_crash_scipy(tmp_path):
    savemat(path := tmp_path / "data.mat", {"t": T, "x": X[:, 0], "y": X[:, 1]}, do_compression=False)
    check(read(path))
    whole = bytearray(path.read_bytes())
    whole[whole.index(b"\x09\0\0\0\x28\0\0\0")] = 8  # the type of the first array, made one that does not exist
    path.write_bytes(whole)
    with pytest.raises(InputError, match="cannot be read"):
        read(path)


def test_times_in_months(tmp_path):
    np.savez(tmp_path / "dates.npz", t=np.arange("2024-01", "2024-06", dtype="datetime64[M]"), u=X)
    np.savez(tmp_path / "spans.npz", t=np.arange(5).astype("timedelta64[M]"), u=X)
    assert read(tmp_path / "dates.npz").runs[0].t.tolist() == [0, 31, 60, 91, 121]
    (run,) = read(tmp_path / "spans.npz").runs
    assert (run.t.tolist(), run.time_unit) == ([0, 1, 2, 3, 4], "months")


def test_complex_and_masked_values(tmp_path):
    z = X[:, 0] + 1j * X[:, 1]
    np.savez(tmp_path / "data.npz", t=T, z=z)
    masked = np.ma.array(np.nan_to_num(z), mask=np.isnan(z))
    frame = pd.DataFrame({"t": T, "z": z})
    for run in (*read(tmp_path / "data.npz").runs, *read(frame).runs, Trajectory(T, masked, ["z"])):
        assert run.names == ("z_re", "z_im")
        assert_array_equal(run.x, np.where(np.isnan(z)[:, None], np.nan, X))


def test_several_sheets(tmp_path):
    rows = [["t", "x", "y"], *FRAME.to_numpy().tolist()]
    path = workbook(tmp_path / "book.xlsx", first=[*rows, [3, "oops", 1]], second=rows)
    check(read(path, sheet="second"))
    for sheet, message in ((None, "`sheet`"), ("secnd", "Did you mean"), ("first", "Row 7, column 'x'")):
        with pytest.raises(InputError, match=message):
            read(path, sheet=sheet)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"x": X[:, 0], "y": X[:, 1:], "t": T, "gain": 2.0}, ("x", "y")),
        ({"t": T, "u": X.T}, ("u1", "u2")),
        ({"t": T, "u": X, "names": np.array(["hare", "fox"])}, ("hare", "fox")),
        ({"data": FRAME.to_numpy()}, ("x1", "x2")),
        ({"data": FRAME.to_records(index=False)}, ("x", "y")),
    ],
)
def test_archives(tmp_path, suffix, variables, names):
    path = tmp_path / f"data{suffix}"
    if suffix == ".npz":
        np.savez(path, **variables)
    else:
        records = isinstance(variables.get("data"), np.recarray)
        savemat(path, {"data": {name: FRAME[name].to_numpy() for name in FRAME}} if records else variables)
    check(read(path), names)


def test_pickles_are_refused(tmp_path):
    np.savez(tmp_path / "data.npz", t=T, x=np.array([{}] * 5))
    with pytest.raises(InputError, match="'x' cannot be loaded"):
        read(tmp_path / "data.npz")


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".xlsx", ".xls", ".ods", ".csv"])
def test_damaged_files(tmp_path, suffix):
    (path := tmp_path / f"data{suffix}").write_bytes(np.random.default_rng(0).bytes(2000))
    with pytest.raises(InputError, match=f"data{suffix}: .*CSV"):
        read(path)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("t"),
        FRAME.set_index("t", drop=False),
        FRAME.set_index("t").rename_axis(None),
        FRAME.set_axis([7, 3, 9, 1, 4]),
        FRAME.reset_index(),
        FRAME.convert_dtypes(),
        FRAME.astype(str),
        FRAME.assign(note="fine"),
        FRAME[["x", "y"]].set_axis(DATES),
        FRAME.assign(t=DATES.tz_localize("Asia/Tokyo")),
    ],
)
def test_frames(frame):
    before = frame.copy()
    check(read(frame))
    pd.testing.assert_frame_equal(frame, before)


def test_runs_in_an_index():
    frame = pd.concat({"a": FRAME.set_index("t"), "b": FRAME.set_index("t")}, names=["flask"])
    assert [run.name for run in read(frame).runs] == ["a", "b"]


def test_row_numbers_are_time_only_on_request():
    frame = FRAME[["y", "x"]]
    with pytest.raises(InputError, match="`time`"):
        read(frame)
    assert read(frame, time="index").runs[0].t.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("source", "message"), [(FRAME[:0], "empty"), (X, "ndarray")])
def test_unusable_sources(source, message):
    with pytest.raises(InputError, match=message):
        read(source)
