"""How a measurement scatters about its fitted value, where that is not by least squares. One file holds each."""

from __future__ import annotations

from odr_pyomo.errors import unknown
from odr_pyomo.problem.likelihoods.base import Likelihood
from odr_pyomo.problem.likelihoods.lognormal import LogNormal
from odr_pyomo.problem.likelihoods.negative_binomial import NegativeBinomial
from odr_pyomo.problem.likelihoods.normal import Normal
from odr_pyomo.problem.likelihoods.poisson import Poisson

__all__ = ["Likelihood", "LogNormal", "NegativeBinomial", "Normal", "Poisson", "defined", "named"]


def defined() -> dict[str, type[Likelihood]]:
    """Every subclass of `Likelihood` that has been defined so far, a user's included, by its name."""
    found, kinds = {}, Likelihood.__subclasses__()
    for kind in kinds:
        kinds += kind.__subclasses__()
        if "name" in vars(kind):
            found[kind.name] = kind
    return found


def named(name: str) -> Likelihood:
    if name not in (kinds := defined()):
        raise unknown("likelihood", name, kinds, "A likelihood of your own must be defined before it is named.")
    return kinds[name]()
