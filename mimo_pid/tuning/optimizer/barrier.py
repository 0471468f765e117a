"""The default method: Newton steps along the central path of a log-determinant barrier.

Gains that meet every bound can still be unstable. So a step must keep I + GK nonsingular along its whole
length, the grid is refined wherever det S turns fast, and a path whose Nyquist winding has changed is
dropped. One start is followed under a heavy barrier, then the turned ones, and the best is finished.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import eigh

from lmi import Deadline

from ...models import Array
from ..problem import BoundGrid, LinearProblem
from .adversary import UNSTABLE
from .frequencies import halved, missed_peaks, near_poles, pruned, scan_grid, winds_differently
from .merit import Derivatives, Merit, MeritPoint
from .method import Iterates
from .starts import turned

# The barrier's weight times the number of outputs. A heavy barrier smooths local optima away, a light one
# keeps a start in its own basin.
_SMOOTH, _LOCAL, _FINE = (0.1, 1e-2, 2e-3), (1e-2, 2e-3), (2e-3, 4e-4, 8e-5, 1.6e-5)
_PENALTIES = (10.0, 1000.0)  # a start begins with the first; the end of a path keeps to the second
_MAX_STEPS = 200  # for one weight
_MAX_REFINEMENTS = 12
_MAX_FREQUENCIES = 400  # beyond which only peaks are added
_LEAST_DAMPING = 1e-3
_NEGLIGIBLE = 5e-6  # a step's gain in the logarithm of the objective


def explore(
    grid: BoundGrid, starts: Sequence[Array], deadline: Deadline, warm: bool = False
) -> Iterator[tuple[Array, BoundGrid]]:
    """Follow several starts part of the way. Yields ever better gains, with the grid that they needed.

    A `warm` start is near an optimum already, and is kept in its basin.
    """
    scan, runs, best = scan_grid(grid), list(starts), None
    seen: list[MeritPoint] = []
    for count, start in enumerate(runs):
        weights = _LOCAL if count or warm else _SMOOTH
        for stage, (point, refined) in enumerate(central_path(grid, scan, start, weights, deadline, best), 1):
            if count and any(_alike(point, other) for other in seen):
                break
            seen.append(point)
            # Only the end of a path has been scanned, so only that may win.
            if stage == len(weights) and (best is None or _cost(point) < _cost(best)):
                best = point
            if best is None or best is point:
                yield point.x, refined
        if not (count or warm) and best is not None and not grid.problem.unlimited(best.x):
            others = turned(grid.problem, start, best.x)
            runs += others[:1] if grid.problem.families else others


def improve(problem: LinearProblem, grid: BoundGrid, start: Array, deadline: Deadline) -> Iterates:
    """Yield the end of the central path, from a stabilizing `start` that is near it."""
    # Beyond two outputs the last weight would double the time, for about 0.1 % of the objective.
    weights = _FINE if problem.outputs <= 2 else _FINE[:-1]
    stages = 0
    for point, _ in central_path(grid, scan_grid(grid), start, weights, deadline):
        stages += 1
        yield point.x
    return stages == len(weights)


def central_path(
    grid: BoundGrid,
    scan: BoundGrid,
    start: Array,
    weights: Sequence[float],
    deadline: Deadline,
    rival: MeritPoint | None = None,
) -> Iterator[tuple[MeritPoint, BoundGrid]]:
    """The minimum of the merit for each weight, on a grid that takes in the peaks that `scan` reveals.

    The path is given up once it is clear that it will not beat `rival`.
    """
    problem, merit, outputs = grid.problem, Merit(grid, start), grid.problem.outputs
    penalty, most = _PENALTIES[weights[-1] < _SMOOTH[-1]], _MAX_REFINEMENTS * (4 if problem.families else 1)
    x, previous, stage, refinements = start, weights[0], 0, 0
    earlier = [start]
    while stage < len(weights) and not deadline.expired and not problem.unlimited(x):
        weight = weights[stage]
        point, merit = _center(merit, x, previous / outputs, weight / outputs, penalty, deadline)
        x, previous = point.x, weight
        outside = point.c < 1 or (problem.clipped(x) != x).any()
        if outside and penalty < _PENALTIES[1] and not deadline.expired and not _too_slow(merit, point):
            penalty *= 10
            continue
        # A heavier barrier keeps clear of the bounds, though only on the plants that it knows.
        if (weight <= _SMOOTH[-1] or problem.families) and not deadline.expired:
            if rival is not None and weight <= _SMOOTH[-1] and _cost(point) >= _cost(rival):
                return
            missed, level = missed_peaks(merit.grid, scan, x)
            if winds_differently(scan, start, x):
                # A pole crossed the axis between two frequencies, so go back with a finer grid.
                refinements += most // 2 + 1
                if refinements > most:
                    return
                merit = Merit(halved(grid).joined(missed), start)
                x, previous, stage, earlier = start, weights[0], 0, [start]
                continue
            if len(missed) and refinements < most:
                finer = (
                    pruned(merit.grid.joined(missed), x) if problem.families else merit.grid.joined(missed)
                )
                final = weight == weights[-1] < _SMOOTH[-1]
                if level >= UNSTABLE:
                    x, refinements = earlier[-1], refinements + 4
                elif level > 1 and point.c == 1:
                    x = _inside(finer, x, earlier, level - 1)
                merit = Merit(finer, x)
                if level * point.c - 1 > (3e-4 * outputs if final else 0.02):
                    refinements += 1
                    continue
        stage += 1
        earlier.append(x)
        yield point, merit.grid


def _inside(grid: BoundGrid, x: Array, earlier: list[Array], room: float) -> Array:
    """Gains between `x` and earlier ones with some room in the bounds, or else `x`.

    From there the barrier recovers in a few steps; from outside, the penalty creeps along the bounds.
    """
    blends = (x + share * (y - x) for y in earlier[:-4:-1] for share in (0.2, 0.5, 1.0))
    return next((y for y in blends if grid.levels(y).max() < 1 - min(room / 10, 1e-5)), x)


def _too_slow(merit: Merit, point: MeritPoint) -> bool:
    """Whether the penalty is buying lower peaks with a loop that is slower than the lowest frequency."""
    return point.c < 1 and point.t < merit.grid.w[0]


def _alike(point: MeritPoint, other: MeritPoint) -> bool:
    """Whether two paths have joined."""
    close = np.linalg.norm(point.X - other.X) < 0.05 * np.linalg.norm(point.X)
    return bool(close and abs(point.t / other.t - 1) < 2e-3)


def _cost(point: MeritPoint) -> tuple[float, float]:
    return -round(point.c, 2), point.objective


def _center(
    merit: Merit, x: Array, previous: float, mu: float, penalty: float, deadline: Deadline
) -> tuple[MeritPoint, Merit]:
    """Minimize the merit for the weight `mu`, from near the minimum for the weight `previous`."""
    point, damping = merit.at(x, mu, penalty), 0.0
    if previous != mu:
        # The Hessian for the previous weight gives the tangent of the path; the new one would overshoot.
        tangent = merit.derivatives(merit.at(x, previous, penalty), previous, penalty, mu / previous)
        point = _step(merit, point, tangent, 0.0, mu, penalty, 0.3 * mu / previous)[0]
    for _ in range(_MAX_STEPS):
        if deadline.expired or merit.problem.unlimited(point.x) or _too_slow(merit, point):
            break
        grid, (gaps, cases) = merit.grid, near_poles(merit.grid, point.S)
        if grid.neighbors.sum() < _MAX_FREQUENCIES * len(merit.problem.cases):
            grid = grid.including(gaps, cases)
        if grid is not merit.grid or "disk" in merit.problem.limits:  # whose scalings follow the gains
            merit = Merit(grid, point.x)
            point = merit.at(point.x, mu, penalty)
        before = point.value
        point, damping = _step(
            merit, point, merit.derivatives(point, mu, penalty), damping / 4, mu, penalty, 0.4
        )
        if before - point.value < (0.3 if damping < _LEAST_DAMPING else 0.1) * mu + _NEGLIGIBLE:
            break
    return point, merit


def _step(
    merit: Merit, point: MeritPoint, here: Derivatives, damping: float, mu: float, penalty: float, keep: float
) -> tuple[MeritPoint, float]:
    """A Newton step, damped until the merit falls enough, and the damping that it took."""
    scale = 1 / np.sqrt(np.maximum(np.diag(here.metric), 1e-200))
    hessian, metric = (matrix * np.outer(scale, scale) for matrix in (here.hessian, here.metric))
    values, vectors = eigh(hessian, metric + 1e-11 * np.eye(len(scale)), check_finite=False)
    slopes = vectors.T @ (scale * here.gradient)
    while damping < 1e9:
        # Negative curvature counts as positive, so that it shortens the step in its own direction alone.
        step = -scale * (vectors @ (slopes / (np.abs(values) + damping + 1e-6)))
        for length in (1.0, 0.5):
            trial = merit.after(point, length * step, mu, penalty, keep)
            if trial is not None and trial.value <= point.value + 0.1 * length * here.gradient @ step:
                return trial, damping if length == 1 else max(3 * damping, _LEAST_DAMPING)
        damping = max(6 * damping, _LEAST_DAMPING)
    return point, 0.0
