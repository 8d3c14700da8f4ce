"""Which solvers are here. Looking costs no import of Pyomo."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Known:
    """A solver that the project tests."""

    name: str
    what: str
    install: str
    sees_edits: bool = True


#: In the order in which the default tries them.
KNOWN = (
    Known("ipopt", "interior point, as an executable", "conda install -c conda-forge ipopt"),
    Known("cyipopt", "IPOPT in this process", "make env (needs conda and a C++ compiler)"),
    Known("pounce", "interior point, from a wheel", "pip install pyomo-pounce"),
    Known("bonmin", "IPOPT with integer variables", "conda install -c conda-forge coin-or-bonmin"),
    Known("embedded", "banded Gauss-Newton; the fastest", "built in", sees_edits=False),
)


def executable(name: str) -> str | None:
    """The program `name`: beside this Python, so that an environment needs no activation, or on PATH."""
    beside = Path(sys.executable).parent
    folders = (beside, beside / "Scripts", beside / "Library" / "bin", os.environ.get("PATH", ""))
    return shutil.which(name, path=os.pathsep.join(map(str, folders)))


def bundled(name: str) -> str | None:
    """The program inside the package `name`. Its launcher on PATH starts a Python for every solve."""
    spec = importlib.util.find_spec(name)
    return shutil.which(name, path=Path(spec.origin).parent / "bin") if spec and spec.origin else None


def missing(name: str) -> str | None:
    """Why the known solver `name` cannot run, or None where it can."""
    if name == "embedded":
        return None
    if name != "cyipopt":
        return None if executable(name) else f"no `{name}` executable is on PATH or beside this Python"
    if importlib.util.find_spec("cyipopt") is None:
        return "the cyipopt package is not installed"
    from pyomo.contrib.pynumero.asl import AmplInterface

    return None if AmplInterface.available() else "PyNumero's library libpynumero_ASL is not built"
