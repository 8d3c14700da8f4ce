"""Made-up mechanisms of two coordinates, and coupled oscillators that are none. Only the positions are measured.

The equations come from SymPy's own derivation of Lagrange's, so they owe nothing to the search's.
"""

import time
import zlib
from dataclasses import replace
from functools import partial

import laws
import numpy as np
import pandas as pd
import sympy as sp

import odr_pyomo as odr
from trials import described

#: name: (the Lagrangian, the other forces on x and y, starts of x, x', y and y', the length, the keywords).
#: v and w are the rates of x and y, and u is an input.
MECHANISMS = {
    "double_pendulum": (
        "v**2 + 0.3*w**2 + 0.7*v*w*cos(x - y) + 18*cos(x) + 7*cos(y)", ("-0.1*v - 0.05*(v - w)", "0.05*(v - w)"),
        [[1.2, 0, -0.5, 0], [0.4, 1, 1.8, 0], [-0.9, 0, -1.3, 2]], 5, {"angles": ["x", "y"]},
    ),
    "relative_angles": (
        "v**2 + 0.3*(v + w)**2 + 0.7*v*(v + w)*cos(y) + 18*cos(x) + 7*cos(x + y)", ("-0.1*v", "-0.05*w"),
        [[1.2, 0, -1.7, 0], [0.4, 1, 1.4, -1], [-0.9, 0, -0.4, 2]], 5, {},
    ),
    "cart_pole": (
        "0.7*v**2 + 0.2*v*w*cos(y) + 0.06*w**2 + 2*cos(y)", ("u - 0.5*v", "-0.01*w"),
        [[0, 0, 2.2, 0], [0.5, -1, 0.5, 3], [-0.3, 0.5, -1.5, 0]], 5, {"inputs": ["u"]},
    ),
    "spring_pendulum": (
        "(v**2 + x**2*w**2)/2 + 9.8*x*cos(y) - 15*(x - 1)**2", ("-0.1*v", "0"),
        [[1.0, 0, 1.0, 0], [1.7, 0, 0.4, 1], [1.2, 1, -1.2, 0]], 6, {},
    ),
    "spherical_pendulum": (
        "(v**2 + sin(x)**2*w**2)/2 + 6*cos(x)", ("0", "0"),
        [[1.3, 0, 0, 1.2], [0.6, 1, 0, 4], [1.9, 0, 0, -1.5]], 5, {"angles": ["x", "y"]},
    ),
    "furuta": (
        "(1 + 0.5*sin(y)**2)*v**2/2 + 0.45*v*w*cos(y) + 0.3*w**2 + 6*cos(y)", ("-0.2*v", "-0.03*w"),
        [[0, 2, 2.2, 0], [0, -3, 0.8, 2], [0, 0, -2.6, 0]], 5, {"angles": ["x", "y"]},
    ),
}  # fmt: skip
#: name: (x'' and y'', and the rest as above). No Lagrangian may be reported for these.
OTHERS = {
    "van_der_pol_pair": (
        ("-x + (1 - x**2)*v + 0.5*y", "-2*y + 0.6*(1 - y**2)*w - 0.8*x"), [[2, 0, -1, 0], [0.2, 0, 2, 1]], 15, {},
    ),
    "one_way_pendulums": (
        ("-5*sin(x) - 0.1*v", "-8*sin(y) + 2*tanh(2*v) - 0.2*w"), [[2.2, 0, -1, 0], [-1, 2, 2, 0]], 8, {},
    ),
    "sprung_pendulums": (
        ("-5*sin(x) + 1.5*(y - x)", "-8*sin(y) + 2*(x - y) - 0.2*w"), [[2.2, 0, -1, 0], [-1, 2, 2, 0]], 8, {},
    ),
}  # fmt: skip
STATES, DRIVE = ("x", "x_dot", "y", "y_dot"), "2*sin(2.3*t) + 1.5*cos(5.1*t)"
_NAMES = (*STATES, "v", "w", "u")


def accelerations(lagrangian, forces):
    x, _, y, _, v, w, _ = sp.symbols(_NAMES)
    energy, speeds = sp.Matrix([laws.read(lagrangian, _NAMES)]), sp.Matrix([v, w])
    momenta, forces = energy.jacobian(speeds).T, sp.Matrix([laws.read(force, _NAMES) for force in forces])
    rest = forces + energy.jacobian([x, y]).T - momenta.jacobian([x, y]) * speeds
    return [str(side) for side in momenta.jacobian(speeds).LUsolve(rest)]


def records(name, seed, noise=0.02, samples=200):
    """The law with the input written out, its clean runs, the measured ones, and the keywords."""
    *_, starts, length, keywords = entry = (MECHANISMS | OTHERS)[name]
    sides = accelerations(*entry[:2]) if name in MECHANISMS else entry[0]
    first, second = (written(side) for side in sides)
    law = laws.Law(name, STATES, ("x_dot", first, "y_dot", second), starts, length, samples)
    (times, clean, _), rng = law.records(seed), np.random.default_rng([seed, zlib.crc32(name.encode())])
    spread = np.mean([x[:, ::2].std(axis=0) for x in clean], axis=0)
    drive = sp.lambdify("t", DRIVE)(times)
    runs = []
    for x in clean:
        table = pd.DataFrame(x[:, ::2] + noise * spread * rng.normal(size=(samples, 2)), columns=["x", "y"])
        runs.append(table.assign(t=times, **dict.fromkeys(keywords.get("inputs", ()), drive)))
    return law, clean, runs, {"order": 2, **keywords}


def written(side):
    """In the states and the time."""
    names = {"v": "x_dot", "w": "y_dot", "u": DRIVE}
    return str(laws.read(side, _NAMES).xreplace({sp.Symbol(k): laws.read(text, STATES) for k, text in names.items()}))


def trial(name, seed):
    """Right is the law, by the score for a law, in the form of a balance of forces exactly where it is a mechanism."""
    (law, clean, runs, keywords), started = records(name, seed), time.process_time()
    result = odr.discover(runs, solver="embedded", workers=1, **keywords).to_dict()
    outcome = replace(described(result), seconds=time.process_time() - started, right=False)
    if set(result["states"]) == set(STATES):
        sides = [laws.read(written(result["equations"][state]), STATES) for state in STATES]
        balanced = "Lagrangian" in result["considered"][0]["description"]
        outcome.right = laws.error_in_box(law, sides, clean) < 0.1 and balanced == (name in MECHANISMS)
    return outcome


SUITES = {"mechanisms": lambda seed: {name: partial(trial, name, seed) for name in MECHANISMS | OTHERS}}
