"""A planned test, as a schedule that an operator can follow."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...files import PathLike, write_csv
from ...files.tables.clock import DAY
from ...models import Plant
from ...options import SECONDS
from ...results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict, number, printable
from ...simulation import Step
from ..result import signal_chart
from .forecast import WeakDirection
from .result import Experiment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN = 80  # rows of the schedule in a terminal or a report
_TITLES = {"steps": "Step test", "binary": "Binary test"}


@dataclass(frozen=True)
class ScheduledMove:
    """One row of a schedule.

    Attributes
    ----------
    time : float
        From the start of the test.
    values : tuple of float
        What each signal is set to.
    purpose : str
        What the move is for.
    """

    time: float
    values: tuple[float, ...]
    purpose: str


@dataclass(frozen=True, eq=False, repr=False)
class ExperimentPlan(Result):
    """The moves of a plant test.

    Attributes
    ----------
    status : Status
        "feasible", or "unstable" if the test cannot be run; `reason` says why.
    plan : str
        "steps" or "binary".
    signals : tuple of str
        The inputs that the schedule sets, or with `closed_loop` the outputs whose set points it sets.
    schedule : tuple of ScheduledMove
        Its first row is the rest before the test, and its last the end. The values are `absolute` if the
        operating point is known, and else changes from it.
    horizon, dt : float
        The length of the test and the longest interval at which to log it, in `time_unit`.
    start_time : float or None
        The time of day at which it starts, in seconds.
    settling_times : tuple of float
        The one that each signal's holds are based on.
    weak_directions : tuple of WeakDirection
        Those of the model, in which the inputs move together.
    weak_gain_error : float or None
        The relative standard error with which the test would show the weakest gain, given the noise. It
        counts white noise alone, and takes the model's lags and delays as right.
    excursions : dict
        The least and greatest value of each signal that the model predicts, by name.
    warnings, notes : tuple of str
        What the test may miss, and how it was shaped.
    plant : Plant or None
        The first model.
    simulation : Experiment or None
        The test run on that model. It serves as the data of `identify`. To run it on another plant, call
        `experiment(other, plan.steps, horizon=plan.horizon)`.
    """

    status: Status
    reason: str
    plan: str
    signals: tuple[str, ...]
    closed_loop: bool
    absolute: bool
    time_unit: str
    plant: Plant | None
    schedule: tuple[ScheduledMove, ...] = ()
    horizon: float = 0.0
    dt: float = 0.0
    start_time: float | None = None
    settling_times: tuple[float, ...] = ()
    weak_directions: tuple[WeakDirection, ...] = ()
    weak_gain_error: float | None = None
    excursions: dict[str, tuple[float, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    simulation: Experiment | None = field(default=None, metadata=NOT_SAVED)

    @property
    def ok(self) -> bool:
        return self.status == Status.FEASIBLE

    @property
    def steps(self) -> list[Step]:
        """The schedule as the `steps` of `experiment`, to try it on another plant."""
        kind = "setpoint" if self.closed_loop else "load"
        jumps = np.diff([move.values for move in self.schedule], axis=0).tolist() if self.schedule else []
        return [
            Step(name, size, move.time, kind)
            for move, sizes in zip(self.schedule[1:], jumps, strict=True)
            for name, size in zip(self.signals, sizes, strict=True)
            if size
        ]

    def to_csv(self, path: PathLike) -> None:
        """Write the schedule, with the value of every signal in each row."""
        unit = f" [{self.time_unit}]" if self.time_unit else ""
        clock = [self._clock_heading] if self.time_unit in SECONDS else []
        rows = [
            [move.time, *(self._clock(move.time) for _ in clock), *move.values, move.purpose]
            for move in self.schedule
        ]
        write_csv(path, [f"time{unit}", *clock, *self._headings, "purpose"], rows, for_excel=True)

    @property
    def _headings(self) -> list[str]:
        return [f"{name} set point" if self.closed_loop else name for name in self.signals]

    @property
    def _clock_heading(self) -> str:
        return "elapsed" if self.start_time is None else "clock"

    def _clock(self, time: float) -> str:
        """A time of the test as hours and minutes, with seconds if any move needs them."""
        if self.time_unit not in SECONDS:
            return f"{time:.10g}"
        scale, start = SECONDS[self.time_unit], self.start_time or 0.0
        every = np.round([start + move.time * scale for move in self.schedule], 6)
        if (every % 1).any():
            return f"{time:.10g} {self.time_unit}"
        days, seconds = 0, round(start + time * scale)
        if self.start_time is not None:
            days, seconds = divmod(seconds, int(DAY))
        text = f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}"
        if (every % 60).any():
            text += f":{seconds % 60:02d}"
        return f"{text} day {days + 1}" if days else text

    def _span(self, time: float) -> str:
        """A length of time in the unit that suits it."""
        if self.time_unit not in SECONDS:
            return f"{time:.4g} {self.time_unit}".strip()
        seconds = time * SECONDS[self.time_unit]
        unit = next(
            (x for x in ("h", "min", "s") if seconds >= 2 * SECONDS[x]), "s" if seconds >= 1 else "ms"
        )
        return f"{seconds / SECONDS[unit]:.3g} {unit}"

    def blocks(self) -> list[Block]:
        if not self.ok:
            return [Verdict(f"The test cannot be run: {self.reason}.", False)]
        mode = "Keep the loops in automatic" if self.closed_loop else "Put the loops in manual"
        values = "" if self.absolute else " The values are changes from the operating point."
        blocks: list[Block] = [
            Verdict(
                f"{_TITLES[self.plan]}: {len(self.schedule) - 2} moves in {self._span(self.horizon)}.",
                None if self.warnings else True,
            ),
            Text(
                f"{mode}, and start when the plant is steady. Log every {self._span(self.dt)} or faster, "
                f"without compression.{values}"
            ),
            self._table(),
        ]
        if len(self.schedule) > _MOST_SHOWN:
            blocks.append(
                Text(f"{len(self.schedule) - _MOST_SHOWN} more rows are in the CSV file and the JSON.")
            )
        if self.excursions:
            rows = [[name, *ends] for name, ends in self.excursions.items()]
            blocks.append(Table("What the model expects", ["Signal", "Least", "Greatest"], rows))
        return [*blocks, *(Text(text, "warning") for text in self.warnings), *map(Text, self.notes)]

    def _table(self) -> Table:
        """The schedule, with an empty cell where a signal stays as it is."""
        rows, before = [], (np.nan,) * len(self.signals)
        for move in self.schedule[:_MOST_SHOWN]:
            cells = [
                number(new, 6) if new != old else "" for new, old in zip(move.values, before, strict=True)
            ]
            rows.append([self._clock(move.time), *cells, move.purpose])
            before = move.values
        when = self._clock_heading.capitalize() if self.time_unit in SECONDS else "Time"
        return Table("Schedule", [when, *self._headings, "Purpose"], rows)

    def charts(self) -> list[Chart]:
        if self.simulation:
            return [signal_chart("The test on the model", self.simulation.log)]
        if not self.ok:
            return []
        return [Chart("The moves", partial(_draw, self), size=(8.0, 0.8 + 1.2 * len(self.signals)))]


def _draw(plan: ExperimentPlan, figure: Figure) -> None:
    panels = figure.subplots(len(plan.signals), sharex=True, squeeze=False)[:, 0]
    times = [move.time for move in plan.schedule]
    for k, (panel, name) in enumerate(zip(panels, plan.signals, strict=True)):
        panel.step(times, [move.values[k] for move in plan.schedule], "C1", where="post")
        panel.set_ylabel(printable(name))
    panels[-1].set_xlabel(f"Time [{printable(plan.time_unit)}]" if plan.time_unit else "Time")
