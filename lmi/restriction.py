"""The LMI restriction of Z*Z >= Y*Y, for Z and Y affine in x (Boyd, Hast and Åström, 2016).

For any Z0, Z*Z >= Z*Z0 + Z0*Z - Z0*Z0, so [[Z*Z0 + Z0*Z - Z0*Z0, Y*], [Y, I]] >= 0 implies the inequality.
Here that matrix is multiplied on both sides by inv(Z0). With W = Z inv(Z0) and V = Y inv(Z0) it reads

    [[W + W* - I, V*], [V, I]] >= 0,

whose entries are of order one even where integral action makes Z huge.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lmi.notation import affine_stack, eye, positive_semidefinite

if TYPE_CHECKING:
    import cvxpy as cp


def restriction(dW: np.ndarray, V0: np.ndarray, dV: np.ndarray, x: cp.Expression) -> cp.Constraint:
    """The restriction at each point k of a stack, with W = I + x·dW[k] and V = V0[k] + x·dV[k].

    Parameters
    ----------
    dW : array of shape (count, unknowns, p, p)
    V0 : array of shape (count, q, p)
    dV : array of shape (count, unknowns, q, p)
    x : real expression of shape (unknowns,)
    """
    p, q = dW.shape[-1], V0.shape[-2]
    if not dV.any():  # V is constant, so the smaller Schur complement is linear too.
        return positive_semidefinite(affine_stack(eye(p) - _star(V0) @ V0, dW + _star(dW), x))
    F0 = eye(p + q) + _hermitian(np.zeros_like(dW[:, 0]), V0)
    return positive_semidefinite(affine_stack(F0, _hermitian(dW + _star(dW), dV), x))


def largest_gain(dW: np.ndarray, inverse: np.ndarray, x: cp.Expression) -> tuple[cp.Variable, cp.Constraint]:
    """A variable to maximize, and the restriction that keeps it below (σmin(Z) / σmin(Z0))², for a real Z.

    This is the case Y = tI. `inverse` is inv(Z0), and `dW` has the shape (unknowns, p, p).
    """
    import cvxpy as cp

    V, gain = inverse / np.linalg.norm(inverse, 2), cp.Variable()
    F = np.concatenate([dW + _star(dW), [-V.T @ V]])
    return gain, positive_semidefinite(affine_stack(eye(len(V))[None], F[None], cp.hstack([x, gain])))


def slack(W: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The least eigenvalue of W + W* - I - V*V at each point. The restriction holds where it is >= 0."""
    return np.linalg.eigvalsh(W + _star(W) - _star(V) @ V)[..., 0] - 1


def _hermitian(corner: np.ndarray, V: np.ndarray) -> np.ndarray:
    return np.block([[corner, _star(V)], [V, np.zeros((*V.shape[:-1], V.shape[-2]))]])


def _star(M: np.ndarray) -> np.ndarray:
    return M.conj().swapaxes(-1, -2)
