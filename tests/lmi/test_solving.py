import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

import lmi
from lmi import eye, he, negative_definite, positive_definite
from lmi.recheck import violation

STABLE = np.array([[0.0, 1], [-2, -3]])


def lyapunov(A):
    P = cp.Variable(A.shape, symmetric=True)
    return P, cp.Problem(cp.Minimize(0), [positive_definite(P, 1), negative_definite(he(P @ A), 1)])


def raising(error):
    def solve_via_data(*args, **kwargs):
        raise error

    return solve_via_data


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_bounded_real_lemma_gives_the_resonant_peak(solver):
    zeta = 0.2
    A, B, C = np.array([[0, 1], [-1, -2 * zeta]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    P, gamma = cp.Variable((2, 2), symmetric=True), cp.Variable()
    bounded_real = negative_definite([[he(P @ A)], [B.T @ P, -gamma * eye(1)], [C, 0, -gamma]])
    solution = lmi.solve(cp.Problem(cp.Minimize(gamma), [positive_definite(P), bounded_real]), solver=solver)
    peak = 1 / (2 * zeta * np.sqrt(1 - zeta**2))
    assert peak < solution[gamma] < peak * 1.0001
    attempt = solution.attempts[0]
    assert attempt.solver == solver.upper()
    assert min(attempt.iterations, attempt.build_seconds, attempt.solve_seconds) > 0


@pytest.mark.parametrize("seed", range(12))
def test_a_certificate_exists_exactly_for_stable_matrices(seed):
    A = np.random.default_rng(seed).normal(size=(3, 3)) - eye(3)
    stable = np.linalg.eigvals(A).real.max() < 0
    assert lmi.solve(lyapunov(A)[1]).status == ("optimal" if stable else "infeasible")


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_a_marginal_system_gets_no_certificate_whatever_the_solver_claims(solver):
    P = cp.Variable((2, 2), symmetric=True)
    oscillator = np.array([[0.0, 1], [-1, 0]])
    problem = cp.Problem(cp.Minimize(0), [positive_definite(P, 1), negative_definite(he(P @ oscillator), 0)])
    solution = lmi.solve(problem, solver=solver, fallback=False)
    assert (solution.attempts[0].claim, solution.status) == ("optimal", "inaccurate")
    assert P.value is None
    with pytest.raises(ValueError, match="inaccurate"):
        solution[P]


def test_the_recheck_covers_every_kind_of_constraint():
    x = cp.Variable()
    for constraint in (x >= 1, x == 1, lmi.positive_semidefinite(x - 1), cp.SOC(x, cp.Constant([1.0]))):
        x.value = 0.5
        assert violation(cp.Problem(cp.Minimize(0), [constraint])) > 0.3
        x.value = 1.0
        assert violation(cp.Problem(cp.Minimize(0), [constraint])) == 0


def test_unbounded():
    x = cp.Variable()
    assert lmi.solve(cp.Problem(cp.Maximize(x), [positive_definite(x)])).status == "unbounded"


@pytest.mark.parametrize("crash", [ArithmeticError, type("PanicException", (BaseException,), {})])
def test_a_crash_falls_back_or_is_reported(monkeypatch, crash):
    monkeypatch.setattr(CLARABEL, "solve_via_data", raising(crash("Eigval error")))
    P, problem = lyapunov(STABLE)
    solution = lmi.solve(problem)
    assert [a.status for a in solution.attempts] == ["failed", "failed", "optimal"]
    assert np.linalg.eigvalsh(he(solution[P] @ STABLE)).max() < 0
    alone = lmi.solve(problem, fallback=False)
    assert alone.status == "failed" and "Eigval error" in alone.attempts[0].claim


def test_ctrl_c_is_raised_from_either_solver(monkeypatch):
    monkeypatch.setattr(CLARABEL, "solve_via_data", raising(KeyboardInterrupt()))
    monkeypatch.setattr(SCS, "solve_via_data", lambda *args, **kwargs: {"info": {"status_val": -5}})
    for solver in ("clarabel", "scs"):
        with pytest.raises(KeyboardInterrupt):
            lmi.solve(lyapunov(STABLE)[1], solver=solver)


@pytest.mark.parametrize(("interface", "option"), [(CLARABEL, "time_limit"), (SCS, "time_limit_secs")])
def test_the_nearest_time_limit_reaches_the_solver(monkeypatch, interface, option):
    seen, original = {}, interface.solve_via_data

    def spy(self, data, warm_start, verbose, solver_opts, solver_cache=None):
        seen.update(solver_opts)
        return original(self, data, warm_start, verbose, solver_opts, solver_cache)

    monkeypatch.setattr(interface, "solve_via_data", spy)
    with lmi.using(interface.__name__, time_limit=5000):
        assert lmi.solve(lyapunov(STABLE)[1], time_limit=9000).ok
    assert 1000 < seen[option] <= 5000
    assert lmi.solve(lyapunov(STABLE)[1], time_limit=0).status == "time_limit"


def test_blocks_choose_the_solver_and_record_it():
    problem = lyapunov(STABLE)[1]
    with lmi.recording() as outer:
        with lmi.using("scs"), lmi.recording() as inner:
            lmi.solve(problem)
        lmi.solve(problem)
    lmi.solve(problem)
    assert [a.solver for a in inner] == ["SCS"]
    assert [a.solver for a in outer] == ["SCS", "CLARABEL"]


@pytest.mark.parametrize("solver", ["clarabell", "osqp"])
def test_an_unusable_solver_is_refused_with_the_choices(solver):
    with pytest.raises(ValueError, match=r"Use one of: .*CLARABEL"):
        lmi.solve(lyapunov(STABLE)[1], solver=solver)
