"""Both Riccati solvers against SciPy's, and the ascent against a closed form."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

import mimo_pid as mp
from synchronization.doubling import by_doubling, by_schur
from synchronization.riccati import Ascent, Stage


@pytest.mark.parametrize("solve", [by_schur, by_doubling])
@pytest.mark.parametrize("seed", range(4))
def test_the_solution_and_its_gramians(solve, seed):
    random, n = np.random.default_rng(seed), 5 + 8 * seed
    A = random.normal(size=(n, n)) - np.diag(np.geomspace(1, 10.0**seed, n))
    A -= (np.linalg.eigvals(A).real.max() + 1) * np.eye(n)
    B, W = 0.03 * random.normal(size=(n, 2)), np.cov(random.normal(size=(n, 2 * n)))
    found = solve(A, B @ B.T, np.eye(n))
    P = solve_continuous_are(A, B, np.eye(n), -np.eye(2))
    F = A + B @ B.T @ P
    assert pytest.approx(P, abs=1e-8) == found.P
    assert found.reachability(W) == pytest.approx(solve_continuous_lyapunov(F, -W), abs=1e-8)
    assert found.observability(W) == pytest.approx(solve_continuous_lyapunov(F.T, -W), abs=1e-8)


@pytest.mark.parametrize("solve", [by_schur, by_doubling])
def test_the_solution_ends_where_the_norm_reaches_one(solve):
    # -4 P + r P² + 1 = 0 has a real root up to r = 4.
    I = np.eye(3)
    assert pytest.approx(I * 1.9 / 3.99) == solve(-2 * I, 3.99 * I, I).P
    with pytest.raises(np.linalg.LinAlgError):
        solve(-2 * I, 4.01 * I, I)


@pytest.mark.parametrize(("steps", "converged"), [(3, False), (500, True)])
def test_an_ascent_knows_whether_it_has_converged(steps, converged):
    def barrier(x):  # the rate may not pass a ridge whose top is 2, at (1, 1)
        rate, a, b = x
        gap = 2 - (1 - a) ** 2 - 10 * (b - a**2) ** 2 - rate
        slope = np.array([-1, 2 * (1 - a) + 40 * a * (b - a**2), -20 * (b - a**2)])
        return (-np.log(gap), -slope / gap) if gap > 0 else None

    ascent = Ascent(barrier, np.array([0.0, -1, 1]), [Stage(w, steps, 10, 0.01) for w in (0.1, 0.01, 0.001)])
    *_, (_, top) = ascent
    assert ascent.converged == converged == np.allclose(top, [2, 1, 1], atol=0.01)


def test_a_measured_system_of_24_states_reaches_its_closed_form_rate():
    # At the slope 1 the poles' mean is at least 1 - 5, since A has no trace. kp = 5 I + A attains that.
    random, I = np.random.default_rng(0), np.eye(24)
    skew = random.uniform(-0.5, 0.5, I.shape)
    system = mp.Lure(skew - skew.T, I, I, I, sector=1, nonlinearity="tanh")
    result = mp.synchronize(system, terms="p", max_gain=5, duration=0.1)
    assert result.status == "optimal"
    assert 0.99 * 4 < result.decay_rate < 4


def test_too_many_gains_are_refused_at_once():
    I = np.eye(70)
    with pytest.raises(mp.InputError, match=r"14700 gains.*fewer terms"):
        mp.synchronize(mp.Lure(-I, I[:, :1], I[:1], I, sector=1))
