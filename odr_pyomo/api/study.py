"""`study`: many files, seeds or settings, each a separate analysis, in parallel."""

from __future__ import annotations

import hashlib
import itertools
import json
import logging
import math
import os
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

from odr_pyomo.api import calls
from odr_pyomo.api.discovery import Discovery
from odr_pyomo.declarations.keywords import listed, table
from odr_pyomo.errors import InputError, OdrError
from odr_pyomo.io.files import csv_text, write_text
from odr_pyomo.io.sources import Source
from odr_pyomo.output.storage import folder, result_file
from odr_pyomo.problem.findings import STOPPED_EARLY
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.plain import plain
from odr_pyomo.results.provenance import data_hash, provenance
from odr_pyomo.results.summary import FORMAT_VERSION
from odr_pyomo.version import __version__

log = logging.getLogger("odr_pyomo")

SUMMARY = "summary.csv"
COLUMNS = ("analysis", "status", "terms", "neg_log_evidence", "equations", "warnings", "error")
MOST_ANALYSES = 100_000
#: The keywords that say where the work is done, which hold for the whole study.
SHARED = ("workers", "scheduler", "checkpoint")


class Interrupted(OdrError):
    """Ctrl-C came before this analysis had a result."""


@dataclass(frozen=True, repr=False)
class Study:
    """Each analysis is, by name, in `results` or in `errors`."""

    results: dict[str, Discovery]
    errors: dict[str, OdrError]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "results": {name: result.to_dict() for name, result in self.results.items()},
            "errors": {name: str(error) for name, error in self.errors.items()},
        }

    def __str__(self) -> str:
        rows = [("analysis", "status", "terms", "-log E", "warnings or error")]
        for name, status, terms, evidence, _, warnings, error in _rows(self):
            rows.append((name, status, terms, "" if math.isnan(evidence) else f"{evidence:.1f}", warnings or error))
        width = max(len(row[0]) for row in rows)
        return "\n".join(f"{a:<{width}}  {b:<13}  {c:>5}  {d:>10}  {e}".rstrip() for a, b, c, d, e in rows)

    __repr__ = __str__


@dataclass(frozen=True)
class _Job:
    data: Any
    options: dict[str, Any]
    out: Path | None


def study(
    data: Sequence[Any] | Mapping[str, Any] | str | os.PathLike[str],
    *,
    seeds: Iterable[int] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    out: str | os.PathLike[str] | None = None,
    holdout: float | None = None,
    **options: Unpack[calls.Options],
) -> Study:
    """Run `discover` on each item of `data`, with each of `seeds` and each combination of the values in `vary`.

    `data` is a list, or a table of names, of whatever `discover` takes. `vary` lists values by keyword. The other
    keywords apply to every analysis. With `out`, each analysis has a folder there, and a rerun skips those that are
    finished and unchanged. An analysis that fails is listed in `errors`, and the others go on. `holdout` keeps
    back that share of the end of each run, and scores the forecast on it.

    >>> found = odr.study(["a.csv", "b.csv"], vary={"degree": [2, 3]}, out="study")  # doctest: +SKIP
    >>> list(found.results)  # doctest: +SKIP
    ['a_degree=2', 'a_degree=3', 'b_degree=2', 'b_degree=3']
    """
    workers, root = calls.planned(options).workers, None if out is None else _root(out)
    shared = {**options, "holdout": holdout, "workers": 1, "scheduler": None}
    if options.get("checkpoint") is not None:
        shared["checkpoint"] = _absolute(options["checkpoint"])
    items, settings = _items(data), _settings(seeds, vary, shared)
    analyses: dict[str, _Job] = {}
    taken = {SUMMARY}
    for (label, item), (suffix, own) in itertools.product(items, settings):
        name = _unique(label + suffix, taken)
        analyses[name] = _Job(_absolute(item), shared | own, root and root / name)

    names = list(analyses)
    ends: dict[str, Discovery | OdrError] = dict.fromkeys(names, Interrupted("The study was interrupted before it."))
    with workers, suppress(KeyboardInterrupt):
        for count, (number, end) in enumerate(workers.each(_analysed, list(analyses.values())), 1):
            log.info("%d of %d analyses done", count, len(names))
            if isinstance(end, Exception):
                ends[names[number]] = end if isinstance(end, OdrError) else OdrError(f"{type(end).__name__}: {end}")
                log.warning("%s failed: %s", names[number], ends[names[number]])
                continue
            result, interrupted = end
            ends[names[number]] = Discovery(result)
            if interrupted:
                break
    found = Study(
        {name: end for name, end in ends.items() if isinstance(end, Discovery)},
        {name: end for name, end in ends.items() if isinstance(end, OdrError)},
    )
    if root is not None:
        folder.create(root)
        write_text(root / SUMMARY, csv_text(COLUMNS, _rows(found)), overwrite=True)
    return found


