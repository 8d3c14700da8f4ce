"""What the user knows of the noise. Whatever is None here is found from the data."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import Declarations, choice, flag, number, positive, resolve, resolved, table
from odr_pyomo.declarations.library import equation_of
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.problem import likelihoods
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import parse, symbol_names, to_text
from odr_pyomo.problem.likelihoods import Likelihood
from odr_pyomo.problem.system import System
from odr_pyomo.problem.trajectory import Trajectory

COLUMN_KEYS = ("std", "relative", "kind", "outliers", "correlation", "lower_limit", "upper_limit", "clips", "drift")
#: The kinds of Gaussian noise. Any other is the name of a likelihood.
FORMS = ("constant", "proportional")


@dataclass(frozen=True)
class ColumnNoise:
    """The errors of one measured column. Their variance is std² + (relative × signal)²."""

    std: float | None = None
    relative: float | None = None
    #: "constant" or "proportional", where the form is known but the level is not.
    kind: str | None = None
    outliers: bool | None = None
    correlation: float | None = None
    #: Whether each measurement comes with its own standard deviation.
    error_bars: bool = False
    #: Where the errors are not Gaussian. `std` and the error bars are then the scale of this likelihood.
    likelihood: Likelihood | None = None

    @property
    def known(self) -> bool:
        if self.likelihood is not None and self.likelihood.parameter is None:
            return True
        return self.error_bars or self.std is not None or self.relative is not None


@dataclass(frozen=True, eq=False)
class Noise:
    """Every declared σ."""

    columns: tuple[ColumnNoise, ...]
    #: Each measurement's own standard deviation, or NaN.
    error_bars: Floats
    #: q for each state, or NaN.
    process: Floats
    shared: bool
    #: σdt outright: for each state a number or a formula of time, or an array over the rows of η.
    dynamics_std: tuple[sp.Expr, ...] | Floats | None
    #: σp for each entry of θ, or NaN.
    prior_std: Floats
    #: A code and a message for each doubt about the data that the result must repeat.
    doubts: tuple[tuple[str, str], ...] = ()

    @property
    def may_be_exact(self) -> bool:
        """Whether no σdt and no process noise is declared."""
        return self.dynamics_std is None and not np.nan_to_num(self.process).any()


def is_classical(declared: Mapping[str, Any]) -> bool:
    """Whether the dynamics are declared exact, which asks for plain estimation from every value as it stands."""
    noise = declared.get("noise")
    given = noise.get("dynamics") if isinstance(noise, Mapping) else None
    given = declared.get("dynamics_std") if given is None else given
    return isinstance(given, numbers.Real) and given == 0


def column_noise(
    data: Sequence[Trajectory], roles: Roles, declared: Declarations
) -> tuple[tuple[ColumnNoise, ...], dict[str, list[Floats]]]:
    """Each column's declared noise, and for those with error bars, the bar of each row of each run."""
    entries, classical = noise_entries(roles.among(roles.columns), declared), is_classical(declared)
    bars = {name: [roles.values(run, column) for run in data] for name, column in roles.errors.items()}
    columns = []
    for name in roles.columns:
        key, entry = ("noise", roles.labels[name]), entries.get(name, {})
        entry, likelihood = _with_likelihood(entry if isinstance(entry, Mapping) else {"std": entry}, *key)
        with blame(*key):
            if likelihood is not None:
                _refuse_unfit(likelihood, entry, name, name in bars, declared)
                _refuse_values(likelihood, data, roles, name)
            if "drift" in entry and name in roles.observations:
                raise InputError(f"{name} is an observation, so write its drift into its formula.")
            if name in bars and entry.keys() & {"std", "relative", "kind"}:
                raise InputError(f"{name} has both a column of error bars and a declared noise. Keep one.")
            if "kind" in entry and entry.keys() & {"std", "relative"}:
                raise InputError(f"The noise of {name} has a `kind` to estimate and a known level. Keep one.")
            if isinstance(entry.get("std"), list | tuple) or np.ndim(entry.get("std", 0)):
                bars[name] = _per_row(entry.pop("std"), data, name)
            correlation = number(entry["correlation"], *key, least=0) if "correlation" in entry else None
            if correlation is not None and correlation >= 1:
                raise InputError(f"The correlation of {name} must be below 1, not {correlation:g}.")
        columns.append(
            ColumnNoise(
                std=positive(entry["std"], *key) if "std" in entry else None,
                relative=positive(entry["relative"], *key, "relative") if "relative" in entry else None,
                kind=entry.get("kind"),
                outliers=flag(entry["outliers"], *key, "outliers")
                if "outliers" in entry
                else False
                if classical
                else None,
                correlation=0.0 if correlation is None and (classical or likelihood) else correlation,
                error_bars=name in bars,
                likelihood=likelihood,
            )
        )
    return tuple(columns), bars


