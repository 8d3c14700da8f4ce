"""A result's numbers as DataFrames."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from odr_pyomo.problem.findings import Findings
from odr_pyomo.results import diffusion
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.laboratory.levels import POPULATION, with_errors


class Estimate(NamedTuple):
    """A row of `estimates`. A number that the data do not fix is None or NaN."""

    name: str
    kind: str
    state: str | None
    term: str | None
    value: float | None
    std: float | None
    inclusion: float | None = None


def initial_name(state: str, run: str, runs: int) -> str:
    return f"initial[{state}, {run}]" if runs > 1 else f"initial[{state}]"


def law_rows(summary: dict[str, Any]) -> Iterator[Estimate]:
    """The numbers of the equations. `summary` is the JSON object."""
    for t in summary["terms"]:
        name = f"coefficient[{t['state']}, {t['term']}]"
        yield Estimate(name, "coefficient", t["state"], t["term"], t["coefficient"], t["std"], t["inclusion"])
    for r in (r for r in summary.get("reactions", ()) if r["formula"] is None):
        yield Estimate(f"rate[{r['reaction']}]", "rate", None, r["reaction"], r["rate"], r["std"], r["inclusion"])
    for kind, key in (("parameter", "parameters"), ("derived", "derived")):
        yield from (
            Estimate(name, kind, None, None, own["value"], own["std"]) for name, own in summary.get(key, {}).items()
        )


def estimate_rows(result: Analysis, summary: dict[str, Any]) -> Iterator[Estimate]:
    """Everything that was estimated."""
    yield from law_rows(summary)
    for own in summary["initial"]:
        name = initial_name(own["state"], own["run"], len(summary["runs"]))
        yield Estimate(name, "initial", own["state"], None, own["value"], own["std"])
    for level, value, std in with_errors(result):
        yield Estimate(level.name, level.kind, None if level.kind in POPULATION else level.of, level.part, value, std)
    for t in summary["random_law"]["terms"] if diffusion.varying(result.findings) else ():
        name = f"diffusion[{t['state']}, {t['term']}]"
        yield Estimate(name, "diffusion", t["state"], t["term"], t["coefficient"], t["std"], t["inclusion"])
    for run in summary["runs"]:
        for name, own in run.get("parameters", {}).items():
            yield Estimate(f"individual[{name}, {run['name']}]", "individual", None, None, own["value"], own["std"])


def estimates(rows: Iterable[Estimate]) -> Any:
    import pandas as pd

    table = pd.DataFrame(rows, columns=Estimate._fields)
    return table.astype(dict.fromkeys(["value", "std", "inclusion"], float)).set_index("name")


def start_entries(findings: Findings) -> list[dict[str, Any]]:
    def by_name(names: tuple[str, ...], values: Any) -> dict[str, float | None]:
        return {name: float(value) if np.isfinite(value) else None for name, value in zip(names, values, strict=True)}

    return [
        {"status": own.status, **by_name(("behind",), [own.behind])}
        | {"start": by_name(own.names, own.start), "end": by_name(own.names, own.end)}
        for own in findings.starts
    ]


def starts(findings: Findings) -> Any:
    import pandas as pd

    rows = [
        {"status": own["status"], "behind": own["behind"]}
        | {f"{name}_{when}": value for when in ("start", "end") for name, value in own[when].items()}
        for own in start_entries(findings)
    ]
    return pd.DataFrame(rows, columns=None if rows else ["status", "behind"])
