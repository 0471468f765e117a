"""Delay-dependent stability of x' = A x + sum of A_k x(t - L_k) (Wang et al., Theorem 4.1, Corollary 4.1).

The free weights M, N, X and Y of the book are eliminated. At their best values, M_k = -G_k' W_k / L_k and so
on, the inequalities (4.9) to (4.11) become one that is feasible exactly when they are, and is far smaller.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from lmi.notation import Matrix, he, negative_definite, positive_definite

if TYPE_CHECKING:
    import cvxpy as cp


def delay_size(order: int, delays: int) -> tuple[list[int], int]:
    """The orders of the blocks of `delay_problem`, and its number of unknowns, for `memory_needed`.

    Examples
    --------
    >>> delay_size(2, 1)
    ([4, 2, 2, 2], 9)
    """
    matrices = 1 + delays + delays * (delays + 1) // 2
    return [(delays + 1) * order] + [order] * matrices, matrices * order * (order + 1) // 2


def squared_gaps(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For delays between `low` and `high`: the squares of the largest L_k, then of the largest |L_j - L_i|.

    Examples
    --------
    >>> squared_gaps(np.zeros(2), np.array([1.0, 2.0])).tolist()
    [1.0, 4.0, 4.0]
    """
    low, high = np.r_[0, low], np.r_[0, high]
    pairs = combinations(range(len(low)), 2)
    return np.array([max(high[j] - low[i], high[i] - low[j]) ** 2 for i, j in pairs])


def delay_problem(A: np.ndarray, delayed: Sequence[np.ndarray], gaps: Matrix) -> cp.Problem:
    """A problem that is feasible only if the system is stable for all delays within `gaps`.

    `gaps` is an array from `squared_gaps`, or a parameter of that shape that a search changes.

    Examples
    --------
    >>> from lmi import solve
    >>> [solve(delay_problem(np.zeros((1, 1)), [-np.eye(1)], np.array([L * L]))).ok for L in (1.4, 1.6)]
    [True, False]
    """
    import cvxpy as cp

    n, m = len(A), len(delayed)
    x, A_bar = np.split(np.eye((m + 1) * n), m + 1), np.hstack([A, *delayed])
    pairs = list(combinations(range(m + 1), 2))  # the book's W_k are the pairs (0, k), and its Z_ij the rest
    P, *rest = matrices = [cp.Variable((n, n), symmetric=True) for _ in range(1 + m + len(pairs))]
    Q, Z = rest[:m], rest[m:]
    Phi = he(x[0].T @ P @ A_bar) + A_bar.T @ sum(gaps[k] * Z[k] for k in range(len(pairs))) @ A_bar
    Phi += sum(x[0].T @ Q[k] @ x[0] - x[k + 1].T @ Q[k] @ x[k + 1] for k in range(m))
    Phi -= sum((x[i] - x[j]).T @ Z[k] @ (x[i] - x[j]) for k, (i, j) in enumerate(pairs))
    return cp.Problem(
        cp.Minimize(0), [negative_definite(Phi, 1.0), *(positive_definite(M, 1.0) for M in matrices)]
    )
