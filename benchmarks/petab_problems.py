"""PEtab's test suite, and six published problems at their nominal values and fitted from there.

    python benchmarks/petab_problems.py suite|evaluate|fit [NAME...] [--folder ../shared/data/petab] [--solver NAME]

The status is 1 if a case is wrong, or if more are refused than the target allows.
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

import yaml

import odr_pyomo as odr

#: From the collection's own simulations, or from AMICI's tests.
PUBLISHED = {
    "Boehm": -138.222,
    "Brannmark": -141.889,
    "Bruno": 46.688,
    "Crauste": -190.964,
    "Sneyd": 319.792,
    "Zheng": 278.334,
}
MOST_REFUSED = {"v1": 0, "v2": 6}


def suite(folder: Path, names: list[str]) -> bool:
    passed = True
    for version, most in MOST_REFUSED.items():
        counts = {"right": 0, "refused": 0, "wrong": 0}
        for case in sorted((folder / "suite" / version).iterdir()):
            if names and f"{version}/{case.name}" not in names:
                continue
            solution = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_text())
            try:
                found = odr.fit(case / f"_{case.name}.yaml", evaluate=True).to_dict()["log_likelihood"]
                outcome = "right" if abs(found - solution["llh"]) < solution["tol_llh"] else "wrong"
            except odr.OdrError as error:
                found = str(error).partition(": ")[2]
                outcome = "refused" if "is not supported" in found else "wrong"
            counts[outcome] += 1
            if outcome != "right":
                print(f"{version}/{case.name} {outcome}: {found} (expected {solution['llh']:.4f})")
        print(version, counts)
        passed &= not counts["wrong"] and counts["refused"] <= most
    return passed


def published(folder: Path, names: list[str], evaluate: bool, solver: str | None) -> bool:
    passed = True
    print(f"{'problem':10} {'published':>10} {'found':>10} {'CPU s':>6}  warnings")
    for name in names or PUBLISHED:
        (path,) = (folder / "problems").glob(f"{name}_*/{name}_*.yaml")
        start = time.process_time()
        try:
            result = odr.fit(path, evaluate=evaluate, solver=solver).to_dict()
            found, notes = result["log_likelihood"], " ".join({w["code"]: 0 for w in result["warnings"]})
        except odr.OdrError as error:
            found, notes = float("nan"), str(error)
        print(
            f"{name:10} {PUBLISHED[name]:10.3f} {found:10.3f} {time.process_time() - start:6.1f}  {notes}", flush=True
        )
        passed &= abs(found - PUBLISHED[name]) < 0.01 if evaluate else found > PUBLISHED[name] - 0.01
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("suite", "evaluate", "fit"))
    parser.add_argument("names", nargs="*", help="such as v2/0016 or Boehm (default: all)")
    parser.add_argument("--folder", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data/petab")
    parser.add_argument("--solver")
    options = parser.parse_args()
    if options.what == "suite":
        return int(not suite(options.folder, options.names))
    return int(not published(options.folder, options.names, options.what == "evaluate", options.solver))


if __name__ == "__main__":
    sys.exit(main())
