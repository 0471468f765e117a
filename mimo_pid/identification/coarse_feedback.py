"""Feedback that no regression from row to row can see: in compressed signals, and by an on-off controller."""

from __future__ import annotations

import numpy as np

from ..files.tables.logs import Log
from ..models import Array
from .log_channel import Projection

_WINDOWS = (8, 16, 32, 64, 128, 256)  # rows
_FEWEST_WINDOWS = 12
_TIGHT = 0.5  # a law leaves at most this much of the input's change over a window
_INTEGRAL = 0.9  # integral action shows if it cuts what is unexplained to this share
_KICK = 0.3  # of the input's range in one row: a set point has stepped
_RESTLESS = 0.3  # the median change over the rms one; it is 0.67 under a load, and near 0 after a lone step
_FEWEST_SWITCHES = 8
_SHARP = 0.25  # the scatter of a threshold, in standard deviations of the output
_MOSTLY = 0.9  # of the switches


def follows_pi_law(log: Log, y: Array, j: int) -> bool:
    """Whether an input follows a PI law of the outputs `y` alone, over windows of many rows.

    A moved set point would break that law. A plant obeys it only if it has a zero at the origin and no delay.
    """
    u = log.u[:, j]
    if log.r is not None and np.ptp(log.r, axis=0).any():
        return False
    if abs(np.diff(u, prepend=log.before[j])).max() > _KICK * np.ptp(u):
        return False
    y = (y - y.mean(axis=0)).T
    area = np.cumsum(y * np.gradient(log.time), axis=1)
    for rows in (window for window in _WINDOWS if len(u) >= _FEWEST_WINDOWS * window):
        du, dy, integral = (x[..., rows:] - x[..., :-rows] for x in (u, y, area))
        if np.median(abs(du)) < _RESTLESS * np.std(du):
            continue
        proportional = np.vstack([dy, np.ones(len(du))])
        law = Projection(np.vstack([integral, proportional]))
        left, gains = np.std(law.remainder(du)), law.solve(du)
        main = int((abs(gains[: len(y)]) * integral.std(axis=1)).argmax())
        integrates = left < _INTEGRAL * np.std(Projection(proportional).remainder(du))
        # An input that merely reverts to its mean gives the two gains opposite signs.
        if left < _TIGHT * np.std(du) and integrates and gains[main] * gains[len(y) + main] > 0:
            return True
    return False


def switches_at_thresholds(u: Array, y: Array) -> bool:
    """Whether an input of two levels switches whenever an output reaches a threshold, as a relay does."""
    switches = 1 + np.flatnonzero(np.diff(u))[2:]  # a relay test starts from a third level
    if len(switches) <= _FEWEST_SWITCHES or len(np.unique(u[switches])) != 2 or np.ptp(np.diff(switches)) < 2:
        return False
    return any(_is_threshold(sign * column, u, switches) for column in y.T for sign in (1.0, -1.0))


def _is_threshold(y: Array, u: Array, switches: Array) -> bool:
    """Whether the input falls as soon as `y` has risen to one level, and rises at a lower one."""
    ends, falls = switches[1:], np.diff(u[switches]) < 0
    scatter = max(np.std(y[ends[falls]]), np.std(y[ends[~falls]]))
    if scatter > min(_SHARP * np.std(y), np.mean(abs(y[ends] - y[ends - 1]))):  # it acts within a row
        return False
    arrivals = []
    for start, end, side in zip(switches, ends, np.where(falls, 1.0, -1.0), strict=False):
        approach = side * y[(start + end) // 2 : end + 1]  # after a step of a test, the output has settled
        arrivals.append(approach.argmax() >= len(approach) - 2 and np.ptp(approach) > _SHARP * np.std(y))
    return bool(np.mean(arrivals) >= _MOSTLY)
