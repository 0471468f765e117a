"""A proof that a controller serves every plant of a set, or a member that it fails.

The closed-loop poles move continuously with the parameters. If one member has them all to the left of the
line Re s = -shift, and no member has one on that line or far to its right, then every member is stable. The
first is the exact test, and the second is shown cell by cell. The line lies left of the imaginary axis so
that it passes integrators and undamped poles; by the maximum principle, bounds on it hold on the axis too.

The member that is tested lies at an arbitrary point. Elsewhere modes can only merge, so none has more
unstable poles in open loop than the count along the line allows for.

For a search of your own, `models.plant_set.PlantSet` gives the members, and `worst_case.worst_members` and
`prove` are the two steps.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from lmi import Deadline
from margins import check_stability

from ...errors import InputError, choice
from ...models import Controller, Scaling, System, check_fit, loop_gain
from ...models.plant_set import Member, PlantSet
from .branching import Partition
from .enclosure import LoopEnclosure, NoEnclosure
from .member_loops import PEAK_LABELS
from .proof_result import ACCURACY, ProofStatus, RobustProof
from .worst_case import WorstCase, WorstCaseSearch, member_stability

__all__ = ["RobustProof", "prove"]

WORK = 2.4e8  # the most to spend on the peaks, in the units of `Partition.work`: about five seconds
_FEW_PARAMETERS = 12  # with more, 1 % is seldom reached and the last few per cent are slow to come
_FOR_MANY = 0.4  # so such a set gets this share of the work
_FOR_STABILITY = 3  # times as much may be spent while stability is open
_BROKEN = 1.001  # a limit counts as broken from this multiple on
_SHIFT_ERROR = 1e-3  # by which the shift may change a peak
_SHIFT_TRIES = 5  # each makes it up to a hundred times smaller
_SHIFT_ROOM = 3.0  # the tested member has its poles so many shifts from the axis
_PROBE_ROUNDS = 12  # after so many, most sets that are stable are proved so
_PROBE_REACH = (1e3, 1.3, 1.05, 1.0)  # times a member's distance from the model
_TEST_WORK = 1e6  # about that of an exact test, or of a climb
_RESTARTS = 3
_BISECTIONS = 6


def prove(
    plants: PlantSet,
    controller: Controller,
    scaling: Scaling,
    limits: Mapping[str, float] | None = None,
    deadline: Deadline | None = None,
    *,
    names: Sequence[str] = ("ms", "mt", "mq"),
    find_share: bool = False,
    effort: float = 1.0,
) -> RobustProof:
    """Prove that the loop is stable for every plant of a set, and bound its peaks from above.

    Parameters
    ----------
    plants, controller
        In the user's units.
    scaling
        The sizes of the signals in which the peaks are measured.
    limits
        Bounds to prove, by the names "ms", "mt", "mq", "input_ms" and "coupling". An empty table asks for
        stability alone. Without it, the peaks in `names` are bounded to 1 %.
    deadline
        When to stop with what is proved so far, as on Ctrl-C.
    find_share
        Where stability is not proved, find the share of every range within which it is.
    effort
        Scales the most work that is done, which at 1 takes a few seconds. It counts operations, so the result
        does not depend on the machine.

    Returns
    -------
    RobustProof
    """
    check_fit(plants.plant.shape, controller.shape)
    deadline = deadline or Deadline()
    began = deadline.elapsed
    finite = {choice("peak", key, PEAK_LABELS): x for key, x in (limits or {}).items() if x < math.inf}
    asked = list(finite) if limits is not None else [choice("peak", name, PEAK_LABELS) for name in names]
    if plants.plant.shape[0] == 1 and "coupling" in asked:
        asked.remove("coupling")
        finite.pop("coupling", None)
    work = effort * WORK
    if len(plants.boxes[0].parameters) > _FEW_PARAMETERS:
        work *= _FOR_MANY
    attempt = _SetProver(WorstCaseSearch(plants, controller, scaling, deadline), asked, finite, work)
    proof = attempt.run()
    if find_share and not proof.stable:
        proof = dataclasses.replace(proof, safe_share=_safe_share(attempt))
    return dataclasses.replace(proof, seconds=deadline.elapsed - began)


def _safe_share(whole: _SetProver) -> float:
    """The largest share of the ranges that bisection proves stable."""
    search, low, high = whole.search, 0.0, 1.0
    unstable = whole.unstable.member if whole.unstable else None
    fixed = not any(box.parameters for box in search.plants.boxes)
    if whole.hopeless or fixed or (unstable and (unstable.point == unstable.box.nominal).all()):
        return low
    for _ in range(_BISECTIONS):
        if search.deadline.expired:
            break
        share = (low + high) / 2 if low or high == 1 else high / 4  # so that a tiny share is found too
        part = dataclasses.replace(search, plants=search.plants.shrunk(share))
        if _SetProver(part, [], {}, whole.work / (2 * _FOR_STABILITY)).run().stable:
            low = share
        else:
            high = share
    return low


class _SetProver:
    """One search and proof. `worst` has the worst member so far for each peak, with S always among them."""

    def __init__(
        self, search: WorstCaseSearch, names: list[str], limits: dict[str, float], work: float
    ) -> None:
        self.search, self.names, self.limits, self.work = search, names, limits, work
        self.plants, self.controller, self.deadline = search.plants, search.controller, search.deadline
        self.unbounded = {"mq"} if self.controller.ideal_kd.any() else set()
        self.worst: dict[str, WorstCase] = {}
        self.targets: dict[str, float] = {}
        self.unstable: WorstCase | None = None
        self.partitions: list[Partition] = []
        self.spent, self.reason, self.hopeless = 0.0, "", False

    def run(self) -> RobustProof:
        with self.deadline.keep_best(), np.errstate(all="ignore"):
            try:
                self._prove()
            except NoEnclosure as error:
                self.partitions, self.reason, self.hopeless = [], str(error), True
        return self._result()

    def _prove(self) -> None:
        if not self._is_stable(self.plants.member(0)):
            return
        self._take(self.search.run(list(dict.fromkeys(["ms", *self.names]))))
        if self._refuted:
            return
        loops = [LoopEnclosure(box, self.controller) for box in self.plants.boxes]
        shift = math.inf
        for _ in range(_RESTARTS):
            self.partitions = []
            anchored = self._anchor(min(self._harmless_shift(), shift))
            if anchored is None:
                return
            shift, top = anchored, max(float(self.search.frequencies[-1]), 100 * anchored)
            self.partitions = [
                Partition(loop, self.search.scaling, shift, top, self.targets) for loop in loops
            ]
            if self._branch(shift):
                return

    def _branch(self, shift: float) -> bool:
        """Refine until all is closed or refuted, or no work is left. False if the shift is too large."""
        rounds = np.zeros(len(self.partitions), int)
        while not self._refuted:
            urgency = [x.urgency().max(initial=0.0) for x in self.partitions]
            if max(urgency) <= 1 or self.spent > self.work * (1 if self._stable else _FOR_STABILITY):
                break
            self.deadline.check()
            index = int(np.argmax(urgency))
            partition = self.partitions[index]
            before = partition.work
            partition.refine()
            self.spent += partition.work - before
            rounds[index] += 1
            if not partition.stable and rounds[index] % _PROBE_ROUNDS == 0:
                self._probe(index)
            if self._hunt(index) and not self._refuted and self._harmless_shift() < shift / 4:
                return False
        return True

    def _probe(self, index: int) -> None:
        """Give the exact test to members in and beyond cells that have long been open."""
        box = self.plants.boxes[index]
        points = self.partitions[index].doubtful_points(len(_PROBE_REACH))
        for point, reach in zip(points, _PROBE_REACH, strict=True):
            beyond = np.clip(box.nominal + reach * (point - box.nominal), box.low, box.high)
            member = self.plants.member(index, beyond)
            self.spent += _TEST_WORK
            if member_stability(member.plant, self.controller, self.deadline).stable is False:
                self.unstable = WorstCase("stability", math.inf, self.worst["ms"].frequency, member)
                return

    def _hunt(self, index: int) -> bool:
        """Climb from the centers of cells that are worse than every member so far. True if any were."""
        seeds = {
            name: (np.array([w]), point[:, None])
            for name, (value, w, point) in self.partitions[index].highest.items()
            if value > self.worst[name].value * (1 + 3 * _SHIFT_ERROR)
        }
        if not seeds:
            return False
        self.spent += _TEST_WORK
        found = sorted(self.search.polish(index, seeds), key=lambda case: -case.value)
        self._take(self.search.unstable(found, starts=False) + found)
        return True

    def _take(self, found: Sequence[WorstCase]) -> None:
        for case in found:
            if case.name == "stability":
                self.unstable = case
            elif case.name not in self.worst or case.value > self.worst[case.name].value:
                self.worst[case.name] = case
        for name in self.names:
            if name in self.unbounded:
                self.worst[name] = WorstCase(name, math.inf, math.inf, self.plants.member(0))
            else:
                self.targets[name] = (1 + ACCURACY) * self.limits.get(name, self.worst[name].value) + 1e-300

    @property
    def _broken(self) -> WorstCase | None:
        """The member that passes a limit by most, if any does."""
        levels = {name: self.worst[name].value / x for name, x in self.limits.items() if name in self.worst}
        name = max(levels, key=levels.__getitem__, default=None)
        return self.worst[name] if name and levels[name] > _BROKEN else None

    @property
    def _refuted(self) -> bool:
        return bool(self.unstable or self._broken)

    @property
    def _stable(self) -> bool:
        return bool(self.partitions) and all(partition.stable for partition in self.partitions)

    def _is_stable(self, member: Member) -> bool:
        verdict = member_stability(member.plant, self.controller, self.deadline)
        if verdict.stable is False:
            self.unstable = WorstCase("stability", math.inf, math.nan, member)
        elif verdict.stable is None:
            self.reason = f"the exact test of one member is undecided, as {verdict.reason}"
            self.hopeless = True
        return verdict.stable is True

    def _harmless_shift(self) -> float:
        """A distance from the axis at which the worst members' responses are still those on it."""
        search, cases = self.search, [case for case in self.worst.values() if math.isfinite(case.value)]
        decays = np.concatenate([-box.plant.poles.real for box in self.plants.boxes])
        sizes = np.concatenate([np.abs(box.plant.poles) for box in self.plants.boxes])
        shift = 0.02 * min(self.plants.plant.rates[0], decays[decays > 1e-6 * sizes].min(initial=np.inf))
        w = np.union1d(search.frequencies, [case.frequency for case in cases])
        on_axis = [search.sweep(case.member, w).rough_sizes(case.name) for case in cases]
        for _ in range(_SHIFT_TRIES):
            error = max(
                np.abs(search.sweep(case.member, w, -shift).rough_sizes(case.name) - sizes).max() / case.value
                for case, sizes in zip(cases, on_axis, strict=True)
                if case.value
            )
            if not error >= _SHIFT_ERROR:
                break
            shift *= np.clip(0.7 * _SHIFT_ERROR / error, 0.01, 0.5)
        return float(shift)

    def _anchor(self, shift: float) -> float | None:
        """A shift, at most this one, beyond which an arbitrary member of each box has all its poles."""
        for index, box in enumerate(self.plants.boxes):
            fractions = np.random.default_rng(1).uniform(0.2, 0.8, (len(box.parameters), 1))
            member = self.plants.member(index, box.at(fractions)[:, 0])
            for attempt in range(_SHIFT_TRIES):
                self.deadline.check()
                if _decays_at(member, self.controller, _SHIFT_ROOM * shift, self.deadline):
                    break
                if not attempt and not self._is_stable(member):
                    return None
                shift /= 30
            else:
                self.reason, self.hopeless = "a closed-loop pole is too near the imaginary axis", True
                return None
        return shift

    def _result(self) -> RobustProof:
        stable = False if self.unstable else self._stable or None
        bounds = dict.fromkeys(self.names, math.inf)
        if stable:
            highest = np.max([partition.bounds for partition in self.partitions], axis=0)
            bounds |= dict(zip(self.targets, highest.tolist(), strict=True))
        counterexample = self.unstable or self._broken
        met = all(bounds[name] <= (1 + ACCURACY) * limit + 1e-300 for name, limit in self.limits.items())
        if counterexample:
            self.plants.remember(counterexample.member)
        endings = {"time_limit": "the time limit ended the proof", "interrupted": "the proof was interrupted"}
        reason = self.reason or endings.get(
            self.deadline.stopped or "", "the proof reached its limit on work"
        )
        cases = tuple(self.worst[name] for name in self.names if name in self.worst and not self.unstable)
        status: ProofStatus = "proved" if stable and met else "sampled"
        if counterexample:
            status = "counterexample"
        return RobustProof(
            status=status,
            stable=stable,
            reason=reason if status == "sampled" else "",
            peaks={case.name: case.value for case in cases},
            bounds=bounds,
            limits=self.limits,
            safe_share=1.0 if stable else None,
            worst_cases=cases,
            counterexample=counterexample,
            uncertainty=str(self.plants.uncertainty),
            notes=self.plants.notes,
            cells=sum(partition.count for partition in self.partitions),
        )


def _decays_at(member: Member, controller: Controller, rate: float, deadline: Deadline) -> bool:
    """Whether every closed-loop mode decays at least at this rate: the exact test with s - rate for s."""
    try:
        loop = loop_gain(member.plant.system, controller).feedback()
    except InputError:
        return False
    gains = np.r_[np.ones(loop.shape[1]), np.exp(rate * loop.delays)]
    shifted = System(loop.A + rate * np.eye(loop.order), loop.B * gains, loop.C, loop.D * gains, loop.delays)
    return check_stability(shifted, deadline.within(60.0)).stable is True
