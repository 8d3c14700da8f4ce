"""Saving, loading and pickling."""

import dataclasses
import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import odr_pyomo as odr
from odr_pyomo.cli import main
from odr_pyomo.output.storage import formulas
from odr_pyomo.results.provenance import data_hash

VERSION_1 = Path(__file__).parents[1] / "data" / "result_v1.json"
#: Results that release b6d65a0 saved, and the forecast and the loss that it gave for each once it had loaded it.
RELEASED = VERSION_1.with_name("b6d65a0")
ANSWERS = json.loads((RELEASED / "answers.json").read_text())


def same(one, other):
    """Equal in every field, so that a field which the format lacks shows here."""
    if dataclasses.is_dataclass(one):
        return all(same(getattr(one, f.name), getattr(other, f.name)) for f in dataclasses.fields(one) if f.repr)
    if isinstance(one, tuple | list):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, np.ndarray):
        return one.dtype.kind == other.dtype.kind and np.array_equal(one, other, equal_nan=True)
    return one == other


def decay(rate=1.0, seed=0, name=None):
    t = np.linspace(0, 3, 25)
    x = 2 * np.exp(-rate * t) + 0.01 * np.random.default_rng(seed).normal(size=25)
    x[7] = np.nan
    return odr.Trajectory(t, np.column_stack([x, np.sin(t)]), ["E (°C)", "I"], name=name)


@pytest.fixture(scope="module")
def rich():
    return odr.discover(
        [decay(1, 0, "a"), decay(2, 1, "b")],
        inputs=["I"],
        equations={"E_C": "-k*gain*E_C + ..."},
        parameters={"k": {"per_run": True, "min": 0}, "gain": {"value": [1, 2]}},
        terms=["1", "I", sp.Symbol("E_C") ** 2, "own(E_C)"],
        families={"own": lambda parameter, v: [v / (parameter("K", min=0.1) + v)]},
        alternatives=[["1", "I"]],
        holdout=0.2,
        solver="embedded",
    )


@pytest.fixture(scope="module")
def rational():
    return odr.discover(decay(), states=["E_C"], terms=["E_C"], denominator={"degree": 1}, solver="embedded")


@pytest.fixture(scope="module")
def censored():
    noise = {"E_C": {"kind": "lognormal", "lower_limit": 0.15}}
    declared = {"states": ["E_C"], "equations": {"E_C": "-k*E_C"}, "parameters": {"k": {}}}
    return odr.fit(decay(), **declared, noise=noise, solver="embedded")


@pytest.mark.parametrize("name", ["rich", "rational", "censored"])
def test_a_saved_or_pickled_result_is_whole(name, request, tmp_path):
    result = request.getfixturevalue(name)
    result.save(tmp_path / "one.json")
    document = json.loads((tmp_path / "one.json").read_text(), parse_constant=pytest.fail)
    assert document.items() >= (result.to_dict() | {"format_version": 3}).items()
    assert document["provenance"]["versions"]["numpy"] == np.__version__
    assert document["provenance"]["settings"]["solver"] == "embedded"
    model = result.model
    for back in (odr.load(tmp_path / "one.json"), pickle.loads(pickle.dumps(result))):
        assert same(back._analysis.findings, result._analysis.findings)
        assert same([back._analysis.data, back._analysis.held], [result._analysis.data, result._analysis.held])
        assert (back.to_dict(), str(back)) == (result.to_dict(), str(result))
        assert same(back.simulate(3.1, samples=40), result.simulate(3.1, samples=40))
        assert back.model.objective() == model.objective()
        back.save(tmp_path / "two.json", overwrite=True)
        assert (tmp_path / "two.json").read_text() == (tmp_path / "one.json").read_text()


def test_a_file_of_version_1_opens():
    """The file is never regenerated: it stands for those that users hold."""
    result, document = odr.load(VERSION_1), json.loads(VERSION_1.read_text())
    assert result.to_dict()["terms"] == document["terms"]
    (term,) = document["terms"]
    forecast = result.simulate(times=[0, 1], start=[1])
    assert forecast.x[1, 0] == pytest.approx(np.exp(term["coefficient"]))


def test_a_file_of_version_2_opens_and_keeps_its_jump_to_itself():
    path = VERSION_1.with_name("result_v2.json")
    result, document = odr.load(path), json.loads(path.read_text())
    for key in ("terms", "parameters", "outliers", "warnings", "neg_log_evidence"):
        assert result.to_dict()[key] == document[key]
    assert [(a["kind"], a["column"]) for a in result.to_dict()["adjustments"]] == [("jump", "x"), ("outlier", "x")]
    rate = document["terms"][0]["coefficient"]
    assert result.simulate(times=[0, 10], start=[1], samples=0).x[1, 0] == pytest.approx(np.exp(10 * rate))


@pytest.mark.parametrize("name", ANSWERS)
def test_a_released_file_answers_as_its_release_did_and_saves_anew(name, tmp_path):
    result, answers = odr.load(RELEASED / f"{name}.json"), ANSWERS[name]
    document = json.loads((RELEASED / f"{name}.json").read_text())
    for key in ("equations", "terms", "parameters", "noise", "noise_form", "warnings", "neg_log_evidence"):
        assert result.to_dict()[key] == document[key]
    assert result.simulate(times=answers["times"], samples=0).x[:, 0] == pytest.approx(answers["forecast"], rel=1e-5)
    assert result.model.objective() == pytest.approx(answers["objective"], rel=1e-6)
    assert data_hash(result._analysis.data) == document["provenance"]["data_sha256"]
    result.save(tmp_path / "result.json")
    assert same(odr.load(tmp_path)._analysis.findings, result._analysis.findings)
    assert json.loads((tmp_path / "result.json").read_text())["format_version"] == 3


