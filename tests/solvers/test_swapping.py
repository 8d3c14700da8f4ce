"""The rest of the contract: nothing about a solver, or around it, may change an answer unseen."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import NOISE, TERMS, by_hand, case, fitted, noisy_prey, solved
from threadpoolctl import threadpool_info, threadpool_limits

import odr_pyomo as odr
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers import ampl, plugins
from odr_pyomo.solvers.choice import choose
from odr_pyomo.solvers.contract import Job
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.failures import explained
from odr_pyomo.solvers.installed import executable
from odr_pyomo.solvers.options import plain_options
from odr_pyomo.solvers.runtime.supervision import Supervision
from odr_pyomo.solvers.threads import one_thread

KNOWN = {"equations": {"x": "a*x - x*y", "y": "0.6*x*y - 0.8*y"}, "parameters": {"a": {"start": 0.8}}}
SIGMAS = {"noise": NOISE, "dynamics_std": np.full((24, 2), 0.03)}


def from_afar(solver, options=None, edit=None):
    problem, start = case("plain")
    return Fitter(choose(solver, options), edit).fit(problem, Point(start.states * 1.3, start.theta / 2), 0.0)


def whole(model):
    model.ninths = pyo.Var(within=pyo.Integers, bounds=(0, 20))
    model.round = pyo.Constraint(expr=model.coefficient["y", "x*y"] == model.ninths / 11)


def test_an_integer_variable_is_honoured_or_refused(solver):
    if solver == "bonmin":
        assert fitted(*case("plain"), solver, whole).point.added == {"ninths": pytest.approx(6)}
    else:
        with pytest.raises(odr.InputError, match=r"ninths takes whole values only|cannot see `edit`"):
            fitted(*case("plain"), solver, whole)


class Anonymous:
    name, sees_edits = "mine", True

    def solve(self, job):
        pyo.SolverFactory("ipopt", executable=executable("ipopt")).solve(job.model)
        return Outcome("optimal")


@pytest.mark.solver("ipopt")
@pytest.mark.parametrize("name", ["path", "ipopt_v2", "ipopt_sens", Anonymous()])
def test_ipopt_under_any_name_does_not_relax_an_integer(name):
    if name == "ipopt_sens" and not executable(name):
        pytest.skip("needs ipopt_sens")
    with pytest.raises(odr.InputError, match="ninths takes whole values only"):
        fitted(*case("plain"), executable("ipopt") if name == "path" else name, whole)


@pytest.mark.solver("ipopt")
def test_a_model_solved_by_hand_must_keep_its_integers_and_ordered_sets():
    def one_of(model):
        model.part = pyo.Var([1, 2], bounds=(0, 0.4), initialize=0.3)
        model.sum = pyo.Constraint(expr=model.coefficient["y", "x*y"] == sum(model.part.values()))
        model.objective.expr += (model.part[1] - model.part[2]) ** 2
        pyo.SolverFactory("ipopt").solve(model)
        model.one = pyo.SOSConstraint(var=model.part, sos=1)

    def relaxed(model):
        whole(model)
        pyo.SolverFactory("ipopt").solve(model)

    for edit, words in ((relaxed, r"ninths takes whole values only, and is 6\.\d"), (one_of, "one is a special")):
        edit(model := Workspace().solved(solved("plain").problem, solved("plain").point))
        with pytest.raises(odr.InputError, match=words):
            odr.from_model(model)


@pytest.mark.solver("ipopt")
def test_ipopt_by_its_path_gets_the_same_settings():
    assert from_afar(executable("ipopt")).point.theta.tolist() == from_afar("ipopt").point.theta.tolist()


def test_options_from_the_working_folder_or_the_environment_are_not_read(solver, tmp_path, monkeypatch, caplog):
    expected = from_afar(solver).outcome
    monkeypatch.chdir(tmp_path)
    for name in ("ipopt", "bonmin", "pounce"):
        (tmp_path / f"{name}.opt").write_text("max_iter 1\n")
        monkeypatch.setenv(f"{name}_options", "max_iter=1")
    assert from_afar(solver).outcome == expected and expected.converged
    assert ("ipopt.opt in the working folder is not read" in caplog.text) == (solver != "embedded")


@pytest.mark.solver("ipopt")
def test_a_named_options_file_is_obeyed_and_counts_in_the_checkpoints(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    keywords = {**KNOWN, **SIGMAS, "solver": "ipopt", "solver_options": {"option_file_name": "ipopt.opt"}}
    Path("ipopt.opt").write_text("# far too few\nmax_iter 0\n")
    with pytest.raises(odr.ConvergenceError, match="max_iter"):
        odr.fit(noisy_prey(), **keywords, checkpoint="fits")
    Path("ipopt.opt").write_text("max_iter 200\ntol 1d-8\n")
    assert odr.fit(noisy_prey(), **keywords, checkpoint="fits").to_dict()["solver"]["status"] == "optimal"
    assert "not read" not in caplog.text
    with pytest.raises(odr.InputError, match=r"may read ipopt\.opt"):
        choose("multistart")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_an_options_file_as_windows_saves_it(tmp_path, encoding):
    text = '# für IPOPT\'s "log\r\nhsllib C:\\new\\hsl#2.dll # here\r\npardisolib "D:\\my libs\\p.dll"\r\ntol 1d-3\r\n'
    (path := tmp_path / "my.opt").write_bytes(text.encode(encoding))
    expected = {"hsllib": r"C:\new\hsl#2.dll", "pardisolib": r"D:\my libs\p.dll", "tol": 1e-3}
    assert plain_options({"option_file_name": path}) == expected


@pytest.mark.solver("ipopt")
@pytest.mark.parametrize("key", ["output_file", "OF_output_file"])
def test_a_path_with_a_space_reaches_the_solver(tmp_path, key):
    choose("ipopt", {key: tmp_path / "my log.txt"})
    assert [path.name for path in tmp_path.iterdir()] == ["my log.txt"]


@pytest.mark.slow
def test_a_search_that_the_iteration_limit_starves_says_so(solver):
    with pytest.raises(odr.ConvergenceError, match="max_iter"):
        odr.discover(noisy_prey(), terms=TERMS, **SIGMAS, solver=solver, solver_options={"max_iter": 1})


def test_a_single_fit_that_a_limit_cuts_short_is_a_warning():
    class Once:
        name, sees_edits, calls = "once", False, 0

        def solve(self, job):
            self.calls += 1
            return Embedded(1 if self.calls == 2 else None, None).solve(job)

    (first, *_) = odr.discover(noisy_prey(), terms=TERMS, solver=Once()).to_dict()["warnings"]
    assert first["code"] == "solver_limit" and "ended 1 of" in first["message"]


def ballast(model):
    """Bonmin has only the processor's clock, which may not tick within a short solve. These roots take 30 steps."""
    model.root = pyo.Var(range(3000), initialize=30)
    model.rooted = pyo.Constraint(range(3000), rule=lambda m, k: pyo.exp(m.root[k]) == 1)


