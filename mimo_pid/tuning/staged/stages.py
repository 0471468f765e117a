"""From single PI loops to the structure that was asked for. Each stage starts from the best before it.

So a PID is never worse than the PI under the same demands, nor a full controller than a multiloop one.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...models import PID
from ..optimizer.rounds import FEASIBLE
from ..specification import EVEN_WEIGHT
from . import speed
from .cancellation import from_either_side
from .demands import UNBOUNDED
from .first_gains import crossover_guess, first_gains
from .gain_layout import GainLayout, TunedLayout
from .pairing_candidates import promising_pairings
from .workbench import Workbench

NOISE_OVER_PI = 3.0
"""The default bound on KS, over the peak of the best multiloop PI."""

WORTHWHILE = 0.1
"""The share of the cost that cross terms must save."""

_WORTH_A_DERIVATIVE = 0.005  # the share of the cost that a derivative must save
_FLAT = (0.03, 0.06)  # rises in cost for half the noise gain: one that is worth it, and one that is not
_CONTENDER = 2.0  # a pairing whose PI costs so many times the best one's gets no derivative
_HOPELESS = 1.0  # the logarithm of the excess from which a PI says nothing of the PID
_CAPPED = 0.98  # the share of its cap from which an input counts as held by it
_LIFTED = 1000.0  # on a cap that only has to keep the gains finite
_RINGS = 2.0  # the ratio of a pole's imaginary and real parts from which feedback may damp it


@dataclass(frozen=True, eq=False)
class Stages:
    """What the stages found. `ranked` has the chosen design first, and then those to fall back on."""

    ranked: list[TunedLayout]
    multiloop_pi: TunedLayout | None = None
    multiloop: TunedLayout | None = None
    full: TunedLayout | None = None


class Staging:
    """The stages on a workbench. When the demands change, each stage goes on from where it ended."""

    def __init__(self, bench: Workbench, may_simplify: bool) -> None:
        self.bench, self.may_simplify = bench, may_simplify
        self.loops = self._multiloop_layouts()
        self._given: PID | None = None
        self._last: dict[tuple[bytes, object], TunedLayout] = {}
        self._startless: set[bytes] = set()
        self._known: list[TunedLayout] | None = None

    def add_start(self, K: PID) -> None:
        """Search from this stabilizing controller too. The pairing of single loops is tried first."""
        self._given, own = K, self._own_loops(K)
        if own is not None:
            self.loops = [own, *(layout for layout in self.loops if layout.pairing != own.pairing)]

    def _own_loops(self, K: PID) -> GainLayout | None:
        """The single loops that K has, unless it has cross terms or the user has chosen a pairing."""
        spec, loops = self.bench.spec, (K.ki if K.ki.any() else K.kp) != 0
        if spec.pairing is not None or not GainLayout(loops[None], ()).is_multiloop:
            return None
        pairing = tuple(int(column.argmax()) if column.any() else None for column in loops.T)
        return GainLayout(spec.free & loops, pairing)

    def layout_to_keep(self, K: PID) -> GainLayout:
        """The structure in which to retune K: its own, as far as the user has asked for no other."""
        spec = self.bench.spec
        has_single_loops = GainLayout(K.used[None], ()).is_multiloop
        if spec.structure == "diagonal" or (has_single_loops and self.may_simplify):
            return self._own_loops(K) or self.loops[0]
        best_pi = _best(self._known or ())
        return GainLayout(spec.free, (best_pi.layout if best_pi else self.loops[0]).pairing)

    def retuned(self, layout: GainLayout, K: PID) -> Stages | None:
        """One search from K in place of the stages. None if it misses a demand that they might meet."""
        bench = self.bench
        start = bench.slowed_until_stable(K, bench.members)
        if start is None:
            return None
        found = bench.improve(layout if K.kd.any() else layout.without_derivative(), start)
        if found is not None and layout.free[2].any() and not K.kd.any():
            found = _with_derivative(found, bench.improve(layout, found.controller))
        if found is None or not found.tuned.feasible or (bench.frame.settles and found.shortfall != (0, 0)):
            return None
        found = found.counting_as_moved()
        self._last[layout.free.tobytes(), "retuned"] = found
        found = _best([found, *from_either_side(bench, found, tried_slow=False)])
        pi = _best(x for x in self._known or () if x.tuned.ratios["mq"] * UNBOUNDED <= bench.spec.mq)
        return Stages(_ranked(_best([found, pi]), found, pi), pi)

    def so_far(self) -> Stages:
        """What the stages had found when they were cut short."""
        return Stages(_ranked(None, *self._last.values()))

    def set_noise_and_speed(self) -> None:
        """Tune the best multiloop PI, and take from it the default bound on KS and the caps on speed.

        It counts set points and loads alike, so that a weight on either leaves these bounds where they are.
        """
        bench, asked = self.bench, self.bench.spec
        picks_mq = "mq" in asked.picked
        if asked.response_time is None and (picks_mq or asked.mq == math.inf):
            caps = speed.gain_caps([*bench.models, *bench.members], asked.scales, bench.outputs)
            bench.caps = dict(enumerate(caps.tolist()))
        elif not picks_mq:
            return
        bench.further = False
        bench.spec = dataclasses.replace(asked, mq=UNBOUNDED, load_weight=EVEN_WEIGHT)
        try:
            found = self._multiloop_pi()
            best = _best(found)
            needed = self._needed_share(best) if picks_mq and best is not None else 1.0
        finally:
            bench.spec, bench.further = asked, True
        further = (
            asked.coupling < math.inf,
            asked.disk_margin,
            asked.failures,
            asked.gain_limits is not None,
            asked.load_weight != EVEN_WEIGHT,
        )
        if not any(further) and not self._has_spare_inputs:
            self._known = found
        ratios = {} if best is None else best.tuned.ratios
        held = {j: cap for j, cap in bench.caps.items() if ratios.get(f"speed {j}", 0.0) > _CAPPED}
        lifted = {j: cap * _LIFTED for j, cap in bench.caps.items() if not picks_mq}
        bench.caps = lifted | held
        if picks_mq and best is not None and best.tuned.excess < _HOPELESS:
            # A PI that misses its bounds has a resonance, which is no part of its noise gain.
            peak = needed * ratios["mq"] * UNBOUNDED / math.exp(min(best.tuned.excess, 10))
            bench.spec = dataclasses.replace(asked, mq=NOISE_OVER_PI * max(peak, asked.least_mq))

    def _needed_share(self, pi: TunedLayout) -> float:
        """The share of the PI's noise gain that buys something.

        One of several loops may be much louder than it need be, for a gain that nobody would notice.
        """
        bench = self.bench
        if len(bench.outputs) == 1 or not pi.tuned.feasible or bench.deadline.expired:
            return 1.0
        peak = pi.tuned.ratios["mq"] * UNBOUNDED
        if peak <= bench.spec.least_mq * (1 + FEASIBLE):  # no controller is quieter
            return 1.0
        bench.spec = dataclasses.replace(bench.spec, mq=peak / 2)
        quieter = bench.improve(pi.layout, pi.controller)
        if quieter is None or not quieter.tuned.feasible:
            return 1.0
        return float(np.interp(quieter.tuned.cost / pi.tuned.cost - 1, _FLAT, (0.5, 1.0)))

    def run(self) -> Stages:
        """Every stage under the demands as they now stand."""
        spec = self.bench.spec
        known, self._known = self._known, None
        if known is None or any(x.tuned.ratios["mq"] * UNBOUNDED > spec.mq for x in known):
            known = self._multiloop_pi()
        multiloop_pi = _best(known)
        multiloop = _with_derivative(multiloop_pi, _best(self._multiloop_pid(known)))
        whole = GainLayout(spec.free, multiloop.layout.pairing if multiloop else self.loops[0].pairing)
        if whole.is_multiloop or spec.structure == "diagonal":
            multiloop = _best([multiloop, self._from_given(self.loops[0])])
            return Stages(_ranked(multiloop, multiloop_pi), multiloop_pi, multiloop)
        full_pi = self._full_pi(whole, multiloop_pi)
        full = full_pi
        if whole.free[2].any():
            start = full_pi if full_pi and self._has_spare_inputs else _best([full_pi, multiloop])
            layout = GainLayout(spec.free, start.layout.pairing) if start else whole
            full = _with_derivative(full_pi, self._tune(layout, start, thorough=True))
        full = _best([full, self._from_given(whole)])
        chosen = self._choice(multiloop, full)
        # Single loops stand in for the full PID only if they are no worse than the answer for a PI.
        chosen = chosen if chosen is _best([chosen, self._choice(multiloop_pi, full_pi)]) else full
        return Stages(_ranked(chosen, full, multiloop, full_pi, multiloop_pi), multiloop_pi, multiloop, full)

    @property
    def _has_spare_inputs(self) -> bool:
        return self.bench.spec.free.shape[1] > len(self.bench.outputs)

    def _from_given(self, layout: GainLayout) -> TunedLayout | None:
        bench, K = self.bench, self._given
        if K is None or (K.used & ~layout.free.any(axis=0)).any() or bench.deadline.expired:
            return None
        start = bench.slowed_until_stable(K, bench.members)
        found = None if start is None else bench.improve(layout, start)
        return None if found is None else found.counting_as_moved()

    def _choice(self, multiloop: TunedLayout | None, full: TunedLayout | None) -> TunedLayout | None:
        if multiloop is None or full is None or multiloop.shortfall != full.shortfall:
            return _best([multiloop, full])
        saves = WORTHWHILE if self.may_simplify else 0.0
        return full if full.tuned.cost <= (1 - saves) * multiloop.tuned.cost else multiloop

    def _multiloop_layouts(self) -> list[GainLayout]:
        bench, spec = self.bench, self.bench.spec
        m, p = spec.free.shape[1:]
        pairings = [spec.pairing]
        if spec.pairing is None:
            # Under a mask, a loop needs the term that gives it its steady gain.
            allowed = spec.free[int(spec.free[1].any())][:, bench.outputs]
            found = promising_pairings(bench.controlled, allowed, bench.frame.rate)
            by_output = [dict(zip(bench.outputs, inputs, strict=True)) for inputs in found]
            pairings = [tuple(inputs.get(i) for i in range(p)) for inputs in by_output]
        layouts = []
        for pairing in pairings:
            assert pairing is not None
            mask = np.array([[j == paired for paired in pairing] for j in range(m)])
            layouts.append(GainLayout(spec.free & mask, pairing))
        return layouts

    def _multiloop_pi(self) -> list[TunedLayout]:
        is_last = not self.bench.spec.free[2].any()
        found = [self._tune(layout.without_derivative(), None, thorough=is_last) for layout in self.loops]
        return [tuning for tuning in found if tuning is not None]

    def _multiloop_pid(self, with_pi: list[TunedLayout]) -> list[TunedLayout | None]:
        best, found = _best(with_pi), []
        for layout in self.loops if self.bench.spec.free[2].any() else ():
            start = next((x for x in with_pi if x.layout.pairing == layout.pairing), None)
            if best is not None and best.shortfall == (0, 0):
                is_contender = (
                    start and not start.shortfall[1] and start.tuned.cost < _CONTENDER * best.tuned.cost
                )
                if not is_contender:
                    continue
            found.append(self._tune(layout, start, thorough=self.bench.spec.structure == "diagonal"))
            # From a PI the search tends to cancel a resonance. Damping it is another basin.
            poles = self.bench.models[0].poles
            ringing = poles.imag[poles.imag > _RINGS * np.abs(poles.real)]
            if start and len(ringing) and not self.bench.deadline.expired and not self.bench.failures:
                guess = crossover_guess(self.bench, layout, lowest=ringing.min())
                found.append(None if guess is None else self.bench.improve(layout, guess))
        return found

    def _full_pi(self, whole: GainLayout, multiloop_pi: TunedLayout | None) -> TunedLayout | None:
        layout, is_last = whole.without_derivative(), not whole.free[2].any()
        found = []
        if self._has_spare_inputs and self.bench.frame.settles:
            multiloop_pi = None  # every input takes its share from the start, so that any can be held
        if multiloop_pi is not None and multiloop_pi.tuned.excess >= _HOPELESS and not is_last:
            if not self.bench.frame.settles:
                return None
        elif multiloop_pi is not None:
            found.append(
                self._tune(GainLayout(layout.free, multiloop_pi.layout.pairing), multiloop_pi, is_last)
            )
        if multiloop_pi is None or (multiloop_pi.shortfall != (0, 0) and self.bench.frame.settles):
            found.append(self._tune(layout, None, thorough=is_last))  # from the inverse of the steady gain
        return _best(found)

    def _tune(self, layout: GainLayout, start: TunedLayout | None, thorough: bool) -> TunedLayout | None:
        """The optimum from an earlier stage's, or else from first gains. It is never worse than its start."""
        bench, key = self.bench, (layout.free.tobytes(), (layout.pairing, start is None))
        if bench.deadline.expired or (start is None and key[0] in self._startless):
            return None
        found = None
        for K in self._starts(layout, start or self._last.get(key), thorough):
            found = bench.improve(layout, K)
            if found is not None:
                break
        if found is None:
            self._startless.add(key[0])
            return None
        if start is not None or key in self._last:
            found = found.counting_as_moved()
        found = min(
            [found, *from_either_side(bench, found, tried_slow=start is None and key not in self._last)],
            key=lambda x: x.rank,
        )
        self._last[key] = found
        return found

    def _starts(self, layout: GainLayout, earlier: TunedLayout | None, thorough: bool) -> Iterable[PID]:
        """Each is tried only if the one before it is defeated by a plant that has turned up since."""
        bench = self.bench
        usable = earlier is not None and bench.is_stable(earlier.controller, bench.members)
        if earlier is not None and bench.failures and bench.further:
            usable = usable and "failure_ms" in earlier.tuned.ratios  # else nothing has kept those stable
        if earlier is not None and usable and earlier.tuned.excess < _HOPELESS:
            yield earlier.controller
        for _ in range(2):
            K = None if bench.deadline.expired else first_gains(bench, layout, thorough)
            if K is None:
                break
            yield K
        if earlier is not None and usable and earlier.tuned.excess >= _HOPELESS:
            yield earlier.controller


def _best(tunings: Iterable[TunedLayout | None]) -> TunedLayout | None:
    return min((x for x in tunings if x is not None), key=lambda x: x.rank, default=None)


def _with_derivative(without: TunedLayout | None, with_one: TunedLayout | None) -> TunedLayout | None:
    """The better of the two, where a derivative has to earn its noise."""
    if without is None or with_one is None or without.shortfall != with_one.shortfall:
        return _best([without, with_one])
    return with_one if with_one.tuned.cost < (1 - _WORTH_A_DERIVATIVE) * without.tuned.cost else without


def _ranked(chosen: TunedLayout | None, *others: TunedLayout | None) -> list[TunedLayout]:
    rest = sorted(
        {x for x in others if x is not None and x is not chosen}, key=lambda x: (x.rank, x.layout.free.sum())
    )
    return rest if chosen is None else [chosen, *rest]
