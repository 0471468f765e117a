"""Growing a box of gains until no face can move: the driver of both the exact and the LMI method.

All faces that are free move at once, each at its own rate. When the box meets the boundary, the faces to
blame stop and the others go on. With an order of importance, the box is first relaxed by half, and the gains
named then take their turns (Wang et al., Algorithms 3.1 and 3.2).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from lmi import Deadline

from .crossings import Crossing, at_ends, polish
from .family import MAX_CORNERED, LoopFamily, Path
from .reach import Reach, reach
from .system import Array

_RELAXED = 0.5  # the book's alpha
_TIGHT = 0.005  # a face stops when this share more of its distance from the nominal gain loses stability


class Prover(Protocol):
    """A way to prove boxes stable. A box that it cannot prove is pushed face by face, by the share `push`."""

    push: float
    patience: int

    def reach(self, path: Path, limit: float, start: float) -> Reach: ...
    def whole(self, path: Path) -> Reach: ...
    def holds(self, path: Path, limit: float, start: float) -> bool: ...
    def crossing(self, path: Path, limit: float, start: float, near: Crossing | None) -> Crossing | None: ...


class ExactProver:
    """Proofs by the mapping theorem, with exact delays."""

    push = 0.05

    def __init__(
        self, family: LoopFamily, deadline: Deadline | None = None, tolerance: float | None = None
    ) -> None:
        self.family, self.deadline = family, Deadline.of(deadline)
        cornered = len(family) <= MAX_CORNERED
        self.patience = 2
        self._tolerance = tolerance or {1: 1e-6, 2: 1e-5}.get(len(family), 1e-4)
        self._effort = min(200_000, 2**26 // 2 ** len(family)) if cornered else 20_000

    def reach(self, path: Path, limit: float, start: float) -> Reach:
        return reach(self.family, path, limit, start, self._tolerance, self._effort, self.deadline)

    def whole(self, path: Path) -> Reach:
        """A box that the user asks for is worth far more effort, since a part of it is no answer."""
        return reach(self.family, path, 1.0, 0.0, self._tolerance, 24 * self._effort, self.deadline)

    def holds(self, path: Path, limit: float, start: float) -> bool:
        return (
            reach(self.family, path, limit, start, effort=self._effort // 16, deadline=self.deadline).size
            >= limit
        )

    def crossing(self, path: Path, limit: float, start: float, near: Crossing | None) -> Crossing | None:
        (low, high), beyond = path(start), path(limit)
        with np.errstate(all="ignore"):
            place = np.clip(np.nan_to_num((near.point - low) / (high - low)), 0, 1) if near else 0.5
            if not ((beyond[0] < low) & (place < 1e-3) | (beyond[1] > high) & (place > 1 - 1e-3)).any():
                # The face has no part in the crossing that stopped the box, and may get nearer to its own.
                return at_ends(self.family, path, start, min(limit, start * (1 + 3 * self._tolerance)))
            found = at_ends(self.family, path, start, limit)
            if found or near is None or not 0 < near.frequency < math.inf:
                return found
            w, t = np.array([near.frequency]), np.array([start])
            return polish(self.family, path, w, t, np.atleast_2d(place), limit)


@dataclass(eq=False)
class Box:
    """A proved box. Row 0 of `distance` is how far each gain may fall, and row 1 how far it may rise.

    `crossings` holds, by (row, gain), the loss of stability just beyond each face for which one is known.
    """

    distance: Array
    crossings: dict[tuple[int, int], Crossing] = field(default_factory=dict)
    status: str = "optimal"


def scaled_path(distance: Array) -> Path:
    """The boxes from the nominal point, at size 0, to the box of these distances, at size 1."""
    return lambda t: (-t * distance[0], t * distance[1])


def grow_box(
    prover: Prover,
    held: Array,
    caps: Array,
    rates: Array,
    order: Sequence[int] = (),
    deadline: Deadline | None = None,
) -> Box:
    """Grow the box of distances `held` toward `caps`. It stays a point if `held` cannot be proved."""
    deadline = Deadline.of(deadline)
    growth = _Growth(prover, Box(0 * held), caps, rates, deadline)
    box, free = growth.box, caps > held
    with deadline.keep_best():
        if held.any():
            found = prover.whole(scaled_path(held))
            if found.size < 1 and found.upper <= 1:
                return Box(box.distance, status="infeasible")
            if found.size < 1:
                deadline.check()
                return Box(box.distance, status="not_found")
            box.distance = held.copy()
        if len(order) and free.any():
            growth.advance(free)
            box.distance = np.where(free, _RELAXED * box.distance, box.distance)
        for k in order:
            growth.fill(free & (np.arange(len(rates)) == k))
            free[:, k] = False
        growth.fill(free)
        deadline.check()
    if deadline.stopped:
        box.status = deadline.stopped
    elif any(face not in box.crossings for face in _faces(box.distance < caps)):
        box.status = "feasible"
    return box


@dataclass(eq=False)
class _Growth:
    prover: Prover
    box: Box
    caps: Array
    rates: Array
    deadline: Deadline

    def path(self, moving: Array) -> tuple[Path, float, float]:
        """The boxes as these faces move, the size at which all are capped, and the size now."""
        now = self.box.distance.copy()
        far = np.where(moving, self.caps, now)

        def path(t: Any) -> tuple[Array, Array]:
            low, high = (np.minimum(np.maximum(t * self.rates, now[side]), far[side]) for side in (0, 1))
            return -low, high

        return (
            path,
            float((far / self.rates)[moving].max()) * (1 + 1e-12),
            float((now / self.rates)[moving].min()),
        )

    def advance(self, moving: Array) -> Reach:
        path, limit, start = self.path(moving)
        found = self.prover.reach(path, limit, start)
        self.box.distance = np.abs(path(found.size))
        return found

    def fill(self, moving: Array) -> None:
        moving, patience, near = moving & (self.box.distance < self.caps), self.prover.patience, None
        while moving.any() and not self.deadline.expired:
            near = self.advance(moving).crossing
            moving &= self.box.distance < self.caps
            before = moving.sum()
            for face in _faces(moving):
                self.deadline.check()
                path, limit, start = self.path(self._only(face))
                limit = min(limit, start * (1 + _TIGHT))
                if start and (found := self.prover.crossing(path, limit, start, near)):
                    self.box.crossings[face], moving[face] = found, False
            if moving.sum() == before:
                if patience == 0:
                    return
                patience -= 1
                self._push(moving)

    def _push(self, moving: Array) -> None:
        """No crossing shows which faces are to blame, so try each."""
        for face in _faces(moving):
            if self.deadline.expired:
                return
            path, limit, start = self.path(self._only(face))
            limit = min(limit, start * (1 + self.prover.push))
            moving[face] = start > 0 and self.prover.holds(path, limit, start)
            if moving[face]:
                self.box.distance = np.abs(path(limit))
        moving &= self.box.distance < self.caps

    def _only(self, face: tuple[int, int]) -> Array:
        mask = np.zeros(self.caps.shape, bool)
        mask[face] = True
        return mask


def _faces(mask: Array) -> list[tuple[int, int]]:
    return [(int(side), int(k)) for side, k in np.argwhere(mask)]
