"""The simulator against closed forms."""

import math

import numpy as np
import pytest
from scipy import signal
from scipy.special import gammainc

from mimo_pid.errors import InputError
from mimo_pid.models import PID, System, closed_loop
from mimo_pid.simulation.core import respond

INTEGRATOR = System([[0]], [[1]], [[1]], [[0]])


def lag(time):
    return System([[-1 / time]], [[1 / time]], [[1]], [[0]])


def stepped(system, step, count, at=0.0):
    response = respond(system, step, count, changes=[(at, [[1.0]])])
    return response.time, response.values[:, 0, 0]


def delayed_integrator_loop(t, gain, delay):
    """y' = gain (1 - y(t - delay)), seen after the delay, by the method of steps."""
    terms = range(1, 60)
    return -sum((-gain * np.maximum(t - k * delay, 0)) ** k / float(math.factorial(k)) for k in terms)


@pytest.mark.parametrize("delay", [1e-7, 0.013, 0.1, 0.137, 1.0, 1.2345, 50.0])
@pytest.mark.parametrize("first", [True, False])
def test_integrator_loop_by_the_method_of_steps(delay, first):
    dead = System.delay(delay)
    loop = (0.5 * (INTEGRATOR * dead if first else dead * INTEGRATOR)).feedback()
    t, y = stepped(loop, 0.1, 100)
    assert y == pytest.approx(delayed_integrator_loop(t, 0.5, delay), abs=3e-5)


def test_error_falls_quickly_with_the_step():
    loop = (0.5 * INTEGRATOR * System.delay(1.2345)).feedback()
    t, y = stepped(loop, 0.01, 1000, at=0.0333)
    assert y == pytest.approx(delayed_integrator_loop(t - 0.0333, 0.5, 1.2345), abs=2e-6)


@pytest.mark.parametrize("delay", [0.03, 0.1, 0.3, 0.7321])
def test_jumps_round_a_neutral_loop_stay_sharp(delay):
    t, y = stepped((0.8 * System.delay(delay)).feedback(), 0.1, 80)
    passes = np.floor(t / delay + 1e-9)
    assert y == pytest.approx(0.8 * (1 - (-0.8) ** passes) / 1.8, abs=1e-8)


@pytest.mark.parametrize("time", [1.0, 1e-3, 1e-7])
def test_lag_loop_from_slow_to_stiff(time):
    t, y = stepped((0.7 * lag(time) * System.delay(0.7321)).feedback(), 0.05, 160, at=0.017)
    exact = -sum(
        (-0.7) ** k * gammainc(k, np.maximum(t - 0.017 - 0.7321 * k, 0) / time) for k in range(1, 12)
    )
    # A lag far shorter than the step costs time / step of a jump, and samples inside it are not resolved.
    inside = ((t - 0.017) % 0.7321 < 20 * time) & (time < 0.05)
    assert y[~inside] == pytest.approx(exact[~inside], abs=2 * time / 0.05 if time < 0.05 else 1e-4)
    assert np.median(np.abs(y - exact)) < 1e-6
    assert (np.abs(y - exact) <= 0.7 ** np.floor(t / 0.7321)).all()


def test_a_stiff_derivative_kick_keeps_its_area():
    # The PID cancels the lag, so that the loop is 0.5 exp(-s) / s up to the filter.
    plant = System.delay(1.037) * lag(2.0) * lag(0.5)
    loop = closed_loop(plant, PID(kp=1.25, ki=0.5, kd=0.5, tf=1e-6))[0, 0]
    t, y = stepped(loop, 0.05, 200)
    assert y == pytest.approx(delayed_integrator_loop(t, 0.5, 1.037), abs=2e-5)


@pytest.mark.parametrize("seed", range(5))
def test_sampled_inputs_without_delays_match_scipy(seed):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((4, 4), (4, 2), (3, 4), (3, 2)))
    A -= 3 * np.eye(4)
    u = rng.normal(size=(301, 2))
    response = respond(System(A, B, C, D), 0.2, 300, samples=u)
    assert response.values[:, 0] == pytest.approx(
        signal.lsim((A, B, C, D), u, response.time, interp=False)[1]
    )


