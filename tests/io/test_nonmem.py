"""Tables in NONMEM's layout, against the closed forms of one compartment."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import codes

import odr_pyomo as odr
from odr_pyomo.errors import InputError
from odr_pyomo.io.sources import gather

CL, V = 2.0, 20.0
K = CL / V
MODEL = {
    "hidden": ["A"],
    "doses": {"A": "AMT"},
    "equations": {"A": "-CL/V*A"},
    "observations": {"DV": "A/V"},
    "parameters": {"CL": {"start": 3, "scale": "log"}, "V": {"start": 10, "scale": "log"}},
    "noise": {"DV": 0.01, "dynamics": 0},
    "solver": "embedded",
}


def frame(text):
    return pd.read_csv(io.StringIO(text.replace("|", "\n")), keep_default_na=False)


def study(dose, conc, times):
    """One subject: a row with the items `dose`, and exact samples."""
    rows = [{"TIME": 0, "AMT": 100, "EVID": 1, **dose}, *({"TIME": t, "DV": conc(t)} for t in times)]
    return pd.DataFrame(rows).fillna(0).assign(ID=1)


def infused(t):
    return 25 / CL * (1 - np.exp(-K * min(t, 4))) * np.exp(-K * max(t - 4, 0))


REGIMENS = {
    "infusion": ({"RATE": 25}, infused),
    "duration": ({"DUR": 4}, infused),
    "more doses": ({"ADDL": 2, "II": 6}, lambda t: sum(5 * np.exp(-K * (t - s)) for s in (0, 6, 12) if s < t)),
    # Eight doses leave a tenth to go, so the fit must ask for more.
    "steady state": ({"SS": 1, "II": 3}, lambda t: 5 * np.exp(-K * t) / (1 - np.exp(-3 * K))),
    "steady infusions": ({"SS": 1, "II": 12, "RATE": 25}, lambda t: sum(infused(t + 12 * n) for n in range(50))),
}


@pytest.mark.parametrize("name", REGIMENS)
def test_a_regimen_gives_its_closed_form(name):
    dose, conc = REGIMENS[name]
    result = odr.fit(study(dose, conc, [1, 2, 3, 5, 6, 9, 11.5]), **MODEL)
    assert result.parameters == pytest.approx({"CL": CL, "V": V}, rel=4e-3) and not codes(result.to_dict())
    assert result.simulate(times=[20.0], samples=0).to_frame()["DV"][0] == pytest.approx(conc(20), rel=5e-3)


def test_too_few_doses_before_a_steady_state_are_reported():
    dose, conc = REGIMENS["steady state"]
    result = odr.fit(study(dose, conc, [1, 2, 5, 9]), steady_doses=4, **MODEL)
    assert any("steady_doses" in warning["message"] for warning in result.to_dict()["warnings"])


def test_a_later_steady_state_forgets_what_went_before():
    conc = REGIMENS["steady state"][1]
    first = study({"SS": 1, "II": 3}, conc, [1, 2])
    second = study({"SS": 1, "II": 12, "AMT": 300}, lambda t: 15 * np.exp(-K * t) / (1 - np.exp(-12 * K)), [1, 8])
    result = odr.fit(pd.concat([first, second.assign(TIME=second.TIME + 24)]), **MODEL)
    assert result.parameters == pytest.approx({"CL": CL, "V": V}, rel=4e-3)


def test_the_duration_of_an_infusion_is_estimated():
    model = MODEL | {"doses": None, "events": [{"column": "AMT", "add": {"A": "AMT"}, "duration": "D"}]}
    model["parameters"] = MODEL["parameters"] | {"D": {"start": 3.5, "min": 0.1}}
    result = odr.fit(study({}, infused, [1, 2, 3, 5, 6, 9]), **model)
    assert result.parameters == pytest.approx({"CL": CL, "V": V, "D": 4}, rel=2e-3)
    again = [{"time": 200, "add": {"A": 100}, "duration": 4}]
    forecast = result.simulate(times=[202.0, 206.0], events=again, samples=0).to_frame()
    assert forecast["DV"].tolist() == pytest.approx([infused(2), infused(6)], rel=3e-3)


def test_rows_and_columns_mean_what_they_do_there():
    table = frame(
        "c,id,time,amt,dv,dvid,mdv,evid,cens,wt,crcl,sex,age|.,a,0,100,0,cp,1,1,0,60,90,f,31|C,a,1,0,99,cp,0,0,0,60,90,f,31"
        "|.,a,2,0,3.5,cp,0,0,0,60,90,f,31|.,a,2,0,80,pca,0,0,0,60,90,f,31|.,a,3,0,7,cp,1,2,0,60,70,f,31"
        "|.,a,9,0,0.5,cp,0,0,1,60,70,f,31|.,b,0,50,.,cp,1,1,0,80,99,m,44|.,b,4,.,1.5,cp,0,0,0,80,99,m,44"
        "|.,c,0,50,0,cp,1,1,0,70,99,m,52"
    )
    source = gather(table, {"doses": {"cp": "AMT"}, "equations": {"cp": "-cp*crcl/wt*(1 + sex_m)"}})
    first, second = (pd.DataFrame(run.x, run.t, run.names) for run in source.runs)
    assert sorted(first) == ["AMT", "cp", "crcl", "sex_m", "wt"]
    assert first["cp"].dropna().to_dict() == {2: 3.5} and np.nanmax(source.runs[0].limits("cp")[0]) == 0.5
    assert second["AMT"].dropna().to_dict() == {0: 50} and {*first["sex_m"], *2 * second["sex_m"]} == {0, 2}
    assert source.declared["parameters"] == {"wt": {"column": "wt"}, "sex_m": {"column": "sex_m"}}
    assert source.declared["interpolation"] == {"crcl": "hold"} and "left out 1 subject" in source.summary[0]


def test_compartments_part_the_doses():
    table = frame("ID,TIME,AMT,CMT,DV|1,0,100,1,0|1,1,0,2,3|1,2,40,2,0|1,3,0,2,4")
    (run,) = gather(table, {"doses": {"gut": "AMT1", "DV": "AMT2"}}).runs
    assert dict(zip(run.names, np.nansum(run.x, axis=0), strict=True)) == {"DV": 7, "AMT1": 100, "AMT2": 40}
    with pytest.raises(InputError, match="CMT parts AMT into AMT1, AMT2"):
        gather(table, {"doses": {"gut": "AMT"}})


@pytest.mark.parametrize(
    ("item", "cells", "message"),
    [
        ("SS", "2,0", "'SS'.*only SS = 1"),
        ("SS", "1,0", "'SS'.*column II"),
        ("ADDL", "1.5,0", "'ADDL'.*no count"),
        ("RATE", "-2,0", "'RATE'.*`duration`"),
        ("EVID", "1,3", "'EVID'.*resets"),
        ("EVID", "0,0", "'AMT'.*no dose"),
        ("L2", "1,1", "'L2'.*not supported"),
        ("LIMIT", "0,0.1", "'LIMIT'.*not supported"),
        ("SEX", "f,f", "Use SEX_f instead"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(item, cells, message):
    text = "ID,TIME,AMT,DV,{}|1,0,100,0,{}|1,1,0,3,{}".format(item, *cells.split(","))
    with pytest.raises(InputError, match=message):
        gather(frame(text), {"doses": {"DV": "AMT"}, "equations": {"DV": "-SEX*DV"}})


def test_doses_must_be_declared():
    with pytest.raises(InputError, match=r"AMT lists doses.*--dose"):
        odr.discover(study({}, infused, [1, 2]))


@pytest.mark.slow
def test_phenobarbital_as_nlme_has_it(shared_data):
    varying = {"scale": "log", "varies": True}
    model = MODEL | {"parameters": {"CL": {"start": 0.01, **varying}, "V": {"start": 1, **varying}}}
    result = odr.fit(shared_data / "records" / "phenobarbital.csv", **model | {"noise": {"DV": {"kind": "constant"}}})
    expected = [np.exp(-5.093), np.exp(0.343), 0.44, 0.45, 2.79]
    assert result.estimates["value"][["CL", "V", "spread[CL]", "spread[V]", "noise[DV]"]].tolist() == pytest.approx(
        expected, rel=0.05
    )
    assert result.to_dict()["log_likelihood"] == pytest.approx(-505, abs=2)
