"""Prediction-error least squares for one output, by variable projection.

Numerators, the offset, the drift and the initial state enter linearly and are solved for at each step, so
only lags, delays and the noise model are searched. With white noise this is an output-error fit, and
otherwise a Box-Jenkins fit.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..models import Array, Element
from .log_channel import LogChannel, Projection
from .noise import LIMIT, WHITE, Noise
from .shapes import ElementTerm

Terms = tuple[ElementTerm | None, ...]
"""A term for each input; None where the element is zero."""

EXACT = 2e-6  # a cost below this share of the spread is as good as zero
_LONGEST = 1e4  # lag, in lengths of the record
_SHORTEST = 0.05  # lag, in sampling intervals
_NUDGE = 1e-5  # of a parameter, for its derivative
_LONGEST_MOVE = 1.5  # of a parameter in one step of the descent
_WHITE_MEMORY = 1.5  # samples that count as one in a residual that still passes for white
_SAMPLES_PER_PARAMETER = 8  # with fewer, any misfit can be whitened


class Fit:
    """Terms with the linear coefficients that suit a channel best. A `settled` plant starts at rest.

    `residual` is the output less the model's, and `innovation` what the `noise` model leaves of that. `cost`
    is the innovation's sum of squares. The regressors of unchanged terms are taken from the fit that it is
    `like`.
    """

    def __init__(
        self, channel: LogChannel, terms: Terms, settled: bool, noise: Noise = WHITE, like: Fit | None = None
    ) -> None:
        self.channel, self.terms, self.settled, self.noise = channel, terms, settled, noise
        self.used = {j: term for j, term in enumerate(terms) if term}
        self.blocks: dict[int, Array] = {
            j: like.blocks[j] if like and like.terms[j] is term else channel.rows(j, term, settled)
            for j, term in self.used.items()
        }
        self.rows = np.concatenate([*self.blocks.values(), channel.trend])
        self.projection = Projection(whitened(channel, noise, self.rows))
        target = noise.whiten(channel.centered)
        self.coefficients = self.projection.solve(target)
        self.innovation = target - self.coefficients @ self.projection.rows
        self.cost = float(self.innovation @ self.innovation)
        if not noise.is_white:
            self.cost += float(self._dither[1] @ self._dither[1]) - EXACT * channel.spread
        self.linear, first = {}, 0
        for j, block in self.blocks.items():
            self.linear[j] = self.coefficients[first : first + len(block)]
            first += len(block)

    @cached_property
    def _dither(self) -> tuple[Array, Array]:
        """An impulse, and the same whitened, that stands in the cost for faint white noise on the output.

        Without it, the smooth misfit of a noiseless log would put all weight on the highest frequencies.
        """
        response = np.convolve(self.noise.impulse(len(self.channel.t)), self.noise.D)
        size = np.sqrt(EXACT * self.channel.spread)
        return size * np.eye(1, len(response))[0], size * response

    @cached_property
    def residual(self) -> Array:
        """The output less the model's."""
        if self.noise.is_white:
            return self.innovation
        return self.channel.centered - self.coefficients[: len(self.rows)] @ self.rows

    @cached_property
    def misfit(self) -> float:
        """The share of the output's variance that a simulation leaves unexplained."""
        rest = Projection(self.channel.trend).remainder(self.residual)
        return float(rest @ rest) / self.channel.spread

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.projection.rows) + len(self.x)

    @cached_property
    def x(self) -> Array:
        """The searched parameters: each term's own and its delay, and then those of the noise."""
        parts = [part for term in self.used.values() for part in (term.x, [term.delay])]
        return np.concatenate([*parts, self.noise.x])

    @cached_property
    def places(self) -> dict[int, slice]:
        """Where each term lies in `x`."""
        ends = np.cumsum([0, *(len(term.x) + 1 for term in self.used.values())]).tolist()
        return dict(zip(self.used, map(slice, ends, ends[1:]), strict=True))

    @cached_property
    def units(self) -> Array:
        """For each of `x`, a change that matters about as much as a doubling of a lag."""
        units = np.ones(len(self.x))
        for j, term in self.used.items():
            lag = min(term.lag, self.channel.span / 4)
            units[self.places[j].stop - 1] = self.channel.step + 0.5 * term.delay + 0.2 * lag
        return units

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper limits of `x`."""
        channel, limits = self.channel, []
        for j, term in self.used.items():
            longest = term.longest or _LONGEST * channel.span
            if term.shape.process == "unstable" and term.shape.lags:  # slower lags would only follow a load
                longest = min(longest, channel.span)
            delays = [term.delay] * 2 if term.shape.jumps else channel.delays[j]
            limits.append(np.c_[term.shape.bounds(_SHORTEST * channel.step, longest, term.calm), delays])
        return np.hstack([*limits, np.outer([-LIMIT, LIMIT], np.ones(len(self.noise.x)))])

    @property
    def elements(self) -> list[Element]:
        """The row of the transfer matrix."""
        return [
            term.element(self.linear[j][: term.shape.zeros + 1]) if term else Element(0.0)
            for j, term in enumerate(self.terms)
        ]

    def effect(self, j: int) -> Array:
        """The part of the output that input `j` causes."""
        count = self.used[j].shape.zeros + 1
        return self.linear[j][:count] @ self.blocks[j][:count]

    def share(self, j: int) -> float:
        """The variance of an input's effect, over the output's."""
        return float(np.var(self.effect(j)) * len(self.channel.t) / self.channel.spread)

    @cached_property
    def memory(self) -> float:
        """How many neighboring samples count as one, by the innovation's autocorrelation."""
        correlation = autocorrelation(self.innovation)[1:]
        faded = int(np.argmax(correlation < 1 / np.sqrt(len(correlation))))
        return float(1 + 2 * correlation[:faded].sum())

    @property
    def exact(self) -> bool:
        """Whether next to nothing is left unexplained."""
        return self.noise.is_white and self.cost < EXACT * self.channel.spread

    @property
    def white(self) -> bool:
        """Whether the residual is white noise or next to nothing, so that no dynamics are left in it."""
        testable = len(self.innovation) >= _SAMPLES_PER_PARAMETER * self.size
        return self.exact or (self.noise.is_white and testable and self.memory < _WHITE_MEMORY)

    @property
    def variance(self) -> float:
        """The innovation's variance, widened for any correlation that is left in it."""
        freedom = max(len(self.innovation) - self.size, 1)
        return max(self.cost, 1e-12 * self.channel.spread) * self.memory / freedom

    def with_term(self, j: int, term: ElementTerm | None) -> Fit:
        """The fit with one term replaced."""
        return self.with_terms((*self.terms[:j], term, *self.terms[j + 1 :]))

    def with_terms(self, terms: Sequence[ElementTerm | None]) -> Fit:
        """The fit of other terms."""
        return Fit(self.channel, tuple(terms), self.settled, self.noise, self)

    def with_noise(self, noise: Noise) -> Fit:
        """The fit under another noise model."""
        return Fit(self.channel, self.terms, self.settled, noise, self)

    def on(self, channel: LogChannel) -> Fit:
        """The same terms on other samples."""
        return self if channel is self.channel else Fit(channel, self.terms, self.settled, self.noise)

    def at(self, x: Array) -> Fit:
        """The fit at other values of the searched parameters."""
        terms = list(self.terms)
        for j, term in self.used.items():
            own = x[self.places[j]]
            if (own != self.x[self.places[j]]).any():
                terms[j] = replace(term, x=own[:-1], delay=float(own[-1]))
        noise = replace(self.noise, x=x[len(x) - len(self.noise.x) :])
        return Fit(self.channel, tuple(terms), self.settled, noise, self)

    @cached_property
    def slopes(self) -> Array:
        """The derivative of the predicted output by each of `x`, in its unit, a row for each."""
        return self._slopes(np.ones(len(self.x), dtype=bool))

    def _slopes(self, wanted: Array) -> Array:
        """The slopes, with zeros for the parameters of the terms that are not `wanted`."""
        rows = np.zeros((len(self.x) - len(self.noise.x), len(self.innovation)))
        for j, term in self.used.items():
            place = self.places[j]
            if not wanted[place].any():
                continue
            nudged = [replace(term, x=term.x + _NUDGE * unit) for unit in np.eye(len(term.x))]
            if not term.shape.jumps:
                nudged.append(replace(term, delay=term.delay + _NUDGE * self.units[place.stop - 1]))
            for row, other in zip(rows[place], nudged, strict=False):
                block = self.channel.rows(j, other, self.settled)
                if block.shape == self.blocks[j].shape:  # a pole may cross into the growing ones
                    row[:] = self.linear[j] @ (block - self.blocks[j]) / _NUDGE
        if self.noise.is_white:
            return rows
        return np.concatenate([self.noise.whiten(rows), -self.noise.slopes(self.residual, self.innovation)])

    def _gauss_newton(self, movable: Array) -> tuple[Array, Array]:
        """Half the cost's descent direction and curvature."""
        slopes = self.projection.remainder(self.slopes if movable.all() else self._slopes(movable))
        downhill, curvature = slopes @ self.innovation, slopes @ slopes.T
        if not self.noise.is_white:
            own, by_noise = slice(-len(self.noise.x), None), self.noise.slopes(*self._dither)
            downhill[own] -= by_noise @ self._dither[1]
            curvature[own, own] += by_noise @ by_noise.T
        return downhill, curvature

    def refined(self, goal: float = np.inf, steps: int = 40, held: Collection[int] = ()) -> Fit:
        """The nearest minimum, by Levenberg-Marquardt steps within the bounds.

        The descent is given up once it is too slow to bring the cost below `goal`. The entries of `x` whose
        indices are `held` do not move.
        """
        if not len(self.x):
            return self
        channel, damping = self.channel, 1e-3
        low, high = self.bounds.copy()
        low[list(held)] = high[list(held)] = self.x[list(held)]
        fit = self.at(np.clip(self.x, low, high)) if ((self.x < low) | (self.x > high)).any() else self
        # A gain of cost / samples is one standard error's worth.
        enough = (0.02 if goal < np.inf or not self.noise.is_white else 1e-3) / len(channel.t)
        for count in range(steps):
            downhill, curvature = fit._gauss_newton(low < high)
            free = ~(((fit.x <= low) & (downhill <= 0)) | ((fit.x >= high) & (downhill >= 0)))
            curvature = curvature[free][:, free]
            scale = np.diag(curvature.diagonal() + fit.cost + 1e-20 * channel.spread)
            for _ in range(8):
                move = np.zeros(len(free))
                move[free] = np.linalg.solve(curvature + damping * scale, downhill[free])
                if move @ downhill <= enough * fit.cost:
                    return fit
                move /= max(1.0, abs(move).max() / _LONGEST_MOVE)
                trial = fit.at(np.clip(fit.x + fit.units * move, low, high))
                if trial.cost < fit.cost:
                    break
                damping = max(8 * damping, 1e-5)
            else:
                return fit
            gained, fit, damping = fit.cost - trial.cost, trial, max(damping / 8, 1e-10)
            hopeless = count >= 2 and fit.cost - goal > 25 * gained
            if hopeless or gained <= enough * fit.cost or fit.cost < 1e-14 * channel.spread:
                break
        return fit