def objects(value):
    """Each JSON object within `value`, but for `added`, whose keys were the user's names."""
    if isinstance(value, dict):
        yield value
        value = [entry for key, entry in value.items() if key != "added"]
    for entry in value if isinstance(value, list) else ():
        yield from objects(entry)


@pytest.mark.parametrize("anew", [False, True])
@pytest.mark.parametrize("name", ["delay", "population", "censoring", "process", "denominator", "../result_v2"])
def test_an_unknown_key_is_refused_by_name_wherever_it_stands(name, anew, tmp_path):
    path = Path(shutil.copy(RELEASED / f"{name}.json", tmp_path / "result.json"))
    if anew:
        odr.load(path).save(path, overwrite=True)
    document = json.loads(path.read_text())
    del document["checksum"]
    for holder in list(objects(document["stored"])):
        holder["novelty"] = 1
        path.write_text(json.dumps(document))
        with pytest.raises(odr.InputError, match=r"unknown key `stored\S*\.novelty`"):
            odr.load(path)
        del holder["novelty"]


def test_the_working_data_of_a_likelihood_are_not_saved(censored, tmp_path):
    censored.save(tmp_path / "result.json")
    stored = json.loads((tmp_path / "result.json").read_text())["stored"]
    assert censored._analysis.findings.problem.working is not None
    assert not any({"working", "saturated"} & holder.keys() for holder in objects(stored))


def test_long_and_unexpanded_formulas_keep_their_form():
    x, y = sp.symbols("x y")
    for formula in (sp.Add(*(k * 0.1 * sp.sin(k * x) for k in range(1, 400))), (x + y) / (1 + y) * -2):
        assert formulas.read_formula(formulas.write_formula(formula)) == formula


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(format_version=4), "newer"),
        (lambda d: d.pop("stored"), "not a saved result"),
        (lambda d: d["stored"].pop("theta"), "lacks 'theta'"),
        (lambda d: d["stored"]["states"].pop(), "`states` has the wrong length"),
        (lambda d: d["stored"].update(active=[99]), "out of range"),
        (lambda d: d["stored"]["system"].update(known=["__import__('os').mkdir('ran')"]), "damaged"),
        (lambda d: d["stored"]["system"].update(known=["9**9**9**9"]), "damaged"),
        (lambda d: d["stored"]["system"].update(states=["=1+1"]), "damaged"),
        (lambda d: d["stored"]["system"].update(known=["stranger"]), "unknown name 'stranger'"),
        (lambda d: d["stored"].update(marginal="no"), "`stored.findings.problem.marginal` is not true or false"),
        (lambda d: d.update(checksum="0"), "changed after it was saved"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    document = json.loads(VERSION_1.read_text())
    del document["checksum"]
    change(document)
    Path("result.json").write_text(json.dumps(document))
    with pytest.raises(odr.InputError, match=message):
        odr.load("result.json")
    assert os.listdir() == ["result.json"]


def test_a_reformatted_file_opens_and_a_cut_one_does_not(tmp_path):
    text = json.dumps(json.loads(VERSION_1.read_text()), indent=1, sort_keys=True).replace(".0,", ",")
    (tmp_path / "result.json").write_text(text, encoding="utf-16")
    assert odr.load(tmp_path).equations == odr.load(VERSION_1).equations
    (tmp_path / "result.json").write_text(text[:-50])
    with pytest.raises(odr.InputError, match="cut short"):
        odr.load(tmp_path)


def test_saving_loses_nothing(rational, tmp_path, monkeypatch):
    path = Path(shutil.copy(VERSION_1, tmp_path / "result.json"))
    with pytest.raises(odr.InputError, match="overwrite"):
        rational.save(path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(odr.InputError, match="No space"):
        rational.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.solver("ipopt")
def test_an_edited_result_keeps_its_numbers_and_asks_for_its_edit(tmp_path):
    def slow(model):
        model.parameter["k"].setub(0.99)

    result = odr.fit(decay(), states=["E_C"], equations={"E_C": "-k*E_C"}, parameters={"k": {"start": 0.5}}, edit=slow)
    result.save(tmp_path / "result.json")
    for back in (odr.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert back.to_dict()["parameters"]["k"]["value"] == pytest.approx(0.99)
        with pytest.raises(odr.InputError, match="edit=your_function"):
            _ = back.model
    assert odr.load(tmp_path, edit=slow).model.parameter["k"].ub == 0.99
    with pytest.raises(odr.InputError, match="without an edit"):
        odr.load(VERSION_1, edit=slow)


def test_out_refuses_before_computing(tmp_path, capsys):
    data = tmp_path / "states.csv"
    data.write_text("not even data")
    assert main(["discover", str(data), "--out", str(tmp_path), "--force"]) == 2
    assert "your data" in capsys.readouterr().err
    assert main(["discover", str(data), "--out", str(data / "below")]) == 2
    assert "must be a folder" in capsys.readouterr().err
    shutil.copy(VERSION_1, tmp_path / "result.json")
    assert main(["discover", "missing.csv", "--out", str(tmp_path)]) == 2
    assert "--force" in capsys.readouterr().err