def _with_likelihood(entry: Mapping[str, Any], *key: str) -> tuple[dict[str, Any], Likelihood | None]:
    """A column's entry, checked, and its likelihood. The entry then has that one's scale as its `std`."""
    kind, names = entry.get("kind", FORMS[0]), [name for name in likelihoods.defined() if name != "normal"]
    kind = getattr(kind, "name", kind)
    if choice(kind, (*FORMS, *names), *key) in FORMS:
        return table(entry, COLUMN_KEYS, *key), None
    likelihood = likelihoods.named(kind)
    own = table(entry, (*COLUMN_KEYS, *filter(None, [likelihood.parameter])), *key)
    del own["kind"]
    with blame(*key):
        if likelihood.parameter not in (None, "std") and likelihood.parameter in own:
            if "std" in own:
                raise InputError(f"`std` and `{likelihood.parameter}` both set the level of this noise. Keep one.")
            own["std"] = likelihood.to_scale(positive(own.pop(likelihood.parameter), *key, likelihood.parameter))
        elif likelihood.counts and "std" in own:
            instead = f", or give `{likelihood.parameter}`" if likelihood.parameter else ""
            raise InputError(f"The {kind} likelihood takes its σ from the fitted value. Remove `std`{instead}.")
    return own, likelihood


def _refuse_unfit(
    likelihood: Likelihood, entry: Mapping[str, Any], name: str, has_bars: bool, declared: Declarations
) -> None:
    clashes = [f"`{key}`" for key in ("relative", "correlation") if entry.get(key)]
    clashes += ["a column of error bars"] * (has_bars and likelihood.counts)
    clashes += ["`shared_noise`"] * bool(declared.get("shared_noise"))
    if clashes:
        raise InputError(f"The {likelihood.name} likelihood of {name} does not go with {clashes[0]}. Remove one.")


def _refuse_values(likelihood: Likelihood, data: Sequence[Trajectory], roles: Roles, name: str) -> None:
    for run in data:
        values = roles.values(run, name)
        for row in np.flatnonzero(~likelihood.allows(values) & ~np.isnan(values))[:1].tolist():
            limit = " If it is below what can be measured, declare `lower_limit`." * likelihood.takes_limits
            raise InputError(
                f"Under the {likelihood.name} likelihood every value must be {likelihood.support}, but "
                f"{run.place(row, roles.labels[name])} is {values[row]:g}. Correct it, or choose another `kind`.{limit}"
            )


def sensor_reading(
    name: str, data: Sequence[Trajectory], roles: Roles, words: Vocabulary, declared: Declarations
) -> sp.Expr:
    """What the sensor of a measured state reads: the state, plus any `drift` times the time since the first row."""
    entry = noise_entries(roles.among(roles.columns), declared).get(name)
    with blame("noise", roles.labels[name], "drift"):
        slope = parse(entry.get("drift", 0), words.scope) if isinstance(entry, Mapping) else sp.S.Zero
        if symbol_names(slope) - {*words.parameters, *words.constants}:
            raise InputError(f"The `drift` of {name} is a slope: give a number, or a formula of parameters.")
    first = min(float(run.t.min()) for run in data)
    return sp.Symbol(name) + slope * (sp.Symbol(words.time) - (int(first) if first.is_integer() else first))


def noise_entries(columns: Mapping[str, str], declared: Declarations) -> dict[str, Any]:
    """What `noise` says of each of the `columns` (name: label), as it was written."""
    noise = declared.get("noise")
    if noise is None or isinstance(noise, Mapping):
        entries = {label: entry for label, entry in (noise or {}).items() if label != "dynamics"}
        advice = "Process noise goes under `dynamics`."
        if "dynamics" in (noise or {}) and "dynamics" in columns:
            with blame("noise", "dynamics"):
                raise InputError("`noise.dynamics` could mean the process noise or the column. Rename the column.")
        found = resolved(entries, lambda label: resolve(label, columns, "measured column", advice=advice), "noise")
        return {name: entry for name, (_, entry) in found.items()}
    values = _array(noise, "noise")
    if values.ndim and values.shape[-1] != len(columns):
        raise InputError(f"`noise` has shape {values.shape}, but there are {len(columns)} columns.")
    values = np.broadcast_to(values, (*values.shape[:-1], len(columns)))
    return {name: values[..., c][()] for c, name in enumerate(columns)}


