"""The main job: data in, the true equations out."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from helpers import LORENZ, MODELS, OSCILLATOR, codes, discover, lorenz, oscillator, terms, write_csv

import odr_pyomo as odr
from odr_pyomo.cli import main
from odr_pyomo.search.terms.state import State


def test_lorenz_from_twenty_percent_noise_on_twenty_seeds():
    results = [discover(MODELS / "lorenz.toml", seed=seed) for seed in range(20)]
    exact = [terms(result) for result in results if terms(result).keys() == LORENZ.keys()]
    assert len(exact) >= 18
    true = np.array(list(LORENZ.values()))
    errors = [np.linalg.norm([found[key] for key in LORENZ] - true) / np.linalg.norm(true) for found in exact]
    assert np.median(errors) < 0.02
    # The noise is a fifth of the pooled standard deviation, 12.73.
    assert np.mean([list(result["noise"].values()) for result in results]) == pytest.approx(2.546, rel=0.01)
    covered = [
        abs(t["coefficient"] - LORENZ[t["state"], t["term"]]) < 1.96 * t["std"]
        for r in results
        for t in r["terms"]
        if (t["state"], t["term"]) in LORENZ
    ]
    assert 0.88 < np.mean(covered) < 0.99


@pytest.mark.parametrize(
    ("name", "true"),
    [
        ("rossler", {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + x*z - 5.7*z"}),
        ("van_der_pol", {"x": "y", "y": "0.5*y - 0.5*x**2*y - x"}),
        ("cubic_oscillator", {"x": "-0.1*x**3 - 2*y**3", "y": "2*x**3 - 0.1*y**3"}),
    ],
)
def test_the_papers_other_systems(name, true):
    expected = {(s, str(t)): float(c) for s, e in true.items() for t, c in sp.S(e).as_coefficients_dict().items()}
    result = discover(MODELS / f"{name}.toml")
    assert terms(result).keys() == expected.keys()
    for term in result["terms"]:
        assert term["coefficient"] == pytest.approx(expected[term["state"], term["term"]], abs=3.5 * term["std"])


def test_lynx_and_hare(shared_data):
    published = {
        ("Hare", "Hare"): 0.55,
        ("Hare", "Hare*Lynx"): -0.028,
        ("Lynx", "Hare*Lynx"): 0.024,
        ("Lynx", "Lynx"): -0.8,
    }
    result = odr.discover(shared_data / "lynx_hare.csv", degree=2).to_dict()
    assert terms(result) == pytest.approx(published, rel=0.25)


def test_clean_data_give_the_exact_coefficients():
    result = discover(lorenz(500, noise=0))
    assert terms(result) == pytest.approx(LORENZ, rel=1e-5)
    assert codes(result) == []


@pytest.mark.parametrize("rule", ["central", {"name": "central", "order": 4}, "weak", {"name": "integral", "order": 4}])
def test_each_rule_finds_the_terms(rule):
    assert terms(discover(oscillator(300), rule=rule)) == pytest.approx(OSCILLATOR, rel=0.03)


def test_a_path_a_frame_and_a_trajectory_agree(tmp_path):
    data = oscillator()
    frame = pd.DataFrame({"t": data.t, "x": data.x[:, 0], "y": data.x[:, 1]})
    shuffled = frame.sample(frac=1, random_state=0)
    expected = terms(discover(data))
    for source in (frame, shuffled, write_csv(tmp_path / "run.csv", data), [data]):
        assert terms(discover(source)) == pytest.approx(expected, rel=1e-7)


def test_replicates_count_as_more_data():
    once, again = oscillator(seed=1), [oscillator(seed=seed).x for seed in (1, 2, 3, 4)]
    four = discover(odr.Trajectory(np.repeat(once.t, 4), np.stack(again, axis=1).reshape(-1, 2), once.names))
    single = discover(once)
    assert four["noise"] == pytest.approx(single["noise"], rel=0.15)
    assert [t["std"] for t in four["terms"]] == pytest.approx([t["std"] / 2 for t in single["terms"]], rel=0.2)


def test_each_sigma_can_be_given():
    data = oscillator()
    result = odr.discover(data, noise={"x": 0.02, "y": 0.03}, dynamics_std=0.004, coefficient_std=7, solver="embedded")
    assert result.to_dict()["noise"] == {"x": 0.02, "y": 0.03}
    assert {p.value for p in result.model.dynamics_std.values()} == {0.004}
    assert {p.value for p in result.model.coefficient_std.values()} == {7}


def test_each_sigma_can_be_an_array():
    data, rng = oscillator(), np.random.default_rng(0)
    noise, dynamics, prior = (rng.uniform(1, 2, shape) for shape in ((150, 2), (149, 2), (6, 2)))
    model = odr.discover(
        data, noise=noise / 50, dynamics_std=dynamics / 1e3, coefficient_std=prior, solver="embedded"
    ).model
    assert model.measurement_std["y", data.t[7], 1].value == pytest.approx(noise[7, 1] / 50)
    assert model.dynamics_std["x", data.t[9]].value == pytest.approx(dynamics[9, 0] / 1e3)
    assert model.coefficient_std["y", "x"].value == pytest.approx(prior[1, 1])


def test_the_path_runs_from_the_whole_library_to_the_answer():
    result = discover(oscillator())
    first, last = result["path"][0], result["path"][-1]
    assert sum(map(len, first["terms"].values())) == 12
    assert last["terms"] == {"x": ["y"], "y": ["x", "y"]}
    assert last["neg_log_evidence"] == result["neg_log_evidence"] < first["neg_log_evidence"]


def test_a_long_record_is_searched_in_part_and_fitted_whole(caplog):
    short = discover(lorenz(1000))
    with caplog.at_level("INFO", "odr_pyomo"):
        result = odr.discover(lorenz(16_000)).to_dict()
    assert "searching on 4000 of the 16000" in caplog.text
    assert terms(result) == pytest.approx(LORENZ, rel=0.01)
    assert result["terms"][0]["std"] == pytest.approx(short["terms"][0]["std"] / 4, rel=0.3)
    assert result["solver"]["name"] == "embedded"
    assert "note" in result["solver"]


def test_a_large_library_is_screened():
    from helpers import noisy

    def slope(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    names = list("abcdefg")
    data = noisy(slope, np.random.default_rng(0).normal(2, 3, 7), np.arange(600) * 0.02, names, 0.03)
    expected = {}
    for i, name in enumerate(names):
        before = names[i - 1]
        ahead, behind = ("*".join(sorted([before, other])) for other in (names[(i + 1) % 7], names[i - 2]))
        expected |= {(name, "1"): 8, (name, name): -1, (name, ahead): 1, (name, behind): -1}
    assert terms(discover(data, degree=2)) == pytest.approx(expected, rel=0.05)


class TestPaper:
    def test_it_recovers_lorenz(self):
        data = lorenz(300, noise=0.03)
        result = discover(data, method="paper", noise=0.25, dynamics_std=1e-3, coefficient_std=100, workers=1)
        assert terms(result) == pytest.approx(LORENZ, rel=0.1)
        sizes = [sum(map(len, visit["terms"].values())) for visit in result["path"]]
        assert sizes == list(range(30, 4, -1))  # one term a step, until two falls after the best
        assert result["neg_log_evidence"] == pytest.approx(min(v["neg_log_evidence"] for v in result["path"]), abs=1e-6)
        assert result["terms"][0]["inclusion"] is None

    def test_the_model_files_carry_its_settings(self):
        result = odr.discover(MODELS / "cubic_oscillator.toml", method="paper", solver="embedded", workers=1)
        assert {term["term"] for term in result.to_dict()["terms"]} == {"x**3", "y**3"}
        assert result.model.dynamics_std["x", 2.0].value == pytest.approx(0.1 * 2.0**-6)
        assert len(result.model.rows) == 200 - 6

    def test_a_sigma_that_is_not_given_is_found(self):
        data = oscillator()
        result = discover(data, degree=1, method="paper", workers=1)
        assert terms(result) == pytest.approx(OSCILLATOR, rel=0.05)
        assert result["noise"] == pytest.approx(discover(data, degree=1)["noise"], rel=1e-6)

    def test_every_equation_keeps_a_term(self):
        data = odr.Trajectory(np.arange(60), np.random.default_rng(0).normal(5, 1, (60, 2)))
        result = discover(data, degree=1, method="paper", noise=1, dynamics_std=1e-2, coefficient_std=10, workers=1)
        assert all(all(visit["terms"].values()) for visit in result["path"])

    @pytest.mark.solver("ipopt")
    def test_it_runs_on_ipopt(self):
        options = {
            "degree": 1,
            "method": "paper",
            "noise": 0.02,
            "dynamics_std": 1e-3,
            "coefficient_std": 10,
            "workers": 1,
        }
        found, embedded = (discover(oscillator(60), **options, solver=name) for name in ("ipopt", "embedded"))
        assert found["solver"]["name"] == "ipopt"
        assert terms(found).keys() == OSCILLATOR.keys()
        assert terms(found) == pytest.approx(terms(embedded), rel=1e-5)


class TestCommand:
    @pytest.mark.solver("ipopt")
    def test_the_demo(self):
        command = [sys.executable, "-m", "odr_pyomo", "discover", MODELS / "lorenz.toml"]
        lines = subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout.splitlines()
        assert lines[0].startswith("Run on their own") and "x' = -(10.03 ± 0.22) x + (9.92 ± 0.22) y" in lines
        assert lines[-1].split() == ["Solver:", "ipopt", "(optimal)"]

    def test_json_is_the_only_output(self, tmp_path, capsys):
        data = oscillator(names=("Prey (1000s)", "lambda"))
        assert main(["discover", str(write_csv(tmp_path / "a.csv", data)), "--json", "--solver", "embedded"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert (result["format_version"], result["states"]) == (1, ["Prey_1000s", "lambda_"])
        assert result["labels"] == {"Prey_1000s": "Prey (1000s)", "lambda_": "lambda"}
        assert result["solver"] == {"name": "embedded", "status": "optimal"}
        assert result["terms"][0].keys() == {"state", "term", "coefficient", "std", "inclusion"}
        assert result["equations"]["Prey_1000s"] == f"{result['terms'][0]['coefficient']!r}*lambda_"

    def test_the_embedded_solver_imports_no_pyomo(self, tmp_path):
        path = write_csv(tmp_path / "a.csv", oscillator())
        script = f"import sys, odr_pyomo; odr_pyomo.discover({str(path)!r}, solver='embedded')"
        script += "; print('pyomo' in sys.modules)"
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True)
        assert (done.stdout, done.stderr) == ("False\n", "")

    @pytest.mark.parametrize(
        ("text", "flags", "said"),
        [
            (None, [], "a.csv"),
            ("", [], "empty"),
            ("t,x\n0,1\n1,2\n2,three\n3,4\n4,5\n5,7\n", [], "three"),
            ("t,x,y\n" + "".join(f"{k},{k * k},3\n" for k in range(9)), [], "'y' is constant"),
            ("t,x\n0,1\n1,2\n2,4\n", [], "Too few rows"),
            ("t,x\n" + "".join(f"{k % 6},{k * k}\n" for k in range(12)), [], "several runs"),
            ("t,x\n" + "".join(f"{k},{k * k}\n" for k in range(9)), ["--solver", "ipot"], "Did you mean 'ipopt'"),
            ("t,x\n" + "".join(f"{k},{k * k}\n" for k in range(9)), ["--term", "sin(x"], "Cannot read 'sin(x'"),
            ("t,x\n" + "".join(f"{k},{k * k}\n" for k in range(9)), ["--degree", "-1"], "from 0"),
            ("t,x\n" + "".join(f"{k},{k * k}\n" for k in range(9)), ["--method", "papr"], "Did you mean 'paper'"),
        ],
    )
    def test_bad_input(self, tmp_path, capsys, text, flags, said):
        if text is not None:
            (tmp_path / "a.csv").write_text(text)
        assert main(["discover", str(tmp_path / "a.csv"), "--quiet", *flags]) == 2
        out, err = capsys.readouterr()
        assert (out, err.count("\n")) == ("", 1)
        assert said in err

    def test_no_convergence_is_status_one(self, tmp_path, capsys):
        path = write_csv(tmp_path / "a.csv", oscillator())
        assert main(["discover", str(path), "--solver", "embedded", "--solver-option", "max_iter=0"]) == 1
        assert "max_iter" in capsys.readouterr().err


@pytest.mark.parametrize("noise", [None, {"x": {"correlation": 0.3}}])
def test_a_mesh_in_stretches_gives_the_same_result(monkeypatch, noise):
    whole = discover(lorenz(300), noise=noise)
    for module in ("objective.linalg.banded", "objective.volume"):
        monkeypatch.setattr(f"odr_pyomo.{module}.STRETCH", 37)
    parts = discover(lorenz(300), noise=noise)
    assert terms(parts) == pytest.approx(terms(whole), rel=1e-6)
    assert parts["neg_log_evidence"] == pytest.approx(whole["neg_log_evidence"], abs=1e-4)
    assert parts["weight"] == pytest.approx(whole["weight"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.solver("ipopt")
def test_the_solver_does_not_change_which_models_are_considered(monkeypatch):
    fit, refitted = State.fit, []

    def noted(self, active, *rest):
        if self.final:  # an earlier search stops short of each optimum, where solvers differ
            refitted[-1].add(tuple(np.flatnonzero(active)))
        return fit(self, active, *rest)

    monkeypatch.setattr(State, "fit", noted)
    for keywords in ({}, {"solver": "ipopt"}, {"solver": None, "edit": lambda model: None}, {"effort": "quick"}):
        refitted.append(set())
        discover(oscillator(40, noise=0.3), degree=2, **keywords)
    assert refitted[0] == refitted[1] == refitted[2] != refitted[3]
