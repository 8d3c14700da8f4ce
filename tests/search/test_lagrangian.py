"""Mechanisms: the equations that follow from a Lagrangian with friction."""

import numpy as np
import pytest
import sympy as sp
from helpers import codes, discover, message, runs, solved, values

import odr_pyomo as odr
from odr_pyomo.search.proposers.lagrangian import proposal
from odr_pyomo.search.proposers.lagrangian.energies import FRICTION, Coordinate, terms_of


def double_pendulum(_, s):
    a, b, v, w = s
    mass = [[1, 0.35 * np.cos(a - b)], [0.35 * np.cos(a - b), 0.3]]
    forces = [-0.35 * w**2 * np.sin(a - b) - 9 * np.sin(a) - 0.1 * v, 0.35 * v**2 * np.sin(a - b) - 3.5 * np.sin(b)]
    return [v, w, *np.linalg.solve(mass, forces)]


def swings(size=1.0, noise=0.01):
    starts = size * np.array([[1.2, -0.5, 0, 0], [0.4, 1.8, 1, 0]])
    return runs(double_pendulum, starts, 4, ["a", "b", "v", "w"], count=130, noise=noise)


def angles_alone(data, unit=1.0, pace=1.0):
    return [odr.Trajectory(pace * run.t, unit * run.x[:, :2], ["a", "b"]) for run in data]


@pytest.fixture(scope="module")
def found():
    return odr.discover(angles_alone(swings()), order=2, angles=["a", "b"], solver="embedded")


def test_each_term_adds_what_euler_and_lagrange_say():
    (x, y, v, w, p, q, u), rng = sp.symbols("x y v w p q u"), np.random.default_rng(0)
    at = dict(zip((x, y, v, w, p, q, u), rng.uniform(0.3, 2, 7), strict=True))
    coordinates = [Coordinate(x, v, sp.S.One, None, False), Coordinate(y, w, sp.S.One, y, True)]
    for term in (term for term in terms_of(coordinates, [u]) if term.letter != FRICTION):
        for i, (position, velocity) in enumerate([(x, v), (y, w)]):
            momentum = term.formula.diff(velocity)
            change = sum(momentum.diff(state) * rate for state, rate in [(x, v), (y, w), (v, p), (w, q)])
            ours = term.force.get(i, 0) + term.mass.get((i, 0), 0) * p + term.mass.get((i, 1), 0) * q
            assert float((change - term.formula.diff(position) - ours).subs(at)) == pytest.approx(0, abs=1e-12)


def test_a_double_pendulum_reads_as_in_a_textbook(found):
    assert "M2*b''*cos(a - b) + a'' = -C1*a' - K1*sin(a) - M2*b'**2*sin(a - b)\n" in str(found)
    assert "M1*b'' + M2*a''*cos(a - b) = -K2*sin(b) + M2*a'**2*sin(a - b)\n" in str(found)
    assert values(found.to_dict()) == pytest.approx({"M1": 0.3, "M2": 0.35, "K1": 9, "K2": 3.5, "C1": 0.1}, rel=0.03)
    assert not codes(found.to_dict())


def test_a_mechanism_is_saved_typeset_and_run(found, tmp_path):
    found.save(tmp_path / "pendulum.odr")
    again = odr.load(tmp_path / "pendulum.odr")
    assert str(again) == str(found) and "ddot" not in again.to_latex() and "M_{2}" in again.to_latex()
    new = angles_alone(runs(double_pendulum, [[-0.8, 0.6, 0, 0]], 2, ["a", "b", "v", "w"], noise=0))[0]
    assert np.abs(solved(again.to_function(), [-0.8, 0, 0.6, 0], new.t)[:, ::2] - new.x).max() < 0.03


def test_degrees_and_milliseconds_give_the_same_mechanism(found):
    other = values(discover(angles_alone(swings(), 180 / np.pi, 1000), order=2, angles={"a": 360, "b": 360}))
    factors = {"M": 1, "C": 1e-3, "K": 1e-6 * (180 / np.pi) ** 2}
    assert other == pytest.approx(
        {name: value * factors[name[0]] for name, value in values(found.to_dict()).items()}, rel=2e-3
    )


def test_velocities_may_be_measured_and_in_units_of_their_own():
    data = [odr.Trajectory(run.t, run.x * [1, 1, 1, 60], run.names) for run in swings()]
    result = values(discover(data, angles=["a", "b"]))
    assert result["R_b"] == pytest.approx(1 / 60, rel=0.01) and len(result) == 6
    assert (result["M1"] * 60**2, result["M2"] * 60, result["K1"]) == pytest.approx((0.3, 0.35, 9), rel=0.02)


def test_small_swings_leave_the_terms_in_doubt():
    result = discover(angles_alone(swings(0.3, noise=0.03)), order=2)
    assert "**2/2 does about as well as -cos(" in message(result, "ambiguous_model")


def test_a_restoring_force_does_not_pass_for_a_velocity(monkeypatch):
    """In v' = −k·x the velocity's rate is a multiple of the position, as exactly as x' is one of v."""

    def slope(_, s):
        return [-2 * s[2], -3 * s[3], s[0], s[1]]

    pairs, velocities = [], proposal._velocities
    monkeypatch.setattr(proposal, "_velocities", lambda stage: pairs.append(found := velocities(stage)) or found)
    discover(runs(slope, [[1, 0, 0, 1]], 15, ["v", "w", "a", "b"]))
    assert {d: e for d, (e, _) in pairs[0].items()} == {2: 0, 3: 1}


def test_a_law_of_the_library_sets_off_no_screen(monkeypatch):
    def slope(_, s):
        return [s[2], s[3], -2 * s[0] + s[1], -3 * s[1] + s[0] - 0.2 * s[3]]

    monkeypatch.setattr(proposal, "Screen", lambda *_: pytest.fail("it screened"))
    assert not values(discover(angles_alone(runs(slope, [[1, 0, 0, 1]], 15, ["a", "b", "v", "w"])), order=2))


def test_oscillators_that_are_no_mechanism_keep_their_terms():
    def slope(_, s):
        return [s[2], s[3], -s[0] + 0.4 * s[2] * s[3], -3 * s[1] + s[0] - 0.3 * s[2] ** 2]

    result = discover(angles_alone(runs(slope, [[1, 0, 0, 1], [0, 1, -1, 0]], 10, ["a", "b", "v", "w"])), order=2)
    assert not values(result) and len(result["terms"]) == 5
