"""Whole models at the edge of what the log allows, for a design to hold on.

Each is the model that the fit's covariance makes likeliest for an extreme of something that a loop feels:
the phase lag or the gain near crossover, or the steady gain. So gain and lag move together where only their
ratio is known, and a shared mode stays shared.

An element that was set to zero takes the greatest gain that the log cannot rule out. Where the log says
nothing of a lag, the models stretch it about six times at most, and a warning says that it may be larger.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..models import Array, Element
from .fitting import Fit
from .precision import Covariance
from .shapes import ElementTerm
from .single_modes import Matrix, SingleMode
from .tied_poles import TiedPoles, with_poles

RADIUS = 2.5  # standard errors
GAIN_FLOOR = 0.05  # for the curvature that one test cannot show; the same for the lags
DELAY_FLOOR = 0.5  # samples: a logged step came at some time since the row before
_FARTHEST = 1.4 * RADIUS  # of a row's parameters together
_WIDEST_LOG = 0.7  # the standard error that a lag's logarithm is held to where the log says nothing of it
_WIDEST_RELATIVE = 0.5  # of a delay
_NUDGE = 1e-6
_ALIKE = 0.02  # models whose responses differ by less are one


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Draws from the joint `covariances` of the outputs' fits, over the first `inputs` columns.

    `unseen` maps the place of an element that was set to zero to the column of the term that it would be
    like, and to its greatest gain. Every model has the `single` modes as one state each. Each input's
    moves may have been logged late by its `lateness`.
    """

    covariances: Sequence[Covariance]
    modes: Sequence[TiedPoles]
    unseen: Mapping[tuple[int, int], tuple[int, float]]
    inputs: int
    single: Sequence[SingleMode]
    lateness: Sequence[float]

    @property
    def fits(self) -> list[Fit]:
        """The fit of each output."""
        return [covariance.fit for covariance in self.covariances]

    @property
    def nominal(self) -> Matrix:
        """The fitted transfer matrix."""
        return self.conformed([fit.elements[: self.inputs] for fit in self.fits])

    def conformed(self, matrix: Matrix) -> Matrix:
        """The nearest model in which each single mode is one state."""
        for mode in self.single:
            matrix = mode.imposed(matrix)
        return matrix

    def models(self) -> list[Matrix]:
        """The extremes, each with the floors on top."""
        shape = (len(self.fits), self.inputs)
        roots = [_bounded(covariance) for covariance in self.covariances]
        features = np.array(
            [
                _features(covariance, self.inputs) @ root
                for covariance, root in zip(self.covariances, roots, strict=True)
            ]
        )
        steady, gain, lag = features.transpose(1, 0, 2, 3)  # each by [output, input, independent error]
        sizes = np.linalg.norm(features, axis=3, keepdims=True).transpose(1, 0, 2, 3)
        both = gain / np.maximum(sizes[1], 1e-300) + lag / np.maximum(sizes[2], 1e-300)
        alike, crossed = np.ones(shape), 2 * self._main_elements() - 1.0
        # The feature, the sign of its change in each element, and the floors' signs on gain, lag and delay.
        plans = [(both, alike, (1, 0, 1)), (lag, alike, (0, 0, 1)), (gain, alike, (0, -1, 0))]
        plans.append((steady, alike, (1, 1, 0)))
        if max(shape) > 1:
            plans += [(steady, crossed, (0, 0, 0)), (gain, crossed, (0, 0, 0)), (lag, crossed, (0, 0, 0))]
        found, step = [], self.fits[0].channel.step
        for feature, signs, floors in plans:
            direction = _extreme(feature, signs)
            for side in (1.0, -1.0):
                drawn = self._drawn([side * root @ direction for root in roots], side * signs)
                found.append(
                    self.conformed(_with_floors(drawn, side * np.array(floors), step, self.lateness))
                )
        return self._distinct(found)

    def toward(self, weights: Array) -> tuple[Matrix, float]:
        """The model that most lowers a weighted sum of the steady gains, and that sum's standard error."""
        roots, slope = [_bounded(covariance) for covariance in self.covariances], 0.0
        for i, (covariance, root) in enumerate(zip(self.covariances, roots, strict=True)):
            for j in covariance.fit.used:
                if j < self.inputs:
                    slope = slope + weights[i, j] * root[covariance.linear(j).start]
        error = float(np.linalg.norm(slope))
        direction = -RADIUS * slope / (error or 1.0)
        return self.conformed(self._drawn([root @ direction for root in roots], -np.sign(weights))), error

    def _main_elements(self) -> Array:
        """Whether each element has the greatest effect in its row."""
        main = np.zeros((len(self.fits), self.inputs), dtype=bool)
        for row, fit in zip(main, self.fits, strict=True):
            row[max((j for j in fit.used if j < self.inputs), key=fit.share, default=0)] = True
        return main

    def _drawn(self, changes: Sequence[Array], signs: Array) -> Matrix:
        """The model with these changes of each row's parameters, and the unseen elements with these signs."""
        moved = [_moved(fit, change) for fit, change in zip(self.fits, changes, strict=True)]
        tied = with_poles([fit.terms for fit, _ in moved], self.modes)
        matrix = []
        for i, ((fit, extra), terms, covariance) in enumerate(
            zip(moved, tied, self.covariances, strict=True)
        ):
            if any(new is not old for new, old in zip(terms, fit.terms, strict=True)):
                fit = fit.with_terms(terms)
            row = [Element(0.0)] * self.inputs
            for j in range(self.inputs):
                if j in fit.used:
                    place, first = covariance.linear(j), len(covariance.fit.x)
                    numerator = fit.linear[j][: place.stop - place.start]
                    row[j] = fit.used[j].element(numerator + extra[place.start - first : place.stop - first])
                elif (i, j) in self.unseen:
                    like, bound = self.unseen[i, j]
                    row[j] = fit.used[like].element(np.array([signs[i, j] * bound]))
                    if self._lasts_in_another_row(i, like):
                        row[j] = _decaying(row[j], fit.channel.span)
            matrix.append(row)
        return matrix

    def _lasts_in_another_row(self, i: int, j: int) -> bool:
        """Whether an element's integrator or unstable pole may be one that another output sees too."""
        process = self.fits[i].used[j].shape.process
        column = [fit.used[j].shape.process for fit in self.fits if j in fit.used]
        return process != "stable" and column.count(process) > 1

    def _distinct(self, models: Sequence[Matrix]) -> list[Matrix]:
        """The models that differ from the nominal one and from each other."""

        def responses(matrix: Matrix) -> Array:
            return np.array([[g.response(points) for g in row] for row in matrix])

        channel = self.fits[0].channel
        fastest = max(_crossover(term, channel.step) for fit in self.fits for term in fit.used.values())
        points = 1j * np.geomspace(1 / channel.span, 2 * fastest, 12)
        seen, kept = [responses(self.nominal)], []
        moves = np.array([abs(np.cumsum(u.sizes)).max() for u in channel.inputs[: self.inputs]])[:, None]
        scale = (abs(seen[0]) * moves).max(axis=1, keepdims=True) + 1e-300
        for model in models:
            response = responses(model)
            if all((abs(response - other) * moves / scale).max() > _ALIKE for other in seen):
                seen.append(response)
                kept.append(model)
        return kept


