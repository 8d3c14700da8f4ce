"""The result that `discover` and `fit` return."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import sympy as sp

from odr_pyomo.declarations.keywords import READING_KEYS, table
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results import diffusion, display, states, summary, tables, wandering
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.edges import edges
from odr_pyomo.results.statistics import statistics
from odr_pyomo.results.verdict import grade, verdict

if TYPE_CHECKING:
    from odr_pyomo.results.design.advice import Advice
    from odr_pyomo.results.linear.plant import Plant
    from odr_pyomo.results.posterior.table import Posterior
    from odr_pyomo.results.predict.ensemble import Ensemble, Source
    from odr_pyomo.results.predict.forecast import Forecast

log = logging.getLogger("odr_pyomo")


class Discovery:
    """Equations with their errors, as `discover`, `fit` and `load` return them. It prints as a summary.

    - The answer: `verdict`, `equations`, `coefficients`, `parameters`, `estimates`, `noise`, `diffusion`,
      `warnings`, `to_dict`.
    - How good it is: `grade`, `baseline`, `free_run`, `log_likelihood`, `score`, `profile`, `posterior`, `why`,
      `edges`, `wandering`, `starts`, `plot`, `write_report`.
    - Using it: `simulate`, `denoised`, `linearize`, `steady_states`, `advise`, `save`, `to_latex`, `to_sympy`,
      `to_function`, `to_pyomo`, `to_sbml`.
    - The Pyomo model of the fit: `model`, `inspect`, `write_model`.

    For example:

        >>> result = odr.discover("pond.csv")  # doctest: +SKIP
        >>> result.estimates.to_csv("estimates.csv")  # doctest: +SKIP
        >>> result.plot(forecast=result.simulate(until=130))  # doctest: +SKIP
    """

    def __init__(self, analysis: Analysis, model: Any = None) -> None:
        self._analysis, self._model = analysis, model

    @property
    def equations(self) -> dict[str, sp.Expr]:
        """Each state's right-hand side, with every number filled in."""
        return summary.equations(self._analysis.findings)

    @property
    def diffusion(self) -> dict[str, sp.Expr]:
        """For each state with process noise, g² in dx = f dt + g dW (Itô), with every number filled in."""
        return diffusion.squares(self._analysis.findings, summary.named_values(self._analysis.findings))

    @property
    def verdict(self) -> str:
        """One sentence on how far the result can be trusted."""
        return verdict(self._analysis.findings)

    @property
    def grade(self) -> str:
        """The verdict in one word: within_noise, close, rough, short_range, poor or unreliable."""
        return grade(self._analysis.findings)

    @property
    def baseline(self) -> dict[str, dict[str, Any]]:
        """For each column, the rms errors of the best `linear` model and of this `model`, on held-out `rows`."""
        return summary.baseline_errors(self._analysis.findings)

    @property
    def edges(self) -> list[dict[str, Any]]:
        """For each `source` and `target` state, the `inclusion`: how likely the one is in the other's equation."""
        return edges(self._analysis.findings)

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """For each state, the coefficient of each chosen term, as in `coefficients["x"]["x*y"]`."""
        own = self.to_dict()
        return {s: {t["term"]: t["coefficient"] for t in own["terms"] if t["state"] == s} for s in own["states"]}

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter. It is NaN where the data do not fix it. `estimates` has the errors."""
        values = {name: own["value"] for name, own in self.to_dict()["parameters"].items()}
        return {name: math.nan if value is None else value for name, value in values.items()}

    @property
    def wandering(self) -> Any:
        """A DataFrame of each `parameter` that wanders, by `run` and time `t`: its `value`, and its 95% band."""
        return wandering.table(self._analysis.findings)

    @property
    def estimates(self) -> Any:
        """A DataFrame of everything that was estimated: `kind`, `state`, `term`, `value`, `std` and `inclusion`.

        The kinds are coefficient, rate, parameter, derived, initial, spread, correlation, noise,
        process_noise and individual.
        """
        return tables.estimates(tables.estimate_rows(self._analysis, self.to_dict()))

    @property
    def noise(self) -> dict[str, float]:
        """The standard deviation of each measured column's errors."""
        findings = self._analysis.findings
        return dict(zip((c.name for c in findings.problem.system.columns), findings.noise.tolist(), strict=True))

    @property
    def warnings(self) -> list[ResultWarning]:
        """The reasons to doubt the result, each with a `code` and a `message`."""
        return list(self._analysis.findings.warnings)

    @property
    def free_run(self) -> dict[str, dict[str, Any]]:
        """For each column, the `rmse` and `r2` of the equations run on their own over the data, and the `horizon`."""
        return summary.free_run_errors(self._analysis.findings)

    @property
    def log_likelihood(self) -> float:
        """Of the measurements at the estimates, with its constants."""
        return statistics(self._analysis).log_likelihood

    @property
    def starts(self) -> Any:
        """Under `starts=N`, a DataFrame of each start: its `status`, the nats `behind` the best, and its values."""
        return tables.starts(self._analysis.findings)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for JSON: terms, parameters, noise, rivals, path and warnings."""
        return summary.as_dict(self._analysis)

    @property
    def model(self) -> Any:
        """The Pyomo model, holding the solution. It is built when first asked for, and is yours to change."""
        if self._model is None:
            self._model = self._analysis.new_model()
        return self._model

    def inspect(self) -> str:
        """The model on one screen, and what the solution makes of it."""
        from odr_pyomo.output.inspection.description import describe

        return describe(self.model, self._analysis.findings)

    def write_model(self, path: Any) -> None:
        """Write the Pyomo model as text (.txt), as LaTeX (.tex), or for any AMPL solver (.nl, with its names)."""
        from odr_pyomo.output.inspection.model_writer import write_model

        write_model(self.model, path)

    def why(self, state: str, term: Any) -> dict[str, Any]:
        """What the evidence says of one candidate: its change if the term were dropped, or added.

        The keys `state`, `term`, `selected` and `inclusion` give the candidate, whether it is in, and its probability.
        `change` is the rise in −log evidence in nats, or None where constraints forbid it, and only a linear estimate
        where `refitted` is false. `coefficient` and `std` are its value, or the one that it would take. `note` gives
        the reason for anything unusual.
        """
        from odr_pyomo.output.inspection.why import why

        return why(self._analysis, self._model, state, term)

    def profile(self, *names: str, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Profile-likelihood intervals for the named parameters, or else for all, at the probability `level`.

        An open end is infinite.
        """
        from odr_pyomo.output.inspection.intervals import profile

        return profile(self._analysis, names, level)

    def posterior(self, draws: int = 2000, seed: int = 0) -> Posterior:
        """Draws from the posterior, which need not be Gaussian: a DataFrame with a column for each of `estimates`.

        It prints as a summary, with its effective sample size and any reason not to trust it. `simulate`, `linearize`
        and `to_pyomo` take it as `posterior`, and `to_arviz()` hands it to ArviZ. It takes the chosen terms as right.

        >>> draws = result.posterior(draws=4000, seed=0)  # doctest: +SKIP
        """
        from odr_pyomo.results.posterior.table import posterior

        return posterior(self._analysis, draws, seed)

    def denoised(self, run: str | int | None = None) -> Trajectory:
        """The estimate of every state at the data's times. `run` is a name or a position, by default the first."""
        from odr_pyomo.results import new_data

        return states.denoised(self._analysis, new_data.run_number(self._analysis, run))

    def simulate(
        self,
        until: Any = None,
        *,
        step: float | None = None,
        times: Sequence[float] | Floats | None = None,
        start: Mapping[str, float] | Sequence[float] | Floats | None = None,
        start_time: Any = None,
        inputs: Any = None,
        events: Sequence[Mapping[str, Any]] | None = None,
        run: str | int | None = None,
        samples: int | None = None,
        seed: int = 0,
        posterior: Any = None,
    ) -> Forecast:
        """Forecast up to the time or date `until`, or at `times`, with a 95% band from `samples` draws.

        It starts from the estimated state at the end of `run`, or at `start_time`. `start` gives states outright;
        with `times`, they hold at the first. `inputs` is a table of numbers, formulas, functions or pairs
        (times, values), or data with a column for each, and for doses. `events`, as in the model file, take the place
        of all the model's own. A model that blows up gives the part before that. The rows are `step` apart. The band
        takes 1000 draws from `seed` by default, and `samples=0` leaves it out, which is far quicker. They
        are from the Gaussian about the estimates, or else rows of the table `posterior`.
        """
        from odr_pyomo.results.predict.forecast import simulate

        given = (until, step, times, start, start_time, inputs, run, samples, seed, events)
        forecast = simulate(self._analysis, *given, self._source(posterior))
        for message in forecast.messages:
            log.warning("%s", message)
        return forecast

    def score(
        self,
        data: Any,
        *,
        like: str | int | None = None,
        continues: bool | None = None,
        start: Mapping[str, float] | Sequence[float] | Floats | None = None,
        warmup: float = 0.2,
        samples: int | None = None,
        seed: int = 0,
        **reading: Any,
    ) -> dict[str, Any]:
        """How well the equations forecast new `data`: each column's rms error, R², and share inside the band.

        Data that begin where the fitted run `like` ends are forecast from there, unless `continues` says otherwise.
        Others start from `start`, or from a state estimated on their `warmup`, which is not scored: a share of the
        rows, or their number. The band takes `samples` draws from `seed`, and 0 leaves it out. The other keywords
        say how to read a file, as in `discover`.
        """
        from odr_pyomo.results.predict.validation import score

        return score(self._analysis, data, like, continues, start, warmup, samples, seed, table(reading, READING_KEYS))

    def to_latex(self, errors: bool = True) -> str:
        """The model and its `estimates` as amsmath's `aligned`, with or without errors. It leaves out individuals."""
        from odr_pyomo.output.export.typeset import latex

        return latex(self._analysis, errors)

    def to_sympy(self, run: str | int | None = None) -> list[sp.Eq]:
        """The differential equations, as `sympy.dsolve` takes them. What differs by run has a value with `run`.

        A delayed value is x(t - lag). Events are not among them. A noise that follows the states is g*xi_x(t), where
        xi_x is white noise in Itô's sense.
        """
        from odr_pyomo.output.export import functions
        from odr_pyomo.results import new_data

        return functions.to_sympy(self._analysis, None if run is None else new_data.run_number(self._analysis, run))

    def to_sbml(self, run: str | int | None = None) -> str:
        """The model as SBML text, with the first states, the constants and the events of `run` (default: the first)."""
        from odr_pyomo.output.export import sbml
        from odr_pyomo.results import new_data

        return sbml.to_sbml(self._analysis.findings, new_data.run_number(self._analysis, run))

    def to_function(self, inputs: Any = None, run: str | int | None = None) -> Callable[[Any, Any], Floats]:
        """The right-hand side f(t, x), as `scipy.integrate.solve_ivp` takes it. `inputs` are as for `simulate`.

        It holds between events, and for a map it gives the next value.
        With process noise f is the drift of dx = f dt + g dW, and `f.diffusion(t, x)` is the matrix g.
        Where a state or an input is a Pyomo variable or expression, f returns a list of Pyomo expressions.
        """
        from odr_pyomo.output.export import functions
        from odr_pyomo.output.export.pyomo_function import taking_pyomo
        from odr_pyomo.results import new_data

        analysis, number = self._analysis, new_data.run_number(self._analysis, run)
        drift: Any = taking_pyomo(
            analysis, number, inputs, lambda given: functions.to_function(analysis, number, given)
        )
        drift.diffusion = functions.diffusion_function(analysis, number, inputs)
        return drift

    def to_pyomo(
        self,
        time: Any = None,
        *,
        block: Any = None,
        inputs: Mapping[str, Any] | None = None,
        run: str | int | None = None,
        smoothing: float = 0.01,
        scenarios: int | None = None,
        seed: int = 0,
        posterior: Any = None,
    ) -> Any:
        """The equations as a Pyomo.DAE model, not yet discretised and with no objective.

        It has `time`, `state[name, t]`, `input[name, t]`, `output[name, t]` and `dynamics`, and the estimates as
        the mutable `coefficient[state, term]` and `parameter[name]`.

        `time` is (first, last), with any points between, or your own ContinuousSet. By default it is the span of
        `run`, whose parameters apply: the first, or a population's typical member. With `block`, the components go
        into that model or `pyo.Block(concrete=True)` of yours; discretise afterwards. `inputs` prescribes those that
        are not yours to choose, as for `simulate`, by the constraint `given_input`. A kink is rounded over the share
        `smoothing` of its argument's spread in the data.
        `scenarios` adds so many blocks `scenario[k]`, which share the inputs and the start. Each is under one draw
        from the Gaussian about the estimates, or one row of the table `posterior`. In a population each is a new
        member, unless you give `run`.

        >>> m = result.to_pyomo(time=(0, 10))  # doctest: +SKIP
        >>> m.state["x", 0].fix(1)  # doctest: +SKIP
        """
        from odr_pyomo.algebraic.importing import import_pyomo

        import_pyomo()
        from odr_pyomo.output.export.pyomo_model import to_pyomo

        return to_pyomo(self._analysis, time, block, inputs, run, smoothing, scenarios, seed, self._source(posterior))

    def linearize(
        self,
        state: Mapping[str, float] | Sequence[float] | Floats | None = None,
        inputs: Mapping[str, float] | None = None,
        *,
        run: str | int | None = None,
        time: Any = None,
        samples: int | None = None,
        seed: int = 0,
        posterior: Any = None,
    ) -> Plant:
        """The linear model about a steady state or a given point: `A`, `B`, `C`, `D` and `poles`, with their `std`.

        What `state` and `inputs` give is held, and the rest is chosen to make the point steady. An input stays at its
        mean in the data where that will do. Of several steady states, the first of `steady_states` is taken. `run`
        gives the parameters, and `time` the time where the equations hold it. The errors come from `samples` draws,
        as the band of `simulate` does.

        >>> result.linearize(inputs={"u": 0.75}).to_control()  # doctest: +SKIP
        """
        from odr_pyomo.results.linear.plant import linearize

        return linearize(self._analysis, self._ensemble(samples, seed, posterior), state, inputs, run, time)

    def steady_states(
        self,
        inputs: Mapping[str, float] | None = None,
        *,
        run: str | int | None = None,
        time: Any = None,
        samples: int | None = None,
        seed: int = 0,
        posterior: Any = None,
    ) -> Any:
        """A DataFrame of the steady states under constant `inputs`, with their errors and their `stability`.

        Stable ones near the data come first. The keywords are those of `linearize`.
        """
        from odr_pyomo.results.linear.plant import steady_states

        return steady_states(self._analysis, self._ensemble(samples, seed, posterior), inputs, run, time)

    def _source(self, posterior: Any) -> Source | None:
        if posterior is None:
            return None
        from odr_pyomo.results.posterior.ensemble import Sampled

        return partial(Sampled, self._analysis, posterior)

    def _ensemble(self, samples: int | None, seed: int, posterior: Any) -> Ensemble:
        from odr_pyomo.results.predict.ensemble import Ensemble
        from odr_pyomo.results.predict.forecast import generator, sample_count

        source = self._source(posterior) or partial(Ensemble, self._analysis.findings)
        return source(sample_count(samples), generator(seed))

    def advise(
        self,
        start: Mapping[str, Any] | None = None,
        *,
        until: float | None = None,
        samples: int | None = None,
        inputs: Mapping[str, Any] | None = None,
        levels: int | None = None,
        run: str | int | None = None,
        seed: int = 0,
    ) -> Advice:
        """The next experiment: one that separates the rival models, or else tightens the estimates.

        `start` gives each state a range (low, high) or one value. A state that it leaves out starts as in `run`,
        and a hidden rate at rest. Without `start`, each measured state has its range in the data, unless inputs or
        events drive the run. `inputs` gives each input a range, in which it takes `levels` values in turn, or a
        course as for `simulate`. The experiment lasts `until` that time and has `samples` sample times, by default
        as `run` does.

        The answer has `start`, `inputs`, `times`, `doubt`, `errors` and `plot()`, and prints as a sentence.

        >>> print(result.advise(start={"x": (0, 5)}, until=10, samples=50))  # doctest: +SKIP
        """
        from odr_pyomo.results import new_data
        from odr_pyomo.results.design.advice import advise

        options = {"start": start, "until": until, "samples": samples, "inputs": inputs, "levels": levels}
        return advise(self._analysis, new_data.run_number(self._analysis, run), seed, **options)

    def plot(
        self, kind: str = "fit", *, forecast: Forecast | Sequence[Forecast] | None = None, run: str | int | None = None
    ) -> Any:
        """A matplotlib figure. `kind` is "fit", "phase", "residuals", "rivals", "inclusion", "path" or "random".

        A rig has "correlations", and a population "predictions", "predictive", "effects" and "subjects".
        "fit" and "phase" also draw a `forecast`. `run` picks one run.
        """
        from odr_pyomo.output.report.plots import plot

        return plot(self._analysis, kind, forecast, run)

    def write_report(
        self,
        path: str | os.PathLike[str],
        *,
        forecast: Forecast | Sequence[Forecast] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page. Without a `forecast`, it shows a short one.

        A file that exists at `path` is replaced only with `overwrite`.
        """
        from odr_pyomo.io import files
        from odr_pyomo.output.report import page

        files.write_text(path, page.page(self._analysis, forecast), overwrite)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole result, its data included, as JSON that `load` and `odr-pyomo simulate` read.

        A file that exists at `path` is replaced only with `overwrite`.
        """
        from odr_pyomo.io import files
        from odr_pyomo.output.storage import result_file

        files.write_text(path, result_file.dumps(self._analysis), overwrite)

    def __reduce__(self) -> tuple[Any, ...]:
        return Discovery, (self._analysis,)

    def _repr_html_(self) -> str:
        from odr_pyomo.output.report.page import fragment

        return fragment(self._analysis)

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def __str__(self) -> str:
        return display.as_text(self._analysis)

    __repr__ = __str__
