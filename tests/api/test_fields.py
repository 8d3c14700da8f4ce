"""Partial differential equations, as a user meets them. The truth is in closed form, or published."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from field_cases import MODES, burgers, cooling, drifting, standing, table, terms

import odr_pyomo as odr
from odr_pyomo.cli import main
from odr_pyomo.declarations.search import EFFORTS
from odr_pyomo.objective.fields.lines import LinesLocal
from odr_pyomo.solvers.fields import EmbeddedOnFields
from odr_pyomo.solvers.runtime.workers import Workers

DRIFT = {"u_x": -0.8, "u_xx": 0.1}
HEAT = {"space": ["x"], "equations": {"u": "D*u_xx"}, "parameters": {"D": {"min": 0}}}
FEW = {"t": np.linspace(0, 2, 5), "x": np.linspace(0, np.pi, 25)}


@pytest.fixture(scope="module")
def drift():
    return odr.discover(table(drifting, 0.1), space=["x"])


@pytest.fixture(scope="module")
def heat():
    return odr.fit(table(cooling, 0.02, **FEW), boundary={"u": "no_flux"}, **HEAT)


def test_a_grid_gives_its_law_with_errors_that_cover_it(drift):
    summary = json.loads(json.dumps(drift.to_dict(), allow_nan=False))
    assert {own["term"] for own in summary["terms"]} == set(DRIFT)
    assert all(abs(own["coefficient"] - DRIFT[own["term"]]) < 3 * own["std"] < 0.02 for own in summary["terms"])
    assert (drift.grade, drift.warnings, summary["space"]) == ("within_noise", [], ["x"])
    clean = table(drifting).u.to_numpy()
    assert drift.noise["u"] == pytest.approx(0.1 * clean.std(), rel=0.05)
    assert np.std(drift.denoised()["u"].ravel() - clean) < drift.noise["u"] / 3


def test_a_flux_reads_as_derivatives_of_one_field():
    assert terms(odr.discover(table(burgers, 0.05), space="x")) == pytest.approx({"u*u_x": -1, "u_xx": 0.1}, rel=0.15)


def test_units_and_an_offset_change_only_the_numbers():
    data = table(drifting, 0.1)
    data = pd.DataFrame({"time": 60 * data.t + 1e4, "depth": 1e-3 * data.x + 5, "T": 2 * data.u + 300})
    found = terms(odr.discover(data, space=["depth"]), "T")
    assert found == pytest.approx({"T_depth": -0.8e-3 / 60, "T_depthdepth": 0.1e-6 / 60}, rel=0.06)


def test_a_wave_is_of_the_second_order():
    result = odr.discover(table(standing, 0.1), space=["x"])
    assert str(result.equations["u"]) == "u_dot"
    assert terms(result, "u_dot") == pytest.approx({"u_xx": 4}, rel=0.02)
    u, (t, x) = sp.Function("u"), sp.symbols("t x")
    assert result.to_sympy()[0].lhs == u(t, x).diff(t, 2)
    ahead = result.simulate(2.0, start_time=1.5, boundary="periodic")
    assert np.std(ahead["u"][-1] - standing(2.0, ahead.space["x"])) < 0.08


@pytest.mark.slow
def test_two_dimensions_from_xarray_give_one_laplacian():
    xarray = pytest.importorskip("xarray")

    def plate(t, x, y):
        waves = zip(MODES, (2, -1, 0, 1), strict=True)
        return sum(a * np.exp(-0.1 * (k * k + m * m) * t) * np.cos(k * x + m * y + p) for (k, a, p), m in waves)

    data = table(plate, 0.1, t=np.linspace(0, 2, 18), x=np.linspace(0, 4, 30), y=np.linspace(0, 4, 24))
    result = odr.discover(xarray.Dataset.from_dataframe(data.set_index(["y", "t", "x"])), space=["x", "y"])
    assert result.coefficients["u"] == pytest.approx({"u_xx + u_yy": 0.1}, rel=0.05)
    assert result.free_run["u"]["rmse"] < 1.3 * result.noise["u"]
    assert len(result.plot().axes) >= 9


@pytest.mark.slow
def test_two_fields_drive_each_other():
    def wave(t, x):  # i ψ_t = -ψ_xx / 2
        return sum(size * np.exp(1j * (k * x - k * k * t / 2 + phase)) for k, size, phase in MODES)

    data = table(lambda t, x: wave(t, x).real, 0.1).assign(v=table(lambda t, x: wave(t, x).imag, 0.1, seed=1).u)
    result = odr.discover(data, space=["x"], degree=2)
    assert (terms(result), terms(result, "v")) == (
        pytest.approx({"v_xx": -0.5}, rel=0.02),
        pytest.approx({"u_xx": 0.5}, rel=0.02),
    )
    assert [edge["inclusion"] for edge in result.edges] == pytest.approx([1, 1])


def test_holes_replicates_and_runs_combine():
    first = pd.concat([table(drifting, 0.1, seed).sample(frac=0.6, random_state=seed) for seed in (1, 2)])
    first = first[~(first.t.between(1, 1.6) & first.x.between(2, 3))]
    result = odr.discover([first, table(lambda t, x: drifting(t + 1, x), 0.1)], space=["x"])
    assert terms(result) == pytest.approx(DRIFT, rel=0.06)
    assert len(result.to_dict()["runs"]) == 2


def test_a_dead_sensor_is_set_aside():
    data = table(drifting, 0.005, t=np.linspace(0, 3, 50), x=np.linspace(0, 6, 120))
    data.loc[data.x > 5.8, "u"] = 0.0
    result = odr.discover(data, space=["x"])
    assert terms(result) == pytest.approx(DRIFT, rel=0.01)
    assert "faulty_sensor" in [warning.code for warning in result.warnings]


def test_spikes_are_set_aside():
    data = table(burgers, 0.03)
    data.loc[np.random.default_rng(1).choice(len(data), 20, replace=False), "u"] += 30 * data.u.std()
    result = odr.discover(data, space=["x"])
    assert terms(result) == pytest.approx({"u*u_x": -1, "u_xx": 0.1}, rel=0.1)
    assert 18 <= result.to_dict()["counts"]["outliers"] <= 22


def test_an_uneven_grid_loses_little(drift):
    generator = np.random.default_rng(0)
    axes = {"t": np.sort(generator.uniform(0, 3, 50)), "x": np.sort(generator.uniform(0, 6.2, 64))}
    result = odr.discover(table(drifting, 0.1, **axes), space=["x"])
    assert terms(result) == pytest.approx(DRIFT, rel=0.08)
    assert (result.estimates["std"][:2] < 4 * drift.estimates["std"][:2]).all()


def test_coordinates_that_were_rounded_are_taken_as_even():
    result = odr.discover(table(drifting, 0.002).round({"t": 2, "x": 2}), space=["x"])
    assert terms(result) == pytest.approx(DRIFT, rel=0.005)


def test_a_few_sensors_give_a_diffusivity():
    def soil(t, x):
        return sum(np.exp(-x * np.sqrt(w / 0.4)) * np.cos(w * t - x * np.sqrt(w / 0.4)) for w in (0.5, 1.3, 2.9))

    data = table(soil, 0.03, t=np.linspace(0, 8, 80), x=np.linspace(0, 1, 7))
    assert terms(odr.discover(data, space=["x"])) == pytest.approx({"u_xx": 0.2}, rel=0.04)


def test_a_coefficient_that_varies_in_space_is_grown():
    result = odr.discover(table(lambda t, x: drifting(0, x * np.exp(-0.3 * t)), 0.03), space=["x"])
    assert terms(result) == pytest.approx({"u_x*x": -0.3}, rel=0.02)


def test_noise_alone_has_no_law():
    data = table(drifting).assign(u=np.random.default_rng(0).normal(size=50 * 64))
    result = odr.discover(data, space=["x"])
    assert (result.grade, result.coefficients["u"]) == ("unreliable", {})


def test_a_wrong_law_is_said_to_be_wrong():
    result = odr.fit(table(drifting, 0.05), **HEAT)
    assert (result.grade, result.warnings[0].code) == ("poor", "library_inadequate")


def test_what_is_known_combines_with_what_is_searched():
    known = {"equations": {"u": "-c*u_x + ..."}, "parameters": {"c": {}}, "relations": ["coefficient[u, u_xx] <= 0.09"]}
    result = odr.discover(table(drifting, 0.1), space=["x"], terms=["u_xx", "u"], exclude=["u"], **known)
    assert result.parameters["c"] == pytest.approx(0.8, rel=0.02)
    assert result.coefficients["u"] == pytest.approx({"u_xx": 0.09})


def test_a_parameter_inside_a_term_needs_no_start():
    data = table(lambda t, x: 500 * drifting(t, x) * np.exp(-t / 4), 0.02)
    declared = {"equations": {"u": "-c*u_x + D*u_xx - u/tau"}, "parameters": {"c": {}, "D": {}, "tau": {"min": 0}}}
    assert odr.fit(data, space=["x"], **declared).parameters == pytest.approx({"c": 0.8, "D": 0.1, "tau": 4}, rel=0.03)


def test_few_times_are_fitted_by_the_method_of_lines(heat):
    own = heat.to_dict()
    assert (own["rule"], own["boundary"], heat.grade) == ("lines", {"u": "no_flux"}, "within_noise")
    assert abs(own["parameters"]["D"]["value"] - 0.1) < 3 * own["parameters"]["D"]["std"] < 0.01


def test_values_at_the_edges_and_a_first_profile_are_held():
    data = table(
        lambda t, x: x + np.exp(-0.1 * np.pi**2 * t) * np.sin(np.pi * x),
        0.02,
        t=np.linspace(0, 2, 12),
        x=np.linspace(0, 1, 5),
    )
    result = odr.fit(data, boundary={"u": [0, 1]}, initial={"u": "x + sin(pi*x)"}, **HEAT)
    assert result.parameters["D"] == pytest.approx(0.1, rel=0.03)
    rest = result.simulate(30)
    assert rest["u"][-1] == pytest.approx(rest.space["x"], abs=1e-4)


@pytest.mark.slow
def test_scattered_samples_give_their_law():
    generator = np.random.default_rng(0)
    t, x = generator.uniform(0, 3, 400), generator.uniform(0, 6, 400)
    data = pd.DataFrame({"t": t, "x": x, "u": drifting(t, x) + generator.normal(0, 0.03, 400)})
    assert terms(odr.discover(data, space=["x"], degree=1, derivatives=2)) == pytest.approx(DRIFT, rel=0.06)


def test_a_forecast_asks_for_its_edges_and_then_follows_the_closed_form(drift):
    with pytest.raises(odr.InputError, match="needs its boundary conditions"):
        drift.simulate(5)
    ahead = drift.simulate(
        times=[0, 2, 5], start={"u": drifting(0, drift.denoised().space["x"])}, boundary="periodic", samples=20
    )
    truth = drifting(ahead.t[:, None], ahead.space["x"])
    assert ahead["u"] == pytest.approx(truth, abs=0.03)
    assert 0 < (ahead.upper["u"] - ahead.lower["u"]).max() < 0.2
    assert list(ahead.to_frame()) == ["t", "x", "u", "u_lower", "u_upper"]


def test_new_data_and_a_holdout_are_forecast_to_within_their_noise(drift):
    score = drift.score(table(lambda t, x: drifting(t, x + 1), 0.1, seed=5))
    assert (score["edges"], score["columns"]["u"]["rmse"]) == ("measured", pytest.approx(drift.noise["u"], rel=0.2))
    held = odr.fit(table(cooling, 0.02, **FEW), boundary="no_flux", holdout=0.2, **HEAT).to_dict()["holdout"][
        "columns"
    ]["u"]
    assert held["count"] == 25
    assert held["rmse"] < 2 * held["noise"]


def test_a_saved_result_is_the_same_result(heat, tmp_path):
    heat.save(tmp_path / "result.json")
    loaded = odr.load(tmp_path)
    assert (loaded.to_dict(), str(loaded), loaded.to_latex()) == (heat.to_dict(), str(heat), heat.to_latex())
    assert loaded.simulate(3)["u"] == pytest.approx(heat.simulate(3)["u"])
    document = json.loads((tmp_path / "result.json").read_text())
    del document["checksum"]
    document["stored"]["findings"]["states"][0]["axes"][1].pop()
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(odr.InputError, match="damaged"):
        odr.load(tmp_path)


@pytest.mark.slow
def test_the_commands_read_arrays_and_write_a_folder(tmp_path, capsys):
    data = table(drifting, 0.05)
    np.savez(tmp_path / "f.npz", t=data.t.unique(), x=data.x.unique(), u=data.u.to_numpy().reshape(50, 64).T + 0j)
    out, file = str(tmp_path / "out"), str(tmp_path / "f.npz")
    assert not main(["discover", file, "--space", "x", "--json", "--quiet", "--out", out])
    assert {own["term"] for own in json.loads(capsys.readouterr().out)["terms"]} == set(DRIFT)
    assert "data:image/png" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert pd.read_csv(tmp_path / "out" / "states.csv").shape == (50 * 64, 3)
    assert not main(["simulate", out, "--until", "4", "--step", "1", "--boundary", "periodic"])
    assert len(capsys.readouterr().out.splitlines()) == 1 + 2 * 64
    assert not main(["score", out, file, "--json"])
    assert json.loads(capsys.readouterr().out)["columns"]["u"]["r2"] > 0.99


@pytest.mark.slow
@pytest.mark.solver("ipopt")
def test_the_pyomo_model_alone_gives_the_same_terms_and_evidence(monkeypatch):
    data, known = table(cooling, 0.02, **FEW), {"space": ["x"], "boundary": "no_flux", "terms": ["u_xx", "u"]}
    usual = odr.discover(data, **known).to_dict()
    monkeypatch.delattr(LinesLocal, "normal")  # the derivatives of the NumPy loss
    solved = odr.discover(data, solver="ipopt", **known).to_dict()
    for key in ("coefficient", "std", "inclusion"):
        assert solved["terms"][0][key] == pytest.approx(usual["terms"][0][key], rel=0.01)
    assert solved["neg_log_evidence"] == pytest.approx(usual["neg_log_evidence"], abs=0.02)


@pytest.mark.slow
@pytest.mark.solver("ipopt")
def test_an_edit_holds_in_the_fit_and_in_its_errors(heat):
    pyo = pytest.importorskip("pyomo.environ")
    assert 2 * pyo.value(heat.model.loss) == pytest.approx(heat.to_dict()["misfit"]["chi_square"], rel=1e-2)
    value, std = heat.to_dict()["parameters"]["D"].values()

    def measured_again(m):  # as well as before, so the estimate moves halfway and its variance halves
        m.objective.expr += ((m.parameter["D"] - value - 2 * std) / std) ** 2 / 2

    edited = odr.fit(table(cooling, 0.02, **FEW), boundary="no_flux", edit=measured_again, **HEAT)
    again = odr.from_model(edited.model)
    for own in (edited, again):
        found, error = own.to_dict()["parameters"]["D"].values()
        assert ((found - value) / std, error / std) == pytest.approx((1, 0.5**0.5), abs=0.05)
    next(iter(edited.model.rhs.values())).expr = 0
    with pytest.raises(odr.InputError, match="has been changed"):
        odr.from_model(edited.model)


@pytest.mark.slow
def test_a_solver_that_solves_nothing_gives_no_result():
    idle = SimpleNamespace(name="idle", sees_edits=True, solve=lambda job: odr.Outcome("failed", 1, "it gave up"))
    with pytest.raises(odr.ConvergenceError, match="it gave up"):
        odr.fit(table(cooling, 0.02, **FEW), solver=idle, **HEAT)


@pytest.mark.slow
def test_workers_share_the_tiles_and_give_the_same_answer(monkeypatch):
    runs = [table(drifting, 0.1, seed) for seed in (0, 1)]
    declared = {"space": ["x"], "equations": {"u": "D*u_xx - c*u_x"}, "parameters": {"D": {}, "c": {}}}
    batches, each = [], Workers.each
    monkeypatch.setattr(Workers, "each", lambda *given: batches.append(len(given[2])) or each(*given))
    assert odr.fit(runs, **declared).to_dict() == odr.fit(runs, workers=2, **declared).to_dict()
    assert set(batches) == {2}


@pytest.mark.parametrize("axes", [{}, FEW], ids=["weak", "lines"])
def test_a_search_resumes_from_its_checkpoints(axes, tmp_path, monkeypatch):
    known = {"space": ["x"], "degree": 1, "checkpoint": tmp_path}
    first = odr.discover(table(cooling, 0.02, **axes), **known).to_dict()
    monkeypatch.setattr(EmbeddedOnFields, "solve", lambda *_: pytest.fail("it was solved"))
    assert odr.discover(table(cooling, 0.02, **axes), **known).to_dict() == first
    with pytest.raises(pytest.fail.Exception):
        odr.discover(table(cooling, 0.02, seed=1, **axes), **known)


def test_a_time_limit_and_a_spent_budget_each_end_the_search(monkeypatch):
    stopped = odr.discover(table(standing, 0.1), space=["x"], time_limit=1e-3)
    monkeypatch.setitem(EFFORTS, "quick", replace(EFFORTS["quick"], budget=0.01))
    poor = odr.discover(table(standing, 0.1), space=["x"], effort="quick")
    assert [own.warnings[0].code for own in (stopped, poor)] == ["stopped_early", "budget_spent"]
    assert list(poor.equations) == ["u"]


def test_replicates_share_one_field_unless_they_are_named_as_runs():
    data = pd.concat([table(cooling, 0.02, seed, **FEW).assign(replicate=seed + 1) for seed in range(2)])
    assert [len(odr.fit(data, **HEAT, **own).to_dict()["runs"]) for own in ({}, {"run": "replicate"})] == [1, 2]


@pytest.mark.slow
@pytest.mark.solver("ipopt")
def test_the_dae_model_follows_the_closed_form(heat):
    m = heat.to_pyomo(time=(0, 1), places=41)
    import pyomo.environ as pyo

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.x, nfe=len(m.x) - 1, scheme="CENTRAL")
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.time, nfe=4, ncp=3)
    m.parameter["D"] = 0.1
    for x in m.x:
        m.state["u", 0, x].fix(cooling(0, x))
    m.nothing = pyo.Objective(expr=0)
    pyo.SolverFactory("ipopt").solve(m)
    assert [m.state["u", 1, x].value for x in m.x] == pytest.approx(cooling(1, np.array(list(m.x))), abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": ["z"]}, "Unknown column 'z'"),
        ({"space": ["x", "x"]}, "one or two different columns"),
        ({"space": ["x"], "hidden": ["w"]}, "`hidden` does not work with `space`"),
        ({"space": ["x"], "boundary": {"u": "noflux"}}, 'A boundary is "no_flux"'),
        ({"space": ["x"], "boundary": {"w": 0}}, "Unknown field 'w'"),
        ({"space": ["x"], "order": 3}, "from 1 to 2"),
        ({"space": ["x"], "rule": "weak"}, "needs a grid"),
        ({"space": ["x"], "terms": ["u_y"]}, "Unknown name 'u_y'"),
        ({"space": ["x"], "method": "paper"}, "default `method`"),
        ({"space": ["x"], "solver_options": {"max_iter": 5}}, "`solver_options` needs a named solver"),
        ({"space": ["x"], "solver": "embedded", "solver_timeout": 5}, "`solver_timeout` needs"),
        ({**HEAT, "derivatives": 6}, "`derivatives` asks for a search"),
        ({**HEAT, "order": "auto"}, "fix the order in time"),
        ({"states": ["u"], "run": "x", "boundary": "periodic"}, "is for a field"),
    ],
)
def test_bad_declarations_are_refused_by_name(options, message):
    with pytest.raises(odr.InputError, match=message):
        odr.discover(table(cooling, 0.02, **FEW), **options)


def test_compare_refuses_a_field_by_name():
    with pytest.raises(odr.InputError, match="Only `discover` and `fit` take `space`"):
        odr.compare({"one": HEAT, "other": HEAT}, table(cooling, 0.02, **FEW))


def test_what_has_no_meaning_for_a_field_is_refused_by_name(heat):
    with pytest.raises(odr.InputError, match="`linearize` does not work with `space`"):
        heat.linearize()


@pytest.mark.slow
def test_kuramoto_sivashinsky_is_found_under_noise_as_large_as_itself(shared_data):
    arrays = np.load(shared_data / "fields" / "ks.npz")
    data = table(lambda t, x: arrays["u"].ravel().astype(float), 1.0, t=arrays["t"], x=arrays["x"])
    assert terms(odr.discover(data, space=["x"])) == pytest.approx({"u*u_x": -1, "u_xx": -1, "u_xxxx": -1}, rel=0.07)


def test_fishers_constants_on_the_scratch_assay_are_the_published_ones(shared_data):
    data = pd.read_csv(shared_data / "fields" / "scratch_assay.csv").query("seeded == 20000 and x > 25")
    declared = {
        "equations": {"density": "D*density_xx + r*density*(1 - density/1700)"},
        "parameters": {"D": {}, "r": {}},
    }
    result = odr.fit(data, space=["x"], boundary="no_flux", initial={"density": "measured"}, **declared)
    assert result.parameters == pytest.approx({"D": 1062, "r": 0.0638}, rel=0.1)
