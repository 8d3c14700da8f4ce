"""A part of the loss that a user has replaced is shown as it is, and has its own evidence or none."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize
from scipy.special import gammaln

import odr_pyomo as odr

pytestmark = pytest.mark.solver("ipopt")

T = np.linspace(0, 4, 41)
COUNTS = np.random.default_rng(0).poisson(80 * np.exp(-0.5 * T)).astype(float)


def gaussian(noise=5.0):
    decay = {"equations": {"x": "-k*x"}, "parameters": {"k": {"start": 0.5, "prior_mean": 0.5, "prior_std": 1.0}}}
    return odr.fit(odr.Trajectory(T, COUNTS, ["x"]), **decay, noise={"x": noise, "dynamics": 0}, solver="embedded")


def poisson_loss(m):
    samples = ((m.state[s, t], m.measured[s, t, k]) for s, t, k in m.samples)
    return sum(mean - y * pyo.log(mean) + float(gammaln(y + 1)) for mean, y in samples)


def in_place(m):
    m.measurement_loss.expr = poisson_loss(m)


def in_the_objective(m):
    m.objective.expr = poisson_loss(m) + m.dynamics_loss + m.prior_loss


def solved(edit, noise=5.0):
    model = gaussian(noise).model.clone()
    edit(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
    return model


def evidence_by_quadrature():
    """Of the closed form x₀·exp(−kt), with a flat prior on x₀."""

    def loss(start, k):
        mean = np.multiply.outer(start, np.ones_like(T)) * np.exp(-np.multiply.outer(k, T))
        prior = (k - 0.5) ** 2 / 2 + np.log(2 * np.pi) / 2
        return (mean - COUNTS * np.log(mean) + gammaln(COUNTS + 1)).sum(axis=-1) + prior

    best = minimize(lambda z: loss(*z), [80, 0.5], method="Nelder-Mead").x
    starts, rates = best[0] + np.linspace(-25, 25, 81), best[1] + np.linspace(-0.2, 0.2, 81)
    return -np.log(np.exp(-loss(*np.meshgrid(starts, rates))).sum() * np.diff(starts)[0] * np.diff(rates)[0])


@pytest.mark.parametrize(("edit", "noise"), [(in_place, 5.0), (in_place, 50.0), (in_the_objective, 0.5)])
def test_a_poisson_loss_has_the_poisson_evidence_whatever_sigma_was(edit, noise):
    before = odr.evidence(model := solved(edit, noise))
    assert before == pytest.approx(evidence_by_quadrature(), abs=0.03)
    model.measurement_std[:, :, :] = 123.0
    assert odr.evidence(model) == pytest.approx(before, abs=1e-8)


def test_a_poisson_loss_is_shown_and_mentioned():
    result = odr.from_model(solved(in_place))
    text = " ".join(result.inspect().split())
    assert re.search(r"measurement_loss = [^=]*log\(state\[x, t\]\)[^=]* \(changed\)", text), text
    assert "measurement_std" not in text and "is your own" in text
    assert "edited_loss" in [warning["code"] for warning in result.to_dict()["warnings"]]


def test_a_term_added_to_a_part_does_not_replace_it():
    def more(m):
        m.measurement_loss.expr += 2.0
        m.prior_loss.expr += 1.0

    assert odr.evidence(solved(more)) == pytest.approx(odr.evidence(gaussian().model) + 3, abs=1e-6)


def other_prior(m):
    m.prior_loss.expr = pyo.log(1 + m.parameter["k"] ** 2)


def other_row(m):
    m.dynamics["x", 0.0].set_value(m.state["x", m.time.at(2)] == 0.5 * m.state["x", 0.0])


@pytest.mark.parametrize(
    ("edit", "shown", "words"),
    [
        (other_prior, "prior_loss = log(1 + parameter[k]^2)", "no longer holds `prior_loss`"),
        (other_row, "= 0.5*state[x, 0]", r"dynamics\[x,0.0\] has been changed"),
        (lambda m: m.rhs["x", 0.0].set_value(7.0), "rhs[x, 0] = 7", r"rhs\[x,0.0\] has been changed"),
    ],
)
def test_any_other_replacement_is_shown_and_refused(edit, shown, words):
    result = gaussian()
    edit(result.model)
    assert shown in " ".join(result.inspect().split())
    with pytest.raises(odr.InputError, match=words):
        odr.from_model(solved(edit))
