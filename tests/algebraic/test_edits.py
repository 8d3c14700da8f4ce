"""Editing the Pyomo model: by hand with a solver of the user's own, and through `edit` for a whole search."""

import traceback
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import NOISE, TERMS, TRUTH, by_hand, case, fitted, noisy_lorenz, noisy_prey, solved
from dense import Dense

import odr_pyomo as odr
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.search.reporting import assess
from odr_pyomo.search.terms.landscape import Landscape

pytestmark = pytest.mark.solver("ipopt")

RUN = noisy_prey(40, until=9.0)
#: With every σ given, two searches can be compared to many digits.
SIGMAS = {"noise": NOISE, "dynamics_std": np.full((39, 2), 0.03), "coefficient_std": 3.0}
TIE = "coefficient[x, x] == -coefficient[x, x*y]"


def tie(model):
    model.tie = pyo.Constraint(expr=model.coefficient["x", "x"] == -model.coefficient["x", "x*y"])


def discover(**keywords):
    return odr.discover(RUN, terms=TERMS, **{**SIGMAS, **keywords})


def coefficients(result):
    return {(term["state"], term["term"]): term["coefficient"] for term in result.to_dict()["terms"]}


def evidence(result):
    return result.to_dict()["neg_log_evidence"]


@cache
def plain():
    return discover(solver="embedded")


def resolved(model, solver="ipopt"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model, options={"bound_relax_factor": 0}))
    return model


def by_own_hand(edit, name="plain"):
    model = Workspace().solved(solved(name).problem, solved(name).point)
    edit(model)
    return resolved(model)


def assert_same(result, expected, accuracy=1e-5):
    assert coefficients(result) == pytest.approx(coefficients(expected), rel=accuracy)
    assert evidence(result) == pytest.approx(evidence(expected), abs=100 * accuracy)
    errors = [[term["std"] for term in r.to_dict()["terms"]] for r in (result, expected)]
    np.testing.assert_allclose(*errors, rtol=100 * accuracy, atol=1e-9)


def test_a_tie_as_an_edit_gives_the_search_of_the_tie_in_a_model_file(tmp_path):
    def antisymmetric(model):
        model.tie = pyo.Constraint(expr=model.coefficient["x", "x"] == -model.coefficient["x", "y"])

    run = noisy_lorenz(200, noise=0.02)
    np.savetxt(tmp_path / "data.csv", np.column_stack([run.t, run.x]), delimiter=",", header="t,x,y,z", comments="")
    (tmp_path / "tied.toml").write_text(
        '[data]\nfiles = ["data.csv"]\n[library]\ndegree = 2\n'
        '[constraints]\nrelations = ["coefficient[x, x] == -coefficient[x, y]"]\n'
    )
    edited, declared = odr.discover(run, degree=2, edit=antisymmetric), odr.discover(tmp_path / "tied.toml")
    found = coefficients(edited)
    assert len(found) == 7
    assert found["x", "x"] == pytest.approx(-found["x", "y"], rel=1e-12)
    # Each search estimates the noise for itself, and stops within a tolerance.
    assert found == pytest.approx(coefficients(declared), rel=1e-3)
    assert evidence(edited) == pytest.approx(evidence(declared), abs=0.05)
    assert odr.evidence(edited.model) == pytest.approx(evidence(edited), abs=1e-6)


def test_a_tie_has_one_answer_however_it_is_made():
    def through_a_variable(model):
        model.rate = pyo.Var()
        model.growth = pyo.Constraint(expr=model.coefficient["x", "x"] == model.rate)
        model.loss = pyo.Constraint(expr=model.coefficient["x", "x*y"] == -model.rate)

    declared, clone = discover(relations=[TIE]), plain().model.clone()
    tie(clone)
    assert_same(odr.from_model(resolved(clone)), declared)
    assert_same(discover(edit=tie), declared)
    shared = discover(edit=through_a_variable)
    assert_same(shared, declared)
    assert shared.model.rate.value == pytest.approx(coefficients(declared)["x", "x"])
    assert odr.evidence(plain().model) == pytest.approx(evidence(plain()), abs=1e-6), "the clone is independent"


def test_a_fixed_coefficient_has_the_evidence_of_a_known_term():
    fixed = discover(edit=lambda model: model.coefficient["x", "x"].fix(1.02))
    known = discover(equations={"x": "1.02*x + ..."}, exclude={"x": ["x"]})
    assert coefficients(fixed) == pytest.approx({("x", "x"): 1.02, **coefficients(known)}, rel=1e-5)
    assert evidence(fixed) == pytest.approx(evidence(known), abs=1e-4)
    assert fixed.why("x", "x")["note"] == "The edit fixes this coefficient."


