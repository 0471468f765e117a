"""A model has each integrator and unstable pole as often as its rank demands, in any units."""

import numpy as np
import pytest

from mimo_pid import PID, Element, Plant

SHARED = [[0], [0, 0], [0.7, 0.7], [1.3, 1.3, 1.3, 0], [2j, -2j] * 2, [0.2 + 1j, 0.2 - 1j, 0, 0], [1e-3, 300]]


@pytest.mark.parametrize("seed", range(28))
def test_shared_poles_are_kept_once_for_each_rank(seed):
    rng = np.random.default_rng(seed)
    (p, m), shared, hour = rng.integers(2, 4, 2), SHARED[seed % 7], rng.choice([1, 3600, 1 / 3600])
    rank = rng.integers(1, min(p, m) + 1)
    gains = rng.normal(size=(p, rank)) @ rng.normal(size=(rank, m))
    gains *= np.outer(*(10.0 ** rng.choice([-9, 0, 9], n) for n in (p, m)))
    lags, delays = -(10 ** rng.uniform(-2, 2, p + m)), rng.choice([0, 0.1, 0.37], p + m) * hour

    def element(i, j):
        den = np.poly(np.r_[shared, lags[i], lags[p + j]] / hour).real
        return Element(gains[i, j], den, delays[i] + delays[p + j])

    plant = Plant([[element(i, j) for j in range(m)] for i in range(p)])
    assert plant.system.order == 2 * p * m + rank * len(shared)
    s = np.array([0.02 + 0.03j, 0.3 + 1j, 0.1 + 5j]) / hour
    exact = plant.response(s)
    assert (np.abs(plant.system.response(s) - exact) <= 1e-6 * np.abs(exact).max(axis=0)).all()


@pytest.mark.parametrize("seed", range(40))
def test_ki_keeps_its_rank_and_its_entries(seed):
    rng = np.random.default_rng(seed)
    n, stray = rng.integers(2, 6), rng.choice([0, 1e-17, 1e-35, 1e-100])
    square = np.eye(n) + rng.uniform(-0.2, 0.2, (n, n)) * np.where(rng.random((n, n)) < 0.5, 1, stray)
    repeat = np.r_[range(n), range(seed % 2)]  # a row and a column twice, which adds no rank
    units = np.outer(*10.0 ** rng.choice([-9, 0, 9], (2, len(repeat))))
    ki = square[np.ix_(repeat.astype(int), repeat.astype(int))] * units
    system = PID(ki=ki).system
    assert system.order == n
    np.testing.assert_allclose(system.C @ system.B / units, ki / units, atol=1e-12)
