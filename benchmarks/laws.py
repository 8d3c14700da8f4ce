"""How often does the default call find a law that nobody wrote down for it?

    python benchmarks/laws.py textbook held_out       # three runs of 200 samples, 2% noise
    python benchmarks/laws.py odebench                # both starts as two runs, 2% multiplicative noise
    python benchmarks/laws.py protocol                # ODEBench's own protocol, from one start
    python benchmarks/laws.py textbook --method form  # `fit`, given the true form
    python benchmarks/laws.py textbook --method operon

A law is found when, on the box that the clean data span, widened by half on each side, every right-hand side is
within 10% of the true one in rms.
"""

import argparse
import itertools
import json
import time
import warnings
import zlib
from dataclasses import dataclass

import composed
import joblib
import numpy as np
import sympy as sp
import textbook
from scipy.integrate import solve_ivp
from systems import SHARED

import odr_pyomo as odr

NAMES = {"abs": sp.Abs, "max": sp.Max, "min": sp.Min}


def read(text, states):
    """For this folder's own formulas, and for odr-pyomo's output."""
    return sp.sympify(text, {**NAMES, **{name: sp.Symbol(name) for name in (*states, "t")}})


def function(sides, states):
    compiled = sp.lambdify([sp.Symbol("t"), sp.symbols(list(states))], sides, "numpy")
    return lambda t, x: np.array([value + 0 * x[0] for value in compiled(t, x)], dtype=float)


def integrated(slope, start, times, tolerance=1e-10):
    calls = itertools.count()

    def bounded(t, x):
        if next(calls) > 200_000 or not np.all(np.abs(x) < 1e12):
            raise OverflowError
        return slope(t, x)

    try:
        solved = solve_ivp(bounded, times[[0, -1]], start, "LSODA", times, rtol=tolerance, atol=tolerance)
    except (OverflowError, ValueError):
        return None
    return solved.y.T if solved.success and np.isfinite(solved.y).all() else None


@dataclass(frozen=True)
class Law:
    name: str
    states: tuple
    equations: tuple
    starts: tuple
    length: float
    samples: int = 200
    multiplicative: bool = False
    #: How many fitted numbers it has, where an answer may have only one more.
    numbers: int | None = None

    @property
    def sides(self):
        return [read(text, self.states) for text in self.equations]

    def records(self, seed):
        """The times, the clean runs and the noisy ones."""
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        times, slope = np.linspace(0, self.length, self.samples), function(self.sides, self.states)
        clean = [integrated(slope, np.array(start, dtype=float), times) for start in self.starts]
        scales = [np.abs(x) if self.multiplicative else np.vstack(clean).std(axis=0) for x in clean]
        noisy = [x + 0.02 * scale * rng.normal(size=x.shape) for x, scale in zip(clean, scales, strict=True)]
        return times, clean, [odr.Trajectory(times, x, self.states) for x in noisy]


def suite(name):
    if name in ("textbook", "held_out"):
        laws = textbook.DEVELOPMENT if name == "textbook" else textbook.HELD_OUT
        return [Law(key, tuple(sides), tuple(sides.values()), *rest) for key, (sides, *rest) in laws.items()]
    if name in ("composed", "composed_held_out"):
        laws = composed.DEVELOPMENT if name == "composed" else composed.HELD_OUT
        return [Law(key, tuple(f), tuple(f.values()), *rest, numbers=n) for key, (f, *rest, n) in laws.items()]
    if not (path := SHARED / "odebench.json").exists():
        raise SystemExit(f"The {name} suite needs {path.name} in ../shared/data, beside the checkout.")
    entries = json.loads(path.read_text())
    return [Law(e["name"], tuple(e["states"]), tuple(e["equations"]), e["initial"], 10, 512, True) for e in entries]


def error_in_box(law, sides, clean):
    """The worst equation's rms error, as a share of the true one's rms."""
    low, high = np.vstack(clean).min(axis=0), np.vstack(clean).max(axis=0)
    rng, reach = np.random.default_rng(0), (high - low) / 2
    points = rng.uniform(np.where(low >= -1e-6 * reach, np.abs(low) / 2, low - reach), high + reach, (2000, len(low))).T
    times = rng.uniform(0, law.length, 2000)
    true, found = (function(each, law.states)(times, points) for each in (law.sides, sides))
    defined = np.isfinite(true).all(axis=0)
    errors = np.linalg.norm((found - true)[:, defined], axis=1) / np.linalg.norm(true[:, defined], axis=1)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def count_terms(sides):
    return sum(len(sp.Add.make_args(sp.expand_mul(side, deep=False))) for side in sides)


def discovered(law, runs):
    result = odr.discover(runs, solver="embedded", workers=1).to_dict()
    if result["states"] != list(law.states):
        return None, result
    return [read(result["equations"][state], law.states) for state in law.states], result


