"""Figures that suit the data: those of a population and of a rig, the axes, and a free run that fails."""

from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal

import odr_pyomo as odr
from odr_pyomo.errors import InputError
from odr_pyomo.output.report import plots
from odr_pyomo.output.report.rig import correlation_by_lag
from odr_pyomo.results.predict import replicates

matplotlib.use("agg")
T = np.array([1.0, 2, 4, 8, 16])
DOSES = np.tile([10.0, 100.0], 7)


def drawn(analysis, kind):
    figure = Figure()
    plots.KINDS[kind](figure, analysis, range(len(analysis.findings.problem.record.runs)), [])
    return figure


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.fixture(scope="module")
def population():
    rng, rows = np.random.default_rng(0), []
    for number, dose in enumerate(DOSES):
        conc = dose * np.exp(-0.1 * np.exp(0.3 * rng.normal()) * T) + 0.2 * rng.normal(size=len(T))
        rows += [(f"<s{number}>", 0, dose, 0, 1), *((f"<s{number}>", t, 0, c, 0) for t, c in zip(T, conc, strict=True))]
    return odr.fit(
        pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "EVID"]),
        hidden=["A"],
        doses={"A": "AMT"},
        equations={"A": "-k*A"},
        observations={"DV": "A"},
        parameters={"k": {"start": 0.2, "scale": "log", "varies": True}},
        solver="embedded",
    )


def test_each_subject_is_predicted_and_simulated_with_its_own_dose(population):
    analysis, table = population._analysis, population.estimates["value"]
    typical = np.outer(DOSES, np.exp(-table["k"] * T)).ravel()
    assert lines(drawn(analysis, "predictions").axes[0])["data"].get_xdata() == pytest.approx(typical, rel=1e-4)
    last = replicates.replicates(analysis).reshape(len(DOSES), len(T), -1)[1::2, -1]
    rates = -np.log(np.maximum(last, 0.1) / 100) / T[-1]
    assert np.median(rates) == pytest.approx(table["k"], rel=0.08)
    assert np.log(rates).std() == pytest.approx(table["spread[k]"], rel=0.15)


def test_the_report_of_a_population_shows_every_subject(population, tmp_path):
    panels = [ax for ax in drawn(population._analysis, "subjects").axes if ax.get_visible()]
    assert [ax.texts[0].get_text() for ax in panels] == [f"<s{n}>" for n in range(len(DOSES))]
    assert [ax.get_ylabel() for ax in drawn(population._analysis, "fit").axes[::4]] == ["DV", "A\n(not measured)"]
    population.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f"<h2>{h}" in page for h in ("Observed against", "Predictive check", "How the runs", "Every run"))
    assert "<s0>" not in page


def test_correlations_are_those_of_the_plain_sums():
    a, b = np.random.default_rng(0).normal(size=(2, 40))
    expected = np.correlate(a, b, "full")[39 - 9 : 39 + 10] / np.sqrt(a @ a * (b @ b))
    assert correlation_by_lag([a], [b], 9) == pytest.approx(expected)


def test_a_rig_shows_its_input_and_the_response_that_the_model_lacks():
    t, rng = np.arange(300.0), np.random.default_rng(0)
    u = np.repeat(rng.normal(size=150), 2)
    y = (
        signal.lfilter([0, 1 - np.exp(-0.5)], [1, -np.exp(-0.5)], u)
        + 0.2 * np.roll(u, 12)
        + 0.02 * rng.normal(size=300)
    )
    model = {"equations": {"y": "k*(u - y)"}, "parameters": {"k": {}}, "noise": {"dynamics": 0}, "solver": "embedded"}
    result = odr.fit(pd.DataFrame({"t": t, "u": u, "y": y}), inputs=["u"], interpolation="hold", **model)
    assert drawn(result._analysis, "fit").axes[1].get_ylabel() == "u\n(input)"
    lags, values = lines(drawn(result._analysis, "correlations").axes[1])["correlation"].get_xydata().T
    assert lags[values.argmax()] == 12 and values.max() > 0.8
    with pytest.raises(InputError, match="no population"):
        drawn(result._analysis, "effects")


def test_decades_get_a_log_axis_and_a_free_run_that_blows_up_says_so():
    t = np.linspace(0, 8, 40)
    data = odr.Trajectory(t, np.exp(t + 0.02 * np.random.default_rng(0).normal(size=40)), ["x"])
    model = {"equations": {"x": "k*x + c*x**2"}, "parameters": {"k": {}, "c": {"start": 0}}, "solver": "embedded"}
    analysis = odr.fit(data, **model)._analysis
    (ax,) = drawn(analysis, "fit").axes
    assert ax.get_yscale() == "log" and lines(ax)["data"].get_zorder() > lines(ax)["free run"].get_zorder()
    wrong = replace(analysis.findings, point=replace(analysis.findings.point, theta=np.array([1.0, 0.01])))
    (ax,) = drawn(replace(analysis, findings=wrong), "fit").axes
    assert {"free run: fails", "it has blown up"} <= set(ax.get_legend_handles_labels()[1])
    assert ax.get_ylim()[1] < 2 * data.x.max()


def test_a_forecast_that_leaves_the_range_of_the_data_stays_in_view():
    t = np.linspace(0, 4, 30)
    data = odr.Trajectory(t, 5 + t + np.random.default_rng(0).normal(0, 0.05, 30), "x")
    result = odr.fit(data, equations={"x": "c"}, parameters={"c": {}}, solver="embedded")
    assert result.plot(forecast=result.simulate(until=12, samples=40)).axes[0].get_ylim()[1] > 16.5
