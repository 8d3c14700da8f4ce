"""One contract, which every solver meets, and the ways in which a solver is chosen."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import NOISE, TRUTH, by_hand, case, fitted, noisy_lorenz, noisy_prey, prey, solved

import odr_pyomo as odr
from odr_pyomo.cli import main
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers import installed
from odr_pyomo.solvers.choice import choose
from odr_pyomo.solvers.embedded import Embedded

LORENZ = {("x", "x"), ("x", "y"), ("y", "x"), ("y", "y"), ("y", "x*z"), ("z", "z"), ("z", "x*y")}
KNOWN = {"equations": {"x": "a*x - x*y", "y": "0.6*x*y - 0.8*y"}, "parameters": {"a": {"start": 0.8}}}


def terms(result):
    return {(term["state"], term["term"]) for term in result.to_dict()["terms"]}


@pytest.mark.parametrize(
    "name", ["plain", "hard", "gap", "parameter by run", "correlated observation", "process noise and parameters"]
)
def test_every_solver_finds_the_same_minimum_and_evidence(solver, name):
    problem, start = case(name)
    found, expected = fitted(problem, Point(start.states * 1.05, start.theta * 0.9), solver), solved(name)
    np.testing.assert_allclose(found.point.theta, expected.point.theta, rtol=1e-5)
    np.testing.assert_allclose(found.point.states, expected.point.states, rtol=1e-5)
    assert found.evidence == pytest.approx(expected.evidence, abs=1e-4)
    assert (found.solver, found.outcome.advice) == (solver, "")
    assert found.outcome.iterations > 0


@pytest.mark.parametrize("relations", [[], ["coefficient[x, x*y] == -1.7*coefficient[y, x*y]", "y >= {low}"]])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_the_data_do_not_matter(solver, unit, relations):
    def solution(unit, solver):
        run = noisy_prey()
        problem, start = by_hand(
            [odr.Trajectory(run.t, unit * run.x, names=run.names)],
            [1.05 * unit * prey(run.t)],
            std=unit * NOISE,
            dynamics=unit * 0.03,
            relations=[relation.format(low=0.55 * unit) for relation in relations],
        )
        factors = np.array([1 / unit if c.name == "x*y" else 1.0 for c in problem.system.coefficients])
        found = fitted(replace(problem, prior_std=3 * factors), Point(start.states, start.theta * factors), solver)
        # The data have 50 values, and the flat prior on the first two states has a density of one in any unit.
        return found.point.theta / factors, found.evidence - 48 * np.log(unit)

    (theta, evidence), (expected, same) = solution(unit, solver), solution(1.0, "embedded")
    np.testing.assert_allclose(theta, expected, rtol=1e-5)
    assert evidence == pytest.approx(same, abs=1e-4)


def test_the_iteration_limit_is_a_status_with_advice(solver):
    problem, start = case("plain")
    solution = Fitter(choose(solver, {"max_iter": 1})).fit(problem, Point(start.states * 1.3, start.theta / 2), 0.0)
    assert (solution.outcome.status, solution.converged) == ("iteration_limit", False)
    assert "max_iter" in solution.outcome.advice


def test_a_start_where_the_model_is_undefined_is_a_status(solver):
    problem, start = by_hand(
        [noisy_prey()], equations={"x": "a*log(x - 100)", "y": "-y"}, parameters=KNOWN["parameters"]
    )
    outcome = Fitter(choose(solver)).fit(problem, start).outcome
    assert outcome.status in ("diverged", "failed")
    assert len(outcome.advice) > 50


def test_a_term_that_is_out_may_be_undefined(solver):
    problem, start = by_hand([noisy_prey()], terms=["x", "y", "x*y", "log(x - 1)", "1/(x - 2)"], initial={"x": 2.0})
    assert fitted(problem, start, solver).evidence == pytest.approx(solved("known start").evidence, abs=1e-4)


def test_a_solve_prints_nothing_and_leaves_no_files(solver, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    problem, start = case("plain")
    fitted(problem, start, solver)
    Fitter(choose(solver, {"max_iter": 1})).fit(problem, Point(start.states * 1.3, start.theta / 2), 0.0)
    with pytest.raises(odr.InputError):
        choose(solver, {"no_such_option": 1})
    assert tuple(capfd.readouterr()) == ("", "")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("option", "value"), [("max_itr", 5), ("tol", "tight"), ("max_iter", -3)])
def test_a_mistyped_option_is_named(solver, option, value):
    with pytest.raises(odr.InputError, match=option):
        odr.fit(noisy_prey(), **KNOWN, solver=solver, solver_options={option: value})


def test_the_log_is_shown_on_request(solver, caplog):
    Fitter(choose(solver, verbose=True)).fit(*case("plain"))
    assert "iter" in caplog.text.lower()


def test_the_log_needs_no_set_up_of_logging():
    code = "import cases as c; c.Fitter(c.choose('embedded', verbose=True)).fit(*c.case('plain'))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=os.path.dirname(os.path.dirname(__file__)), capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "")
    assert "iteration   1" in done.stderr


@pytest.mark.solver("ipopt")
def test_ipopt_recovers_lorenz_without_the_embedded_solver(monkeypatch, tmp_path, capsys):
    monkeypatch.delattr(Embedded, "solve")
    run = noisy_lorenz(200, noise=0.02)
    np.savetxt(tmp_path / "lorenz.csv", np.column_stack([run.t, run.x]), delimiter=",", header="t,x,y,z", comments="")
    assert main(["discover", str(tmp_path / "lorenz.csv"), "--degree", "2", "--solver", "ipopt", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert {(term["state"], term["term"]) for term in result["terms"]} == LORENZ
    assert (result["solver"]["name"], result["solver"]["status"]) == ("ipopt", "optimal")


class Own:
    name, sees_edits = "mine", True

    def solve(self, job):
        results = pyo.SolverFactory("ipopt").solve(job.model)
        return odr.Outcome("optimal" if pyo.check_optimal_termination(results) else "failed")


@pytest.mark.solver("ipopt")
def test_a_solver_of_your_own_runs_the_search():
    result = odr.discover(noisy_prey(60, until=12.0), terms=["x", "y", "x*y"], solver=Own())
    assert terms(result) == set(TRUTH)
    assert result.to_dict()["solver"]["name"] == "mine"


def test_a_solver_that_claims_an_optimum_is_not_believed():
    class Careless(Own):
        def solve(self, job):
            job.model.parameter["a"].set_value(0.5)  # the start may be the optimum already
            return odr.Outcome("optimal")

    with pytest.raises(odr.ConvergenceError, match="standard errors from an optimum"):
        odr.fit(noisy_prey(), **KNOWN, solver=Careless())


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        ("ipop", "Did you mean 'ipopt'"),
        ("baron", "executable or package is missing"),
        (Own, "an object with `name`"),
        (object(), "an object with `name`"),
        pytest.param("cbc", "cannot solve a small nonlinear problem", marks=pytest.mark.solver("bonmin")),
    ],
)
def test_an_unusable_solver_is_refused_with_the_cause(solver, words):
    with pytest.raises(odr.InputError, match=words):
        odr.fit(noisy_prey(), **KNOWN, solver=solver)


@pytest.fixture
def bare_machine(monkeypatch, tmp_path):
    """No solver is installed. Programs put into the returned folder are on PATH."""
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    return tmp_path


def test_without_solvers_the_embedded_one_reports_and_says_so(bare_machine, capsys):
    assert odr.fit(noisy_prey(), **KNOWN).to_dict()["solver"]["name"] == "embedded"
    with pytest.raises(odr.InputError, match=r"no `ipopt` executable.*conda install"):
        odr.fit(noisy_prey(), **KNOWN, solver="ipopt")
    with pytest.raises(odr.InputError, match="pip install"):
        odr.fit(noisy_prey(), **KNOWN, edit=lambda model: None)
    assert main(["solvers", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)
    assert [row["name"] for row in listed["solvers"] if row["installed"]] == [listed["default"]] == ["embedded"]
    assert main(["solvers"]) == 0
    assert "pip install pyomo-pounce" in capsys.readouterr().out


@pytest.mark.solver("ipopt")
@pytest.mark.parametrize("name", ["ipopt_v2", "another_ampl_solver"])
def test_any_pyomo_nlp_solver_works_by_name(name, tmp_path, monkeypatch):
    (tmp_path / "another_ampl_solver").symlink_to(installed.executable("ipopt"))
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    found = fitted(*case("plain"), name)
    assert found.solver == name
    np.testing.assert_allclose(found.point.theta, solved("plain").point.theta, rtol=1e-5)


def test_building_the_model_leaves_scipy_stats_unimported_and_pyomo_whole():
    code = """if True:
        import sys, cases
        from odr_pyomo.algebraic.workspace import Workspace
        Workspace().load(*cases.case("plain"))
        assert "scipy.stats" not in sys.modules
        from pyomo.common.dependencies import scipy
        assert scipy.stats.norm.cdf(0) == 0.5
    """
    subprocess.run([sys.executable, "-c", code], cwd=os.path.dirname(os.path.dirname(__file__)), check=True)
