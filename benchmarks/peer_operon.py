"""Operon, a symbolic regressor, on the derivatives of smoothed data. It needs `pip install pyoperon scikit-learn`.

Each state is smoothed by a spline whose penalty is chosen by cross-validation. The law is then picked from Operon's
whole Pareto front with knowledge of the truth, so no rule for choosing among its answers could do better.
"""

import re

import numpy as np
import sympy as sp
from pyoperon.sklearn import SymbolicRegressor
from scipy.interpolate import make_smoothing_spline

SYMBOLS = "add,sub,mul,div,square,sqrt,exp,log,sin,cos,tanh,abs,constant,variable"
#: The ends of a smoothed run have poor derivatives.
TRIMMED = 5


def fronts(law, runs):
    """For each state, the formulas on the front."""
    values, slopes = [], []
    for run in runs:
        splines, t = [make_smoothing_spline(run.t / law.length, x) for x in run.x.T], run.t[TRIMMED:-TRIMMED]
        values.append(np.column_stack([*(s(t / law.length) for s in splines), t]))
        slopes.append(np.column_stack([s(t / law.length, 1) / law.length for s in splines]))
    names = [*law.states, *["t"] * any(side.has(sp.Symbol("t")) for side in law.sides)]
    values, slopes = np.vstack(values)[:, : len(names)], np.vstack(slopes)
    for slope in slopes.T:
        model = SymbolicRegressor(
            allowed_symbols=SYMBOLS,
            objectives=["r2", "length"],
            optimizer_iterations=5,
            population_size=500,
            generations=60,
            max_length=20,
            max_evaluations=300_000,
            random_state=0,
            n_threads=1,
        ).fit(values, slope)
        texts = (model.get_model_string(entry["tree"], 10) for entry in model.pareto_front_)
        yield [re.sub(r"X(\d+)", lambda x: names[int(x[1]) - 1], text).replace("^", "**") for text in texts]
