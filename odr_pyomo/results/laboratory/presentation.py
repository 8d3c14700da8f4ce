"""This folder's figures in the JSON object, and as text."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.experiment import Reaction, correlated_pairs
from odr_pyomo.problem.findings import Findings
from odr_pyomo.results import units
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.digits import Rounded, time_text
from odr_pyomo.results.laboratory import cells, quantities
from odr_pyomo.results.laboratory.levels import with_errors
from odr_pyomo.results.rounding import Start, Weight, with_enough_digits

PlusMinus = Callable[[float, float], str]
#: The text shows this many runs of a population, and this many outliers. The JSON object has them all.
MOST_RUNS, MOST_OUTLIERS = 20, 5


def extended(result: Analysis, entry: dict[str, Any]) -> dict[str, Any]:
    """The JSON object `entry`, with these figures added, and without the states that only hold a deviation."""
    findings = result.findings
    system = findings.problem.system
    entry |= {"derived": quantities.derived(findings), "reactions": quantities.reactions(findings)}
    entry["outliers"] = cells.outliers(result)
    for c, column in enumerate(system.columns):
        entry["noise_form"][column.name] |= cells.distribution(findings, c)
    for rival, shown in zip(findings.rivals if system.nonnegative.any() else (), entry["rivals"], strict=False):
        shown["reactions"] = [system.coefficients[k].name for k in np.flatnonzero(rival.active & system.nonnegative)]
    if system.effects:
        _add_population(result, entry)
    if system.nonnegative.any():
        entry["terms"] = _merged(findings, entry["terms"])
    return entry


def _merged(findings: Findings, terms: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """One entry for each term of each equation, where several reactions have the same reactants."""
    system, active = findings.problem.system, np.flatnonzero(findings.problem.active)
    sources = [
        (j, share) for j, k in enumerate(active) if k < len(system.coefficients) for _, share in system.shares[k]
    ]
    groups: dict[tuple[str, str], list[tuple[dict[str, Any], int, float]]] = {}
    for term, source in zip(terms, sources, strict=True):
        groups.setdefault((term["state"], term["term"]), []).append((term, *source))
    merged = []
    for own, entries, shares in (zip(*group, strict=True) for group in groups.values()):
        variance = float(np.array(shares) @ findings.covariance[np.ix_(entries, entries)] @ np.array(shares))
        std = None if any(term["std"] is None for term in own) else max(variance, 0.0) ** 0.5
        likeliest = max(own, key=lambda term: term["inclusion"] or 0.0)
        merged.append(likeliest | {"coefficient": sum(term["coefficient"] for term in own), "std": std})
    return sorted(merged, key=lambda term: system.states.index(term["state"]))


def _level_errors(result: Analysis) -> dict[tuple[str, int], float]:
    """The standard errors that there are, by the kind and the place of their level."""
    return {(level.kind, level.place): std for level, _, std in with_errors(result) if std > 0}


def _correlations(result: Analysis) -> list[dict[str, Any]]:
    problem, errors = result.findings.problem, _level_errors(result)
    pairs = enumerate(zip(correlated_pairs(problem.system.effects), problem.effect_correlations, strict=True))
    return [
        {"between": [problem.system.effects[e].of for e in pair], "value": r, "std": errors.get(("correlation", place))}
        for place, (pair, r) in pairs
    ]


def _add_population(result: Analysis, entry: dict[str, Any]) -> None:
    findings, problem, system = result.findings, result.findings.problem, result.findings.problem.system
    stds, shrinkage = _level_errors(result), quantities.shrinkage(findings).tolist()
    spreads: dict[str, Any] = {}
    entry["population"] = {"spreads": spreads, "correlations": _correlations(result)}
    added, (values, errors) = {effect.state for effect in system.effects}, quantities.own_values(findings)
    entry["states"] = [state for state in entry["states"] if state not in added]
    entry["initial"] = [value for value in entry["initial"] if value["state"] not in added]
    for key in ("labels", "process_noise"):
        entry[key] = {name: value for name, value in entry[key].items() if name not in added}
    for e, (effect, spread) in enumerate(zip(system.effects, problem.spreads, strict=True)):
        if problem.active[k := system.names.index(effect.of)]:
            is_term = k < len(system.coefficients)
            typical = entry["terms"][int(problem.active[:k].sum())] if is_term else entry["parameters"][effect.of]
            typical |= {"spread": float(spread), "scale": "log" if effect.log else "linear"}
            spreads[effect.of] = {"value": float(spread), "std": stds.get(("spread", e)), "shrinkage": shrinkage[e]}
            for run, value, std in zip(entry["runs"], values[:, e].tolist(), errors[:, e].tolist(), strict=True):
                run.setdefault("parameters", {})[effect.of] = {"value": value, "std": None if np.isnan(std) else std}


def blocks(result: Analysis, plus_minus: PlusMinus) -> list[list[str]]:
    """The derived quantities, the reactions, the population and the units, each as lines."""

    def shown(value: float | None, std: float | None) -> str:
        return "not identifiable" if value is None or std is None else plus_minus(value, std) if std else f"{value:.6g}"

    findings, derived = result.findings, []
    for name, q in quantities.derived(findings).items():
        interval = f"(95%: {q['low']:.4g} to {q['high']:.4g})" if q["std"] and None not in q.values() else ""
        derived.append((f"{name} =", f"{shown(q['value'], q['std'])} {interval}"))
    width = max((len(name) for name, _ in derived), default=0)
    lines = [f"{name:>{width}} {text}".rstrip() for name, text in derived]
    return [lines, _reactions(findings), _population(result), units.lines(findings)]


@kept_on_argument
def _reactions(findings: Findings) -> list[str]:
    states, reactions = findings.problem.system.states, quantities.reactions(findings)
    numbered = {k: r for k, r in enumerate(reactions) if r["rate"] is not None and r["std"] is not None}
    roles = []
    for r in numbered.values():
        reaction = Reaction(tuple(r["reactants"].items()), tuple(r["products"].items()))
        roles.append(Weight(tuple((d, share * reaction.term) for d, share in reaction.shares(states))))
    numbers = [Rounded.to_error(r["rate"], r["std"]) for r in numbered.values()]
    rates = dict(zip(numbered, map(str, with_enough_digits(findings, numbers, roles)), strict=True))
    rows = [("Reaction", "Rate constant", "")]
    for k, r in enumerate(reactions):
        rate = r["formula"] if r["rate"] is None else rates.get(k, "not identifiable")
        chance = "" if r["inclusion"] is None else f"probability {r['inclusion']:.2f}"
        rows.append((r["reaction"], rate, "declared" if r["formula"] else chance))
    return _table(rows) if reactions else []


@kept_on_argument
def _population(result: Analysis) -> list[str]:
    findings = result.findings
    problem, system, runs = findings.problem, findings.problem.system, findings.problem.record.runs
    used = [e for e, effect in enumerate(system.effects) if problem.active[system.names.index(effect.of)]]
    if not used:
        return []
    values, errors = (np.nan_to_num(part).tolist() for part in quantities.own_values(findings))
    numbers, roles = [], []
    for r, e in itertools.product(range(len(runs[:MOST_RUNS])), used):
        numbers.append(Rounded.to_error(values[r][e], errors[r][e]))
        slope = 1 / values[r][e] if system.effects[e].log and values[r][e] else 1.0
        roles.append(Start(r, int(system.effect_states[e]), slope))
    shown = map(str, with_enough_digits(findings, numbers, roles))
    rows = [("Run", *(system.effects[e].of for e in used))]
    rows += [(run.name, *itertools.islice(shown, len(used))) for run in runs[:MOST_RUNS]]
    rows += [(f"and {len(runs) - MOST_RUNS} more", *[""] * len(used))] * (len(runs) > MOST_RUNS)
    stds, shrinkage = _level_errors(result), quantities.shrinkage(findings)

    def level(value: float, std: float | None) -> str:
        return str(Rounded.to_error(value, std)) if std else f"{value:.3g}"

    rows.append(("Spread", *(level(problem.spreads[e], stds.get(("spread", e))) for e in used)))
    rows.append(("Scale", *("log" if system.effects[e].log else "linear" for e in used)))
    rows.append(("Shrinkage", *(f"{round(100 * shrinkage[e])}%" for e in used)))
    pairs = (f"{' with '.join(own['between'])}: {level(own['value'], own['std'])}" for own in _correlations(result))
    return [*_table(rows), *(f"Correlation between runs, {pair}" for pair in pairs)]


def _table(rows: list[Any]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def noise_form(findings: Findings, c: int) -> Iterator[str]:
    """A column's likelihood and its censored values, in a few words each."""
    for key, value in cells.distribution(findings, c).items():
        if isinstance(value, dict):
            limit = f"{value['limits'][0]:g}" if len(value["limits"]) == 1 else "their limits"
            yield f"{value['count']} {key} {limit}"
        else:
            yield value.replace("_", " ") if key == "kind" else f"{key} {value:.3g}"


def outlier_lines(result: Analysis) -> Iterator[tuple[str, str]]:
    if found := cells.outliers(result):
        span = max(float(np.ptp(run.mesh)) for run in result.findings.problem.record.runs)
        first = (
            f"{cell['column']} at {time_text(cell['time'], span)} is {cell['value']:g}"
            + f" ({cell['place']})" * bool(cell["place"])
            for cell in found[:MOST_OUTLIERS]
        )
        yield "Outliers", f"{len(found)} set aside: {'; '.join(first)}{'; ...' * (len(found) > MOST_OUTLIERS)}"
