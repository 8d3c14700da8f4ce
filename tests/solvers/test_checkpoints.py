"""Nothing lost: time limits, Ctrl-C, and checkpoints."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import OSCILLATOR, codes, discover, message, oscillator, terms, write_csv
from processes import command

import odr_pyomo as odr
from odr_pyomo.cli import main
from odr_pyomo.estimate.starts import excerpt
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers.contract import Job
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.runtime.checkpoints import Checkpoints

DATA = oscillator(60)
AT_ONCE = 1e-9
PAPER = {"method": "paper", "noise": 0.02, "dynamics_std": 0.01, "coefficient_std": 10}
PAPER_FLAGS = ["--method=paper", "--noise=0.02", "--dynamics-std=0.01", "--coefficient-std=10"]
IPOPT = pytest.mark.solver("ipopt")


@pytest.fixture
def solves(monkeypatch):
    """A list that grows with each fit that is solved under checkpoints, and not restored."""
    entries, write = [], Checkpoints.write
    monkeypatch.setattr(
        Checkpoints, "write", lambda self, entry, *rest: (entries.append(entry), write(self, entry, *rest))
    )
    return entries


@pytest.mark.parametrize(
    "options",
    [{}, {"holdout": 0.2}, {**PAPER, "workers": 1}, pytest.param({"solver": "ipopt"}, marks=IPOPT)],
    ids=["default", "holdout", "paper", "ipopt"],
)
def test_time_limit_returns_the_best_so_far(options):
    result = discover(DATA, degree=1, time_limit=AT_ONCE, **options)
    assert "time limit" in message(result, "stopped_early")
    assert terms(result)["x", "y"] == pytest.approx(1, abs=0.1)
    assert ("holdout" in result) == ("holdout" in options)


def test_a_limit_that_is_not_reached_changes_nothing(tmp_path):
    assert discover(DATA, time_limit=1e6, solver_timeout=1e6, checkpoint=tmp_path) == discover(DATA)


def test_a_search_stopped_on_an_excerpt_can_be_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(excerpt, "EXCERPT_TIMES", 50)
    data = write_csv(tmp_path / "long.csv", oscillator(300))
    assert main(["discover", str(data), "--degree=1", "--time-limit=1e-9", "--holdout=0.1", f"--out={tmp_path}"]) == 0
    result = odr.load(tmp_path).to_dict()
    assert "part of the record" in message(result, "stopped_early") and "holdout" not in result


@pytest.mark.parametrize("cause", ["time limit", "interrupted"])
def test_a_stopped_comparison_has_every_model(cause, monkeypatch):
    solve, calls = Embedded.solve, iter(range(10**6))

    def interrupted(self, job):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return solve(self, job)

    if cause == "interrupted":
        monkeypatch.setattr(Embedded, "solve", interrupted)
    limit = AT_ONCE if cause == "time limit" else None
    models = {"linear": {"degree": 1}, "quadratic": {"degree": 2}}
    results = odr.compare(models, DATA, solver="embedded", time_limit=limit).results
    assert [cause in message(result.to_dict(), "stopped_early") for result in results.values()] == [True, True]


def test_an_unfinished_folder_resumes_and_a_finished_one_is_kept(tmp_path, solves, capsys):
    out = tmp_path / "out"
    arguments = ["discover", str(write_csv(tmp_path / "data.csv", DATA)), "--solver=embedded", "--out", str(out)]
    assert main([*arguments, "--time-limit=1e-9"]) == 0
    assert "stopped_early" in codes(odr.load(out).to_dict()) and set((out / "checkpoints").iterdir()) == set(solves)

    (out / "checkpoints" / "notes.txt").write_text("mine")
    assert main(arguments) == 0
    assert len(solves) == len(set(solves)) and terms(odr.load(out).to_dict()).keys() == OSCILLATOR.keys()
    assert [path.name for path in (out / "checkpoints").iterdir()] == ["notes.txt"]

    finished = (out / "result.json").read_bytes()
    assert main(arguments) == 2
    assert main([*arguments, "--force", "--time-limit=1e-9"]) == 0
    assert (out / "result.json").read_bytes() == finished and "keeps its finished" in capsys.readouterr().err


def test_checkpoints_outlast_a_result_that_cannot_be_written(tmp_path, monkeypatch):
    def full(path, *_, **__):
        raise odr.InputError(f"Cannot write {path}")

    monkeypatch.setattr("odr_pyomo.output.storage.folder.write_text", full)
    monkeypatch.setattr("odr_pyomo.output.report.page.page", lambda _: "")
    data = write_csv(tmp_path / "data.csv", DATA)
    assert main(["discover", str(data), "--solver=embedded", "--out", str(tmp_path)]) == 2
    assert list((tmp_path / "checkpoints").glob("*.npz"))


@pytest.mark.parametrize(
    ("flags", "stop"),
    [
        (["--solver=embedded"], "SIGKILL:4"),
        pytest.param(["--solver=ipopt"], "SIGKILL:3", marks=IPOPT),
        (["--solver=embedded", *PAPER_FLAGS, "--workers=2"], "SIGKILL:12"),
        (["--solver=embedded", *PAPER_FLAGS, "--workers=2"], "SIGINT:11"),
    ],
    ids=["embedded", "ipopt", "paper", "paper after Ctrl-C"],
)
def test_the_same_command_resumes_with_the_same_answer(flags, stop, tmp_path, solves, capsys):
    arguments = ["discover", str(write_csv(tmp_path / "data.csv", DATA)), "--degree=1", "--json", *flags]
    first = command(tmp_path, *arguments, "--checkpoint=kept", stop=stop)
    if stop.startswith("SIGINT"):
        assert first.status == 0 and "interrupted" in message(json.loads(first.out), "stopped_early")
    else:
        assert first.status == -9
    kept = set((tmp_path / "kept").glob("*.npz"))

    answers = []
    for folder in ("kept", "fresh"):
        assert main([*arguments, "--workers=1", "--checkpoint", str(tmp_path / folder)]) == 0
        answers.append(json.loads(capsys.readouterr().out))
    resumed, whole = ({entry.name for entry in solves if entry.parent.name == name} for name in ("kept", "fresh"))
    assert len(kept) >= 3 and resumed and resumed == whole - {entry.name for entry in kept}
    assert answers[0] == answers[1] and terms(answers[0]).keys() == OSCILLATOR.keys()


def test_checkpoints_of_another_problem_are_not_used(tmp_path, solves):
    def rate(data=DATA, most=0.15, **options):
        known = {"equations": {"x": "y", "y": "-x - k*y"}, "parameters": {"k": {"start": 0.1, "max": most}}}
        return discover(data, **known, **options)

    rate(checkpoint=tmp_path)
    count = len(solves)
    rate(checkpoint=tmp_path)
    assert len(solves) == count
    changed = DATA.x.copy()
    changed[7, 0] += 1e-7
    for other in (
        {"data": odr.Trajectory(DATA.t, changed, DATA.names)},
        {"most": 0.16},
        {"noise": 0.03},
        {"solver_options": {"tol": 0.5}},
    ):
        assert rate(checkpoint=tmp_path, **other) == rate(**other) != rate()


@IPOPT
def test_checkpoints_of_another_edit_are_not_used(tmp_path, solves):
    import pyomo.environ as pyo

    def rate(most):
        def edit(model):
            model.most = pyo.Param(initialize=most, mutable=True)
            model.cap = pyo.Constraint(expr=model.parameter["k"] <= model.most)

        known = {"equations": {"x": "y", "y": "-x - k*y"}, "parameters": {"k": {"start": 0.1}}, "noise": 0.02}
        result = discover(DATA, **known, dynamics_std=0.1, solver="ipopt", edit=edit, checkpoint=tmp_path)
        return result["parameters"]["k"]["value"]

    first, count = rate(0.15), len(solves)
    assert rate(0.15) == first == pytest.approx(0.15, abs=1e-5) and len(solves) == count
    assert rate(0.1501) == pytest.approx(0.1501, abs=1e-5)


def test_a_damaged_checkpoint_costs_one_fit(tmp_path, solves):
    result = discover(DATA, degree=1, checkpoint=tmp_path)
    damaged, count = solves[:2], len(solves)
    damaged[0].write_bytes(damaged[0].read_bytes()[:500])
    damaged[1].write_bytes(b"")
    assert discover(DATA, degree=1, checkpoint=tmp_path) == result and solves[count:] == damaged


def test_the_first_format_is_read_and_a_newer_one_is_ignored(tmp_path):
    entry = Path(shutil.copy(Path(__file__).parents[1] / "data" / "checkpoint_v1.npz", tmp_path))
    job = Job(None, Point(np.zeros((3, 1)), np.zeros(2)), None)
    assert Checkpoints(tmp_path).restore(entry, job) == odr.Outcome("optimal", 4)
    assert job.point.states.tolist() == [[1.0], [0.5], [0.25]] and job.point.theta.tolist() == [0.0, -0.7]

    with np.load(entry) as stored:
        parts = dict(stored)
    np.savez(entry, **parts | {"notes": json.dumps(json.loads(str(parts["notes"])) | {"format_version": 2})})
    assert Checkpoints(tmp_path).restore(entry, job) is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time_limit": 0}, "`time_limit` must be above zero"),
        ({"time_limit": "1h"}, "`time_limit` must be a number"),
        ({"solver_timeout": float("nan")}, "`solver_timeout` must be a number"),
        ({"checkpoint": True}, "must be a folder"),
        ({"checkpoint": __file__}, "must be a folder"),
        ({"scheduler": 8786}, "address"),
        ({"scheduler": "tcp://127.0.0.1:1", "workers": 2}, "one of the two"),
        ({"workers": 0}, "from 1"),
    ],
)
def test_bad_options_are_refused_before_the_data_are_read(options, words):
    with pytest.raises(odr.InputError, match=words):
        odr.discover("missing.csv", **options)


def test_the_amount_of_an_event_is_part_of_a_checkpoints_name(tmp_path):
    def fitted(amount, **more):
        known = {"equations": {"x": "y", "y": "-x - c*y"}, "parameters": {"c": {"start": 0.1}}, "noise": 0.02}
        events = [{"time": 2.05, "add": {"x": amount}}]
        return odr.fit(DATA, **known, dynamics_std=0.05, events=events, solver="embedded", **more).to_dict()

    assert fitted(0.1, checkpoint=tmp_path) != fitted(0.2, checkpoint=tmp_path) == fitted(0.2)
