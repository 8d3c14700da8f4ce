"""Records whose law is known: as they are, in disguise, and the search cases of ../shared/cases."""

import time
import zlib
from dataclasses import replace
from functools import partial

import laws
import numpy as np
import pandas as pd
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d
from systems import SHARED

import odr_pyomo as odr
from trials import described

#: The truth and the answer are compared by their evidence, and this many nats for each fitted number. That is about
#: what the search's prior charges for a term.
PRICE = 5.0
TIME = sp.Symbol("t")


def judged(law, runs, box, plain=lambda sides: sides, **keywords):
    """The default call on `runs` of `law`. `plain` takes right-hand sides to the units of `box`, a law and its data."""
    started = time.process_time()
    result = odr.discover(runs, solver="embedded", workers=1, **keywords).to_dict()
    outcome = replace(described(result), seconds=time.process_time() - started)
    judge, clean = box
    names = [*law.states, *keywords.get("inputs", ())]
    sides = [laws.read(result["equations"].get(state, "nan"), names) for state in law.states[: len(judge.states)]]
    free = set().union(*(side.free_symbols for side in sides)) - {TIME, *sp.symbols(list(judge.states))}
    states = {state for state in result["states"] if not state.startswith("idle_")}
    complete = states <= set(law.states) and not free and not any(s.has(sp.nan) for s in sides)
    outcome.right = bool(complete and laws.error_in_box(judge, plain(sides), clean) < 0.1)
    if law.numbers is not None:
        outcome.right &= len(result["terms"]) + len(result["parameters"]) <= law.numbers + 1
    if not outcome.right:
        outcome.lead = lead(result, lambda: laws.true_form(law, runs)[1])
    return outcome


def lead(answer, fit_truth):
    def score(result):
        return result["neg_log_evidence"] + PRICE * (len(result["terms"]) + len(result["parameters"]))

    try:
        return score(answer) - score(fit_truth())
    except odr.OdrError:
        return None


def as_given(law, seed):
    _, clean, runs = law.records(seed)
    return judged(law, runs, (law, clean))


def in_other_units(law, seed, scaled, shifted):
    """Each column and the time may be `scaled` by up to 1,000 either way, and the clock `shifted` far from zero."""
    (times, clean, runs), states = law.records(seed), sp.symbols(list(law.states))
    rng = np.random.default_rng([seed, zlib.crc32(law.name.encode()), 1])
    *factors, pace = (float(f"{factor:.2g}") for factor in 10 ** (rng.uniform(-3, 3, len(states) + 1) * scaled))
    *factors, pace = (1 if f == 1 else f for f in (*factors, pace))  # a factor of 1.0 would be fitted in the truth
    zero = shifted * round(law.length * 10 ** rng.uniform(1, 5))
    back = {TIME: (TIME - zero) / pace, **{x: x / a for x, a in zip(states, factors, strict=True)}}
    forth = {TIME: pace * TIME + zero, **{x: a * x for x, a in zip(states, factors, strict=True)}}
    sides = [sp.expand_mul(side.xreplace(back) * a / pace) for side, a in zip(law.sides, factors, strict=True)]
    runs = [odr.Trajectory(pace * times + zero, run.x * factors, law.states) for run in runs]

    def plain(found):
        return [side.xreplace(forth) * pace / a for side, a in zip(found, factors, strict=True)]

    return judged(replace(law, equations=tuple(map(str, sides))), runs, (law, clean), plain)


def with_idle_column(law, seed, smooth=False):
    """Of white noise, or a `smooth` random curve with 2% of it."""
    (times, clean, runs), rng = law.records(seed), np.random.default_rng([seed, zlib.crc32(law.name.encode()), 2])

    def idle():
        noise = rng.normal(size=len(times))
        return (curve := gaussian_filter1d(noise[::-1], 8)) / curve.std() + 0.02 * noise if smooth else noise

    names = (*law.states, "idle")
    runs = [odr.Trajectory(times, np.column_stack([run.x, idle()]), names) for run in runs]
    outcome = judged(replace(law, states=names, equations=(*law.equations, "0")), runs, (law, clean))
    return replace(outcome, lead=None) if smooth else outcome  # no equation is the truth of such a curve


def loosely_integrated(law, seed, digits=None):
    """No noise but the error of `solve_ivp` at its default tolerance. It may be written with few `digits`."""
    (times, clean, _), slope = law.records(seed), laws.function(law.sides, law.states)
    runs = [solve_ivp(slope, times[[0, -1]], np.array(start, dtype=float), t_eval=times).y.T for start in law.starts]
    if digits:
        unit = 10 ** (np.ceil(np.log10(np.abs(runs).max(axis=(0, 1)))) - digits)
        runs = np.round(runs / unit) * unit
    return judged(law, [odr.Trajectory(times, x, law.states) for x in runs], (law, clean))


