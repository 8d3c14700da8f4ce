"""`odr-pyomo compare`."""

from __future__ import annotations

import argparse
import json
from typing import Any

from odr_pyomo.cli import arguments
from odr_pyomo.cli.progress import show


def register(commands: Any) -> None:
    parser = commands.add_parser("compare", help="fit rival model files to the same data, and rank them by evidence")
    parser.add_argument("models", nargs="+", metavar="MODEL.toml")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.add_argument(
        "--seed", type=int, metavar="N", help="the noise seed, for model files that generate their data"
    )
    arguments.add_solver(parser)
    parser.set_defaults(handler=run)


def run(options: argparse.Namespace) -> None:
    from odr_pyomo.api.comparison import compare

    comparison = compare(options.models, **arguments.keywords(options))
    show(json.dumps(comparison.to_dict(), indent=2, allow_nan=False) if options.json else str(comparison))
