"""Real test rigs, by the default call with only the inputs named.

    python benchmarks/rigs.py [silverbox emps tanks heaters]

The training record is fitted, and the test record is simulated from its input alone. Its first rows set the state.
"""

import argparse
import time

from systems import SHARED

import odr_pyomo as odr

#: The training file, its inputs, the test files, the rows of warm-up, and the unit of the score with its factor.
RIGS = {
    "heaters": ("heaters.csv", ["Q1", "Q2"], [], 0, ("°C", 1)),
    "tanks": ("tanks_train.csv", ["u"], ["tanks_test.csv"], 50, ("V", 1)),
    "emps": ("emps_train.csv", ["u"], ["emps_test.csv"], 20, ("mm", 1e3)),
    "silverbox": ("silverbox_train.npz", ["u"], ["silverbox_test.npz", "silverbox_arrow.npz"], 50, ("mV", 1e3)),
}


def run(name):
    from peer import reference_seconds  # it needs PySINDy, and --help does not

    train, inputs, tests, warmup, (unit, factor) = RIGS[name]
    reference, started = reference_seconds(), time.process_time()
    result = odr.discover(SHARED / "rigs" / train, inputs=inputs, solver="embedded")
    seconds = time.process_time() - started
    print(f"== {name}: {seconds:.0f} s of processor time, or {seconds / reference:.0f} reference fits\n{result}\n")
    scores = {"its own record": result.to_dict()["free_run"]} if not tests else {}
    for test in tests:
        scores[test] = result.score(SHARED / "rigs" / test, continues=False, warmup=warmup, samples=0)["columns"]
    for where, columns in scores.items():
        errors = (f"{c} {factor * (entry['rmse'] or float('inf')):.3g} {unit}" for c, entry in columns.items())
        print(f"{name}, on {where}: {', '.join(errors)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rigs", nargs="*", metavar="RIG", help=f"any of {', '.join(RIGS)} (default: all)")
    chosen = parser.parse_args().rigs
    if unknown := set(chosen) - set(RIGS):
        parser.error(f"unknown rig: {', '.join(sorted(unknown))}")
    if not SHARED.is_dir():
        raise SystemExit("The rigs need ../shared/data, beside the checkout.")
    for rig in chosen or RIGS:
        run(rig)
