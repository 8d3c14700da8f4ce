"""PEtab problems and SBML, against closed forms, the format's own test suite, and published likelihoods."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, noisy, starts, values
from scipy import optimize, stats
from scipy.linalg import expm

import odr_pyomo as odr
from odr_pyomo.io.petab.sbml import read_model

libsbml = pytest.importorskip("libsbml")
yaml = pytest.importorskip("yaml")
pytest.importorskip("petab")

ROWS = pd.read_csv(MODELS / "petab" / "measurements.tsv", sep="\t")
STARTS = {"from_A": [2, 0, 0], "from_B": [0, 1, 0]}


def chain(k1, k2, back=0.0, first=STARTS):
    """What each row of the example measures."""
    matrix = np.array([[-k1, back, 0], [k1, -k2 - back, 0], [0, k2, 0]])
    rows = zip(ROWS.observableId, ROWS.simulationConditionId, ROWS.time, strict=True)
    return np.array([(expm(matrix * t) @ first[run])["ABC".index(name[-1])] for name, run, t in rows])


class Example:
    """A copy of the example, to change."""

    def __init__(self, folder):
        self.folder = shutil.copytree(MODELS / "petab", folder / "petab")
        self.path = self.folder / "problem.yaml"

    def table(self, name, change):
        file = self.folder / f"{name}.tsv"
        change(pd.read_csv(file, sep="\t")).to_csv(file, sep="\t", index=False)

    def model(self, change):
        document = libsbml.readSBML(str(self.folder / "model.xml"))
        change(document.getModel())
        libsbml.writeSBML(document, str(self.folder / "model.xml"))

    def log_likelihood(self, **options):
        return odr.fit(self.path, evaluate=True, **options).to_dict()["log_likelihood"]


@pytest.fixture
def example(tmp_path):
    return Example(tmp_path)


def law(model, formula, number=0):
    model.getReaction(number).getKineticLaw().setMath(libsbml.parseL3Formula(formula))


def event(model, trigger, target="C", formula="C + 1", name="feed", initial=True, sees_before=True):
    own = model.createEvent()
    own.setId(name)
    own.setUseValuesFromTriggerTime(sees_before)
    (condition := own.createTrigger()).setMath(libsbml.parseL3Formula(trigger))
    condition.setInitialValue(initial)
    condition.setPersistent(True)
    (assignment := own.createEventAssignment()).setVariable(target)
    assignment.setMath(libsbml.parseL3Formula(formula))


def parameter(model, name, value):
    (own := model.createParameter()).setId(name)
    own.setValue(value)
    own.setConstant(False)


def rule(model, kind, formula):
    """A rule for the size of the compartment."""
    model.getCompartment(0).setConstant(False)
    (own := getattr(model, f"create{kind}Rule")()).setVariable("cell")
    own.setMath(libsbml.parseL3Formula(formula))


def likelihood_of(expected):
    return pytest.approx(stats.norm.logpdf(ROWS.measurement, expected).sum(), abs=1e-5)


def test_the_likelihood_at_the_nominal_values(example):
    assert example.log_likelihood() == pytest.approx(stats.norm.logpdf(ROWS.measurement, chain(1, 1)).sum(), abs=1e-6)
    expected = stats.norm.logpdf(ROWS.measurement, chain(0.5, 2), 0.1).sum()
    found = example.log_likelihood(parameters={**starts(k1=0.5, sigma=0.1), "k2": {"value": 2}})
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_fit_is_by_maximum_likelihood_and_survives_a_save(example, tmp_path):
    best = optimize.least_squares(lambda k: chain(*k) - ROWS.measurement, [1, 1])
    sigma = np.sqrt(np.mean(best.fun**2))
    odr.fit(example.path, solver="embedded").save(tmp_path / "result.json")
    result = odr.load(tmp_path / "result.json").to_dict()
    assert values(result) == pytest.approx({"k1": best.x[0], "k2": best.x[1], "sigma": sigma}, rel=0.01)
    assert result["parameters"]["sigma"]["std"] == pytest.approx(sigma / np.sqrt(2 * len(ROWS)), rel=0.02)
    assert result["log_likelihood"] == pytest.approx(stats.norm.logpdf(best.fun, 0, sigma).sum(), abs=0.05)


@pytest.mark.slow
def test_nominal_values_on_a_plateau_do_not_decide_the_fit(example):
    result = odr.fit(example.path, solver="embedded", parameters=starts(k1=100, k2=100)).to_dict()
    best = optimize.least_squares(lambda k: chain(*k) - ROWS.measurement, [1, 1]).x
    assert [values(result)[name] for name in ("k1", "k2")] == pytest.approx(best, rel=0.01)


@pytest.mark.slow
def test_discovery_finds_the_missing_reaction(example):
    result = odr.discover(example.path, solver="embedded").to_dict()
    found = {(*r["reactants"], *r["products"]): r["rate"] for r in result["reactions"]}
    assert found == pytest.approx({("A", "B"): 0.8, ("B", "C"): 0.3, ("B", "A"): 0.2}, rel=0.1)
    assert values(result)["sigma"] == pytest.approx(np.std(ROWS.measurement - chain(0.8, 0.3, 0.2)), rel=0.1)


@pytest.mark.slow
def test_rivals_of_one_problem_estimate_their_own_noise(example):
    rivals = {"as it is": {}, "reversible": {"reactions": {"B -> A": "back"}}}
    assert odr.compare(rivals, example.path, solver="embedded").weights["reversible"] > 0.999


def test_an_event_a_switch_and_awkward_names(example):
    def change(model):
        law(model, "cell * piecewise(k1, !(time < 0 || time > 100), 0) * root(2, A^2) * log(10, 10)")
        event(model, "time >= 5")
        (own := model.createParameter()).setId("lambda")
        own.setValue(2.0)
        own.setConstant(True)
        law(model, "cell * k2 * B * lambda", 1)

    example.model(change)
    expected = chain(1, 2) + ((ROWS.observableId == "obs_C") & (ROWS.time >= 5))
    assert example.log_likelihood() == pytest.approx(stats.norm.logpdf(ROWS.measurement, expected).sum(), abs=1e-6)


def test_a_pre_equilibration_keeps_the_conserved_sum(example):
    """With k2 = 0 all ends up as B. The second condition then sets A anew."""
    conditions = {"conditionId": ["rest", "from_A", "from_B"], "A": [3, 2, None], "B": [1, None, None], "k2": [0, 1, 2]}
    example.table("conditions", lambda _: pd.DataFrame(conditions))
    example.table("parameters", lambda frame: frame[frame.parameterId != "k2"])
    example.table("measurements", lambda frame: frame.assign(preequilibrationConditionId="rest"))
    first = {"from_A": [2, 4, 0], "from_B": [0, 4, 0]}
    expected = np.where(ROWS.simulationConditionId == "from_A", chain(1, 1, first=first), chain(1, 2, first=first))
    assert example.log_likelihood() == pytest.approx(stats.norm.logpdf(ROWS.measurement, expected).sum(), abs=1e-5)


OF_C = (ROWS.observableId == "obs_C").to_numpy()
MIDDLE = sorted(set(ROWS.time))[3]


@pytest.mark.parametrize(
    ("trigger", "initial", "after"),
    [
        (f"time > {MIDDLE}", True, ROWS.time > MIDDLE),
        (f"{MIDDLE} < time", True, ROWS.time > MIDDLE),
        ("time > 0", True, ROWS.time > 0),
        ("time > 0", False, ROWS.time > 0),
        ("time > -1", False, True),
        ("time > -1", True, False),
        ("time >= 0", False, True),
        ("time >= 0", True, False),
    ],
)
def test_an_event_happens_when_its_trigger_turns_true(example, trigger, initial, after):
    at_start = ROWS.iloc[[OF_C.argmax()]].assign(time=0.0, measurement=0.25)
    example.table("measurements", lambda frame: pd.concat([frame, at_start]))
    example.model(lambda model: event(model, trigger, initial=initial))
    first = stats.norm.logpdf(0.25, after is True)
    assert example.log_likelihood() - first == likelihood_of(chain(1, 1) + (OF_C & after))


def test_a_sample_at_an_estimated_time(example):
    example.model(lambda model: (parameter(model, "T", 1.0), event(model, "time > T")))
    row = {"parameterId": "T", "parameterScale": "lin", "lowerBound": 0, "upperBound": 9, "estimate": 1}
    example.table("parameters", lambda frame: pd.concat([frame, pd.DataFrame([{**row, "nominalValue": MIDDLE}])]))
    assert example.log_likelihood() == likelihood_of(chain(1, 1) + (OF_C & (ROWS.time > MIDDLE)))


def _swapped(model, trigger="time >= 2*T", sees_before=True):
    """At time 0.5 the parameter p takes the value of q, and C gains the value of p."""
    for name, value in {"T": 0.25, "p": 3.0, "q": 7.0}.items():
        parameter(model, name, value)
    event(model, "time >= 0.5", "p", "q", name="swap")
    event(model, trigger, "C", "C + p", sees_before=sees_before)


@pytest.mark.parametrize(("trigger", "gain"), [("time >= 2*T", 3), ("time > 2*T", 7)])
def test_events_at_one_time_see_the_values_from_before_it(example, trigger, gain):
    example.table("measurements", lambda frame: frame.assign(time=frame.time + 1))
    example.model(lambda model: _swapped(model, trigger))
    matrix = np.array([[-1, 0, 0], [1, -1, 0], [0, 1, 0]])
    later = chain(1, 1, first={run: expm(matrix) @ first for run, first in STARTS.items()})
    assert example.log_likelihood() == likelihood_of(later + gain * OF_C)


def test_amounts_are_kept_when_an_event_changes_a_compartment(example):
    def change(model):
        parameter(model, "radius", 1.0)
        rule(model, "Assignment", "radius^3")
        event(model, f"time >= {MIDDLE}", "radius", "2")

    example.model(change)
    assert example.log_likelihood() == likelihood_of(chain(1, 1) / np.where(ROWS.time >= MIDDLE, 8, 1))


def test_a_constant_species_is_diluted_too(example):
    def change(model):
        rule(model, "Rate", "0.1*cell")
        (salt := model.getSpecies("C").clone()).setId("salt")
        salt.setConstant(True)
        salt.setInitialConcentration(2)
        model.addSpecies(salt)

    example.model(change)
    example.table("observables", lambda frame: frame.assign(observableFormula=["A", "B", "C + salt"]))
    assert example.log_likelihood() == likelihood_of((chain(1, 1) + 2 * OF_C) * np.exp(-0.1 * ROWS.time))


def test_a_stoichiometry_with_a_denominator(example):
    document = libsbml.readSBML(str(example.folder / "model.xml"))
    assert document.setLevelAndVersion(2, 4, False)
    (product := document.getModel().getReaction(1).getProduct(0)).setStoichiometry(2)
    product.setDenominator(3)
    libsbml.writeSBML(document, str(example.folder / "model.xml"))
    assert example.log_likelihood() == likelihood_of(chain(1, 1) * np.where(OF_C, 2 / 3, 1))


def test_an_empty_cell_gives_a_parameter_the_models_value_again(example):
    """The first condition holds all in B. The model's k2 is 1."""
    conditions = {"conditionId": ["rest", "from_A", "from_B"], "B": [1, None, None], "k2": [0, None, 2]}
    example.table("conditions", lambda _: pd.DataFrame(conditions))
    example.table("parameters", lambda frame: frame[frame.parameterId != "k2"])
    example.table("measurements", lambda frame: frame.assign(preequilibrationConditionId="rest"))
    slow, fast = (chain(1, k2, first=dict.fromkeys(STARTS, (0, 1, 0))) for k2 in (1, 2))
    assert example.log_likelihood() == likelihood_of(np.where(ROWS.simulationConditionId == "from_A", slow, fast))


