"""Numbers as text. A place is the power of ten of the last digit shown: 0 for units, −1 for tenths."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

#: A standard error below this share of its value is only rounding: a constraint fixes that value.
FIXED = 1e-14
#: An estimate is never shown further than this many standard errors from its value.
FURTHEST = 3.0


def leading_place(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0


@dataclass(frozen=True)
class Rounded:
    """An estimate, and how much of it is shown."""

    value: float
    #: Zero where there is none to show.
    std: float
    place: int
    #: Whether it is left out altogether, as if it were zero.
    omitted: bool = False

    @staticmethod
    def to_error(value: float, std: float) -> Rounded:
        """To the second digit of its standard error, or to six digits if it has none."""
        if FIXED * abs(value) < std < math.inf:
            return Rounded(value, std, leading_place(std) - 1)
        return Rounded.to_digits(value, 6)

    @staticmethod
    def to_digits(value: float, digits: int, std: float = 0.0) -> Rounded:
        """To so many digits, or to more if `std` tells them apart. That error is not shown."""
        plain = Rounded(value, 0.0, leading_place(value) + 1 - digits)
        return plain.within(FURTHEST * std) if std > FIXED * abs(value) else plain

    @property
    def error(self) -> float:
        """What is shown, less the value."""
        return (0.0 if self.omitted else round(self.value, -self.place)) - self.value

    def within(self, limit: float) -> Rounded:
        """With as many more digits as bring its error down to `limit`."""
        number = self
        while abs(number.error) > limit:
            number = replace(number, place=number.place - (not number.omitted), omitted=False)
        return number

    def __abs__(self) -> Rounded:
        return replace(self, value=abs(self.value))

    def __str__(self) -> str:
        """``-10.03 ± 0.12``, or the value alone. The error has two digits, however many the value needs."""
        value = round(self.value, -self.place)
        if not self.std:
            return f"{value:.{max(leading_place(value) + 1 - self.place, 1)}g}"
        coarse, exponent = leading_place(self.std) - 1, leading_place(max(abs(self.value), self.std))
        pairs = ((value, self.place), (round(self.std, -coarse), coarse))
        if exponent > -4 and coarse < (3 if exponent < 6 else 1):
            return " ± ".join(f"{number:.{max(-place, 0)}f}" for number, place in pairs)
        return " ± ".join(f"{n / 10**exponent:.{max(exponent - place, 0)}f}e{exponent}" for n, place in pairs)


def with_error(number: Rounded) -> str:
    return str(number) if number.std else f"{number} (at its constraint)"


def plus_minus(value: float, std: float) -> str:
    """``-10.03 ± 0.12``: the error to two digits, and the value to the same place."""
    return with_error(Rounded.to_error(value, std))


def in_full(value: float) -> str:
    """A number that was given and not estimated. Only the trace of arithmetic, as in 0.1 + 0.2, is left off."""
    short = f"{value:.15g}"
    return short if abs(float(short) - value) <= 2 * math.ulp(value) else repr(float(value)).removesuffix(".0")


def time_text(time: float, span: float) -> str:
    """A time to five digits of the `span` of its record or more, wherever the clock began."""
    return f"{time:.{min(max(5 + leading_place(time) - leading_place(span), 6), 16)}g}"
