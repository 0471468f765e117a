"""The default method: Newton steps along the central path of a log-determinant barrier."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from ..models import Array
from .frequencies import halved, missed_peaks, scan_grid, winds_differently
from .merit import Derivatives, Merit, Point
from .method import Budget
from .problem import Grid, Problem
from .starts import turned

# The barrier's weight times the number of outputs. A heavy barrier smooths local optima away, a light one
# keeps a start in its own basin.
_SMOOTH, _LOCAL, _FINE = (0.1, 1e-2, 2e-3), (1e-2, 2e-3), (2e-3, 4e-4, 8e-5, 1.6e-5)
_PENALTIES = (10.0, 1000.0)
_MAX_STEPS = 50  # for one weight
_MAX_REFINEMENTS = 12


def explore(grid: Grid, starts: Sequence[Array], budget: Budget) -> Iterator[tuple[Array, Grid]]:
    """Follow several starts part of the way. Yields ever better gains, with the grid that they needed."""
    scan, others, seen = scan_grid(grid), list(starts[1:]), []
    for point, refined in central_path(grid, scan, starts[0], _SMOOTH, budget):
        seen.append(point)
        yield point.x, refined
    best = seen[-1] if seen else None
    if best is not None and not grid.problem.unlimited(best.x):
        others += turned(grid.problem, starts[0], best.x)
    for start in others:
        for point, refined in central_path(grid, scan, start, _LOCAL, budget):
            if any(_alike(point, other) for other in seen):
                break
            if best is None or _cost(point) < _cost(best):
                best = point
                yield point.x, refined
            seen.append(point)


def improve(problem: Problem, grid: Grid, start: Array, budget: Budget) -> Iterator[Array]:
    """Yield the end of the central path, from a stabilizing `start` that is near it."""
    for point, _ in central_path(grid, scan_grid(grid), start, _FINE, budget):
        yield point.x


def central_path(
    grid: Grid, scan: Grid, start: Array, weights: Sequence[float], budget: Budget
) -> Iterator[tuple[Point, Grid]]:
    """The minimum of the merit for each weight, on a grid that takes in the peaks that `scan` reveals."""
    problem, merit, penalty = grid.problem, Merit(grid), _PENALTIES[0]
    x, previous, stage, refinements = start, weights[0], 0, 0
    while stage < len(weights) and not budget.expired and not problem.unlimited(x):
        weight = weights[stage]
        point = _center(merit, x, previous / len(problem.G0), weight / len(problem.G0), penalty, budget)
        x, previous = point.x, weight
        if point.c < 1 and penalty < _PENALTIES[1] and not budget.expired:
            penalty *= 10
            continue
        if weight <= _SMOOTH[-1] and not budget.expired:  # a heavier barrier keeps clear of the bounds
            missed, level = missed_peaks(merit.grid, scan, x)
            if winds_differently(scan, start, x):
                # A pole crossed the axis between two frequencies, so go back with a finer grid.
                refinements += _MAX_REFINEMENTS // 2
                if refinements > _MAX_REFINEMENTS:
                    return
                merit = Merit(halved(merit.grid).including(missed))
                x, previous, stage = start, weights[0], 0
                continue
            if len(missed) and refinements < _MAX_REFINEMENTS:
                merit = Merit(merit.grid.including(missed))
                if level * point.c - 1 > (3e-4 * len(problem.G0) if weight == _FINE[-1] else 0.02):
                    refinements += 1
                    continue
        stage += 1
        yield point, merit.grid


def _alike(point: Point, other: Point) -> bool:
    """Whether two paths have joined."""
    close = np.linalg.norm(point.X - other.X) < 0.05 * np.linalg.norm(point.X)
    return bool(close and abs(point.value - other.value) < 1e-3)


def _cost(point: Point) -> tuple[float, float]:
    return -round(point.c, 2), float(np.linalg.norm(point.X, 2))


def _center(merit: Merit, x: Array, previous: float, mu: float, penalty: float, budget: Budget) -> Point:
    """Minimize the merit for the weight `mu`, from near the minimum for the weight `previous`."""
    point = merit.at(x, mu, penalty)
    if previous != mu:
        # The Hessian for the previous weight gives the tangent of the path; the new one would overshoot.
        step = _newton(merit.derivatives(merit.at(x, previous, penalty), previous, mu / previous))
        point = _search(merit, point, step, 0.0, 1.0, mu, penalty)[0]
    length = 1.0
    for _ in range(_MAX_STEPS):
        if budget.expired or merit.problem.unlimited(point.x):
            break
        here = merit.derivatives(point, mu)
        step = _newton(here)
        decrease = -here.gradient @ step
        if decrease < 0.1 * mu:
            break
        point, length = _search(merit, point, step, decrease, min(1.0, 4 * length), mu, penalty)
        if not length or (length == 1 and decrease < mu):
            break
    return point


def _search(
    merit: Merit, point: Point, step: Array, decrease: float, length: float, mu: float, penalty: float
) -> tuple[Point, float]:
    """Halve the step until the merit falls enough. The length is 0 if it never does."""
    for _ in range(30):
        trial = merit.after(point, length * step, mu, penalty)
        if trial is not None and trial.value <= point.value - 0.1 * length * decrease:
            return trial, length
        length /= 2
    return point, 0.0


def _newton(here: Derivatives) -> Array:
    """Newton's step, with negative curvature turned positive."""
    scale = 1 / np.sqrt(np.maximum(np.diag(here.metric), 1e-200))
    both = np.outer(scale, scale)
    with suppress(np.linalg.LinAlgError):
        factor = cho_factor((here.hessian + 1e-6 * here.metric) * both, check_finite=False)
        return -scale * cho_solve(factor, scale * here.gradient, check_finite=False)
    metric = here.metric * both + 1e-11 * np.eye(len(scale))
    values, vectors = eigh(here.hessian * both, metric, check_finite=False)
    return -scale * (vectors @ (vectors.T @ (scale * here.gradient) / np.maximum(np.abs(values), 1e-6)))
