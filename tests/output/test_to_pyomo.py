"""A result as a Pyomo.DAE model, against closed forms and SciPy's integrators."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solved
from pyomo.dae import ContinuousSet, DerivativeVar, Simulator
from scipy.integrate import solve_ivp

import odr_pyomo as odr

pytestmark = pytest.mark.solver("ipopt")
T = np.linspace(0, 10, 81)
U = np.sin(T) + 1


def record(slope, start, names, inputs=None, noise=0.01, seed=0):
    states = solved(slope, start, T)
    values = states + noise * np.random.default_rng(seed).normal(size=states.shape)
    return odr.Trajectory(T, np.column_stack([values, *(inputs or {}).values()]), [*names, *(inputs or {})])


@cache
def lag():
    """x' = −0.5x + 2u, discovered."""
    data = record(lambda t, x: -0.5 * x + 2 * (np.sin(t) + 1), [0.0], ["x"], {"u": U})
    return odr.discover(data, inputs=["u"], degree=1, solver="embedded")


def rates():
    found = {term["term"]: term["coefficient"] for term in lag().to_dict()["terms"]}
    assert set(found) == {"x", "u"}
    return found["x"], found["u"]


def known(formula, start=1.0, slope=None, **more):
    """A result for x' = formula, whose numbers are all given."""
    data = record(slope or (lambda t, x: np.cos(t) + 0 * x), [start], ["x"], noise=0.01)
    return odr.fit(data, equations={"x": formula}, noise=0.01, dynamics_std=10.0, solver="embedded", **more)


def simulated(m, method="dae.collocation", solver="ipopt", **mesh):
    mesh = mesh or {"nfe": 20, "ncp": 3}
    if method:
        pyo.TransformationFactory(method).apply_to(m, **mesh)
    if not list(m.component_objects(pyo.Objective)):
        m.nothing = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return m


def path(m, name="x"):
    time = list(m.state.index_set().subsets())[-1]
    return np.array(list(time)), np.array([m.state[name, t].value for t in time])


def test_the_model_has_the_pinned_parts_and_no_more():
    m = lag().to_pyomo(time=(0, 10))
    assert isinstance(m.time, ContinuousSet) and list(m.time) == [0, 10] and not m.time.get_discretization_info()
    assert isinstance(m.derivative, DerivativeVar) and not list(m.component_objects(pyo.Objective))
    m.state["x", 0].fix(3)
    m.input["u", 0].fix(2)
    m.coefficient["x", "x"] = -1.0
    assert pyo.value(m.output["x", 0]) == 3
    assert pyo.value(m.dynamics["x", 0].body) == pytest.approx(-(-3 + 2 * rates()[1]))


@pytest.mark.parametrize(
    ("scheme", "mesh", "accuracy"),
    [
        ("dae.collocation", {"nfe": 10, "ncp": 3}, 1e-3),
        ("dae.collocation", {"nfe": 10, "ncp": 3, "scheme": "LAGRANGE-LEGENDRE"}, 2e-3),
        ("dae.finite_difference", {"nfe": 400}, 2e-2),
    ],
)
def test_each_of_pyomos_discretisers_gives_the_step_response(scheme, mesh, accuracy):
    m = lag().to_pyomo(time=(0, 10), inputs={"u": 1.0}).clone()
    m.state["x", 0].fix(0)
    (t, x), (a, b) = path(simulated(m, scheme, **mesh)), rates()
    np.testing.assert_allclose(x, b / a * np.expm1(a * t), atol=accuracy)


def test_an_optimal_input_is_that_of_the_closed_form(solver):
    """The least ∫u² that takes x from 0 to 1."""
    if solver == "embedded":
        pytest.skip("the embedded solver fits data only")
    m = lag().to_pyomo(time=(0, 2))
    m.cost = pyo.Var(m.time, initialize=0)
    m.spending = DerivativeVar(m.cost)
    m.effort = pyo.Constraint(m.time, rule=lambda m, t: m.spending[t] == m.input["u", t] ** 2)
    m.least = pyo.Objective(expr=m.cost[2])
    for variable, value in ((m.state["x", 0], 0), (m.state["x", 2], 1), (m.cost[0], 0)):
        variable.fix(value)
    a, b = rates()
    simulated(m, solver=solver if solver != "pounce" else "asl:pounce")
    assert m.cost[2].value == pytest.approx(2 * a / (b**2 * np.expm1(4 * a)), rel=1e-4)


