"""Iterated LMIs that minimize a norm: convex-concave steps around extrapolated gains, from several starts.

Every iterate is the solution of an LMI, which proves its level. No gradient is taken: the norm is evaluated
only to choose how far ahead of the iterates the next LMI is centered.

In each step the states are rebalanced by the present Lyapunov matrix, and the dual point sets the weights of
the convex part. The next LMI is centered along lines through earlier iterates. The starts are stabilized by
the same steps, and raced.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lmi.deadline import Deadline
from lmi.synthesis.convex_concave import convex_step
from lmi.synthesis.descent import starting_gains
from lmi.synthesis.feedback import Array, Norm, OpenLoop, Task
from lmi.synthesis.gradients import H2, Hinf, Meter
from lmi.synthesis.iterations import Iterations, require_room, restricting
from lmi.synthesis.norms import spectral_abscissa

_STARTS, _TRIES = 8, 24  # stable starts that are wanted, and gains that are tried for them
_CHEAP_ORDER = 9
_ROUNDS = ((8, 8), (4, 12), (2, 30), (1, 150))  # how many tracks go on, and for how many steps
_SHIFTS = 25  # steps that may go into stabilizing one start
_LOOKS_BACK = (1, 2, 4, 8)  # the earlier iterates from which lines are drawn through the last one
_PATIENCE, _CREEPING = 8, 2e-4  # so many steps in a row that gain less than this together are the end
_LARGEST_GAIN = 1e5  # in balanced units; beyond it rounding decides the norm
_LEAST_DECAY = 1e-7


def accelerated(run: Iterations) -> bool:
    """Minimize the norm; True if converged. What these steps do not cover is left to the book's."""
    task = run.task
    plant = replace(task.plant, D22=0 * task.plant.D22)  # the unknown is the effective gain
    covered = task.norm == "hinf" or (task.norm == "h2" and not (plant.D12.any() and plant.D21.any()))
    if not covered or task.decay or task.gamma or run.form.guarded:
        return restricting(run)
    n, (nz, nw), (p, m) = len(plant.A), plant.D11.shape, plant.D22.shape
    require_room(task, [n + (max(m, p) if task.norm == "h2" else min(nw + m, nz + p)), n])
    # A solve costs about the sixth power of the order, so a larger plant gets fewer starts.
    tracks, wanted = [], min(_STARTS, _STARTS * (_CHEAP_ORDER / n) ** 3)
    for F in itertools.islice(_stable_starts(run, plant), run.scaled(wanted)):
        tracks.append(_Track(plant, task.norm, task, F))
        _advance(run, tracks[-1], _ROUNDS[0][1])
        if run.done:
            return True
    if not tracks:
        return restricting(run)
    if not run.gains:  # the loop is stable, but no LMI for its norm could be solved
        run.offer(tracks[0].center)
        return False
    for count, steps in _ROUNDS[1:]:
        tracks = _distinct(tracks)[:count]
        for track in tracks:
            _advance(run, track, run.scaled(steps))
    return tracks[0].converged


def _advance(run: Iterations, track: _Track, steps: int) -> None:
    before = track.level
    try:
        for _ in range(steps):
            if not track.step():
                break
            if track.level < run.level:
                run.note("norm", track.level)
    finally:
        if track.level < min(before, run.level):
            run.offer(track.gain)


def _distinct(tracks: list[_Track]) -> list[_Track]:
    """The tracks from the best on, less those that are near a better one."""
    kept: list[_Track] = []
    for track in sorted(tracks, key=lambda track: track.level):
        near = 0.1 * np.linalg.norm(track.gain)
        if all(np.linalg.norm(track.gain - other.gain) > near for other in kept):
            kept.append(track)
    return kept


