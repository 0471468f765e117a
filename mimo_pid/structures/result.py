"""A designed structure, checked on a plant."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from lmi import Deadline, OutOfTime
from margins import peak_gain

from ..analysis import Margins, loop_margins, sensitivity_peaks
from ..analysis.sensitivity import LABELS, Peaks, sensitivities
from ..errors import InputError
from ..files import PlantLike, load_plant
from ..models import PID, Array, Diagram, Plant, Stability, System, choose_scaling, closed_loop
from ..options import unit_named
from ..results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict, jsonable, number
from ..simulation import Simulation, respond, simulate
from ..simulation.steps import StepsLike
from ..simulation.wiring import WiredLoop
from .request import TITLES
from .robust_tests import RobustTest, limit_chart, robust_tests

_GRACE_SECONDS = 1.0  # so that a small structure gets its responses under any time limit
_FRAGILE = 5.0  # a peak of S or T at which a model error of 20 % can destabilize the loop


@dataclass(frozen=True, eq=False, repr=False)
class Structure(Result):
    """A controller of several blocks, designed for `model` and checked on `plant`.

    `stable` is that of the whole wired system with exact delays, hidden modes included. The other findings
    are computed when first asked for, and are in `to_dict`; `margins` only with `show_margins`.

    Attributes
    ----------
    kind : str
    stable, nominal_stable : bool or None
        The verdict on `plant` and on `model`. None where the test cannot tell.
    status : Status
        The word for `stable`, and `reason` says why.
    settings : mapping
        The tuning in force, with the defaults filled in and `detune` applied.
    zeros : tuple
        For each target, the right-half-plane zeros that it keeps.
    warnings : tuple of str
    pid : PID or None
        The load controller, where it was reduced to a PID. It acts on the error from the target response.
    controller : Diagram
        The signal equations and their blocks.
    target : tuple of Plant
        Transfer matrices whose sum is the intended response to the set points.
    uncertainty : mapping of str to Plant
        The multiplicative errors, under "input" and "output", for `robust_tests`.
    model, plant : Plant
        What it was designed for, and what it is checked on.
    peaks : Peaks
        The peaks of S, T and KS of the feedback part. A cascade's S and T are taken at its one input, where
        `analyze` takes them at the two outputs.
    margins : Margins
        Those of single loops, at the plant's inputs.
    robust_tests : list of RobustTest
        The book's sufficient tests. They are for the gap between the two plants, with a cascade's loops apart
        too, and for the errors at each side, alone and together. The first is left out if the plants differ
        in their number of unstable poles.
    simulation : Simulation or None
        A unit step in each set point and load.
    deviation : float
        The largest gap between a simulated set-point response and its target.
    time_limit : float
        The seconds that a stability test, or the simulation, may take.
    show_margins : bool
        Whether the tables and the JSON have the margins.
    """

    kind: str
    settings: Mapping[str, Any]
    zeros: tuple[tuple[complex, ...], ...]
    warnings: tuple[str, ...]
    pid: PID | None
    controller: Diagram
    target: tuple[Plant, ...]
    uncertainty: Mapping[str, Plant]
    model: Plant
    plant: Plant
    time_limit: float = field(default=60.0, metadata=NOT_SAVED)
    show_margins: bool = field(default=False, metadata=NOT_SAVED)

    def __post_init__(self) -> None:
        if self.plant.shape != self.model.shape:
            (p, m), (a, b) = self.model.shape, self.plant.shape
            raise InputError(f"The actual plant is {a}x{b}, and the model {p}x{m}. Give it the same signals.")
        units = self.plant.time_unit, self.model.time_unit
        if all(units) and unit_named(units[0]).casefold() != unit_named(units[1]).casefold():
            raise InputError(
                "The actual plant's time is in {}, and the model's in {}. Use one unit.".format(*units)
            )

    @cached_property
    def _verdict(self) -> Stability:
        return self.controller.stability(self.plant, self.time_limit)

    @cached_property
    def _nominal(self) -> Stability:
        same = self.plant is self.model
        return self._verdict if same else self.controller.stability(self.model, self.time_limit)

    @property
    def stable(self) -> bool | None:
        """Whether every mode decays on `plant`; None where the test cannot tell."""
        return self._verdict.stable

    @property
    def nominal_stable(self) -> bool | None:
        """The same on `model`."""
        return self._nominal.stable

    @property
    def status(self) -> Status:
        """One of "stable", "unstable" and "unknown"."""
        return Status.of_verdict(self.stable)

    @property
    def reason(self) -> str:
        """Why the verdict is what it is."""
        return self._verdict.reason

    @property
    def ok(self) -> bool:
        return self.stable is True

    @property
    def feedback(self) -> System:
        """K in u = -K y, which sets the stability, the margins and the response to loads."""
        return self.controller.system

    @property
    def unity_feedback(self) -> System | None:
        """K such that u = K (r - y) is the whole controller; None where the set point has its own path."""
        return self.feedback if self.kind in ("imc", "decoupler") else None

    def on(self, plant: PlantLike) -> Self:
        """The same controller on another plant."""
        other = load_plant(plant)
        return dataclasses.replace(
            self, plant=self.model if other.to_dict() == self.model.to_dict() else other
        )

    @cached_property
    def margins(self) -> Margins:
        """The gain, phase, delay and disk margins of the feedback part, at the plant's inputs."""
        return loop_margins(self.plant, self.feedback, multiloop=False, time_limit=self.time_limit)

    def simulate(self, steps: StepsLike | None = None, **options: Any) -> Simulation:
        """Simulate on `plant`. The steps and options are those of `simulate`."""
        return simulate(self.plant, self.controller, steps, **options)

    @cached_property
    def simulation(self) -> Simulation | None:
        """A unit step in each set point and load; None unless the structure is stable and time allows."""
        if not self.stable:
            return None
        try:
            with Deadline(self.time_limit + _GRACE_SECONDS).enforced():
                return self.simulate(ideal=True)
        except OutOfTime:
            return None

    @cached_property
    def deviation(self) -> float:
        """The largest gap between a simulated set-point response and its target, in scaled signals."""
        run = self.simulation
        if run is None:
            return math.nan
        (p, m), scale = self.plant.shape, choose_scaling(self.model).outputs[-self.plant.shape[1] :]
        total = sum((part.system for part in self.target[1:]), self.target[0].system)
        loop = WiredLoop(self.plant, self.controller, np.ones(1), np.ones(1)).system(run.dt)
        gap, steps = loop[p : p + m, p - m : p] - total, [(0.0, np.eye(m))]
        # The start needs finer steps than a run whose length the slowest load sets.
        start = min(12 / self.target[0].rates[0], run.horizon)
        early = respond(gap, start / 2000, 2000, changes=steps).values
        wanted = respond(total, run.dt, len(run.time) - 1, changes=steps).values
        late = (run.y[:m, :, -m:].swapaxes(0, 1) - wanted)[run.time > start]
        return float((np.abs(np.r_[early, late]) * scale[:, None] / scale).max())

    @cached_property
    def peaks(self) -> Peaks:
        """The peaks of S, T and KS of the feedback part, in scaled signals. A cascade is cut at its input."""
        if not self.stable:
            return Peaks(math.inf, math.inf, math.inf)
        scaling, mesh = choose_scaling(self.plant), self._verdict.mesh
        found = sensitivity_peaks(self.plant, self.controller, scaling, mesh)
        ms, mt, mq = (peak.value for peak in found)
        if not self.controller.cascade:
            return Peaks(ms, mt, mq)
        p = self.plant.shape[0]
        T = -closed_loop(self.plant.system, self.feedback)[p:, p:]  # from a load on u to -u

        def at_input(s: Array) -> Array:
            """G·K has rank one, so that the trace of T at the outputs is T at the input."""
            at_outputs = sensitivities(self.plant, self.controller, scaling, s)[1]
            return np.trace(at_outputs, axis1=1, axis2=2)[:, None, None]

        ms = peak_gain(1.0 - T, mesh, lambda s: 1 - at_input(s)).value
        return Peaks(ms, peak_gain(T, mesh, at_input).value, mq)

    @cached_property
    def robust_tests(self) -> list[RobustTest]:
        """The book's sufficient tests, for the gap between `plant` and `model` and for `uncertainty`."""
        if not self.nominal_stable:
            return []
        return robust_tests(self.controller, self.model, self.plant, self.uncertainty, self._frequencies)

    @property
    def _frequencies(self) -> Array:
        rates = np.concatenate([x.rates for x in (self.model, self.plant, *self.target)])
        low, high, mesh = rates.min() / 300, rates.max() * 100, self._nominal.mesh
        return np.union1d(np.geomspace(low, high, 1500), mesh[(low < mesh) & (mesh < high)][:5000])

    def _findings(self) -> dict[str, Any]:
        metrics = self.simulation.metrics if self.simulation else ()
        return {"peaks": self.peaks, "deviation": self.deviation, "metrics": metrics}

    def to_dict(self) -> dict[str, Any]:
        keys: tuple[str, ...] = ("kind", "status", "stable", "reason", "nominal_stable", "robust_tests")
        if self.show_margins:
            keys += ("margins",)
        return jsonable({key: getattr(self, key) for key in keys} | self._findings()) | super().to_dict()

    def _headline(self) -> Verdict:
        where = "" if self.plant is self.model else " on the actual plant"
        state = {True: "is stable", False: "is not stable", None: "could not be proved stable"}[self.stable]
        text = f"{TITLES[self.kind]} {state}{where}: {self.reason}."
        if self.stable is False:
            cure = "Change the lambdas, the reduction or its order, or use design."
            text += f" {'It is stable on the model, so detune it.' if self.nominal_stable else cure}"
        return Verdict(text, self.stable)

    def _design_blocks(self) -> list[Block]:
        def shown(value: Any) -> str:
            if isinstance(value, list | tuple):
                return ", ".join(map(shown, value))
            return value if isinstance(value, str) else number(value)

        m = self.model.shape[1]
        settings = [[key, shown(value)] for key, value in self.settings.items() if value]
        targets = [
            [
                name,
                " + ".join(str(part.elements[i][i]) for part in self.target if part.elements),
                shown(zeros),
            ]
            for i, (name, zeros) in enumerate(zip(self.model.outputs[-m:], self.zeros, strict=True))
        ]
        header = ["Output", "Response to its set point"]
        if any(self.zeros):
            header.append("Unstable zeros")
        blocks = [
            Table("Tuning", ["Setting", "Value"], settings),
            Table("Targets", header, [row[: len(header)] for row in targets]),
            *self.controller.blocks(),
        ]
        if self.pid:
            gains = [[getattr(self.pid, key)[0, 0] for key in ("kp", "ki", "kd", "tf")]]
            blocks.append(Table("The load controller as a PID", ["kp", "ki", "kd", "tf"], gains))
        if self.robust_tests:
            rows = [[x.name, x.peak, x.frequency, x.passed] for x in self.robust_tests]
            remark = "A peak below 1 is enough for stability with that error; a higher one proves nothing."
            if any(test.name == "inner loop" for test in self.robust_tests):
                remark += " The tests of the inner and the outer loop each leave the other's error out."
            blocks += [
                Table("Robust stability", ["Error in", "Peak", "At frequency", "Below 1"], rows),
                Text(remark),
            ]
        return blocks + (self.margins.blocks()[1:] if self.show_margins and self.stable else [])

    def blocks(self) -> list[Block]:
        blocks = [self._headline(), *self._design_blocks()]
        if self.simulation:
            side = "input" if self.controller.cascade else "outputs"
            rows = [[f"{LABELS[key]} ({key})", value] for key, value in asdict(self.peaks).items()]
            blocks += [
                Table("Peaks of the feedback part, in scaled signals", ["", "Peak"], rows),
                Text(
                    f"The loop bears any relative error of the plant's {side} below "
                    f"{100 / max(self.peaks.mt, 1e-9):.0f} % (1 / T). "
                    f"The set-point responses keep within {math.ceil(1e4 * self.deviation) / 100:g} % "
                    "of the targets."
                ),
                *self.simulation.details(),
            ]
            if max(self.peaks.ms, self.peaks.mt) > _FRAGILE:
                advice = (
                    "With peaks this high, a small model error can destabilize the loop. Try other lambdas."
                )
                blocks.append(Text(advice, "warning"))
        elif self.stable:
            blocks.append(Text("The time limit left out the simulated responses.", "warning"))
        return blocks + [Text(warning, "warning") for warning in self.warnings]

    def _robust_charts(self) -> list[Chart]:
        caption = "Spectral radius of the nominal loop times the error. Below 1, stability is assured."
        tests = self.robust_tests
        return [limit_chart("Robust stability", caption, tests, self.plant.time_unit)] if tests else []

    def charts(self) -> list[Chart]:
        return (self.simulation.charts() if self.simulation else []) + self._robust_charts()
