"""Transfer functions as people write them, read by recursive descent.

sum     = product {("+" | "-") product}
product = run {("*" | "/") run}
run     = [sign] power {power}                  factors side by side
power   = atom ["^" exponent]
atom    = number | parameter | "s" | "pi" | "(" sum ")" | "exp" "(" sum ")" | "e" "^" delay

A formula is parsed, never run. Its arithmetic is exact, and each coefficient is rounded once. A fraction of
fractions is cleared, so (1/s)/(1 + 1/s) is 1/(s + 1).
"""

from __future__ import annotations

import math
import random
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from ..errors import InputError
from ..models import Element
from ..models.element import power_of_s
from ..models.expression import ONE, Expression, S, dead_time, literal, symbol
from ..models.rational import MAX_DECADES, Ratio, constant, out_of_range
from ..results import printable
from .spelling import caret, normalized, word_readings

MAX_LENGTH = 2000
MAX_NESTING = 20
MAX_EXPONENT = 100
MAX_OPERATIONS = 200  # of a formula with parameters, which a proof evaluates very often

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)"
    r"|(?P<name>s(?=e(?:xp)?(?![a-z]))|[a-z_]+|π)"
    r"|(?P<sign>\*\*|[-+*/^()\[\]{}])|(?P<other>\S)",
    re.IGNORECASE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_NAMES = {"s": "s", "e": "e", "exp": "exp", "pi": "pi", "π": "pi"}
RESERVED = frozenset(_NAMES)
_WORD = re.compile(r"[^\W\d]\w*")
_S = Ratio((Fraction(0), Fraction(1)))


@dataclass(frozen=True)
class _Parsed:
    """A part of a formula: its exact `ratio`, and its `expression` where the formula may have parameters.

    In the ratio each parameter stands at an arbitrary value, so that it shows the form that holds for all.
    """

    ratio: Ratio
    expression: Expression | None

    def __post_init__(self) -> None:
        if self.expression is not None and self.expression.size > MAX_OPERATIONS:
            raise InputError(f"A formula with parameters may take {MAX_OPERATIONS} operations. Simplify it.")

    def __neg__(self) -> _Parsed:
        return _Parsed(-self.ratio, self.expression and -self.expression)

    def __add__(self, other: _Parsed) -> _Parsed:
        ours, theirs = self.expression, other.expression
        if ours and theirs and not (self.ratio.num and other.ratio.num):  # a zero term has no dead time
            return self if self.ratio.num else other
        return _Parsed(self.ratio + other.ratio, ours and theirs and ours + theirs)

    def __mul__(self, other: _Parsed) -> _Parsed:
        ours, theirs = self.expression, other.expression
        return _Parsed(self.ratio * other.ratio, ours and theirs and ours * theirs)

    def __truediv__(self, other: _Parsed) -> _Parsed:
        ours, theirs = self.expression, other.expression
        return _Parsed(self.ratio / other.ratio, ours and theirs and ours / theirs)

    def __pow__(self, exponent: int) -> _Parsed:
        return _Parsed(self.ratio**exponent, self.expression and self.expression**exponent)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def parse_formula(text: str) -> Element:
    """The transfer function that a formula in s describes.

    Examples
    --------
    >>> print(parse_formula("2(s+1)e^(-3s)/(5s+1)^2"))
    (2 s + 2) exp(-3 s) / (25 s^2 + 10 s + 1)
    """
    return _parse(text, None).ratio.element()


def parse_formula_in_z(text: str, dt: float) -> Element:
    """The element, with polynomials in z, that a formula in z describes. A leading z^-k is its dead time.

    Examples
    --------
    >>> parse_formula_in_z("z^-40 * 0.2 / (z - 0.8)", 0.5)
    Element(num=(0.2,), den=(1.0, -0.8), delay=20.0)
    """
    if other := re.search(r"[sS]|exp|e *\^", text):
        raise InputError(
            f"With dt the model is in z. Write it in z, with z^-3 for a dead time of three samples, or "
            f"remove dt.\n{caret(text, other.start())}"
        )
    # Taken as a polynomial, a long dead time would pass the limit on the order.
    lead = re.fullmatch(r"\s*z\s*\^\s*(?:-\s*(\d{1,6})|\(\s*-\s*(\d{1,6})\s*\))\s*\*(?!\*)(.+)", text)
    is_factor = lead is not None and not re.search(r"[\w).]\s*(?<![\d.][eE])[-+]", _outside_brackets(lead[3]))
    samples, rest = (int(lead[1] or lead[2]), lead[3]) if lead and is_factor else (0, text)
    try:
        g = parse_formula(re.sub("[zZ]", "s", rest))
    except InputError as error:
        if samples and "improper" in str(error):  # the dead time may make up for it
            return parse_formula_in_z(f"({text})", dt)
        message = str(error).replace(", exp(-3 s)", "").replace(" s,", " z,")
        cause, _, place = message.partition("\n")
        raise InputError(f"{cause}\n{place.replace('s', 'z')}".rstrip()) from None
    return Element(g.num, g.den, samples * dt)


