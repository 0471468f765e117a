"""Output-error least squares for one output, by variable projection.

Numerators, the offset, the drift and the initial state enter linearly and are solved for at each step, so
only lags and delays are searched.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..models import Array, Element
from .shapes import Term
from .signals import Held, motions, respond_to, responses

Terms = tuple[Term | None, ...]
"""A term for each input; None where the element is zero."""

_LONGEST = 1e4  # lag, in lengths of the record
EXACT = 2e-6  # a cost below this share of the spread is as good as zero
_NUDGE = 1e-5
_RIDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Channel:
    """One output `y` at the times `t` from 0 to `span`, with every input and the range of each delay.

    `drift` is the degree of the polynomial in time that is fitted beside the model.
    """

    t: Array
    y: Array
    inputs: Sequence[Held]
    span: float
    step: float
    delays: Array
    drift: int = 0

    @cached_property
    def trend(self) -> Array:
        """Rows for the offset and the drift."""
        return np.polynomial.legendre.legvander(2 * self.t / self.span - 1, self.drift).T

    @cached_property
    def spread(self) -> float:
        """The sum of squares about the mean."""
        return float(np.sum((self.y - self.y.mean()) ** 2))

    def thinned(self, most: int) -> Channel:
        """At most `most` samples of the output, evenly spread. The inputs stay whole."""
        if len(self.t) <= most:
            return self
        keep = np.linspace(0, len(self.t) - 1, most).astype(int)
        return replace(self, t=self.t[keep], y=self.y[keep])

    def rows(self, j: int, term: Term, settled: bool) -> Array:
        """The regressors of one term: a row for each power in its numerator, then its free motions."""
        den = term.den
        forced = responses(self.inputs[j], den, term.shape.zeros + 1, self.t - term.delay, self.span)
        free = motions(den, self.t, self.span, settled)
        return np.concatenate([forced, free]) if len(free) else forced

    def simulate(self, row: Sequence[Element], settled: bool) -> Array:
        """The output of given elements, with the offset, drift and initial state that suit the data best."""
        used = [(u, g) for u, g in zip(self.inputs, row, strict=True) if not g.is_zero]
        forced = sum((respond_to(u, g, self.t, self.span) for u, g in used), np.zeros(len(self.t)))
        free = [motions(np.array(g.den), self.t, self.span, settled) for _, g in used]
        return self.y - Projection(np.concatenate([self.trend, *free])).remainder(self.y - forced)


class Projection:
    """Least squares on the rows of a matrix, which may depend on each other."""

    def __init__(self, rows: Array) -> None:
        gram = rows @ rows.T
        sizes = np.sqrt(np.diag(gram))
        sizes = np.where(sizes > 0, sizes, 1.0)
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        self.rows = rows
        self.root = vectors / sizes[:, None] / np.sqrt(np.maximum(values, 0) + _RIDGE)

    def solve(self, y: Array) -> Array:
        """The coefficients that bring the rows nearest to `y`, or to each of its rows."""
        return y @ self.rows.T @ self.root @ self.root.T

    def remainder(self, y: Array) -> Array:
        """What the rows leave unexplained."""
        return y - self.solve(y) @ self.rows


class Fit:
    """Terms with the linear coefficients that suit a channel best. A `settled` plant starts at rest."""

    def __init__(self, channel: Channel, terms: Terms, settled: bool) -> None:
        self.channel, self.terms, self.settled = channel, terms, settled
        self.used = {j: term for j, term in enumerate(terms) if term}
        self.blocks = {j: channel.rows(j, term, settled) for j, term in self.used.items()}
        self.projection = Projection(np.concatenate([*self.blocks.values(), channel.trend]))
        centered = channel.y - channel.y.mean()
        linear = self.projection.solve(centered)
        self.residual = centered - linear @ self.projection.rows
        self.cost = float(self.residual @ self.residual)
        ends = np.cumsum([len(block) for block in self.blocks.values()], dtype=int)
        self.linear = dict(zip(self.used, np.split(linear, ends), strict=False))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.projection.rows) + sum(len(term.x) + 1 for term in self.used.values())

    @property
    def elements(self) -> list[Element]:
        """The row of the transfer matrix."""
        return [
            term.element(self.linear[j][: term.shape.zeros + 1]) if term else Element(0.0)
            for j, term in enumerate(self.terms)
        ]

    @cached_property
    def memory(self) -> float:
        """How many neighboring samples count as one, by the residual's autocorrelation."""
        n = len(self.residual)
        size = fft.next_fast_len(2 * n, real=True)
        sums = fft.irfft(abs(fft.rfft(self.residual, size)) ** 2, size)[:n]
        correlation = sums[1:] / (sums[0] or 1.0)
        return float(1 + 2 * correlation[: np.argmax(correlation < 1 / np.sqrt(n))].sum())

    @property
    def white(self) -> bool:
        """Whether the residual is white noise or next to nothing, so that no dynamics are left in it."""
        testable = len(self.residual) >= 8 * self.size  # with fewer samples, any misfit can be whitened
        return self.cost < EXACT * self.channel.spread or (testable and self.memory < 1.5)

    def doubt(self, j: int) -> float:
        """The relative standard error of a term's gain."""
        return self.errors[j][0] / (abs(self.linear[j][0]) or 1e-300)

    def with_term(self, j: int, term: Term | None) -> Terms:
        """The terms, with one replaced."""
        return (*self.terms[:j], term, *self.terms[j + 1 :])

    def _unit(self, term: Term) -> float:
        """A change of delay that matters about as much as a doubling of a lag."""
        return self.channel.step + 0.5 * term.delay + 0.2 * min(term.lag, self.channel.span / 4)

    def slopes(self) -> Array:
        """The output's derivative by each term's parameters and then its delay, a row for each."""
        rows = []
        for j, term in self.used.items():
            nudged = [replace(term, x=term.x + _NUDGE * e) for e in np.eye(len(term.x))]
            nudged.append(replace(term, delay=term.delay + _NUDGE * self._unit(term)))
            for other in nudged:
                block = self.channel.rows(j, other, self.settled)
                same = block.shape == self.blocks[j].shape  # a pole may cross into the growing ones
                rows.append(self.linear[j] @ (block - self.blocks[j]) / _NUDGE if same else 0 * block[0])
        return np.array(rows).reshape(len(rows), len(self.residual))

    def refined(self, goal: float = np.inf, steps: int = 40) -> Fit:
        """The nearest minimum, by Levenberg-Marquardt steps within the bounds.

        The descent is given up once it is too slow to bring the cost below `goal`.
        """
        channel, fit, damping = self.channel, self, 1e-3
        if not self.used:
            return self
        limits = []
        for j, term in self.used.items():
            bounds = term.shape.bounds(channel.step / 20, term.longest or _LONGEST * channel.span, term.calm)
            limits.append(np.c_[np.array(bounds), channel.delays[j]])
        low, high = np.hstack(limits)
        x = np.concatenate([np.r_[term.x, term.delay] for term in self.used.values()])
        if (x < low).any() or (x > high).any():
            x = np.clip(x, low, high)
            fit = self._at(x)
        enough = (0.02 if goal < np.inf else 1e-3) / len(channel.t)
        for count in range(steps):
            units = np.concatenate([np.r_[np.ones(len(t.x)), fit._unit(t)] for t in fit.used.values()])
            slopes = fit.projection.remainder(fit.slopes())
            downhill, curvature = slopes @ fit.residual, slopes @ slopes.T
            free = ~(((x <= low) & (downhill < 0)) | ((x >= high) & (downhill > 0)))
            curvature = curvature[np.ix_(free, free)]
            scale = np.diag(np.diag(curvature) + fit.cost + 1e-20 * channel.spread)
            for _ in range(8):
                move = np.zeros(len(x))
                move[free] = np.linalg.solve(curvature + damping * scale, downhill[free])
                if move @ downhill <= enough * fit.cost:
                    return fit
                target = np.clip(x + units * move / max(1.0, abs(move).max() / 1.5), low, high)
                trial = self._at(target)
                if trial.cost < fit.cost:
                    break
                damping = max(8 * damping, 1e-5)
            else:
                return fit
            gained, fit, x, damping = fit.cost - trial.cost, trial, target, max(damping / 8, 1e-10)
            hopeless = count >= 2 and fit.cost - goal > 25 * gained
            if hopeless or gained <= enough * fit.cost or fit.cost < 1e-14 * channel.spread:
                break
        return fit

    def _at(self, x: Array) -> Fit:
        terms, at = list(self.terms), 0
        for j, term in self.used.items():
            end = at + len(term.x)
            terms[j], at = replace(term, x=x[at:end], delay=float(x[end])), end + 1
        return Fit(self.channel, tuple(terms), self.settled)

    @cached_property
    def errors(self) -> dict[int, tuple[float, float, float]]:
        """The standard errors of each term's gain, lag and delay, widened for a colored residual."""
        slopes = self.slopes()
        root = Projection(np.concatenate([slopes, self.projection.rows])).root
        n = len(self.residual)
        variance = max(self.cost, 1e-12 * self.channel.spread) * self.memory / max(n - self.size, 1)
        errors, at, linear = {}, 0, len(slopes)
        for j, term in self.used.items():
            end = at + len(term.x)
            step = self.channel.step
            jumps = abs(np.roots(term.den)).max() * step > 2 and term.shape.order == term.shape.zeros + 1
            parts = _slow_lag_terms(term, step) if jumps else term.shape.lag_terms(term.x)
            rows = (root[linear], parts @ root[at:end], self._unit(term) * root[end])
            gain, lag, delay = (float(np.sqrt(variance * row @ row)) for row in rows)
            if jumps:  # the slopes cannot place a jump between two samples, but those samples bracket it
                lag, delay = lag + step / 2, min(delay, step)
            errors[j] = (gain, lag, delay)
            at, linear = end + 1, linear + len(self.blocks[j])
        return errors


def _slow_lag_terms(term: Term, step: float) -> Array:
    """The derivative by each parameter of the sum of the time constants that outlast half a `step`."""

    def total(x: Array) -> float:
        poles = np.roots(term.shape.denominator(x))
        return float(abs((1 / poles[(poles != 0) & (abs(poles) * step <= 2)]).real).sum())

    return np.array([total(term.x + _NUDGE * e) - total(term.x) for e in np.eye(len(term.x))]) / _NUDGE
