"""A stabilizing start for a plant that slow integral action does not stabilize.

On a Padé model, the PID is a static output feedback. Its quadratic cost is finite for any gains once the
poles are shifted far enough to the left, and lowering that cost pushes the rightmost poles away from the
shifted axis. So the shift is taken back step by step, until the loop is stable without one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.linalg import block_diag, matrix_balance, schur
from scipy.linalg.lapack import dtrsyl

from lmi import Deadline
from lmi.bfgs import bfgs

from ...analysis.measured import loop_verdict
from ...models import Array, Plant
from ..problem import LinearProblem

_MAX_STATES = 300
_SHIFTS, _STEPS = 60, 30
_INTEGRAL_WEIGHT = 0.05
_ATTEMPTS = ((3, 0.0), (6, 0.1), (6, 1.0))  # the Padé order, and the spread of the first gains


def stabilizing_start(
    problem: LinearProblem, deadline: Deadline, plants: Sequence[Plant] = (), attempts: int = len(_ATTEMPTS)
) -> Array | None:
    """Gains that stabilize the `plants` on the exact test, if any are found.

    By default those are the problem's models, if possible with the extreme members of their uncertainty.
    """
    nominal = [case.plant for case in problem.cases]
    groups = [list(plants) or nominal]
    if problem.families and not plants:
        groups.insert(0, [*nominal, *_extremes(problem)])
    for models in groups:
        for seed, (order, spread) in enumerate(_ATTEMPTS[:attempts]):
            loops = [_PadeLoop(problem, plant, order) for plant in models]
            if max(len(loop.A) for loop in loops) > _MAX_STATES:
                break
            first = np.random.default_rng(seed).normal(size=problem.size) * spread
            x = _anneal(loops, first, deadline)
            if x is None:
                continue
            for shrink in (1.0, 0.3, 0.1):  # the sketch of a measured plant is rough
                y = (problem.gains(x) * np.array([shrink, shrink**2, shrink])[:, None, None])[problem.free]
                if all(loop_verdict(plant, problem.controller(y), deadline).stable for plant in models):
                    return y
    return None


def _extremes(problem: LinearProblem) -> Iterator[Plant]:
    """Four members of each uncertainty that are far from its model and from each other."""
    for _, family in problem.families:
        yield from (member.plant for member in family.extremes(4))


class _PadeLoop:
    """z' = (A - B F C) z, for F = [Kp Ki Kd] and the states of the plant, the integrators and the filters."""

    def __init__(self, problem: LinearProblem, plant: Plant, order: int) -> None:
        self.problem, (p, m) = problem, plant.shape
        G = (Plant(plant.measured.sketch()) if plant.measured else plant).system.rational(order)
        A, B = G.A / problem.rate, G.B * problem.scaling.inputs / problem.rate
        C, D = G.C / problem.scaling.outputs[:, None], problem.scaling.plant(G.D)
        if D.any():  # a fast lag on the inputs keeps the loop affine in the gains
            A, C = np.block([[A, B], [np.zeros((m, len(A))), -100 * np.eye(m)]]), np.hstack([C, D])
            B = np.vstack([0 * B, 100 * np.eye(m)])
        fast, eye, zero = 1 / max(problem.tf * problem.rate, 0.01), np.eye(p), np.zeros((p, p))
        leaks = np.diag(~problem.free[1].any(axis=0))  # an error that no gain integrates has no pole at zero
        self.A = block_diag(A, -1.0 * leaks, -fast * eye)
        self.A[len(A) :, : len(A)] = np.vstack([C, fast * C])
        self.B = np.vstack([B, np.zeros((2 * p, m))])
        self.C = np.block([[C, zero, zero], [0 * C, eye, zero], [fast * C, zero, -fast * eye]])
        self.seen = block_diag(C.T @ C, _INTEGRAL_WEIGHT**2 * eye, zero)
        self.excited = block_diag(B @ B.T, eye, eye / fast)

    def closed(self, x: Array) -> tuple[Array, Array]:
        """The closed loop's matrix, and the feedback from its states."""
        FC = np.hstack(list(self.problem.gains(x))) @ self.C
        return self.A - self.B @ FC, FC

    def cost(self, x: Array, shift: float) -> tuple[float, Array]:
        """The logarithm of the cost, infinite for an unstable loop, and its gradient."""
        A, FC = self.closed(x)
        with np.errstate(invalid="ignore"):  # SciPy casts even huge scales to the indices of a permutation
            A, (scale, _) = matrix_balance(A - shift * np.eye(len(A)), permute=False, separate=True)
        T, U = schur(A)
        if T.diagonal().max() >= 0:
            return np.inf, x
        into, out = U.T / scale, U * scale[:, None]
        P = into.T @ dtrsyl(T, T, -out.T @ (self.seen + FC.T @ FC) @ out, trana="T")[0] @ into
        X = out @ dtrsyl(T, T, -into @ self.excited @ into.T, tranb="T")[0] @ out.T
        total = float(np.sum(P * self.excited))
        if not total > 0:
            return np.inf, x
        slope = 2 * (FC - self.B.T @ P) @ X @ self.C.T / total
        return np.log(total), np.array(np.hsplit(slope, 3))[self.problem.free]


def _anneal(loops: list[_PadeLoop], x: Array, deadline: Deadline) -> Array | None:
    def abscissa(x: Array) -> float:
        return max(np.linalg.eigvals(loop.closed(x)[0]).real.max() for loop in loops)

    def cost(x: Array, _ceiling: float) -> tuple[float, Array]:
        values, slopes = zip(*(loop.cost(x, shift) for loop in loops), strict=True)
        return sum(values), np.sum(slopes, axis=0)

    def longest(x: Array, direction: Array) -> float:
        return float((1 + np.linalg.norm(x)) / np.linalg.norm(direction))

    shift, inverse = abscissa(x) + 0.3, np.eye(len(x))
    for _ in range(_SHIFTS):
        if deadline.expired:
            break
        for x, _ in islice(bfgs(cost, x, inverse, 1e-5, window=1, longest=longest), _STEPS):  # noqa: B007, B020
            if deadline.expired:
                return None
        if not shift:
            return x
        rightmost = abscissa(x)
        if shift - rightmost < 1e-4 * shift:
            break
        shift = max(rightmost + 0.3 * (shift - rightmost), 0.0)
    return None
