"""Importing Pyomo, quickly and so that it finds the solvers of an environment that is not activated."""

from __future__ import annotations

import importlib
import shutil
import sys
from pathlib import Path


def import_pyomo() -> None:
    """Call this before the first `import pyomo`."""
    # Pyomo imports scipy.stats, which doubles its import time and which no solve needs: at once if it finds
    # SciPy loaded, and otherwise only when it first has a use for SciPy.
    if "pyomo" not in sys.modules and (scipy := sys.modules.pop("scipy", None)) is not None:
        try:
            importlib.import_module("pyomo.common.dependencies")
        finally:
            sys.modules["scipy"] = scipy

    from pyomo.common import Executable

    for name in ("ipopt", "bonmin", "pounce"):
        if not Executable(name).available() and (path := shutil.which(name, path=Path(sys.executable).parent)):
            Executable(name).set_path(path)
