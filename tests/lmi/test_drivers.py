import cvxpy as cp
import numpy as np
import pytest

import lmi
from lmi import he, negative_definite, positive_definite

A = np.array([[0.0, 1], [-2, -3]])  # Eigenvalues -1 and -2.


def shifted():
    P, alpha = cp.Variable((2, 2), symmetric=True), cp.Parameter()
    constraints = [positive_definite(P, 1), negative_definite(he(P @ A) - 2 * alpha * P, 1e-3)]
    return P, alpha, cp.Problem(cp.Minimize(0), constraints)


def tangent_step():
    x, slope, offset = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [slope * x - offset >= 2])

    def step(x0):
        slope.value, offset.value = 2 * x0, x0**2
        solution = lmi.solve(problem)
        return lmi.Step(solution.objective, solution.objective, solution)

    return step


def test_bisection_finds_the_spectral_abscissa_and_keeps_its_certificate():
    P, alpha, problem = shifted()
    search = lmi.bisect(problem, alpha, safe=3, goal=-4)
    best = search.best
    assert search.status == "optimal"
    assert -1 < best.point < -0.999
    assert np.linalg.eigvalsh(he(best.solution[P] @ A) - 2 * best.point * best.solution[P]).max() < 0


def test_bisection_at_its_ends():
    _, alpha, problem = shifted()
    assert lmi.bisect(problem, alpha, safe=3, goal=0).best.point == 0
    nothing = lmi.bisect(problem, alpha, safe=-2, goal=-4)
    assert (nothing.status, nothing.best) == ("not_found", None)
    assert lmi.bisect(problem, alpha, safe=3, goal=-4, time_limit=0).status == "time_limit"
    with pytest.raises(ValueError, match="finite"):
        lmi.bisect(problem, alpha, safe=0, goal=np.inf)


def test_ctrl_c_keeps_the_best_value():
    _, alpha, problem = shifted()

    def assign(rate):
        if 0 < rate < 2:
            raise KeyboardInterrupt
        alpha.value = -rate

    search = lmi.bisect(problem, assign, safe=0, goal=4)
    assert (search.status, search.best.point, len(search.history)) == ("interrupted", 0, 3)


def test_iterated_tangents_are_herons_method():
    search = lmi.iterate(tangent_step(), 2.0)
    assert search.status == "optimal"
    assert [s.point for s in search.history[:3]] == pytest.approx([3 / 2, 17 / 12, 577 / 408])


@pytest.mark.parametrize(
    ("start", "limits", "status", "steps"),
    [
        (2.0, {"max_iterations": 2}, "feasible", 2),
        (2.0, {"target": 1.6}, "feasible", 1),
        (2.0, {"time_limit": 0}, "time_limit", 0),
        (0.0, {}, "not_found", 1),
    ],
)
def test_an_iteration_says_why_it_stopped(start, limits, status, steps):
    search = lmi.iterate(tangent_step(), start, **limits)
    assert (search.status, len(search.history)) == (status, steps)
