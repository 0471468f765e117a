"""The free-weighting LMIs of Wang et al., chapter 8, with a decay rate and limits on the gains added.

A sector that does not start at zero is shifted into A. The letters are the book's, but C is its C'.

For P and PD, δ2, Λ and W enter only the row and column of σ, and striking those out keeps the matrix
definite. So Theorem 8.1 proves no more than the circle criterion. Both of the book's examples are feasible at
the printed deltas.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import lmi
from lmi import eye, he, negative_definite, positive_definite, positive_semidefinite
from lmi.deadline import Deadline
from lmi.notation import Matrix
from synchronization.decay import DecayCertificate, checked
from synchronization.maximize import Candidates
from synchronization.model import Array, Gains, Model, SlaveController, Units, error_loop, frozen_rate

if TYPE_CHECKING:
    import cvxpy as cp

_TOO_LARGE = "Use the method 'auto'."
_RTOL = 0.01


class _Signals(NamedTuple):
    """The rows that pick, out of the book's ξ: e, the controller's state, e', σ(Ce) and η."""

    z1: Array
    z2: Array
    z3: Array
    sigma: Array
    eta: Array

    @classmethod
    def of(cls, model: Model, extra: int, with_z3: bool = True) -> _Signals:
        n, nh = model.B.shape
        ends = np.cumsum([n, extra, n * with_z3, nh, nh])
        return cls(*np.split(eye(ends[-1]), ends[:-1]))


class _Lyapunov(NamedTuple):
    """V' + 2 rate V with the terms of the S-procedure, as a form in ξ (eqs. 8.11, 8.13, 8.22 and 8.23)."""

    form: Matrix
    P: cp.Variable
    S: cp.Variable

    @classmethod
    def of(cls, model: Model, xi: _Signals, z2_rate: Array, rate: Matrix) -> _Lyapunov:
        import cvxpy as cp

        z1, z2, z3, sigma, eta = xi
        z, KC = np.vstack([z1, z2]), 2 * model.radius[:, None] * model.C
        P = cp.Variable((len(z), len(z)), symmetric=True)
        Lambda, W, S = (cp.Variable(len(KC), nonneg=True) for _ in range(3))
        form = he(
            z.T @ P @ np.vstack([z3, z2_rate])
            + sigma.T @ cp.diag(Lambda) @ (KC @ z3)
            + sigma.T @ cp.diag(W) @ (KC @ z1 - sigma)
            + eta.T @ cp.diag(S) @ (KC @ z1 - eta)
            + rate * (z.T @ P @ z + (KC @ z1).T @ cp.diag(Lambda) @ (KC @ z1))
        )
        return cls(form, P, S)


@dataclass(frozen=True, eq=False)
class AnalysisLMI:
    """A feasibility `problem` for given gains. Its parameter `rate` starts at 0, which is the book's."""

    problem: cp.Problem
    rate: cp.Parameter
    P: cp.Variable
    S: cp.Variable


