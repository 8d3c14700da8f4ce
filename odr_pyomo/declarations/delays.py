"""`delay` and `history`."""

from __future__ import annotations

from collections.abc import Callable, Collection

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.problem.system import System


def delay_family(variables: Collection[str], time: str) -> Callable[..., list[sp.Expr]]:
    """`delay` as formulas call it. That of a whole formula is the formula of its delayed variables."""

    def delay(*arguments: sp.Expr) -> list[sp.Expr]:
        if len(arguments) != 2:
            raise InputError("delay() takes what is delayed and the lag, as in delay(u, 3) or delay(x, tau).")
        what, lag = arguments
        for name in symbol_names(lag) & {*variables, time}:
            raise InputError(
                f"A lag must be a number or a formula of parameters, but {to_text(lag)} holds {name}. "
                "A lag that differs between runs takes `per_run`, not `varies`."
            )
        if lag.is_number and lag < 0:
            raise InputError(f"A lag cannot be negative, as {to_text(lag)} is. Shift that column in the data instead.")
        earlier = {sp.Symbol(name): functions.delay(sp.Symbol(name), lag) for name in variables}
        earlier |= {call: functions.delay(call.args[0], call.args[1] + lag) for call in what.atoms(functions.delay)}
        return [what if lag.is_zero else what.xreplace({**earlier, sp.Symbol(time): sp.Symbol(time) - lag})]

    return delay


def check_delays(system: System) -> None:
    for column in system.columns:
        for call in column.expression.atoms(functions.delay):
            raise InputError(
                f"The observation {column.name} holds {to_text(call)}, and only equations may hold a delay. "
                "Delay the inputs instead, or give the sensor a hidden state that follows the delayed value."
            )
    delayed = {call.args[0].name for call in system.delays()}
    for name, formula in system.history:
        if name not in delayed:
            raise InputError(f"{name} has a `history`, but no equation or candidate delays it. Remove the history.")
        for other in symbol_names(formula) & {*system.states, *system.inputs} - {name, *system.constants}:
            raise InputError(f"The history of {name} holds {other}. Write it in the time, parameters and {name} only.")
