"""`odr-pyomo solvers`."""

from __future__ import annotations

import argparse
import json
from typing import Any

from odr_pyomo.cli.progress import show


def register(commands: Any) -> None:
    parser = commands.add_parser("solvers", help="list the solvers: what is installed, and what each can do")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.set_defaults(handler=run)


def run(options: argparse.Namespace) -> None:
    from odr_pyomo.solvers.installed import KNOWN, missing

    reasons = {known.name: missing(known.name) for known in KNOWN}
    default = next(name for name, reason in reasons.items() if reason is None)
    if options.json:
        rows = [{"name": k.name, "installed": reasons[k.name] is None, "sees_edits": k.sees_edits} for k in KNOWN]
        show(json.dumps({"default": default, "solvers": rows}, indent=2))
        return
    lines = [f"{'solver':<10}{'installed':<11}{'sees edits':<12}what it is"]
    for known in KNOWN:
        installed, edits = ("yes" if true else "no" for true in (reasons[known.name] is None, known.sees_edits))
        lines.append(f"{known.name:<10}{installed:<11}{edits:<12}{known.what}")
    lines.append("")
    lines += [f"{k.name}: {reasons[k.name]}. To get it: {k.install}" for k in KNOWN if reasons[k.name]]
    lines.append(f"By default the embedded solver searches, and {default} makes the reported fit.")
    lines.append("With --solver NAME, that solver does both. Any other Pyomo NLP solver works too.")
    show("\n".join(lines))