def test_the_equations_join_a_model_of_the_users_own():
    m = pyo.ConcreteModel()
    m.t, m.plant, m.second = ContinuousSet(bounds=(0, 30)), pyo.Block(), pyo.Block()
    assert lag().to_pyomo(m.t, block=m.plant, inputs={"u": 1}) is m.plant
    lag().to_pyomo(m.t, block=m.second)
    m.series = pyo.Constraint(m.t, rule=lambda m, t: m.second.input["u", t] == m.plant.output["x", t])
    m.plant.state["x", 0].fix(0), m.second.state["x", 0].fix(0)
    a, b = rates()
    assert simulated(m).second.state["x", 30].value == pytest.approx((b / a) ** 2, rel=1e-4)
    with pytest.raises(odr.InputError, match="must not be discretised yet"):
        lag().to_pyomo(m.t, block=pyo.ConcreteModel())
    with pytest.raises(odr.InputError, match="already has states"):
        lag().to_pyomo(m.t, block=m.plant)


def test_observations_parameters_and_bounds_carry_over():
    x = 2 * np.exp(-0.4 * T)
    data = odr.Trajectory(T, 3 * x**2 + 0.01 * np.random.default_rng(0).normal(size=len(T)), ["seen"])
    declared = {"hidden": ["x"], "equations": {"x": "-k*x"}, "observations": {"seen": "gain*x**2"}}
    parameters = {"k": {"start": 0.3}, "gain": {"start": 2.0}}
    m = odr.fit(
        data, **declared, parameters=parameters, initial={"x": 2}, nonnegative=["x"], solver="embedded"
    ).to_pyomo()
    m.state["x", 0].fix(1)
    assert (m.parameter["k"].value, m.state["x", 10].bounds) == (pytest.approx(0.4, abs=0.01), (0, None))
    m.parameter["k"], m.parameter["gain"] = 0.1, 5
    assert pyo.value(simulated(m).output["seen", 10]) == pytest.approx(5 * np.exp(-2), rel=1e-5)


def test_scenarios_share_the_input_and_have_the_spread_of_the_posterior():
    m = lag().to_pyomo(time=(0, 5), scenarios=300, seed=1)
    draws = [[b.coefficient["x", term].value for term in ("x", "u")] for b in m.scenario.values()]
    np.testing.assert_allclose(np.cov(np.transpose(draws)), lag()._analysis.findings.covariance, rtol=0.25)
    m = lag().to_pyomo(time=(0, 5), scenarios=4, inputs={"u": 1})
    m.state["x", 0].fix(0)
    for b in simulated(m).scenario.values():
        a, gain = b.coefficient["x", "x"].value, b.coefficient["x", "u"].value
        assert pyo.value(b.output["x", 5]) == pytest.approx(gain / a * np.expm1(5 * a), rel=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "abs(x - 1)",
        "sign(x - 1)",
        "max(x, 1, 2*x - 2)",
        "min(x, 1)",
        "clip(x, 0.5, 1.5)",
        "step(1 - x)",
        "where(0.5 < x <= 1.5, x, -x)",
        "where(x < 0.5 or x >= 1.5, 2, 0)",
        "sqrt(max(x - 1, 0))",
    ],
)
def test_a_kink_is_smooth_within_its_stated_width_and_itself_outside(formula):
    result = known(formula)
    m, exact = result.to_pyomo(smoothing=1e-4), result.to_function()

    def rate(x):
        m.state["x", 0].set_value(x)
        return pyo.value(m.rhs["x", 0])

    width = min(pyo.value(m.kink_width[g]) for g in m.kinks)
    assert 1e-5 < width < 1e-3
    for x in (0.1, 0.8, 1.3, 2.5):
        assert rate(x) == pytest.approx(exact(0, [x])[0], abs=2e-4)
    for x in (0.5, 1.0, 1.5, 2.0):
        left, middle, right = (rate(x + k * width / 1000) for k in (-1, 0, 1))
        assert abs(left - 2 * middle + right) < 1e-2 * max(abs(right - left), width / 1000)
    assert not result.to_pyomo(smoothing=0).kinks


