"""A pre-equilibration as a start at steady state.

The rates are zero there. That leaves each conserved sum open, so the largest state in each is given by its total
from before the system settled. Integrating to rest gives the guesses, which tell one steady state from another.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.errors import ConvergenceError
from odr_pyomo.io.petab.experiments import PetabExperiment
from odr_pyomo.io.petab.formulas import TIME, number, unsupported
from odr_pyomo.io.petab.sbml import Values
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import translate
from odr_pyomo.problem.formulas.functions import NUMPY

#: At rest, no state moves by more than this share while the time grows tenfold.
AT_REST = 1e-7
_TIMES = 10.0 ** np.arange(-2, 15)


def steady_start(experiment: PetabExperiment, rates: Values, estimates: Mapping[str, float]) -> dict[sp.Symbol, Any]:
    """The entry of `initial` for each state."""
    states = list(rates)
    sides = [sp.S(rate.xreplace(experiment.settling)) for rate in rates.values()]
    if any(side.has(TIME) for side in sides):
        raise unsupported(f"A pre-equilibration whose rates depend on the time, as in {experiment.name},")

    def slope_at(values: Mapping[str, float]) -> Callable[[Floats], Floats]:
        functions, names = [translate(side) for side in sides], [state.name for state in states]

        def slope(x: Floats) -> Floats:
            known = {**values, **dict(zip(names, x, strict=True))}
            return np.array([function(known, NUMPY) for function in functions], dtype=float)

        return slope

    first = np.array([translate(experiment.initial[state])(estimates, NUMPY) for state in states], dtype=float)
    rest = _settled(slope_at(estimates), first, experiment.name)
    rng = np.random.default_rng(0)
    draws = ({name: rng.uniform(0.5, 1.5) for name in estimates} for _ in range(3 * len(states) + 5))
    samples = np.array([slope_at(values)(rng.uniform(0.5, 1.5, len(states))) for values in draws])
    entries: dict[sp.Symbol, Any] = {s: {"steady": True, "guess": float(x)} for s, x in zip(states, rest, strict=True)}
    laws = _conserved(np.nan_to_num(samples), np.argsort(-np.abs(rest), kind="stable").tolist())
    for d, weights in laws.items():
        terms = [(number(float(f"{weights[k]:.12g}")), states[k]) for k in np.flatnonzero(weights)]
        entries[states[d]] = sp.Add(*(w * (experiment.initial[s] - (s if s != states[d] else 0)) for w, s in terms))
    _refuse_open(slope_at(estimates), rest, first, laws, experiment.name)
    return entries


@np.errstate(all="ignore")
def _settled(slope: Callable[[Floats], Floats], x: Floats, name: str) -> Floats:
    from scipy.integrate import odeint

    floor, quiet = 1e-12 * (np.abs(x).max() or 1.0), 0
    for span in _TIMES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a failure is read from `info`
            path, info = odeint(
                lambda y, _: slope(y), x, [0, span], rtol=1e-9, atol=floor, mxstep=20_000, full_output=1
            )
        if info["message"] != "Integration successful." or not np.isfinite(path).all():
            break
        quiet = (quiet + 1) * bool((np.abs(path[1] - x) <= AT_REST * np.abs(x) + 100 * floor).all())
        x = path[1]
        if quiet >= 3 and span >= 1e4:
            return x
    raise ConvergenceError(f"The pre-equilibration of {name} comes to no rest at these values. Give other starts.")


def _conserved(samples: Floats, order: list[int]) -> dict[int, Floats]:
    """Sums of the states whose rate is zero in all `samples`, each by the first state in `order` that only it holds."""
    sizes = np.where(samples.any(axis=0), np.abs(samples).max(axis=0), 1.0)
    _, singular, directions = np.linalg.svd(samples / sizes)
    rows, pivots = directions[singular <= 1e-12 * singular[0]], list[int]()
    for d in order:
        if len(pivots) < len(rows) and np.linalg.matrix_rank(rows[:, [*pivots, d]], tol=1e-7) > len(pivots):
            pivots.append(d)
    rows = np.linalg.solve(rows[:, pivots], rows) if pivots else rows
    rows[np.abs(rows) < 1e-9] = 0.0
    return {d: row / sizes * sizes[d] for d, row in zip(pivots, rows, strict=True)}


@np.errstate(all="ignore")
def _refuse_open(
    slope: Callable[[Floats], Floats], rest: Floats, first: Floats, laws: Mapping[int, Floats], name: str
) -> None:
    """Refuse a state of rest that those conditions do not fix, as when one species ends up in either of two."""
    steps = 1e-6 * np.maximum(np.abs(rest), 1e-6 * (np.abs([rest, first]).max() or 1.0))
    matrix = np.column_stack([slope(rest + step) - slope(rest - step) for step in np.diag(steps)])
    for d, weights in laws.items():
        matrix[d] = weights * steps
    for axis in (1, 0, 1):
        matrix = np.nan_to_num(matrix / np.abs(matrix).max(axis=axis, keepdims=True))
    if np.linalg.matrix_rank(matrix, tol=1e-11) < len(rest):
        raise unsupported(
            f"A pre-equilibration whose end depends on the way there, as in {name},",
            "Replace it by a long period that starts at a negative time.",
        )
