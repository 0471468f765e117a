"""What a design is asked for, and what it gives back."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..models import PID, Array, Plant
from ..simulation import Diagram
from .factored import Matrix, Roots, as_plant, lasting

TITLES = {
    "two-dof": "Two-degree-of-freedom control",
    "cascade": "Cascade control with a model of the final process",
    "cascade-overall": "Cascade control with a model of the overall process",
    "cascade-three-dof": "Three-degree-of-freedom cascade control",
    "imc": "Decoupling internal model control",
    "decoupler": "Decoupling control in unity feedback",
    "decoupler-two-dof": "Two-degree-of-freedom decoupling control",
    "learning": "Iterative learning control",
}


@dataclass(frozen=True, eq=False)
class Request:
    """A model and the checked options. A lambda of None is chosen by the method."""

    kind: str
    model: Plant
    G: Matrix
    lambda_c: Any
    lambda_f: Any
    detune: float
    reduction: str
    order: int | None
    cancel: tuple[float, ...]
    ramp: bool
    tf: float | None
    deadline: float

    @property
    def time_limit(self) -> float:
        """The seconds that are left for stability tests."""
        return max(self.deadline - time.monotonic(), 0.0)

    def lags(self, name: str, count: int) -> Array | None:
        """The given values of a lambda, before `detune`: one for all, or `count` of them."""
        value = getattr(self, name)
        if value is None:
            return None
        given = positives(name, value)
        if len(given) not in (1, count):
            each = f", or {count}" if count > 1 else ""
            raise InputError(f"{name} has {len(given)} values. Give one{each}.")
        rates = self.model.rates
        if not all(1e-5 / rates[-1] <= x * self.detune <= 1e5 / rates[0] for x in given):
            raise InputError(
                f"{name} is out of all proportion to the plant's time constants and dead times, which run "
                f"from {1 / rates[-1]:.4g} to {1 / rates[0]:.4g}. Give a time near those."
            )
        return np.resize(given, count)

    @property
    def stable(self) -> bool:
        """Whether the model is stable on its own."""
        return not any(lasting(g.poles) for row in self.G for g in row)

    def require(self, fits: bool, needs: str) -> None:
        """Refuse a plant outside the method's class, and name the methods that suit it."""
        if fits:
            return
        p, m = self.model.shape
        if (p, m) == (1, 1):
            suits = "two-dof" + (", imc or learning" if self.stable else "")
        elif (p, m) == (2, 1):
            suits = "cascade or cascade-overall" if self.stable else "cascade-three-dof"
            suits = "design" if lasting(self.G[0][0].poles) else suits
        else:
            suits = "imc, decoupler or decoupler-two-dof" if p == m and self.stable else "design"
        suits = "design, which tunes a PID for any plant" if suits == "design" else f"the structure {suits}"
        state = "stable" if self.stable else "integrating or unstable"
        raise InputError(f"{self.kind} needs {needs}, and this plant is {p}x{m} and {state}. Use {suits}.")


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A designed controller. The set-point response that it aims at is the sum of `target`."""

    controller: Diagram
    target: Sequence[Matrix]
    settings: dict[str, Any]
    zeros: Sequence[Roots]
    notes: list[str] = field(default_factory=list)
    pid: PID | None = None


def diagram(equations: Sequence[str], parts: Mapping[str, Matrix]) -> Diagram:
    """A controller from its equations and designed blocks."""
    return Diagram(tuple(equations), {name: as_plant(part) for name, part in parts.items()})


def positives(name: str, value: Any) -> list[float]:
    """One positive number or several, which may be a text such as "2, 4"."""
    items = value.split(",") if isinstance(value, str) else np.array(value, dtype=object).ravel()
    try:
        numbers = [math.nan if isinstance(item, bool) else float(item) for item in items]
    except (TypeError, ValueError, OverflowError):
        numbers = []
    if not numbers or not all(1e-30 < x < 1e30 for x in numbers):
        raise InputError(f"{name} cannot be {value!r:.60}. Give a positive number, or several such as 2,4.")
    return numbers


def positive(name: str, value: Any) -> float:
    """Exactly one positive number."""
    numbers = positives(name, value)
    if len(numbers) > 1:
        raise InputError(f"{name} has {len(numbers)} values. Give one.")
    return numbers[0]


def whole(name: str, value: Any, low: int, high: int) -> int:
    """A whole number in a range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{name} cannot be {value!r:.60}. Give a whole number from {low} to {high}.")
    return int(value)
