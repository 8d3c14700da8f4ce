"""Studies, and work in parallel: on local processes, and on a Dask cluster."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import threading

import pytest
from helpers import OSCILLATOR, discover, noisy, oscillator, terms, write_csv
from processes import wait_for

import odr_pyomo as odr
from odr_pyomo.api import calls
from odr_pyomo.cli import main
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.runtime import workers
from odr_pyomo.solvers.runtime.workers import Workers

QUICK = {"degree": 1, "solver": "embedded"}
PAPER = {"method": "paper", "noise": 0.02, "dynamics_std": 0.01, "coefficient_std": 10, "degree": 1}
RECORDS = [oscillator(60, seed=seed) for seed in range(4)]
DECAY = """
[data.generate]
equations = { x = "-x" }
start = { x = 3 }
step = 0.1
until = 4
noise = 0.02
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder with two data files. Reports, which have their own tests, are left empty."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("odr_pyomo.output.report.page.page", lambda _: "")
    write_csv("a.csv", RECORDS[0])
    write_csv("b.csv", RECORDS[1])
    return tmp_path


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8") as file:
        return {row["analysis"]: row for row in csv.DictReader(file)}


def test_one_bad_file_is_reported_and_the_others_finish(here, capsys):
    (here / "=bad.csv").write_text("t,x\n0,1\n")
    assert main(["study", "a.csv", "=bad.csv", "b.csv", "--solver=embedded", "--workers=1", "--out=out"]) == 2
    printed, rows = capsys.readouterr(), summary(here / "out")
    assert "=bad failed" in printed.err and printed.out.count("finished") == 2
    assert {name: row["status"] for name, row in rows.items()} == {"a": "finished", "b": "finished", "'=bad": "failed"}
    assert rows["a"]["terms"] == "3" and rows["a"]["equations"].startswith("x' = ") and rows["'=bad"]["error"]
    assert odr.load("out/b").to_dict() == discover("b.csv")


def test_seeds_and_settings_make_every_combination(here, capsys):
    (here / "decay.toml").write_text(DECAY)
    flags = ["--seeds=0-1", "--vary=degree=1,2", "--solver=embedded", "--workers=1", "--json"]
    assert main(["study", "decay.toml", *flags]) == 0
    results = json.loads(capsys.readouterr().out)["results"]
    assert list(results) == [f"decay_degree={degree}_seed={seed}" for degree in (1, 2) for seed in (0, 1)]
    assert results["decay_degree=1_seed=1"] == discover("decay.toml", degree=1, seed=1)
    assert len({result["neg_log_evidence"] for result in results.values()}) == 4


def test_a_rerun_skips_only_what_is_finished_and_unchanged(here, monkeypatch):
    analysed, analyse = [], calls.analyse
    monkeypatch.setattr(calls, "analyse", lambda s, *a, **k: (analysed.append(s.runs[0].name), analyse(s, *a, **k))[1])

    def computed(**options):
        analysed.clear()
        assert list(odr.study(["a.csv", "b.csv"], out="out", workers=1, **QUICK | options).results) == ["a", "b"]
        return [name[0] for name in analysed]

    assert computed(time_limit=1e-9) == ["a", "b"] and summary(here / "out")["b"]["status"] == "stopped_early"
    assert computed() == ["a", "b"] and not (here / "out/a/checkpoints").exists()
    rows, earlier = summary(here / "out"), (here / "out/b/result.json").read_bytes()
    assert computed(time_limit=100) == [] and summary(here / "out") == rows
    write_csv("b.csv", RECORDS[2])
    assert computed() == ["b"] and (here / "out/b/earlier-1/result.json").read_bytes() == earlier
    assert computed(noise=0.03) == ["a", "b"]
    own = {"families": {"linear": lambda _, x: [x]}, "noise": 0.03}
    assert computed(**own) == computed(**own) == ["a", "b"]


def test_ctrl_c_ends_the_whole_study(here, monkeypatch):
    solve, calls = Embedded.solve, iter(range(10**6))
    monkeypatch.setattr(
        Embedded, "solve", lambda *a: signal.default_int_handler(2, None) if next(calls) == 2 else solve(*a)
    )
    assert main(["study", "a.csv", "b.csv", "--solver=embedded", "--workers=1", "--out=out"]) == 130
    assert [row["status"] for row in summary(here / "out").values()] == ["stopped_early", "interrupted"]


