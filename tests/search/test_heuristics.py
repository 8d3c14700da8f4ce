"""Records on which the search goes wrong without one of its heuristics."""

import numpy as np
import pytest
from helpers import discover, noisy, oscillator, runs, terms, without

pytestmark = pytest.mark.slow


def test_a_model_of_lower_degree_gets_a_try():
    def slope(_, s):
        return [10 * (s[1] - s[0]), s[0] * (16 - s[2]), s[0] * s[1] - 8 / 3 * s[2]]

    data = noisy(slope, [-3.04, -1.98, 14.66], np.arange(500) * 0.01393, ["x", "y", "z"], noise=0.2, seed=6)
    true = {("x", "x"), ("x", "y"), ("y", "x"), ("y", "x*z"), ("z", "x*y"), ("z", "z")}
    assert terms(discover(data, degree=3)).keys() == true
    with without("lower_degree"):
        assert terms(discover(data, degree=3)).keys() != true


def test_two_shapes_enter_together_where_neither_helps_alone():
    """Gravity, and the centrifugal force that nearly cancels it."""
    data = runs(lambda _, s: [s[1], 1 / s[0] ** 3 - 1 / s[0] ** 2], [[0.7, 0], [1, 0.5], [1.8, -0.1]], 20, ["r", "v"])
    found = terms(discover(data))
    assert len(found) == 3 and ("v", "r**(-3)") in found
    with without("pairs"):
        assert len(terms(discover(data))) > 3


def test_each_term_is_weighed_against_the_best_model_that_lacks_it():
    def doubt():
        return 1 - min(term["inclusion"] for term in discover(oscillator(60, noise=0.2), degree=2)["terms"])

    assert 1e-8 < doubt() < 1e-4
    with without("without_each"):
        assert doubt() < 1e-12