def true_form(law, runs, **keywords):
    """Every number of the law becomes a parameter that starts at the truth. Whole exponents stay."""
    starts = {}

    def freed(node, exponent=False):
        if node.is_number and not (exponent and node.is_Rational):
            starts[f"p{len(starts)}"] = {"start": float(node)}
            return sp.Symbol(f"p{len(starts) - 1}")
        if node.is_Pow:
            return freed(node.base) ** freed(node.exp, True)
        return (
            node.func(*(a if a.is_Integer and not node.is_Mul else freed(a) for a in node.args)) if node.args else node
        )

    sides = [
        sp.Add(*(freed(term if term.as_coeff_Mul()[0] != 1 else 1.0 * term) for term in sp.Add.make_args(s)))
        if s != 0
        else s
        for s in law.sides
    ]
    texts = {
        state: str(side).replace("Max", "max").replace("cot(", "1/tan(")
        for state, side in zip(law.states, sides, strict=True)
    }
    for state in (state for state in law.states if f"{state}_dot" in texts):  # its rate was not measured
        texts[f"{state}''"], _ = texts.pop(f"{state}_dot"), texts.pop(state)
        keywords["order"] = {**keywords.get("order", {}), state: 2}
    result = odr.fit(runs, equations=texts, parameters=starts, solver="embedded", workers=1, **keywords).to_dict()
    return [read(result["equations"][state], law.states) for state in law.states], result


def by_operon(law, runs):
    import peer_operon

    sides, clean = [], law.records(0)[1]
    for d, front in enumerate(peer_operon.fronts(law, runs)):
        formulas = [read(text, law.states) for text in front]
        errors = [error_in_box(law, [*law.sides[:d], f, *law.sides[d + 1 :]], clean) for f in formulas]
        good = [f for f, error in zip(formulas, errors, strict=True) if error < 0.1]
        sides.append(min(good, key=lambda f: count_terms([f])) if good else formulas[int(np.argmin(errors))])
    return sides, {}


SUITES = ("textbook", "held_out", "composed", "composed_held_out", "odebench", "protocol")
METHODS = {"ours": discovered, "form": true_form, "operon": by_operon}


def r_squared(law, sides, start, times, clean):
    found = integrated(function(sides, law.states), np.array(start, dtype=float), times, 1e-7)
    return -np.inf if found is None else 1 - np.sum((found - clean) ** 2) / np.sum((clean - clean.mean(axis=0)) ** 2)


def run(law, seed, method, one_start):
    warnings.simplefilter("ignore")
    np.seterr(all="ignore")  # as a decorator, it could not be sent to the workers
    times, clean, runs = law.records(seed)
    started = time.process_time()
    try:
        sides, result = METHODS[method](law, runs[:1] if one_start else runs)
    except odr.OdrError as error:
        sides, result = None, {"equations": str(error)}
    row = {"name": law.name, "seconds": time.process_time() - started, "weight": result.get("weight")}
    row["warnings"] = [warning["code"] for warning in result.get("warnings", ())]
    row["answer"] = str(result.get("equations")) if sides is None else "; ".join(str(sp.N(side, 3)) for side in sides)
    if one_start:
        scores = [
            -np.inf if sides is None else r_squared(law, sides, s, times, x)
            for s, x in zip(law.starts, clean, strict=True)
        ]
        return row | {"reconstructed": bool(scores[0] > 0.9), "generalised": bool(scores[1] > 0.9)}
    found = sides is not None and error_in_box(law, sides, clean) < 0.1
    return row | {"found": found, "as short": found and count_terms(sides) <= count_terms(law.sides)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument("--method", choices=METHODS, default="ours")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these laws, or ODEBench numbers")
    parser.add_argument("--seed", type=int, default=0, help="seeds from 1000 up are for development")
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    for name in options.suites:
        laws = [law for law in suite(name) if not options.only or law.name.removeprefix("odebench-") in options.only]
        jobs = (joblib.delayed(run)(law, options.seed, options.method, name == "protocol") for law in laws)
        rows = []
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            for row in joblib.Parallel(options.workers, return_as="generator")(jobs):
                rows.append(row)
                scores = [key for key, value in row.items() if isinstance(value, bool)]
                marks = "".join("+" if row[key] else "-" for key in scores)
                chance, warned = f"p={row['weight'] or 0:.2f}", ",".join(row["warnings"])
                print(f"{marks} {row['name']} {row['seconds']:.1f}s {chance} {row['answer']} {warned}", flush=True)
        shares = ", ".join(f"{key} {sum(row[key] for row in rows)} of {len(rows)}" for key in scores)
        print(f"{name}: {shares}; median {np.median([row['seconds'] for row in rows]):.2f} s of processor time")


if __name__ == "__main__":
    main()
