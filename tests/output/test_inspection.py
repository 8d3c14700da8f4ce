"""Looking into the model: the screen, the three files, and why a term is in or out."""

import re
import shutil
import subprocess
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import NOISE, TERMS, case, noisy_lorenz, noisy_prey, solved

import odr_pyomo as odr
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.cli import main
from odr_pyomo.output.inspection.description import describe
from odr_pyomo.output.inspection.model_writer import write_model
from odr_pyomo.solvers.installed import executable

RUN = noisy_prey(40, until=9.0)
SETTINGS = {"noise": NOISE, "dynamics_std": np.full((39, 2), 0.03), "coefficient_std": 3.0, "solver": "embedded"}


def discover(run=RUN, **keywords):
    return odr.discover(run, **{"terms": TERMS, **SETTINGS, **keywords})


@cache
def plain():
    return discover()


def evidence(result):
    return result.to_dict()["neg_log_evidence"]


def section(text, heading):
    """One heading's text, on one line."""
    return " ".join(re.search(rf"^{heading} +(.*(\n .*)*)", text, re.MULTILINE)[1].split())


def add_everything(model):
    model.gain = pyo.Var(bounds=(0, 5), initialize=1.0, doc="50% of #1 & \\input{x} ~ ^_$ é 速")
    model.tie = pyo.Constraint(expr=model.coefficient["x", "x"] == -model.gain * model.coefficient["x", "x*y"])
    model.cap = pyo.Constraint(model.time, rule=lambda m, t: m.state["x", t] + m.state["y", t] <= 9)
    model.slope = pyo.Constraint(
        model.states, model.rows, rule=lambda m, s, t: (-3, m.state[s, m.time.next(t)] - m.state[s, t], 3)
    )
    model.objective.expr += sum(1e-7 * (model.state["x", t] - 1) ** 2 for t in model.time)
    model.part = pyo.Block()
    model.part.decay = pyo.Expression(expr=pyo.exp(-model.gain) / (2 * (model.gain + 1)))
    model.add_component("odd} %name\\", pyo.Var(["a_{", "$"], initialize=0.0))


@pytest.fixture
def lorenz_file(tmp_path):
    run = noisy_lorenz(200, noise=0.02)
    np.savetxt(tmp_path / "lorenz.csv", np.column_stack([run.t, run.x]), delimiter=",", header="t,x,y,z", comments="")
    return str(tmp_path / "lorenz.csv")


def test_the_command_shows_lorenz_on_one_screen(lorenz_file, capsys):
    assert main(["inspect", lorenz_file, "--degree", "2", "--solver", "embedded"]) == 0
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 35
    assert max(map(len, text.splitlines())) <= 120
    assert section(text, "Model") == "1,204 free variables, 23 fixed, 597 constraints"
    assert text.count("dynamics[s, t]:") == 1
    assert "rhs[z, t] = Σ coefficient[z, m]*m, m in {z, x*y}" in text
    assert "z' · · · ■ · ■ · · · · Jacobian 597 × 1,204" in section(text, "Sparsity")


def test_the_unsolved_model_has_every_candidate_and_no_solution(lorenz_file, capsys):
    assert main(["inspect", lorenz_file, "--unsolved", "--dynamics-std", "0.25"]) == 0
    text = capsys.readouterr().out
    assert " 0 fixed" in text and "dynamics_std 0.25)" in text and "Loss" not in text


def test_the_shares_of_the_loss_are_its_parts():
    result = plain()
    total, measurement, dynamics, prior = map(float, re.findall(r"(\d+\.\d+) [=(]", section(result.inspect(), "Loss")))
    theta = np.array([term["coefficient"] for term in result.to_dict()["terms"]])
    assert measurement == pytest.approx(
        np.sum(((result._analysis.findings.point.states - RUN.x) / NOISE) ** 2) / 2, rel=1e-5
    )
    assert prior == pytest.approx(np.sum(theta**2) / 18, rel=1e-5)
    assert total == pytest.approx(measurement + dynamics + prior, rel=1e-5)