def test_a_time_limit_is_not_called_an_iteration_limit(solver):
    if solver == "embedded":
        job = Job(*case("plain"), None)
        job.deadline = 0.0
        outcome = Embedded().solve(job)
    else:
        outcome = from_afar(solver, {"max_cpu_time" if solver == "bonmin" else "max_wall_time": 1e-9}, ballast).outcome
    assert outcome.status == "time_limit" and "time limit" in outcome.advice and "max_iter" not in outcome.advice


@pytest.mark.solver("bonmin")
def test_a_node_limit_is_not_called_an_iteration_limit():
    def many(model):
        model.count = pyo.Var(model.candidates, within=pyo.Integers, bounds=(-50, 50))
        model.round = pyo.Constraint(model.candidates, rule=lambda m, *c: m.coefficient[c] == m.count[c] / 10.5)

    outcome = from_afar("bonmin", {"bonmin.node_limit": 0}, many).outcome
    assert outcome.status == "node_limit" and "max_iter" not in outcome.advice


def test_a_number_is_taken_in_any_type(solver):
    more = {} if solver == "embedded" else {"max_cpu_time": 60}
    assert from_afar(solver, {"max_iter": 1e3, "tol": np.float32(1e-8), **more}).converged
    assert from_afar(solver, {"max_iter": np.int64(1)}).outcome.status == "iteration_limit"
    with pytest.raises(odr.InputError, match=r"max_iter.*2\.5") as refusal:
        choose(solver, {"max_iter": 2.5})
    assert "Pyomo" not in str(refusal.value) and "WARNING" not in str(refusal.value)


