"""The margins of a loop, as tables and plots."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from margins.loops import Loops, Margin
from margins.regions import phase_boundary, stable_map
from margins.sweep import Sweep

from ...models import Controller, Plant
from ...results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict, number
from ..discrete import rule_note
from .shared import draw_region

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from margins.by_lmi import DelayRanges

    from .uncertainty import RobustStability

_LISTED = 64  # sets of loops switched off; of more, only those that are unstable are shown
_NAMED = 12  # loose margins in one warning


@dataclass(frozen=True)
class Interval:
    """From `low` to `high`."""

    low: float
    high: float


@dataclass(frozen=True)
class LoopsOff:
    """Whether the rest is stable with the loops `off` opened; None where the test cannot tell."""

    off: tuple[int, ...]
    stable: bool | None


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Result):
    """The margins of a loop. Angles are radians, and no limit is infinity.

    Attributes
    ----------
    status : Status
        The verdict on the loop, or why the search for its margins ended early.
    stable : bool or None
        None if the test could not decide; `reason` says why.
    at, method : str
        Where the loops were cut, and how the common margins were found.
    loops : tuple of str
        The signals at the cut.
    gain, phase, delay, disk : tuple
        A margin for each loop, with the others as they are. A gain is an `Interval` of factors.
    common_gain, common_phase, common_delay, common_disk
        The margins while all loops move at once; None if they were not asked for.
    bounds : mapping
        Under the same names, with `gain_up` and `gain_down` for `gain`: the `lower` and `upper` bound on each
        margin, the `frequency` at which stability is lost, and the `worst` case. A common margin is its lower
        bound. That of one loop is the crossing itself, where that is within 0.001 % of the lower bound.
    loops_off : tuple of LoopsOff
        The verdict with each set of loops switched off. Their integrators are off too. With more than six
        loops it covers the sets of one and two. A loop gain that is given alone has none, since it does not
        say which states are the controller's.
    lmi, uncertainty
        The ranges of the method "lmi", and the result of `robust_stability`, where asked for.
    stabilizing_gain : Interval or None
        For an unstable loop, the factors below one on all gains that make it stable, if any were found.
    warnings : tuple of str
    plant, controller
        Those of the loop, unless they were given as a `System`.
    """

    status: Status
    stable: bool | None
    reason: str
    at: str
    method: str
    loops: tuple[str, ...]
    gain: tuple[Interval, ...] = ()
    phase: tuple[float, ...] = ()
    delay: tuple[float, ...] = ()
    disk: tuple[float, ...] = ()
    common_gain: Interval | None = None
    common_phase: float | None = None
    common_delay: float | None = None
    common_disk: float | None = None
    bounds: Mapping[str, Any] = field(default_factory=dict)
    loops_off: tuple[LoopsOff, ...] = ()
    lmi: DelayRanges | None = None
    uncertainty: RobustStability | None = None
    warnings: tuple[str, ...] = ()
    plant: Plant | None = None
    controller: Controller | None = None
    sweep: Sweep | None = field(default=None, metadata=NOT_SAVED)
    stabilizing_gain: Interval | None = None

    @property
    def ok(self) -> bool:
        return self.stable is True and bool(self.gain)

    @property
    def _unit(self) -> str:
        return (self.plant.time_unit if self.plant else "") or "time unit"

    def blocks(self) -> list[Block]:
        if not self.stable:
            lead = "Stability is undecided" if self.stable is None else "The loop is not stable"
            verdict = Verdict(f"{lead}, so it has no margins: {self.reason}.", self.stable)
            return [verdict] if self.stable is None else [verdict, Text(self._remedy())]
        if not self.gain:
            cause = "was interrupted" if self.status == Status.INTERRUPTED else "ran out of time"
            return [Verdict(f"The loop is stable, but the search for its margins {cause}.", None)]
        header = ["Loop", "Gain from", "Gain to", "Phase [°]", f"Delay [{self._unit}]", "Disk"]
        rows = [
            [name, gain.low, gain.high, math.degrees(phase), delay, disk]
            for name, gain, phase, delay, disk in zip(
                self.loops, self.gain, self.phase, self.delay, self.disk, strict=True
            )
        ]
        blocks: list[Block] = [
            Verdict(f"The loop is stable. Its margins are taken at the plant's {self.at}.", True),
            Table("Margins of one loop at a time (gains are factors)", header, rows),
            self._frequency_table(),
        ]
        if self.common_gain and len(self.loops) > 1:
            blocks.append(self._common_table())
        if self.loops_off:
            blocks += self._loops_off_blocks()
        if self.lmi:
            ranges = zip(self.loops, self.lmi.delays, np.degrees(self.lmi.phases), strict=True)
            header = ["Loop", f"Extra delay up to [{self._unit}]", "Lag up to [°]"]
            blocks.append(Table("Ranges for all loops at once, by LMIs", header, [list(x) for x in ranges]))
        if self.uncertainty:
            blocks += self.uncertainty.blocks()
        if self.plant and self.plant.discrete:
            blocks.append(Text(rule_note(self.plant)))
        if self.plant and self.plant.measured:
            blocks.append(Text(self.plant.measured.assumptions(self.plant.time_unit)))
        return blocks + [Text(warning, "warning") for warning in self.warnings]

    def _remedy(self) -> str:
        if self.stabilizing_gain is None:
            return "No common reduction of all gains was found that makes it stable."
        low, high = self.stabilizing_gain.low, self.stabilizing_gain.high
        factors = f"between {number(low)} and {number(high)}" if low else f"below {number(high)}"
        return (
            f"It is stable with all gains multiplied by a factor {factors}: a reduction by at least "
            f"{number(-20 * math.log10(high), 3)} dB. At that factor itself no margin is left."
        )

    def _frequency_table(self) -> Table:
        columns = [self.bounds[key] for key in ("gain_down", "gain_up", "phase", "delay", "disk")]
        rows = [[name, *(column[k].frequency for column in columns)] for k, name in enumerate(self.loops)]
        header = ["Loop", "Gain from", "Gain to", "Phase", "Delay", "Disk"]
        return Table(f"Frequency of each margin [rad/{self._unit}]", header, rows)

    def _loops_off_blocks(self) -> list[Block]:
        cases, summary = self.loops_off, list[Block]()
        if len(cases) > _LISTED:
            stable, undecided = (sum(case.stable is x for case in cases) for x in (True, None))
            summary.append(
                Text(f"Of {len(cases)} sets of loops off, {stable} are stable and {undecided} undecided.")
            )
            cases = tuple(case for case in cases if case.stable is False)[:_LISTED]
        rows = [[", ".join(self.loops[k] for k in case.off), case.stable] for case in cases]
        return [*summary, Table("With loops switched off", ["Off", "Stable"], rows)] if rows else summary

    def _common_table(self) -> Table:
        labels = {
            "common_gain": ("Gain, times or divided by", 1.0),
            "common_phase": ("Phase, lead or lag [°]", 180 / math.pi),
            "common_delay": (f"Extra delay [{self._unit}]", 1.0),
            "common_disk": ("Disk", 1.0),
        }
        rows = []
        for key, (label, factor) in labels.items():
            bound: Margin = self.bounds[key]
            lost = factor * bound.upper if bound.upper < math.inf else None
            rows.append([label, factor * bound.lower, lost, bound.frequency])
        header = ["", "Stable up to", "Lost at", f"At [rad/{self._unit}]"]
        return Table("Margins of all loops at once, each moving independently", header, rows)

    def charts(self) -> list[Chart]:
        if self.sweep is None or len(self.loops) < 2 or self.common_phase is None:
            return []
        caption = "The box holds for all loops at once. The shading moves these two loops only."
        title = f"Stable phase shifts and extra delays of {self.loops[0]} and {self.loops[1]}"
        return [Chart(title, self._draw, caption if len(self.loops) > 2 else "", (8.0, 4.2))]

    def _draw(self, figure: Figure) -> None:
        assert self.sweep is not None and self.common_phase is not None and self.common_delay is not None
        pair, (first, second) = Loops(self.sweep, [0, 1]), self.loops[:2]
        delayed = 0 < self.common_delay < math.inf
        left, *right = figure.subplots(1, 1 + delayed, squeeze=False)[0]
        family, grid = pair.family("phase"), np.linspace(-np.pi, np.pi, 81) * (1 - 1e-6)
        side, degrees = math.degrees(min(self.common_phase, math.pi)), np.degrees(grid)
        draw_region(left, degrees, degrees, stable_map(family, grid, grid), [-side] * 2, [side] * 2, (0, 0))
        left.plot(*np.degrees(phase_boundary(family)[:, :2].T), ".", ms=1, color="#b3402f", rasterized=True)
        left.plot([], [], color="#b3402f", label="a pole on the axis")
        left.set(xlabel=f"Phase of {first} [°]", ylabel=f"Phase of {second} [°]")
        figure.legend(loc="outside lower center", ncols=4)
        for axes in right:
            tops = np.clip(1.3 * np.array(self.delay[:2]), 2 * self.common_delay, 6 * self.common_delay)
            xs, ys = (np.linspace(0, top, 81) for top in tops)
            stable = stable_map(pair.family("delay"), xs, ys)
            draw_region(axes, xs, ys, stable, (0, 0), [self.common_delay] * 2, (0, 0))
            axes.set(
                xlabel=f"Extra delay of {first} [{self._unit}]",
                ylabel=f"Extra delay of {second} [{self._unit}]",
            )


def loose_bounds(bounds: Mapping[str, Any], loops: tuple[str, ...]) -> list[str]:
    """A warning for the margins whose bounds are far apart."""
    named = [(key.replace("_", " "), x) for key, x in bounds.items() if isinstance(x, Margin)]
    for key, each in bounds.items():
        if isinstance(each, tuple):
            named += [(f"{key.split('_')[0]} of {loop}", x) for loop, x in zip(loops, each, strict=True)]
    loose = [
        label + (f" (by up to {number(100 * (x.upper / x.lower - 1), 2)} %)" if x.upper < 2 * x.lower else "")
        for label, x in named
        if x.upper > 1.02 * x.lower
    ]
    if len(loose) > _NAMED:
        loose[_NAMED:] = [f"and {len(loose) - _NAMED} more"]
    return [f"These margins are safe, but the true ones may be larger: {', '.join(loose)}."] if loose else []
