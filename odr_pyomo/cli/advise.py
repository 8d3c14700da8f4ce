"""`odr-pyomo advise`."""

from __future__ import annotations

import argparse
import json
from typing import Any

from odr_pyomo.cli import arguments
from odr_pyomo.cli.progress import show
from odr_pyomo.errors import InputError

PICTURES = (".png", ".pdf", ".svg")


def _range_or_value(text: str) -> tuple[str, Any]:
    """NAME=LOW:HIGH, NAME=LOW,HIGH or NAME=VALUE."""
    name, value = arguments.pair(text)
    ends = [arguments.number_or_text(end) for end in str(value).replace(",", ":").split(":")]
    return name, tuple(ends) if len(ends) > 1 and not any(isinstance(end, str) for end in ends) else value


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "advise",
        help="propose the next experiment for a saved result",
        description="Propose the start, inputs and sample times that best separate the rival models, or else "
        "tighten the estimates.",
    )
    parser.add_argument("result", metavar="RESULT.json", help="as --out wrote it, or its folder")
    ranged: dict[str, Any] = {"type": _range_or_value, "action": "append", "metavar": "NAME=LOW:HIGH"}
    parser.add_argument("--start", help="a state's range, or one value (default: the data's ranges)", **ranged)
    parser.add_argument("--input", help="an input's range, or a number or a formula of t", **ranged)
    parser.add_argument("--until", type=float, metavar="T", help="the last time (default: as long as the fitted run)")
    parser.add_argument("--samples", type=int, metavar="N", help="how many times to measure (default: as in that run)")
    parser.add_argument("--levels", type=int, metavar="N", help="the number of steps of each input (default 6)")
    parser.add_argument("--run", metavar="NAME", help="the fitted run that the experiment is like (default: the first)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for the search among experiments")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.add_argument("--table", metavar="FILE", help="write the times and inputs as a CSV to fill in")
    parser.add_argument("--plot", metavar="FILE", help="draw the rivals' predictions: .png, .pdf or .svg")
    parser.add_argument("--force", action="store_true", help="let --table and --plot replace a file")
    parser.set_defaults(handler=run)


def run(options: argparse.Namespace) -> None:
    from odr_pyomo.api.calls import load
    from odr_pyomo.io.files import as_path, csv_text, write_text

    if options.plot and as_path(options.plot).suffix.lower() not in PICTURES:
        raise InputError(f"Cannot tell the format of {options.plot!r}. End its name in {', '.join(PICTURES)}.")
    for path in (as_path(path) for path in (options.table, options.plot) if path and not options.force):
        if path.exists():
            raise InputError(f"{path} exists. Choose another name, or pass --force.")
    given = {key: getattr(options, key) for key in ("until", "samples", "levels", "run", "seed")}
    start, inputs = (dict(pairs) if pairs else None for pairs in (options.start, options.input))
    advice = load(options.result).advise(start, inputs=inputs, **given)
    show(json.dumps(advice.to_dict(), indent=2, allow_nan=False) if options.json else str(advice))
    if options.table:
        frame = advice.to_frame()
        write_text(options.table, csv_text(list(frame.columns), frame.itertuples(index=False)), options.force)
    if options.plot:
        import matplotlib

        matplotlib.use("agg")
        try:
            advice.plot().savefig(as_path(options.plot), dpi=150)
        except OSError as error:
            raise InputError(f"Cannot write {options.plot}: {error.strerror}. Choose another place.") from None
