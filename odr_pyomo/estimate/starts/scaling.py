"""Rescalings of hidden states that parameters can make up for exactly, as a gain does for the state that it reads.

No data can fix such a scale, and the loss does not even stay level along it: a smaller state strays less from its
equation, so a fit slides towards zero until a prior stops it, where it looks well determined. So these are found
from the formulas, by dimensional analysis. If each name v is multiplied by λ^w(v), the model is unchanged where
all summands share a weight, every measured column has weight zero, and so has the argument of every function.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy.linalg import null_space

from odr_pyomo.declarations.noise import Noise
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import System

#: The prior σ that holds a parameter at its start, as a share of that.
HELD = 1e-4
TINY = 1e-8


def free_scales(system: System, record: Record, active: Mask, noise: Noise | None) -> tuple[Mask, Mask]:
    """The states and the entries of θ that some rescaling moves in the model `active`."""
    by_state, by_theta = _rescalings(system, record, active, noise)
    return (np.abs(by_state) > TINY).any(axis=(0, 1)), (np.abs(by_theta) > TINY).any(axis=0)


def with_scales_held(specification: Specification) -> Specification:
    """With one parameter held at its start for each scale that no model of the library could fix."""
    system, noise = specification.system, specification.noise
    by_state, by_theta = _rescalings(system, specification.record, np.ones(system.size, dtype=bool), noise)
    if not len(by_state):
        return specification
    relations, widths, parameters = system.relations, noise.prior_std.copy(), list(system.parameters)
    bounded = relations.matrix[relations.offset != 0].any(axis=0)
    limits = np.array([system.state_lower, system.state_upper])
    confined = (np.isfinite(limits) & (limits != 0)).any(axis=0)
    for k in sorted(np.flatnonzero(system.required & ~system.selectable).tolist(), key=lambda k: not bounded[k]):
        column, start = by_theta[:, k], system.parameter(k).start
        if not (start and np.any(np.abs(column) > TINY) and np.any(np.abs(by_state) > TINY)):
            continue
        # The scale that this start implies might push something else against its bound.
        others = (np.abs(column @ by_theta) > TINY) & (np.arange(system.size) != k)
        if (others & bounded).any() or np.any(np.abs(np.tensordot(column, by_state, 1))[:, confined] > TINY):
            continue
        parameters[k - len(system.coefficients)] = replace(system.parameter(k), prior_mean=start)
        widths[k], rest = HELD * abs(start), null_space(column[None]).T
        by_state, by_theta = np.tensordot(rest, by_state, 1), rest @ by_theta
    system = replace(system, parameters=tuple(parameters))
    return replace(specification, system=system, noise=replace(noise, prior_std=widths))


def _rescalings(system: System, record: Record, active: Mask, noise: Noise | None) -> tuple[Floats, Floats]:
    """A basis of the weights that change nothing: rescalings × runs × states, and rescalings × θ."""
    states, runs = len(system.states), len(record.runs)
    fixed = np.nan_to_num(record.known[record.edges[:-1]]) != 0
    fixed[:, system.direct[system.direct >= 0]] = True
    if noise is not None:
        fixed |= (noise.process > 0) | bool(np.asarray(noise.dynamics_std).any())
    for rate, state in system.rates.items():
        fixed[:, system.states.index(rate)] |= fixed[:, system.states.index(state)]
    nothing = np.zeros((0, runs, states)), np.zeros((0, system.size))
    if fixed.all():
        return nothing

    # The rules hold run by run, each with its own states and its own copy of a parameter that differs by run.
    rules, first = _rules(system, active), runs * states
    blocks = []
    for run in range(runs):
        block = np.zeros((len(rules), first + system.size))
        block[:, run * states : (run + 1) * states] = rules[:, :states]
        block[:, first:] = rules[:, states:]
        for entries in (entries for entries in system.by_symbol.values() if len(entries) > 1):
            own = rules[:, states + entries[0]]
            block[:, first + entries[0]], block[:, first + entries[run]] = 0.0, own
        blocks.append(block)
    blocks.append(np.pad(_ties(system, active), ((0, 0), (first, 0))))
    free = np.concatenate([~fixed.ravel(), active & ~system.informed])
    matrix = np.unique(np.vstack(blocks)[:, free], axis=0)
    found = null_space(matrix.T @ matrix, rcond=1e-10).T
    basis = np.zeros((len(found), len(free)))
    basis[:, free] = found
    if not np.any(np.abs(basis[:, :first]) > TINY):
        return nothing
    return basis[:, :first].reshape(-1, runs, states), basis[:, first:]


def _rules(system: System, active: Mask) -> Floats:
    """Combinations of the weights of the states and of θ that must be zero."""
    states, size = len(system.states), len(system.states) + system.size
    place = {name: d for d, name in enumerate(system.states)}
    place |= {symbol: states + entries[0] for symbol, entries in system.by_symbol.items()}
    rules = [np.zeros(size)]

    def unit(number: int) -> Floats:
        return np.eye(1, size, number)[0]

    def weight(expression: sp.Expr) -> Floats:
        if expression.is_Symbol and expression.name in place:
            return unit(place[expression.name])
        parts = [weight(argument) for argument in expression.args]
        if isinstance(expression, functions.delay):
            rules.append(parts[1])
            return parts[0]
        if expression.is_Mul or isinstance(expression, sp.Abs):
            return np.sum(parts, axis=0)
        if isinstance(expression, functions.where):  # its condition has weight zero by itself
            parts = parts[1:]
        if expression.is_Add or type(expression) in (
            functions.maximum,
            functions.minimum,
            functions.clip,
            functions.where,
        ):
            parts = [p for p, a in zip(parts, expression.args[-len(parts) :], strict=True) if a != 0]
            rules.extend(part - parts[0] for part in parts[1:])
            return parts[0]
        if expression.is_Pow and all(s.name in system.by_symbol for s in expression.exp.free_symbols):
            rules.append(parts[1])
            # An unknown exponent is some number that is special in no way.
            return parts[0] * (float(expression.exp) if expression.exp.is_number else math.e)
        if (function := functions.function_of(expression)) and function.jumps:  # only a sign matters
            for switch in function.kinks(*expression.args):
                weight(switch)
        else:
            rules.extend(parts)
        return np.zeros(size)

    for column in system.columns:
        rules.append(weight(column.expression))
    for condition in system.conditions:
        weight(condition.expression)
    for name, value in system.assignments:
        rules += [weight(value) - weight(sp.Symbol(name))] * (value != 0)
    rules += [weight(shift) for shift in system.time_shifts]
    for d, known in enumerate(system.known):
        if known != 0:
            rules.append(weight(known) - unit(d))
    for k in np.flatnonzero(active[: len(system.coefficients)]).tolist():
        rules.append(weight(system.term(k, active)) + unit(states + k) - unit(system.coefficients[k].state))
    return np.unique(rules, axis=0)


def _ties(system: System, active: Mask) -> Floats:
    """The entries of θ in one equality share a weight, which is zero if it has a constant."""
    relations, rows = system.relations, []
    for row, offset in zip(relations.matrix[relations.equal], relations.offset[relations.equal], strict=True):
        units = [np.eye(1, system.size, k)[0] for k in np.flatnonzero((row != 0) & active)]
        rows += [unit - (offset == 0) * units[0] for unit in units]
    return np.reshape(rows, (len(rows), system.size))