def _decaying(g: Element, span: float) -> Element:
    """A stable element that starts to answer alike, so that it adds no mode that a design must stabilize."""
    poles = np.where(g.poles.real < 0, g.poles, -np.maximum(g.poles.real, 4 / span))
    return Element(g.num, g.den[0] * np.poly(poles).real, g.delay)


def _bounded(covariance: Covariance) -> Array:
    """The covariance's root, given a weak prior on the parameters that are logarithms."""
    fit, root = covariance.fit, covariance.root
    logs = np.ones(len(fit.x), dtype=bool)
    logs[[place.stop - 1 for place in fit.places.values()]] = False
    if not logs.any():
        return root
    _, sizes, directions = np.linalg.svd(root[: len(fit.x)][logs] / _WIDEST_LOG, full_matrices=False)
    return root - (root @ directions.T * (1 - 1 / np.sqrt(1 + sizes**2))) @ directions


def _crossover(term: ElementTerm, step: float) -> float:
    """About the frequency at which a loop around the term would cross over."""
    lags = np.sort(1 / abs(term.poles[term.poles != 0]))
    minor = lags if term.shape.process == "integrating" else lags[:-1]
    return 0.7 / (term.delay + step + minor.sum() / 4)


def _features(covariance: Covariance, inputs: int) -> Array:
    """The parameters' effect on each element's steady gain, and on its gain and phase lag at crossover."""
    fit = covariance.fit
    slopes = np.zeros((3, inputs, len(covariance.root)))
    for j, term in fit.used.items():
        if j >= inputs:
            continue
        s, place, linear = 1j * _crossover(term, fit.channel.step), fit.places[j], covariance.linear(j)
        powers = s ** np.arange(term.shape.zeros + 1)
        # The derivative of log g(s).
        own = np.zeros(len(covariance.root), dtype=complex)
        own[linear] = powers / (fit.linear[j][: len(powers)] @ powers or 1e-300)
        for k, unit in enumerate(np.eye(len(term.x))):
            nudged = np.polyval(term.shape.denominator(term.x + _NUDGE * unit), s)
            own[place.start + k] = (1 - nudged / np.polyval(term.den, s)) / _NUDGE
        own[place.stop - 1] = -s * fit.units[place.stop - 1]
        slopes[0, j, linear.start] = np.sign(fit.linear[j][0])
        slopes[1, j], slopes[2, j] = own.real, -own.imag
    return slopes


