"""A result's numbers as DataFrames."""

from __future__ import annotations

from typing import Any

import numpy as np

from odr_pyomo.problem.findings import Findings


def estimates(summary: dict[str, Any]) -> Any:
    """From the JSON object. A number that the data do not fix is NaN."""
    import pandas as pd

    rows = [
        (
            f"coefficient[{t['state']}, {t['term']}]",
            "coefficient",
            t["state"],
            t["term"],
            t["coefficient"],
            t["std"],
            t["inclusion"],
        )
        for t in summary["terms"]
    ]
    for kind, key in (("parameter", "parameters"), ("derived", "derived")):
        rows += [(name, kind, None, None, own["value"], own["std"], None) for name, own in summary[key].items()]
    for own in summary["initial"]:
        name = f"initial[{own['state']}, {own['run']}]" if len(summary["runs"]) > 1 else f"initial[{own['state']}]"
        rows.append((name, "initial", own["state"], None, own["value"], own["std"], None))
    table = pd.DataFrame(rows, columns=["name", "kind", "state", "term", "value", "std", "inclusion"])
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
