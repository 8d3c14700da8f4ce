"""Finding the time and the runs."""

import pytest
from numpy.testing import assert_allclose

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import read


@pytest.fixture
def load(tmp_path):
    """Read a file with the given leading columns, one row between bars, and a last column x."""

    def load(header, rows, **options):
        lines = [f"{row};{k * k % 7}.5" for k, row in enumerate(rows.split("|"))]
        (path := tmp_path / "data.csv").write_text("\n".join([f"{header};x", *lines]))
        return read(path, **options)

    return load


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("when", "2024-01-30|2024-01-31|2024-02-02"),
        ("when", "2024/1/30|2024/1/31|2024/2/2"),
        ("when", "30/01/2024|31/01/2024|02/02/2024"),
        ("when", "1/30/2024|1/31/2024|2/2/2024"),
        ("when", "1/30/24 12:00 AM|1/31/24 12:00 AM|2/2/24 12:00 AM"),
        ("when", "30.01.24|31.01.24 00:00|02.02.24 00:00:00"),
        ("when", "30 Jan 2024|31-JAN-24|February 2, 2024"),
        ("when", "2024-01-30T01:00+01:00|2024-01-31T02:00+02:00|2024-02-02T00:00Z"),
        ("date", "20240130|20240131|20240202"),
        ("date", "45321|45322|45324"),
        ("Year;Month;Day", "2024;1;30|2024;1;31|2024;2;2"),
        ("date;day", "2024-01-30;1|2024-01-31;2|2024-02-02;4"),
    ],
)
def test_dates_become_days(load, header, rows):
    (run,) = load(header, rows).runs
    assert (run.t.tolist(), run.names) == ([0, 1, 3], ("x",))
    assert (run.time_unit, run.time_origin) == ("days", "2024-01-30")


def test_day_or_month_first(load):
    rows = "01/02/2024|01/03/2024|01/04/2024"
    with pytest.raises(InputError, match=r"Line 2.*2024-02-01 or 2024-01-02.*`day_first`"):
        load("date", rows)
    assert load("date", rows, day_first=True).runs[0].t.tolist() == [0, 29, 60]
    assert load("date", rows, day_first=False).runs[0].t.tolist() == [0, 1, 2]


def test_unit_and_origin(load):
    (run,) = load("date", "2024-01-03|2024-01-02", time_unit="h", time_origin="2024-01-01T12:00").runs
    assert (run.t.tolist(), run.time_unit, run.time_origin) == ([36, 12], "hours", "2024-01-01T12:00:00")


@pytest.mark.parametrize(
    ("header", "rows", "options", "t", "unit"),
    [
        ("clock", "10:00:00|10:00:01.5|10:01:00", {}, [0, 1.5, 60], "seconds"),
        ("clock", "11:30 AM|12:00 PM|1:00 PM", {}, [0, 30, 90], "minutes"),
        ("clock", "21:00|23:00|01:00|03:00", {}, [0, 2, 4, 6], "hours"),
        ("time (mm:ss)", "00:00|00:30|01:00", {}, [0, 30, 60], "seconds"),
        ("Date;Time", "2024-01-01;12:00|2024-01-01;18:00|2024-01-02;12:00", {}, [0, 0.25, 1], "days"),
        ("date;hour", "2024-01-01;12|2024-01-01;18|2024-01-02;12", {}, [0, 0.25, 1], "days"),
        ("t_min", "0|90|30", {"time_unit": "h"}, [0, 1.5, 0.5], "hours"),
        ("t", "0 min|5 min|15 min", {}, [0, 5, 15], "minutes"),
        ("time (s);time (min)", "0;0|60;1|180;3", {}, [0, 60, 180], "seconds"),
        ("age", "1|2.5|2.5|7", {}, [1, 2.5, 2.5, 7], None),
        ("n", "0|2|4|6|10|12|14", {}, [0, 2, 4, 6, 10, 12, 14], None),
        ("n", "0|0|5|5|10|10", {}, [0, 0, 5, 5, 10, 10], None),
        ("n", "0|5|10|15|30|45|60|120", {}, [0, 5, 10, 15, 30, 45, 60, 120], None),
        ("after (h)", "0|1.3|7", {}, [0, 1.3, 7], "hours"),
        ("time", "-0:30:00|0:00:00|2:00:00", {}, [-30, 0, 120], "minutes"),
        ("time", "2:00:00|12:00:00|26:00:00", {}, [2, 12, 26], "hours"),
        ("elapsed", "2:00:00|4:00:00|8:00:00", {}, [2, 4, 8], "hours"),
        ("index;age", "0;10|1;20|2;30", {}, [10, 20, 30], None),
        ("index", "0|1|2", {"time": "index"}, [0, 1, 2], None),
    ],
)
def test_clocks(load, header, rows, options, t, unit):
    (run,) = load(header, rows, **options).runs
    assert_allclose(run.t, t)
    assert (run.time_unit, run.names) == (unit, ("x",))


