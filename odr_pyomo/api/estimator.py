"""`discover` behind scikit-learn's conventions and PySINDy's method names. It needs neither package."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import sympy as sp

from odr_pyomo.api.calls import analyse, prepare
from odr_pyomo.api.discovery import Discovery
from odr_pyomo.declarations.keywords import choice, listed, table, whole
from odr_pyomo.errors import InputError
from odr_pyomo.io.matrices import MatrixLayout, by_run, clock, runs_in, trajectories
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.results.new_data import times_on

_PARAMETERS = ("degree", "terms", "feature_names", "solver", "options")
_NO_INPUTS = (
    "`score` was not given the inputs `u`, so it is the log evidence of the fit and not an R². To score forecasts "
    "in a search, call sklearn.set_config(enable_metadata_routing=True) first."
)
_NO_DERIVATIVES = "`x_dot` is not used. The equations are fitted to `x` itself, whose rows must follow the times `t`."


class NotFittedError(InputError, AttributeError):
    """Like scikit-learn's own, it is a `ValueError` and an `AttributeError`."""


class Estimator:
    """Equations from arrays, behind the conventions of scikit-learn and PySINDy.

    The candidates are the monomials up to `degree`, and the formulas in `terms`. `feature_names` names the
    states, and then the inputs. `solver` is as for `discover`, and `options` holds any other keywords of that.

    In every method `x` is samples × states, `t` the times or their constant step, and `u` samples × inputs.
    `fit`, `predict` and `score` also take lists of these, one for each run. Dates count in days. A masked value
    is not measured, a complex column is two real states, and the columns of a DataFrame go by their names.

    >>> import numpy as np, odr_pyomo as odr
    >>> t = np.linspace(0, 5, 100)
    >>> x = np.exp(-0.5 * t) + 0.002 * np.random.default_rng(0).normal(size=100)
    >>> odr.Estimator(degree=2, feature_names=["x"], solver="embedded").fit(x, t).equations(precision=2)
    ['-0.5*x']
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

    #: Whether scikit-learn made this copy, as it does for each fold of a search.
    _is_clone = False

    @property
    def feature_names(self) -> Sequence[str] | None:
        """As they were given. After a fit, the names that it used."""
        if "result_" not in vars(self):
            return vars(self)["feature_names"]
        return [*self._states.names, *(self._inputs.names if self._inputs else ())]

    @feature_names.setter
    def feature_names(self, names: Sequence[str] | None) -> None:
        vars(self)["feature_names"] = names

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: vars(self)[name] for name in _PARAMETERS}

    def set_params(self, **parameters: Any) -> Self:
        vars(self).update(table(parameters, _PARAMETERS, kind="parameter"))
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=True), input_tags=InputTags(allow_nan=True))

    def __sklearn_clone__(self) -> Self:
        from sklearn.base import clone

        copy = type(self)(**{name: clone(value, safe=False) for name, value in self.get_params().items()})
        vars(copy).update(_is_clone=True)
        return copy

    def get_metadata_routing(self) -> Any:
        """Where scikit-learn routes metadata, `u` goes to both `fit` and `score`."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method, name in (("fit", "u"), ("fit", "feature_names"), ("predict", "u"), ("score", "u")):
            getattr(request, method).add_request(param=name, alias=True)
        return request

    def set_fit_request(self, *, u: bool = True) -> Self:
        """For scripts that ask for `u` as scikit-learn's own estimators need. It is always asked for."""
        if u is not True:
            raise InputError("The inputs are always routed, under the name `u`. Pass `u=True`, or leave this call out.")
        return self

    set_score_request = set_predict_request = set_fit_request

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.get_params().items() if value is not None)
        return f"Estimator({', '.join(given)})"

    def fit(self, x: Any, t: Any, x_dot: Any = None, u: Any = None, feature_names: Sequence[str] | None = None) -> Self:
        """Find the equations. `result_` is then the whole result. Names are for the states, then the inputs."""
        if x_dot is not None:
            warnings.warn(_NO_DERIVATIVES, UserWarning, stacklevel=2)
        names = self.get_params()["feature_names"] if feature_names is None else feature_names
        given = None if names is None else [str(name) for name in listed(names, "feature_names")]
        states = MatrixLayout.of(x, "x", given or (), all_named=given is not None)
        inputs = None if u is None else MatrixLayout.of(u, "u", (given or ())[len(states.labels) :])
        if given is not None and len(given) > len(states.labels) + (len(inputs.labels) if inputs else 0):
            raise InputError(f"There are more `feature_names` than columns: {', '.join(given)}. Give one a column.")
        own = {"degree": self.degree, "terms": self.terms, "solver": self.solver, "inputs": inputs and inputs.names}
        options = {"grow": False, **table(self.options, None, "options")}
        options |= {key: value for key, value in own.items() if value is not None}
        holdout = options.pop("holdout", None)
        runs = trajectories(x, t, u, states, inputs, options.get("time_unit"))
        self._analysis = analyse(*prepare(runs, options), options, holdout, complete=False)
        self.result_ = Discovery(self._analysis)
        self.n_features_in_, self._states, self._inputs = len(states.labels), states, inputs
        self.n_control_features_ = len(inputs.labels) if inputs else 0
        self.n_output_features_ = len(self.get_feature_names())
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

    def _check_inputs(self, u: Any) -> None:
        self._result  # noqa: B018 (it raises before a fit)
        if self._inputs is None and u is not None:
            raise InputError("The fit had no `u`.")
        if self._inputs is not None and u is None:
            raise InputError(f"Give `u`, with the inputs {', '.join(self._inputs.labels)}.")

    def _times(self, t: Any, count: int) -> Floats:
        """`t` on the clock of the first fitted run."""
        fitted = self._analysis.data[0]
        return times_on(fitted, clock(t, count, fitted.time_unit))

    def _all_states(self, x: Any, key: str) -> Floats:
        """Samples × states. Where some states are not measured, `x` has a column for each of those too."""
        system = self._findings.problem.system
        labels = [system.labels[name] for name in system.states]
        return (self._states if labels == self._states.names else MatrixLayout.plain(labels)).matrix(x, key)

    def predict(self, x: Any, u: Any = None, *, t: Any = None) -> Any:
        """The derivatives at the states `x`, or a list of them. `t` is needed where the equations hold the time."""
        self._check_inputs(u)
        runs = runs_in(x)
        if runs is None or (len(self._findings.problem.system.states) > 1 and np.ndim(runs[0]) == 1):
            return self._derivatives(x, u, t)  # a list of vectors is one of rows
        return list(map(self._derivatives, runs, by_run(u, runs, "u"), by_run(t, runs, "t")))

    def _derivatives(self, x: Any, u: Any, t: Any) -> Floats:
        from odr_pyomo.results.predict.draws import dynamics, used_names

        findings = self._findings
        system, x = findings.problem.system, self._all_states(x, "x")
        if t is None and system.time in used_names(findings, columns=False):
            raise InputError("These equations hold the time. Give `t`.")
        times = np.zeros(len(x)) if t is None else self._times(t, len(x))
        inputs: dict[str, Any] = dict(zip(system.inputs, findings.problem.record.runs[0].signals, strict=True))
        if self._inputs is not None:
            columns = self._inputs.matrix(u, "u", len(x)).T
            inputs.update({name: lambda _, v=values: v for name, values in zip(system.inputs, columns, strict=False)})
        return dynamics(findings, findings.point.theta, 0, inputs)(times, x.T).T

    def simulate(
        self,
        x0: Any,
        t: Any,
        u: Any = None,
        integrator: str | None = None,
        interpolator: Callable[..., Any] | None = None,
        integrator_kws: Mapping[str, Any] | None = None,
        interpolator_kws: Mapping[str, Any] | None = None,
        *,
        stop_condition: Callable[[Floats], Any] | None = None,
    ) -> Floats:
        """The states at the times `t`, from `x0` at the first. After a blow-up they are NaN.

        `u` may be a function, or be made one by `interpolator(t, u, **interpolator_kws)`. With an `integrator`
        ("solve_ivp" or "odeint") or `integrator_kws`, SciPy integrates. For a map, `t` may be the number of rows.
        The rows end with the first later one that meets `stop_condition`.
        """
        self._check_inputs(u)
        system, layout = self._findings.problem.system, self._inputs
        if system.discrete and not np.ndim(t):
            fitted = np.unique(self._analysis.data[0].t)
            times = fitted[0] + np.diff(fitted).min() * np.arange(whole(t, "t", least=1))
            u = u if u is None or callable(u) else u[: len(times)]
        elif not np.ndim(t):
            raise InputError("`simulate` needs the times themselves in `t`, not their step.")
        else:
            times = self._times(t, len(t))
        if interpolator is not None and u is not None and not callable(u):
            u = interpolator(times, u, **table(interpolator_kws, None, "interpolator_kws"))
        inputs: dict[str, Any] | None = None
        if layout is not None and callable(u):
            inputs = {
                name: lambda time, k=k: layout.matrix(np.ravel(u(float(time))), "u", 1)[0, k]
                for k, name in enumerate(layout.names)
            }
        elif layout is not None:
            inputs = {n: (times, v) for n, v in zip(layout.names, layout.matrix(u, "u", len(times)).T, strict=True)}
        if integrator is None and integrator_kws is None:
            start = x0 if isinstance(x0, Mapping) else self._all_states(x0, "x0").ravel()
            path = self._result.simulate(times=times, start=start, inputs=inputs, samples=0).x
        else:
            path = self._with_scipy(x0, times, inputs, integrator or "solve_ivp", integrator_kws)
        states = np.full((len(times), len(system.states)), np.nan)
        states[: len(path)] = path[:, : states.shape[1]]
        stops = (k for k in range(1, len(states)) if stop_condition is not None and stop_condition(states[k]))
        return states[: next(stops, len(states)) + 1]

    def _with_scipy(self, x0: Any, times: Floats, inputs: Any, integrator: str, keywords: Any) -> Floats:
        from scipy.integrate import odeint, solve_ivp

        system = self._findings.problem.system
        if system.discrete or system.events:
            raise InputError("SciPy's integrators take no map and no events. Leave out `integrator` and its keywords.")
        slope, start = self._result.to_function(inputs), self._all_states(x0, "x0").ravel()
        keywords = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-12} if keywords is None else dict(keywords)
        if choice(integrator, ("solve_ivp", "odeint"), "integrator") == "solve_ivp":
            return np.reshape(solve_ivp(slope, times[[0, -1]], start, t_eval=times, **keywords).y, (len(start), -1)).T
        if keywords.pop("method", "LSODA") != "LSODA":
            raise InputError('The `method` of odeint is LSODA. For another, use integrator="solve_ivp".')
        path, info = odeint(slope, start, times, tfirst=True, full_output=True, **keywords)
        # After a failure odeint leaves arbitrary numbers.
        reached = (info["tcur"] - times[1:]) * (times[-1] - times[0]) >= 0
        return path[: 1 + int(np.cumprod(reached).sum())]

    def score(
        self,
        x: Any,
        t: Any,
        x_dot: Any = None,
        u: Any = None,
        metric: Callable[..., Any] | None = None,
        **metric_kws: Any,
    ) -> Any:
        """The mean R² of the forecast of `x`, as `Discovery.score` makes it. With `x_dot`, that of the derivatives.

        `metric(true, predicted, **metric_kws)` is always of the derivatives, by default finite differences of `x`.

        Unless it routes metadata, a search of scikit-learn passes `u` to `fit` and not to `score`. No forecast
        is then possible, so its copies warn, and give the log evidence of their fit for each measurement.
        """
        findings = self._findings
        if self._is_clone and self._inputs is not None and u is None:
            warnings.warn(_NO_INPUTS, UserWarning, stacklevel=2)
            return -findings.evidence / len(findings.problem.record.value)
        self._check_inputs(u)
        if metric is None and metric_kws:
            raise InputError(f"`score` has no keyword {', '.join(metric_kws)}. If it is a metric's, give `metric`.")
        if metric is not None:
            true, predicted = self._true_and_predicted(x, t, x_dot, u)
            known = ~np.isnan(true + predicted).any(axis=1)
            return metric(true[known], predicted[known], **metric_kws)
        if x_dot is not None:
            true, predicted = self._true_and_predicted(x, t, x_dot, u)
            return float(np.mean(1 - np.nanmean((true - predicted) ** 2, axis=0) / np.nanvar(true, axis=0)))
        runs = trajectories(x, t, u, self._states, self._inputs, self._analysis.data[0].time_unit)
        columns = self._result.score(runs, continues=False)["columns"].values()
        if any(column["rmse"] is None for column in columns):
            return -np.inf
        return float(np.mean([column["r2"] or 0.0 for column in columns]))

    def _true_and_predicted(self, x: Any, t: Any, x_dot: Any, u: Any) -> tuple[Floats, Floats]:
        """The derivatives, or the next values of a map, with the runs one below the other."""
        predicted = self.predict(x, u, t=t)
        several = isinstance(predicted, list)
        if x_dot is not None:
            true = [self._all_states(given, "x_dot") for given in (x_dot if several else [x_dot])]
        else:
            true = []
            for run, times in zip(x, by_run(t, x, "t"), strict=True) if several else [(x, t)]:
                states = self._all_states(run, "x")
                if self._findings.problem.system.discrete:
                    true.append(np.vstack([states[1:], np.nan * states[:1]]))
                else:
                    true.append(np.gradient(states, self._times(times, len(states)), axis=0, edge_order=2))
        stacked, predicted = np.vstack(true), np.vstack(predicted)
        if stacked.shape != predicted.shape:
            raise InputError(f"`x_dot` has shape {stacked.shape}. It must have one row for each row of `x`.")
        return stacked, predicted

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

    @property
    def complexity(self) -> int:
        """The number of terms that were chosen."""
        return int(np.count_nonzero(self.coefficients()))

    def print(self, lhs: Sequence[str] | None = None, precision: int = 3, **keywords: Any) -> None:
        """Print the equations, with `lhs` for their left sides. The other keywords go to Python's `print`."""
        mark = "[k+1]" if self._findings.problem.system.discrete else "'"
        lefts = [f"({state}){mark}" for state in self._result.equations] if lhs is None else listed(lhs, "lhs")
        if len(lefts) < len(sides := self.equations(precision)):
            raise InputError(f"`lhs` has {len(lefts)} entries for {len(sides)} equations. Give one for each.")
        for left, side in zip(lefts, sides, strict=False):
            print(f"{left} = {side}", **keywords)

    def equations(self, precision: int | None = None) -> list[str]:
        """Each right-hand side as text, with `precision` decimals. A number that would round to zero keeps a digit."""
        sides = list(self._result.equations.values())
        if precision is not None:
            decimals = whole(precision, "precision", most=17)
            sides = [side.xreplace({n: _rounded(float(n), decimals) for n in side.atoms(sp.Float)}) for side in sides]
        return [to_text(side) for side in sides]


def _rounded(number: float, decimals: int) -> sp.Float:
    return sp.Float(round(number, decimals) or float(f"{number:.1g}"))
