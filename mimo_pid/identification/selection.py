"""The choice of each element's shape, of the zero elements, of the initial state and of the noise.

Each element is zero, or has one to three poles and up to two zeros, by a Bayesian information criterion. A
long delay costs extra, since it was picked from many. The starts are a scan of all delays over a range of
lags, and the books' estimate for the kind of test. The structure is chosen on about 4,000 samples (8,000 in a
closed loop), and then fitted to all. A slow mode can absorb any nonlinearity, so some choices, here and in
`plausibility` and `hidden_causes`, need more:

- The noise model is ARMA up to (3, 3). It counts samples, so it is approximate for uneven sampling.
- A zero or a third pole needs a well-determined size.
- An integrator is taken if the element cannot settle within three lengths of the record, or a wandering load
  hides whether it does.
- An unstable pole needs one input or a closed loop, an input that moves often enough to hold it, and a
  clearly better fit than any stable model.
- An initial state must leave only noise, be short beside the record, show before the first step, or remove
  most of the misfit.
- A step from 0 in the first row must fit as well as a free initial state.
- A drift or an unlogged load step must leave only noise, or far less than before, and the load may not come
  with a step of an input.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from .candidates import Choices, SearchStarts
from .criterion import Criterion
from .fitting import Fit, Terms, choose_noise
from .log_channel import LogChannel
from .noise import WHITE, Noise
from .plausibility import (
    has_implausible_unstable_pole,
    initial_state_is_credible,
    is_overparameterized,
    with_common_integrator,
    with_shortest_lags,
    without_spurious_modes,
)
from .records import with_longer_rest
from .scan import past_delay_kinks, scan
from .shapes import ElementShape

_SEARCH_ROWS = 4000
_CLOSED_LOOP_ROWS = 8000  # successive ones: feedback ties each input to the noise of the samples before it
_ROUNDS = 4
_BUSY = 50  # moves of an input
_NEAR = 10.0  # in twice the log-likelihood
_EVIDENT_MISFIT = 0.2**2  # a simulation fit of 80 %


class StructureSearch(SearchStarts):
    """A descent through structures. `best` is always a complete fit, so the search may be cut short.

    It runs first with white noise, which ends at `plain`, and again under a noise model if one pays.
    `rivals` are the fits that came close to the best.
    """

    def __init__(self, whole: LogChannel, choices: Choices) -> None:
        anchored = None if choices.settled is False else with_longer_rest(whole)
        self.whole, self.anchored = whole, anchored is not None
        self.choices = replace(choices, settled=True) if anchored else choices
        expected = choices.process is not None or choices.growth is not None
        self.criterion = Criterion(choices.controlled, expected)
        self.channel = (anchored or whole).thinned(_SEARCH_ROWS)
        self.live = [j for j, u in enumerate(whole.inputs) if u.moves and u.times[0] < whole.t[-1]]
        self.separable = not whole.closed and all(len(whole.inputs[j].times) > _BUSY for j in self.live)
        self.at_rest = np.inf  # the cost of the last best fit that started at rest
        self.rivals: list[Fit] = []
        self.best = self.first = self.plain = self._scanned(self.choices.settled is not False)

    def run(self, starts: Iterable[Terms] = ()) -> None:
        """Improve on the first fit, and on other `starts`, until no change of structure pays."""
        self._try(self.best.with_terms(terms) for terms in starts)
        self._try(self._piecewise())
        self._try(self._with_known_growth())
        biased = self.whole.closed and not self.anchored  # as any fit is there without the right noise model
        self._descend(until_colored=biased and self.choices.colored is not False)
        self.plain = self.best
        if self.choices.colored is not False and self._add_noise_model():
            self._descend()
            before = self.best
            self._try(self._slow_reversals())
            if _structure(self.best) != _structure(before):
                self._descend()

    def restart(self, whole: LogChannel, fit: Fit) -> None:
        """Go on from a fit to a changed channel, of which `fit` has the samples that are searched."""
        self.whole, self.channel, self.best, self.at_rest = whole, fit.channel, fit, np.inf
        self._descend()
        self.plain = self.best if self.best.noise.is_white else self.plain.on(fit.channel)

    def finish(self, fit: Fit, hurry: bool, colored: bool = True) -> Fit:
        """A fit on every sample, in the form that the user asked for, with a noise model if `colored`."""
        if not (hurry or self.choices.process):
            fit = with_common_integrator(fit)
        for j, term in fit.used.items():
            wanted = self._forms(j, term.shape.process)
            if term.shape in wanted:
                continue
            starts = [fit.with_term(j, start) for start in term.starts(wanted[0], self.channel.step)]
            if hurry:
                fit = starts[0].refined(steps=3)
            else:
                fit = min((without_spurious_modes(start.refined()) for start in starts), key=_cost)
        if hurry:
            return fit.on(self.whole)
        thinned = fit.channel.spacing > 1.5 * self.whole.spacing
        fit = with_shortest_lags(without_spurious_modes(fit.refined())).on(self.whole)
        if thinned and colored and not fit.exact and self.choices.colored is not False:
            noise = choose_noise(fit.with_noise(WHITE))  # a noise model holds only at its own sampling rate
            fit = fit.with_noise(noise)
        return past_delay_kinks(fit.refined())

    def _descend(self, until_colored: bool = False) -> None:
        """Rounds of changes. With `until_colored` they end as soon as one leaves a colored residual."""
        self._vary_start(scanning=True)
        for _ in range(_ROUNDS):
            before = self.best
            for j in self.live:
                self._try(self._rescans(j))
                self._vary_process(j)
                self._try(self._reshaped(j))
            self._try(self._all_second_order())
            self._vary_start(scanning=False)
            for j in list(self.best.used):
                self._vary_process(j)
                self._drop(j)
            if _structure(before) == _structure(self.best) and self.best.cost > 0.9 * before.cost:
                break
            if until_colored and not self.best.white:
                break
            if not self.best.noise.is_white:
                self._try([self.best.with_noise(choose_noise(self.best))])

    def _add_noise_model(self) -> bool:
        """Go on to the best fit with colored noise, and tell whether one beats the fit with white noise."""
        self.choices.deadline.check()
        channel = self.whole.busiest(_CLOSED_LOOP_ROWS) if self.whole.closed else self.channel
        if self.anchored and not self.whole.closed:
            channel = self.whole.thinned(_SEARCH_ROWS)
        plain, first = self.best.on(channel), self.first.on(channel)
        starts = [plain.with_noise(choose_noise(plain))]
        if _structure(first) != _structure(plain) and not (plain.exact or self.anchored):
            starts.append(first.with_noise(choose_noise(first)))  # the richer terms may stand for a load
        starts = [start for start in starts if not start.noise.is_white]
        if not starts:
            return False
        self.channel, self.best, self.at_rest = channel, plain, np.inf
        self.rivals = []
        self._try(starts)
        if self.best.noise.is_white:
            return False
        filters = [self.best.noise]
        if (
            self.whole.closed
        ):  # a wrong filter biases the scan, so two for a random walk under white noise join in
            filters += [Noise.of([1 - 1 / len(channel.t)], [zero]) for zero in (0.6, 0.93)]
        self._try(self._scanned(self.choices.settled is not False, noise=noise) for noise in filters)
        if self.whole.closed and self.choices.settled is None and not self.best.settled:
            self._try([self._scanned(False, noise=filters[1])])
        self._try(self._resonances())
        self._try(self._levels())
        self._try(self._with_known_growth())
        return True

    def _try(self, starts: Iterable[Fit]) -> None:
        """Refine each start, and keep whatever beats the best fit.

        The effects of independent, busy inputs hardly depend on each other. There a changed term must first
        come near the goal alone, which is far quicker.
        """
        for start in starts:
            self.choices.deadline.check()
            hoped = self.criterion.goal(start, self.best, self.best)
            if hoped <= 0:
                continue
            same = [j for j, term in start.used.items() if term is self.best.terms[j]]
            if self.separable and 0 < len(same) < len(start.used):
                held = [k for j in same for k in range(start.places[j].start, start.places[j].stop)]
                near = hoped * (1 + _NEAR / len(self.channel.t))
                start = start.refined(goal=near, held=held)
                if start.cost > near:
                    continue
            fit = start.refined(goal=hoped)
            if self._beats(fit) and self._beats(fit := without_spurious_modes(fit)):
                fit, self.best = self.best, fit
            self.rivals = [
                rival for rival in (*self.rivals, fit) if self.criterion.is_close(rival, self.best)
            ]

    def _beats(self, fit: Fit) -> bool:
        best, choices = self.best, self.choices
        if best.settled:
            self.at_rest = best.cost
        if (
            fit.cost >= self.criterion.goal(fit, best, min(fit, best, key=_cost))
            or fit.noise.spares_low_frequencies
        ):
            return False
        richer = _structure(fit) != _structure(best) and not choices.form and fit.cost > 0.1 * best.cost
        if richer and is_overparameterized(fit) and not is_overparameterized(best):
            return False
        if not choices.process:
            growth = [term.lag for term in fit.used.values() if term.shape.process == "unstable"]
            if max(growth, default=0.0) > self.channel.span / 2:
                return False  # so slow a growth cannot be told from a drift
            if has_implausible_unstable_pole(fit):
                return False
        if fit.settled or choices.settled is False:
            return True
        poor = self.at_rest > 0.02 * self.channel.spread
        return fit.cost < (0.25 if poor else 0.02) * self.at_rest or initial_state_is_credible(fit)

    def _piecewise(self) -> Iterator[Fit]:
        """The process from the samples before any load moves, and then the loads (Liu and Gao, 2.4)."""
        channel, loads = self.channel, [j for j in self.live if j >= self.choices.controlled]
        early = channel.t <= min((channel.inputs[j].times[0] for j in loads), default=-1.0)
        if early.sum() < 20 or not np.ptp(channel.y[early]) or len(channel.segments) > 1:
            return
        before = replace(channel, t=channel.t[early], y=channel.y[early])
        part = StructureSearch(before, replace(self.choices, colored=False))
        part.run()
        fit = part.best.on(channel)
        explained = sum(part.best.linear[j] @ rows for j, rows in fit.blocks.items())
        rest, terms = replace(channel, y=channel.y - explained), list(fit.terms)
        for j in loads:
            terms[j] = scan(rest, j, ElementShape(), channel.trend)[0]
        yield fit.with_terms(terms)

    def _vary_start(self, scanning: bool) -> None:
        """Try the other kind of initial state, and at first an unstable plant too."""
        if self.choices.settled is None:
            self._try([Fit(self.channel, self.best.terms, not self.best.settled, self.best.noise)])
        if not scanning or self.best.white:
            return
        if self.choices.settled is None and self.best.noise.is_white:
            self._try([self._scanned(False)])
        lone = self.choices.controlled == 1 and self.best.noise.is_white
        if self.choices.process is None and (lone or self.whole.closed):
            self._try_unstable()

    def _try_unstable(self) -> None:
        """An unstable plant must beat a stable one after both have found their order."""
        rival = self._scanned(self.choices.settled is not False, "unstable", self.best.noise)
        inputs = [j for j in self.live if j < self.choices.controlled]
        leeway = 4.0 if len(inputs) == 1 and rival.noise.is_white else 1.3
        growth = min((rival.used[j].lag for j in inputs), default=np.inf)
        if rival.cost > leeway * self.best.cost or growth > self.channel.span / 4:
            return
        ends = []
        for start in (rival, self.best):
            self.best = start
            for j in inputs * 2:
                self._try(self._rescans(j))
                self._try(self._reshaped(j))
            self._vary_start(scanning=False)
            ends.append(self.best)
        # Beside a colored residual that was taken for white, the criterion alone proves little.
        if ends[0].cost < (0.7 if rival.noise.is_white else 0.9) * self.best.cost:
            self._try(ends[:1])

    def _vary_process(self, j: int) -> None:
        term = self.best.terms[j]
        if self.choices.process or j >= self.choices.controlled or not term or term.shape.jumps:
            return
        self._try(self.best.with_term(j, start) for start in self._other_processes(j, term))

    def _drop(self, j: int) -> None:
        # A noise model can mimic the answer to a few steps. Then the term stays, with the errors that it has.
        evident = j in self.plain.used and self.plain.misfit < _EVIDENT_MISFIT and self.plain.share(j) > 0.2
        if j in self.best.used and (self.best.noise.is_white or not evident):
            self._try([self.best.with_term(j, None)])


def _cost(fit: Fit) -> float:
    return fit.cost


def _structure(fit: Fit) -> object:
    return fit.settled, [term and term.shape for term in fit.terms]
