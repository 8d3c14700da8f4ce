"""Every feature through every export, against its equations written by hand. What an export cannot hold, it refuses."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp
import typed_in
from features import FEATURES, NOISE
from pyomo.dae import Simulator
from pyomo.dae.diffvar import DAE_Error

import odr_pyomo as odr

pytestmark = pytest.mark.slow


def shown(feature, lines):
    given = feature.given | typed_in.own_values(typed_in.from_text(feature.result), feature.name)
    model = typed_in.model_of(lines, feature.fitted.observations, feature.name, given, feature.cells)
    return feature.run(model, feature.first)


def between_events(feature, rates, **more):
    """For an export that gives right-hand sides alone."""
    return feature.run(replace(feature.fitted, rates=rates, **{"observations": {}, **more}), feature.first)


def text(feature):
    return shown(feature, typed_in.from_text(feature.result))


def latex(feature):
    return shown(feature, typed_in.from_latex(feature.result.to_latex()))


def bare_latex(feature):
    return shown(feature, typed_in.from_latex(feature.result.to_latex(errors=False)))


def mathml(feature):
    return shown(feature, typed_in.from_mathml(feature.result._repr_html_()))


def json(feature):
    entry = feature.result.to_dict()
    rates, observations = (
        {name: typed_in.formula(formula, {}) for name, formula in formulas.items()}
        for formulas in (entry["runs"][-1].get("equations", entry["equations"]), entry["observations"])
    )
    return between_events(feature, rates, observations=observations)


def sympy(feature):
    t, rates = sp.Symbol("t"), {}
    for equation in feature.result.to_sympy(feature.name):
        if feature.discrete:
            assert float(equation.lhs.args[0] - t) == pytest.approx(np.diff(feature.times).mean(), rel=1e-6)
        calls = list(equation.rhs.atoms(sp.core.function.AppliedUndef))
        places = [(call.name, float(t - call.args[0])) for call in calls]
        names = sp.symbols(f"value:{len(calls)}")
        side = sp.lambdify([t, *names], equation.rhs.xreplace(dict(zip(calls, names, strict=True))), "math")

        def rate(v, side=side, places=places):
            return side(v.t, *(v.past(name, lag) if lag else getattr(v, name) for name, lag in places))

        rates[(equation.lhs if feature.discrete else equation.lhs.expr).name] = rate
    return between_events(feature, rates)


def _from_function(feature, f):
    states = feature.result.to_dict()["states"]
    rates = {s: lambda v, d=d: f(v.t, [getattr(v, name) for name in states])[d] for d, s in enumerate(states)}
    return between_events(feature, rates)


def function(feature):
    return _from_function(feature, feature.result.to_function(run=feature.name))


def pyomo_function(feature):
    """The rates along the reference, and not a run: building an expression for each step would take long."""
    states, f = feature.result.to_dict()["states"], feature.result.to_function(run=feature.name)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(states)
    for k in range(1, len(feature.times), 7):
        x = [feature.reference[name][k] for name in states]
        m.x.set_values(dict(zip(states, x, strict=True)))
        rates = [pyo.value(rate) for rate in f(feature.times[k], m.x)]
        assert rates == pytest.approx(f(feature.times[k], x), rel=1e-6, abs=1e-12)
    return function(feature)


def _pyomo_model(feature, times):
    inputs = {name: (feature.times, [u(t) for t in feature.times]) for name, u in feature.inputs.items()}
    return feature.result.to_pyomo(times, inputs=inputs, run=feature.name, smoothing=1e-5)


def pyomo(feature):
    m = _pyomo_model(feature, None if feature.discrete else feature.times)
    for name, value in feature.first.items():
        m.state[name, feature.times[0]].fix(value)
    if not feature.discrete:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2 * len(feature.times), ncp=3)
    m.nothing = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    parts = [(name, m.state) for name in m.states] + [(name, m.output) for name in m.outputs]
    return {name: np.array([pyo.value(part[name, t]) for t in feature.times]) for name, part in parts}


def simulator(feature):
    """From the model's own first guess of the start."""
    simulator = Simulator(m := _pyomo_model(feature, None))
    options = {"rtol": 1e-12, "atol": 1e-7, "nsteps": 5000}
    states = simulator.simulate(len(feature.times), integrator_options=options)[1]
    return dict(zip(m.states, states.T, strict=True))


def sbml(feature):
    libsbml = pytest.importorskip("libsbml")
    document = libsbml.readSBMLFromString(written := feature.result.to_sbml(feature.name))
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR), document.getErrorLog().toString()
    if "symbols/delay" in written:  # RoadRunner has none, so the rules are read here
        model = document.getModel()
        values = {parameter.getId(): parameter.getValue() for parameter in model.getListOfParameters()}
        rules = {rule.getVariable(): libsbml.formulaToL3String(rule.getMath()) for rule in model.getListOfRules()}
        start = {species.getId(): species.getInitialConcentration() for species in model.getListOfSpecies()}
        rates = {name: typed_in.formula(rule, values) for name, rule in rules.items()}
        return feature.run(replace(feature.fitted, rates=rates), start)
    runner = pytest.importorskip("roadrunner").RoadRunner(written)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    names = list(feature.reference)
    rows = runner.simulate(0, np.ptp(feature.times), len(feature.times), selections=names)
    return dict(zip(names, np.array(rows).T, strict=True))


#: Each export, and the error that is its own as a share of the spread. What is printed may err by half the noise.
EXPORTS = {
    **dict.fromkeys([text, latex, bare_latex, mathml], NOISE / 2),
    **dict.fromkeys([json, sympy, function, pyomo_function, simulator, sbml], 0.0),
    pyomo: 1e-3,
}


@pytest.mark.parametrize(
    "export", [pytest.param(f, marks=[pytest.mark.solver("ipopt")] * (f is pyomo), id=f.__name__) for f in EXPORTS]
)
@pytest.mark.parametrize("name", FEATURES)
def test_an_export_is_the_model(name, export):
    feature = FEATURES[name]
    assert max(entry["rmse"] / np.std(feature.reference[c]) for c, entry in feature.result.free_run.items()) < 0.05
    if words := feature.refused.get(export.__name__.replace("_", " ")):
        with pytest.raises((odr.InputError, DAE_Error), match=words):
            export(feature)
        return
    found = export(feature)
    observes = export in (text, latex, bare_latex, mathml, json, pyomo, sbml)
    assert set(found) == set(feature.reference if observes else feature.start)
    for column, values in found.items():
        expected = feature.reference[column]
        assert np.sqrt(np.mean((values - expected) ** 2)) <= (feature.accuracy + EXPORTS[export]) * expected.std(), (
            column
        )
