"""A global search for one element: a range of lags, each at every delay at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from ..models import Array
from .fitting import Fit, whitened
from .held_response import responses
from .log_channel import LogChannel, Projection
from .noise import WHITE, Noise
from .precision import covariance
from .shapes import ElementShape, ElementTerm

_CELLS = 1024
_MOST_CELLS = 32768
_SHARP_DELAY = 0.15  # a standard error, in samples, below which no neighboring sample can compete
_NEAR = 10.0  # in twice the log-likelihood
_LEAPS = 4


def time_constants(channel: LogChannel, per_decade: float) -> Array:
    """A geometric range from the sampling interval to the length of the record."""
    count = 2 + int(per_decade * np.log10(channel.span / channel.step))
    return np.geomspace(channel.step, channel.span, count)


def scan(
    channel: LogChannel, j: int, shape: ElementShape, others: Array, noise: Noise = WHITE
) -> tuple[ElementTerm, float]:
    """The term for input `j` that explains the most beside the rows `others`, and the cost that it leaves.

    Samples are gathered in cells of equal length, so that all delays take one correlation. A second-order
    shape is scanned as an oscillation. Under a `noise` model each sample has a cell, to be filtered alike.
    """
    u, span = channel.inputs[j], channel.span
    cells = int(min(max(_CELLS, 8 * len(u.times)), _MOST_CELLS, np.ceil(span / channel.step)))
    if not noise.is_white:
        cells = int(min(round(span / channel.spacing), _MOST_CELLS))
    width = span / cells
    cell = np.rint(channel.t / width).astype(int)
    low, high = channel.delays[j]
    shifts = np.arange(int(low / width), min(int(high / width), cells) + 1)
    size = fft.next_fast_len(cells + 1 + int(shifts[-1]), real=True)
    grid = np.arange(-shifts[-1], cells + 1) * width

    def spectra(rows: Array) -> Array:
        return fft.rfft([np.bincount(cell, row, cells + 1) for row in rows], size).conj()

    def beside(rows: Array) -> tuple[float, Array]:
        projection = Projection(whitened(channel, noise, rows))
        rest = projection.remainder(noise.whiten(channel.centered))
        return float(rest @ rest), spectra(np.vstack([rest, projection.root.T @ projection.rows]))

    def correlate(spectrum: Array, signal: Array) -> Array:
        return fft.irfft(spectrum * fft.rfft(signal, size), size)[..., shifts[-1] - shifts]

    counts = spectra(np.ones((1, len(cell))))[0]
    cost, known = beside(others)
    best = (np.inf, ElementTerm(shape, shape.parameters(span), low))
    for lag in time_constants(channel, 5 if shape.lags == 2 else 2.5) if len(shape.is_time) else [1.0]:
        term = ElementTerm(shape, shape.parameters(lag / 2 if shape.lags == 2 else lag, lag, ratio=3.0), 0.0)
        if shape.process == "unstable":
            cost, known = beside(np.vstack([others, channel.free(term.den, True)]))
        x = noise.whiten(responses(u, term.den, 1, grid, span)[0])
        products, power = correlate(known, x), correlate(counts, x * x)
        new = np.maximum(power - (products[1:] ** 2).sum(axis=0), 0) + 1e-9 * power.max() + 1e-300
        left = np.maximum(cost - products[0] ** 2 / new, 0)
        ranked = (left + 1e-3 * cost) * (1 + 0.2 * shifts / cells)  # of equal fits, the shortest delay
        k = int(ranked.argmin())
        if ranked[k] < best[0]:
            best = (ranked[k], replace(term, delay=float(np.clip(shifts[k] * width, low, high))))
            remaining = float(left[k])
    return best[1], remaining


def flexible(channel: LogChannel, j: int) -> Array:
    """Rows that can stand roughly for any element of input `j`, while another input is scanned."""
    lags = time_constants(channel, 1.5)[1:]
    return np.vstack([channel.forced(channel.inputs[j], np.array([x, 1.0]), 1) for x in lags])


def past_delay_kinks(fit: Fit) -> Fit:
    """The fit after leaps of each delay. Noise makes minima of the kinks that the cost has at samples."""
    step = fit.channel.spacing
    for j in list(fit.used):
        error = covariance(fit).errors(j).delay
        if fit.exact or fit.used[j].shape.jumps or error < _SHARP_DELAY * step:
            continue
        low, high = fit.channel.delays[j]
        for _ in range(_LEAPS):
            term = fit.used[j]
            delays = term.delay + max(step, error) * np.array([-4, -2, -1, 1, 2, 4])
            leaps = (fit.with_term(j, replace(term, delay=x)) for x in delays.tolist() if low <= x <= high)
            nearest = min(leaps, key=lambda leap: leap.cost, default=None)
            if nearest is None or nearest.cost > fit.cost + _NEAR * fit.variance:
                break
            trial = nearest.refined()
            if trial.cost > fit.cost - 0.1 * fit.variance:
                break
            fit = trial
    return fit