def test_a_short_pulse_in_time_is_exact():
    m = known("100*step(t - 3.3)*step(3.31 - t)").to_pyomo(time=(0, 10))
    m.state["x", 0].fix(0)
    assert not m.kinks and simulated(m, nfe=5, ncp=2).state["x", 10].value == pytest.approx(1.0, rel=1e-9)


def test_a_delay_gives_the_method_of_steps():
    """x' = −x(t − 1) from a history of one is 1 − t + (t − 1)²/2 − (t − 2)³/6 on [2, 3]."""
    m = known("-delay(x, 1)").to_pyomo(time=(0, 3))
    m.state["x", 0].fix(1)
    assert simulated(m.clone(), nfe=31, ncp=3).state["x", 3].value == pytest.approx(-1 / 6, abs=1e-3)
    m.state["x", 0].fix(5)
    assert simulated(m, nfe=31, ncp=3).state["x", 3].value == pytest.approx(-5 / 6, abs=5e-3)
    m.history["x"] = 0  # then x stays at 5 for one lag, and the same course follows
    assert simulated(m, None).state["x", 3].value == pytest.approx(-5 / 2, abs=2e-2)
    with pytest.raises(odr.InputError, match=r"delay\(x, 1\)"):
        known("-delay(x, 1)").to_function()(0, [m.state["x", 0]])


@pytest.mark.parametrize(
    ("scheme", "mesh"),
    [
        ("dae.collocation", {"nfe": 20, "ncp": 3}),
        ("dae.collocation", {"nfe": 20, "ncp": 3, "scheme": "LAGRANGE-LEGENDRE"}),
        ("dae.finite_difference", {"nfe": 20}),
        ("dae.finite_difference", {"nfe": 20, "scheme": "FORWARD"}),
    ],
)
def test_a_dead_time_leaves_the_elements_even_and_keeps_each_jump(scheme, mesh):
    """x' = u(t − 1.3), where u is 1 before the start, 3 up to time 4, and then 0."""
    data = record(lambda t, x: 1 + 0 * x, [0.0], ["x"], {"u": np.where(T < 9.5, 1.0, 2.0)})
    m = odr.fit(data, inputs=["u"], equations={"x": "delay(u, 1.3)"}, solver="embedded").to_pyomo(time=(0, 10))
    m.state["x", 0].fix(0)
    pyo.TransformationFactory(scheme).apply_to(m, **mesh)
    for t in m.time:
        m.input["u", t].fix(3 * (t < 4 if mesh.get("scheme") == "FORWARD" else t <= 4))
    edges = np.array(simulated(m, None).time.get_finite_elements())
    np.testing.assert_allclose(edges, np.linspace(0, 10, 21))
    expected = np.minimum(edges, 1.3) + 3 * np.clip(edges - 1.3, 0, 4)
    np.testing.assert_allclose([m.state["x", t].value for t in edges], expected, atol=1e-7)


def test_a_scenario_with_its_own_start_has_its_own_history():
    m = known("-delay(x, 1)").to_pyomo(time=(0, 1), scenarios=1)
    m.scenario[1].same_start.deactivate()
    m.state["x", 0].fix(1), m.scenario[1].state["x", 0].fix(4)
    assert simulated(m).scenario[1].state["x", 0.5].value == pytest.approx(2)


@cache
def scaled(unit, origin=0.0, size=1.0):
    """x' = k·(u − x), with a time constant of two units."""
    data = record(lambda t, x: (np.sin(t) + 1 - x) / 2, [0.0], ["x"], {"u": U})
    data = odr.Trajectory(origin + unit * T, size * data.x, data.names)
    equations, parameters = {"x": "k*(u - x)"}, {"k": {"start": 0.5 / unit}}
    return odr.fit(data, inputs=["u"], equations=equations, parameters=parameters, solver="embedded")


