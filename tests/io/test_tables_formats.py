"""Workbooks, array archives and DataFrames."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import read

T = np.array([0, 0.5, 1, 1.5, 2])
X = np.array([[1.234, 30], [2.5, 20], [np.nan, 45], [4, 10], [5, 15]])
FRAME = pd.DataFrame({"t": T, "x": X[:, 0], "y": X[:, 1]})
DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(T, "D")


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


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".xlsx", ".xls", ".csv"])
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


@pytest.mark.parametrize(
    ("source", "message"), [(FRAME[:0], "empty"), (FRAME.assign(y=1j), "real number"), (X, "ndarray")]
)
def test_unusable_sources(source, message):
    with pytest.raises(InputError, match=message):
        read(source)
