"""Is `posterior` calibrated, and what do 1,000 effective draws cost? Prints Markdown tables.

    python benchmarks/posterior.py [speed] [calibration] [--records 200]

`speed` needs PySINDy, for the reference fit. `calibration` draws V and K of x' = -V*x/(K + x) from their flat priors,
simulates a short record, and finds the share of the posterior below the truth. Those shares should be uniform
(simulation-based calibration). The Gaussian about the fit is judged on the same records.
"""

import argparse
import logging
import os
import time

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import odr_pyomo as odr

CHAIN = {"x": "x*(r - a*x - b*y)", "y": "y*(c*x - d - e*y - f*z)", "z": "z*(g*y - h - j*z)"}
RATES = {"r": 1.2, "a": 0.1, "b": 0.6, "c": 0.5, "d": 0.4, "e": 0.05, "f": 0.4, "g": 0.4, "h": 0.3, "j": 0.1}
PRIORS = {"V": (0.5, 3.0), "K": (0.5, 8.0)}


def food_chain(rows, noise):
    """Ten parameters, and three noise levels."""

    def slope(_, states):
        (x, y, z), (r, a, b, c, d, e, f, g, h, j) = states, RATES.values()
        return [x * (r - a * x - b * y), y * (c * x - d - e * y - f * z), z * (g * y - h - j * z)]

    t = np.linspace(0, 20, rows)
    clean = solve_ivp(slope, (0, 20), [4, 0.5, 0.3], t_eval=t, rtol=1e-10, atol=1e-12).y.T
    values = clean + noise * clean.std(axis=0) * np.random.default_rng(0).normal(size=clean.shape)
    parameters = {name: {"start": 0.5, "min": 0} for name in RATES}
    return odr.fit(odr.Trajectory(t, values, list(CHAIN)), equations=CHAIN, parameters=parameters)


def speed(_):
    from peer import reference_seconds

    unit = reference_seconds()
    yield ["rows", "noise", "least ESS of 4,000", "seconds", f"fits of {unit:.2f} s for 1,000 effective", "warnings"]
    for rows, noise in ((100, 0.05), (40, 0.2), (1000, 0.2)):
        result, started = food_chain(rows, noise), time.process_time()
        found = result.posterior(4000).attrs
        seconds = time.process_time() - started
        fits = seconds / unit * 1000 / found["ess"]
        yield [rows, f"{noise:.0%}", f"{found['ess']:.0f}", f"{seconds:.1f}", f"{fits:.0f}", len(found["warnings"])]


@np.errstate(divide="ignore")  # an estimate on its bound has no standard error
def calibration(records):
    rng, t, shares = np.random.default_rng(0), np.linspace(0, 8, 10), {}
    parameters = {
        name: {"min": low, "max": high, "start": (low + high) / 2, "prior_std": 1e4}
        for name, (low, high) in PRIORS.items()
    }
    for seed in range(records):
        truth = {name: rng.uniform(*ends) for name, ends in PRIORS.items()}
        x = truth["K"] * lambertw(4 / truth["K"] * np.exp((4 - truth["V"] * t) / truth["K"])).real
        result = odr.fit(
            odr.Trajectory(t, x + 0.15 * rng.normal(size=len(t)), ["x"]),
            equations={"x": "-V*x/(K + x)"},
            parameters=parameters,
            initial={"x": 4},
            noise={"x": 0.15, "dynamics": 0},
            solver="embedded",
        )
        draws, table = result.posterior(200, seed), result.estimates
        for name, value in truth.items():
            shares.setdefault((name, "`posterior`"), []).append(np.mean(draws[name] < value))
            shares.setdefault((name, "Gaussian"), []).append(stats.norm.cdf(value, *table.loc[name, ["value", "std"]]))
    yield ["parameter", "from", "records with an interval", "in the 50% interval", "in the 90%", "p of uniform shares"]
    for (name, source), found in shares.items():
        own = np.array(found)[np.isfinite(found)]
        inside = (f"{np.mean(np.abs(own - 0.5) < level / 2):.2f}" for level in (0.5, 0.9))
        yield [name, source, len(own), *inside, f"{stats.kstest(own, 'uniform').pvalue:.2g}"]


def main():
    parts = {"speed": speed, "calibration": calibration}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="speed or calibration; by default both")
    parser.add_argument("--records", type=int, default=200)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    logging.getLogger("odr_pyomo").setLevel(logging.ERROR)
    for name in options.parts or parts:
        for k, row in enumerate(parts[name](options.records)):
            print(f"| {' | '.join(map(str, row))} |" + f"\n|{' --- |' * len(row)}" * (not k), flush=True)
        print()


if __name__ == "__main__":
    main()
