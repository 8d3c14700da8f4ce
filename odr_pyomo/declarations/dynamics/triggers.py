"""`when`: an event that a state triggers, and the times at which the data show it."""

from __future__ import annotations

import ast

import numpy as np
import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import Scope, single, syntax_tree

#: A turn or a crossing is clear at this many times the noise's σ.
CLEAR = 6.0


def read_trigger(formula: object, scope: Scope) -> sp.Expr:
    """What rises through zero as the comparison `formula` turns true."""
    match syntax_tree(formula):
        case ast.Compare(left=left, ops=[ast.Gt() | ast.GtE() | ast.Lt() | ast.LtE() as sign], comparators=[right]):
            gap = single(left, scope) - single(right, scope)
            if not gap.has(functions.delay):
                return gap if isinstance(sign, ast.Gt | ast.GtE) else -gap
    raise InputError(f'`when` takes one comparison without a delay, such as "h < 0" or "v > limit", not {formula!r}.')


def shown_times(t: Floats, gap: Floats, level_known: bool) -> list[float]:
    """About when a trigger fired, from its noisy values `gap` at the rising times `t`. None is at a sample.

    Most events turn it back, as a bounce or a reset does, and show as its highest peaks. Others let it pass.
    """
    if len(t) < 5:
        return []
    noise = CLEAR * 1.48 * float(np.median(np.abs(np.diff(gap, 3)))) / 20**0.5 + 1e-6 * float(np.ptp(gap))
    if level_known and gap.max() > noise + 0.05 * np.ptp(gap):
        clear = np.flatnonzero(np.abs(gap) > noise / 2)
        rises = np.flatnonzero((gap[clear[:-1]] < 0) & (gap[clear[1:]] > 0))
        steps = (clear[rises] + clear[rises + 1] - 1) // 2
        return ((t[steps] + t[steps + 1]) / 2).tolist()
    from scipy.signal import find_peaks

    peaks, facts = find_peaks(gap, prominence=noise)
    top, times = 0.0 if level_known else gap[peaks].max(initial=-np.inf), []
    for peak, depth in zip(peaks.tolist(), facts["prominences"].tolist(), strict=True):
        if gap[peak] + noise + 1.5 * np.diff(gap[max(peak - 2, 0) : peak + 1]).max() < top:
            continue
        falls = -np.diff(gap[peak : peak + 1 + int(np.argmax(gap[peak:] < gap[peak] - depth / 2))])
        step = peak + int(falls.argmax()) if falls.max() > depth / 2 else peak - int(gap[peak - 1] > gap[peak + 1])
        times.append(float(t[step] + t[step + 1]) / 2)
    return times
