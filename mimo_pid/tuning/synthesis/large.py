"""The search on a plant with many states: on reduced models, with each result checked on the full one.

The reduced model's order grows from 16 until the two norms agree. The time left goes to new starts, until
several in a row end no better, and then to the best of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from lmi import Deadline, OutOfTime
from lmi.synthesis import Outcome, Task
from lmi.synthesis.norms import achieved
from lmi.synthesis.truncation import reduced

from ...models import Array
from ...results import Status

_FIRST_ORDER, _LAST_ORDER = 16, 120  # decaying states of a reduced model
_FAITHFUL = 3e-3  # by which the norm on the full model may differ from that on the reduced one
_WORTH_A_ROUND, _WORTH_POLISHING = 2e-2, 1e-3  # the relative gain of a round that earns another
_FRUITLESS = 8  # new starts in a row that end no better, after which more are not worth the time
_EXPLORING = 0.7  # the share of the time in which new starts are made


@dataclass
class _Pursuit:
    """The rounds from one start. The model is reduced `around` a gain, and `gain` is the best checked one."""

    around: Array | None
    fresh: bool = False  # whether the first search must not start from that gain
    order: int = _FIRST_ORDER
    gain: Array | None = None
    level: float = math.inf
    converged: bool = False


class ReducedSearch:
    """`search` takes a task, a deadline, a start and a number for its seed. `check` gives a gain's level on
    the full plant, infinite if it fails, and the caller keeps the best."""

    def __init__(
        self,
        task: Task,
        search: Callable[[Task, Deadline, Array | None, int], Outcome],
        check: Callable[[Array], float],
        progress: Callable[[str], None],
    ) -> None:
        self.task, self.search, self.check, self.progress = task, search, check, progress
        self.turns, self.overhead = itertools.count(), 0.0

    def run(self, deadline: Deadline, start: Array | None) -> Status:
        """Follow new starts for as long as they pay and time is left, and then polish the best."""
        best, fruitless, late = _Pursuit(start), 0, deadline.within(_EXPLORING * deadline.remaining)
        with deadline.keep_best(), deadline.enforced():
            self._follow(best, _WORTH_A_ROUND, deadline)
            while fruitless < _FRUITLESS and not late.expired and not self._enough(best):
                # A model reduced around another gain has other units, so its random starts lie elsewhere.
                other = _Pursuit(None if fruitless % 3 == 2 else best.gain, fresh=True)
                self._follow(other, _WORTH_A_ROUND, deadline)
                if other.level < (1 - _FAITHFUL) * best.level:
                    fruitless = 0
                else:  # one that ends on the same level counts double
                    fruitless += 2 if other.level < (1 + _FAITHFUL) * best.level else 1
                best = min(best, other, key=lambda pursuit: pursuit.level)
            if best.gain is None:
                return Status.TIME_LIMIT if late.expired else Status.NOT_FOUND
            if not (best.converged or self._enough(best)):
                best.around = best.gain
                self._follow(best, _WORTH_POLISHING, deadline)
        return Status(deadline.stopped or ("optimal" if best.converged else "feasible"))

    def _enough(self, pursuit: _Pursuit) -> bool:
        return pursuit.level <= (self.task.gamma or 0.0)

    def _follow(self, pursuit: _Pursuit, worthwhile: float, deadline: Deadline) -> None:
        """Search and check in rounds. The order grows until the reduced model is faithful."""
        while not self._enough(pursuit):
            if deadline.remaining < self.overhead:
                raise OutOfTime
            self.progress(f"reducing the model to {pursuit.order} states")
            clock = Deadline()
            task = reduced(self.task, pursuit.around, pursuit.order)
            reducing = clock.elapsed
            self.overhead = max(self.overhead, 3 * reducing)  # until a check has shown what it costs
            left = deadline.within(max(deadline.remaining - (self.overhead - reducing), 0.0) / 2)
            outcome = self.search(task, left, None if pursuit.fresh else pursuit.around, next(self.turns))
            pursuit.fresh = False
            if outcome.gains:
                clock, before, gain = Deadline(), pursuit.level, outcome.gains[0]
                level = self.check(gain)
                self.overhead = reducing + clock.elapsed
            if outcome.status == "interrupted":
                raise KeyboardInterrupt
            if not outcome.gains:
                return
            faithful = math.isclose(level, achieved(task, gain)[0], rel_tol=_FAITHFUL)
            pursuit.around = gain
            if level < before:
                pursuit.gain, pursuit.level = gain, level
            pursuit.converged = faithful and outcome.status == "optimal"
            slow = level > (1 - worthwhile) * before or level == math.inf
            if pursuit.converged or (slow and (faithful or pursuit.order == _LAST_ORDER)):
                return
            if slow:
                pursuit.order = min(3 * pursuit.order // 2, _LAST_ORDER)
