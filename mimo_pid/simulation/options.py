"""The options of a simulation, checked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, choice
from ..models import PID, Array, Plant, System, as_matrix
from .wiring import Actuators


def duration(name: str, value: Any) -> float | None:
    """A positive time, or None."""
    return None if value is None else _number(name, value, zero=False, infinite=False)


def _number(name: str, value: Any, zero: bool, infinite: bool) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (1e-100 < number < 1e100 or (zero and number == 0) or (infinite and number == math.inf)):
        raise InputError(f"{name} cannot be {value}. Give a number above 0{', or 0' if zero else ''}.")
    return number


def by_signal(name: str, value: Any, signals: Sequence[str]) -> list[Any]:
    """One entry for each signal; None where none is given."""
    if isinstance(value, Mapping):
        given = {
            k if k in signals else choice(f"A signal in {name}", k, signals): v for k, v in value.items()
        }
        return [given.get(signal) for signal in signals]
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return [value] * len(signals)
    if len(value) != len(signals):
        raise InputError(f"{name} has {len(value)} entries. Give one for each of: {', '.join(signals)}.")
    return list(value)


def per_signal(name: str, value: Any, signals: Sequence[str], default: Any, zero: bool = False) -> Array:
    """A positive number for each signal, from one for all, a list or a dict by name."""
    entries = zip(by_signal(name, value, signals), np.broadcast_to(default, len(signals)), strict=True)
    return np.array([d if v is None else _number(name, v, zero, infinite=not zero) for v, d in entries])


def setpoint_weight(name: str, value: Any, plant: Plant, K: PID | System) -> Array:
    """A weight for each output or each gain: the given one, the controller's own, or 1."""
    own = getattr(K, name, None)
    value = value if value is not None else 1.0 if own is None else own
    if isinstance(value, Mapping) or np.isscalar(value):
        value = [1.0 if v is None else v for v in by_signal(name, value, plant.outputs)]
    weight = as_matrix(name, value)
    if weight.shape not in ((1, 1), (1, K.shape[1]), K.shape):
        raise InputError(f"{name} has {weight.size} entries. Give one, one for each output, or one a gain.")
    if isinstance(K, System) and (weight != 1).any():
        raise InputError(f"{name} weights a term of a PID, and this controller is a general system. Drop it.")
    return weight[0] if len(weight) == 1 else weight


def actuators_of(
    plant: Plant, limits: Any, rates: Any, tracking_time: Any, tracking: Array
) -> Actuators | None:
    """The actuators, with `tracking` as their default rates; None if nothing is limited."""
    if isinstance(limits, list | tuple | np.ndarray) and len(limits) == 2 and _is_range(limits):
        limits = [limits] * len(plant.inputs)
    bounds = []
    for name, limit in zip(plant.inputs, by_signal("limits", limits, plant.inputs), strict=True):
        try:
            low, high = limit if np.ndim(limit) else (None, None) if limit is None else (-float(limit), limit)
            low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = math.nan
        if not (low <= 0 <= high):
            raise InputError(
                f"The limits of {name} cannot be {limit}. They are deviations from the operating point: give "
                "low <= 0 <= high, or one positive number for both sides."
            )
        bounds.append((low, high))
    rate = per_signal("rate_limits", rates, plant.inputs, math.inf)
    times = per_signal("tracking_time", tracking_time, plant.inputs, math.nan)
    if np.isinf(bounds).all() and np.isinf(rate).all():
        return None
    lows, highs = np.array(bounds).T
    return Actuators(lows, highs, rate, np.where(np.isnan(times), tracking, (tracking > 0) / times))


def _is_range(pair: Any) -> bool:
    """Whether two entries are (low, high) for all inputs: a size for ± is positive, and a low is not."""
    return all(isinstance(x, int | float | np.number) for x in pair) and pair[0] <= 0
