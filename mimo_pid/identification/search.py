"""The choice of each element's shape, of the elements that are zero, and of the initial state."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .fitting import EXACT, Channel, Fit, Terms
from .plausibility import endless, ornate, shortened, tamed, unheld, unsteady
from .scan import flexible, scan, time_constants
from .shapes import Shape, Term

_SEARCH_ROWS = 4000
_ROUNDS = 4
_FEWEST = 30  # independent samples that any longer record is credited with
_AUTO = ((1, 0), (2, 0), (2, 1), (3, 0), (3, 1))  # poles and zeros


@dataclass(frozen=True)
class Choices:
    """What the user has fixed; None is left to the search. Inputs from `controlled` on are loads."""

    form: Shape | None
    process: str | None
    settled: bool | None
    controlled: int
    deadline: float = np.inf


class OutOfTime(Exception):
    """The deadline has passed."""


@dataclass
class Search:
    """A descent through structures. `best` is always a complete fit, so the search may be cut short."""

    whole: Channel
    choices: Choices
    best: Fit = field(init=False)
    at_rest: float = field(init=False, default=np.inf)  # the cost of the last best fit that started at rest

    def __post_init__(self) -> None:
        anchored = None if self.choices.settled is False else _anchored(self.whole)
        if anchored:
            self.choices = replace(self.choices, settled=True)
        self.channel = (anchored or self.whole).thinned(_SEARCH_ROWS)
        self.live = [j for j, u in enumerate(self.whole.inputs) if u.moves and u.times[0] < self.whole.t[-1]]
        self.best = self._scanned(self.choices.settled is not False)

    def run(self, starts: Iterable[Terms] = ()) -> None:
        """Improve on the first fit, and on other `starts`, until no change of structure pays."""
        self._try(Fit(self.channel, terms, self.best.settled) for terms in starts)
        self._try(self._piecewise())
        self._vary_start(scanning=True)
        for _ in range(_ROUNDS):
            before = self.best
            for j in self.live:
                self._try(self._rescans(j))
                self._vary_process(j)
                self._try(self._reshaped(j))
            self._vary_start(scanning=False)
            for j in list(self.best.used):
                self._vary_process(j)
                self._drop(j)
            if self._structure(before) == self._structure(self.best) and self.best.cost > 0.9 * before.cost:
                break

    def finish(self, hurry: bool) -> Fit:
        """The fit on every sample, in the form that the user asked for."""
        for j, term in self.best.used.items():
            wanted = self._forms(j, term.shape.process)
            if term.shape not in wanted:
                starts = term.starts(wanted[0], self.channel.step)[: 1 if hurry else None]
                fits = [Fit(self.channel, self.best.with_term(j, x), self.best.settled) for x in starts]
                fits = [x.refined(steps=3) if hurry else tamed(x.refined()) for x in fits]
                self.best = min(fits, key=lambda x: x.cost)
        if hurry:
            return Fit(self.whole, self.best.terms, self.best.settled)
        return Fit(self.whole, shortened(tamed(self.best.refined())).terms, self.best.settled).refined()

    @staticmethod
    def _structure(fit: Fit) -> object:
        return fit.settled, [term and term.shape for term in fit.terms]

    def _process(self, j: int) -> str:
        return (self.choices.process if j < self.choices.controlled else None) or "stable"

    def _forms(self, j: int, process: str) -> list[Shape]:
        """The shapes that the element may end with."""
        if j >= self.choices.controlled:
            return [Shape(process)]
        if self.choices.form:
            return [replace(self.choices.form, process=process)]
        return [Shape(process, order, zeros) for order, zeros in _AUTO]

    def _scanned(self, settled: bool, process: str | None = None) -> Fit:
        """First-order terms, found an input at a time while flexible rows stand for the inputs to come."""
        channel = self.channel
        base = [channel.trend]
        if not settled:
            base.append(np.exp(-np.minimum(channel.t / time_constants(channel, 1.0)[1:, None], 200)))
        rows = {j: flexible(channel, j) for j in self.live[1:]}
        terms: list[Term | None] = [None] * len(channel.inputs)
        for j in self.live * (2 if len(self.live) > 1 else 1):
            others = np.vstack(base + [block for k, block in rows.items() if k != j])
            shape = Shape(process if process and j < self.choices.controlled else self._process(j))
            terms[j] = term = scan(channel, j, shape, others)[0]
            rows[j] = channel.rows(j, term, True)
        return tamed(Fit(channel, tuple(terms), settled).refined(steps=20))

    def _goal(self, new: Fit, judge: Fit) -> float:
        """The cost below which `new` beats the best fit, by a Bayesian information criterion.

        Samples count by the residual of `judge`: a colored one means that few are independent.
        """
        old, samples = self.best, len(self.channel.t)
        n = max(samples / judge.memory, min(samples, _FEWEST))
        extra = self._complexity(new) - self._complexity(old)
        if not judge.white:  # few samples count, and that alone must not erase a coupling
            extra -= 2 * (len(new.used) - len(old.used))
        floor = EXACT * self.channel.spread
        price = extra * (np.log(n) + 2) * samples / max(samples - max(new.size, old.size), 1) or 0.5
        return (old.cost + floor) * np.exp(min(-price / n, 50)) - floor

    def _complexity(self, fit: Fit) -> float:
        """The number of parameters, with a surcharge on what is rare but can mimic a nonlinearity."""
        total = fit.size + 2.0 * (not fit.settled)
        for j, term in fit.used.items():
            total += 8 * (term.shape.process == "unstable" and self.choices.process is None)
            total += 10 * term.delay / self.channel.span * (j < self.choices.controlled)
            total += term.shape.lags > 1 and (term.x[~term.shape.is_time] > 0).any()  # damping below 0.5
        return total

    def _try(self, starts: Iterable[Fit]) -> None:
        """Refine each start, and keep whatever beats the best fit."""
        for start in starts:
            if time.monotonic() > self.choices.deadline:
                raise OutOfTime
            hoped = self._goal(start, self.best)
            if hoped <= 0:
                continue
            fit = start.refined(goal=hoped)
            if self._beats(fit) and self._beats(fit := tamed(fit)):
                self.best = fit

    def _beats(self, fit: Fit) -> bool:
        if self.best.settled:
            self.at_rest = self.best.cost
        if fit.cost >= self._goal(fit, min(fit, self.best, key=lambda x: x.cost)):
            return False
        if not self.choices.form and fit.cost > 0.1 * self.best.cost and ornate(fit) > ornate(self.best):
            return False
        growth = [term.lag for term in fit.used.values() if term.shape.process == "unstable"]
        if not self.choices.process and max(growth, default=0.0) > self.channel.span / 2:
            return False  # so slow a growth cannot be told from a drift
        if not self.choices.process and unheld(fit):
            return False
        poor = self.at_rest > 0.02 * self.channel.spread
        return fit.settled or fit.cost < (0.25 if poor else 0.02) * self.at_rest or unsteady(fit)

    def _with(self, j: int, term: Term | None) -> Fit:
        return Fit(self.channel, self.best.with_term(j, term), self.best.settled)

    def _piecewise(self) -> Iterator[Fit]:
        """The process from the samples before any load moves, and then the loads (Liu and Gao, 2.4)."""
        channel, loads = self.channel, [j for j in self.live if j >= self.choices.controlled]
        early = channel.t <= min((channel.inputs[j].times[0] for j in loads), default=-1.0)
        if early.sum() < 20 or not np.ptp(channel.y[early]):
            return
        part = Search(replace(channel, t=channel.t[early], y=channel.y[early]), self.choices)
        part.run()
        fit = Fit(channel, part.best.terms, part.best.settled)
        rest = replace(
            channel, y=channel.y - sum(part.best.linear[j] @ rows for j, rows in fit.blocks.items())
        )
        terms = list(fit.terms)
        for j in loads:
            terms[j] = scan(rest, j, Shape(), channel.trend)[0]
        yield Fit(channel, tuple(terms), fit.settled)

    def _others(self, j: int) -> np.ndarray:
        return np.vstack([self.channel.trend, *(rows for k, rows in self.best.blocks.items() if k != j)])

    def _rescans(self, j: int) -> Iterator[Fit]:
        """Starts far from the present term, where a scan beside the other terms finds promise."""
        term = self.best.terms[j]
        process = term.shape.process if term else self._process(j)
        if term and self.best.white:  # a white residual hides nothing
            return
        shapes = [Shape(process)]
        if process == "stable" and max(shape.order for shape in self._forms(j, process)) > 1:
            shapes.append(Shape(process, 2))
        for shape in shapes:
            found, cost = scan(self.channel, j, shape, self._others(j))
            if cost < 2 * self.best.cost:
                yield self._with(j, found)
            if shape == Shape() and Shape(order=2, zeros=1) in self._forms(
                j, process
            ):  # an overshooting lead
                slow = 2 * (found.lag + found.delay) + 10 * self.channel.step
                lead = Shape(order=2, zeros=1)
                yield self._with(j, Term(lead, lead.parameters(slow, ratio=0.1), found.delay))

    def _reshaped(self, j: int) -> Iterator[Fit]:
        """Starts in the shapes next to the present one."""
        term = self.best.terms[j]
        if not term:
            return
        old = term.shape
        for shape in self._forms(j, old.process):
            near = shape.order <= old.order + 1 and (
                shape.order < 3 or shape.zeros <= old.zeros or old.order == 3
            )
            if shape != old and (near or self.choices.form):
                starts = term.starts(shape, self.channel.step)
                pure = self.best.memory < 1.1 and shape.order + shape.zeros > old.order + old.zeros + 1
                for start in starts[-1:] if pure and not self.choices.form else starts:
                    yield self._with(j, start)

    def _vary_start(self, scanning: bool) -> None:
        """Try the other kind of initial state, and at first an unstable plant too."""
        if self.choices.settled is None:
            self._try([Fit(self.channel, self.best.terms, not self.best.settled)])
        if not scanning or self.best.white:
            return
        if self.choices.settled is None:
            self._try([self._scanned(False)])
        if self.choices.process is None and self.choices.controlled == 1:
            self._try_unstable()

    def _try_unstable(self) -> None:
        """An unstable plant must beat a stable one after both have found their order."""
        rival = self._scanned(self.choices.settled is not False, "unstable")
        if rival.cost > 4 * self.best.cost or 0 not in self.live:
            return
        ends = []
        for start in (rival, self.best):
            self.best = start
            for _ in range(2):
                self._try(self._rescans(0))
                self._try(self._reshaped(0))
            self._vary_start(scanning=False)
            ends.append(self.best)
        if ends[0].cost < 0.7 * self.best.cost:
            self._try(ends[:1])

    def _vary_process(self, j: int) -> None:
        term = self.best.terms[j]
        if self.choices.process or j >= self.choices.controlled or not term:
            return
        slow = term.shape.process != "integrating" and term.lag > self.channel.span
        if slow and endless(self.best.refined(), j):
            shape = replace(term.shape, process="integrating")
            self._try(self._with(j, start) for start in term.starts(shape, self.channel.step))

    def _drop(self, j: int) -> None:
        if j in self.best.used:
            self._try([self._with(j, None)])


def _anchored(channel: Channel) -> Channel | None:
    """The channel with a longer rest before its set-point step, if it has one and the rest is short.

    After that step the input is a function of the output, and the controller's inverse would fit as well as
    the plant. Only the samples at rest tell them apart.
    """
    u = min((u for u in channel.inputs if u.moves), key=lambda u: u.times[0])
    rest, count = channel.y[channel.t <= u.times[0]], len(channel.t) // 5
    kicked = abs(u.sizes[0]) > 10 * np.median(abs(u.sizes)) and len(u.times) > len(channel.t) / 4
    if not (kicked and 0 < len(rest) < count / 4):
        return None
    lead = channel.span / 5
    return replace(
        channel,
        t=np.r_[np.linspace(0, lead, count, endpoint=False), channel.t + lead],
        y=np.r_[np.full(count, rest.mean()), channel.y],
        inputs=[replace(u, times=u.times + lead) for u in channel.inputs],
        span=channel.span + lead,
    )


def first_order(row: Sequence, channel: Channel) -> Terms:
    """Terms of first order with the mean residence times of a row of elements."""
    terms: list[Term | None] = []
    for g in row:
        num, den = np.r_[0.0, g.num], np.r_[0.0, g.den]
        if g.is_zero or not num[-1]:
            terms.append(None)
        elif not den[-1]:
            terms.append(Term(Shape("integrating"), np.zeros(0), g.delay))
        else:
            lag = den[-2] / den[-1] - num[-2] / num[-1]
            shape = Shape("unstable" if lag < 0 and (g.poles.real > 0).any() else "stable")
            terms.append(Term(shape, np.log([max(abs(lag), channel.step)]), g.delay))
    return tuple(terms)
