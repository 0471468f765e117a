"""Tuning by iterated LMIs: the problem of Boyd, Hast and Åström (2016), with Newton steps.

Each iteration solves one LMI for the step that most raises the least singular value of G(0) Ki. It holds only
the frequencies and directions that are nearly active, and the curvature that the last dual point shows. A
damping term is the trust region.

The damping falls while the steps pay, and rises when they do not. An iterate may exceed a bound by up to 10
%, which the next step repairs. A step is halved until Z inv(Z0) has a positive definite Hermitian part, so
that on the grid no pole crosses the axis. Peaks between the frequencies join the grid as they start to
matter.

The first start is the slow integral controller, doubled while it keeps well within the bounds. A second start
turns G(0) Ki the other way, since the local optima differ in that rotation, and is followed for as long as it
may win. If the solver stalls, the status is "feasible".
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import eigh

import lmi
from lmi import Deadline
from lmi.active import ActiveBlocks
from lmi.restriction import slack

from ...errors import InputError
from ...models import Array
from ..problem import BoundGrid, LinearProblem
from .frequencies import missed_peaks, scan_grid
from .method import Iterates

_MAX_ITERATIONS = 400
_MAX_GAINS = 250  # the solver's work grows as their square, times the number of active directions
_CONVERGED = 2e-5  # the relative gain that a step promises
_ROOM = 8e-5  # that a step aims to leave below each bound, which covers the peaks between the frequencies
_OFF_GRID = 3e-5  # by which such a peak may exceed those on the grid
_REPAIRABLE = 0.1  # the excess from which the next step still finds its way back
_SHOWN = 0.03  # the excess up to which an iterate is worth keeping, should the time run out
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.3, 1e-4, 1e5
_WIDEST, _NARROWEST = 0.3, 0.02  # how far below one a singular value still counts as active
_BINDING = 1e-4  # the multiplier from which a point stays imposed
_PEAKS = 3  # imposed at a time, for each bound and output
_PATIENCE, _CREEPING = 4, 2e-4  # so many steps in a row that gain less than this together are the end
_CONCAVE = 0.3  # the share of a negative curvature that is kept, with its sign turned
_OPTIONS = {"CLARABEL": {"tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7, "tol_feas": 1e-7}}


@dataclass(frozen=True, eq=False)
class _NewtonStep:
    """The `change` of the gains, the relative `gain` that it promises, and what the dual point says.

    `price` is the gain that a unit of excess in the levels would buy, and `binding` marks the bounds (rows)
    and points (columns) that have a share in it.
    """

    change: Array
    gain: float
    hessian: Array
    price: float
    binding: Array


def improve(problem: LinearProblem, grid: BoundGrid, start: Array, deadline: Deadline) -> Iterates:
    """Yield gains until they converge or the time is up. Those on the way may exceed a bound by a little."""
    _check_form(problem, grid, start)
    _check_size(problem)
    x, scan, damping, margin = _amplified(grid, start), scan_grid(grid), _FIRST_DAMPING, _WIDEST
    hessian, price, kept = np.zeros((problem.size,) * 2), 1.0, np.zeros(grid.levels(x).shape, bool)
    passed = [(problem.objective(x), grid.levels(x).max())]
    for _ in range(_MAX_ITERATIONS):
        if deadline.expired or problem.unlimited(x) or damping > _MOST_DAMPING:
            return False
        around = _Linearization(grid, x)
        step = around.step(hessian, damping, margin, kept, price, deadline)
        if step is None:
            damping *= 100
            continue
        share = around.trusted_share(step.change)
        new = problem.clipped(x + share * step.change)
        hessian, price = step.hessian, step.price
        levels = grid.levels(problem.clipped(x + step.change))
        kept = step.binding | _peaks(problem, levels, 1.0)
        x, level = new, (levels if share == 1 else grid.levels(new)).max()
        missed, highest = missed_peaks(grid, scan, x)
        if len(missed) and highest > level + np.clip(0.3 * step.gain, _OFF_GRID, _SHOWN):
            finer = grid.joined(missed)
            grid, kept = finer, np.array([np.isin(finer.order, grid.order[row]) for row in kept])
            level = grid.levels(x).max()
        passed.append((problem.objective(x), level))
        if level < 1 + _SHOWN:
            yield x
        recent = [objective for objective, _ in passed[-1 - _PATIENCE :]]
        creeping = len(recent) > _PATIENCE and max(recent) < (1 + _CREEPING) * min(recent)
        if (creeping or abs(step.gain) < _CONVERGED) and level < 1 - _OFF_GRID:
            return True
        damping = max(damping * _damping_factor(passed, price, share), _LEAST_DAMPING)
        margin = np.clip(2 * around.reach(share * step.change), _NARROWEST, _WIDEST)
    return False


def _amplified(grid: BoundGrid, x: Array) -> Array:
    """The gains, doubled for as long as they keep well within the bounds: a start may be very slow."""
    problem, allowed = grid.problem, (1 + grid.levels(x).max()) / 2
    while not problem.unlimited(x) and (problem.clipped(2 * x) == 2 * x).all():
        if not (
            grid.levels(2 * x).max() < allowed < 1 and _keeps_poles(grid.Z(2 * x) @ np.linalg.inv(grid.Z(x)))
        ):
            break
        x = 2 * x
    return x


def _keeps_poles(W: Array) -> bool:
    """Whether W + W* > I/2. Then Z is nowhere singular on the way, so no pole crosses the axis."""
    return bool(slack(W, np.zeros_like(W)).min() > -0.5)


def _damping_factor(passed: list[tuple[float, float]], price: float, share: float) -> float:
    """Less damping after a whole step to the best point so far, and more after two steps without one."""
    objectives, levels = np.array(passed[-6:]).T
    merits = np.log(objectives) + price * np.maximum(levels - 1, 0)
    age = len(merits) - 1 - int(merits.argmin())
    if share < 1:
        return 1.5 / share
    return (0.4, 1.0, 3.0)[min(age, 2)]


def _check_form(problem: LinearProblem, grid: BoundGrid, x: Array) -> None:
    """Refuse what is not Z*Z >= Y*Y for an affine Y."""
    words = {
        "coupling": "a limit on coupling",
        "disk": "a disk margin",
        "failure_ms": "integrity of a coupled PID",
    }
    unfit = [words[bound.name] for bound in grid.bounds(x) if bound.right is not None]
    if problem.goal != "setpoint":
        unfit.append(f"the goal '{problem.goal}'")
    if unfit:
        raise InputError(
            f"The method 'ilmi' cannot serve {unfit[0]}: it restricts only bounds of the form Z*Z >= Y*Y, "
            "for the goal 'setpoint'. Use the method 'auto'."
        )


def _check_size(problem: LinearProblem) -> None:
    """Refuse a problem whose LMIs would take minutes each."""
    if problem.size > _MAX_GAINS:
        p, m = problem.plant.shape
        raise InputError(
            f"This {p}x{m} design has {problem.size} free gains, and the LMIs of the method 'ilmi' take "
            f"{_MAX_GAINS} at most. Use the method 'auto'."
        )


def _peaks(problem: LinearProblem, levels: Array, above: float) -> Array:
    """The highest local maxima of each row above a level. Dead time makes many that say the same."""
    padded = np.pad(levels, ((0, 0), (1, 1)))
    maxima = (levels > padded[:, :-2]) & (levels >= padded[:, 2:]) & (levels > above)
    rank = np.where(maxima, -levels, np.inf).argsort(axis=1).argsort(axis=1)
    return maxima & (rank < _PEAKS * problem.outputs * (1 + len(problem.families)) + len(problem.cases) - 1)


class _Linearization:
    """The bounds and the objective around the gains `center`, in the letters of `lmi.active`."""

    def __init__(self, grid: BoundGrid, center: Array) -> None:
        self.grid, self.center, self.S = grid, center, np.linalg.inv(grid.Z(center))
        # With rows of zeros added, all bounds have one shape, and CVXPY gets few and large constraints.
        bounds, rows = grid.bounds(center), max(grid.G.shape[1:])
        Y0, self.Y1 = (
            np.array([np.pad(Y, ((0, 0), (0, rows - Y.shape[1]), (0, 0))) for Y in each])
            for each in ([bound.Y0 for bound in bounds], [bound.Y1 for bound in bounds])
        )
        self.V = (Y0 + self.Y1 @ grid.K(center)) @ self.S
        self.sizes = np.linalg.svd(self.V, compute_uv=False)
        self.term, self.row, self.column = np.nonzero(grid.problem.free)
        self.metric = self._metric()

    def _metric(self) -> Array:
        """x'Mx is the mean square of the change in W and in KS, for each term where it acts most."""
        grid = self.grid
        left = grid.G.conj().swapaxes(1, 2) @ grid.G
        left += np.eye(left.shape[-1]) / grid.problem.limits.get("mq", np.inf) ** 2
        right = self.S.conj() @ self.S.swapaxes(1, 2)
        metric = np.zeros((len(self.term),) * 2)
        for term in np.unique(self.term):
            own = np.flatnonzero(self.term == term)
            effect = np.abs(grid.basis[:, term]) ** 2 * np.einsum("nii,njj->n", left, right).real
            at = np.flatnonzero(effect > 0.01 * effect.max())
            rows, columns = (
                np.ix_(at, self.row[own], self.row[own]),
                np.ix_(at, self.column[own], self.column[own]),
            )
            block = np.tensordot(
                np.abs(grid.basis[at, term]) ** 2 * effect[at], (left[rows] * right[columns]).real, 1
            )
            block /= effect[at].sum()
            metric[np.ix_(own, own)] = block + 1e-6 * np.diag(np.diag(block)) + 1e-18 * np.eye(len(own))
        return metric

    def reach(self, change: Array) -> float:
        """About how far a change of the gains moves the levels."""
        return float(np.sqrt(change @ self.metric @ change / self.grid.problem.outputs))

    def trusted_share(self, change: Array) -> float:
        """The share of a step, halved as needed, that keeps the loop stable and the excess repairable."""
        allowed = max(1 + _REPAIRABLE, self.sizes.max())
        for share in 0.5 ** np.arange(20):
            x = self.grid.problem.clipped(self.center + share * change)
            if self.grid.levels(x).max() <= allowed and _keeps_poles(self.grid.Z(x) @ self.S):
                break
        return float(share)

    def step(
        self, hessian: Array, damping: float, margin: float, kept: Array, price: float, deadline: Deadline
    ) -> _NewtonStep | None:
        """The best step under the bounds within `margin` of one and those `kept`; None if the solve fails."""
        problem = self.grid.problem
        # In the unknowns of the solver, the damped Hessian is diagonal and the metric is the identity.
        curvatures, basis = eigh(hessian, self.metric)
        step, excess, gain = cp.Variable(problem.size), cp.Variable(1), cp.Variable(1)
        groups = self._active(basis, margin, kept)
        goals = self._goals(basis)
        constraints = [blocks.constraint(step, excess - 2 * _ROOM) for blocks, _, _ in groups]
        constraints += [blocks.constraint(step, -2 * gain) for blocks in goals]
        limits = [excess >= 0]
        for sign, limit in zip((1, -1), () if problem.box is None else problem.box, strict=False):
            if (at := np.flatnonzero(np.isfinite(limit))).size:
                sizes = sign / np.linalg.norm(basis[at], axis=1)
                limits.append((basis[at] * sizes[:, None]) @ step >= sizes * (limit - self.center)[at])
        weights = np.sqrt((np.maximum(curvatures, -_CONCAVE * curvatures) + damping / problem.outputs) / 2)
        cost = -gain[0] + max(30.0, 3 * price) * excess[0] + cp.sum_squares(cp.multiply(weights, step))
        solution = lmi.solve(
            cp.Problem(cp.Minimize(cost), constraints + limits),
            time_limit=deadline.remaining,
            options=_OPTIONS,
        )
        if not solution.ok:
            return None
        total, binding, price = np.zeros(hessian.shape), np.zeros(kept.shape, bool), 0.0
        for (blocks, bound, at), constraint in zip(groups, constraints, strict=False):
            R = blocks.multipliers(constraint)
            shares = np.linalg.norm(R, axis=(1, 2)) ** 2
            total, price = total + blocks.hessian(R), price + 2 * shares.sum()
            binding[bound, at] = shares > _BINDING
        for blocks, constraint in zip(goals, constraints[len(groups) :], strict=True):
            total += blocks.hessian(blocks.multipliers(constraint), is_objective=True)
        back = basis.T @ self.metric
        return _NewtonStep(
            basis @ solution[step], float(solution[gain][0]), back.T @ total @ back, price, binding
        )

    def _active(self, basis: Array, margin: float, kept: Array) -> list[tuple[ActiveBlocks, Array, Array]]:
        """For each number of active directions: the inequalities, and the bound and the point of each."""
        grid, levels, groups = self.grid, self.sizes[..., 0], []
        peaks = _peaks(grid.problem, levels, 1 - 2 * margin)
        # A peak moves with the gains, so its flanks go in with it.
        flanks = (np.roll(peaks, 1, axis=1) | np.roll(peaks, -1, axis=1)) & (levels > 1 - margin / 4)
        imposed = (peaks | flanks | kept) & (levels > 0)
        counts = (self.sizes > np.minimum(levels, 1)[..., None] - margin).sum(axis=2)
        for count in np.unique(counts[imposed]):
            bound, at = np.nonzero(imposed & (counts == count))
            dW, dV = (
                self._slopes(left, grid.basis[at], self.S[at], basis)
                for left in (grid.G[at], self.Y1[bound, at])
            )
            groups.append((ActiveBlocks.of(dW, self.V[bound, at], dV, count), bound, at))
        return groups

    def _goals(self, basis: Array) -> list[ActiveBlocks]:
        """For each case, that the least singular value of G(0) Ki stays at the present objective."""
        problem, goals = self.grid.problem, []
        worst, integral = problem.objective(self.center), np.array([[0.0, 1.0, 0.0]])
        loops = zip(
            problem.cases, problem.steady, problem.integral(self.center), problem.weights, strict=True
        )
        for case, G0, loop, weight in loops:
            automatic = np.eye(problem.outputs)[case.outputs]
            inverse = np.linalg.inv(automatic @ loop @ automatic.T)
            dW = self._slopes((automatic @ G0)[None], integral, (automatic.T @ inverse)[None], basis)
            goals.append(ActiveBlocks.of(dW, inverse[None] * weight / worst, 0 * dW, len(inverse)))
        return goals

    def _slopes(self, left: Array, terms: Array, right: Array, basis: Array) -> Array:
        """The derivatives of left·K·right along the columns of `basis`, by [point, unknown, row, column]."""
        columns = left.swapaxes(1, 2)[:, self.row] * terms[:, self.term, None]
        by_gain = columns[..., None] * right[:, self.column, None, :]
        return np.asarray((basis.T @ by_gain.reshape(*by_gain.shape[:2], -1)).reshape(by_gain.shape))
