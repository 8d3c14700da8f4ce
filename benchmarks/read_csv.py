"""Time and peak memory of reading a million-row CSV, against `pandas.read_csv`.

Each reading runs in a fresh process, after the imports.

    python benchmarks/read_csv.py [--rows N] [--repeats R]
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from odr_pyomo.io.tables import read

CASES = ("numbers", "export", "dates")


def write(case: str, path: Path, rows: int) -> None:
    values = np.random.default_rng(0).normal(scale=10, size=(rows, 3))
    frame = pd.DataFrame(values, columns=["x", "y", "z"])
    if case == "dates":
        frame.insert(0, "date", pd.date_range("2024-01-01", periods=rows, freq="s"))
    else:
        frame.insert(0, "t", np.arange(rows) / 100)
    if case == "export":
        frame.loc[5::100, "z"] = np.nan
    frame.to_csv(path, index=False, float_format="%.8g", **dialect(case))


def dialect(case: str) -> dict[str, str]:
    return {"sep": ";", "decimal": ","} if case == "export" else {}


def measure(reader: str, case: str, path: Path) -> tuple[float, float]:
    """Seconds, and megabytes added to the process's peak."""
    dates = ["date"] if case == "dates" else None
    before, start = peak(), time.perf_counter()
    _ = read(path) if reader == "ours" else pd.read_csv(path, parse_dates=dates, **dialect(case))
    return time.perf_counter() - start, peak() - before


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(f"{'file':8} {'seconds':>8} {'pandas':>8} {'ratio':>6} {'MB':>8} {'pandas':>8} {'ratio':>6}")
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            path = Path(folder, f"{case}.csv")
            fresh(write, case, path, options.rows)
            trials = [
                [fresh(measure, reader, case, path) for reader in ("ours", "pandas")] for _ in range(options.repeats)
            ]
            ours, theirs = np.min(trials, axis=0)
            ratio = ours / theirs
            print(f"{case:8} {ours[0]:8.2f} {theirs[0]:8.2f} {ratio[0]:6.2f}", end=" ")
            print(f"{ours[1]:8.0f} {theirs[1]:8.0f} {ratio[1]:6.2f}")


if __name__ == "__main__":
    main()
