"""A loop's norm from one factorization, against python-control, and the searches that use it."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import approx_fprime, minimize_scalar

import mimo_pid as mp
from benchmarks.large_models import norm_by_scipy, rod
from lmi.synthesis import OpenLoop, Task
from lmi.synthesis.mixing import Mixing
from lmi.synthesis.response import LoopResponse


def norm_of(loop, norm):
    A, B, C, D = loop
    if np.linalg.eigvals(A).real.max() >= 0:
        return np.inf
    if norm == "h2":
        return np.sqrt(np.trace(C @ solve_continuous_lyapunov(A, -B @ B.T) @ C.T))
    return control.norm(control.ss(A, B, C, D), "inf", tol=1e-9)


def resonances(seed, norm):
    """Modes with 0.01 to 10 % damping, the first of which grows for an odd seed."""
    random = np.random.default_rng(seed)
    w, damping = 10 ** random.uniform(-1, 2, 6), 10 ** random.uniform(-4, -1, 6)
    damping[0] = 0.001 * (-1) ** seed
    A = np.kron(np.diag(w), [[0, 1], [-1, 0]]) - np.kron(np.diag(damping * w), np.eye(2))
    B, B1, C1, D12, D21, D = (
        random.normal(size=x) for x in [(12, 2), (12, 2), (2, 12), (2, 2), (2, 2), (2, 2)]
    )
    return OpenLoop.of(A, B, B.T, 0.1 * D, B1=B1, C1=C1, D12=D12, D21=D21 if norm == "hinf" else None)


@pytest.mark.parametrize("norm", ["hinf", "h2"])
@pytest.mark.parametrize("seed", range(6))
def test_stability_and_norm_for_gains_of_all_sizes(seed, norm):
    plant, random = resonances(seed, norm), np.random.default_rng(seed)
    response = LoopResponse(plant, norm, np.zeros((2, 2)) if seed < 4 else -0.3 * np.eye(2))
    gains = [size * (0.7 * random.normal(size=(2, 2)) - np.eye(2)) for size in np.geomspace(1e-4, 30, 14)]
    expected = [norm_of(plant.close(K), norm) for K in gains]
    assert [response(K)[0] for K in gains] == pytest.approx(expected, rel=3e-4 if norm == "h2" else 1e-5)
    assert np.isfinite(expected).any()


@pytest.mark.parametrize("norm", ["hinf", "h2"])
def test_the_gradient_by_the_effective_gain(norm):
    plant, F = resonances(0, norm), np.array([[-0.2, 0.03], [0.05, -0.4]])
    slopes = approx_fprime(
        F.ravel(), lambda x: norm_of(plant.close(plant.actual(x.reshape(2, 2))), norm), 1e-5
    )
    gradient = LoopResponse(plant, norm, np.zeros((2, 2)))(plant.actual(F))[1]
    assert gradient.ravel() == pytest.approx(slopes, abs=2e-3 * np.abs(slopes).max())


def test_a_structure_that_no_small_model_describes():
    """All 50 modes matter alike. The best rate feedback is found by a scalar search on the whole model."""
    random, w = np.random.default_rng(0), np.geomspace(1, 4, 50)
    A = np.kron(np.diag(w), [[-0.005, 1], [-1, -0.005]])
    B, B1, seen = (
        np.kron(random.uniform(0.5, 1, (50, 1)) * random.choice([-1, 1], (50, 1)), [[0], [1]])
        for _ in range(3)
    )
    plant = {
        "A": A,
        "B": B,
        "C": B.T,
        "B1": B1,
        "C1": np.vstack([seen.T, 0 * seen.T]),
        "D12": np.eye(2, 1, -1),
    }

    def reached(k):
        return norm_of((A - k * B @ B.T, B1, plant["C1"] - k * plant["D12"] @ B.T, 0), "h2")

    result = mp.synthesize(plant, norm="h2", terms="p", effort=0.2, time_limit=None)
    assert result.status == "optimal"
    assert result.norm == pytest.approx(reached(result.controller.kp.item()), rel=1e-6)
    assert result.norm < 1.0001 * minimize_scalar(reached, bounds=(0, 1), options={"xatol": 1e-4}).fun


def test_a_given_time_limit_buys_more_starts():
    def run(**limit):
        lines = []
        plant = {"A": 0, "B": 1, "C": 1, "B1": 1, "C1": [[2], [0]], "D12": [[0], [1]]}
        result = mp.synthesize(plant, norm="h2", terms="p", effort=0.1, progress=lines.append, **limit)
        assert (result.status, result.norm) == ("optimal", pytest.approx(np.sqrt(2), rel=1e-5))
        return sum(line.startswith("start 1:") for line in lines)

    assert run() == run(time_limit=None) == 1 < run(time_limit=1e4) < 10


@pytest.mark.parametrize("ki", [[[1, 0], [0, 3]], [[0.01, 1], [-1, 0.01]]])
def test_the_pole_of_an_idle_integrator_and_its_gradient(ki):
    """Two lags, each with its integral measured. The second gain leaves a slow pair that is hardly damped."""
    A, I = np.kron([[-1, 0], [1, 0]], np.eye(2)), np.eye(4)
    plant = OpenLoop.of(A, I[:, :2], I[2:], B1=I[:, :2], C1=I[:2])
    K, response = -1e-4 * np.array(ki), LoopResponse(plant, "h2", np.diag([-0.1, 0.2]))

    def rightmost(x):
        return np.linalg.eigvals(plant.close(x.reshape(2, 2)).A).real.max()

    found = response(K, margin=1e-3)
    assert found.pole == pytest.approx(rightmost(K), rel=1e-5)
    assert found.pole_gradient.ravel() == pytest.approx(approx_fprime(K.ravel(), rightmost, 1e-9), abs=1e-3)


@pytest.mark.parametrize("method", ["ilmi", "book"])
def test_a_plant_too_large_for_an_lmi_is_refused_with_its_size(method):
    ones = np.ones((120, 1))
    plant = {"A": -np.diag(np.arange(1.0, 121)), "B": ones, "C": ones.T, "B1": ones, "C1": ones.T}
    with pytest.raises(mp.InputError, match=r"GB.*120 states.*'auto'"):
        mp.synthesize(plant, terms="p", method=method)


@pytest.mark.parametrize(
    "options", [{"structure": "identity", "max_gain": 0.5}, {"decay": 0.5, "max_gain": 0.5}, {"gamma": 0.9}]
)
def test_masks_bounds_decay_and_levels_hold_on_a_large_plant(options):
    plant = rod(70, reaction=1.2)
    result = mp.synthesize(plant, terms="p", effort=0.1, time_limit=None, **options)
    kp = result.controller.kp
    assert result.norm == pytest.approx(norm_by_scipy(plant, result.controller, "hinf"), rel=1e-4)
    assert result.norm <= options.get("gamma", np.inf) and np.abs(kp).max() <= options.get("max_gain", np.inf)
    assert np.linalg.eigvals(plant["A"] - plant["B"] @ kp @ plant["C"]).real.max() < -options.get("decay", 0)
    assert (kp[0, 1] == kp[1, 0] == 0) == ("structure" in options)


def test_mixed_signals_give_the_same_loop_even_with_a_repeated_sensor():
    plant = resonances(0, "hinf")
    twice = replace(plant, **{key: getattr(plant, key)[[0, 1, 1]] for key in ("C2", "D21", "D22")})
    task, K = Task.of(twice), np.array([[-0.2, 0.1, 0], [0, -0.3, 0.1]])
    mixing = Mixing.of(task, 0.5)
    assert np.linalg.cond(mixing.V) < 1e3
    assert mixing.restored(mixing.mixed(K)) == pytest.approx(K)
    for ours, given in zip(mixing.task(task).plant.close(mixing.mixed(K)), twice.close(K), strict=True):
        assert ours == pytest.approx(given)
