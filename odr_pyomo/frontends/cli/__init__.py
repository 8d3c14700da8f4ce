"""The command line. It imports the numerics only once the arguments are known to be good."""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence

from odr_pyomo.errors import InputError, OdrError
from odr_pyomo.frontends.cli import compare, discover, inspect, saved, solvers
from odr_pyomo.frontends.cli.progress import progress


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 with a result, 2 for bad input or usage, and 1 when no fit converged."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        prog="odr-pyomo", description="Find the differential equations behind noisy time series, with error bars."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in (discover, saved, inspect, compare, solvers):
        module.register(commands)
    options = parser.parse_args(arguments)
    try:
        with progress(quiet=getattr(options, "quiet", False)):
            options.handler(options)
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
