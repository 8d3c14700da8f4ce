"""Time and memory, with PySINDy timed in the same run, as Markdown tables.

    python benchmarks/speed.py [CASE ...] [--million] [--repeats N]

Each measurement has a fresh process and one thread. Times are on the wall clock, so use a quiet machine.
This process imports no numerics, since a child's peak memory starts from its parent's.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cached_property
from pathlib import Path

HERE = Path(__file__).resolve().parent
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Bench:
    """Each case is a method, whose docstring is its title, and which gives a header and then rows."""

    def __init__(self, folder, repeats, million):
        self.csv, self.repeats, self.million = folder / "lorenz.csv", repeats, million
        self.environment = {**os.environ, **dict.fromkeys(THREADS, "1")}
        # An installed package has its bytecode compiled, so ours must be free to keep it too.
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def run(self, *arguments):
        """What a Python process printed, its seconds, and its peak memory in MB."""
        print(*arguments, file=sys.stderr)
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
            started = time.perf_counter()
            child = subprocess.Popen(
                [sys.executable, *map(str, arguments)], stdout=out, stderr=err, env=self.environment
            )
            _, status, usage = os.wait4(child.pid, 0)
            seconds, child.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
            out.seek(0), err.seek(0)
            if child.returncode:
                raise SystemExit(f"It ended with status {child.returncode}.\n{err.read()}")
            return out.read(), seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6

    def measure(self, *arguments):
        printed, _, memory = self.run(HERE / "speed_cases.py", *arguments)
        return json.loads(printed) | {"memory": memory}

    @cached_property
    def reference_fit(self):
        return self.measure("reference", self.repeats)["seconds"]

    def row(self, label, found, target):
        fits, exact = found["seconds"] / self.reference_fit, "yes" if found["exact"] else "no"
        return [label, f"{found['seconds']:.2f}", f"{fits:.2f}", f"{found['memory']:.0f}", exact, target]

    def header(self, first):
        return [first, "seconds", f"reference fits of {self.reference_fit:.2f} s", "peak MB", "exact", "target"]

    def search(self):
        """The whole search, warm"""
        yield self.header("problem")
        yield self.row("Lorenz, N = 1000, 20% noise", self.measure("search", 1000, 1, self.repeats), "1 fit")
        yield self.row("the same, with no degree given", self.measure("growing", 1000, self.repeats), "1.5 fits")

    def command(self):
        """The whole command, on that record as a CSV"""
        true = self.measure("write", self.csv)["terms"]
        discover = ("-m", "odr_pyomo", "discover", self.csv, "--json")
        lines = {
            "the reference script": ((HERE / "reference_script.py", self.csv), ""),
            "`discover`": (discover, "1.5 scripts"),
            "`discover --solver embedded`": ((*discover, "--solver", "embedded"), "1 script"),
            "`--help`": (("-m", "odr_pyomo", "--help"), "0.15 scripts"),
        }
        # They take turns, so that a change of load meets all alike. The first round only fills the caches.
        rounds = [[self.run(*line) for line, _ in lines.values()] for _ in range(self.repeats + 1)][1:]
        unit = statistics.median(runs[0][1] for runs in rounds)
        yield ["command", "seconds", "reference scripts", "peak MB", "exact", "last solver", "target"]
        for (label, (line, target)), runs in zip(lines.items(), zip(*rounds, strict=True), strict=True):
            seconds, facts = statistics.median(run[1] for run in runs), ["", ""]
            if "--json" in line:
                result = json.loads(runs[0][0])
                exact = sorted([term["state"], term["term"]] for term in result["terms"]) == true
                facts = ["yes" if exact else "no", result["solver"]["name"]]
            yield [
                label,
                f"{seconds:.2f}",
                f"{seconds / unit:.2f}",
                f"{max(run[2] for run in runs):.0f}",
                *facts,
                target,
            ]

    def length(self):
        """Long records: Lorenz, 20% noise. The target for each growth is 12 at most"""
        yield [*self.header("N"), "growth of time", "growth of memory"]
        targets, before = (
            {10**3: "", 10**4: "", 10**5: "50 fits, 1 GB"} | ({10**6: "8 GB"} if self.million else {}),
            None,
        )
        for count, target in targets.items():
            found = self.measure("search", count, 1, self.repeats if count < 10**5 else 1)
            growth = [f"{found[key] / before[key]:.1f}" if before else "" for key in ("seconds", "memory")]
            yield [*self.row(f"{count:,}", found, target), *growth]
            before = found

    def library10(self):
        """A large library: Lorenz-96, N = 2000, 5% noise"""
        yield self.header("problem")
        yield self.row("10 states, 660 candidates", self.measure("library", 10, 1), "exact, 75 fits")

    def library20(self):
        """A very large library: Lorenz-96, N = 2000, 5% noise"""
        yield self.header("problem")
        yield self.row("20 states, 4,620 candidates", self.measure("library", 20, 1), "exact, 750 fits, 4 GB")

    def runs(self):
        """Many short runs: Lorenz, 20% noise"""
        one, many = (self.measure("search", 10_000, runs, self.repeats) for runs in (1, 200))
        yield [*self.header("data"), "times one run"]
        yield [*self.row("1 run of 10,000", one, ""), "1"]
        yield [*self.row("200 runs of 50", many, "twice one run"), f"{many['seconds'] / one['seconds']:.2f}"]

    def floor(self):
        """One linearisation with its step, against LAPACK's banded factorisation and triangular solves alone"""
        yield ["problem", "linearisation, ms", "LAPACK, ms", "ratio", "target"]
        for name, states, count in (("Lorenz", 3, 1000), ("Lorenz", 3, 10_000), ("Lorenz-96, 10 states", 10, 2000)):
            found = self.measure("floor", states, count, 5 * self.repeats)
            whole, alone = 1e3 * found["seconds"], 1e3 * found["floor"]
            yield [f"{name}, N = {count:,}", f"{whole:.2f}", f"{alone:.2f}", f"{whole / alone:.1f}", "2"]


CASES = ("search", "command", "length", "library10", "library20", "runs", "floor")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--million", action="store_true", help="take `length` up to N = 1,000,000")
    parser.add_argument("--repeats", type=int, default=5, metavar="N", help="for the median of a short case")
    options = parser.parse_args()
    if set(options.cases) - set(CASES) or options.repeats < 1:
        parser.error(f"choose cases from {', '.join(CASES)}, and one repeat at least")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.repeats, options.million)
        for case in (getattr(bench, name) for name in options.cases or CASES):
            header, *rows = case()
            table = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
            print(f"### {case.__doc__}\n", *table, "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
