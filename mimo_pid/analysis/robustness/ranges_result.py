"""A box of stabilizing gains, as tables and a plot."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from margins.family import LoopFamily
from margins.regions import stable_map

from ...errors import InputError
from ...models import PID, Plant
from ...results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict, number
from .named_gains import Gain, label, select, value_of
from .shared import draw_region

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Face:
    """Why a range ends: `kind` is "unstable", "capped", "fixed" or "unproved".

    Just beyond an unstable face, the `gains` (in the order of the ranges) put a pole at this `frequency`.
    """

    kind: str
    frequency: float = math.nan
    gains: tuple[float, ...] | None = None


@dataclass(frozen=True)
class GainRange:
    """The range of one gain around its `value`. Gains of one `group` are tied by a common factor."""

    term: str
    row: int
    col: int
    low: float
    high: float
    value: float
    group: int
    low_face: Face
    high_face: Face

    @property
    def gain(self) -> Gain:
        return self.term, self.row, self.col


@dataclass(frozen=True, eq=False, repr=False)
class Ranges(Result):
    """Ranges within which all gains may move at once.

    Attributes
    ----------
    status : Status
        "optimal" if no range can be wider unless another is narrower; `reason` explains each status. The box
        is also proved under "feasible" (a face is unproved), "time_limit" and "interrupted". There are no
        ranges under "unstable" or "unknown" (the given gains), "infeasible" (the fixed ranges hold an
        unstable point) and "not_found" (no start, or no proof of the fixed ranges).
    stable : bool or None
        The verdict on `controller` itself.
    method, relaxation : str
        How the box was proved. Only the method "lmi" has a relaxation.
    plant, controller
        The loop, with the gains around which the ranges lie.
    ranges : tuple of GainRange
        For each non-zero gain its `term`, `row`, `col`, `low` and `high`, and why it ends there. That is its
        `low_face` and `high_face`, each with a `kind`, and if that is "unstable" with the `gains` that put a
        pole at its `frequency`. `value` is the nominal gain, and the gains of one `group` are tied.
    warnings : tuple of str
    """

    status: Status
    stable: bool | None
    reason: str
    method: str
    plant: Plant
    controller: PID | None
    ranges: tuple[GainRange, ...] = ()
    relaxation: str | None = None
    warnings: tuple[str, ...] = ()
    family: LoopFamily | None = field(default=None, metadata=NOT_SAVED)
    shown: str | None = field(default=None, metadata=NOT_SAVED)

    @property
    def ok(self) -> bool:
        return bool(self.ranges)

    def blocks(self) -> list[Block]:
        if not self.ranges:
            return [
                Verdict(f"There are no ranges: {self.reason}.", None if self.status == "unknown" else False)
            ]
        rows = [
            [label(self.plant, x.gain), x.low, x.value, x.high, self._why(x.low_face), self._why(x.high_face)]
            for x in self.ranges
        ]
        blocks: list[Block] = [
            Verdict(f"The loop is stable for all gains in these ranges at once: {self.reason}.", True),
            Table("Stabilizing ranges", ["Gain", "Low", "Nominal", "High", "Below", "Above"], rows),
        ]
        for group in sorted({x.group for x in self.ranges}):
            tied = [label(self.plant, x.gain) for x in self.ranges if x.group == group]
            if len(tied) > 1:
                blocks.append(Text(f"These gains are tied, and move by one factor: {', '.join(tied)}."))
        return blocks + [Text(warning, "warning") for warning in self.warnings]

    def _why(self, face: Face) -> str:
        if face.kind != "unstable":
            return face.kind
        unit = (
            f" rad/{self.plant.time_unit}" if self.plant.time_unit and 0 < face.frequency < math.inf else ""
        )
        return f"lost at ω = {number(face.frequency, 3)}{unit}"

    def charts(self) -> list[Chart]:
        free = {x.group: x for x in reversed(self.ranges) if x.high > x.low}
        if self.shown:
            return [self.region(self.shown)]
        return [self._region(*(free[group] for group in sorted(free)[:2]))] if len(free) > 1 else []

    def region(self, gains: str) -> Chart:
        """The true stable region of two gains, such as "kp[0,0], ki[0,0]", with the box drawn in it."""
        if self.controller is None or not self.ranges:
            raise InputError(f"There is no region to draw: {self.reason}.")
        by_gain = {x.gain: x for x in reversed(self.ranges)}
        chosen = {by_gain[gain].group: by_gain[gain] for gain in select(gains, self.plant, self.controller)}
        if len(chosen) != 2 or any(x.high == x.low for x in chosen.values()):
            raise InputError(f"'{gains}' must name two gains that are neither fixed nor tied to each other.")
        return self._region(*chosen.values())

    def _region(self, first: GainRange, second: GainRange) -> Chart:
        def draw(figure: Figure) -> None:
            assert self.family is not None and self.controller is not None
            pair, K = (first, second), self.controller
            leads = [next(y for y in self.ranges if y.group == x.group) for x in pair]
            ratios = np.array([value_of(K, lead.gain) / x.value for lead, x in zip(leads, pair, strict=True)])
            family = LoopFamily(
                self.family.sweep, self.family.directions[[x.group for x in pair]] * ratios[:, None, None]
            )
            xs, ys = (_axis(x, radius) for x, radius in zip(pair, family.radii, strict=True))
            axes, stable = figure.subplots(), stable_map(family, xs - first.value, ys - second.value)
            corners = ([getattr(x, key) for x in pair] for key in ("low", "high", "value"))
            draw_region(axes, xs, ys, stable, *corners)
            axes.set(xlabel=names[0], ylabel=names[1])
            figure.legend(loc="outside lower center", ncols=3)

        names = [label(self.plant, x.gain) for x in (first, second)]
        others = len({x.group for x in self.ranges if x.high > x.low}) > 2
        caption = (
            "The shading keeps the other gains at their nominal values. The box holds while they move too."
        )
        return Chart(
            f"Stable region of {names[0]} and {names[1]}", draw, caption if others else "", (6.5, 5.0)
        )


def _axis(x: GainRange, radius: float) -> np.ndarray:
    """Points that show the range and the boundary near it. A face that is very far away is left outside."""
    reach = 8 * max(min(x.value - x.low, x.high - x.value), min(radius, x.high - x.low))
    low, high = max(x.low, x.value - reach), min(x.high, x.value + reach)
    pad = max(0.6 * (high - low), min(1.5 * radius, 6 * (high - low)))
    return np.linspace(low - pad, high + 1.001 * pad, 120)