def _package(example, name, inside=""):
    file, space = example.folder / "model.xml", f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    text = file.read_text().replace(' level="3"', f' xmlns:{name}="{space}" {name}:required="true" level="3"')
    file.write_text(text.replace("</model>", f"{inside}</model>"))


PORTS = '<comp:listOfPorts><comp:port comp:id="out" comp:idRef="C"/></comp:listOfPorts>'


@pytest.mark.parametrize("package", [("comp",), ("comp", PORTS), ("qual",), ("distrib",), ("arrays",), ("future",)])
def test_a_package_that_is_not_used_does_no_harm(example, package):
    _package(example, *package)
    assert example.log_likelihood() == likelihood_of(chain(1, 1))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_a_spreadsheet_saves_them(example, encoding):
    example.table("observables", lambda frame: frame.assign(observableName="µmol at 20 °C"))
    for file in (*example.folder.glob("*.tsv"), example.path):
        file.write_text(file.read_text("utf-8"), encoding, newline="\r\n")
    assert example.log_likelihood() == likelihood_of(chain(1, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "scale", "std"),
    [
        ("0.1*k1", "lin", lambda p, f: 0.1 * p[0] + 0 * f),
        ("0.03 + sigma*(OWN + 1)", "lin", lambda p, f: 0.03 + p[2] * (f + 1)),
        ("0.05 + 0.2*k2", "log", lambda p, f: 0.05 + 0.2 * p[1] + 0 * f),
    ],
)
def test_the_likelihood_is_maximised_where_the_noise_depends_on_the_model(example, formula, scale, std, tmp_path):
    on_scale, count = np.log if scale == "log" else np.asarray, 2 + ("sigma" in formula)
    names = ["k1", "k2", "sigma"][:count]
    columns = {
        "observableFormula": [f"{s} + 1" for s in "ABC"],
        "noiseFormula": [formula.replace("OWN", s) for s in "ABC"],
    }
    example.table("observables", lambda frame: frame.assign(**columns, observableTransformation=scale))
    example.table("parameters", lambda frame: frame[frame.parameterId.isin(names)])
    example.table("measurements", lambda frame: frame.assign(measurement=frame.measurement + 1))
    measured = ROWS.measurement.to_numpy() + 1

    def cost(p):
        fitted = chain(*p[:2])
        density = stats.norm.logpdf(on_scale(measured), on_scale(fitted + 1), std(p, fitted))
        return -density.sum() + np.log(measured).sum() * (scale == "log")

    best = optimize.minimize(cost, [0.7, 0.3, 0.03][:count], method="Nelder-Mead", options={"xatol": 1e-6})
    odr.fit(example.path, solver="embedded").save(tmp_path / "result.json")
    result = odr.load(tmp_path / "result.json").to_dict()
    found = [values(result)[name] for name in names]
    assert cost(found) == pytest.approx(best.fun, abs=0.01)
    assert result["log_likelihood"] == pytest.approx(-cost(found), abs=0.005)
    assert list(result["noise"]) == ["obs_A", "obs_B", "obs_C"] and "not_converged" not in str(result["warnings"])


