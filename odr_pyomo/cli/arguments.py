"""The flags that several commands share, and their meaning as keywords of `discover`."""

from __future__ import annotations

import argparse
import contextlib
from typing import Any

#: Flags that are passed on under their own name, beside those that have the name of a declaration.
_PASSED = (
    *("method", "solver", "solver_log", "workers", "seed"),
    *("scheduler", "time_limit", "solver_timeout", "checkpoint"),
)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def pair(text: str) -> tuple[str, int | float | str]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), number_or_text(value.strip())


def varied(text: str) -> tuple[str, list[int | float | str]]:
    """NAME=A,B,... as a keyword and its values."""
    name, equals, values = text.partition("=")
    if not (name and equals and _names(values)):
        raise argparse.ArgumentTypeError(f"expected NAME=A,B,..., not {text!r}")
    return name.strip().replace("-", "_"), [number_or_text(value) for value in _names(values)]


def _order(text: str) -> Any:
    return int(text) if text.isdecimal() else text if text == "auto" else pair(text)


def _word_or_pair(text: str) -> Any:
    return pair(text) if "=" in text else text


def _noise(text: str) -> Any:
    return pair(text) if "=" in text else float(text)


def add_problem(parser: argparse.ArgumentParser) -> None:
    """What to model. Each flag takes the place of the model file's own entry."""
    library = parser.add_argument_group("library")
    library.add_argument("--degree", type=int, metavar="D", help="all monomials up to this degree (default 2)")
    library.add_argument(
        "--term", dest="terms", action="append", metavar="TERM", help="a candidate, such as 'sin(x)'; repeatable"
    )
    library.add_argument(
        "--grow",
        action=argparse.BooleanOptionalAction,
        help="look beyond the library: other shapes, higher orders, dead times (default: unless you give a library)",
    )
    library.add_argument("--derivatives", type=int, metavar="N", help="with --space, their highest order (default 4)")
    library.add_argument("--shapes", type=_names, metavar="A,B", help="grow only these shapes, such as monod,sin")
    library.add_argument("--without-shapes", type=_names, metavar="A,B", help="grow any shapes but these")
    data = parser.add_argument_group("data")
    data.add_argument("--time", metavar="COLUMN", help="the time column (default: found)")
    data.add_argument("--space", type=_names, metavar="X,Y", help="the columns that give each row's place, for a field")
    data.add_argument("--boundary", metavar="KIND", help="with --space: no_flux or periodic (default: not assumed)")
    data.add_argument("--states", type=_names, metavar="A,B", help="the columns to model (default: all numeric)")
    data.add_argument("--inputs", type=_names, metavar="U,V", help="columns that are measured but not modelled")
    data.add_argument(
        "--dose", dest="doses", type=pair, action="append", metavar="STATE=COLUMN", help="a column of doses; repeatable"
    )
    data.add_argument("--angles", type=_names, metavar="A,B", help="columns measured modulo 2π (default: found)")
    data.add_argument("--discrete", action="store_true", default=None, help="a map: the equations give the next value")
    data.add_argument("--hidden", type=_names, metavar="A,B", help="states that no column measures")
    data.add_argument(
        "--interpolation",
        type=_word_or_pair,
        action="append",
        metavar="[INPUT=]NAME",
        help="an input between its samples: hold, linear, smooth, bandlimited or denoised (default: by evidence)",
    )
    data.add_argument(
        "--order", type=_order, action="append", metavar="[STATE=]N", help="equations of higher order; or auto"
    )
    data.add_argument("--run", metavar="COLUMN", help="the column that labels the runs, or several between commas")
    data.add_argument("--quantity", metavar="COLUMN", help="in a long table, the column that names each quantity")
    data.add_argument("--time-unit", metavar="UNIT", help="the unit that dates become (default: days)")
    data.add_argument("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    data.add_argument("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    data.add_argument("--sheet", metavar="NAME", help="the sheet of an Excel file")
    data.add_argument("--seed", type=int, metavar="N", help="the noise seed, for a model file that generates its data")
    noise = parser.add_argument_group("noise (each is estimated unless given)")
    noise.add_argument(
        "--noise",
        type=_noise,
        action="append",
        metavar="[COLUMN=]STD",
        help="measurement noise; dynamics=Q for process noise",
    )
    noise.add_argument(
        "--dynamics-std", type=number_or_text, metavar="STD", help="the residual allowed in x', or a formula of t"
    )
    noise.add_argument("--coefficient-std", type=float, metavar="STD", help="the prior's width for every coefficient")
    method = parser.add_argument_group("method")
    method.add_argument("--method", metavar="NAME", help="greedy (default), or paper for the published procedure")
    method.add_argument("--effort", metavar="NAME", help="the budget of work: quick, thorough (default) or exhaustive")
    method.add_argument("--starts", type=int, metavar="N", help="fit from this many starts for the parameters")
    method.add_argument(
        "--evaluate", action="store_true", default=None, help="for fit: estimate no parameter, and report the starts"
    )
    method.add_argument("--rule", metavar="NAME", help="integral (default), central or weak")
    method.add_argument("--hessian", metavar="NAME", help="gauss-newton (default) or full")


def add_solver(parser: argparse.ArgumentParser) -> None:
    """Who solves, and what is shown meanwhile."""
    group = parser.add_argument_group("solver")
    group.add_argument("--solver", metavar="NAME", help="any from `odr-pyomo solvers`, or another Pyomo NLP solver")
    group.add_argument(
        "--solver-option", type=pair, action="append", metavar="NAME=VALUE", help="passed to the solver; repeatable"
    )
    group.add_argument("--solver-log", action="store_true", help="show the solver's own log")
    group.add_argument(
        "--solver-timeout", type=float, metavar="SECONDS", help="give up one Pyomo solve after this (default: adapts)"
    )
    long = parser.add_argument_group("long work")
    long.add_argument("--time-limit", type=float, metavar="SECONDS", help="then return the best model so far")
    long.add_argument("--checkpoint", metavar="DIR", help="keep each fit there, and resume from them")
    long.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="processes for studies and the paper's refits (default: all cores), and for starts (default: 1)",
    )
    long.add_argument("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler instead")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords."""
    from odr_pyomo.declarations.keywords import Declarations
    from odr_pyomo.errors import InputError

    names = (*Declarations.__annotations__, *_PASSED)
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    if "order" in given:
        each = all(isinstance(entry, tuple) for entry in given["order"])
        if not each and len(given["order"]) > 1:
            raise InputError("Give --order once as auto or a number, or as STATE=N for each state of a higher order.")
        given["order"] = dict(given["order"]) if each else given["order"][0]
    if "doses" in given:
        given["doses"] = dict(given["doses"])
    if styles := given.get("interpolation"):
        if len(styles) > 1 and not all(isinstance(entry, tuple) for entry in styles):
            raise InputError("Give --interpolation once for all inputs, or as INPUT=NAME for each.")
        given["interpolation"] = dict(styles) if isinstance(styles[0], tuple) else styles[0]
    if options.solver_option:
        given["solver_options"] = dict(options.solver_option)
    if noise := getattr(options, "noise", None):
        if len(noise) > 1 and not all(isinstance(entry, tuple) for entry in noise):
            raise InputError("Give --noise once with one number for all columns, or as COLUMN=STD for each.")
        given["noise"] = dict(noise) if isinstance(noise[0], tuple) else noise[0]
    return given