def whitened(channel: LogChannel, noise: Noise, rows: Array) -> Array:
    """Regressors under a noise model, followed by the rows for that model's own state."""
    if noise.is_white:
        return rows
    state = noise.free_motions(len(channel.t), channel.starts, channel.gaps)
    return np.concatenate([noise.whiten(rows), state])


def autocorrelation(signal: Array) -> Array:
    """The correlation of a signal with itself at the lags 0, 1, ..."""
    size = fft.next_fast_len(2 * len(signal), real=True)
    sums = fft.irfft(abs(fft.rfft(signal, size)) ** 2, size)[: len(signal)]
    return sums / (sums[0] or 1.0)


def choose_noise(fit: Fit) -> Noise:
    """The noise model that explains a fit's residual best, by the Bayesian information criterion."""
    channel, samples = fit.channel, len(fit.channel.t)
    if fit.exact or samples < _SAMPLES_PER_PARAMETER * (fit.size - len(fit.noise.x)):
        return WHITE
    alone = replace(channel, y=fit.residual, inputs=[])
    alone.__dict__["spread"] = channel.spread  # the dither keeps its size

    def criterion(model: Fit) -> float:
        if model.noise.spares_low_frequencies:
            return np.inf
        return samples * np.log(model.cost + EXACT * channel.spread) + model.size * (np.log(samples) + 1)

    def best_of(*starts: Noise) -> Fit:
        return min((Fit(alone, (), True, start).refined(steps=15) for start in starts), key=criterion)

    best = Fit(alone, (), True)
    # Filtered noise, a wandering load under white noise, and the same faintly.
    first = best_of(Noise.of([0.5]), Noise.of([0.98], [0.5]), Noise.of([1 - 1 / samples], [0.95]))
    if criterion(first) > criterion(best) + 2:
        return WHITE
    best = min(best, first, key=criterion)
    for _ in range(2):
        poles, zeros = np.roots(first.noise.D), np.roots(first.noise.C)
        zeros = np.r_[zeros, np.zeros(len(poles) - len(zeros))]
        starts = [Noise.of([*poles, 0.9], [*zeros, 0.7]), Noise.of([*poles, 0.1], zeros)]
        starts.append(Noise.of([*poles, 1 - 1 / samples], [*zeros, 0.97]))
        first = best_of(*starts)
        if criterion(first) >= criterion(best):
            break
        best = first
    return best.noise
