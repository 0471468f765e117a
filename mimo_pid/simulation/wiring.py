"""The loop that is simulated: set-point weights, loads, noise, and actuators with anti-windup."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..models import PID, Array, Plant, System, append, hstack
from ..models.realization import realize
from .core import Law
from .diagram import Diagram

_IDEAL = 1e-5  # the filter, in steps, that stands for an ideal derivative


@dataclass(frozen=True, eq=False)
class Actuators:
    """For each input: its bounds, its largest rate, and how fast its integrator tracks it (0 for never)."""

    low: Array
    high: Array
    rate: Array
    tracking: Array

    def law(self, step: float) -> Law:
        """Hold, over each step, the mean of the controller's demand, clipped to what the actuator can do."""
        reach, last, eye = self.rate * step, np.zeros(1), np.eye(len(self.rate))
        sides = np.zeros(1)  # -1 on the low limit, 1 on the high one, 0 free

        def clip(k: int, free: Array, gain: Array) -> Array:
            nonlocal last, sides
            low, high = np.maximum(self.low, last - reach), np.minimum(self.high, last + reach)
            sides = np.broadcast_to(sides, free.shape)
            # The demand depends on the input itself. Keep the limits that held last, solve for the other
            # inputs, and revise; one input at a time if that does not end, since it could cycle.
            for trial in range(4 + 4 * len(eye)):
                loose = sides == 0
                known = np.where(loose, free, np.where(sides > 0, high, low))
                u = np.linalg.solve(eye - loose[:, :, None] * gain.T, known[..., None])[..., 0]
                demand = free + u @ gain
                pressed = 1.0 * (demand > high) - (demand < low)
                wrong = pressed != sides
                if not wrong.any():
                    break
                if trial > 2:
                    wrong &= wrong.cumsum(axis=1) == 1
                sides = np.where(wrong, pressed * loose, sides)
            last = np.minimum(np.maximum(u, low), high)
            return last

        return clip


@dataclass(frozen=True, eq=False)
class Loop:
    """A plant under a controller whose P and D terms see the set point through weights."""

    plant: Plant
    controller: PID | System
    setpoint_p: Array
    setpoint_d: Array
    diagram: Diagram | None = None  # the whole controller, where `controller` is only its feedback part

    @property
    def tracked(self) -> Array:
        """Which outputs have a set point: all but the intermediate one of a cascade."""
        p, m = self.plant.shape
        return np.arange(p) >= (m if self.diagram and self.diagram.cascade else 0)

    def system(self, step: float, actuators: Actuators | None = None) -> System:
        """The loop from [r; loads on u; d; noise] to [u; y; r - y].

        With actuators it is cut there: their outputs come first among the inputs, and u is their demand.
        """
        p, m = self.plant.shape
        process = self._process()
        d = process.shape[1] - m
        tracking = np.zeros(m) if actuators is None else actuators.tracking
        pick = np.eye(m)[tracking > 0]
        # One integrator an input, not one an output, so that a free input can take over from a stuck one.
        unwind = System(np.zeros((len(pick), len(pick))), pick * tracking, pick.T, np.zeros((m, m)))
        parts = append(process, hstack(self._two_degrees(step), unwind))
        sizes = [0 if actuators is None else m, p, m, d, p]
        held, r, load, disturbance, noise = np.split(np.eye(sum(sizes) + p + m), np.cumsum(sizes))[:5]
        y, demand = np.split(np.eye(sum(sizes) + p + m)[sum(sizes) :], [p])
        u = demand if actuators is None else held
        into, loop = np.hsplit(np.vstack([u + load, disturbance, r, y + noise, u - demand]), [sum(sizes)])
        through, out = np.hsplit(np.vstack([demand, y, (r - y) * self.tracked[:, None]]), [sum(sizes)])
        return parts.connect(into, out, loop, through)

    def _process(self) -> System:
        """[G Gd], as one model where possible, so that an unstable mode that both show is one state."""
        plant = self.plant
        if plant.load_model is None:
            return plant.system
        if plant.elements:
            return realize([(*row, *loads) for row, loads in zip(plant.elements, plant.Gd, strict=True)])
        return hstack(plant.system, plant.load_model.system)

    def _two_degrees(self, step: float) -> System:
        """The controller from [r; y] to u."""
        K, eye = self.controller, np.eye(self.plant.shape[0])
        if self.diagram:
            return self.diagram.two_degrees
        if isinstance(K, System):
            return K * np.hstack([eye, -eye])
        tf = np.where(K.tf == 0, _IDEAL * step, K.tf)
        terms = ((K.kp, self.setpoint_p), (K.ki, 1.0), (K.kd, self.setpoint_d))
        kp, ki, kd = (np.hstack([gain * weight, -gain]) for gain, weight in terms)
        return PID(kp, ki, kd, np.hstack([tf, tf])).system
