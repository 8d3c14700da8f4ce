"""The tables of either version of PEtab, in one form.

The library's own conversion from version 1 is not used: it loses the scales, and writes files where the problem says.
"""

from __future__ import annotations

import logging
import math
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.io.petab.formulas import from_petab, refuse_clashes, symbol, unsupported
from odr_pyomo.io.petab.sbml import SbmlModel, Values, read_model, reduce_to_core
from odr_pyomo.text_files import read_text

#: For each distribution of the noise, its likelihood here, and the factor to its σ.
_NOISE = {"normal": (None, 1.0), "log-normal": ("lognormal", 1.0), "log10-normal": ("lognormal", math.log(10))}


@dataclass(frozen=True)
class ParameterRow:
    #: NaN where there is none.
    nominal: float
    estimated: bool
    lower: float
    upper: float
    #: None where the problem does not say.
    log: bool | None = None
    prior: str | None = None
    prior_parameters: tuple[float, ...] = ()


@dataclass(frozen=True)
class Period:
    """From `time` on, these `changes` hold. At minus infinity the system is left to settle."""

    time: float
    changes: Values
    #: These go back to the model's own values.
    restored: frozenset[sp.Symbol] = frozenset()


@dataclass(frozen=True)
class Measurement:
    observable: sp.Symbol
    experiment: str
    time: float
    value: float
    #: With this row's overrides filled in. In `noise`, `observable` stands for the fitted value.
    formula: sp.Expr
    noise: sp.Expr
    likelihood: str | None


@dataclass(frozen=True)
class Tables:
    model: SbmlModel
    parameters: dict[sp.Symbol, ParameterRow]
    experiments: dict[str, list[Period]]
    measurements: list[Measurement]
    version: int
    measurement_file: str = ""


def read_tables(path: Path) -> Tables:
    try:
        import libsbml  # noqa: F401
        import petab  # noqa: F401
        import yaml
    except ImportError:
        raise InputError("A PEtab problem needs two more libraries. Run: pip install 'odr-pyomo[petab]'") from None
    try:
        with _errors_kept() as complaints:
            config = yaml.safe_load(read_text(path))
            if not isinstance(config, dict) or "format_version" not in config:
                raise InputError("It has no `format_version`, so it is no PEtab problem. Give the problem's YAML file.")
            _refuse_unsafe(config)
            version = str(config["format_version"]).split(".")[0]
            if version not in ("1", "2"):
                raise unsupported(f"Version {version} of PEtab", "Use version 1 or 2.")
            with TemporaryDirectory(prefix="odr-petab") as folder:
                copy = _copied(config, path.parent, Path(folder))
                tables = _first(copy, folder, complaints) if version == "1" else _second(copy, folder)
            names = config.get("problems", [config])[0]["measurement_files"]
            return replace(tables, measurement_file=" + ".join(names))
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or 'a file'}: {error.strerror or error}. Check the path."
        ) from None
    except Exception as error:  # the libraries raise errors of any type for a faulty problem
        raise _invalid(f"{type(error).__name__}: {error}") from error


def _invalid(reason: str) -> InputError:
    reason = re.sub(r"\S*odr-petab\w+\W\d+-", "", reason)  # a copy goes by the name of the user's file
    return InputError(f"It is not a valid PEtab problem ({' '.join(reason.split())[:400]}). Check it with petablint.")


@contextmanager
def _errors_kept() -> Iterator[list[str]]:
    """The library logs what is wrong with a problem, and must print nothing."""
    logger, handler, found = logging.getLogger("petab"), logging.Handler(logging.ERROR), list[str]()
    handler.emit = lambda record: found.append(record.getMessage())  # type: ignore[method-assign]
    logger.addHandler(handler)
    propagates, logger.propagate = logger.propagate, False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield found
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagates


