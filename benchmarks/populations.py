"""Populations: three real records beside the published fits, and the intervals of a covariance.

python benchmarks/populations.py records [soybean phenobarbital warfarin warfarin_lag]
python benchmarks/populations.py coverage [--trials 40] [--first 0]
"""

import argparse
import time

import numpy as np
from laboratory import DRUG, HOURS, concentration, dosed
from systems import SHARED

import odr_pyomo as odr


def varying(**starts):
    return {name: {"start": start, "scale": "log", "varies": True} for name, start in starts.items()}


def warfarin(lag_varies):
    return {
        "hidden": ["gut"],
        "events": [{"column": "amt", "lag": "lag", "add": {"gut": "amt"}}],
        "definitions": {"volume": "V*wt/70", "clearance": "CL*(wt/70)**0.75"},
        "equations": {
            "gut": "-ka*gut",
            "cp": "(ka*gut - clearance*cp)/volume",
            "pca": "kout*(base*c50/(c50 + cp) - pca)",
        },
        "parameters": varying(CL=0.1, V=8, ka=1, kout=0.05, base=100, c50=1)
        | {"lag": {"start": 0.8, "scale": "log", "varies": lag_varies}},
        "initial": {"cp": 0, "pca": "base"},
    }


SOYBEAN = {
    "run": "Plot",
    "equations": {"weight": "weight*(1 - weight/Asym)/scal"},
    "parameters": {name: {"start": start, "varies": True} for name, start in (("Asym", 20), ("xmid", 50), ("scal", 8))},
    "initial": {"time": 0, "weight": "Asym/(1 + exp(xmid/scal))"},
    "noise": {"weight": {"kind": "constant"}},
    "correlated": [["Asym", "xmid", "scal"]],
}
PHENOBARBITAL = {
    "hidden": ["A"],
    "doses": {"A": "AMT"},
    "equations": {"A": "-CL/V*A"},
    "observations": {"DV": "A/V"},
    "parameters": varying(CL=0.01, V=1),
    "noise": {"DV": {"kind": "constant"}},
}
#: The declarations, the published estimates in the order of `estimates`, and the published log-likelihood.
RECORDS = {
    "soybean": (SOYBEAN, [19.3, 55.0, 8.4, 5.2, 4.2, 1.4, 0.72, 0.71, 0.96], -740),
    "phenobarbital": (PHENOBARBITAL, [np.exp(-5.093), np.exp(0.343), 0.44, 0.45, 2.79], -505),
    "warfarin": (warfarin(False), [0.135, 7.97], None),
    "warfarin_lag": (warfarin(True), [0.135, 7.97], None),
}


def record(name):
    declared, published, log_likelihood = RECORDS[name]
    began = time.process_time()
    result = odr.fit(SHARED / "records" / f"{name.split('_')[0]}.csv", workers=1, **declared)
    seconds, table = time.process_time() - began, result.estimates
    table = table[~table["kind"].isin(["initial", "individual"])]
    worst = np.abs(table["value"].to_numpy()[: len(published)] / published - 1).max()
    print(
        f"== {name}: {seconds:.1f} s of processor time, {worst:.1%} from the published estimates at most, "
        f"log-likelihood {result.log_likelihood:.1f} (published: {log_likelihood})\n{table[['value', 'std']]}"
    )


def coverage(seeds, subjects=30):
    truth, errors = {"spread[ka]": 0.4, "spread[V]": 0.25, "correlation[ka, V]": 0.6}, []
    for rng in map(np.random.default_rng, seeds):
        runs = []
        for ka, volume in np.exp(rng.multivariate_normal([0, 0], [[0.16, 0.06], [0.06, 0.0625]], subjects)):
            clean = concentration(ka * DRUG["ka"], DRUG["ke"], volume * DRUG["V"], HOURS)
            runs.append(odr.Trajectory(HOURS, clean + 0.3 * rng.normal(size=len(HOURS)), ["conc"]))
        table = odr.fit(
            runs, solver="embedded", correlated=[["ka", "V"]], **dosed(("ka", "V"), kind="constant")
        ).estimates
        errors.append([(table["value"][name] - value) / table["std"][name] for name, value in truth.items()])
    inside = np.mean(np.abs(errors) < 1.96)
    print(f"{inside:.3f} of {np.size(errors)} intervals, mean errors {np.round(np.mean(errors, axis=0), 2)} σ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["records", "coverage"])
    parser.add_argument("names", nargs="*", default=list(RECORDS))
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    if options.what == "coverage":
        coverage(range(options.first, options.first + options.trials))
    for each in options.names if options.what == "records" else ():
        record(each)
