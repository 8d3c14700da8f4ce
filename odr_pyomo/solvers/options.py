"""A solver's options, from one source only and in types that every solver takes."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.text_files import read_text

log = logging.getLogger("odr_pyomo")

#: The solvers that take IPOPT's options.
INTERIOR_POINT = ("ipopt", "cyipopt", "pounce")
#: The model is scaled by its σ's, so the tolerances on unscaled values are switched off. Bounds are not
#: relaxed or pushed far from, since a start is usually near the optimum and a term may be undefined beyond.
INTERIOR_POINT_OPTIONS = {
    "nlp_scaling_method": "user-scaling",
    "dual_inf_tol": 1e20,
    "constr_viol_tol": 1e20,
    "acceptable_dual_inf_tol": 1e20,
    "acceptable_constr_viol_tol": 1e20,
    "acceptable_tol": 1e-5,
    "acceptable_iter": 5,
    "constr_mult_init_max": 1e12,
    "bound_relax_factor": 0.0,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "mu_init": 1e-3,
}
#: For a stiff model that starts at its optimum. A barrier would lead it far along the directions that the data
#: barely fix, where the signs of the pivots are lost to rounding and each step takes ten factorisations.
AT_OPTIMUM_OPTIONS = {
    "mu_init": 1e-6,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
    "tol": 1e-4,
}
#: Under tight dynamics MUMPS's usual threshold delays so many pivots that a step takes ten times as long.
#: IPOPT raises it again by itself where a solve is inaccurate.
MUMPS_OPTIONS = {"mumps_pivtol": 1e-10}
DEFAULTS: dict[str, dict[str, Any]] = {
    "ipopt": INTERIOR_POINT_OPTIONS | MUMPS_OPTIONS,
    "cyipopt": INTERIOR_POINT_OPTIONS | MUMPS_OPTIONS,
    "pounce": INTERIOR_POINT_OPTIONS,
    "bonmin": {"bonmin.nlp_log_level": 2, "bound_relax_factor": 0.0},
}
OPTIONS_FILE = "option_file_name"
#: A comment, a word in quotes, or a bare one. As in IPOPT, a backslash is an ordinary character.
_WORD = re.compile(r"""#.*|(["'])(.*?)\1|(\S+)""")


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` as Python's own numbers and text, after those of any file that they name.

    The file is read here, so that its lines are checked like any option, and count in a checkpoint's name.
    """
    given = dict(options)
    path = given.pop(OPTIONS_FILE, None)
    return {key: _plain(key, value) for key, value in ((_read(path) if path else {}) | given).items()}


def _plain(key: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**31:
        return int(value)
    if isinstance(value, os.PathLike) or (isinstance(value, str) and value and _names_file(key, value)):
        return os.path.abspath(value)  # the solver works in another folder
    return value


def _names_file(key: str, value: str) -> bool:
    return key.endswith("file") or (key.endswith("lib") and os.path.exists(value))


def _read(path: Any) -> dict[str, Any]:
    try:
        words = [bare or quoted for quote, quoted, bare in _WORD.findall(read_text(Path(path))) if bare or quote]
        return dict(zip(words[::2], map(_number_or_text, words[1::2]), strict=True))
    except (OSError, TypeError, InputError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"Cannot read the solver's options from {path}: {reason}. Check `{OPTIONS_FILE}`.") from None
    except ValueError:
        raise InputError(
            f"Cannot read the solver's options from {path}. Give a name and a value on each line."
        ) from None


def _number_or_text(word: str) -> float | str:
    try:
        return float(word.lower().replace("d", "e"))  # IPOPT takes Fortran's exponents
    except ValueError:
        return word


def mention_stray_files(solver: str, kind: str, shielded: bool, options: Mapping[str, Any]) -> None:
    """Say that an options file in the working folder is not read. If the solver would read it, refuse."""
    named = options.get(OPTIONS_FILE)
    for path in map(Path, dict.fromkeys(("ipopt.opt", f"{kind or Path(solver).stem}.opt"))):
        if not path.is_file() or (named and os.path.abspath(named) == os.path.abspath(path)):
            continue
        if not shielded:
            raise InputError(
                f"The solver {solver!r} may read {path} in the working folder, which would override its options "
                "unseen. Move the file, and give its lines as solver options."
            )
        log.warning(
            "%s in the working folder is not read. To use it, set the solver option %s=%s.", path, OPTIONS_FILE, path
        )
