"""The command line. It imports the numerics only once the arguments are known to be good."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from odr_pyomo.cli import advise, compare, discover, inspect, saved, sbml, solvers, study
from odr_pyomo.cli.progress import progress
from odr_pyomo.errors import InputError, OdrError


def _tune_process() -> None:
    """For a process that runs one command and ends. Much of its time goes to imports, which make no garbage."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads that are never used still spin as they start
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 with a result, 2 for bad input or usage, and 1 when no fit converged."""
    if arguments is None:
        _tune_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        prog="odr-pyomo", description="Find the differential equations behind noisy time series, with error bars."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in (discover, saved, advise, inspect, compare, study, sbml, solvers):
        module.register(commands)
    options = parser.parse_args(arguments)
    try:
        with progress(quiet=getattr(options, "quiet", False)):
            status = options.handler(options) or 0
        sys.stdout.flush()
    except OdrError as error:
        print(f"odr-pyomo: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("odr-pyomo: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status
