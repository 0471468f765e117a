"""A simulation's signals and metrics, as tables, charts and CSV."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..files import PathLike, write_csv
from ..models import Array, Controller, Plant, System
from ..models.schedule import GainSchedule
from ..results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict, matrix_table, number
from .charts import operating_point, step_charts
from .metrics import Metrics
from .steps import Step


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """Closed-loop responses.

    Attributes
    ----------
    status : Status
        "stable", "unstable" or "unknown".
    stable : bool or None
        The exact verdict on the linear loop, with any inputs that end the run in manual held. It is False
        too if the limits let the outputs run away. `reason` says why.
    metrics : tuple of Metrics
        An entry for each step; none if the loop is unstable. Simultaneous steps share their integrals. Each
        entry has `signal`, `kind`, `size` and `time`, and the figures of `simulation.metrics.Metrics`. The
        JSON's top-level `iae` is the total over all scenarios.
    horizon, dt : float
        The length of a run, and the spacing of its samples.
    scenarios : tuple of tuple of Step
        The steps of each run.
    warnings : tuple of str
        What limits the meaning of the metrics.
    settings : dict
        The options in force that differ from a plain linear run.
    plant, controller
        What was simulated.
    time : array
        The times of the samples. A very long rest at the end of a run is one sample.
    r, y, u : array
        The set points, the true outputs without noise, and what the actuators deliver without the loads.
        They are deviations from the operating point, indexed [scenario, time, signal]. JSON leaves them out.
    """

    status: Status
    stable: bool | None
    reason: str
    metrics: tuple[Metrics, ...]
    horizon: float
    dt: float
    scenarios: tuple[tuple[Step, ...], ...]
    warnings: tuple[str, ...]
    settings: Mapping[str, Any]
    plant: Plant
    controller: Controller | System | GainSchedule
    time: Array = field(metadata=NOT_SAVED)
    r: Array = field(metadata=NOT_SAVED)
    y: Array = field(metadata=NOT_SAVED)
    u: Array = field(metadata=NOT_SAVED)

    @property
    def ok(self) -> bool:
        return self.stable is True

    @property
    def iae(self) -> float:
        """The integral of |r - y| over all outputs and scenarios; infinite for an unstable loop."""
        if self.stable is False:
            return math.inf
        windows = {(k, x.time): x.iae for k, x in zip(self._scenario_of_steps(), self.metrics, strict=True)}
        return sum(windows.values())

    def _scenario_of_steps(self) -> list[int]:
        return [k for k, run in enumerate(self.scenarios) for _ in run]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"iae": self.iae if math.isfinite(self.iae) else None}

    def blocks(self) -> list[Block]:
        if self.stable is None:
            text = f"Stability is undecided: {self.reason}."
        elif not self.stable:
            text = f"The loop is not stable: {self.reason}."
        elif self.settings.get("nonlinear"):
            text = (
                "The sampled loop is stable near its first operating point, and near its last if it can rest "
                "there. The run on the nonlinear model stays bounded."
            )
        elif (
            "limits" in self.settings
            and np.isfinite([*self.settings["limits"].T, self.settings["rate_limits"]]).any()
        ):
            text = "The loop is stable while it keeps within its limits."
        else:
            text = "The loop is stable."
        return [Verdict(text, self.stable), *self.details()]

    def details(self) -> list[Block]:
        """The blocks that follow the verdict."""
        notes = [
            f"Simulated from 0 to {self.horizon:g} {self.plant.time_unit}".strip()
            + f" in steps of {self.dt:.4g}."
        ]
        for key in ("sample_time", "setpoint_p", "setpoint_d", "noise", "seed"):
            if key in self.settings:
                notes.append(f"{key}: {_listed(self.settings[key])}.")
        if self.plant.input_point is not None or self.plant.output_point is not None:
            notes.append("Steps and limits are deviations; plots and CSV show absolute values.")
        warnings = [Text(warning, "warning") for warning in self.warnings]
        return [*self._metric_blocks(), *self._actuator_blocks(), Text(" ".join(notes)), *warnings]

    def _metric_blocks(self) -> list[Block]:
        if not self.metrics:
            return []
        settling = f"Settling [{self.plant.time_unit or 'time'}]"
        header = ["Step", "Size", "At", "IAE", "ISE", "Overshoot [%]", settling, "Coupling", "Effort"]
        rows = [
            [
                Step(x.signal, kind=x.kind).label,
                *(x.size, x.time, x.iae, x.ise, round(x.overshoot, 2), x.settling_time, x.coupling, x.effort),
            ]
            for x in self.metrics
        ]
        legend = (
            "IAE and ISE are summed over the outputs. Settling is to 2 %. Coupling is the largest move of "
            "another output per unit step. Effort is the total variation of the inputs."
        )
        return [Table("Response to each step", header, rows), Text(legend)]

    def _actuator_blocks(self) -> list[Block]:
        settings, inputs = self.settings, self.plant.inputs
        if "limits" not in settings:
            return []
        columns = np.c_[settings["limits"], settings["rate_limits"], settings["tracking_time"]]
        rows = [[name, *row] for name, row in zip(inputs, columns, strict=True)]
        blocks: list[Block] = [Table("Actuators", ["Input", "Low", "High", "Rate", "Anti-windup time"], rows)]
        if "tracking" in settings:
            title = "Anti-windup gain: a column's excess moves each row's integrator"
            blocks.append(matrix_table(title, settings["tracking"], inputs, inputs))
        if "manual" in settings:
            rows = [
                [x.input, "as it is" if x.value is None else x.value, x.start, x.end]
                for x in settings["manual"]
            ]
            blocks.append(Table("In manual", ["Input", "Value", "From", "Until"], rows))
        return blocks

    def charts(self) -> list[Chart]:
        return step_charts(self.plant, self.scenarios, self.time, self.r, self.y, self.u)

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each scenario and time, with the set points, outputs and inputs.

        They are absolute values where the plant has an operating point.
        """
        outputs, (u0, y0) = self.plant.outputs, operating_point(self.plant)
        header = [
            "scenario",
            "time",
            *(f"{name} set point" for name in outputs),
            *outputs,
            *self.plant.inputs,
        ]
        rows = []
        for run, r, y, u in zip(self.scenarios, self.r, self.y, self.u, strict=True):
            label = run[0].label if len(run) == 1 else "steps"
            table = np.column_stack([self.time, r + y0, y + y0, u + u0])
            rows += [[label, *row] for row in table[~np.isnan(table).any(axis=1)].tolist()]
        write_csv(path, header, rows)


def _listed(setting: Array | float) -> str:
    """The numbers of a setting. Rows that are all alike are given once."""
    rows = np.atleast_2d(setting)
    return ", ".join(map(number, rows[0] if (rows == rows[0]).all() else rows.ravel()))
