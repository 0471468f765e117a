"""A proof that the error decays at a given rate, for every nonlinearity with slopes in the sector."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

import lmi
from lmi import Deadline, eye, he, negative_definite, positive_definite, positive_semidefinite
from lmi.notation import Matrix
from synchronization.model import Array, ErrorLoop, Model, SlaveController, error_loop, frozen_rate
from synchronization.riccati import Ascent, Stage, even_multipliers, riccati

if TYPE_CHECKING:
    import cvxpy as cp

_STAGES = tuple(Stage(weight, steps=60, window=5, tolerance=0.05) for weight in (0.1, 0.02, 0.004, 0.001))
_ROUNDS = 3
_LARGEST_TIGHTENED = 20  # states of the loop; the LMI's cost grows as their sixth power


@dataclass(frozen=True, eq=False)
class DecayCertificate:
    """|e(t)| <= overshoot exp(-rate t) |e(0)|, from a controller at rest.

    The proof is the function z'Pz of the error and the controller's state, with the `multipliers` of the
    S-procedure around the center of the sector.
    """

    rate: float
    overshoot: float
    P: Array
    multipliers: Array


def circle_criterion(
    loop: ErrorLoop, P: Matrix, S: Matrix, rate: Matrix, margin: float = 1e-6
) -> cp.Constraint:
    """z'Pz falls faster than exp(-2 rate t), for a diagonal S (Wang et al., eq. 8.17 with Λ = 0)."""
    A, B, C = loop
    return negative_definite(
        [
            [he(P @ A) + 2 * rate * P + C.T @ S @ C],
            [B.T @ P, -S],
        ],
        margin,
    )


def checked(
    loop: ErrorLoop, states: int, rate: float, P: Array, multipliers: Array
) -> DecayCertificate | None:
    """The certificate, if its inequalities hold by more than the rounding error of forming them."""

    def form(A: Array, B: Array, C: Array, P: Array, S: Array, sign: float) -> Array:
        return np.block([[he(P @ A) + 2 * rate * P + C.T @ S @ C, P @ B], [B.T @ P, sign * S]])

    P, S = he(P) / 2, np.diag(multipliers)
    size = form(abs(loop.A), abs(loop.B), abs(loop.C), abs(P), abs(S), 1)
    if not (rate > 0 and _positive(P, abs(P)) and _positive(-form(*loop, P, S, -1), size)):
        return None
    d = np.sqrt(np.diag(P))
    reach = (np.linalg.inv(P / np.outer(d, d)) / np.outer(d, d))[:states, :states]
    overshoot = np.sqrt(np.linalg.eigvalsh(P[:states, :states])[-1] * np.linalg.eigvalsh(reach)[-1])
    return DecayCertificate(float(rate), float(overshoot), P, multipliers)


def _positive(M: Array, size: Array) -> bool:
    if not (np.isfinite(M).all() and (np.diag(M) > 0).all()):
        return False
    scale = np.outer(*2 * [np.sqrt(np.diag(M))])
    rounding = 4 * len(M) * np.finfo(float).eps * np.linalg.norm(size / scale, 2)
    return bool(np.linalg.eigvalsh(M / scale)[0] > rounding)


def certify(model: Model, controller: SlaveController, tighten: bool = True) -> DecayCertificate | None:
    """The fastest decay that a quadratic function proves, to about one per cent; None if it proves none.

    Parameters
    ----------
    tighten
        Whether to solve the LMI for the least overshoot at that rate, if the loop is small.

    Returns
    -------
    DecayCertificate or None
        The rate and overshoot, with the function that proves them.

    Examples
    --------
    The error obeys e' = (-1 + 3 slope - 5) e:

    >>> from synchronization import Gains
    >>> one = np.eye(1)
    >>> model = Model(-one, 3 * one, one, one, np.zeros(1), np.ones(1))
    >>> round(certify(model, SlaveController.pid(Gains(5 * one, 0 * one, 0 * one))).rate, 1)
    3.0
    """
    loop, states = error_loop(model, controller), len(model.A)
    ceiling = frozen_rate(model, controller)[0]
    if not ceiling > 0:
        return None
    coupling = abs(loop.A) + abs(loop.B) @ abs(loop.C)
    root = np.diag(1 / linalg.matrix_balance(coupling, permute=False, separate=True)[1][0])
    best = None
    for _ in range(_ROUNDS):  # a stiff loop needs a second round, in the coordinates that the first one found
        proof, root = _climbed(loop, states, ceiling, root)
        stalled = best and not (proof and proof.rate > 1.005 * best.rate)
        best = best if stalled else proof
        if stalled or (best and best.rate > 0.98 * ceiling) or Deadline.current().expired:
            break
    return _tightened(loop, states, best) if best and tighten and len(root) <= _LARGEST_TIGHTENED else best


def _climbed(
    loop: ErrorLoop, states: int, speed: float, root: Array
) -> tuple[DecayCertificate | None, Array]:
    """The best proof from a search in the coordinates root @ z, and those in which its last P is I."""
    A, B, C = loop.in_basis(np.linalg.inv(root))
    scaled = ErrorLoop(A / speed, B / speed, C)

    def barrier(x: Array) -> tuple[float, Array] | None:
        found = riccati(scaled, x[0], x[1:])
        return None if found is None else (found.value, np.r_[np.trace(found.by_A), found.by_multipliers])

    points = [x for _, x in Ascent(barrier, np.r_[0.0, even_multipliers(scaled)], _STAGES)]
    better, proof = root, None
    for x in reversed(points):
        found = riccati(scaled, x[0], x[1:])
        assert found is not None
        if better is root:
            better = np.linalg.cholesky(found.P).T @ root
        proof = checked(loop, states, x[0] * speed, root.T @ found.P @ root, np.exp(x[1:]) * speed)
        if proof or x[0] <= 0:
            break
    return proof, better


def _tightened(loop: ErrorLoop, states: int, proof: DecayCertificate) -> DecayCertificate:
    """The least overshoot at the same rate, solved in the coordinates where the known P is I."""
    import cvxpy as cp

    root = np.linalg.cholesky(proof.P).T
    T, channels = np.linalg.inv(root), np.sqrt(proof.multipliers / proof.rate)
    A, B, C = loop.in_basis(T)
    whitened = ErrorLoop(A / proof.rate, B / channels / proof.rate, C * channels[:, None])
    start, end = (M / np.linalg.norm(M, 2) for M in (root[:, :states], T[:states]))
    P, S, bound = cp.Variable(A.shape, symmetric=True), cp.Variable(len(C)), cp.Variable()
    constraints = [
        circle_criterion(whitened, P, cp.diag(S), 1.0),
        positive_definite(P - end.T @ end),
        positive_semidefinite(bound * eye(states) - start.T @ P @ start),
    ]
    solution = lmi.solve(cp.Problem(cp.Minimize(bound), constraints), fallback=False)
    if not solution.ok:
        return proof
    better = checked(loop, states, proof.rate, root.T @ solution[P] @ root, solution[S] * proof.multipliers)
    return better if better and better.overshoot < proof.overshoot else proof
