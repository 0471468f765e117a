"""The forms that an element may take, and the starts from which the search tries them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from lmi import Deadline

from ..models import Array
from .fitting import Fit
from .log_channel import LogChannel
from .noise import WHITE, Noise
from .plausibility import (
    may_integrate,
    without_spurious_modes,
)
from .scan import flexible, scan, time_constants
from .shapes import ElementShape, ElementTerm

_RINGING_MOVES = 20  # of an input, to keep a resonance going as noise would
_POOR, _SLOWER = 0.5, 6.0  # a misfit, and how much slower than its dip an inverse response may be
_AUTO = ((1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2))  # poles and zeros
_FEEDTHROUGH = ((1, 1), (2, 2))


@dataclass(frozen=True)
class Choices:
    """What the user has fixed; None is left to the search. Inputs from `controlled` on are loads.

    `growth` is the time constant of an unstable mode that another output has shown.
    """

    form: ElementShape | None
    process: str | None
    settled: bool | None
    controlled: int
    deadline: Deadline = field(default_factory=Deadline)
    colored: bool | None = None
    growth: float | None = None


class SearchStarts:
    """Starts near the `best` fit so far, to the samples `channel` of the `whole` log. `live` inputs move.

    They are made one at a time, so that each builds on what the one before has gained.
    """

    whole: LogChannel
    channel: LogChannel
    choices: Choices
    live: list[int]
    best: Fit

    def _process(self, j: int) -> str:
        return (self.choices.process if j < self.choices.controlled else None) or "stable"

    def _forms(self, j: int, process: str) -> list[ElementShape]:
        """The shapes that the element may end with."""
        if j >= self.choices.controlled:
            return [ElementShape(process)]
        if self.choices.form:
            return [replace(self.choices.form, process=process)]
        shapes = [ElementShape(process, order, zeros) for order, zeros in _AUTO]
        if process == "stable" and not self.whole.closed:  # under feedback a jump is the controller's
            shapes += [ElementShape(process, order, zeros) for order, zeros in _FEEDTHROUGH]
        return shapes

    def _scanned(self, settled: bool, process: str | None = None, noise: Noise = WHITE) -> Fit:
        """First-order terms, found an input at a time while flexible rows stand for the inputs to come."""
        channel = self.channel
        base = [channel.trend]
        if not settled:
            base.append(np.exp(-np.minimum(channel.t / time_constants(channel, 1.0)[1:, None], 200)))
        rows = {j: flexible(channel, j) for j in self.live[1:]}
        terms: list[ElementTerm | None] = [None] * len(channel.inputs)
        for j in self.live * (2 if len(self.live) > 1 else 1):
            others = np.vstack(base + [block for k, block in rows.items() if k != j])
            shape = ElementShape(process if process and j < self.choices.controlled else self._process(j))
            terms[j] = term = scan(channel, j, shape, others, noise)[0]
            rows[j] = channel.rows(j, term, True)
        return without_spurious_modes(Fit(channel, tuple(terms), settled, noise).refined(steps=20))

    def _others(self, j: int) -> Array:
        return np.vstack([self.channel.trend, *(rows for k, rows in self.best.blocks.items() if k != j)])

    def _rescans(self, j: int) -> Iterator[Fit]:
        """Starts far from the present term, where a scan beside the other terms finds promise."""
        term = self.best.terms[j]
        process = term.shape.process if term else self._process(j)
        if term and self.best.white:  # a white residual hides nothing
            return
        shapes, lead = [ElementShape(process)], ElementShape(order=2, zeros=1)
        if process == "stable" and max(shape.order for shape in self._forms(j, process)) > 1:
            shapes.append(ElementShape(process, 2))
        for shape in shapes:
            found, cost = scan(self.channel, j, shape, self._others(j), self.best.noise)
            if cost < 2 * self.best.cost:
                yield self.best.with_term(j, found)
            if shape == ElementShape() and lead in self._forms(j, process):  # an overshooting lead
                slow = 2 * (found.lag + found.delay) + 10 * self.channel.step
                yield self.best.with_term(j, ElementTerm(lead, lead.parameters(slow, ratio=0.1), found.delay))

    def _reshaped(self, j: int) -> Iterator[Fit]:
        """Starts in the shapes next to the present one."""
        term, fixed = self.best.terms[j], self.choices.form is not None
        if not term:
            return
        old = term.shape
        for shape in self._forms(j, old.process):
            if shape == old or not (fixed or term.is_next_to(shape, self.channel.step)):
                continue
            starts = term.starts(shape, self.channel.step)
            leap = shape.order + shape.zeros > old.order + old.zeros + 1
            if leap and self.best.white and self.best.memory < 1.1 and not fixed:
                starts = starts[-1:]
            for start in starts:
                yield self.best.with_term(j, start)

    def _all_second_order(self) -> Iterator[Fit]:
        """Every term like the main one with a second lag, since slow terms can cover for each other."""
        best, shape = self.best, ElementShape(order=2)
        stable = [j for j, term in best.used.items() if term.shape.process == "stable"]
        stable = [j for j in stable if shape in self._forms(j, "stable")]
        if len(stable) < 2:
            return
        terms, main = list(best.terms), best.used[max(stable, key=best.share)]
        if main.lag < self.channel.span / 10:
            return
        for j in stable:
            terms[j] = ElementTerm(shape, shape.parameters(main.lag + main.delay, ratio=0.15), 0.0)
        yield best.with_terms(terms)

    def _other_processes(self, j: int, term: ElementTerm) -> Iterator[ElementTerm]:
        """Starts in which a slow pole is an integrator, or with the row's integrator or unstable pole."""
        if term.shape.process != "integrating" and may_integrate(self.best, j):
            yield from term.starts(replace(term.shape, process="integrating"), self.channel.step)
            if term.shape.order > 1 and not self.choices.form:
                yield ElementTerm(ElementShape("integrating"), np.zeros(0), term.delay)
        lasting = [other for other in self.best.used.values() if other.shape.process != "stable"]
        if lasting and term.shape.process == "stable":
            shape = ElementShape(lasting[0].shape.process, term.shape.order + 1, term.shape.order)
            if shape in self._forms(j, shape.process):
                yield ElementTerm(
                    shape, np.r_[lasting[0].x[: len(shape.is_time) - len(term.x)], term.x], term.delay
                )

    def _resonances(self) -> Iterator[Fit]:
        """Oscillating terms under a random walk, if the noise model may hold the plant's resonance."""
        if not np.roots(self.best.noise.D).imag.any():
            return
        shape, walk = ElementShape(order=2), Noise.of([1 - 1 / len(self.channel.t)], [0.3])
        for j in self.live:
            rings = len(self.whole.inputs[j].times) > _RINGING_MOVES and not self.whole.closed
            if rings and self._process(j) == "stable" and shape in self._forms(j, "stable"):
                found = scan(self.channel, j, shape, self._others(j), walk)[0]
                yield self.best.with_noise(walk).with_term(j, found).refined(steps=10)

    def _slow_reversals(self) -> Iterator[Fit]:
        """A slow pole and a zero under a random walk, for each first-order term of a poor fit.

        The dip of an inverse response may be all that the search has seen, with the rest taken for the load.
        """
        shape, walk = ElementShape(order=2, zeros=1), Noise.of([1 - 1 / len(self.channel.t)], [0.3])
        for j, term in self.best.used.items():
            if (
                self.best.misfit > _POOR
                and term.shape == ElementShape()
                and shape in self._forms(j, "stable")
            ):
                x = shape.parameters(_SLOWER * (term.lag + self.channel.step))
                start = self.best.with_noise(walk).with_term(j, ElementTerm(shape, x, term.delay))
                yield start.refined(steps=10)

    def _levels(self) -> Iterator[Fit]:
        """Integrators under a wandering inflow, which is integrated too, where slow terms may hide both."""
        best, inputs = self.best, range(self.choices.controlled)
        if self.choices.process is None and any(may_integrate(best, j) for j in best.used if j in inputs):
            twice = Noise.of([1 - 1 / len(self.channel.t)] * 2, [0.9, 0.8])
            yield self._scanned(self.choices.settled is not False, "integrating", twice)

    def _with_known_growth(self) -> Iterator[Fit]:
        """Starts in which every element has the known unstable mode, and none, one or all also a lag."""
        growth, best = self.choices.growth, self.best
        if growth is None:
            return
        inputs = [j for j in best.used if j < self.choices.controlled]
        for lagged in dict.fromkeys([(), *((j,) for j in inputs), tuple(inputs)]):
            terms = list(best.terms)
            for j in inputs:
                shape = ElementShape("unstable", 2, 1) if j in lagged else ElementShape("unstable")
                delay = min(best.used[j].delay, growth / 10)
                terms[j] = ElementTerm(shape, shape.parameters(growth / 5, growth), delay)
            yield best.with_terms(terms)
