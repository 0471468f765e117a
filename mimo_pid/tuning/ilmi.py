"""Tuning by iterated LMI restriction (Boyd, Hast and Astrom, 2016).

Each iteration replaces the bounds by convex restrictions around a center and maximizes the least singular
value of G(0) Ki. Only the frequencies that bind are given to the solver, and the center runs ahead of the
last iterate while that pays. docs/lmi.md has the reasons.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import lmi
from lmi.restriction import restriction, slack

from ..errors import InputError
from ..models import Array
from .method import Budget
from .problem import Grid, Problem

_MAX_ITERATIONS = 300
_MAX_EXCHANGES = 20
_CONVERGED = 3e-5  # the relative gain of an iteration
_EXCESS = 1e-5  # by which a level may exceed one
_PROXIMAL = 1e-4  # keeps the step bounded and unique while few frequencies are imposed
_MOMENTUM = 0.9
_NEAR=0.02
_OPTIONS = {"CLARABEL": {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}}


def improve(problem: Problem, grid: Grid, start: Array, budget: Budget) -> Iterator[Array]:
    """Yield ever better gains that meet the bounds on `grid`, until they converge or the time is up."""
    x, previous, streak = start, start, 0
    imposed = _summits(grid.levels(x))
    for _ in range(_MAX_ITERATIONS):
        center = x + min(streak / (streak + 2), _MOMENTUM) * (x - previous)
        new, imposed = _step(_Restriction(grid, center), x, imposed, budget)
        gain = -np.inf if new is None else problem.objective(x) / problem.objective(new) - 1
        if new is not None and gain > 0:
            x, previous = new, x
            yield x
        if budget.expired or (gain < _CONVERGED and not streak):
            return
        streak = streak + 1 if gain >= _CONVERGED else 0


def _step(around: _Restriction, x: Array, imposed: Array, budget: Budget) -> tuple[Array | None, Array]:
    """The next gains, if any, and the bounds (rows) and frequencies (columns) to impose next time."""
    if not around.reaches(x):
        return None, imposed
    for _ in range(_MAX_EXCHANGES):
        new = around.solve(imposed, budget)
        if new is None:
            break
        room, levels = around.slack(new), around.grid.levels(new)
        tight = _summits(-room)
        if levels.max() <= 1 + _EXCESS and around.reaches(new):
            return new, (imposed & (room < _NEAR)) | (tight & (room<0.5))
        missing = tight & (room < 0) & ~imposed
        if not missing.any():
            break
        imposed = imposed | missing
    return None, imposed


def _summits(values: Array) -> Array:
    """Where each row has a local maximum."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    return (values > padded[:, :-2]) & (values >= padded[:, 2:])


class _Restriction:
    """The bounds and the objective, restricted around the gains `center`."""

    def __init__(self, grid: Grid, center: Array) -> None:
        self.grid, self.center = grid, center
        self.S = np.linalg.inv(grid.Z(center))
        self.term, self.row, self.column = np.nonzero(grid.problem.free)
        reach = np.linalg.norm(grid.G, axis=1)[:, self.row] + 1 / grid.problem.limits.get("mq", np.inf)
        effect = reach * np.abs(grid.basis[:, self.term]) * np.linalg.norm(self.S, axis=2)[:, self.column]
        self.unit = 1 / np.maximum(effect.max(axis=0), 1e-9)

    def W(self, x: Array) -> Array:
        return self.grid.Z(x) @ self.S

    def V(self, x: Array) -> list[Array]:
        K = self.grid.K(x)
        return [(bound.Y0 + bound.Y1 @ K) @ self.S for bound in self.grid.bounds]

    def slack(self, x: Array) -> Array:
        W = self.W(x)
        return np.array([slack(W, V) for V in self.V(x)])

    def reaches(self, x: Array) -> bool:
        """Whether W + W* is well above 0. Between two such gains Z is never singular, so stability is kept."""
        W = self.W(x)
        return bool(slack(W, 0 * W).min() > -0.5)

    def solve(self, imposed: Array, budget: Budget) -> Array | None:
        import cvxpy as cp

        grid, problem = self.grid, self.grid.problem
        step, t = cp.Variable(problem.size), cp.Variable(1)
        inverse = np.linalg.inv(problem.G0 @ problem.gains(self.center)[1])
        dW = self._slopes(problem.G0[None], np.array([[0.0, 1.0, 0.0]]), inverse[None])
        V = inverse / np.linalg.norm(inverse, 2)
        dW = np.concatenate([dW, [[-V.T @ V / 2]]], axis=1)
        constraints = [restriction(dW, 0 * V[None], 0 * dW, cp.hstack([step, t]))]
        for bound, V0, at in zip(grid.bounds, self.V(self.center), imposed, strict=True):
            if at.any():
                dW, dV = (self._slopes(left[at], grid.basis[at], self.S[at]) for left in (grid.G, bound.Y1))
                constraints.append(restriction(dW, V0[at], dV, step))
        cost = _PROXIMAL * cp.sum_squares(step) - t[0]
        solution = lmi.solve(cp.Problem(cp.Minimize(cost), constraints), time_limit=budget.remaining, options=_OPTIONS)
        return self.center + self.unit * solution[step] if solution.ok else None

    def _slopes(self, left: Array, basis: Array, right: Array) -> Array:
        """The derivatives of left·K·right, of shape (frequencies, gains, rows, columns)."""
        columns = left.swapaxes(1, 2)[:, self.row] * (basis[:, self.term] * self.unit)[:, :, None]
        return columns[..., None] * right[:, self.column, None, :]