def _outside_brackets(text: str) -> str:
    """The text with a letter in place of each bracket and what it holds."""
    while (shorter := re.sub(r"[(\[{][^()\[\]{}]*[)\]}]", "x", text)) != text:
        text = shorter
    return text


def parse_expression(text: str, names: Sequence[str]) -> Expression:
    """A formula in s and the parameters with these `names`, which are case-sensitive.

    Examples
    --------
    >>> print(parse_expression("K exp(-Ls) / (Ts + 1)", ["K", "L", "T"]).element({"K": 2, "L": 3, "T": 5}))
    2 exp(-3 s) / (5 s + 1)
    """
    expression = _parse(text, names).expression
    assert expression is not None
    return expression


def _parse(text: str, names: Sequence[str] | None) -> _Parsed:
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is longer than {MAX_LENGTH} characters. Give num, den and delay.")
    parser = _Parser(text, names)
    try:
        return parser.whole()
    except InputError as error:
        raise InputError(f"{error}\n{caret(text, parser.blame)}") from None


def exact_formula(element: Element) -> str | None:
    """A formula that reads back as the same element to the last bit, if there is one."""
    text = _written(element.num)
    if element.delay:
        text = f"{text} exp({_written((-element.delay, 0.0))})".removeprefix("1 ")
    if element.den != (1.0,):
        below = _written(element.den)
        text += f" / ({below})" if re.search("[ *]", below) and below[0] != "(" else f" / {below}"
    try:
        return text if parse_formula(text) == element else None
    except InputError:
        return None


def _written(polynomial: tuple[float, ...]) -> str:
    terms = []
    for power, value in reversed(list(enumerate(reversed(polynomial)))):
        term = f"{repr(value).removesuffix('.0')} {power_of_s(power)}".strip()
        if value:
            terms.append(term.replace(" ", "*") if "e-" in term else re.sub(r"^(-?)1 s", r"\1s", term))
    text = " + ".join(terms).replace("+ -", "- ") or "0"
    return f"({text})" if len(terms) > 1 else text


