"""Typed in as printed, a model runs as the fitted one does, and it has no more digits than that takes."""

import re

import numpy as np
import pandas as pd
import pytest
import typed_in
from by_hand import integrated
from helpers import lorenz, noisy, solved, starts

import odr_pyomo as odr
from odr_pyomo.results.digits import Rounded, in_full, plus_minus, time_text

T = np.linspace(0, 8, 80)


def forms(result):
    return {
        "text": typed_in.from_text(result),
        "LaTeX": typed_in.from_latex(result.to_latex()),
        "bare LaTeX": typed_in.from_latex(result.to_latex(errors=False)),
        "notebook": typed_in.from_mathml(result._repr_html_()),
    }


def miss(result, lines, start=None):
    """The rms distance of the first state from its course under the equations in full."""
    states = result.denoised()
    with np.errstate(over="ignore", invalid="ignore"):  # in a step that the integrator then rejects
        full = solved(result.to_function(), states.x[0], states.t, states.t[0])[:, 0]
    typed = integrated(
        typed_in.model_of(lines, ()), start or dict(zip(states.names, states.x[0], strict=True)), states.t, {}
    )
    return np.sqrt(np.mean((typed[states.names[0]] - full) ** 2))


def assert_reproduced(result, share=0.3):
    noise = next(iter(result.noise.values()))
    for form, lines in forms(result).items():
        assert miss(result, lines) < share * noise, form


def test_coefficients_that_nearly_cancel_get_the_digits_that_their_difference_needs():
    """Over 30 < x < 34, x' = 0.02·x·(x − 29.9)·(35 − x) is a small difference of three large terms."""
    data = noisy(lambda _, x: 0.02 * x * (x - 29.9) * (35 - x), [30], T / 4, "x", 0.01)
    parameters = starts(a=-21, b=1.3, c=-0.02)
    result = odr.fit(data, equations={"x": "a*x + b*x**2 + c*x**3"}, parameters=parameters, solver="embedded")
    assert_reproduced(result)
    usual = [f"{name} = {plus_minus(own['value'], own['std'])}" for name, own in result.to_dict()["parameters"].items()]
    assert (
        miss(result, ["x' = a*x + b*x**2 + c*x**3", *(line.split(" ±")[0] for line in usual)]) > 3 * result.noise["x"]
    )


def test_a_rate_inside_a_chosen_exponential_has_its_digits():
    data = noisy(lambda _, h: 2e-6 * np.exp(0.3468 * h) - 24, [46.8], T / 4, "h", 0.01)
    terms = {"terms": ["1", "exp(a*h)"], "parameters": starts(a=0.35), "require": {"h": ["1", "exp(a*h)"]}}
    result = odr.discover(data, **terms, solver="embedded")
    assert re.search(r"exp\(0\.3\d\d+\*h\)", str(result))
    assert_reproduced(result)


@pytest.mark.slow
@pytest.mark.parametrize("ball", ["tennisball", "volleyball", "greenbasketball"])
def test_a_falling_ball(shared_data, ball):
    frame = pd.read_csv(shared_data / "records" / "balls.csv").query("ball == @ball and drop == 1")
    result = odr.discover(odr.Trajectory(frame.t, frame.h, ["h"]), order=1, solver="embedded")
    for form, lines in forms(result).items():
        assert miss(result, lines) < max(0.5 * result.noise["h"], 0.04 * result.free_run["h"]["rmse"]), form


def test_a_constant_within_its_error_is_shown_where_the_model_needs_it():
    """Near an unstable rest, the course hangs on where that rest lies."""
    data = noisy(lambda _, x: 0.9 * (x - 293), [293.02], T * 0.75, "T", 0.01)
    result = odr.discover(data, terms=["1", "T"], solver="embedded")
    (line,) = (line for line in typed_in.from_text(result) if line.startswith("T' ="))
    without = re.sub(r"= -?\([^)]*\) ", "= ", line)
    assert "(T - 293" in line and miss(result, [without]) > result.noise["T"]
    assert_reproduced(result)


def test_a_parameter_that_the_data_do_not_fix_has_the_value_that_was_used():
    data = noisy(lambda _, x: -0.6 * x, [2], T, "x", 0.002)
    result = odr.fit(data, equations={"x": "-a*b*x"}, parameters=starts(a=1.2345678, b=0.7), solver="embedded")
    assert "a = not identifiable (taken as " in str(result)
    assert_reproduced(result)


def test_the_first_states_have_the_digits_that_their_course_needs():
    data = noisy(lambda _, s: [s[1], s[0]], [1, -0.99987], T, ["x", "y"], 0.02)
    result = odr.fit(data, equations={"x": "y", "y": "x"}, solver="embedded")
    shown = dict(re.findall(r"([xy]) (\S+) ±", re.search(r"Initial:.*", str(result))[0]))
    start = {name: float(value) for name, value in shown.items()}
    assert miss(result, ["x' = y", "y' = x"], start) < 0.3 * result.noise["x"]


@pytest.mark.slow
def test_chaos_adds_no_digit():
    result = odr.discover(lorenz(count=700, noise=0.2), degree=2, solver="embedded")
    assert result.free_run["x"]["limit"] is None
    for entry in result.estimates.query("kind != 'noise'").itertuples():
        assert plus_minus(abs(entry.value), entry.std) in str(result)


def test_a_negative_term_is_no_subtraction_and_two_numbers_do_not_run_together():
    data = noisy(lambda _, x: -x * 0.8**x - 0.3 * x, [5], T, "x", 0.001)
    terms = ["x*K**x", "-x"]
    result = odr.discover(data, terms=terms, parameters=starts(K=0.7), require={"x": terms}, solver="embedded")
    assert_reproduced(result)
    assert re.search(r"\d \\times \{0\.[78]\d*\}\^\{x\}", result.to_latex(errors=False))


def test_a_printed_exponential_far_from_zero_reads_back():
    data = noisy(lambda _, p: 2 / (1 + np.exp(1.2 * (p - 101326.3))), [101320], T, "p", 0.002)
    result = odr.fit(data, equations={"p": "2/(1 + exp(1.2*(p - 101326.3)))"}, solver="embedded")
    assert result.free_run["p"]["rmse"] < 0.003 * data.x.std()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (plus_minus(-10.0312, 0.123), "-10.03 ± 0.12"),
        (plus_minus(1.2341e-7, 2.3e-9), "1.234e-7 ± 0.023e-7"),
        (plus_minus(1700000012.3456, 0.0012), "1700000012.3456 ± 0.0012"),
        (plus_minus(0.25, 0), "0.25 (at its constraint)"),
        (str(Rounded.to_error(0.290253, 0.1).within(1e-5)), "0.29025 ± 0.10"),
        (in_full(0.1 + 0.2), "0.3"),
        (in_full(1700000000.123456), "1700000000.123456"),
        (time_text(1700000012.34567, 20), "1700000012.346"),
    ],
)
def test_numbers_as_text(text, expected):
    assert text == expected
