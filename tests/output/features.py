"""One small problem for each feature of a model. Its equations are written twice: as declared, and by hand."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from by_hand import Model, integrated
from scipy.interpolate import Akima1DInterpolator

import odr_pyomo as odr

T = np.arange(41) / 4
EPOCH = 1.7e9
#: Of each column's spread.
NOISE = 0.004


@dataclass
class Feature:
    declared: dict
    #: From the values by name, a `Model`. Those of `truth` make the data, and the estimates make the reference.
    model: Callable
    truth: dict
    start: dict
    #: For a name in `truth` that is no declared parameter, how to read it from the result.
    found: Callable = lambda _: {}
    #: What differs in each run. The last run is the one that is exported.
    runs: tuple = ({},)
    constants: tuple = ()
    times: np.ndarray = field(default_factory=lambda: T)
    inputs: dict = field(default_factory=dict)
    #: Where a column lists an event: each time, and its cell by the column's name.
    cells: tuple = ()
    corners: Callable = lambda _: ()
    sampled_first: bool = False
    #: How the data are changed before they are fitted.
    recorded: Callable = lambda columns: columns
    #: For each export that cannot hold the feature, the words of its refusal.
    refused: dict = field(default_factory=dict)
    #: How closely the equations by hand can match, as a share of each spread.
    accuracy: float = 2e-5

    def run(self, model, start):
        corners = self.corners(SimpleNamespace(**self.values))
        return integrated(model, start, self.times, self.inputs, corners, self.discrete, self.sampled_first)

    @property
    def discrete(self):
        return self.declared.get("discrete", False)

    @property
    def name(self):
        return f"run{len(self.runs)}"

    @cached_property
    def result(self):
        rng, data = np.random.default_rng(0), []
        for own in self.runs:
            p = SimpleNamespace(**self.truth | own)
            start = {name: own.get(name, value) for name, value in self.start.items()}
            exact = integrated(
                self.model(p), start, self.times, self.inputs, self.corners(p), self.discrete, self.sampled_first
            )
            hidden = (*self.declared.get("hidden", ()), *(n for n in exact if n.endswith(("_dot", "_accumulated"))))
            columns = {n: x + NOISE * x.std() * rng.normal(size=len(x)) for n, x in exact.items() if n not in hidden}
            columns |= {name: np.array([u(t) for t in self.times]) for name, u in self.inputs.items()}
            for time, cell in self.cells:
                for name, amount in cell.items():
                    columns.setdefault(name, np.full(len(self.times), np.nan))[self.times == time] = amount
            columns = self.recorded(columns)
            data.append(odr.Trajectory(self.times, np.column_stack(list(columns.values())), list(columns)))
        declared = {"noise": {"dynamics": 0}, "solver": "embedded", **self.declared}
        searched = "equations" not in declared or "..." in str(declared["equations"])
        return (odr.discover if searched else odr.fit)(data, **declared)

    @cached_property
    def given(self):
        return {name: self.runs[-1][name] for name in self.constants}

    @cached_property
    def values(self):
        """The estimates for the exported run."""
        values = {name.removesuffix(f"_{self.name}"): value for name, value in self.result.parameters.items()}
        own = self.result.to_dict()["runs"][-1].get("parameters", {})
        return values | {name: entry["value"] for name, entry in own.items()} | self.given | self.found(self.result)

    @cached_property
    def fitted(self):
        """The equations by hand, with the estimates."""
        return self.model(SimpleNamespace(**self.values))

    @cached_property
    def first(self):
        states = self.result.denoised(self.name)
        return {name: states.x[0, states.names.index(name)] for name in self.start}

    @cached_property
    def reference(self):
        return self.run(self.fitted, self.first)


def starts(**values):
    return {name: {"start": value} for name, value in values.items()}


def terms(**places):
    """Reads each name from a state's coefficient of a term. The result must have no other."""

    def found(result):
        chosen = {(state, term) for state, own in result.coefficients.items() for term in own}
        assert chosen == set(places.values())
        return {name: result.coefficients[state][term] for name, (state, term) in places.items()}

    return found


