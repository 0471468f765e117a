"""What no controller can do: the full-order optimum, and proofs that a task has no answer."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag, eigvals

from lmi.notation import eye, positive_semidefinite, symmetric
from lmi.size import require_fit
from lmi.solving import solve
from lmi.synthesis.balancing import balance, balanced_basis, evened
from lmi.synthesis.builders import relaxation, unknown_level
from lmi.synthesis.feedback import Array, Norm, OpenLoop, Task
from lmi.synthesis.norms import spectral_abscissa

if TYPE_CHECKING:
    import cvxpy as cp

_MODERATE = 1e4  # the size of an unknown, in balanced data, that a solver resolves with ease
_PLATEAU = 0.7  # a true least level is not far below the one that such unknowns reach
_LOOSE = {
    "CLARABEL": {
        "tol_gap_abs": 1e-5,
        "tol_gap_rel": 1e-5,
        "tol_feas": 1e-7,
        "chordal_decomposition_enable": False,
    },
    "SCS": {"eps_abs": 1e-6, "eps_rel": 1e-6},
}


def full_order_problem(plant: OpenLoop, norm: Norm, gamma: float | None = None) -> cp.Problem:
    """The convex problem whose optimum is the least "hinf" or "h2" norm of any controller.

    With `gamma` it asks only whether that level can be met. The data are taken as they are: see `balance`.

    Examples
    --------
    >>> plant = OpenLoop.of([[0]], [[1]], [[1]], B1=[[1]], C1=[[1], [0]], D12=[[0], [1]])
    >>> round(solve(full_order_problem(plant, "h2")).objective, 3)
    1.0
    """
    import cvxpy as cp

    n, (nz, nw) = len(plant.A), plant.D11.shape
    orders = [n + nw, n + nw, 2 * n + nz] if norm == "h2" else [n + nw + nz, n + nw + nz, 2 * n]
    require_fit(orders, n * (n + 1 + sum(plant.D22.shape)), "Reduce the model, or do without the bound.")
    P, L = (cp.Variable((n, n), symmetric=True) for _ in range(2))
    level = unknown_level(plant, norm, cp.Variable() if gamma is None else gamma)
    constraints = [positive_semidefinite(-symmetric(x)) for x in relaxation(plant, norm, level, P, L)]
    return cp.Problem(cp.Minimize(level.gamma), constraints)


def full_order_bound(plant: OpenLoop, norm: Norm, near: float) -> float | None:
    """The least norm of any linear controller, or None unless the solver converged to a rechecked point.

    `near` is a level of about that size, to which the data are scaled. Where the level still falls steeply
    as the unknowns grow, the solver stops at its precision, not at a bound, and the answer is None too.
    """
    bound = _least_level(plant, norm, near)
    if not bound:
        return bound
    return bound if bound >= _PLATEAU * (_moderate_level(plant, norm, bound) or math.inf) else None


def _least_level(plant: OpenLoop, norm: Norm, near: float) -> float | None:
    for _ in range(3):
        problem = full_order_problem(_at_level(plant, norm, near), norm)
        solutions = [solve(problem, fallback=False)]
        if solutions[0].status != "optimal":  # the optimum of a singular problem is not attained
            solutions.append(solve(problem, fallback=False, options=_LOOSE))
        if not (shares := [max(x.objective, 0.0) for x in solutions if x.objective is not None]):
            return None
        if solutions[-1].status == "optimal" and not 1e-5 < min(shares) < 0.02:
            return near * min(shares) if min(shares) > 1e-5 else 0.0
        near *= max(min(shares), 1e-3)
    return None


def out_of_reach(plant: OpenLoop, norm: Norm, gamma: float) -> bool:
    """Whether the solver has a certificate that no controller comes even within 1 % of `gamma`.

    Such a certificate also comes where a level only needs gains beyond the solver's precision, as in singular
    problems. So it counts only if the least level is near one that moderate unknowns do reach.
    """
    problem = full_order_problem(_at_level(plant, norm, gamma), norm, 1.01)
    if solve(problem, fallback=False).status != "infeasible":
        return False
    if not (reached := _moderate_level(plant, norm, gamma)):
        return False
    return gamma >= _PLATEAU * reached or (_least_level(plant, norm, reached) or 0.0) >= _PLATEAU * reached


def _moderate_level(plant: OpenLoop, norm: Norm, near: float) -> float | None:
    """The least level with unknowns of moderate size, once the data are scaled to about that level."""
    import cvxpy as cp

    for _ in range(8):
        free = full_order_problem(_at_level(plant, norm, near), norm)
        sizes = [
            cp.norm(cp.vec(x, order="C")) / (_MODERATE * max(x.shape, default=1)) for x in free.variables()
        ]
        problem = cp.Problem(free.objective, [*free.constraints, *(size <= 1 for size in sizes)])
        share = solve(problem, fallback=False, options=_LOOSE).objective
        if share is not None and 0.3 < share < 3:
            return near * share
        near *= 30.0 if share is None else max(share, 1e-3) ** 0.7
    return None


def _at_level(plant: OpenLoop, norm: Norm, level: float) -> OpenLoop:
    balanced = balance(Task.of(plant, norm))
    root = math.sqrt(level / balanced.level)
    return balanced_basis(balanced.task.plant.scaled(w=1 / root, z=root))


def hidden_pole(plant: OpenLoop, decay: float = 0.0) -> tuple[complex, str] | None:
    """A pole at or right of -`decay` that is hidden from the "inputs" or the "outputs", by Hautus' test."""
    G = evened(plant.bare())
    poles, size = np.linalg.eigvals(G.A), np.linalg.norm(G.A, 2) or 1.0
    # Rounding splits a multiple pole, so the origin and the mean of each cluster are tried too.
    close = np.abs(poles[:, None] - poles) <= 1e-5 * size
    tried = np.unique(np.r_[0.0, poles, close @ poles / close.sum(axis=1)])
    for pole in tried[(tried.real >= -decay - 1e-13 * size) & (tried.imag >= 0)]:
        for side, A, B in (("inputs", G.A, G.B2), ("outputs", G.A.T, G.C2.T)):
            B = size * B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
            if np.linalg.svd(np.hstack([A - pole * eye(len(A)), B]), compute_uv=False)[-1] <= 1e-13 * size:
                return complex(pole), side
    return None


