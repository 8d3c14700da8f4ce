"""Each rule against calculus: η of an exact trajectory falls with the step at the rule's order."""

import numpy as np
import pytest

from odr_pyomo import InputError
from odr_pyomo.discretisation.rules import operators, trapezoid_weights
from odr_pyomo.problem.problem import Record, Rule, Run, Signal


def record(rule, *meshes, signals=()):
    nothing, unknown = np.zeros(0), np.full(1, np.nan)
    return Record(tuple(Run("", m, nothing, nothing, nothing, unknown, unknown, signals) for m in meshes), rule)


def mesh(steps, uneven):
    """Uneven steps repeat one irregular pattern, so that they do not look even as they shrink."""
    lengths = np.resize([1.0, 1.4, 0.7, 1.2, 0.8] if uneven else [1.0], steps)
    return 2 * np.append(0, np.cumsum(lengths)) / lengths.sum()


def eta(rule, x, slope):
    return rule.derivative @ x - rule.average @ slope


def observed_order(error, steps=20):
    return np.log2(error(2 * steps) / error(4 * steps))


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("order", [2, 4, 6, 8])
@pytest.mark.parametrize("name", ["integral", "central"])
def test_order_of_convergence(name, order, uneven):
    def error(steps):
        t = mesh(steps, uneven)
        return np.abs(eta(operators(record(Rule(name, order), t)), np.sin(5 * t), 5 * np.cos(5 * t))).max()

    assert observed_order(error) == pytest.approx(order, abs=0.5)


@pytest.mark.parametrize(("uneven", "order"), [(False, 3.5), (True, 2.7)])
def test_the_weak_form_converges_as_its_window_is_sampled_more_finely(uneven, order):
    def error(steps):
        t = mesh(steps, uneven)
        rule = operators(record(Rule("weak", window=steps // 2 + 1), t))
        return np.abs(eta(rule, np.sin(5 * t), 5 * np.cos(5 * t))).max()

    assert observed_order(error) > order
    assert error(80) < 2e-3


def test_a_held_input_lowers_the_order_only_of_the_step_before_its_jump():
    """x' = u·cos(5t), where u steps from 1 to −2 at t = 1."""

    def errors(steps):
        t = np.round(mesh(steps, uneven=False), 12)
        held = record(Rule(), t, signals=(Signal(np.array([0.0, 1.0]), np.array([1.0, -2.0])),))
        x = np.where(t < 1, np.sin(5 * t), 3 * np.sin(5.0) - 2 * np.sin(5 * t)) / 5
        return np.abs(eta(operators(held), x, held.inputs[0] * np.cos(5 * t)))

    assert observed_order(lambda n: np.delete(errors(n), n // 2 - 1).max()) == pytest.approx(6, abs=0.5)
    assert observed_order(lambda n: errors(n)[n // 2 - 1]) == pytest.approx(3, abs=0.5)


def test_an_input_that_changes_at_every_sample_is_exact_or_refused():
    t, u = mesh(20, uneven=True), np.random.default_rng(0).normal(size=21)
    x = np.append(0, np.cumsum(u[:-1] * np.diff(t)))
    np.testing.assert_allclose(eta(operators(record(Rule(), t, signals=(Signal(t, u),))), x, u), 0, atol=1e-12)
    with pytest.raises(InputError, match="Use the integral rule"):
        operators(record(Rule("central"), t, signals=(Signal(t, u),)))


@pytest.mark.parametrize("name", ["integral", "central", "weak"])
def test_no_stencil_reaches_into_another_run(name):
    rule, t = Rule(name, window=7), mesh(12, uneven=True)
    both, one = operators(record(rule, t, t)), operators(record(rule, t))
    for joined, single in ((both.derivative, one.derivative), (both.average, one.average)):
        np.testing.assert_allclose(joined.toarray(), np.kron(np.eye(2), single.toarray()), atol=1e-12)
    assert trapezoid_weights(record(rule, t, t)) @ np.append(t, 3 * t) == pytest.approx(2 + 6)


def test_central_differences_have_the_textbook_weights():
    rule = operators(record(Rule("central", 6), np.arange(7.0)))
    np.testing.assert_allclose(60 * rule.derivative.toarray()[3], [-1, 9, -45, 0, 45, -9, 1], atol=1e-12)
    assert rule.live.tolist() == [False] * 3 + [True] + [False] * 3


def test_clustered_times_do_not_amplify_noise():
    t = np.sort(np.append(np.arange(12.0), [3.001, 3.002, 7.0001]))
    rule = operators(record(Rule(), t))
    assert abs(rule.average).sum(axis=1).max() <= 4
    np.testing.assert_allclose(eta(rule, t**2, 2 * t), 0, atol=1e-9)


def test_the_error_estimate_is_close_to_the_truncation_error():
    t = mesh(60, uneven=True)
    rule, slope = operators(record(Rule(), t)), 5 * np.cos(5 * t)
    actual = eta(rule, np.sin(5 * t), slope)
    assert np.linalg.norm(rule.error @ slope + actual) < 0.2 * np.linalg.norm(actual)
