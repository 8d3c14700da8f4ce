"""Every benchmark script can say how it is used, with no peer installed, and the yardstick runs."""

import subprocess
import sys
from pathlib import Path

import pytest

FILES = sorted((Path(__file__).parents[2] / "benchmarks").glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("script", [f for f in FILES if "__main__" in f.read_text("utf-8")], ids=lambda f: f.stem)
def test_help(script):
    assert subprocess.check_output([sys.executable, script, "--help"], text=True).startswith("usage:")


@pytest.mark.slow
@pytest.mark.usefixtures("shared_data")
def test_a_random_law_that_leaves_a_pattern_does_not_keep_a_true_shape_from_being_found():
    command = [sys.executable, FILES[0].with_name("yardstick.py"), "odebench_laws", "--only", "odebench-48"]
    assert "1 of 1 right" in subprocess.check_output([*command, "--alone", "--workers=1"], text=True)
