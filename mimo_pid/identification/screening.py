"""Faults of a log that show before any fit: clipped or stale readings, no rest, too few frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from ..errors import argument
from ..files.tables.logs import Log
from ..models import Array
from .log_channel import Projection

_SHORTEST_RUN = 5  # equal samples that noise would not leave by chance
_PURE = (5e-3, 1e-3)  # the share of an input's variance that one, or two, sines leave if there is no more
_FEWEST_CYCLES = 1.5  # a slower sine could be any smooth move
_MOST_SAMPLES = 8192
_FEWEST_READINGS = 20  # different values in turn, to see a pattern in their repeats
_SHORTEST_FREEZE, _SELDOM = 10, 0.2  # a signal that repeats so seldom makes such a run once in 2e6 rows
_RUNNING_MOVES = 20
_ROUNDING = 1e-3  # of a signal's range
_STRAIGHT, _FEWEST_VALUES = 0.1, 5  # a measured signal bends in nearly every row
_FEWEST_CORNERS, _ROUNDED_CORNER = 6, 0.02  # and the share of a corner that rounding leaves on a line
_FEWEST_KNOTS = 4  # two ramps


def without_clipping(log: Log) -> Log:
    """The log less the samples at which a transmitter stood at the end of its range, with a warning."""
    y, warnings = log.y.copy(), list(log.warnings)
    for name, column in zip(log.outputs, y.T, strict=True):
        good = column[np.isfinite(column)]
        if len(good) < 4 * _SHORTEST_RUN:
            continue
        for end, sign in ((good.max(), 1.0), (good.min(), -1.0)):
            if _is_clipped(sign * good):
                warnings.append(
                    f"{name} is clipped at {end:g} in {(column == end).sum():,} rows, as by the end of a "
                    "transmitter's range: left out of its fit. Repeat the test with a smaller step, or in "
                    "the other direction."
                )
                column[column == end] = np.nan
    return replace(log, y=y, warnings=warnings)


def _is_clipped(y: Array) -> bool:
    """Whether a signal rests at its greatest value, although its noise or slope would carry it on."""
    at_top = y == y.max()
    edges = np.flatnonzero(np.diff(at_top, prepend=False, append=False))
    firsts, lengths = edges[::2], edges[1::2] - edges[::2]
    if lengths.max() < _SHORTEST_RUN or (~at_top).sum() < 2 * _SHORTEST_RUN:
        return False
    bends = np.diff(y, 2)[~(at_top[:-2] | at_top[1:-1] | at_top[2:])]
    if len(bends) > _SHORTEST_RUN:
        # Noise reverses the curvature from row to row, and a fine sensor then seldom repeats a value.
        noisy = np.mean(bends[1:] * bends[:-1] < 0) > 0.5
        if noisy and np.mean(np.diff(y)[~at_top[1:]] == 0) < 0.15:
            return bool(firsts[lengths.argmax()] > 0 or len(firsts) > 1)
    # Without noise, a slowing approach that ends in a corner.
    first = firsts[lengths.argmax()]
    rises = np.diff(y[max(first - 6, 0) : first])
    slowing = len(rises) == 5 and (rises > 0).all() and (np.diff(rises) < -1e-4 * rises[1:]).all()
    resolution = np.diff(np.unique(y)).min()
    return bool(slowing and rises[-1] > max(0.7 * rises[-2], 1e-3 * np.ptp(y), 0.99 * resolution))


def without_stale_values(log: Log) -> Log:
    """The log less the rows that only repeat an output's last reading, with a warning."""
    y, warnings = log.y.copy(), list(log.warnings)
    for name, column in zip(log.outputs, y.T, strict=True):
        rows = np.flatnonzero(np.isfinite(column))
        firsts = np.flatnonzero(np.diff(column[rows], prepend=np.nan) != 0)  # of each run of equal values
        lengths = np.diff(firsts, append=len(rows))
        if len(firsts) < _FEWEST_READINGS:
            continue
        if (every := _update_interval(lengths)) > 1:
            # A reading that is held for some rows is on average half that time late, for the controller too.
            column[np.delete(rows, np.s_[(firsts[1] + every // 2) % every :: every])] = np.nan
            warnings.append(
                f"{name} has a new value only every {every} rows, as from an analyzer. Each counts once, and "
                "half that interval is part of the delay. If the controller reads it more often, log it so."
            )
        elif frozen := _frozen_runs(column[rows], firsts, lengths):
            stale = np.concatenate([rows[firsts[k] + 1 : firsts[k] + lengths[k]] for k in frozen])
            column[stale], first = np.nan, log.origin + log.time[stale[0]]
            warnings.append(
                f"{name} is frozen in {len(stale):,} rows, first at the time {first:g}: left out of its fit. "
                f"If the inputs froze too, cut that stretch out with {argument('exclude')}."
            )
    return replace(log, y=y, warnings=warnings)


def _update_interval(lengths: Array) -> int:
    """The number of rows of which nearly every run of equal values is a multiple, and most have just that."""
    inner = lengths[1:-1]
    usual = int(np.bincount(inner).argmax())
    return usual if (inner % usual == 0).all() and np.mean(inner == usual) > 0.5 else 1


def _frozen_runs(y: Array, firsts: Array, lengths: Array) -> list[int]:
    """Which runs of equal values are too long for a noisy signal. A rest at the start does not count."""
    long = lengths >= _SHORTEST_FREEZE
    repeats = np.mean(lengths[~long] > 1) if not long.all() else 1.0
    bends = np.diff(y[firsts], 2)
    noisy = np.mean(bends[1:] * bends[:-1] < 0) > 0.5  # noise reverses the curvature from row to row
    if not noisy or repeats > _SELDOM or long.sum() > len(lengths) / _FEWEST_READINGS:
        return []
    return [k for k in np.flatnonzero(long).tolist() if k]


def is_compressed(signal: Array) -> bool:
    """Whether a signal of many values is mostly level or straight, as a historian's compression leaves it."""
    bends = abs(np.diff(signal, 2))
    straight = bends <= _ROUNDED_CORNER / 2 * np.mean(bends)
    return len(np.unique(signal)) > _FEWEST_VALUES and float(straight.mean()) > _STRAIGHT


def is_interpolated(y: Array) -> bool:
    """Whether an output is mostly sloping straight lines between sharp corners."""
    if len(y) < _FEWEST_READINGS:
        return False
    bends, slopes = abs(np.diff(y, 2)), abs(np.diff(y)[1:])
    corners = _bends(y)
    if corners.sum() < _FEWEST_CORNERS:
        return False
    straight = (bends < _ROUNDED_CORNER * np.median(bends[corners])) & (slopes > 2 * bends)
    return bool(straight.mean() > 0.5 and np.mean(corners[1:] & corners[:-1]) < corners.mean() / 2)


def _bends(signal: Array) -> Array:
    """For each row but the first and last, whether the slope changes there by more than rounding."""
    return abs(np.diff(signal, 2)) > _ROUNDING * np.ptp(signal)


def with_input_timing(log: Log) -> Log:
    """The log with a warning, and an `input_lateness`, for each input whose steps are only known roughly."""
    lateness, warnings = list(log.input_lateness or [0.0] * len(log.inputs)), list(log.warnings)
    for j, name in enumerate(log.inputs):
        if rows := _interpolated_rows(log.u[:, j]):
            lateness[j] = rows * log.step / 2
            cause = f"{name} seems to be interpolated between samples {rows * log.step:g} apart"
        elif lateness[j]:
            cause = f"{name} is logged less often than the outputs"
        else:
            continue
        warnings.append(
            f"{cause}, so its delays may be up to {lateness[j]:g} longer than they seem. The uncertainty "
            "holds that. Export the raw values, logged on change."
        )
    return replace(log, input_lateness=lateness, warnings=warnings)


def _interpolated_rows(u: Array) -> int:
    """The rows between the samples of an input that rests between ramps of just that length, or else 0."""
    knots = 1 + np.flatnonzero(_bends(u))
    if len(knots) < _FEWEST_KNOTS:
        return 0
    rows, lengths = int(np.gcd.reduce(np.diff(knots))), np.diff(knots)
    ramps = np.diff(u[knots]) != 0
    return rows if rows > 2 and (lengths[ramps] == rows).all() and (lengths > rows).any() else 0


def with_running_start(logs: Sequence[Log]) -> list[Log] | None:
    """The logs with each input that switches from the start at its mean before that, if any input does.

    To take it as resting at its first value would put a long transient into every slow element.
    """
    befores = [np.where([_is_running(u) for u in log.u.T], log.u.mean(axis=0), log.before) for log in logs]
    if all((before == log.before).all() for before, log in zip(befores, logs, strict=True)):
        return None
    return [replace(log, before=before) for before, log in zip(befores, logs, strict=True)]


def _is_running(u: Array) -> bool:
    leaps = np.flatnonzero(abs(np.diff(u)) > np.ptp(u) / 4)
    off_center = abs(u[0] - u.mean()) > np.ptp(u) / 4  # a first value between the levels is a rest
    return bool(off_center and len(leaps) > _RUNNING_MOVES and leaps[0] < np.diff(leaps).max())


def sine_periods(time: Array, u: Array) -> list[float]:
    """The periods of an input that is no more than one or two sines, and otherwise none."""
    if np.count_nonzero(np.diff(u)) < len(u) / 4:
        return []
    t = np.linspace(0, time[-1], min(len(time), _MOST_SAMPLES))
    signal = np.interp(t, time, u)
    size, frequencies = 8 * len(t), list[float]()
    width = 2 * np.pi / (size * t[1])

    def remainder(chosen: list[float]) -> Array:
        angles = np.outer(chosen, t)
        return Projection(np.vstack([np.cos(angles), np.sin(angles), np.ones(len(t))])).remainder(signal)

    def polished(start: float, others: list[float]) -> float:
        def cost(shift: float) -> float:
            return float(np.var(remainder([*others, start + shift * width])))

        return start + width * float(minimize_scalar(cost, bounds=(-3, 3), method="bounded").x)

    for pure in _PURE:
        power = abs(fft.rfft(remainder(frequencies), size)) ** 2
        if power.max() < 0.1 * len(t) ** 2 * np.var(
            remainder(frequencies)
        ):  # a sine has 0.5, one of two 0.25
            return []
        frequencies.append(width * float(power.argmax()))
        for _ in range(len(frequencies) ** 2):
            frequencies = [*frequencies[1:], polished(frequencies[0], frequencies[1:])]
        if min(frequencies) * t[-1] < 2 * np.pi * _FEWEST_CYCLES:
            return []
        if np.var(remainder(frequencies)) < pure * np.var(signal):
            return sorted(2 * np.pi / frequency for frequency in frequencies)
    return []
