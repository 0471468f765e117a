"""The covariance of a fit's parameters, and the standard errors that follow from it.

They come from the Gauss-Newton curvature, with the noise's color whether or not the fit was weighted by it.
Those of delays and of slow lags are widened to the profile of the cost, and two of them reach any rival form.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..models import Array
from .fitting import Fit
from .log_channel import Projection
from .noise import Noise
from .shapes import ElementShape, ElementTerm

_NUDGE = 1e-5
_MOST_PROFILED = 4000  # samples
_WIDEST_PROFILE = 1.0  # of a parameter, in its unit; so wide an error is warned of anyway
_STRIDE = 1.3  # between the points of a profile; its end is taken halfway to the first one outside
_FAST = 2.0  # a pole above this many radians a sample is over before the next sample


class StandardErrors(NamedTuple):
    """Of one element, in the units of the log."""

    gain: float
    lag: float
    delay: float


@dataclass(frozen=True, eq=False)
class Covariance:
    """The errors of a fit's parameters are `root` times independent errors of unit variance.

    Its rows are the fit's `x`, each in its unit, and then the linear coefficients.
    """

    fit: Fit
    root: Array

    @classmethod
    def of(cls, fit: Fit, noise: Noise | None = None) -> Covariance:
        """From the Gauss-Newton curvature. `noise` is the true color of an output-error fit's residual."""
        rows = np.concatenate([fit.slopes, fit.projection.rows])
        root = Projection(rows).root
        if noise is None or noise.is_white:
            return cls(fit, root * np.sqrt(fit.variance))
        # The sandwich J⁺ H Hᵀ J⁺ᵀ, where Hᵀ is the noise filter run backward.
        reach = noise.color((root.T @ rows)[:, ::-1])
        values, vectors = np.linalg.eigh(reach @ reach.T)
        return cls(fit, root @ vectors * np.sqrt(np.maximum(values, 0) * fit.with_noise(noise).variance))

    def profiled(self) -> Covariance:
        """The covariance, widened where the cost rises more slowly than its curvature foretells.

        A delay's cost grows only linearly once the response's onset has moved by its own width, and the
        valley of lags that are long beside the record is curved. Such an error grows until the cost has risen
        by nine variances at three times it (a profile likelihood).
        """
        fit, covariance = self.fit, self
        if fit.exact:
            return self
        for j, place in fit.places.items():
            if not fit.used[j].shape.jumps:
                covariance = covariance._widened(
                    place.stop - 1, covariance._along_correlation(place.stop - 1)
                )
        slow = [j for j, term in fit.used.items() if fit.channel.span / 5 < term.lag and len(term.x)]
        if len(slow) > 1 and len(fit.innovation) <= _MOST_PROFILED:
            main = max(slow, key=fit.share)
            covariance = covariance._widened(fit.places[main].start, _along_valley(fit, main, slow))
        return covariance

    def _widened(self, index: int, cost_at: Callable[[float], float]) -> Covariance:
        """The covariance with one parameter's error set by the cost at changes of it."""
        fit, root = self.fit, self.root
        error = float(np.linalg.norm(root[index]))
        if not 0 < error < _WIDEST_PROFILE / 3:
            return self
        direction, reach = root[index] / error, 3 * error
        for side in (-1.0, 1.0):
            distance = reach
            while distance < _WIDEST_PROFILE and cost_at(side * distance) <= fit.cost + 9 * fit.variance:
                if distance > 3 * error:
                    reach = np.sqrt(_STRIDE) * distance
                distance *= _STRIDE
        return Covariance(fit, root + (reach / (3 * error) - 1) * np.outer(root @ direction, direction))

    def _along_correlation(self, index: int) -> Callable[[float], float]:
        """The cost at a change of one parameter, which the plant's others follow by their correlation."""
        fit, own = self.fit, self.root[index]
        follow = self.root[: len(fit.x)] @ own / (own @ own or 1.0)
        follow[len(fit.x) - len(fit.noise.x) :] = 0.0

        def cost_at(change: float) -> float:
            x = fit.x + change * fit.units * follow
            inside = fit.bounds[0, index] <= x[index] <= fit.bounds[1, index]
            return fit.at(np.clip(x, *fit.bounds)).cost if inside else np.inf

        return cost_at

    def linear(self, j: int) -> slice:
        """The rows of a term's numerator."""
        fit = self.fit
        first = len(fit.x) + sum(len(block) for k, block in fit.blocks.items() if k < j)
        return slice(first, first + fit.used[j].shape.zeros + 1)

    def errors(self, j: int) -> StandardErrors:
        """The standard errors of a term's gain, lag and delay."""
        fit, step = self.fit, self.fit.channel.step
        term, place = fit.used[j], fit.places[j]
        own = self.root[place]
        sudden = abs(term.poles).max() * step > _FAST and term.shape.order == term.shape.zeros + 1
        parts = _slow_lag_terms(term, step) if sudden else term.shape.lag_terms(term.x)
        rows = (self.root[self.linear(j).start], parts @ own[:-1], fit.units[place.stop - 1] * own[-1])
        gain, lag, delay = (float(np.linalg.norm(row)) for row in rows)
        # The slopes cannot place a jump between two samples, but those samples bracket it.
        if sudden:
            return StandardErrors(gain, lag + step / 2, min(delay, step))
        return StandardErrors(gain, lag, step / 2 if term.shape.jumps else delay)

    def relative_error(self, j: int) -> float:
        """The standard error of a term's gain, over that gain or the greater one at its middle frequency."""
        term, linear = self.fit.used[j], self.fit.linear[j]
        size = abs(linear[0])
        if term.shape.zeros and term.shape.process == "stable":  # a zero near the origin hides the size
            size = max(size, abs(linear[1]) / term.lag / 2)
        return self.errors(j).gain / (size or 1e-300)


def _along_valley(fit: Fit, main: int, slow: Sequence[int]) -> Callable[[float], float]:
    """The least cost at a change of the `main` term's lag, where the other `slow` terms have two lags."""
    terms = list(fit.terms)
    for j in slow:
        if j != main and fit.used[j].shape == ElementShape():
            terms[j] = fit.used[j].starts(ElementShape(order=2), fit.channel.step)[0]
    richer = fit.with_terms(terms)
    index = richer.places[main].start
    last = {-1.0: richer, 1.0: richer}  # each side goes on from its last fit

    def cost_at(change: float) -> float:
        side = float(np.sign(change))
        x = last[side].x.copy()
        x[index] = richer.x[index] + change
        last[side] = last[side].at(x).refined(steps=12, held=[index])
        return last[side].cost

    return cost_at


@lru_cache(maxsize=2)
def covariance(fit: Fit) -> Covariance:
    """The covariance of a fit under its own noise model."""
    return Covariance.of(fit)


def _slow_lag_terms(term: ElementTerm, step: float) -> Array:
    """The derivative by each parameter of the sum of the time constants that outlast half a `step`."""

    def total(x: Array) -> float:
        poles = np.roots(term.shape.denominator(x))
        return float(abs((1 / poles[(poles != 0) & (abs(poles) * step <= _FAST)]).real).sum())

    return np.array([total(term.x + _NUDGE * unit) - total(term.x) for unit in np.eye(len(term.x))]) / _NUDGE
