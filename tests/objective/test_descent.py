"""The one Gauss-Newton loop, on Rosenbrock's valley, where whole steps go uphill."""

import numpy as np
import pytest

from odr_pyomo.objective.descent import Backtracking, Damping, Trial, descend

START = np.array([-1.2, 1.0])


def residuals(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def loss(x):
    return residuals(x) @ residuals(x) / 2


def stepper(damped, losses):
    def attempt(x, size):
        losses.append(loss(x))
        if loss(x) < 1e-20:
            return None
        slopes, r = np.array([[-20 * x[0], 10], [-1, 0]]), residuals(x)
        step = -np.linalg.solve(slopes.T @ slopes + damped * size * np.eye(2), slopes.T @ r) * (1 if damped else size)
        promised = loss(x) - np.sum((r + slopes @ step) ** 2) / 2 if damped else -r @ slopes @ step
        return Trial(loss(x) - loss(x + step), lambda: x + step, promised)

    return attempt


@pytest.mark.parametrize(
    "search", [Backtracking(), Backtracking(shrink=(0.2, 0.6), enough=0.05), Backtracking(grow=2), Damping(1e-3)]
)
def test_each_search_refuses_some_steps_and_reaches_the_minimum(search):
    losses = []
    end, ended = descend(START, stepper(isinstance(search, Damping), losses), search, trials=200)
    assert ended
    assert end == pytest.approx([1, 1])
    assert np.diff(losses).max() == 0


def test_a_refused_share_moves_to_the_minimum_of_a_parabola():
    def attempt(x, share):
        return Trial((x - 0.3) ** 2 - (share - 0.3) ** 2, lambda: share, 0.6 * share)

    assert descend(0.0, attempt, Backtracking(shrink=(0.1, 0.9)), steps=1)[0] == pytest.approx(0.3)


@pytest.mark.parametrize(("limits", "tried"), [({}, [1, 0.5, 0.25]), ({"trials": 2}, [1, 0.5])])
def test_a_descent_that_leads_nowhere_ends_where_it_began(limits, tried):
    sizes = []
    found = descend("start", lambda _, size: sizes.append(size) or Trial(), Backtracking(least=0.25), **limits)
    assert (found, sizes) == (("start", False), tried)
