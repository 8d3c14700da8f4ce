"""What a result shows, read as a person would type it in: from the text, the LaTeX or the MathML."""

import re
import unicodedata
from xml.etree import ElementTree

import numpy as np
from by_hand import Model

FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "log", "sqrt", "sign", "clip")}
FUNCTIONS |= {"Abs": abs, "max": max, "min": min, "Max": max, "Min": min, "step": lambda x: 1.0 * (x >= 0)}
FUNCTIONS |= {"where": lambda holds, a, b: a if holds else b, "Heaviside": lambda x, _: 1.0 * (x >= 0)}
FUNCTIONS |= {"Piecewise": lambda *pieces: next(value for value, holds in pieces if holds)}
NUMBER = r"-?[\d.]+(?:e[-+]?\d+)?"


def formula(text, known):
    """A function of `v`, from text that the package has printed. `known` holds numbers, and functions of `v`."""
    text = re.sub(r"(\w)('+)", lambda m: f"{m[1]}_{'d' * len(m[2])}ot", text)
    code = compile(re.sub(r"delay\((\w+),", r"past('\1',", text).strip(), "printed", "eval")

    def value(v):
        used = {name: known[name] for name in code.co_names if name in known}
        return eval(code, FUNCTIONS | {n: x(v) if callable(x) else x for n, x in used.items()} | vars(v))

    return value


def from_text(result):
    """The lines from the equations to the facts, with each wrapped one joined, and the errors left out."""
    text = str(result).split("\n\n", 1)[1].split("\nNoise:")[0]
    text = re.sub(r"\n +(?! |[\w']+(\[k\+1\])? \+?= )", " ", text).replace("\nwhere ", "\n")
    text = re.sub(rf" \[p = [\d.]+\]| ± {NUMBER}|, not identifiable| \(at its constraint\)| \(95%.*", "", text)
    text = re.sub(rf"not identifiable \(taken as ({NUMBER})\)", r"\1", text)
    text = re.sub(rf"(?m)(= {NUMBER}), in .*", r"\1", text)
    return re.sub(rf"(\({NUMBER}\)) (?=[\w(])", r"\1*", text).splitlines()


def from_latex(latex):
    text = re.sub(r" \\\\\n&\\quad", "", latex).replace(" \\\\\n", "\n").replace("&=", "=")
    text = re.sub(r" \\times \{10\}\^\{(-?\d+)\}", r"e\1", text)
    text = re.sub(r"\{([^\n]+?)\}\^\{\\text\{\+\}\}", r"\1 after", text)
    for old, new in {r"\left|": "Abs(", r"\right|": ")", r"\left": "", r"\right": "", r"\,": "*", r"\_": "_"}.items():
        text = text.replace(old, new)
    text = text.replace(r" \times ", "*").replace(r"\ge", ">=").replace(r"\le", "<=").replace(r"\land", "and")
    text = re.sub(r"\\(?:mathrm|text)\{([^{}]*)\}", r"\1", re.sub(r"\{\\([a-zA-Z]+)\}", r"\1", text))
    text = re.sub(r"_\{(\d+)\}", r"\1", text).replace(r"\sqrt", "sqrt").replace("^", "**")
    while r"\frac" in text:
        start = text.rindex(r"\frac")
        depths = np.cumsum([(c == "{") - (c == "}") for c in text[start + 5 :]])
        middle, end = start + 6 + np.flatnonzero(depths == 0)[:2]
        text = f"{text[:start]}({text[start + 5 : middle]}/{text[middle:end]}){text[end:]}"
    return _without_errors(text.replace("{", "(").replace("}", ")").replace(r"\pm", "±").splitlines()[1:-1])


