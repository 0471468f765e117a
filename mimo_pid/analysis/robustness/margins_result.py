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

from ...models import PID, Plant
from ...results import NOT_SAVED, Block, Chart, Result, Table, Text, Verdict, number
from .shared import draw_region

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    `gain`, `phase`, `delay` and `disk` have an entry for each loop, with the others as they are. The
    `common_` margins let all loops move at once, and are None if they were not asked for. All are proved.
    `bounds` gives, under the same names, a lower and an upper bound with the frequency and the worst case.
    """

    status: str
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
    lmi: Any = None
    uncertainty: Any = None
    warnings: tuple[str, ...] = ()
    plant: Plant | None = None
    controller: PID | None = None
    sweep: Sweep | None = field(default=None, metadata=NOT_SAVED)

    @property
    def ok(self) -> bool:
        return self.stable is True and bool(self.gain)

    @property
    def _unit(self) -> str:
        return (self.plant.time_unit if self.plant else "") or "time unit"

    def blocks(self) -> list[Block]:
        if not self.stable:
            lead = "Stability is undecided" if self.stable is None else "The loop is not stable"
            return [Verdict(f"{lead}, so it has no margins: {self.reason}.", self.stable)]
        if not self.gain:
            return [Verdict("The loop is stable, but the search for its margins was interrupted.", None)]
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
        ]
        if self.common_gain and len(self.loops) > 1:
            blocks.append(self._common_table())
        if self.loops_off:
            states = [[", ".join(self.loops[k] for k in case.off), case.stable] for case in self.loops_off]
            blocks.append(Table("With loops switched off", ["Off", "Stable"], states))
        if self.lmi:
            ranges = zip(self.loops, self.lmi.delays, np.degrees(self.lmi.phases), strict=True)
            header = ["Loop", f"Extra delay up to [{self._unit}]", "Lag up to [°]"]
            blocks.append(Table("Ranges for all loops at once, by LMIs", header, [list(x) for x in ranges]))
        if self.uncertainty:
            blocks += self.uncertainty.blocks()
        return blocks + [Text(warning, "warning") for warning in self.warnings]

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
    return [f"These margins are safe, but the true ones may be larger: {', '.join(loose)}."] if loose else []