@pytest.mark.slow
def test_names_outside_the_locale_are_written_and_solved(tmp_path):
    code = """if True:
        import locale, sys, cases, odr_pyomo as odr
        from odr_pyomo.solvers.installed import KNOWN, missing
        assert "utf" not in locale.getpreferredencoding(False).lower()
        run = cases.noisy_prey()
        run = odr.Trajectory(run.t, run.x, names=["\\u03b8", "H\\u00f6he"])
        for name in (known.name for known in KNOWN if not missing(known.name)):
            problem, start = cases.by_hand([run], equations=dict.fromkeys(run.names, "-\\u03b8"), dynamics=1)
            cases.fitted(problem, start, name)
        odr.discover(run, degree=1, solver="embedded").write_model(sys.argv[1])
    """
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-c", code, str(tmp_path / "model.nl")]
    subprocess.run(command, cwd=Path(__file__).parents[1], env=ascii_only, check=True)
    columns = (tmp_path / "model.col").read_text("utf-8")
    assert "θ" in columns and "Höhe" in columns


@pytest.mark.parametrize("raising", [True, False])
def test_the_callers_alarm_reaches_the_caller(solver, raising, monkeypatch):
    heard = []

    def handler(*_):
        heard.append(True)
        if raising:
            raise TimeoutError("mine")

    for owner, name in ((ampl, "_read_sol"), (plugins, "_words"), (Embedded, "solve")):

        def during(*arguments, original=getattr(owner, name)):  # noqa: B008
            signal.raise_signal(signal.SIGALRM)
            return original(*arguments)

        monkeypatch.setattr(owner, name, during)
    previous, fitter = signal.signal(signal.SIGALRM, handler), Fitter(choose(solver))
    try:
        if raising:
            with pytest.raises(TimeoutError, match="mine"):
                fitter.fit(*case("plain"))
        else:
            assert fitter.fit(*case("plain")).converged
        assert heard == [True] and signal.getsignal(signal.SIGALRM) is handler
    finally:
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("dynamics", [0.0, 0.03])
def test_bounds_alone_are_not_blamed_as_constraints(solver, dynamics, monkeypatch):
    bounded = {"equations": {"x": "-a", "y": "0"}, "parameters": {"a": {"start": 1.5, "min": 1, "max": 2}}}
    problem, start = by_hand([noisy_prey()], **bounded, dynamics=dynamics, nonnegative=["x"], initial={"x": 2.0})
    chosen = choose(solver)
    monkeypatch.setattr(type(chosen), "solve", lambda *_: Outcome("infeasible", 3, "no θ meets the constraints"))
    outcome = Supervision().solve(chosen, Job(problem, start, Workspace().load))
    assert "constraints" not in outcome.advice
    assert (outcome.status, "within the bounds" in outcome.advice) == (
        ("failed", False) if dynamics else ("infeasible", True)
    )


def test_only_parameters_without_bounds_are_said_to_need_them():
    def advice(**limits):
        parameters = {"a": {"start": 1.0, "min": 0, "max": 5}, "b": {"start": 1.0, **limits}}
        problem, start = by_hand([noisy_prey()], equations={"x": "a*x", "y": "b*y"}, parameters=parameters)
        return explained(Outcome("diverged"), Job(problem, start, None)).advice

    assert "give bounds to b," in advice() and "bound" not in advice(min=0, max=2).lower()


@pytest.mark.slow
def test_two_analyses_in_two_threads_give_what_each_gives_alone(solver, capfd):
    together = threading.Barrier(2)

    def analysis(seed, wait=lambda: None):
        wait()
        return odr.fit(noisy_prey(seed=seed), **KNOWN, **SIGMAS, solver=solver).to_dict()

    alone = [analysis(seed) for seed in (1, 2)]
    before = dict(os.environ), sys.stdout, sys.stderr
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(analysis, (1, 2), [together.wait] * 2)) == alone
    assert (dict(os.environ), sys.stdout, sys.stderr) == before and tuple(capfd.readouterr()) == ("", "")


def test_the_thread_limit_lasts_until_the_last_analysis_ends():
    def limits():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = limits(), one_thread(), one_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert limits() == {1}
        second.__exit__(None, None, None)
        assert limits() == before
