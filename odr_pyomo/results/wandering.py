"""The path of each parameter that wanders, with its 95% band."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.findings import Findings
from odr_pyomo.results.plain import numbers

#: The band's width is worked out at this many of a run's times at most, and joined by lines between them.
MOST_TIMES = 100


@dataclass(frozen=True, eq=False)
class Path:
    """Of one parameter in one run, at the times of its samples."""

    parameter: str
    run: int
    t: Floats
    value: Floats
    low: Floats
    high: Floats


@kept_on_argument
@np.errstate(all="ignore")
def paths(findings: Findings) -> tuple[Path, ...]:
    """The band holds the errors of the path and of θ. It takes the pace of the walk as known."""
    system, record, found = findings.problem.system, findings.problem.record, []
    if not system.wandering:
        return ()
    points = [np.unique(record.point[record.run_of[record.point] == r]) for r in range(len(record.runs))]
    some = np.array(
        [own[np.linspace(0, len(own) - 1, min(max(map(len, points)), MOST_TIMES)).astype(int)] for own in points]
    )
    for name, state in system.wandering:
        d = system.states.index(state)
        errors = _errors(findings, some * len(system.states) + d)
        for r, own in enumerate(points):
            t, centre = record.times[own], findings.point.states[own, d]
            reach = 1.96 * np.interp(t, record.times[some[r]], errors[r])
            ends = np.clip([centre, centre - reach, centre + reach], system.state_lower[d], system.state_upper[d])
            found.append(Path(name, r, t, *(ends if state == name else np.exp(ends))))
    return tuple(found)


def _errors(findings: Findings, entries: Any) -> Floats:
    """The standard errors of these entries of X, as runs × times."""
    try:
        here = Linearisation(loss_of(findings.problem), findings.point)
    except np.linalg.LinAlgError:
        return np.full(entries.shape, np.nan)
    own, moves = here.state_covariance(entries)[entries, np.arange(entries.shape[1])], here.state_sensitivity()[entries]
    return np.sqrt(np.maximum(own + np.sum(moves @ findings.covariance * moves, axis=-1), 0.0))


def entries(findings: Findings) -> dict[str, Any]:
    """The key of the JSON object, where some parameter wanders."""
    problem, system = findings.problem, findings.problem.system
    found = {
        name: {
            "scale": "linear" if state == name else "log",
            "pace": float(problem.process_noise[system.states.index(state)]),
            "runs": [
                {"run": problem.record.runs[own.run].name}
                | {key: numbers(getattr(own, key)) for key in ("t", "value", "low", "high")}
                for own in paths(findings)
                if own.parameter == name
            ],
        }
        for name, state in system.wandering
    }
    return {"wandering": found} if found else {}


def table(findings: Findings) -> Any:
    import pandas as pd

    runs, keys = findings.problem.record.runs, ("t", "value", "low", "high")
    rows = [
        (own.parameter, runs[own.run].name, *row)
        for own in paths(findings)
        for row in zip(*(getattr(own, key) for key in keys), strict=True)
    ]
    return pd.DataFrame(rows, columns=["parameter", "run", *keys])


def lines(findings: Findings) -> Iterator[str]:
    """For the text of a result."""
    for name, _ in findings.problem.system.wandering:
        own = [path for path in paths(findings) if path.parameter == name]
        values, last = np.concatenate([path.value for path in own]), own[0]
        ending = f"{last.value[-1]:.3g} at the end" + f" of {findings.problem.record.runs[0].name}" * (len(own) > 1)
        band = f"95% band {last.low[-1]:.3g} to {last.high[-1]:.3g}"
        still = np.ptp(values) <= 1e-3 * np.abs(values).max()
        course = "shows no wandering" if still else f"wanders between {values.min():.3g} and {values.max():.3g}"
        yield f"{name} {course}, and is {ending} ({band})"
