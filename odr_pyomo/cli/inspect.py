"""`odr-pyomo inspect`."""

from __future__ import annotations

import argparse
from typing import Any

from odr_pyomo.cli import arguments
from odr_pyomo.cli.progress import show


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "inspect",
        help="show the Pyomo model, or write it as .txt, .tex or .nl",
        description="Find the equations, then show the Pyomo model that holds them and what the solution makes of it.",
    )
    parser.add_argument("data", nargs="+", metavar="DATA", help="data files, one for each run, or one MODEL.toml")
    parser.add_argument("--write", metavar="FILE", help="write the model: .txt, .tex, or .nl with its names")
    parser.add_argument("--unsolved", action="store_true", help="the model with every candidate, at its start")
    parser.add_argument(
        "--why",
        nargs=2,
        action="append",
        metavar=("STATE", "TERM"),
        help="the change in evidence if TERM were dropped or added",
    )
    arguments.add_problem(parser)
    arguments.add_solver(parser)
    parser.set_defaults(handler=run)


def run(options: argparse.Namespace) -> None:
    from odr_pyomo.api import calls
    from odr_pyomo.errors import InputError
    from odr_pyomo.output.inspection import description, model_writer, why

    if options.write:
        model_writer.check_target(options.write)
    if options.unsolved and options.why:
        raise InputError("--why needs a solution. Leave out --unsolved.")
    source, plan = calls.prepare(options.data, arguments.keywords(options))
    result = None if options.unsolved else calls.Discovery(calls.solve(source, plan, complete=False))
    model = description.unsolved_model(source, plan) if result is None else result.model
    if options.write:
        show(f"Wrote {', '.join(map(str, model_writer.write_model(model, options.write)))}")
    elif not options.why:
        show(description.describe(model, None) if result is None else result.inspect())
    for state, term in options.why or ():
        assert result is not None
        show(why.in_words(result.why(state, term)))