def _stable_starts(run: Iterations, plant: OpenLoop) -> Iterator[Array]:
    """Gains made stable by the same steps, on the energy of a loop whose poles are shifted left."""
    task, (n, m) = run.task, plant.B2.shape
    channel = {"B1": np.eye(n), "C1": np.eye(n + m, n), "D12": 0.03 * np.eye(n + m, m, -n)}
    guesses = starting_gains(task, np.random.default_rng(run.seed))
    for K, _ in itertools.islice(guesses, run.scaled(_TRIES)):
        F, weights = np.clip(K * task.free, -task.limit, task.limit), None
        rightmost = spectral_abscissa(plant.close(F).A)
        gap = 0.3 * abs(rightmost) + 0.01
        for _ in range(_SHIFTS):
            if rightmost < -_LEAST_DECAY:
                yield F
                break
            shifted = OpenLoop.of(plant.A - (rightmost + gap) * np.eye(n), plant.B2, plant.C2, **channel)
            track = _Track(shifted, "h2", task, F, weights)
            if not track.step():
                break
            F, weights, before = track.center, track.weights, rightmost
            rightmost = spectral_abscissa(plant.close(F).A)
            gap = max(0.5 * (before + gap - rightmost), 1e-4 * gap) * (
                1.0 if before - rightmost > gap else 0.6
            )
            run.note("abscissa", rightmost)


class _Track:
    """The iterates from one start. `gain` is the best, with its `level`; `center` is ahead of the last."""

    def __init__(
        self, plant: OpenLoop, norm: Norm, task: Task, F: Array, weights: Array | None = None
    ) -> None:
        self.plant, self.norm, self.task, self.weights = plant, norm, task, weights
        self._evaluate = (Hinf if norm == "hinf" else H2)(plant, Meter())
        self.gain, self.level = F, math.inf
        self.center, self._center_level = F, self._norm_at(F)
        self._iterates: list[Array] = [F]
        self._levels: list[float] = []
        self._failures = 0
        self.converged = False

    def _norm_at(self, F: Array, ceiling: float = math.inf) -> float:
        if not np.abs(F).max() < _LARGEST_GAIN:
            return math.inf
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(self.plant.close(F), ceiling)
        except np.linalg.LinAlgError:
            return math.inf
        return value.norm if value.abscissa < -_LEAST_DECAY else math.inf

    def step(self) -> bool:
        """Solve one LMI and move the center. False once the track has ended."""
        Deadline.current().check()
        if self.converged or self._failures > 2 or not 0 < self._center_level < math.inf:
            return False
        F, level = self._solved()
        if not level < self._center_level * (1 + _CREEPING):
            self._failures, self.weights = self._failures + 1, None if self._failures else self.weights
            if self.level < math.inf:
                self.center, self._center_level = self.gain, self.level
            return True
        if level < self.level:
            self.gain, self.level, self._failures = F, level, 0
        self._levels.append(self.level)
        self.converged = (
            len(self._levels) > _PATIENCE and self._levels[-1 - _PATIENCE] < (1 + _CREEPING) * self.level
        )
        origins = [self.center, *(self._iterates[-k] for k in _LOOKS_BACK if k <= len(self._iterates))]
        self._iterates.append(F)
        ahead, reached = F, level
        for origin in origins:
            ahead, reached = self._extrapolated(ahead, reached, ahead - origin)
        self.center, self._center_level = ahead, reached
        return True

    def _solved(self) -> tuple[Array, float]:
        """The LMI's gain and its norm. The smaller of the plant and its dual is the one solved."""
        plant, task, F = self.plant, self.task, self.center
        flip = (
            plant.D21.any()
            if self.norm == "h2"
            else len(plant.C1) + len(plant.C2) < plant.B1.shape[1] + len(F)
        )
        turned: Callable[[Array], Array] = np.transpose if flip else np.asarray
        found = convex_step(
            plant.T if flip else plant,
            self.norm,
            turned(task.free),
            turned(task.limit),
            turned(F),
            self._center_level,
            self.weights,
        )
        if found is None:
            return F, math.inf
        self.weights = found.weights
        return turned(found.F), self._norm_at(turned(found.F))

    def _extrapolated(self, F: Array, level: float, direction: Array) -> tuple[Array, float]:
        """The best of ever longer moves along a direction."""
        start, limit = F, self.task.limit
        for factor in 0.25 * 2.0 ** np.arange(12):
            trial = np.clip(start + factor * direction, -limit, limit)
            if not (reached := self._norm_at(trial, level)) < level:
                break
            F, level = trial, reached
        return F, level
