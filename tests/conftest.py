"""What every test module may use: the `solver` marker and fixture, and `shared_data`.

A test whose solver is not installed is skipped, unless ODR_REQUIRE_SOLVERS (names, with commas) lists it.
The tests in slow.txt get the marker `slow`.
"""

import os
from pathlib import Path

import pytest

# Before NumPy is imported, and for every subprocess: BLAS threads only oversubscribe parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from odr_pyomo.solvers.installed import KNOWN, missing

REQUIRED = os.environ.get("ODR_REQUIRE_SOLVERS", "").replace(",", " ").split()
NAMES = [known.name for known in KNOWN]


def pytest_configure(config):
    config.addinivalue_line("markers", "solver(*names): the test needs these solvers")
    if strangers := set(REQUIRED) - set(NAMES):
        raise pytest.UsageError(f"ODR_REQUIRE_SOLVERS names unknown solvers: {', '.join(sorted(strangers))}")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    slow = set(Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines())
    for item in items:
        if item.nodeid.removeprefix("tests/").partition("[")[0] in slow:
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    for name in (name for marker in item.iter_markers("solver") for name in marker.args):
        if (reason := missing(name)) is not None:
            if name in REQUIRED:
                pytest.fail(f"{name} is required, but {reason}", pytrace=False)
            pytest.skip(f"needs {name}: {reason}")


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.solver(name)) for name in NAMES])
def solver(request):
    """The name of each solver in turn."""
    return request.param


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the data sets in ../shared/data, beside the checkout")
    return folder
