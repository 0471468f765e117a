import numpy as np
import pytest

import mimo_pid as mp
from mimo_pid.tuning import stacks
from mimo_pid.tuning.linear_formulation import formulate
from mimo_pid.tuning.optimizer.frequencies import scan_grid, winds_differently, working_grid
from mimo_pid.tuning.optimizer.merit import Merit
from mimo_pid.tuning.optimizer.starts import starts
from mimo_pid.tuning.specify import specify

WIDE = [["exp(-s)/(s+1)", "2/(s+3)^2", "1/(9s+1)"], ["1/(s+1)", "exp(-2s)/(s+1)", "-1/(2s+1)"]]


def problem_for(plant, **options):
    plant = mp.load_plant(plant)
    return formulate(plant, specify(plant, **options))


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (WIDE, {}),
        ("ogunnaike_ray", {"structure": "diagonal"}),
        (WIDE, {"goal": "load", "coupling": 0.9, "disk_margin": 0.3, "signs": "auto"}),
        ("wood_berry", {"integrity": True, "failures": 1, "gain_limits": "kp=-1:1", "mt": 3}),
    ],
)
@pytest.mark.parametrize("ms", [3.0, 1.0001])  # within the bounds, and paying the penalty
def test_derivatives_match_finite_differences(plant, options, ms):
    problem = problem_for(plant, ms=ms, **options)
    rng, start = np.random.default_rng(0), starts(problem)[0]
    size, merit = np.abs(start).max(), Merit(working_grid(problem, start), start)
    x, step = start + 0.05 * size * rng.normal(size=problem.size), 1e-5 * size * rng.normal(size=problem.size)
    points = [merit.at(y, 0.01, 10.0) for y in (x - step, x, x + step)]
    low, middle, high = (merit.derivatives(point, 0.01, 10.0) for point in points)
    assert (points[1].c < 1) == (ms < 2)
    assert 2 * middle.gradient @ step == pytest.approx(points[2].value - points[0].value, rel=1e-4)
    change = high.gradient - low.gradient
    assert 2 * middle.hessian @ step == pytest.approx(change, abs=1e-4 * np.abs(change).max())


def test_winding_tells_the_two_sides_of_the_ultimate_gain_apart():
    problem = problem_for([["exp(-s)"]], terms="i")  # stable for ki < pi/2
    start = starts(problem)[0]
    scan = scan_grid(working_grid(problem, start))
    verdicts = [winds_differently(scan, start, problem.vector(mp.PID(ki=ki))) for ki in (1.5, 1.65)]
    assert verdicts == [False, True]


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_stacks_agree_with_numpy(size):
    A = np.random.default_rng(size).normal(size=(7, size, size, 2)) @ [1, 1j]
    H, stack = A.conj().swapaxes(1, 2) @ A, stacks.pack(A)
    gram = stacks.times(stacks.adjoint(stack), stack)
    assert gram == pytest.approx(stacks.pack(H))
    assert stacks.inverse(stack) == pytest.approx(stacks.pack(np.linalg.inv(A)))
    assert stacks.definite_inverse(gram) == pytest.approx(stacks.pack(np.linalg.inv(H)))
    assert stacks.pivots(gram).prod(axis=0) == pytest.approx(np.linalg.det(H).real)
    assert stacks.eigenvalues(gram) == pytest.approx(np.linalg.eigvalsh(H).T)
    assert stacks.pivots(-gram) is None
