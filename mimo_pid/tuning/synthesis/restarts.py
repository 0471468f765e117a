"""When more searches from new starts are no longer worth their time."""

from __future__ import annotations

import math

_MOST_FRUITLESS = 200  # so that a search with a limit of hours ends too


class Restarts:
    """Counts how searches from new starts end, beside the best so far.

    Parameters
    ----------
    tolerance
        The relative difference up to which two levels are the same.
    agreeing
        How many more searches must end on the best level to show that it is the usual one.
    fruitless
        After how many in a row that end no better the rest are given up.

    Examples
    --------
    >>> restarts = Restarts(1e-3, agreeing=1)
    >>> [(restarts.improved_by(level), restarts.settled) for level in (2.0, 3.0, 1.0, 1.0)]
    [(True, False), (False, False), (True, False), (False, True)]
    """

    def __init__(self, tolerance: float, agreeing: int, fruitless: int = _MOST_FRUITLESS) -> None:
        self.tolerance, self.agreeing, self.fruitless = tolerance, agreeing, fruitless
        self._best, self._same, self._since = math.inf, 0, 0

    def improved_by(self, level: float) -> bool:
        """Count a search that ended on this level, which is infinite if it found nothing."""
        if level < (1 - self.tolerance) * self._best:
            self._best, self._same, self._since = level, 0, 0
            return True
        self._since += 1
        if level < (1 + self.tolerance) * self._best:
            self._same += 1
        return False

    @property
    def settled(self) -> bool:
        """Whether another search is unlikely to end lower."""
        return self._same >= self.agreeing or self._since >= self.fruitless
