"""`odr-pyomo simulate` and `odr-pyomo score`, which work on a saved result."""

from __future__ import annotations

import argparse
import io
import json
import sys
from typing import Any

from odr_pyomo.cli import arguments
from odr_pyomo.cli.progress import show
from odr_pyomo.errors import InputError


def register(commands: Any) -> None:
    what = "forecast from a saved result, as CSV with a 95%% band"
    simulate = commands.add_parser("simulate", help=what, description="Forecast from a saved result, as CSV.")
    score = commands.add_parser(
        "score", help="score a saved result's forecast on new data", description="Score the forecast on new data."
    )
    for parser in (simulate, score):
        parser.add_argument("result", metavar="RESULT.json", help="as --out wrote it, or its folder")
        parser.add_argument(
            "--start", type=arguments.pair, action="append", metavar="STATE=X", help="a starting value; repeatable"
        )
        parser.add_argument("--samples", type=int, metavar="N", help="draws behind the band (default 1000; 0 for none)")
        parser.add_argument("--seed", type=int, default=0, metavar="N", help="for the draws behind the band")
    time = {"type": arguments.number_or_text, "metavar": "T"}
    simulate.add_argument("--until", required=True, help="the last time, on the data's clock, or a date", **time)
    simulate.add_argument("--start-time", help="the first time (default: the end of the data)", **time)
    simulate.add_argument("--step", type=float, metavar="DT", help="the time between rows")
    simulate.add_argument("--run", metavar="NAME", help="the run to continue (default: the first)")
    for parser in (simulate, score):
        parser.add_argument("--boundary", metavar="KIND", help="for a field: no_flux, periodic or measured")
    simulate.add_argument("--dates", action="store_true", help="add a last column with the dates")
    inputs = simulate.add_mutually_exclusive_group()
    inputs.add_argument(
        "--input",
        type=arguments.pair,
        action="append",
        metavar="NAME=VALUE",
        help="a number or a formula of t; repeatable",
    )
    inputs.add_argument("--inputs", metavar="FILE", help="a data file with the inputs to come")
    simulate.set_defaults(handler=run_simulate)

    score.add_argument("data", nargs="+", metavar="DATA", help="data files, one for each run")
    score.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    score.add_argument("--like", metavar="RUN", help="the fitted run whose parameters and clock the data share")
    score.add_argument("--continues", action=argparse.BooleanOptionalAction, help="whether they go on where it ends")
    score.add_argument(
        "--warmup", type=float, metavar="N", help="rows of a new run, or a share, to estimate its state (default 0.2)"
    )
    for key in ("time", "run", "decimal", "sheet"):
        score.add_argument(f"--{key}", help="as for discover (default: as for the fitted data)")
    score.add_argument("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    score.set_defaults(handler=run_score)


def _given(options: argparse.Namespace, *keys: str) -> dict[str, Any]:
    given = {key: value for key in (*keys, "seed") if (value := getattr(options, key)) is not None}
    return given | ({"start": dict(options.start)} if options.start else {})


def _refuse(options: argparse.Namespace, what: str, *keys: str) -> None:
    for key in (key for key in keys if getattr(options, key) not in (None, False)):
        raise InputError(f"--{key} does not work with {what}. Leave it out.")


def run_simulate(options: argparse.Namespace) -> None:
    import numpy as np

    from odr_pyomo.api.discovery import Discovery
    from odr_pyomo.io.files import csv_text
    from odr_pyomo.io.moments import as_dates
    from odr_pyomo.output.storage.result_file import load_any
    from odr_pyomo.problem.names import unused
    from odr_pyomo.results import new_data
    from odr_pyomo.results.analysis import Analysis

    analysis = load_any(options.result)
    if not isinstance(analysis, Analysis):
        from odr_pyomo.api.fields import FieldDiscovery

        _refuse(options, "a field", "input", "inputs", "dates")
        given = _given(options, "until", "start_time", "step", "run", "samples", "boundary")
        table = FieldDiscovery(analysis).simulate(**given).to_frame()
        show(csv_text(list(table.columns), table.itertuples(index=False)).removesuffix("\n"))
        return
    _refuse(options, "a result without --space", "boundary")
    result = Discovery(analysis)
    clock = new_data.clock_of(analysis, new_data.run_number(analysis, options.run))
    if options.dates and not (clock and clock.time_origin):
        raise InputError("The data of this result have no dates. Leave out --dates.")
    inputs = dict(options.input) if options.input else options.inputs
    forecast = result.simulate(inputs=inputs, **_given(options, "until", "start_time", "step", "run", "samples"))
    if options.run is None and len(analysis.findings.problem.record.runs) > 1:
        print(f"This continues the run {forecast.run}. Choose another with --run.", file=sys.stderr)
    frame = forecast.to_frame()
    if options.dates and clock and clock.time_origin:
        dates = as_dates(forecast.t, clock.time_origin, clock.time_unit)
        unit: Any = next(u for u in ("D", "s", "ms", "us", "ns") if (dates == dates.astype(f"datetime64[{u}]")).all())
        frame[unused("date", frame.columns)] = np.datetime_as_string(dates, unit)
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():  # a file, whatever the console's code page
        sys.stdout.reconfigure(encoding="utf-8")
    show(csv_text(list(frame.columns), frame.itertuples(index=False)).removesuffix("\n"))


def run_score(options: argparse.Namespace) -> None:
    from odr_pyomo.api.calls import face
    from odr_pyomo.output.storage.result_file import load_any
    from odr_pyomo.results import display
    from odr_pyomo.results.analysis import Analysis
    from odr_pyomo.results.fields import display as field_display

    analysis = load_any(options.result)
    keys = ("like", "continues", "warmup", "samples", "time", "run", "decimal", "sheet", "day_first", "boundary")
    given = _given(options, *keys)
    shown: Any = display if isinstance(analysis, Analysis) else field_display
    if shown is display:
        _refuse(options, "a result without --space", "boundary")
    else:
        _refuse(options, "a field", "continues", "warmup", "samples", "start")
        del given["seed"]
    score = face(analysis).score(options.data, **given)
    show(json.dumps(score, indent=2, allow_nan=False) if options.json else "\n".join(shown.score_lines(score)))
