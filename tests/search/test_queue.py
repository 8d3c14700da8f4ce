"""The one search: what it lists, and its budget."""

import dataclasses

import numpy as np
import pytest
from helpers import codes, discover, message, noisy, oscillator, terms, without
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import odr_pyomo as odr
from odr_pyomo.declarations.search import EFFORTS
from odr_pyomo.declarations.specification import specify
from odr_pyomo.estimate import budget
from odr_pyomo.estimate.starts.initial import begin
from odr_pyomo.search import race
from odr_pyomo.search.plan import plan_for
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.queue import Look, Proposer


@pytest.fixture
def budgets(monkeypatch):
    """Each budget, as often as work is granted from it."""
    found, grant = [], budget.Budget.grant
    monkeypatch.setattr(budget.Budget, "grant", lambda own, *size: (found.append(own), grant(own, *size)))
    return found


def one_channel():
    data = oscillator()
    return odr.Trajectory(data.t, data.x[:, 0], ["x"])


def test_what_was_considered_is_listed_best_first_and_survives_saving(tmp_path):
    result = odr.discover(one_channel(), solver="embedded")
    listed = result.to_dict()["considered"]
    gaps = [entry["behind"] for entry in listed]
    assert listed[0] == {"description": "order 2 for x", "behind": 0} and gaps == sorted(gaps)
    assert any(entry["description"].startswith("the data as given") and entry["behind"] > 0 for entry in listed)
    result.save(tmp_path / "a.json")
    assert odr.load(tmp_path / "a.json").to_dict()["considered"] == listed
    result.write_report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "What was considered" in page and "order 2 for x" in page


def test_the_driver_takes_a_hypothesis_that_it_has_never_heard_of(monkeypatch):
    t = np.linspace(0, 10, 100)
    data = noisy(lambda _, x: -np.tanh(x), [4], t, ["x"])

    def propose(*_):
        return [Alternative("a saturating loss", {"terms": ["tanh(x)"]}), Alternative("nonsense", {"terms": ["y"]})]

    monkeypatch.setattr(race, "PROPOSERS", [Proposer("own", propose, (Look.LIBRARY,), lambda r: r.lineage[-1])])
    result = discover(data, degree=1)
    assert terms(result) == pytest.approx({("x", "tanh(x)"): -1}, rel=0.03)
    assert result["considered"][0]["description"] == "a saturating loss"


def test_a_search_that_runs_out_of_budget_says_so_and_one_that_ends_does_not(monkeypatch):
    assert "budget_spent" not in codes(discover(one_channel()))
    monkeypatch.setitem(EFFORTS, "thorough", dataclasses.replace(EFFORTS["thorough"], budget=0.1))
    result = discover(one_channel())
    assert result["states"] == ["x"] and "exhaustive" in message(result, "budget_spent")
    assert discover(one_channel(), effort="exhaustive")["states"] == ["x", "x_dot"]


@pytest.mark.slow
def test_hopeless_data_get_the_same_work_and_answer_with_any_workers(budgets):
    walks = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=(80, 2)), axis=0), axis=0)
    data = odr.Trajectory(np.arange(80.0), walks, ["a", "b"])
    first, second = (discover(data, effort="quick", workers=n) for n in (1, 2))
    assert first["equations"] == second["equations"] and first["considered"] == second["considered"]
    assert budgets[0].used == budgets[-1].used < 2 * budgets[0].limit


def test_growing_that_leads_nowhere_leaves_a_higher_order_its_turn(monkeypatch):
    t = np.linspace(0, 15, 150)
    values = np.column_stack([np.sin(t) + 0.5 * np.sin(2.3 * t), np.cos(1.4 * t + 1) + 0.4 * np.sin(0.6 * t)])
    data = odr.Trajectory(t, values + np.random.default_rng(0).normal(0, 0.01, values.shape), ["a", "b"])
    monkeypatch.setitem(EFFORTS, "thorough", dataclasses.replace(EFFORTS["thorough"], budget=3.0))

    def has_tried_order_two():
        return any("order 2" in each["description"] for each in discover(data)["considered"])

    assert has_tried_order_two()
    with without("fair_share"):
        assert not has_tried_order_two()


def test_the_last_look_ends_within_a_reserve(monkeypatch, budgets):
    curves = gaussian_filter1d(np.random.default_rng(0).normal(size=(300, 3)), 8, axis=0)
    data = odr.Trajectory(np.arange(300) / 10, curves, [*"abc"])
    monkeypatch.setitem(EFFORTS, "thorough", dataclasses.replace(EFFORTS["thorough"], budget=0.5))
    result, bounded = discover(data), budgets[-1].used
    assert "budget_spent" in codes(result) and 0 < result["weight"] <= 1
    with without("reserve"):
        discover(data)
    assert budgets[-1].used > 1.2 * bounded


@pytest.mark.solver("ipopt")
def test_the_embedded_solver_s_fits_under_an_edit_are_counted():
    fitter = plan_for(None, None, False, lambda model: model.coefficient["x", "y"].setlb(-10)).searching
    hyper, active, starts = begin(specify([oscillator()], {"degree": 1}), fitter)
    assert fitter.fit(hyper.problem(active), starts[0]).solver == "embedded" and fitter.budget.used > 0


def test_each_noise_model_that_has_lost_is_listed():
    errors = lfilter([0.02], [1, -0.8], np.random.default_rng(0).normal(size=300))
    t = np.linspace(0, 8, 300)
    result = discover(odr.Trajectory(t, 3 * np.exp(-0.5 * t) + errors, ["x"]), degree=1)
    gaps = {each["description"]: each["behind"] for each in result["considered"]}
    assert gaps.pop("the data as given") == 0 and "correlated_residuals" in codes(result)
    assert gaps["the data as given, with process noise and independent errors"] > 0


def test_a_filter_is_charged_for_its_formulas(budgets):
    x = lfilter([0.3], [1, -0.9], np.random.default_rng(0).normal(size=200))
    data, costs = odr.Trajectory(0.1 * np.arange(200), x, ["x"]), []
    for drift in ("-k*x", "-k*x + tanh(x)/1000 + sin(x)/1000 + atan(x)/1000"):
        odr.fit(data, equations={"x": drift}, diffusion={"x": "q"}, parameters={"k": {}, "q": {}}, solver="embedded")
        costs.append(budgets[-1].used)
    assert costs[1] > 1.5 * costs[0]


def test_a_random_law_is_searched_within_the_budget(monkeypatch):
    rng, x = np.random.default_rng(0), [1.0]
    for kick in rng.normal(size=1999):
        x.append(x[-1] + 0.05 * (x[-1] - x[-1] ** 3) + np.sqrt(0.05 * (0.2 + 0.3 * x[-1] ** 2)) * kick)
    data = odr.Trajectory(0.05 * np.arange(2000), x, ["x"])
    assert "budget_spent" not in codes(discover(data))
    monkeypatch.setitem(EFFORTS, "thorough", dataclasses.replace(EFFORTS["thorough"], budget=0.01))
    assert "random_law" in (result := discover(data)) and "budget_spent" in codes(result)
