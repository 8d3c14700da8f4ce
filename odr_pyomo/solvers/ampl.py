"""Running a program that speaks AMPL's protocol, as IPOPT, Bonmin and most other NLP solvers do.

Pyomo writes the .nl file. The program runs in a folder and an environment of its own, so that no stray options
file reaches it, and nothing global to this process is touched: solves in several threads do not meet.
"""

from __future__ import annotations

import contextlib
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import Any

from odr_pyomo.errors import InputError

#: On a busy machine a solver's threads wait for each other, and a small solve takes a hundred times as long.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
#: Pyomo's mark on an option that IPOPT takes from a file only.
FROM_FILE = "OF_"
#: The numbers of the processes that are solving now, for any thread.
running: set[int] = set()


@dataclass(frozen=True)
class Reply:
    """What a solver said. `status` is one of the contract's, or "limit" for a limit of unknown kind."""

    status: str
    message: str
    log: str


def write_nl(model: Any, names: bool = False) -> tuple[dict[str, str], list[Any]]:
    """The text of the .nl file, and with `names` of the .row and .col files; and the variables in their order."""
    from pyomo.repn.plugins.nl_writer import NLWriter

    streams = {suffix: StringIO() for suffix in (".nl", ".row", ".col")}
    plain = {"scale_model": False, "linear_presolve": False, "skip_trivial_constraints": False}
    try:
        written = NLWriter().write(model, *streams.values(), symbolic_solver_labels=names, **plain)
    except ValueError as error:
        if "does not know how to process" not in str(error):
            raise
        raise InputError(f"A solver cannot take this model as it stands. {' '.join(str(error).split())}") from None
    return {suffix: stream.getvalue() for suffix, stream in streams.items()}, written.variables


def solve(program: str, model: Any, options: Mapping[str, Any], deadline: float = math.inf) -> Reply:
    """Run `program` on `model`, and leave the values that it ends with in the variables."""
    texts, variables = write_nl(model)
    if not variables:
        return Reply("optimal", "", "")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / "model.nl").write_bytes(texts[".nl"].encode())
        finished, log = _run(program, folder, options, deadline)
        if not finished:
            return Reply("time_limit", "", log)
        if not (folder / "model.sol").exists():
            return Reply("failed", "", log)
        message, values, code = _read_sol((folder / "model.sol").read_text("utf-8", "replace"))
    status = {0: "optimal", 1: "optimal", 2: "infeasible", 3: "diverged", 4: "limit"}.get(code // 100, "failed")
    if status in ("optimal", "infeasible", "limit") and len(values) == len(variables):
        for variable, value in zip(variables, values, strict=True):
            variable.set_value(value, skip_validation=True)
    elif status == "optimal":
        status, message = "failed", f"{message}; it returned no values"
    return Reply(status, message, log)


def _run(program: str, folder: Path, options: Mapping[str, Any], deadline: float) -> tuple[bool, str]:
    """Whether the program ended before the deadline, and what it printed."""
    values = {key: f'"{value}"' if " " in str(value) else value for key, value in options.items()}
    if lines := [f"{k.removeprefix(FROM_FILE)} {v}\n" for k, v in values.items() if k.startswith(FROM_FILE)]:
        (folder / "ipopt.opt").write_text("".join(lines), "utf-8")
    words = [f"{k}={v}" for k, v in values.items() if not k.startswith(FROM_FILE)]
    # Some programs read their options from the command line, and others from a variable that has their name.
    environment = ONE_THREAD | {key: value for key, value in os.environ.items() if not key.endswith("_options")}
    environment[f"{Path(program).stem}_options"] = " ".join(words)
    command = [os.path.abspath(program), "model.nl", "-AMPL", *words]
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=folder, env=environment, **streams) as process:
        running.add(process.pid)
        try:
            left = deadline - time.time()
            return True, process.communicate(timeout=max(left, 0) if left < 1e6 else None)[0].decode(errors="replace")
        except subprocess.TimeoutExpired as overdue:
            return False, (overdue.output or b"").decode(errors="replace")
        finally:
            if process.poll() is None:
                kill(process.pid)
            running.discard(process.pid)


def kill(number: int) -> None:
    """End a process, and all that it has started."""
    import psutil

    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(number)
        for process in (parent, *parent.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                process.kill()


def _read_sol(text: str) -> tuple[str, list[float], int]:
    """The message, the variables' values and AMPL's result code. A file that is cut short counts as a failure."""
    head, _, body = text.partition("\nOptions\n")
    numbers, _, tail = body.partition("objno")
    message = "; ".join(line.strip() for line in head.replace("\b", "").splitlines() if line.strip())
    try:
        words = numbers.split()
        count = int(words[0]) - 2 * (int(words[0]) > 4)  # two more stand for a tolerance, which follows the sizes
        returned = int(words[count + 4])
        return message, [float(word) for word in words[len(words) - returned :]], int(tail.split()[1])
    except (ValueError, IndexError):
        return message, [], 500
