"""`posterior`: the draws as a table, and how far to trust them."""

from __future__ import annotations

import logging
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from odr_pyomo.declarations.keywords import whole
from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.results import diffusion, display, summary, tables
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.posterior import trust
from odr_pyomo.results.posterior.columns import columns
from odr_pyomo.results.posterior.density import Density
from odr_pyomo.results.posterior.sampler import CHAINS, Round, attempts
from odr_pyomo.results.predict.forecast import generator
from odr_pyomo.solvers.runtime.workers import one_thread

log = logging.getLogger("odr_pyomo")

FEWEST_DRAWS, MOST_DRAWS, MOST_ATTEMPTS = 40, 1_000_000, 3


class Posterior(pd.DataFrame):
    """What `Discovery.posterior` returns: a row for each draw, chain after chain, and a column for each estimate.

    `attrs` holds `ess`, the least effective sample size, `r_hat`, the greatest, and `warnings`. It prints as its
    `summary()`. For example:

        >>> draws = result.posterior()  # doctest: +SKIP
        >>> (draws["a"] / draws["b"]).quantile([0.025, 0.975]), result.simulate(20, posterior=draws)  # doctest: +SKIP
    """

    def _by_chain(self) -> Floats:
        """Columns × chains × draws."""
        numbers = self.select_dtypes("number").to_numpy(float)[: len(self) - len(self) % CHAINS]
        return numbers.T.reshape(numbers.shape[1], CHAINS, -1)

    def summary(self) -> Any:
        """For each column: its `median`, `std` and 95% interval, its `ess` in the bulk and the tails, and `r_hat`."""
        numbers = self.select_dtypes("number")
        ends = {name: numbers.quantile(share) for name, share in (("median", 0.5), ("low", 0.025), ("high", 0.975))}
        return pd.DataFrame(ends | {"std": numbers.std()} | trust.mixing(self._by_chain()))

    def to_arviz(self) -> Any:
        """The chains, as ArviZ's functions take them."""
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ. Run: pip install 'odr-pyomo[arviz]'") from None
        chains = dict(zip(self.select_dtypes("number").columns, self._by_chain(), strict=True))
        return arviz.from_dict(chains if arviz.__version__.startswith("0.") else {"posterior": chains})

    def _verdict(self) -> str:
        lines = [f"{len(self):,} draws, worth at least {self.attrs['ess']:,.0f} independent ones."]
        lines += [f"Warning: {text}" for text in self.attrs["warnings"]]
        return "\n".join(textwrap.fill(line, display.WIDTH, subsequent_indent="  ") for line in lines)

    def __repr__(self) -> str:
        formats = dict.fromkeys(("ess", "ess_tail"), "{:.0f}".format) | {"r_hat": "{:.3f}".format}
        shown = self.summary().to_string(float_format="{:.4g}".format, formatters=formats, max_rows=40)
        return f"{self._verdict()}\n{shown}"

    def _repr_html_(self) -> None:
        """A notebook shows the text, since a plain table would hide the warnings."""


def posterior(result: Analysis, draws: Any, seed: Any) -> Posterior:
    """See `Discovery.posterior`."""
    diffusion.refuse_varying(result.findings, "`posterior`", "`estimates` has the standard errors.")
    count, rng = whole(draws, "draws", least=FEWEST_DRAWS, most=MOST_DRAWS), generator(seed)
    names = [row.name for row in tables.estimate_rows(result, summary.as_dict(result))]
    try:
        with one_thread(), np.errstate(all="ignore"):
            density = Density(result)
            if not len(density.centre):
                raise InputError("This model has no unknown but its states, so there is nothing to draw.")
            for _, (last, places) in zip(
                range(MOST_ATTEMPTS), attempts(density, -(-count // CHAINS), rng), strict=False
            ):
                v, first = last.v[places.ravel()], _first_states(last, places.ravel(), rng)
                found = columns(result, *density.parts(v), first)
                table = pd.DataFrame({name: found[name] for name in names})
                mixing = pd.DataFrame(trust.mixing(Posterior(table)._by_chain()), names)  # noqa: SLF001
                if not (stuck := list(trust.of_chains(mixing, last, count))) or trust.only_too_few(mixing, count):
                    break
            warnings = [*stuck, *trust.of_model(result, density, last, v)]
    finally:
        result.findings.problem.system.cache.clear()
    for text in warnings:
        log.warning("%s", text)
    answer = Posterior(table.iloc[:count])
    answer.attrs = {"ess": float(mixing[["ess", "ess_tail"]].min(axis=None)), "r_hat": float(mixing["r_hat"].max())}
    answer.attrs["warnings"] = warnings
    return answer


def _first_states(last: Round, places: Indices, rng: np.random.Generator) -> Floats:
    """Draws × runs × states."""
    pairs = (last.found[k].first for k in places)
    return np.array(
        [mean + np.einsum("rij,rj->ri", root, rng.normal(size=mean.shape)) for mean, root in filter(None, pairs)]
    )
