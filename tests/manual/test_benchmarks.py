"""Every benchmark script can say how it is used, with no peer installed."""

import subprocess
import sys
from pathlib import Path

import pytest

FILES = sorted((Path(__file__).parents[2] / "benchmarks").glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("script", [f for f in FILES if "__main__" in f.read_text("utf-8")], ids=lambda f: f.stem)
def test_help(script):
    assert subprocess.check_output([sys.executable, script, "--help"], text=True).startswith("usage:")