def _in_two_ways(example):
    def change(model):
        model.getReaction(1).getReactant(0).setSpecies("A")
        law(model, "k2 * A", 1)

    example.model(change)
    example.table("measurements", lambda frame: frame.assign(preequilibrationConditionId="from_A"))


def _text(example, old, new):
    example.path.write_text(example.path.read_text().replace(old, new))


def _submodel(example):
    _package(
        example,
        "comp",
        '<comp:listOfSubmodels><comp:submodel comp:id="s" comp:modelRef="part"/></comp:listOfSubmodels>',
    )
    file = example.folder / "model.xml"
    parts = '<comp:listOfModelDefinitions><comp:modelDefinition id="part"/></comp:listOfModelDefinitions>'
    file.write_text(file.read_text().replace("</sbml>", f"{parts}</sbml>"))


def _constraint(model):
    model.createConstraint().setMath(libsbml.parseL3Formula("A > 0"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: e.model(lambda m: event(m, "B > 0.5")), "feed, with a state-dependent trigger, is not supported"),
        (lambda e: e.model(lambda m: law(m, "k1 * delay(A, 1)")), "delay is not supported"),
        (lambda e: e.model(lambda m: law(m, "k1 * floor(A)")), "floor is not supported"),
        (lambda e: e.model(_constraint), "constraint in the SBML model is not supported"),
        (lambda e: e.table("observables", lambda f: f.assign(noiseDistribution="laplace")), "laplace .*not supported"),
        (lambda e: e.table("measurements", lambda f: f.assign(time=np.inf)), "steady-state measurement"),
        (
            lambda e: e.table(
                "parameters", lambda f: f.assign(objectivePriorType="laplace", objectivePriorParameters="1;2")
            ),
            "laplace prior of k1 is not supported",
        ),
        (lambda e: e.model(lambda m: _swapped(m, sees_before=False)), "swap and feed, at one time"),
        (
            lambda e: e.model(lambda m: (event(m, f"time > {MIDDLE}"), event(m, f"time >= {MIDDLE}", name="more"))),
            "measurement between two changes",
        ),
        (lambda e: e.model(lambda m: (parameter(m, "exp", 1), parameter(m, "exp_", 2))), "both exp and exp_"),
        (lambda e: _package(e, "future", "<future:listOfThings/>"), "package future is not supported"),
        (lambda e: (e.folder / "model.xml").write_text("<sbml>\n<model>"), "loaded from model.xml"),
        (lambda e: e.model(lambda m: m.getCompartment(0).unsetConstant()), "SBML file is faulty in line"),
        (_submodel, "package comp is not supported"),
        (_in_two_ways, "depends on the way there"),
        (lambda e: e.table("measurements", lambda f: f.assign(observableId="other")), "not a valid PEtab.*other"),
        (lambda e: _text(e, "model.xml", "file://model.xml"), "at an address is not supported"),
        (lambda e: _text(e, "conditions.tsv", "absent.tsv"), "absent.tsv"),
        (lambda e: e.path.write_text("a: [1"), "not a valid PEtab"),
        (
            lambda e: e.path.write_text("format_version: 2.0.0\nmodel_files: {m: {location: m.py, language: pysb}}"),
            "pysb is not supported",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(example, change, message, capsys):
    change(example)
    with pytest.raises(odr.InputError, match=rf"problem\.yaml: .*{message}"):
        odr.fit(example.path)
    assert capsys.readouterr() == ("", "")


def exported(result, *run):
    document = libsbml.readSBMLFromString(result.to_sbml(*run))
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR), document.getErrorLog().toString()
    return document


def test_an_exported_model_has_the_same_likelihood(example):
    example.table("measurements", lambda frame: frame[frame.simulationConditionId == "from_A"])
    example.model(lambda model: (law(model, "k1 * A / (1 + A)"), event(model, "time >= 5")))
    result = odr.fit(example.path, evaluate=True)
    document = exported(result)
    for name in ("obs_A", "obs_B", "obs_C"):  # the tables define these
        document.getModel().removeRuleByVariable(name)
        document.getModel().removeParameter(name)
    libsbml.writeSBML(document, str(example.folder / "model.xml"))
    assert example.log_likelihood() == pytest.approx(result.to_dict()["log_likelihood"], abs=1e-6)


def test_discovered_terms_and_a_held_input_are_exported():
    t = 10 + np.arange(80) / 10
    data = noisy(lambda t, x: [2.0 * (t >= 4) - x[0]], [1], t - 10, ["θ"], noise=0.005)
    data = odr.Trajectory(t, np.c_[data.x, t >= 14], ["θ", "u"])
    model = read_model(exported(odr.discover(data, inputs=["u"], degree=1, solver="embedded")))
    (state, rate), *_ = model.rates.items()
    assert (state.name, float(model.initial[state])) == ("theta", pytest.approx(1, abs=0.02))
    found = [float(rate.subs({"theta": 0.5, "time": time})) for time in (3.9, 4.0)]
    assert found == pytest.approx([-0.5, 1.5], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "refused"), [("v1", []), ("v2", ["0016", "0023", "0024", "0025"])])
def test_the_test_suite_of_the_format(shared_data, version, refused):
    for case in sorted((shared_data / "petab" / "suite" / version).iterdir()):
        if case.name in refused:
            with pytest.raises(odr.InputError, match="is not supported"):
                odr.fit(case / f"_{case.name}.yaml", evaluate=True)
        else:
            expected = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_text())["llh"]
            found = odr.fit(case / f"_{case.name}.yaml", evaluate=True).to_dict()["log_likelihood"]
            assert found == pytest.approx(expected, abs=1e-3), case.name


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), [("Boehm", -138.222), ("Brannmark", -141.889), ("Bruno", 46.688)])
def test_published_problems(shared_data, name, expected):
    (path,) = shared_data.glob(f"petab/problems/{name}_*/*.yaml")
    assert odr.fit(path, evaluate=True).to_dict()["log_likelihood"] == pytest.approx(expected, abs=0.01)
