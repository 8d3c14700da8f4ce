"""MkDocs hooks. The site has the layout of the repository, so that each link works in both.

A new page needs no entry here: one under docs/guides/ joins the guides, and any other the reference.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File, Files
from pymdownx.slugs import slugify

import odr_pyomo

ROOT = Path(__file__).resolve().parents[1]
GENERATED = "docs/python-reference.md"
#: The pages that are neither guides nor reference, by their names.
GUIDES = ("from-pysindy", "troubleshooting")
BACKGROUND = ("method", "benchmarks", "architecture", "CONTRIBUTING", "CHANGELOG")
#: These open their sections, in this order. The rest follow by name.
FIRST = ("one-channel", "rig", "reactions", "population", "data-files", "model-file", "results", "api")


def _pages():
    found = [*ROOT.glob("docs/**/*.md"), *(ROOT / name for name in ("solvers.md", "CONTRIBUTING.md", "CHANGELOG.md"))]
    return [page.relative_to(ROOT) for page in found if page.exists()]


def _rank(page):
    opening = next((k for k, name in enumerate(FIRST) if name in page.stem), len(FIRST))
    last = (*GUIDES, *BACKGROUND).index(page.stem) + 1 if page.stem in (*GUIDES, *BACKGROUND) else 0
    return last, opening, page.stem


def on_config(config):
    sections = {"Guides": [], "Reference": [], "Background": []}
    for page in sorted(_pages(), key=_rank):
        is_guide = "guides" in page.parts or page.stem in GUIDES
        section = "Guides" if is_guide else "Background" if page.stem in BACKGROUND else "Reference"
        sections[section].append(page.as_posix())
    sections["Reference"].append(GENERATED)
    config.nav = [{"Start": "README.md"}, *({title: pages} for title, pages in sections.items())]
    config.mdx_configs["toc"] = {"slugify": slugify(case="lower")}  # the anchors that GitHub makes


def on_files(files, config):
    pages = [Path("README.md"), *_pages()]
    linked = {
        (ROOT / page.parent / target).resolve()
        for page in pages
        for target in re.findall(r"\]\(([^)#:\s]+)[)#]", (ROOT / page).read_text(encoding="utf-8"))
    }
    attached = [path.relative_to(ROOT) for path in linked if path.is_file() and path.is_relative_to(ROOT)]
    own = [File(path.as_posix(), str(ROOT), config.site_dir, False) for path in sorted({*pages, *attached})]
    entries = "\n\n".join(f"::: odr_pyomo.{name}" for name in sorted(odr_pyomo.__all__, key=str.swapcase))
    reference = f"# Python reference\n\nThe text that `help` shows for each public name.\n\n{entries}\n"
    theme = [file for file in files if file.src_dir != config.docs_dir]
    return Files([*own, File.generated(config, GENERATED, content=reference), *theme])
