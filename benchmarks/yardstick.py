"""Every suite, the search cases and the real records, by this checkout and by the release.

    python benchmarks/yardstick.py                          # everything: some hours of processor time
    python benchmarks/yardstick.py cases rescaled --alone   # two suites, without the release
    python benchmarks/yardstick.py textbook --only kepler morse

Each miss is listed, with the nats by which the truth scores better than the answer. Where it does, the search is at
fault, and otherwise the data or the prior. The release's outcomes are kept under --out, and are not run again.
"""

import argparse
import io
import json
import os
import signal
import subprocess
import sys
import tarfile
import time
import warnings
from dataclasses import asdict
from pathlib import Path

import joblib
import numpy as np
from trials import Outcome, hopeless, known_laws, mechanisms, other_suites, real, structure

import odr_pyomo as odr

RELEASE = "b6d65a0"
CHECKOUT = Path(__file__).resolve().parents[1]
SUITES = {
    **known_laws.SUITES,
    **mechanisms.SUITES,
    **other_suites.SUITES,
    **real.SUITES,
    **hopeless.SUITES,
    **structure.SUITES,
}
#: The truth must be ahead by more than the search's own tolerance to count as missed.
MISSED_BY = 0.2
#: A run is given up after this many seconds of processor time.
LONGEST = 300


class TooLong(BaseException):
    pass


def _give_up(*_):
    raise TooLong(f"it ran for over {LONGEST} s")


def attempt(trial):
    warnings.simplefilter("ignore")
    np.seterr(all="ignore")
    signal.signal(signal.SIGVTALRM, _give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, LONGEST)
    started = time.process_time()
    try:
        outcome = trial()
    except (odr.OdrError, TooLong) as error:
        outcome = Outcome(f"no answer: {error}", right=False)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    outcome.seconds = outcome.seconds or time.process_time() - started
    return outcome


def outcomes(suite, options):
    trials = {k: v for k, v in SUITES[suite](options.seed).items() if not options.only or k in options.only}
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        return dict(
            zip(trials, joblib.Parallel(options.workers)(map(joblib.delayed(attempt), trials.values())), strict=True)
        )


def of_release(suite, options):
    """The outcomes of this script with the release's package first on the path."""
    folder = options.out / RELEASE
    if not (package := folder / "odr_pyomo").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, package.name], cwd=CHECKOUT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
    if not (kept := folder / f"{suite}_{options.seed}.json").exists():
        command = [sys.executable, __file__, suite, f"--seed={options.seed}", f"--workers={options.workers}", "--json"]
        kept.write_bytes(subprocess.check_output(command, env={**os.environ, "PYTHONPATH": str(folder.resolve())}))
    return {name: Outcome(**entry) for name, entry in json.loads(kept.read_text()).items()}


def summary(found):
    judged, seconds = [o.right for o in found.values()], [o.seconds for o in found.values()]
    right = "" if None in judged else f"{sum(judged)} of {len(judged)} right, "
    return f"{right}median {np.median(seconds):.1f} s, at most {max(seconds):.0f} s"


def mark(outcome):
    if outcome.figure is not None:
        return f"{outcome.figure:.3g} in {outcome.seconds:.0f} s"
    if outcome.lead is None:
        return "right" if outcome.right else "missed"
    return f"missed, truth {'better' if outcome.lead > 0 else 'worse'} by {abs(outcome.lead):.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these trials")
    parser.add_argument("--alone", action="store_true", help="leave the release out")
    parser.add_argument("--seed", type=int, default=0, help="seeds from 1000 up are for development")
    parser.add_argument("--workers", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=CHECKOUT / "benchmarks" / "results")
    parser.add_argument("--json", action="store_true", help="print the outcomes of one suite as JSON")
    options, faults, weighed = parser.parse_args(), 0, 0
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite: {', '.join(sorted(unknown))}")
    for suite in options.suites or SUITES:
        found = outcomes(suite, options)
        if options.json:
            return print(json.dumps({name: asdict(outcome) for name, outcome in found.items()}))
        old = {} if options.alone else {k: v for k, v in of_release(suite, options).items() if k in found}
        print(f"== {suite}: {summary(found)}" + (f". The release: {summary(old)}" if old else ""))
        for name, outcome in ((name, outcome) for name, outcome in found.items() if not outcome.right):
            beside = f" (release: {mark(old[name])})" if old else ""
            print(f"  {name}: {mark(outcome)}{beside} {outcome.warnings}\n      {outcome.answer[:400]}", flush=True)
        if suite in (*known_laws.SUITES, "recovery"):
            faults += sum(not o.right and (o.lead is None or o.lead > MISSED_BY) for o in found.values())
            weighed += len(found)
    if weighed:
        print(f"The truth scores better than the answer, or could not be scored, in {faults} of {weighed} runs.")


if __name__ == "__main__":
    main()