@pytest.mark.parametrize(
    ("unit", "origin", "size"),
    [(1e-4, 0, 1), (1e-6, 0, 1), (1e-13, 0, 1), (1e11, 0, 1), (0.01, 1.7e9, 1), (1e-6, 100, 1), (1, 0, 1e-10)],
)
@pytest.mark.parametrize(
    ("scheme", "mesh", "accuracy"),
    [("dae.collocation", {"nfe": 30, "ncp": 3}, 1e-5), ("dae.finite_difference", {"nfe": 300}, 1e-2)],
)
def test_a_decay_is_right_at_any_scale(unit, origin, size, scheme, mesh, accuracy):
    result = scaled(unit, origin, size)
    m = result.to_pyomo(inputs={"u": 0}).clone()
    m.state["x", origin].fix(3 * size)
    t, x = path(simulated(m, scheme, **mesh))
    np.testing.assert_allclose(x / size, 3 * np.exp(-result.parameters["k"] * (t - origin)), atol=accuracy)
    np.testing.assert_allclose(np.diff(m.time.get_finite_elements()), 10 * unit / mesh["nfe"], rtol=1e-3)
    assert m.derivative["x", t[-1]].value == pytest.approx(-result.parameters["k"] * x[-1], rel=1e-6, abs=0)


def test_a_control_problem_on_the_users_own_microseconds():
    """One input for each element, the greatest that keeps x below one."""
    m, k = pyo.ConcreteModel(), scaled(1e-6).parameters["k"]
    m.t = ContinuousSet(bounds=(0, 4e-6))
    scaled(1e-6).to_pyomo(m.t, block=m)
    m.state["x", 0].fix(0)
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=10, ncp=3)
    collocation.reduce_collocation_points(m, var=m.input, ncp=1, contset=m.t)
    m.input.setlb(0), m.input.setub(10), m.state.setub(1)
    m.most = pyo.Objective(expr=sum(m.state["x", t] for t in m.t), sense=pyo.maximize)
    assert simulated(m, None).input["u", 4e-7].value == pytest.approx(-1 / np.expm1(-4e-7 * k), rel=1e-4)
    assert m.input["u", 1.2e-6].value == pytest.approx(1, rel=1e-4) and round(m.t.last(), 3) == 0


def test_a_pulse_far_briefer_than_the_time_is_exact():
    m = known("1e7*step(t - 3)*step(3.0000001 - t)").to_pyomo(time=(0, 10))
    m.state["x", 0].fix(0)
    assert simulated(m, nfe=5, ncp=3).state["x", 10].value == pytest.approx(1.0, rel=1e-6)


def test_switches_join_the_users_own_set_and_what_it_indexes():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.copy = pyo.Var(m.t)
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.copy[t] == t)
    known("step(sin(t))").to_pyomo(m.t, block=m)
    m.state["x", 0].fix(0)
    assert simulated(m, nfe=4, ncp=2).state["x", 10].value == pytest.approx(2 * np.pi)
    assert m.t.get_finite_elements() == pytest.approx([0, np.pi, 2 * np.pi, 3 * np.pi, 10]) and len(m.same) == 9


def test_a_mesh_that_cannot_be_held_is_refused():
    with pytest.raises(odr.InputError, match=r"Floats cannot hold a mesh from time 1700000000 to 1700000000\.0001"):
        lag().to_pyomo(time=(1.7e9, 1.7e9 + 1e-4))
    m = lag().to_pyomo(time=(0, 10))
    m.time.add(1e-7)
    with pytest.raises(odr.InputError, match="too short for Pyomo"):
        simulated(m)


def test_pyomos_simulator_takes_a_profile_and_starts_a_solve():
    m, (a, b) = lag().to_pyomo(time=(0, 4)), rates()
    m.state["x", 0].fix(0)
    m.profile = pyo.Suffix()
    m.profile[m.input] = {0: 1, 2: 0}
    simulator = Simulator(m)
    t, x = simulator.simulate(numpoints=41, integrator="dopri5", varying_inputs=m.profile)
    expected = b / a * np.expm1(a * np.minimum(t, 2)) * np.exp(a * np.maximum(t - 2, 0))
    np.testing.assert_allclose(x[:, 0], expected, atol=1e-4)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4)
    simulator.initialize_model()
    assert m.state["x", 3].value == pytest.approx(expected[30], abs=1e-4)


def test_pyomos_simulator_is_refused_two_free_inputs():
    data = record(lambda t, x: np.sin(t) + 1 + t - x, [0.0], ["x"], {"u": U, "v": T})
    result = odr.fit(data, inputs=["u", "v"], equations={"x": "u + v - x"}, solver="embedded")
    with pytest.raises(odr.InputError, match="u, v are free"):
        Simulator(result.to_pyomo())
    m = result.to_pyomo(inputs={"u": "2*t", "v": lambda t: 2 + 0 * t})
    m.state["x", 0].fix(0)
    assert Simulator(m).simulate()[1][-1] == pytest.approx([20], rel=1e-5)


