"""One experiment that takes any set of features, with data from a plain fixed-step loop.

    x' = b·u − a·x·x/100

A feature changes the declarations and the data together. A new one is a name in `FEATURES` and its lines in both
functions. That enrols it in the test of the two losses, and in that of every pair.
"""

from functools import cache

import numpy as np

import odr_pyomo as odr

FEATURES = (
    "input delay",
    "estimated input delay",
    "state delay",
    "estimated state delay",
    "unknown history",
    "doses",
    "estimated dose time",
    "accumulation",
    "population",
    "first value by formula",
    "map",
    "stiff rule",
    "counts",
    "censoring",
    "drift",
    "correlated errors",
    "process noise",
    "diffusion",
    "hidden state",
    "full Hessian",
    "search",
)
STEP, ROWS, LEVELS = 0.25, 33, (1.5, 0.4, 1.8, 0.7, 1.2)
TRUTH = {"a": 0.6, "b": 60.0, "d": 0.6, "tau": 0.4, "late": 0.35, "slope": 2.0, "s": 3.0}
KNOWN_LAG, DOSE, DOSE_TIME, NOISE, PROCESS_NOISE, CORRELATION, LIMIT = 0.5, 50.0, 2.5, 2.0, 3.0, 0.6, 88.0


def valve(t):
    return LEVELS[int(t // 2)] if t >= 0 else 1.0


def course(has, a, rng):
    """x at each sample, and its mean since the one before. Every lag and dose falls on a step of the midpoint rule."""
    parts = 1 if "map" in has else 50
    h = STEP / parts
    d = TRUTH["d"] if "estimated input delay" in has else KNOWN_LAG * ("input delay" in has)
    tau = TRUTH["tau"] if "estimated state delay" in has else KNOWN_LAG * bool(has & {"state delay", "unknown history"})
    dosed = DOSE_TIME + TRUTH["late"] * ("estimated dose time" in has)
    first = 100 * a if "first value by formula" in has else 60.0
    state, past, rows = np.array([first, 1.0]), [90.0 if "unknown history" in has else first] * round(tau / h), []

    def rate(n, x, y):
        u = valve((n + 0.5) * h - d)
        drive = y if "hidden state" in has else u
        return np.array([TRUTH["b"] * drive - a * x * (past[n] if tau else x) / 100, 2 * (u - y)])

    for n in range((ROWS - 1) * parts + 1):
        if has & {"doses", "estimated dose time"} and n == round(dosed / h):
            state = state + np.array([DOSE, 0])
        rows += [(state[0], np.sum(past[-parts:]) / parts if n else np.nan)] * (n % parts == 0)
        middle = state if "map" in has else state + h / 2 * rate(n, *state)
        past.append(middle[0])
        state = state + h * rate(n, *middle)
        std = TRUTH["s"] * np.sqrt(state[0] / 90) if "diffusion" in has else PROCESS_NOISE * ("process noise" in has)
        state[0] += std * h**0.5 * rng.normal()
    return np.transpose(rows)


def data(has, seed=0):
    rng, t, runs = np.random.default_rng(seed), STEP * np.arange(ROWS), []
    for factor in (0.85, 1, 1 / 0.85) if "population" in has else (1,):
        x, total = course(has, factor * TRUTH["a"], rng)
        x = x + TRUTH["slope"] * t * ("drift" in has)
        errors = NOISE * rng.normal(size=ROWS)
        for n in range(1, ROWS) if "correlated errors" in has else ():
            errors[n] = CORRELATION * errors[n - 1] + np.sqrt(1 - CORRELATION**2) * errors[n]
        x = rng.poisson(x) if "counts" in has else x + errors
        x = np.maximum(x, LIMIT) if "censoring" in has else x
        columns = {"x": x, "u": [valve(now) for now in t]}
        if "accumulation" in has:
            columns["total"] = total * (1 if "map" in has else STEP) + NOISE * rng.normal(size=ROWS)
        runs.append(odr.Trajectory(t, np.column_stack(list(columns.values())), list(columns)))
    return runs


def declarations(has):
    u, earlier, noise = "u", "x", {} if "counts" in has else {"std": NOISE}
    names, history, more = ["a", "b"], {}, {}
    if has & {"input delay", "estimated input delay"}:
        u, history["u"] = f"delay(u, {'d' if 'estimated input delay' in has else KNOWN_LAG})", 1
    if has & {"state delay", "estimated state delay", "unknown history"}:
        earlier, history["x"] = f"delay(x, {'tau' if 'estimated state delay' in has else KNOWN_LAG})", "x"
    if "unknown history" in has:
        history.clear()
    if has & {"doses", "estimated dose time"}:
        late = {"lag": "late"} if "estimated dose time" in has else {}
        more["events"] = [{"time": DOSE_TIME, "add": {"x": DOSE}, **late}]
    for feature, name in {"input delay": "d", "state delay": "tau", "dose time": "late"}.items():
        names += [name] * (f"estimated {feature}" in has)
    for feature, keywords in {
        "map": {"discrete": True},
        "stiff rule": {"rule": "radau"},
        "diffusion": {"diffusion": {"x": "s**2*x/90"}},
        "full Hessian": {"hessian": "full"},
        "accumulation": {"observations": {"total": "accumulated(x)"}},
        "hidden state": {"hidden": ["y"], "initial": {"y": 1}},
    }.items():
        more |= keywords if feature in has else {}
    if "first value by formula" in has:
        more["initial"] = more.get("initial", {}) | {"x": "100*a"}
    for feature, entry in {
        "counts": {"kind": "poisson"},
        "censoring": {"lower_limit": LIMIT},
        "drift": {"drift": "slope"},
        "correlated errors": {"correlation": CORRELATION},
    }.items():
        noise |= entry if feature in has else {}
    names += ["slope"] * ("drift" in has) + ["s"] * ("diffusion" in has)

    drive = "y" if "hidden state" in has else u
    rates = {"x": f"b*{drive} - a*x*{earlier}/100"} | ({"y": f"2*({u} - y)"} if "hidden state" in has else {})
    if "search" in has:  # b is left to be found, beside a term that is not there
        rates["x"], more["terms"] = f"-a*x*{earlier}/100", [drive, "sin(3*t)"]
        names.remove("b")
    equations = {name: f"{name} + {STEP}*({rate})" if "map" in has else rate for name, rate in rates.items()}
    equations["x"] += " + ..." * ("search" in has)
    parameters = {name: {"start": 1.15 * TRUTH[name]} for name in names}
    parameters["a"] |= {"scale": "log", "varies": True} if "population" in has else {}
    dynamics = dict.fromkeys(list(rates)[1:], 0) | ({"x": PROCESS_NOISE} if "process noise" in has else {})
    dynamics = dynamics if has & {"process noise", "diffusion"} else 0
    return {
        "inputs": ["u"],
        "interpolation": "hold",
        "equations": equations,
        "parameters": parameters,
        "noise": {
            "x": noise,
            "dynamics": dynamics,
        },
        **({"history": history} if history else {}),
        **more,
    }


@cache
def fitted(*features, solver="embedded"):
    has = set(features)
    return (odr.discover if "search" in has else odr.fit)(data(has), solver=solver, **declarations(has))


def errors(result):
    """How many standard errors each estimate lies from the truth."""
    found = result.to_dict()
    entries = {name: (entry["value"], entry["std"], TRUTH[name]) for name, entry in found["parameters"].items()}
    for term in found["terms"]:
        truth = 0 if "sin" in term["term"] else TRUTH["b"] * (STEP if result._analysis.settings.get("discrete") else 1)
        entries[term["term"]] = term["coefficient"], term["std"], truth
    return {name: (value - truth) / std for name, (value, std, truth) in entries.items()}
