"""Raising a decay rate along the boundary of the circle-criterion LMI, where it is a Riccati equation.

For multipliers S, the least P with P(A + aI) + (A + aI)'P + P B S^-1 B'P + C'SC + I <= 0 solves the equation.
With L the Gramian of A + aI + B S^-1 B'P, log(trace(P) trace(L)) grows without bound where that solution
ceases to exist. So it is a barrier, whose value and gradient cost one Riccati and three Lyapunov
equations.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lmi import Deadline, he
from lmi.bfgs import bfgs
from synchronization.doubling import stabilizing_solution
from synchronization.model import Array, ErrorLoop

_STEP_GROWTH = 1.4  # from one step of BFGS to the first trial of the next; at 2, half of those trials fail

InverseHessian = Callable[[Array, float, Array], Array]
"""An estimate of the merit's inverse Hessian, from the point, the barrier's weight and the gradient."""
Barrier = Callable[[Array], tuple[float, Array] | None]
"""A value and its gradient at a point whose first entry is the rate; None outside the domain."""


class Riccati(NamedTuple):
    """P, the barrier, and its gradients by the loop's A and B and by the logarithms of S.

    M and `adjoint` are Gramians that show the left and the right directions of the slowest modes.
    """

    P: Array
    value: float
    by_A: Array
    by_B: Array
    by_multipliers: Array
    M: Array
    adjoint: Array


def riccati(loop: ErrorLoop, rate: float, log_multipliers: Array) -> Riccati | None:
    """The solution, if it is positive definite and accurate enough to satisfy the strict inequality."""
    I = np.eye(len(loop.A))
    A, B, C = loop.A + rate * I, loop.B, loop.C
    with np.errstate(all="ignore"):
        S = np.exp(log_multipliers)
        R, Q = (B / S) @ B.T, (C.T * S) @ C + I
        try:
            P, reachability, observability = stabilizing_solution(A, R, Q)
            np.linalg.cholesky(P)
        except np.linalg.LinAlgError:
            return None
        PB = P @ B
        if not np.linalg.norm(he(P @ A) + (PB / S) @ PB.T + Q) < 0.5:
            return None
        L, M = reachability(I), observability(I)
        ML = M @ L / np.trace(L)
        adjoint = reachability(I / np.trace(P) + he(R @ ML))
        by_R = P @ adjoint @ P + he(ML @ P)
    if not (np.trace(L) > 0 and np.isfinite(by_R).all()):
        return None
    by_multipliers = S * np.sum(C @ adjoint * C, axis=1) - np.sum(by_R @ B * B, axis=0) / S
    value = math.log(np.trace(P)) + math.log(np.trace(L))
    return Riccati(P, value, 2 * (P @ adjoint + ML), 2 * by_R @ B / S, by_multipliers, M, adjoint)


def even_multipliers(loop: ErrorLoop) -> Array:
    """The logarithms of the multipliers that make each channel's two terms alike in size."""
    into, out = np.linalg.norm(loop.B, axis=0), np.linalg.norm(loop.C, axis=1)
    return np.log(np.where(into > 0, into, 1.0) / np.where(out > 0, out, 1.0))


class Stage(NamedTuple):
    """One weight on the barrier. It has converged when `window` steps together lower the merit by less than
    `tolerance` times the weight, and it is given up after `steps`."""

    weight: float
    steps: int
    window: int
    tolerance: float


class Ascent:
    """Minimizes weight * barrier - asinh(rate) for the weight of each stage in turn.

    Iterating gives the index of the stage and each new point. The rate in `start` is first lowered until the
    point is inside. Under `lmi`'s time limit, each stage but the last leaves half of the time to the others,
    since the rate comes near its limit only as the weight falls.

    Attributes
    ----------
    converged : bool
        Whether the last stage has converged.
    """

    def __init__(
        self, barrier: Barrier, start: Array, stages: Sequence[Stage], curvature: InverseHessian | None = None
    ) -> None:
        self.barrier, self.x, self.stages, self.curvature = barrier, start.copy(), stages, curvature
        self.converged = False
        self._scale = 1.0  # the rate below which the merit is linear in it, and not logarithmic
        # BFGS shrinks a guess that is too large much faster than it grows a small one.
        self._inverse_hessian = np.diag(np.r_[1.0, np.full(len(start) - 1, 30.0)])

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        for drop in 2.0 ** np.arange(-3, 60):
            if self.barrier(self.x) is not None:
                break
            self.x[0] -= drop
        else:
            return
        yield 0, self.x
        deadline = Deadline.current()
        for index, stage in enumerate(self.stages):
            is_last = index == len(self.stages) - 1
            own = deadline.within(None if is_last else deadline.remaining / 2)
            self.converged = False
            for self.x in itertools.islice(self._descent(stage, own), stage.steps):  # noqa: B020
                yield index, self.x
            self._scale = min(max(abs(self.x[0]), 0.03 * self._scale), 1.0)  # to resolve a rate near zero

    def _descent(self, stage: Stage, deadline: Deadline) -> Iterator[Array]:
        """BFGS, started again wherever a failed line search has ended it while the merit was falling."""
        weight, tolerance = stage.weight, stage.tolerance * stage.weight

        def merit(x: Array, _: float) -> tuple[float, Array | None]:
            if deadline.expired or (found := self.barrier(x)) is None:
                return math.inf, None
            gradient = weight * found[1]
            gradient[0] -= 1 / math.hypot(x[0], self._scale)
            return weight * found[0] - math.asinh(x[0] / self._scale), gradient

        while not self.converged and (slope := merit(self.x, math.inf)[1]) is not None:
            if self.curvature:
                self._inverse_hessian = self.curvature(self.x, weight, slope)
            recent: deque[float] = deque(maxlen=1 + stage.window)
            for x, value in bfgs(
                merit,
                self.x,
                self._inverse_hessian,
                tolerance,
                window=stage.window,
                longest=_unit_step,
                growth=_STEP_GROWTH,
            ):
                recent.append(value)
                if len(recent) > 1:
                    yield x
            self.converged = not deadline.expired and recent[0] - recent[-1] < tolerance


def _unit_step(x: Array, direction: Array) -> float:
    """The multiple of a direction that moves no multiplier or gain by more than one."""
    return 1 / max(float(np.abs(direction[1:]).max()), 1e-300)