def test_the_largest_residual_is_where_the_system_was_kicked():
    t = np.arange(40) / 4
    x = np.exp(-0.3 * t) + 0.5 * np.exp(-0.3 * (t - 6.1)) * (t > 6.1)
    result = odr.fit(odr.Trajectory(t, x, names=["x"]), equations={"x": "-0.3*x"}, noise=0.01, dynamics_std=0.1)
    assert 6 <= float(re.match(r"largest in x' at t = (\S+)", section(result.inspect(), "Residual"))[1]) < 6.25
    assert section(result.inspect(), "Weakest") == "nothing is estimated but the states"


def test_active_constraints_are_listed_and_idle_ones_are_not():
    relations = ["coefficient[x, x] == -coefficient[x, x*y]", "coefficient[y, y] >= -0.7", "coefficient[y, x*y] <= 9"]
    active = section(discover(relations=relations).inspect(), "Active")
    assert active == f"{relations[0]!r}, coefficient[y,y] ≥ -0.7"


def test_a_direction_that_the_data_barely_fix_is_named():
    known = {"x": "(a + b)*x - c*x*y", "y": "0.6*x*y - 0.8*y"}
    parameters = {name: {"start": 0.5} for name in "abc"}
    text = section(odr.fit(RUN, equations=known, parameters=parameters, noise=NOISE).inspect(), "Weakest")
    assert re.match(r"barely fixed: one standard error moves [ab] \+[\d.]+%, [ab] -[\d.]+% one standard", text)


def test_added_components_are_each_one_formula():
    model = plain().model.clone()
    add_everything(model)
    model.dynamics["x", 0.0].deactivate()
    text = " ".join(describe(model, plain()._analysis.findings).split())
    for expected in (
        "tie: coefficient[x, x] = -gain*coefficient[x, x*y]",
        "cap[t]: state[x, t] + state[y, t] ≤ 9 (40)",
        "slope[i, t]: -3 ≤ state[i, t+1] - state[i, t] ≤ 3 (78)",
        "+ divergence + Σ 1e-07*(state[x, t] - 1)^2",
        "part.decay = exp(-gain)/(2*(gain + 1))",
        "gain ≥ 0 gain ≤ 5",
        "77 of 78 active",
        "Solution none: the values are not an optimum",
    ):
        assert expected in text


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("parameter by run", "time 29 (2 runs)"),
        ("correlated observation", "h_total = c*x + y**2"),
        ("process noise", "divergence = ½ ∫"),
        ("known start", "state[x, 0] = 2 (fixed)"),
        ("hard", "the dynamics are exact"),
        ("weak", "weak rule, window 9"),
    ],
)
def test_every_kind_of_problem_is_described(name, words):
    text = " ".join(
        describe(Workspace().solved(solved(name).problem, solved(name).point), plain()._analysis.findings).split()
    )
    assert words in text
    assert f"Loss {solved(name).laplace.minimum.loss:.6f}"[:-3] in text


