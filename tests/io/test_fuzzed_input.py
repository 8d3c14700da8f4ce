"""A short run of tests/fuzz.py."""

import signal

import fuzz
import pytest


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="the cap on time needs POSIX timers")
@pytest.mark.parametrize(("target", "count"), [("formulas", 200), ("tables", 1000), ("results", 150)])
def test_every_input_gives_a_result_or_a_message(target, count, tmp_path):
    outcomes = {fuzz.attempt(target, seed, tmp_path) for seed in range(count)}
    assert outcomes == {"read", "refused"}
