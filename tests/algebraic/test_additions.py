"""An edit's corrections to the banded quadratic give what a solve of the whole Pyomo model gives."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import NOISE, case, fitted, noisy_lorenz

import odr_pyomo as odr
from odr_pyomo.estimate.shortcuts import FINEST_TOLERANCE, EditedFitter
from odr_pyomo.solvers.choice import choose
from odr_pyomo.solvers.external import PyomoSolver

pytestmark = pytest.mark.solver("ipopt")


def tie(m):
    m.tie = pyo.Constraint(expr=m.coefficient["x", "x"] == -m.coefficient["x", "x*y"])


def product(m):
    m.product = pyo.Constraint(expr=m.coefficient["x", "x"] * m.coefficient["y", "y"] == -0.7)


def shared(m):
    m.rate = pyo.Var(bounds=(0, 0.95), initialize=0.1)
    m.both = pyo.Constraint(["x", "x*y"], rule=lambda m, term: m.coefficient["x", term] ** 2 == m.rate**2)


def hierarchy(m):
    m.mean = pyo.Var(initialize=0.0)
    m.objective.expr += ((m.mean - 0.5) / 0.3) ** 2 / 2 + ((m.coefficient["y", "x*y"] - m.mean) / 0.02) ** 2 / 2


def held(m):
    m.coefficient["x", "y"].fix(0.03)
    m.coefficient["y", "y"].setlb(-0.75)


def wider(m):
    for entry in m.measurement_std.values():
        entry.value = 2 * NOISE


def far_ceiling(m):
    m.ceiling = pyo.Constraint(m.time, rule=lambda m, t: m.state["x", t] + m.state["y", t] <= 9)


def near_ceiling(m):
    m.ceiling = pyo.Constraint(m.time, rule=lambda m, t: m.state["x", t] + m.state["y", t] <= 3.7)


def near_bound(m):
    m.state["x", 1.0].setub(2.5)


def penalty(m):
    m.objective.expr += ((m.state["y", 1.5] - 1.4) / NOISE) ** 2 / 2


def start(m):
    m.state["x", 0.0].fix(2.05)


def gap(m):
    m.dynamics["x", 2.0].deactivate()


@pytest.mark.parametrize(
    ("edit", "solver"),
    [(edit, "embedded") for edit in (tie, product, shared, hierarchy, held, wider, far_ceiling)]
    + [(edit, "ipopt") for edit in (near_ceiling, near_bound, penalty, start, gap)],
)
def test_either_route_gives_the_fit_and_the_moves_of_the_whole_model(edit, solver):
    problem, point = case("plain")
    point = replace(point, added={"rate": 0.9})
    expected = fitted(problem, point, "ipopt", edit)
    found = EditedFitter(choose("ipopt"), edit).fit(problem, point, FINEST_TOLERANCE)
    assert (found.solver, found.active.tolist()) == (solver, expected.active.tolist())
    assert found.score == pytest.approx(expected.score, abs=0.005)
    np.testing.assert_allclose(found.laplace.minimum.theta[-1], expected.laplace.minimum.theta[-1], rtol=1e-3)
    larger, everything = found.active | (np.arange(6) == 3), np.arange(6)
    quadratics = [solution.laplace.wider(everything) for solution in (found, expected)]
    first, second = (quadratic.evidence(quadratic.minimise(larger)) for quadratic in quadratics)
    assert first == pytest.approx(second, abs=0.02)


def test_an_edited_search_calls_the_pyomo_solver_for_the_reported_fit_alone(monkeypatch):
    def antisymmetric(m):
        m.tie = pyo.Constraint(expr=m.coefficient["x", "x"] == -m.coefficient["x", "y"])

    solve, calls = PyomoSolver.solve, []
    monkeypatch.setattr(PyomoSolver, "solve", lambda self, job: calls.append(job) or solve(self, job))
    result = odr.discover(noisy_lorenz(200, noise=0.02), degree=2, edit=antisymmetric).to_dict()
    assert (len(result["terms"]), result["solver"]["name"], len(calls)) == (7, "ipopt", 1)