def test_an_edit_can_ban_a_true_term_and_force_a_false_one():
    def edit(model):
        model.coefficient["y", "y"].fix(0)
        model.coefficient["x", "y"].setlb(0.01)

    found = coefficients(discover(edit=edit, dynamics_std=np.full((39, 2), 0.3)))
    assert ("y", "y") not in found
    assert found["x", "y"] >= 0.01


def test_moves_are_ranked_under_the_edit():
    """The closed form for adding a term must see an objective term that only the Pyomo model holds."""

    def reward(model):
        model.objective.expr += ((model.coefficient["x", "y"] - 0.05) / 0.005) ** 2 / 2

    base = fitted(*case("plain"), "ipopt", reward)
    larger = base.active | (np.array(base.problem.system.names) == "coefficient[x, y]")
    best = Landscape(base.problem.system, base.laplace.wider(None)).explore(base.active)[0]
    np.testing.assert_array_equal(best.active, larger)
    assert coefficients(discover(edit=reward))["x", "y"] == pytest.approx(0.05, abs=0.01)


def test_an_objective_term_is_a_measurement_more():
    """A penalty on a state equals a replicate there, less the normalising constant of its density."""

    def penalty(model):
        model.objective.expr += ((model.state["y", 1.5] - 1.4) / NOISE) ** 2 / 2

    run = noisy_prey()
    more = odr.Trajectory([*run.t, 1.5], [*run.x, [np.nan, 1.4]], names=run.names)
    expected = fitted(*by_hand([more])).evidence - np.log(NOISE * np.sqrt(2 * np.pi))
    assert odr.evidence(by_own_hand(penalty)) == pytest.approx(expected, abs=1e-5)


def test_an_added_variable_with_a_prior_is_a_parameter_more():
    def offset(model):
        model.bias = pyo.Var(initialize=0.0)
        errors = [model.state[s, t] + model.bias * int(s == "x") - model.measured[s, t, k] for s, t, k in model.samples]
        model.measurement_loss.expr = sum((error / NOISE) ** 2 for error in errors) / 2
        model.objective.expr += (model.bias / 3) ** 2 / 2

    run = noisy_prey()
    declared = {"hidden": ["x"], "observations": {"seen": "x + bias"}, "parameters": {"bias": {"start": 0.0}}}
    declared["states"] = ["y"]
    problem, start = by_hand([odr.Trajectory(run.t, run.x[:, ::-1], names=["y", "seen"])], [run.x[:, ::-1]], **declared)
    expected = fitted(problem, start)
    model = by_own_hand(offset)
    assert model.bias.value == pytest.approx(expected.point.theta[-1], abs=1e-6)
    assert odr.evidence(model) == pytest.approx(expected.evidence, abs=1e-4)


@pytest.mark.parametrize("kind", ["bound", "constraint", "sum"])
def test_an_active_limit_on_states_matches_dense_algebra(kind):
    def edit(model):
        if kind == "bound":
            model.state["x", 1.0].setub(2.5)
        else:
            total = model.state["x", 1.0] + (model.state["y", 1.0] - 1.1) * int(kind == "sum")
            model.limit = pyo.Constraint(expr=3 * total <= 7.5)

    result, dense = odr.from_model(by_own_hand(edit)), Dense(case("plain")[0])
    row = np.zeros(54)
    row[8:10] = 1, kind == "sum"
    z = dense.minimum(dense.pack(solved("plain").point), lambda z: row @ z - 2.5 - 1.1 * (kind == "sum"))
    expected, covariance = dense.laplace(z, row)
    np.testing.assert_allclose(list(coefficients(result).values()), z[50:], rtol=1e-6)
    np.testing.assert_allclose([term["std"] for term in result.to_dict()["terms"]], covariance.diagonal() ** 0.5, 1e-5)
    assert evidence(result) == pytest.approx(expected, abs=1e-5)


def test_the_full_hessian_holds_the_curvature_of_a_constraint():
    """One nonlinear tie, written two ways. Only the Hessian of the Lagrangian is the same for both."""

    def errors(gap):
        def edit(model):
            model.tie = pyo.Constraint(expr=gap(model.coefficient["x", "x"], model.coefficient["y", "y"]) == 0)

        return odr.from_model(by_own_hand(edit), hessian="full")._analysis.findings.std

    product = errors(lambda a, b: a * b + 0.6)
    np.testing.assert_allclose(errors(lambda a, b: pyo.log(a) + pyo.log(-b / 0.6)), product, rtol=1e-5)
    declared = {
        "equations": {"x": "a*x + c*x*y", "y": "-0.6/a*y + e*x*y"},
        "parameters": {name: {"start": start} for name, start in {"a": 1.0, "c": -1.0, "e": 0.6}.items()},
    }
    substituted = assess(fitted(*by_hand([noisy_prey()], **declared)), True).std
    np.testing.assert_allclose(product[[0, 2, 5]], substituted, rtol=2e-3)


