"""One measurement of speed.py, in a process of its own: `python speed_cases.py KIND ARGUMENT...` prints JSON."""

import argparse
import json
import time

import numpy as np
from scipy.linalg import lapack
from systems import PAPER, Cell, lorenz96, slope, truth

import odr_pyomo as odr
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.loss import loss_of

LORENZ = PAPER["lorenz"]


def median_seconds(work, repeats):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def lorenz(count, runs=1, noise=0.2):
    """`count` samples in all, cut into `runs`. Fixed steps of Runge-Kutta make a long record soon, in little memory."""
    f, h, x, states = slope(LORENZ), LORENZ.step / 2, LORENZ.start, np.empty((count, 3))
    for row in range(count):
        for _ in range(2):
            a = f(x)
            b = f([u + h / 2 * v for u, v in zip(x, a, strict=True)])
            c = f([u + h / 2 * v for u, v in zip(x, b, strict=True)])
            d = f([u + h * v for u, v in zip(x, c, strict=True)])
            x = [u + h / 6 * (p + 2 * q + 2 * r + s) for u, p, q, r, s in zip(x, a, b, c, d, strict=True)]
        states[row] = x
    states += Cell(LORENZ, count, noise).std(states) * np.random.default_rng(0).normal(size=states.shape)
    return [odr.Trajectory(np.arange(len(x)) * LORENZ.step, x, LORENZ.states) for x in np.split(states, runs)]


def is_exact(result, system):
    return {(term["state"], term["term"]) for term in result["terms"]} == truth(system).keys()


def _discover(data, degree=2):
    return odr.discover(data, degree=degree, solver="embedded")


def _timed(data, system, repeats, degree=2):
    """A small search comes first, so that no import is counted."""
    _discover(lorenz(200), degree)
    exact = []
    seconds = median_seconds(lambda: exact.append(is_exact(_discover(data, degree).to_dict(), system)), repeats)
    return {"seconds": seconds, "exact": all(exact)}


def search(count, runs, repeats):
    return _timed(lorenz(count, runs), LORENZ, repeats)


def growing(count, repeats):
    return _timed(lorenz(count), LORENZ, repeats, degree=None)


def library(states, repeats):
    system = lorenz96(states)
    return _timed(Cell(system, 2000, 0.05, "own").record(0)[0], system, repeats)


def reference(repeats):
    from peer import reference_fit

    (data,) = lorenz(1000)
    times, values = np.array(data.t), np.array(data.x)
    reference_fit(times, values)
    return {"seconds": median_seconds(lambda: reference_fit(times, values), repeats)}


def floor(states, count, repeats):
    """One linearisation with its step at the solution, and the same LAPACK calls alone."""
    system = lorenz96(states) if states > 3 else LORENZ
    data = Cell(system, count, 0.05, "own").record(0)[0]
    required = {state: [term for s, term in truth(system) if s == state] for state in system.states}
    findings = odr.discover(data, terms=[], require=required, solver="embedded")._analysis.findings
    loss, point = loss_of(findings.problem), findings.point
    here = Linearisation(loss, point)
    band = np.asfortranarray(loss.band.assemble(here.blocks, loss.covariance, loss.variance))
    columns = np.asfortranarray(
        np.column_stack([here.residual, loss.jacobian(here.evaluation, here.quadratic().index)])
    )
    copies = [(band.copy("F"), columns.copy("F")) for _ in range(repeats)]

    def alone():
        matrix, sides = copies.pop()
        factor = lapack.dpbtrf(matrix, lower=1, overwrite_ab=1)[0]
        whitened = lapack.dtbtrs(factor, sides, uplo="L", overwrite_b=1)[0]
        lapack.dtbtrs(factor, whitened[:, :1], uplo="L", trans="T", overwrite_b=1)

    whole = median_seconds(lambda: Linearisation(loss, point).step, repeats)
    return {"seconds": whole, "floor": median_seconds(alone, repeats)}


def write(path):
    (data,) = lorenz(1000)
    np.savetxt(path, np.column_stack([data.t, data.x]), "%.8g", ",", header="t,x,y,z", comments="")
    return {"terms": sorted(truth(LORENZ))}


if __name__ == "__main__":
    cases = {function.__name__: function for function in (search, growing, library, reference, floor, write)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=cases)
    parser.add_argument("arguments", nargs="*")
    given = parser.parse_args()
    print(json.dumps(cases[given.kind](*(int(word) if word.isdigit() else word for word in given.arguments))))
