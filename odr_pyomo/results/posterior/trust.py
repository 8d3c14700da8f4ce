"""The reasons not to trust a set of draws. The statistics are ArviZ's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.posterior.density import Density
from odr_pyomo.results.posterior.sampler import Round

#: Below this many effective draws, the ends of a 95% interval and the diagnostics themselves are unreliable.
FEWEST_EFFECTIVE = 400
#: Beyond these, the chains disagree, and the importance weights have too heavy a tail to average.
LARGEST_R_HAT, LARGEST_SHAPE = 1.02, 0.7
#: A fault counts once it touches this share of the posterior.
NOTICEABLE = 0.02
#: Another optimum counts if it is within this many nats of the best.
RIVAL_NATS = 5.0


@np.errstate(all="ignore")
def mixing(chains: Floats) -> dict[str, Floats]:
    """For quantities × chains × draws. One that a constraint fixes has NaN."""
    found = np.full((3, len(chains)), np.nan)
    for k in np.flatnonzero(np.ptp(chains, axis=(1, 2)) > 1e-13 * np.abs(chains).max(axis=(1, 2))):
        tails = array_stats.ess(chains[k], method="tail", prob=(0.05, 0.95))
        found[:, k] = array_stats.ess(chains[k]), tails, array_stats.rhat(chains[k])
    return dict(zip(("ess", "ess_tail", "r_hat"), found, strict=True))


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)


def only_too_few(table: Any, count: int) -> bool:
    """Whether the chains move well, and so few draws were asked for that no proposal would do."""
    return bool(count / 3 < table[["ess", "ess_tail"]].min(axis=None) < FEWEST_EFFECTIVE)


def of_chains(table: Any, last: Round, count: int) -> Iterator[str]:
    """`table` is the `mixing` by name."""
    least, advice = table[["ess", "ess_tail"]].min(axis=1).sort_values(), "Ask for more `draws`"
    if not only_too_few(table, count):
        advice += ", or give bounds or a prior to what the data leave open"
    if not least.min() >= FEWEST_EFFECTIVE:
        few = _listed(least.index[~(least >= FEWEST_EFFECTIVE)])
        yield f"There are too few effective draws of {few}: {least.min():.0f}, not {FEWEST_EFFECTIVE}. {advice}."
    elif len(apart := table.index[table["r_hat"] > LARGEST_R_HAT]):
        yield f"The chains disagree on {_listed(apart)}: R-hat is {table['r_hat'].max():.2f}. {advice}."
    elif (shape := float(array_stats.pareto_khat(last.weights[None], tail="right", r_eff=1.0))) > LARGEST_SHAPE:
        yield f"The posterior has a tail that the draws rarely reach: Pareto's k is {shape:.2f}. {advice}."


def of_model(result: Analysis, density: Density, last: Round, v: Floats) -> Iterator[str]:
    """What no number of draws would mend."""
    problem, theta = result.findings.problem, density.parts(v)[0]
    system, logs = problem.system, last.log_weights
    guessed = np.exp(np.minimum(logs - np.quantile(logs[last.solved], 0.99), 0.0))
    if (share := guessed[~last.solved].sum() / guessed.sum()) > NOTICEABLE:
        yield f"The states could not be solved in about {share:.0%} of the posterior, which the draws leave out."
    if loose := [
        system.names[k] for k in np.flatnonzero((theta.std(axis=0) > problem.prior_std / 10) & ~system.informed)
    ]:
        yield f"Only the default prior holds {_listed(loose)}, so the draws depend on it. Give bounds or a `prior_std`."
    if _too_coarse(density, v):
        yield "Some draws move too fast for the mesh of the fit, so their tail is inexact. Bound the fastest rates."
    for start in (own for own in result.findings.starts if own.behind < RIVAL_NATS):
        drawn = theta[:, [system.names.index(name) for name in start.names]]
        if (np.abs(start.end - drawn.mean(axis=0)) > np.ptp(drawn, axis=0))[np.ptp(drawn, axis=0) > 0].any():
            yield f"A start ended at another optimum, {start.behind:.1f} nats behind, which the draws do not reach."
            break


def _too_coarse(density: Density, v: Floats) -> bool:
    """Whether the truncation error of some draws could cost a nat, and is far above that of the fit."""
    sizes = []
    for each in (density.centre, *v[:: max(len(v) // 50, 1)]):
        solution = density.marginal.solve(*density.parts(each), density.land)
        if solution.converged and (here := linearise(solution.problem, solution.point)).loss.operators.scheme.error:
            sizes.append(here.truncation()[1])
    return bool(sizes) and bool(np.mean(np.array(sizes) > 2 + 4 * sizes[0]) > NOTICEABLE)