def _per_row(values: Any, data: Sequence[Trajectory], name: str) -> list[Floats]:
    """One array a run, from a list of them or from one array over the rows of all runs."""
    lengths = [len(run.t) for run in data]
    nested = isinstance(values, list | tuple) and all(np.ndim(part) for part in values)
    flat = np.concatenate([_array(part, "noise").ravel() for part in (values if nested else [values])] or [np.empty(0)])
    if len(flat) != sum(lengths):
        raise InputError(f"The noise of {name} has {len(flat)} values for {sum(lengths)} rows. Give one a row.")
    return np.split(flat, np.cumsum(lengths)[:-1])


def _array(values: Any, key: str) -> Floats:
    with suppress(TypeError, ValueError, OverflowError):
        if np.asarray(values).dtype != bool:
            return np.asarray(values, dtype=float)
    with blame(key):
        raise InputError(f"`{key}` must be a number, an array or a table, not {values!r}.")


def process_noise(roles: Roles, declared: Declarations) -> Floats:
    """q for each state. The definition of a derivative, x' = x_dot, is exact."""
    noise = declared.get("noise")
    given = noise.get("dynamics") if isinstance(noise, Mapping) else None
    if given is not None and declared.get("dynamics_std") is not None:
        with blame("dynamics_std"):
            raise InputError("`dynamics_std` replaces the process noise `noise.dynamics`. Give one of them.")
    process = np.full(len(roles.states), np.nan)
    if given is not None and not isinstance(given, Mapping):
        process[:] = number(given, "noise", "dynamics", least=0)
    process[[roles.states.index(state) for state in roles.rates.values()]] = 0.0
    states = roles.among(roles.states)
    named = resolved(
        given if isinstance(given, Mapping) else {}, lambda k: resolve(k, states, "state"), "noise", "dynamics"
    )
    for state, (key, value) in named.items():
        # Alone, x stands for its equation x''. Beside x_dot, it is the equation x' = x_dot.
        highest = equation_of(state, roles)
        process[roles.states.index(state if highest in named else highest)] = number(value, *key, least=0)
    return process


def dynamics_std(roles: Roles, words: Vocabulary, value: Any) -> tuple[sp.Expr, ...] | Floats | None:
    """σdt as declared outright."""
    if value is None:
        return None
    with blame("dynamics_std"):
        if isinstance(value, Mapping):
            given = {resolve(label, roles.among(roles.states), "state"): v for label, v in value.items()}
            for state in (state for state in roles.states if state not in given):
                raise InputError(f"`dynamics_std` has no value for {state}. Give one for each state.")
            formulas = [given[state] for state in roles.states]
        elif isinstance(value, str | sp.Basic):
            formulas = [value] * len(roles.states)
        else:
            return _array(value, "dynamics_std")
        parsed = tuple(parse(formula, words.scope) for formula in formulas)
        for formula in (f for f in parsed if symbol_names(f) - {words.time}):
            raise InputError(f"`dynamics_std` may depend on time only, unlike {to_text(formula)}.")
        return parsed


def prior_std(system: System, roles: Roles, words: Vocabulary, value: Any) -> Floats:
    """σp for each entry of θ, from one number, an array over the coefficients, or tables by state and term."""
    count = len(system.coefficients)
    widths = np.array([np.nan] * count + [p.prior_std or np.nan for p in system.parameters])
    with blame("coefficient_std"):
        if isinstance(value, Mapping):
            for label, entry in value.items():
                d = system.states.index(equation_of(str(label), roles))
                offered = {c.candidate: k for k, c in enumerate(system.coefficients) if c.state == d}
                if not isinstance(entry, Mapping):
                    widths[list(offered.values())] = positive(entry, "coefficient_std", label)
                for formula, width in entry.items() if isinstance(entry, Mapping) else ():
                    if (term := parse(formula, words.scope)) not in offered:
                        raise unknown(f"candidate of {label}", to_text(term), map(to_text, offered))
                    widths[offered[term]] = positive(width, "coefficient_std", label)
        elif value is not None:
            array = _array(value, "coefficient_std")
            if array.ndim == 2 and array.shape[1] == len(system.states):
                array = array.T.ravel()
            if array.shape not in ((), (count,)) or not (np.isfinite(array) & (array > 0)).all():
                raise InputError(
                    f"`coefficient_std` must be one positive number, one for each of the {count} candidates, "
                    "or an array of terms × states."
                )
            widths[:count] = array
    return widths
