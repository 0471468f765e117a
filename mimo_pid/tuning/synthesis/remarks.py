"""Warnings about a loop that is optimal for its norm, yet no controller to put on a plant."""

from __future__ import annotations

import numpy as np

from ...models import PID, Array, Plant, loop_stability
from .formulation import Formulation


def remarks(plant: Plant, formulation: Formulation, K: PID, poles: Array) -> list[str]:
    """What a user should know about the controller, given the poles of its loop."""
    found, slowest, fastest = [], -poles.real.max(), np.abs(poles).max()
    own = np.linalg.eigvals(formulation.task.core.A)
    if slowest < 1e-3 * min(
        plant.rates[0], -own.real[own.real < -1e-9 * plant.rates[-1]].max(initial=-np.inf)
    ):
        found.append(
            f"A pole is nearly on the imaginary axis (real part {-slowest:.2g}), so the loop takes very long "
            "to settle. Ask for a decay rate."
        )
    if fastest > 300 * max(plant.rates[-1], np.abs(own).max()):
        found.append(
            f"The gains are so high that the loop has a pole of size {fastest:.2g}, far beyond what the "
            "model describes. The norm does not limit them: bound the gains, or weight the inputs in z."
        )
    if not formulation.form.on_outputs:
        found.append(
            "There are more integrated outputs than inputs, so integral action brings ki·(r - y) to zero, "
            "but not every error."
        )
    if K.ideal_kd.any():
        tiny = 1e-4 / fastest
        if loop_stability(plant, PID(K.kp, K.ki, K.kd, tiny), 1.0).stable is False:
            found.append(
                f"The loop is stable only with an ideal derivative: even a filter of tf = {tiny:.2g} makes "
                "it unstable. Synthesize again with tf > 0."
            )
    if len(plant.delays) and formulation.task.norm == "peak":
        found.append("Stability is proved with the exact dead times; the peak bound is of an approximation.")
    return found
