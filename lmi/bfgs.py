"""BFGS with a weak Wolfe line search, which also converges on functions with kinks (Lewis and Overton)."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dsymv, dsyr2

Array = NDArray[Any]

Function = Callable[[Array, float], tuple[float, Array | None]]
"""Gives the value and the gradient. Outside its domain, or above the ceiling that is its second argument, it
may give None for the gradient."""

_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the decrease that the slope promises
_CURVATURE = 0.7  # Wolfe's share of the slope that may be left at the end of a step
_MAX_TRIALS = 30


def bfgs(
    function: Function,
    x: Array,
    scale: Array,
    tolerance: float,
    *,
    window: int | None = None,
    longest: Callable[[Array, Array], float] | None = None,
    growth: float = math.inf,
) -> Iterator[tuple[Array, float]]:
    """Yield the start and each iterate with its value, until `window` steps together gain under `tolerance`.

    Nothing is yielded if the start is outside the domain.

    Parameters
    ----------
    scale : array
        A usual step in each variable. Or else a matrix of floats in C order, the inverse Hessian to start
        from. Its lower triangle is read, and updated in place so that the next problem of a sequence can go
        on with it.
    window : int, optional
        By default five more than the number of variables.
    longest : callable, optional
        From a point and a direction to the largest multiple of it that a line search should try first.
    growth : float, optional
        The most by which that multiple may exceed the last one taken. With hundreds of variables the matrix
        stays too large for many steps, and this saves the trials that would show it anew each time.

    Examples
    --------
    >>> *_, (x, value) = bfgs(lambda x, _: (abs(x - 3).sum(), np.sign(x - 3)), np.zeros(2), np.ones(2), 1e-9)
    >>> x.round(6).tolist()
    [3.0, 3.0]
    """
    value, gradient = function(x, math.inf)
    if gradient is None or not math.isfinite(value):
        return
    yield x, value
    if scale.ndim == 1:
        H = np.diag(scale**2) / max(float(np.linalg.norm(scale * gradient)), 1e-3)
    else:
        H = scale
        if not gradient @ _product(H, gradient) > 0:  # rounding has spoiled it
            H[:] = np.eye(len(x))
    recent, t = deque([value], maxlen=1 + (window or 5 + len(x))), 1.0
    while True:
        direction = -_product(H, gradient)
        slope = float(gradient @ direction)
        if not -slope > _SUFFICIENT_DECREASE * tolerance:
            return
        first = min(1.0, growth * t, longest(x, direction) if longest else 1.0)
        found = _line_search(function, x, value, direction, slope, first)
        if found is None:
            return
        t, value, new = found
        s, y = t * direction, new - gradient
        x, gradient = x + s, new
        yield x, value
        recent.append(value)
        if len(recent) == recent.maxlen and recent[0] - value < tolerance:
            return
        if (sy := s @ y) > 0:  # H <- (I - s y'/sy) H (I - y s'/sy) + s s'/sy
            Hy = _product(H, y) / sy
            half = (1 + y @ Hy) / (2 * sy) * s - Hy
            # In place, since a copy of a large H would cost more than the product.
            H = dsyr2(1.0, s, half, a=H.T, overwrite_a=True).T


def _product(H: Array, v: Array) -> Array:
    """H v for a symmetric H, from its lower triangle: on a large matrix, memory sets the pace."""
    return np.asarray(dsymv(1.0, H.T, v))


def _line_search(
    function: Function, x: Array, value: float, direction: Array, slope: float, t: float
) -> tuple[float, float, Array] | None:
    low, high, found = 0.0, math.inf, None
    for _ in range(_MAX_TRIALS):
        ceiling = value + _SUFFICIENT_DECREASE * t * slope
        new, gradient = function(x + t * direction, ceiling)
        if gradient is None or not new < ceiling:
            high = t
        else:
            low, found = t, (t, new, gradient)
            if gradient @ direction > _CURVATURE * slope or t > 1e3 or high - low < 1e-3 * low:
                break
        if high == math.inf:
            t *= 3
        else:
            t = (low + high) / 2 if low else 0.35 * high
    return found
