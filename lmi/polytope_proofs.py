"""The two small LMIs of `lmi.polytope`, stated so that a search can try one polytope after another quickly.

CVXPY's time grows with the number of expressions. So here all vertices are one stack of matrices, which is
one sparse matrix times the vector of the unknowns.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lmi.notation import positive_definite

if TYPE_CHECKING:
    import cvxpy as cp

    from lmi.solving import Solution

Array = NDArray[Any]


class _CommonSolution(NamedTuple):
    """[F' H] and the P of each vertex, for the states `root` x."""

    root: Array
    slacks: Array
    P: Array

    def proves(self, vertices: Array) -> bool:
        """Whether it solves the LMI for these vertices too."""
        if vertices.shape != self.P.shape:
            return False
        # The block matrix is he(M'N), for M = [A -I; 0 I] and N = [F' H; P 0].
        A, eye = self.root @ vertices @ np.linalg.inv(self.root), np.eye(len(self.root)) + 0 * vertices
        M = np.block([[A, -eye], [0 * A, eye]])
        N = np.concatenate([eye @ self.slacks, np.block([self.P, 0 * A])], axis=1)
        return bool((_room(M, N) > 0).all())


class PolytopeProofs:
    """Proofs that E x' = A x is stable for every A in the hull of a stack of `vertices`.

    Parameters
    ----------
    states, order
        E is the identity on the first `states` entries, and zero on the rest.
    solve
        Solves a problem and rechecks the answer.

    Examples
    --------
    >>> from lmi import solve
    >>> proofs, vertices = PolytopeProofs(1, 1, solve), np.array([[[-1.0]], [[-3.0]]])
    >>> proofs.quadratic(vertices), proofs.common(vertices), proofs.common(vertices + 2)
    (True, True, False)
    """

    def __init__(self, states: int, order: int, solve: Callable[[cp.Problem], Solution]) -> None:
        self.solve, self._basis = solve, _lyapunov_basis(states, order)
        self._Z = _columns(self._basis[:, :states, :states])
        self._states, self._P = states, np.zeros((order, order))
        self._root = np.eye(order)
        self._last: _CommonSolution | None = None
        self._binding: list[int] = []

    def common(self, vertices: Array) -> bool:
        """By the relaxation "common": he([A'; -I] [F' H] + [0 0; P 0]) < 0, with a P for each vertex.

        The last solution is tried first. A new one is sought in the states for which the mean of its P is I,
        which takes fewer iterations.
        """
        count, n, _ = vertices.shape
        if self._last is not None and self._last.proves(vertices):
            return True
        vertices = self._root @ vertices @ np.linalg.inv(self._root)
        tall = np.vstack([part for A in vertices for part in (A.T, -np.eye(n))])
        each, P = sparse.identity(count), _columns(np.pad(self._basis, ((0, 0), (n, 0), (0, n))))
        half = sparse.hstack([sparse.kron(tall, sparse.identity(2 * n)), sparse.kron(each, P)])
        Z = sparse.kron(each, self._Z)
        Z = sparse.hstack([sparse.csr_array((Z.shape[0], 2 * n * n)), Z])
        if (x := self._solved(half, 2 * n, Z)) is None:
            return False
        slacks, entries = x[: 2 * n * n].reshape(n, -1), x[2 * n * n :].reshape(count, -1)
        self._last = _CommonSolution(self._root.copy(), slacks, np.tensordot(entries, self._basis, 1))
        each_Z = (Z @ x).reshape(count, self._states, self._states)
        mean = (each_Z / np.linalg.det(each_Z)[:, None, None] ** (1 / self._states)).mean(axis=0)
        self._root[: self._states] = np.linalg.cholesky(mean).T @ self._root[: self._states]
        return True

    def quadratic(self, vertices: Array) -> bool:
        """By one P with he(A'P) < 0. The LMI is stated only at the vertices where the last P has least room,
        on this polytope and on the last.

        Each solution is tried on all vertices, and the LMI grows until one holds at all of them.
        """
        n = len(self._P)
        stated: list[int] = []
        while not ((room := _room(vertices, self._P)) > 0).all():
            if (room[stated] <= 0).any():  # the solution has less room than rounding needs
                return False
            stated = list(dict.fromkeys([*(stated or self._binding), *np.argsort(room)[: 2 * n].tolist()]))
            products = vertices[stated].swapaxes(1, 2) @ self._basis[:, None]
            if (x := self._solved(_columns(products), n, self._Z)) is None:
                return False
            self._P = np.tensordot(x, self._basis, 1)
            self._binding = np.argsort(_room(vertices, self._P))[: 2 * n].tolist()
        return True

    def _solved(self, half: Any, order: int, Z: Any) -> Array | None:
        """An x for which each matrix of the stack `half` x has he(·) < 0, and each of `Z` x is positive."""
        import cvxpy as cp

        x, half = cp.Variable(half.shape[1]), sparse.csr_array(half)
        rows = np.arange(half.shape[0]).reshape(-1, order, order)
        decay = cp.reshape(-(half + half[rows.swapaxes(1, 2).ravel()]) @ x, rows.shape, order="C")
        energy = cp.reshape(Z @ x, (Z.shape[0] // self._states**2, self._states, self._states), order="C")
        # The inequalities are homogeneous, so a margin of one loses nothing.
        constraints = [positive_definite(decay, 1.0), positive_definite(energy, 1.0)]
        solution = self.solve(cp.Problem(cp.Minimize(0), constraints))
        return solution[x] if solution.ok else None


def _columns(images: Array) -> Any:
    """The sparse matrix that takes the k-th unknown to the entries of images[k]."""
    return sparse.csr_array(images.reshape(len(images), -1).T)


def _lyapunov_basis(states: int, n: int) -> Array:
    """A basis of the matrices P = [Z 0; free] with a symmetric Z, for which E'P is symmetric."""
    basis = []
    for i, j in itertools.product(range(n), repeat=2):
        if i >= states or j <= i:
            basis.append(np.zeros((n, n)))
            basis[-1][i, j] = 1.0
            if i < states:
                basis[-1][j, i] = 1.0
    return np.array(basis)


def _room(vertices: Array, P: Array) -> Array:
    """For each vertex the least eigenvalue of -he(A'P), less the rounding error of forming it."""
    transposed = P.swapaxes(-1, -2)
    half, size = transposed @ vertices, np.linalg.norm(np.abs(transposed) @ np.abs(vertices), axis=(1, 2))
    rounding = 10 * P.shape[-1] * np.finfo(float).eps * size
    return np.asarray(np.linalg.eigvalsh(-half - half.swapaxes(1, 2))[:, 0] - rounding)
