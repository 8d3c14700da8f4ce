"""The command in a process group of its own, which notes each fit that it solves and can be stopped after one."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

#: As `sitecustomize`, this reaches the worker processes too.
HOOK = """
import os, signal, sys

def noting(event, arguments):
    if event != "os.rename" or not str(arguments[1]).endswith(".npz"):
        return
    with open(os.environ["FIT_LOG"], "a+") as log:
        log.seek(0)
        name, _, count = os.environ["FIT_STOP"].partition(":")
        if name and len(log.readlines()) >= int(count):
            try:
                os.mkdir(log.name + ".stopped")
            except FileExistsError:
                pass
            else:  # Ctrl-C goes to the whole group, and `kill` to the command alone
                (os.killpg if name == "SIGINT" else os.kill)(os.getpgrp(), getattr(signal, name))
        log.write(os.path.basename(arguments[1]) + "\\n")

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(noting)
"""


@dataclass
class Ran:
    status: int
    out: str
    err: str
    #: The name of the checkpoint of each fit that was solved.
    solved: list[str]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "The condition never came true."
        time.sleep(0.02)
    return found


def alive(pids):
    found = []
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            found += [pid] * (psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    return found


def _group(leader):
    found = []
    for pid in psutil.pids():
        with suppress(OSError):
            found += [pid] * (os.getpgid(pid) == leader)
    return alive(found)


def command(folder, *arguments, stop=""):
    """Run it in `folder`. With `stop` as SIGNAL:N it gets that signal after N fits. No process may outlive it."""
    own = Path(tempfile.mkdtemp(dir=folder))
    (own / "sitecustomize.py").write_text(HOOK)
    (own / "log").touch()
    path = os.pathsep.join(filter(None, [str(own), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": path, "FIT_LOG": str(own / "log"), "FIT_STOP": stop}
    with (own / "out").open("w") as out, (own / "err").open("w") as err:
        process = subprocess.Popen(
            [sys.executable, "-m", "odr_pyomo", *map(str, arguments)],
            cwd=folder,
            env=environment,
            stdout=out,
            stderr=err,
            start_new_session=True,
        )
    try:
        process.wait(300)
        wait_for(lambda: not _group(process.pid))
    finally:
        for pid in _group(process.pid):
            os.kill(pid, signal.SIGKILL)
    out, err, log = ((own / name).read_text() for name in ("out", "err", "log"))
    assert "Traceback" not in err, err
    return Ran(process.returncode, out, err, log.split())
