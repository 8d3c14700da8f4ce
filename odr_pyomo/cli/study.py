"""`odr-pyomo study`."""

from __future__ import annotations

import argparse
import json
import re
from typing import Any

from odr_pyomo.cli import arguments
from odr_pyomo.cli.progress import show
from odr_pyomo.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "study",
        help="analyse many files, seeds or settings separately, in parallel",
        description="Run `discover` on each file, with each seed and each combination of the varied settings.",
        epilog="Exit status: 0 if every analysis has a result, 130 if Ctrl-C left some without, "
        "else 2 if any had bad input, and else 1.",
    )
    parser.add_argument("data", nargs="+", metavar="DATA", help="data files or model files, each analysed by itself")
    parser.add_argument(
        "--seeds", type=_seeds, metavar="0-9,20", help="noise seeds, for model files that generate their data"
    )
    parser.add_argument(
        "--vary", type=arguments.varied, action="append", metavar="NAME=A,B", help="such as degree=2,3; repeatable"
    )
    parser.add_argument("--out", metavar="DIR", help="write summary.csv and a folder for each analysis, or resume")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.add_argument("--holdout", type=float, metavar="SHARE", help="keep back the end of each run, and score on it")
    arguments.add_problem(parser)
    arguments.add_solver(parser)
    parser.set_defaults(handler=run)


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)
        if not (found and 0 <= int(found[2] or found[1]) - int(found[1]) < 10**6):
            raise argparse.ArgumentTypeError(f"expected seeds and rising ranges, such as 0-9,20, not {text!r}")
        seeds += range(int(found[1]), int(found[2] or found[1]) + 1)
    return seeds


def run(options: argparse.Namespace) -> int:
    from odr_pyomo.api.study import Interrupted, study

    vary = dict(options.vary or ())
    if len(vary) < len(options.vary or ()):
        raise InputError("--vary names one setting twice. List all its values at once, as in degree=2,3.")
    keywords = arguments.keywords(options)
    found = study(options.data, seeds=options.seeds, vary=vary, out=options.out, holdout=options.holdout, **keywords)
    show(json.dumps(found.to_dict(), indent=2, allow_nan=False) if options.json else str(found))
    statuses = [130 if isinstance(e, Interrupted) else 1 + isinstance(e, InputError) for e in found.errors.values()]
    return max(statuses, default=0)