def _refuse_unsafe(config: Mapping[str, Any]) -> None:
    """Before the library sees them: it would fetch an address, and run a model that is written in Python."""
    parts = [config, *config.get("problems", ())]
    models = [model for part in parts for model in (part.get("model_files") or {}).values()]
    files = [entry for part in parts for key, entry in part.items() if key.endswith(("_file", "_files"))]
    if re.search(r"://|::", str(files)):
        raise unsupported("A file at an address", "Put the problem's files beside it.")
    for language in {model["language"] for model in models} - {"sbml"}:
        raise unsupported(f"The model language {language}", "Export the model as SBML.")
    if len(parts) > 2 or len(models) + sum(len(part.get("sbml_files", ())) for part in parts) != 1:
        raise unsupported("A problem with several models, or none,", "Give one SBML file.")
    for extension in config.get("extensions") or ():
        raise unsupported(f"The extension {extension}")


def _copied(entry: Any, source: Path, target: Path, key: str = "") -> Any:
    """The problem's description, with its files copied to `target`. The library reads tables in UTF-8 only."""
    if isinstance(entry, dict):
        return {k: _copied(v, source, target, k) for k, v in entry.items() if k != "visualization_files"}
    if isinstance(entry, list):
        return [_copied(each, source, target, key) for each in entry]
    is_model = key in ("sbml_files", "location")
    if not entry or not (is_model or str(key).endswith(("_file", "_files"))):
        return entry
    copy = target / f"{len(list(target.iterdir()))}-{Path(entry).name}"
    if is_model:  # XML states its own encoding
        shutil.copyfile(source / entry, copy)
    else:
        copy.write_text(read_text(source / entry), encoding="utf-8")
    return copy.name


def _given(cell: Any) -> bool:
    return cell is not None and cell == cell and str(cell).strip() != ""


def _float(cell: Any, otherwise: float) -> float:
    return float(cell) if _given(cell) else otherwise


def _measurement(
    observable: str, where: tuple[str, float, float], formulas: tuple[sp.Expr, sp.Expr], overrides: Values, kind: str
) -> Measurement:
    if kind not in _NOISE:
        raise unsupported(f"The noise distribution {kind} of {observable}", "Use a normal or a log-normal one.")
    if math.isinf(where[1]):
        raise unsupported(f"A steady-state measurement (time inf) of {observable}", "Give it a late finite time.")
    formula, noise = (sp.S(each.xreplace(overrides)) for each in formulas)
    name, (likelihood, factor) = symbol(observable), _NOISE[kind]
    noise = noise if formula.is_number else noise.subs(formula, name)
    return Measurement(name, *where, formula, noise if factor == 1 else factor * noise, likelihood)


def _model(problem: Any, tabled: Iterable[str]) -> SbmlModel:
    """`tabled` are the identifiers that the tables bring."""
    own = problem.model.sbml_model
    lists = own.getListOfCompartments(), own.getListOfSpecies(), own.getListOfParameters(), own.getListOfReactions()
    refuse_clashes([*(each.getId() for members in lists for each in members), *tabled])
    return read_model(problem.model.sbml_document)