def test_names_are_distinct_and_stay_inside_the_folder(here):
    found = odr.study({"../up": "a.csv", "A": "a.csv", "a": "b.csv", "summary.csv": "b.csv"}, workers=1, **QUICK)
    assert list(found.results) == ["_up", "A", "a_2", "summary.csv_2"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": []}, "no data"),
        ({"vary": {"degre": [1]}}, "Did you mean 'degree'"),
        ({"vary": {"degree": 2}}, "must be a list"),
        ({"vary": {"degree": [1]}, "degree": 0}, "both varied and given"),
        ({"seeds": []}, "no value"),
        ({"seeds": [0], "vary": {"seed": [1]}}, "once"),
        ({"solver": "ipop"}, "Unknown solver"),
        ({"out": "a.csv"}, "must be a folder"),
        ({"out": "."}, "which no study wrote"),
    ],
)
def test_a_bad_study_is_refused(options, words, here):
    (here / "summary.csv").write_text("mine")
    with pytest.raises(odr.InputError, match=words):
        odr.study(**{"data": ["a.csv"], **options})


def test_a_local_worker_that_dies_loses_only_its_own_work():
    def work(item):
        return os.kill(os.getpid(), signal.SIGKILL) if item == 1 else 1 / item

    with Workers(2) as workers:
        ends = dict(workers.each(work, range(6)))
        assert isinstance(ends.pop(0), ZeroDivisionError) and "died" in str(ends.pop(1))
        assert ends == {item: 1 / item for item in range(2, 6)}
        with pytest.raises(odr.InputError, match="workers=1"):
            workers.map(list, [threading.Lock()])


def saturating():
    data = noisy(lambda _, s: -1.5 * s / (0.7 + s), [4], RECORDS[0].t, ["s"])
    return data, {"degree": 1, "terms": ["s/(K + s)"], "parameters": {"K": {"start": 2, "min": 0}}}


@pytest.mark.parametrize("work", ["starts", "refits"])
def test_a_search_does_not_depend_on_the_number_of_workers(work, monkeypatch):
    sizes, each = [], Workers.each
    monkeypatch.setattr(Workers, "each", lambda self, *a: (sizes.append(len(a[1])), each(self, *a))[1])
    data, options = saturating() if work == "starts" else (RECORDS[0], PAPER)
    assert discover(data, workers=2, **options) == discover(data, workers=1, **options) and sizes[0] == 2


def test_a_study_does_not_depend_on_the_number_of_workers():
    alone, shared = (odr.study(RECORDS, workers=count, **QUICK).to_dict() for count in (1, 2))
    assert alone == shared and [terms(r).keys() for r in shared["results"].values()] == [OSCILLATOR.keys()] * 4


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, with two worker processes that nothing restarts."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=0, **local) as made:
        line = [sys.executable, "-m", "distributed.cli.dask_worker", made.scheduler_address, "--host=127.0.0.1"]
        line += ["--no-nanny", "--no-dashboard", "--dashboard-address=127.0.0.1:0", "--nthreads=1"]
        workers = [subprocess.Popen([*line, f"--local-directory={tmp_path}"]) for _ in range(2)]
        try:
            wait_for(lambda: len(made.scheduler.workers) == 2)
            yield made.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_dask_with_a_worker_killed_midway(cluster, tmp_path):
    class Fatal:
        """It kills the first worker that reaches the third fit of an analysis."""

        name, sees_edits, calls = "embedded", False, 0

        def solve(self, job):
            self.calls += 1
            if self.calls == 3 and os.getpid() != parent:
                try:
                    (tmp_path / "killed").mkdir()
                except FileExistsError:
                    return Embedded().solve(job)
                os.kill(os.getpid(), signal.SIGKILL)
            return Embedded().solve(job)

    (address, workers), parent = cluster, os.getpid()
    assert discover(RECORDS[0], scheduler=address, **PAPER) == discover(RECORDS[0], workers=1, **PAPER)
    found = odr.study([*RECORDS, "missing.csv"], degree=1, solver=Fatal(), scheduler=address)
    assert wait_for(lambda: {worker.poll() for worker in workers} == {None, -signal.SIGKILL})
    assert found.to_dict() == odr.study([*RECORDS, "missing.csv"], workers=1, **QUICK).to_dict()
    assert len(found.results) == 4 and isinstance(found.errors["missing"], odr.InputError)


def test_a_scheduler_that_does_not_answer_is_refused(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECTION_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(odr.InputError, match="Cannot reach a Dask scheduler"):
            discover(RECORDS[0], scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
