"""A solver that crashes or hangs costs one candidate, and leaves nothing behind."""

import signal
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import OSCILLATOR, discover, oscillator, terms
from processes import alive, wait_for

import odr_pyomo as odr
from odr_pyomo.solvers import external
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.installed import executable
from odr_pyomo.solvers.runtime import interruption, supervision

DATA = oscillator(60)
WRAPPER = """#!/bin/sh
case "$*" in *-AMPL*) echo >> "{folder}/calls" ;; *) exec "{real}" "$@" ;; esac
if [ $(wc -l < "{folder}/calls") -eq 2 ]; then
    echo $$ >> "{folder}/pids"
    {trouble}
fi
exec "{real}" "$@"
"""


class Flaky:
    name, sees_edits = "flaky", False

    def __init__(self, trouble, *when):
        self.trouble, self.when, self.calls = trouble, when, 0

    def solve(self, job):
        self.calls += 1
        if self.calls in self.when:
            self.trouble()
        return Embedded().solve(job)


def crash():
    raise ZeroDivisionError("no pivot")


@pytest.fixture
def impatient(monkeypatch):
    """The second solve has a short time. The others have all they need, however busy the machine is."""
    timeout, calls = supervision.Supervision._timeout, iter(range(1, 10**6))

    def arrange(short):
        def second_is_short(self, job):
            assert timeout(self, job) == 1000
            return short if next(calls) == 2 else 1000

        monkeypatch.setattr(supervision.Supervision, "_timeout", second_is_short)

    return arrange


@pytest.mark.solver("ipopt")
@pytest.mark.parametrize("hangs", [False, True], ids=["segfault", "hang"])
def test_an_executable_that_fails_once(hangs, tmp_path, monkeypatch, caplog, impatient):
    trouble = f'sleep 600 & echo $! >> "{tmp_path}/pids"; wait' if hangs else "ulimit -c 0; kill -SEGV $$"
    fake, scratch = tmp_path / "ipopt", tmp_path / "scratch"
    fake.write_text(WRAPPER.format(folder=tmp_path, real=executable("ipopt"), trouble=trouble))
    fake.chmod(0o755)
    scratch.mkdir()
    monkeypatch.setattr(external, "executable", lambda _: str(fake))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    if hangs:  # the time runs out only once the solver is hanging
        impatient(0.01)
        popen, pids, calls = subprocess.Popen, tmp_path / "pids", iter(range(1, 10**6))

        def once_hanging(*arguments, **keywords):
            process = popen(*arguments, **keywords)
            if "-AMPL" in arguments[0] and next(calls) == 2:
                wait_for(lambda: pids.exists() and len(pids.read_text().split()) == 2)
            return process

        monkeypatch.setattr(subprocess, "Popen", once_hanging)
        monkeypatch.setattr(interruption, "GRACE", 1000)

    result = discover(DATA, degree=1, solver="ipopt", solver_timeout=1000)
    assert terms(result) == pytest.approx(OSCILLATOR, abs=0.02) and result["solver"]["status"] == "optimal"
    assert caplog.text.count("no answer for one candidate") == 1 and ("`solver_timeout`" in caplog.text) == hangs
    pids = [int(pid) for pid in (tmp_path / "pids").read_text().split()]
    assert wait_for(lambda: not alive(pids)) and len(pids) == 1 + hangs
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "paper", "noise": 0.02, "dynamics_std": 0.01, "coefficient_std": 10, "workers": 1}],
    ids=["default", "paper"],
)
def test_a_crash_at_any_fit_does_not_cost_the_run(options, caplog):
    sound = Flaky(crash)
    discover(DATA, degree=1, solver=sound, **options)
    calls = range(1, sound.calls + 1) if not options else (1, 9, 16, sound.calls)
    for call in calls:
        result = discover(DATA, degree=1, solver=Flaky(crash, call), **options)
        assert terms(result) == pytest.approx(OSCILLATOR, abs=0.02), call
    assert caplog.text.count("ZeroDivisionError: no pivot") == len(calls)


def test_a_solver_object_that_hangs(caplog, impatient):
    impatient(0.01)
    handler, threads = signal.getsignal(signal.SIGALRM), set(threading.enumerate())
    result = discover(DATA, degree=1, solver=Flaky(threading.Event().wait, 2), solver_timeout=1000)
    assert terms(result).keys() == OSCILLATOR.keys() and "it was stopped after" in caplog.text
    assert signal.getsignal(signal.SIGALRM) == handler and set(threading.enumerate()) <= threads


def test_the_time_limit_ends_a_solve_that_hangs():
    solver = Flaky(threading.Event().wait, *range(2, 100))
    result = discover(DATA, degree=1, solver=solver, time_limit=1, solver_timeout=1e6)
    assert result["warnings"][0]["code"] == "stopped_early" and solver.calls <= 2


def test_a_solver_that_always_crashes_is_reported_and_not_remembered(tmp_path):
    with pytest.raises(odr.ConvergenceError, match="no pivot"):
        discover(DATA, degree=1, solver=Flaky(crash, *range(1000)), checkpoint=tmp_path)
    assert terms(discover(DATA, degree=1, solver=Flaky(crash), checkpoint=tmp_path)).keys() == OSCILLATOR.keys()


def test_the_process_of_a_solver_object_that_hangs_is_killed(impatient):
    started = []

    def hang():
        started.append(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"]))
        started[0].wait()

    impatient(0.01)
    assert terms(discover(DATA, degree=1, solver=Flaky(hang, 2), solver_timeout=1000)).keys() == OSCILLATOR.keys()
    assert started[0].wait(60) == -signal.SIGKILL


def endless_from(call, monkeypatch):
    """The embedded solver never looks up from that solve, as in a long loop over bounds."""
    solve, calls = Embedded.solve, iter(range(1, 10**6))

    def endless(self, job):
        stuck = next(calls) >= call
        while stuck:
            threading.Event().wait(0.01)
        return solve(self, job)

    monkeypatch.setattr(Embedded, "solve", endless)
    monkeypatch.setattr(interruption, "GRACE", 0.05)


@pytest.mark.parametrize("threaded", [False, True])
def test_the_time_limit_holds_inside_a_step_of_the_embedded_solver(threaded, monkeypatch):
    endless_from(2, monkeypatch)
    monkeypatch.setattr(supervision, "OVERTIME", 1000)
    with ThreadPoolExecutor(1) as pool:
        arguments = {"data": DATA, "degree": 1, "time_limit": 0.5}
        result = pool.submit(discover, **arguments).result(120) if threaded else discover(**arguments)
    assert result["warnings"][0]["code"] == "stopped_early"


def test_the_time_limit_holds_before_there_is_any_model(monkeypatch):
    endless_from(1, monkeypatch)
    monkeypatch.setattr(supervision, "OVERTIME", 0.1)
    with pytest.raises(odr.ConvergenceError, match="time limit passed before a first fit"):
        discover(DATA, degree=1, time_limit=0.1)
