"""`discover` behind scikit-learn's conventions and PySINDy's method names. It needs neither package."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from odr_pyomo.api.calls import analyse, prepare
from odr_pyomo.api.discovery import Discovery
from odr_pyomo.declarations.keywords import per_run, positive, table
from odr_pyomo.errors import InputError
from odr_pyomo.fitting.findings import Findings
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.expressions import to_text
from odr_pyomo.problem.trajectory import Trajectory

_PARAMETERS = ("degree", "terms", "feature_names", "solver", "options")


class NotFittedError(InputError, AttributeError):
    """Like scikit-learn's own, it is a `ValueError` and an `AttributeError`."""


class Estimator:
    """Equations from arrays. `options` holds any other keywords of `discover`.

    In every method `x` is samples × states, `t` the times or their constant step, and `u` samples × inputs.
    `fit` and `score` also take lists of these, one for each run.
    """

    def __init__(
        self,
        degree: int | None = None,
        terms: Sequence[str] | None = None,
        feature_names: Sequence[str] | None = None,
        solver: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.degree, self.terms, self.feature_names = degree, terms, feature_names
        self.solver, self.options = solver, options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **parameters: Any) -> Self:
        vars(self).update(table(parameters, _PARAMETERS, kind="parameter"))
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=True), input_tags=InputTags(allow_nan=True))

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.get_params().items() if value is not None)
        return f"Estimator({', '.join(given)})"

    def fit(self, x: Any, t: Any, *, u: Any = None, feature_names: Sequence[str] | None = None) -> Self:
        """Find the equations. `result_` is then the whole result. Names are for the states, then the inputs."""
        first, driving = (_runs(x) or [x])[0], None if u is None else (_runs(u) or [u])[0]
        columns = [_names(first, "x"), [] if driving is None else _names(driving, "u")]
        given = self.feature_names if feature_names is None else feature_names
        names = [*columns[0], *columns[1]] if given is None else [*given, *columns[1][len(given) - len(columns[0]) :]]
        own = {"degree": self.degree, "terms": self.terms, "solver": self.solver}
        own["inputs"] = names[len(columns[0]) :] or None
        options = {**table(self.options, None, "options"), **{k: v for k, v in own.items() if v is not None}}
        holdout, runs = options.pop("holdout", None), _trajectories(x, t, u, names)
        self._analysis = analyse(*prepare(runs, options), options, holdout, complete=False)
        self.result_ = Discovery(self._analysis)
        self.n_features_in_, self._names = len(columns[0]), names
        return self

    @property
    def _result(self) -> Discovery:
        if "result_" not in vars(self):
            raise NotFittedError("This estimator has no equations yet. Call `fit` first.")
        return self.result_

    @property
    def _findings(self) -> Findings:
        self._result  # noqa: B018 (it raises before a fit)
        return self._analysis.findings

    def _inputs(self, u: Any, t: Floats | None) -> dict[str, Any] | None:
        names = self._names[self.n_features_in_ :]
        if (u is None) != (not names):
            raise InputError(f"Give `u`, with the inputs {', '.join(names)}." if names else "The fit had no `u`.")
        if callable(u):
            return {name: lambda time, k=k: np.ravel(u(float(time)))[k] for k, name in enumerate(names)}
        return None if u is None else {n: (t, v) for n, v in zip(names, Trajectory(t, u, names).x.T, strict=True)}

    def predict(self, x: Any, u: Any = None, *, t: Any = None) -> Floats:
        """The derivatives at the states `x`. `t` is needed only where the equations hold the time."""
        from odr_pyomo.predict.draws import dynamics, used_names

        findings = self._findings
        system, x = findings.problem.system, _matrix(x, len(findings.problem.system.states), "x")
        if t is None and system.time in used_names(findings, columns=False):
            raise InputError("These equations hold the time. Give `t`.")
        times = np.zeros(len(x)) if t is None else _times(t, len(x))
        names = system.inputs[: len(self._names) - self.n_features_in_]
        if (u is None) != (not names):
            raise InputError(f"Give `u`, with the inputs {', '.join(names)}." if names else "The fit had no `u`.")
        inputs: dict[str, Any] = dict(zip(system.inputs, findings.problem.record.runs[0].signals, strict=True))
        if u is not None:
            columns = _matrix(u, len(names), "u", len(x)).T
            inputs.update({name: lambda _, v=values: v for name, values in zip(names, columns, strict=True)})
        return dynamics(findings, findings.point.theta, 0, inputs)(times, x.T).T

    def simulate(self, x0: Any, t: Any, u: Any = None) -> Floats:
        """The states at the times `t`, from `x0` at the first. After a blow-up they are NaN. `u` may be a function."""
        result = self._result
        forecast = result.simulate(times=t, start=x0, inputs=self._inputs(u, t), samples=0)
        states = np.full((len(t), len(self._findings.problem.system.states)), np.nan)
        states[: len(forecast.t)] = forecast.x[:, : states.shape[1]]
        return states

    def score(self, x: Any, t: Any, *, x_dot: Any = None, u: Any = None) -> float:
        """The mean R² of the forecast of `x`, as `Discovery.score` makes it. With `x_dot`, that of the derivatives."""
        if x_dot is not None:
            predicted = self.predict(x, u, t=t)
            true = _matrix(x_dot, predicted.shape[1], "x_dot", len(predicted))
            return float(np.mean(1 - np.mean((true - predicted) ** 2, axis=0) / true.var(axis=0)))
        columns = self._result.score(_trajectories(x, t, u, self._names), continues=False)["columns"].values()
        if any(column["rmse"] is None for column in columns):
            return -np.inf
        return float(np.mean([column["r2"] or 0.0 for column in columns]))

    def get_feature_names(self) -> list[str]:
        """The candidate terms."""
        return list(dict.fromkeys(c.name for c in self._findings.problem.system.coefficients))

    def coefficients(self) -> Floats:
        """States × candidates, with zero for each term that is out."""
        findings, place = self._findings, {name: k for k, name in enumerate(self.get_feature_names())}
        matrix = np.zeros((len(findings.problem.system.states), len(place)))
        for k, c in enumerate(findings.problem.system.coefficients):
            matrix[c.state, place[c.name]] = findings.point.theta[k] * findings.problem.active[k]
        return matrix

    def equations(self) -> list[str]:
        """Each right-hand side as text."""
        return [to_text(side) for side in self._result.equations.values()]


