"""`score` for new members of a population, against the posterior of one deviation on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import odr_pyomo as odr


def subject(name, weight, dose, times, values):
    rows = [(name, 0, dose, 0, 1, weight), *((name, t, 0, y, 0, weight) for t, y in zip(times, values, strict=True))]
    return pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "EVID", "WT"])


@pytest.fixture(scope="module")
def result():
    rng, tables = np.random.default_rng(0), []
    for number in range(12):
        t, weight = np.array([1.0, 3, 6, 10])[: 4 if number else 1], rng.integers(50, 90)
        clean = 700 / weight * np.exp(-0.2 * np.exp(0.4 * rng.normal()) * t)
        tables.append(subject(number, weight, 700, t, clean + 0.3 * rng.normal(size=len(t))))
    return odr.fit(
        pd.concat(tables),
        hidden=["A"],
        doses={"A": "AMT"},
        equations={"A": "-k*A"},
        observations={"DV": "A/W"},
        parameters={"k": {"start": 0.3, "scale": "log", "varies": True}, "W": {"column": "WT"}},
        noise={"DV": {"kind": "constant"}},
        solver="embedded",
    )


@pytest.mark.parametrize("first", [None, 6.0, "<1"])
def test_one_sample_or_none_or_a_censored_one_gives_the_mode(result, first):
    k, spread, noise = result.estimates["value"][["k", "spread[k]", "noise[DV]"]]
    eta = np.linspace(-3, 3, 60_001)
    early, late = (1000 / 100 * np.exp(-k * np.exp(eta) * t) for t in (5, 6))
    error = stats.norm(early, noise)
    evidence = 0 if first is None else error.logcdf(1) if first == "<1" else error.logpdf(first)
    expected = late[np.argmax(evidence + stats.norm(0, spread).logpdf(eta))]
    new = subject("new one", 100, 1000, *(([6], [20.0]) if first is None else ([5, 6], [first, 20.0])))
    assert result.score(new)["columns"]["DV"]["rmse"] == pytest.approx(20 - expected, abs=0.01)


def test_a_censored_value_is_scored_by_its_side(result):
    for cell, right in (("<3", True), ("<0.001", False)):
        found = result.score(subject("a", 70, 700, [30 if right else 1], [cell]))["columns"]["DV"]
        assert (found["count"], found["rmse"] == 0, found["coverage"]) == (1, right, right)


def test_without_a_warm_up_the_band_holds_the_population(result):
    k, spread = result.estimates["value"][["k", "spread[k]"]]
    values = 10 * np.exp(-k * np.exp(spread * np.array([-1.2, 1.2, -4])) * 5)
    new = pd.concat(subject(f"n{n}", 70, 700, [5], [value]) for n, value in enumerate(values))
    assert result.score(new, warmup=0)["columns"]["DV"]["coverage"] == pytest.approx(2 / 3)