def wave(t):
    return 1 + np.sin(1.3 * t)


def held(t, times=T):
    return wave(times[np.searchsorted(times, t, "right") - 1] // 1.5)


def straight(t):
    return np.interp(t, T, wave(T))


def driven(interpolation, course, **more):
    return Feature(
        {"inputs": ["u"], "interpolation": interpolation, "equations": {"x": "b*u - k*x"}},
        lambda p: Model({"x": lambda v: p.b * v.u - p.k * v.x}),
        {"k": 0.6, "b": 2.0},
        {"x": 0.5},
        inputs={"u": course},
        **more,
    )


def late(interpolation, course):
    return Feature(
        {"inputs": ["u"], "interpolation": interpolation, "equations": {"x": "b*delay(u, d) - k*x"}},
        lambda p: Model({"x": lambda v: p.b * v.past("u", p.d) - p.k * v.x}),
        {"k": 0.6, "b": 2.0, "d": 0.93},
        {"x": 0.5},
        inputs={"u": course},
        corners=lambda p: T + p.d,
        refused={"simulator": r"delay\(u, d\)", "pyomo function": r"delay\(u, d\)"},
    )


def cart(p):
    def accelerations(v):
        matrix = [[p.M, np.cos(v.a)], [np.cos(v.a), 1]]
        return np.linalg.solve(matrix, [v.a_dot**2 * np.sin(v.a), -p.g * np.sin(v.a)])

    rates = {"x": lambda v: v.x_dot, "x_dot": lambda v: accelerations(v)[0]}
    return Model(rates | {"a": lambda v: v.a_dot, "a_dot": lambda v: accelerations(v)[1]})


def reacting(p):
    def bind(v):
        return p.kf * v.A * v.B

    rates = {"A": lambda v: -bind(v), "B": lambda v: -bind(v)}
    return Model(rates | {"C": lambda v: bind(v) - 2 * p.pair * v.C**2, "D": lambda v: p.pair * v.C**2})


def without_first(columns):
    columns["cases"][0] = np.nan
    return columns


def event_refused(state):
    return dict.fromkeys(("pyomo", "simulator"), f"An event changes {state} at time")


NEEDS_THE_PAST = {"function": "depend on the past", "simulator": r"delay\(x, ", "pyomo function": r"delay\(x, "}
STEPS = np.arange(60) / 2

FEATURES = {
    "held input": driven("hold", held),
    "linear input": driven("linear", straight),
    "smooth input": driven(
        "smooth", Akima1DInterpolator(T, wave(T), method="makima"), refused={"sbml": "The smooth input u"}
    ),
    "bandlimited input": driven("bandlimited", wave, refused={"sbml": "The bandlimited input u"}, accuracy=3e-4),
    "denoised input": driven("denoised", wave, refused={"sbml": "The denoised input u"}, accuracy=2e-3),
    "formula input": Feature(
        {"inputs": {"F": "cos(w*t)"}, "equations": {"x": "F - k*x"}},
        lambda p: Model({"x": lambda v: np.cos(p.w * v.t) - p.k * v.x}),
        {"k": 0.4, "w": 1.7},
        {"x": 1.0},
        times=T + 3,
    ),
    "constants by run": Feature(
        {"equations": {"x": "feed - k*x"}, "parameters": {"feed": {"value": [1, 3]}, "k": {"per_run": True}}},
        lambda p: Model({"x": lambda v: p.feed - p.k * v.x}),
        {},
        {"x": 0.2},
        runs=({"feed": 1, "k": 0.4}, {"feed": 3, "k": 0.9}),
        constants=("feed",),
    ),
    "hidden state, observation and definition": Feature(
        {
            "hidden": ["S"],
            "definitions": {"mu": "top*S/(K + S)"},
            "equations": {"X": "mu*X", "S": "-2*mu*X"},
            "observations": {"glow": "gain*mu + 0.123456789*t"},
            "initial": {"S": 6},
        },
        lambda p: Model(
            {"X": lambda v: p.top * v.S / (p.K + v.S) * v.X, "S": lambda v: -2 * p.top * v.S / (p.K + v.S) * v.X},
            {"glow": lambda v: p.gain * p.top * v.S / (p.K + v.S) + 0.123456789 * v.t},
        ),
        {"top": 0.7, "K": 2.0, "gain": 5.0},
        {"X": 0.2, "S": 6.0},
    ),
    "second order and an angle": Feature(
        {"order": {"a": 2}, "angles": ["a"], "terms": ["sin(a)", "a_dot"]},
        lambda p: Model({"a": lambda v: v.a_dot, "a_dot": lambda v: p.g * np.sin(v.a) + p.c * v.a_dot}),
        {"g": -2.0, "c": -0.2},
        {"a": 0.0, "a_dot": 4.0},
        terms(g=("a_dot", "sin(a)"), c=("a_dot", "a_dot")),
        recorded=lambda columns: {"a": (columns["a"] + np.pi) % (2 * np.pi) - np.pi},
    ),
    "mass matrix": Feature(
        {
            "order": {"x": 2, "a": 2},
            "equations": {"M*x'' + cos(a)*a''": "a'**2*sin(a)", "cos(a)*x'' + a''": "-g*sin(a)"},
        },
        cart,
        {"M": 3.0, "g": 1.0},
        {"x": 0.0, "x_dot": 0.1, "a": 1.0, "a_dot": 0.0},
    ),
    "events": Feature(
        {
            "equations": {"x": "-k*x"},
            "events": [
                {"time": 1, "every": 1.5, "until": 8.5, "lag": 0.1, "add": {"x": "F*2"}},
                {"time": 3, "lag": 0.4, "set": {"x": "x/2"}, "runs": ["run2"]},
                {"time": [2.2, 9.3], "add": {"x": 1}, "runs": ["run1"]},
            ],
        },
        lambda p: Model(
            {"x": lambda v: -p.k * v.x},
            events=[
                *((t, lambda v: {"x": v.x + 2 * p.F}) for t in 1.1 + 1.5 * np.arange(6)),
                *((t, lambda v: {"x": v.x + 1}) for t in (2.2, 9.3) if not p.last),
                *((t, lambda v: {"x": v.x / 2}) for t in (3.4,) if p.last),
            ],
        ),
        {"k": 0.5, "F": 0.7},
        {"x": 1.0},
        lambda _: {"last": True},
        runs=({"last": False}, {"last": True}),
        refused=event_refused("x"),
    ),
    "an estimated lag of events, on an epoch clock": Feature(
        {
            "hidden": ["gut"],
            "initial": {"gut": 0},
            "equations": {"gut": "-2*gut", "c": "2*gut - k*c"},
            "events": [{"time": [EPOCH + 1.125, EPOCH + 6], "lag": "lag", "add": {"gut": 4}}],
        },
        lambda p: Model(
            {"gut": lambda v: -2 * v.gut, "c": lambda v: 2 * v.gut - p.k * v.c},
            events=[(EPOCH + t + p.lag, lambda v: {"gut": v.gut + 4}) for t in (1.125, 6)],
        ),
        {"k": 0.4, "lag": 0.43},
        {"gut": 0.0, "c": 1.0},
        times=EPOCH + T,
        refused=event_refused("gut"),
    ),
    "doses, with samples after them": Feature(
        {"equations": {"c": "-k*c"}, "doses": {"c": "amt"}},
        lambda p: Model(
            {"c": lambda v: -p.k * v.c}, events=[(3, lambda v: {"c": v.c + 5}), (7, lambda v: {"c": v.c + 2})]
        ),
        {"k": 0.3},
        {"c": 1.0},
        cells=((3, {"amt": 5}), (7, {"amt": 2})),
        refused=event_refused("c"),
    ),
    "doses, with samples before them": Feature(
        {"equations": {"c": "-k*c"}, "events": [{"time": [3, 7], "add": {"c": 5}, "measured": "before"}]},
        lambda p: Model({"c": lambda v: -p.k * v.c}, events=[(t, lambda v: {"c": v.c + 5}) for t in (3, 7)]),
        {"k": 0.3},
        {"c": 1.0},
        sampled_first=True,
        refused=event_refused("c"),
    ),
    "accumulation": Feature(
        {
            "equations": {"I": "r*I*(1 - I/50)"},
            "observations": {"cases": "rho*accumulated(I)"},
            "initial": {"time": 0.3},
        },
        lambda p: Model(
            {"I": lambda v: p.r * v.I * (1 - v.I / 50), "cases_accumulated": lambda v: v.I},
            {"cases": lambda v: p.rho * v.cases_accumulated},
            [(t, lambda _: {"cases_accumulated": 0}) for t in 0.3 + 0.7 * np.arange(1, 15)],
        ),
        {"r": 0.8, "rho": 0.4},
        {"I": 2.0, "cases_accumulated": 0.0},
        times=0.3 + 0.7 * np.arange(15),
        cells=tuple((t, {}) for t in 0.3 + 0.7 * np.arange(1, 15)),
        sampled_first=True,
        recorded=without_first,
        refused=event_refused("cases_accumulated"),
    ),
    "a population, dosed at the start": Feature(
        {
            "hidden": ["gut"],
            "events": [{"time": 0, "add": {"gut": 10}}],
            "equations": {"gut": "-ka*gut", "c": "ka*gut - ke*c"},
            "parameters": {"ka": {"start": 1, "scale": "log", "varies": True}, "ke": {"start": 0.3, "varies": True}},
        },
        lambda p: Model({"gut": lambda v: -p.ka * v.gut, "c": lambda v: p.ka * v.gut - p.ke * v.c}),
        {},
        {"gut": 10.0, "c": 0.0},
        runs=({"ka": 1.0, "ke": 0.3}, {"ka": 0.8, "ke": 0.25}, {"ka": 1.2, "ke": 0.35}, {"ka": 1.9, "ke": 0.2}),
    ),
    "a switch in a chosen term, on an epoch clock": Feature(
        {"terms": ["x", "step(t - on)"], "parameters": {"on": {"start": EPOCH + 4, "min": EPOCH, "max": EPOCH + 10}}},
        lambda p: Model({"x": lambda v: p.a * v.x + p.b * (v.t >= p.on)}),
        {"a": -0.5, "b": 2.0, "on": EPOCH + 4.37},
        {"x": 2.0},
        terms(a=("x", "x"), b=("x", "step(-on + t)")),
        times=EPOCH + T,
        corners=lambda p: [p.on],
    ),
    "a fading pulse, on an epoch clock": Feature(
        {"equations": {"x": "exp(-r*(t - 1700000000)) + where(t < 1700000006.125, 0, 0.5) - k*x"}},
        lambda p: Model({"x": lambda v: np.exp(-p.r * (v.t - EPOCH)) + 0.5 * (v.t >= EPOCH + 6.125) - p.k * v.x}),
        {"r": 0.3, "k": 0.8},
        {"x": 0.0},
        times=EPOCH + T,
        corners=lambda _: [EPOCH + 6.125],
    ),
    "switches in a state": Feature(
        {"equations": {"x": "2*cos(t) - k*max(x - 1, 0) - 0.2*abs(x) + clip(x, 0, 0.5)"}},
        lambda p: Model(
            {"x": lambda v: 2 * np.cos(v.t) - p.k * max(v.x - 1, 0) - 0.2 * abs(v.x) + min(max(v.x, 0), 0.5)}
        ),
        {"k": 1.5},
        {"x": 0.2},
        accuracy=1e-4,
    ),
    "a delayed held input": late("hold", held),
    "a delayed linear input": late("linear", straight),
    "a delayed state": Feature(
        {"equations": {"x": "r*x*(1 - delay(x, 1.3))"}},
        lambda p: Model({"x": lambda v: p.r * v.x * (1 - v.past("x", 1.3))}),
        {"r": 1.0},
        {"x": 0.4},
        refused=NEEDS_THE_PAST,
    ),
    "a delayed state with a history": Feature(
        {"equations": {"x": "-k*delay(x, tau)"}, "history": {"x": "x/2 + 0.3*t"}},
        lambda p: Model({"x": lambda v: -p.k * v.past("x", p.tau)}, history={"x": lambda t, x: x / 2 + 0.3 * t}),
        {"k": 1.0, "tau": 1.13},
        {"x": 2.0},
        corners=lambda p: [p.tau],
        refused=NEEDS_THE_PAST | {"sbml": "`history`"},
    ),
    "a map with an input and a lag": Feature(
        {
            "discrete": True,
            "inputs": ["u"],
            "equations": {"x": "a*x - 0.3*delay(x, 1) + b*u"},
            "history": {"x": "x"},
        },
        lambda p: Model({"x": lambda v: p.a * v.x - 0.3 * v.past("x", 1) + p.b * v.u}),
        {"a": 0.8, "b": 0.5},
        {"x": 3.0},
        times=STEPS,
        inputs={"u": lambda t: held(t, STEPS)},
        refused=NEEDS_THE_PAST | {"sbml": "`discrete`", "simulator": "no derivatives"},
    ),
    "a map on an epoch clock": Feature(
        {"discrete": True, "degree": 2},
        lambda p: Model({"x": lambda v: p.a * v.x + p.b * v.x**2}),
        {"a": 2.9, "b": -2.9},
        {"x": 0.02},
        terms(a=("x", "x"), b=("x", "x**2")),
        times=EPOCH + STEPS / 5,
        refused={"sbml": "`discrete`", "simulator": "no derivatives"},
    ),
    "a denominator": Feature(
        {"terms": ["x"], "denominator": {"terms": ["1", "x"]}},
        lambda p: Model({"x": lambda v: p.a * v.x / (1 + p.b1_x * v.x)}),
        {"a": -1.2, "b1_x": 0.7},
        {"x": 5.0},
        lambda result: {"a": next(iter(result.coefficients["x"].values()))},
    ),
    "reactions": Feature(
        {"reactions": {"A + B -> C": "kf", "order": 2}},
        reacting,
        {"kf": 0.9, "pair": 0.4},
        {"A": 2.0, "B": 1.0, "C": 0.1, "D": 0.0},
        lambda result: {"pair": result.coefficients["D"]["C**2"]},
        runs=({"A": 0.5, "B": 1.8, "C": 1.0}, {}),
    ),
    "a grown shape": Feature(
        {"shapes": ["monod"], "grow": True, "degree": 1},
        lambda p: Model({"x": lambda v: p.a * v.x / (p.K_x + v.x)}),
        {"a": -1.5, "K_x": 1.2},
        {"x": 8.0},
        terms(a=("x", "x/(K_x + x)")),
    ),
    "a steep shape, far from zero": Feature(
        {"terms": ["1/(1 + exp(r*(p - mid)))"], "parameters": starts(r=1.0, mid=101326.0)},
        lambda p: Model({"p": lambda v: p.a / (1 + np.exp(p.r * (v.p - p.mid)))}),
        {"a": 2.0, "r": 1.2, "mid": 101326.3},
        {"p": 101320.0},
        terms(a=("p", "1/(exp(r*(-mid + p)) + 1)")),
        accuracy=1e-4,
    ),
    "microseconds": Feature(
        {"equations": {"x": "-k*x + 3e5*step(t - 4.1e-6)"}},
        lambda p: Model({"x": lambda v: -p.k * v.x + 3e5 * (v.t >= 4.1e-6)}),
        {"k": 5e5},
        {"x": 2.0},
        times=1e-6 * T,
        corners=lambda _: [4.1e-6],
    ),
}
for _feature in FEATURES.values():
    if "equations" in _feature.declared and _feature.truth:
        _feature.declared["parameters"] = starts(**{name: 1.05 * value for name, value in _feature.truth.items()})
