"""The likelihoods in the Pyomo model, as their own −log p. A solver of this model needs no reweighting.

likelihood_loss = Σ −log p(measured[i] | fitted[i])  −  its value under a perfect fit
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.special import erfcx

from odr_pyomo.objective.likelihood import about, expansion, members, saturated
from odr_pyomo.problem.likelihoods import Likelihood
from odr_pyomo.problem.problem import Problem


def add_likelihoods(m: Any, problem: Problem, error: Callable[[Any], Any]) -> None:
    """Put −log p in `measurement_loss`, in place of the square of each sample that is not plain least squares."""
    if (working := problem.working) is None:
        return
    record, samples, terms = problem.record, list(m.samples), []
    m.distributed = pyo.Set(
        initialize=[samples[i] for i in np.flatnonzero(~np.isnan(working.scale))],
        dimen=len(samples[0]),
        doc="the samples that are not fitted by their squares",
    )

    @m.Expression(m.distributed, doc="the fitted value of a sample")
    def fitted(m: Any, *i: Any) -> Any:
        return m.measured[i] + (m.measurement_std[i] * m.misfit[i] if i in m.observed else error(i))

    for likelihood, own in members(problem.system, record, working.scale):
        y, side, scale = record.value[own], record.censoring[own], working.scale[own]
        least, best = likelihood.least_mean(y), saturated(likelihood, y, side, scale)
        with np.errstate(all="ignore"):
            _, value, variance = expansion(likelihood, y, side, least, scale)
        for j, i in enumerate(own.tolist()):
            mean, low = m.fitted[samples[i]], float(least[j])
            at = mean if np.isinf(low) else pyo.Expr_if(IF=mean >= low, THEN=mean, ELSE=low)
            term = _negative_log(likelihood, float(y[j]), int(side[j]), at, float(scale[j])) - float(best[j])
            if np.isfinite(low):
                parabola = (mean - low) * (mean + float(low - 2 * value[j])) / float(2 * variance[j])
                term = term + pyo.Expr_if(IF=mean >= low, THEN=0.0, ELSE=parabola)
            terms.append(term)
    m.likelihood_loss = pyo.Expression(expr=pyo.quicksum(terms), doc="half the deviance")
    plain = (i for i in samples if i not in m.distributed)
    units = [m.misfit[i] if i in m.observed else error(i) / m.measurement_std[i] for i in plain]
    m.measurement_loss.expr = 0.5 * pyo.quicksum(unit**2 for unit in units) + m.likelihood_loss


def _negative_log(likelihood: Likelihood, y: float, side: int, mean: Any, scale: float) -> Any:
    if not side:
        return likelihood.negative_log(y, mean, scale, pyo.log)
    return negative_log_normal_cdf(-side * likelihood.standardised(y, mean, scale, pyo.log))


@cache
def _tail_polynomial() -> list[float]:
    """P, highest power first, in Φ(−a) = (t/2)·exp(P(2t − 1) − a²/2) with t = 1/(1 + a/√8). It is good to 1e-12."""

    def exact(z: Any) -> Any:
        t = (z + 1) / 2
        return np.log(erfcx(2 * (1 / t - 1)) / t)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(exact, 20))[::-1].tolist()


def negative_log_normal_cdf(u: Any) -> Any:
    """−log Φ(u) in elementary functions, since solvers have no error function."""
    a = pyo.Expr_if(IF=u >= 0, THEN=u, ELSE=-u)
    t = 1 / (1 + a / 8**0.5)
    z, total = 2 * t - 1, 0.0
    for coefficient in _tail_polynomial():
        total = total * z + coefficient
    tail = a**2 / 2 - total - pyo.log(t / 2)
    return pyo.Expr_if(IF=u >= 0, THEN=-pyo.log(1 - pyo.exp(-tail)), ELSE=tail)


def about_values(m: Any, problem: Problem) -> Problem:
    """`problem` with its working data made about the values that the model holds."""
    if problem.working is None:
        return problem
    mean = problem.working.mean.copy()
    mean[~np.isnan(problem.working.scale)] = [pyo.value(fitted) for fitted in m.fitted.values()]
    return about(problem, mean)


def expected_curvature(m: Any, problem: Problem) -> tuple[list[Any], list[float]]:
    """Expressions, with weights, whose Hessian turns that of `likelihood_loss` into the Fisher information."""
    if (working := problem.working) is None:
        return [], []
    pairs = zip(m.fitted.values(), working.std[~np.isnan(working.scale)].tolist(), strict=True)
    squares = pyo.quicksum(((fitted.expr / std) ** 2 for fitted, std in pairs))
    return [m.likelihood_loss, squares], [-1.0, 0.5]


def same_likelihoods(built: Problem, problem: Problem) -> bool:
    """The model holds each likelihood's scale as a number."""
    if built.working is None or problem.working is None:
        return built.working is problem.working
    return np.array_equal(built.working.scale, problem.working.scale, True)