def _analysed(analysis: _Job) -> tuple[Analysis, bool]:
    """The result, and whether Ctrl-C cut it short."""
    options, out = dict(analysis.options), analysis.out
    holdout = options.pop("holdout")
    if out is not None:
        files = analysis.data if isinstance(analysis.data, list) else [analysis.data]
        folder.check(out, True, [file for file in files if isinstance(file, Path)])
        options["checkpoint"] = options.get("checkpoint") or out / folder.CHECKPOINTS
    source, plan = calls.prepare(analysis.data, options)
    key = _inputs_hash(source, analysis.options)
    if out is not None and key is not None and folder.finished(out):
        with suppress(InputError):
            if provenance(saved := result_file.load(out)).get("inputs_sha256") == key:
                return saved, False
    result = calls.analyse(source, plan, options, holdout, complete=False)
    interrupted = result.stopped_early and time.time() < plan.searching.supervision.deadline
    if out is not None:
        result = replace(result, provenance=provenance(result) | {"inputs_sha256": key})
        if folder.finished(out):
            folder.set_aside(out)
        folder.write(result, out, force=True)
    return result, interrupted


def _inputs_hash(source: Source, options: Mapping[str, Any]) -> str | None:
    """Of all that decides a result. None where that includes the user's code, which may change unseen."""
    chosen = {key: options.get(key) for key in ("method", "solver", "solver_options", "holdout")}
    clocks = [[run.name, run.time_name, run.time_unit, str(run.time_origin)] for run in source.runs]
    text = json.dumps(plain([__version__, data_hash(source.runs), clocks, source.declared, chosen]))
    opaque = options.get("edit") is not None or re.search(r'"<[^"]*>"', text)
    return None if opaque else hashlib.sha256(text.encode()).hexdigest()


def _root(out: Any) -> Path:
    root = folder.writable(out, "out").absolute()
    try:
        with (root / SUMMARY).open("rb") as file:
            ours = file.readline(1000).strip() == ",".join(COLUMNS).encode()
    except OSError as error:
        ours = isinstance(error, FileNotFoundError)
    if not ours:
        raise InputError(f"The study would replace {root / SUMMARY}, which no study wrote. Choose another `out`.")
    return root


def _absolute(item: Any) -> Any:
    """Workers may have another working folder."""
    if isinstance(item, list | tuple):
        return [_absolute(part) for part in item]
    return Path(item).expanduser().absolute() if isinstance(item, str | os.PathLike) else item


def _items(data: Any) -> list[tuple[str, Any]]:
    if isinstance(data, Mapping):
        items = list(table(data).items())
    else:
        several = isinstance(data, Iterable) and not isinstance(data, str) and not hasattr(data, "columns")
        items = [
            (Path(item).stem if isinstance(item, str | os.PathLike) else f"data{n}", item)
            for n, item in enumerate(data if several else [data], 1)
        ]
    if not items:
        raise InputError("The study has no data. Pass a list of files, DataFrames or trajectories.")
    return items


def _settings(seeds: Any, vary: Any, shared: Mapping[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """Each combination of the varied keywords, with the ending that it gives to a name."""
    varied = table(vary, [*(key for key in calls.Options.__annotations__ if key not in SHARED), "holdout"], "vary")
    axes = []
    if seeds is not None and "seed" in varied:
        raise InputError("The seeds are in both `seeds` and `vary`. Give them once.")
    for key, given in (varied if seeds is None else {**varied, "seed": seeds}).items():
        values = listed(given, *(("seeds",) if given is seeds else ("vary", key)))
        if not values:
            raise InputError(f"The study lists no value of `{key}`. Give one at least.")
        if shared.get(key) is not None and shared[key] is not False:
            raise InputError(f"`{key}` is both varied and given for all analyses. Give it once.")
        labels = [value if isinstance(value, str | int | float) else n for n, value in enumerate(values, 1)]
        axes.append([(f"_{key}={label}", key, value) for label, value in zip(labels, values, strict=True)])
    if math.prod(map(len, axes)) > MOST_ANALYSES:
        raise InputError(f"The seeds and settings make over {MOST_ANALYSES:,} combinations. Vary fewer at a time.")
    return [("".join(c[0] for c in row), {c[1]: c[2] for c in row}) for row in itertools.product(*axes)]


def _unique(label: str, taken: set[str]) -> str:
    """A name that is safe for a folder, and new even where case does not count. It is added to `taken`."""
    safe = re.sub(r"[^\w.=+-]", "_", label).strip(".")[:100] or "data"
    name = next(
        n for n in itertools.chain([safe], (f"{safe}_{k}" for k in itertools.count(2))) if n.lower() not in taken
    )
    taken.add(name.lower())
    return name


def _rows(found: Study) -> list[tuple[str, str, str, float, str, str, str]]:
    rows = []
    for name, result in found.results.items():
        own = result.to_dict()
        equations = " | ".join(f"{state}' = {side}" for state, side in own["equations"].items())
        codes = " ".join(dict.fromkeys(warning["code"] for warning in own["warnings"]))
        status = STOPPED_EARLY if STOPPED_EARLY in codes.split() else "finished"
        rows.append((name, status, str(len(own["terms"])), own["neg_log_evidence"], equations, codes, ""))
    for name, error in found.errors.items():
        status = "interrupted" if isinstance(error, Interrupted) else "failed"
        rows.append((name, status, "", math.nan, "", "", str(error)))
    return rows
