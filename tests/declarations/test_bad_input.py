"""Each mistake gets a message that names it, and a model file's gets its line."""

import re

import numpy as np
import pytest
import sympy as sp
from helpers import discover, oscillator, starts, terms, write_csv

import odr_pyomo as odr
from odr_pyomo.cli import main
from odr_pyomo.problem.formulas.expressions import Scope, parse, to_text

DATA = oscillator(60)
SCOPE = Scope({name: sp.Symbol(name) for name in ("x", "E", "I", "S", "N", "beta", "lambda_")})


@pytest.mark.parametrize(
    ("declared", "said"),
    [
        ({"degre": 2}, "Did you mean 'degree'"),
        ({"degree": 2.5}, "whole number"),
        ({"degree": 99, "inputs": {f"u{n}": f"sin({n}*t)" for n in (1, 2, 3)}}, "over the limit"),
        ({"states": ["x", "Y"]}, "Did you mean 'y'"),
        ({"states": ["x", "y"], "inputs": ["y"]}, "under both"),
        ({"terms": ["x*yy"]}, "Unknown name 'yy'"),
        ({"terms": ["sinn(x)"]}, "Did you mean 'sin'"),
        ({"terms": ["log(x)"]}, "log(x) is undefined on the data near time"),
        ({"terms": ["1/x"]}, "denominator x of 1/x crosses zero"),
        ({"terms": ["x - x"]}, "zero everywhere"),
        ({"terms": ["monod(x, y)"]}, "monod() cannot take"),
        ({"exclude": ["x**3"]}, "Unknown library term 'x**3'"),
        ({"exclude": {"x": ["y"]}, "require": {"x": ["y"]}}, "both required and excluded"),
        ({"alternatives": ["x", "y"]}, "come in groups"),
        ({"equations": {"x": "2*... + y"}}, "must be added"),
        ({"equations": {"z": "y"}}, "Unknown state 'z'"),
        ({"equations": {"x": "y"}, "libraries": {"x": {"degree": 1}}}, "its equation is complete"),
        ({"parameters": starts(k=1)}, "k is in no equation"),
        ({"parameters": starts(x=1)}, "'x' is already"),
        ({"parameters": {"k": {"strat": 1}}}, "Did you mean 'start'"),
        ({"parameters": {"k": {"start": -1, "min": 0}}}, "outside its bounds"),
        ({"parameters": {"k": {"value": [1, 2]}}}, "2 values for 1 runs"),
        ({"definitions": {"a": "b", "b": "a + x"}}, "go in a circle"),
        ({"definitions": {"a0": "x", **{f"a{n + 1}": f"sin(a{n}) + cos(a{n})" for n in range(40)}}}, "written out"),
        (
            {"relations": ["coefficient[x, y] >= 2", "coefficient[y, y] < 0", "coefficient[x, y] <= 1"]},
            "other: coefficient[x, y] >= 2; coefficient[x, y] <= 1.",
        ),
        ({"relations": ["coefficient[x, y] >= 2e-12", "coefficient[x, y] <= 1e-12"]}, "contradict"),
        ({"relations": ["coefficient[x, y]*coefficient[y, x] == -1"]}, "not linear"),
        ({"relations": ["coefficient[x, x**5] == 0"]}, "Unknown candidate of x"),
        ({"relations": ["x + y <= 1"]}, "not a bound on one state"),
        ({"relations": ["x <= -1"], "nonnegative": ["x"]}, "Loosen one bound"),
        ({"equations": {"x": "y", "y": "-x"}, "conserved": ["x + y"]}, "cannot hold"),
        ({"initial": {"time": 1, "x": 0}}, "after the first sample"),
        ({"initial": {"x": -1}, "nonnegative": ["x"]}, "outside its declared bounds"),
        ({"noise": {"x": -1}}, "above zero"),
        ({"noise": {"dynamic": 0}}, "Process noise goes under `dynamics`"),
        ({"noise": {"x": np.ones(7)}}, "7 values for 60 rows"),
        ({"noise": {"dynamics": 0}, "dynamics_std": 1}, "Give one of them"),
        ({"dynamics_std": np.ones((7, 2))}, "59 rows"),
        ({"dynamics_std": "1/t"}, "must be finite"),
        ({"coefficient_std": 0}, "positive"),
        ({"rule": {"name": "central", "order": 3}}, "even"),
        ({"rule": {"name": "weak", "window": 99}}, "Too few rows"),
        ({"hidden": ["z", "v", "w"]}, "Nothing pins the hidden state 'w'"),
        ({"hidden": ["z"], "equations": {"x": "y", "y": "-x", "z": "x"}}, "Nothing pins the hidden state 'z'"),
        ({"hidden": ["a"], "observations": {"x": "2*a"}, "equations": {"a": "-a"}}, "explains the column 'y'"),
        ({"observations": {"y": "3"}}, "holds no state"),
    ],
)
def test_declarations(declared, said):
    with pytest.raises(odr.InputError, match=re.escape(said)):
        discover(DATA, **declared)


