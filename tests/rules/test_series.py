"""Power series, IMC targets and rightmost poles against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import lambertw

from margins.roots import poles_right_of, rightmost_poles
from mimo_pid.errors import InputError
from mimo_pid.models import PID, Element, System, loop_gain
from mimo_pid.models.series import Series
from mimo_pid.tuning.rules.imc import target, target_for


def first(series, count, start=0):
    return [series[k] for k in range(start, start + count)]


def test_arithmetic_matches_known_expansions():
    s = Series.polynomial([1, 0])
    assert first((1 + s).sqrt(), 4) == pytest.approx([1, 1 / 2, -1 / 8, 1 / 16])
    assert first((2 * s).exp(), 6) == pytest.approx([2**k / math.factorial(k) for k in range(6)])
    assert first(s / (s.exp() - 1), 5) == pytest.approx([1, -1 / 2, 1 / 12, 0, -1 / 720])  # Bernoulli
    assert first((1 / (1 - s)).scaled(3), 4) == pytest.approx([1, 3, 9, 27])
    assert (s - s).is_zero
    with pytest.raises(InputError):
        1 / (s - s)


@pytest.mark.parametrize("seed", range(8))
def test_series_sums_to_the_response_in_any_time_unit(seed):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-5, 6)
    g = Element(np.poly(rng.normal(size=1) / unit), np.poly(-rng.uniform(1, 3, 3) / unit), 0.7 * unit)
    loop, s = (g.system * (0.2 / g.response(0).real)).feedback(), 0.05j / unit
    for model, exact in ((g, g.response(s)), (loop, loop.response(s)[0, 0])):
        assert np.polyval(Series.of(model).c[::-1], s) == pytest.approx(exact, rel=1e-10)
    T = target(unit, 2, g.delay, poles=[0, 0]).element
    assert (1 - Series.of(T)).power == 3


def test_pade_fit():
    num, den = Series.delay(1e3).pade(2, 2)
    assert num == pytest.approx([1e6 / 12, -500, 1]) and den == pytest.approx([1e6 / 12, 500, 1])
    num, den = Series.of(Element([3, 2], [5, 1, 0])).pade(3, 3)  # of lower order than asked
    assert num == pytest.approx([3, 2]) and den == pytest.approx([5, 1, 0])


@pytest.mark.parametrize(
    ("model", "lag", "poles", "printed"),
    [
        (Element(1, [1, 0], 5), 3, [0], (0.2576, 51.5, 0.5069)),  # Liu and Gao, Example 8.1
        (Element(1, [1, -1], 0.4), 0.4, [1], (2.8972, 0.724, 0.469)),  # Example 8.3
        (Element(1, [1, -1, 0], 0.2), 0.6, [0, 1], (1.4738, 1.7446, 2.4804)),  # Example 8.5
    ],
)
def test_maclaurin_pid(model, lag, poles, printed):
    kp, ki, kd = target_for(model, lag, poles).feedback_series(model).pid()
    assert (kp, 1 / ki, kd) == pytest.approx(printed, rel=3e-4)


def test_target_meets_its_conditions():
    g, poles = Element([-2, 1], [4, 2, 1], 3), [-0.25 + 0.4j, -0.25 - 0.4j, 0.1, 0.1]
    T = target_for(g, 1.5, poles)
    assert T.element.response([0, *poles, 0.1 + 1e-6]) == pytest.approx(1, abs=1e-8)
    assert T.element.response(0.5) == pytest.approx(0, abs=1e-12)
    assert T.over(g).response(1j) * g.response(1j) == pytest.approx(T.element.response(1j))
    assert (T.over(g).poles.real < 0).all()


@pytest.mark.parametrize(("gain", "delay"), [(1, 1), (0.2, 1), (30, 1), (1e-4, 5e3), (1 / math.e, 1)])
def test_rightmost_poles_are_the_branches_of_lambert_w(gain, delay):
    roots = rightmost_poles(Element(gain, [1, 0], delay).system.feedback(), 6)
    exact = np.array([lambertw(-gain * delay, k) for k in range(-3, 3)])
    exact = np.where(np.isnan(exact), -1, exact) / delay  # the branch point is a double pole
    assert roots.confirmed and len(roots.poles) == 6
    assert np.abs(roots.poles[:, None] - exact).min(axis=0).max() < 1e-6 / delay


def test_neutral_chain_and_no_delay():
    loop = loop_gain(Element(1, [1, 1], 1).system, PID(0.3, 0.3, 0.2)).feedback()
    roots = rightmost_poles(loop, 3)
    assert roots.confirmed and roots.chain == pytest.approx(math.log(0.2))
    assert poles_right_of(loop, roots.chain - 0.1) == math.inf
    plain = rightmost_poles(System(np.diag([-1.0, -3, 2]), np.ones((3, 1)), np.ones((1, 3)), [[0]]), 2)
    assert plain.confirmed and plain.poles.tolist() == [2, -1]
