"""`odr-pyomo sbml`."""

from __future__ import annotations

import argparse
from typing import Any

from odr_pyomo.cli.progress import show


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "sbml", help="print a saved result as an SBML model", description="Print one run of a saved result as SBML."
    )
    parser.add_argument("result", metavar="RESULT.json", help="as --out wrote it, or its folder")
    parser.add_argument("--run", metavar="NAME", help="the run whose start and values to use (default: the first)")
    parser.set_defaults(handler=run)


def run(options: argparse.Namespace) -> None:
    from odr_pyomo.output.export.sbml import to_sbml
    from odr_pyomo.output.storage.result_file import load
    from odr_pyomo.results.new_data import run_number

    result = load(options.result)
    show(to_sbml(result.findings, run_number(result, options.run)).rstrip("\n"))
