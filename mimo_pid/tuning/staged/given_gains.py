"""The user's own gains as the start of a search."""

from __future__ import annotations

import numpy as np

from ...errors import InputError, argument
from ...files import ControllerLike, load_pid
from ...models import PID, check_fit
from .gain_layout import GainLayout
from .workbench import Workbench


def given_start(bench: Workbench, layout: GainLayout, start: ControllerLike) -> PID:
    """The user's start with only the free gains, if it is stable so."""
    K = within_layout(bench, layout, fitting_pid(bench, start, "start"))
    if not is_usable(bench, layout, K):
        raise InputError(
            f"The start, with only the free gains and tf = {K.tf.max():.4g}, must stabilize the plant and "
            "have integral action on every output. Give another, or leave it out."
        )
    return K


def fitting_pid(bench: Workbench, source: ControllerLike, name: str) -> PID:
    """The gains that the argument `name` gives, which must have the plant's shape."""
    K = load_pid(source, needed_by=argument(name), plant=bench.models[0])
    check_fit(bench.models[0].shape, K.shape)
    return K


def within_layout(bench: Workbench, layout: GainLayout, K: PID) -> PID:
    """K with only the free gains, and one filter."""
    kp, ki, kd = np.array([K.kp, K.ki, K.kd]) * layout.free
    keeps_filter = "tf" in bench.spec.picked and kd.any() and K.tf[kd != 0].max() > 0
    return PID(kp, ki, kd, K.tf[kd != 0].max() if keeps_filter else bench.spec.tf)


def is_usable(bench: Workbench, layout: GainLayout, K: PID) -> bool:
    """Whether K stabilizes the models, with integral action on every output if the layout has any."""
    rank = np.linalg.matrix_rank(bench.spec.scales.controller(K.ki))
    if layout.free[1].any() and rank != len(bench.outputs):
        return False
    return bool(K.used.any()) and bench.is_stable(K, bench.models)