@pytest.mark.parametrize("count", [50, 900])
def test_samples_pass_an_off_grid_delay_exactly(count):
    u = np.random.default_rng(0).normal(size=count + 1)
    y = respond(lag(0.3) * System.delay(0.225), 0.1, count, samples=u).values[:, 0, 0]
    fine = np.r_[np.zeros(9), np.repeat(u, 4)]
    exact = signal.lsim(([1], [0.3, 1]), fine, np.arange(len(fine)) * 0.025, interp=False)[1]
    assert y == pytest.approx(exact[: 4 * count + 1 : 4], abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_random_neutral_systems_match_their_laplace_transform(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3)) * 0.5 - 3 * np.eye(3)
    B, C, D = rng.normal(size=(3, 5)) * 0.5, rng.normal(size=(5, 3)) * 0.5, rng.normal(size=(5, 5)) * 0.2
    system = System(A, B, C, D, 10 ** rng.uniform(-2.5, 0.3, 3))
    response = respond(system, 0.02, 1000, changes=[(0.0, np.eye(2))])
    middle = response.time[:-1] + 0.01
    weights = np.exp(-middle)[:, None] * [2 * math.sinh(0.01), -0.02 * 0.02 / math.sqrt(12), 0]
    transform = np.einsum("tm,tsom->os", weights, response.moments)
    assert transform == pytest.approx(system.response(1.0).real, abs=2e-6)


def test_integrals_see_a_jump_between_samples():
    response = respond(1 - System.delay(0.537), 0.1, 10, changes=[(0, [[-2.0]])])
    assert response.absolute_integral()[0, 0] == pytest.approx(2 * 0.537, rel=0.01)
    assert response.square_integral()[0, 0] == pytest.approx(4 * 0.537, rel=0.01)


def test_a_relay_oscillates_with_four_delays_a_period():
    def relay(k, free, gain):
        return np.where(free > 0, -1.0, 1.0)

    y = respond(INTEGRATOR * System.delay(1.0), 0.01, 1200, law=relay, driven=1).values[:, 0, 0]
    rises = np.flatnonzero((y[:-1] < 0) & (y[1:] >= 0))
    assert np.diff(rises) * 0.01 == pytest.approx(4, abs=0.05)
    assert y.max() == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("error")
def test_overflow_is_quiet():
    t, y = stepped(lag(-0.1), 1.0, 500)
    assert y[:20] == pytest.approx(1 - np.exp(10 * t[:20]))
    assert np.isnan(y[30:]).all()


def test_too_many_steps_are_refused():
    with pytest.raises(InputError, match="longer step"):
        stepped(lag(1), 1e-9, 10**10)


@pytest.mark.parametrize("step", [0.5, 5.0, 100.0, 1e4])
def test_a_loop_far_faster_than_the_step_stays_stable(step):
    loop = (1.2 * System.delay(1.0) * INTEGRATOR).feedback() * lag(30 * step)
    t, y = stepped(loop, step, 400)
    gain = (1.2 * System.delay(1.0) * INTEGRATOR).feedback().response(-1 / (30 * step)).real[0, 0]
    assert y[200:] == pytest.approx(1 - gain * np.exp(-t[200:] / (30 * step)), abs=1e-6)


def test_a_law_is_as_accurate_as_held_samples():
    """A delay after a lag stores parabolas, so its error is of the third order in the step."""
    system = System.delay(0.37) * lag(1.0)
    for step in (1.0, 0.1):
        run = respond(system, step, 8, law=lambda k, free, gain: np.ones((1, 1)), driven=1)
        assert np.allclose(run.values, respond(system, step, 8, samples=[[1.0]]).values, rtol=0, atol=1e-14)
        exact = -np.expm1(-np.maximum(run.time - 0.37, 0))
        assert np.abs(run.values[:, 0, 0] - exact).max() < step**3 / 120
