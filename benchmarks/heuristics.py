"""What does each heuristic of the search earn? Switch it off, and count the answers that are lost and gained.

python benchmarks/heuristics.py polynomial     # the hardest polynomial records, with the degree given
python benchmarks/heuristics.py laws           # the textbook laws, by the default call
python benchmarks/heuristics.py nonlinear      # declared libraries with a denominator or a parameter
"""

import argparse
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace

import joblib
import laws
import nonlinear
from suites import cell
from systems import Cell, collection, truth

import odr_pyomo as odr
from odr_pyomo.declarations import search

HEURISTICS = {
    "polynomial": "doubt lower_degree without_each",
    "laws": "bend pairs polynomial_seeds cubic_library",
    "nonlinear": "afresh denominator idle_parameters every_start",
}


@contextmanager
def without(*names):
    usual = search.EFFORTS["thorough"]
    search.EFFORTS["thorough"] = replace(usual, off=frozenset(names))
    try:
        yield
    finally:
        search.EFFORTS["thorough"] = usual


def polynomial_records():
    chaotic = [Cell(system, 500, 0.2, "own") for system in collection("chaotic").values()]
    return [
        *chaotic,
        *(Cell(system, 512, 0.02, "signal") for system in collection("odebench").values()),
        *(cell("lorenz", length, 0.4) for length in (4, 5, 7)),
        *(cell("rossler", length, 0.4) for length in (15, 30)),
        *(cell("lorenz", 10, 0.05, twist) for twist in ("process", "tenth")),
        cell("van_der_pol", 6, 0.4),
        cell("cubic", 10, 0.1),
    ]


def is_right(case, seed):
    if isinstance(case, nonlinear.Case):
        return case.is_right(seed)
    if isinstance(case, laws.Law):
        return laws.run(case, seed, "ours", False)["as short"]
    result = odr.discover(case.record(seed)[0], degree=case.system.degree, solver="embedded", workers=1).to_dict()
    return {(term["state"], term["term"]) for term in result["terms"]} == truth(case.system).keys()


def run(case, seed, names):
    outcomes = {}
    for name in ("none", *names):
        with without(*name.split("+")):
            outcomes[name] = is_right(case, seed)
    return case.name, outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suite", choices=HEURISTICS)
    parser.add_argument(
        "--off", nargs="+", metavar="NAME", help="A+B is both at once (default: each that the suite can show)"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    names = options.off or HEURISTICS[options.suite].split()
    suites = {"polynomial": polynomial_records, "laws": lambda: laws.suite("textbook"), "nonlinear": nonlinear.cases}
    cases = suites[options.suite]()
    lost, gained, right = defaultdict(list), defaultdict(list), 0
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        jobs = (joblib.delayed(run)(case, options.seed, names) for case in cases)
        for label, outcomes in joblib.Parallel(options.workers, return_as="generator")(jobs):
            right += outcomes["none"]
            for name in (name for name in names if outcomes[name] != outcomes["none"]):
                (lost if outcomes["none"] else gained)[name].append(label)
                print(f"without {name}: {'loses' if outcomes['none'] else 'gains'} {label}", flush=True)
    print(f"With all: {right} of {len(cases)} right")
    for name in names:
        print(f"| `{name}` | {len(lost[name])} | {len(gained[name])} |")


if __name__ == "__main__":
    main()
