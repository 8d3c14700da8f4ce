"""`compare`: the user's own rival models, ranked by evidence."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from odr_pyomo.api.calls import Options, prepare
from odr_pyomo.api.discovery import Discovery
from odr_pyomo.declarations.keywords import listed, table
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.problem.names import unused
from odr_pyomo.results import display
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.summary import FORMAT_VERSION
from odr_pyomo.search.rivals import comparable_evidence, on_one_mesh
from odr_pyomo.solvers.runtime.workers import one_thread


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. `results`, `neg_log_evidence` and `weights` are by model, best first.

    `failures` says why a model is not ranked. It prints as a table. For example:

        >>> ranking = odr.compare(["monod.toml", "haldane.toml"])  # doctest: +SKIP
        >>> ranking.results["monod"].parameters  # doctest: +SKIP
    """

    results: dict[str, Discovery]
    neg_log_evidence: dict[str, float]
    #: The models that are not ranked because no fit converged, and why.
    failures: dict[str, str]
    _analyses: dict[str, Analysis] = field(default_factory=dict, compare=False)

    @property
    def weights(self) -> dict[str, float]:
        """Each model's probability, given that one of them is right and that they were equally likely before."""
        values = np.array(list(self.neg_log_evidence.values()))
        odds = np.exp(values.min() - values)
        return dict(zip(self.results, (odds / odds.sum()).tolist(), strict=True))

    def to_dict(self) -> dict[str, Any]:
        """The `ranking` and the `failures` as plain data, ready for JSON."""
        ranking = [
            {
                "model": name,
                "neg_log_evidence": self.neg_log_evidence[name],
                "weight": weight,
                "result": result.to_dict(),
            }
            for (name, result), weight in zip(self.results.items(), self.weights.values(), strict=True)
        ]
        return {"format_version": FORMAT_VERSION, "ranking": ranking, "failures": self.failures}

    def __str__(self) -> str:
        width, best = max(5, *map(len, self.results)), min(self.neg_log_evidence.values())
        lines = [f"{'model':<{width}}  {'-log E':>10}  {'behind by':>9}  probability"]
        for name, value in self.neg_log_evidence.items():
            lines.append(f"{name:<{width}}  {value:10.2f}  {value - best:9.2f}  {self.weights[name]:11.3f}")
        lines += [f"{name:<{width}}  not ranked. {message}" for name, message in self.failures.items()]
        for name, analysis in self._analyses.items():
            findings = analysis.findings
            body = [
                *display.equation_lines(findings),
                *display.parameter_lines(findings),
                *display.warning_lines(findings),
            ]
            lines += ["", f"{name}:", *(f"  {line}" for line in "\n".join(body).splitlines())]
        return "\n".join(lines)

    __repr__ = __str__


def compare(
    models: Sequence[str | os.PathLike[str]] | Mapping[str, Options], data: Any = None, **options: Unpack[Options]
) -> Comparison:
    """Fit rival models to the same data, under one rule and on one mesh, and rank them by evidence.

    `models` lists model files. With `data`, it is instead a table of names and keywords of `fit`.
    The other keywords are those of `discover`, and apply to every model. It returns a `Comparison`. For example:

        >>> import numpy as np, odr_pyomo as odr
        >>> t = np.linspace(0, 5, 30)
        >>> data = odr.Trajectory(t, 4 * np.exp(-t) + np.random.default_rng(0).normal(0, 0.05, 30), ["x"])
        >>> models = {"first order": {"equations": {"x": "-k*x"}}, "second order": {"equations": {"x": "-k*x**2"}}}
        >>> list(odr.compare(models, data, parameters={"k": {}}).weights)
        ['first order', 'second order']
    """
    jobs: dict[str, tuple[Any, dict[str, Any]]] = {}
    if isinstance(models, Mapping) != (data is not None):
        raise InputError("Give `compare` a list of model files, or a table of declarations together with `data`.")
    if isinstance(models, Mapping):
        jobs = {name: (data, {**options, **table(own, None, name)}) for name, own in table(models).items()}
    for path in () if jobs else listed(models, "models"):
        if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".toml":
            raise InputError(f"{path} is not a model file. `compare` takes .toml files that name the same data.")
        jobs[unused(Path(path).stem, jobs)] = (path, dict(options))
    if len(jobs) < 2:
        raise InputError("A comparison needs two models or more.")

    sources, plans = zip(*(prepare(*job) for job in jobs.values()), strict=True)
    if any(how.method != "greedy" for how in plans):
        raise InputError("`compare` needs the full marginal, which the paper's method lacks. Leave out `method`.")
    specifications = []
    for source in sources:
        with source.located():
            specifications.append(specify(source.runs, source.declared))
    if any(specification.system.diffusion for specification in specifications):
        raise InputError("`compare` cannot rank models with a `diffusion`. Fit each, and compare their `aic` or `bic`.")
    names = list(jobs)
    for name, specification in zip(names, specifications, strict=True):
        if not scheme_of(specification.record).marginal or specification.record.rule != specifications[0].record.rule:
            raise InputError(f"{name} sets another `rule`. Rivals must share one integral rule: remove the setting.")
        if difference := _difference(specifications[0], specification):
            raise InputError(
                f"{name} and {names[0]} are models of different data: {difference}. Evidence compares models of "
                "the same measurements only. Give both the same files and measured columns."
            )
    with one_thread():
        found = on_one_mesh(specifications, plans, [source.located for source in sources])
    results, scores, failures = {}, {}, {}
    for name, findings, source, how, own in zip(names, found, sources, plans, specifications, strict=True):
        if isinstance(findings, ConvergenceError):
            failures[name] = str(findings)
            continue
        edit = how.searching.workspace.edit
        results[name] = Analysis(findings, source.runs, source.declared, edit, edited=edit is not None)
        scores[name] = comparable_evidence(findings, own)
    if not results:
        raise ConvergenceError(" ".join(f"{name}: {message}" for name, message in failures.items()))
    order = sorted(results, key=scores.__getitem__)
    ranked = {name: results[name] for name in order}
    faces = {name: Discovery(analysis) for name, analysis in ranked.items()}
    return Comparison(faces, {name: scores[name] for name in order}, failures, ranked)


def _difference(first: Specification, second: Specification) -> str:
    """In words, the first way in which two sets of measurements differ."""
    columns = [{column.name: c for c, column in enumerate(s.system.columns)} for s in (first, second)]
    if columns[0].keys() != columns[1].keys():
        return f"only one of them measures {', '.join(sorted(columns[0].keys() ^ columns[1].keys()))}"
    if len(first.record.runs) != len(second.record.runs):
        return f"they have {len(second.record.runs)} and {len(first.record.runs)} runs"
    for one, other in zip(first.record.runs, second.record.runs, strict=True):
        for name in columns[0]:
            mine, theirs = one.column == columns[0][name], other.column == columns[1][name]
            if not np.array_equal([one.time[mine], one.value[mine]], [other.time[theirs], other.value[theirs]]):
                return f"column {name} differs between {other.name} and {one.name}"
    return ""
