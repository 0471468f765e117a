"""The search on a plant with many states: on reduced models, with each result judged on the full one.

A reduced model finds the region of a gain. If the full plant's norm agrees, that gain stands. If not, the
descent goes on from it on the full plant's frequency response, and further starts are made there too. Where
that response cannot serve (a decay rate, an uncertainty, or another norm than H-infinity or H2) or has no
stable start, the reduced model's order grows instead. The time left goes to new starts, and then to the best.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import matrix_balance

from lmi import Deadline, OutOfTime
from lmi.synthesis import Iteration, Outcome, Task
from lmi.synthesis.full_model import FullModel, has_response
from lmi.synthesis.mixing import Mixing
from lmi.synthesis.norms import achieved
from lmi.synthesis.response import Unresolved
from lmi.synthesis.truncation import reduced
from lmi.synthesis.units import rates

from ...models import Array
from ...results import Status
from .restarts import Restarts

_FIRST_ORDER, _LAST_ORDER = 16, 120  # decaying states of a reduced model
_LEAST_FRESH, _MOST_FRESH = 24, 54  # and of the first one for each later start
_FAITHFUL = 3e-3  # by which the norm on the full model may differ from that on the reduced one
_WORTH_A_ROUND, _WORTH_POLISHING = 2e-2, 1e-3  # the relative gain of a round that earns another
_WORTH_A_CHECK = 1e-4  # the relative gain over the best checked level
_EXPLORING = 0.4  # the share of the time left that goes to new starts, before the best is polished
_LAST_START = 0.8  # the share of the whole time after which no such turn begins
_POLISHING_EFFORT = 10.0  # of the last descent, over that from a new start
_DIRECT_STARTS = 3  # on the full plant, after each reduced model that misleads
_MISLEADING = 0.1  # the relative error of a reduced model from which those starts are made
_GOLDEN = 0.618034  # its multiples are evenly spread, modulo one
_PROVABLE = 30.0  # the least decay rate over the rounding error of A, at which a Lyapunov proof holds
_SLOWEST = 1e-4  # and relative to the plant's slowest pole
_AFTER_A_FAILURE = 10.0  # the factor on that rate once a gain has failed the exact check
_MOST_FAILURES = 3  # that raise it


@dataclass
class _Pursuit:
    """The rounds from one start. The model is reduced `around` a gain, and `gain` is the best found."""

    around: Array | None
    fresh: bool = False  # whether the first search must not start from that gain
    order: int = _FIRST_ORDER
    gain: Array | None = None
    level: float = math.inf
    converged: bool = False
    misled: bool = False  # whether the reduced model's norm was far from the full one's


@dataclass
class ReducedSearch:
    """One search of a large task.

    Attributes
    ----------
    search : callable
        Takes a reduced task, a deadline, a start and a number for its seed.
    check : callable
        From a gain, and the level expected if one is known, to its level by the exact check. That is
        infinite if the gain fails or the two differ. The caller keeps the best.
    uses_time : bool
        Whether new starts go on for longer, because the user has allowed the time.
    """

    task: Task
    search: Callable[[Task, Deadline, Array | None, int], Outcome]
    check: Callable[[Array, float | None], float]
    progress: Callable[[str], None]
    history: list[Iteration]
    uses_time: bool
    seed: int
    effort: float
    _best: _Pursuit = field(default_factory=lambda: _Pursuit(None))
    _full: FullModel | None = None
    _turns: Iterator[int] = field(default_factory=itertools.count)
    _open_loop_models: dict[int, Task] = field(default_factory=dict)  # by order
    _factorized: bool = False
    _margin: float = 0.0  # the decay rate that is kept in hand
    _failures: int = 0
    _reducing: float = 0.0  # seconds that the last reduction took
    _checking: float = 0.0  # likewise the last check

    def run(self, deadline: Deadline, start: Array | None) -> Status:
        """In turn follow new starts and polish the best, for as long as that pays and time is left."""
        restarts = Restarts(_FAITHFUL, 12) if self.uses_time else Restarts(_FAITHFUL, 3, fruitless=12)
        pursuits, last = self._pursuits(start, deadline), deadline.within(_LAST_START * deadline.remaining)
        with deadline.keep_best(), deadline.enforced():
            while True:
                late = deadline.within(_EXPLORING * deadline.remaining)
                for pursuit in pursuits:
                    self._offer(pursuit)
                    restarts.improved_by(pursuit.level)
                    if restarts.settled or late.expired or self._enough(self._best):
                        break
                if self._polish(deadline):
                    restarts.improved_by(self._best.level)
                if restarts.settled or last.expired or self._enough(self._best):
                    break
        if self._best.gain is None:
            return Status(deadline.stopped or ("not_found" if restarts.settled else "time_limit"))
        if self._best.converged and deadline.stopped != "interrupted":
            return Status.OPTIMAL
        out_of_time = deadline.remaining < 2 * self._checking
        return Status(deadline.stopped or ("time_limit" if out_of_time else "feasible"))

    def _pursuits(self, start: Array | None, deadline: Deadline) -> Iterator[_Pursuit]:
        """Searches from new starts, each followed to its end."""
        pursuit = _Pursuit(start)
        for count in itertools.count(1):
            self._follow(pursuit, _WORTH_A_ROUND, deadline)
            yield pursuit
            if self._full and pursuit.misled:
                for K in itertools.islice(self._full.starts(self.seed + count), _DIRECT_STARTS):
                    direct = _Pursuit(None)
                    self._descend(direct, K, self.effort, deadline)
                    yield direct
            # A model reduced around the best gain is faithful near it, and that of the open loop more widely.
            order = min(3 * pursuit.order // 2, _MOST_FRESH) if pursuit.misled else pursuit.order
            around = None if count % 3 == 0 else self._best.gain
            pursuit = _Pursuit(around, fresh=True, order=max(order, _LEAST_FRESH))

    def _polish(self, deadline: Deadline) -> bool:
        """Go on from the best gain, unless it has converged. True if that has found a better one."""
        best = self._best
        if best.gain is None or best.converged or self._enough(best):
            return False
        pursuit = _Pursuit(best.gain, order=best.order, gain=best.gain, level=best.level)
        if self._full:
            self._descend(pursuit, best.gain, _POLISHING_EFFORT * self.effort, deadline, share=1.0)
        else:
            self._follow(pursuit, _WORTH_POLISHING, deadline)
        return self._offer(pursuit)

    def _offer(self, pursuit: _Pursuit) -> bool:
        """Make this the best, if it is lower and passes the exact check. True if it has become the best."""
        best = self._best
        if pursuit.gain is None or pursuit.level > (1 + _WORTH_A_CHECK) * best.level:
            return False
        if pursuit.level >= (1 - _WORTH_A_CHECK) * best.level:
            best.converged = best.converged or pursuit.converged
            return False
        if self._full:  # without it, each level has come from the check already
            pursuit.level = self._checked(pursuit.gain, pursuit.level)
            if pursuit.level == math.inf and self._failures < _MOST_FAILURES:
                # The response has called it stable, so a pole is too near the axis for the check.
                self._margin, self._failures = _AFTER_A_FAILURE * self._margin, self._failures + 1
                self._descend(pursuit, pursuit.gain, self.effort, Deadline.current())
                return pursuit.level < math.inf and self._offer(pursuit)
        if pursuit.level < best.level:
            self._best = pursuit
        return self._best is pursuit

    def _checked(self, gain: Array, expected: float | None = None) -> float:
        clock = Deadline()
        level = self.check(gain, expected)
        self._checking = clock.elapsed
        return level

    def _enough(self, pursuit: _Pursuit) -> bool:
        return pursuit.level <= (self.task.gamma or 0.0)

    def _spare(self, deadline: Deadline, share: float) -> Deadline:
        """A share of the time that is left once a check is allowed for."""
        return deadline.within(share * max(deadline.remaining - (self._checking or 2 * self._reducing), 0.0))

    def _follow(self, pursuit: _Pursuit, worthwhile: float, deadline: Deadline) -> None:
        """Search on reduced models of growing order, until one is faithful or the full plant takes over."""
        while not self._enough(pursuit):
            task = self._reduced(pursuit.around, pursuit.order, deadline)
            self._margin = self._margin or _provable_decay(self.task, task)
            task = replace(task, margin=self._margin)
            outcome = self._search_reduced(task, pursuit, deadline)
            if not outcome.gains:
                return
            before, gain = pursuit.level, outcome.gains[0]
            self._factorize(task)
            level = self._full.level(gain) if self._full else self._checked(gain)
            claimed = achieved(task, gain)[0]
            faithful = math.isclose(level, claimed, rel_tol=_FAITHFUL)
            pursuit.misled = not math.isclose(level, claimed, rel_tol=_MISLEADING)
            pursuit.around, pursuit.fresh = gain, False
            if level < before:
                pursuit.gain, pursuit.level = gain, level
            pursuit.converged = faithful and outcome.status == "optimal"
            if pursuit.converged or (self._full and self._descend(pursuit, gain, self.effort, deadline)):
                return
            slow = level > (1 - worthwhile) * before or level == math.inf
            if slow and (faithful or pursuit.order == _LAST_ORDER):
                return
            if slow:
                pursuit.order = min(3 * pursuit.order // 2, _LAST_ORDER)

    def _search_reduced(self, task: Task, pursuit: _Pursuit, deadline: Deadline) -> Outcome:
        """Each turn mixes the signals for another speed, so that its random starts lie elsewhere."""
        turn = next(self._turns)
        mixing = Mixing.of(task, turn * _GOLDEN % 1)
        start = None if pursuit.fresh or pursuit.around is None else mixing.mixed(pursuit.around)
        outcome = self.search(mixing.task(task), self._spare(deadline, 0.5), start, turn)
        outcome = replace(outcome, gains=tuple(map(mixing.restored, outcome.gains)))
        self.history += outcome.history
        if outcome.status == "interrupted":
            if outcome.gains and self._best.gain is None:
                self.check(outcome.gains[0], None)
            raise KeyboardInterrupt
        return outcome

    def _reduced(self, around: Array | None, order: int, deadline: Deadline) -> Task:
        if self._spare(deadline, 1.0).remaining <= self._reducing:
            raise OutOfTime
        if around is None and order in self._open_loop_models:
            return self._open_loop_models[order]
        self.progress(f"reducing the model to {order} states")
        clock = Deadline()
        task = reduced(self.task, around, order)
        self._reducing = clock.elapsed
        if around is None:
            self._open_loop_models[order] = task
        return task

    def _factorize(self, small: Task) -> None:
        """Prepare the full plant's response, once."""
        if not self._factorized and has_response(self.task):
            self.progress("factorizing the full model")
            with suppress(Unresolved):
                self._full = FullModel(self.task, small)
        self._factorized = True

    def _descend(
        self, pursuit: _Pursuit, K: Array, effort: float, deadline: Deadline, share: float = 0.5
    ) -> bool:
        """Descend on the full plant from K, or from a stable gain short of it. False if there is none."""
        assert self._full
        if (start := self._full.stable_toward(K, self._best.gain)) is None:
            return False
        self.progress("descending on the full model")
        self._full.keep_in_hand(self._margin)
        with self._spare(deadline, share).enforced():
            outcome = self._full.descend(start, effort)
        self.history += outcome.history
        if outcome.gains and (level := outcome.history[-1].value) <= (1 + _WORTH_A_CHECK) * pursuit.level:
            pursuit.gain, pursuit.level = outcome.gains[0], level
            pursuit.converged = outcome.status == "optimal"
        if outcome.status == "interrupted":
            self._offer(pursuit)
            raise KeyboardInterrupt
        return True


def _provable_decay(task: Task, small: Task) -> float:
    """Many optima have a pole at the axis, such as an idle integrator. A proof needs this much decay."""
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers that it does not use
        A = matrix_balance(task.core.A, permute=False)[0]
    rounding = len(A) * np.finfo(float).eps * np.linalg.norm(A, 1)
    return float(max(_PROVABLE * rounding, _SLOWEST * rates(small.core)[0]))
