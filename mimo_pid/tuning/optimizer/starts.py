"""Stabilizing starts for a stable plant: slow integral action in a suitable direction.

That is Ki = ε pinv(G(0)), with ε from the small-gain theorem. Under a mask the direction comes from a
least-squares inverse, or from closing the loops one by one.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm
from scipy.optimize import linear_sum_assignment

from ...models import Array
from ..problem import LinearProblem
from ..refusals import corner_gains
from .frequencies import log_spaced, resonances


def starts(problem: LinearProblem) -> list[Array]:
    """Gain vectors to start from, the most promising first. With all of Ki free it is eps·pinv(G(0))."""
    if not problem.settles:
        return []
    rates = np.concatenate([case.plant.rates for case in problem.cases]) / problem.rate
    w = np.r_[
        log_spaced(rates.min() * 1e-7, max(rates.max(), 1) * 10, 6), resonances(problem, np.arange(-1, 2))
    ]
    changes = [(problem.response(w, k) - G0) / w[:, None, None] for k, G0 in enumerate(problem.steady)]
    corners = [
        problem.scaling.plant(G0) for _, family in problem.families for G0 in corner_gains(family)[:64]
    ]
    found: list[tuple[float, Array]] = []
    for Ki in _candidates(problem):
        loops = _loops(problem, Ki)
        if loops is None:
            continue
        eps, peaks = np.inf, [_slow_peak(loop) for loop in loops]
        for loop, peak, change in zip(loops, peaks, changes, strict=True):
            # The loop with G(0) for G is stable, with a sensitivity of at most `peak`. By the small-gain
            # theorem it stays so while eps·||(G - G(0)) Ki / s||·peak < 1.
            drift = np.linalg.norm(change @ Ki, 2, axis=(1, 2)).max()
            eps = min(eps, 0.2 / max(drift * peak, np.abs(np.linalg.eigvals(loop)).max()))
        x = np.array([0 * Ki, eps * Ki, 0 * Ki])[problem.free]
        if not any(np.allclose(x, other, rtol=0.2, atol=0) for _, other in found):
            found.append((round(max(*peaks, *(_slow_peak(G0 @ Ki) for G0 in corners), 1.0), 6), x))
    if _varies(problem):  # each start is costly here, and one that is too sensitive when slow seldom recovers
        least = min((peak for peak, _ in found), default=0.0)
        return [x for peak, x in found if peak <= max(least, problem.limits["ms"])][:1]
    return [x for _, x in sorted(found, key=lambda start: start[0])]


def _varies(problem: LinearProblem) -> bool:
    return bool(problem.families) or sum(case.intact for case in problem.cases) > 1


def _slow_peak(loop: Array) -> float:
    """The peak of (I + loop / s)^-1, which no slowing down lowers."""
    poles = np.linalg.eigvals(loop)
    if poles.real.min() <= 0:
        return np.inf
    poles = np.abs(poles)
    s = 1j * np.r_[log_spaced(poles.min() / 10, poles.max() * 10, 10), poles][:, None, None]
    return max(1 / np.linalg.svd(np.eye(len(loop)) + loop / s, compute_uv=False).min(), 1.0)


def _loops(problem: LinearProblem, Ki: Array) -> list[Array] | None:
    """G(0) Ki for the loops in automatic of each case, if slow integral action stabilizes them all."""
    loops = [
        (G0 @ Ki)[np.ix_(case.outputs, case.outputs)]
        for case, G0 in zip(problem.cases, problem.steady, strict=True)
    ]
    for loop in loops:
        poles = np.linalg.eigvals(loop)
        if poles.real.min() <= 1e-3 * np.abs(poles).min() or np.linalg.cond(loop) > 1e12:
            return None
    return loops


def _candidates(problem: LinearProblem) -> Iterator[Array]:
    """Directions for the mean model; multiloop ones too, as a full Ki may fail with a loop in manual."""
    free, intact = problem.free[1], problem.weights == 1
    G0 = problem.steady[intact].mean(axis=0)
    yield from _directions(G0, free)
    if free.all() and _varies(problem):  # inverting an ill-conditioned plant magnifies its errors
        U, values, Vt = np.linalg.svd(G0, full_matrices=False)
        yield from ((Vt.T / values**power) @ U.T for power in (0.75, 0.5, 0.25, 0.0))
    if not intact.all():
        paired = np.ones(free.shape, bool)
        for case in problem.cases:
            paired &= case.inputs[:, None] == case.outputs
        if (free & ~paired).any() and (free & paired).any(axis=0).all():
            yield from _directions(G0, free & paired)


def turned(problem: LinearProblem, start: Array, reached: Array) -> list[Array]:
    """Further starts for a full Ki, whose local optima differ in the rotation that G(0) Ki tends to.

    They are `start`, turned most of the way that ms allows: against the rotation of `reached`, and beyond
    two outputs in a few fixed directions as well.
    """
    if not (problem.settles and problem.free[1].all()) or problem.outputs == 1:
        return []
    loop = problem.G0 @ problem.gains(reached)[1]
    skews = [loop.T - loop] if np.linalg.norm(loop.T - loop) > 1e-6 * np.linalg.norm(loop) else []
    if len(loop) > 2:
        fixed = np.random.RandomState(0).standard_normal((2, *loop.shape))
        skews += [sign * (A - A.T) for A in fixed for sign in (1, -1)]
    angle, found = 0.8 * np.arccos(1 / min(problem.limits["ms"], 2.0)), []
    for skew in skews:
        U, values, Vt = np.linalg.svd(skew)
        turn = expm(angle * (U * (values > 1e-6 * values[0])) @ Vt)
        found.append((problem.gains(start) @ turn)[problem.free])
    return [x for x in found if _loops(problem, problem.gains(x)[1]) is not None]


def _directions(G0: Array, free: Array) -> Iterator[Array]:
    """Candidates for Ki. One serves if the eigenvalues of G(0) Ki lie in the right half plane."""
    inverse = np.linalg.pinv(G0)
    if free.all():
        yield inverse
        return
    if free.sum() > len(G0):
        # Column by column, the least-squares inverse within the mask.
        Ki = np.zeros(free.shape)
        for j, rows in enumerate(free.T):
            Ki[rows, j] = np.linalg.pinv(G0[:, rows])[:, j]
        yield Ki
    # One input for each output, by relative gain.
    merit = np.log(np.maximum(inverse.T * G0, 1e-9))
    _, inputs = linear_sum_assignment(np.where(free.T, np.abs(merit), 1e9))
    paired, place = G0[:, inputs], np.eye(len(free))[:, inputs] * free
    diagonal = np.diag(paired)
    if diagonal.all():
        yield place / diagonal
    for first in range(min(len(G0), 4)):
        for ratio in (0.3, 0.03):
            gains = _sequential(paired, first, ratio)
            if gains is not None and np.linalg.eigvals(paired * gains).real.min() > 0:
                yield place * gains
                break


def _sequential(G0: Array, first: int, ratio: float) -> Array | None:
    """Close the loops one by one, each `ratio` times as fast as the last, on the gain that it then sees."""
    rest, gains, k = G0.copy(), np.zeros(len(G0)), first
    for step in range(len(G0)):
        if abs(rest[k, k]) < 1e-12 * np.abs(G0).max():
            return None
        gains[k] = ratio**step / rest[k, k]
        rest = rest - np.outer(rest[:, k], rest[k]) / rest[k, k]
        dominance = np.abs(np.diag(rest)) / (np.linalg.norm(rest, axis=0) + 1e-300)
        k = int(np.argmax(np.where(gains == 0, dominance.round(6), -1)))
    return gains
