"""Laws that multiply, divide and nest, each with three starts and the length of a run.

The forms are the standard ones of their fields. The constants and the starts were made up for this suite.
"""


def _flux(flux, **sides):
    return {state: side.replace("J", f"({flux})") for state, side in sides.items()}


#: name: (equations by state, starts, length, the fitted numbers that the law has). `t` is the time.
DEVELOPMENT = {
    "double_monod": (
        _flux("s/(1.5 + s)*o/(0.8 + o)", s="-2*J", o="0.3*(4 - o) - 1.5*J"),
        [[9, 0.2], [3, 5], [6, 2]], 10, 6,
    ),
    "competitive_inhibition": ({"s": "-3*s/(1 + s + 1.5*i)", "i": "-0.3*i"}, [[8, 6], [4, 0.5], [2, 8]], 8, 4),
    "noncompetitive_inhibition": (
        {"s": "-3*s/((1.5 + s)*(1 + i/2))", "i": "-0.25*i"}, [[9, 6], [6, 0.5], [2, 9]], 9, 4,
    ),
    "uncompetitive_inhibition": (
        {"s": "-2.5*s/(2 + s + 0.5*s*i)", "i": "-0.25*i"}, [[9, 6], [7, 0.5], [2, 9]], 10, 4,
    ),
    "reversible_enzyme": (
        _flux("(3*s - 1.2*p)/(1.5 + s + 0.7*p)", s="-J", p="J - 0.15*p"), [[8, 0.2], [0.3, 9], [3, 1]], 8, 7,
    ),
    "ping_pong": (
        _flux("a*b/(1.2*b + 2*a + a*b)", a="-2*J", b="0.4 - 2*J"), [[9, 4], [3, 9], [7, 0.5]], 10, 5,
    ),
    "dual_site": (
        _flux("a*b/(1 + 0.9*a + 0.4*b)**2", a="-4*J", b="-2*J"), [[8, 2], [3, 7], [5, 5]], 10, 4,
    ),
    "crowley_martin": (
        _flux("x*y/((1 + 0.6*x)*(1 + 0.4*y))", x="x - 0.12*x**2 - 1.4*J", y="0.9*J - 0.35*y"),
        [[1, 0.5], [8, 5], [4, 0.3]], 25, 7,
    ),
    "hassell_varley": (
        _flux("x*y/(x + 2*sqrt(y))", x="x - 0.1*x**2 - 1.3*J", y="0.9*J - 0.4*y"), [[1, 0.5], [10, 7], [5, 0.3]], 25, 6,
    ),
    "smith_growth": ({"n": "n*(10 - n)/(6 + 2*n)"}, [[0.1], [2], [25]], 12, 3),
    "and_gate": (
        {"a": "-0.4*a", "b": "1.5 - 0.4*b", "z": "4*a**2/(4 + a**2)*b**2/(2 + b**2) - 0.7*z"},
        [[8, 0.1, 0], [3, 7, 2], [12, 1, 4]], 8, 7,
    ),
    "incoherent_loop": (
        {"x": "-0.3*x", "y": "0.6*x - 0.5*y", "z": "5*x/((2 + x)*(1 + y**2/4)) - 0.8*z"},
        [[8, 0, 0], [2, 6, 3], [4, 0.5, 1]], 9, 7,
    ),
    "aiba": (
        _flux("s/(1.5 + s)*exp(-0.3*p)", s="-3*J", p="2*J - 0.2*p"), [[10, 0], [3, 6], [5, 1]], 10, 5,
    ),
    "frank_kamenetskii": ({"u": "0.35*exp(u/(1 + 0.2*u)) - 0.9*u"}, [[0], [5], [9]], 7, 4),
    "hot_catalyst": (
        _flux("c/(1 + 1.2*c)*exp(12 - 4000/T)", c="-0.8*J", T="12*J - 0.25*(T - 320)"),
        [[4, 320], [2, 350], [5, 335]], 10, 6,
    ),
    "cart_pole": (
        {"q": "w", "w": "(-9*sin(q) - 0.5*w**2*sin(q)*cos(q))/(1 - 0.5*cos(q)**2)"}, [[2.6, 0], [1, 2], [-2, 0]], 6, 4,
    ),
    "bead_on_parabola": ({"x": "v", "v": "-(2*x + 1.5*x*v**2)/(1 + 1.5*x**2)"}, [[2, 0], [0.8, 0], [0, 1.9]], 12, 4),
    "relativistic_spring": ({"x": "v", "v": "-2*x*(1 - v**2)**1.5"}, [[1.5, 0], [0.5, 0], [0, 0.8]], 12, 3),
    "snap_through": ({"x": "v", "v": "-3*x + 4.5*x/sqrt(x**2 + 0.6) - 0.2*v"}, [[3, 0], [0.1, 0], [-1, 2]], 12, 5),
    "magnet_on_axis": ({"x": "v", "v": "-3*x/(1 + x**2)**1.5 - 0.1*v"}, [[3, 0], [1, 0], [0, 1.8]], 20, 4),
    "gaussian_pulse": ({"x": "v", "v": "-3*x - 0.4*v + 5*exp(-((t - 7)/1.2)**2)"}, [[1, 0], [-2, 1], [0, -1]], 15, 6),
    "fading_drive": ({"x": "-0.6*x + 3*exp(-0.2*t)*sin(2*t)"}, [[2], [-1], [0]], 14, 4),
    "chirp": ({"x": "-0.8*x + 2*sin(0.5*t + 0.12*t**2)"}, [[2], [-1], [0]], 14, 4),
    "wilson_cowan": (
        {"e": "-e + 3*tanh(e - 0.8*i)", "i": "0.9*e - 0.4*i"}, [[2, 0], [-0.2, 0.1], [-3, 3]], 16, 6,
    ),
    "gompertz_in_time": ({"n": "1.2*n*exp(-0.4*t) - 0.1*n"}, [[0.3], [1], [0.6]], 14, 3),
}  # fmt: skip

