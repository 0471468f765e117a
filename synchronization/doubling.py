"""The stabilizing solution of P A + A'P + P R P + Q = 0, and the Lyapunov equations of A + R P.

A Schur form of the Hamiltonian is quickest for a small loop. For a larger one, doubling (Chu, Fan and Lin,
2005) takes only matrix products and inverses, which run several times faster than the QR iteration.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from synchronization.model import Array

_SHIFT = 0.7  # times the poles' geometric mean size, at which the transform shrinks them most
_LARGEST_BY_SCHUR = 20  # states, up to which the calls of doubling cost more than its arithmetic saves
_MOST_DOUBLINGS = 40  # enough for poles whose real parts differ by a factor of 1e20
_SETTLED = 1e-6  # the relative size of a term after which the next, its square, no longer counts


class Stabilizing(NamedTuple):
    """P, and for F = A + R P the maps from W to the X with F X + X F' = -W and with F'X + X F = -W."""

    P: Array
    reachability: Callable[[Array], Array]
    observability: Callable[[Array], Array]


def stabilizing_solution(A: Array, R: Array, Q: Array) -> Stabilizing:
    """The solution for R >= 0 and Q > 0. The caller checks its residual; `LinAlgError` if there is none."""
    return by_schur(A, R, Q) if len(A) <= _LARGEST_BY_SCHUR else by_doubling(A, R, Q)


def by_schur(A: Array, R: Array, Q: Array) -> Stabilizing:
    """From the stable invariant subspace of the Hamiltonian."""
    n = len(A)
    size = math.sqrt(Q.trace() / max(R.trace(), 1e-12 / Q.trace()))
    H = np.empty((2 * n, 2 * n), order="F")
    H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, R * size, -Q / size, -A.T
    if not math.isfinite(H.sum()):
        raise np.linalg.LinAlgError("The Hamiltonian overflowed.")
    T, stable, _, _, U, _, failed = lapack.dgees(lambda real, _: real < 0, H, sort_t=1, overwrite_a=1)
    if failed or stable != n:
        raise np.linalg.LinAlgError("The Hamiltonian has eigenvalues on the axis.")
    T, V = T[:n, :n], U[:n, :n]
    inverse = _inverse(V)
    P = size * U[n:, :n] @ inverse

    def gramian(V: Array, V_inverse: Array, W: Array, **transposed: str) -> Array:
        # A + RP = V T V^-1, so its Lyapunov equations are already triangular.
        Y, shrunk, failed = lapack.dtrsyl(T, T, -V_inverse @ W @ V_inverse.T, **transposed)
        return V @ Y @ V.T * (math.nan if failed else 1 / shrunk)

    return Stabilizing(
        (P + P.T) / 2,
        lambda W: gramian(V, inverse, W, tranb="T"),
        lambda W: gramian(inverse.T, V.T, W, trana="T"),
    )


def by_doubling(A: Array, R: Array, Q: Array) -> Stabilizing:
    """By a Cayley transform to discrete time, where each step doubles the horizon."""
    I = np.eye(len(A))
    shift = _SHIFT * math.exp(np.linalg.slogdet(A)[1] / len(A))
    shifted = _inverse(A - shift * I)
    Z = _inverse(A - shift * I - R @ shifted.T @ Q)
    E, G, P = I + 2 * shift * Z, 2 * shift * shifted @ R @ Z.T, 2 * shift * Z.T @ Q @ shifted
    for _ in range(_MOST_DOUBLINGS):
        Z = _inverse(I - G @ P)
        ZE, transposed = Z @ E, E.T.copy()
        growth = transposed @ P @ ZE
        E, G, P = E @ ZE, G + E @ (Z @ G) @ transposed, P + growth
        # P is the cost over a horizon, so it only grows, until that horizon passes an escape time.
        gained, negligible = growth.diagonal(), _SETTLED * P.trace()
        if not gained.min() >= -negligible:
            break
        if gained.sum() < negligible and np.abs(E).max() ** 2 < _SETTLED:
            P = (P + P.T) / 2
            return Stabilizing(P, *_smith(A + R @ P, shift))
    raise np.linalg.LinAlgError("The cost has no limit.")


def _smith(F: Array, shift: float) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Both Lyapunov equations of a stable F, as sums over the squared powers of its Cayley transform."""
    I = np.eye(len(F))
    resolvent = _inverse(F - shift * I)
    powers = [I + 2 * shift * resolvent]
    while not np.abs(square := powers[-1] @ powers[-1]).max() < _SETTLED:
        if len(powers) > _MOST_DOUBLINGS:
            raise np.linalg.LinAlgError("The solution does not stabilize.")
        powers.append(square)

    factors = [math.sqrt(2 * shift) * resolvent, *powers]
    transposes = [M.T.copy() for M in factors]  # BLAS is a third slower with a transposed right factor

    def summed(W: Array, lefts: list[Array], rights: list[Array]) -> Array:
        X = lefts[0] @ W @ rights[0]
        for left, right in zip(lefts[1:], rights[1:], strict=True):
            X += left @ X @ right
        return X

    return lambda W: summed(W, factors, transposes), lambda W: summed(W, transposes, factors)


def _inverse(M: Array) -> Array:
    factors, pivots, singular = lapack.dgetrf(M.T)
    if singular:
        raise np.linalg.LinAlgError("The matrix is singular.")
    return np.asarray(lapack.dgetri(factors, pivots, overwrite_lu=1)[0].T)