def obstacle(task: Task) -> str | None:
    """Why no gain of the task's structure can meet the decay rate, where one of four tests shows it."""
    if task.decay and (hidden := hidden_pole(task.core, task.decay)):
        return f"a pole with the real part {hidden[0].real:.4g} is too slow, and hidden from the {hidden[1]}"
    task = balance(task).task
    core, free, n = task.core, task.free, len(task.core.A)
    A, size = core.A + task.decay * eye(n), np.linalg.norm(core.A, 2) + task.decay
    moved = (
        1e-14 * np.outer(*(np.linalg.norm(M, axis=0) for M in (core.B2, core.C2.T)))
        < np.abs(core.C2 @ core.B2).T
    )
    if not core.direct and not (moved & free).any() and np.trace(A) >= -1e-14 * size:
        return "the gains cannot change the sum of the poles, which is too far right"
    random = np.random.default_rng(0)
    loops = [core.close(free * random.standard_normal(free.shape) * scale).A for scale in (0.3, 3.0, 30.0)]
    for pole in np.r_[0.0, np.linalg.eigvals(core.A)]:
        gaps = (np.linalg.svd(M - pole * eye(n), compute_uv=False)[-1] for M in loops)
        if pole.real >= -task.decay and all(gap <= 1e-14 * size for gap in gaps):
            return "a pole that is too far right is fixed: no gain of this structure moves it"
    if free.sum() == 1 and not core.direct:
        gains = single_gains(task)
        if all(spectral_abscissa(core.close(K).A) > -task.decay + 1e-7 * size for K in gains):
            return "there is one gain, and its root locus has a pole too far right at every allowed value"
    return None


def single_gains(task: Task) -> list[Array]:
    """For one free gain, a value in each interval on which no pole crosses the line of the decay rate."""
    ((i, j),), core = np.argwhere(task.free), task.core
    A, b, c = core.A + task.decay * eye(len(core.A)), core.B2[:, [i]], core.C2[[j]]
    # A pole can cross only where g(jw) is real, so at a zero of g(s) - g(-s). Spare frequencies do no harm.
    pencil = np.block([[block_diag(A, -A), np.vstack([b, b])], [c, c, np.zeros((1, 1))]])
    zeros = eigvals(pencil, block_diag(eye(2 * len(A)), 0.0))
    crossings = [0.0]
    for w in np.unique(np.r_[0.0, np.abs(zeros[np.isfinite(zeros)].imag)]):
        try:
            g = (c @ np.linalg.solve(1j * w * eye(len(A)) - A, b)).item()
        except np.linalg.LinAlgError:
            continue
        crossings += [(1 / g).real] if abs(g) > 1e-14 else []
    limit = min(task.limit[i, j], 3 * np.abs(crossings).max() + 1)
    ends = np.unique(np.clip([-limit, *crossings, limit], -limit, limit))
    inside = ends[:-1, None] + np.diff(ends)[:, None] * np.array([1e-6, 1e-3, 0.5, 0.999, 1 - 1e-6])
    return [k * task.free for k in inside.ravel()]
