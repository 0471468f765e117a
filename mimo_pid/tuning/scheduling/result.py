"""The result of a scheduled design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...models import Plant
from ...models.schedule import GainSchedule
from ...results import Block, Chart, Result, Status, Table, Text, Verdict, printable
from ..result import Design
from ..specification import Specification
from .rate_certificate import ScheduleCertificate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED = 120  # values of the signal


@dataclass(frozen=True)
class FrozenLoop:
    """The exact check of the loop while the signal stands still.

    Attributes
    ----------
    value : float
        Of the signal.
    place : {"model", "added", "between"}
        At a given model; at a point that was added to the table, on an interpolated model; or between points.
    stable : bool or None
    reached : dict
        The peaks, by the names of their bounds.
    meets : bool
        Whether those of S and T are within the bounds. Between points they may pass the neighbors' by 5 %.
    """

    value: float
    place: str
    stable: bool | None
    reached: dict[str, float]
    meets: bool


@dataclass(frozen=True, eq=False, repr=False)
class ScheduledDesign(Result):
    """Gains that vary with one signal, checked at and between the operating points.

    Attributes
    ----------
    status : Status
        As in `Design`. It is "feasible" where a loop between the points is stable but misses a bound.
    controller : GainSchedule or None
        `controller.at(value)` is the frozen PID. It is saved as `signal`, `kind` and `schedule`: a list of
        controllers, each with its value as `at`.
    stable : bool or None
        Whether every frozen loop that was checked is. `certificate` tells of changing gains.
    reason : str
        The grounds, or why there is no schedule.
    checks : tuple of FrozenLoop
        In the order of the signal. Each has `value`, `place`, `stable`, `reached` and `meets`.
    certificate : ScheduleCertificate or None
        `proved` if the signal may move at any rate, or else the `rate` that is proved, to a factor of two;
        its `reason`; and the matrices of the proof.
    claims, warnings : tuple of str
        What is proved, sampled or assumed; and what to mind.
    seconds : float
    specification : Specification
        The demands at the first point. Those that were picked differ from point to point.
    plant : Plant
        The first model that was given. A simulation and the exported code start at its operating point.
    models, point_designs : tuple
        The `Plant` and the `Design` at each point of the table.
    """

    status: Status
    controller: GainSchedule | None
    stable: bool | None
    reason: str
    checks: tuple[FrozenLoop, ...]
    certificate: ScheduleCertificate | None
    claims: tuple[str, ...]
    warnings: tuple[str, ...]
    seconds: float
    specification: Specification
    plant: Plant
    models: tuple[Plant, ...]
    point_designs: tuple[Design, ...]

    @property
    def ok(self) -> bool:
        return self.stable is True

    def blocks(self) -> list[Block]:
        warnings = [Text(warning, "warning") for warning in self.warnings]
        if self.controller is None:
            return [Verdict(f"No schedule: {self.reason}.", False), *warnings]
        plant, signal = self.plant, self.controller.signal
        places = {"model": "a model", "added": "an added point", "between": "between"}
        rows = [
            [x.value, places[x.place], x.stable, *map(x.reached.get, ("ms", "mt", "mq")), x.meets]
            for x in self.checks
        ]
        name = printable(signal)
        changing = f"Only slow changes of {name} are covered."
        if self.certificate and self.certificate.proved:
            changing = f"An LMI proves the interpolated models stable however fast {name} moves."
        elif self.certificate and self.certificate.rate:
            pace = f"{self.certificate.rate:g} per {plant.time_unit or 'time unit'}"
            changing = f"Only slow changes of {name} are covered: an LMI proves those up to {pace}."
        return [
            Verdict(f"The scheduled loop is stable {self.reason}. {changing}", True),
            *warnings,
            *self.controller.blocks(plant.inputs, plant.outputs, plant.time_unit),
            Table("Frozen loops", [signal, "At", "Stable", "S", "T", "KS", "Within bounds"], rows),
            *(Text(claim) for claim in self.claims),
            Text(f"{len(self.point_designs)} designs in {self.seconds:.2f} s."),
        ]

    def charts(self) -> list[Chart]:
        if self.controller is None:
            return []
        caption = "The dots are the points of the table. The peaks are of the frozen loops."
        return [Chart("Gains and peaks along the schedule", self._draw, caption, (10.0, 3.0))]

    def _draw(self, figure: Figure) -> None:
        schedule, plant = self.controller, self.plant
        assert schedule
        values = np.union1d(np.linspace(schedule.points[0], schedule.points[-1], _PLOTTED), schedule.points)
        frozen, marked = [schedule.at(x) for x in values], np.searchsorted(values, schedule.points).tolist()
        terms = [term for term in ("kp", "ki", "kd") if any(getattr(K, term).any() for K in frozen)]
        *panels, peaks = figure.subplots(1, len(terms) + 1, sharex=True)
        entries = np.argwhere(np.any([K.used for K in schedule.controllers], axis=0))
        for axes, term in zip(panels, terms, strict=True):
            for i, j in entries:
                label = f"{plant.outputs[j]} to {plant.inputs[i]}"
                axes.plot(
                    values,
                    [getattr(K, term)[i, j] for K in frozen],
                    "o-",
                    markevery=marked,
                    ms=4,
                    label=label,
                )
            axes.set(title=term, xlabel=schedule.signal)
        panels[0].legend(fontsize=8)
        for key, label in (("ms", "S"), ("mt", "T")):
            peaks.plot(
                [x.value for x in self.checks], [x.reached[key] for x in self.checks], ".-", label=label
            )
        peaks.set(title="Peaks", xlabel=schedule.signal)
        peaks.legend(fontsize=8)