def suite(names, trial):
    return lambda seed: {law.name: partial(trial, law, seed) for name in names for law in laws.suite(name)}


TEXTBOOK = ("textbook", "held_out")
_CART = "(1 - 0.4*cos(th)**2)"
#: By file: its equations, and its inputs. A rate that was not measured is a state, as the result names it.
CASES = {
    "pendulum_units": ({"x": "y", "y": "-0.02*sin(100*x) - 0.15*y"}, []),
    "season": ({"x": "-0.05*x + 0.1*x*sin(0.13*t - 260)"}, []),
    "idle_column": ({"x": "-0.5*x + sin(1.3*t)", "z": "0"}, []),
    "settings": ({"p": "a", "q": "b", "a": "-w**2*p + c*q", "b": "-w**2*q + c*p"}, ["w", "c"]),
    "hill": ({"f": "0.9 - 0.4*f", "m": "3*f**2/(1.8**2 + f**2) - 0.15*m"}, []),
    "bubble": ({"R": "R_dot", "R_dot": "-1.5*R_dot**2/R + 1/R**4 - 1/R - 0.15*R_dot/R**2"}, []),
    "loose_tolerance": ({"x": "1.1*x - 0.4*x*y", "y": "0.1*x*y - 0.4*y"}, []),
    "rounded": ({"x": "-0.4*x"}, []),
    "interpolated": ({"x": "x - 0.1*x**2"}, []),
    "cart": ({"th": "th_dot", "th_dot": f"14*sin(th)/{_CART} - 0.2*th_dot**2*sin(2*th)/{_CART}"}, []),
    "pulse": ({"x": "v", "v": "-8*sin(x) - 2*cos(x) - 0.25*v**3 - 7*exp(-((t - 6)/3)**2)"}, []),
}


def case(name):
    """Right means as many terms as the truth, and its right-hand sides within 10% in rms on the data's own range."""
    (equations, inputs), path = CASES[name], SHARED.parent / "cases" / f"{name}.csv"
    started = time.process_time()
    result = odr.discover(path, inputs=inputs, solver="embedded").to_dict()
    outcome, table = replace(described(result), seconds=time.process_time() - started), pd.read_csv(path)
    for state in (state for state in equations if state not in table):
        table[state] = np.gradient(table[state.removesuffix("_dot")].rolling(5, 1, center=True).mean(), table.t)
    names, rng = [*equations, *inputs], np.random.default_rng(0)
    times, *points = (rng.uniform(table[name].min(), table[name].max(), 2000) for name in ("t", *names))
    true = [laws.read(side, names) for side in equations.values()]
    if set(result["states"]) <= set(equations):
        found = [laws.read(result["equations"].get(state, "0"), names) for state in equations]
        gaps = [mine - theirs for mine, theirs in zip(found, true, strict=True)]
        values, errors = (laws.function(sides, names)(times, np.array(points)) for sides in (true, gaps))
        close = np.all(np.linalg.norm(errors, axis=1) <= 0.1 * np.linalg.norm(values, axis=1))
        outcome.right = bool(close and laws.count_terms(found) == laws.count_terms(true))
    if not outcome.right:
        law = laws.Law(name, tuple(equations), tuple(equations.values()), (), 0)
        outcome.right, outcome.lead = False, lead(result, lambda: laws.true_form(law, path, inputs=inputs)[1])
    return outcome


SUITES = {
    "textbook": suite(TEXTBOOK, as_given),
    "composed": suite(["composed"], as_given),
    "composed_held_out": suite(["composed_held_out"], as_given),
    "rescaled": suite(TEXTBOOK, partial(in_other_units, scaled=True, shifted=False)),
    "shifted": suite(TEXTBOOK, partial(in_other_units, scaled=False, shifted=True)),
    "idle": suite(TEXTBOOK, with_idle_column),
    "idle_smooth": suite(TEXTBOOK, partial(with_idle_column, smooth=True)),
    "loose": suite(TEXTBOOK, loosely_integrated),
    "loose_rounded": suite(TEXTBOOK, partial(loosely_integrated, digits=5)),
    "odebench_laws": suite(["odebench"], as_given),
    "cases": lambda _: {name: partial(case, name) for name in CASES},
}
