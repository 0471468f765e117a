import cmath
import re

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mimo_pid.errors import InputError
from mimo_pid.files import parse_formula
from mimo_pid.files.formula import exact_formula
from mimo_pid.models import Element


@pytest.mark.parametrize(
    "text",
    [
        "2(s+1)e^(-3s)/(5s+1)^2",
        "2*(s+1)*exp(-3*s)/(5*s+1)**2",
        "2 (s + 1) e^-3s / (5 s + 1)^2",
        "2(s+1)e^-3*s/(5s+1)^2",
        "2(s+1)e^{-3s}/[(5s+1)(5s+1)]",
        "2×(s+1)·e^(−3s)/(5s+1)²",
        "2(s+1)e⁻³ˢ(5s+1)⁻²",
        "(2s+2)/(5s+1)(5s+1) exp(-s*3)",
        "(2+2S)/(1+10S+25S^2)*EXP(–3S)",
        "2(s+1)/(5s+1)^2e^(-3s)",
        "2(𝑠+1)𝑒^(−3𝑠)/(5𝑠+1)^2",
        "20e-1\u00a0(s+1)\n/ (.5e1s+1.)^2 / exp(3s)",
        "2 exp(-s)^2 e^-s (s+1)/(5s+1)/(5s+1)",
    ],
)
def test_spellings_of_one_element(text):
    assert parse_formula(text) == Element([2, 2], [25, 10, 1], 3)


@pytest.mark.parametrize(
    ("text", "num", "den", "delay"),
    [
        ("2e-3", [0.002], [1], 0),
        ("2e^(-s)", [2], [1], 1),
        ("2×10^-3", [0.002], [1], 0),
        ("1/(1e-3s+1)", [1], [0.001, 1], 0),
        ("1/(1+1e-3s)", [1], [0.001, 1], 0),
        ("exp(-1e-3s)", [1], [1], 0.001),
        ("exp(-s/2)", [1], [1], 0.5),
        ("se^-s/(s+1)", [1, 0], [1, 1], 1),
        ("-s^2/(s^2+4)", [-1, 0, 0], [1, 0, 4], 0),
        ("1/s(s+1)", [1], [1, 1, 0], 0),
        ("1/2 exp(-s)", [0.5], [1], 1),
        ("1/(s+1)*(s+2)", [1, 2], [1, 1], 0),
        ("1/(s/2+1)", [1], [0.5, 1], 0),
        ("1/s + 2/s", [3], [1, 0], 0),
        ("1/s + 1/s^2", [1, 1], [1, 0, 0], 0),
        ("1/(s^2-1) + 1/(s-1)", [1, 2], [1, 0, -1], 0),
        ("e^-s/(5s+1) + e^-s/(10s+2)", [1.5], [5, 1], 1),
        ("(1/s)/(1+1/s)", [1], [1, 1], 0),
        ("(s-1)/((s-1)(s+2))", [1, -1], [1, 1, -2], 0),
        ("0 exp(-s) + 1/s", [1], [1, 0], 0),
        ("0", [0], [1], 0),
    ],
)
def test_readings(text, num, den, delay):
    assert parse_formula(text) == Element(num, den, delay)


@pytest.mark.parametrize(
    ("marked", "cause"),
    [
        ("12.8/(16.7|x+1)", "'x' has no meaning"),
        ("|epx(-s)", "'epx' has no meaning"),
        ("|nan", "finite numbers"),
        ("|__import__('os')", "no meaning"),
        ("12|,8/(s+1)", "decimal point"),
        ("1/|(s+1", "never closed"),
        ("1/(s+1)|)", "closes nothing"),
        ("1/(s+1|]", "does not close"),
        ("1/(s+|)", "out of place"),
        ("1/|", "ends too early"),
        ("|", "empty"),
        ("1/(s|2+1)", "sign is missing"),
        ("1.2|.3", "sign is missing"),
        ("1/2|s", "above or below"),
        ("1/5|s+1", "above or below"),
        ("1/(s+1) |(s+2)", "above or below"),
        ("2/(s+1)|(s+3)/(s+2)", "above or below"),
        ("|18.9e−3s/(21s+1)", "18.9 exp(-3 s)"),
        ("(-|18.9e-3s)/(21s+1)", "two ways"),
        ("|18.9e-3 s/(21s+1)", "two ways"),
        ("12.8|e-s/(16.7s+1)", "exp(-3 s)"),
        ("2|e^-3", "number times s"),
        ("|exp(-s^2)", "number times s"),
        ("e^-s|/2", "exponent ends"),
        ("1/s^|0.5", "whole number"),
        ("1/s^2|^3", "ambiguous"),
        ("1/|(s-s)", "divides by zero"),
        ("1 |+ exp(-s)", "different dead times"),
        ("(s+1)^|999999999", "limit of 100"),
        ("1/(s+1)^|31", "limit of 30"),
        ("|1e999999999", "1e100"),
        ("(9^99)^|99", "1e100"),
        ("(1.0000001^99)^|99", "too many digits"),
        ("(" * 20 + "|(s" + ")" * 21, "nested"),
    ],
)
def test_the_caret_points_at_the_fault(marked, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as caught:
        parse_formula(marked.replace("|", ""))
    assert str(caught.value).splitlines()[-1] == " " * (4 + marked.index("|")) + "^"


@pytest.mark.parametrize(
    ("text", "cause"), [("exp(3s)", "negative"), ("s^2/(s+1)", "improper"), ("1+" * 1001, "2000 characters")]
)
def test_impossible_elements(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_formula(text)


POINT = 0.3141 + 0.2718j
OPERATIONS = {"+": complex.__add__, "−": complex.__sub__, "*": complex.__mul__, "": complex.__mul__}
OPERATIONS["/"] = complex.__truediv__


@st.composite
def combined(draw, parts):
    (left, a), (right, b), sign = draw(parts), draw(parts), draw(st.sampled_from(list(OPERATIONS)))
    assume(abs(b) > 1e-6)
    return f"({left}){sign}[{right}]", OPERATIONS[sign](a, b)


LEAVES = st.just(("s", POINT)) | st.integers(-99, 99).map(lambda k: (str(k / 10), complex(k / 10)))


@given(st.recursive(LEAVES, combined, max_leaves=8), st.integers(0, 5))
def test_a_formula_has_the_value_of_its_expression(expression, delay):
    text, value = expression
    element = parse_formula(f"({text}) e^-{delay}s / (s+1)^8")
    wanted = value * cmath.exp(-delay * POINT) / (POINT + 1) ** 8
    assert element.response(POINT) == pytest.approx(wanted, rel=1e-7, abs=1e-9)


PIECES = [*"s()[]{}+-*/^.,e019 −²⁻ˢ·π\x1b", "exp", "**", "e^-", "1e", "(s+1)"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=8))
def test_any_text_gives_an_element_or_a_printable_input_error(text):
    try:
        assert isinstance(parse_formula(text), Element)
    except InputError as error:
        assert "\x1b" not in str(error)


SIZES = st.floats(1e-30, 1e30)
COEFFICIENTS = st.sampled_from([0.0, 1.0, -1.0]) | SIZES | SIZES.map(lambda x: -x)


@given(st.lists(COEFFICIENTS, min_size=1, max_size=3), st.lists(COEFFICIENTS, min_size=2, max_size=4), SIZES)
def test_a_written_formula_reads_back_exactly(num, den, delay):
    element = Element(num, [delay, *den], delay)
    assert parse_formula(exact_formula(element)) == element
