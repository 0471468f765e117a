"""The table that the person who commissions a controller reads first.

A held input of a PID gets the exact stability test, both with and without the `tracking` across inputs. For a
diagram, or once ten seconds or the time limit have passed, the Nyquist curve on a grid stands in. Noise is
white at the sample time; without one, the gain at high frequency counts. The overshoot comes from the
frequency response, and is right to about 0.2 points.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmi import Deadline

from ..models import PID, Array, Controller, Diagram, Plant, Scaling
from ..results import NOT_SAVED, Block, Result, Table, number, printable
from ..simulation.conditioning import ConditionedLaw, condition
from ..simulation.timing import crossover
from .held_inputs import HeldInput, can_lock_up, held_in_diagram, held_inputs
from .measured import loop_verdict
from .sensitivity import sensitivity_peaks
from .spectrum import Spectrum

USUAL_JITTER = 0.02
"""The share of its range by which an input may jitter, as a standard deviation."""

USUAL_OVERSHOOT = 10.0
"""The overshoot in per cent that set-point weights aim at."""

PROOF_SECONDS = 10.0
"""The time for the exact tests with inputs held, after which the Nyquist curves on a grid stand in."""

_FRAGILE = 2.0  # a peak of S: a gain margin of 2 and a phase margin of 29° are all that it guarantees
_LARGE_OVERSHOOT = 25.0
_KICK = 3.0  # a jump of an input after a set-point step, over that of the proportional term alone


@dataclass(frozen=True, eq=False, repr=False)
class Commissioning(Result):
    """What a stable loop will do with model error, limits, a loop in manual, noise and set-point steps.

    Attributes
    ----------
    ms, input_ms : float
        The peaks of the sensitivity at the outputs, (I + GK)^-1, and at the inputs, (I + KG)^-1.
    held : tuple of HeldInput
        The loop with each input in turn in manual or on a limit.
    lock_up : bool or None
        Whether the inputs can come to rest on their limits, short of a set point that they could reach.
        None without integral action, for an unstable plant, or where it is not decided.
    noise_gain : float
        The peak of KS, in scaled signals.
    input_noise : array or None
        The standard deviation of each input, if the noise of the outputs is known.
    jitter : array or None
        The same as a share of each input's range, if that is known too.
    overshoot : array
        In per cent, for each output after a step in its set point; NaN for one that follows none.
    derivative_kick : bool
        Whether the derivative makes an input jump on a set-point step.
    """

    ms: float
    input_ms: float
    held: tuple[HeldInput, ...]
    lock_up: bool | None
    noise_gain: float
    input_noise: Array | None
    jitter: Array | None
    overshoot: Array
    derivative_kick: bool
    plant: Plant = field(metadata=NOT_SAVED)

    def concerns(self, ms: float = _FRAGILE) -> tuple[str, ...]:
        """A sentence for each finding that would stop a commissioning. `ms` is the bound at the inputs."""
        found = []
        if self.input_ms > 1.02 * max(ms, self.ms):
            found.append(
                f"The peak of S at the inputs is {self.input_ms:.3g}, against {self.ms:.3g} at the "
                "outputs, so errors in the actuators matter more than ms suggests."
            )
        unstable = [held.input for held in self.held if held.behavior == "unstable"]
        if unstable and not len(self.plant.lasting_poles):
            found.append(
                f"The loop is unstable while {self._names(unstable, 'or')} is in manual or on a limit."
            )
        if self.lock_up:
            found.append(
                "The inputs can lock against their limits, short of a set point that they could reach."
            )
        if self.jitter is not None and np.nanmax(self.jitter, initial=0.0) > 1.02 * USUAL_JITTER:
            worst = int(np.nanargmax(self.jitter))
            share = 100 * self.jitter[worst]
            found.append(f"Noise makes {self._names([worst])} jitter by {share:.3g} % of its range.")
        return tuple(found)

    def blocks(self) -> list[Block]:
        rows = [
            ["Peak of S at the outputs", number(self.ms), _if(self.ms > _FRAGILE, "fragile")],
            ["Peak of S at the inputs", number(self.input_ms), _if(self.input_ms > _FRAGILE, "fragile")],
            *self._held_rows(),
            self._lock_up_row(),
            *self._noise_rows(),
            self._overshoot_row(),
        ]
        return [Table("Commissioning", ["", "Found", "Mind"], rows)]

    def _held_rows(self) -> list[list[Any]]:
        """A row for each set of inputs that behave alike."""
        alike: dict[tuple[str, str], list[int]] = {}
        for held in self.held:
            mind = _if(held.others_return is False, "drags other outputs away")
            if held.behavior != "stable":
                plant_is_why = held.behavior == "drifts" or len(self.plant.lasting_poles)
                mind = "the plant needs this input" if plant_is_why else "the other loops run away"
            found = held.behavior + _if(held.behavior == "stable" and not held.proved, " (on a grid)")
            alike.setdefault((found + _if(bool(held.others_return), "; the others return"), mind), []).append(
                held.input
            )
        return [
            [
                "Any one input held" if len(inputs) == len(self.held) > 1 else f"{self._names(inputs)} held",
                *key,
            ]
            for key, inputs in alike.items()
        ]

    def _lock_up_row(self) -> list[Any]:
        if self.lock_up is None:
            is_unstable = self.plant.lasting_poles.real.max(initial=0.0) > 1e-9 * self.plant.rates[0]
            return ["Lock-up under limits", None, _if(is_unstable, "an unstable plant can escape its limits")]
        if self.lock_up:
            return ["Lock-up under limits", "possible", "can rest short of a reachable set point"]
        return ["Lock-up under limits", "none", ""]

    def _noise_rows(self) -> list[list[Any]]:
        unbounded = _if(math.isinf(self.noise_gain), "no derivative filter")
        rows = [["Noise gain (peak of KS)", number(self.noise_gain), unbounded]]
        if self.jitter is not None and not np.isnan(self.jitter).all():
            worst = int(np.nanargmax(self.jitter))
            found = f"{number(100 * self.jitter[worst], 2)} % of the range of {self._names([worst])}"
            rows.append(["Noise at the inputs", found, _if(self.jitter[worst] > 1.02 * USUAL_JITTER, "wear")])
        elif self.input_noise is not None:
            sizes = zip(self.plant.inputs, self.input_noise, strict=True)
            rows.append(
                ["Noise at the inputs", ", ".join(f"{name} ±{number(x, 2)}" for name, x in sizes), ""]
            )
        return rows

    def _overshoot_row(self) -> list[Any]:
        if np.isnan(self.overshoot).all():
            return ["Overshoot", None, ""]
        worst = int(np.nanargmax(self.overshoot))
        found = f"{self.overshoot[worst]:.1f} %" + _if(
            len(self.overshoot) > 1, f" in {self.plant.outputs[worst]}"
        )
        minds = [
            _if(self.overshoot[worst] > _LARGE_OVERSHOOT, "large"),
            _if(self.derivative_kick, "derivative kick"),
        ]
        return ["Overshoot", found, "; ".join(filter(None, minds))]

    def _names(self, inputs: list[int], conjunction: str = "or") -> str:
        return f" {conjunction} ".join(printable(self.plant.inputs[j]) for j in inputs)


def commission(
    plant: Plant,
    controller: Controller,
    scaling: Scaling,
    *,
    ms: float,
    mq: float,
    input_ms: float | None = None,
    sample_time: float | None = None,
    law: ConditionedLaw | None = None,
    deadline: Deadline | None = None,
) -> Commissioning:
    """The table for a loop that is known to be stable, with these peaks. The plant gives noise and ranges.

    `law` is a diagram with its anti-windup, if that is not the usual one.
    """
    loop, deadline = Spectrum(plant, controller, scaling), deadline or Deadline()
    if input_ms is None:
        input_ms = ms if plant.shape == (1, 1) else _input_peak(loop, deadline)
    if isinstance(controller, Diagram):
        usual_times = np.full(plant.shape[1], np.nan)
        law = law or condition(controller, plant, crossover(plant, controller), usual_times)
        held, lock_up = held_in_diagram(loop, law, deadline.within(PROOF_SECONDS))
    else:
        held, lock_up = held_inputs(loop, deadline.within(PROOF_SECONDS)), can_lock_up(loop)
    noise = jitter = None
    if plant.noise is not None:
        noise = loop.input_noise(plant.noise, sample_time)
        if plant.input_range is not None:
            jitter = noise / np.ptp(plant.input_range, axis=1)
    return Commissioning(
        ms, input_ms, held, lock_up, mq, noise, jitter, loop.overshoots(), _kicks(controller), plant
    )


def _input_peak(loop: Spectrum, deadline: Deadline) -> float:
    """The exact peak of (I + KG)^-1, or the highest on the grid if time runs out."""
    verdict = loop_verdict(loop.plant, loop.controller, deadline)
    if not verdict.stable:
        return float(np.linalg.norm(loop.input_S, 2, axis=(1, 2)).max())
    return sensitivity_peaks(loop.plant, loop.controller, loop.scaling, verdict.mesh, deadline, ["Si"])[
        0
    ].value


def _kicks(K: Controller) -> bool:
    if not isinstance(K, PID):
        return False
    derivative = np.abs(K.kd * K.setpoint_d)
    return bool((derivative > (_KICK - 1) * K.tf * np.abs(K.kp).max(axis=1, keepdims=True)).any())


def _if(condition: bool | np.bool_, text: str) -> str:
    return text if condition else ""
