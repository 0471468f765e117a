"""BFGS with a weak Wolfe line search, which also converges on functions with kinks (Lewis and Overton)."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from lmi.synthesis.feedback import Array

Function = Callable[[Array, float], tuple[float, Array | None]]
"""Gives the value and the gradient. Above the ceiling, its second argument, it may give no gradient."""


def bfgs(function: Function, x: Array, scale: Array, tolerance: float) -> Iterator[tuple[Array, float]]:
    """Yield the start and each iterate with its value, until many steps in a row gain under `tolerance`.

    `scale` holds a usual step in each variable. Nothing is yielded if the start has no finite value.

    Examples
    --------
    >>> *_, (x, value) = bfgs(lambda x, _: (abs(x - 3).sum(), np.sign(x - 3)), np.zeros(2), np.ones(2), 1e-9)
    >>> x.round(6).tolist()
    [3.0, 3.0]
    """
    value, gradient = function(x, math.inf)
    if gradient is None:
        return
    yield x, value
    H = np.diag(scale**2) / max(float(np.linalg.norm(scale * gradient)), 1e-3)
    recent = deque([value], maxlen=6 + len(x))
    while True:
        direction = -H @ gradient
        slope = gradient @ direction
        if not -slope > 1e-4 * tolerance:
            return
        found = _line_search(function, x, value, direction, slope)
        if found is None:
            return
        t, value, new = found
        s, y = t * direction, new - gradient
        x, gradient = x + s, new
        yield x, value
        recent.append(value)
        if len(recent) == recent.maxlen and recent[0] - value < tolerance:
            return
        if (sy := s @ y) > 0:
            Hy = H @ y / sy
            half = np.outer(s, (1 + y @ Hy) / (2 * sy) * s - Hy)
            H += half + half.T


def _line_search(
    function: Function, x: Array, value: float, direction: Array, slope: float
) -> tuple[float, float, Array] | None:
    low, high, t, found = 0.0, math.inf, 1.0, None
    for _ in range(30):
        ceiling = value + 1e-4 * t * slope
        new, gradient = function(x + t * direction, ceiling)
        if gradient is None or not new < ceiling:
            high = t
        else:
            low, found = t, (t, new, gradient)
            if gradient @ direction > 0.7 * slope or t > 1e3 or high - low < 1e-3 * low:
                break
        t = 3 * t if high == math.inf else (low + high) / 2 if low else 0.35 * high
    return found
