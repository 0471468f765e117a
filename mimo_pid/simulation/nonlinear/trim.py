"""A point at which a nonlinear model rests, and its derivatives there.

The trim is a least-squares search in which each variable is scaled by its size and each equation by its
terms, so units do not matter. The derivatives are central differences, whose step shrinks until they settle.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from ...errors import InputError, argument
from ...models import Array
from ...results import printable
from .equations import Equations, UndefinedModel, listing, typical_sizes

_AT_REST = 1e-9  # of the terms in an equation: what may be left of their sum
_ROUNDS = 3  # of the search, each with the scales of the last one's end
_MOST_EVALUATIONS = 300  # in a round, besides those of the derivatives
_STEPS = 10.0 ** -np.arange(3, 12)  # of a variable's size, for central differences
_AGREED = 1e-7  # two differences this near each other need no shorter step
_KINK = 0.1  # of a slope: how far those to the two sides may differ


def trim(equations: Equations, x: Array, u: Array, free: Array, wanted: Array) -> tuple[Array, Array]:
    """The state and inputs at which x' = 0 and y = `wanted`, unless that is NaN. Only `free` inputs move."""
    n, held = len(x), ~np.isnan(wanted)
    free = free if held.any() else np.zeros(0, int)

    def point(z: Array) -> tuple[Array, Array]:
        inputs = u.copy()
        inputs[free] = z[n:]
        return z[:n], inputs

    def residual(z: Array) -> Array:
        at = (0.0, *point(z))
        return np.r_[equations.derivative(*at), (equations.output(*at) - wanted)[held]]

    z = start = np.r_[x, u[free]]
    for attempt in range(_ROUNDS + 1):
        # Each variable is measured by its size and each equation by its terms, so that units do not matter.
        sizes = variable_sizes(z, start)
        left = residual(z)
        terms = typical_sizes(np.abs(jacobian(residual, z, sizes)[0]) @ sizes)
        if (np.abs(left) <= _AT_REST * terms).all():
            return point(z)
        if attempt < _ROUNDS and len(z):
            z = _least_residual(residual, z, sizes, terms)

    worst = int(np.abs(left / terms).argmax())
    if worst < n:
        fault = f"{list(equations.states)[worst]} still moves at {left[worst]:.3g}"
    else:
        fault = f"{np.array(equations.outputs)[held][worst - n]} is still off by {left[worst]:.3g}"
    mend = f"Start nearer, with {argument('state')} and {argument('inputs')}"
    if held.sum() > len(free):
        mend = f"It has {len(free)} inputs for {held.sum()} given outputs: give fewer"
    raise InputError(
        printable(
            f"The trim fails: {fault} at the nearest point found, {listing(equations.states, z[:n])}, with "
            f"{listing(equations.inputs, point(z)[1])}. {mend}, or check that the model can rest there."
        )
    )


def variable_sizes(z: Array, start: Array) -> Array:
    """The size of each variable. One that started from zero may rest at zero but for rounding."""
    return np.maximum(np.abs(z), typical_sizes(start))


def _least_residual(residual: Callable[[Array], Array], z: Array, sizes: Array, terms: Array) -> Array:
    def scaled(move: Array) -> Array:
        try:
            return residual(z + move * sizes) / terms
        except UndefinedModel:  # the search then takes a shorter step
            return np.full(len(terms), np.nan)

    def slopes(move: Array) -> Array:
        return jacobian(residual, z + move * sizes, sizes)[0] * sizes / terms[:, None]

    tiny = np.finfo(float).eps
    found = least_squares(
        scaled, np.zeros(len(z)), slopes, xtol=tiny, ftol=tiny, gtol=tiny, max_nfev=_MOST_EVALUATIONS
    )
    return z + found.x * sizes


def jacobian(function: Callable[[Array], Array], z: Array, sizes: Array) -> tuple[Array, list[int]]:
    """The derivatives by central differences, and the variables in which there is a kink or an edge."""
    center, columns, kinks = function(z), [], []
    for k, size in enumerate(sizes):
        column, is_smooth = _slope(function, z, center, size * np.eye(len(z))[k])
        columns.append(column / size)
        if not is_smooth:
            kinks.append(k)
    return np.reshape(columns, (len(z), len(center))).T, kinks


def _slope(
    function: Callable[[Array], Array], z: Array, center: Array, direction: Array
) -> tuple[Array, bool]:
    """The slope along a direction. The step shrinks until the slope settles, or rounding takes over."""

    def one_side(step: float) -> Array | None:
        try:
            return (function(z + step * direction) - center) / step
        except UndefinedModel:
            return None

    best, is_smooth, change = None, False, np.inf
    for step in _STEPS:
        ahead, behind = one_side(step), one_side(-step)
        if ahead is None or behind is None:
            continue
        slope, size = (ahead + behind) / 2, np.abs(ahead) + np.abs(behind)
        if best is not None:
            last_change, change = change, (np.abs(slope - best) / typical_sizes(size)).max(initial=0.0)
            if change >= last_change:
                break
        best = slope
        # The two sides of a parabola's vertex differ too, but their gap shrinks with the step.
        gap = np.abs(ahead - behind)
        nearer = one_side(step / 10), one_side(-step / 10)
        lasting = nearer[0] is None or nearer[1] is None or np.abs(nearer[0] - nearer[1]) > gap / 2
        is_smooth = not ((gap > _KINK * size) & lasting).any()
        if change < _AGREED:
            break
    if best is None:  # the point is on the edge of the model's domain
        sides = (one_side(sign * _STEPS[2]) for sign in (1, -1))
        return next((side for side in sides if side is not None), np.zeros(len(center))), False
    return best, is_smooth
