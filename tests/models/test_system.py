import control
import numpy as np
import pytest

from mimo_pid import PID, Element, InputError, Plant, System
from mimo_pid.models import choose_scaling, closed_loop, hstack, loop_gain, vstack

S = np.array([0.3j, 0.2 + 1.7j, 11j])


def random_system(rng, p, m):
    n, q = rng.integers(0, 4), rng.integers(0, 3)
    shapes = [(n, n), (n, m + q), (p + q, n), (p + q, m + q)]
    return System(*(0.4 * rng.normal(size=shape) for shape in shapes), rng.uniform(0.1, 2, q))


@pytest.mark.parametrize("seed", range(25))
def test_algebra_matches_the_algebra_of_responses(seed):
    rng = np.random.default_rng(seed)
    G, H, K = random_system(rng, 2, 3), random_system(rng, 2, 3), random_system(rng, 3, 2)
    g, h, k = G.response(S), H.response(S), K.response(S)
    pairs = [
        (G - H, g - h),
        (G * K, g @ k),
        (np.ones((1, 2)) @ G, np.ones((1, 2)) @ g),
        (G.feedback(K), np.linalg.solve(np.eye(2) + g @ k, g)),
        (G.feedback(K, sign=1), np.linalg.solve(np.eye(2) - g @ k, g)),
        ((3 + G * K).inverse(), np.linalg.inv(3 * np.eye(2) + g @ k)),
        (G.T, g.transpose(0, 2, 1)),
        (G[1, [2, 0]], g[:, 1:, [2, 0]]),
        (hstack(G, H), np.concatenate([g, h], axis=2)),
        (vstack(G, H), np.concatenate([g, h], axis=1)),
        (closed_loop(G, K)[2:, :2], k @ np.linalg.inv(np.eye(2) + g @ k)),
        (closed_loop(G, K)[:2, 2:], np.linalg.solve(np.eye(2) + g @ k, g)),
    ]
    for system, expected in pairs:
        np.testing.assert_allclose(system.response(S), expected, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_rational_is_the_pade_approximant(order):
    num, den = control.pade(2.5, order)
    found = System.delay(2.5).rational(order).response(S)[:, 0, 0]
    np.testing.assert_allclose(found, np.polyval(num, S) / np.polyval(den, S))


def integrator(gain, delay, lag=0.0):
    return Element(gain, [lag, 1, 0], delay)


@pytest.mark.parametrize(
    ("G", "lasting"),
    [
        ([[integrator(1, 1), integrator(2, 3, lag=4)]], 1),
        ([[integrator(1, 1, lag=2)], [integrator(2e6, 3)]], 1),
        ([[integrator(1, 1), integrator(2, 2)], [integrator(3, 4), integrator(6, 5)]], 1),
        ([[integrator(1, 1), integrator(2, 2)], [integrator(3e-7, 4), integrator(5e-7, 0.5)]], 2),
        ([[Element(1, [1, -1], 0.2), Element(1, [1, 1, -2])], [0, Element(1, [1, 2], 1)]], 1),
        ([[Element(1, [1, -1]), Element(1, [1, -1.001])]], 2),
        ([[Element(1, [1, 0, 0]), Element([2, 3], [1, 1, 0, 0])]], 2),
    ],
)
def test_a_shared_unstable_pole_is_one_state(G, lasting):
    plant = Plant(G)
    np.testing.assert_allclose(plant.system.response(S), plant.response(S), rtol=1e-8, atol=1e-18)
    assert (np.linalg.eigvals(plant.system.A).real > -1e-6).sum() == lasting


def test_an_ideal_derivative_is_taken_through_the_plant():
    K = PID(kp=[[1, 0], [2, 1]], ki=[[1, 0], [0, 2]], kd=[[1, 2], [3, 4]], tf=[[0, 0.1], [0, 0]])
    elements = Plant([[Element(1, [2, 1], 1), Element(2, [1, 3, 1])], [0.0, Element(1, [1, 1], 2)]])
    states = Plant.from_state_space(
        -np.eye(2), [[1, 2], [3, 4]], np.eye(2), input_delay=[1, 0], output_delay=2
    )
    for plant in (elements, states):
        np.testing.assert_allclose(loop_gain(plant.system, K).response(S), plant.response(S) @ K.response(S))
    with pytest.raises(InputError, match="filter"):
        loop_gain(Element(1, 1, 1).system, PID(kd=1))


@pytest.mark.parametrize("seed", range(20))
def test_the_three_forms_are_one_controller(seed):
    rng = np.random.default_rng(seed)
    kc, ti, td, tf = rng.normal(), rng.uniform(2, 9), rng.uniform(0.5, 1.9), rng.choice([0, 0.1])
    K = PID.from_series(kc, ti, td, tf)
    expected = kc * (1 + 1 / (ti * S)) * (td * S + 1) / (tf * S + 1)
    for same in (K, K.system if tf else K, PID.from_standard(**vars(K.standard()))):
        np.testing.assert_allclose(same.response(S)[:, 0, 0], expected)
    np.testing.assert_allclose(np.ravel(list(vars(K.series()).values())), [kc, ti, td, tf])


def test_complex_zeros_have_no_series_form():
    assert np.isnan(PID.from_standard(1, 2, 1).series().kc[0, 0])


def test_integrators_number_the_rank_of_ki():
    assert PID(ki=[[1, 2], [2, 4], [0, 0]]).system.order == 1
    assert PID(ki=[[1e-9, 2], [2e-9, 5]]).system.order == 2


def test_scaling_removes_units():
    def scaled(unit, minute):
        plant = Plant([[Element(2 * unit, [5 * minute, 1], minute), unit], [0, Element(3, [minute, 1])]])
        return choose_scaling(plant).plant(plant.response(0.4j / minute))

    np.testing.assert_allclose(scaled(1e6, 60), scaled(1, 1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Plant([[1, 2], [3]]), "ragged"),
        (lambda: Plant([[float("nan")]]), r"G\[0\]\[0\].*finite"),
        (lambda: Element(1, [1, 1], -2), "negative"),
        (lambda: Element([1, 0], 1), "improper"),
        (lambda: Plant([[1, 2]], inputs=["a", "a"]), "twice"),
        (lambda: Plant.from_state_space(np.eye(2), [[1], [2], [3]], [[1, 0]]), "B is 3x1"),
        (lambda: PID(kp=np.eye(2), ki=[[1, 2]]), "ki is 1x2"),
        (lambda: System.gain(-1).feedback(), "well posed"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
