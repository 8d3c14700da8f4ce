"""The equations as LaTeX and as MathML. One walk over each expression serves both.

SymPy's own printers read meaning into names (``xdot``, ``a__b``), and write letters that pdfLaTeX lacks.
"""

from __future__ import annotations

import html
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import sympy as sp

from odr_pyomo.problem.experiment import correlated_pairs
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.functions import both, either, function_of
from odr_pyomo.problem.system import System
from odr_pyomo.results import diffusion, summary
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.digits import Rounded, in_full
from odr_pyomo.results.laboratory.levels import with_errors
from odr_pyomo.results.laboratory.quantities import shrinkage, typical
from odr_pyomo.results.law import Figure, in_order, law, law_without_errors, with_rates

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho - sigma tau upsilon "
_LOWER += "phi chi psi omega"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
#: The Greek letters that LaTeX has, by name.
GREEK = {name: chr(0x3B1 + k) for k, name in enumerate(_LOWER.split()) if name != "-"}
GREEK |= {name: GREEK[name.lower()].upper() for name in _UPPER.split()}
_MACROS = {letter: rf"{{\{name}}}" for name, letter in GREEK.items()}
#: A line of LaTeX breaks once it holds about this many printed characters.
LINE = 60
JOINS = (both, either)


def _latex_word(word: str) -> str:
    def letter(c: str) -> str:
        if c.isascii() and (c.isalnum() or c in "_ .-"):
            return f"\\{c}" if c in "_ " else c
        base, *marks = list(unicodedata.normalize("NFD", c))
        accent = {"\u0300": "grave", "\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0308": "ddot"}
        if base.isascii() and len(marks) == 1 and marks[0] in accent:
            return rf"\{accent[marks[0]]}{{{base}}}"
        return _MACROS.get(c, rf"\mathtt{{[U{{+}}{ord(c):04X}]}}")

    text = "".join(map(letter, word))
    return text if len(word) == 1 else rf"\mathrm{{{text}}}"


@dataclass(frozen=True)
class Markup:
    """How one language writes each piece. The templates are for `%`."""

    word: Callable[[str], str]
    #: Words of our own, which need no escaping.
    text: str
    number: str
    operators: dict[str, str]
    subscript: str
    power: str
    fraction: str
    root: str
    brackets: str
    short_brackets: str
    bars: str
    call: str
    #: The sign between two sides of a condition, from its text and its LaTeX.
    infix: Callable[[str, str], str]


LATEX = Markup(
    word=_latex_word,
    text=r"\text{%s}",
    number="%s",
    operators={
        "+": " + ",
        "-": " - ",
        "sign": "-",
        "±": r" \pm ",
        "×": r" \times ",
        "*": r"\,",
        "=": " = ",
        "'": "'",
        ",": ", ",
    },
    subscript="%s_{%s}",
    power="{%s}^{%s}",
    fraction=r"\frac{%s}{%s}",
    root=r"\sqrt{%s}",
    brackets=r"\left(%s\right)",
    short_brackets="(%s)",
    bars=r"\left|%s\right|",
    call=r"\mathrm{%s}\left(%s\right)",
    infix=lambda _, sign: f" {sign} ",
)
MATHML = Markup(
    word=lambda word: f"<mi>{html.escape(word)}</mi>",
    text="<mtext>%s</mtext>",
    number="<mn>%s</mn>",
    operators={sign: f'<mo form="infix">{sign.replace("-", "−")}</mo>' for sign in "+-±×=,"}
    | {"sign": '<mo form="prefix">−</mo>', "*": '<mspace width="0.25em"></mspace>', "'": "<mtext>′</mtext>"},
    subscript="<msub>%s%s</msub>",
    power="<msup><mrow>%s</mrow><mrow>%s</mrow></msup>",
    fraction="<mfrac><mrow>%s</mrow><mrow>%s</mrow></mfrac>",
    root="<msqrt>%s</msqrt>",
    brackets="<mrow><mo>(</mo>%s<mo>)</mo></mrow>",
    short_brackets="<mtext>(</mtext>%s<mtext>)</mtext>",
    bars="<mrow><mo>|</mo>%s<mo>|</mo></mrow>",
    call="<mi>%s</mi><mrow><mo>(</mo>%s<mo>)</mo></mrow>",
    infix=lambda sign, _: f"<mo>{html.escape(sign.replace('>=', '≥').replace('<=', '≤'))}</mo>",
)


