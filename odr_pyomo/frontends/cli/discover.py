"""`odr-pyomo discover` and `odr-pyomo fit`."""

from __future__ import annotations

import argparse
import json
import sys
from typing import Any

from odr_pyomo.frontends.cli import arguments
from odr_pyomo.frontends.cli.progress import show


def register(commands: Any) -> None:
    for name, what in (
        ("discover", "find the equations behind the data"),
        ("fit", "estimate the parameters of complete equations; no term is added or removed"),
    ):
        parser = commands.add_parser(name, help=what, description=what[0].upper() + what[1:] + ".")
        parser.add_argument("data", nargs="+", metavar="DATA", help="data files, one for each run, or one MODEL.toml")
        parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        parser.add_argument(
            "--profile", action="store_true", help="add profile-likelihood intervals for the parameters"
        )
        arguments.add_problem(parser)
        arguments.add_solver(parser)
        parser.set_defaults(handler=run)


def run(options: argparse.Namespace) -> None:
    from odr_pyomo.frontends import api, display

    result = api.solve(*api.prepare(options.data, arguments.keywords(options)), complete=options.command == "fit")
    intervals = result.profile() if options.profile else {}
    if options.json:
        summary = result.to_dict()
        if options.profile:
            summary["profile"] = {
                name: [end if abs(end) < float("inf") else None for end in ends] for name, ends in intervals.items()
            }
        show(json.dumps(summary, indent=2, allow_nan=False))
    else:
        show(display.as_text(result._findings, warnings=False))
        if intervals:
            show("\n95% profile-likelihood intervals:")
            show("\n".join(f"  {name}: {low:.5g} to {high:.5g}" for name, (low, high) in intervals.items()))
    for line in display.warning_lines(result._findings):
        print(line, file=sys.stderr)