def _runs(x: Any) -> list[Any] | None:
    """`x` if it lists several runs. A list of rows, or of numbers, is one run."""
    several = isinstance(x, list | tuple) and len(x) and all(hasattr(run, "shape") and run.shape for run in x)
    return list(x) if several else None


def _names(x: Any, stem: str) -> list[str]:
    if hasattr(x, "columns") and all(isinstance(name, str) for name in x.columns):
        return list(x.columns)
    return [f"{stem}{k}" for k in range(_matrix(x, None, stem).shape[1])]


def _matrix(values: Any, width: int | None, key: str, rows: int | None = None) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{key}` must hold numbers only: {error}") from None
    array = array.reshape((-1, 1) if width in (None, 1) else (1, -1)) if array.ndim < 2 else array
    if array.ndim != 2 or width not in (None, array.shape[1]) or rows not in (None, len(array)):
        raise InputError(f"`{key}` has shape {array.shape}. It must be {rows or 'samples'} × {width or 'columns'}.")
    return array


def _times(t: Any, count: int) -> Floats:
    return (
        positive(t, "t") * np.arange(count, dtype=np.float64)
        if isinstance(t, numbers.Real)
        else _matrix(t, 1, "t", count)[:, 0]
    )


def _trajectories(x: Any, t: Any, u: Any, names: Sequence[str]) -> list[Trajectory]:
    xs = _runs(x) or [x]
    ts, us = (per_run(_runs(v), len(xs), key) if _runs(v) else [v] * len(xs) for key, v in (("t", t), ("u", u)))
    runs = []
    for states, times, inputs in zip(xs, ts, us, strict=True):
        values = _matrix(states, None, "x")
        values = values if inputs is None else np.hstack([values, _matrix(inputs, None, "u", len(values))])
        runs.append(Trajectory(_times(times, len(values)), values, names))
    return runs