class Typesetter:
    """With `errors`, each estimate is shown as value ± standard error."""

    def __init__(self, findings: Findings, markup: Markup, errors: bool = True) -> None:
        self.findings, self.markup, self.errors, self.op = findings, markup, errors, markup.operators
        self.system = findings.problem.system
        self.primed, self.taken = with_rates(self.system), {*self.system.labels, *self.system.by_symbol}

    def name(self, name: str, more_primes: int = 0) -> str:
        text, markup = self.primed.get(name, name), self.markup
        word = text.rstrip("'")
        primes = len(text) - len(word) + more_primes
        match = re.fullmatch(r"([^\W\d_]+)([0-9]*)", "lambda" if word == "lambda_" else word)
        stem, digits = match.groups() if match else (word, "")
        letter = GREEK[stem] if stem in GREEK and GREEK[stem] + digits not in self.taken else stem
        if digits and len(letter) == 1:
            shown = markup.subscript % (markup.word(letter), markup.number % digits)
        else:
            shown = markup.word(word if digits else letter)
        return shown + self.op["'"] * primes

    def number(self, text: str) -> str:
        """From ``-1.5e-07`` or ``1.5 ± 0.2``."""
        if " ± " in text:
            return self.op["±"].join(map(self.number, text.split(" ± ")))
        mantissa, _, exponent = text.removeprefix("-").partition("e")
        shown = self.op["sign"] * text.startswith("-") + self.markup.number % mantissa
        if exponent:
            shown += self.op["×"] + self.markup.power % (self.number("10"), self.number(str(int(exponent))))
        return shown

    def estimate(self, number: Rounded) -> str:
        return self.number(str(number))

    def words(self, *parts: str | sp.Expr) -> str:
        """Text with formulas in it. MathML would drop a plain space at the end of a text."""
        space = " " if self.markup is LATEX else "&#160;"
        shown = []
        for is_text, group in itertools.groupby(parts, key=lambda part: isinstance(part, str)):
            text = "".join(
                part.replace(" ", space) if isinstance(part, str) else self.expression(part) for part in group
            )
            shown.append(self.markup.text % text if is_text else text)
        return "".join(shown)

    def expression(self, e: sp.Expr) -> str:
        markup = self.markup
        if e.is_Symbol:
            return self.number(e.name) if isinstance(e, Figure) else self.name(e.name)
        if e.is_Integer or e.is_Float or (e.is_number and not e.is_Rational):
            return self.number(in_full(float(e)))
        if e.is_Add or e.as_coeff_Mul()[0] < 0:
            return "".join(self._signed(e))
        if e.is_Mul or e.is_Rational or (e.is_Pow and e.exp.is_negative):
            share, rest = e.as_coeff_Mul(rational=True)
            factors = [sp.Integer(share.p), *rest.as_ordered_factors()]
            above = [f for f in factors if not (f.is_Pow and f.exp.is_negative)]
            below = [sp.Integer(share.q)] * (share.q > 1) + [f.base**-f.exp for f in factors if f not in above]
            top = self._product([f for f in above if f != 1] or [sp.S.One], bool(below))
            return markup.fraction % (top, self._product(below, True)) if below else top
        if e.is_Pow and e.exp == sp.S.Half:
            return markup.root % self.expression(e.base)
        if e.is_Pow:
            base, bare = (
                self.expression(e.base),
                e.base.is_Symbol and not (isinstance(e.base, Figure) and "e" in e.base.name),
            )
            return markup.power % (base if bare else markup.brackets % base, self.expression(e.exp))
        if (function := function_of(e)) and function.infix:
            parts = (self.expression(a) for a in e.args)
            grouped = (markup.brackets % p if type(a) in JOINS else p for a, p in zip(e.args, parts, strict=True))
            return markup.infix(*function.infix).join(grouped)
        inner = self.op[","].join(map(self.expression, e.args))
        return markup.bars % inner if isinstance(e, sp.Abs) else markup.call % (type(e).__name__, inner)

    def _product(self, factors: list[sp.Expr], alone: bool) -> str:
        bare = alone and len(factors) == 1
        shown = [
            self.markup.brackets % self.expression(f) if f.is_Add and not bare else self.expression(f) for f in factors
        ]
        return "".join(self._times(text) * bool(k) + text for k, text in enumerate(shown))

    def _times(self, following: str) -> str:
        """A space alone would run two numbers together."""
        begins_with_number = re.match(r"(\{|<msup>|<mrow>|<mn>)*\d", following)
        return self.op["×" if begins_with_number else "*"]

    def _sign(self, negative: bool, first: bool) -> str:
        return self.op["sign"] * negative if first else self.op["-" if negative else "+"]

    def _signed(self, e: sp.Expr) -> Iterator[str]:
        for k, term in enumerate(in_order(e)):
            negative = bool(term.as_coeff_Mul()[0] < 0)
            yield self._sign(negative, not k) + self._product([-term if negative else term], False)

    def rows(self) -> Iterator[tuple[str, list[str]]]:
        """Each formula, then each parameter: its left side, and the summands of its right with their signs."""
        findings, system, markup = self.findings, self.system, self.markup
        form = (law if self.errors else law_without_errors)(findings)
        for equation in form.equations:
            parts = list(self._signed(equation.known)) if equation.known != 0 else []
            for summand in equation.summands:
                size, term = self.estimate(abs(summand.number)), summand.term
                shown = markup.short_brackets % size if summand.number.std else size
                if term != 1:
                    inner = self.expression(term)
                    inner = markup.brackets % inner if term.is_Add or term.as_coeff_Mul()[0] < 0 else inner
                    shown += self._times(inner) + inner
                parts.append(self._sign(summand.number.value < 0, not parts) + shown)
            following = markup.word("k") + self.op["+"] + self.number("1")
            left = self.name(equation.state, int(not system.discrete))
            left = left if equation.left is None else self.expression(equation.left)
            yield left + markup.short_brackets % following * system.discrete, parts or [self.number("0")]
        for state, square in diffusion.rounded(findings).items():
            yield self.words("Itô diffusion g² of ") + self.name(state), list(self._signed(square))
        for jump in form.jumps:
            for name, value in jump.changes:
                after = markup.power % (self.name(name), markup.text % "+")
                yield after, [*self._signed(value), self.words(", ", *jump.when)]
        for name, formula in form.history:
            yield self.name(name), [*self._signed(formula), self.words(", before the start")]
        for name, formula in (*form.observations, *form.definitions):
            yield self.name(name), list(self._signed(formula))
        for k, number in form.parameters.items():
            if self.errors or k not in form.inner:
                doubt = [self.words(", not identifiable")] * bool(findings.unidentifiable[k])
                yield self.name(system.names[k]), [self.estimate(number), *doubt]