def test_temperatures_are_not_time(load):
    (run,) = load("T;T_min;Tout;t", "280;1;5;0|290;2;6;1|300;3;7;2").runs
    assert (run.time_name, run.names) == ("t", ("T", "T_min", "Tout", "x"))


@pytest.mark.parametrize(
    ("header", "rows", "options", "message"),
    [
        ("a", "3|1|2", {}, "`time`"),
        ("prey", "0.31|0.5|1.27|1.3|2.9|3.4", {}, "neither its name nor its spacing.*`time`"),
        ("cells", "1|2|2|2|3|4|4|5|6|6|6|6", {}, "neither its name nor its spacing"),
        ("index", "0|1|2", {}, "`time`"),
        (";cells", "0;1|1;3|2;9", {}, "`time`"),
        ("n;age", "1;0.1|2;0.2|3;0.4", {}, "`time`"),
        ("Chick;age", "1;2|1;5|1;9|2;2|2;5|2;9|3;2|3;5|3;9", {}, "'Chick' or 'age' could be the time.*--time"),
        ("Core;z", "1;2|1;5|1;9|2;3|2;5|2;8|3;1|3;4|3;9", {}, "'Core' or 'z' could be the time"),
        ("depth;age", "10;0.4|20;1.9|30;2.2|40;7", {}, "'depth' or 'age' could be the time"),
        ("Chick;t", "1;0|1;1|1;2|2;0.1|2;1.2|2;2.1", {}, 'differ in .Chick.*--run "Chick"'),
        ("t;dose", "0;0.5|0;2|1;0.5|1;2|2;0.5|2;2", {}, 'differ in .dose.*--run "dose"'),
        ("pot;leaf;t", "|".join(f"{p};{k};{t}" for p in "ab" for k in (1, 2) for t in range(3)), {}, '"pot,leaf"'),
        ("run;t;weight", "1;0;70|1;1;|1;2;70|2;0;55|2;1;55|2;2;55", {}, "'weight' does not change.*`inputs`"),
        ("t;valve", "|".join(f"{k};{k // 6}" for k in range(12)), {}, "'valve' is only 0 or 1.*`inputs`"),
        ("day;hour", "1;0|1;12|2;0", {}, "`time`"),
        ("t", "0|1|2", {"time": "tt"}, "Did you mean 't'"),
        ("t", "0|1|2", {"time_unit": "moons"}, "`time_unit`"),
        ("t", "0|1|2", {"decimal": ";"}, "`decimal`"),
        ("date", "2024-01-30|2024-01-31", {"time_origin": "soon"}, "`time_origin`"),
        ("date", "2024-01-30|2024-02-31|2024-03-01", {}, "Line 3.*not a date"),
        ("date", "24-01-05|24-01-06|24-01-07", {}, "year"),
        ("date", "30/12/68|31/12/68|01/01/69", {}, "century"),
        ("clock", "22:00|23:00|08:00|09:00", {}, "Line 4.*later day"),
        ("run;t", "a;0|a;1|;2|b;0|b;1|b;2", {}, "Line 4.*labels no run"),
    ],
)
def test_doubt_is_refused(load, header, rows, options, message):
    with pytest.raises(InputError, match=message):
        load(header, rows, **options)