def test_an_event_is_refused_by_name_only_within_the_time():
    result = known("-x", events=[{"time": 4, "add": {"x": 1}}])
    with pytest.raises(odr.InputError, match="An event changes x at time 4"):
        result.to_pyomo(time=(0, 10))
    assert list(result.to_pyomo(time=(4, 10)).time) == [4, 10]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"time": 10}, "first and a later last"),
        ({"time": (5, 1)}, "first and a later last"),
        ({"time": (0, np.inf)}, "time"),
        ({"inputs": {"v": 1}}, "Unknown input 'v'"),
        ({"inputs": {"u": ([0, 1], [1, 2])}}, "known from time 0 to 1"),
        ({"block": "mine"}, "must be a ConcreteModel"),
        ({"smoothing": -1}, "smoothing"),
        ({"scenarios": 1.5}, "scenarios"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises(odr.InputError, match=words):
        lag().to_pyomo(**keywords)


def test_the_function_takes_pyomos_variables():
    m, (a, b) = pyo.ConcreteModel(), rates()
    m.t = ContinuousSet(bounds=(0, 4))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx, f = DerivativeVar(m.x), lag().to_function(inputs={"u": m.u})
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == f(t, [m.x[t]])[0])
    m.control = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == -m.x[t])
    m.x[0].fix(1)
    assert simulated(m).x[4].value == pytest.approx(np.exp(4 * (a - b)), rel=1e-3)
    recorded = lag().to_function()
    assert pyo.value(recorded(2.0, [m.x[0]])[0]) == pytest.approx(recorded(2.0, [1.0])[0])
    assert solve_ivp(recorded, (0, 1), [0.0]).success
    with pytest.raises(odr.InputError, match="for each of x"):
        recorded(2.0, [m.x[0], m.x[4]])


def test_an_estimated_switching_time_stays_a_parameter():
    data = record(lambda t, x: 1.0 * (t < 6.3) + 0 * x, [0.0], ["x"])
    switch = {"equations": {"x": "where(t < ts, 1, 0)"}, "parameters": {"ts": {"start": 6.0}}}
    m = odr.fit(data, **switch, solver="embedded").to_pyomo()
    m.state["x", 0].fix(0)
    assert simulated(m).state["x", 10].value == pytest.approx(m.parameter["ts"].value, rel=1e-8)
    m.parameter["ts"] = 20
    assert simulated(m, None).state["x", 10].value == pytest.approx(10)


def test_a_map_takes_its_own_steps():
    x = 2 + 3 * 0.8 ** np.arange(30) + 0.001 * np.random.default_rng(0).normal(size=30)
    data = odr.Trajectory(0.5 * np.arange(30), x, ["x"])
    result = odr.fit(
        data, equations={"x": "a*x + 0.4"}, parameters={"a": {"start": 0.7}}, discrete=True, solver="embedded"
    )
    m = result.to_pyomo(time=(0, 2))
    m.state["x", 0].fix(3)
    times, states = path(simulated(m, None))
    assert times.tolist() == [0, 0.5, 1, 1.5, 2] and states == pytest.approx(2 + 0.8 ** np.arange(5), abs=2e-3)
    with pytest.raises(odr.InputError, match=r"whole steps of 0\.5"):
        result.to_pyomo(time=(0, 1.2))


def test_friction_sticks_in_the_export():
    """A block that is pushed off at a speed of 2 slows by 1 a second, and stops for good after 2 metres."""
    data = odr.Trajectory(T, 2 - np.maximum(2 - T, 0) ** 2 / 2 + 0.01 * np.cos(40 * T), ["x"])
    declared = {"equations": {"x": "0.5 - friction(x_dot, 0.5, 1.5)"}, "order": 2}
    m = odr.fit(data, **declared, noise=0.01, dynamics_std=10.0, solver="embedded").to_pyomo(time=(0, 6))
    m.state["x", 0].fix(0)
    m.state["x_dot", 0].fix(2)
    t, x = path(simulated(m, nfe=60, ncp=3))
    np.testing.assert_allclose(x, 2 - np.maximum(2 - t, 0) ** 2 / 2, atol=0.01)
