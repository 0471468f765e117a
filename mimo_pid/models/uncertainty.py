"""How far each element of a plant may be from its model."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, choice
from ..results import Result, Table
from .arrays import Array, as_matrix

KINDS = ("gain", "delay", "lag")


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Result):
    """Relative half-widths, outputs x inputs: 0.1 is ±10 %. Each entry varies independently.

    `gain` scales an element, `delay` its dead time, and `lag` all time constants of its denominator.

    Examples
    --------
    >>> as_uncertainty("gain=10%,delay=0.3", (2, 2)).to_dict()
    {'gain': 0.1, 'delay': 0.3}
    """

    gain: Array
    delay: Array
    lag: Array

    @property
    def widths(self) -> Array:
        """The stack [gain, delay, lag]."""
        return np.array([self.gain, self.delay, self.lag])

    def to_dict(self) -> dict[str, Any]:
        """The `uncertainty` table of a plant file."""
        return {
            kind: float(x.flat[0]) if (x == x.flat[0]).all() else x.tolist()
            for kind, x in zip(KINDS, self.widths, strict=True)
            if x.any()
        }

    def table(self, outputs: Any, inputs: Any) -> Table:
        """The half-widths in per cent, with a row for each uncertain element."""
        rows = [
            [outputs[i], inputs[j], *(100 * self.widths[:, i, j])]
            for i, j in np.argwhere(self.widths.any(axis=0))
        ]
        return Table("Uncertainty [± %]", ["Output", "Input", "Gain", "Delay", "Lag"], rows)

    def __repr__(self) -> str:
        return ", ".join(
            f"{kind} {'' if (x == x.flat[0]).all() else 'up to '}±{100 * x.max():.3g} %"
            for kind, x in zip(KINDS, self.widths, strict=True)
            if x.any()
        )


def as_uncertainty(value: Any, shape: tuple[int, int]) -> Uncertainty | None:
    """From a table of numbers or matrices, or text such as "gain=10%,delay=30%". None if all are zero."""
    if isinstance(value, Uncertainty):
        value = value.to_dict()
    if isinstance(value, str):
        value = [] if value.strip().casefold() == "none" else _pairs(value)
    elif isinstance(value, Mapping):
        value = list(value.items())
    else:
        raise InputError("uncertainty must be a table such as {gain = 0.1, delay = 0.3, lag = 0.1}.")
    widths: dict[str, Array] = {}
    for key, given in value:
        kind = choice("A key of uncertainty", key, KINDS)
        if kind in widths:
            raise InputError(f"uncertainty has {kind} twice. Keep one.")
        place = f"uncertainty.{kind}"
        fractions = _fractions(place, 0.0 if given is None else given)
        widths[kind] = as_matrix(
            place, np.full(shape, fractions) if isinstance(fractions, float) else fractions, *shape
        )
        if (widths[kind] < 0).any():
            raise InputError(f"{place} is negative. Give a half-width, such as 0.1 or 10% for ±10 %.")
    result = Uncertainty(*(widths.get(kind, np.zeros(shape)) for kind in KINDS))
    return result if result.widths.any() else None


def _pairs(text: str) -> list[tuple[str, str]]:
    pairs = [part.partition("=") for part in re.split(r"[,;]", text.strip(",; "))]
    if not all(sign for _, sign, _ in pairs):
        raise InputError(f"uncertainty cannot be '{text[:60]}'. Write it as gain=10%,delay=30%,lag=10%.")
    return [(key, number) for key, _, number in pairs]


def _fractions(place: str, value: Any, depth: int = 0) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple) and depth < 2:
        return [_fractions(place, item, depth + 1) for item in value]
    text = str(value).strip().removeprefix("±")
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise InputError(
            f"{place} cannot be {text[:40]!r}. Give a fraction or a percentage, such as 0.1 or 10%."
        ) from None
