"""Long tables, and tables with a clock for each channel."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import OSCILLATOR, discover, oscillator, terms
from numpy.testing import assert_allclose, assert_array_equal

from odr_pyomo.errors import InputError
from odr_pyomo.io.sources import gather
from odr_pyomo.io.tables import read

NAN = np.nan
WIDE = pd.DataFrame({"t": [0, 1, 2.5, 4], "hare": [1.5, 2, 3, 4], "lynx": [9, 8.5, 7, 6]})
LONG = WIDE.melt("t", var_name="species")


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "data.csv").write_text(text if isinstance(text, str) else text.to_csv(index=False))
        return read(tmp_path / "data.csv", **options)

    return load


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (LONG, {}),
        (LONG.sort_values("t", kind="stable"), {}),
        (LONG.rename(columns={"value": "count"}), {}),
        (LONG.rename(columns={"species": "what"}), {}),
        (LONG.assign(unit=LONG.species.map({"hare": "kg", "lynx": "g"})), {}),
        (LONG.rename(columns={"species": "what", "value": "n"}), {"quantity": "what"}),
        (LONG.rename(columns={"species": "what", "value": "n"}), {"columns": ["hare", "lynx"]}),
    ],
)
def test_a_long_table_reads_like_the_wide_one(load, frame, options):
    for reading in (load(frame, **options), read(frame, **options)):
        (run,) = reading.runs
        assert run.names == ("hare", "lynx")
        assert_array_equal(np.c_[run.t, run.x], WIDE)


def test_runs_replicates_limits_and_lines_in_a_long_table(load):
    rows = ["0,a,1.5", "0,b,<2", "1,a,3", "1,a,3.5", "1,b,4", "2,b,5"]
    first, second = load("subject,t,analyte,dv\n" + "".join(f"{s},{row}\n" for s in "PQ" for row in rows)).runs
    assert (first.name, second.name, second.t.tolist()) == ("P", "Q", [0, 1, 1, 2])
    assert_array_equal(second.x, [[1.5, NAN], [3, 4], [3.5, NAN], [NAN, 5]])
    assert second.limits("b")[0][0] == 2
    assert second.place(1, "b") == "data.csv, run Q, line 12, column b"


@pytest.mark.parametrize(
    ("declared", "errors"),
    [
        ({}, {"hare": "hare_sd", "lynx": "lynx_sd"}),
        ({"errors": {"value": "sd"}}, {"hare": "hare_sd", "lynx": "lynx_sd"}),
        ({"states": ["lynx"]}, {"lynx": "lynx_sd"}),
        ({"inputs": ["hare"]}, {"lynx": "lynx_sd"}),
        ({"noise": {"hare": 0.3}}, {"lynx": "lynx_sd"}),
        ({"noise": 0.3}, {}),
    ],
)
def test_the_errors_of_a_long_table_are_error_bars(declared, errors):
    source = gather(LONG.assign(sd=LONG.value / 10), declared)
    (run,) = source.runs
    assert source.declared["errors"] == errors
    assert {name for name in run.names if name.endswith("_sd")} == set(errors.values())
    for name, bars in errors.items():
        assert_allclose(run.x[:, run.names.index(bars)], WIDE[name] / 10)


def test_labels_of_runs_are_not_quantities(load):
    assert len(load(LONG.rename(columns={"species": "subject"})).runs) == 2
    assert len(load(LONG, run="species").runs) == 2
    assert "set `quantity`" in load(LONG.rename(columns={"species": "what", "value": "n"})).summary


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([LONG, LONG]), "several runs"),
        (LONG.assign(species=[None, *LONG.species[1:]]), "Line 2.*names no quantity"),
        (pd.concat([LONG, LONG.assign(t=LONG.t + 5), LONG[:1].assign(species="Hare.")]), "Line 18.*like 'hare'"),
        (LONG.assign(value=["oops", *LONG.value[1:]]), "Line 2, column 'value': 'oops'"),
        (pd.concat([LONG.assign(a=k) for k in "uv"]).rename(columns={"species": "b"}), "Both 'b' and 'a'"),
    ],
)
def test_faults_of_a_long_table(load, frame, message):
    with pytest.raises(InputError, match=message):
        load(frame)


CLOCKS = "0,1.5,0.5,9\n1,2,1,8\n2,3,2.5,7\n3,4,,\n"
JOINED = [[0, 1.5, NAN], [0.5, NAN, 9], [1, 2, 8], [2, 3, NAN], [2.5, NAN, 7], [3, 4, NAN]]


@pytest.mark.parametrize(
    "header", ["u_time,u,v_time,v", "t_u,u,t_v,v", "Time,u,Time,v", "t1,u,t2,v", "time,u,v time,v", "Time,u,Time.1,v"]
)
def test_a_clock_for_each_channel(load, header):
    (run,) = load(f"{header}\n{CLOCKS}").runs
    assert run.names == ("u", "v")
    assert_array_equal(np.c_[run.t, run.x], JOINED)
    assert run.place(4, "v") == "data.csv, line 4, column v"


def test_clocks_in_other_places_units_and_files(load, tmp_path):
    frame = pd.read_csv(io.StringIO("t_u,u,t_v,v\n" + CLOCKS))
    np.savez(tmp_path / "data.npz", **{name: column.dropna() for name, column in frame.items()})
    scaled = frame.assign(t_v=60 * frame.t_v).rename(columns={"t_u": "t (min)", "t_v": "t (s)"})
    for source in (frame[["t_v", "t_u", "u", "v"]], scaled, tmp_path / "data.npz"):
        (run,) = read(source).runs
        assert_allclose(np.c_[run.t, run.select(["u", "v"]).x], JOINED)
    (run,) = load("time,u,time,v\n23:00,1,00:30,5.5\n00:00,2,01:00,6\n01:00,3,01:30,7\n", time_unit="h").runs
    assert run.t.tolist() == [0, 1, 1.5, 2, 2.5]


@pytest.mark.parametrize("header", ["t,u,residence_time,v", "time,u,T2,v"])
def test_a_quantity_that_is_a_time_is_no_clock(load, header):
    assert load(f"{header}\n{CLOCKS}").runs[0].names == tuple(header.split(",")[1:])


def test_the_clock_of_an_empty_channel_is_no_state(load):
    assert load("u_time,u,v_time,v\n0,1.5,0.5,\n1,2,1.5,\n2,4,2.5,\n").runs[0].names == ("u",)


def test_discovery_from_both_shapes():
    data = oscillator()
    wide = pd.DataFrame({"t": data.t, "x": data.x[:, 0], "y": data.x[:, 1]})
    clocks = pd.DataFrame({"x_time": data.t[::2], "x": data.x[::2, 0], "y_time": data.t[1::2], "y": data.x[1::2, 1]})
    for frame in (wide.melt("t").assign(sd=0.015), clocks):
        assert terms(discover(frame, degree=2)) == pytest.approx(OSCILLATOR, rel=0.05)
