"""The NumPy callbacks against finite differences, and the jets against finite differences and PyNumero."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import by_hand, case, jolted, noisy_prey

from odr_pyomo import InputError
from odr_pyomo.algebraic.autodiff import Differentiator
from odr_pyomo.algebraic.builder import state_variables, theta_variables
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.names import FUNCTION_NAMES
from odr_pyomo.problem.problem import Point

TERMS = [f"{name}(k*x*y/9)" for name in sorted(FUNCTION_NAMES - {"Abs", "sign"})]
TERMS += ["abs(x - 1.5*k)*y", "sign(y - 1)*x**2*k", "x**k/(k + y)", "k**y", "x**y*k", "k*t*x**3"]
STEP = 1e-6


@pytest.mark.parametrize("term", TERMS)
def test_first_and_second_derivatives_match_finite_differences(term):
    declared = {"equations": {"x": "...", "y": "x"}, "terms": [term], "parameters": {"k": {"start": 0.8}}}
    problem, start = by_hand([noisy_prey(9)], **declared)
    problem = replace(problem, active=np.ones(2, dtype=bool))
    node, here = 4, np.array([1.3, 0.8, *start.states[4]])

    def point(z):
        return Point(np.vstack([start.states[:node], z[2:], start.states[node + 1 :]]), z[:2])

    def evaluation(z):
        return Evaluation(problem.system, problem.record, point(z), problem.active)

    def at_node(summands):
        return sum(np.broadcast_to(value, 9)[node] for output, value in summands if output == 0)

    def gradient(z):
        return np.array([*(at_node(evaluation(z).by_theta(k)) for k in (0, 1)), *evaluation(z).by_state[0, :, node]])

    def differences(function):
        return np.array([function(here + shift) - function(here - shift) for shift in STEP * np.eye(4)]) / (2 * STEP)

    np.testing.assert_allclose(gradient(here), differences(lambda z: evaluation(z).values[node, 0]), atol=1e-7)
    hessian, exact = differences(gradient), evaluation(here)
    second = [[at_node(exact.by_theta(k, name)) for name in "kxy"] for k in (0, 1)]
    second += [[at_node(exact.by_names(state, name)) for name in "kxy"] for state in "xy"]
    np.testing.assert_allclose(second, hessian[:, 1:], atol=1e-7)

    model = Workspace().load(problem, point(here))
    jets, rhs = Differentiator([*theta_variables(model), *state_variables(model)[8:10]]), [model.rhs["x", 3.0]]
    assert jets.first(rhs)[0][0] == pytest.approx(exact.values[node, 0], rel=1e-12)
    np.testing.assert_allclose(jets.jacobian(jets.first(rhs)).toarray()[0], gradient(here), atol=1e-12)
    np.testing.assert_allclose(jets.hessian(rhs, np.ones(1)).toarray(), hessian, atol=1e-7)


@pytest.mark.solver("cyipopt")
@pytest.mark.parametrize("name", ["parameter by run", "correlated observation", "process noise and parameters"])
def test_jets_match_pynumero_on_an_edited_model(name):
    from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP

    model = Workspace().load(*jolted(*case(name), seed=0))
    x = model.state["x", model.time.first()]
    model.extra = pyo.Var(initialize=1.7)
    model.inner = pyo.Expression(expr=pyo.acosh(model.extra) * model.rhs["y", model.time.first()])
    model.outer = pyo.Expression(expr=pyo.log10(model.extra + model.inner**2) - pyo.asinh(x) / model.extra)
    model.limit = pyo.Constraint(expr=-model.outer * model.inner + pyo.atanh(x / 5) <= 3)
    model.objective.expr += model.outer**2 + 2**model.extra
    nlp = PyomoNLP(model)
    weights = np.random.default_rng(0).normal(size=nlp.n_constraints())
    nlp.set_duals(weights)

    jets = Differentiator(nlp.get_pyomo_variables())
    expressions = [model.objective.expr, *(constraint.body for constraint in nlp.get_pyomo_constraints())]
    expected = np.vstack([nlp.evaluate_grad_objective(), nlp.evaluate_jacobian().toarray()])
    np.testing.assert_allclose(jets.jacobian(jets.first(expressions)).toarray(), expected, atol=1e-10)
    hessian = jets.hessian(expressions, np.append(1.0, weights)).toarray()
    np.testing.assert_allclose(hessian, nlp.evaluate_hessian_lag().toarray(), atol=1e-9)


def test_a_function_without_a_derivative_is_refused_by_name():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5)
    with pytest.raises(InputError, match="cannot differentiate 'floor'"):
        Differentiator([]).first([pyo.floor(model.x)])
