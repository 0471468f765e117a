"""Gain ranges and delay margins of loops without dead time, by the LMIs of Wang et al., chapters 3 and 4."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

import lmi
from lmi import Deadline
from lmi.delays import delay_problem, delay_size, squared_gaps
from lmi.lyapunov import gramian
from lmi.polytope import RELAXATIONS, polytope_problem, polytope_size
from lmi.polytope_proofs import PolytopeProofs

from .balancing import balance
from .boxes import ExactProver
from .crossings import Crossing
from .family import LoopFamily, Path
from .reach import Reach
from .statespace import Realization
from .system import Array, DelaySystem

if TYPE_CHECKING:
    import cvxpy as cp

_QUICK = 8e5  # rows times unknowns, as a measure of the solver's work: a search takes a hundred solves
_FITS = 7e8  # which leaves room for the interpreter and CVXPY within 1 GB
_MAX_REDUCED = 400  # states before the reduction, which cannot be interrupted
_GALLOP = 0.08  # the first step beyond a box, as a share of its size
_LONGEST_RETREAT = 0.72  # the third such step; a longer one back lands far below the LMI's limit
_FAR_LEAP = 10.0  # a growth so large that an LMI which misses it is unlikely to come near
_QUICK_SOLVE = {"CLARABEL": {"iterative_refinement_enable": False, "chordal_decomposition_enable": False}}
_ROUGH_SOLVE = {
    "CLARABEL": _QUICK_SOLVE["CLARABEL"]
    | {
        "tol_gap_abs": 1e9,
        "tol_feas": 1e-6,
        "tol_ktratio": 1e-2,
        "tol_infeas_abs": 1e-6,
        "tol_infeas_rel": 1e-6,
    }
}
_EXACT = "Use the method 'exact', which needs no LMI."


def common_interval(loop: Realization, direction: Array) -> tuple[float, float]:
    """The exact interval of x for which a stable loop stays so under u = -x·direction·y.

    It ends where two poles sum to zero, which makes the Kronecker sum of A singular, or where the loop is not
    well posed (Wang et al., Propositions 3.5 and 3.7).

    Examples
    --------
    >>> lag = Realization(-np.eye(1), np.eye(1), np.eye(1), np.zeros((1, 1)), np.zeros(0))
    >>> common_interval(lag, np.eye(1))
    (-1.0, inf)
    """
    A, B, C, D, eye = loop.W, loop.B @ direction, loop.C, loop.D @ direction, np.eye(len(loop.W))
    if len(A) > 60:
        raise lmi.TooLarge(
            f"The Kronecker formula is for up to 60 states, and this loop has {len(A)}. {_EXACT}"
        )
    # On symmetric matrices the two halves of the Kronecker sum act alike, which halves the eigenproblem.
    X = np.linalg.solve(np.kron(A, eye) + np.kron(eye, A), np.kron(B, eye)).reshape(len(A), len(A), -1)
    M = np.kron(C, eye) @ (X + X.swapaxes(0, 1)).reshape(A.size, -1) - np.kron(D, eye)
    values = np.r_[np.linalg.eigvals(M), -np.linalg.eigvals(D)]
    size = np.abs(values)
    real = values.real[(np.abs(values.imag) <= 1e-6 * size) & (size > 1e-12 * size.max())]
    return float((1 / real[real < 0]).max(initial=-np.inf)), float((1 / real[real > 0]).min(initial=np.inf))


def _work(orders: list[int], unknowns: int) -> float:
    entries = np.array([order * (order + 1) / 2 for order in orders])
    return float(entries.sum() * unknowns + 5 * (entries**2).sum())


def _minimal(loop: Realization, into: Array, outputs: Array, scale: Array) -> tuple[Realization, float]:
    """A stable loop in a balanced basis, less the states that no gain can move, and its new unit of rate."""
    if loop.order > _MAX_REDUCED:
        raise lmi.TooLarge(
            f"The loop has {loop.order} states, and the LMIs take {_MAX_REDUCED} at most. {_EXACT}"
        )
    rate, d = float(np.exp(np.log(np.abs(np.linalg.eigvals(loop.W))).mean())), balance(loop.W)
    A, B = loop.W * np.outer(d, 1 / d) / rate, loop.B * d[:, None] / rate
    C, D = scale[:, None] * loop.C[outputs] / d, scale[:, None] * loop.D[outputs]
    R, L = (
        vectors * np.sqrt(np.abs(values))
        for values, vectors in map(np.linalg.eigh, (gramian(A, B @ into), gramian(A.T, C.T)))
    )
    U, hankel, Vt = np.linalg.svd(L.T @ R)
    kept = hankel > 1e-7 * hankel[0]
    if not kept.any():
        raise ValueError(f"The gains move no pole of this loop. {_EXACT}")
    T, inverse = R @ Vt[kept].T / np.sqrt(hankel[kept]), (L @ U[:, kept] / np.sqrt(hankel[kept])).T
    return Realization(inverse @ A @ T, inverse @ B, C @ T, D, loop.delays), rate


def _bisect(
    problem: cp.Problem, place: Any, start: float, limit: float, rtol: float, deadline: Deadline
) -> float:
    """The largest size from `start` to `limit` that is feasible, on a logarithmic scale; else 0."""
    with lmi.using(fallback=False, time_limit=deadline.remaining):
        ends = math.log(start), math.log(limit)
        search = lmi.bisect(problem, lambda x: place(math.exp(x)), *ends, rtol=0.0, atol=rtol)
    if search.status == "interrupted":
        raise KeyboardInterrupt
    if search.best is None:
        return 0.0
    return limit if search.best.point == ends[1] else math.exp(search.best.point)


def _has_unstable(vertices: Array, states: int) -> bool:
    """Whether a vertex is itself unstable, which is far quicker to see than that an LMI is infeasible."""
    x, y = slice(states), slice(states, None)
    try:
        A = vertices[:, x, x] - vertices[:, x, y] @ np.linalg.solve(vertices[:, y, y], vertices[:, y, x])
        return bool(np.linalg.eigvals(A).real.max() >= 0)
    except np.linalg.LinAlgError:  # its loop is not well posed
        return True


class PolytopeProver:
    """Proofs by the polytope LMIs. `problem` states the LMI, and `place` moves its vertices to a box.

    The exact method is far quicker than a solve, so it says which boxes to try: none beyond the true
    boundary, and first the one that nearly touches it. Only an LMI admits a box.

    Notes
    -----
    The small LMI "common" is tried before a larger one. Where the LMI falls short, bisection finds its limit,
    and then each face is pushed on with a certificate for the slab that it adds.

    Examples
    --------
    >>> from mimo_pid import System
    >>> from margins.sweep import Sweep
    >>> lag = Sweep(System([[-1]], [[1]], [[1]], [[0]]), np.eye(1))
    >>> prover = PolytopeProver(LoopFamily(lag, np.ones((1, 1, 1))))
    >>> prover.place(np.array([-1.9]), np.array([5.0]))
    >>> lmi.solve(prover.problem).ok
    True
    """

    def __init__(
        self, family: LoopFamily, relaxation: str = "auto", deadline: Deadline | None = None
    ) -> None:
        self.deadline, loop = Deadline.of(deadline), family.sweep.closed
        if not isinstance(loop, Realization) or not loop.order:
            raise ValueError(f"The loop has no states. {_EXACT}")
        self._N = family.directions[:, :, family.outputs] / family.scale
        self._direct = bool((loop.D[family.outputs] @ self._N).any())
        into = np.hstack(list(self._N * np.where(family.radii < 1e200, family.radii, 1)[:, None, None]))
        self._loop = loop = _minimal(loop, into, family.outputs, family.scale)[0]
        order, count = loop.order + (len(family.outputs) if self._direct else 0), 2 ** len(family)
        if count > 1024:
            raise lmi.TooLarge(f"This LMI would have {count} vertices, and the limit is 1024. {_EXACT}")
        if relaxation == "auto":
            centralized = (family.directions.any(axis=0).sum(axis=1) > 1).any() and not self._direct
            choices = RELAXATIONS[0 if centralized else 1 :]
            quick = (x for x in choices if _work(*polytope_size(count, order, x)) < _QUICK)
            relaxation = next(quick, choices[-1])
        lmi.require_fit(*polytope_size(count, order, relaxation), _EXACT, _FITS)

        # How near a box should come to the true boundary, and to the limit of the LMI if that is nearer.
        # With many vertices a solve is dear, so the search is coarse, and long pushes make up for it.
        self._coarse = count > 4
        self._rtol, self._gap = (2e-3, 0.1) if self._coarse else (2e-5, 1e-4)
        self.push, self.patience = (0.4, 1) if self._coarse else (0.02, 2 * len(family))
        self._fell_short = self._pieced = False
        self.relaxation, self._shape = relaxation, (count, order, order)
        self._guide = ExactProver(family, self.deadline, self._rtol / 2 if self._coarse else None)
        self._proofs = PolytopeProofs(loop.order, order, self._solve)
        if relaxation == "extended" and self._direct:
            self.problem  # noqa: B018  (which refuses it)

    @cached_property
    def problem(self) -> cp.Problem:
        """The LMI, for the box of the last call of `place`."""
        return polytope_problem(self._parameters, self._loop.order, self.relaxation)

    @cached_property
    def _parameters(self) -> list[cp.Parameter]:
        import cvxpy as cp

        return [cp.Parameter(self._shape[1:]) for _ in range(self._shape[0])]

    def place(self, low: Array, high: Array) -> None:
        """Put the vertices of `problem` at the corners of this box of changes in the gains."""
        for parameter, vertex in zip(self._parameters, self._vertices(low, high), strict=True):
            parameter.value = vertex

    def _vertices(self, low: Array, high: Array) -> Array:
        A, B, C, D = self._loop.W, self._loop.B, self._loop.C, self._loop.D
        K = np.tensordot(list(itertools.product(*zip(low, high, strict=True))), self._N, 1)
        if not self._direct:
            return np.asarray(A - B @ K @ C)
        fixed = np.block([[A, 0 * C.T], [C, -np.eye(len(C))]])
        return np.asarray(fixed - np.vstack([B, D]) @ K @ np.eye(len(C), len(fixed), len(A)))

    def reach(self, path: Path, limit: float, start: float) -> Reach:
        if self._pieced and self._coarse:  # no one LMI covers the slabs
            return Reach(start)
        true = self._guide.reach(path, limit, start)
        top = limit if true.size >= limit else min(true.size, true.upper * (1 - self._rtol / 2))
        if top <= start * (1 + self._rtol):
            return Reach(start, true.crossing)
        # Once the LMI has fallen short of the boundary, the next limit is likely to be near the last.
        trial = min(top, start * (1 + _GALLOP)) if self._fell_short else top
        good, bad, step = start, math.inf, _GALLOP
        if 0 < start < trial / _FAR_LEAP:
            step = _LONGEST_RETREAT
        while good < top and bad > good * (1 + self._gap) and bad > 1e-6 * top and not self.deadline.expired:
            if self._proves(*path(trial)):
                good = trial
            else:
                bad, self._fell_short = trial, True
            step *= 3
            if bad == math.inf:
                trial = min(top, good * (1 + step))
            elif good:  # the LMI's limit is seldom far inside, so step back before bisecting
                trial = max(bad / (1 + min(step, _LONGEST_RETREAT)), math.sqrt(good * bad))
            else:
                trial = bad / (1 + step)
        return Reach(good, true.crossing)

    def whole(self, path: Path) -> Reach:
        return Reach(1.0 if self._proves(*path(1.0)) else 0.0)

    def holds(self, path: Path, limit: float, start: float) -> bool:
        """One face moves, so only the slab that it adds needs a certificate."""
        (old_low, old_high), (low, high) = path(start), path(limit)
        slab = np.where(high > old_high, old_high, low), np.where(low < old_low, old_low, high)
        proved = self._proves(*slab)
        self._pieced |= proved
        return proved

    def crossing(self, path: Path, limit: float, start: float, near: Crossing | None) -> Crossing | None:
        return self._guide.crossing(path, limit, start, near)

    def _proves(self, low: Array, high: Array) -> bool:
        vertices = self._vertices(low, high)
        if _has_unstable(vertices, self._loop.order):
            return False
        if self.relaxation == "quadratic":
            return self._proofs.quadratic(vertices)
        # A solution of the small LMI "common" solves the larger ones too.
        if self._proofs.common(vertices):
            return True
        if self.relaxation == "common":
            return False
        self.place(low, high)
        return self._solve(self.problem).ok

    def _solve(self, problem: cp.Problem) -> lmi.Solution:
        """Any point that passes the recheck is a proof, so the solver first stops at a rough one."""
        for options in (_ROUGH_SOLVE, _QUICK_SOLVE):
            solution = lmi.solve(problem, fallback=False, time_limit=self.deadline.remaining, options=options)
            if solution.ok or solution.attempts[0].claim != "optimal":
                break
        return solution


@dataclass(frozen=True, eq=False)
class DelayRanges:
    """All loops may take extra delays up to `common_delay`, or else each up to its entry of `delays`.

    Times `crossover`, the lowest frequency at which the loop gain can be one, these give the lags `phases`.
    """

    common_delay: float
    delays: Array
    crossover: float
    phases: Array


class DelayProver:
    """Proofs by Corollary 4.1 for a loop gain. `place` moves `problem` to a box of delays.

    Examples
    --------
    >>> from mimo_pid import System
    >>> prover = DelayProver(System([[0]], [[1]], [[1]], [[0]]))
    >>> prover.place(np.zeros(1), np.array([1.4]))
    >>> lmi.solve(prover.problem).ok
    True
    """

    def __init__(self, loop: DelaySystem, deadline: Deadline | None = None) -> None:
        self.deadline, self._open, m = Deadline.of(deadline), Realization.of(loop), len(loop.D)
        if loop.D.any() or not len(loop.A):
            raise ValueError(
                f"The delay LMIs need a loop gain that rolls off, and this one does not. {_EXACT}"
            )
        closed = self._open.closed(np.eye(m))
        if np.linalg.eigvals(closed.W).real.max() >= 0:
            raise ValueError(f"The loop is not stable once its dead times are approximated. {_EXACT}")
        scale = balance(np.abs(closed.tangent(np.abs(np.linalg.eigvals(closed.W)))[0]).max(axis=0))
        T, self._rate = _minimal(closed, np.diag(1 / scale), np.arange(m), scale)
        lmi.require_fit(*delay_size(T.order, m), _EXACT, _FITS)

        import cvxpy as cp

        self._cuts = 14 if m > 1 and (m + 1) * T.order <= 24 else 0
        delayed = [-np.outer(T.B[:, k], T.C[k]) / scale[k] for k in range(m)]
        self._gaps = cp.Parameter(m * (m + 1) // 2, nonneg=True)
        self.problem = delay_problem(T.W - sum(delayed), delayed, self._gaps)

    def place(self, low: Array, high: Array) -> None:
        """Let each loop take any delay from its entry of `low` to that of `high`."""
        self._gaps.value = squared_gaps(low * self._rate, high * self._rate)

    def largest(self, held: Array, moving: Array, limit: float) -> float:
        """The largest delay up to `limit` of the loops `moving`, while the others keep the ranges `held`.

        The corollary pays for the largest gap between two delays. So the box is cut into pieces with a
        certificate each, the weakest first, until it does nearly as well as its far corner alone.
        """

        def size(low: Array, high: Array, start: float, limit: float) -> float:
            def place(t: float) -> None:
                ends = np.where(moving, t, held)
                self.place(low * ends, high * ends)

            return _bisect(self.problem, place, start, limit, 1e-4 if self._cuts else 2e-3, self.deadline)

        start, whole = float(held[moving].min()), (np.zeros(len(held)), np.ones(len(held)))
        first = start or 1e-3 * limit
        if self._cuts and limit:
            limit = size(whole[1], whole[1], first, limit)
        reached = size(*whole, max(first, limit / 2), limit) or size(*whole, first, limit) if limit else 0.0
        pieces: list[tuple[float, Array, Array]] = [(reached, *whole)]
        for _ in range(self._cuts):
            pieces.sort(key=lambda piece: piece[0])
            reached, low, high = pieces[0]
            if reached >= limit * (1 - 2e-4) or self.deadline.expired:
                break
            step = (high - low) / 2 * (np.arange(len(held)) == (high - low).argmax())
            halves = (low, high - step), (low + step, high)
            pieces[:1] = [(max(reached, size(a, b, reached or first, limit)), a, b) for a, b in halves]
        return max(start, min(piece[0] for piece in pieces))

    def ranges(self, common_limit: float, limits: Array) -> DelayRanges:
        """The common range, then each loop's in turn (Algorithm 4.1), and the lags (Algorithm 4.2)."""
        loops, most = np.arange(len(limits)), 1e3 / self._rate
        common = self.largest(0.0 * loops, loops >= 0, min(common_limit, most))
        delays = np.full(len(loops), common)
        for k in loops[np.minimum(limits, most) > common] if common else ():
            delays[k] = self.largest(delays, loops == k, min(limits[k], most))
        w = lowest_crossover(self._open)
        return DelayRanges(common, delays, w, np.minimum(w * delays, np.pi) if common else delays)


def lowest_crossover(loop: Realization) -> float:
    """The lowest frequency at which a strictly proper loop gain has singular values on both sides of one."""
    A, B, C = loop.W, loop.B, loop.C
    values = np.linalg.eigvals(np.block([[A, -B @ B.T], [C.T @ C, -A.T]]))
    crossings = values.imag[(np.abs(values.real) < 1e-7 * np.abs(values)) & (values.imag > 0)]
    if not len(crossings):
        return math.inf
    sizes = np.linalg.svd(loop.tangent(np.array([crossings.min() / 2]))[0][0], compute_uv=False)
    return 0.0 if sizes[-1] <= 1 <= sizes[0] else float(crossings.min())