@pytest.mark.parametrize(
    ("header", "rows", "options", "names"),
    [
        ("run;t", "1;0|1;1|1;2|2;0|2;1|2;2", {}, ["1", "2"]),
        ("run;age", "b;0|;1|;2|a;0|;1|;2", {}, ["b", "a"]),
        ("t;flask", "0;A|0;B|1;A|1;B|2;A|2;B", {}, ["A", "B"]),
        ("subject;t", "Min;0|Min;1|Min;2|Max;0|Max;1|Max;2", {}, ["Min", "Max"]),
        ("Subject ID;t", "#7;0|#7;1|#7;2|#9;0|#9;1|#9;2", {}, ["#7", "#9"]),
        ("dose (mg);t", "0.5;0|0.5;1|0.5;2|2;0|2;1|2;2", {"run": "dose_mg"}, ["0.5", "2"]),
    ],
)
def test_runs(load, header, rows, options, names):
    runs = load(header, rows, **options).runs
    assert [(run.name, run.names, run.t.tolist()) for run in runs] == [(n, ("x",), [0, 1, 2]) for n in names]


@pytest.mark.parametrize("run", ["pot,leaf", "pot, leaf", ["pot", "leaf"]])
def test_two_columns_label_the_runs(load, run):
    rows = "a;1;0|;;1|;;2|;2;0|;;1|;;2|b;1;0|;;1|;;2"
    runs = load("pot;leaf;t", rows, run=run).runs
    assert [(r.name, r.names, r.t.tolist()) for r in runs] == [(n, ("x",), [0, 1, 2]) for n in ("a, 1", "a, 2", "b, 1")]


def test_each_question_has_an_answer(load):
    rows = "|".join(f"{chick};{age};{50 + chick}" for chick in (1, 2, 3) for age in (2, 5, 9))
    runs = load("Chick;age;feed", rows, time="age", run="Chick", named=["feed"]).runs
    assert [(run.t.tolist(), run.x[0, 0]) for run in runs] == [([2, 5, 9], feed) for feed in (51, 52, 53)]
    (run,) = load("t;dose", "0;0.5|0;2|1;0.5|1;2|2;0.5|2;2", columns=["x"]).runs
    assert run.t.tolist() == [0, 0, 1, 1, 2, 2]


def test_replicated_counts_are_no_labels(load):
    rows = "|".join(f"{t};{t // 3 + k}" for t in range(12) for k in (0, 1))
    assert load("t;colonies", rows).runs[0].names == ("colonies", "x")


def test_real_records_are_read_as_meant_or_draw_a_question(shared_data):
    answers = {
        "orange": ("'Tree' or 'age'", {"time": "age", "run": "Tree"}, 5, 1),
        "balls": ('"ball,drop"', {"run": "ball,drop"}, 22, 1),
        "gut": ('--run "mouse"', {"run": "mouse", "named": ["population", "clindamycin"]}, 9, 13),
    }
    for name, (question, options, count, width) in answers.items():
        with pytest.raises(InputError, match=question):
            read(path := shared_data / "records" / f"{name}.csv")
        assert [len(run.names) for run in read(path, **options).runs] == [width] * count
    for name, count, names in (("phenobarbital", 59, ("AMT", "DV")), ("warfarin", 32, ("amt", "cp", "pca"))):
        assert [run.names for run in read(shared_data / "records" / f"{name}.csv").runs] == [names] * count


def test_phases_of_one_record_are_not_runs(load):
    reading = load("t;phase", "0;lag|1;lag|2;lag|3;log|4;log|5;log")
    assert len(reading.runs) == 1
    assert "ignored phase (text)" in reading.summary