def _first(config: dict[str, Any], folder: str, complaints: list[str]) -> Tables:
    from petab import v1

    problem = v1.Problem.from_yaml(config, base_path=folder)
    reduce_to_core(problem.model.sbml_document)
    if v1.lint_problem(problem):
        raise _invalid("; ".join(complaints[:3]))
    parameters = {}
    for name, row in problem.parameter_df.iterrows():
        log, prior = row["parameterScale"] != "lin", row.get("objectivePriorType")
        entries = row.get("objectivePriorParameters")
        numbers = tuple(map(float, str(entries).split(";"))) if _given(entries) else ()
        prior = prior if _given(prior) else "parameterScaleUniform"
        if prior == "parameterScaleUniform":
            prior, numbers = "uniform", tuple(v1.unscale(number, row["parameterScale"]) for number in numbers)
        prior = "normal" if prior == "parameterScaleNormal" and not log else prior
        bounds = _float(row.get("lowerBound"), -math.inf), _float(row.get("upperBound"), math.inf)
        nominal = _float(row.get("nominalValue"), math.nan)
        parameters[symbol(name)] = ParameterRow(nominal, bool(int(row["estimate"])), *bounds, log, prior, numbers)

    tabled = (*problem.parameter_df.index, *problem.observable_df.index, *problem.condition_df.columns)
    model, read = _model(problem, tabled), cache(from_petab)
    species = {symbol(each.getId()) for each in problem.model.sbml_model.getListOfSpecies()}

    def changes(condition: str) -> Values:
        row = problem.condition_df.loc[condition].drop("conditionName", errors="ignore")
        return {symbol(target): read(str(value)) for target, value in row.items() if _given(value)}

    experiments, measurements = {}, []
    for row in problem.measurement_df.to_dict("records"):
        before, during = row.get("preequilibrationConditionId"), row["simulationConditionId"]
        name = f"{during} after {before}" if _given(before) else during
        if name not in experiments:
            periods = [Period(-math.inf, changes(before))] if _given(before) else []
            # An empty cell leaves a species as it has settled, and means the model's value for anything else.
            unset = frozenset(periods[0].changes.keys() - changes(during).keys() - species if periods else ())
            experiments[name] = [*periods, Period(0.0, changes(during), unset)]
        own = problem.observable_df.loc[label := row["observableId"]]
        overrides = {
            symbol(f"{kind}Parameter{k}_{label}"): read(entry.strip())
            for kind in ("observable", "noise")
            if _given(row.get(f"{kind}Parameters"))
            for k, entry in enumerate(str(row[f"{kind}Parameters"]).split(";"), 1)
        }
        scale, kind = own.get("observableTransformation"), own.get("noiseDistribution")
        kind = f"{scale}-" * (_given(scale) and scale != "lin") + (kind if _given(kind) else "normal")
        formulas = read(str(own["observableFormula"])), read(str(own["noiseFormula"]))
        where = name, float(row["time"]), float(row["measurement"])
        measurements.append(_measurement(label, where, formulas, overrides, kind))
    return Tables(model, parameters, experiments, measurements, 1)


def _second(config: dict[str, Any], folder: str) -> Tables:
    from petab import v2

    problem = v2.Problem.from_yaml(config, base_path=folder)
    reduce_to_core(problem.model.sbml_document)
    if faults := [issue.message for issue in problem.validate() if issue.level >= logging.ERROR]:
        raise _invalid("; ".join(faults[:3]))
    for mapping in (each for each in problem.mappings if each.model_id not in (None, each.petab_id)):
        raise unsupported(f"Mapping {mapping.petab_id} to another identifier", "Use the model's own in the tables.")
    parameters = {
        symbol(p.id): ParameterRow(
            _float(p.nominal_value, math.nan),
            p.estimate,
            _float(p.lb, -math.inf),
            _float(p.ub, math.inf),
            prior=getattr(p.prior_distribution, "value", p.prior_distribution),
            prior_parameters=tuple(p.prior_parameters or ()),
        )
        for p in problem.parameters
    }
    conditions = {
        condition.id: {symbol(change.target_id): from_petab(change.target_value) for change in condition.changes}
        for condition in problem.conditions
    }
    defined = {}
    for experiment in problem.experiments:
        periods = [
            Period(period.time, {k: v for name in period.condition_ids for k, v in conditions[name].items()})
            for period in sorted(experiment.periods, key=lambda period: period.time)
        ]
        defined[experiment.id] = periods + [Period(0.0, {})] * (not periods or math.isinf(periods[-1].time))
    observables = {
        each.id: (each, from_petab(each.formula), from_petab(each.noise_formula)) for each in problem.observables
    }
    experiments, measurements = {}, []
    for row in problem.measurements:
        name = row.experiment_id or "default"
        experiments[name] = defined[name] if row.experiment_id else [Period(0.0, {})]
        own, formula, noise = observables[row.observable_id]
        places = (*own.observable_placeholders, *own.noise_placeholders)
        entries = (*row.observable_parameters, *row.noise_parameters)
        overrides = {symbol(place.name): from_petab(entry) for place, entry in zip(places, entries, strict=True)}
        where, kind = (
            (name, row.time, row.measurement),
            getattr(own.noise_distribution, "value", own.noise_distribution),
        )
        measurements.append(_measurement(own.id, where, (formula, noise), overrides, kind))
    model = _model(problem, (each.id for each in (*problem.parameters, *problem.observables)))
    return Tables(model, parameters, experiments, measurements, 2)
