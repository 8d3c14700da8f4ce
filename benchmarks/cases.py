"""The worked cases of models/ and the real data sets: recovery over ten seeds, then time and memory.

    python benchmarks/cases.py [--no-timing]

A case succeeds with exactly the true terms and every coefficient and parameter within 10%. Its time is that of
the default call in a fresh process, imports and the final solve included.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MODELS = Path(__file__).resolve().parents[1] / "models"
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
SEEDS = range(10)

TRUTHS = {
    "chemostat": {"s: s*x/(K + s)": -2, "x: s*x/(K + s)": 1, "K": 0.8},
    "duffing": {"x: v": 1, "v: x": 1, "v: v": -0.3, "v: x**3": -1, "v: cos(t*w)": 0.5, "w": 1.2},
    "reactor": {"a: u": 1, "a: a/(K + a)": -1.5, "b: b": -0.4, "b: a/(K + a)": 1.5, "K": 0.5},
    "lorenz_hidden": {"sigma": 10, "rho": 28, "beta": 8 / 3},
    "absorbance": {"A: A": -0.8, "B: A": 0.8, "B: B": -0.3, "C: B": 0.3},
    "michaelis_menten": {"s: s/(b1_s*s + 1)": -1.5 / 0.7, "b1_s": 1 / 0.7},
}
PINENE = {
    "pinene": "-(k1 + k2)*pinene",
    "dipentene": "k1*pinene",
    "alloocimene": "k2*pinene - (k3 + k4)*alloocimene + k5*dimer",
    "pyronene": "k3*alloocimene",
    "dimer": "k4*alloocimene - k5*dimer",
}
HARD = {"noise": {"dynamics": 0}, "shared_noise": True}
#: The declarations for each real data set, and the published values.
REAL = {
    "gasoil": (
        HARD
        | {
            "equations": {"oil": "-(k1 + k3)*oil**2", "gas": "k1*oil**2 - k2*gas"},
            "initial": {"oil": 1, "gas": 0},
        },
        {"k1": 11.847, "k2": 8.3445, "k3": 1.0014},
    ),
    "pinene": (
        HARD | {"equations": PINENE, "initial": {"time": 0, **dict.fromkeys(PINENE, 0), "pinene": 100}},
        {"k1": 5.926e-5, "k2": 2.963e-5, "k3": 2.047e-5, "k4": 2.745e-4, "k5": 3.998e-5},
    ),
    "flu_1978": (
        HARD
        | {
            "hidden": ["S"],
            "equations": {"S": "-beta*S*in_bed/763", "in_bed": "beta*S*in_bed/763 - gamma*in_bed"},
            "initial": {"time": -1, "S": 762, "in_bed": 1},
        },
        {"beta": 1.669, "gamma": 0.4435},
    ),
    "pendulum": ({"order": {"theta": 2}, "degree": 2, "terms": ["sin(theta)"]}, {"theta_dot: sin(theta)": 64.07}),
}


def estimates(result):
    summary = result.to_dict()
    found = {f"{term['state']}: {term['term']}": term["coefficient"] for term in summary["terms"]}
    return found | {name: entry["value"] for name, entry in summary["parameters"].items()}


def worst_error(found, true):
    return max(abs((found.get(name) or 0) / value - 1) for name, value in true.items())


def run(name, **options):
    """Whether the case succeeds; for real data, its largest difference from the published values."""
    import odr_pyomo as odr

    if name in TRUTHS:
        found = estimates(odr.discover(MODELS / f"{name}.toml", **options))
        return found.keys() == TRUTHS[name].keys() and worst_error(found, TRUTHS[name]) < 0.1
    if name in REAL:
        declared, published = REAL[name]
        parameters = {key: {"start": 2 * value} for key, value in published.items() if key.isidentifier()}
        return worst_error(
            estimates(odr.discover(SHARED / f"{name}.csv", parameters=parameters, **declared)), published
        )
    true = name.removeprefix("compare on ")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{law}.toml") for law in ("monod", "haldane")]
        for path in paths:
            text = (MODELS / path.name).read_text(encoding="utf-8")
            path.write_text(
                text.replace("0.6*s/(1 + s)", "1.2*s/(1 + s + s**2/4)") if true == "haldane" else text, "utf-8"
            )
        return next(iter(odr.compare(paths, **options).results)) == true


def measured(name):
    started = time.perf_counter()
    done = subprocess.run([sys.executable, __file__, "--one", name], capture_output=True, check=True)
    return time.perf_counter() - started, json.loads(done.stdout)


def pendulum_halves():
    """How many standard errors apart the two halves of the record put the damping b."""
    import numpy as np

    import odr_pyomo as odr

    halves, rows = np.array_split(np.loadtxt(SHARED / "pendulum.csv", delimiter=",", skiprows=1), 2), []
    model = {"order": {"theta": 2}, "equations": {"theta": "a*sin(theta) - b*theta_dot"}, "solver": "embedded"}
    for label, noise in {
        "exact dynamics, independent errors": {"dynamics": 0, "theta": {"correlation": 0, "kind": "constant"}},
        "the default, which chooses process noise": None,
    }.items():
        parameters = {"a": {"start": 30}, "b": {"start": 0.1}}
        fits = (
            odr.fit(odr.Trajectory(*half.T, ["theta"]), parameters=parameters, noise=noise, **model) for half in halves
        )
        first, second = (fit.to_dict()["parameters"]["b"] for fit in fits)
        apart = abs(first["value"] - second["value"]) / np.hypot(first["std"], second["std"])
        rows.append([label, *(f"{b['value']:.5f} ± {b['std']:.5f}" for b in (first, second)), f"{apart:.1f}"])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--no-timing", action="store_true")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        run(options.one)
        print(sum(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)) >> 10)
        return
    names = [*TRUTHS, "compare on monod", "compare on haldane", *(REAL if SHARED.exists() else ())]
    # A child starts with its parent's peak memory, so these come before any import.
    costs = {} if options.no_timing else {name: measured(name) for name in names}

    from peer import reference_seconds
    from tables import markdown

    reference, rows = reference_seconds(), []
    for name in names:
        if name in REAL:
            rows.append([name, f"within {100 * run(name):.2f}% of the published values"])
        else:
            rows.append(
                [name, f"{sum(run(name, seed=seed, solver='embedded') for seed in SEEDS)} of {len(SEEDS)} seeds"]
            )
        if costs:
            rows[-1] += [f"{costs[name][0]:.1f}", f"{costs[name][0] / reference:.1f}", costs[name][1]]
    print(markdown(["case", "result", *["seconds", "reference fits", "MB"] * bool(costs)], rows))
    print(f"\nThe reference fit took {reference:.2f} s.")
    if SHARED.exists():
        print("\n" + markdown(["noise model", "b, first half", "b, second half", "σ apart"], pendulum_halves()))


if __name__ == "__main__":
    main()
