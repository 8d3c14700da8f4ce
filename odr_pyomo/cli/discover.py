"""`odr-pyomo discover` and `odr-pyomo fit`."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from odr_pyomo.cli import arguments
from odr_pyomo.cli.progress import show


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
        parser.add_argument(
            "--out", metavar="DIR", help="write result.json, states.csv and report.html there, or resume there"
        )
        parser.add_argument("--force", action="store_true", help="let --out replace a finished result")
        parser.add_argument(
            "--holdout",
            type=float,
            metavar="SHARE",
            help="keep back the end of each run, such as 0.2, and score the forecast on it",
        )
        arguments.add_problem(parser)
        arguments.add_solver(parser)
        parser.set_defaults(handler=run)


def run(options: argparse.Namespace) -> None:
    from odr_pyomo.api import calls
    from odr_pyomo.output.storage import folder

    keywords = arguments.keywords(options)
    if options.out is not None:
        folder.check(options.out, options.force, options.data)
        keywords.setdefault("checkpoint", Path(options.out, folder.CHECKPOINTS))
    prepared = calls.prepare(options.data, keywords)
    result = calls.analyse_any(*prepared, keywords, options.holdout, complete=options.command == "fit")
    try:
        _print(result, options)
    finally:  # a closed pipe, or a profile that fails, must not cost the files
        if options.out is not None:
            folder.write(result, options.out, options.force)


def _print(analysis: Any, options: argparse.Namespace) -> None:
    from odr_pyomo.api.calls import face
    from odr_pyomo.results import display
    from odr_pyomo.results.analysis import Analysis
    from odr_pyomo.results.fields import display as field_display

    result = face(analysis)
    shown: Any = display if isinstance(analysis, Analysis) else field_display
    intervals = result.profile() if options.profile else {}
    if options.json:
        summary = result.to_dict()
        if options.profile:
            summary["profile"] = {
                name: [end if abs(end) < float("inf") else None for end in ends] for name, ends in intervals.items()
            }
        show(json.dumps(summary, indent=2, allow_nan=False))
    else:
        show(shown.as_text(analysis, warnings=False))
        if intervals:
            show("\n95% profile-likelihood intervals:")
            show("\n".join(f"  {name}: {low:.5g} to {high:.5g}" for name, (low, high) in intervals.items()))
    for line in shown.warning_lines(analysis.findings):
        print(line, file=sys.stderr)
