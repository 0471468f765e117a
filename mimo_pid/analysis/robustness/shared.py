"""What the margins and the ranges share: their arguments and their picture of a stable region."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import load_controller, load_plant
from ...models import PID, Array, Plant, System, check_fit

STATUS = {True: "stable", False: "unstable", None: "unknown"}


def load_loop(plant: Any, controller: Any) -> tuple[Plant, PID | System]:
    """A plant and a controller that fit. Either may be a `System`."""
    G = Plant(plant) if isinstance(plant, System) else load_plant(plant)
    K = controller if isinstance(controller, System) else load_controller(controller)
    check_fit(G.shape, K.shape)
    return G, K


def transposed(K: PID | System) -> PID | System:
    """The controller of the transposed plant that gives the same poles."""
    return K.T if isinstance(K, System) else PID(K.kp.T, K.ki.T, K.kd.T, K.tf.T)


def deadline_after(time_limit: float | None) -> float:
    """The reading of the monotonic clock at which a search must end."""
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"The time limit is {time_limit}. Give a positive number of seconds.")
    return math.inf if time_limit is None else time.monotonic() + time_limit


def draw_region(axes: Any, xs: Array, ys: Array, stable: Array, low: Any, high: Any, nominal: Any) -> None:
    """Shade the stable points, and draw the proved box and the nominal point."""
    from matplotlib.patches import Rectangle

    axes.contourf(xs, ys, 1.0 * stable, [0.5, 1.5], colors=["#cde8d0"])
    axes.add_patch(Rectangle(nominal, 0, 0, color="#cde8d0", label="stable (sampled)"))
    size = np.subtract(high, low)
    axes.add_patch(Rectangle(low, *size, fill=False, color="#1f5fa8", lw=1.6, label="proved box", zorder=3))
    axes.plot(*nominal, "k+", ms=9, label="nominal", zorder=4, clip_on=False)
    axes.set(xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]))
