"""What a tuning method is given, and what it gives back."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass

from ..models import Array
from .problem import Grid, Problem


@dataclass(frozen=True)
class Budget:
    """When a search must end, by `time.monotonic`."""

    deadline: float = math.inf

    @property
    def remaining(self) -> float:
        """Seconds left; infinite without a limit."""
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        """Whether the time is up."""
        return not self.remaining


Iterates = Generator[Array, None, bool]
Method = Callable[[Problem, Grid, Array, Budget], Iterates]
"""`improve(problem, grid, start, budget)` yields ever better gain vectors.

It returns True once it has converged, and False if it stalls or the budget expires. `start` stabilizes the
plant and, for every method but the barrier method, meets the bounds on `grid`. The caller shows progress,
handles Ctrl-C, checks the gains on the exact plant, and calls again with a finer grid where a peak lay
between the frequencies.
"""