def analysis_lmi(model: Model, controller: SlaveController, free_weights: bool = True) -> AnalysisLMI:
    """Theorem 8.1, which for kd = 0 is Corollary 8.2. Without `free_weights` it is Lemma 8.1.

    Each is extended by the controller's state, so that it covers integrators and filters.

    Returns
    -------
    object
        Its `problem` is the CVXPY problem, and its `rate` a parameter of that.

    Examples
    --------
    >>> one = np.eye(1)
    >>> model = Model(-one, 3 * one, one, one, np.zeros(1), np.ones(1))
    >>> lmi.solve(analysis_lmi(model, SlaveController.pid(Gains(5 * one, 0 * one, one))).problem).ok
    True
    """
    import cvxpy as cp

    A, B, H, K = model.frozen(model.lower), model.B, model.H, controller
    xi, rate = _Signals.of(model, len(K.A), free_weights), cp.Parameter(value=0.0)
    order, states = xi.z1.shape[1], len(A) + len(K.A)
    lmi.require_fit([order, states], states**2 // 2 + order * len(A) * free_weights, _TOO_LARGE)
    drift, E = (A - K.D @ H) @ xi.z1 - K.C @ xi.z2 + B @ xi.eta, eye(len(A)) + K.kd @ H
    if not free_weights:
        xi = xi._replace(z3=np.linalg.solve(E, drift))
    Phi, P, S = _Lyapunov.of(model, xi, K.B @ H @ xi.z1 + K.A @ xi.z2, rate)
    if free_weights:
        weighted = np.vstack(xi[:4])
        N = cp.Variable((len(weighted), len(A)))
        Phi = Phi + he(weighted.T @ N @ (drift - E @ xi.z3))
    constraints = [positive_semidefinite(P - eye(states)), negative_definite(Phi, 1e-4)]
    return AnalysisLMI(cp.Problem(cp.Minimize(0), constraints), rate, P, S)


def book_certificate(
    model: Model, controller: SlaveController, free_weights: bool = True
) -> DecayCertificate | None:
    """The highest rate at which `analysis_lmi` is feasible, rechecked as a quadratic certificate.

    Returns
    -------
    DecayCertificate or None
        None if the LMI proves no decay.

    Examples
    --------
    >>> one = np.eye(1)
    >>> model = Model(-one, 3 * one, one, one, np.zeros(1), np.ones(1))
    >>> round(book_certificate(model, SlaveController.pid(Gains(5 * one, 0 * one, 0 * one))).rate, 1)
    3.0
    """
    K, (speed, _) = controller, frozen_rate(model, controller)
    if not speed > 0:
        return None
    slowed = SlaveController(K.A / speed, K.B / speed, K.C / speed, K.D / speed, K.kd)
    stated = analysis_lmi(_time_units(model, speed).scaled(model), slowed, free_weights)
    with lmi.using(fallback=False):
        search = lmi.bisect(stated.problem, stated.rate, safe=0.0, goal=1.0, rtol=_RTOL / 2, atol=1e-6)
    loop = error_loop(model, K)
    for step in reversed([step for step in search.history if step.solution.ok]):
        multipliers = 2 * step.solution[stated.S] * model.radius**2 * speed
        if proof := checked(loop, len(model.A), step.point * speed, step.solution[stated.P], multipliers):
            return proof
    return None


@dataclass(frozen=True, eq=False)
class DesignLMI:
    """A feasibility `problem` whose solution holds gains. Set `rate`, `delta1` and `delta2`, then solve."""

    problem: cp.Problem
    rate: cp.Parameter
    delta1: cp.Parameter
    delta2: cp.Parameter
    N: cp.Variable
    M: dict[str, cp.Variable]

    def gains(self, solution: lmi.Solution) -> Gains:
        """N^-1 M for each term."""
        found = {term: np.linalg.solve(solution[self.N], solution[M]) for term, M in self.M.items()}
        return Gains(*(found.get(term, 0 * found["p"]) for term in "pid"))


def design_lmi(
    model: Model, terms: str, delta1: float = 1.0, delta2: float = 0.0, limits: Array | None = None
) -> DesignLMI:
    """Corollary 8.1 for "p" and "pd", and eq. 8.27 for "pi" and "pid". The rate starts at 0, as in the book.

    The book's N3 = δ2 N has the wrong shape, so it is δ2 C N here.

    Parameters
    ----------
    limits : array of shape (3, states, outputs), optional
        Bounds on the sizes of the gains, which add a sufficient condition that the book does not have.

    Returns
    -------
    object
        Its `problem` is the CVXPY problem, and `gains` reads them from a solution.

    Examples
    --------
    >>> one = np.eye(1)
    >>> stated = design_lmi(Model(-one, 3 * one, one, one, np.zeros(1), np.ones(1)), "p")
    >>> bool(stated.gains(lmi.solve(stated.problem)).kp[0, 0] > 2)
    True
    """
    import cvxpy as cp

    A, B, C, H = model.frozen(model.lower), model.B, model.C, model.H
    outputs, n = H.shape
    z1, z2, z3, sigma, eta = xi = _Signals.of(model, outputs if "i" in terms else 0)
    orders = [z1.shape[1], n + len(z2), *([] if limits is None else [n + outputs] * len(terms))]
    lmi.require_fit(orders, (n + len(z2)) ** 2 // 2 + n * (n + outputs * len(terms)), _TOO_LARGE)
    rate, d1, d2 = (cp.Parameter(value=value) for value in (0.0, delta1, delta2))
    N, M = cp.Variable((n, n)), {term: cp.Variable((n, outputs)) for term in terms}
    fed_back = {"p": H @ z1, "i": z2, "d": H @ z3}
    zero = N @ (A @ z1 - z3 + B @ eta) - sum(M[term] @ fed_back[term] for term in terms)  # N times eq. 8.24
    second = z2.T @ H if "i" in terms else sigma.T @ C
    Psi, P, _ = _Lyapunov.of(model, xi, (H @ z1)[: len(z2)], rate)
    Psi = Psi + he(d1 * (z1.T @ zero) + d2 * (second @ zero) + z3.T @ zero)
    constraints = [positive_definite(P, 1e-4), negative_definite(Psi, 1e-4)]
    if limits is not None:
        # |a' N^-1 b|² <= (a' Ns^-1 a)(b' Ns^-1 b), where Ns > 0 is the symmetric part of N.
        rows = limits[0, :, 0] / limits[0, :, 0].max()
        constraints.append(positive_semidefinite(he(N) / 2 - np.diag(rows**-2.0)))
        for term in terms:
            columns = (limits["pid".index(term)] / rows[:, None]).min(axis=0)
            Z = cp.Variable((outputs, outputs), symmetric=True)
            block = positive_semidefinite([[he(N) / 2], [np.diag(1 / columns) @ M[term].T, Z]])
            constraints += [block, cp.diag(Z) <= 0.999]
    return DesignLMI(cp.Problem(cp.Minimize(0), constraints), rate, d1, d2, N, M)


def book_design(
    model: Model,
    terms: str,
    limits: Array,
    deltas: tuple[float | None, float | None] = (None, None),
    progress: Callable[[str], None] = lambda _: None,
) -> Candidates:
    """The highest rate at which `design_lmi` is feasible, over the deltas that are not given.

    A coarse grid is followed by a pattern search on the logarithms. Each pair costs one solve unless it beats
    the best rate. Without an integral δ2 = 0 is best, since δ2 enters only a row that can be struck out.

    Returns
    -------
    Candidates
        Gains that still need `certify`, with the status and the deltas.

    Examples
    --------
    >>> one = np.eye(1)
    >>> model = Model(-one, 3 * one, one, one, np.zeros(1), np.ones(1))
    >>> book_design(model, "p", np.full((3, 1, 1), 5.0), (4.0, 0.0)).gains[0].kp.round(1).tolist()
    [[5.0]]
    """
    units = _time_units(model, model.speed)
    sizes = units.speed ** np.array([1, 2 if "i" in terms else 1])
    given = (deltas[0], 0.0 if deltas[1] is None and "i" not in terms else deltas[1])
    stated = design_lmi(units.scaled(model), terms, limits=limits / units.gains)
    found: list[tuple[float, tuple[float, float], Gains]] = []
    tried: set[tuple[float, float]] = set()
    deadline = Deadline.current().within(None)

    def holds(rate: float, pair: tuple[float, float]) -> bool:
        stated.rate.value = rate
        stated.delta1.value, stated.delta2.value = np.array(pair) / sizes
        solution = lmi.solve(stated.problem, fallback=False)
        if solution.ok:
            found.append((rate, pair, Gains(*np.array(stated.gains(solution)) * units.gains)))
            progress(f"deltas {pair[0]:.3g} and {pair[1]:.3g}, decay rate {rate * units.speed:.4g}")
        return solution.ok

    def improves(first: float, second: float) -> bool:
        pair = (
            float(first if given[0] is None else given[0]),
            float(second if given[1] is None else given[1]),
        )
        low = found[-1][0] * (1 + 2 * _RTOL) if found else 1e-4
        deadline.check()
        if pair in tried:
            return False
        tried.add(pair)
        if not holds(low, pair):
            return False
        high = max(1.3 * low, 0.1)
        while high < 1e6 and holds(high, pair):
            low, high = high, 2 * high
        while high > (1 + _RTOL) * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if holds(middle, pair) else (low, middle)
        return True

    with deadline.keep_best():
        for a, b in itertools.product((2.0, 8.0, 0.5, 32.0, 0.125), (0.25, 2.0, 0.03)):
            improves(a * sizes[0], a * b * sizes[1])
        for factor in (2.0, 1.4, 1.15) if found else ():
            moves = [(factor**i, factor**j) for i, j in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))]
            while any(improves(found[-1][1][0] * a, found[-1][1][1] * b) for a, b in moves):
                pass
        deadline.check()
    status = deadline.stopped or "optimal"
    if not found:
        return Candidates(status, ())
    pair = found[-1][1]
    within = [K for _, own, K in reversed(found) if own == pair and (np.abs(K) <= limits).all()]
    return Candidates(status, tuple(within), pair)


def _time_units(model: Model, speed: float) -> Units:
    """Only time is scaled, because δ2 has no meaning in another basis."""
    return Units(np.ones(len(model.A)), np.ones(len(model.H)), speed)