def _varying(system: System, effect: int) -> list[str | sp.Expr]:
    """What an effect is on."""
    if (k := system.names.index(name := system.effects[effect].of)) >= len(system.coefficients):
        return [sp.Symbol(name)]
    own = system.coefficients[k]
    return ["the coefficient of ", typical(system, own.term), " for ", sp.Symbol(system.states[own.state])]


def _beside_the_law(result: Analysis) -> Iterator[tuple[list[str | sp.Expr], float | None, float | None]]:
    """What else was estimated, in words and names, with its value and its standard error."""
    system, facts = result.findings.problem.system, summary.as_dict(result)
    for name, own in facts["derived"].items():
        yield [sp.Symbol(name)], own["value"], own["std"]
    for own in facts.get("random_law", {}).get("correlations", ()):
        one, other = map(sp.Symbol, own["states"])
        yield ["correlation of the noises of ", one, " and ", other], own["value"], own["std"]
    for own in facts["initial"]:
        run = [" in ", sp.Symbol(own["run"])] * (len(facts["runs"]) > 1)
        yield ["initial ", sp.Symbol(own["state"]), *run], own["value"], own["std"]
    for level, value, std in with_errors(result):
        names = [part for name in level.of.split(", ") for part in (", ", sp.Symbol(name))][1:]
        if level.kind == "correlation":
            one, other = (_varying(system, e) for e in correlated_pairs(system.effects)[level.place])
            opening, names = "correlation of ", [*one, " with ", *other]
        elif level.kind == "spread":
            names = _varying(system, level.place)
            opening = "spread of the log of " if system.effects[level.place].log else "spread of "
        elif level.part in ("additive", "proportional", None):
            opening = f"{level.part or 'process'} noise of "
        else:
            opening = f"{level.part} of the noise of "
        yield [opening, *names, *([" in ", sp.Symbol(level.run)] if level.run else [])], value, std
        if level.kind == "spread":
            yield ["shrinkage of ", *names], round(float(shrinkage(result.findings)[level.place]), 2), None


def latex(result: Analysis, errors: bool) -> str:
    """An `aligned` environment, for use inside any display."""
    typesetter, lines = Typesetter(result.findings, LATEX, errors), []
    rows = list(typesetter.rows())
    for words, value, std in _beside_the_law(result):
        if value is None:
            shown = typesetter.words("not identifiable")
        else:
            number = Rounded.to_error(value, std) if errors and std and std > 0 else Rounded.to_digits(value, 4)
            shown = typesetter.estimate(number)
        rows.append((typesetter.words(*words), [shown]))
    for left, parts in rows:
        lines.append(f"{left} &= {parts[0]}")
        for part in parts[1:]:
            if len(re.sub(r"\\[a-z]+|[{}^_\\ ]", "", lines[-1] + part)) > LINE:
                lines.append(r"&\quad")
            lines[-1] += part
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def mathml(findings: Findings) -> str:
    """A table. Each summand is an element of its own, so that a long equation wraps."""

    def math(inner: str) -> str:
        return f'<math displaystyle="true">{inner}</math>'

    equals = MATHML.operators["="]
    rows = (
        f'<tr><td style="text-align:right;white-space:nowrap;vertical-align:baseline">{math(left + equals)}</td>'
        f'<td style="text-align:left;vertical-align:baseline">{"<wbr>".join(map(math, parts))}</td></tr>'
        for left, parts in Typesetter(findings, MATHML).rows()
    )
    return f'<table class="equations">{"".join(rows)}</table>'
