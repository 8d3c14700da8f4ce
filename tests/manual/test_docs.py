"""Every Python example in the docs runs, and every TOML example parses."""

import re
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    """Each fenced block, after as many empty lines as stand before it, so that an error names the page's line."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(rf"^( *)```{language} *\n(.*?)^\1```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2]) for match in found]


def pages_with(language):
    found = {page: "".join(blocks(page, language)) for page in PAGES}
    return [
        pytest.param(page, id=page.name, marks=[pytest.mark.solver("ipopt")] * ('"ipopt"' in text))
        for page, text in found.items()
        if text
    ]


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_run(page, tmp_path, monkeypatch):
    """The blocks of a page make one script, run in a folder that holds a copy of models/."""
    script = ""
    for block in blocks(page, "python"):
        script += block[script.count("\n") :]
    (tmp_path / "example.py").write_text(script, encoding="utf-8")
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.setenv("MPLBACKEND", "agg")
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, f"The lines of example.py are those of {page.name}.\n{done.stderr}"


@pytest.mark.parametrize("page", pages_with("toml"))
def test_toml_examples_parse(page):
    for block in blocks(page, "toml"):
        assert tomllib.loads(block), f"An example in {page.name} is empty."
