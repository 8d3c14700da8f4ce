"""Reactions, declared and discovered."""

import numpy as np
import pytest
import sympy as sp
from helpers import codes, discover, fit, solved, write_csv

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.errors import InputError

T = np.linspace(0, 8, 25)
RATES = {"A + B -> C": 0.9, "C -> A + B": 0.25, "2 C -> D": 0.4}


def network(noise=0.01):
    def slope(_, x):
        join, split, pair = 0.9 * x[0] * x[1], 0.25 * x[2], 0.4 * x[2] ** 2
        return [split - join, split - join, join - split - 2 * pair, pair]

    rng = np.random.default_rng(0)
    clean = (solved(slope, start, T) for start in ([2, 1, 0.1, 0], [0.5, 1.8, 1, 0.3], [1, 0.2, 2, 0.1]))
    return [odr.Trajectory(T, x + noise * rng.normal(size=x.shape), list("ABCD")) for x in clean]


def rates(result):
    return {reaction["reaction"]: reaction["rate"] for reaction in result["reactions"]}


def test_declared_reactions_are_the_equations_written_out():
    runs = [odr.Trajectory(run.t, run.x[:, :3], list("ABC")) for run in network()]
    result = fit(runs, reactions={"A + B <-> C": ["kf", "kb"], "2C -> D": "kd"}, initial={"D": 0})
    by_hand = {"A": "kb*C - kf*A*B", "B": "kb*C - kf*A*B", "C": "kf*A*B - kb*C - 2*kd*C**2"}
    expected = fit(runs, equations=by_hand, parameters={name: {"start": 0.5} for name in ("kf", "kb", "kd")})
    assert list(rates(result).values()) == pytest.approx([p["value"] for p in expected["parameters"].values()], 1e-3)
    assert result["states"] == list("ABCD")
    assert [result["reactions"][2][side] for side in ("reactants", "products")] == [{"C": 2}, {"D": 1}]


def test_a_network_is_discovered(tmp_path):
    result = odr.discover(network(), reactions={"order": 2}, solver="embedded")
    entry = result.to_dict()
    assert rates(entry) == pytest.approx(RATES, rel=0.03) and not codes(entry)
    assert all(reaction["inclusion"] > 0.9 for reaction in entry["reactions"])
    assert float(result.equations["C"].coeff(sp.Symbol("C"), 2)) == pytest.approx(-2 * rates(entry)["2 C -> D"])
    forecast = result.simulate(until=30, samples=0)
    assert np.ptp(forecast.x @ [1, 0, 1, 2]) < 1e-6, "reactions conserve what their stoichiometry does"
    result.save(tmp_path / "result.json")
    assert odr.load(tmp_path / "result.json").to_dict() == entry


@pytest.mark.slow
@pytest.mark.solver("ipopt")
def test_a_missing_reaction_is_found_from_a_model_file(tmp_path):
    for r, run in enumerate(network()):
        write_csv(tmp_path / f"{r}.csv", run)
    (tmp_path / "model.toml").write_text(
        '[data]\nfiles = ["0.csv", "1.csv", "2.csv"]\n[reactions]\n"A + B <-> C" = ["kf", "kb"]\n[library]\n'
        'reactions = { order = 2, compositions = { A = "CH2", B = "O", C = "CH2O", D = { C = 2, H = 4, O = 2 } } }'
    )
    result = odr.discover(tmp_path / "model.toml")
    assert rates(result.to_dict()) == pytest.approx(RATES, rel=0.03)
    assert result.to_dict()["solver"]["name"] == "ipopt"
    assert odr.evidence(result.model) == pytest.approx(result.to_dict()["neg_log_evidence"], abs=1e-3)


def test_reactions_with_the_same_reactants_are_one_term_of_its_equation():
    clean = solved(lambda _, x: [-0.7 * x[0], 0.5 * x[0], 0.2 * x[0]], [2, 0, 0], T)
    data = odr.Trajectory(T, clean + 0.01 * np.random.default_rng(0).normal(size=clean.shape), list("ABC"))
    result = discover(data, reactions={"order": 1})
    assert rates(result) == pytest.approx({"A -> B": 0.5, "A -> C": 0.2}, rel=0.03)
    assert [term["coefficient"] for term in result["terms"]] == pytest.approx([-0.7, 0.5, 0.2], rel=0.03)


def test_a_conserved_sum_counts_a_reaction_in_every_equation_that_it_enters():
    clean = solved(lambda _, x: [-0.7 * x[0], 0.5 * x[0], 0.2 * x[0]], [2, 0, 0], T)
    data = odr.Trajectory(T, clean + 0.01 * np.random.default_rng(0).normal(size=clean.shape), list("ABC"))
    result = discover(data, reactions={"order": 1}, conserved=["A + B + C"])
    assert rates(result) == pytest.approx({"A -> B": 0.5, "A -> C": 0.2}, rel=0.03)


def test_what_becomes_of_a_hidden_intermediate():
    clean = solved(lambda _, x: [-0.8 * x[0], 0.8 * x[0] - 0.5 * x[1], 0.5 * x[1]], [1, 0, 0], T)[:, [0, 2]]
    data = odr.Trajectory(T, clean + 0.005 * np.random.default_rng(0).normal(size=clean.shape), ["A", "C"])
    result = odr.discover(data, reactions={"A -> B": "k", "order": 1}, initial={"B": 0}, solver="embedded")
    assert rates(result.to_dict()) == pytest.approx({"A -> B": 0.8, "B -> C": 0.5}, rel=0.05)
    assert result.why("C", "B -> C")["selected"] and not result.why("C", "A -> C")["selected"]


def test_no_rate_is_negative():
    """x' = −0.5 is no reaction's doing, and the inflow 0 -> x must not run backwards to imitate it."""
    data = odr.Trajectory(T, 6 - 0.5 * T + 0.01 * np.random.default_rng(0).normal(size=len(T)), ["x"])
    assert min(rates(discover(data, reactions={"order": 1})).values(), default=1) > 0


def test_the_candidates():
    def candidates(**reactions):
        return {c.name for c in specify(network(), {"reactions": reactions}).system.coefficients if c.reaction}

    assert candidates(order=1, species=["A", "B"], exclude=["0 -> B"]) == {
        "0 -> A",
        "A -> 0",
        "B -> 0",
        "A -> B",
        "B -> A",
    }
    balanced = candidates(compositions={"A": "C", "B": "O", "C": "CO", "D": "C2O2"}, **{"A + B -> C": "k"})
    assert {"C -> A + B", "2 C -> D", "D -> 2 C"} <= balanced and not balanced & {"A + B -> C", "A -> B", "C -> D"}
    assert len(candidates(order=2) & {"2 A -> 0", "2 A -> A"}) == 1, "no data could tell these two apart"


@pytest.mark.parametrize(
    ("reactions", "words"),
    [
        ({"A + B = C": "k"}, "is no reaction"),
        ({"A -> B -> C": "k"}, "one arrow"),
        ({"A <-> B": "k"}, "two rate constants"),
        ({"0.5 A -> B": "k"}, "whole number"),
        ({"A -> A": "k"}, "must change some state"),
        ({"A -> B": -1}, "not negative"),
        ({"A -> B": "exec(1)"}, "Unknown function"),
        ({"compositions": {"A": "C"}}, "lacks B, C, D"),
        ({"species": ["A", "E"]}, "Unknown state"),
    ],
)
def test_mistakes(reactions, words):
    with pytest.raises(InputError, match=words):
        discover(network(), reactions=reactions)
