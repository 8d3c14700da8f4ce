"""Importing Pyomo, quickly and so that it finds the solvers of an environment that is not activated."""

from __future__ import annotations

import importlib
import shutil
import sys
import threading
from pathlib import Path

#: Pyomo's modules import each other in circles, so two threads that start on them at once see them half made.
_TURN = threading.RLock()


def import_pyomo() -> None:
    """Call this before the first `import pyomo`."""
    with _TURN:
        # Pyomo imports scipy.stats, which doubles its import time and which no solve needs: at once if it finds
        # SciPy loaded, and otherwise only when it first has a use for SciPy. Another thread might miss SciPy.
        alone = threading.current_thread() is threading.main_thread()
        if alone and "pyomo" not in sys.modules and (scipy := sys.modules.pop("scipy", None)) is not None:
            try:
                importlib.import_module("pyomo.common.dependencies")
            finally:
                sys.modules["scipy"] = scipy
        importlib.import_module("pyomo.environ")

        from pyomo.common import Executable

        for name in ("ipopt", "bonmin", "pounce"):
            if not Executable(name).available() and (path := shutil.which(name, path=Path(sys.executable).parent)):
                Executable(name).set_path(path)
