"""The frequencies at which the bounds are imposed, and the search for peaks between them."""

from __future__ import annotations

import numpy as np

from ..models import Array
from .problem import Grid, Problem

_MAX_RIPPLE = 1500  # evenly spaced frequencies that follow the dead times


def log_spaced(low: float, high: float, per_decade: float) -> Array:
    """Frequencies from `low` to `high`."""
    return np.geomspace(low, high, 2 + int(per_decade * np.log10(high / low) + 1e-6))


def resonances(problem: Problem, offsets: Array) -> Array:
    """Frequencies around each lightly damped pole, at `offsets` times its half-width."""
    poles = problem.plant.poles / problem.rate
    poles = poles[poles.imag > 3 * np.abs(poles.real)]
    w = (poles.imag[:, None] - poles.real[:, None] * offsets).ravel()
    return np.unique(w[w > 0].astype(np.float32)).astype(float)


def working_grid(problem: Problem, start: Array, density: float = 1.0) -> Grid:
    """A grid from below the slowest pole of the starting loop to above the derivative filter."""
    slowest = min(1 / problem.objective(start), 0.01)
    w = [
        log_spaced(slowest / 10, 0.02, 6 * density),
        log_spaced(0.02, 10, 20 * density)[1:],
        log_spaced(10, _top(problem), 4 * density)[1:],
        resonances(problem, np.tan(np.linspace(-1.4, 1.4, 1 + int(10 * density)))),
    ]
    return problem.grid(np.concatenate(w))


def halved(grid: Grid) -> Grid:
    """The grid with a further frequency between each two."""
    return grid.including(np.sqrt(grid.w[1:] * grid.w[:-1]))


def scan_grid(grid: Grid) -> Grid:
    """A wider and finer grid, which resolves the ripple that dead times cause."""
    problem = grid.problem
    w = [log_spaced(grid.w[0] / 100, 0.01, 12), log_spaced(0.01, 10 * _top(problem), 40)]
    if len(problem.plant.delays):
        step = 0.5 / (problem.rate * problem.plant.delays.max())
        gain = np.abs(grid.G).max(axis=(1, 2)) * min(problem.limits.get("mq", 100.0), 100.0)
        reach = min(grid.w[gain > 0.02].max(initial=1.0), 30.0)
        w.append(step * np.arange(12, np.clip(reach / step, 60, _MAX_RIPPLE)))
    return grid.including(np.concatenate([*w, resonances(problem, np.tan(np.linspace(-1.5, 1.5, 40)))]))


def missed_peaks(grid: Grid, scan: Grid, x: Array) -> tuple[Array, float]:
    """The frequencies of the peaks that `grid` underrates, and the highest level of all."""
    scan = grid.joined(scan)
    levels, u = scan.levels(x), np.log(scan.w)
    padded = np.pad(levels, ((0, 0), (1, 1)))
    bound, at = np.nonzero((levels > 0.8) & (levels > padded[:, :-2]) & (levels >= padded[:, 2:]))
    # The vertex of the parabola through each local maximum and its neighbors.
    middle = np.clip(at, 1, len(u) - 2)
    left, right = u[middle] - u[middle - 1], u[middle + 1] - u[middle]
    rise = (levels[bound, middle] - levels[bound, middle - 1]) / left
    fall = (levels[bound, middle] - levels[bound, middle + 1]) / right
    bend = np.maximum(rise + fall, 1e-12) / (left + right)
    shift = np.where(at == middle, (rise / (2 * bend) - left / 2).clip(-left, right), 0.0)
    height, w = levels[bound, at] + bend * shift**2, scan.w[at] * np.exp(shift)

    known = levels[:, np.searchsorted(scan.w, grid.w, side="right") - 1]
    after = np.searchsorted(grid.w, w)
    seen = np.maximum(*(known[bound, np.clip(after - k, 0, len(grid.w) - 1)] for k in (0, 1)))
    missed = height - seen > np.maximum(0.3 * (1 - seen), 2e-5)
    # A peak moves as the gains change, so its flanks go in with it.
    flank = np.exp(np.minimum(np.sqrt((height - seen).clip(0) / bend) / 2, (left + right) / 2))
    new = np.concatenate([w[missed], (w * flank)[missed], (w / flank)[missed]])
    return new, float(height.max(initial=levels.max()))


def near_poles(w: Array, S: Array) -> Array:
    """The middles of the intervals over which det S turns fast, as it does beside a closed-loop pole."""
    turn = np.linalg.slogdet(S.transpose(2, 0, 1))[0]
    fast = np.abs(np.angle(turn[1:] / turn[:-1])) > 0.5 + 0.1 * len(S)
    return np.sqrt(w[1:] * w[:-1])[fast & (w[:-1] < 10)]


def winds_differently(scan: Grid, x: Array, other: Array) -> bool:
    """Whether det(I + GK) circles the origin differently for two gain vectors, so that one is unstable."""
    before, after = scan.Z(x), scan.Z(other)
    phase = np.unwrap(np.angle(np.linalg.slogdet(after)[0] / np.linalg.slogdet(before)[0]))
    ends = np.angle(np.linalg.eigvals(np.linalg.solve(before[[0, -1]], after[[0, -1]]))).sum(axis=1)
    return bool(abs(phase[-1] - phase[0] - ends[1] + ends[0]) > np.pi)


def _top(problem: Problem) -> float:
    filter_corner = 1 / (problem.tf * problem.rate) if problem.tf else 0.0
    return 30 * max(10 * problem.headroom, filter_corner)
