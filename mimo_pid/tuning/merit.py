"""The smooth function that the barrier method minimizes, with its exact gradient and Hessian.

Each bound at each frequency is a matrix M = Y Z^-1 with ||M|| < 1, and has the barrier -log det(I - M*M),
which stays smooth where singular values meet. The objective is one more such matrix, t (G(0) Ki)^-1, and

    merit(x) = min over t, and over c <= 1, of
               -log t - penalty·log c + mu·(barrier of the objective + barriers of the matrices c·M).

So gains that break a bound cost a penalty, and gains that meet them all have c = 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..models import Array
from . import stacks
from .problem import Grid
from .stacks import adjoint, times

_OBJECTIVE_WEIGHT = 3.0  # each active peak is spread over several frequencies; this keeps the two in balance


@dataclass(frozen=True, eq=False)
class Point:
    """The merit at the gains `x`, and what its derivatives need. `X` is (G(0) Ki)^-1."""

    x: Array
    value: float
    t: float
    c: float
    X: Array
    S: Array
    M: Array
    gram: Array


@dataclass(frozen=True, eq=False)
class Derivatives:
    """`metric` is the positive definite part of `hessian`."""

    gradient: Array
    hessian: Array
    metric: Array


class Merit:
    """The merit function on one grid."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.problem = grid, grid.problem
        self.G, self.count = stacks.pack(grid.G), len(grid.bounds)
        p, m = self.problem.G0.shape

        def joined(blocks: list[Array]) -> Array:
            padded = [np.pad(Y, ((0, 0), (0, m - Y.shape[1]), (0, 0))) for Y in blocks]
            return stacks.pack(np.concatenate(padded))

        self.Y0, self.Y1 = joined([b.Y0 for b in grid.bounds]), joined([b.Y1 for b in grid.bounds])
        self.every_G, self.eye = self._repeat(self.G), stacks.identity(p)
        self.basis = np.vstack([grid.basis] * self.count + [[0, 1, 0]])
        self.weight = np.r_[np.ones(len(self.basis) - 1), _OBJECTIVE_WEIGHT]
        self.term, self.row, self.column = np.nonzero(self.problem.free)

    def at(self, x: Array, mu: float, penalty: float) -> Point:
        """The merit at the gains `x`."""
        point = self._point(x, mu, penalty, None)
        assert point is not None
        return point

    def after(self, origin: Point, step: Array, mu: float, penalty: float, keep: float) -> Point | None:
        """The merit after a step. None if it keeps less than `keep` of the room or could lose stability."""
        return self._point(origin.x + step, mu, penalty, origin, keep)

    def _point(
        self, x: Array, mu: float, penalty: float, origin: Point | None, keep: float = 0.0
    ) -> Point | None:
        gains = self.problem.gains(x)
        K = gains.transpose(1, 2, 0) @ self.grid.basis.T
        Z, integral = self.eye + times(self.G, K), self.problem.G0 @ gains[1]
        if origin is not None:
            # If Z Z0^-1 has a positive definite Hermitian part, no Z between the two is singular.
            ratio = _append(times(Z, origin.S), integral @ origin.X)
            if stacks.pivots(ratio + adjoint(ratio)) is None:
                return None
        S, X = stacks.inverse(Z), np.linalg.inv(integral)
        M = times(self.Y0 + times(self.Y1, self._repeat(K)), self._repeat(S))
        gram = times(adjoint(M), M)
        if origin is not None and origin.c == 1:
            pivots = stacks.pivots(self.eye - gram)
            # A step may use up only part of the room, since from right beside a curved bound steps are short.
            if pivots is None or stacks.pivots((1 - keep) * self.eye - gram + keep * origin.gram) is None:
                return None
            c, value = 1.0, -mu * np.log(pivots).sum()
        else:
            c, value = _best_scale(stacks.eigenvalues(gram).ravel(), mu / penalty, 1.0)
            value *= penalty
        t, cost = _best_scale(np.linalg.svd(X, compute_uv=False) ** 2, mu * _OBJECTIVE_WEIGHT, math.inf)
        return Point(x, value + cost, t, c, X, S, M, gram)

    def derivatives(self, point: Point, mu: float, shrink: float = 1.0) -> Derivatives:
        """The gradient and Hessian, from dM = L dK R and d²M = -2 L dK (R G) dK R.

        With `shrink`, the gradient is that which takes a Newton step toward the weight `shrink * mu`.
        """
        G0, c, t, X = self.problem.G0, point.c, point.t, point.X
        tall = np.eye(G0.shape[1], len(G0)) @ X * t
        M = _append(c * point.M, tall)
        L = _append(c * (self.Y1 - times(point.M, self.every_G)), -tall @ G0)
        R = _append(self._repeat(point.S), X)
        RG = _append(self._repeat(times(point.S, self.G)), X @ G0)
        W = stacks.definite_inverse(self.eye - _append(c * c * point.gram, tall.T @ tall))
        J = times(adjoint(M), L)
        WJ, RW = times(W, J), times(R, W)
        E = times(RW, J)
        weight = mu * self.weight
        b = self.basis * weight[:, None]

        def linear(E: Array, part: slice) -> Array:
            return 2 * (E[:, :, part] @ b[part]).real[self.column, self.row, self.term]

        A, B = times(adjoint(L), L) + times(adjoint(J), WJ), times(RW, adjoint(R))
        i, j, k, l = self.row[:, None], self.column[:, None], self.row, self.column
        metric = 2 * self._quadratic(b.conj(), A, (i, k), B, (l, j))
        rest = self._quadratic(b, E, (l, i), E - 2 * RG, (j, k))
        hessian = metric + rest + rest.T
        # t and c follow x, which takes their Schur complements off the Hessian.
        mixed = 2 * times(RW, WJ)
        curvature = 4 * weight * ((W.real**2 + W.imag**2).sum(axis=(0, 1)) - np.trace(W).real)
        slope = 2 * weight * (np.trace(W).real - len(W))
        gradient = shrink * linear(E, slice(None))
        for part in [slice(-1, None)] + [slice(-1)] * (c < 1):
            cross, own = linear(mixed, part), curvature[part].sum()
            hessian -= np.outer(cross, cross) / own
            gradient += cross * (1 - shrink) * slope[part].sum() / own
        return Derivatives(gradient, hessian, metric)

    def _quadratic(self, b: Array, A: Array, at_A: tuple, B: Array, at_B: tuple) -> Array:
        """For each pair (u, v) of free gains, Re(b[u]·basis[v]·A[at_A]·B[at_B]) summed over the stack."""
        pairs = np.ascontiguousarray((b[:, :, None] * self.basis[:, None, :]).reshape(len(b), 9).T)
        first, second = (at[0] * X.shape[1] + at[1] for X, at in ((A, at_A), (B, at_B)))
        A, B = (np.ascontiguousarray(X).reshape(-1, len(b)) for X in (A, B))
        terms = 3 * self.term[:, None] + self.term
        if len(A) * len(B) > 4 * len(self.term) ** 2:  # few gains are free: form only the products in use
            rows = zip(terms, first, second, strict=True)
            return np.array([np.einsum("vn,vn->v", pairs[q] * A[u], B[v]).real for q, u, v in rows])
        right = B.conj().view(float).T
        return np.array([(pair * A).view(float) @ right for pair in pairs])[terms, first, second]

    def _repeat(self, stack: Array) -> Array:
        return np.concatenate([stack] * self.count, axis=2)


def _append(stack: Array, matrix: Array) -> Array:
    return np.concatenate([stack, matrix[:, :, None]], axis=2)


def _best_scale(squares: Array, mu: float, most: float) -> tuple[float, float]:
    """The c <= most that minimizes -log c - mu·sum(log(1 - c²·squares)), and that minimum."""
    top = squares.max()
    ratios = squares / top
    gaps, level = 1 - ratios, 2 * mu  # level = 1/(c²·top) - 1; Newton's method climbs to it from below
    for _ in range(30):
        inverse = 1 / (level + gaps)
        terms = ratios * inverse
        total = terms.sum()
        step = total * (2 * mu * total - 1) / (terms @ inverse)
        level += step
        if step < 1e-9 * level:
            break
    c = min(1 / math.sqrt(top * (1 + level)), most)
    return c, -math.log(c) - mu * float(np.log1p(-c * c * squares).sum())
