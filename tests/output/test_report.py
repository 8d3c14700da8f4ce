"""Typeset equations, plots and the report, under names that could be taken for markup."""

import base64
import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import sympy as sp

import odr_pyomo as odr
from odr_pyomo.output.export import typeset
from odr_pyomo.results.states import states_csv

matplotlib.use("agg")
LABELS = ["<script>alert(1)</script>", r"=1+1 $\frac{ 5% #_é温$"]


@pytest.fixture(scope="module")
def result():
    t, rng = np.linspace(0, 6, 60), np.random.default_rng(0)
    runs = [
        odr.Trajectory(
            t, size * np.c_[np.cos(2 * t), np.sin(2 * t)] + 0.02 * rng.normal(size=(60, 2)), LABELS, name=name
        )
        for size, name in ((1, "=cmd();@x"), (2, "<img src=x>"))
    ]
    return odr.discover(runs, degree=1, solver="embedded", holdout=0.2)


@pytest.fixture
def plot(result):
    import matplotlib.pyplot as plt

    yield result.plot
    plt.close("all")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_names_stay_text(result, tmp_path, capsys):
    result.write_report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    page = Page(text)
    assert not {"script", "link", "iframe", "a"} & {tag for tag, _ in page.tags} and "://" not in text
    assert LABELS[0] in page.text and "<img src=x>" in page.text and "On data kept back" in page.text
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    pictures = [ElementTree.fromstring(base64.b64decode(s.removeprefix("data:image/svg+xml;base64,"))) for s in sources]
    assert len(pictures) == 5 and {"<img src=x>", "forecast", "kept back"} <= set(pictures[0].itertext())
    equations = [ElementTree.fromstring(math) for math in re.findall("<math.*?</math>", text)]
    assert [float(next(math.iter("mn")).text) for math in equations[1::2]] == pytest.approx([2, 2], abs=0.01)
    assert LABELS[0] in Page(result._repr_html_()).text and result.to_latex() in result._repr_latex_()
    assert capsys.readouterr() == ("", "")


def test_a_spreadsheet_runs_no_cell(result):
    header, *rows = csv.reader(io.StringIO(states_csv(result._analysis)))
    assert header == ["t", *result.equations, "run"] and len(rows) == 96
    assert rows[0][-1] == "'=cmd(),@x"
    t, x = np.array([row[:2] for row in rows[:48]], dtype=float).T
    np.testing.assert_allclose(x, np.cos(2 * t), atol=0.015)


def test_plots_show_the_result(result, plot):
    forecast = result.simulate(8, run=1)
    lines = {line.get_label(): line.get_xydata().T for line in plot(forecast=forecast).axes[1].lines}
    assert {label: len(xy[0]) for label, xy in lines.items()}.items() >= {"data": 48, "kept back": 12}.items()
    for label in ("denoised", "forecast"):
        np.testing.assert_allclose(lines[label][1], 2 * np.sin(2 * lines[label][0]), atol=0.04)
    np.testing.assert_allclose(np.hypot(*plot("phase", run=0).axes[0].lines[-1].get_xydata().T), 1, atol=0.02)
    assert plot("residuals", run=0).axes[0].lines[0].get_ydata().std() == pytest.approx(1, abs=0.3)
    summary = result.to_dict()
    assert list(plot("path").axes[1].lines[0].get_ydata()) == [
        sum(map(len, v["terms"].values())) for v in summary["path"]
    ]
    assert [bar.get_width() for bar in plot("inclusion").axes[0].containers[0]] == [
        t["inclusion"] for t in summary["terms"]
    ]
    with pytest.raises(odr.InputError, match="Did you mean 'phase'"):
        plot("phases")
    with pytest.raises(odr.InputError, match="simulate"):
        plot(forecast=8)


FORMULAS = {
    "-x/2 + 3*y**2/(4*K1)": r"-\frac{x}{2} + \frac{3\,{y}^{2}}{4\,K_{1}}",
    "x*(x - y)/(1 + x)**2": r"\frac{x\,\left(x - y\right)}{{\left(x + 1\right)}^{2}}",
    "1.5e-7*theta*a_b": r"1.5 \times {10}^{-7}\,\mathrm{a\_b}\,{\theta}",
    "x**(1/3)/sqrt(Abs(y))": r"\frac{{x}^{\frac{1}{3}}}{\sqrt{\left|y\right|}}",
    "exp(-x - y)": r"\mathrm{exp}\left(-x - y\right)",
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_as_latex(result, formula):
    assert (
        typeset.Typesetter(result._analysis.findings, typeset.LATEX).expression(sp.sympify(formula))
        == FORMULAS[formula]
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(result, tmp_path):
    displays = "".join(
        rf"\[{text}\]" for text in (result.to_latex(), result.to_latex(errors=False), *FORMULAS.values())
    )
    source = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{displays}\end{{document}}"
    (tmp_path / "a.tex").write_text(source, encoding="ascii")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