def test_a_state_fixed_by_hand_is_a_known_initial_value():
    model = by_own_hand(lambda model: model.state["x", 0.0].fix(2.0))
    assert odr.evidence(model) == pytest.approx(solved("known start").evidence, abs=1e-5)


def test_a_boundary_condition_under_exact_dynamics_matches_dense_algebra():
    """With the start known the states follow from θ, so the condition is one on θ alone."""

    def edit(model):
        model.end = pyo.Constraint(expr=model.state["x", 6.0] == 1.1)

    problem, start = by_hand([noisy_prey()], dynamics=0.0, initial={"x": 2.0, "y": 0.5})
    solution, dense = fitted(problem, start, "ipopt", edit), Dense(problem)
    z = dense.minimum(dense.pack(solution.point), lambda z: z[46] - 1.1)
    expected, covariance = dense.laplace(z, np.eye(52)[46])
    np.testing.assert_allclose(dense.pack(solution.point), z, atol=1e-7)
    np.testing.assert_allclose(assess(solution, False).covariance, covariance, rtol=1e-3)
    assert solution.evidence == pytest.approx(expected, abs=1e-3)


def test_more_exact_equations_than_unknowns_are_refused():
    def edit(model):
        model.total = pyo.Constraint(model.time, rule=lambda m, t: m.state["x", t] + m.state["y", t] == 3)

    with pytest.raises(odr.InputError, match=r"total\[0.0\].*more equations than there are unknowns"):
        fitted(*case("hard"), "ipopt", edit)


def test_a_term_freed_by_hand_joins_the_result():
    model = plain().model.clone()
    model.coefficient["y", "x"].unfix()
    result = odr.from_model(resolved(model), solver="my ipopt")
    assert_same(result, discover(require={"y": ["x"]}))
    assert result.to_dict()["solver"]["name"] == "my ipopt"


def test_changed_sigmas_are_those_of_the_evidence_and_are_changed_once():
    def double(model):
        for family in (model.measurement_std, model.dynamics_std, model.coefficient_std):
            for entry in family.values():
                entry.value *= 2

    expected = discover(**{key: 2 * value for key, value in SIGMAS.items()})
    result, clone = discover(edit=double), plain().model.clone()
    double(clone)
    for found in (result, odr.from_model(resolved(clone))):
        assert_same(found, expected)
        assert found.to_dict()["noise"] == pytest.approx({"x": 2 * NOISE, "y": 2 * NOISE})
        assert odr.evidence(found.model) == pytest.approx(evidence(expected), abs=1e-4)
        assert found.why("y", "x")["change"] == pytest.approx(expected.why("y", "x")["change"], abs=1e-3)


def test_fit_obeys_an_edit_with_two_runs_and_a_hidden_state():
    def edit(model):
        model.ratio = pyo.Constraint(expr=model.parameter["a"] * model.parameter["d"] == 0.81)
        model.ceiling = pyo.Constraint(model.time, rule=lambda m, run, t: m.state["x", run, t] <= 2.7)

    runs = [noisy_prey(20, until=5.0), noisy_prey(20, (1.0, 1.5), seed=1, until=5.0)]
    result = odr.fit(
        [odr.Trajectory(run.t, run.x[:, 0], names=["x"]) for run in runs],
        hidden=["y"],
        equations={"x": "a*x - x*y", "y": "0.6*x*y - d*y"},
        parameters={"a": {"start": 0.9}, "d": {"start": 0.9}},
        initial={"y": [0.5, 1.5]},
        noise={"x": NOISE, "dynamics": 0},
        edit=edit,
    )
    a, d = (result.to_dict()["parameters"][name]["value"] for name in "ad")
    assert (a, a * d) == (pytest.approx(1.0, abs=0.05), pytest.approx(0.81, rel=1e-8))
    assert max(result.model.state["x", :, :].value) <= 2.7 + 1e-7


def test_the_papers_method_obeys_an_edit():
    found = coefficients(discover(method="paper", dynamics_std=0.03, edit=tie, workers=1))
    assert set(found) == set(TRUTH)
    assert found["x", "x"] == pytest.approx(-found["x", "x*y"], rel=1e-12)


