"""What a first fit shows to be unlike the rest of the noise: outliers, jumps, and a noisier log.

Least squares lets one upset of thirty standard deviations weigh as much as a thousand samples, which can hide
a slow effect altogether.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ..models import Array
from .fitting import Fit
from .held_response import Held
from .log_channel import MOST_GAPS, LogChannel

_FAR = 6.0  # robust standard deviations of the innovation; Gaussian noise gets there once in 5e8 samples
_QUANTA = 2.5  # a coarse transmitter flickers by less than this many of its least steps
_NEIGHBORS = 3  # samples on each side
_MATERIAL = 0.05  # upsets with less than this share of the cost are not worth a second search
_FEWEST = 30  # samples that a noise level is taken from
_UNLIKE, _MOST_UNLIKE = 1.5, 100.0  # ratios of noise levels: worth weighting, and the most that is believed
_REWEIGHTINGS = 4


def without_upsets(source: LogChannel, fit: Fit) -> tuple[LogChannel, Array]:
    """The channel less its outliers and with the noise restarted at its jumps, and the times of both.

    `fit` is a fit to the samples of `source`, under the true color of its residual.
    """
    if fit.exact or len(source.t) < _FEWEST:
        return source, np.zeros(0)
    far = _threshold(fit)
    spikes = abs(fit.residual - median_filter(fit.residual, 2 * _NEIGHBORS + 1, mode="mirror")) > far
    large = abs(fit.innovation) > far
    follows = np.convolve(large | spikes, np.r_[0, np.ones(_NEIGHBORS)])[: len(far)] > 0
    jumps = large & ~spikes & ~follows
    if fit.noise.is_white or jumps.sum() > MOST_GAPS:  # so many are the noise's own nature
        jumps[:] = False
    if np.sum(fit.innovation[spikes | jumps] ** 2) < _MATERIAL * fit.cost:
        return source, np.zeros(0)
    kept = replace(source, t=source.t[~spikes], y=source.y[~spikes], jumps=tuple(source.t[jumps]))
    return kept, source.t[spikes | jumps]


def _threshold(fit: Fit) -> Array:
    """For each sample, the size above which it is an upset."""
    channel = fit.channel
    parts = np.split(abs(fit.innovation), channel.starts[1:])
    # 80 % of Gaussian noise lies within 1.28 standard deviations.
    level = np.concatenate([np.full(len(part), np.quantile(part, 0.8) / 1.28) for part in parts if len(part)])
    changes = abs(np.diff(channel.y))
    least = max(_QUANTA * changes[changes > 0].min(), 0.01 * np.std(channel.y))
    # Where the model itself moves fast, a large residual may be its own error in the delay.
    moves = abs(np.diff(channel.y - fit.residual, prepend=channel.y[0] - fit.residual[0]))
    return np.maximum(np.maximum(_FAR * level, least), 2 * maximum_filter1d(moves, 2 * _NEIGHBORS + 1))


def noise_ratios(fit: Fit) -> Array:
    """The noise level of each segment over that of the first. All are 1 unless they differ much."""
    ratios, channel = np.ones(len(fit.channel.segments)), fit.channel
    if len(ratios) == 1 or fit.exact:
        return ratios
    for _ in range(
        _REWEIGHTINGS
    ):  # at first the noisy log's errors in the model pass for noise in the others
        parts, usual = np.split(fit.innovation, channel.starts[1:]), np.mean(fit.innovation**2)
        levels = np.sqrt([np.mean(part**2) if len(part) >= _FEWEST else usual for part in parts])
        if levels.max() < _UNLIKE * levels.min():
            break
        ratios = np.maximum(ratios * levels, (ratios * levels).max() / _MOST_UNLIKE)
        ratios /= ratios[0]
        fit = fit.on(equalized(channel, ratios)).refined(steps=8)
    return ratios


def equalized(channel: LogChannel, ratios: Array) -> LogChannel:
    """The channel with the signals of each segment divided by its ratio, which weights a linear fit."""
    starts = [segment.start for segment in channel.segments]

    def ratio_at(t: Array) -> Array:
        return ratios[np.searchsorted(starts, t, "right") - 1]

    inputs = []
    for u in channel.inputs:
        times = np.union1d(u.times, starts)
        inputs.append(Held.of(times, u.at(times) / ratio_at(times), 0.0))
    return replace(channel, y=channel.y / ratio_at(channel.t), inputs=inputs)