def _extreme(feature: Array, signs: Array) -> Array:
    """The independent errors that move each element's feature by up to `RADIUS` standard errors."""
    units = feature / np.maximum(np.linalg.norm(feature, axis=2, keepdims=True), 1e-300)
    total = np.zeros(feature.shape[2])
    for row, own in zip(units, signs, strict=True):
        direction = own @ row
        reach = max(abs(row @ direction).max() / RADIUS, np.linalg.norm(direction) / _FARTHEST)
        total += direction / (reach or 1.0)
    return total * min(1.0, RADIUS / (abs(units @ total).max() or 1.0))  # shared modes tie the rows


def _moved(fit: Fit, change: Array) -> tuple[Fit, Array]:
    """The fit at changed lags and delays, and the part of the linear change that does not follow from those.

    Solving for the numerators anew follows the curved valley of the cost, where a straight line would leave
    it. A change that costs far more than the covariance says is shortened.
    """
    count = len(fit.x) - len(fit.noise.x)
    move = np.r_[change[:count], np.zeros(len(fit.noise.x))]
    effect = move @ fit.slopes
    extra = change[len(fit.x) :] + fit.projection.solve(effect)
    rest = fit.projection.remainder(effect)
    allowed = fit.cost + 3 * float(rest @ rest) + fit.variance
    low, high = fit.bounds.copy()
    for j, place in fit.places.items():  # the bounds that keep a fit plausible do not bound its errors
        high[place.start : place.stop - 1] = np.maximum(high, fit.x + RADIUS * _WIDEST_LOG)[place][:-1]
        high[place.stop - 1] = max(high[place.stop - 1], fit.used[j].delay)
    for share in (1.0, 0.7, 0.45, 0.2, 0.05, 0.01, 1e-3, 1e-4):
        trial = fit.at(np.clip(fit.x + share * fit.units * move, low, high))
        if trial.cost <= allowed:
            break
    return trial, extra


def _with_floors(matrix: Matrix, signs: Array, step: float, lateness: Sequence[float]) -> Matrix:
    """Every element changed alike by the floors, with these signs. det G(0) keeps its sign."""

    gain, lag, delay = signs

    def changed(g: Element, late: float) -> Element:
        lags = len(np.trim_zeros(g.den, "b"))
        powers = np.maximum(lags - 1 - np.arange(len(g.den)), 0)
        num, den = np.multiply(g.num, 1 + gain * GAIN_FLOOR), g.den * (1 + lag * GAIN_FLOOR) ** powers
        return Element(num, den, max(g.delay + delay * DELAY_FLOOR * step + max(delay, 0) * late, 0.0))

    return [list(map(changed, row, lateness)) for row in matrix]


def figures(g: Element) -> tuple[float, float, float]:
    """An element's gain, lag and delay, as `Estimate` defines them."""
    den, growth = np.trim_zeros(np.array(g.den), "b"), g.poles.real.max(initial=0.0)
    lag = 1 / growth if growth > 0 else np.r_[0.0, den][-2] / den[-1]
    return float(g.num[-1] / abs(den[-1])), float(lag), g.delay


def gaps(g: Element, other: Element) -> Array:
    """The differences in gain, lag and delay of two elements, less any lag that a zero cancels."""
    gain, lag, delay = np.subtract(figures(other), figures(g))
    leads = [x.num[-2] / x.num[-1] if len(x.num) > 1 and x.num[-1] else 0.0 for x in (g, other)]
    if len(g.num) != len(other.num):
        lag = min(abs(lag), abs(lag - leads[1] + leads[0]))
    return abs(np.array([gain, lag, delay]))


def as_table(nominal: Matrix, models: Sequence[Matrix], errors: Array) -> dict[str, object]:
    """A plant's `uncertainty`: the models, and half-widths that enclose them and `RADIUS` standard errors.

    `errors` are by [output, input, gain or lag or delay].
    """
    center = np.array([[figures(g) for g in row] for row in nominal])
    spreads = [[list(map(gaps, *rows)) for rows in zip(nominal, model, strict=True)] for model in models]
    gain, lag, delay = np.maximum(np.max(spreads, axis=0), RADIUS * errors).transpose(2, 0, 1)
    sizes = abs(center).transpose(2, 0, 1)
    seen = sizes[0] > 0
    # A delay's half-width is relative as far as that makes sense, and the rest of it absolute.
    relative = np.minimum(delay, _WIDEST_RELATIVE * sizes[2])
    widths = {
        "delay": np.divide(relative, sizes[2], out=np.zeros_like(delay), where=sizes[2] > 0),
        "gain": np.divide(gain, sizes[0], out=np.zeros_like(gain), where=seen),
        "lag": np.divide(lag, sizes[1], out=np.zeros_like(lag), where=sizes[1] > 0),
        "gain_absolute": np.where(seen, 0.0, gain),
        "delay_absolute": np.where(seen, delay - relative, 0.0),
    }
    rounded = {key: [[float(f"{x:.3g}") for x in row] for row in value] for key, value in widths.items()}
    return {**rounded, "models": list(models), "envelope": True}