@pytest.mark.parametrize("equations", [{"x": "y"}, {"x": "y", "y": "-x + ..."}])
def test_fit_refuses_terms_to_discover(equations):
    with pytest.raises(odr.InputError, match=r"complete equations.*: y\."):
        odr.fit(DATA, equations=equations)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (([0, 1], [[1, 2]]), "shape"),
        (([0, np.nan], [1, 2]), "Row 2 has no finite time"),
        (([0, 1], [1, np.inf]), "infinite at time 1"),
        (([0, 1], ["a", "b"]), "numbers only"),
        (([0, 1j], [1, 2]), "real numbers"),
        (([0, 1], np.eye(2), ["a", "a"]), "named 'a'"),
        ((np.tile(np.arange(8), 2), np.arange(16)), "several runs"),
    ],
)
def test_trajectories(arguments, said):
    with pytest.raises(odr.InputError, match=said):
        odr.Trajectory(*arguments)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x]",
        "x if x else 1",
        "lambda: 1",
        "x[0]",
        "'x'",
        "2x",
        "x # y",
        "9**9**9**9",
        "((x**99)**99)**99",
        "exp(exp(exp(9)))",
        "sqrt(-1)",
        "1/0",
        "1e999",
        "(" * 500 + "x" + ")" * 500,
        "-" * 200 + "x",
        "x+" * 4000 + "x",
    ],
    ids=lambda formula: formula[:20],
)
def test_text_stays_text(formula):
    with pytest.raises(odr.InputError):
        parse(formula, SCOPE)


def test_everyday_names_are_plain_symbols():
    expression = parse("beta*S*I/N - lambda*E^2 + 0.1 + exp(1)", SCOPE)
    assert expression.subs(dict(zip(sp.symbols("beta S I N lambda_ E"), range(2, 8), strict=True))) == pytest.approx(
        2 * 3 * 4 / 5 - 6 * 49 + 0.1 + np.e, rel=1e-15
    )
    assert parse(to_text(expression), SCOPE) == expression


class TestModelFile:
    GOOD = (
        '[data]\nfiles = ["run.csv"]\n\n[library]\ndegree = 1\n\n'
        '[parameters]\nk = { start = 1 }\n\n[equations]\ny = "-k*y + ..."\n'
    )

    @pytest.fixture
    def path(self, tmp_path):
        write_csv(tmp_path / "run.csv", DATA)
        return tmp_path / "model.toml"

    @pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    def test_it_equals_the_keywords(self, path, encoding):
        path.write_bytes(("# in °C\n" + self.GOOD).replace("\n", "\r\n").encode(encoding))
        expected = discover(DATA, degree=1, parameters=starts(k=1), equations={"y": "-k*y + ..."})
        assert terms(discover(path)) == pytest.approx(terms(expected), rel=1e-9)

    @pytest.mark.parametrize(
        ("old", "new", "said"),
        [
            ("degree", "degre", "line 5: Unknown key in `library`: 'degre'. Did you mean 'degree'?"),
            ("[library]", "[libary]", "line 4: Unknown table 'libary'. Did you mean 'library'?"),
            ("start", "strt", "line 8: Unknown key in `parameters.k`: 'strt'. Did you mean 'start'?"),
            ("-k*y", "-kk*y", "line 11: Unknown name 'kk'. Did you mean 'k'?"),
            ("degree = 1", 'degree = 1\nterms = [\n  "log(x)",\n]', "line 6: The term log(x) is undefined"),
            ("degree = 1", 'degree = "1"', "line 5: `degree` must be a whole number"),
            ("run.csv", "gone.csv", "line 2: "),
            ("[data]\n", "degree = 2\n[data]\n", "line 1: `degree` belongs in the table [library]"),
            ("[data]\n", "format_version = 2\n[data]\n", "newer"),
            ('files = ["run.csv"]', "", "line 1: [data] needs either"),
            ('"-k*y + ..."', "-k*y", "not valid TOML"),
            ("[equations]", "[noise]\nxx = 1\n[equations]", "line 11: Unknown measured column 'xx'"),
        ],
    )
    def test_mistakes_are_located(self, path, capsys, old, new, said):
        path.write_text(self.GOOD.replace(old, new))
        assert main(["discover", str(path), "--solver", "embedded"]) == 2
        assert said in capsys.readouterr().err
