"""One request of the page, and the ways in which its answer is shown."""

from __future__ import annotations

import shlex
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..models import Array
from .shelf import Shelf

Parts = Iterator[dict[str, Any]]
"""An answer, in the parts that the page shows as they come."""

DRAWING = threading.Lock()
"""Matplotlib's settings are global, so one request draws at a time."""

GAINS = ("kp", "ki", "kd", "tf")
"""The matrices of a PID that the page shows."""

_FLAGS = {"input_ranges": "input-range", "output_ranges": "output-range"}
_DIGITS = 5  # of a plotted value


@dataclass(frozen=True)
class PageRequest:
    """The fields that the page sent. `progress` raises KeyboardInterrupt once the user has pressed Stop."""

    fields: Mapping[str, Any]
    shelf: Shelf
    progress: Callable[[str], None]

    def text(self, name: str) -> str:
        """A field's text; empty if it is missing."""
        value = self.fields.get(name)
        return "" if value is None else str(value).strip()

    def options(self, *names: str) -> dict[str, Any]:
        """The fields that are filled in, as text, which the library parses as it does a flag's."""
        return {name: self.text(name) for name in names if self.text(name)}


def command(verb: str, *words: str, **options: str) -> str:
    """The command line of a call."""
    for name, value in options.items():
        words += ("--" + _FLAGS.get(name, name.replace("_", "-")), value)
    return shlex.join(["mimo-pid", verb, *words])


def curves(time: Array, values: Array, names: Sequence[str], stretches: int = 150) -> list[dict[str, Any]]:
    """A curve for each column. A long one keeps the lowest and the highest sample of each stretch."""
    found = []
    for name, column in zip(names, values.T, strict=True):
        kept = np.flatnonzero(np.isfinite(column))
        if len(kept) > 2 * stretches:
            parts = np.array_split(kept, stretches)
            ends = [part[pick(column[part])] for part in parts for pick in (np.argmin, np.argmax)]
            kept = np.unique([kept[0], *ends, kept[-1]])
        rounded = [float(f"{value:.{_DIGITS}g}") for value in column[kept]]
        found.append({"name": name, "x": time[kept].round(9).tolist(), "y": rounded})
    return found