@pytest.mark.solver("bonmin")
def test_an_integer_variable_needs_a_solver_that_knows_them():
    def whole(model):
        model.tenths = pyo.Var(within=pyo.Integers, bounds=(0, 20))
        model.round = pyo.Constraint(expr=model.coefficient["y", "x*y"] == model.tenths / 10)

    with pytest.raises(odr.InputError, match=r"tenths takes whole values only.*bonmin"):
        fitted(*case("plain"), "ipopt", whole)
    assert fitted(*case("plain"), "bonmin", whole).point.added == {"tenths": pytest.approx(6)}


def test_a_solver_that_cannot_see_an_edit_refuses_it():
    with pytest.raises(odr.InputError, match=r"'embedded'.*cannot see `edit`"):
        discover(edit=tie, solver="embedded")


def contradiction(model):
    model.harmless = pyo.Constraint(expr=model.coefficient["y", "x"] <= 100)
    model.above = pyo.Constraint(expr=model.coefficient["x", "x"] >= 2)
    model.below = pyo.Constraint(expr=model.coefficient["x", "x"] <= 1)


def against_the_bounds(model):
    model.negative = pyo.Constraint(model.time, rule=lambda m, t: m.state["x", t] + m.state["y", t] <= -1)


def against_a_relation(model):
    model.coefficient["x", "x"].fix(1)
    model.coefficient["x", "x*y"].fix(1)


def negative_square(model):
    model.square = pyo.Constraint(expr=model.coefficient["x", "x"] ** 2 <= -1)


def second_objective(model):
    model.mine = pyo.Objective(expr=model.coefficient["x", "x"] ** 2)


def changed_equation(model):
    for t in model.time:
        model.rhs["x", t].expr += 0.1


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (contradiction, "infeasible: above, below cannot hold together"),
        (against_the_bounds, r"infeasible: negative, the bounds of state"),
        (against_a_relation, r"infeasible: 'coefficient\[x, x\] == -coef"),
        (lambda model: model.state["x", 0.0].setub(-1), r"state\[x,0.0\] must lie between 0 and -1"),
        (lambda model: model.state["x", 0.0].fix(-1), r"state\[x,0.0\] is fixed at -1"),
        (negative_square, "infeasible: square cannot hold"),
        (second_objective, r"has 2.*model.objective.expr \+="),
        (lambda model: model.objective.set_sense(pyo.maximize), "must be minimised"),
        (lambda model: model.clone(), "in place"),
        (lambda model: model.coefficient_std["x", "x"].set_value(0), r"coefficient_std\[x,x\] is 0"),
        (changed_equation, r"rhs\[x,0.0\] has been changed"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_an_unusable_edit_is_refused_with_the_cause(edit, words):
    with pytest.raises(odr.InputError, match=words):
        discover(edit=edit, nonnegative=["x", "y"], relations=[TIE])


def test_an_infeasible_nonlinear_edit_is_named():
    def imaginary(model):
        model.harmless = pyo.Constraint(expr=model.parameter["a"] <= 100)
        model.imaginary = pyo.Constraint(expr=model.parameter["a"] ** 2 - model.parameter["a"] <= -1)

    known = {"equations": {"x": "a*x - x*y", "y": "0.6*x*y - 0.8*y"}, "parameters": {"a": {"start": 1.0}}}
    with pytest.raises(odr.ConvergenceError, match="could not meet the constraint imaginary;"):
        odr.fit(noisy_prey(12, until=3.0), **known, edit=imaginary)


def test_an_edit_that_raises_shows_its_own_traceback():
    def mistaken(model):
        model.coefficient["x", "no such term"].fix(0)

    with pytest.raises(KeyError, match="no such term") as caught:
        discover(edit=mistaken)
    assert "mistaken" in [frame.name for frame in traceback.extract_tb(caught.tb)]


def nearly_met(model):
    model.close = pyo.Constraint(expr=model.coefficient["x", "x"] == model.coefficient["x", "x"].value + 1e-4)


def unvalued(model):
    model.extra = pyo.Var()
    model.objective.expr += model.extra**2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (tie, "do not meet tie"),
        (nearly_met, "do not meet close"),
        (unvalued, "extra has no value"),
        (lambda model: model.coefficient["x", "x"].set_value(2.0), "not solved"),
        (lambda model: model.coefficient["x", "x"].fix(0), "not solved"),
        (lambda model: model.state["x", 0.0].set_value(None), "has no value"),
        (lambda model: model.state["x", 0.0].set_value(np.nan), "not solved"),
    ],
)
def test_the_evidence_of_an_unsolved_model_is_refused(change, words):
    model = plain().model.clone()
    change(model)
    for ask in (odr.evidence, odr.from_model):
        with pytest.raises(odr.InputError, match=words):
            ask(model)


def test_the_evidence_of_a_foreign_model_is_refused():
    with pytest.raises(odr.InputError, match="not a model that odr-pyomo built"):
        odr.evidence(pyo.ConcreteModel())
