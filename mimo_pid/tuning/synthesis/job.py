"""The searches of one synthesis, each followed by the exact check, and what they found."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmi import Deadline
from lmi import synthesis as engine
from lmi.synthesis.norms import achieved
from margins.effort import affordable

from ...errors import InputError, argument
from ...models import Array, Plant
from ...results import Status, number
from .channel import PerformanceChannel
from .formulation import Formulation, formulate, refuse_unsolvable
from .large import ReducedSearch
from .options import NORMS, SynthesisRequest
from .remarks import remarks
from .restarts import Restarts
from .verification import Checked, check

_CUT_SHORT = (Status.TIME_LIMIT, Status.INTERRUPTED)
_SMALL = 20  # states up to which a certificate is cheap enough to try in any case
_LARGEST_CERTIFIED = 300  # states
_CHECK_GRACE = 1.5  # seconds past the limit for the proof, without which there is nothing to return
_CERTIFICATE_SOLVES = 1500  # what the certificate's Riccati equation costs, in inverses of its order
_SAME_LEVEL = 1e-3  # the relative difference up to which two searches have found the same optimum
_AGREEING_SEARCHES = 4  # of a dozen starts or more each, after which the time left is not used
_VANISHED = 1e-9  # a norm, in balanced units, that is zero but for rounding
_BOUND_SOLVES = 600  # likewise the first pencils of the lower bound


@dataclass(frozen=True, eq=False)
class _CheckedGain:
    checked: Checked
    gain: Array
    formulation: Formulation


@dataclass
class SynthesisJob:
    """One request on one plant. `run` fills `history` and `warnings`.

    If `uses_time`, the user has set the deadline, and the time that a search leaves goes to more starts.
    """

    plant: Plant
    channel: PerformanceChannel
    asked: SynthesisRequest
    method: str
    seed: int
    effort: float
    deadline: Deadline
    progress: Callable[[str], None]
    uses_time: bool = False
    history: list[engine.Iteration] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def run(self, lower_bound: bool) -> dict[str, Any]:
        """The fields of the result that depend on the search."""
        gamma, exact = self.asked.gamma, not len(self.plant.delays)
        orders = (3, 6) if len(self.channel.system.delays) <= 6 else (2, 4)
        formulation = formulate(self.plant, self.channel, self.asked, orders[0])
        if exact and not formulation.is_large and (cause := engine.obstacle(formulation.task)):
            return {"status": Status.INFEASIBLE, "reason": cause}
        share = 0.8 if lower_bound or gamma is not None else 0.9
        status, best = self._best_gain(formulation, share, self.effort, None)
        if not exact and status not in _CUT_SHORT and not self._pade_sufficed(best):
            with suppress(InputError):  # the finer model may be too large
                finer = formulate(self.plant, self.channel, self.asked, orders[1])
                effort, start = (self.effort / 2, best.gain) if best else (self.effort, None)
                ending, new = self._best_gain(finer, share, effort, start)
                if best is None or (new and new.checked.level < best.checked.level):
                    status, best = ending, new
                status = ending if ending in _CUT_SHORT else status
        if self.uses_time and self.method == "auto" and status not in _CUT_SHORT:
            status, best = self._restarted(best.formulation if best else formulation, share, status, best)
        bound = self._lower_bound(formulation, best) if lower_bound and status != Status.INTERRUPTED else None
        if best and (gamma is None or best.checked.level <= gamma):
            return self._success(status, best) | {"lower_bound": bound}
        return self._failure(status, best, formulation) | {"lower_bound": bound}

    def _best_gain(
        self, formulation: Formulation, share: float, effort: float, start: Array | None
    ) -> tuple[Status, _CheckedGain | None]:
        """Search for a share of the time left, and return the best gain that passes the check."""
        stage = self.deadline.within(share * self.deadline.remaining)
        if formulation.is_large and self.method == "auto":
            return self._by_reduced_models(formulation, stage, effort, start)
        outcome = self._search(formulation.task, stage, effort, start, self.seed)
        self.history += outcome.history
        return self._first_checked(formulation, outcome)

    def _first_checked(
        self, formulation: Formulation, outcome: engine.Outcome
    ) -> tuple[Status, _CheckedGain | None]:
        status = Status(outcome.status)
        for rank, K in enumerate(outcome.gains):
            if rank > 3 and self.deadline.expired:
                break
            if found := self._checked(formulation, K):
                return Status.FEASIBLE if rank and status == Status.OPTIMAL else status, found
        return status if status in _CUT_SHORT else Status.NOT_FOUND, None

    def _restarted(
        self, formulation: Formulation, share: float, status: Status, best: _CheckedGain | None
    ) -> tuple[Status, _CheckedGain | None]:
        """Search again from other random starts, until the searches agree or the time is used."""
        if formulation.is_large:  # its search has made them
            return status, best
        task, stage = formulation.task, self.deadline.within(share * self.deadline.remaining)
        restarts = Restarts(_SAME_LEVEL, _AGREEING_SEARCHES)
        # The searches are compared on their own model, and only a new record is worth the exact check.
        restarts.improved_by(achieved(task, best.gain)[0] if best else math.inf)
        seeds = np.random.default_rng(self.seed)
        with stage.keep_best():
            while not (restarts.settled or stage.expired or self._is_enough(best)):
                outcome = self._search(task, stage, self.effort, None, int(seeds.integers(2**31)), True)
                if restarts.improved_by(achieved(task, outcome.gains[0])[0] if outcome.gains else math.inf):
                    ending, new = self._first_checked(formulation, outcome)
                    if new and (best is None or new.checked.level < best.checked.level):
                        status, best = ending, new
                        self.history += outcome.history[-1:]
                if outcome.status == "interrupted":
                    raise KeyboardInterrupt
        if stage.stopped == "interrupted":
            return Status.INTERRUPTED, best
        return Status.FEASIBLE if status == Status.TIME_LIMIT else status, best

    def _is_enough(self, best: _CheckedGain | None) -> bool:
        """Whether a lower level is not asked for, or cannot be told from this one."""
        if best is None or self.asked.gamma is not None:
            return best is not None and best.checked.level <= (self.asked.gamma or 0.0)
        return best.checked.level <= _VANISHED * engine.balance(best.formulation.task).level

    def _by_reduced_models(
        self, formulation: Formulation, stage: Deadline, effort: float, start: Array | None
    ) -> tuple[Status, _CheckedGain | None]:
        found: list[_CheckedGain] = []
        doubtful: list[_CheckedGain] = []

        def search(task: engine.Task, deadline: Deadline, around: Array | None, turn: int) -> engine.Outcome:
            if not turn:
                refuse_unsolvable(task, self.asked)
            return self._search(task, deadline, effort / 2, around, self.seed + turn)

        def level(K: Array, expected: float | None) -> float:
            if (checked := self._checked(formulation, K)) is None:
                return math.inf
            # Two computations of the same loop's norm differ where huge gains magnify the rounding.
            comparable = None if len(self.plant.delays) else expected
            if comparable and not math.isclose(checked.checked.level, comparable, rel_tol=_SAME_LEVEL):
                doubtful.append(checked)
                return math.inf
            found[:] = [min([*found, checked], key=lambda gain: gain.checked.level)]
            return checked.checked.level

        status = ReducedSearch(
            formulation.task,
            search,
            level,
            self.progress,
            self.history,
            uses_time=self.uses_time,
            seed=self.seed,
            effort=effort,
        ).run(stage, start)
        if doubtful and not found:
            self.warnings.append(
                "The loop is stable, but so sensitive to rounding that two computations of its norm differ. "
                f"Bound the gains with {argument('max_gain')}."
            )
            return status if status in _CUT_SHORT else Status.FEASIBLE, doubtful[-1]
        return status, found[0] if found else None

    def _search(
        self,
        task: engine.Task,
        deadline: Deadline,
        effort: float,
        start: Array | None,
        seed: int,
        only_random: bool = False,
    ) -> engine.Outcome:
        starts = [] if start is None else [start]
        try:
            with deadline.enforced():
                return engine.search(
                    task,
                    self.method,
                    starts=starts,
                    seed=seed,
                    effort=effort,
                    progress=self.progress,
                    only_random=only_random,
                )
        except engine.Unsuited as error:
            raise InputError(str(error)) from None

    def _checked(self, formulation: Formulation, K: Array) -> _CheckedGain | None:
        deadline = Deadline(self.deadline.remaining + _CHECK_GRACE)
        checked = check(self.plant, self.channel, self.asked, formulation.controller(K), deadline)
        return _CheckedGain(checked, K, formulation) if checked else None

    def _pade_sufficed(self, best: _CheckedGain | None) -> bool:
        """Whether the approximation of the dead times was good enough for this gain."""
        if best is None or best.checked.level > (self.asked.gamma or math.inf):
            return False
        return best.checked.level <= 1.01 * achieved(best.formulation.task, best.gain)[0]

    def _success(self, status: Status, best: _CheckedGain) -> dict[str, Any]:
        checked, task = best.checked, best.formulation.task
        poles = np.sort_complex(np.linalg.eigvals(task.core.close(best.gain).A))[::-1]
        self.warnings += remarks(self.plant, best.formulation, checked.controller, poles)
        certificate, states = None, len(task.plant.A)
        if states <= _SMALL or (
            states <= _LARGEST_CERTIFIED and affordable(states, _CERTIFICATE_SOLVES, self.deadline)
        ):
            with self.deadline.within(None).keep_best():
                certificate = engine.certify(task, best.gain, checked.level)
            if certificate is None or certificate.norm != task.norm:
                what = "the loop" if certificate is None else "the norm, only for stability"
                self.warnings.append(f"No LMI certificate was found for {what}.")
        else:
            cause = "The loop is too large" if states > _LARGEST_CERTIFIED else "No time was left"
            self.warnings.append(f"{cause} for an LMI certificate. Stability and the norm are checked.")
        return {
            "status": Status.FEASIBLE if task.gamma is not None and status == Status.OPTIMAL else status,
            "controller": checked.controller,
            "stable": True,
            "norm": checked.norm,
            "robust_norm": checked.robust_norm,
            "poles": poles,
            "certificate": certificate,
            "loop": checked.loop,
        }

    def _failure(self, status: Status, best: _CheckedGain | None, formulation: Formulation) -> dict[str, Any]:
        asked, name = self.asked, NORMS[self.asked.norm]
        provable = asked.norm in ("hinf", "h2") and not len(self.plant.delays) and not formulation.is_large
        if asked.gamma and provable and status != Status.INTERRUPTED:
            with self.deadline.within(None).keep_best():
                if engine.out_of_reach(self._nominal(formulation), asked.norm, asked.gamma):
                    reason = f"by the full-order bound, no linear controller has an {name} of {asked.gamma:g}"
                    least = f"; this structure reached {number(best.checked.level)}" if best else ""
                    return {"status": Status.INFEASIBLE, "reason": reason + least}
        if best:
            reason = (
                f"the least {name} found is {number(best.checked.level, 6)}, above gamma = {asked.gamma:g}"
            )
        else:
            reason = "no gains were found that stabilize the plant"
            if self.channel.uncertainty:
                reason += " for the whole uncertainty"
            if asked.decay:
                reason += f" at the decay rate {asked.decay:g}"
        if status in _CUT_SHORT:
            ending = "time ran out" if status == Status.TIME_LIMIT else "the search was interrupted"
            return {"status": status, "reason": f"{ending}, and {reason}"}
        mend = f"more {argument('effort')}" if self.method == "auto" else "the method 'auto'"
        return {
            "status": Status.NOT_FOUND,
            "reason": f"{reason}. That is no proof: try {mend}, or free more gains",
        }

    def _nominal(self, formulation: Formulation) -> engine.OpenLoop:
        dw, dz = self.channel.uncertain
        return formulation.plant.channel(slice(dw, None), slice(dz, None))

    def _lower_bound(self, formulation: Formulation, best: _CheckedGain | None) -> float | None:
        norm, plant, bound = best.checked.norm if best else None, self._nominal(formulation), None
        if norm == 0:
            return 0.0
        deadline = self.deadline.extended(_CHECK_GRACE)
        if affordable(len(plant.A), _BOUND_SOLVES, deadline):
            with deadline.keep_best(), deadline.enforced():
                bound = engine.full_order_bound(plant, self.asked.norm, norm or self.asked.gamma or 1.0)
        # With dead time the bound is of the approximation, and the norm is not.
        if bound is not None and bound <= 1.002 * (norm or math.inf):
            return min(bound, norm or math.inf)
        cause = (
            "No time was left for it." if bound is None else "That of the approximate model does not hold."
        )
        self.warnings.append(f"There is no lower bound. {cause}")
        return None