@pytest.mark.solver("ipopt")
def test_ipopt_from_the_shell_finds_the_reported_loss_in_the_nl_file(lorenz_file, tmp_path, capsys):
    assert main(["inspect", lorenz_file, "--degree=2", "--write", str(tmp_path / "lorenz.nl")]) == 0
    assert main(["inspect", lorenz_file, "--degree=2"]) == 0
    reported = float(section(capsys.readouterr().out, "Loss").split()[0])
    log = subprocess.run([executable("ipopt"), "lorenz.nl"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert "Optimal Solution Found" in log
    assert float(re.search(r"Objective\.+:\s+\S+\s+(\S+)", log)[1]) == pytest.approx(reported, abs=1e-5)
    assert "coefficient[y,x*z]" in (tmp_path / "lorenz.col").read_text().splitlines()
    assert "dynamics[x,0.01]" in (tmp_path / "lorenz.row").read_text().splitlines()


def test_the_text_file_has_every_member(tmp_path):
    plain().write_model(tmp_path / "model.txt")
    lines = (tmp_path / "model.txt").read_text("utf-8").splitlines()
    assert sum(line.startswith("dynamics[") for line in lines) == 78
    assert "coefficient[x, y] = 0.0, fixed" in lines
    assert f"measured[y, 9, 1] = {RUN.x[-1, 1]}" in lines
    assert "rhs[y, 0] = coefficient[y, x]*state[x, 0] + coefficient[y, y]*state[y, 0] + " in "\n".join(lines)


def latex_files(folder):
    model = plain().model.clone()
    add_everything(model)
    names = odr.Trajectory(RUN.t, RUN.x, names=["θ_in_1", "Größe 速"])
    awkward = odr.discover(names, degree=1, terms=["abs(θ_in_1)**1.5", "sign(θ_in_1 - 1)/θ_in_1"], **SETTINGS).model
    others = (Workspace().load(*case(name)) for name in ("correlated observation", "process noise and parameters"))
    return [write_model(m, folder / f"model{n}.tex")[0] for n, m in enumerate([model, awkward, *others])]


def test_latex_is_ascii_and_no_name_becomes_a_command(tmp_path):
    texts = [file.read_text("ascii") for file in latex_files(tmp_path)]
    assert r"50\% of \#1 \& \symbol{92}input\{x\}" in texts[0]
    for text in texts:
        bare = re.sub(r"\\[{}%#&$]", "", text)
        assert bare.count("{") == bare.count("}") and bare.count("$") % 2 == 0 and not set(bare) & set("%#&")


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    for file in latex_files(tmp_path):
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", file.name]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(("name", "words"), [("model.pdf", ".txt, .tex, .nl"), ("nowhere/model.nl", "does not exist")])
def test_a_bad_target_is_refused_before_any_work(name, words, tmp_path, capsys):
    assert main(["inspect", "absent.csv", "--write", str(tmp_path / name)]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("hessian", ["gauss-newton", "full"])
def test_why_is_the_difference_between_two_results(hessian):
    small, large = discover(hessian=hessian), discover(hessian=hessian, require={"y": ["x"]})
    added, term = (
        small.why("y", "x"),
        next(t for t in large.to_dict()["terms"] if (t["state"], t["term"]) == ("y", "x")),
    )
    assert (added["selected"], added["refitted"]) == (False, True)
    assert added["change"] == pytest.approx(evidence(large) - evidence(small), abs=1e-5)
    assert (added["coefficient"], added["std"]) == pytest.approx((term["coefficient"], term["std"]), rel=1e-4)
    assert large.why("y", "x")["note"] == "The term is declared as required."


def test_why_of_a_term_that_is_in():
    soft = {"dynamics_std": np.full((39, 2), 0.3)}
    whole = discover(**soft)
    without = discover(**soft, libraries={"x": {"terms": ["x", "x*y"]}, "y": {"terms": ["y"]}}, require={"y": ["y"]})
    answer = whole.why("y'", "y * x")
    assert (answer["term"], answer["selected"]) == ("x*y", True)
    assert answer["change"] == pytest.approx(evidence(without) - evidence(whole), abs=1e-4)


@pytest.mark.solver("ipopt")
def test_why_sees_an_edit_made_by_hand_and_leaves_the_model_alone():
    model = plain().model.clone()
    model.objective.expr += ((model.coefficient["y", "x"] - 0.05) / 0.01) ** 2 / 2
    result = odr.from_model(model)
    answer = result.why("y", "x")
    assert model.coefficient["y", "x"].fixed
    model.coefficient["y", "x"].unfix()
    pyo.SolverFactory("ipopt").solve(model)
    assert answer["change"] == pytest.approx(odr.evidence(model) - evidence(result), abs=1e-4)
    model.objective.expr += 1.0
    with pytest.raises(odr.InputError, match="has changed since"):
        result.why("y", "x")


@pytest.mark.parametrize(
    ("state", "term", "words"),
    [("q", "x", "Unknown state 'q'"), ("x", "x**3", "Choose from: x, y, x*y"), ("x", "x +", "Cannot read")],
)
def test_why_refuses_what_is_no_candidate(state, term, words):
    with pytest.raises(odr.InputError, match=re.escape(words)):
        plain().why(state, term)


def test_the_command_answers_why_in_words(lorenz_file, capsys):
    assert main(["inspect", lorenz_file, "--degree=2", "--solver=embedded", "--why", "y", "y", "--why", "x", "z"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert re.search(r"y is in y'\. .* Dropping it changes -log E by \+.* z is not in x'\. .* Adding it", text)


def test_a_condition_is_written_out():
    model = plain().model.clone()
    x = model.state["x", 0.0]
    model.objective.expr += pyo.Expr_if(IF=x >= 9, THEN=x, ELSE=0)
    assert "Expr_if(9 ≤ state[x, 0], state[x, 0], 0)" in " ".join(describe(model, None).split())