class _Parser:
    """`blame` is the position of the text that an InputError raised now is about."""

    def __init__(self, text: str, names: Sequence[str] | None) -> None:
        self.text, self.names = text, names
        self.tokens: list[_Token] = []
        self.index = self.blame = self.depth = self.in_delay = 0

    def whole(self) -> _Parsed:
        self.tokens = list(self.scan())
        if self.next.kind == "end":
            raise self.error(self.next, "The formula is empty. Write 0 where an input has no effect.")
        value = self.sum()
        if self.next.kind != "end":
            raise self.error(self.next, f"This '{self.next.text}' closes nothing. Open it, or remove it.")
        return value

    def scan(self) -> Iterator[_Token]:
        plain, origin = normalized(self.text)
        position = 0
        while match := _TOKEN.search(plain, position):
            if self.names and (run := _WORD.match(plain, match.start())):
                yield from self.named(run, origin)
                position = run.end()
                continue
            word, position = match[0], match.end()
            kinds = {"number": "number", "name": _NAMES.get(word.lower()), "sign": word.replace("**", "^")}
            token = _Token(kinds.get(match.lastgroup or "") or "", word, *(origin[k] for k in match.span()))
            if word == ",":
                raise self.error(token, "A number has no comma. Use a decimal point, as in 16.7.")
            if word.lower() == "z":
                raise self.error(token, "A formula in z needs a sample time. Add dt to the plant.")
            if not token.kind:
                raise self.error(
                    token,
                    f"'{printable(word[:30])}' has no meaning in a formula. "
                    "Use finite numbers, s, exp(-3 s), + - * / ^ and brackets, and names that the plant "
                    "lists under 'parameters'.",
                )
            yield token
        yield from [_Token("end", "", len(self.text), len(self.text))] * 3  # room to look ahead

    def named(self, run: re.Match[str], origin: list[int]) -> Iterator[_Token]:
        """The tokens of a run of letters, in a formula that may have parameters."""
        names, start = self.names or (), run.start()
        readings = word_readings(run[0], names, RESERVED)
        if len(readings) != 1:
            self.blame, word = origin[start], printable(run[0][:30])
            if readings:
                ways = " or ".join(f"'{' '.join(reading)}'" for reading in readings)
                raise InputError(f"'{word}' can be read as {ways}. Put spaces between the names.")
            raise InputError(
                f"'{word}' has no meaning in a formula. Add it to the parameters ({', '.join(names)})."
            )
        for name in readings[0]:
            kind = "parameter" if name in names else _NAMES[name.lower()]
            yield _Token(kind, name, origin[start], origin[start + len(name)])
            start += len(name)

    def value(self, ratio: Ratio, expression: Expression) -> _Parsed:
        return _Parsed(ratio, None if self.names is None else expression)

    def number(self, value: Fraction | float) -> _Parsed:
        return self.value(constant(value), literal(value))

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def ahead(self, *kinds: str) -> bool:
        return tuple(token.kind for token in self.tokens[self.index : self.index + len(kinds)]) == kinds

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def sign(self) -> int:
        return -1 if self.next.kind in ("+", "-") and self.take().kind == "-" else 1

    def error(self, token: _Token, message: str) -> InputError:
        self.blame = token.start
        return InputError(message)

    def sum(self) -> _Parsed:
        first = self.index
        value = self.product()
        if self.next.kind not in ("+", "-") and not self.in_delay:
            self.refuse_flattened_delay(first)
        while self.next.kind in ("+", "-"):
            sign = self.take()
            term = self.product()
            self.blame = sign.start
            value += term if sign.kind == "+" else -term
        return value

    def refuse_flattened_delay(self, first: int) -> None:
        """Copying from a PDF turns 6.6 e^(-7s) into 6.6e-7s, which is a number only as a term of a sum."""
        depth = 0
        for k in range(first, self.index):
            token, after, then = self.tokens[k : k + 3]
            depth += (token.kind in _CLOSING) - (token.kind in _CLOSING.values())
            gain, marked, power = token.text.lower().partition("e-")
            if marked and not depth and after.kind == "s" and then.kind != "^":
                raise self.error(
                    token,
                    f"'{token.text}s' can be read in two ways. Write {gain} exp(-{power} s) for a dead time, "
                    f"or {token.text}*s for a small number times s.",
                )

    def product(self) -> _Parsed:
        value, operator = self.number(1), "*"
        while True:
            if self.sign() < 0:
                value = -value
            value = self.multiply(value) if operator == "*" else self.divide(value)
            if self.next.kind not in ("*", "/"):
                return value
            operator = self.take().kind

    def run(self) -> Iterator[tuple[_Token, bool, _Parsed]]:
        """Factors side by side, each with its first token and whether a space comes before it."""
        while True:
            token = self.next
            spaced = self.tokens[self.index - 1].end < token.start
            factor = self.power()
            self.blame = token.start
            yield token, spaced, factor
            if self.next.kind == "number":
                raise self.error(self.next, "A sign is missing before this number. Add +, -, * or ^.")
            if self.next.kind not in (*_CLOSING, *_NAMES, "parameter"):
                return

    def multiply(self, value: _Parsed) -> _Parsed:
        for _, _, factor in self.run():
            value *= factor
        return value

    def divide(self, value: _Parsed) -> _Parsed:
        """1/s(s+1) divides by both factors, and 1/(s+1) exp(-s) is delayed. Other runs are ambiguous."""
        factors = self.run()
        _, _, divisor = next(factors)
        lag, doubt, joined = self.number(1), None, None
        for token, spaced, factor in factors:
            if token.kind in ("e", "exp") or (factor.ratio.is_gain and factor.ratio.delay):
                lag *= factor
                continue
            if (
                spaced
                or divisor.ratio.is_gain
                or lag.ratio.delay
                or factor.ratio.is_gain
                or len(factor.ratio.den) > 1
            ):
                doubt = doubt or token
            divisor, joined = divisor * factor, joined or token
        if doubt := doubt or (joined if self.next.kind == "/" else None):
            raise self.error(
                doubt,
                "It is unclear whether this factor is above or below the line. Put the whole denominator "
                "in brackets, as in 1/(2 s), or put * before a factor that multiplies.",
            )
        return value / divisor * lag

    def power(self) -> _Parsed:
        value = self.atom()
        if self.next.kind != "^":
            return value
        self.take()
        token, sign = self.next, self.sign()
        written = self.atom()
        exponent, named = written.ratio, written.expression and written.expression.names
        count = sign * sum(exponent.num, Fraction(0))
        if named or not exponent.is_gain or exponent.delay or count.denominator != 1:
            raise self.error(token, "An exponent must be a whole number. For a dead time, write exp(-3 s).")
        if abs(count) > MAX_EXPONENT:
            raise self.error(token, f"The exponent is beyond the limit of {MAX_EXPONENT}. Use a smaller one.")
        if self.next.kind == "^":
            raise self.error(self.next, "A power of a power is ambiguous. Add brackets, as in (s^2)^3.")
        self.blame = token.start
        return value ** int(count)

    def atom(self) -> _Parsed:
        if self.next.kind in _CLOSING:
            return self.group()
        token = self.take()
        self.blame = token.start
        if token.kind == "number":
            if abs(int(token.text.lower().partition("e")[2] or 0)) > 10 * MAX_DECADES:
                raise out_of_range()
            return self.number(Fraction(token.text))
        if token.kind in ("s", "pi"):
            return self.value(_S, S) if token.kind == "s" else self.number(math.pi)
        if token.kind == "parameter":
            arbitrary = random.Random(token.text).uniform(1, 2)
            return self.value(constant(arbitrary), symbol(token.text))
        if token.kind in ("e", "exp"):
            return self.dead_time(token)
        found = "The formula ends too early" if token.kind == "end" else f"'{token.text}' is out of place"
        raise self.error(token, f"{found}. Put a number, s or a bracket here.")

    def group(self) -> _Parsed:
        opening = self.take()
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(opening, f"Brackets are nested more than {MAX_NESTING} deep. Remove some.")
        value = self.sum()
        self.depth -= 1
        closing, wanted = self.take(), _CLOSING[opening.kind]
        if closing.kind == "end":
            raise self.error(opening, f"This '{opening.text}' is never closed. Add its '{wanted}'.")
        if closing.kind != wanted:
            raise self.error(closing, f"'{closing.text}' does not close '{opening.text}'. Use '{wanted}'.")
        return value

    def dead_time(self, token: _Token) -> _Parsed:
        raised = self.next.kind == "^"
        if not raised and (token.kind == "e" or self.next.kind not in _CLOSING):
            raise self.error(token, "Write a dead time as exp(-3 s) or e^(-3s), and a small number as 1e-3.")
        if raised:
            self.take()
        sign = self.sign()
        self.in_delay += 1
        written = self.group() if self.next.kind in _CLOSING else self.bare_exponent()
        exponent = written.ratio
        self.in_delay -= 1
        if exponent.delay or len(exponent.den) > 1 or len(exponent.num) > 2 or any(exponent.num[:1]):
            raise self.error(
                token, "The exponent must be a number times s, as in exp(-3 s). A small number is 2e-3."
            )
        self.blame = token.start
        ratio = Ratio(constant(1).num, delay=-sign * sum(exponent.num, Fraction(0)))
        if written.expression is None:
            return _Parsed(ratio, None)
        time = (literal(-sign) * written.expression).substitute({"s": ONE})
        if "s" in time.names:
            raise self.error(token, "An exponent cannot hold a dead time. Write exp(-L s).")
        return _Parsed(ratio, dead_time(time))

    def bare_exponent(self) -> _Parsed:
        """The 3s of e^-3s, which ends at its s."""
        value = self.number(1)
        if self.next.kind in ("number", "parameter"):
            value = self.atom()
            if self.ahead("*", "s"):
                self.take()
        if self.next.kind != "s":
            return value
        self.take()
        if self.ahead("^") or self.ahead("*", "number") or self.ahead("/", "number"):
            raise self.error(self.next, "It is unclear where the exponent ends. Add brackets, as in e^(-3s).")
        return value * self.value(_S, S)