#: Written after the edits and their costs were fixed.
HELD_OUT = {
    "mixed_inhibition": ({"s": "-3*s/(1 + s + 0.8*i + 0.3*s*i)", "i": "-0.2*i"}, [[9, 7], [5, 0.4], [1.5, 9]], 11, 5),
    "ordered_bi_bi": (
        _flux("a*b/(3 + 1.5*a + a*b)", a="-2*J", b="0.3 - 1.5*J"), [[9, 3], [2, 8], [7, 0.4]], 10, 5,
    ),
    "competing_substrates": (
        {"a": "-2*a/(1 + a + 0.6*b)", "b": "-1.2*b/(1 + a + 0.6*b)"}, [[8, 3], [1.5, 9], [5, 6]], 12, 4,
    ),
    "andrews_with_oxygen": (
        _flux("s/(1 + s + s**2/5)*o/(1 + o)", s="-4*J", o="1 - 0.25*o - 2*J"), [[12, 0.2], [4, 6], [8, 2]], 10, 7,
    ),
    "levenspiel": (
        _flux("s/(1 + s)*sqrt(1 - p/10)", s="-2.5*J", p="1.5*J - 0.1*p"), [[10, 0], [4, 9], [9, 6]], 8, 5,
    ),
    "switching_predator": (
        {"a": "0.3*a - 1.2*a**2/(2 + a + b)", "b": "0.5*b - 1.2*b**2/(2 + a + b)"}, [[8, 1], [0.5, 7], [4, 4]], 14, 6,
    ),
    "fear_effect": (
        {"x": "1.5*x/(1 + 0.8*y) - 0.1*x**2 - 0.3*x*y", "y": "0.2*x*y - 0.5*y"}, [[1, 0.3], [9, 3], [5, 0.2]], 25, 6,
    ),
    "ricker_competition": (
        {"x": "2*x*exp(-0.3*x - 0.2*y) - 0.5*x", "y": "0.4*y - 0.06*y**2"}, [[0.3, 0.2], [9, 1], [4, 12]], 14, 6,
    ),
    "monod_wyman_changeux": ({"s": "-2*(s + s**2)/(9 + 2*s + s**2)"}, [[14], [6], [2.5]], 14, 4),
    "slider_crank": (
        {"q": "w", "w": "(1 + 0.6*w**2*sin(q) - 0.3*w)/(2 + 1.2*cos(q))"}, [[0, 0], [2, 5], [-1, -3]], 6, 5,
    ),
    "stribeck": (
        {"x": "v", "v": "-3*x - 0.2*v - 0.8*sign(v)*exp(-(v/1.5)**2)"}, [[4, 0], [2, 3], [-3, -1]], 7, 4,
    ),
    "pendulum_in_a_draught": (
        {"q": "w", "w": "-4*sin(q) - 0.3*w*sqrt(1 + 2*w**2)"}, [[2.8, 0], [0, 4], [-2, -1]], 8, 4,
    ),
    "tone_burst": ({"x": "-0.7*x + 3*sin(3*t)*exp(-((t - 6)/2.5)**2)"}, [[1], [-1], [0]], 12, 5),
    "alpha_synapse": ({"v": "-0.5*v + 2*t*exp(-0.7*t)*(3 - v)"}, [[0], [-2], [4]], 12, 4),
    "gated_channel": (
        {"v": "1 - 0.4*v", "m": "2*(1 - m)/(1 + exp(-2*(v - 1))) - 0.6*m"}, [[-6, 0.9], [7, 0], [-2, 0.1]], 9, 7,
    ),
}  # fmt: skip
