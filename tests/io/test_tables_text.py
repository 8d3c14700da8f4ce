"""Delimited text as people save it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import layout, read, table

T = [0.0, 0.5, 1.0, 1.5, 2.0]
X = [[1.25, 30], [2.5, 20], [-3.75, 45], [4, 10], [1234.5, 15]]
BODY = "0,1.25,30\n0.5,2.5,20\n1,-3.75,45\n1.5,4,10\n2,1234.5,15\n"
CLEAN = "t,x,y\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each(form, text=CLEAN, start=0):
    return "".join(form.format(line, k=k) + "\n" for k, line in enumerate(text.splitlines(), start))


@pytest.fixture(params=[2, layout.BLOCK_ROWS])
def load(request, tmp_path, monkeypatch):
    """Read a text in one block of rows, and again in several."""
    monkeypatch.setattr(layout, "BLOCK_ROWS", request.param)

    def load(text, encoding="utf-8", **options):
        path = tmp_path / "data.csv"
        path.write_bytes(text.encode(encoding))
        return read(path, **options)

    return load


SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": each("  {}", CLEAN.replace(",", "   ")),
    "stray spaces": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "grouped digits": CLEAN.replace("1234.5", '"1,234.5"'),
    "grouped by points": EUROPEAN.replace("1234,5", "1.234,5"),
    "grouped by spaces": EUROPEAN.replace("1234,5", "1\u202f234,5"),
    "minus sign and exponents": CLEAN.replace("-3.75", "−3.75").replace("45", "4.5D+01"),
    "quoted": each('"{}"', CLEAN.replace(",", '","')),
    "comments": '# a 5" probe, 3, 4\n' + CLEAN.replace("1.5,", "# paused, then, went, on\n1.5,") + "# end\n",
    "short comment": CLEAN.replace("1.5,", "# paused\n1.5,"),
    "commented header": "# made by savetxt\n# " + CLEAN.replace(",", " "),
    "title": "Growth,,\nRate,100\nDate,2024-01-31\n\n" + CLEAN,
    "groups": "Clock,Animals,Animals\n" + CLEAN,
    "merged header": "t,Animals,Animals\n,x,y\n" + BODY,
    "units": "t,x,y\ns,mg/L,furlongs\n" + BODY,
    "no units": "t,x,y\n-,-,-\n" + BODY,
    "sep line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("1.5,", "\n,,\n   \n1.5,") + ",,\n\n",
    "trailing separator": each("{},"),
    "trailing separator in the data": "t,x,y\n" + each("{},", BODY),
    "totals": CLEAN + "Total,1238.5,120\nExported by a logger\n",
    "pandas index": ",t,x,y\n" + each("{k},{}", BODY),
    "named index": "Row,t,x,y\n" + each("{k},{}", BODY, 1),
    "hash index": "#,t,x,y\n" + each("{k},{}", BODY, 1),
    "R row names": '"t" "x" "y"\n' + each('"{k}" {}', BODY.replace(",", " "), 1),
    "notes": "t,x,y,what\n" + BODY.replace("20\n", '20,"fed, then\nweighed"\n'),
    "flags": "t,x,y,ok\n" + each("{},True", BODY),
    "unit in each cell": "t,x,y\n" + each("{} mg", BODY),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_read_like_the_clean_file(load, variant):
    (run,) = load(SAME[variant]).runs
    assert (run.name, run.time_name, run.names) == ("data", "t", ("x", "y"))
    assert_array_equal(run.t, T)
    assert_array_equal(run.x, X)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load, encoding):
    (run,) = load("Time (min),Temp (°C),µ\n" + BODY, encoding).runs
    assert (run.names, run.time_unit) == (("Temp (°C)", "µ"), "minutes")
    assert_array_equal(run.x, X)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(tmp_path, encoding):
    rows = "".join(f"{'A' * 40},{k},{k % 7}.5\n" for k in range(25_000))
    (path := tmp_path / "data.csv").write_bytes(f"run,t,x\n{rows}Süd,0,1\nSüd,1,2\nSüd,2,4\n".encode(encoding))
    assert read(path).runs[1].name == "Süd"


def test_a_file_that_ends_within_a_character_is_refused(tmp_path):
    (path := tmp_path / "data.csv").write_bytes(CLEAN.encode("utf-16")[:-3])
    with pytest.raises(InputError, match="not text"):
        read(path)


def test_labels_keep_their_spelling(load):
    rows = "".join(f"{name},{k},{k}.5\n" for name in ("007", "1.1", "1.10") for k in range(4))
    assert [run.name for run in load("run,t,x\n" + rows, run="run").runs] == ["007", "1.1", "1.10"]


@pytest.mark.parametrize("header", ["", "A title\n", "0,1,2\n"])
def test_columns_without_names(load, header):
    (run,) = load(header + BODY.replace("0,", "0.0,", 1)).runs
    assert run.names == ("x1", "x2")
    assert_array_equal(run.t, T)


def test_numbers_as_names(load):
    assert load("time,340,450\n" + BODY).runs[0].names == ("340", "450")


@pytest.mark.parametrize("gap", ["", " ", "NA", "#N/A", "n/a", "NaN", "-", "#DIV/0!", "-NaN", "-1.#IND", "1.#QNAN0"])
def test_gaps(load, gap):
    reading = load(CLEAN.replace("1.25", gap).replace(",20", f",{gap}"))
    assert np.argwhere(np.isnan(reading.runs[0].x)).tolist() == [[0, 0], [1, 1]]
    assert "2 empty" in reading.summary


@pytest.mark.parametrize("text", ["t,x,y\n0,<0.1,3\n1,2,> 50\n2,BLQ,4.5\n3,ND,ALQ\n4,,1\n5,7,≤2\n"])
@pytest.mark.parametrize("european", [False, True])
def test_values_beyond_a_limit(load, text, european):
    reading = load(text.replace(",", ";").replace(".", ",") if european else text)
    (run,), nan, inf = reading.runs, np.nan, np.inf
    assert_array_equal(run.x.T, [[nan, 2, nan, nan, nan, 7], [3, nan, 4.5, nan, 1, nan]])
    assert_array_equal(run.limits("x"), [[0.1, nan, inf, inf, nan, nan], [nan] * 6])
    assert_array_equal(run.limits("y"), [[nan] * 5 + [2], [nan, 50, nan, -inf, nan, nan]])
    assert "6 value(s) beyond a limit; 1 empty" in reading.summary


def test_a_value_knows_its_line(load):
    (run,) = load("A title\n" + SAME["notes"].replace("1.5,", "\n# paused\n1.5,")).runs
    assert run.lines.tolist() == [3, 4, 6, 9, 10]
    assert run.take([3, 4]).place(0, "y") == "data.csv, line 9, column y"


def test_leading_zeros_cost_no_digits(load):
    assert load(CLEAN.replace("1.25", "0.0000000000000048679")).runs[0].x[0, 0] == 4.8679e-15


def test_complex_text_is_two_columns(load):
    (run,) = load("t,z\n0,1+2j\n1,(1.5-2e-1j)\n2,3 - 4i\n3,\n4,5\n").runs
    assert run.names == ("z_re", "z_im")
    assert_array_equal(run.x.T, [[1, 1.5, 3, np.nan, 5], [2, -0.2, -4, np.nan, 0]])


def test_flags_are_read_on_request(load):
    text = "t,x,pump\n0,1.5,TRUE\n1,2,FALSE\n2,1,FALSE\n3,4,TRUE\n"
    assert load(text, named=["pump"]).runs[0].x[:, 1].tolist() == [1, 0, 0, 1]


def test_today_is_no_date(load):
    with pytest.raises(InputError, match=r"Line 4.*'today'"):
        load("date,x\n2024-01-01,1\n2024-01-02,2\ntoday,3\n2024-01-04,5\n")


@pytest.mark.parametrize("date", ["2024-01-31T", "31/01/2024 ", "2024-01-31,"])
def test_nanoseconds_stay_apart(load, date):
    header = "date,time,x" if "," in date else "date,x"
    (run,) = load(header + "".join(f"\n{date}10:00:00.000000{k}50,{k}.5" for k in range(4)), time_unit="ns").runs
    assert_allclose(run.t, [0, 100, 200, 300])
    assert run.time_origin == "2024-01-31T10:00:00.000000050"


def test_control_characters_do_not_reach_the_terminal(load):
    reading = load("# a remark\n" * 20 + CLEAN.replace("x", "x\x1b[2J").replace("y", '"y\r\n(m)"'))
    assert reading.runs[0].names == ("x?[2J", "y (m)") and reading.summary.isprintable()
    with pytest.raises(InputError) as caught:
        load(CLEAN, columns=["\x1b]0;title\x07"])
    assert str(caught.value).isprintable()


def test_percentages_are_fractions(load):
    assert_allclose(load("t,x,y\n" + each("{}%", BODY)).runs[0].x[:, 1], [0.3, 0.2, 0.45, 0.1, 0.15])


@pytest.mark.parametrize("cell", ["1.234", "1,234"])
def test_an_ambiguous_mark_needs_the_option(load, cell):
    text = f"t;x\n0;987\n1;{cell}\n2;990\n"
    with pytest.raises(InputError, match=r"Line 3.*`decimal`"):
        load(text)
    values = {mark: load(text, decimal=mark).runs[0].x[1, 0] for mark in ".,"}
    assert values.pop(cell[1]) == 1.234
    assert list(values.values()) == [1234]


def test_wanted_columns(load):
    text = "Time (s),Temp (°C),y,junk\n" + each("{},{k}x", BODY).replace("2x", "2")
    reading = load(text, time="Time_s", columns=["Temp_C", "absent"])
    assert reading.runs[0].names == ("Temp (°C)",)
    assert reading.summary == (
        "data.csv: 5 rows; time Time (s) in seconds; columns Temp (°C); ignored y (not used), junk (not used)"
    )


REFUSED = [
    ("", "empty"),
    ("t,x,y\n", "no rows of numbers"),
    ("PK\x03\x04\x00\x00junk", "not text"),
    (CLEAN.replace("-3.75", "oops"), "Line 4, column 'x': 'oops' is not a number"),
    (CLEAN.replace("0.5,", "<0.5,"), "Line 3, column 't': '<0.5'"),
    (CLEAN.replace("1.25", "<1.2.5"), "Line 2, column 'x': '<1.2.5'"),
    (CLEAN.replace("-3.75", "-1.#INF"), "Line 4, column 'x'.*infinite"),
    (CLEAN.replace("0,1.25", "start,1.25"), "Line 2, column 't': 'start'"),
    (BODY.replace("1.25", "oops"), "Line 1, column 'x1'"),
    (CLEAN.replace("-3.75", "inf"), "Line 4, column 'x'.*infinite"),
    (CLEAN.replace("-3.75", "3 kg"), "Line 4, column 'x'"),
    (CLEAN.replace("-3.75", '"3,75"'), "Line 4.*`decimal`"),
    (CLEAN.replace("-3.75", "3,75"), "Line 4 has 4 field"),
    (CLEAN.replace("-3.75,", ""), "Line 4 has 2 field"),
    (CLEAN.replace("-3.75,", "").replace(",", " "), "Line 4 has 2 field"),
    (CLEAN.replace("-3.75", '"3'), "Line 4.*quote"),
    (CLEAN.replace("1,-3", "\n,-3"), "Line 5, column 't'.*time"),
    (CLEAN + BODY, "several runs"),
    ("t,x,x\n" + BODY, "Two columns are named 'x'"),
    ("t\n1\n2\n3\n", "no column of numbers"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_faults_name_the_file_and_the_cause(load, text, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        load(text)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="directory"):
        read(tmp_path)


def test_limits(load, monkeypatch):
    with pytest.raises(InputError, match="limit of 200"):
        load("".join(f"{k / 2}" + ",1" * 201 + "\n" for k in range(5)))
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        load(CLEAN)


def test_a_long_file_with_late_surprises(load):
    body = each("{k};1,5;2", "-\n" * 3000)
    assert load("t;x;y\n" + body + "  \n3000; NA; 7,25\nTotal;1;2\n").runs[0].x[-1, 1] == 7.25
    with pytest.raises(InputError, match="Line 3003, column 'y': 'oops'"):
        load("t;x;y\n" + body + "\n3000;1;oops\n")


def test_a_small_file_needs_no_pandas(tmp_path):
    (path := tmp_path / "data.csv").write_text("# counts\n" + CLEAN.replace(",", ", "))
    script = "import sys; from odr_pyomo.io.tables import read; read(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, path], text=True).split()
    assert not {"pandas", "openpyxl", "scipy.io"} & set(modules)


def test_the_lynx_and_hare_file():
    path = Path(__file__).parents[3] / "shared" / "data" / "lynx_hare.csv"
    if not path.exists():
        pytest.skip("../shared/data is absent")
    (run,) = read(path).runs
    assert (run.names, run.time_unit, run.t[0], *run.x[0]) == (("Lynx", "Hare"), "years", 1900, 4, 30)
