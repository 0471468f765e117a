"""The signals of one unbroken test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ....models.arrays import Array


@dataclass(frozen=True, eq=False)
class Log:
    """Samples in rising `time`, which starts at 0 where it was `origin` in the file.

    Attributes
    ----------
    u, before
        The inputs and then the loads, each held until the next row, and their values before the first row.
    y
        The outputs, NaN where a sample is bad or was not logged.
    r, setpoints, setpoint_outputs
        The set points, held like `u`, or None if there are none; their names; and for each the index of its
        output, or None if that is not known.
    automatic
        For each row whether any loop is in automatic, or None if no mode was logged.
    continued
        Whether the log starts after a cut, where the plant need not be at rest.
    units
        The unit of each signal whose heading gives one, by the signal's name.
    dropped
        The number of rows that were left out, by reason.
    input_lateness
        For each input, how much later than the outputs' sampling explains a move may have been logged.
    """

    name: str
    time: Array
    u: Array
    y: Array
    inputs: Sequence[str]
    outputs: Sequence[str]
    before: Array
    loads: Sequence[str] = ()
    time_unit: str = ""
    origin: float = 0.0
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    r: Array | None = None
    setpoints: Sequence[str] = ()
    setpoint_outputs: Sequence[int | None] = ()
    automatic: np.ndarray | None = None
    continued: bool = False
    units: Mapping[str, str] = field(default_factory=dict)
    input_lateness: Sequence[float] = ()

    @property
    def step(self) -> float:
        """The usual interval between samples of the outputs."""
        gaps = np.diff(self.time[np.isfinite(self.y).any(axis=1)])
        if not (gaps > 0).any():
            gaps = np.diff(self.time)
        return float(np.median(gaps[gaps > 0]))
