"""From a spreadsheet's export to equations, a report and a forecast, through the command line.

This file needs nothing else from the checkout, so that it can test an installed package.
"""

import csv
import datetime
import io
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

FIRST_DAY = datetime.date(2024, 3, 1)
TRUTH = {
    ("Prey_1000s", "Prey_1000s"): 0.2,
    ("Prey_1000s", "Prey_1000s*Räuber"): -0.01,
    ("Räuber", "Räuber"): -0.25,
    ("Räuber", "Prey_1000s*Räuber"): 0.008,
}


def truth(days):
    def slope(_, x):
        return [0.2 * x[0] - 0.01 * x[0] * x[1], 0.008 * x[0] * x[1] - 0.25 * x[1]]

    return solve_ivp(slope, (0, days[-1]), [50, 8], t_eval=days, rtol=1e-10, atol=1e-10).y.T


def export(path, days):
    """As Excel saves it in much of Europe: semicolons, decimal commas, day first, Windows-1252."""
    values = truth(days) + 0.5 * np.random.default_rng(days[0]).normal(size=(len(days), 2))
    lines = ["Pond survey 2024;;;", ";;;", "Date;Prey (1000s);Räuber;Notes"]
    for day, row in zip(days.tolist(), values, strict=True):
        cells = [f"{value:.2f}".replace(".", ",") for value in row]
        cells = ["" if day % 11 == 5 else cells[0], "#N/A" if day % 13 == 7 else cells[1]]
        if not 40 <= day < 46:
            lines.append(f"{FIRST_DAY + datetime.timedelta(day):%d.%m.%Y};{';'.join(cells)};{'rain' * (day % 9 == 0)}")
    path.write_bytes("\r\n".join([*lines, ";;;", ""]).encode("cp1252"))


def test_a_whole_day(tmp_path):
    def command(*arguments, status=0):
        done = subprocess.run(
            [sys.executable, "-X", "utf8", "-m", "odr_pyomo", *arguments],
            cwd=tmp_path,
            capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done

    export(tmp_path / "pond.csv", np.arange(100))
    out = tmp_path / "out"
    out.mkdir()
    (out / "states.csv").write_text("left by an interrupted command")
    (out / ".odr-pyomo-writing").touch()
    done = command("discover", "pond.csv", "--out", "out", "--json", "--holdout", "0.1")
    assert "days since 2024-03-01" in done.stderr and "Notes" in done.stderr
    result, saved = json.loads(done.stdout), (out / "result.json").read_bytes()
    assert {(t["state"], t["term"]): t["coefficient"] for t in result["terms"]} == pytest.approx(TRUTH, rel=0.03)
    assert json.loads(saved).items() >= (result | {"format_version": 3}).items()
    assert result["labels"]["Prey_1000s"] == "Prey (1000s)"
    assert all(column["rmse"] < 1 for column in result["holdout"]["columns"].values())

    assert sorted(path.name for path in out.iterdir()) == ["report.html", "result.json", "states.csv"]
    states = np.loadtxt(out / "states.csv", delimiter=",", skiprows=1, encoding="utf-8")
    np.testing.assert_allclose(states[:, 1:], truth(states[:, 0]), atol=0.7)
    report = (out / "report.html").read_text(encoding="utf-8")
    assert report.count("<img") == 5 and "<math" in report and "Prey (1000s)" in report and "://" not in report

    assert "--force" in command("discover", "pond.csv", "--out", "out", status=2).stderr
    assert (out / "result.json").read_bytes() == saved

    (tmp_path / "pond.csv").unlink()
    printed = command("simulate", "out/result.json", "--until", "2024-07-09", "--step", "1", "--dates").stdout
    header, *rows = csv.reader(io.StringIO(printed))
    assert header == ["t", *(name + end for name in result["states"] for end in ("", "_low", "_high")), "date"]
    assert (rows[-1][0], rows[-1][-1]) == ("130.0", "2024-07-09")
    table = np.array([row[:-1] for row in rows], dtype=float)
    best, low, high, true = table[:, 1::3], table[:, 2::3], table[:, 3::3], truth(table[:, 0])
    assert (low < best).all() and (best < high).all() and (high - low).max() < 3
    assert (np.abs(best - true) < high - low).all()

    export(tmp_path / "june.csv", np.arange(100, 130))
    score = json.loads(command("score", "out", "june.csv", "--json").stdout)
    assert (score["runs"][0]["start"], score["runs"][0]["until"]) == ("the end of the fitted data", 129)
    assert all(column["rmse"] < 1 and column["coverage"] > 0.8 for column in score["columns"].values())
