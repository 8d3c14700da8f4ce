"""How a formula is spelled: as plain text, or as LaTeX in which no name of the user's can act as a command."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass

_SPECIAL = {c: f"\\{c}" for c in "#$%&_{}"} | {c: f"\\symbol{{{ord(c)}}}" for c in '\\^~<>|"`'}
_SIGNS = {"≤": r"\le", "≥": r"\ge", "±": r"\pm", "°": r"{}^\circ", "×": r"\times", "−": "-", "·": r"\cdot"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
_SIGNS |= {unicodedata.lookup(f"GREEK SMALL LETTER {n.replace('mbda', 'mda')}"): f"\\{n}" for n in _GREEK.split()}
_SIGNS |= {"ω": r"\omega", "Ω": r"\Omega", "Δ": r"\Delta", "Θ": r"\Theta", "Σ": r"\Sigma", "Φ": r"\Phi"}


def escape(text: str) -> str:
    """`text` in ASCII for a typewriter font. A character that LaTeX lacks is given by its code point."""

    def one(character: str) -> str:
        if character in _SIGNS:
            return f"\\ensuremath{{{_SIGNS[character]}}}"
        if " " <= character <= "~":
            return _SPECIAL.get(character, character)
        return " " if character.isspace() else f"(U+{ord(character):04X})"

    return "".join(map(one, unicodedata.normalize("NFKC", text)))


def _latex_name(name: str) -> str:
    return name if len(name) == 1 and name.isascii() and name.isalpha() else f"\\texttt{{{escape(name)}}}"


def _latex_number(value: float) -> str:
    digits, _, exponent = f"{value:.6g}".partition("e")
    return f"{digits} \\cdot 10^{{{int(exponent)}}}" if exponent else digits.replace("inf", r"\infty")


@dataclass(frozen=True)
class Notation:
    name: Callable[[str], str]
    number: Callable[[float], str]
    #: The signs that are spelled otherwise than in plain text.
    signs: Mapping[str, str]

    def __call__(self, sign: str) -> str:
        return self.signs.get(sign, sign)


TEXT = Notation(str, "{:.6g}".format, {"^{": "^", "}": ""})
LATEX = Notation(
    _latex_name, _latex_number, {"*": r" \cdot ", " ≤ ": r" \le ", " ≥ ": r" \ge ", "Σ ": r"\sum ", "…": r"\ldots"}
)