def from_mathml(page):
    table = re.search(r'<table class="equations">.*?</table>', page)[0].replace("<wbr>", "")
    signs = {"−": "-", "×": "*", "′": "'", "≥": ">=", "≤": "<=", "\xa0": " "}

    def read(node):
        parts = [read(child) for child in node]
        if node.tag == "mi" and not node.text.isascii():
            return unicodedata.name(node.text).split()[-1].lower()
        if node.tag == "mo" and node.text in ("=", "±", "and"):
            return f" {node.text} "
        if node.tag == "mo" and node.text == ",":
            return ", "
        if node.tag == "msup" and parts[1] == "+":
            return f"{parts[0]} after"
        if node.tag == "mrow" and parts[0] == "|":
            return f"Abs({''.join(parts[1:-1])})"
        forms = {
            "msup": "({})**({})",
            "mfrac": "(({})/({}))",
            "msqrt": "sqrt(" + "{}" * len(parts) + ")",
            "mspace": "*",
        }
        return forms[node.tag].format(*parts) if node.tag in forms else (node.text or "") + "".join(parts)

    rows = (read(row).translate(str.maketrans(signs)) for row in ElementTree.fromstring(table))
    return _without_errors(re.sub(r"\*\(10\)\*\*\((-?\d+)\)", r"e\1", row) for row in rows)


def _without_errors(lines):
    lines = (re.sub(rf" ± {NUMBER}|, not identifiable", "", line) for line in lines)
    return [re.sub(r"^(\w+)\(k ?\+ ?1\)", r"\1[k+1]", line) for line in lines]


def model_of(lines, columns, run="run1", given=None, cells=None):
    """`given` are the run's constants, and `cells` the times and the amounts of an event that a column lists."""
    known, model, events = dict(given or {}), Model({}, events=[]), []
    balances = [line for line in lines if re.match(r"[^=]*''.* = ", line) and not re.match(r" *\w+'+ = ", line)]
    model.rates |= _solved(balances, known)
    for line in lines:
        if not (match := re.fullmatch(r" *(\w+)('*|\[k\+1\]| after) (\+?)= (.*)", line)):
            continue
        name, mark, adds, right = match.groups()
        if ", at " in right:
            change, when = right.split(", at ")
            events.append((name, formula(f"{name} + {change}" if adds else change, known), when))
        elif right.endswith(", before the start"):
            before = formula(right.removesuffix(", before the start").replace(f"{name}(start)", "first"), known)
            model.history[name] = lambda t, first, before=before: before(_Values(t=t, first=first))
        elif mark:
            chain = [name, *(f"{name}_{'d' * n}ot" for n in range(1, mark.count("'")))]
            model.rates |= {a: formula(b, known) for a, b in zip(chain, [*chain[1:], right], strict=True)}
        elif name in columns:
            model.observations[name] = formula(right, known)
        else:
            known.setdefault(name.removesuffix(f"_{run}"), formula(right, known))
    for name, change, when in events:
        when, _, only = when.partition(", in ")
        for time, amount in _times(when, known, cells) if not only or run in only.split(", ") else ():
            model.events.append((time, lambda v, n=name, f=change, a=amount: {n: f(_Values(**vars(v), **a))}))
    return model


def _solved(balances, known):
    """The rates under equations that are linear in the second derivatives on their left."""
    names = list(dict.fromkeys(re.findall(r"(\w+)''", " ".join(balances))))
    rows = [formula("({}) - ({})".format(*line.split(" = ")), known) for line in balances]

    def accelerations(v):
        trials = np.vstack([np.zeros(len(names)), np.eye(len(names))])
        values = (_Values(**vars(v), **{f"{n}_ddot": a for n, a in zip(names, own, strict=True)}) for own in trials)
        at_rest, *others = np.array([[row(own) for row in rows] for own in values])
        return np.linalg.solve((others - at_rest).T, -at_rest)

    rates = {name: formula(f"{name}_dot", known) for name in names}
    return rates | {f"{name}_dot": lambda v, d=d: accelerations(v)[d] for d, name in enumerate(names)}


def own_values(lines, run):
    """A run's row in the table of a population."""
    rows = {row[0]: row[1:] for row in map(str.split, lines) if row}
    return dict(zip(rows["Run"], map(float, rows[run]), strict=True)) if "Run" in rows else {}


class _Values:
    def __init__(self, **values):
        vars(self).update(values)


def _times(when, known, cells):
    if when.startswith("time "):
        return [(formula(when[5:], known)(_Values()), {})]
    count, later, listed = re.fullmatch(r"(\d+) times(?:, each later by (.*?))?(?:(?::| than) (.*))?", when).groups()
    lag = formula(later or "0", known)(_Values())
    if not listed:
        return [(time + lag, amount) for time, amount in cells]
    times = listed.split(", ")
    times = np.linspace(float(times[0]), float(times[-1]), int(count)) if "..." in times else map(float, times)
    return [(time + lag, {}) for time in times]
