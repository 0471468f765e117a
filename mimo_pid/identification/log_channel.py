"""One output with the inputs that may drive it, as the fits see a log."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..models import Array, Element
from .held_response import Held, motions, responses
from .shapes import ElementTerm

_RIDGE = 1e-13  # lets regressors depend on each other
_GAP = 8  # usual intervals without a sample, after which the noise is taken to start anew
MOST_GAPS = 8


@dataclass(frozen=True)
class Segment:
    """An unbroken log within a channel. After a cut it is `continued`, and cannot be taken to be at rest."""

    start: float = 0.0
    continued: bool = False


@dataclass(frozen=True, eq=False)
class LogChannel:
    """One output `y` at the times `t` from 0 to `span`, with every input and the range of each delay.

    `drift` is the degree of the polynomial in time that is fitted beside the model. Several logs lie end to
    end as `segments`, each with its own offset and state. `closed` tells that a controller feeds outputs
    back. `jumps` are the times at which the disturbance leaps.
    """

    t: Array
    y: Array
    inputs: Sequence[Held]
    span: float
    step: float
    delays: Array
    drift: int = 0
    segments: Sequence[Segment] = (Segment(),)
    closed: bool = False
    jumps: Sequence[float] = ()

    @cached_property
    def starts(self) -> list[int]:
        """The first sample of each segment."""
        return np.searchsorted(self.t, [segment.start for segment in self.segments]).tolist()

    @cached_property
    def gaps(self) -> list[int]:
        """The samples that follow the longest gaps in the output, or a jump: the noise starts anew there."""
        intervals = np.diff(self.t)
        longest = np.argsort(intervals)[::-1][:MOST_GAPS]
        found = [int(k) + 1 for k in longest if intervals[k] > _GAP * self.spacing]
        return found + [
            int(self.t.searchsorted(when)) for when in self.jumps if self.t[0] < when <= self.t[-1]
        ]

    @cached_property
    def spacing(self) -> float:
        """The usual interval between the samples that are kept."""
        return max(float(np.median(np.diff(self.t))), self.step)

    def _parts(self) -> Iterator[tuple[Segment, float, slice]]:
        """Each segment with its end and its samples."""
        ends = [segment.start for segment in self.segments[1:]] + [self.span]
        stops = [*self.starts[1:], len(self.t)]
        return zip(self.segments, ends, map(slice, self.starts, stops), strict=True)

    @cached_property
    def trend(self) -> Array:
        """Rows for the offset and the drift of each segment."""
        rows = np.zeros((len(self.segments), self.drift + 1, len(self.t)))
        for own, (segment, end, samples) in zip(rows, self._parts(), strict=True):
            x = 2 * (self.t[samples] - segment.start) / (end - segment.start) - 1
            own[:, samples] = np.polynomial.legendre.legvander(x, self.drift).T
        return rows.reshape(-1, len(self.t))

    @cached_property
    def centered(self) -> Array:
        """The output less the mean of its segment."""
        parts = np.split(self.y, self.starts[1:])
        return np.concatenate([part - part.mean() for part in parts if len(part)])

    @cached_property
    def spread(self) -> float:
        """The sum of squares about the mean."""
        return float(self.centered @ self.centered)

    def thinned(self, most: int) -> LogChannel:
        """About `most` samples of the output, at an even stride. The inputs stay whole."""
        stride = int(len(self.t) / most + 0.5)
        if stride <= 1:
            return self
        return replace(self, t=self.t[::stride], y=self.y[::stride])

    def busiest(self, most: int) -> LogChannel:
        """The `most` successive samples around which the output moves the most, for a start at rest."""
        if len(self.t) <= most:
            return self
        energy = np.cumsum(np.r_[0.0, self.centered**2])
        first = int((energy[most:] - energy[:-most]).argmax())
        kept = slice(max(first - most // 10, 0), max(first - most // 10, 0) + most)
        return replace(self, t=self.t[kept], y=self.y[kept])

    def forced(self, u: Held, den: Array, count: int, delay: float = 0.0) -> Array:
        """The responses of s^k e^(-delay s) / den(s) to `u`, a row for each k below `count`."""
        if len(self.segments) == 1:
            return responses(u, den, count, self.t - delay, self.span)
        rows = np.zeros((count, len(self.t)))
        for segment, end, samples in self._parts():
            own = u.between(segment.start, end if end < self.span else np.inf)
            rows[:, samples] = responses(own, den, count, self.t[samples] - delay, end - segment.start)
        return rows

    def free(self, den: Array, settled: bool) -> Array:
        """Rows that span the free motion of 1 / den(s) in each segment."""
        if len(self.segments) == 1:
            return motions(den, self.t, self.span, settled and not self.segments[0].continued)
        blocks = []
        for segment, end, samples in self._parts():
            at_rest = settled and not segment.continued
            own = motions(den, self.t[samples] - segment.start, end - segment.start, at_rest)
            blocks.append(np.zeros((len(own), len(self.t))))
            blocks[-1][:, samples] = own
        return np.concatenate(blocks)

    def rows(self, j: int, term: ElementTerm, settled: bool) -> Array:
        """The regressors of one term: a row for each power in its numerator, then its free motions."""
        forced = self.forced(self.inputs[j], term.den, term.shape.zeros + 1, term.delay)
        continued = any(segment.continued for segment in self.segments)
        if settled and term.shape.process != "unstable" and not continued:
            return forced
        free = self.free(term.den, settled)
        return np.concatenate([forced, free]) if len(free) else forced

    def respond(self, u: Held, g: Element) -> Array:
        """The response of an element to `u`."""
        return np.array(g.num[::-1]) @ self.forced(u, np.array(g.den), len(g.num), g.delay)

    def simulate(self, row: Sequence[Element], settled: bool) -> Array:
        """The output of given elements, with the offset, drift and initial state that suit the data best."""
        used = [(u, g) for u, g in zip(self.inputs, row, strict=True) if not g.is_zero]
        forced = sum((self.respond(u, g) for u, g in used), np.zeros(len(self.t)))
        free = [self.free(np.array(g.den), settled) for _, g in used]
        return self.y - Projection(np.concatenate([self.trend, *free])).remainder(self.centered - forced)


class Projection:
    """Least squares on the rows of a matrix, which may depend on each other."""

    def __init__(self, rows: Array) -> None:
        gram = rows @ rows.T
        sizes = np.sqrt(gram.diagonal())
        sizes = np.where(sizes > 0, sizes, 1.0)
        values, vectors = np.linalg.eigh(gram / (sizes * sizes[:, None]))
        self.rows = rows
        self.root = vectors / sizes[:, None] / np.sqrt(np.maximum(values, 0) + _RIDGE)

    def solve(self, y: Array) -> Array:
        """The coefficients that bring the rows nearest to `y`, or to each of its rows."""
        return y @ self.rows.T @ self.root @ self.root.T

    def remainder(self, y: Array) -> Array:
        """What the rows leave unexplained."""
        return y - self.solve(y) @ self.rows
